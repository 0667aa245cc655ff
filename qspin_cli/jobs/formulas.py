"""A case's `series` and `approximations`: whether they apply, and their results."""

from dataclasses import dataclass, field

import numpy as np

from qspin_cli.analysis import truncation
from qspin_cli.analysis.results import Comparison
from qspin_cli.analysis.truncation import Truncation
from qspin_cli.jobs.job import SECONDS_PER_NODE
from qspin_cli.jobs.noise import Realizations, settle
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.paper import PaperForm
from qspin_cli.solvers.approximations import APPROXIMATIONS
from qspin_cli.solvers.exact.sweep import count_nodes
from qspin_cli.solvers.series.literal import count_terms
from qspin_cli.solvers.series.sidebands import count_sidebands
from qspin_cli.spec.case import Case
from qspin_cli.spec.formulas import Series
from qspin_cli.spec.paths import with_value
from qspin_cli.spec.problems import InputError, Problem, Problems, suggest

_MOST_SIDEBANDS = 250_000
_MOST_SECONDS = 600
_LISTED_ORDER, _LISTED_SIDEBANDS = 6, 2000
_BEYOND_THE_PAPER = (
    "needs one of the paper's Hamiltonians, and this case has other terms or coloured noise; leave"
    " it out"
)


@dataclass(frozen=True)
class Outcome:
    series: Comparison | None = None
    approximations: dict[str, Comparison] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def _truncation(case: Case, form: PaperForm) -> Truncation:
    assert case.series is not None
    return Truncation.of(
        form, case.series.order, case.series.sidebands, case.start, case.noise_duration
    )


def first_truncation(case: Case) -> Truncation:
    """For listing terms: the case's own series or a short one, on its first realization."""
    series = case.series or Series(order=1, sidebands=4)
    case = with_value(settle(case), "series", series)
    hamiltonian = case.hamiltonian()
    if case.noise:
        source = Realizations(case)
        hamiltonian = source.hamiltonian(source.coefficients(range(1)))
    if (form := PaperForm.of(hamiltonian)) is None:
        raise InputError(
            "has terms or noise beyond the paper's, and so no series; choose other cases with"
            " --case"
        )
    sidebands = count_sidebands(form, series.sidebands)
    if series.order > _LISTED_ORDER or sidebands > _LISTED_SIDEBANDS:
        message = (
            f"has the order {series.order} and {sidebands:,} exponentials, and terms are listed up"
            f" to {_LISTED_ORDER} and {_LISTED_SIDEBANDS:,}; lower them with --set"
        )
        raise InputError(Problem(message, ("series",)))
    return _truncation(case, form)


class Formulas:
    """Raises InputError for a formula that does not apply, or is too large to finish."""

    def __init__(self, case: Case, hamiltonian: Hamiltonian, realizations: int = 1) -> None:
        self._case, self._names, self.seconds = case, list[str](), 0.0
        if not (case.series or case.approximations):
            return
        form, problems = PaperForm.of(hamiltonian), Problems()
        if form is None:
            raise InputError(
                Problem(_BEYOND_THE_PAPER, ("series" if case.series else "approximations",))
            )
        applying = [name for name, formula in APPROXIMATIONS.items() if not formula.obstacle(form)]
        for name in case.approximations:
            if name == "all" or name in applying:
                self._names += applying if name == "all" else [name]
            elif name in APPROXIMATIONS:
                problems.add(
                    "approximations",
                    f"{name} needs {APPROXIMATIONS[name].obstacle(form)}; those that apply here"
                    f" are: {', '.join(applying) or 'none'}",
                )
            else:
                problems.add(
                    "approximations",
                    f"{name!r} is not known; {suggest(name, [*APPROXIMATIONS, 'all'], 'names')}",
                )
        if {"rescaled", "effective", "noise_area", "pulse_area"} & set(self._names):
            self.seconds += (
                realizations
                * SECONDS_PER_NODE
                * count_nodes(hamiltonian, case.start, case.stop or 0.0, 1e-12)
            )
        if case.series:
            self._plan_series(form, realizations, problems)
        problems.raise_any()

    def _plan_series(self, form: PaperForm, realizations: int, problems: Problems) -> None:
        case = self._case
        assert case.series is not None and case.time is not None
        sidebands = count_sidebands(form, case.series.sidebands)
        if form.pulse and case.start < 0:
            problems.add(
                "series",
                "expands a pulse on [0, time.stop]; shift the times so that they start at 0 or"
                " later",
            )
        elif sidebands > _MOST_SIDEBANDS:
            problems.add(
                "series.sidebands",
                f"gives {sidebands:,} exponentials, and the limit is {_MOST_SIDEBANDS:,}; lower it",
            )
        elif case.series.method == "literal":
            terms = count_terms(sidebands, case.series.order)
            if terms * case.time.points > truncation.MOST_LITERAL:
                size = f"{terms:.3g}" if terms < 1e300 else "over 1e300"
                problems.add(
                    "series.method",
                    f"the literal sum has {size} terms at each of {case.time.points} times, and the"
                    f" limit is {truncation.MOST_LITERAL:.0e} in all; 'method: auto' gives the same"
                    " sum quickly",
                )
        else:
            nodes = count_nodes(
                _truncation(case, form).hamiltonian, case.start, case.time.stop, 1e-14
            )
            seconds = nodes * (
                1e-8 * sidebands
                + realizations * (1e-9 * sidebands + 3e-8 * (case.series.order + 1))
            )
            self.seconds += seconds
            if seconds > _MOST_SECONDS:
                problems.add(
                    "series",
                    f"would take about {seconds:.2g} s, and the limit is {_MOST_SECONDS} s; lower"
                    " the order, the sidebands, the time or noise.keep",
                )

    def evaluate(self, hamiltonian: Hamiltonian, times: Reals, exact: Reals) -> Outcome:
        """`exact` is P, with the shape (t,) or (member, t)."""
        case = self._case
        form = PaperForm.of(hamiltonian) if case.series or self._names else None
        series, approximations, warnings = None, {}, []

        def compared(
            name: str, P: Reals, fraction: float, description: str, remedy: str
        ) -> Comparison:
            comparison = truncation.compare(
                P.T if exact.ndim > 1 else P[:, 0], exact, times, case.start, fraction, description
            )
            if comparison.valid_until < times.max():
                warnings.append(
                    f"{name} is off by over {fraction:.0%} of the largest P after t ="
                    f" {comparison.valid_until:g}; {remedy}"
                )
            return comparison

        if case.series:
            assert form is not None
            P, error = _truncation(case, form).probability(times, case.series.method)
            label = f"U^({case.series.order},{case.series.sidebands})"
            series = compared(
                f"the series {label}",
                P,
                truncation.SERIES_HOLDS,
                label,
                "raise its order or sidebands to converge",
            )
            if not error <= 1e-9:
                warnings.append(
                    f"the terms of {label} cancel, and leave a rounding error of {error:.0e};"
                    " shorten the time"
                )
        for name in dict.fromkeys(self._names):
            assert form is not None
            formula = APPROXIMATIONS[name]
            # Far outside its range a formula may overflow, which the comparison then reports.
            with np.errstate(over="ignore", invalid="ignore"):
                P = formula.formula(form, case.start, times)
            approximations[name] = compared(
                f"the approximation {name}",
                P,
                truncation.APPROXIMATION_HOLDS,
                formula.description,
                "it is outside its range here",
            )
        return Outcome(series, approximations, warnings)
