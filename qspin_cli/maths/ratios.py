"""Rational ratios of frequencies, and near coincidences of phases."""

import math

import numpy as np

from qspin_cli.maths.arrays import Integers, Reals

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
