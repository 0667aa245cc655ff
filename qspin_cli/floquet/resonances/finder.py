"""The table of resonances along one axis, and warnings of the lines that it leaves out."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.floquet.resonances import theory
from qspin_cli.floquet.resonances.locating import (
    CENTERED,
    DOUBLE,
    OVERLAPPING,
    RESOLVED,
    UNRESOLVED,
    located_lines,
)
from qspin_cli.floquet.resonances.theory import Axis
from qspin_cli.maths.arrays import Flags, Reals
from qspin_cli.observe.results import Resonances

# The highest orders that are listed, unless a case gives `max_order`.
DEFAULT_ORDER_ONE_TONE = 100
DEFAULT_ORDER_TWO_TONES = 12

# The points that trace a line in a scan's refined curve, in half-widths from its center.
PROFILE = np.sinh(np.linspace(-4.2, 4.2, 29))

# So many places along the range are looked at for strong lines beyond the highest order.
_PLACES_FOR_ORDERS = 256

# A line takes mean_P to ½. What stays below this height, or rises less than this over its
# surroundings, is the ripple of the background. Both are empirical.
_HEIGHT, _PROMINENCE = 0.2, 0.05

# Without a splitting, lines of so many carrier photons are wide enough for a grid to touch. They
# are not listed, so this much of one is reported.
_PHOTONS, _SHOULDER = np.array([3, 5]), 0.01


class FoundLines(NamedTuple):
    """The table of lines, and what a scan needs to draw them and to notice missing ones."""

    resonances: Resonances
    profile: Reals  # points within the range that trace the lines
    spans: Reals  # (from or to, line): where the lines account for a peak, narrow ones included
    warnings: list[str]


def find_resonances(axis: Axis, max_order: int | None, min_width: float) -> FoundLines:
    """Every line in the range whose orders |n_omega0| + |n_omega| add up to at most `max_order`."""
    most = max_order or (DEFAULT_ORDER_TWO_TONES if axis.has_two_tones else DEFAULT_ORDER_ONE_TONE)
    lines, (n, m), widths, warnings = located_lines(axis, most)
    center, gap, reach = np.array([(x.center, x.gap, x.reach) for x in lines]).reshape(-1, 3).T
    status = np.array([line.status for line in lines], object)
    # A line at an end of the range, such as S1 = S0, may lie outside it by its error.
    nearest = np.clip(center, axis.low, axis.high)
    inside = (nearest == center) | (np.abs(nearest - center) <= CENTERED * reach)
    center = np.where(inside, nearest, center)
    nominal = np.where(np.isnan(widths), 2 * reach, widths)  # a width for every line
    order = np.abs(n) + np.abs(m)
    kept = np.flatnonzero(inside & (order <= most) & (nominal >= min_width))

    cut_off = f"orders up to {most}" + (f", widths down to {min_width:g}" if min_width else "")
    if axis.is_unsplit and axis.has_two_tones:
        cut_off += ", of one carrier photon"
    tones, rabi = axis.tones(center[kept]), np.where(status == UNRESOLVED, math.nan, gap / 2)[kept]
    rates = theory.leading_rates(tones, n[kept], m[kept]) if len(kept) else rabi
    table = Resonances(
        center=center[kept],
        width=widths[kept],
        rabi_frequency=rabi,
        n_omega0=n[kept],
        n_omega=m[kept],
        shift=theory.shifts(axis.name, tones, n[kept], m[kept]),
        transfer_time=math.pi / (2 * rabi),
        leading_rate=rates if axis.general is None else rates * math.nan,
        status=status[kept],
        cut_off=cut_off,
    )
    # Lines overlap if one lies within the other's width, or if it has no width of its own.
    touching = 2 * np.abs(table.center[:, None] - table.center) < table.width[:, None]
    crowded = np.isnan(table.width) | (touching.sum(axis=0) > 1)
    table.status[(table.status == RESOLVED) & crowded] = OVERLAPPING

    if not max_order:
        strong = inside & (status != UNRESOLVED) & (nominal >= min_width)
        highest = int(order.max(where=strong, initial=0))
        if axis.has_two_tones and axis.reference.g[0]:
            places = np.linspace(axis.low, axis.high, _PLACES_FOR_ORDERS)
            highest = max(highest, theory.highest_strong_order(axis.tones(places)))
        if highest > most:
            warnings.append(
                f"so strong a drive has lines beyond the order {most}, which are left out; set"
                f" max_order to {highest} to list them"
            )

    traced = kept[status[kept] != UNRESOLVED]
    # Next to a double line the tones nearly lock, which is slow to solve.
    near_lock = (status[traced, None] == DOUBLE) & (np.abs(PROFILE) < 0.5)
    offsets = np.where(near_lock, 0, nominal[traced, None] / 2 * PROFILE)
    profile = np.unique(center[traced, None] + offsets)
    wings = np.where(status == DOUBLE, reach, nominal)
    spans = np.array([center - wings, center + wings])[:, order <= most]
    profile = profile[(profile >= axis.low) & (profile <= axis.high)]
    if axis.reference.carrier[0] or axis.mirrored:
        table = _in_lab_frame(axis, table)
    if axis.mirrored:
        profile, spans = -profile, -spans[::-1]
    return FoundLines(table, profile, spans, warnings)


def _in_lab_frame(axis: Axis, lines: Resonances) -> Resonances:
    """The lines under a rotating carrier, of which each takes one photon."""
    splitting = axis.tones(lines.center).splitting
    carrier = -lines.center if axis.mirrored else axis.reference.carrier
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


def unlisted_peaks(axis: Axis, grid: Reals, mean_P: Reals, spans: Reals) -> list[str]:
    """A warning, if mean_P has peaks on a scan's grid that no line's span accounts for."""
    x, index = np.unique(grid, return_index=True)
    y = mean_P[index]
    usable = np.isfinite(y)
    if axis.name != "S1" and axis.has_two_tones:  # the mean jumps where the tones lock
        usable &= axis.tones(x).cycles()[0] < 0
    x, y = x[usable], y[usable]
    doubled = axis.is_unsplit and axis.has_two_tones
    tops = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] > y[2:]))
    tops = tops[y[tops] > (_SHOULDER if doubled else _HEIGHT)]
    within = (spans[0] <= x[tops + 1, None]) & (x[tops - 1, None] <= spans[1])
    listed = within.any(axis=1)
    if listed.any() and not doubled:  # only a double line has fringes; others have one peak
        distances = np.where(within, np.abs(x[tops, None] - spans.mean(axis=0)), np.inf)
        listed &= (within & (distances == distances.min(axis=0))).any(axis=1)
    tops = tops[~listed]
    if len(tops):
        from scipy.signal import peak_prominences  # slow to import

        rises = peak_prominences(y, tops)[0]
        shown = (rises >= _PROMINENCE) & (y[tops] > _HEIGHT)
        if doubled:
            shown |= (rises >= _SHOULDER) & _holds_a_line(axis, x[tops - 1], x[tops + 1])
        tops = tops[shown]
    if not len(tops):
        return []
    peaks = "1 peak of mean_P is" if len(tops) == 1 else f"{len(tops):,} peaks of mean_P are"
    causes = "take several carrier photons" if doubled else "merge"
    return [
        f"{peaks} not in the list of lines (see {axis.key} = {x[tops[y[tops].argmax()]]:.8g}):"
        f" a strong drive makes fringes, and lines that {causes} or lie beyond max_order"
    ]


def _holds_a_line(axis: Axis, left: Reals, right: Reals) -> Flags:
    """Whether n·omega0 = m·omega between the ends, for an m of `_PHOTONS`."""
    first, last = (
        np.floor(np.outer(_PHOTONS, tones.omega / tones.omega0))
        for tones in (axis.tones(left), axis.tones(right))
    )
    return np.asarray((first != last).any(axis=0))
