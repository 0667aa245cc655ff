"""What the terms of a case must keep to at every time of its run, and at every point of its scan.

A formula must have a value, a rate must be real and never negative, and no motion may be too fast
for double precision.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.drives import Term
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.problems import Problems
from qspin_cli.maths import chebyshev
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import ComplexParameter, Parameter, Reals, count_members, largest
from qspin_cli.maths.formulas.faults import Fault, shown
from qspin_cli.model.envelopes import Bounds, Constant, Gaussian, Ramp, Sech, Square
from qspin_cli.model.generator import Generator, Segment
from qspin_cli.model.periodicity import find_period, periods
from qspin_cli.model.wave import Wave

# A segment of time is late if it lies this many of its own lengths from t = 0. The motion in it may
# turn by so many radians in the shortest time that can be resolved there. Both are empirical.
_LATE, _MOST_RADIANS = 1e3, 4

# The points of a scan whose rates are checked together, which bounds the memory.
_POINTS_AT_ONCE = 1024

# So many points of a scan are checked beforehand, beside its corners. A fault that only others
# have is found when they are solved. The number is empirical.
_POINTS_ASKED = 32


# The panels on which a rate is searched.
_NODES, _RADIANS_PER_PANEL = 24, 4.0

# A sum may fall below 0 by this share of its terms' sizes, or of 1/(the run's length).
_ROUNDING = 1e-12

# Two edges within so many steps of double precision are meant to be one.
_SAME_EDGE = 16

# These bound the memory and the work. Only a sum that is 0 but for rounding reaches the second.
_PANELS_AT_ONCE, _MOST_HALVINGS = 2**14, 50


def check_formulas(case: CaseKeys, problems: Problems) -> None:
    """Reports formulas that are undefined or infinite somewhere, or complex on the level.

    The case's keys must fit together already. This comes before anything that asks for its H.
    """
    if not any(term.link for term in case.terms().values()):
        return
    for corner in case.corners():
        _check_point(corner, corner.terms(), problems)
        if problems.found:
            return
    if case.scan:
        total = math.prod(case.scan.shape)
        flat = np.linspace(0, total - 1, min(total, _POINTS_ASKED)).round().astype(np.int64)
        indices = np.unravel_index(flat, case.scan.shape)
        named = {
            name: numbers.grid_values(grid)[index]
            for (name, grid), index in zip(case.scan.axes, indices, strict=True)
        }
        batch = case.at(**named)
        _check_point(batch, batch.terms(), problems)


def require_formulas(batch: CaseKeys) -> None:
    """Raises InputError if a formula has a fault at one of these points of a scan."""
    problems = Problems()
    _check_point(batch, batch.terms(), problems)
    problems.raise_any()


def _check_point(case: CaseKeys, terms: Mapping[str, Term], problems: Problems) -> None:
    for path, term in terms.items():
        if (link := term.link) is None:
            continue
        try:
            _check_term(case, term, path)
        except Fault as fault:
            own = _of_member(link.values, fault.row)
            where = f"with {links.where(own)}, it " if own and case.scan else ""
            problems.add(
                f"{path}.{'expression' if term.expression else 'shape'}", where + fault.text
            )


def _of_member(values: Mapping[str, ComplexParameter], member: int) -> dict[str, complex]:
    return {name: np.ravel(x)[member % np.size(x)] for name, x in values.items()}


def _check_term(case: CaseKeys, term: Term, path: str) -> None:
    formula, start, stop = term.formula(), case.start, case.stop
    if formula.period is None and stop is None:
        return  # such a case is refused with its job, which knows what it lacks
    if term.area is not None and term.expression:
        empty = ~(abs(term.area) < limits.MAGNITUDE * np.atleast_1d(formula.area))
        if empty.any():
            message = "is 0 from 'start' to 'stop', and cannot reach an 'area'; check them"
            raise Fault(message, int(empty.argmax()))
    times = formula.during(start, start if stop is None else stop).complex_at
    if not path.startswith("coupling") and not term.mixer and not np.isnan(times).all():
        member = int(np.isnan(times).argmin())
        what = "the level" if path.startswith("level") else "a rate"
        raise Fault(
            f"is complex at {shown(times[member], 0.0)}, but {what} must be real; complex values"
            " are for 'coupling'",
            member,
        )
    if stop is not None and formula.period is not None and not _goes_by_periods(case):
        formula.require_knots(start, stop)


def _goes_by_periods(case: CaseKeys) -> bool:
    """Whether a long span is covered by powers of one period."""
    if case.scan or case.noise or case.sequence or case.filter_function is not None:
        return False
    terms = case.terms().values()
    if any(term.link and term.period is None for term in terms):
        return False
    return find_period(case.generator()) is not None


def check_rates(case: CaseKeys, problems: Problems) -> None:
    """Reports each rate whose terms add up to less than 0, at any time and any point of a scan."""
    for path in case._rates_in_time():
        for points in _points_that_differ(case, path):
            batch = case.at(**points)
            terms = batch._rates_in_time()[path]
            _check_point(batch, {f"{path}.{k}": term for k, term in enumerate(terms)}, problems)
            if problems.found:
                return
            least = least_rate([term.wave() for term in terms], batch.start, batch.stop)
            if least.margin[member := int(least.margin.argmin())] < 0:
                where = f"at {links.where(_of_member(points, member))} in the scan, " * bool(points)
                problems.add(
                    path,
                    f"{where}its terms add up to {least.value[member]:.3g} at"
                    f" {shown(least.time[member], 0.0)}, but a rate cannot be negative; add a"
                    " constant term, or weaken the negative one",
                )
                return


def _points_that_differ(case: CaseKeys, rate: str) -> Iterator[dict[str, Reals]]:
    """The points of the case's scan in batches, along the axes that move this rate or the span."""

    def moves(name: str, grid: numbers.Grid) -> bool:
        ends = case.at(**{name: np.array(numbers.grid_ends(grid))})
        waves = tuple(term.wave() for term in ends._rates_in_time()[rate])
        return max(Generator(0.0, 0.0, waves).members, count_members(ends.start, ends.stop)) > 1

    names = [name for name, grid in case.scan.axes if moves(name, grid)] if case.scan else []
    yield from case.scan.batches(_POINTS_AT_ONCE, names) if case.scan and names else [{}]


