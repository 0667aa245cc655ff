"""Limits on the input: what a limit on a key is, and the sizes that docs/case-files.md lists.

Each limit is stated once, as a margin that must not be negative: T2 ≤ 2·T1 is 2·T1 − T2. In a batch
the margin is an array. So one statement validates a case, finds the points of a scan that come
nearest to breaking it, and keeps a search inside it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # the commands' help cites the sizes, and must not load NumPy
    import numpy as np

    from qspin_cli.maths.arrays import ComplexParameter, Flags, Parameter


class Limit(NamedTuple):
    """One limit on a key. It is broken where the margin's real part is negative or undefined."""

    key: str  # within its block
    margin: ComplexParameter
    message: Callable[[], str]  # asked only of a single case that breaks it


def strictly(margin: Parameter) -> Parameter:
    """The margin of a limit that may not be reached either."""
    return margin - sys.float_info.min


def holds(condition: bool | np.bool_ | Flags) -> Parameter:
    """The margin of a limit that is simply kept or broken: 1 or −1."""
    return 2.0 * condition - 1.0


# These sizes are all well above real use.

FILE_BYTES = 64 * 2**20
NESTING = 16
VALUES_IN_FILE = 5_000_000
MAPPINGS = 25_000  # cases, terms and other blocks of keys
ALIASED_VALUES = 200_000
CASES = 10_000
EXPRESSION_LENGTH = 200
FORMULA_LENGTH = 4000
EXPRESSION_DEPTH = 100
PARAMETERS = 1000
AVERAGED_KEYS = 6
NAME_LENGTH = 200
MAGNITUDE = 1e100

GRID_POINTS = 10_000_000  # output times, or the points of a scan
TABLE_ROWS = 1_000_000
TABLE_COLUMNS = 1000
TABLE_BYTES = 256 * 2**20
ARRAYS = 20_000  # and groups, in one file
WORKSHEET_CELLS = 10_000_000
MODES = 200_000
REALIZATIONS = 1_000_000_000
STORED_VALUES = 100_000_000  # realizations × (times + modes) kept in one result
LINE_ORDER = 1000
SERIES_ORDER = 100
SIDEBANDS = 100_000
HEFF_ORDER = 121

# A pulse or a cycle must span this many of the smallest steps that a double can take at its time.
TIME_RESOLUTION = 1000
