"""The `Detector`s, which give a smooth detuning along an axis that has a zero at each line.

That is z, a Floquet mode's mean ⟨σz⟩, times a gap between the quasi-energies.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qspin_cli.floquet.period_map import state_along
from qspin_cli.floquet.resonances.theory import Axis
from qspin_cli.floquet.strong_tones import StrongMode
from qspin_cli.floquet.tones import Tones
from qspin_cli.floquet.torus import energy_scale, first_guesses, torus_modes
from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Reals

# A Chebyshev panel's nodes, the phase that it spans, and the places on it where the detuning's sign
# is looked at (empirical).
_NODES = 24
_RADIANS_PER_PANEL = 7.0
_TRIALS_PER_PANEL = 64

# Along a frequency the work goes as the square of the phase. Under a deep modulation it may be this
# squared times that of a shallow one, which is some seconds at the default order.
_EFFORT = 6

# A dressing of less than this share of the frequency cannot change a line's order (empirical).
_SLIGHT = 0.15

# For two tones: the places that are tried first, the error of their modes, and the most angles of a
# `StrongMode` (empirical).
_SAMPLES = 96
_ACCURACY = 1e-4
_MOST_ANGLES = 2**12

# A bracket is halved so often to tell a broad line from a slip of the branch. Where more than
# a few of the intervals around it jump, there is no branch to follow (all empirical).
_HALVINGS, _AROUND, _MOST_JUMPS = 5, 7, 2

# A place this near to a known one, as a share of the energies, starts from its mode.
_NEAR = 1e-5

# Where the mode's |z| is below this, the drive counts as mixing the levels (empirical).
_MIXED = 0.75
_NO_MODE = np.full(2, math.nan)


class Brackets(NamedTuple):
    """Intervals in which the detuning changes its sign. The detector alone reads the labels."""

    ends: Reals  # (left or right, bracket)
    detunings: Reals  # at the ends
    slope: Reals  # of the detuning, had the line no neighbours
    label: Integers


class DetectorReading(NamedTuple):
    """What a detector finds at some places. All are NaN where the modes could not be found."""

    detuning: Reals  # z times a gap: smooth, and 0 at the line's center
    polarisation: Reals  # |z|
    gap: Reals  # between the two quasi-energies
    noise: Reals  # the error of the gap


class Detector(ABC):
    """Gives, for one kind of drive, a smooth detuning that has a zero at each line."""

    @abstractmethod
    def warnings(self) -> list[str]:
        """Why the list of lines may be incomplete, once the search is over."""

    @abstractmethod
    def brackets(self, extra: Reals) -> Brackets | None:
        """Intervals that hold a line each, or None if there is nothing new to try.

        A second call names `extra` places to look.
        """

    @abstractmethod
    def read(self, x: Reals, label: Integers) -> DetectorReading:
        """The detuning from each labelled line, at a place for each."""

    def is_line(self, center: Reals, label: Integers, reach: Reals) -> Flags:
        """Whether each zero is the labelled line's own. `reach` is about half its width."""
        return np.ones(len(center), bool)

    @abstractmethod
    def orders(self, center: Reals, label: Integers) -> tuple[Integers, Integers]:
        """The photons that each line takes from the two tones: n_omega0 and n_omega."""


def _sign_changes(x: Reals, offsets: Reals) -> Brackets:
    """The brackets at ascending x, labelled by the row."""
    positive = offsets > 0
    label, left = np.nonzero(positive[:, 1:] != positive[:, :-1])
    both = np.array([left, left + 1])
    ends, values = x[both], offsets[label, both]
    slope = (values[1] - values[0]) / (ends[1] - ends[0])
    return Brackets(ends, values, slope, label)


