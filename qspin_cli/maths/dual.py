"""Numbers that carry their derivative along, through ordinary arithmetic and NumPy's functions.

A `Dual` is put in the place of a key, and comes out in every number that depends on that key. It
cannot be turned into a float or an array, so no derivative is dropped unnoticed.

Where a function has a kink, the slope is the one for a growing key.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]


class NoDerivative(Exception):
    """A `Dual` met an operation that has no rule for its slope."""

    def __init__(self, operation: str = "", what: str = "a number that changes in steps") -> None:
        super().__init__(operation, what)
        self.what = what  # for the user: what the key moves that cannot be followed


class Dual(NDArrayOperatorsMixin):
    """A value and its slope (its derivative by some key), which broadcast against each other.

    The slope may have one more axis in front, over several keys. It is then indexed as `x[..., i]`.
    """

    __slots__ = ("slope", "value")

    def __init__(self, value: Any, slope: Any = 1.0) -> None:
        self.value, self.slope = value, slope

    def __repr__(self) -> str:
        return f"Dual({self.value!r}, {self.slope!r})"

    def __bool__(self) -> bool:
        """A number that is zero only for now must not be left out."""
        return True

    def __float__(self) -> NoReturn:
        raise NoDerivative("float")

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise NoDerivative("array")

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: object) -> "Dual":
        return linearly(lambda array: array[index], self)  # type: ignore[no-any-return]

    @property
    def real(self) -> "Dual":
        return Dual(np.real(self.value), np.real(self.slope))

    @property
    def imag(self) -> "Dual":
        return Dual(np.imag(self.value), np.imag(self.slope))

    def conjugate(self) -> "Dual":
        return Dual(np.conj(self.value), np.conj(self.slope))

    # The commonest operators go round NumPy's dispatch, which takes five times as long as they do.

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Dual):
            return Dual(np.add(self.value, other.value), self.slope + other.slope)
        return Dual(np.add(self.value, other), self.slope)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Dual):
            slope = self.slope * other.value + self.value * other.slope
            return Dual(np.multiply(self.value, other.value), slope)
        return Dual(np.multiply(self.value, other), self.slope * other)

    __radd__, __rmul__ = __add__, __mul__

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: "NumberOrDual", **options: tuple[object, ...]
    ) -> object:
        """The chain rule, for the operators and for NumPy's elementwise functions."""
        name = ufunc.__name__
        # `x += y` gives a new number, as it does for a float.
        in_place = options and set(options) == {"out"} and options["out"][0] is inputs[0]
        if method != "__call__" or (options and not in_place):
            raise NoDerivative(name)
        values = [x.value if isinstance(x, Dual) else x for x in inputs]
        result = ufunc(*values)
        if name in _STEPWISE:
            return result
        if name in ("maximum", "minimum"):
            a, b = map(slope_of, inputs)
            chosen = np.where(result == values[0], a, b)
            return Dual(result, np.where(values[0] == values[1], ufunc(a, b), chosen)[()])
        if name not in _RULES:
            raise NoDerivative(name)
        slopes = [
            rule(x.slope, result, *values)
            for rule, x in zip(_RULES[name], inputs, strict=True)
            if isinstance(x, Dual)
        ]
        return Dual(result, slopes[0] + slopes[1] if slopes[1:] else slopes[0])

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        inputs: Sequence[object],
        options: object,
    ) -> object:
        if options or function.__name__ not in _FUNCTIONS:
            raise NoDerivative(function.__name__)
        return _FUNCTIONS[function.__name__](*inputs)


# What a key, or anything that follows from keys, can be: one number, a batch of them, or a `Dual`.
RealOrDual: TypeAlias = float | NDArray[np.float64] | Dual
NumberOrDual: TypeAlias = complex | _Array | Dual  # real or complex
ArrayOrDual: TypeAlias = _Array | Dual  # has a shape, and can be indexed


def value_of(x: object) -> Any:
    """The value of a `Dual`, or a plain number as it is."""
    return x.value if isinstance(x, Dual) else x


def slope_of(x: object) -> Any:
    """The slope of a `Dual`, or 0 for a plain number."""
    return x.slope if isinstance(x, Dual) else 0.0


def holds_dual(item: object) -> bool:
    """Whether it is a `Dual`, or a dataclass, tuple or mapping with one anywhere inside."""
    if item is None or isinstance(item, (float, int, complex, np.ndarray, str)):
        return False
    if isinstance(item, (tuple, list)):
        return any(map(holds_dual, item))
    if isinstance(item, Mapping):
        return any(map(holds_dual, item.values()))
    if is_dataclass(item):
        return any(holds_dual(getattr(item, f.name)) for f in fields(item))
    return isinstance(item, Dual)


def frozen(item: Any) -> Any:
    """A copy of a number, tuple, mapping or dataclass, with each `Dual` replaced by its value."""
    if isinstance(item, Dual) or not holds_dual(item):
        return value_of(item)
    if isinstance(item, Mapping):
        return {name: frozen(x) for name, x in item.items()}
    if isinstance(item, tuple | list):
        return getattr(item, "_make", tuple)(map(frozen, item))
    return replace(item, **{f.name: frozen(getattr(item, f.name)) for f in fields(item)})


