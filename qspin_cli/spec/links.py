"""Values that remember the expression which gave them, and so can follow its names.

Whatever depends on names, be it a number, a list or a whole section, has

- `uses`, the set of those names, and
- `relinked(values)`, which gives it for other values of any of them. Arrays make a batch.

A linked number is a number in every other way, so the rest of the program need not know of links.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qspin_cli.maths.dual import Dual
from qspin_cli.maths.expressions import evaluate
from qspin_cli.spec.expressions import CONSTANTS, Expression
from qspin_cli.spec.problems import InputError, show, suggest

Values = Mapping[str, Any]

NO_NAMES = frozenset[str]()

# The names that an expression may use while a case is being read. None outside any case.
SCOPE: ContextVar[Values | None] = ContextVar("scope", default=None)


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


def where(values: Values) -> str:
    """'tau = 3, n = 2', for a message."""
    return ", ".join(f"{name} = {value:.12g}" for name, value in values.items())


def check_names(expression: Expression, known: Iterable[str]) -> None:
    """Raises InputError, with a suggestion, if the expression uses an unknown name."""
    for name in sorted(expression.names.difference(known)):
        if name == "t":
            hint = "only the 'expression' of a term with 'shape: formula' may depend on the time"
        else:
            hint = suggest(name, [*known, *list(CONSTANTS)[:1]], "known names")
            hint += "" if hint.endswith("?") else ", and others go under 'parameters'"
        inside = "" if name == expression.text else f" in {show(expression.text)}"
        raise InputError(f"the name {show(name)}{inside} is not known; {hint}")


@dataclass(frozen=True, repr=False)
class Link:
    """An expression, and the values of its names. A formula's t has none."""

    expression: Expression
    values: Values = field(hash=False)

    @classmethod
    def in_scope(cls, expression: Expression, *free: str) -> "Link":
        """Links an expression to the names of the case being read. `free` ones get no value."""
        scope = SCOPE.get() or {}
        if not all(name in scope or name in free for name in expression.names):
            check_names(expression, [*free, *scope])
        return cls(expression, {n: +scope[n] for n in sorted(expression.names) if n not in free})

    @property
    def uses(self) -> frozenset[str]:
        return frozenset(self.values)

    def relinked(self, values: Values) -> "Link":
        if all(values.get(name, own) is own for name, own in self.values.items()):
            return self
        return Link(self.expression, {n: +values.get(n, own) for n, own in self.values.items()})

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

    `+x` is the bare number without its link. That is what a unary plus means throughout `spec`.
    """

    link: Link

    @classmethod
    def of(cls, number: complex, link: Link) -> Any:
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

    @property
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
