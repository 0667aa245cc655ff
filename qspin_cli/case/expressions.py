"""Expressions as a physicist types them, and the values that stay linked to their names.

`parse` reads the text into a tree; nothing is passed to `eval`. Whatever then depends on names, be
it a number, a list or a whole section, has

- `uses`, the set of those names, and
- `relinked(values)`, which gives it for other values of any of them. Arrays make a batch.

A linked number is a number in every other way, so the rest of the program need not know of links.
A unit is a name too, so a number keeps the text in which it was typed. But it never changes, and
its value is put into the tree at once.
"""

import ast
import cmath
import math
import operator
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.problems import InputError, canonical, show, suggest
from qspin_cli.case.units import UNITS, Powers, converted, powers_in
from qspin_cli.maths.dual import Dual
from qspin_cli.maths.expressions import FUNCTIONS, Call, Tree, evaluate, names_in

__all__ = ["CONSTANTS", "FUNCTIONS", "Call", "Expression", "Tree", "Unreadable", "parse"]

CONSTANTS = {"pi": math.pi, "Pi": math.pi, "PI": math.pi, "i": 1j, "j": 1j}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_OPERATORS[ast.MatMult] = "*"  # `parse` writes an @ between a number and its unit
# The parts without names are worked out at once, in Python's own arithmetic where it has the means.
_ARITHMETIC: dict[str, Callable[..., Any]] = {"/": operator.truediv, "^": operator.pow}
_IN_MATH = ("sqrt", "exp", "log", "sin", "cos", "tan")
_OTHER_NAMES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "sgn": "sign"}
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "π": "pi", "^": "**"})
# Only observables such as heat.cold and work.level.0 have dots in their names.
_NAME = re.compile(r"(?<![\w.])(?:(?:heat|work)(?:\.\w+)+|[^\W\d]\w*)")
_LITERAL = re.compile(
    r"(?<![\w.])(\d[\d_]*\.?\d*|\.\d+)(?:[eEdD]([-+]?\d+))?(\s*(?:pi|[ij])\b)?", re.ASCII
)
_BEFORE_A_UNIT = re.compile(
    r"((?<![\w.])(?:\d[\d_]*\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?(?:pi|[ij])? ?|\) ?|\w )"
    rf"(?=({'|'.join(UNITS)})\b)"
)
_SHOWN_UNITS = [name for name in UNITS if name.isascii()]


class Expression(NamedTuple):
    """An expression as it was written, its tree, and the names that it uses."""

    text: str
    tree: Tree
    names: frozenset[str]
    units: frozenset[str] = frozenset()  # those of them that follow a number, as in 5 GHz


class Unreadable(InputError):
    """Text that is no expression at all. The caller knows what was expected in its place."""


def _python_literal(match: re.Match[str]) -> str:
    """A number in Python's spelling: 010 is ten, 1.0d-3 is 1e-3, and 2pi is one number."""
    digits, exponent, unit = match.groups()
    literal = f"{digits}{'' if '.' in digits else '.'}e{exponent or 0}"
    return f"({literal}*{unit})" if unit else f"({literal})"


def _call(operation: str, *arguments: Tree) -> Tree:
    """The tree of an operation, or its value at once if no argument has a name in it."""
    if any(isinstance(x, str | Call) for x in arguments):
        return Call(operation, arguments)
    value: Any
    if operation in _ARITHMETIC:
        value = _ARITHMETIC[operation](*arguments)
    elif operation in _IN_MATH:
        value = getattr(cmath if isinstance(arguments[0], complex) else math, operation)(*arguments)
    else:
        value = evaluate(Call(operation, arguments), {})
        value = value.item() if hasattr(value, "item") else value
    return value  # type: ignore[no-any-return]


def _function(name: str, arguments: list[Tree]) -> Tree:
    if name not in FUNCTIONS:
        hint = suggest(_OTHER_NAMES.get(name, name), FUNCTIONS, "functions")
        raise InputError(f"{show(name)} is not a function; {hint} (a product needs its *)")
    if name in ("min", "max") and len(arguments) > 2:
        half = len(arguments) // 2
        parts = arguments[:half], arguments[half:]
        return _call(name, *(_function(name, part) if part[1:] else part[0] for part in parts))
    wanted = 2 if name in ("min", "max", "mod") else 1
    if len(arguments) != wanted:
        example = f"{name}(a, b)" if wanted == 2 else f"{name}(a)"
        raise InputError(f"{name} is written {example}, but here it has {len(arguments)} arguments")
    return _call(name, *arguments)


