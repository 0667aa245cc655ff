"""From brackets to measured lines."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qspin_cli.analysis.resonances import omissions, theory
from qspin_cli.analysis.resonances.detector import Axis, Detector, DetectorReading
from qspin_cli.analysis.resonances.one_period import PeriodicDetector
from qspin_cli.analysis.resonances.roots import roots
from qspin_cli.analysis.resonances.two_tones import TwoToneDetector
from qspin_cli.analysis.results import Resonances
from qspin_cli.maths.arrays import ROUNDOFF, Integers, Reals

RESOLVED, OVERLAPPING, DOUBLE, UNRESOLVED = "resolved", "overlapping", "double", "unresolved"

DEFAULT_ORDER_ONE_TONE = 100
DEFAULT_ORDER_TWO_TONES = 12

# Along S1, tones in a ratio p/q up to this p + q lock, and their common period is used.
_MOST_LOCKED_CYCLES = 80

# A line is measured only if its gap and width are this many times their errors.
_MARGIN = 100

# How near z comes to 0 at a center, and to ±1/√2 at half height, before a last secant step.
_CENTERED = 1e-7
_HALF_HEIGHT = 3e-4

# Distances from a center, in units of the half-width that the slope of the detuning suggests: the
# walk to half height, with the least and largest factors between steps, and the traced points.
_FIRST_STEP, _LAST_STEP, _STRIDES = 1.05, 50.0, (1.25, 1.7)
PROFILE = np.sinh(np.linspace(-4.2, 4.2, 29))

_PLACES_FOR_ORDERS = 256


@dataclass(frozen=True)
class FoundLines:
    resonances: Resonances
    profile: Reals  # points within the range that trace the lines
    spans: Reals  # (from or to, line): where the lines account for a peak, narrow ones included
    warnings: list[str]


@dataclass(frozen=True)
class _Line:
    center: float
    label: int
    gap: float
    reach: float  # about half the width
    status: str


def find_resonances(axis: Axis, max_order: int | None, min_width: float) -> FoundLines:
    """Every line in the range whose orders |n_omega0| + |n_omega| add up to at most `max_order`."""
    most = max_order or (DEFAULT_ORDER_TWO_TONES if axis.has_two_tones else DEFAULT_ORDER_ONE_TONE)
    lines, (n, m), widths, warnings = _search(axis, most)
    lines = [_within_range(axis, line) for line in lines]
    center, reach = np.array([(line.center, line.reach) for line in lines]).reshape(-1, 2).T
    status = np.array([line.status for line in lines], object)
    nominal, order = np.where(np.isnan(widths), 2 * reach, widths), np.abs(n) + np.abs(m)
    inside = (axis.low <= center) & (center <= axis.high)
    kept = np.flatnonzero(inside & (order <= most) & (nominal >= min_width))
    cut_off = f"orders up to {most}" + (f", widths down to {min_width:g}" if min_width else "")
    cut_off += ", of one carrier photon" * (axis.is_unsplit and axis.has_two_tones)
    table = _table(axis, [lines[i] for i in kept], widths[kept], (n[kept], m[kept]), cut_off)

    if not max_order:
        strong = inside & (status != UNRESOLVED) & (nominal >= min_width)
        highest = int(order.max(where=strong, initial=0))
        if axis.has_two_tones and axis.reference.g[0]:
            places = np.linspace(axis.low, axis.high, _PLACES_FOR_ORDERS)
            highest = max(highest, theory.highest_strong_order(axis.tones(places)))
        warnings += omissions.strong_lines_beyond(most, highest)

    traced = kept[status[kept] != UNRESOLVED]
    # Next to a double line the tones nearly lock, which is slow to solve.
    near_lock = (status[traced, None] == DOUBLE) & (np.abs(PROFILE) < 0.5)
    offsets = np.where(near_lock, 0, nominal[traced, None] / 2 * PROFILE)
    profile = np.unique(center[traced, None] + offsets)
    wings = np.where(status == DOUBLE, reach, nominal)
    spans = np.array([center - wings, center + wings])[:, order <= most]
    profile = profile[(profile >= axis.low) & (profile <= axis.high)]
    if axis.carrier or axis.mirrored:
        table = _in_lab_frame(axis, table)
    if axis.mirrored:
        profile, spans = -profile, -spans[::-1]
    return FoundLines(table, profile, spans, warnings)


def _within_range(axis: Axis, line: _Line) -> _Line:
    """A line at an end of the range, such as S1 = S0, must not be lost to its center's error."""
    nearest = min(max(line.center, axis.low), axis.high)
    if 0 < abs(nearest - line.center) <= _CENTERED * line.reach:
        return replace(line, center=nearest)
    return line


