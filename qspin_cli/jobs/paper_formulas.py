"""The paper's `series` and `approximations` that a case asks for: their cost, and how they hold."""

import math
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.keys import Series
from qspin_cli.case.problems import InputError, Problem, Problems, suggest
from qspin_cli.evolution import Walk
from qspin_cli.jobs.job import SECONDS_PER_NODE
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Generator
from qspin_cli.noise.realizations import Realizations, with_seed_and_modes
from qspin_cli.observe.results import Comparison
from qspin_cli.paper.approximations import APPROXIMATIONS
from qspin_cli.paper.form import PaperForm, count_sidebands, expand
from qspin_cli.paper.series import MOST_LITERAL, TOLERANCE, Truncation, count_terms

# A formula holds while it is within this fraction of the largest P.
_SERIES_HOLDS, _APPROXIMATION_HOLDS = 0.01, 0.1

# A series is one step with no checkpoint, so one past these limits is refused.
_MOST_SIDEBANDS, _MOST_SECONDS = 250_000, 600

# The number of terms grows as a power of the sidebands, so they are listed only up to these.
_LISTED_ORDER, _LISTED_SIDEBANDS = 6, 2000

# Roughly, on one core and for each node: an exponential, its share in a realization, and an order.
_SECONDS_PER_SIDEBAND, _SECONDS_PER_WEIGHT, _SECONDS_PER_ORDER = 1e-8, 1e-9, 3e-8

# Rounding is warned of past this, as it is for the exact result at the default tolerance.
_HARMLESS_ROUNDING = 1e-9

# These integrate over the time span, at about this many times the engine's cost for each node.
_COST_ON_PANELS = 4
_ON_PANELS = {"rescaled", "effective", "noise_area", "pulse_area"}

_CLOSED = "the paper's formulas know no relaxation; leave out this key or '{}'"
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

    def __init__(self, case: Case, generator: Generator, realizations: int = 1) -> None:
        self._case, self._names, self.seconds = case, list[str](), 0.0
        if not (case.series or case.approximations):
            return
        form, problems = PaperForm.of(generator), Problems()
        if form is None or case.relaxes:
            key = "series" if case.series else "approximations"
            message = _CLOSED.format(_loss_of(case)) if case.relaxes else _BEYOND_THE_PAPER
            raise InputError(Problem(message, (key,)))
        self._names = _chosen(case, form, problems)
        if _ON_PANELS & set(self._names):
            nodes = Walk(generator, case.start, case.stop or 0.0, 1e-12).work
            self.seconds = realizations * _COST_ON_PANELS * SECONDS_PER_NODE * nodes
        if case.series:
            self.seconds += _series_seconds(case, form, realizations, problems)
        problems.raise_any()

    def evaluate(self, generator: Generator, times: Reals, exact: Reals) -> Comparisons:
        """Sets each formula beside the `exact` P, of the shape (t,) or (member, t)."""
        case, warnings, series, closed_forms = self._case, [], None, {}
        if not (case.series or self._names) or (form := PaperForm.of(generator)) is None:
            return Comparisons(None, {}, [])

        def compared(P: Reals, holds: float, label: str, name: str, advice: str) -> Comparison:
            comparison = _compare(P, exact, times, case.start, holds, label)
            if (until := comparison.valid_until) < times.max():
                fault = f"is off by over {holds:.0%} of the largest P after t = {until:g}"
                warnings.append(f"the {name} {fault}; {advice}")
            return comparison

        if case.series:
            P, error = _truncation(case, case.series, form).probability(times, case.series.method)
            label = f"U^({case.series.order},{case.series.sidebands})"
            advice = "raise its order or sidebands to converge"
            series = compared(P, _SERIES_HOLDS, label, f"series {label}", advice)
            if not error <= _HARMLESS_ROUNDING:
                warnings.append(
                    f"the terms of {label} cancel, and leave a rounding error of {error:.0e};"
                    " shorten the time"
                )
        for name in self._names:
            # Far outside its range a formula may overflow, which the comparison then reports.
            with np.errstate(over="ignore", invalid="ignore"):
                P = APPROXIMATIONS[name].formula(form, case.start, times)
            label, advice = APPROXIMATIONS[name].description, "it is outside its range here"
            closed_forms[name] = compared(
                P, _APPROXIMATION_HOLDS, label, f"approximation {name}", advice
            )
        return Comparisons(series, closed_forms, warnings)


def _loss_of(case: Case) -> str:
    return "relaxation" if case.relaxation else "baths"


def first_truncation(case: Case) -> Truncation:
    """The series whose terms are listed: the case's or a short one, on its first realization."""
    series = case.series or Series(order=1, sidebands=4)
    if case.relaxes:
        message = f"the paper's series knows none; drop it with --set {_loss_of(case)}=null"
        raise InputError(Problem(message, (_loss_of(case),)))
    case = with_seed_and_modes(case)
    generator = case.generator()
    if case.noise:
        source = Realizations(case)
        generator = source.generator(source.coefficients(range(1)))
    if (form := PaperForm.of(generator)) is None:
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
    return _truncation(case, series, form)


def _truncation(case: Case, series: Series, form: PaperForm) -> Truncation:
    sidebands = expand(form, series.sidebands, case.noise_duration)
    return Truncation(form, series.order, sidebands, case.start)


def _series_seconds(case: Case, form: PaperForm, realizations: int, problems: Problems) -> float:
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
        if terms * case.time.points > MOST_LITERAL:
            size = f"{terms:.3g}" if terms < 1e300 else "over 1e300"
            problems.add(
                "series.method",
                f"the literal sum has {size} terms at each of {case.time.points} times, and the"
                f" limit is {MOST_LITERAL:.0e} in all; 'method: auto' gives the same"
                " sum quickly",
            )
    else:
        generator = _truncation(case, case.series, form).generator
        nodes = Walk(generator, case.start, case.time.stop, TOLERANCE).work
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


def _chosen(case: Case, form: PaperForm, problems: Problems) -> list[str]:
    """The names of the closed forms to evaluate. One that does not apply is a problem."""
    applying = [name for name, formula in APPROXIMATIONS.items() if not formula.obstacle(form)]
    names = []
    for name in case.approximations:
        if name == "all" or name in applying:
            names += applying if name == "all" else [name]
        elif name in APPROXIMATIONS:
            problems.add(
                "approximations",
                f"{name} needs {APPROXIMATIONS[name].obstacle(form)}; those that apply here are:"
                f" {', '.join(applying) or 'none'}",
            )
        else:
            problems.add(
                "approximations",
                f"{name!r} is not known; {suggest(name, [*APPROXIMATIONS, 'all'], 'names')}",
            )
    return list(dict.fromkeys(names))


def _compare(
    P: Reals, exact: Reals, times: Reals, start: float, fraction: float, description: str
) -> Comparison:
    """How far a formula's P is from the exact one, and until when within a `fraction` of its top.

    P has the shape (t, realization or 1), and `exact` (t,) or (realization, t).
    """
    P = np.broadcast_to(P.T if exact.ndim > 1 else P[:, 0], exact.shape).copy()
    differences = np.nan_to_num(np.abs(P - exact), nan=math.inf, posinf=math.inf)
    difference = differences.reshape(-1, len(times)).max(axis=0)
    first_failure = times[difference > fraction * exact.max() + 1e-15].min(initial=math.inf)
    valid_until = float(times[times < first_failure].max(initial=start))
    return Comparison(
        P=P,
        max_difference=float(difference.max()),
        valid_until=valid_until,
        description=description,
    )
