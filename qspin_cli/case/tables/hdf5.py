"""The arrays of an HDF5 file, with the names and units that laboratory frameworks give them.

Only hard links are followed, so no other file is ever opened. netCDF 4 and MATLAB 7.3 are HDF5 too.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.problems import show
from qspin_cli.case.tables.archives import Archive, Stored, reading
from qspin_cli.case.tables.sheet import Heading, SheetOrigin
from qspin_cli.maths.arrays import Numbers

_UNITS, _LABELS = ("units", "unit", "Units", "Unit"), ("long_name", "label")
# netCDF gives a dimension that has no values a dataset of zeros, with this in its NAME.
_BARE_DIMENSION = "not a netCDF variable"


def read_hdf5(path: Path) -> Archive:
    source, unread = SheetOrigin(str(path)), list[str]()
    with reading(source), _opened(path) as file:
        arrays = {
            name: _stored(source, path, name, dataset)
            for name, dataset in _datasets(file, source, unread)
            if _BARE_DIMENSION not in _text(dataset.attrs, "NAME")
        }
    if "Data/Data" in arrays and "Data/Channel names" in arrays:
        with reading(source):
            return Archive(source, [_labber_log(arrays)], unread)
    return Archive(source, list(arrays.values()), unread)


def _opened(path: Path) -> Any:
    """The file for reading, even while a measurement holds it open."""
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # this process has it open already, with a lock
        return h5py.File(path, "r")


def _datasets(file: Any, source: SheetOrigin, unread: list[str]) -> Iterator[tuple[str, Any]]:
    """Each dataset that lies in the file itself, once. Those that do not are noted in `unread`."""
    import h5py

    groups, seen, count = [("", file)], {hash(file["/"])}, 0
    for prefix, group in groups:
        for name in group:
            if (count := count + 1) > limits.ARRAYS:
                raise source.fault(f"has more than {limits.ARRAYS:,} parts; save only those needed")
            link, path = group.get(name, getlink=True), f"{prefix}{name}"
            if isinstance(link, h5py.ExternalLink):
                unread.append(f"{show(path)} is a link to another file")
            if not isinstance(link, h5py.HardLink) or hash(item := group[name]) in seen:
                continue
            seen.add(hash(item))
            if isinstance(item, h5py.Group):
                groups.append((f"{path}/", item))
            elif not isinstance(item, h5py.Dataset):
                continue
            elif item.is_virtual or item.external:  # even its shape may come from the other file
                unread.append(f"{show(path)} has its values in another file")
            elif math.prod(item.chunks or ()) * item.dtype.itemsize > limits.TABLE_BYTES:
                unread.append(f"{show(path)} unpacks to over {limits.TABLE_BYTES >> 20} MB")
            elif item.shape:
                yield path, item


def _decoded(value: object) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return " ".join("".join(filter(str.isprintable, text[: limits.NAME_LENGTH])).split())


def _texts(attributes: Mapping[str, Any], *names: str) -> list[str]:
    """The entries of the first of these attributes that there is, if they are text."""
    entries = next((np.ravel(attributes[name]) for name in names if name in attributes), ())
    return [_decoded(entry) for entry in entries if isinstance(entry, str | bytes)]


def _text(attributes: Mapping[str, Any], *names: str) -> str:
    return found[0] if len(found := _texts(attributes, *names)) == 1 else ""


def _stored(source: SheetOrigin, path: Path, name: str, dataset: Any) -> Stored:
    attributes = dataset.attrs
    return Stored(
        source,
        name,
        dataset.shape,
        dataset.dtype,
        partial(_load, path, name),
        _text(attributes, *_UNITS),
        _text(attributes, *_LABELS),
        _headings(dataset),
    )


def _headings(dataset: Any) -> list[Heading]:
    """Those of a table's columns, or none if it is no table."""
    attributes, fields = dataset.attrs, dataset.dtype.names
    names = list(fields or _texts(attributes, "column_names", "columns"))  # as PycQED has them
    if not fields and (len(dataset.shape) != 2 or len(names) != dataset.shape[1]):
        return []
    described = [  # by LabRAD's data vault, whose fields are f0, f1 and so on
        f"{kind}{index}"
        for kind in ("Independent", "Dependent")
        for index in range(len(names))
        if f"{kind}{index}.label" in attributes
    ]
    if len(described) == len(names):
        return [
            Heading(
                " ".join(
                    _text(attributes, f"{own}.{part}") for part in ("label", "legend")
                ).strip(),
                _text(attributes, f"{own}.unit"),
            )
            for own in described
        ]
    units = _texts(attributes, *_UNITS)
    return list(map(Heading, names, units if len(units) == len(names) else [""] * len(names)))


def _load(path: Path, name: str) -> Numbers:
    """A dataset's values. As in netCDF, packed ones are scaled, and missing ones are NaN."""
    with _opened(path) as file:
        dataset = file[name]
        values: Numbers = dataset[()]
        if values.dtype.kind not in "iuf":
            return values
        fill, scale, offset = (
            np.ravel(dataset.attrs.get(key, default))[0]
            for key, default in (("_FillValue", np.nan), ("scale_factor", 1), ("add_offset", 0))
        )
    with np.errstate(all="ignore"):
        return np.where(values == fill, np.nan, values.astype(float) * scale + offset)


def _labber_log(arrays: Mapping[str, Stored]) -> Stored:
    """The table of a Labber log, which has the shape (step, channel, outer step).

    A complex channel comes as two of one name, marked Real and Imaginary.
    """
    units = {}
    if "Channels" in arrays and {"name", "unitPhys"} <= {*(arrays["Channels"].dtype.names or ())}:
        channels = arrays["Channels"].values().ravel()
        units = {_decoded(row["name"]): _decoded(row["unitPhys"]) for row in channels}
    names = [list(map(_decoded, row)) for row in arrays["Data/Channel names"].values().ravel()]
    headings = [Heading(f"{name} {part}".strip(), units.get(name, "")) for name, part in names]
    table = arrays["Data/Data"]
    if len(headings) != table.stored_shape[1]:
        raise ValueError("the channels do not match their names")
    return replace(table, headings=headings)
