"""Evolutions that repeat: any number of periods, or of a sequence's repeats, at the cost of one.

With M the map of one repeat, the map after k of them and a rest r is Y(r)·M^k. The powers come from
repeated squaring, and the error of M enters k times. Flows of energy double along with them.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.flows import Flow, after, passed_on
from qspin_cli.engine.maps import (
    applied,
    bloch_of,
    channel_of,
    composed,
    identity,
    nearer_unitary,
    with_the_trace_kept,
)
from qspin_cli.engine.sweep import WORST, Probe, Progress, unreported
from qspin_cli.evolution.peaks import Peaks, climb, search_all_phases
from qspin_cli.evolution.walk import Evolution, Maps, Walk
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Parameter, Reals, highest
from qspin_cli.model.generator import Block, Generator
from qspin_cli.model.periodicity import Period, find_period
from qspin_cli.model.wave import EARLY, IdealPulse
from qspin_cli.observe.results import Steady

# Below this many nodes, walking through all of the time takes too little to be worth avoiding.
_WORTH_AVOIDING = 500_000
# The powers for an output time take as long as so many nodes, at least.
_PER_OUTPUT = 20
# Tones that are in a ratio only to rounding cost digits. Below this many nodes, which take half a
# second, the walk is preferred to that.
_WORTH_DIGITS = 50_000_000
# The search for a peak takes about as long as so many periods. Under loss it takes each period once
# at most, and stops when the transients have died, so fewer periods repay it.
_PERIODS_SEARCHED, _FEWEST_PERIODS, _FEWEST_UNDER_LOSS = 200, 256, 8
# Under loss, every period is searched until one mode is left, if that takes at most so many nodes.
# The periods are taken in groups that grow from the second number. Both are empirical.
_MOST_NODES, _FIRST_NODES = 10_000_000, 4000
# A mode has died away once it has fallen by exp(−30) ≈ 1e-13.
_LIFETIMES = 30
# Of the search through the last, unfinished repeat.
_PEAK_TOLERANCE = 1e-13


def _is_unitary(generator: Generator) -> bool:
    return generator.columns == 2 and not generator.decays


def _squares(generator: Generator, monodromy: Complexes) -> Iterator[Complexes]:
    """M, M², M⁴, ..., mended so that rounding cannot make them run away."""
    mixed, decays = generator.columns == 4, generator.decays
    while True:
        if mixed:
            monodromy = np.clip(monodromy.real, -2, 2) + 1j * np.clip(monodromy.imag, -2, 2)
        if mixed and not decays:
            monodromy = with_the_trace_kept(monodromy)
        yield monodromy
        monodromy = composed(monodromy, monodromy)
        if not (mixed or decays):
            monodromy = nearer_unitary(monodromy)
        elif not mixed:
            monodromy /= np.maximum(1.0, np.linalg.norm(monodromy, 2, axis=(0, 1)))


def powered(
    generator: Generator, monodromy: Complexes, entry: Complexes, counts: Reals
) -> Complexes:
    """monodromy^count·entry, for maps (2, column, 1, member) and each of the counts."""
    maps, squares = np.repeat(entry, len(counts), axis=2), _squares(generator, monodromy)
    while counts.any():
        counts, odd = np.divmod(counts, 2)
        maps = np.where(odd[:, None] == 1, composed(next(squares), maps), maps)
    return maps


def _flows_of_powers(
    generator: Generator, monodromy: Complexes, flows: Reals, counts: Reals
) -> tuple[Reals, Reals]:
    """The flows through each count of repeats, from those (flow, 4, 1, 1) through one.

    Also the largest entry of each flow on the way, shape (flow, 1).
    """
    totals, size = np.zeros((*flows.shape[:2], len(counts), 1)), np.zeros((len(flows), 1))
    squares = _squares(generator, monodromy)
    while counts.any():
        (counts, odd), square = np.divmod(counts, 2), next(squares)
        totals = np.where(odd[:, None] == 1, flows + after(totals, square), totals)
        size = np.maximum(size, np.abs(flows).max(axis=(1, 2)))
        flows = flows + after(flows, square)
    return totals, size


class _Leg(NamedTuple):
    """A stretch of the run that is gone through `count` times, in a time of its own."""

    generator: Generator
    origin: float  # the run's time at which its own is 0, the first time round
    first: float  # its own time runs from here ...
    last: float  # ... to here
    length: float  # by which the origin advances each time
    count: float  # type: ignore[assignment]
    tolerance: float  # if it is gone through at most once


class _Places(NamedTuple):
    """Where some times lie. The arrays are (time,)."""

    leg: Integers
    repeats: Reals  # how many of its leg are over
    time: Reals  # the leg's own


class _Passage(NamedTuple):
    """How a run goes through a leg: some whole repeats, and a part of one more."""

    leg: _Leg
    walk: Walk  # through one repeat, or through the part if none is whole
    entry: Complexes  # (2, column, 1, 1): the map up to the leg
    monodromy: Complexes  # the same shape: the map of the walk
    whole: int
    rest: float | None  # the own time at which the run stops, if that is in this leg

    def remembered(self) -> float:
        """How many times the error of the monodromy enters its power.

        Relaxation forgets old errors: they enter as Σ‖M^k‖, with the norm on Bloch vectors.
        """
        generator = self.leg.generator
        if generator.columns == 2 or generator.decays:
            return self.whole
        total, squares = 1.0, _squares(generator, self.monodromy)
        for _ in range(self.whole.bit_length()):
            norm = float(np.linalg.norm(channel_of(next(squares)[:, :, 0, 0])[1:, 1:], 2))
            total *= 1 + min(norm, 1)
            if norm < 1e-3:
                break
        return min(self.whole, 1.01 * total)


class _Flowed:
    """The flows of energy at some times, added up leg by leg."""

    def __init__(self, flows: int, times: int) -> None:
        self.values, self._so_far = np.zeros((flows, 4, times, 1)), np.zeros((flows, 4, 1, 1))
        self._own_error, self._size = np.zeros((2, flows, 1))

    def add(
        self,
        generator: Generator,
        own: Flags,
        within: Maps,
        entry: Complexes,
        entering: Complexes,
        counts: Reals,
    ) -> None:
        """Goes through a leg, which holds the times that are its `own`.

        `within` is the walk through one repeat, to those times and then to its end. `entry` is the
        map up to the leg, and `entering` those after `counts` of its repeats, the last for all.
        """
        monodromy, once = within.values[:, :, -1:], within.flows[:, :, -1:]
        repeats, size = _flows_of_powers(generator, monodromy, once, counts)
        before = self._so_far + after(repeats, entry)
        self.values[:, :, own] = (before + after(within.flows, entering))[:, :, :-1]
        self._so_far = before[:, :, -1:]
        self._own_error += (1 + counts[-1]) * within.flow_error
        self._size += size + np.abs(within.flows).max(axis=(1, 2))

    def error(self, of_maps: Reals) -> Reals:
        return self._own_error + passed_on(of_maps, self._size)


class _Repetition(Evolution):
    """The evolution of a single generator through legs that follow each other."""

    stop: float
    _legs: list[_Leg]

    @abstractmethod
    def _places(self, times: Reals) -> _Places: ...

    @abstractmethod
    def _drift(self, index: int, passage: _Passage, remembered: float) -> float:
        """The error because a leg's length is rounded, and it repeats only to rounding."""

    def _walk(self, leg: _Leg, last: float, tolerance: float) -> Walk:
        return Walk(leg.generator, leg.first, last, tolerance)

    def at(
        self,
        times: Reals | None = None,
        probes: Sequence[Probe] = (),
        progress: Progress = unreported,
        steady: Steady | None = None,
        flows: Sequence[Flow] = (),
    ) -> Maps:
        asked = np.array([self.stop]) if times is None else times.ravel()
        places = self._places(np.append(asked, self.stop))
        so_far = identity(self.generator.columns)[:, :, None, None]
        values, error, passages = so_far.repeat(len(asked) + 1, axis=2), 0.0, []
        flowed = _Flowed(len(flows), len(asked) + 1)
        for index, leg in enumerate(self._legs[: places.leg[-1] + 1]):
            own, ends_here = places.leg == index, index == places.leg[-1]
            whole = int(places.repeats[-1] if ends_here else leg.count)
            last = leg.last if whole else float(places.time[own].max())
            # Every error of a repeat is multiplied, so it is worked to the last bit.
            walk = self._walk(leg, last, ROUNDOFF if whole > 1 else leg.tolerance)
            within = walk.at(np.append(np.minimum(places.time[own], last), last), flows=flows)
            monodromy, counts = within.values[:, :, -1:], np.append(places.repeats[own], whole)
            entering = powered(leg.generator, monodromy, so_far, counts)
            values[:, :, own] = composed(within.values[:, :, :-1], entering[:, :, :-1])
            if flows:
                flowed.add(leg.generator, own, within, so_far, entering, counts)
            rest = float(places.time[-1]) if ends_here else None
            passages.append(passage := _Passage(leg, walk, so_far, monodromy, whole, rest))
            so_far, remembered = entering[:, :, -1:], passage.remembered()
            error += within.error[0] + remembered * within.end_error[0]
            error += self._drift(index, passage, remembered)
        peaks = [
            Peaks.stacked(
                [_PeakSearch(p, probe, steady).result() for p in passages]
            ).first_highest()
            for probe in probes
        ]
        errors = np.fmin([error], WORST)
        maps = Maps(values[:, :, :-1], errors, errors, Peaks.stacked(peaks))
        if flows:
            return maps._replace(flows=flowed.values[:, :, :-1], flow_error=flowed.error(errors))
        return maps


