"""Functions of a parameter, which is one number or an array with an entry for each member.

NumPy takes a microsecond for a plain number, and a short trace has only some hundred to spend.
"""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy import ndarray

from qspin_cli.maths.arrays import ComplexParameter, Parameter
from qspin_cli.maths.dual import Dual, value_of

modulus = cast(Callable[[ComplexParameter], Parameter], abs)


def larger(a: Parameter, b: Parameter) -> Parameter:
    """The larger of the two, member by member."""
    if isinstance(a, ndarray) or isinstance(b, ndarray):
        return np.maximum(a, b)
    return a if a > b else b


def smaller(a: Parameter, b: Parameter) -> Parameter:
    """The smaller of the two, member by member."""
    if isinstance(a, ndarray) or isinstance(b, ndarray):
        return np.minimum(a, b)
    return a if a < b else b


def highest(x: Parameter) -> float:
    """The greatest value of any member."""
    return float(x.max()) if isinstance(x, ndarray) else x


def lowest(x: Parameter) -> float:
    """The least value of any member."""
    if isinstance(x, Dual):
        return lowest(value_of(x))
    return float(x.min()) if isinstance(x, ndarray) else x


def exp(x: Parameter) -> Parameter:
    """exp(x), which stops growing at exp(100), so that products of a few do not overflow."""
    if isinstance(x, (ndarray, Dual)):
        return np.exp(np.minimum(x, 100.0))
    return math.exp(min(x, 100.0))


def log(x: Parameter) -> Parameter:
    return np.log(x) if isinstance(x, ndarray) else math.log(x)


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
