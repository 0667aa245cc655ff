"""The standard errors of a fit, and what is doubtful about it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qspin_cli.case.measurements import Measurements
from qspin_cli.case.variables import varies_both_times
from qspin_cli.design.unknowns import Unknowns
from qspin_cli.maths.arrays import Flags, Reals

# A direction is not fixed by the data if it moves the model by less than this share of what the
# keys could. That is about the accuracy of the derivatives.
_UNFIXED = 1e-8

# Past this correlation, only a combination of two keys is measured well.
_CORRELATED = 0.999

# A model is rejected if chance would give so high a χ² less often than this ...
REJECTED = 1e-3
# ... or, without sigma, if neighbouring residuals agree by so many standard deviations.
_PATTERN = 5.0

# Residuals below this are the solver's and the search's own.
EXACT = 1e-7


class Uncertainty(NamedTuple):
    covariance: Reals  # NaN in the rows of unfixed keys, but inf on the diagonal
    unfixed: Flags
    idle: Flags  # the unfixed keys on which the model does not depend at all


def spread_of(jacobian: Reals, reach: Reals, variance: float) -> Uncertainty:
    """`jacobian` is of the weighted residuals, and `reach` the norm that each column could have."""
    norms = np.linalg.norm(jacobian, axis=0)
    idle = norms <= _UNFIXED * 1e-2 * reach
    norms = np.where(idle, np.inf, norms)
    _, sizes, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    fixed = sizes > _UNFIXED
    unfixed = idle | (np.abs(directions[~fixed]) > 1e-4).any(axis=0)
    root = directions[fixed] / sizes[fixed, None] / norms
    covariance = np.where(unfixed | unfixed[:, None], math.nan, root.T @ root * variance)
    covariance[unfixed, unfixed] = math.inf
    return Uncertainty(covariance, unfixed, idle)


def chance(chi2: float, dof: int) -> float | None:
    from scipy.special import chdtrc  # slow to import

    return float(chdtrc(dof, chi2)) if dof else None


def has_pattern(residuals: Reals) -> bool:
    """For residuals in the order of their axis."""
    if not np.abs(residuals).max() > EXACT:
        return False
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    return bool(correlation * math.sqrt(len(residuals)) > _PATTERN)


def doubts_about(labels: list[str], spread: Uncertainty) -> Iterator[str]:
    """`labels` name the unknowns."""

    def listed(flags: Flags) -> str:
        names = [label for label, flag in zip(labels, flags, strict=True) if flag]
        names = names if len(names) < 7 else [*names[:5], f"{len(names) - 5} more"]
        return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

    if spread.idle.any():
        yield f"the model does not depend on {listed(spread.idle)} here, so no data can fix that"
    if (mixed := spread.unfixed & ~spread.idle).any():
        yield (
            f"{listed(mixed)} cannot be told apart, as only a combination of them enters the model;"
            " hold one of them fixed"
        )
    with np.errstate(all="ignore"):
        errors = np.sqrt(spread.covariance.diagonal())
        correlations = np.triu(np.nan_to_num(spread.covariance / errors / errors[:, None]), 1)
    for a, b in np.argwhere(np.abs(correlations) > _CORRELATED)[:3]:
        yield (
            f"{labels[a]} and {labels[b]} can hardly be told apart (their correlation is"
            f" {correlations[a, b]:.5f}); hold one of them fixed, or add data"
        )


# The warnings of a fit about its data, its residuals and the places where its keys end.

# Data further than this outside [0, 1], beyond five sigma, are no probabilities (empirical).
_FAR_OUTSIDE = 0.5

# A key is on a bound if it is within this share of both its error and the bound ...
_NEAR = 1e-3
# ... or if the rest of the way turns the state by less than the accuracy of the derivatives.
_UNSEEN = 1e-8


def about_data(data: Measurements) -> Iterator[str]:
    """Warnings for data that a model between 0 and 1 cannot be meant for."""
    slack = _FAR_OUTSIDE + (0.0 if data.sigma is None else 5 * data.sigma)
    if "%" in data.heading or "percent" in data.heading.casefold():
        yield (
            f"the column '{data.heading}' is in percent, but the model is a probability; divide it"
            " and any sigma by 100, or fit the contrast too"
        )
    elif (np.abs(data.P - 0.5) > 0.5 + slack).any():
        yield (
            f"the data run from {data.P.min():.3g} to {data.P.max():.3g}, but the model is a"
            " probability; scale them, or fit the contrast too"
        )


def about_chi2(chi2: float, dof: int) -> str | None:
    """The warning, if χ² rejects the model."""
    p = chance(chi2, dof)
    if p is None or p >= REJECTED:
        return None
    return (
        f"χ² rejects the model: it is {chi2:.4g} for {dof} degrees of freedom (p ="
        f" {p:.1g}), so the errors mean little; check the model, the bounds and sigma"
    )


def about_residuals(data: Measurements, residuals: Reals) -> str | None:
    """The warning, if the residuals of data without sigma reject the model."""
    if not has_pattern(residuals[np.lexsort(list(data.axes.values()))]):
        return None
    return (
        "the residuals have a pattern, which rejects the model, so the errors mean little;"
        " check the model and the bounds"
    )


def about_limits(
    unknowns: Unknowns, x: Reals, errors: Reals, scales: Reals, is_valid: Callable[[Reals], bool]
) -> Iterator[str]:
    """Warnings for keys that end on a bound or where the case stops being valid, or run away."""
    values = unknowns.values(x)
    at_twice_T1 = varies_both_times(values) and (
        values["relaxation.T2"] >= 2 * values["relaxation.T1"] * (1 - _UNSEEN)
    )
    for k, label in enumerate(unknowns.labels()):
        near = _NEAR * float(np.nan_to_num(errors[k], posinf=0.0))
        near = max(near, _UNSEEN / scales[k] if scales[k] > 0 else 0.0)
        bounds = filter(math.isfinite, (unknowns.low[k], unknowns.high[k]))
        reached = [b for b in bounds if abs(x[k] - b) <= min(near, _NEAR * abs(b or math.inf))]
        step = min(near, _NEAR * abs(x[k] or math.inf)) * (np.arange(len(x)) == k)
        if reached:
            given = reached[0] in (unknowns.spread_out(side)[k] for side in unknowns.given)
            yield (
                f"{label} ends on its bound, {reached[0]:g}, so its error means little;"
                f" {'widen the bounds, or ' * given}hold it fixed"
            )
        elif label in ("relaxation.T1", "relaxation.T2") and x[k] < errors[k] < math.inf:
            yield (
                f"{label} has an error larger than itself, as the data show too little decay; fit"
                " the rate, 'relaxation.down' or 'relaxation.dephasing', for a limit on it"
            )
        elif unknowns.is_number[k] and not (is_valid(x + step) and is_valid(x - step)):
            yield (
                f"{label} ends where the case stops being valid, so the errors mean little; hold"
                " it fixed, or vary keys whose limits do not depend on each other"
            )
    if at_twice_T1:
        yield "relaxation.T2 ends on its bound, 2·T1, so the errors mean little; leave T2 out"
