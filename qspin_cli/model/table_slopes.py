"""How a table and its area depend on its samples."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from qspin_cli.maths.arrays import Complexes, Numbers, Reals
from qspin_cli.maths.dual import Dual, slope_of, value_of
from qspin_cli.model.table import Table, _mean_modulus

# The tanh-sinh rule on [0, 1]. It crowds the ends, where the table may pass close to 0.
_STEP = 1 / 12
_ARGUMENTS = np.arange(-38, 39) * _STEP
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_ARGUMENTS)))
_WEIGHTS = _STEP * np.pi * np.cosh(_ARGUMENTS) * _NODES * _NODES[::-1]


@dataclass(frozen=True, eq=False)
class FreeTable(Table):
    """A table whose samples are all variables.

    It is linear in them, but for a term that is scaled to an area. So its own `area` is a `Dual`
    with the slope 1, which shows what such a term makes of it.
    """

    count: int = 0  # of the samples
    imaginary: bool = False  # whether their imaginary parts are variables too

    @classmethod
    def of(cls, table: Table, count: int, imaginary: bool) -> "FreeTable":
        coefficients = table.coefficients.astype(complex) if imaginary else table.coefficients
        return cls(table.times, coefficients, 0.0, 1.0, table._shared, count, imaginary)

    @property
    def area(self) -> Any:
        return Dual(super().area, self.scale)

    def by_sample(self, by_coefficient: Numbers) -> Numbers:
        """Derivatives by the coefficients, (power, piece, ...), as those by the samples."""
        powers, pieces, *rest = by_coefficient.shape
        if powers == 4:
            return np.tensordot(_spline_matrix(self.times.tobytes()), by_coefficient, 2)
        if powers == 1 and pieces == self.count:
            return np.asarray(by_coefficient[0])
        found = np.zeros((self.count, *rest), by_coefficient.dtype)
        found[:-1] = by_coefficient[-1]
        if powers == 2:
            found[:-1] -= by_coefficient[0]
            found[1:] += by_coefficient[0]
        return found

    def area_slopes(self) -> Complexes:
        """Of the area in the table's own time: by each real part, plus i times by each imaginary."""
        return self.by_sample(_sign_moments(self.coefficients) * np.diff(self.times))


@lru_cache(maxsize=4)
def _spline_matrix(times: bytes) -> Reals:
    """Shape (sample, power, piece)."""
    from scipy.interpolate import CubicSpline  # slow to import

    knots = np.frombuffer(times)
    scaled = (knots - knots[0]) / (knots[-1] - knots[0])
    powers = np.diff(scaled) ** np.arange(3, -1, -1)[:, None]
    return np.asarray(np.moveaxis(CubicSpline(scaled, np.eye(len(knots))).c, 2, 0) * powers)


def area_slope(coefficients: Dual, times: Any) -> float:
    """Of ∫|table| as its coefficients and times move."""
    lengths = times[1:] - times[:-1]
    along = (_sign_moments(coefficients.value).conj() * coefficients.slope).real.sum(axis=0)
    stretch = _mean_modulus(coefficients.value) * slope_of(lengths)
    return float((along * value_of(lengths) + stretch).sum())


def _sign_moments(coefficients: Numbers) -> Complexes:
    """∫ x^power·E/|E| dx over each piece E, shape (power, piece).

    A piece that is zero throughout gets the value for a growing real part.
    """
    degree, pieces = len(coefficients) - 1, coefficients.shape[1]
    if not degree:
        return _sign(coefficients)
    cuts = np.zeros((pieces, degree + 2))
    cuts[:, -1] = 1
    for piece, polynomial in enumerate(coefficients.T):
        roots = np.roots(polynomial).real
        cuts[piece, 1 : 1 + len(roots)] = np.clip(roots, 0, 1)
    cuts.sort(axis=1)
    widths = np.diff(cuts)[..., None]
    x = cuts[:, :-1, None] + widths * _NODES
    signs = _sign(np.polyval(coefficients[..., None, None], x)) * widths * _WEIGHTS
    return np.array([(signs * x**power).sum(axis=(1, 2)) for power in range(degree, -1, -1)])


def _sign(values: Numbers) -> Complexes:
    return np.asarray(np.sign(np.where(values == 0, 1, values).astype(complex)))
