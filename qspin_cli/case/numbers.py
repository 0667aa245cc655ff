"""Numbers and ranges as a physicist types them. One that is given by parameters keeps its link."""

import cmath
import math
import numbers
import operator
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits
from qspin_cli.case.expressions import Expression, Link, Linked, Unreadable, parse
from qspin_cli.case.limits import holds, strictly
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.units import UNITS
from qspin_cli.maths.arrays import ComplexParameter, Parameter, Reals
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
    remedy = ""
    try:
        expression = parse(text)
        if isinstance(expression.tree, float | complex):
            return expression.tree
        if has_names or not expression.names.isdisjoint(("t", *UNITS)):
            return expression
    except Unreadable as error:
        remedy = f"; {error}" if has_names else ""
    raise InputError(
        f"expected a number, such as 0.1, 1e-3, 2*pi or 10*sqrt(2), but found {show(text)}{remedy}"
    )


def names_needed(value: object, known: Collection[str]) -> frozenset[str]:
    """The names in a value that is yet to be read. Raises InputError for others than the known."""
    found = value.plain() if isinstance(value, Linked) else value
    if isinstance(found, str):
        found = _parse(found, True)
    if not isinstance(found, Expression):
        return links.NO_NAMES
    return found.names - links.units_in(found, known)


def _shown(value: object, number: complex) -> str:
    """What the user wrote, and for a link what came of it."""
    return f"{show(number.plain())} = {number:.12g}" if isinstance(number, Linked) else show(value)


def as_written(number: complex | str) -> float | str:
    """A number or a text that reads back as this number."""
    if isinstance(number, Linked):
        return number.plain()
    return f"{number.real!r}{number.imag:+}j" if isinstance(number, complex) else number


def _follow(link: Link) -> complex:
    """The value of a link. Raises InputError unless it is finite."""
    number: complex = link.value()
    if not cmath.isfinite(number):
        where = f" for {links.where(link.values)}" if link.values else ""
        raise InputError(f"{show(link.plain())} has no finite value{where}; check the expression")
    return number


def _finite(value: object) -> complex:
    """Reads a finite number. It is a float unless it has an imaginary part."""
    if isinstance(value, str):
        found = _parse(value, links.has_names())
        number = _follow(Link.in_scope(found)) if isinstance(found, Expression) else found
    elif isinstance(value, Linked):
        outside = links.SCOPE.get() is None
        number = _follow(value.link if outside else Link.in_scope(value.link.expression))
    elif isinstance(value, float | numbers.Complex) and not isinstance(value, bool):
        number = complex(value) if abs(value) < 1e300 else math.inf  # type: ignore[operator]
    elif getattr(value, "shape", None) == () and not isinstance(value, np.generic):
        return _finite(np.asarray(value).item())  # as xarray gives one entry
    else:
        raise InputError(f"expected one number, but found {show(value)}")
    if not cmath.isfinite(number):
        raise InputError(f"{show(value)} is not a finite number; give a finite one")
    return number if number.imag or isinstance(number, Linked) else number.real


class Bound(NamedTuple):
    """A limit on one number by itself. The message may cite the `number`, or it as `written`."""

    margin: Callable[[Any], ComplexParameter]  # of a number or a batch
    message: str


T = TypeVar("T", bound=complex)
Item = TypeVar("Item")


@dataclass(frozen=True)
class Number(Generic[T]):
    """A kind of number. Calling it reads a user's value, and raises InputError beyond a bound."""

    bounds: tuple[Bound, ...]
    schema: dict[str, object] = field(compare=False)  # what editors are told of it

    def __call__(self, value: object) -> T:
        number = _finite(value)
        for margin, message in self.bounds:
            if margin(number).real < 0:
                raise InputError(message.format(number=number, written=_shown(value, number)))
        return cast(T, number)

    def margins(self, number: ComplexParameter) -> list[ComplexParameter]:
        return [bound.margin(number) for bound in self.bounds]

    def bounded(self, margin: Callable[[Any], Parameter], message: str, **schema: float) -> Self:
        """The same kind, with one more bound."""
        return type(self)((*self.bounds, Bound(margin, message)), self.schema | schema)


