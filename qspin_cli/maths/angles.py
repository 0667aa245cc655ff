"""Angles ω·t that keep their digits at late times, and their sines and cosines.

All three circular functions go through tan(x/2). NumPy vectorises the double-precision tangent
but not the sine or cosine, and one tangent gives both.
"""

from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.arrays import Complexes, Parameter, Reals


def _leading_bits(x: Parameter) -> Parameter:
    """The first 26 bits of x (Veltkamp). The product of two such numbers is exact."""
    scaled = x * (2.0**27 + 1)
    return scaled - (scaled - x)


def reduced_product(frequency: Parameter, time: Reals) -> Reals:
    """frequency·time, less a multiple of 2π, without the rounding error of the product."""
    if isinstance(frequency, float) and frequency == 0:
        return np.zeros_like(time)
    frequency_head, time_head = _leading_bits(frequency), _leading_bits(time)
    exact = frequency_head * time_head
    rest = frequency_head * (time - time_head) + (frequency - frequency_head) * time
    # The tangent reduces its argument exactly, however large.
    return np.asarray(2 * np.arctan(np.tan(0.5 * exact)) + rest)


@dataclass(frozen=True)
class Instants:
    """The times base + offset, left unsummed so that a late base costs the offset no digits.

    Both arrays end in an axis of length 1, against which the members of a batch broadcast.
    """

    base: Reals
    offset: Reals

    @classmethod
    def at(cls, times: Reals) -> "Instants":
        """Plain times, with no offset."""
        return cls(times[:, None], np.zeros((1, 1)))

    def angle(self, frequency: Parameter) -> Reals:
        """frequency·t, less a multiple of 2π."""
        return reduced_product(frequency, self.base) + frequency * self.offset

    def since(self, origin: Parameter) -> Reals:
        """t − origin, without losing the digits of the offset."""
        return (self.base - origin) + self.offset


def _half_angle(angle: Reals) -> tuple[Reals, Reals]:
    """tan(angle/2), and 1 + cos(angle)."""
    tangent = 0.5 * angle
    np.tan(tangent, out=tangent)
    scale = tangent * tangent
    scale += 1
    return tangent, np.divide(2, scale, out=scale)


def sine(angle: Reals) -> Reals:
    tangent, scale = _half_angle(angle)
    tangent *= scale
    return tangent


def cosine(angle: Reals) -> Reals:
    _, scale = _half_angle(angle)
    scale -= 1
    return scale


def phasor(angle: Reals, factor: Parameter = 1.0) -> Complexes:
    """factor·exp(i·angle), for a real factor that broadcasts to the shape of the angle."""
    tangent, scale = _half_angle(angle)
    scale *= factor
    result = np.empty(angle.shape, complex)
    np.subtract(scale, factor, out=result.real)
    np.multiply(tangent, scale, out=result.imag)
    return result
