"""Names for array types, and the unit of rounding."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Reals: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = NDArray[Any]

# A parameter is one number, or one number for each member of a batch.
Parameter: TypeAlias = float | Reals
ComplexParameter: TypeAlias = complex | Reals | Complexes

ROUNDOFF = 2.0**-53


def largest(values: ComplexParameter) -> float:
    """The largest magnitude in a parameter."""
    if type(values) is float:
        return abs(values)
    return float(np.abs(values).max() if isinstance(values, np.ndarray) else abs(values))
