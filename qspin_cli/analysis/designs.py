"""What `optimize` and `fit` return. As in `results`, the fields are what the file holds."""

from dataclasses import field
from typing import Any, TypeAlias

from qspin_cli.analysis.results import OdeCheck, Result, Scan, Trace
from qspin_cli.maths.arrays import Reals


class Optimum(Result):
    """The best values that a search found, and fresh solves of the case that has them.

    `infidelity` and `maximum` are means over the `robust` values and the realizations.
    """

    values: dict[str, Any]  # by key: a number, or an array of samples
    guess: dict[str, Any]  # the same at the start
    infidelity: float | None = None
    maximized: str | None = None  # energy, ergotropy or power
    maximum: float | None = None
    penalty: float = 0.0
    iterations: int
    converged: bool
    history: (
        Reals  # (iteration,): the infidelity or the maximised quantity, from the first guess on
    )
    starts: Reals  # (start,): the same at the end of the first search and of each restart
    robust: dict[str, Any] = field(default_factory=dict)  # by key: its value in each combination
    each: Reals | None = None  # (combination,): the infidelity or the maximised quantity
    trace: Trace
    ode: OdeCheck | None = None  # the worst of all those solves
    case: Any = None  # the optimised Case. A file has it as its stored case.


class Fit(Result):
    """The values that fit some data best, with their standard errors.

    The rows of `covariance` are the keys in the order of `values`.
    """

    values: dict[str, Any]
    errors: dict[str, Any]  # inf where the data do not fix the value
    covariance: Reals
    chi2: float  # without `sigma`, the sum of the squared residuals
    dof: int
    p_value: float | None = None  # the chance of so high a χ², if the data have `sigma`
    converged: bool
    data: dict[str, Any]  # the columns by name: t or the keys, P, and any sigma
    model: Reals  # at each row of the data
    residuals: Reals  # the data less the model
    curve: dict[str, Any] = field(default_factory=dict)  # the model on a fine grid of one axis
    ode: OdeCheck | None = None
    case: Any = None  # the fitted Case


AnyResult: TypeAlias = Trace | Scan | Optimum | Fit