def _tree(node: ast.expr, names: dict[str, str], depth: int = 0) -> Tree:
    """Turns Python's syntax tree into ours. Raises SyntaxError for anything but arithmetic."""
    if depth > limits.EXPRESSION_DEPTH:
        raise InputError(
            f"has more than {limits.EXPRESSION_DEPTH} operations inside or after each other; split"
            " it into several terms or parameters"
        )
    match node:
        case ast.Constant(value=float(value)):
            return value
        case ast.Name(id=name) if name in CONSTANTS:
            return CONSTANTS[name]
        case ast.Name(id=name) if name in names and names[name] not in FUNCTIONS:
            return names[name]
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _tree(operand, names, depth + 1)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _call("negative", _tree(operand, names, depth + 1))
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            return _call(_OPERATORS[type(op)], *(_tree(x, names, depth + 1) for x in (left, right)))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in names:
            return _function(names[name], [_tree(x, names, depth + 1) for x in arguments])
    raise SyntaxError


def _is_unit_in_doubt(node: ast.AST, source: str) -> bool:
    """Whether a unit could belong to one number or to several, as in 1/50 us or 1 + 2j MHz."""
    match node:
        case ast.BinOp(ast.BinOp(op=ast.Div()) as quotient, ast.MatMult(), unit):
            return ")" not in source[quotient.end_col_offset : unit.col_offset]
        case ast.BinOp(left, ast.Add() | ast.Sub(), ast.BinOp(op=ast.MatMult()) as right):
            names = (part.id for part in ast.walk(left) if isinstance(part, ast.Name))
            is_bare = "(" not in source[left.end_col_offset : right.col_offset]
            return is_bare and all(name in CONSTANTS for name in names)
    return False


@lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    """Reads an expression, or raises InputError. The caller checks its length and its names."""
    names: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        """Python's parser sees no name of the user's, so lambda and Δ are as good as any."""
        if match[0] in CONSTANTS:
            return match[0]
        # As a key, z is the noise's Z. In an expression it is the observable.
        names[f"_{len(names)}"] = "z" if match[0] == "z" else canonical(match[0])
        return f"_{len(names) - 1}"

    source = " ".join(text.translate(_SIGNS).replace("°", " deg").split())
    units = frozenset(found[2] for found in _BEFORE_A_UNIT.finditer(source))
    source = _NAME.sub(stand_in, _BEFORE_A_UNIT.sub(r"\1@", source))
    try:
        if not source.isascii() or re.search("[#@]", text):
            raise SyntaxError
        # A power binds to the pi alone in 2pi^2, so that form fails rather than be misread.
        if re.search(r"[\d.]\s*(pi|[ij])\s*\*\*", source):
            raise SyntaxError
        if re.search(r"/\s*[\d.]+([eEdD][-+]?\d+)?\s*(pi|[ij])", source):
            raise InputError(
                f"{show(text)} can be read in two ways; add brackets, as in 1/(2*pi) or (1/2)*i"
            )
        source = _LITERAL.sub(_python_literal, source)
        if re.search(r"""\)\s*[\w(\[]|['"\\]""", source):
            raise SyntaxError
        top = ast.parse(source, mode="eval").body
        tree = _tree(top, names)
        if units and any(_is_unit_in_doubt(node, source) for node in ast.walk(top)):
            raise InputError(
                f"{show(text)} can be read in two ways; put brackets around what has the unit, as"
                " in 1/(50 us) or (1 + 2j) MHz"
            )
    except InputError:
        raise
    except (SyntaxError, MemoryError, RecursionError):
        raise Unreadable(_remedy(text)) from None
    except (ArithmeticError, ValueError):
        raise _without_a_value(text) from None
    return Expression(str(text), tree, names_in(tree), units)


def _without_a_value(text: str) -> InputError:
    return InputError(f"{show(text)} has no finite value; check the expression")


def _remedy(text: str) -> str:
    if text.count("(") != text.count(")"):
        return "its brackets do not match, and an expression with a comma needs quotes"
    if re.search("[<>=]", text):
        return "there are no comparisons, and a step at t = 5 is (1 + sign(t - 5))/2"
    if (
        word := re.fullmatch(r"[-+\d.eE]+ *([^\W\d]+)", text.strip())
    ) and TIME_UNIT.get() is not None:
        return f"if {show(word[1])} is a unit, {suggest(word[1], _SHOWN_UNITS, 'units')}"
    if "%" in text:
        return "a remainder is written mod(a, b)"
    return "write every product with *, as in 2*tau, and every function with brackets"


