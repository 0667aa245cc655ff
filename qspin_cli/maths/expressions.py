"""Arithmetic expressions as small immutable trees, and their values.

A tree is a number, a name, or a `Call` of one of the `OPERATIONS` on other trees. Whatever is
wanted of a tree, be it a value, a bound or a derivative, is a `fold` over it.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from qspin_cli.maths.arrays import Numbers

T = TypeVar("T")


class Call(NamedTuple):
    """An operation and its arguments: an inner node of a tree."""

    operation: str
    arguments: tuple["Tree", ...]


Tree: TypeAlias = float | complex | str | Call


def _erf(x: Numbers) -> Numbers:
    from scipy.special import erf  # slow to import

    return erf(x)


def _sech(x: Numbers) -> Numbers:
    """1/cosh x, without the overflow of cosh."""
    decay = np.exp(np.where(np.real(x) < 0, x, -x))
    return cast(Numbers, 2 * decay / (1 + decay * decay))


def _sinc(x: Numbers) -> Numbers:
    return np.where(x == 0, 1.0, np.sin(x) / x)


def _of_reals(function: Callable[..., Numbers]) -> Callable[..., Numbers]:
    """The function, but undefined for complex numbers, which have no order."""

    def checked(*arguments: Numbers) -> Numbers:
        value = function(*(np.real(x) for x in arguments))
        for x in filter(np.iscomplexobj, arguments):
            value = np.where(np.imag(x) == 0, value, np.nan)
        return value

    return checked


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "sech": _sech,
    "erf": _erf,
    "sinc": _sinc,
    "abs": np.abs,
    "sign": _of_reals(np.sign),
    "min": _of_reals(np.minimum),
    "max": _of_reals(np.maximum),
    "mod": _of_reals(np.mod),
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "^": np.power,
    "negative": operator.neg,
    **FUNCTIONS,
}


def fold(
    tree: Tree, leaf: Callable[[float | complex | str], T], branch: Callable[[Call, list[T]], T]
) -> T:
    """Reduces a tree from its leaves up.

    `leaf` takes a number or a name, and `branch` a call with what was found for its arguments.
    """
    if isinstance(tree, Call):
        return branch(tree, [fold(argument, leaf, branch) for argument in tree.arguments])
    return leaf(tree)


def names_in(tree: Tree) -> frozenset[str]:
    """The names among its leaves."""
    return fold(
        tree,
        lambda leaf: frozenset([leaf] if isinstance(leaf, str) else []),
        lambda _, names: frozenset().union(*names),
    )


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """A tree's value, for names that stand for numbers or arrays. It is not finite if undefined.

    Real arguments give real values, so sqrt(−1) is undefined and sqrt(−1 + 0i) is not.
    """
    with np.errstate(all="ignore"):
        return fold(
            tree,
            lambda leaf: values[leaf] if isinstance(leaf, str) else leaf,
            lambda call, arguments: OPERATIONS[call.operation](*arguments),
        )
