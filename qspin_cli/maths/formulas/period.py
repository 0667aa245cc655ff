"""Proves that a formula repeats with a stated period.

Samples could not: a pulse may come at any late time. So t must occur only in the phases of sin,
cos, tan and mod. Their own periods give one that the formula surely has, and over that it is
compared with itself, since it may repeat sooner, as abs(sin(t)) does.

A stated period is a double, and misses the true one by up to 1e-16 of itself. After a million
periods that is a phase of 1e-9, far above the tolerance, so `period_excess` finds it exactly.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import chain
from typing import TypeAlias

import numpy as np

from qspin_cli.maths.angles import RATIO_TOLERANCE
from qspin_cli.maths.arrays import Integers, Parameter, Reals
from qspin_cli.maths.expressions import Call, Tree, evaluate, fold, names_in
from qspin_cli.maths.formulas.faults import Fault, shown
from qspin_cli.maths.formulas.operations import Values, of_rows, values_at
from qspin_cli.maths.formulas.survey import survey

# 2π to 32 digits, as sin(π − x) = x.
TAU = Fraction(math.tau) + 2 * Fraction(math.sin(math.pi))

# The period of each function that has one.
_CYCLES = {"sin": math.tau, "cos": math.tau, "tan": math.pi, "exp": 1j * math.tau, "cycles": 1}

# The rest are empirical. The sure period may be this many of the stated one.
_MOST_PERIODS = 24

# The formula is compared with itself at these uneven places in each piece, from −1 to 1.
_LOOKS = np.array([-0.93, -0.61, -0.23, 0.17, 0.57, 0.91])
_MISMATCH = 1e-11  # the difference that is allowed, as a share of the mean size


# A rate is a sum of products, and each factor is a part of the tree without t, to the power ±1.
_Rate: TypeAlias = list[list[tuple[Tree, int]]]


@lru_cache(maxsize=1024)
def _phases(tree: Tree) -> list[tuple[str, _Rate]]:
    """Where t enters a formula other than linearly: each operation, and its argument's rate.

    The rate of mod is in cycles. What is linear in t to the end comes last, under the name "t".
    """
    found = []

    def times(rate: _Rate, factor: Tree, power: int = 1) -> _Rate:
        return [[*product, (factor, power)] for product in rate]

    def branch(call: Call, rates: list[_Rate]) -> _Rate:
        """Each part is its rate times t, plus something that only the phases move."""
        name, (first, last) = call.operation, (call.arguments[0], call.arguments[-1])
        first_fixed, last_fixed = "t" not in names_in(first), "t" not in names_in(last)
        if name in ("+", "-", "negative"):
            return [*chain(*rates[:-1]), *times(rates[-1], 1.0 if name == "+" else -1.0)]
        if name == "*" and (first_fixed or last_fixed):
            return times(rates[0], last) + times(rates[1], first)
        if name == "/" and last_fixed:
            return times(rates[0], last, -1)
        if name == "mod" and last_fixed:
            found.append(("cycles", times(rates[0], last, -1)))
        else:
            found.extend((name, rate) for rate in rates if rate)
        return []

    left_over: _Rate = fold(tree, lambda leaf: [[]] if leaf == "t" else [], branch)
    return [*found, ("t", left_over)]


def _inner_frequencies(tree: Tree, values: Values) -> Iterator[Reals]:
    """The cycles for each unit of time of every phase, or NaN if it does not repeat."""
    for name, rate in _phases(tree):
        slope = sum(
            math.prod(np.float_power(evaluate(factor, values), power) for factor, power in product)
            for product in rate
        )
        frequency = np.where(slope == 0, 0.0, np.divide(slope, _CYCLES.get(name, math.nan)))
        yield np.where(frequency.imag == 0, abs(frequency), math.nan)


def _exact_frequencies(tree: Tree, values: Values) -> Iterator[Fraction]:
    """`_inner_frequencies` without rounding, for one member of a formula that repeats."""
    for name, rate in _phases(tree):
        real = imaginary = Fraction()
        for product in rate:
            x, y = Fraction(1), Fraction()
            for factor, power in product:
                number = complex(evaluate(factor, values))
                a, b = Fraction(number.real), power * Fraction(number.imag)
                scale = (a * a + b * b or 1) if power < 0 else 1
                x, y = (x * a - y * b) / scale, (x * b + y * a) / scale
            real, imaginary = real + x, imaginary + y
        cycle = {"cycles": Fraction(1), "tan": TAU / 2}.get(name, TAU)
        yield max(abs(real), abs(imaginary)) / cycle


def period_excess(tree: Tree, values: Values, period: Parameter) -> Reals:
    """By how much the true period exceeds the stated one, which is a double. It has been checked.

    The phases may each have their own, as 0.3 is not three times 0.1 in doubles. The two rows are
    the middle of their range and half its width, for each member or for all.
    """
    columns = (x.tolist() for x in np.broadcast_arrays(np.atleast_1d(period), *values.values()))
    return np.array([_excess(tree, tuple(values), *row) for row in zip(*columns, strict=True)]).T


@lru_cache(maxsize=4096)
def _excess(
    tree: Tree, names: tuple[str, ...], period: float, *row: complex
) -> tuple[float, float]:
    stated, excesses = Fraction(period), []
    for frequency in _exact_frequencies(tree, dict(zip(names, row, strict=True))):
        if cycles := (frequency * stated).limit_denominator(_MOST_PERIODS):
            excesses.append(float(cycles / frequency - stated))
    least, most = min(excesses, default=0.0), max(excesses, default=0.0)
    return (least + most) / 2, (most - least) / 2


def check_period(tree: Tree, values: Values, period: Parameter) -> None:
    """Raises Fault unless the formula repeats after this time, for every member."""
    plain = [x for x in values.values() if not isinstance(x, np.ndarray)]
    if isinstance(period, np.ndarray) or len(plain) < len(values):
        _check(tree, values, period)
    else:
        _check_once(tree, tuple(values), float(period), *plain)


@lru_cache(maxsize=128)
def _check_once(tree: Tree, names: tuple[str, ...], period: float, *row: complex) -> None:
    _check(tree, dict(zip(names, row, strict=True)), period)


@np.errstate(all="ignore")
def _check(tree: Tree, values: Values, period: Parameter) -> None:
    *rows, length = np.broadcast_arrays(*_inner_frequencies(tree, values), np.atleast_1d(period))
    frequencies = np.array(rows)
    if (aperiodic := np.isnan(frequencies).any(axis=0)).any():
        raise Fault(
            "can have a 'period' only if t is always inside sin, cos, tan, mod or exp(i*…), at a"
            " steady rate; to repeat a pulse, write mod(t, the period) for t",
            int(aperiodic.argmax()),
        )
    cycles = frequencies * length * np.arange(1.0, _MOST_PERIODS + 1)[:, None, None]
    fits = (abs(cycles - cycles.round()) <= RATIO_TOLERANCE * cycles).all(axis=1)
    if not fits.any(axis=0).all():
        row = int(fits.any(axis=0).argmin())
        own = ", ".join(f"{1 / f:.16g}" for f in dict.fromkeys(frequencies[:, row]) if f)
        raise Fault(
            f"does not repeat after its 'period', {length[row]:.16g}, as its parts repeat after"
            f" {own}; give the period exactly, as in 2*pi/w",
            row,
        )
    multiples = 1 + fits.argmax(axis=0)
    if multiples.max() > 1:
        _compare(tree, values, length, multiples)


def _compare(tree: Tree, values: Values, period: Reals, multiples: Integers) -> None:
    """Raises Fault if the formula differs from itself one stated period later.

    Each feature is in some piece, and is missed one period later if the period is wrong.
    """
    found, which = survey(tree, values, 0.0, period * multiples)
    member = np.zeros(1, int) if which is None else np.unique(which, return_index=True)[1]
    pieces = found.pieces.chosen(found.pieces.half > 1e-12 * found.edges[-1, found.pieces.row])
    row, own = pieces.row, of_rows(found.values, pieces.row)
    times = pieces.middle + pieces.half * _LOOKS[:, None]
    shift = period[member[row] % len(period)]
    now, later = values_at(tree, own, times), values_at(tree, own, times + shift)
    # The later time is rounded, which matters on a steep piece.
    steep = 1e-14 * found.edges[-1, row] / pieces.half * abs(now).max(axis=0)
    excess = abs(later - now) - steep - _MISMATCH * (found.mass / found.edges[-1])[row]
    if (excess > 0).any():
        look, piece = np.unravel_index(np.nanargmax(excess), excess.shape)
        raise Fault(
            f"does not repeat after its 'period', {shift[piece]:.10g}: it is {now[look, piece]:.6g}"
            f" at {shown(times[look, piece], 0.0)}, and {later[look, piece]:.6g} one period later;"
            " correct the period",
            int(member[row[piece]]),
        )
