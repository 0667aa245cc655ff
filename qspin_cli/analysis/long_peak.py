"""The peak of the stored energy over more periods than can be walked through.

From one period to the next, the two Floquet modes' relative phase α advances by the same step. The
peak within a period depends on the period's number only through α, and under loss through a drift.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from qspin_cli.analysis.mean_peak import first_highest
from qspin_cli.analysis.observables import energy_probe
from qspin_cli.analysis.results import Steady
from qspin_cli.engine.maps import applied, bloch_of, channel_of
from qspin_cli.engine.plan import Plan, plan
from qspin_cli.engine.propagate import Propagator, count_nodes
from qspin_cli.engine.sweep import NO_TIMES, TIE, Probe, Wanted, sweep
from qspin_cli.engine.system import BLOCH, UNITARY, System
from qspin_cli.maths.arrays import Complexes, Reals, largest
from qspin_cli.maths.ratios import closest_turns
from qspin_cli.model.sequence_terms import Block
from qspin_cli.solvers.periodic import PeriodicRun
from qspin_cli.solvers.powers import powered
from qspin_cli.solvers.repeats import Passage

_TOLERANCE = 1e-13

# Under loss, every period is searched until one mode is left, if that takes at most so many nodes.
# The periods are taken in groups that grow from the second number.
_MOST_NODES, _FIRST_NODES = 10_000_000, 4000

# Any other search takes about as long as this many periods.
PERIODS_SEARCHED = 200

# A mode has died away once it has fallen by exp(−30) ≈ 1e-13.
_LIFETIMES = 30

# The most arcs of α that are looked into at once. Only a nearly flat top has more.
_MOST_ARCS = 128

# Under loss, the peak is sampled at so many values of α, and climbed from so many of its humps.
_PHASES, _MOST_HUMPS = 64, 4

Heights = Callable[[list[int]], list[float]]


class LongPeak(NamedTuple):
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
        maps = powered(self._system, monodromy, entry, np.array(periods, float))
        return applied(maps, np.asarray(self._probe.state))[:, :, 0]

    def cover(
        self, monodromy: Complexes, entry: Complexes, count: int, steady: Steady | None = None
    ) -> None:
        """Searches the periods from 0 to count − 1."""
        system, found, nodes = self._system, self._found, self._period.nodes
        states = partial(self.states, monodromy, entry)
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
        if system.generator == UNITARY:
            _search_all_phases(heights, step, count, spread * _interference(monodromy, states([0])))
            return
        # One mode alone moves the state along a line, so ΔE is then largest at either end of that.
        alive, done = int(min(count, 2 + transient)), 0
        affordable = max(_MOST_NODES // nodes, PERIODS_SEARCHED)
        while done < alive and not self._sampled and not is_past_the_peak(done):
            last = min(alive, 4 * done + max(1, _FIRST_NODES // nodes))
            self._sampled = (last if steady else alive) > affordable
            if not self._sampled:
                heights([*range(done, done := last)])
        if self._sampled:
            _climb(heights, step, count)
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
    period, probe = plan(system, 0.0, length, _TOLERANCE), energy_probe(system.hamiltonian, initial)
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
        nodes += (1 + searched) * count_nodes(block.hamiltonian, 0.0, span, tolerance)
        segments += 4 * len(block.hamiltonian.terms) + searched
    return nodes, segments


def _turn_and_transient(system: System, monodromy: Complexes) -> tuple[float, float]:
    """The step of α, and the number of periods after which one mode is left."""
    if system.generator != BLOCH:
        faster, slower = sorted(np.linalg.eigvals(monodromy), key=abs)
        fading = math.log(abs(slower) / abs(faster)) if faster else math.inf
        rate = max(fading, -math.log(abs(slower) + 1e-300), 1e-300)
        return float(np.angle(slower * faster.conjugate())), _LIFETIMES / rate
    moving = slice(0 if largest(system.hamiltonian.decay) else 1, None)  # a kept trace does not
    values = np.linalg.eigvals(channel_of(monodromy)[moving, moving])
    rate = max(-math.log(np.sort(np.abs(values))[-2] + 1e-300), 1e-300)
    return float(np.angle(values).max()), _LIFETIMES / rate


def _interference(monodromy: Complexes, state: Complexes) -> float:
    """|c1·c2| for the state's shares of the two modes. P swings with α by at most that much."""
    matrix = monodromy[:, :, 0, 0]
    rotation = matrix * np.exp(-0.5j * np.angle(np.linalg.det(matrix)))
    _, modes = np.linalg.eigh(1j * (rotation - rotation.conj().T))
    return float(np.abs(modes.conj().T @ state).prod())