def _has_ordinary_size(number: ComplexParameter) -> Parameter:
    size = cast(Parameter, abs(number))
    return holds((size <= limits.MAGNITUDE) & ((size >= 1 / limits.MAGNITUDE) | (size == 0)))


def _is_real(number: ComplexParameter) -> Parameter:
    return holds(number.imag == 0)


_SIZE = Bound(
    _has_ordinary_size,
    f"{{written}} is outside {1 / limits.MAGNITUDE:g} to {limits.MAGNITUDE:g} in size; choose other"
    " units",
)
_REAL = Bound(_is_real, "must be real, but is {written}")
NOT_NEGATIVE = "must be 0 or more, but is {number:g}"

complex_number: Number[complex] = Number(
    (_SIZE,), {"description": "A number, which may be complex: 0.1+0.05j"}
)
real: Number[float] = Number((_SIZE, _REAL), {"description": "A number, or an expression"})
positive = real.bounded(strictly, "must be greater than 0, but is {number:g}", exclusiveMinimum=0)
non_negative = real.bounded(operator.pos, NOT_NEGATIVE, minimum=0)


@dataclass(frozen=True)
class Whole:
    """The reader of whole numbers from `least` to `most`."""

    least: int
    most: float

    def margins(self, number: ComplexParameter) -> list[ComplexParameter]:
        """An expression is worked out in floating point, and may miss by its rounding."""
        exact = isinstance(number, int)
        nearest = cast(float, number if exact else np.round(number.real))
        inside = (nearest >= self.least) & (nearest <= self.most)
        return [holds(inside & (exact or links.is_whole(number)))]

    def __call__(self, value: object) -> int:
        digits = isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 40
        exact = isinstance(value, numbers.Integral) and not isinstance(value, bool | Linked)
        number = int(cast(int, value)) if digits or exact else real(value)
        if not isinstance(number, Linked) and number == int(number):
            number = int(number)
        if self.margins(number)[0].real < 0 or (type(number) is float and number % 1):
            top = min(self.most, 2**53 - 1) if isinstance(number, Linked) else self.most
            raise InputError(
                f"must be a whole number from {self.least} to {int(top):,}, but is"
                f" {_shown(value, number)}"
            )
        if isinstance(number, Linked):
            return links.LinkedWhole.of(round(number), number.link)
        return int(number)


whole = Whole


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
    return formula_in("t", value, example="exp(-t^2)")


def formula_in(variable: str, value: object, example: str) -> Link:
    """Reads an expression in one variable and the parameters."""
    if isinstance(value, Link):
        return value if links.SCOPE.get() is None else Link.in_scope(value.expression, variable)
    text = expression_text(value)
    try:
        return Link.in_scope(parse(text), variable)
    except Unreadable as error:
        expected = f'a formula in {variable}, such as "{example}"'
        raise InputError(f"expected {expected}, but found {show(text)}; {error}") from None


def entries(value: object) -> Sequence[object]:
    """The entries of a list, and none of anything else."""
    if not is_list(value):
        return ()
    return cast(Sequence[object], np.asarray(value) if hasattr(value, "__array__") else value)


def is_list(value: object) -> bool:
    """Whether it is a list, a tuple, a range or any kind of array, and not text or a mapping."""
    return isinstance(value, list | tuple | range) or (
        hasattr(value, "__array__") and getattr(value, "ndim", 0) > 0
    )


@dataclass(frozen=True)
class ListOf(Generic[Item]):
    """The reader of a list whose entries `read` takes."""

    read: Callable[[object], Item]
    example: str
    may_be_empty: bool = False

    def __call__(self, value: object) -> tuple[Item, ...]:
        if not is_list(value) or not (len(entries(value)) or self.may_be_empty):
            found = "an empty list" if is_list(value) else show(value)
            raise InputError(f"expected a list such as {self.example}, but found {found}")
        if isinstance(self.read, Number) and _are_within(entries(value), self.read.bounds):
            return tuple(np.asarray(value).tolist())
        try:
            return links.tuple_of(map(self.read, entries(value)))
        except InputError:
            problems = Problems()
            for index, entry in enumerate(entries(value)):
                with problems.under(str(index)):
                    self.read(entry)
                if len(problems.found) > 5:
                    break
            raise InputError(*problems.found) from None


