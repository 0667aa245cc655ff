"""What `optimize` and `fit` return. As in `results`, the fields are what the file holds."""

from collections.abc import Iterable, Mapping
from dataclasses import field, replace
from typing import Any, TypeAlias, TypedDict

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.observe.records import optional, required
from qspin_cli.observe.results import OdeCheck, Result, Scan, Trace


class Found(Result):
    """Values by key, in the case's unit of time, and the units in which keys were typed."""

    values: dict[str, Any]
    value_units: tuple[str, ...] = ()  # of the keys of `value_factors`, in their order
    value_factors: dict[str, float] = field(
        default_factory=dict
    )  # a value over this is in its unit

    def unit_of(self, key: str) -> tuple[str, float]:
        """The name and the factor of a key's unit. A bare number has "" and 1."""
        names = dict(zip(self.value_factors, self.value_units, strict=True))
        return names.get(key, ""), self.value_factors.get(key, 1.0)


class _InUnits(TypedDict):
    value_units: tuple[str, ...]
    value_factors: dict[str, float]


def in_units(keys: Iterable[str], units: Mapping[str, tuple[str, float, float]]) -> _InUnits:
    """The fields of `Found` for some units, each of which begins with its name and its factor."""
    own = {key: units[key] for key in keys if key in units}
    return {
        "value_units": tuple(unit[0] for unit in own.values()),
        "value_factors": {key: unit[1] for key, unit in own.items()},
    }


class Optimum(Found):
    """The best values that `optimize` found, and fresh solves of the case that has them.

    The *figure* is the infidelity, or the quantity that is maximised or minimised. A field that
    does not apply is None, or an empty dictionary.

    Always:
        values, guess    by key, at the end and at the start: a number, or an array of samples
        trace            the `Trace` of the optimised case
        history          (iteration,)  the figure, from the first guess on
        starts           (start,)  the figure at the end of the first search and of each restart
        iterations, converged, penalty
        error_estimate   the largest of the solves
        value_units      the names of the units of `value_factors`, in its order
        warnings, notes  tuples of text
        seconds          the time that it took
    Unless it is read from a file, which has it as its stored case:
        case             the optimised `Case`
    For keys that were typed with a unit:
        value_factors    by key: a value over its factor is in that unit
    With a target:
        infidelity       the mean over any `robust` values and realizations
    With `maximize`:
        maximized        its name
        maximum          the same mean of that
    With `minimize`, unless that is the infidelity:
        minimized, minimum
    If a signal stopped the search:
        stopped_by       its name
    With `robust`:
        robust           by key, its value in each combination
        each             (combination,)  the figure
    With noise:
        realizations     how many the means cover
    With noise, unless its coefficients Z were given:
        seed             which repeats the run
    The same, unless it was stopped:
        fresh, fresh_sem     the figure on realizations that the search has not seen, and its error
        fresh_realizations   how many those are
    Unless compare is "none":
        ode              the worst ODE check of all the solves

    >>> from qspin_cli import Case, optimize
    >>> keys = {"S1": 0, "g": 0.1, "time": [10], "target": {"state": [0, 1]}}
    >>> best = optimize(Case(**keys, optimize={"vary": {"g": [0, 0.2]}}))
    >>> best.guess, round(best.case.g, 4), best.trace.U.shape, best.maximum
    ({'g': 0.1}, 0.1571, (1, 2, 2), None)
    """

    guess: dict[str, Any]
    infidelity: float | None = None
    maximized: str | None = None
    maximum: float | None = None
    minimized: str | None = None
    minimum: float | None = None
    fresh: float | None = None
    fresh_sem: float | None = None
    fresh_realizations: int | None = None
    penalty: float = 0.0
    iterations: int
    converged: bool
    stopped_by: str | None = None
    history: Reals = required("iteration")
    starts: Reals = required("start")
    robust: dict[str, Any] = field(default_factory=dict)
    each: Reals | None = optional("robust.index")
    trace: Trace
    ode: OdeCheck | None = None
    case: Any = None  # a Case, which this layer cannot import

    @property
    def quantity(self) -> str:
        """The name of the figure."""
        return self.maximized or self.minimized or "infidelity"

    @property
    def figure(self) -> float:
        """The figure at the best values."""
        return next(x for x in (self.maximum, self.minimum, self.infidelity) if x is not None)