def _search_all_phases(heights: Heights, step: float, count: int, swing: float) -> None:
    """Looks at enough periods to be sure of the highest, by branch and bound on the circle of α.

    At each time within the period, ΔE is a sinusoid in α whose amplitude is at most `swing`. So on
    an arc of the length δ it rises above both ends by at most swing·δ²/8.
    """
    turn = Fraction(step / math.tau)

    def phase(k: int) -> float:
        return float(k * turn % 1) * math.tau

    def nearest(angle: float, among: int = count) -> tuple[int, int]:
        return closest_turns(step, -angle, among)

    periods = {0, *(k for j in range(16) for k in nearest(j * math.tau / 16))}
    for _ in range(16):
        ordered = sorted(periods, key=phase)
        angles, values = np.array([phase(k) for k in ordered]), np.array(heights(ordered))
        lengths, best = np.diff(angles, append=angles[0] + math.tau), values.max()
        ceilings = np.maximum(values, np.roll(values, -1)) + swing * lengths**2 / 8
        # Three ties in a row are a plateau: each of these periods holds the very top.
        tied = values >= best * (1 - TIE / 100)
        ceilings[tied & np.roll(tied, -1) & (np.roll(tied, 1) | np.roll(tied, -2))] = best
        open_arcs = [i for i in np.argsort(-ceilings) if ceilings[i] > best * (1 + TIE / 100)]
        known, arcs = len(periods), 0
        for i in open_arcs:
            inside = {k for j in (1, 2, 3) for k in nearest(angles[i] + j * lengths[i] / 4)}
            arcs += not inside <= periods
            periods |= inside
            if arcs == _MOST_ARCS:
                break
        if len(periods) == known:
            break
    # The first of several equal peaks is the nearest to this phase within some shorter range.
    top = angles[values.argmax()]
    heights([k for bits in range(count.bit_length()) for k in nearest(top, 2**bits)])


def _strides(step: float, count: int) -> Iterator[int]:
    """Numbers of periods that change α by ever less: its continued fraction's, and multiples."""
    rest, before, stride = Fraction(abs(step) / math.tau), 0, 1
    while stride < count:
        whole, rest = divmod(1 / rest, 1) if rest else (count, rest)
        yield from (stride << bits for bits in range(int(min(whole, count)).bit_length()))
        before, stride = stride, int(whole) * stride + before


def _humps(heights: Heights, step: float, count: int) -> list[int]:
    """A period on each of the highest humps of the peak as a function of α."""
    angles = np.linspace(0, math.tau, _PHASES, endpoint=False).tolist()
    periods = list(dict.fromkeys(closest_turns(step, -angle, count)[0] for angle in angles))
    values = np.array(heights(periods))
    tops = np.flatnonzero((values >= np.roll(values, 1)) & (values >= np.roll(values, -1)))
    return [periods[i] for i in tops[np.argsort(-values[tops])][:_MOST_HUMPS]]


def _climb(heights: Heights, step: float, count: int) -> None:
    """A pattern search among the periods, from early, late and middle ones, and from each hump."""
    moves = [sign * stride for stride in _strides(step, count) for sign in (1, -1)]
    spread = sorted({min(int(k), count) - 1 for k in np.geomspace(1, count, 96)})
    early, late = range(min(32, count)), range(max(count - 32, 0), count)
    humps = ([k] for k in _humps(heights, step, count))
    for periods in (list(early), list(late), spread, *humps):
        best = -1
        for _ in range(48):
            if best == (best := periods[int(np.argmax(heights(periods)))]):
                break
            periods = [best, *(best + move for move in moves if 0 <= best + move < count)]