class PeriodicDetector(Detector):
    """For a periodic drive: one tone, or along S1 any drive with a short enough period.

    The period's propagator is an entire function of the period, and of S1, however sharp the lines
    are. So a few dozen propagators give it to rounding along the whole axis, as Chebyshev panels,
    and all root finding is done on those. One detuning serves all the lines, so every label is 0.

    `cycles` are those of omega0 and omega in a period.
    """

    def __init__(self, axis: Axis, cycles: tuple[int, int], max_order: int) -> None:
        self._axis, self._cycles, self._rule = axis, cycles, chebyshev.rule(_NODES)
        self._halved = False
        self._warnings: list[str] = []
        ends = axis.tones(np.array([axis.low, axis.high]))
        self._frequency = float(ends.fundamental(*cycles)[0])
        # The variable u is the phase that the motion along the axis covers in half a period.
        # A line's order follows from the splitting, however deep the modulation is.
        most = math.pi * (2 * max_order + 20) * max(cycles)
        if axis.name == "S1":
            self._origin, limits = float(axis.reference.splitting[0]), (-most, most)
        else:
            self._scale = math.pi * float(ends.scale[0])
            depth = float(ends.scale[0] / (abs(ends.splitting[0]) + 2 * ends.g[0]))
            limits = (0.0, min(most * depth, math.hypot(self._scale / axis.high, _EFFORT * most)))
        wanted = np.sort(self._variable(np.array([axis.low, axis.high])))
        low, high = max(wanted[0], limits[0]), min(wanted[1], limits[1])
        if (low, high) != tuple(wanted):
            why = f"their orders there are far above {max_order}"
            if axis.name != "S1" and high < most * depth:
                why = "so slow and deep a modulation makes that long work"
            self._warnings.append(
                f"part of the range was not searched for lines, as {why}; raise max_order to search"
                " it"
            )
        self._edges = np.empty(0)
        if low < high:
            # A line near an end has one of its half-height points outside the range.
            low = low - math.pi if axis.name == "S1" else max(low - math.pi, low / 8)
            panels = math.ceil((high + math.pi - low) / _RADIANS_PER_PANEL)
            self._edges = np.linspace(low, high + math.pi, panels + 1)
            nodes = self._edges[:-1] + self._rule.nodes[:, None] * np.diff(self._edges)
            table = self._tabulate(self._position(nodes.ravel())).reshape(-1, *nodes.shape)
            self._table = table.transpose(2, 0, 1).copy()  # (panel, row, node)

    def warnings(self) -> list[str]:
        return list(self._warnings)

    def _variable(self, x: Reals) -> Reals:
        """The variable u in which the panels are even, at places x on the axis."""
        if self._axis.name == "S1":
            return math.pi * (x - self._origin) / self._frequency
        return self._scale / x

    def _position(self, u: Reals) -> Reals:
        """The inverse of `_variable`."""
        if self._axis.name == "S1":
            return self._origin + u * self._frequency / math.pi
        return self._scale / u

    def _tabulate(self, x: Reals) -> Reals:
        """The rows are cos μ, x, y, z, the mean ⟨σz⟩ along them times sin μ, and their error."""
        table = np.empty((6, len(x)))
        for batch, period in self._axis.periods(x, *self._cycles):
            table[:4, batch] = period.cosine, period.x.real, period.x.imag, period.z
            table[4:, batch] = period.polarisation, period.error
            self._halved = period.halved
        return table

    def brackets(self, extra: Reals) -> Brackets | None:
        if len(extra) or not len(self._edges):
            return None
        count = _TRIALS_PER_PANEL * (len(self._edges) - 1)
        x = np.sort(self._position(np.linspace(self._edges[0], self._edges[-1], count + 1)[1:-1]))
        return _sign_changes(x, self.read(x, np.zeros(len(x), int)).detuning[None])

    def read(self, x: Reals, label: Integers) -> DetectorReading:
        panels = len(self._edges) - 1
        with np.errstate(divide="ignore"):
            place = (self._variable(x) - self._edges[0]) / (self._edges[1] - self._edges[0])
        place[(place < 0) | (place > panels)] = np.nan
        panel = np.fmin(place, panels - 1).astype(np.int64)
        weights = self._rule.interpolation(place - panel)
        rows = (self._table[panel] @ weights.T[:, :, None]).T[0]
        cosine, along, error = rows[0], rows[4], rows[5]
        frequency = self._frequency if self._axis.name == "S1" else x
        per_radian = frequency / (math.pi / 2 if self._halved else math.pi)
        sine = np.maximum(np.hypot.reduce(rows[1:4]), 1e-300)
        gap = np.arctan2(sine, np.abs(cosine)) * per_radian
        return DetectorReading(
            along * per_radian, np.abs(along) / sine, gap, np.abs(error) * per_radian
        )

    def orders(self, center: Reals, label: Integers) -> tuple[Integers, Integers]:
        """The orders, from the dressed splitting of the state that stays nearest to state 0."""
        tones = self._axis.tones(center)
        frequency = tones.fundamental(*self._cycles)
        order = np.abs(tones.splitting) / frequency
        # To second order, the dressing is at most 2g² over the distance to the other sidebands.
        distance = np.maximum(np.abs(tones.splitting) - np.abs(tones.e0) - tones.omega, frequency)
        dressing = 2 * (tones.g / distance) * (tones.g / frequency)
        dressed = np.flatnonzero((dressing > _SLIGHT) | (self._axis.general is not None))
        if len(dressed):
            for part, period in self._axis.periods(center[dressed], *self._cycles):
                splitting = period.dressed_splitting(state_along(*period.mean_axis))
                order[dressed[part]] = np.abs(splitting) / period.frequency
        total = (2 * np.floor(order / 2) + 1 if self._halved else np.rint(order)).astype(np.int64)
        p, q = self._cycles
        if not (p and q):
            return total * p, total * q
        # Of the ways to make n·p + m·q of the fundamental with an odd m, the one of lowest order.
        most = p + int(total.max()) // q + 1
        m = np.array(sorted(range(1 - 2 * most, 2 * most, 2), key=abs))
        n, misfit = np.divmod(total[:, None] - m * q, p)
        best = np.where(misfit, np.inf, np.abs(n) + np.abs(m)).argmin(axis=1)
        return n[np.arange(len(n)), best], m[best]


