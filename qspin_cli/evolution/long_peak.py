"""The peak of the stored energy over more periods than can be walked through.

From one period to the next, the two Floquet modes' relative phase α advances by the same step. The
peak within a period depends on the period's number only through α, and under loss through a drift.
`phase_search` chooses the periods to look at, and this module goes through them.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import applied, bloch_of, channel_of
from qspin_cli.engine.plan import Plan, plan
from qspin_cli.engine.propagate import Propagator, count_nodes
from qspin_cli.engine.sweep import NO_TIMES, Probe, Wanted, sweep
from qspin_cli.engine.system import BLOCH, UNITARY, System
from qspin_cli.evolution.mean_peak import first_highest
from qspin_cli.evolution.periodic import PeriodicRun
from qspin_cli.evolution.phase_search import climb, search_all_phases
from qspin_cli.evolution.powers import powered
from qspin_cli.evolution.repeats import Passage
from qspin_cli.maths.arrays import Complexes, Reals, largest
from qspin_cli.model.wave import Block
from qspin_cli.observe.observables import energy_probe
from qspin_cli.observe.results import Steady

_TOLERANCE = 1e-13

# Under loss, every period is searched until one mode is left, if that takes at most so many nodes.
# The periods are taken in groups that grow from the second number. Both are empirical.
_MOST_NODES, _FIRST_NODES = 10_000_000, 4000

# Any other search takes about as long as this many periods.
PERIODS_SEARCHED = 200

# A mode has died away once it has fallen by exp(−30) ≈ 1e-13.
_LIFETIMES = 30


class LongPeak(NamedTuple):
    """The highest value of a quantity over many periods, and when it is first reached."""

    energy: float
    time: float
    sampled: bool  # whether it is only the best that a search among the periods found


class PeakSearch:
    """Looks for the peak of a probe's quantity among the repeats of one period.

    Period 0 begins at `origin`. An `entry` is the map from the probe's state up to there.
    """

    def __init__(
        self, system: System, period: Plan, origin: float, length: float, probe: Probe
    ) -> None:
        self._system, self._period, self._probe = system, period, probe
        self._origin, self._length = origin, length
        self._found: dict[int, tuple[float, float]] = {}  # the peak and its time, by period
        self._sampled = False

    def result(self) -> LongPeak:
        """The highest peak among the periods that have been walked through."""
        height, time = first_highest(*np.array(list(self._found.values())).T)
        return LongPeak(float(height), float(time), self._sampled)

    def walk(self, periods: list[int], states: Complexes, panels: Plan | None = None) -> None:
        """Goes through some periods from the states that enter them, or through a part of one."""
        probes = [self._probe._replace(state=states)]
        swept = sweep(self._system, panels or self._period, NO_TIMES, probes, Wanted())
        when = self._origin + np.array(periods, float) * self._length + swept.peak_times[0]
        peaks = zip(swept.peaks[0].tolist(), when.tolist(), strict=True)
        self._found.update(zip(periods, peaks, strict=True))

    def states(self, monodromy: Complexes, entry: Complexes, periods: list[int]) -> Complexes:
        """The probe's state as it enters each of the periods. `monodromy` is one period's map."""
        maps = powered(self._system, monodromy, entry, np.array(periods, float))
        return applied(maps, np.asarray(self._probe.state))[:, :, 0]

    def cover(
        self, monodromy: Complexes, entry: Complexes, count: int, steady: Steady | None = None
    ) -> None:
        """Searches the periods from 0 to count − 1."""
        system, found, nodes = self._system, self._found, self._period.nodes
        states = partial(self.states, monodromy, entry)
        # The range of the probe's quantity, which turns a bound on P into one on it.
        spread = abs(float(self._probe.weights[1] - self._probe.weights[0]))

        def heights(periods: list[int]) -> list[float]:
            if new := sorted(set(periods) - found.keys()):
                self.walk(new, states(new))
            return [found[k][0] for k in periods]

        def is_past_the_peak(k: int) -> bool:
            """A state never moves away from the steady one, which bounds ΔE from period k on."""
            if steady is None:
                return False
            distance = math.dist(bloch_of(states([k]))[1:, 0], steady.state)
            ceiling = spread * (steady.max_P + distance / 2 + 3 * steady.error_estimate)
            return ceiling <= max(energy for energy, _ in found.values())

        if count <= 2:
            heights([*range(count)])
            return
        step, transient = _turn_and_transient(system, monodromy[:, :, 0, 0])
        if system.mode == UNITARY:
            search_all_phases(heights, step, count, spread * _interference(monodromy, states([0])))
            return
        # One mode alone moves the state along a line, so ΔE is then largest at either end of that.
        alive, done = int(min(count, 2 + transient)), 0
        affordable = max(_MOST_NODES // nodes, PERIODS_SEARCHED)
        while done < alive and not self._sampled and not is_past_the_peak(done):
            last = min(alive, 4 * done + max(1, _FIRST_NODES // nodes))
            self._sampled = (last if steady else alive) > affordable
            if not self._sampled:
                heights([*range(done, last)])
                done = last
        if self._sampled:
            climb(heights, step, count)
        elif done == alive:
            heights([count - 2, count - 1])


def propagate_with_peak(
    run: PeriodicRun, times: Reals, initial: Complexes, steady: Steady | None
) -> tuple[Propagator, LongPeak]:
    """U at the times, and the peak of ΔE up to the last of them."""
    system, length = run.system, run.period.length
    propagator, entry, monodromy = run.propagate(times)
    (whole,), (rest,) = run.split(times.max(keepdims=True))
    count, lead_in = int(whole), run.start % length
    period, probe = plan(system, 0.0, length, _TOLERANCE), energy_probe(system.generator, initial)
    search = PeakSearch(system, period, run.start - lead_in + length, length, probe)
    search.walk([-1], initial, plan(system, lead_in, length, _TOLERANCE))
    last = search.states(monodromy, entry, [count])
    search.walk([count], last, plan(system, 0.0, float(rest), _TOLERANCE))
    search.cover(monodromy, entry, count, steady)
    return propagator, search.result()


def peak_in_blocks(passages: list[Passage], probe: Probe) -> LongPeak:
    """The peak of a quantity over a sequence that comes in blocks."""
    peaks = []
    for block, system, panels, entry, monodromy, whole, rest in passages:
        length = block.length if whole else 0.0  # the last block has no end
        search = PeakSearch(system, panels, block.start, length, probe)
        last = search.states(monodromy, entry, [whole])
        search.walk([whole], last, plan(system, 0.0, rest, _TOLERANCE))
        search.cover(monodromy, entry, whole)
        peaks.append(search.result())
    heights, times, sampled = np.array(peaks).T
    height, time = first_highest(heights, times)
    return LongPeak(float(height), float(time), bool(sampled.any()))


def work_in_blocks(blocks: tuple[Block, ...], stop: float, tolerance: float) -> tuple[float, int]:
    """A forecast for the maps and one peak: the nodes, and the segments that are planned."""
    nodes, segments = 0.0, 0
    for block in blocks:
        span = min(block.stop, max(stop - block.start, 0.0))
        searched = min(block.count, PERIODS_SEARCHED)
        nodes += (1 + searched) * count_nodes(block.generator, 0.0, span, tolerance)
        segments += 4 * len(block.generator.terms) + searched
    return nodes, segments


def _turn_and_transient(system: System, monodromy: Complexes) -> tuple[float, float]:
    """The step of α, and the number of periods after which one mode is left."""
    if system.mode != BLOCH:
        faster, slower = sorted(np.linalg.eigvals(monodromy), key=abs)
        fading = math.log(abs(slower) / abs(faster)) if faster else math.inf
        rate = max(fading, -math.log(abs(slower) + 1e-300), 1e-300)
        return float(np.angle(slower * faster.conjugate())), _LIFETIMES / rate
    moving = slice(0 if largest(system.generator.decay) else 1, None)  # a kept trace does not
    values = np.linalg.eigvals(channel_of(monodromy)[moving, moving])
    rate = max(-math.log(np.sort(np.abs(values))[-2] + 1e-300), 1e-300)
    return float(np.angle(values).max()), _LIFETIMES / rate


def _interference(monodromy: Complexes, state: Complexes) -> float:
    """|c1·c2| for the state's shares of the two modes. P swings with α by at most that much."""
    matrix = monodromy[:, :, 0, 0]
    rotation = matrix * np.exp(-0.5j * np.angle(np.linalg.det(matrix)))
    _, modes = np.linalg.eigh(1j * (rotation - rotation.conj().T))
    return float(np.abs(modes.conj().T @ state).prod())
