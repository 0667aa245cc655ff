"""The axis along which lines are sought, and the `Detector` that senses them for one drive.

z is a Floquet mode's mean ⟨σz⟩, which passes through 0 at a line's center.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qspin_cli.floquet import period_map as symmetric
from qspin_cli.floquet.period_map import Drives, PeriodMap
from qspin_cli.floquet.tones import Tones, reduction_of
from qspin_cli.maths.arrays import Flags, Integers, Reals
from qspin_cli.model.generator import Generator

LINE_AXES = ("omega0", "omega", "S1")

# A scanned frequency is tried at 1 and at this, since another tone could share either by chance.
_FREQUENCIES = np.array([1.0, math.e])


def line_axis(key: str) -> str | None:
    """Which of `LINE_AXES` a key is, or stands for as the frequency of a term."""
    if found := re.fullmatch(r"(level|coupling)\.\d+\.frequency", key):
        return "omega0" if found[1] == "level" else "omega"
    return key if key in LINE_AXES else None


@dataclass(frozen=True)
class Axis:
    """The range to search, and the tones along it, in the frame of a rotating carrier.

    A periodic drive of another form is kept whole. Its `reference` is then one tone on the level
    at its fundamental, with the sizes of all its terms.
    """

    key: str  # of the scan
    name: str  # one of `LINE_AXES`
    low: float
    high: float
    reference: Tones  # the one point at which the scanned frequency is 1, or S1 is 0
    carrier: float = 0.0  # at which the frame turns
    general: Generator | None = None  # at S1 = 0, in that frame
    # A rotating carrier's frequency only moves the frame's splitting. It is searched as S1 = −key.
    mirrored: bool = False

    @classmethod
    def of(cls, key: str, grid: Reals, at: Callable[[Reals], Generator]) -> "Axis | str":
        """The axis of a scan, or else the reason why no lines can be found along it.

        `at` gives H at values of the key.
        """
        name, low, high = line_axis(key), float(grid.min()), float(grid.max())
        assert name is not None
        generator = at(np.zeros(1) if name == "S1" else _FREQUENCIES)
        columns, _, carrier = reduction_of(generator)
        tones = Tones(*columns[:, :1])
        if np.isnan(columns[0]).any():
            if name != "S1":
                return f"along {key} the period of this drive jumps from point to point; scan S1"
            drives, zero = Drives(generator, 1), np.zeros(1)
            sizes = drives.level_peak, math.tau / drives.lengths, drives.coupling_peak
            tones = Tones(drives.mean_splitting(), *sizes, zero, zero, zero)
            return cls(key, name, low, high, tones, drives.carrier[0], drives.generator)
        if name == "omega" and np.array_equal(carrier, _FREQUENCIES):
            tones = replace(tones, splitting=tones.splitting - 1)
            return cls(key, "S1", -high, -low, tones, mirrored=True)
        if name != "S1":
            if low <= 0:
                return f"the range of {key} reaches 0; keep it above"
            if not np.array_equal(getattr(Tones(*columns), name), _FREQUENCIES):
                tones = replace(tones, g=np.zeros(1))  # the term is 0, and so makes no lines
        return cls(key, name, low, high, tones, carrier[0])

    @property
    def is_modulated(self) -> bool:
        reference = self.reference
        return self.general is not None or bool(reference.e0[0] and reference.omega0[0])

    @property
    def has_two_tones(self) -> bool:
        return self.is_modulated and bool(self.reference.omega[0])

    @property
    def is_unsplit(self) -> bool:
        """Whether the levels coincide all along the axis."""
        return self.name != "S1" and bool(self.reference.unsplit[0])

    def tones(self, x: Reals) -> Tones:
        """The tones at some places on the axis."""
        columns = {name: row.repeat(len(x)) for name, row in vars(self.reference).items()}
        if self.name == "S1":
            columns["splitting"] -= x
        else:
            columns[self.name] = x
        return Tones(**columns)

    def periods(self, x: Reals, cycles: tuple[int, int]) -> Iterator[tuple[Integers, PeriodMap]]:
        """The propagators with their averages, a batch at a time, and their indices."""
        if self.general is None:
            return symmetric.periods_of(self.tones(x), *cycles, averages=True)
        drives = Drives(replace(self.general, S1=self.general.S1 + x), len(x))
        return drives.periods(drives.repeats, averages=True)


@dataclass(frozen=True)
class Brackets:
    """Intervals in which the detuning changes its sign. The detector alone reads the labels."""

    ends: Reals  # (left or right, bracket)
    detunings: Reals  # at the ends
    slope: Reals  # of the detuning, had the line no neighbours
    label: Integers


@dataclass(frozen=True)
class DetectorReading:
    """What a detector finds at some places. All are NaN where the modes could not be found."""

    detuning: Reals  # z times a gap: smooth, and 0 at the line's center
    polarisation: Reals  # |z|
    gap: Reals  # between the two quasi-energies
    noise: Reals  # the error of the gap


class Detector(Protocol):
    """Gives, for one kind of drive, a smooth detuning that has a zero at each line."""

    @property
    def warnings(self) -> list[str]:
        """Why the list of lines may be incomplete."""

    def brackets(self, extra: Reals) -> Brackets | None:
        """Intervals that hold a line each, or None if there is nothing new to try.

        A second call names `extra` places to look.
        """

    def read(self, x: Reals, label: Integers) -> DetectorReading:
        """The detuning from each labelled line, at a place for each."""

    def is_line(self, center: Reals, label: Integers, reach: Reals) -> Flags:
        """Whether each zero is the labelled line's own. `reach` is about half its width."""

    def orders(self, center: Reals, label: Integers) -> tuple[Integers, Integers]:
        """The photons that each line takes from the two tones: n_omega0 and n_omega."""


