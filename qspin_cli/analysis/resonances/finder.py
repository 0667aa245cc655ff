"""From brackets to measured lines."""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.analysis.floquet import periodic
from qspin_cli.analysis.resonances import theory
from qspin_cli.analysis.resonances.periodic import PeriodicProbe
from qspin_cli.analysis.resonances.probe import Axis, Brackets, Probe, Reading
from qspin_cli.analysis.resonances.roots import roots
from qspin_cli.analysis.resonances.torus import TorusProbe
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
_PROFILE = np.sinh(np.linspace(-4.2, 4.2, 29))


@dataclass(frozen=True)
class Search:
    resonances: Resonances
    profile: Reals  # points within the range that trace the lines
    warnings: list[str]


@dataclass(frozen=True)
class _Line:
    center: float
    label: int
    gap: float
    reach: float  # about half the width
    status: str


def find_resonances(axis: Axis, max_order: int | None, min_width: float) -> Search:
    """Every line in the range whose orders |n_omega0| + |n_omega| add up to at most `max_order`."""
    tones = axis.tones(np.array([axis.low, axis.high]))
    modulated, carried = bool(tones.e0[0] and tones.omega0[0]), bool(tones.omega[0])
    both = modulated and carried
    max_order = max_order or (DEFAULT_ORDER_TWO_TONES if both else DEFAULT_ORDER_ONE_TONE)
    cut_off = f"orders up to {max_order}" + (f", widths down to {min_width:g}" if min_width else "")
    driven = modulated if axis.name == "omega0" else modulated or carried
    if not (driven and tones.g[0] and tones.splitting.any() and axis.low < axis.high):
        none = np.empty(0)
        return Search(_table(axis, [], none, (none.astype(int),) * 2, cut_off), none, [])

    (p, _), (q, _) = tones.cycles()
    has_period = not both or (axis.name == "S1" and p > 0 and p + q <= _MOST_LOCKED_CYCLES)
    probe: Probe = (
        PeriodicProbe(axis, (int(p), int(q)), max_order)
        if has_period
        else TorusProbe(axis, max_order)
    )
    lines, lost = _locate(axis, probe, probe.brackets(np.empty(0)), [])
    if near := [
        line.center + line.reach * k
        for line in lines
        if line.reach > 1e-9 * abs(line.center)
        for k in (-4, -1, -0.2, 0.2, 1, 4)
    ]:
        more, lost_again = _locate(axis, probe, probe.brackets(np.array(near)), lines)
        lines, lost = lines + more, lost | lost_again
    locked = {label: _double_resonance(axis, probe, label) for label in sorted(lost)}
    doubles = list(dict.fromkeys(line for pair in locked.values() for line in pair))
    lost = {label for label in lost if not locked[label]} - {line.label for line in lines}
    lines = [line for line in lines if all(line.label != double.label for double in doubles)]
    lines = sorted(
        (line for line in lines + doubles if axis.low <= line.center <= axis.high),
        key=lambda line: line.center,
    )

    centers, labels = (
        np.array([line.center for line in lines]),
        np.array([line.label for line in lines], int),
    )
    n, m = probe.orders(centers, labels) if lines else (labels, labels)
    widths = _widths(probe, lines)
    nominal = np.where(np.isnan(widths), [2 * line.reach for line in lines], widths)
    kept = np.flatnonzero((np.abs(n) + np.abs(m) <= max_order) & (nominal >= min_width))
    lines = [lines[index] for index in kept]
    table = _table(axis, lines, widths[kept], (n[kept], m[kept]), cut_off)

    traced = table.status != UNRESOLVED
    profile = np.unique(table.center[traced, None] + nominal[kept][traced, None] / 2 * _PROFILE)
    warnings = list(probe.warnings)
    if lost:
        warnings.append(
            f"{len(lost)} expected lines lie where the tones nearly lock, and could not be located"
        )
    return Search(table, profile[(profile >= axis.low) & (profile <= axis.high)], warnings)


def _locate(
    axis: Axis, probe: Probe, brackets: Brackets, known: list[_Line]
) -> tuple[list[_Line], set[int]]:
    """The new lines in the brackets, and the labels of those at which the probe failed."""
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


def _double_resonance(axis: Axis, probe: Probe, label: int) -> list[_Line]:
    """Two lines that coincide where the tones are in a low ratio act as one, with a period."""
    middle = np.array([(axis.low + axis.high) / 2])
    center = middle - theory.shifts(
        axis.name, axis.tones(middle), *probe.orders(middle, np.array([label]))
    )
    if not (isinstance(probe, TorusProbe) and axis.low <= center[0] <= axis.high):
        return []
    tones = axis.tones(center)
    (p,), (q,) = tones.cycles()
    if p < 0:
        return []
    monodromy = periodic.Monodromy(tones, int(p), int(q))
    if (
        monodromy.sine[0] < _MARGIN * monodromy.error[0]
        or abs(monodromy.mean_excitation(monodromy.mixing)[0] - 0.5) > 0.35
    ):
        return []
    place, gap = float(f"{center[0]:.15g}"), float(f"{monodromy.gap[0]:.6g}")
    return [_Line(place, k, gap, 0.0, DOUBLE) for k in probe.one_photon_labels(tones) or [label]]


def _widths(probe: Probe, lines: list[_Line]) -> Reals:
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

    def excess(reading: Reading) -> Reals:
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
    return Resonances(
        center=center,
        width=widths,
        rabi_frequency=rabi,
        n_omega0=orders[0],
        n_omega=orders[1],
        shift=theory.shifts(axis.name, tones, *orders) if tones else center,
        transfer_time=math.pi / (2 * rabi),
        leading_rate=theory.leading_rates(tones, *orders) if tones else center,
        status=status,
        cut_off=cut_off,
    )