list_of = ListOf


def _are_within(values: object, bounds: tuple[Bound, ...]) -> bool:
    """Whether it is a long list or an array of valid floats, which need not be read one by one."""
    if isinstance(values, list) and len(values) > 16 and set(map(type, values)) == {float}:
        values = np.array(values)
    if not isinstance(values, np.ndarray) or values.ndim > 1 or values.dtype != float:
        return False
    return all(np.all(bound.margin(values).real >= 0) for bound in bounds)


def matrix(value: object) -> Operator:
    """Reads the two rows of a 2 × 2 matrix."""
    example = "[[0, 1], [1, 0]]"
    if [len(entries(row)) for row in entries(value)] != [2, 2]:
        raise InputError(f"is no 2 × 2 matrix; it needs two rows of two numbers, as in {example}")
    return cast(Operator, list_of(list_of(complex_number, "[0, 1]"), example)(value))


@dataclass(frozen=True)
class Span:
    """`count` values with both ends included: evenly spaced, or with `log` in a fixed ratio."""

    start: float
    stop: float
    count: int
    log: bool = False

    def __len__(self) -> int:
        return self.count

    def __str__(self) -> str:
        parts = (str(links.plain(x)) for x in (self.start, self.stop, self.count))
        return ":".join(parts) + ":log" * self.log

    @property
    def uses(self) -> frozenset[str]:
        return links.uses(self.start) | links.uses(self.stop) | links.uses(self.count)

    def relinked(self, values: links.Values) -> "Span":
        start, stop, count = (
            links.relinked(x, values) for x in (self.start, self.stop, self.count)
        )
        return Span(start, stop, count, self.log)


Grid = Span | tuple[float, ...]


def grid_values(grid: Grid) -> Reals:
    """All the values of a range or a list, as an array."""
    if not isinstance(grid, Span):
        return np.array(grid)
    if grid.log:
        return np.geomspace(+grid.start, +grid.stop, grid.count)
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
    """Reads a range start:stop:count, perhaps with :log after it, or a list of numbers."""
    if isinstance(value, Span):
        if not value.uses or links.SCOPE.get() is None:
            return value
        value = str(value)
    if is_list(value):
        return list_of(real, "[0.2, 0.5, 1]")(value)
    parts = value.split(":") if isinstance(value, str) else []
    log = len(parts) == 4 and parts[3].strip().lower() == "log"
    if len(parts) != 3 + log:
        raise InputError(
            "expected a range start:stop:count, such as 0.2:1.2:500 or 1e-3:1e3:61:log, or a list,"
            f" but found {show(value)}"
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
    if log and not start * stop > 0:
        raise InputError(
            f"the range {show(value)} is logarithmic, so it cannot reach or cross 0; start it at a"
            " small value, such as 1e-3"
        )
    return Span(start, stop, count, log)


def _bound(value: object) -> float:
    """Reads a bound. It keeps its unit, but does not follow a parameter, which may be varied."""
    number = real(value)
    return +number if isinstance(number, Linked) and number.link.values else number


class AllowedRange(NamedTuple):
    """The bounds within which a key may be varied."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def read(cls, value: object) -> "AllowedRange":
        """Reads [low, high] or low:high. Null, or nothing, leaves a side open."""
        ends = [x.strip() or None for x in value.split(":")] if isinstance(value, str) else value
        if ends is None:
            return cls()
        if len(entries(ends)) != 2:
            raise InputError(f"expected two bounds, such as [-1, 1], but found {show(value)}")
        low, high = (
            side if end is None or end == side else _bound(end)
            for end, side in zip(entries(ends), cls(), strict=True)
        )
        if not low < high:
            raise InputError(f"the lower bound, {low:g}, must be below the upper one, {high:g}")
        return cls(low, high)

    def plain(self) -> list[float | str | None] | None:
        ends = [links.plain(x) if math.isfinite(x) else None for x in self]
        return None if self == AllowedRange() else ends

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g}"