class TwoToneDetector(Detector):
    """For two tones, whose lines lie where the dressed splitting meets n·ω0 + m·ω with an odd m.

    A label is the place of a pair (n, m) among all pairs.
    """

    def __init__(self, axis: Axis, max_order: int) -> None:
        self._axis = axis
        span = range(-max_order, max_order + 1)
        self._n, self._m = np.array(
            [(n, m) for m in span for n in span if m % 2 and abs(n) + abs(m) <= max_order]
        ).T
        self._in_doubt = self._erratic = False
        self._steepest = 4 if axis.name == "S1" else 2 * max_order + 4  # of any detuning
        # For each place that has been solved: the rows of `_modes`, the box and the eigenvalue.
        self._known: dict[float, tuple[Reals, Integers, float]] = {}
        # The samples reach just past the ends, and are shifted off any rational ratio of the tones.
        steps = (np.arange(_SAMPLES + 1) - math.e / 100) / (_SAMPLES - math.pi / 50)
        if axis.name == "S1":
            self._samples = axis.low + (axis.high - axis.low) * steps
        else:
            self._samples = axis.low * (axis.high / axis.low) ** steps

    def warnings(self) -> list[str]:
        polarisation = self._modes(self._samples)[1]
        if failed := int(np.isnan(polarisation).sum()):
            return [
                f"the modes could not be found at {failed} of {len(polarisation)} places, where the"
                " tones nearly lock or the drive is strong, so lines may be missing"
            ]
        if self._in_doubt:
            return ["a line where the tones nearly lock could not be confirmed, and is left out"]
        if np.mean(polarisation > _MIXED) < 0.5:
            return [
                "the drive mixes the levels along most of the range, so lines overlap and some may"
                " be missing"
            ]
        if self._erratic:
            return [
                "the drive mixes the levels in part of the range, so lines there may be missing"
            ]
        return []

    def _modes(self, x: Reals) -> Reals:
        """The rows are |dressed splitting| and |z|, or NaN where the mode could not be found."""
        places = x.tolist()
        if new := sorted(
            place for place in set(places) - self._known.keys() if self._exists(place)
        ):
            self._solve(np.array(new))
        rows = [self._known[place][0] if place in self._known else _NO_MODE for place in places]
        return np.array(rows).reshape(-1, 2).T

    def _exists(self, place: float) -> bool:
        return place > 0 or self._axis.name == "S1"

    def _solve(self, x: Reals) -> None:
        tones, rows = self._axis.tones(x), np.full((len(x), 2), math.nan)
        guesses = first_guesses(tones, _ACCURACY)
        # The searches close in on the lines, where a mode needs a box that takes passes to find.
        if known := np.sort(
            [place for place, kept in self._known.items() if kept[0][0] >= 0]
        ).tolist():
            nearest = np.take(known, np.searchsorted(np.add(known[1:], known[:-1]) / 2, x))
            for i in np.flatnonzero(np.abs(nearest - x) < _NEAR * energy_scale(tones)).tolist():
                _, guesses.box[i], guesses.eigenvalue[i] = self._known[nearest[i]]
        for modes in torus_modes(tones, _ACCURACY, guesses):
            rows[modes.index] = np.abs([modes.dressed_splitting, modes.polarisation]).T
        for i in np.flatnonzero(np.isnan(rows[:, 0])).tolist():
            if (mode := StrongMode(tones[i : i + 1], _MOST_ANGLES)).error < 1:
                rows[i] = mode.dressed_splitting, mode.polarisation
        for i, place in enumerate(x.tolist()):
            self._known[place] = (rows[i], guesses.box[i], guesses.eigenvalue[i])

    def _offsets(self, x: Reals, label: Integers) -> Reals:
        """The dressed splitting less n·ω0 + m·ω of the labelled lines."""
        tones = self._axis.tones(x)
        bare = self._n[label] * tones.omega0 + self._m[label] * tones.omega
        return np.asarray(self._modes(x)[0] - bare)

    def brackets(self, extra: Reals) -> Brackets:
        """The sign changes of every label's offset.

        A broad line makes the splitting jump, which can hide a narrow one at first. A strong drive
        also makes it slip to another branch, but there the detuning jumps too. So brackets with a
        jump are halved, which they can share, and those in which the detuning keeps it are dropped.
        """
        x = np.union1d(self._samples, extra)
        x = x[np.isfinite(self._modes(x)[0])]
        offsets = self._offsets(x, np.arange(len(self._n))[:, None])
        ends, values, slope, label = _sign_changes(x, offsets)
        jumps = np.abs(np.diff(self._modes(x)[0])) > self._steepest * np.diff(x)
        around = np.convolve(np.append(jumps, 0), np.ones(_AROUND))[_AROUND // 2 :]
        # The extra places crowd around broad lines, which are jumps too.
        lost = (around[x.searchsorted(ends[0])] > _MOST_JUMPS) & (not len(extra) or self._erratic)
        self._erratic |= bool(lost.any())
        ends, values, slope, label = ends[:, ~lost], values[:, ~lost], slope[~lost], label[~lost]
        for _ in range(_HALVINGS):
            (i,) = np.nonzero(np.ptp(values, axis=0) > self._steepest * np.ptp(ends, axis=0))
            if not len(i):
                break
            value = self._offsets(middle := ends[:, i].mean(axis=0), label[i])
            found = np.isfinite(value)
            i, value, middle = i[found], value[found], middle[found]
            side = ((value > 0) == (values[1, i] > 0)).astype(int)
            ends[side, i], values[side, i] = middle, value
        values *= np.maximum(self._modes(ends.ravel())[1], ROUNDOFF).reshape(2, -1)
        kept = np.abs(values).min(axis=0) <= self._steepest * np.ptp(ends, axis=0)
        return Brackets(ends[:, kept], values[:, kept], slope[kept], label[kept])

    def read(self, x: Reals, label: Integers) -> DetectorReading:
        offset, polarisation = self._offsets(x, label), self._modes(x)[1]
        noise = 4 * ROUNDOFF * energy_scale(self._axis.tones(x))
        return DetectorReading(polarisation * offset, polarisation, np.abs(offset), noise)

    def is_line(self, center: Reals, label: Integers, reach: Reals) -> Flags:
        """Whether each zero is the labelled line's own.

        Across its own line, the offset from the resonance jumps from −gap to +gap. The thresholds
        are empirical.
        """
        step = np.maximum(1e-3 * reach, 64 * np.spacing(np.abs(center)))
        sides = np.concatenate([center - step, center + step])
        below, above = self._offsets(sides, np.tile(label, 2)).reshape(2, -1)
        here = self.read(center, label)
        symmetric = np.abs(below + above) <= 1e-3 * np.abs(above - below) + 100 * here.noise
        self._in_doubt |= bool(np.isnan(below + above).any())
        return symmetric & ((here.polarisation < 0.1) | (here.gap < 1e3 * here.noise))

    def one_photon_labels(self, point: Tones) -> list[int]:
        """The lines with m = ±1 whose bare condition holds at this point."""
        excess = np.abs(point.splitting) - self._n * point.omega0 - self._m * point.omega
        return np.flatnonzero(
            (np.abs(self._m) == 1) & (np.abs(excess) < 1e-12 * point.scale)
        ).tolist()

    def orders(self, center: Reals, label: Integers) -> tuple[Integers, Integers]:
        return self._n[label], self._m[label]
