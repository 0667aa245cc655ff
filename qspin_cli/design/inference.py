"""The standard errors of a fit, and the tests of whether it means anything.

All is linearised about the best fit. With J the Jacobian of the weighted residuals r, a change δ of
the weighted data or model moves the values by A·δ, where A = (JᵀJ)⁻¹Jᵀ. Two things scatter:

- the data, by a variance of 1 in each row, or without `sigma` by what the residuals show;
- under noise the model, which is a mean over a sample of realizations. Its error has the covariance
  C = DᵀD, where a row of D is one realization less the mean, over the root of count·(count − 1).
  All rows of the data share the realizations, so this error does not average out over them.

The covariance of the values is then variance·A·Aᵀ + A·C·Aᵀ.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.case.measurements import Measurements
from qspin_cli.design.unknowns import Unknowns
from qspin_cli.maths.arrays import Flags, Integers, Reals

# A direction is not fixed by the data if it moves the model by less than this share of what the
# keys could. That is about the accuracy of the derivatives.
_UNFIXED = 1e-8

# Past this correlation, only a combination of two keys is measured well.
_CORRELATED = 0.999

# A model is rejected if chance would give so high a χ² less often than this ...
_REJECTED = 1e-3
# ... or, without sigma, if neighbouring residuals agree by so many standard deviations.
_PATTERN = 5.0

# χ² is far too small below this share of its degrees of freedom, if that is also so unlikely.
_TOO_SMALL, _TOO_GOOD = 0.5, 1e-4

# A signal is in doubt if pure noise would give as good a fit, somewhere in the range, this often.
_FALSE_ALARM = 0.005

# The sampling of the noise is negligible at this share of the data's variance: 5 % of an error.
_NEGLIGIBLE = 0.1

# Residuals below this share of the model's range are the solver's and the search's own.
EXACT = 1e-7


class Rows(NamedTuple):
    """What the tests need to know of the data, whose channels stand one after another."""

    has_sigma: bool  # in any case; the others are then weighted to match
    untested: list[Integers]  # each channel without sigma, as its rows in the order of its axes
    have_a_span: bool

    @classmethod
    def of(cls, cases: Sequence[Measurements]) -> "Rows":
        untested, first = [], 0
        for data in cases:
            for _ in range(1 + np.iscomplexobj(data.P)):
                if data.sigma is None:
                    untested.append(first + np.lexsort(list(data.axes.values())))
                first += len(data.P)
        have_a_span = any(np.ptp(axis) for data in cases for axis in data.axes.values())
        return cls(any(data.sigma is not None for data in cases), untested, have_a_span)


class Residuals:
    """The weighted residuals at a minimum, and what they say about the model and the scatter.

    `jacobian` is (row, unknown), `reach` the norm that each of its columns could have, and
    `deviations` is D, (realization, row), which is empty without noise. `floor` is the solver's
    error, below which no data are fitted, and residuals below `exact` have no pattern.
    """

    def __init__(
        self,
        rows: Rows,
        residuals: Reals,
        jacobian: Reals,
        reach: Reals,
        deviations: Reals,
        floor: float,
        exact: float,
    ) -> None:
        self._rows, self._residuals, self._floor, self._exact = rows, residuals, floor, exact
        self.chi2, self.dof = float(residuals @ residuals), len(residuals) - len(reach)
        norms = np.linalg.norm(jacobian, axis=0)
        self.idle = norms <= _UNFIXED * 1e-2 * reach  # the model does not depend on these at all
        norms = np.where(self.idle, np.inf, norms)
        shapes, sizes, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
        fixed = sizes > _UNFIXED
        # The least that any direction moves the model, as a share of what it could.
        self.weakest = float(min(sizes.min(), (norms / np.where(reach, reach, 1.0)).min()))
        self.unfixed: Flags = self.idle | (np.abs(directions[~fixed]) > 1e-4).any(axis=0)
        self._root = directions[fixed] / sizes[fixed, None] / norms  # A = rootᵀ·shapesᵀ
        absorbed = deviations @ shapes[:, fixed]
        self._shifts = absorbed @ self._root  # of the values, by each realization
        # The rest of the sampling stays in the residuals, as these patterns with these sizes.
        rest = deviations - absorbed @ shapes[:, fixed].T
        _, self._sizes, self._patterns = np.linalg.svd(rest, full_matrices=False)
        self.variance = 1.0 if rows.has_sigma else self._scatter()

    def _scatter(self) -> float:
        """The data's own variance: that at which χ², allowing for the sampling, is as expected."""
        if not self.dof:
            return math.nan
        variance, parts = (
            max(self.chi2 / self.dof, self._floor**2),
            self._patterns @ self._residuals,
        )
        for _ in range(100 if len(parts) else 0):
            of_sampling = parts**2 @ (self._sizes**2 / (self._sizes**2 + variance + 1e-300))
            variance = max((self.chi2 - of_sampling) / self.dof, self._floor**2)
        return variance

    def covariance(self, data: bool = True) -> Reals:
        """Of the values, or without `data` of the sampling alone.

        It is NaN in the rows of unknowns that are not fixed, but inf on their diagonal.
        """
        total: Reals = self._shifts.T @ self._shifts
        if data:
            total += self.variance * self._root.T @ self._root
        total[self.unfixed | self.unfixed[:, None]] = math.nan
        total[self.unfixed, self.unfixed] = math.inf
        return total

    def sampling_excess(self) -> float:
        """By what factor the realizations must grow for their sampling to be negligible."""
        sampling, own = (self._shifts**2).sum(axis=0), self.variance * (self._root**2).sum(axis=0)
        counts = ~self.unfixed & (own > 0)
        return float(np.max(sampling[counts] / own[counts], initial=0.0)) / _NEGLIGIBLE

    def chance(self) -> float | None:
        """Of so high a χ², if the data have sigma.

        Under noise χ² is a sum of squares with unequal weights. Three of its moments are matched
        by those of a shifted χ² (Pearson).
        """
        from scipy.special import chdtrc  # slow to import

        if not (self._rows.has_sigma and self.dof):
            return None
        mean, second, third = (self.dof + ((1 + self._sizes**2) ** k - 1).sum() for k in (1, 2, 3))
        dof = second**3 / third**2
        return float(chdtrc(dof, max(dof + (self.chi2 - mean) * math.sqrt(dof / second), 0.0)))

    def rejection(self) -> str | None:
        """The warning, if the residuals reject the model."""
        if (p := self.chance()) is not None and p < _REJECTED:
            return (
                f"χ² rejects the model: it is {self.chi2:.4g} for {self.dof} degrees of freedom (p"
                f" = {p:.1g}), so the errors mean little; check the model, the bounds and sigma"
            )
        if self.dof and self._has_pattern():
            return (
                "the residuals have a pattern, which rejects the model, so the errors mean little;"
                " check the model and the bounds"
            )
        return None

    def _has_pattern(self) -> bool:
        """Whether neighbours agree, once the patterns of the sampling are scaled down."""
        share = 1 - np.sqrt(self.variance / (self.variance + self._sizes**2 + 1e-300))
        left = self._residuals - share * (self._patterns @ self._residuals) @ self._patterns
        return any(
            own[1:] @ own[:-1] / (own @ own) * math.sqrt(len(own)) > _PATTERN
            for rows in self._rows.untested
            if np.abs(own := left[rows]).max() > self._exact
        )

    def doubts_about_the_model(self, chi2_of_a_constant: float, valleys: float) -> Iterator[str]:
        """Warnings for a fit that is too bad or too good, or that noise would give as well.

        The search could have ended in about so many `valleys`, and each was a chance for noise to
        look like a signal.
        """
        from scipy.special import chdtr, chdtrc, fdtrc  # slow to import

        has_sigma, chi2, dof = self._rows.has_sigma, self.chi2, self.dof
        if not dof:
            if not has_sigma:
                yield "no residuals are left to give the errors; add data, or a column sigma"
            return
        if rejection := self.rejection():
            yield rejection
            return
        if has_sigma and chi2 < _TOO_SMALL * dof and chdtr(dof, chi2) < _TOO_GOOD:
            yield (
                f"χ² is far too small: it is {chi2:.3g} for {dof} degrees of freedom, so sigma is"
                " too large, or the data are smoothed or computed; check sigma, or leave it out"
            )
        gain, extra = max(chi2_of_a_constant - chi2, 0.0), len(self.idle)
        if not has_sigma:
            chance = fdtrc(extra, dof, gain / extra / max(chi2 / dof, self._floor**2, 1e-300))
        else:
            chance = chdtrc(extra, gain / max(1.0, chi2 / dof))
        if chance * valleys > _FALSE_ALARM and self._rows.have_a_span:
            yield (
                "a constant explains the data about as well as the model, given the range that was"
                " searched, so the values may be fitted to noise; measure more, or narrow the"
                " bounds to what is known"
            )

    def doubts_about_the_keys(self, labels: list[str]) -> Iterator[str]:
        """Warnings for unknowns that the data do not fix, or fix only together."""
        if self.idle.any():
            yield (
                f"the model does not depend on {_listed(labels, self.idle)} here, so no data can"
                " fix that"
            )
        if (mixed := self.unfixed & ~self.idle).any():
            yield (
                f"{_listed(labels, mixed)} cannot be told apart, as only a combination of them"
                " enters the model; hold one of them fixed"
            )
        with np.errstate(all="ignore"):
            errors = np.sqrt((covariance := self.covariance()).diagonal())
            correlations = np.triu(np.nan_to_num(covariance / errors / errors[:, None]), 1)
        for a, b in np.argwhere(np.abs(correlations) > _CORRELATED)[:3]:
            yield (
                f"{labels[a]} and {labels[b]} can hardly be told apart (their correlation is"
                f" {correlations[a, b]:.5f}); hold one of them fixed, or add data"
            )


