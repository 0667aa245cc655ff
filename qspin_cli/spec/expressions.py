"""Reads an expression as a physicist types it, into a tree. Nothing is passed to `eval`."""

import ast
import cmath
import math
import operator
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from qspin_cli.maths.expressions import FUNCTIONS, Call, Tree, evaluate, names_in
from qspin_cli.spec import limits
from qspin_cli.spec.problems import InputError, show, suggest
from qspin_cli.spec.spelling import canonical

__all__ = ["CONSTANTS", "FUNCTIONS", "Call", "Expression", "Tree", "Unreadable", "parse"]

CONSTANTS = {"pi": math.pi, "Pi": math.pi, "PI": math.pi, "i": 1j, "j": 1j}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
# The parts without names are worked out at once, in Python's own arithmetic where it has the means.
_ARITHMETIC: dict[str, Callable[..., Any]] = {"/": operator.truediv, "^": operator.pow}
_IN_MATH = ("sqrt", "exp", "log", "sin", "cos", "tan")
_OTHER_NAMES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "sgn": "sign"}
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "π": "pi", "^": "**"})
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_LITERAL = re.compile(
    r"(?<![\w.])(\d[\d_]*\.?\d*|\.\d+)(?:[eEdD]([-+]?\d+))?(\s*(?:pi|[ij])\b)?", re.ASCII
)


class Expression(NamedTuple):
    """An expression as it was written, its tree, and the names that it uses."""

    text: str
    tree: Tree
    names: frozenset[str]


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


@lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    """Reads an expression, or raises InputError. The caller checks its length and its names."""
    names: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        """Python's parser sees no name of the user's, so lambda and Δ are as good as any."""
        if match[0] in CONSTANTS:
            return match[0]
        names[f"_{len(names)}"] = canonical(match[0])
        return f"_{len(names) - 1}"

    source = _NAME.sub(stand_in, " ".join(text.translate(_SIGNS).split()))
    try:
        # A power binds to the unit alone in 2pi^2, so that form fails rather than be misread.
        if not source.isascii() or "#" in source or re.search(r"[\d.]\s*(pi|[ij])\s*\*\*", source):
            raise SyntaxError
        if re.search(r"/\s*[\d.]+([eEdD][-+]?\d+)?\s*(pi|[ij])", source):
            raise InputError(
                f"{show(text)} can be read in two ways; add brackets, as in 1/(2*pi) or (1/2)*i"
            )
        source = _LITERAL.sub(_python_literal, source)
        if re.search(r"""\)\s*[\w(\[]|['"\\]""", source):
            raise SyntaxError
        tree = _tree(ast.parse(source, mode="eval").body, names)
    except InputError:
        raise
    except (SyntaxError, MemoryError, RecursionError):
        raise Unreadable(_remedy(text)) from None
    except (ArithmeticError, ValueError):
        raise InputError(f"{show(text)} has no finite value; check the expression") from None
    return Expression(str(text), tree, names_in(tree))


def _remedy(text: str) -> str:
    if text.count("(") != text.count(")"):
        return "its brackets do not match, and an expression with a comma needs quotes"
    if re.search("[<>=]", text):
        return "there are no comparisons, and a step at t = 5 is (1 + sign(t - 5))/2"
    if "%" in text:
        return "a remainder is written mod(a, b)"
    return "write every product with *, as in 2*tau, and every function with brackets"
