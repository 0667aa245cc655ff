"""What `initial`, `observe` and `average` need of the rest of their case."""

from collections.abc import Iterator

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.average import REACH, Average, Spread
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.observe import is_observable
from qspin_cli.case.paths import is_samples, with_value
from qspin_cli.case.problems import InputError, Problem, Problems, show, suggest
from qspin_cli.case.states import depends_on_H
from qspin_cli.case.variables import (
    can_be_batched,
    check_variable,
    extreme_offsets,
    followers,
    offset_values,
    valid_members,
    validated,
    value_at,
)
from qspin_cli.model.baths import FLOQUET

_NOT_WITH_AVERAGE = (
    *("emission", "g2", "absorption", "filter_function", "floquet"),
    *("series", "approximations"),
)
# The blocks whose numbers are the same for every member of the mean.
_NEVER_AVERAGED = ("time", "initial", "target", "average", "optimize", "scan")


def check_start(case: CaseKeys, problems: Problems) -> None:
    """Refuses an eigenstate that H does not define. In a scan such a point is flagged instead."""
    if isinstance(case.initial, str) and not case.scan and np.isnan(case.bloch()[0]):
        problems.add(
            "initial",
            f"'{case.initial}' is not defined, as the gap of H is 0 at the start, t ="
            f" {case.start:g}; start at another time, or give the state, as in 'initial: [1, 0]'",
        )


def check_observed(case: CaseKeys, problems: Problems) -> None:
    """Checks each observable of `observe` against the case. A scan's job knows what it can give."""
    for label, link in case.observe.expressions if case.observe else ():
        for name in sorted(link.expression.names - link.uses):
            with problems.under("observe", label):
                require_observable(case, name)
    request, taken = case.optimize, (*(case.parameters or ()), *case.observed(), "infidelity")
    if request and request.quantity not in taken and is_observable(request.quantity):
        with problems.under("optimize", "maximize" if request.maximize else "minimize"):
            require_observable(case, request.quantity)
    if case.observe and case._scans("observed"):
        problems.add(
            "scan.observed",
            "is also where the results of 'observe' are stored; rename the parameter",
        )


def require_observable(case: CaseKeys, name: str) -> None:
    """Raises InputError if the case cannot have this observable, whose name is well formed."""
    family, _, part = name.partition(".")
    if name == "infidelity" and not case.target:
        raise InputError("needs a 'target'; add one, such as 'target: {gate: X}'")
    if family in ("heat", "work", "entropy_production") and _may_decay(case):
        raise InputError(
            f"{show(name)} is not defined with 'decay', which loses the qubit and its energy; use"
            " 'relaxation.down' or a bath in its place"
        )
    if part and name not in (known := list(_flows(case, family))):
        what = "source of heat" if family == "heat" else "term of H"
        hint = suggest(name, known, "known ones", nearest=True) if known else f"write '{family}'"
        raise InputError(f"{show(name)} names no {what} in this case; {hint}")
    if family == "work" and part and (obstacles := _against_work_by_term(case)):
        raise InputError(
            f"the work of one term is not defined with {obstacles[0]}; observe the whole 'work'"
        )
    if name == "entropy_production":
        _require_temperatures(case)


def _may_decay(case: CaseKeys) -> bool:
    """Whether it has `decay`, or a derivative would bring some in."""
    moved = (*case.derivatives, *(dict(case.optimize.vary) if case.optimize else ()))
    return bool(case.decay) or "decay" in moved


def _flows(case: CaseKeys, family: str) -> Iterator[str]:
    """The names of the parts of the case's heat, or of its work."""
    if family == "heat":
        parts = [*case.baths.names, *case._given("relaxation")]
    else:
        parts = [path for path in case.terms() if path.startswith(("level.", "coupling."))]
        parts += ["e0"] * case._has("omega0") + ["g"] * (case._has("g") or case._has("pulse"))
        parts += ["sequence"] * bool(case.sequence)
    return (f"{family}.{part}" for part in parts)


