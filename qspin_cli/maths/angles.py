"""Angles ω·t that keep their digits at late times, their sines and cosines, and when they recur.

All three circular functions go through tan(x/2). NumPy vectorises the double-precision tangent
but not the sine or cosine, and one tangent gives both.
"""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.arrays import Complexes, Integers, Parameter, Reals
from qspin_cli.maths.dual import Dual, value_of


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

    @classmethod
    def of(cls, times: Reals) -> "Instants":
        """Times that have their axis of members already. A `Dual`'s slope goes to the offset."""
        return cls(value_of(times), times - value_of(times))

    def angle(self, frequency: Parameter) -> Reals:
        """frequency·t, less a multiple of 2π."""
        angle = reduced_product(value_of(frequency), self.base) + frequency * self.offset
        if isinstance(frequency, Dual):
            angle = angle + Dual(0.0, frequency.slope * self.base)
        return angle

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
    """sin of an array, faster than NumPy's."""
    tangent, scale = _half_angle(angle)
    tangent *= scale
    return tangent


def cosine(angle: Reals) -> Reals:
    """cos of an array, faster than NumPy's."""
    _, scale = _half_angle(angle)
    scale -= 1
    return scale


def phasor(angle: Reals, factor: Parameter = 1.0) -> Complexes:
    """factor·exp(i·angle), for a real factor that broadcasts to the shape of the angle."""
    if isinstance(angle, Dual):
        value = phasor(angle.value, factor)
        return Dual(value, 1j * angle.slope * value)
    tangent, scale = _half_angle(angle)
    scale *= factor
    result = np.empty(angle.shape, complex)
    np.subtract(scale, factor, out=result.real)
    np.multiply(tangent, scale, out=result.imag)
    return result


# Frequencies that were meant to be in a ratio may miss it by the rounding of a few operations.
RATIO_TOLERANCE = 4e-15


def low_ratios(ratio: Reals, most: int) -> tuple[Integers, Integers]:
    """Coprime p and q, at most `most`, with p/q = ratio to rounding. Both are 0 if none exist."""
    found = np.zeros((2, len(ratio)))
    # The convergents p/q of the continued fraction start from 0/1 and 1/0.
    previous, current = np.eye(2)[::-1, :, None] * np.ones(len(ratio))
    rest = ratio
    # The convergents of the continued fraction outgrow `most` as fast as Fibonacci numbers do.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for _ in range(2 + math.ceil(1.5 * math.log2(most))):
            whole = np.floor(rest)
            previous, current = current, whole * current + previous
            p, q = current
            hit = (np.abs(p - ratio * q) <= RATIO_TOLERANCE * p) & (np.maximum(p, q) <= most)
            found = np.where(hit & (found[1] == 0), current, found)
            if not np.any(q <= most):
                break
            rest = 1 / (rest - whole)
    p, q = found.astype(np.int64)
    return p, q


def _least_residue(count: int, modulus: int, step: int, offset: int) -> int:
    """The least (step·k + offset) mod modulus for 0 ≤ k < count, by Euclid's descent."""
    least = offset
    while count > 0:
        if 2 * step > modulus:  # walk backwards, in short steps
            step, offset = modulus - step, (step * (count - 1) + offset) % modulus
        least = min(least, offset)
        if step == 0:
            break
        # The only other candidates come just after a wrap, and are a like sequence modulo the step.
        count = (step * (count - 1) + offset) // modulus
        modulus, step, offset = step, -modulus % step, (offset - modulus) % step
    return least


def closest_turns(step: float, offset: float, count: int) -> tuple[int, int]:
    """The k < count at which the angle step·k + offset is closest to 0, from above and below."""
    modulus = 2**127 - 1  # a prime, so that k can be recovered from its residue
    a = round(step / math.tau * modulus) % modulus or 1
    b = round(offset / math.tau * modulus) % modulus
    above = _least_residue(count, modulus, a, b)
    below = -_least_residue(count, modulus, modulus - a, -b % modulus)
    inverse = pow(a, -1, modulus)
    return (above - b) * inverse % modulus, (below - b) * inverse % modulus
