"""Checks that a case's formulas have values throughout its time span."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qspin_cli.maths.formulas.faults import Fault, shown
from qspin_cli.model.periodicity import find_period
from qspin_cli.spec import limits, links, numbers
from qspin_cli.spec.drives import Term
from qspin_cli.spec.problems import Problems

if TYPE_CHECKING:
    from qspin_cli.spec.case import Case

# So many points of a scan are checked beforehand, beside its corners. A fault that only others
# have is found when they are solved. The number is empirical.
_POINTS_ASKED = 32


def check_formulas(case: "Case", problems: Problems) -> None:
    """Reports formulas that are undefined or infinite somewhere, or complex on the level.

    The case's keys must fit together already. This comes before anything that asks for its H.
    """
    if not any(term.link for term in case.terms().values()):
        return
    for corner in case.corners():
        _check_point(corner, problems, bool(case.scan))
        if problems.found:
            return
    if case.scan:
        total = int(np.prod(case.scan.shape))
        flat = np.linspace(0, total - 1, min(total, _POINTS_ASKED)).round().astype(np.int64)
        indices = np.unravel_index(flat, case.scan.shape)
        named = {
            name: numbers.grid_values(grid)[index]
            for (name, grid), index in zip(case.scan.axes, indices, strict=True)
        }
        _check_point(case.at(**named), problems, True)


def require_formulas(batch: "Case") -> None:
    """Raises InputError if a formula has a fault at one of these points of a scan."""
    problems = Problems()
    _check_point(batch, problems, True)
    problems.raise_any()


def _check_point(case: "Case", problems: Problems, in_scan: bool) -> None:
    for path, term in case.terms().items():
        if (link := term.link) is None:
            continue
        try:
            _check_term(case, term, path.startswith("level"))
        except Fault as fault:
            own = {name: _of_member(x, fault.row) for name, x in link.values.items()}
            where = f"with {links.where(own)}, it " if own and in_scan else ""
            problems.add(
                f"{path}.{'expression' if term.expression else 'shape'}", where + fault.text
            )


def _of_member(value: Any, member: int) -> Any:
    return value[member % len(value)] if isinstance(value, np.ndarray) else value


def _check_term(case: "Case", term: Term, on_level: bool) -> None:
    formula, start, stop = term.formula(), case.start, case.stop
    if formula.period is None and stop is None:
        return  # such a case is refused with its job, which knows what it lacks
    if term.area is not None and term.expression:
        empty = ~(abs(term.area) < limits.MAGNITUDE * np.atleast_1d(formula.area))
        if empty.any():
            message = "is 0 from 'start' to 'stop', and cannot reach an 'area'; check them"
            raise Fault(message, int(empty.argmax()))
    times = formula.during(start, start if stop is None else stop).complex_at
    if on_level and not term.mixer and not np.isnan(times).all():
        member = int(np.isnan(times).argmin())
        raise Fault(
            f"is complex at {shown(times[member], 0.0)}, but the level must be real; complex values"
            " are for 'coupling'",
            member,
        )
    if stop is not None and formula.period is not None and not _goes_by_periods(case):
        formula.require_knots(start, stop)


def _goes_by_periods(case: "Case") -> bool:
    """Whether a long span is covered by powers of one period."""
    if case.scan or case.noise or case.sequence or case.filter_function is not None:
        return False
    terms = case.terms().values()
    if any(term.link and term.period is None for term in terms):
        return False
    return find_period(case.hamiltonian()) is not None
