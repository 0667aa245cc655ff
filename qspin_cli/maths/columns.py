"""Look-ups in arrays whose last axis has a column for each member of a batch, or one for all."""

from typing import Any, Literal

import numpy as np

from qspin_cli.maths.arrays import Integers, Numbers, Reals

# Up to so many rows, to compare with all of them is quicker than to search column by column.
_FEW_ROWS = 64


def located(ascending: Reals, x: Reals, side: Literal["left", "right"] = "left") -> Integers:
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
    index: Any = (..., row, member)
    np.add.at(array, index, values)


def joined(parts: list[Numbers]) -> Numbers:
    """Concatenates along the axis before the members', broadcasting parts that have one column."""
    width = max(part.shape[-1] for part in parts)
    return np.concatenate([np.broadcast_to(x, (*x.shape[:-1], width)) for x in parts], axis=-2)
