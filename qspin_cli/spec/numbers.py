"""Numbers and ranges as a physicist types them. Nothing is passed to `eval`."""

import ast
import cmath
import math
import numbers
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qspin_cli.maths.arrays import Reals
from qspin_cli.spec import limits
from qspin_cli.spec.problems import InputError, Problems, show

_CONSTANTS = {"pi": math.pi, "Pi": math.pi, "PI": math.pi, "i": 1j, "j": 1j}
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "π": "pi", "^": "**"})
_LITERAL = re.compile(
    r"(?<![\w.])(\d[\d_]*\.?\d*|\.\d+)(?:[eEdD]([-+]?\d+))?(\s*(?:pi|[ij])\b)?", re.ASCII
)


def _python_literal(match: re.Match[str]) -> str:
    """010 is ten, 1.0d-3 is Fortran's 1e-3, and 2pi is one number."""
    digits, exponent, unit = match.groups()
    literal = f"{digits}{'' if '.' in digits else '.'}e{exponent or 0}"
    return f"({literal}*{unit})" if unit else f"({literal})"


def _evaluate(node: ast.expr) -> complex:
    match node:
        case ast.Constant(value=float(value)):
            return value
        case ast.Name(id=name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand))  # type: ignore[no-any-return]
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))  # type: ignore[no-any-return]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            x = _evaluate(argument)
            return getattr(cmath if isinstance(x, complex) else math, name)(x)  # type: ignore[no-any-return]
    raise SyntaxError


def _parse(text: str) -> complex:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"is over {limits.EXPRESSION_LENGTH} characters long; write a plain number"
        )
    try:
        return float(text)
    except ValueError:
        pass
    if re.fullmatch(r"[-+]?\.(nan|inf)", text.lower()):
        return math.nan
    if re.fullmatch(r"\s*[-+−]?\d*,\d+([eE][-+]?\d+)?\s*", text):
        raise InputError(
            f"{show(text)} has a comma; write decimals with a point, and no separator for thousands"
        )
    # A power binds to the unit alone in 2pi^2, so that form is left to fail rather than be misread.
    source = text.translate(_SIGNS).strip()
    try:
        if not source.isascii() or "#" in source or re.search(r"[\d.]\s*(pi|[ij])\s*\*\*", source):
            raise SyntaxError
        if re.search(r"/\s*[\d.]+([eEdD][-+]?\d+)?\s*(pi|[ij])", source):
            raise InputError(
                f"{show(text)} can be read in two ways; add brackets, as in 1/(2*pi) or (1/2)*i"
            )
        source = _LITERAL.sub(_python_literal, source)
        if re.search(r"""\)\s*[\w(\[]|['"]""", source):
            raise SyntaxError
        return _evaluate(ast.parse(source, mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, MemoryError, RecursionError):
        raise InputError(
            f"expected a number, such as 0.1, 1e-3, 2*pi or 10*sqrt(2), but found {show(text)}"
        ) from None
    except (ArithmeticError, ValueError):
        raise InputError(f"{show(text)} has no finite value; check the expression") from None


def complex_number(value: object) -> complex:
    """A finite number, as a float unless it has an imaginary part."""
    if isinstance(value, str):
        number = complex(_parse(value))
    elif isinstance(value, numbers.Complex) and not isinstance(value, bool):
        number = complex(value) if abs(value) < 1e300 else math.inf  # type: ignore[operator]
    else:
        raise InputError(f"expected one number, but found {show(value)}")
    if not cmath.isfinite(number):
        raise InputError(f"{show(value)} is not a finite number; give a finite one")
    size = max(abs(number.real), abs(number.imag))
    if size > limits.MAGNITUDE or 0 < size < 1 / limits.MAGNITUDE:
        raise InputError(
            f"{show(value)} is outside {1 / limits.MAGNITUDE:g} to {limits.MAGNITUDE:g} in size;"
            " choose other units"
        )
    return number if number.imag else number.real


def real(value: object) -> float:
    number = complex_number(value)
    if number.imag:
        raise InputError(f"must be real, but is {show(value)}")
    return number.real


def positive(value: object) -> float:
    if (number := real(value)) <= 0:
        raise InputError(f"must be greater than 0, but is {number:g}")
    return number


def non_negative(value: object) -> float:
    if (number := real(value)) < 0:
        raise InputError(f"must be 0 or more, but is {number:g}")
    return number


def whole(least: int, most: float) -> Callable[[object], int]:
    def read(value: object) -> int:
        digits = isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 40
        exact = digits or (isinstance(value, numbers.Integral) and not isinstance(value, bool))
        number = int(value) if exact else real(value)  # type: ignore[call-overload]
        if number != int(number) or not least <= number <= most:
            raise InputError(
                f"must be a whole number from {least} to {int(most):,}, but is {show(value)}"
            )
        return int(number)

    return read


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def list_of(read: Callable[[object], Any], example: str) -> Callable[[object], tuple[Any, ...]]:
    def read_all(values: Any) -> tuple[Any, ...]:
        if not is_list(values) or not len(values):
            found = "an empty list" if is_list(values) else show(values)
            raise InputError(f"expected a list such as {example}, but found {found}")
        try:
            return tuple(read(value) for value in values)
        except InputError:
            problems = Problems()
            for index, value in enumerate(values):
                with problems.under(str(index)):
                    read(value)
                if len(problems.found) > 5:
                    break
            raise InputError(*problems.found) from None

    return read_all


@dataclass(frozen=True)
class Span:
    """`count` evenly spaced values, with both ends included."""

    start: float
    stop: float
    count: int

    def __len__(self) -> int:
        return self.count

    def __str__(self) -> str:
        return f"{self.start!r}:{self.stop!r}:{self.count}"


Grid = Span | tuple[float, ...]


def grid_values(grid: Grid) -> Reals:
    return (
        np.linspace(grid.start, grid.stop, grid.count) if isinstance(grid, Span) else np.array(grid)
    )


def grid_ends(grid: Grid) -> tuple[float, float]:
    """The least and the greatest value."""
    values = (grid.start, grid.stop) if isinstance(grid, Span) else grid
    return min(values), max(values)


def grid(value: object) -> Grid:
    """start:stop:count, or a list."""
    if isinstance(value, Span):
        return value
    if is_list(value):
        return list_of(real, "[0.2, 0.5, 1]")(value)
    parts = value.split(":") if isinstance(value, str) else []
    if len(parts) != 3:
        raise InputError(
            "expected a range start:stop:count, such as 0.2:1.2:500, or a list, but found"
            f" {show(value)}"
        )
    start, stop = real(parts[0].strip()), real(parts[1].strip())
    try:
        count = whole(1, limits.GRID_POINTS)(parts[2].strip())
    except InputError as error:
        raise InputError(f"in start:stop:count, the count {error}") from None
    if start == stop and count > 1:
        raise InputError(f"the range {show(value)} is empty; give it two different ends")
    if start != stop and count == 1:
        raise InputError(
            f"the range {show(value)} needs a count of at least 2 to include both ends"
        )
    return Span(start, stop, count)