class Fit(Found):
    """The values that fit some data best, with their standard errors, as `fit` returns them.

    A field that does not apply is None, or an empty dictionary.

    Always:
        values, errors    by key; an error is inf where the data do not fix the value
        covariance        (unknown, unknown)  in the order of `values`
        chi2              Σ (residual/sigma)², with a sigma of 1 if the data have none
        dof, converged
        data              the columns by name: t or the keys, the signal as P, and any sigma
        headings, factors     of the axes and P: their names in the data, and what multiplied them
        model, residuals  (row,)  the model at each row, and the data less the model
        error_estimate    of the model
        joined            the names of the cases of a joint fit
        value_units       the names of the units of `value_factors`, in its order
        warnings, notes   tuples of text
        seconds           the time that it took
    Unless it is read from a file, which has it as its stored case:
        case              the fitted `Case`
    For keys that were typed with a unit:
        value_factors    by key: a value over its factor is in that unit
    If the data have `sigma`:
        p_value           the chance of so high a χ²
    If the data have one axis, which is not of whole numbers or too costly:
        curve             that axis and P, on a fine grid
    With noise:
        realizations      how many the model is the mean of
    With more than one realization:
        sampling_errors       by key, the part of `errors` that is due to their sampling
        realizations_needed   about how many would make that part add under 5 % to each error
    If a signal stopped the search:
        stopped_by        its name
    With noise, unless its coefficients Z were given:
        seed              which repeats the run
    Unless compare is "none":
        ode               the ODE check of the fitted case
    For each case of a joint fit, where `values` to `dof` are those of the whole:
        own_chi2          this case's part of χ²; its contrast is in `values` as "<name>.scale"
    For the whole of a joint fit, whose rows are those of one case after another:
        cases             the `Fit` of each, by name

    >>> from qspin_cli import Case, fit
    >>> data = {"t": [2, 4, 6, 8], "P": [0.04, 0.15, 0.32, 0.51]}
    >>> found = fit(Case(S1=0, g=0.09, time=[8]), data, vary="g", search=False)
    >>> found.covariance.shape, found.residuals.shape, found.dof, found.p_value
    ((1, 1), (4,), 3, None)
    """

    errors: dict[str, Any]
    sampling_errors: dict[str, Any] = field(default_factory=dict)
    realizations_needed: int | None = None
    covariance: Reals = required("unknown, other_unknown")
    chi2: float
    dof: int
    p_value: float | None = None
    converged: bool
    stopped_by: str | None = None
    data: dict[str, Any]
    headings: tuple[str, ...] = ()
    factors: dict[str, float] = field(default_factory=dict)
    model: Numbers = required("data.index")
    residuals: Numbers = required("data.index")
    curve: dict[str, Any] = field(default_factory=dict)
    ode: OdeCheck | None = None
    joined: tuple[str, ...] = ()
    own_chi2: float | None = None
    cases: dict[str, Any] = field(default_factory=dict)
    case: Any = None  # a Case, which this layer cannot import


def joint(cases: Mapping[str, Fit]) -> Fit:
    """The whole of a joint fit, from the fits of its cases."""
    fits = list(cases.values())
    checks = [fit.ode for fit in fits if fit.ode]
    return replace(
        fits[0],
        data={"P": np.concatenate([fit.data["P"] for fit in fits])},
        headings=(),
        factors={},
        model=np.concatenate([fit.model for fit in fits]),
        residuals=np.concatenate([fit.residuals for fit in fits]),
        curve={},
        ode=max(checks, key=lambda ode: (not ode.agrees, ode.max_difference), default=None),
        own_chi2=None,
        cases=dict(cases),
        case=None,
        error_estimate=max(fit.error_estimate for fit in fits),
        warnings=tuple(dict.fromkeys(text for fit in fits for text in fit.warnings)),
        notes=tuple(f"{name}: {text}" for name, fit in cases.items() for text in fit.notes),
        seed=None,
        realizations=None,
    )


AnyResult: TypeAlias = Trace | Scan | Optimum | Fit

# A smaller share than this may be the difference between two solves of the same values.
_BETTER = 1e-6


def improves_on(new: Optimum | Fit, old: Optimum | Fit) -> bool:
    """Whether it is a better result of a like search: for the same quantity, or the same data."""
    if isinstance(new, Fit) and isinstance(old, Fit):
        same = all(np.array_equal(x, old.data.get(name, ())) for name, x in new.data.items())
        # In a joint fit, χ² counts a case without sigma by its own scatter, however large.
        now, before = (
            fit.chi2 if "sigma" in fit.data else (abs(fit.residuals) ** 2).sum()
            for fit in (new, old)
        )
        return same and len(new.data) == len(old.data) and bool(now < (1 - _BETTER) * before)
    if isinstance(new, Optimum) and isinstance(old, Optimum):
        same = (new.maximized, new.minimized) == (old.maximized, old.minimized)
        gain = (new.figure - old.figure) * (1 if new.maximized else -1)
        return same and gain > _BETTER * abs(old.figure)
    return False