def check_times(case: CaseKeys, problems: Problems) -> None:
    """Refuses a fast motion so far from t = 0 that doubles cannot tell its times apart."""
    with problems.under():
        for corner in case.corners():
            if (time := _unresolved_time(corner)) is not None:
                problems.add(
                    "time",
                    f"near t = {time:g}, double precision cannot follow so fast a motion; move the"
                    " times nearer to 0",
                )


def _unresolved_time(case: CaseKeys) -> float | None:
    if case.stop is None:
        return None
    if not (case.start or case.pulse or case.sequence or case.terms()):
        return None  # it is one segment, from 0
    generator = case.generator()
    for segment in () if generator.blocks else generator.segments(case.start, case.stop):
        # Tones on the level are integrated by a formula, and need no panels.
        sampled = any(
            index >= len(generator.level) or not term.is_tone
            for index in segment.acting
            if isinstance(term := generator.terms[index], Wave)
        )
        spacing = math.ulp(segment.horizon) * limits.TIME_RESOLUTION
        late = segment.length < segment.horizon / _LATE
        if late and sampled and generator.rate(segment) * spacing > _MOST_RADIANS:
            return float(segment.horizon)
    return None


class Least(NamedTuple):
    """The lowest that was found of a rate. Each array has an entry for each member of a batch."""

    margin: Reals  # negative if the rate is, beyond rounding; otherwise about its least value
    value: Reals  # where the margin is negative: a value below 0,
    time: Reals  # and its time

    def lower_to(self, margins: Reals, values: Reals, times: Reals) -> None:
        """Takes in samples, of the shape (..., member)."""
        members = np.arange(len(self.margin))
        best = margins.reshape(-1, len(members)).argmin(axis=0)
        found = [x.reshape(-1, len(members))[best, members] for x in (margins, values, times)]
        lower = found[0] < self.margin
        for own, new in zip(self, found, strict=True):
            own[lower] = new[lower]


def least_rate(waves: Sequence[Wave], start: Parameter, stop: Parameter | None) -> Least:
    """Searches the sum of real waves from start to stop, or over one period if it has one.

    No dip is stepped over. Time is cut wherever a term begins, ends or kinks, and then into panels
    that resolve every term. On a panel the sum is a Chebyshev series Σ c_k·T_k, which is nowhere
    below c_0 − Σ_{k>0} |c_k|. Panels on which that bound is negative are halved, until a negative
    value is met or the bound is cleared. Raises Fault if a formula has no value.
    """
    rate = Generator(0.0, 0.0, tuple(waves))
    members = max(rate.members, count_members(start, stop))
    period = periods(rate)  # ∞ for a constant, and NaN if there is none
    end = np.fmin(
        start + np.where(period == math.inf, 1.0, period), math.nan if stop is None else stop
    )
    end = np.where(np.isnan(end), start, end)
    last = end if len(end) > 1 else float(end[0])
    rate = rate.during(start, last)
    least = Least(np.full(members, math.inf), np.zeros(members), np.zeros(members))
    negligible = _ROUNDING / np.maximum(end - start, 1e-100)
    for segment in rate.segments(start, last):
        acting = [(w, segment.acting[k]) for k, w in enumerate(rate.terms) if k in segment.acting]
        terms = [(wave, bounds) for wave, bounds in acting if isinstance(wave, Wave)]
        floor = sum((_floor(wave, bounds) for wave, bounds in terms), np.zeros(members))
        if np.min(floor) >= 0:
            np.minimum(least.margin, floor, out=least.margin)
            continue
        for middles, halves in _panels(terms, segment, members):
            _search(terms, middles, halves, negligible, least)
            if (least.margin < 0).all():
                return least
    np.nan_to_num(least.margin, copy=False, posinf=0.0)
    return least


