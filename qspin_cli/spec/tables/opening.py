"""Opens a table's file, whichever kind it is."""

from pathlib import Path

import numpy as np

from qspin_cli.spec import limits
from qspin_cli.spec.problems import InputError
from qspin_cli.spec.tables.delimited import sheet_of_text
from qspin_cli.spec.tables.sheet import Sheet, SheetOrigin, sheet_of
from qspin_cli.spec.text import read_text


def read_sheet(path: Path, if_missing: str = "check its name") -> Sheet:
    """Reads delimited text or NumPy's .npy. Raises InputError, which names the file."""
    try:
        if _is_npy(path):
            return _read_npy(path)
        return sheet_of_text(read_text(path, if_missing, limits.TABLE_BYTES), str(path))
    except InputError as error:
        raise InputError(str(error)) from None


def _is_npy(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(6) == b"\x93NUMPY"
    except (OSError, ValueError):
        return False


def _read_npy(path: Path) -> Sheet:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception:  # NumPy's parser of the header raises errors of many kinds
        raise SheetOrigin(str(path)).fault(
            "is cut short, or holds Python objects; save an array of numbers with numpy.save"
        ) from None
    return sheet_of(array, str(path))