def linearly(function: Callable[[Any], object], x: object) -> Any:
    """Applies a linear function to an array, or to both the value and the slope of a `Dual`."""
    if not isinstance(x, Dual):
        return function(x)
    value, slope = np.asarray(x.value), np.asarray(x.slope)
    if slope.shape[slope.ndim - value.ndim :] != value.shape or slope.ndim < value.ndim:
        slope = np.broadcast_to(slope, np.broadcast_shapes(value.shape, slope.shape))
    return Dual(function(value), function(slope))


def stacked(items: Sequence[NumberOrDual], axis: int = 0) -> Any:
    """Numbers or arrays, broadcast and joined along a new axis."""
    values, slopes = [*map(value_of, items)], [*map(slope_of, items)]
    shape = np.broadcast_shapes(*map(np.shape, values))

    def stack(parts: list[_Array]) -> _Array:
        return (
            np.stack([np.broadcast_to(x, shape) for x in parts], axis) if shape else np.array(parts)
        )

    moves = any(isinstance(x, Dual) for x in items)
    return Dual(stack(values), stack(slopes)) if moves else stack(values)


def not_below_zero(x: RealOrDual, rounding: RealOrDual) -> Any:
    """max(x, 0). Where x is 0 within rounding, it has the slope of the side on which x > 0."""
    value = np.maximum(value_of(x), 0.0)
    value = value if value.ndim else float(value)
    return Dual(value, x.slope * (x.value >= -value_of(rounding))) if isinstance(x, Dual) else value


def _of_modulus(slope: _Array, modulus: _Array, x: _Array) -> object:
    """The slope of |x|."""
    along = np.real(np.conj(x) * slope) / np.where(modulus == 0, 1, modulus)
    return np.where(modulus == 0, np.abs(slope), along)[()]


def _of_base(slope: _Array, power: _Array, base: _Array, exponent: _Array) -> object:
    """The slope of a power as its base moves."""
    return slope * exponent * np.power(base, np.where(exponent == 0, 0.0, exponent - 1.0))


def _of_exponent(slope: _Array, power: _Array, base: _Array, exponent: _Array) -> object:
    """The slope of a power as its exponent moves."""
    base = np.where(base == 0, 1.0, base)
    return slope * power * np.log(base + 0j if np.iscomplexobj(power) else base)


# For each argument of a function: what its slope s adds, given the result y and the arguments.
_RULES: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda s, y, a, b: s, lambda s, y, a, b: s),
    "subtract": (lambda s, y, a, b: s, lambda s, y, a, b: -s),
    "multiply": (lambda s, y, a, b: s * b, lambda s, y, a, b: a * s),
    "matmul": (lambda s, y, a, b: s @ b, lambda s, y, a, b: a @ s),
    "divide": (lambda s, y, a, b: np.divide(s, b), lambda s, y, a, b: -s * y / b),
    "remainder": (lambda s, y, a, b: s, lambda s, y, a, b: -s * np.round((a - y) / b)),
    "power": (_of_base, _of_exponent),
    "positive": (lambda s, y, x: s,),
    "negative": (lambda s, y, x: -s,),
    "conjugate": (lambda s, y, x: np.conj(s),),
    "absolute": (_of_modulus,),
    "sqrt": (lambda s, y, x: s / (2 * y),),
    "exp": (lambda s, y, x: s * y,),
    "expm1": (lambda s, y, x: s * np.exp(x),),
    "log": (lambda s, y, x: np.divide(s, x),),
    "sin": (lambda s, y, x: s * np.cos(x),),
    "cos": (lambda s, y, x: -s * np.sin(x),),
    "tan": (lambda s, y, x: s * (1 + y * y),),
    "arcsin": (lambda s, y, x: s / np.cos(y),),
    "arccos": (lambda s, y, x: -s / np.sin(y),),
    "arctan": (lambda s, y, x: s / (1 + x * x),),
    "sinh": (lambda s, y, x: s * np.cosh(x),),
    "cosh": (lambda s, y, x: s * np.sinh(x),),
    "tanh": (lambda s, y, x: s * (1 - y * y),),
    "erf": (lambda s, y, x: s * np.exp(-x * x) * (2 / math.sqrt(math.pi)),),
}
# Their results are constant between their steps, and are plain numbers.
_STEPWISE = frozenset(
    ("sign", "floor", "ceil", "isfinite", "isnan", "equal", "not_equal")
) | frozenset(("less", "less_equal", "greater", "greater_equal"))


def _where(condition: _Array, a: NumberOrDual, b: NumberOrDual) -> Dual:
    return Dual(*(np.where(condition, part(a), part(b)) for part in (value_of, slope_of)))


def _concatenate(parts: Sequence[ArrayOrDual], axis: int = 0) -> Dual:
    slopes = [np.broadcast_to(slope_of(part), np.shape(part)) for part in parts]
    return Dual(np.concatenate([*map(value_of, parts)], axis), np.concatenate(slopes, axis))


# The other functions of NumPy that a `Dual` can go through.
_FUNCTIONS: dict[str, Callable[..., object]] = {
    "where": _where,
    "concatenate": _concatenate,
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "real": lambda x: x.real,
    "imag": lambda x: x.imag,
    "ndim": lambda x: np.ndim(x.value),
    "shape": lambda x: np.shape(x.value),
    "iscomplexobj": lambda x: np.iscomplexobj(x.value) or np.iscomplexobj(x.slope),
}
