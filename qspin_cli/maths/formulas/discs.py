"""Interval arithmetic in the complex plane: what a formula does while t ranges over a disc.

A function that is analytic and moderate on a disc has no narrow feature near the disc's center
(Cauchy's estimate). abs, sign, min, max and mod continue the branch that they have at the center,
so their switches must be located beforehand. A bound that overflows is inf or NaN.

`enclosure` gives that bound, and `rounding_error` one on what rounding does to a value. Both work
through the formula with a rule for each operation, on arrays of many discs at once.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qspin_cli.maths.arrays import ROUNDOFF, Flags, Numbers, Reals
from qspin_cli.maths.expressions import OPERATIONS, Tree
from qspin_cli.maths.formulas.operations import Line, Values, run, steps_of

# A function that stays below this is about to underflow, and counts as constant.
_VANISHED = 1e-300

_ZERO = np.zeros(())


Flag: TypeAlias = Flags | np.bool_ | bool


class Disc(NamedTuple):
    """A disc in the complex plane that holds all the values of a function on a disc of t."""

    value: Numbers  # at the center
    radius: Numbers  # the farthest that it gets from there
    least: (
        Numbers  # a lower bound on its modulus, which still tells something if the radius is huge
    )
    size: Numbers  # about what its modulus would be near the center if nothing cancelled
    analytic: Flag

    @property
    def most(self) -> Numbers:
        """An upper bound on its modulus."""
        most: Numbers = abs(self.value) + self.radius
        return most


# An argument of an operation is a plain number, or a batch of them, if it does not depend on t.
Operand: TypeAlias = Disc | Numbers


def as_disc(x: Operand) -> Disc:
    """A disc as it is, or a plain number as a disc of radius 0."""
    return x if isinstance(x, Disc) else Disc(x, _ZERO, abs(x), abs(x), np.True_)


def _of_line(line: Line) -> Disc:
    modulus, radius = abs(line.base), np.abs(line.offset)
    return Disc(line.base, radius, np.fmax(modulus - radius, 0), modulus + radius, np.True_)


def _made(
    value: Numbers,
    radius: Numbers,
    analytic: Flag,
    least: Numbers | float = 0.0,
    spare: Numbers | float = 0.0,
) -> Disc:
    """A disc about a value. `spare` is the size that the function has even where it is 0."""
    modulus = abs(value)
    return Disc(value, radius, np.fmax(modulus - radius, least), modulus + spare, analytic)


def _negative(x: Disc) -> Disc:
    return Disc(-x.value, *x[1:])


def _add(a: Operand, b: Operand) -> Disc:
    a, b = as_disc(a), as_disc(b)
    value, radius = a.value + b.value, a.radius + b.radius
    least = np.fmax(np.fmax(a.least - b.most, b.least - a.most), np.fmax(abs(value) - radius, 0))
    return Disc(value, radius, least, a.size + b.size, a.analytic & b.analytic)


def _multiply(a: Operand, b: Operand) -> Disc:
    if not isinstance(a, Disc):
        return _multiply(as_disc(b), a)
    if not isinstance(b, Disc):
        factor = abs(b)
        return Disc(a.value * b, a.radius * factor, a.least * factor, a.size * factor, a.analytic)
    radius = abs(a.value) * b.radius + a.radius * b.most
    # A factor that is 0 throughout leaves nothing of the other, however wild its bound.
    radius = np.where((a.most == 0) | (b.most == 0), 0.0, radius)
    least = np.fmax(a.least * b.least, 0)
    return Disc(a.value * b.value, radius, least, a.size * b.size, a.analytic & b.analytic)


def _held(x: Disc, result: Disc, bounded: Flag = False) -> Disc:
    """The result, made constant where its argument x is, even if it is singular there.

    If the function is bounded there, an argument that moves by less than its rounding counts too,
    as at the corners of asin(sin(t)).
    """
    fixed = x.radius <= np.where(bounded & (x.size < np.inf), ROUNDOFF * x.size, 0.0)
    if not np.any(fixed):
        return result
    radius, analytic = np.where(fixed, 0.0, result.radius), result.analytic | (fixed & x.analytic)
    return result._replace(radius=radius, analytic=analytic)


def _reciprocal(x: Disc) -> Disc:
    value = 1 / x.value
    radius = np.fmin(x.radius * abs(value) / x.least, 1 / x.least + abs(value))
    return _held(x, _made(value, radius, x.analytic & (x.least > 0), np.fmax(1 / x.most, 0)))


def _divide(a: Operand, b: Operand) -> Disc:
    return _multiply(a, _reciprocal(b) if isinstance(b, Disc) else np.divide(1.0, b))


def _exp(x: Disc) -> Disc:
    most = np.exp(x.value.real + x.radius)
    radius = np.where(most < _VANISHED, 0.0, -most * np.expm1(-x.radius))
    value = np.exp(x.value)
    return Disc(value, radius, np.fmax(np.exp(x.value.real - x.radius), 0), abs(value), x.analytic)


def _off_the_cut(x: Disc) -> Flag:
    """Whether x keeps off 0, and a complex x off the negative axis too."""
    if not np.iscomplexobj(x.value):
        return x.least > 0
    return np.where(x.value.real > 0, abs(x.value), abs(x.value.imag)) > x.radius


def _log(x: Disc) -> Disc:
    radius = -np.log1p(-x.radius / abs(x.value))
    return _held(x, _made(np.log(x.value), radius, x.analytic & _off_the_cut(x), spare=1.0))


def _whole_power(x: Disc, n: Numbers) -> Disc:
    """x^n, for a whole n ≥ 0."""
    if np.ndim(n) == 0 and n == 2:
        radius = x.radius * (2 * abs(x.value) + x.radius)
    else:
        radius = -(x.most**n) * np.expm1(-n * np.log1p(x.radius / abs(x.value)))
        radius = np.where((n == 0) | (x.radius == 0), 0.0, radius)
    return Disc(x.value**n, radius, x.least**n, x.size**n, x.analytic)


def _other_power(x: Disc, p: Numbers | float) -> Disc:
    value = np.power(x.value, p)
    radius = abs(value) * np.expm1(-np.abs(p) * np.log1p(-x.radius / abs(x.value)))
    least = _ZERO
    if not np.iscomplexobj(p):
        ends = np.power(x.least, p), np.power(x.most, p)
        radius = np.fmin(radius, np.where(p > 0, ends[1], ends[0]) + abs(value))
        least = np.fmax(np.where(p > 0, *ends), 0)
    return _held(x, _made(value, radius, x.analytic & _off_the_cut(x), least), p.real > 0)


def _either(first: Flag, a: Disc, b: Disc) -> Disc:
    return Disc(*(np.where(first, x, y) for x, y in zip(a, b, strict=True)))


def _power(x: Operand, p: Operand) -> Disc:
    if isinstance(p, Disc):
        return _exp(_multiply(p, _log(x) if isinstance(x, Disc) else np.log(x)))
    x = as_disc(x)
    if isinstance(p, float) and p >= 0 and p.is_integer():
        return _whole_power(x, p)
    whole = p == np.round(np.real(p))
    if not np.any(whole):
        return _other_power(x, p)
    raised = _whole_power(x, abs(p))
    return _either(whole, _either(np.real(p) < 0, _reciprocal(raised), raised), _other_power(x, p))


def _least_cosh(z: Numbers, radius: Numbers) -> Reals:
    """A lower bound on |cosh| near z, from |cosh(x + iy)|² = sinh²x + cos²y."""
    across = radius
    if np.iscomplexobj(z):
        across = radius + abs((z.imag + math.pi / 2) % math.pi - math.pi / 2)
    cosine = np.sin(np.fmax(math.pi / 2 - across, 0))
    return np.asarray(np.hypot(np.sinh(np.fmax(abs(z.real) - radius, 0)), cosine))


def _wave(name: str, sign: float) -> Callable[[Disc], Disc]:
    """The rule for sin, cos, sinh or cosh. Each has f″ = ±f, and |f′|² = |f² + sign|."""

    def rule(x: Disc) -> Disc:
        value, r = OPERATIONS[name](x.value), x.radius
        slope = np.fmin(np.sqrt(abs(value * value + sign)), abs(value) + 1)
        radius = 2 * abs(value) * np.sinh(r / 2) ** 2 + slope * np.sinh(r)
        least = _ZERO
        if name in ("sinh", "cosh"):
            least = _least_cosh(x.value if name == "cosh" else x.value + 0.5j * math.pi, r)
        return _made(value, radius, x.analytic, least, np.fmin(x.size, 1))

    return rule


def _sech(x: Disc) -> Disc:
    value, most = OPERATIONS["sech"](x.value), 1 / _least_cosh(x.value, x.radius)
    radius = np.fmin(x.radius * most * np.hypot(1, most), most + abs(value))
    radius, least = np.where(most < _VANISHED, 0.0, radius), np.exp(-abs(x.value.real) - x.radius)
    return _made(value, radius, x.analytic & (most < np.inf), np.fmax(least, 0))


def _tangent(name: str, turn: complex) -> Callable[[Disc], Disc]:
    """The rule for tanh z, or for tan z = −i·tanh(iz)."""

    def rule(x: Disc) -> Disc:
        value, sech = OPERATIONS[name](x.value), 1 / _least_cosh(turn * x.value, x.radius)
        radius = np.fmin(x.radius * sech * sech, np.hypot(1, sech) + abs(value))
        return _made(value, radius, x.analytic & (sech < np.inf), spare=np.fmin(x.size, 1))

    return rule


def _inverse(name: str, turn: complex, power: float) -> Callable[[Disc], Disc]:
    """The rule for asin, acos or atan. With z = turn·x, the slope is |1 − z²|^(−power) in size."""

    def rule(x: Disc) -> Disc:
        z, r = turn * x.value, x.radius
        gaps = abs(z - 1) - r, abs(z + 1) - r
        clear = (gaps[0] > 0) & (gaps[1] > 0)
        if np.iscomplexobj(x.value):  # it may cross a branch cut
            clear &= (abs(z.real) < 1) | (abs(z.imag) > r)
        radius = r / (gaps[0] * gaps[1]) ** power
        value, spare = OPERATIONS[name](x.value), np.fmin(x.size, 1)
        return _held(x, _made(value, radius, x.analytic & clear, spare=spare), power < 1)

    return rule


def _erf(x: Disc) -> Disc:
    z, r = x.value, x.radius
    steepest = np.exp((abs(z.imag) + r) ** 2 - np.fmax(abs(z.real) - r, 0) ** 2)
    radius = 2 / math.sqrt(math.pi) * r * steepest
    return _made(OPERATIONS["erf"](z), radius, x.analytic, spare=np.fmin(x.size, 1))


def _sinc(x: Disc) -> Disc:
    fading = 1 / np.fmax(x.least, 1)
    radius = 2 * fading * x.radius * np.cosh(abs(x.value.imag) + x.radius)
    return _made(OPERATIONS["sinc"](x.value), radius, x.analytic, spare=fading)


def _abs(x: Disc) -> Disc:
    if not np.iscomplexobj(x.value):
        return Disc(abs(x.value), *x[1:])
    # The root of x times its mirror image, which is singular where x is 0.
    return _held(x, Disc(abs(x.value), *x[1:4], x.analytic & (x.least > 0)))


def _sign(x: Disc) -> Disc:
    value = OPERATIONS["sign"](x.value)
    return Disc(value, np.zeros(np.shape(value)), abs(value), abs(value), np.True_)


def _extreme(name: str) -> Callable[[Operand, Operand], Disc]:
    def rule(a: Operand, b: Operand) -> Disc:
        a, b = as_disc(a), as_disc(b)
        value = OPERATIONS[name](a.value, b.value)
        return _either(value == a.value, a, b)._replace(value=value)

    return rule


def _mod(a: Operand, b: Operand) -> Disc:
    a, b = as_disc(a), as_disc(b)
    value = OPERATIONS["mod"](a.value, b.value)
    radius = a.radius + abs(np.round((a.value - value) / b.value)) * b.radius
    return _made(value, radius, a.analytic & b.analytic, spare=np.fmin(a.size, b.size))


RULES: dict[str, Callable[..., Disc]] = {
    "+": _add,
    "-": lambda a, b: _add(a, _negative(as_disc(b))),
    "*": _multiply,
    "/": _divide,
    "^": _power,
    "negative": _negative,
    "sqrt": lambda x: _other_power(x, 0.5),
    "exp": _exp,
    "log": _log,
    **{name: _wave(name, -1.0) for name in ("sin", "cos", "cosh")},
    "sinh": _wave("sinh", 1.0),
    "tan": _tangent("tan", 1j),
    "tanh": _tangent("tanh", 1.0),
    "sech": _sech,
    "asin": _inverse("asin", 1.0, 0.5),
    "acos": _inverse("acos", 1.0, 0.5),
    "atan": _inverse("atan", 1j, 1.0),
    "erf": _erf,
    "sinc": _sinc,
    "abs": _abs,
    "sign": _sign,
    "min": _extreme("min"),
    "max": _extreme("max"),
    "mod": _mod,
}


def enclosure(tree: Tree, values: Values, center: Reals, radius: Reals) -> Disc:
    """Discs that hold the formula's values, for t within the radius of each center."""
    with np.errstate(all="ignore"):
        time = Line(center, radius)
        found = as_disc(run(steps_of(tree), values, time, RULES, _of_line, lambda _, x, __: x))
    if np.shape(found.radius) == np.shape(found.value) == center.shape:
        return found
    return Disc(*np.broadcast_arrays(*found, center)[:-1])


