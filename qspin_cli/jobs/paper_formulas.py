"""The paper's series (Eq. U12Case1) and closed forms that a case asks for, beside its exact P."""

from typing import NamedTuple

from qspin_cli.analysis.results import Comparison
from qspin_cli.jobs import approximations, series
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.paper import PaperForm
from qspin_cli.spec.case import Case
from qspin_cli.spec.problems import InputError, Problem, Problems

_CLOSED = "the paper's formulas know no relaxation; leave out this key or 'relaxation'"
_BEYOND_THE_PAPER = (
    "needs one of the paper's Hamiltonians, and this case has other terms, or other noise than one"
    " white source on the level; leave it out"
)


class Comparisons(NamedTuple):
    """The formulas' results, and the warnings of those that do not hold."""

    series: Comparison | None
    approximations: dict[str, Comparison]
    warnings: list[str]


class PaperFormulas:
    """The `series` and the `approximations` of one case.

    Raises InputError for a formula that does not apply, or is too large to finish.
    """

    def __init__(self, case: Case, hamiltonian: Hamiltonian, realizations: int = 1) -> None:
        self._case, self._names, self.seconds = case, list[str](), 0.0
        if not (case.series or case.approximations):
            return
        form, problems = PaperForm.of(hamiltonian), Problems()
        if form is None or case.relaxation:
            key = "series" if case.series else "approximations"
            raise InputError(Problem(_CLOSED if case.relaxation else _BEYOND_THE_PAPER, (key,)))
        self._names = approximations.chosen(case, form, problems)
        self.seconds = realizations * approximations.seconds(case, hamiltonian, self._names)
        if case.series:
            self.seconds += series.seconds(case, form, realizations, problems)
        problems.raise_any()

    def evaluate(self, hamiltonian: Hamiltonian, times: Reals, exact: Reals) -> Comparisons:
        """Sets each formula beside the `exact` P, of the shape (t,) or (member, t)."""
        case, warnings = self._case, list[str]()
        if not (case.series or self._names) or (form := PaperForm.of(hamiltonian)) is None:
            return Comparisons(None, {}, warnings)
        truncation = series.compared(case, form, times, exact, warnings) if case.series else None
        closed_forms = {
            name: approximations.compared(name, case, form, times, exact, warnings)
            for name in self._names
        }
        return Comparisons(truncation, closed_forms, warnings)