def sign_changes(x: Reals, offsets: Reals, factor: Reals | float = 1.0) -> Brackets:
    """The brackets at ascending x, labelled by the row. A detuning is `factor` times an offset."""
    positive = offsets > 0
    label, left = np.nonzero(positive[:, 1:] != positive[:, :-1])
    both = np.array([left, left + 1])
    ends, values = x[both], offsets[label, both]
    slope = (values[1] - values[0]) / (ends[1] - ends[0])
    return Brackets(ends, (offsets * factor)[label, both], slope, label)


# One resonance line, as the search holds it before it goes into the table.

# A line's status. It has a width of its own; or it runs into a neighbour; or it is two lines that
# coincide; or it is too narrow to be measured in double precision.
RESOLVED, OVERLAPPING, DOUBLE, UNRESOLVED = "resolved", "overlapping", "double", "unresolved"
# How near z, the mode's mean ⟨σz⟩, comes to 0 at a line's center, before a last secant step.
CENTERED = 1e-7


@dataclass(frozen=True)
class Line:
    """A located resonance."""

    center: float
    label: int  # by which its detector knows it
    gap: float  # between the quasi-energies at the center: twice the Rabi frequency
    reach: float  # about half the width: the gap over the slope of the detuning
    status: str


# Zeros of nearly linear functions, many at once and in few calls.
#
# SciPy's `find_root` narrows both ends of a bracket, which takes twice the calls, and its own work
# for one call is more than that of reading a detector.

_MOST_STEPS = 120  # enough to halve any bracket down to rounding, at every other step

# Takes places and the indices of their brackets. Gives the values, and how small is small enough.
Function = Callable[[Reals, Integers], tuple[Reals, Reals]]


def roots(function: Function, ends: Reals, values: Reals, resolution: Reals) -> Reals:
    """One zero between each pair of `ends` (2, bracket), or NaN where the function is NaN.

    The secant method is used while it stays inside and halves the value, and bisection otherwise.
    """
    found, active = np.full(len(resolution), np.nan), np.arange(len(resolution))
    (opposite, x), (previous_value, value) = ends, values
    trial = x - value * (x - opposite) / (value - previous_value)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        previous, previous_value, x = x, value, trial
        value, small = function(x, active)
        opposite = np.where((value > 0) == (previous_value > 0), opposite, previous)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = x - value * (x - previous) / (value - previous_value)
        inside = (secant - x) * (secant - opposite) <= 0
        quick = inside & (2 * np.abs(value) <= np.abs(previous_value))
        trial = np.where(quick, secant, (x + opposite) / 2)
        done = (np.abs(value) <= small) | (np.abs(trial - x) <= resolution)
        if (going := ~done & np.isfinite(value)).all():
            continue
        found[active[done]] = np.where(quick, secant, x)[done]
        found[active[np.isnan(value)]] = np.nan
        active, x, value, trial, opposite, resolution = (
            array[going] for array in (active, x, value, trial, opposite, resolution)
        )
    return found
