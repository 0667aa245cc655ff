"""A case's `series`, the paper's Eq. U12Case1 cut short: its cost, and how well it holds."""

from qspin_cli.analysis import truncation
from qspin_cli.analysis.results import Comparison
from qspin_cli.analysis.truncation import Truncation
from qspin_cli.engine.propagate import count_nodes
from qspin_cli.jobs.realizations import Realizations, with_seed_and_modes
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.paper import PaperForm
from qspin_cli.solvers.series.literal import count_terms
from qspin_cli.solvers.series.sidebands import count_sidebands
from qspin_cli.spec.case import Case
from qspin_cli.spec.comparisons import Series
from qspin_cli.spec.paths import with_value
from qspin_cli.spec.problems import InputError, Problem, Problems

# A series is one step with no checkpoint, so one past these limits is refused.
_MOST_SIDEBANDS, _MOST_SECONDS = 250_000, 600

# The number of terms grows as a power of the sidebands, so they are listed only up to these.
_LISTED_ORDER, _LISTED_SIDEBANDS = 6, 2000

# Roughly, on one core and for each node: an exponential, its share in a realization, and an order.
_SECONDS_PER_SIDEBAND, _SECONDS_PER_WEIGHT, _SECONDS_PER_ORDER = 1e-8, 1e-9, 3e-8

# Rounding is warned of past this, as it is for the exact result at the default tolerance.
_HARMLESS_ROUNDING = 1e-9


def _truncation(case: Case, form: PaperForm) -> Truncation:
    assert case.series is not None
    return Truncation.of(
        form, case.series.order, case.series.sidebands, case.start, case.noise_duration
    )


def first_truncation(case: Case) -> Truncation:
    """The series whose terms are listed: the case's or a short one, on its first realization."""
    series = case.series or Series(order=1, sidebands=4)
    case = with_value(with_seed_and_modes(case), "series", series)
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


def seconds(case: Case, form: PaperForm, realizations: int, problems: Problems) -> float:
    """The forecast for the series. One that cannot be finished is a problem."""
    assert case.series is not None and case.time is not None
    sidebands = count_sidebands(form, case.series.sidebands)
    if form.pulse and case.start < 0:
        problems.add(
            "series",
            "expands a pulse on [0, time.stop]; shift the times so that they start at 0 or later",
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
        nodes = count_nodes(_truncation(case, form).hamiltonian, case.start, case.time.stop, 1e-14)
        each = _SECONDS_PER_WEIGHT * sidebands + _SECONDS_PER_ORDER * (case.series.order + 1)
        needed = nodes * (_SECONDS_PER_SIDEBAND * sidebands + realizations * each)
        if needed > _MOST_SECONDS:
            problems.add(
                "series",
                f"would take about {needed:.2g} s, and the limit is {_MOST_SECONDS} s; lower"
                " the order, the sidebands, the time or noise.keep",
            )
        return needed
    return 0.0


def compared(
    case: Case, form: PaperForm, times: Reals, exact: Reals, warnings: list[str]
) -> Comparison:
    """The series beside the exact P. It adds to `warnings` if it does not hold."""
    assert case.series is not None
    P, error = _truncation(case, form).probability(times, case.series.method)
    label, holds = f"U^({case.series.order},{case.series.sidebands})", truncation.SERIES_HOLDS
    comparison = truncation.compare(P, exact, times, case.start, holds, label)
    if fault := truncation.departure(comparison, times, holds):
        warnings.append(f"the series {label} {fault}; raise its order or sidebands to converge")
    if not error <= _HARMLESS_ROUNDING:
        warnings.append(
            f"the terms of {label} cancel, and leave a rounding error of {error:.0e}; shorten the"
            " time"
        )
    return comparison