def _floquet_baths(case: CaseKeys) -> list[str]:
    return [f"the Floquet bath '{bath.name}'" for bath in case.baths if bath.basis == FLOQUET]


def _against_work_by_term(case: CaseKeys) -> list[str]:
    return [*(f"'{name}'" for name in case._given("noise", "average")), *_floquet_baths(case)]


def _require_temperatures(case: CaseKeys) -> None:
    """A scanned temperature is judged at the ends of its range, where the case has no scan."""
    reason = "'entropy_production' divides each heat by its bath's temperature"
    if case.relaxation:
        raise InputError(f"{reason}, and 'relaxation' is no bath; describe all loss by 'baths'")
    for bath in case.baths:
        if not bath.temperature and (path := f"baths.{bath.name}.temperature") not in case.varied():
            raise InputError(f"{reason}; give '{path}' a value above 0")


def check_average(case: CaseKeys, problems: Problems) -> None:
    """Checks that each averaged key can differ between members, and stays within its limits."""
    if not case.average:
        return
    if case.noise:
        problems.add(
            "average",
            "does not go with 'noise'; leave one out, or give the spread as a further source with"
            " 'spectrum: quasi-static'",
        )
    others = [f"'{name}'" for name in _NOT_WITH_AVERAGE if getattr(case, name)]
    others += _floquet_baths(case) + ["an 'initial' that depends on H"] * depends_on_H(case.initial)
    if others:
        problems.add("average", f"does not go with {others[0]}; leave one of them out")
    for name, spread in case.average.items():
        with problems.under("average", name):
            _require_spreadable(case, name, spread)
    if not problems.found and not case.scan:  # a scan's extreme points come here one by one
        _check_offsets(case, case.average, problems)


def _require_spreadable(case: CaseKeys, name: str, spread: Spread) -> None:
    """Raises InputError unless the key can have another value in each member of the mean."""
    if case._scans(name):  # it need have no value of its own
        case = case.corners()[0]
    if is_samples(name):
        raise InputError("stands for many numbers; average the term's 'amplitude'")
    check_variable(case, name)
    moved = [name, *followers(case, name)]
    fixed = [path for path in moved if path.partition(".")[0] in _NEVER_AVERAGED]
    if fixed or not can_be_batched(case, name):
        what = f"'{fixed[0]}'" if fixed else "a list that depends on it"
        raise InputError(f"cannot be averaged, as {what} must be the same throughout; scan it")
    if isinstance(case.at(**{name: value_at(case, name) + np.zeros(2)}).stop, np.ndarray):
        raise InputError("would move the end of the run; fix that, as in 'time: {stop: 60}'")
    rates = tuple(f"{path}." for path in case._rates_in_time())
    if spread.lorentzian is not None and any(p.startswith(rates) for p in moved):
        raise InputError(
            "is part of a rate, which endless tails could make negative; use 'uniform'"
        )


def _check_offsets(case: CaseKeys, average: Average, problems: Problems) -> None:
    """Reports the first of the extreme offsets at which a limit is broken."""
    alone = with_value(case, "average", None)
    for offsets in extreme_offsets(average):
        if valid_members(alone.at(**(values := offset_values(case, offsets)))).all():
            continue
        try:
            validated(alone, values)
        except InputError as error:
            name = next((n for n in offsets if n == ".".join(error.problems[0].path)), min(offsets))
            remedy = {
                "gaussian": f"A Gaussian reaches {REACH['gaussian']:g}σ, so narrow it, or use"
                " 'uniform' or 'offsets'",
                "lorentzian": "A Lorentzian's tails never end, so use another distribution",
            }.get(average[name].distribution, "Narrow the spread")
            message = f"at {links.where(values)}, {error.problems[0]}. {remedy}"
            problems.found.append(Problem(message, ("average", name)))
            return
