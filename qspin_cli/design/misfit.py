"""What `fit` minimises: χ² as a function of the unknowns."""

import math

import numpy as np

from qspin_cli.case.measurements import Measurements
from qspin_cli.design.inference import EXACT, Residuals
from qspin_cli.design.landscape import Evaluation, Landscape
from qspin_cli.design.prediction import Model, Prediction
from qspin_cli.design.unknowns import Unknowns
from qspin_cli.maths.arrays import Reals

# A model with a smaller variance than this is constant, but for the solver's error.
_FLAT = 1e-20


class Misfit(Landscape):
    """χ² = Σ ((offset + scale·model − data)/sigma)², over that of a miss by `unit` in every row.

    With `contrast`, the offset and the scale enter linearly. They are solved for at each point
    (variable projection), so the search never meets them, nor the unit and the zero of the data.
    """

    # A model that is even in a key has no slope on the bound 0, and could never leave it.
    reach = 0.99
    overshot = 0.2  # residuals that stay large can make the steps zigzag

    def __init__(
        self, model: Model, unknowns: Unknowns, data: Measurements, contrast: bool
    ) -> None:
        self.model, self.unknowns, self._data, self._contrast = model, unknowns, data, contrast
        self._weights = np.ones(len(data.P)) if data.sigma is None else 1 / data.sigma
        length = float(np.linalg.norm(self._weights))
        self._shares = (self._weights / length) ** 2
        self._mean = float(data.P[0] + self._shares @ (data.P - data.P[0]))  # exact if constant
        self._centered = data.P - self._mean
        scatter = math.sqrt(self._shares @ self._centered**2)
        self.chi2_of_a_constant = (scatter * length) ** 2
        self._unit = (scatter or abs(self._mean) or 1.0) if contrast else 1.0
        self.chi2_per_value = (self._unit * length) ** 2
        self.begin()

    def line(self, P: Reals) -> tuple[Reals, Reals]:
        """The best offset and scale, (..., 1), for models of the shape (..., row)."""
        mean = (P @ self._shares)[..., None]
        if not self._contrast:
            return np.zeros(mean.shape), np.ones(mean.shape)
        variance = ((P - mean) ** 2 @ self._shares)[..., None]
        covariance = ((P - mean) @ (self._shares * self._centered))[..., None]
        scale = np.where(variance > _FLAT, covariance / np.maximum(variance, _FLAT), self._unit)
        return self._mean - scale * mean, scale

    def _residuals(self, P: Reals) -> Reals:
        offset, scale = self.line(P)
        misses = offset - self._mean + scale * P - self._centered
        return np.asarray(misses * np.sqrt(self._shares) / self._unit)

    def at(self, x: Reals) -> Evaluation:
        found = self.model.predict(self.unknowns.case_at(x), self.unknowns.variables)
        residuals, roots = self._residuals(found.P), np.sqrt(self._shares)
        jacobian = found.slopes * roots * self.line(found.P)[1] / self._unit
        if self._contrast:  # what the offset and the scale can make up for is no change (Kaufman)
            shape = roots * (found.P - found.P @ self._shares)
            for own in (roots, shape / math.sqrt(shape @ shape + _FLAT)):
                jacobian = jacobian - np.outer(jacobian @ own, own)
        value = float(residuals @ residuals)
        chi2, gradient = value * self.chi2_per_value, 2 * jacobian @ residuals
        return Evaluation(x, value, chi2, gradient, residuals, jacobian, found.scales)

    def values(self, places: Reals) -> Reals:
        """The value at many vectors, (place, unknown). It is inf where the case has none."""
        residuals = self._residuals(self.model.many(self.unknowns, places))
        return np.asarray(np.nan_to_num((residuals**2).sum(axis=1), nan=np.inf))

    def begin(self) -> None:
        self._judged: tuple[Reals, Prediction, Residuals] | None = None
        super().begin()

    def judged(self, x: Reals) -> tuple[Prediction, Residuals]:
        """The model at a minimum, and its statistics. Any offset and scale follow the unknowns."""
        if self._judged and self._judged[0] is x:
            return self._judged[1:]
        unknowns, weights, case = self.unknowns, self._weights, self.unknowns.case_at(x)
        found = self.model.predict(case, unknowns.variables)
        found = found._replace(error=self.model.predict(case).error)
        offset, scale = (float(own[0]) for own in self.line(found.P))
        jacobian = scale * found.slopes
        reach = abs(scale) * unknowns.spread_out(found.scales / unknowns.counts)
        if self._contrast:
            jacobian = np.vstack([jacobian, np.ones(len(weights)), found.P])
            reach = np.append(reach, (1.0, 1.0))
        residuals = Residuals(
            self._data,
            (self._data.P - offset - scale * found.P) * weights,
            (jacobian * weights).T,
            reach * np.linalg.norm(weights),
            scale * weights * found.deviations,
            abs(scale) * found.error,
            self._unit * EXACT,
        )
        self._judged = x, found, residuals
        return found, residuals
