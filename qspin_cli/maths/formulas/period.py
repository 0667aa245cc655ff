"""Proves that a formula repeats with a stated period.

Samples could not: a pulse may come at any late time. So t must occur only in the phases of sin,
cos, tan and mod. Their own periods give one that the formula surely has, and over that it is
compared with itself, since it may repeat sooner, as abs(sin(t)) does.
"""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from qspin_cli.maths.angles import RATIO_TOLERANCE
from qspin_cli.maths.arrays import Parameter, Reals
from qspin_cli.maths.expressions import OPERATIONS, Call, Tree, evaluate
from qspin_cli.maths.formulas.faults import Fault, shown
from qspin_cli.maths.formulas.operations import FIXED, Values, of_rows, steps_of, values_at
from qspin_cli.maths.formulas.survey import survey

# 2π to 32 digits, as sin(π − x) = x.
TAU = Fraction(math.tau) + 2 * Fraction(math.sin(math.pi))

# The period of each function that has one.
_CYCLES = {"sin": math.tau, "cos": math.tau, "tan": math.pi, "exp": 1j * math.tau}

# The rest are empirical. The sure period may be this many of the stated one.
_MOST_PERIODS = 24

# The formula is compared with itself at these uneven places in each piece, from −1 to 1.
_LOOKS = np.array([-0.93, -0.61, -0.23, 0.17, 0.57, 0.91])
_MISMATCH = 1e-11  # the difference that is allowed, as a share of the mean size


def _inner_frequencies(tree: Tree, values: Values) -> list[Any]:
    """The cycles for each unit of time of every phase."""
    steps, found = steps_of(tree), []
    slopes: list[Any] = []  # each step is its slope times t, plus something that repeats

    def fixed(index: int) -> Any:
        return evaluate(steps[index].tree, values)

    for part, kind, inputs in steps:
        own = [slopes[index] for index in inputs]
        still = [steps[index].kind == FIXED for index in inputs]
        if not isinstance(part, Call) or not any(np.any(slope) for slope in own):
            slopes.append(float(part == "t" and kind != FIXED))
        elif (name := part.operation) in ("+", "-", "negative"):
            slopes.append(evaluate(Call(name, tuple(own)), {}))
        elif name == "*" and any(still):
            slopes.append(own[still.index(False)] * fixed(inputs[still.index(True)]))
        elif name == "/" and still[1]:
            slopes.append(np.divide(own[0], fixed(inputs[1])))
        else:
            cycle = fixed(inputs[1]) if name == "mod" and still[1] else _CYCLES.get(name, math.nan)
            frequency = np.divide(own[0], cycle)
            found.append(np.where(np.imag(frequency) == 0, abs(frequency), math.nan))
            slopes.append(0.0)
    return [*found, np.where(slopes[-1] == 0, 0.0, math.nan)]


def _exact_frequencies(tree: Tree, values: Values) -> list[Fraction]:
    """`_inner_frequencies` without rounding, for one member of a formula that repeats."""
    steps, found = steps_of(tree), []
    slopes: list[Any] = []  # pairs of a real and an imaginary part

    def times(slope: Any, index: int, power: int) -> Any:
        number = complex(evaluate(steps[index].tree, values))
        a, b = Fraction(number.real), power * Fraction(number.imag)
        scale = (a * a + b * b or 1) if power < 0 else 1
        return (slope[0] * a - slope[1] * b) / scale, (slope[0] * b + slope[1] * a) / scale

    for part, kind, inputs in steps:
        own = [slopes[index] for index in inputs]
        if not isinstance(part, Call) or not any(map(any, own)):
            slopes.append((Fraction(part == "t" and kind != FIXED), Fraction()))
        elif (name := part.operation) in ("+", "-", "negative"):
            slopes.append(tuple(OPERATIONS[name](*parts) for parts in zip(*own, strict=True)))
        elif name in ("*", "/"):
            moving = int(not any(own[0]))
            slopes.append(times(own[moving], inputs[1 - moving], 1 if name == "*" else -1))
        else:
            cycles = times(own[0], inputs[1], -1) if name == "mod" else [x / TAU for x in own[0]]
            found.append(max(map(abs, cycles)) * (2 if name == "tan" else 1))
            slopes.append((Fraction(), Fraction()))
    return found


def period_excess(tree: Tree, values: Values, period: Parameter) -> Reals:
    """By how much the true period exceeds the stated one, which is a double. It has been checked.

    The phases may each have their own, as 0.3 is not three times 0.1 in doubles. The two rows are
    the middle of their range and half its width, for each member or for all.
    """
    columns = (x.tolist() for x in np.broadcast_arrays(np.atleast_1d(period), *values.values()))
    return np.array([_excess(tree, tuple(values), *row) for row in zip(*columns, strict=True)]).T


@lru_cache(maxsize=4096)
def _excess(tree: Tree, names: tuple[str, ...], period: float, *row: Any) -> tuple[float, float]:
    stated, excesses = Fraction(period), []
    for frequency in _exact_frequencies(tree, dict(zip(names, row, strict=True))):
        if cycles := (frequency * stated).limit_denominator(_MOST_PERIODS):
            excesses.append(float(cycles / frequency - stated))
    least, most = min(excesses, default=0.0), max(excesses, default=0.0)
    return (least + most) / 2, (most - least) / 2


def check_period(tree: Tree, values: Values, period: Parameter) -> None:
    """Raises Fault unless the formula repeats after this time, for every member."""
    if any(isinstance(x, np.ndarray) for x in (period, *values.values())):
        _check(tree, values, period)
    else:
        _check_once(tree, tuple(values.items()), float(period))


@lru_cache(maxsize=128)
def _check_once(tree: Tree, values: tuple[tuple[str, Any], ...], period: float) -> None:
    _check(tree, dict(values), period)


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


def _compare(tree: Tree, values: Values, period: Any, multiples: Any) -> None:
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