# The same arithmetic bounds what rounding does, as the radius of a disc that grows at each step.
# A few rules differ, since here a disc may reach across a switch, or to a branch point.

# These operations do not round.
_EXACT = ("negative", "abs", "sign", "min", "max")


def _rounded_sign(x: Disc) -> Disc:
    return RULES["sign"](x)._replace(radius=2.0 * (x.radius > abs(x.value)))


def _rounded_extreme(name: str) -> Callable[[Operand, Operand], Disc]:
    def rule(a: Operand, b: Operand) -> Disc:
        found = RULES[name](a, b)
        reaches = (x.radius - abs(x.value - found.value) for x in map(as_disc, (a, b)))
        return found._replace(radius=np.fmax(*reaches))

    return rule


def _rounded_inverse(name: str) -> Callable[[Disc], Disc]:
    """The rule for asin or acos, which are steepest at ±1, where they move as a root does."""

    def rule(x: Disc) -> Disc:
        found = RULES[name](x)
        return found._replace(radius=np.fmin(found.radius, math.pi * np.sqrt(x.radius / 2)))

    return rule


_ROUNDING_RULES: dict[str, Callable[..., Disc]] = {
    **RULES,
    "sign": _rounded_sign,
    **{name: _rounded_extreme(name) for name in ("min", "max")},
    **{name: _rounded_inverse(name) for name in ("asin", "acos")},
}


