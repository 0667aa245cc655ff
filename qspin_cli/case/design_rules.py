"""What `derivatives`, `target`, `optimize` and `data` need of the rest of a case."""

import math

from qspin_cli.case import limits
from qspin_cli.case.design import INFIDELITY, OF_THE_BATTERY, Optimize
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.observe import is_observable
from qspin_cli.case.paths import is_samples
from qspin_cli.case.problems import InputError, Problems, show, suggest
from qspin_cli.case.state_rules import require_observable
from qspin_cli.case.variables import check_variable, may_be_complex, require_few_steps, value_at
from qspin_cli.observe.observables import OBSERVABLES

# Each sample of a spline reaches every piece of it, so the work grows as the square of their count.
_MOST_SPLINE_SAMPLES = 2000

# About how many reals a derivative has at each time: of P and ΔE, and of U or the channel.
_VALUES_IF_PURE, _VALUES_IF_MIXED = 10, 20
# And at each point of a scan: of the final P and ΔE, and of what is observed.
_VALUES_IN_A_SCAN = 4


def check_design(case: CaseKeys, problems: Problems) -> None:
    """Checks `derivatives`, `target`, `optimize` and `data` against the rest of the case."""
    if case.derivatives:
        _check_derivatives(case, problems)
    if case.target and case.stop is None:
        problems.add("target", "needs a time at which to be reached; add 'time: {stop: ...}'")
    if case.data and (link := case.data.observable):
        for name in sorted(link.expression.names - link.uses):
            with problems.under("data", "observable"):
                require_observable(case, name)
    if case.optimize:
        with problems.under("optimize"):
            _check_optimize(case, case.optimize)


def check_differentiable(case: CaseKeys, name: str) -> int:
    """How many numbers the key stands for. Raises InputError if it has no derivative."""
    check_variable(case, name)
    require_few_steps(case)
    if not is_samples(name):
        return 1
    count, interpolation = len(value_at(case, name)), name.removesuffix("samples") + "interpolation"
    if count > _MOST_SPLINE_SAMPLES and value_at(case, interpolation) == "cubic":
        raise InputError(
            f"a cubic table can vary up to {_MOST_SPLINE_SAMPLES:,} samples, and this has"
            f" {count:,}; use 'interpolation: linear'"
        )
    return count


def _check_derivatives(case: CaseKeys, problems: Problems) -> None:
    if not (case.time or case.scan):
        problems.add("derivatives", "need a run; add 'time: {stop: ...}', or 'derivatives: null'")
        return
    count = 0
    for name in case.derivatives:
        try:
            count += check_differentiable(case, name)
        except InputError as error:
            problems.add("derivatives", f"{show(name)} {error}")
    if case.scan:
        each, remedy = math.prod(case.scan.shape) * _VALUES_IN_A_SCAN, "use a coarser grid"
    else:
        assert case.time is not None
        each = case.time.points * (_VALUES_IF_MIXED if case.is_mixed else _VALUES_IF_PURE)
        remedy = "lower time.points"
    if (values := count * each) > limits.STORED_VALUES:
        problems.add(
            "derivatives",
            f"would be {values:,} numbers, and the limit is {limits.STORED_VALUES:,}; {remedy}",
        )


def _check_quantity(case: CaseKeys, name: str) -> None:
    """Raises InputError unless it is an observable, a name in `observe`, or the battery's."""
    observed = case.observed()
    if name in (INFIDELITY, *OF_THE_BATTERY):
        if observed.get(name, name) not in (name, OF_THE_BATTERY.get(name, name)):
            raise InputError(
                f"{show(name)} has a meaning of its own here, and 'observe' gives it another;"
                " rename that"
            )
    elif name not in observed and name in (case.parameters or ()):
        raise InputError(
            f"{show(name)} is a parameter; name an observable, or rename the parameter"
        )
    elif name not in observed and not is_observable(name):
        known = dict.fromkeys((*observed, *OBSERVABLES, *OF_THE_BATTERY))
        hint = suggest(name, known, "known ones", nearest=name.isidentifier())
        if not name.isidentifier():
            hint = f"give an expression a name, as in 'observe: {{signal: \"{name}\"}}'"
        raise InputError(f"{show(name)} is not an observable; {hint}")


def _check_optimize(case: CaseKeys, request: Optimize) -> None:
    problems = Problems()
    with problems.under("maximize" if request.maximize else "minimize"):
        _check_quantity(case, request.quantity)
    for name, _ in request.vary:
        with problems.under("vary", name):
            check_differentiable(case, name)
    for name, _ in request.robust:
        with problems.under("robust", name):
            if is_samples(name):
                raise InputError("takes one number at a time; list values of the term's amplitude")
            check_variable(case, name, whole=True)
    problems.raise_any()
    if request.complex and not any(may_be_complex(case, name) for name, _ in request.vary):
        problems.add(
            "complex", "needs a coupling's samples, amplitude or area among 'vary'; leave it out"
        )
    problems.raise_any()