def _listed(labels: list[str], chosen: Flags) -> str:
    names = [label for label, flag in zip(labels, chosen, strict=False) if flag]
    names = names if len(names) < 7 else [*names[:5], f"{len(names) - 5} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


# Data further than this outside [0, 1], beyond five sigma, are no probabilities (empirical).
_FAR_OUTSIDE = 0.5


def doubts_about_the_data(data: Measurements) -> Iterator[str]:
    """Warnings for data that a model between 0 and 1 cannot be meant for."""
    slack = _FAR_OUTSIDE + (0.0 if data.sigma is None else 5 * data.sigma)
    heading = data.headings["P"]
    if ("%" in heading or "percent" in heading.casefold()) and data.factors["P"] == 1:
        yield (
            f"the column '{heading}' is in percent, but the model is a probability; add 'scale:"
            " {value: 0.01}' to the case's 'data', or fit the contrast too"
        )
    elif (np.abs(data.P - 0.5) > 0.5 + slack).any():
        yield (
            f"the data run from {data.P.min():.3g} to {data.P.max():.3g}, but the model is a"
            " probability; scale them, or fit the contrast too"
        )


# A key is on a bound if it is within this share of both its error and the bound ...
_NEAR = 1e-3
# ... or if the rest of the way turns the state by less than the accuracy of the derivatives.
_UNSEEN = 1e-8


class Estimate(NamedTuple):
    """Each unknown's fitted value, its standard error, and its ∫‖∂A‖ there."""

    x: Reals
    errors: Reals
    scales: Reals


def doubts_about_the_limits(unknowns: Unknowns, found: Estimate, gaps: float) -> Iterator[str]:
    """Warnings for keys that end on a bound or where the case stops being valid, or run away.

    The data's longest run is so many `gaps` long, where a gap is that between their first points.
    """
    x, labels, stuck = found.x, unknowns.labels(), np.zeros(len(found.x), bool)
    paths = [unknowns.moved[name] for name in unknowns.spread_out(np.array(unknowns.names))]
    for k, (value, error, scale) in enumerate(zip(*found, strict=True)):
        near = max(_NEAR * np.nan_to_num(error, posinf=0.0), _UNSEEN / scale if scale else 0.0)
        bounds = filter(math.isfinite, (unknowns.low[k], unknowns.high[k]))
        reached = [b for b in bounds if abs(value - b) <= min(near, _NEAR * abs(b or math.inf))]
        step = min(near, _NEAR * abs(value or math.inf)) * (np.arange(len(x)) == k)
        is_time = set(paths[k]) <= {"relaxation.T1", "relaxation.T2"}
        decays = abs(value) * scale  # about the run over T, if the key is such a time
        if is_time and abs(value) < error and decays > gaps:
            yield (
                f"{labels[k]} is not measured, as the signal has decayed before the second point;"
                " measure at shorter times"
            )
        elif reached:
            widen = "widen the bounds, or " * (reached[0] in unknowns.given[:, k])
            yield (
                f"{labels[k]} ends on its bound, {unknowns.text(labels[k], reached[0])}, so its"
                f" error means little; {widen}hold it fixed"
            )
        elif is_time and abs(value) < error < math.inf:
            why = "too little decay" if decays < 2 else "the decay too faintly"
            yield (
                f"{labels[k]} has an error larger than itself, as the data show {why}; fit the"
                " rate, 'relaxation.down' or 'relaxation.dephasing', for a limit on it"
            )
        elif unknowns.is_number[k] and np.isfinite(step).all():
            stuck[k] = not (unknowns.allows(x + step) and unknowns.allows(x - step))
    if stuck.any() and _listed(labels, stuck).count("relaxation.T") == stuck.sum():
        yield "relaxation.T2 ends on its bound, 2·T1, so the errors mean little; leave T2 out"
    elif stuck.any():
        yield (
            f"the fit of {_listed(labels, stuck)} ends where the case stops being valid, so the"
            " errors mean little; hold a key fixed, or vary keys whose limits do not depend on"
            " each other"
        )