class Periods(_Repetition):
    """The evolution under a periodic generator: a lead-in, and then whole periods."""

    start: float

    def __init__(
        self, generator: Generator, start: Parameter, stop: Parameter, tolerance: float
    ) -> None:
        period = find_period(generator)
        assert period is not None
        self._lay_out(Walk(generator, start, stop, tolerance), period)

    def _lay_out(self, walk: Walk, period: Period) -> None:
        """`walk` is the plan for going through all of the time."""
        self.generator, self.tolerance, self._whole_walk = walk.generator, walk.tolerance, walk
        self.start, self.stop = walk.plan.knots[[0, -1], 0].tolist()
        if period.length == math.inf:
            period = Period(math.tau / highest(walk.plan.rate))
        self.period, length, lead_in = period, period.length, self.start % period.length
        origin = self.start - lead_in
        self._legs = [
            _Leg(self.generator, origin, lead_in, length, length, 1, ROUNDOFF),
            _Leg(self.generator, origin + length, 0.0, length, length, math.inf, ROUNDOFF),
        ]

    @classmethod
    def if_faster(cls, walk: Walk, outputs: int) -> "Periods | None":
        """The evolution by periods, unless it has none, or is as well walked to so many outputs."""
        if walk.work < max(_WORTH_AVOIDING, _PER_OUTPUT * walk.system.cost * outputs):
            return None
        if walk.members > 1:
            return None
        if (period := find_period(walk.generator)) is None:
            return None
        periods = object.__new__(cls)
        periods._lay_out(walk, period)
        span = periods.stop - periods.start
        fewest = _FEWEST_PERIODS if _is_unitary(walk.generator) else _FEWEST_UNDER_LOSS
        if span <= fewest * periods.period.length:
            return None
        slips = periods._slip_error(span) > 100 * walk.plan.tolerance
        return None if slips and walk.work < _WORTH_DIGITS else periods

    @property
    def work(self) -> float:
        periods = (self.stop - self.start) / self.period.length
        return self._whole_walk.work * (3 + min(periods, _PERIODS_SEARCHED)) / periods

    @property
    def segments(self) -> float:
        return self._whole_walk.segments

    @property
    def notes(self) -> list[str]:
        length = self.period.length
        return [f"H repeats every {length:.6g}, and late times come from powers of one period"]

    def _walk(self, leg: _Leg, last: float, tolerance: float) -> Walk:
        return self._whole_walk.between(leg.first, last, tolerance)

    def _places(self, times: Reals) -> _Places:
        whole, rest = np.divmod(times, self.period.length)
        repeats = whole - (self.start // self.period.length + 1)
        return _Places((repeats >= 0).astype(np.int64), np.maximum(repeats, 0), rest)

    def _drift(self, index: int, passage: _Passage, remembered: float) -> float:
        if passage.rest is None:
            return 0.0
        walk, span, length = self._whole_walk, self.stop - self.start, self.period.length
        undamped = highest(walk.plan.rate - walk.system.fastest_rate)
        rounding = 2 * ROUNDOFF * undamped * (span + abs(self.start))
        if self.start < 0:  # its remainder modulo the period is then rounded
            rounding += ROUNDOFF * abs(float(self.generator.S0)) * length
        return rounding + self._slip_error(min(span, (remembered + 2) * length))

    def _slip_error(self, duration: float) -> float:
        """The error of the map because the tones are in a ratio only to rounding.

        A tone that is out of phase by slip·t changes H by as much times its amplitude.
        """
        if not self.period.slip:
            return 0.0
        bounds = (term.bounds(self.start, self.stop) for term in self.generator.terms)
        latest = max(abs(self.start), abs(self.stop))
        return self.period.slip * latest * sum(highest(each.peak) for each in bounds) * duration


class Repeats(_Repetition):
    """The evolution through a sequence that comes in blocks, each of which repeats."""

    start: float

    def __init__(self, generator: Generator, stop: float, tolerance: float) -> None:
        self.generator, self._blocks = generator, generator.blocks
        self.start, self.stop, self.tolerance = self._blocks[0].start, stop, tolerance
        share = tolerance / len(self._blocks)
        self._legs = [
            _Leg(block.generator, block.start, 0.0, block.stop, block.length, block.count, share)
            for block in self._blocks
        ]

    @cached_property
    def work(self) -> float:
        total = 0.0
        for leg in self._legs:
            span = min(leg.last, max(self.stop - leg.origin, 0.0))
            walks = 1 + min(leg.count, _PERIODS_SEARCHED)
            total += walks * Walk(leg.generator, 0.0, span, self.tolerance).work
        return total

    @property
    def segments(self) -> float:
        legs = self._legs
        return sum(4 * len(leg.generator.terms) + min(leg.count, _PERIODS_SEARCHED) for leg in legs)

    @property
    def notes(self) -> list[str]:
        return ["H is the same in every repeat, so those come from powers of the first"]

    def _places(self, times: Reals) -> _Places:
        starts = np.array([block.start for block in self._blocks])
        slack = EARLY * np.spacing(np.maximum(np.abs(times), abs(self.start)))
        begun = times > self.start  # at the start itself no ideal pulse has acted
        leg = np.where(begun, starts.searchsorted(times + slack, "right") - 1, 0)
        places = _Places(leg, np.zeros(len(times)), np.zeros(len(times)))
        for index in np.unique(leg).tolist():
            own = begun & (leg == index)
            places.repeats[own], places.time[own] = _in_block(
                self._blocks[index], times[own], slack[own]
            )
        return places

    def _drift(self, index: int, passage: _Passage, remembered: float) -> float:
        # The rounding of a repeat's length adds up, and moves the steps against the output times.
        latest = max(abs(self.stop), abs(self.start))
        rounding = 2 * ROUNDOFF * latest * highest(passage.walk.plan.rate)
        return rounding + remembered * passage.whole * self._blocks[index].slip


def _in_block(block: Block, times: Reals, slack: Reals) -> tuple[Reals, Reals]:
    """Whole repeats, and the rest. An ideal pulse that is due within the slack is over."""
    since = np.maximum(times - block.start, 0.0)
    whole, rest = np.divmod(since, block.length) if block.length else (0 * since + 1, 0 * since)
    wraps = rest + slack >= block.length
    whole, rest = np.minimum(whole + wraps, block.count), np.where(wraps, 0.0, rest)
    for wave in block.generator.coupling:
        if isinstance(wave, IdealPulse):
            first, last = wave.window
            rest = np.where((first <= rest + slack) & (rest < last), last, rest)
    return whole, np.where(whole < block.count, rest, 0.0)


class _PeakSearch:
    """Looks for the peak of a probe's quantity in more repeats than can be walked through.

    From one repeat to the next, the two Floquet modes' relative phase α advances by the same step.
    The peak within a repeat depends on its number only through α, and under loss through a drift.
    """

    def __init__(self, passage: _Passage, probe: Probe, steady: Steady | None) -> None:
        self._passage, self._probe, self._steady = passage, probe, steady
        self._generator = passage.leg.generator
        # The range of the probe's quantity, which turns a bound on P into one on it.
        self._range = abs(float(probe.weights[1] - probe.weights[0]))
        self._found: dict[int, tuple[float, float]] = {}  # the peak and its time, by repeat

    def result(self) -> Peaks:
        leg, walk, _, _, whole, rest = self._passage
        if rest is not None:
            self._go_through([whole], walk.between(leg.first, rest, _PEAK_TOLERANCE))
        sampled = False
        if whole <= 2:
            self._heights([*range(whole)])
        elif _is_unitary(self._generator):
            swing = self._range * self._interference()
            search_all_phases(self._heights, self._turn_and_transient()[0], whole, swing)
        else:
            sampled = self._search_under_loss()
        heights, times = np.array(list(self._found.values())).T[..., None]
        return Peaks(heights, times, sampled).first_highest()

    def _states(self, repeats: list[int]) -> Complexes:
        """The probe's state as it enters each of the repeats."""
        _, _, entry, monodromy, _, _ = self._passage
        maps = powered(self._generator, monodromy, entry, np.array(repeats, float))
        return applied(maps, np.asarray(self._probe.state))[:, :, 0]

    def _go_through(self, repeats: list[int], walk: Walk) -> None:
        leg, peaks = self._passage.leg, walk.peak(self._probe._replace(state=self._states(repeats)))
        length = leg.length if self._passage.whole else 0.0  # the last block has no end
        when = leg.origin + np.array(repeats, float) * length + peaks.time[0]
        found = zip(peaks.height[0].tolist(), when.tolist(), strict=True)
        self._found.update(zip(repeats, found, strict=True))

    def _heights(self, repeats: list[int]) -> list[float]:
        """The peak within each of some whole repeats."""
        if new := sorted(set(repeats) - self._found.keys()):
            self._go_through(new, self._passage.walk)
        return [self._found[k][0] for k in repeats]

    def _search_under_loss(self) -> bool:
        """Takes every repeat while transients live, or else samples them and returns True."""
        count, nodes = self._passage.whole, self._passage.walk.plan.nodes
        step, transient = self._turn_and_transient()
        alive, done = int(min(count, 2 + transient)), 0
        affordable = max(_MOST_NODES // nodes, _PERIODS_SEARCHED)
        while done < alive:
            if self._is_past_the_peak(done):
                return False
            last = min(alive, 4 * done + max(1, _FIRST_NODES // nodes))
            if (last if self._steady else alive) > affordable:
                climb(self._heights, step, count)
                return True
            self._heights([*range(done, last)])
            done = last
        # One mode alone moves the state along a line, so ΔE is then largest at either end of that.
        self._heights([count - 2, count - 1])
        return False

    def _is_past_the_peak(self, repeat: int) -> bool:
        """A state never moves away from the steady one, which bounds ΔE from this repeat on."""
        if (steady := self._steady) is None:
            return False
        distance = math.dist(bloch_of(self._states([repeat]))[1:, 0], steady.state)
        ceiling = self._range * (steady.max_P + distance / 2 + 3 * steady.error_estimate)
        return ceiling <= max(energy for energy, _ in self._found.values())

    def _turn_and_transient(self) -> tuple[float, float]:
        """The step of α, and the number of repeats after which one mode is left."""
        monodromy = self._passage.monodromy[:, :, 0, 0]
        if self._generator.columns == 2:
            faster, slower = sorted(np.linalg.eigvals(monodromy), key=abs)
            fading = math.log(abs(slower) / abs(faster)) if faster else math.inf
            rate = max(fading, -math.log(abs(slower) + 1e-300), 1e-300)
            return float(np.angle(slower * faster.conjugate())), _LIFETIMES / rate
        moving = slice(0 if self._generator.decays else 1, None)  # a trace that is kept does not
        values = np.linalg.eigvals(channel_of(monodromy)[moving, moving])
        rate = max(-math.log(np.sort(np.abs(values))[-2] + 1e-300), 1e-300)
        return float(np.angle(values).max()), _LIFETIMES / rate

    def _interference(self) -> float:
        """|c1·c2| for the state's shares of the two modes. P swings with α by at most that much."""
        matrix = self._passage.monodromy[:, :, 0, 0]
        rotation = matrix * np.exp(-0.5j * np.angle(np.linalg.det(matrix)))
        _, modes = np.linalg.eigh(1j * (rotation - rotation.conj().T))
        return float(np.abs(modes.conj().T @ self._states([0])).prod())
