"""A formula in t as a list of steps, and its values.

A time comes as base + offset. The parts of a formula that are linear in t keep the two apart, so
that a narrow pulse in t − 7000 has all its digits.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from qspin_cli.maths.arrays import ComplexParameter, Flags, Integers, Numbers, Parameter, Reals
from qspin_cli.maths.dual import Dual
from qspin_cli.maths.expressions import OPERATIONS, Call, Tree, fold

Values: TypeAlias = Mapping[str, ComplexParameter]

# How a step depends on t. A LINE is linear, but for the jumps of mod.
FIXED, LINE, CURVE = range(3)


class Operation(NamedTuple):
    """One step in working out a formula: a part of its tree, and how that depends on t."""

    tree: Tree
    kind: int
    inputs: tuple[int, ...] = ()  # the places of the steps that give its arguments


class Line(NamedTuple):
    """The value base + offset of a step that is linear in t, with the two kept apart."""

    base: Numbers
    offset: Numbers | float


def _kind(operation: str, inputs: list[int]) -> int:
    """How an operation's result depends on t, given how its arguments do."""
    if max(inputs) != LINE:
        return max(inputs)
    linear = (
        operation in ("+", "-", "negative")
        or (operation == "*" and FIXED in inputs)
        or (operation in ("/", "mod") and inputs[1] == FIXED)
    )
    return LINE if linear else CURVE


@lru_cache(maxsize=1024)
def steps_of(tree: Tree) -> tuple[Operation, ...]:
    """Each distinct part of the tree once, after its own parts. The last is the whole."""
    steps: list[Operation] = []
    places: dict[Tree, int] = {}

    def place(part: Tree, inputs: Sequence[int] = ()) -> int:
        if part not in places:
            kind = LINE if part == "t" else FIXED
            if isinstance(part, Call):
                kind = _kind(part.operation, [steps[index].kind for index in inputs])
            places[part] = len(steps)
            steps.append(Operation(part, kind, tuple(inputs)))
        return places[part]

    fold(tree, place, place)
    return tuple(steps)


def _linear(operation: str, a: Line | Numbers, b: Line | Numbers | float = -1.0) -> Line:
    """An operation on lines. The offset of a remainder is kept, and may reach past a jump."""
    operation = "*" if operation == "negative" else operation  # by −1
    function = OPERATIONS[operation]
    if isinstance(a, Line) and isinstance(b, Line):
        return Line(function(a.base, b.base), function(a.offset, b.offset))
    if isinstance(a, Line):
        scales = operation in ("*", "/")
        return Line(function(a.base, b), function(a.offset, b) if scales else a.offset)
    assert isinstance(b, Line)
    if operation == "*":
        return Line(a * b.base, a * b.offset)
    return Line(function(a, b.base), b.offset if operation == "+" else -b.offset)


def run(
    steps: tuple[Operation, ...],
    values: Values,
    time: Line,
    rules: Mapping[str, Callable[..., Any]],
    lift: Callable[[Line], Any],
    amend: Callable[[str, Any, list[Any]], Any],
) -> Any:
    """Works through the steps in any kind of number. The caller silences NumPy's warnings.

    `rules` are the operations on that kind, and `lift` turns a line into it. `amend` sees each
    result that depends on t, with its operation and arguments.
    """
    found: list[Any] = []
    for tree, kind, inputs in steps:
        if not isinstance(tree, Call):
            found.append(time if kind else values[tree] if isinstance(tree, str) else tree)
            continue
        operation, arguments = tree.operation, [found[index] for index in inputs]
        if kind == FIXED:
            found.append(OPERATIONS[operation](*arguments))
        elif kind == LINE:
            found.append(amend(operation, _linear(operation, *arguments), arguments))
        else:
            arguments = [lift(x) if isinstance(x, Line) else x for x in arguments]
            found.append(amend(operation, rules[operation](*arguments), arguments))
    return lift(found[-1]) if isinstance(found[-1], Line) else found[-1]


def _wrapped(operation: str, result: Line | Numbers, arguments: list[Numbers]) -> Line | Numbers:
    """Brings the remainder of a line back into its range, if its offset has left that."""
    if operation != "mod" or not isinstance(result, Line):
        return result
    turns = np.floor(np.real((result.base + result.offset) / arguments[1]))
    moved = result.offset - turns * arguments[1]
    return Line(result.base, np.where(np.imag(moved) == 0, moved, np.nan))


def values_at(tree: Tree, values: Values, base: Reals, offset: Parameter = 0.0) -> Numbers:
    """A formula's values at the times base + offset. They are not finite where undefined."""
    steps = steps_of(tree)
    with np.errstate(all="ignore"):
        time = Line(base, offset)
        found = run(steps, values, time, OPERATIONS, lambda x: x.base + x.offset, _wrapped)
    if steps[-1].kind == FIXED:
        found = found + np.zeros(np.broadcast_shapes(np.shape(base), np.shape(offset)))
    return cast(Numbers, found) if isinstance(found, Dual) else np.asarray(found)


def tangent(tree: Tree, values: Values, times: Reals) -> Line:
    """The value and the slope of a formula that is a LINE."""
    line: Line = run(steps_of(tree), values, Line(times, 1.0), {}, lambda x: x, lambda _, x, __: x)
    return line


class Intervals(NamedTuple):
    """Intervals of time. Each belongs to a row, which is one member of a batch."""

    row: Integers
    left: Reals
    right: Reals

    @property
    def half(self) -> Reals:
        return (self.right - self.left) / 2

    @property
    def middle(self) -> Reals:
        return self.left + self.half

    def chosen(self, index: slice | Flags | Integers) -> "Intervals":
        return Intervals(self.row[index], self.left[index], self.right[index])

    def divided(self, parts: int) -> "Intervals":
        edges = self.left + (self.right - self.left) * (np.arange(parts + 1.0) / parts)[:, None]
        edges[-1] = self.right
        return Intervals(self.row.repeat(parts), edges[:-1].T.ravel(), edges[1:].T.ravel())

    def sampled(self, tree: Tree, values: Values, nodes: Reals) -> Numbers:
        """A formula's values on nodes from −1 to 1 in each, shape (node, interval)."""
        half = self.half
        middle = self.left + half
        offset = ((self.left - middle) + half) + half * nodes[:, None]
        return values_at(tree, of_rows(values, self.row), middle, offset)


def of_rows(values: Values, row: int | Integers) -> Values:
    """The values of a formula's names, for these rows of a batch."""
    return {name: x[row] if isinstance(x, np.ndarray) else x for name, x in values.items()}