def _in_lab_frame(axis: Axis, lines: Resonances) -> Resonances:
    """The lines under a rotating carrier, of which each takes one photon."""
    splitting = axis.tones(lines.center).splitting
    carrier = -lines.center if axis.mirrored else axis.carrier
    side = np.where(splitting > carrier, 1, -1)
    lines = replace(
        lines,
        n_omega0=lines.n_omega0 * side * np.where(splitting > 0, 1, -1),
        n_omega=side * np.where(carrier > 0, -1, 1),
    )
    if not axis.mirrored:
        return lines
    lines = replace(lines, center=0.0 - lines.center, shift=0.0 - lines.shift)
    columns = {name: x[::-1].copy() for name, x in vars(lines).items() if name != "cut_off"}
    return replace(lines, **columns)


def _search(axis: Axis, max_order: int) -> tuple[list[_Line], Integers, Reals, list[str]]:
    """The lines in and just beyond the range, ascending: with their orders, widths and warnings."""
    tones = axis.tones(np.array([axis.low]))
    driven = axis.is_modulated or (axis.name != "omega0" and tones.omega[0])
    exists = tones.g[0] and axis.low < axis.high
    if exists and not driven and axis.name == "S1":  # a constant H has Rabi's line
        gap = 2 * tones.g[0]
        line = _Line(axis.reference.splitting[0], 0, gap, gap, RESOLVED)
        return [line], np.zeros((2, 1), np.int64), np.array([2 * gap]), []
    if not (exists and driven) or (axis.is_unsplit and not axis.has_two_tones):
        return [], np.empty((2, 0), np.int64), np.empty(0), []
    if axis.is_unsplit:
        lines = _unsplit_lines(axis, max_order)
        n = np.array([line.label for line in lines], np.int64)
        return lines, np.array([n, -np.ones_like(n)]), np.full(len(n), math.nan), []

    (p,), (q,) = tones.cycles()
    locked = axis.name == "S1" and p > 0 and p + q <= _MOST_LOCKED_CYCLES
    probe: Detector = (
        TwoToneDetector(axis, max_order)
        if axis.has_two_tones and not locked
        else PeriodicDetector(axis, (int(p), int(q)), max_order)
    )
    lines, lost = _locate(probe, np.empty(0), [])
    if near := [
        line.center + line.reach * k
        for line in lines
        if line.reach > 1e-9 * abs(line.center)
        for k in (-4, -1, -0.2, -1e-3, 1e-3, 0.2, 1, 4)
    ]:
        more, lost_again = _locate(probe, np.array(near), lines)
        lines, lost = lines + more, lost | lost_again
    pairs = {label: _double_resonance(axis, probe, label) for label in sorted(lost)}
    doubles = list(dict.fromkeys(line for pair in pairs.values() for line in pair))
    lost = {label for label in lost if not pairs[label]} - {line.label for line in lines}
    lines = [line for line in lines if all(line.label != double.label for double in doubles)]
    lines = sorted(lines + doubles, key=lambda line: line.center)

    centers = np.array([line.center for line in lines])
    labels = np.array([line.label for line in lines], np.int64)
    orders = np.array(probe.orders(centers, labels) if lines else (labels, labels))
    widths, warnings = _widths(probe, lines), list(probe.warnings)
    if lost:
        warnings.append(
            f"{len(lost)} expected lines lie where the tones nearly lock, and could not be located"
        )
    return lines, orders, widths, warnings


def _unsplit_lines(axis: Axis, max_order: int) -> list[_Line]:
    """Without a splitting the lines ±n coincide, unshifted, at n·ω0 = ω. The label is n."""
    n, along_omega0 = np.arange(1, max_order), axis.name == "omega0"
    center = axis.reference.omega / n if along_omega0 else axis.reference.omega0 * n
    # A center that is an end of the range but for rounding counts as inside.
    nearest = np.clip(center, axis.low, axis.high)
    inside = np.abs(nearest - center) <= 4 * ROUNDOFF * center
    center = np.where(inside, nearest, center)
    rates = theory.leading_rates(axis.tones(center), n, np.ones_like(n))
    reach = 4 * rates / (n if along_omega0 else 1)
    lines = []
    for i in np.argsort(center):
        gap = math.nan
        if inside[i]:
            ((_, period),) = axis.periods(center[i : i + 1], (1, int(n[i])))
            gap = period.gap[0] if period.sine[0] > _MARGIN * period.error[0] else math.nan
        lines.append(_Line(center[i], n[i], gap, reach[i], DOUBLE))
    return lines


