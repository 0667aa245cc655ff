"""One result as an HDF5 group, and back. docs/result-files.md describes the layout.

The file mirrors the tree of `observe/datasets.py`. Every dataset has dimension scales attached,
which is what lets netCDF readers such as xarray name its axes.
"""

import re
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any, TypeVar, get_args, get_origin

import h5py
import numpy as np

from qspin_cli.maths.arrays import Numbers
from qspin_cli.observe.datasets import Group, tree_of, unused
from qspin_cli.observe.records import Record, without_none
from qspin_cli.observe.results import Scan, Trace
from qspin_cli.observe.searches import AnyResult, Fit, Optimum
from qspin_cli.storage.stored_case import StoredCase

_KINDS: dict[str, type[AnyResult]] = {"trace": Trace, "scan": Scan, "optimum": Optimum, "fit": Fit}
_CHUNK_BYTES = 2**18  # of a dataset's blocks, so that several fit in HDF5's cache of 1 MiB

R = TypeVar("R", bound=Record)


def group_name(name: str) -> str:
    """A user's name as one HDF5 name: a slash would nest it, and a lone dot is the group itself."""
    escaped = re.sub(r"%(?=2[5EF])", "%25", name).replace("/", "%2F")
    return escaped.replace(".", "%2E") if escaped in (".", "..") else escaped


def write_result(group: h5py.Group, result: AnyResult) -> None:
    """Fills a case's group. The `spec` that it has by then gives the datasets their units."""
    group.attrs["kind"] = next(kind for kind, cls in _KINDS.items() if isinstance(result, cls))
    spec = group.attrs.get("spec", "")
    _write(group, StoredCase(spec if "time_unit" in spec else "").tree(result), {})


def _write(stored: h5py.Group, group: Group, above: Mapping[str, h5py.Dataset]) -> None:
    """Writes a group and those within it. `above` are the dimensions that began further up."""
    for name, value in group.attributes.items():
        if isinstance(value, tuple):
            stored.attrs[name] = np.array(value, h5py.string_dtype())
        else:  # netCDF has no booleans
            stored.attrs[name] = np.int8(value) if isinstance(value, bool) else value
    scales = dict(above)
    for name, axis in group.axes.items():
        scales[name] = _create(stored, name, axis.ticks, axis.unit_name)
        scales[name].make_scale(name)
    for name, dataset in group.datasets.items():
        if name not in group.axes:
            created = _create(stored, group_name(name), dataset.values, dataset.unit_name)
            for place, dimension in enumerate(dataset.dimensions):
                h5py.h5ds.attach_scale(created.id, scales[dimension].id, place)
    for name, inner in group.groups.items():
        _write(stored.create_group(name), inner, scales)


def _create(group: h5py.Group, name: str, array: Numbers, units: str) -> h5py.Dataset:
    """A dataset. Arrays of numbers get a checksum, which HDF5 verifies whenever they are read."""
    options: dict[str, object] = {}
    if array.dtype == object:
        options = {"dtype": h5py.string_dtype()}
    elif array.size and array.ndim:
        rows = max(1, min(len(array), _CHUNK_BYTES // array[0].nbytes))
        options = {"chunks": (rows, *array.shape[1:]), "fletcher32": True}
    created = group.create_dataset(name, data=array, **options)
    if units:
        created.attrs["units"] = units
    return created


def read_result(group: h5py.Group) -> AnyResult:
    """Raises KeyError or ValueError if the group does not hold a whole result."""
    result = _read(group, _KINDS[group.attrs["kind"]])
    for dataset in tree_of(result).walk():
        if dataset.values.shape != tuple(len(axis.ticks) for axis in dataset.axes):
            raise ValueError(f"{group.name}/{'/'.join(dataset.path)} has the wrong shape")
    return result


def _read(group: h5py.Group, cls: type[R]) -> R:
    axes = {key: group[key][()] for key in group.attrs.get("axes", ())}
    values: dict[str, object] = {"axes": axes} if axes else {}
    for f in fields(cls):
        kind = without_none(f.type)
        if f.name in values or f.name.startswith("_"):
            continue
        if f.name in group.attrs:
            values[f.name] = kind(group.attrs[f.name])
        elif (name := unused(f.name, axes)) in group:
            values[f.name] = _read_item(group[name], kind)
        elif f.default is MISSING and f.default_factory is MISSING:
            raise KeyError(f"{group.name}/{name} is missing")
    return cls(**values)


def _read_item(item: h5py.Dataset | h5py.Group, kind: Any) -> object:
    """The value of a field of this type, or of one entry of a dictionary."""
    if isinstance(item, h5py.Dataset):
        array = item.asstr()[()] if item.dtype == object else item[()]
        return array if array.ndim else array.item()
    if get_origin(kind) is not dict:
        return _read(item, kind)
    names = item.attrs.get("keys", item)
    return {name: _read_item(item[group_name(name)], get_args(kind)[1]) for name in names}
