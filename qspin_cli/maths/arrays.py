"""The names of array types, and small functions that treat one number and a batch alike.

A batch has its members along the last axis of every array. A `Dual` may stand in for any
`Parameter` or array whose derivative is wanted; the types do not say so each time.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

from qspin_cli.maths.dual import Dual, stacked, value_of

Reals: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = NDArray[Any]

# A parameter is one number, or one number for each member of a batch.
Parameter: TypeAlias = float | Reals
ComplexParameter: TypeAlias = complex | Reals | Complexes

ROUNDOFF = 2.0**-53

# The identity, σx, σy and σz.
PAULI: Complexes = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
)


def largest(values: ComplexParameter) -> float:
    """The largest magnitude in a parameter."""
    if type(values) is float:
        return abs(values)
    return float(highest(np.abs(values)) if isinstance(values, ndarray) else abs(values))


def squared_modulus(values: Complexes) -> Reals:
    """|z|², without the root that `abs` takes."""
    real, imaginary = values.real, values.imag
    return real * real + imaginary * imaginary


# Functions of a parameter, which is one number or an array with an entry for each member.
#
# NumPy takes a microsecond for a plain number, and a short trace has only some hundred to spend.
# `type(x) is float` comes first, as an `isinstance` that fails takes several times as long.

_PLAIN = (float, int)

modulus = cast(Callable[[ComplexParameter], Parameter], abs)


def is_there(x: ComplexParameter | Flags) -> bool:
    """Whether it is other than 0 for some member. A `Dual` is, as it may be 0 only for now."""
    return bool(np.count_nonzero(x) if type(x) is not float and isinstance(x, ndarray) else x)


def larger(a: Parameter, b: Parameter) -> Parameter:
    """The larger of the two, member by member."""
    if type(a) is type(b) is float or (isinstance(a, _PLAIN) and isinstance(b, _PLAIN)):
        return a if a > b else b
    return np.maximum(a, b)


def greatest(parameters: Iterable[Parameter]) -> Parameter:
    """The largest of them and 0, member by member."""
    found: Parameter = 0.0
    for parameter in parameters:
        found = larger(found, parameter)
    return found


def smaller(a: Parameter, b: Parameter) -> Parameter:
    """The smaller of the two, member by member."""
    if type(a) is type(b) is float or (isinstance(a, _PLAIN) and isinstance(b, _PLAIN)):
        return a if a < b else b
    return np.minimum(a, b)


def highest(x: Parameter) -> float:
    """The greatest value of any member."""
    if type(x) is float or not isinstance(x, ndarray):
        return x
    return float(x.item(x.argmax()))  # quicker than x.max()


def lowest(x: Parameter) -> float:
    """The least value of any member."""
    if isinstance(x, Dual):
        return lowest(value_of(x))
    return float(x.item(x.argmin())) if isinstance(x, ndarray) else x


def exp(x: Parameter) -> Parameter:
    """exp(x), which stops growing at exp(100), so that products of a few do not overflow."""
    if type(x) is float or isinstance(x, _PLAIN):
        return math.exp(100.0 if x > 100.0 else x)
    return np.exp(np.minimum(x, 100.0))


def log(x: Parameter) -> Parameter:
    return math.log(x) if type(x) is float or not isinstance(x, ndarray) else np.log(x)


def cos(x: Parameter) -> Parameter:
    return np.cos(x) if isinstance(x, ndarray) else math.cos(x)


def ceil(x: Parameter) -> Parameter:
    return np.ceil(x) if isinstance(x, ndarray) else float(math.ceil(x))


def count_members(*parameters: object) -> int:
    """The length of the arrays among them, or 1."""
    count = 1
    for parameter in parameters:
        if isinstance(parameter, ndarray):
            count = max(count, parameter.size)
    return count


# Look-ups in arrays whose last axis has a column for each member of a batch, or one for all.

# Up to so many rows, to compare with all of them is quicker than to search column by column.
_FEW_ROWS = 64


def rows_of(numbers: Sequence[Parameter]) -> Reals:
    """Numbers or batches as one array, shape (number, member or 1)."""
    rows: Reals = stacked(numbers)
    return rows[:, None] if np.ndim(rows) == 1 else rows


def located(ascending: Numbers, x: Numbers, side: Literal["left", "right"] = "left") -> Integers:
    """`searchsorted`, for arrays of the shape (row, member or 1)."""
    if ascending.shape[1] == 1:
        return ascending[:, 0].searchsorted(x, side)
    if min(len(ascending), len(x)) <= _FEW_ROWS:
        before = np.less if side == "left" else np.less_equal
        return np.asarray(before(ascending[:, None], x).sum(axis=0))
    columns = np.broadcast_to(x, (len(x), ascending.shape[1])).T
    return np.array([a.searchsorted(b, side) for a, b in zip(ascending.T, columns, strict=True)]).T


def taken(array: Numbers, index: Integers) -> Numbers:
    """array[..., index[i, m], m]. The index may have further axes in front."""
    if index.shape[-1] == 1:
        return array.take(index[..., 0], axis=-2)
    return np.asarray(array[..., index, np.arange(array.shape[-1])])


def add_at(array: Numbers, row: Integers, member: Integers, values: Numbers) -> None:
    """array[..., row, member] += values, where an index may occur many times."""
    np.add.at(array, (..., row, member), values)  # type: ignore[arg-type]


def joined(parts: list[Numbers]) -> Numbers:
    """Concatenates along the axis before the members', broadcasting parts that have one column."""
    width = max(part.shape[-1] for part in parts)
    return np.concatenate([np.broadcast_to(x, (*x.shape[:-1], width)) for x in parts], axis=-2)