Values = Mapping[str, Any]

NO_NAMES = frozenset[str]()

# The names that an expression may use while a case is being read. None outside any case.
SCOPE: ContextVar[Values | None] = ContextVar("scope", default=None)

# That case's `time_unit`, with which they may use units too.
TIME_UNIT: ContextVar[str | None] = ContextVar("time_unit", default=None)

# The names that the keys have used so far.
_NAMED: ContextVar[set[str] | None] = ContextVar("named", default=None)


@contextmanager
def reading(values: Values) -> Iterator[set[str]]:
    """Lets the keys that are read inside the block use these names. Gives those they did use."""
    named: set[str] = set()
    tokens = SCOPE.set(values), _NAMED.set(named)
    try:
        yield named
    finally:
        SCOPE.reset(tokens[0])
        _NAMED.reset(tokens[1])


@contextmanager
def in_units(time_unit: str | None) -> Iterator[None]:
    """Lets the keys that are read inside the block have units, if there is a unit of time."""
    token = TIME_UNIT.set(time_unit)
    try:
        yield
    finally:
        TIME_UNIT.reset(token)


def has_names() -> bool:
    """Whether the case that is being read has parameters or units."""
    return bool(SCOPE.get() or TIME_UNIT.get())


@contextmanager
def also_named(values: Values) -> Iterator[None]:
    """Adds names, such as a counter, for the keys that are read inside the block."""
    token = SCOPE.set({**(SCOPE.get() or {}), **values})
    try:
        yield
    finally:
        SCOPE.reset(token)


def uses(value: object) -> frozenset[str]:
    """The names on which a value depends. A plain one has none."""
    return getattr(value, "uses", NO_NAMES)


def relinked(value: Any, values: Values) -> Any:
    """The value for other values of its names, or itself if it has none."""
    return value.relinked(values) if uses(value) else value


def plain(value: Any) -> Any:
    """The expression of a linked number, and any other number as it is."""
    return value.plain() if uses(value) else value


def powers_of(value: object) -> Powers | None:
    """The unit in which a number was typed, if it has one."""
    return value.link.powers if isinstance(value, Linked) else None


def where(values: Values) -> str:
    """'tau = 3, n = 2', for a message."""
    return ", ".join(f"{name} = {value:.12g}" for name, value in values.items())


def units_in(expression: Expression, known: Collection[str]) -> frozenset[str]:
    """The names that are units, which any other known name hides.

    Raises InputError, with a suggestion, if the expression uses a name that is neither.
    """
    text, others = show(expression.text), expression.names.difference(known)
    for name in sorted(expression.units - others):
        raise InputError(
            f"in {text}, '{name}' stands as a unit, but is a parameter here; rename the parameter,"
            " or write the product with *"
        )
    if not TIME_UNIT.get() and (units := others & UNITS.keys()) & _plainly_units(expression):
        remedy = "add a line such as 'time_unit: ns'"
        if SCOPE.get() is None:
            remedy = "here, give all numbers in one, so that 5 GHz is 2*pi*5 for ns"
        raise InputError(
            f"{text} has the unit '{min(units)}', which needs a unit of time; {remedy}"
        )
    for name in sorted(others - UNITS.keys() if TIME_UNIT.get() else others):
        if name == "t":
            hint = "only the 'expression' of a term with 'shape: formula' may depend on the time"
        else:
            hint = suggest(name, [*known, *list(CONSTANTS)[:1]], "known names")
            hint += "" if hint.endswith("?") else ", and others go under 'parameters'"
        inside = "" if name == expression.text else f" in {show(expression.text)}"
        raise InputError(f"the name {show(name)}{inside} is not known; {hint}")
    return others


def _plainly_units(expression: Expression) -> frozenset[str]:
    """The names that can hardly be meant as parameters, which a lone s or K may well be."""
    return expression.units | (expression.names - {"s", "K"})


def _with_units(tree: Tree, units: frozenset[str], time_unit: str) -> Tree:
    """The tree with the values of these units in the place of their names."""
    match tree:
        case str(name) if name in units:
            return converted(1.0, name, time_unit)
        case Call("*", (float(number), str(name))) if name in units:
            return converted(number, name, time_unit)
        case Call(operation, arguments):
            return _call(operation, *(_with_units(x, units, time_unit) for x in arguments))
    return tree


