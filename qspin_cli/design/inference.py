"""The standard errors of a fit, and what is doubtful about it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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
