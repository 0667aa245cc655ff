"""How a table and its integrals depend on its samples. Any of its numbers may be a `Dual`."""

from functools import lru_cache
from typing import Any

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals
from qspin_cli.maths.dual import Dual, frozen, slope_of, stacked, value_of
from qspin_cli.maths.polynomials import mean_modulus, sign_moments
from qspin_cli.model.table import Table, spline_coefficients


def knots_of(table: Table) -> Any:
    """The times of the samples, shape (knot, member or 1)."""
    return table.origin + table.scale * table.times[:, None]


def place_in(table: Table, instants: Instants) -> tuple[Integers, Any]:
    """The piece that holds each base, and how far along it each instant is, from 0 to 1."""
    piece, times = frozen(table)._piece(instants.base), table.times
    since = instants.since(table.origin + table.scale * times[piece])
    return piece, since / (table.scale * (times[piece + 1] - times[piece]))


def moments_between(table: Table, start: Any, stop: Any) -> Any:
    """What each coefficient adds to the integral between two times, (power, piece, member or 1)."""
    knots = knots_of(table)
    left, lengths = knots[:-1], knots[1:] - knots[:-1]
    a, b = ((np.minimum(np.maximum(t, left), knots[1:]) - left) / lengths for t in (start, stop))
    powers = range(np.shape(table.coefficients)[0], 0, -1)
    return stacked([lengths * (b**power - a**power) / power for power in powers])


def by_sample(table: Table, count: int, by_coefficient: Numbers) -> Numbers:
    """Derivatives by the coefficients, (power, piece, ...), as those by the `count` samples."""
    powers, pieces, *rest = by_coefficient.shape
    if powers == 4:  # a spline
        return np.tensordot(_spline_matrix(table.times.tobytes()), by_coefficient, 2)
    if pieces == count:  # steps, one for each sample
        return np.asarray(by_coefficient[0])
    found = np.zeros((count, *rest), by_coefficient.dtype)
    found[:-1] = by_coefficient[-1]
    if powers == 2:  # lines
        found[:-1] -= by_coefficient[0]
        found[1:] += by_coefficient[0]
    return found


def area_gradient(table: Table, count: int) -> Complexes:
    """The gradient of log ∫|table|: by each sample's real part, plus i times by its imaginary."""
    moments = sign_moments(table.coefficients) * np.diff(table.times)
    return np.asarray(by_sample(table, count, moments)[:, None] * (table.scale / table.area))


def integral_gradient(table: Table, count: int, start: Any, stop: Any) -> Complexes:
    """The gradient of log |∫table| between two times, in the form of `area_gradient`."""
    moments = moments_between(table, start, stop)
    integral = (table.coefficients[..., None] * moments).sum(axis=(0, 1))
    divisor = integral + (integral == 0) + 0j  # 1 in place of 0
    return np.asarray(by_sample(table, count, moments) / np.conj(divisor))


@lru_cache(maxsize=4)
def _spline_matrix(times: bytes) -> Reals:
    """The linear map from samples to a spline's coefficients, shape (sample, power, piece)."""
    knots = np.frombuffer(times)
    return spline_coefficients(knots, np.eye(len(knots)))


def area_slope(coefficients: Dual, times: Any) -> float:
    """The derivative of ∫|table| as its coefficients and times move."""
    lengths = times[1:] - times[:-1]
    along = (sign_moments(coefficients.value).conj() * coefficients.slope).real.sum(axis=0)
    stretch = mean_modulus(coefficients.value) * slope_of(lengths)
    return float((along * value_of(lengths) + stretch).sum())