def _locate(probe: Detector, extra: Reals, known: list[_Line]) -> tuple[list[_Line], set[int]]:
    """The new lines that the probe brackets, and the labels of those at which it failed."""
    if (brackets := probe.brackets(extra)) is None:
        return [], set()
    (left, right), fresh = brackets.ends, np.ones(len(brackets.label), bool)
    for line in known:
        inside = (left <= line.center) & (line.center <= right)
        fresh &= ~inside | ((brackets.label != line.label) & (right - left > line.reach))
    ends, label, slope = brackets.ends[:, fresh], brackets.label[fresh], brackets.slope[fresh]

    def detuning(x: Reals, which: Integers) -> tuple[Reals, Reals]:
        reading = probe.read(x, label[which])
        return reading.detuning, np.maximum(_CENTERED * reading.gap, reading.noise)

    resolution = ROUNDOFF * np.abs(ends).max(axis=0, initial=0)
    center = roots(detuning, ends, brackets.detunings[:, fresh], resolution)
    found = np.isfinite(center)
    lost = set(label[~found].tolist())
    if not found.any():
        return [], lost
    center, label, slope = center[found], label[found], np.abs(slope[found])
    at = probe.read(center, label)
    reach = at.gap / slope
    measurable = (at.gap > _MARGIN * at.noise) & (reach > _MARGIN * np.spacing(np.abs(center)))
    return [
        _Line(center[i], label[i], at.gap[i], reach[i], RESOLVED if measurable[i] else UNRESOLVED)
        for i in np.flatnonzero(probe.is_line(center, label, reach))
    ], lost


def _double_resonance(axis: Axis, probe: Detector, label: int) -> list[_Line]:
    """Two lines that coincide where the tones are in a low ratio act as one, with a period."""
    middle = np.array([(axis.low + axis.high) / 2])
    center = middle - theory.shifts(
        axis.name, axis.tones(middle), *probe.orders(middle, np.array([label]))
    )
    if not (isinstance(probe, TwoToneDetector) and axis.low <= center[0] <= axis.high):
        return []
    tones = axis.tones(center)
    (p,), (q,) = tones.cycles()
    if p < 0:
        return []
    ((_, monodromy),) = axis.periods(center, (int(p), int(q)))
    sine = monodromy.sine[0]
    if sine < _MARGIN * monodromy.error[0] or abs(monodromy.polarisation[0]) > 0.7 * sine:
        return []
    place, gap = float(f"{center[0]:.15g}"), float(f"{monodromy.gap[0]:.6g}")
    return [_Line(place, k, gap, 0.0, DOUBLE) for k in probe.one_photon_labels(tones) or [label]]


def _widths(probe: Detector, lines: list[_Line]) -> Reals:
    """NaN where |z| does not get back to 1/√2 on both sides before the next line of its kind."""
    widths = np.full(len(lines), math.nan)
    wanted = [index for index, line in enumerate(lines) if line.status == RESOLVED]
    if not wanted:
        return widths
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
    ends, values = np.zeros((2, len(center))), np.array([[-1.0], [math.nan]]).repeat(len(center), 1)
    climbing, step, side = np.arange(len(center)), np.full(len(center), _FIRST_STEP), None
    while len(climbing):
        reading = probe.read(center[climbing] + step * reach[climbing], label[climbing])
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
        return excess(probe.read(center[index] + steps * reach[index], label[index])), grain[which]

    steps = np.full(len(center), math.nan)
    steps[ok] = roots(at, ends[:, ok], values[:, ok], grain)
    widths[wanted] = np.abs(steps * reach).reshape(-1, 2).sum(axis=1)
    return widths


def _table(
    axis: Axis, lines: list[_Line], widths: Reals, orders: tuple[Integers, Integers], cut_off: str
) -> Resonances:
    center = np.array([line.center for line in lines], float)
    status = np.array([line.status for line in lines], object)
    # Lines overlap if one lies within the other's width, or if it has no width of its own.
    touching = 2 * np.abs(center[:, None] - center) < np.nan_to_num(widths)[:, None]
    status[(status == RESOLVED) & (np.isnan(widths) | (touching.sum(axis=0) > 1))] = OVERLAPPING
    rabi = np.where(status == UNRESOLVED, math.nan, [line.gap / 2 for line in lines])
    tones = axis.tones(center) if lines else None
    rates = theory.leading_rates(tones, *orders) if tones else center
    return Resonances(
        center=center,
        width=widths,
        rabi_frequency=rabi,
        n_omega0=orders[0],
        n_omega=orders[1],
        shift=theory.shifts(axis.name, tones, *orders) if tones else center,
        transfer_time=math.pi / (2 * rabi),
        leading_rate=rates if axis.general is None else rates * math.nan,
        status=status,
        cut_off=cut_off,
    )