_Acting = Sequence[tuple[Wave, Bounds]]


def _floor(wave: Wave, bounds: Bounds) -> Parameter:
    """A value that the wave never falls below in a segment. This settles most rates at once."""
    if not isinstance(wave.envelope, Constant | Square | Gaussian | Sech | Ramp):
        return -math.inf
    if isinstance(wave.envelope, Ramp) or any(
        map(largest, (wave.frequency, wave.phase, wave.chirp))
    ):
        return -math.inf if largest(wave.drag) else -bounds.peak
    height = np.where(bounds.peak > 0, wave.amplitude, 0.0).real
    return height if isinstance(wave.envelope, Constant | Square) else np.minimum(height, 0.0)


def _panels(terms: _Acting, segment: Segment, members: int) -> Iterator[tuple[Reals, Reals]]:
    """The middles and half widths of a segment's panels, in blocks of the shape (panel, member)."""
    ends = np.array([np.broadcast_to(t, members) for t in (segment.start, segment.stop)])
    knots = [wave.knots.reshape(len(wave.knots), -1) for wave, _ in terms if len(wave.knots)]
    edges = np.sort(np.vstack([ends, *(np.clip(own, *ends) for own in knots)]), axis=0)
    inset = _SAME_EDGE * np.spacing(np.maximum(abs(edges[:-1]), abs(edges[1:])))
    starts, lengths = edges[:-1] + inset, np.maximum(np.diff(edges, axis=0) - 2 * inset, 0.0)
    bandwidth = reduce(np.maximum, (np.where(b.peak > 0, b.bandwidth, 0.0) for _, b in terms))
    counts = np.maximum(np.ceil(lengths * bandwidth / _RADIANS_PER_PANEL), lengths > 0).max(axis=1)
    totals, at_once = counts.cumsum(), max(_PANELS_AT_ONCE // members, 1)
    for first in range(0, int(totals[-1]), at_once):
        panel = np.arange(first, min(first + at_once, totals[-1]))
        piece = totals.searchsorted(panel, "right")
        widths = lengths[piece] / counts[piece, None]
        place = panel - (totals - counts)[piece]
        yield starts[piece] + (place[:, None] + 0.5) * widths, widths / 2


def _search(terms: _Acting, middles: Reals, halves: Reals, negligible: Reals, least: Least) -> None:
    """Lowers `least` to what the panels hold. One of no width is not there for that member."""
    rule, slack = chebyshev.rule(_NODES), None
    for _ in range(_MOST_HALVINGS):
        offsets = (2 * rule.nodes[:, None, None] - 1) * halves  # (node, panel, member)
        instants, values, sizes = Instants(middles[None], offsets), 0 * offsets, 0 * offsets
        for wave, bounds in terms:
            with np.errstate(
                all="ignore"
            ):  # far from a pulse, for members in which it does not act
                own = np.where((bounds.peak > 0) & (halves > 0), wave.sample(instants).real, 0.0)
            values, sizes = values + own, sizes + abs(own)
        if slack is None:
            slack = _ROUNDING * sizes.max(axis=0) + negligible
        least.lower_to(np.where(halves > 0, values + slack, math.inf), values, middles + offsets)

        series = np.tensordot(rule.analysis, values, 1)
        bound = series[0] - abs(series[1:]).sum(axis=0) - abs(series[-4:]).sum(axis=0) + slack
        bound[:, least.margin < 0] = 0.0
        if not (count := int((bound < 0).sum(axis=0).max())):
            return
        doubtful = bound.argsort(axis=0)[: min(count, 4 * _PANELS_AT_ONCE)]
        middles, halves, slack = (
            np.take_along_axis(x, doubtful, axis=0) for x in (middles, halves / 2, slack)
        )
        middles = np.vstack([middles - halves, middles + halves])
        halves, slack = np.vstack([halves, halves]), np.vstack([slack, slack])
