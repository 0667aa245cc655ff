"""What `optimize` and `fit` return. As in `results`, the fields are what the file holds."""

from dataclasses import field
from typing import Any, TypeAlias

from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.results import OdeCheck, Result, Scan, Trace


class Optimum(Result):
    """The best values that `optimize` found, and fresh solves of the case that has them.

    The *figure* is the infidelity, or the maximised quantity. A field that does not apply is None,
    or an empty dictionary.

    Always:
        values, guess    by key, at the end and at the start: a number, or an array of samples
        trace            the `Trace` of the optimised case
        history          (iteration,)  the figure, from the first guess on
        starts           (start,)  the figure at the end of the first search and of each restart
        iterations, converged, penalty
        error_estimate   the largest of the solves
        warnings, notes  tuples of text
        seconds          the time that it took
    Unless it is read from a file, which has it as its stored case:
        case             the optimised `Case`
    With a target:
        infidelity       the mean over any `robust` values and realizations
    With `maximize`:
        maximized        energy, ergotropy or power
        maximum          the same mean of that
    With `robust`:
        robust           by key, its value in each combination
        each             (combination,)  the figure
    With noise:
        realizations     how many the means cover
    With noise, unless its coefficients Z were given:
        seed             which repeats the run
    Unless compare is "none":
        ode              the worst ODE check of all the solves

    >>> from qspin_cli import Case, optimize
    >>> keys = {"S1": 0, "g": 0.1, "time": [10], "target": {"state": [0, 1]}}
    >>> best = optimize(Case(**keys, optimize={"vary": {"g": [0, 0.2]}}))
    >>> best.guess, round(best.case.g, 4), best.trace.U.shape, best.maximum
    ({'g': 0.1}, 0.1571, (1, 2, 2), None)
    """

    values: dict[str, Any]
    guess: dict[str, Any]
    infidelity: float | None = None
    maximized: str | None = None
    maximum: float | None = None
    penalty: float = 0.0
    iterations: int
    converged: bool
    history: Reals
    starts: Reals
    robust: dict[str, Any] = field(default_factory=dict)
    each: Reals | None = None
    trace: Trace
    ode: OdeCheck | None = None
    case: Any = None  # a Case, which this layer cannot import


class Fit(Result):
    """The values that fit some data best, with their standard errors, as `fit` returns them.

    A field that does not apply is None, or an empty dictionary.

    Always:
        values, errors    by key; an error is inf where the data do not fix the value
        covariance        (unknown, unknown)  in the order of `values`
        chi2              Σ (residual/sigma)², with a sigma of 1 if the data have none
        dof, converged
        data              the columns by name: t or the keys, P, and any sigma
        model, residuals  (row,)  the model at each row, and the data less the model
        error_estimate    of the model
        warnings, notes   tuples of text
        seconds           the time that it took
    Unless it is read from a file, which has it as its stored case:
        case              the fitted `Case`
    If the data have `sigma`:
        p_value           the chance of so high a χ²
    If the data have one axis, which is not of whole numbers or too costly:
        curve             that axis and P, on a fine grid
    With noise:
        realizations      how many the model is the mean of
    With noise, unless its coefficients Z were given:
        seed              which repeats the run
    Unless compare is "none":
        ode               the ODE check of the fitted case

    >>> from qspin_cli import Case, fit
    >>> data = {"t": [2, 4, 6, 8], "P": [0.04, 0.15, 0.32, 0.51]}
    >>> found = fit(Case(S1=0, g=0.09, time=[8]), data, vary="g", search=False)
    >>> found.covariance.shape, found.residuals.shape, found.dof, found.p_value
    ((1, 1), (4,), 3, None)
    """

    values: dict[str, Any]
    errors: dict[str, Any]
    covariance: Reals
    chi2: float
    dof: int
    p_value: float | None = None
    converged: bool
    data: dict[str, Any]
    model: Reals
    residuals: Reals
    curve: dict[str, Any] = field(default_factory=dict)
    ode: OdeCheck | None = None
    case: Any = None  # a Case, which this layer cannot import


AnyResult: TypeAlias = Trace | Scan | Optimum | Fit
