"""Numbers and ranges as a physicist types them. One that is given by parameters keeps its link."""

import cmath
import math
import numbers
import re
from collections.abc import Callable, Collection, Sequence, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits
from qspin_cli.case.expressions import Expression, Link, Linked, Unreadable, parse
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Operator


def _parse(text: str, has_names: bool) -> complex | Expression:
    """A number, or an expression that needs the values of its names."""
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
    if unit := re.fullmatch(r"\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*([kMGT]?Hz|[munpµμ]?s)\s*", text):
        is_frequency = unit[1].endswith("Hz")
        angular = ", and frequencies are angular, so 5 GHz is 2*pi*5" if is_frequency else ""
        raise InputError(
            f"{show(text)} has a unit; give all numbers in one unit of time, such as ns{angular}"
        )
    remedy = ""
    try:
        expression = parse(text)
        if isinstance(expression.tree, float | complex):
            return expression.tree
        if has_names or "t" in expression.names:
            return expression
    except Unreadable as error:
        remedy = f"; {error}" if has_names else ""
    raise InputError(
        f"expected a number, such as 0.1, 1e-3, 2*pi or 10*sqrt(2), but found {show(text)}{remedy}"
    )


def names_needed(value: object, known: Collection[str]) -> frozenset[str]:
    """The names in a value that is yet to be read. Raises InputError for others than the known."""
    found = value.link.expression if isinstance(value, Linked) else value
    if isinstance(found, str):
        found = _parse(found, True)
    if not isinstance(found, Expression):
        return links.NO_NAMES
    links.check_names(found, known)
    return found.names


def _shown(value: object, number: complex) -> str:
    """What the user wrote, and for a link what came of it."""
    return f"{show(number.plain())} = {number:.12g}" if isinstance(number, Linked) else show(value)


def as_written(number: Any) -> Any:
    """A number or a text that reads back as this number."""
    if isinstance(number, Linked):
        return number.plain()
    return f"{number.real!r}{number.imag:+}j" if isinstance(number, complex) else number


def _follow(link: Link) -> complex:
    """The value of a link. Raises InputError unless it is finite."""
    number: complex = link.value()
    if not cmath.isfinite(number):
        raise InputError(
            f"{show(link.plain())} has no finite value for {links.where(link.values)}; check the"
            " expression"
        )
    return number


def complex_number(value: object) -> complex:
    """Reads a finite number. It is a float unless it has an imaginary part."""
    if isinstance(value, str):
        found = _parse(value, bool(links.SCOPE.get()))
        number = _follow(Link.in_scope(found)) if isinstance(found, Expression) else found
    elif isinstance(value, Linked):
        outside = links.SCOPE.get() is None
        number = _follow(value.link if outside else Link.in_scope(value.link.expression))
    elif isinstance(value, numbers.Complex) and not isinstance(value, bool):
        number = complex(value) if abs(value) < 1e300 else math.inf  # type: ignore[operator]
    else:
        raise InputError(f"expected one number, but found {show(value)}")
    if not cmath.isfinite(number):
        raise InputError(f"{show(value)} is not a finite number; give a finite one")
    size = max(abs(number.real), abs(number.imag))
    if size > limits.MAGNITUDE or 0 < size < 1 / limits.MAGNITUDE:
        raise InputError(
            f"{_shown(value, number)} is outside {1 / limits.MAGNITUDE:g} to {limits.MAGNITUDE:g}"
            " in size; choose other units"
        )
    return number if number.imag or isinstance(number, Linked) else number.real


def expression_text(value: object) -> str:
    """The text of a formula, which may have been given as a number."""
    text = value if isinstance(value, str) else str(as_written(complex_number(value)))
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"is over {limits.FORMULA_LENGTH:,} characters long; split it into several terms"
        )
    return text


def formula(value: object) -> Link:
    """Reads an expression in t and the parameters."""
    if isinstance(value, Link):
        return value if links.SCOPE.get() is None else Link.in_scope(value.expression, "t")
    text = expression_text(value)
    try:
        return Link.in_scope(parse(text), "t")
    except Unreadable as error:
        raise InputError(
            f'expected a formula in t, such as "exp(-t^2)", but found {show(text)}; {error}'
        ) from None


