"""Opens a table's file, whose first bytes tell its format: text, .npy, .npz, HDF5 or .xlsx.

A file is only ever data. Nothing in it is unpickled or run, and it leads to no other file.
"""

import math
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.problems import InputError, show
from qspin_cli.case.tables.archives import Archive, Stored, chosen_name, matrix_of, reading
from qspin_cli.case.tables.delimited import matrix_of_text, sheet_of_text
from qspin_cli.case.tables.hdf5 import read_hdf5
from qspin_cli.case.tables.sheet import Sheet, SheetOrigin, check_size, sheet_of
from qspin_cli.case.text import read_text
from qspin_cli.maths.arrays import Numbers

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 512  # bytes, before the HDF5 of a .mat file of version 7.3
# Formats that are not read, by their first bytes.
_REMEDIES = {
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook, or has a password; save it as .xlsx or .csv",
    b"MATLAB 5": "is a .mat file before version 7.3; save it with -v7.3, or with writematrix",
    b"SQLite format": "is a database; export the run as netCDF or as CSV",
    b"CDF\x01": "is netCDF 3; save it as netCDF 4, or as CSV",
    b"CDF\x02": "is netCDF 3; save it as netCDF 4, or as CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "is a pickle, which could run code and is never opened; save its arrays with numpy.savez",
    ),
}


def read_sheet(path: Path, if_missing: str = "check its name", array: str | None = None) -> Sheet:
    """The columns of a file. Raises InputError, which names it.

    `array` picks an array, a group or a worksheet, in a file that has several.
    """
    with _as_one_message():
        found = _open(path, if_missing, array)
        if isinstance(found, str):
            return sheet_of_text(found, str(path))
        return found.sheet(array) if isinstance(found, Archive) else sheet_of(found, str(path))


def read_matrix(path: Path, if_missing: str = "check its name", array: str | None = None) -> Sheet:
    """A table with an axis down its first column, and another along its first row.

    The sheet has three columns: those two, and the values, which have two dimensions.
    """
    with _as_one_message():
        found = _open(path, if_missing, array)
        if isinstance(found, str):
            return matrix_of_text(found, str(path))
        if isinstance(found, Archive):
            found = found.only(array).values()
        return matrix_of(found, SheetOrigin(str(path)))


@contextmanager
def _as_one_message() -> Iterator[None]:
    """Keeps the file's name in the message, where a case file would put its own."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error)) from None


def _open(path: Path, if_missing: str, array: str | None) -> str | Numbers | Archive:
    """The text of a file or of a worksheet, a lone array, or named arrays."""
    source, start = SheetOrigin(str(path)), _first_bytes(path)
    if start.startswith(_HDF5) or start[_MATLAB_HEADER:].startswith(_HDF5):
        return read_hdf5(path)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip(path, array)
    for mark, remedy in _REMEDIES.items():
        if start.startswith(mark):
            raise source.fault(remedy)
    found: str | Numbers
    if start.startswith(b"\x93NUMPY"):
        with reading(source, "is cut short, or holds Python objects; save numbers with numpy.save"):
            found = np.load(path, mmap_mode="r", allow_pickle=False)
    else:
        found = read_text(path, if_missing, limits.TABLE_BYTES)
    if array is not None:
        raise source.fault("holds one table, so there is no 'array' to choose; leave that out")
    return found


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():  # a pipe can be read only once
            return b""
        with path.open("rb") as file:
            return file.read(_MATLAB_HEADER + len(_HDF5))
    except (OSError, ValueError):
        return b""


def _read_zip(path: Path, array: str | None) -> str | Archive:
    """Reads .npz or .xlsx. No member is unpacked beyond the size that the directory states."""
    source = SheetOrigin(str(path))
    with reading(source), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if (size := sum(member.file_size for member in members)) > limits.TABLE_BYTES:
            raise source.fault(
                f"unpacks to {size >> 20:,} MB, and the limit is {limits.TABLE_BYTES >> 20} MB;"
                " save only the columns that are needed"
            )
        if len(members) > limits.ARRAYS:
            raise source.fault(f"has more than {limits.ARRAYS:,} parts; save only those needed")
        # The other methods may unpack a great deal before they stop at the stated size.
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise source.fault("is packed in a way that NumPy and Excel do not use; save it again")
        if "[Content_Types].xml" in archive.namelist():
            return _text_of_worksheet(path, array)
        arrays = [_npy_in(archive, m, path) for m in members if m.filename.endswith(".npy")]
    if not arrays:
        raise source.fault("is a zip file, but neither .npz nor .xlsx; unpack it, or export CSV")
    objects = [f"{show(x.path)} holds Python objects" for x in arrays if x.dtype.hasobject]
    return Archive(source, [x for x in arrays if not x.dtype.hasobject], objects)


def _npy_in(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> Stored:
    """An array of an .npz, of which only the header is read for now."""
    npy = np.lib.format
    with archive.open(member) as file:
        is_first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            file
        )
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > member.file_size:
        raise ValueError("an array is cut short")
    name = member.filename.removesuffix(".npy")
    return Stored(SheetOrigin(str(path)), name, shape, dtype, partial(_load, path, member))


def _load(path: Path, member: zipfile.ZipInfo) -> Numbers:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        array: Numbers = np.lib.format.read_array(file, allow_pickle=False)
    return array


def _text_of_worksheet(path: Path, name: str | None) -> str:
    """A worksheet as text, with a line for each of its rows. A formula has its last saved value."""
    source = SheetOrigin(str(path))
    try:
        import openpyxl
    except ImportError:
        raise source.fault(
            "is a workbook, which needs openpyxl; run 'pip install \"qspin[xlsx]\"', or save it"
            " as CSV"
        ) from None
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and charts
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs state them wrongly
        if name is None:
            filled = [
                title for title, sheet in sheets.items() if _has_numbers(sheet.values, source)
            ]
            if len(filled) > 1:
                raise source.fault(
                    f"has the worksheets {', '.join(map(show, filled[:12]))}; choose one, as in"
                    f" 'array: {filled[0]}'"
                )
            name = [*filled, *sheets][0]
        rows = _rows(sheets[chosen_name(name, sheets, source, "worksheet")].values, source)
        return "\n".join(",".join(map(_cell, row)) for row in rows)


def _rows(rows: Iterable[Iterable[object]], source: SheetOrigin) -> Iterator[list[object]]:
    """A worksheet's rows without their empty ends. A sparse one may stand for very many cells."""
    cells = 0
    for count, row in enumerate(map(list, rows)):
        if (cells := cells + len(row)) > limits.WORKSHEET_CELLS:
            raise source.fault(f"has more than {limits.WORKSHEET_CELLS:,} cells; export it as CSV")
        while row and row[-1] is None:
            row.pop()
        check_size(source, count // 2, len(row))
        yield row


def _has_numbers(rows: Iterable[Iterable[object]], source: SheetOrigin) -> bool:
    return any(type(cell) in (int, float) for row in _rows(rows, source) for cell in row)


def _cell(value: object) -> str:
    if value is None or type(value) in (int, float):
        return "" if value is None else repr(value)
    text = " ".join(str(value).replace('"', "'").split())
    return f'"{text}"'
