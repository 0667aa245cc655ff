"""What the terms of a case must keep to at every time of its run, and at every point of its scan.

A formula must have a value, a rate must be real and never negative, and no motion may be too fast
for double precision.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.drives import Term
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.least_rate import least_rate
from qspin_cli.case.problems import Problems
from qspin_cli.maths.arrays import ComplexParameter, Reals, count_members
from qspin_cli.maths.formulas.faults import Fault, shown
from qspin_cli.model.generator import Generator
from qspin_cli.model.periodicity import find_period
from qspin_cli.model.wave import Wave

# A segment of time is late if it lies this many of its own lengths from t = 0. The motion in it may
# turn by so many radians in the shortest time that can be resolved there. Both are empirical.
_LATE, _MOST_RADIANS = 1e3, 4

# The points of a scan whose rates are checked together, which bounds the memory.
_POINTS_AT_ONCE = 1024

# So many points of a scan are checked beforehand, beside its corners. A fault that only others
# have is found when they are solved. The number is empirical.
_POINTS_ASKED = 32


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