@dataclass(frozen=True, repr=False)
class Link:
    """An expression, and the values of its names. A formula's t has none."""

    expression: Expression
    values: Values = field(hash=False)
    units: frozenset[str] = NO_NAMES  # that its text has. The expression holds their values
    powers: Powers | None = field(default=None, compare=False)  # its own unit, if that is known

    @classmethod
    def in_scope(cls, expression: Expression, *free: str) -> "Link":
        """Links an expression to the names of the case being read. `free` ones get no value."""
        expression, scope, units = parse(expression.text), SCOPE.get() or {}, NO_NAMES
        if expression.units or not all(name in scope or name in free for name in expression.names):
            units = units_in(expression, [*free, *scope])
        names, powers = expression.names - units, None
        if (named := _NAMED.get()) is not None:
            named |= names
        if time_unit := TIME_UNIT.get():
            known = {name: None if name in free else powers_of(scope[name]) for name in names}
            try:
                powers = powers_in(expression.tree, known) or None
                tree = _with_units(expression.tree, units, time_unit)
            except InputError as error:
                raise InputError(f"{show(expression.text)} {error}") from None
            except (ArithmeticError, ValueError):
                raise _without_a_value(expression.text) from None
            expression = Expression(expression.text, tree, names)
        values = {name: +scope[name] for name in sorted(names) if name not in free}
        return cls(expression, values, units, powers)

    @cached_property
    def uses(self) -> frozenset[str]:
        return self.units.union(self.values)

    def relinked(self, values: Values) -> "Link":
        if all(values.get(name, own) is own for name, own in self.values.items()):
            return self
        changed = {name: +values.get(name, own) for name, own in self.values.items()}
        return Link(self.expression, changed, self.units, self.powers)

    def value(self) -> Any:
        """The expression's value: a linked number or an array, real unless it has to be complex."""
        value = evaluate(self.expression.tree, self.values)
        if isinstance(value, Dual):
            return value if np.any(value.imag.value) or np.any(value.imag.slope) else value.real
        value = np.asarray(value)
        if value.dtype.kind != "c" or not value.imag.any():
            value = value.real.astype(float)
        if value.ndim:
            return value
        return (LinkedComplex if value.dtype.kind == "c" else LinkedReal).of(value.item(), self)

    def plain(self) -> str:
        return self.expression.text

    def __repr__(self) -> str:
        return repr(self.expression.text)


class Linked:
    """A number that remembers the expression which gave it.

    `+x` is the bare number without its link. That is what a unary plus means throughout `case/`.
    """

    link: Link

    @classmethod
    def of(cls, number: complex, link: Link) -> Self:
        linked = cls(number)  # type: ignore[call-arg]
        linked.link = link
        return linked

    @property
    def uses(self) -> frozenset[str]:
        return self.link.uses

    def relinked(self, values: Values) -> Any:
        link = self.link.relinked(values)
        return self if link is self.link else link.value()

    def plain(self) -> str:
        return self.link.plain()

    def __str__(self) -> str:
        return str(+self)  # type: ignore[operator]

    def __repr__(self) -> str:
        return f"<{self.plain()} = {self}>"


class LinkedReal(Linked, float):
    """A float with a link."""


class LinkedComplex(Linked, complex):
    """A complex number with a link."""


class LinkedWhole(Linked, int):
    """An int with a link."""

    def relinked(self, values: Values) -> Any:
        """A value that is not whole stays as it is, for the key's reader to refuse."""
        value = super().relinked(values)
        if isinstance(value, np.ndarray):
            return np.where(is_whole(value), np.round(value), value)
        whole = isinstance(value, LinkedReal) and is_whole(value)
        return LinkedWhole.of(round(value), value.link) if whole else value


def is_whole(value: Any) -> Any:
    """Whether a number is whole, but for the rounding in an expression such as 0.3/0.1."""
    with np.errstate(invalid="ignore"):
        return (abs(value - np.round(value)) <= 1e-15 * abs(value)) & (abs(value) < 2**53)


class LinkedTuple(tuple[Any, ...]):
    """A list with links among its entries."""

    @cached_property
    def uses(self) -> frozenset[str]:
        return NO_NAMES.union(*map(uses, self))

    def relinked(self, values: Values) -> tuple[Any, ...]:
        return tuple_of([relinked(item, values) for item in self])


def tuple_of(items: Iterable[Any]) -> tuple[Any, ...]:
    """A tuple of the items, which is a `LinkedTuple` if any of them has a link."""
    found = tuple(items)
    if any(hasattr(kind, "uses") for kind in set(map(type, found))) and any(map(uses, found)):
        return LinkedTuple(found)
    return found