def _rounded_line(line: Line) -> Disc:
    """A line's rounding, as a disc. Adding its offset to its base rounds even t itself."""
    modulus = abs(line.base)
    radius = np.maximum(np.abs(line.offset), ROUNDOFF * modulus)
    return Disc(line.base, radius, np.fmax(modulus - radius, 0), _ZERO, np.True_)


def _rounded(operation: str, x: Line | Disc, arguments: Sequence[object]) -> Line | Disc:
    """Adds an operation's own rounding to its result.

    A disc gets the size 0, so that no rule takes its radius for too small to matter.
    """
    if isinstance(x, Line):
        lines = [x] if operation in ("*", "/") else [y for y in arguments if isinstance(y, Line)]
        return Line(x.base, sum(np.abs(y.offset) for y in lines) + ROUNDOFF * abs(x.base))
    radius = x.radius if operation in _EXACT else x.radius + ROUNDOFF * abs(x.value)
    if not math.isfinite(np.sum(radius)):  # what overflows can only be a denominator
        radius = np.where(np.isfinite(x.value), np.where(np.isnan(radius), np.inf, radius), 0.0)
    return Disc(x.value, radius, x.least, _ZERO, np.True_)


def rounding_error(tree: Tree, values: Values, times: Reals) -> Reals:
    """A bound on a formula's rounding at each time: inf if no digit is left, 0 if undefined."""
    with np.errstate(all="ignore"):
        found = as_disc(
            run(steps_of(tree), values, Line(times, 0.0), _ROUNDING_RULES, _rounded_line, _rounded)
        )
    return np.asarray(found.radius + np.zeros(times.shape))