def real(value: object) -> float:
    """Reads a finite real number."""
    number = complex_number(value)
    if number.imag:
        raise InputError(f"must be real, but is {_shown(value, number)}")
    return number  # type: ignore[return-value]


def positive(value: object) -> float:
    """Reads a number above 0."""
    if (number := real(value)) <= 0:
        raise InputError(f"must be greater than 0, but is {number:g}")
    return number


def non_negative(value: object) -> float:
    """Reads a number that is 0 or more."""
    if (number := real(value)) < 0:
        raise InputError(f"must be 0 or more, but is {number:g}")
    return number


def whole(least: int, most: float) -> Callable[[object], int]:
    """A reader of whole numbers from `least` to `most`."""
    return partial(read_whole, least=least, most=most)


def read_whole(value: object, least: int, most: float) -> int:
    digits = isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 40
    exact = digits or (isinstance(value, numbers.Integral) and not isinstance(value, bool | Linked))
    number: Any = int(value) if exact else real(value)  # type: ignore[call-overload]
    if links.uses(number) and links.is_whole(number) and least <= round(number) <= most:
        return links.LinkedWhole.of(round(number), number.link)  # type: ignore[no-any-return]
    # An expression is worked out in floating point.
    top = min(most, 2**53 - 1) if isinstance(number, Linked) else most
    if number != int(number) or not least <= number <= top:
        raise InputError(
            f"must be a whole number from {least} to {int(top):,}, but is {_shown(value, number)}"
        )
    return int(number)


def is_list(value: object) -> bool:
    """Whether it is a list, a tuple, a range or an array, and not text or a mapping."""
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def list_of(read: Callable[[object], Any], example: str) -> Callable[[object], tuple[Any, ...]]:
    """A reader of lists that are not empty, whose entries `read` takes."""
    return partial(read_list, read=read, example=example)


def read_list(values: Any, read: Callable[[object], Any], example: str) -> tuple[Any, ...]:
    if not is_list(values) or not len(values):
        found = "an empty list" if is_list(values) else show(values)
        raise InputError(f"expected a list such as {example}, but found {found}")
    try:
        return links.tuple_of(map(read, values))
    except InputError:
        problems = Problems()
        for index, value in enumerate(values):
            with problems.under(str(index)):
                read(value)
            if len(problems.found) > 5:
                break
        raise InputError(*problems.found) from None


def matrix(value: object) -> Operator:
    """Reads the two rows of a 2 × 2 matrix."""
    example = "[[0, 1], [1, 0]]"
    rows = cast(Sequence[Sized], value) if is_list(value) else ()
    if len(rows) != 2 or not all(is_list(row) and len(row) == 2 for row in rows):
        raise InputError(f"is no 2 × 2 matrix; it needs two rows of two numbers, as in {example}")
    return list_of(list_of(complex_number, "[0, 1]"), example)(value)


@dataclass(frozen=True)
class Span:
    """`count` evenly spaced values, with both ends included."""

    start: float
    stop: float
    count: int

    def __len__(self) -> int:
        return self.count

    def __str__(self) -> str:
        return ":".join(str(links.plain(x)) for x in (self.start, self.stop, self.count))

    @property
    def uses(self) -> frozenset[str]:
        return links.uses(self.start) | links.uses(self.stop) | links.uses(self.count)

    def relinked(self, values: links.Values) -> "Span":
        return Span(*(links.relinked(x, values) for x in (self.start, self.stop, self.count)))


Grid = Span | tuple[float, ...]


def grid_values(grid: Grid) -> Reals:
    """All the values of a range or a list, as an array."""
    if not isinstance(grid, Span):
        return np.array(grid)
    # The same bits as np.linspace, which takes five times as long for a short trace.
    values = np.arange(float(grid.count))
    values *= (grid.stop - grid.start) / max(grid.count - 1, 1)
    values += grid.start
    values[-1] = grid.stop
    return values


def grid_ends(grid: Grid) -> tuple[float, float]:
    """The least and the greatest value."""
    values = (grid.start, grid.stop) if isinstance(grid, Span) else grid
    return min(values), max(values)


def grid(value: object) -> Grid:
    """Reads a range start:stop:count, or a list of numbers."""
    if isinstance(value, Span):
        if not value.uses or links.SCOPE.get() is None:
            return value
        value = str(value)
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
