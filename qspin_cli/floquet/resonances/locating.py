"""Locates the lines along an axis: chooses a detector, closes in on its zeros, measures widths.

A line's center is where z, a Floquet mode's mean ⟨σz⟩, is 0. Its width is the distance between the
places where |z| = 1/√2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qspin_cli.floquet.resonances import theory
from qspin_cli.floquet.resonances.detectors import (
    Detector,
    DetectorReading,
    PeriodicDetector,
    TwoToneDetector,
)
from qspin_cli.floquet.resonances.theory import Axis
from qspin_cli.maths.arrays import ROUNDOFF, Integers, Reals

# A line's status. It has a width of its own; or it runs into a neighbour; or it is two lines that
# coincide; or it is too narrow to be measured in double precision.
RESOLVED, OVERLAPPING, DOUBLE, UNRESOLVED = "resolved", "overlapping", "double", "unresolved"
# How near z, the mode's mean ⟨σz⟩, comes to 0 at a line's center, before a last secant step.
CENTERED = 1e-7
# How near z comes to ±1/√2 at half height, before a last secant step.
_HALF_HEIGHT = 3e-4
# The walk from a center to half height, in units of the line's `reach`: its first and last
# distances, and the least and largest factors between steps (empirical).
_FIRST_STEP, _LAST_STEP, _STRIDES = 1.05, 50.0, (1.25, 1.7)

# Along S1, tones in a ratio p/q up to this p + q lock, and their common period is used.
_MOST_LOCKED_CYCLES = 80
# A line is measured only if its gap and width are this many times their errors (empirical).
_MARGIN = 100
# A broad line can hide narrow ones, so a second look is taken at these multiples of its reach from
# its center, unless the reach is a smaller share of the center than the second number (empirical).
_SECOND_LOOK, _NARROW = (-4, -1, -0.2, -1e-3, 1e-3, 0.2, 1, 4), 1e-9

_MOST_STEPS = 120  # enough to halve any bracket down to rounding, at every other step


class Line(NamedTuple):
    """A located resonance."""

    center: float
    label: int  # by which its detector knows it
    gap: float  # between the quasi-energies at the center: twice the Rabi frequency
    reach: float  # about half the width: the gap over the slope of the detuning
    status: str


class Located(NamedTuple):
    """The lines in and just beyond the range, ascending."""

    lines: list[Line]
    orders: Integers  # (n_omega0 or n_omega, line)
    widths: Reals  # NaN where a line has none
    warnings: list[str]


def located_lines(axis: Axis, max_order: int) -> Located:
    """The lines up to about that order."""
    tones = axis.tones(np.array([axis.low]))
    driven = axis.is_modulated or (axis.name != "omega0" and tones.omega[0])
    exists = tones.g[0] and axis.low < axis.high
    if exists and not driven and axis.name == "S1":  # a constant H has Rabi's line
        gap = 2 * tones.g[0]
        line = Line(axis.reference.splitting[0], 0, gap, gap, RESOLVED)
        return Located([line], np.zeros((2, 1), np.int64), np.array([2 * gap]), [])
    if not (exists and driven) or (axis.is_unsplit and not axis.has_two_tones):
        return Located([], np.empty((2, 0), np.int64), np.empty(0), [])
    if axis.is_unsplit:
        return _unsplit_lines(axis, max_order)

    (p,), (q,) = tones.cycles()
    locked = axis.name == "S1" and p > 0 and p + q <= _MOST_LOCKED_CYCLES
    detector: Detector = (
        TwoToneDetector(axis, max_order)
        if axis.has_two_tones and not locked
        else PeriodicDetector(axis, (int(p), int(q)), max_order)
    )
    lines, lost = _locate(detector, np.empty(0), [])
    if near := [
        line.center + line.reach * k
        for line in lines
        if line.reach > _NARROW * abs(line.center)
        for k in _SECOND_LOOK
    ]:
        more, lost_again = _locate(detector, np.array(near), lines)
        lines, lost = lines + more, lost | lost_again
    pairs = {label: _double_resonance(axis, detector, label) for label in sorted(lost)}
    doubles = list(dict.fromkeys(line for pair in pairs.values() for line in pair))
    lost = {label for label in lost if not pairs[label]} - {line.label for line in lines}
    lines = [line for line in lines if all(line.label != double.label for double in doubles)]
    lines = sorted(lines + doubles, key=lambda line: line.center)

    centers = np.array([line.center for line in lines])
    labels = np.array([line.label for line in lines], np.int64)
    orders = np.array(detector.orders(centers, labels) if lines else (labels, labels))
    widths, warnings = _widths(detector, lines), detector.warnings()
    if lost:
        warnings.append(
            f"{len(lost)} expected lines lie where the tones nearly lock, and could not be located"
        )
    return Located(lines, orders, widths, warnings)


def _unsplit_lines(axis: Axis, max_order: int) -> Located:
    """The lines of two tones when the levels coincide.

    Without a splitting the lines ±n coincide, unshifted, at n·ω0 = ω. The label is n.
    """
    n, along_omega0 = np.arange(1, max_order), axis.name == "omega0"
    center = axis.reference.omega / n if along_omega0 else axis.reference.omega0 * n
    # A center that is an end of the range but for rounding counts as inside.
    nearest = np.clip(center, axis.low, axis.high)
    inside = np.abs(nearest - center) <= 4 * ROUNDOFF * center
    center = np.where(inside, nearest, center)
    rates = theory.leading_rates(axis.tones(center), n, np.ones_like(n))
    reach = 4 * rates / (n if along_omega0 else 1)
    lines, order = [], np.argsort(center)
    for i in order:
        gap = math.nan
        if inside[i]:
            ((_, period),) = axis.periods(center[i : i + 1], 1, int(n[i]))
            gap = period.gap[0] if period.sine[0] > _MARGIN * period.error[0] else math.nan
        lines.append(Line(center[i], n[i], gap, reach[i], DOUBLE))
    return Located(lines, np.array([n[order], -np.ones_like(n)]), np.full(len(n), math.nan), [])


def _locate(detector: Detector, extra: Reals, known: list[Line]) -> tuple[list[Line], set[int]]:
    """The new lines that the detector brackets, and the labels of those at which it failed."""
    if (brackets := detector.brackets(extra)) is None:
        return [], set()
    (left, right), fresh = brackets.ends, np.ones(len(brackets.label), bool)
    for line in known:
        inside = (left <= line.center) & (line.center <= right)
        fresh &= ~inside | ((brackets.label != line.label) & (right - left > line.reach))
    ends, label, slope = brackets.ends[:, fresh], brackets.label[fresh], brackets.slope[fresh]

    def detuning(x: Reals, which: Integers) -> tuple[Reals, Reals]:
        reading = detector.read(x, label[which])
        return reading.detuning, np.maximum(CENTERED * reading.gap, reading.noise)

    resolution = ROUNDOFF * np.abs(ends).max(axis=0, initial=0)
    center = _roots(detuning, ends, brackets.detunings[:, fresh], resolution)
    found = np.isfinite(center)
    lost = set(label[~found].tolist())
    if not found.any():
        return [], lost
    center, label, slope = center[found], label[found], np.abs(slope[found])
    at = detector.read(center, label)
    reach = at.gap / slope
    measurable = (at.gap > _MARGIN * at.noise) & (reach > _MARGIN * np.spacing(np.abs(center)))
    return [
        Line(center[i], label[i], at.gap[i], reach[i], RESOLVED if measurable[i] else UNRESOLVED)
        for i in np.flatnonzero(detector.is_line(center, label, reach))
    ], lost


def _double_resonance(axis: Axis, detector: Detector, label: int) -> list[Line]:
    """The double line that explains why a labelled line could not be located, if there is one.

    Two lines that coincide where the tones are in a low ratio act as one, with a period.
    """
    middle = np.array([(axis.low + axis.high) / 2])
    center = middle - theory.shifts(
        axis.name, axis.tones(middle), *detector.orders(middle, np.array([label]))
    )
    if not (isinstance(detector, TwoToneDetector) and axis.low <= center[0] <= axis.high):
        return []
    tones = axis.tones(center)
    (p,), (q,) = tones.cycles()
    if p < 0:
        return []
    ((_, period_map),) = axis.periods(center, int(p), int(q))
    sine = period_map.sine[0]
    if sine < _MARGIN * period_map.error[0] or abs(period_map.polarisation[0]) > 0.7 * sine:
        return []
    place, gap = float(f"{center[0]:.15g}"), float(f"{period_map.gap[0]:.6g}")
    return [Line(place, k, gap, 0.0, DOUBLE) for k in detector.one_photon_labels(tones) or [label]]


def _widths(detector: Detector, lines: list[Line]) -> Reals:
    """The full width of each resolved line.

    It is NaN for the others, and where |z| does not get back to 1/√2 on both sides before the next
    line of its kind.
    """
    widths = np.full(len(lines), math.nan)
    wanted = [index for index, line in enumerate(lines) if line.status == RESOLVED]
    if not wanted:
        return widths
    # Each line has two entries: one walks to the left, and one to the right.
    center, reach = (
        np.repeat([getattr(lines[i], name) for i in wanted], 2) for name in ("center", "reach")
    )
    label = np.repeat([lines[i].label for i in wanted], 2)
    reach *= np.tile([-1, 1], len(wanted))

    def excess(reading: DetectorReading) -> Reals:
        """0 at half height. For a line on its own, it is the distance in half-widths less 1."""
        z = np.minimum(reading.polarisation, 0.99)
        return np.asarray(z / np.sqrt(1 - z**2) - 1)

    # Walk outwards, in steps that aim just past half height, until that lies between two places.
    ends = np.zeros((2, len(center)))  # the last step short of half height, and the first past it
    values = np.array([[-1.0], [math.nan]]).repeat(len(center), 1)  # the excess at those
    climbing, step, side = np.arange(len(center)), np.full(len(center), _FIRST_STEP), None
    while len(climbing):
        reading = detector.read(center[climbing] + step * reach[climbing], label[climbing])
        side = np.sign(reading.detuning) if side is None else side
        same_line, value = np.sign(reading.detuning) == side[climbing], excess(reading)
        beyond = (value > 0).astype(int)
        ends[beyond, climbing] = step
        values[beyond, climbing] = np.where(same_line, value, math.nan)
        step = step * np.clip(1.1 / np.maximum(value + 1, 0.1), *_STRIDES)
        going = same_line & (value <= 0) & (step < _LAST_STEP)
        climbing, step = climbing[going], step[going]

    ok = np.flatnonzero(np.isfinite(values[1]))
    # Neither the place nor z is known to more than the noise allows.
    grain = np.maximum(_HALF_HEIGHT, np.spacing(np.abs(center[ok])) / np.abs(reach[ok]))

    def at(steps: Reals, which: Integers) -> tuple[Reals, Reals]:
        index = ok[which]
        reading = detector.read(center[index] + steps * reach[index], label[index])
        return excess(reading), grain[which]

    steps = np.full(len(center), math.nan)
    steps[ok] = _roots(at, ends[:, ok], values[:, ok], grain)
    widths[wanted] = np.abs(steps * reach).reshape(-1, 2).sum(axis=1)
    return widths


# Takes places and the indices of their brackets. Gives the values, and how small is small enough.
_Function = Callable[[Reals, Integers], tuple[Reals, Reals]]


def _roots(function: _Function, ends: Reals, values: Reals, resolution: Reals) -> Reals:
    """One zero between each pair of `ends` (2, bracket), or NaN where the function is NaN.

    The secant method is used while it stays inside and halves the value, and bisection otherwise.
    The functions are nearly linear. SciPy's `find_root` narrows both ends, in twice the calls, and
    its own work for one call is more than that of reading a detector.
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
