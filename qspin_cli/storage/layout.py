"""The HDF5 layout of one result. docs/result-files.md describes it.

A record's arrays become datasets, its records subgroups, and the rest attributes. Every dataset has
dimension scales attached, which is what lets netCDF readers such as xarray name its axes.
"""

import re
import types
import typing
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import h5py
import numpy as np

from qspin_cli.maths.arrays import Numbers
from qspin_cli.observe import results
from qspin_cli.observe.results import Record, Scan, Trace, arrays_of, values_of
from qspin_cli.observe.searches import AnyResult, Fit, Optimum

_KINDS: dict[str, type[AnyResult]] = {"trace": Trace, "scan": Scan, "optimum": Optimum, "fit": Fit}

# An array with fewer axes than its entry takes the last ones.
_MATRIX = ("realization", "t", "row", "column")
_DIMENSIONS_BY_NAME = {
    "U": _MATRIX,
    "rho": _MATRIX,
    "rho_mean": _MATRIX,
    "channel": ("realization", "t", "after", "before"),
    "state": ("component",),
    "Z": ("realization", "mode"),
    "bloch": ("t", "component"),
    "history": ("iteration",),
    "starts": ("start",),
    "each": ("robust.index",),
    "covariance": ("unknown", "other_unknown"),
    **dict.fromkeys(("model", "residuals"), ("data.index",)),
}
_DIMENSIONS_BY_RECORD: dict[type, tuple[str, ...]] = {
    results.Resonances: ("resonance",),
    results.Refined: ("refined",),
    results.ScanCheck: ("sample",),
    results.FilterFunction: ("frequency",),
    results.Emission: ("frequency",),
    results.CoherentLines: ("line",),
    results.Correlation: ("tau",),
}
# In a tree of groups the spectrum's `frequency` hides that of its lines, so their ticks repeat it.
_TICKS: dict[tuple[type, str], str] = {(results.CoherentLines, "line"): "frequency"}
_CHECKED = "checked_"
_CHUNK_BYTES = 2**18  # of a dataset's blocks, so that several fit in HDF5's cache of 1 MiB
_STORED_AS_ATTRIBUTES = (float, int, bool, str)


def group_name(name: str) -> str:
    """A case's name as one HDF5 name: a slash would nest it, and a lone dot is the group itself."""
    escaped = re.sub(r"%(?=2[5EF])", "%25", name).replace("/", "%2F")
    return escaped.replace(".", "%2E") if escaped in (".", "..") else escaped


def dimensions(record: Record, name: str, array: Numbers) -> tuple[str, ...]:
    """The names of the axes of one of a record's arrays."""
    if isinstance(record, Scan):
        return (*record.axes, "component")[: array.ndim]
    if isinstance(record, results.ResonanceLines):
        return ("line", "point")[: array.ndim]
    if isinstance(record, results.Derivative):
        own = _DIMENSIONS_BY_NAME.get(name, ("", "t"))[1:]
        return (*own, "sample")[: array.ndim]
    if isinstance(record, results.NoiseSource):
        return ("realization", "source_mode")
    names = _DIMENSIONS_BY_NAME.get(name) or _DIMENSIONS_BY_RECORD.get(
        type(record), ("realization", "t")
    )
    return names[-array.ndim :]


def write_result(group: h5py.Group, result: AnyResult) -> None:
    group.attrs["kind"] = next(kind for kind, cls in _KINDS.items() if isinstance(result, cls))
    _write(group, result, {})


def _write(group: h5py.Group, record: Record, inherited: Mapping[str, h5py.Dataset]) -> None:
    """Writes a record and those within it. `inherited` are the dimensions of the groups above."""
    values, arrays = values_of(record), arrays_of(record)
    axes = values.pop("axes", {})
    named = {name: dimensions(record, name, array) for name, array in arrays.items()}
    named |= {name: _DIMENSIONS_BY_RECORD.get(type(record), (name,)) for name in axes}
    arrays = axes | arrays
    if axes:
        group.attrs["axes"] = np.array(list(axes), h5py.string_dtype())

    scales = dict(inherited)
    if isinstance(record, results.OdeCheck):
        (named, arrays), scales = _as_checked(named, arrays, inherited), {}
    for name, array in arrays.items():
        for dimension, length in zip(named[name], array.shape, strict=True):
            if dimension not in scales:
                source = _TICKS.get((type(record), dimension), dimension.removeprefix(_CHECKED))
                ticks = arrays.get(source, np.arange(length))
                scales[dimension] = _create(group, dimension, ticks)
                scales[dimension].make_scale(dimension)
        if name not in named[name]:
            dataset = _create(group, name, array)
            for axis, dimension in zip(dataset.dims, named[name], strict=True):
                axis.attach_scale(scales[dimension])

    for name, value in values.items():
        if isinstance(value, Record):
            _write(group.create_group(name), value, scales)
        elif (
            isinstance(value, dict) and value and not isinstance(next(iter(value.values())), Record)
        ):
            _write_by_key(group, name, value, scales)
        elif isinstance(value, dict):
            for key, inner in value.items():
                _write(group.require_group(name).create_group(key), inner, scales)
        elif isinstance(value, tuple):
            group.attrs[name] = np.array(value, h5py.string_dtype())
        elif isinstance(value, _STORED_AS_ATTRIBUTES):
            # netCDF has no booleans.
            group.attrs[name] = np.int8(value) if isinstance(value, bool) else value


def _write_by_key(
    parent: h5py.Group, name: str, values: dict[str, Any], inherited: Mapping[str, h5py.Dataset]
) -> None:
    """Numbers and arrays under the names of keys. No key can have a dimension's name."""
    group, scales = parent.create_group(name), dict(inherited)
    group.attrs["keys"] = np.array(list(values), h5py.string_dtype())
    for key, value in values.items():
        if not isinstance(value, np.ndarray):
            group[key] = value
            continue
        dimension = f"{key if key.endswith('.samples') else name}.index"
        if dimension not in scales:
            scales[dimension] = _create(group, dimension, np.arange(len(value)))
            scales[dimension].make_scale(dimension)
        _create(group, key, value).dims[0].attach_scale(scales[dimension])


def _as_checked(
    named: dict[str, tuple[str, ...]],
    arrays: dict[str, Numbers],
    inherited: Mapping[str, h5py.Dataset],
) -> tuple[dict[str, tuple[str, ...]], dict[str, Numbers]]:
    """Renames the dimensions that the ODE check covered in part, and keeps their ticks as arrays.

    In a tree of groups, one dimension must have the same ticks all the way down. A scanned
    parameter may be called `sample`, and is then never the check's dimension of that name.
    """
    partly = {
        dimension: arrays.get(dimension, np.arange(length))
        for name, array in arrays.items()
        for dimension, length in zip(named[name], array.shape, strict=True)
        if dimension in inherited and (len(inherited[dimension]) != length or dimension == "sample")
    }
    named = named | {dimension: (dimension,) for dimension in partly}
    return {
        name: tuple(_CHECKED + d if d in partly else d for d in dimensions)
        for name, dimensions in named.items()
    }, arrays | partly


def _create(group: h5py.Group, name: str, array: Numbers) -> h5py.Dataset:
    """A dataset. Numbers get a checksum, which HDF5 verifies whenever they are read."""
    if array.dtype == object:
        return group.create_dataset(name, data=array, dtype=h5py.string_dtype())
    if not array.size:
        return group.create_dataset(name, data=array)
    rows = max(1, min(len(array), _CHUNK_BYTES // array[0].nbytes))
    return group.create_dataset(name, data=array, chunks=(rows, *array.shape[1:]), fletcher32=True)


def read_result(group: h5py.Group) -> AnyResult:
    result: AnyResult = _read(group, _KINDS[group.attrs["kind"]])
    return result


def _read(group: h5py.Group, cls: Any) -> Any:
    """A record of this class. Raises KeyError or ValueError if the group does not fit it."""
    values: dict[str, Any] = {}
    for f in fields(cls):
        name, kind = f.name, _without_none(f.type)
        if name == "axes":
            values[name] = {axis: group[axis][()] for axis in group.attrs[name]}
        elif name in group.attrs:
            stored = group.attrs[name]
            values[name] = kind(stored) if kind in _STORED_AS_ATTRIBUTES else tuple(stored)
        elif name not in group:
            if f.default is MISSING and f.default_factory is MISSING:
                raise KeyError(f"{group.name}/{name} is missing")
        elif isinstance(item := group[name], h5py.Dataset):
            values[name] = item.asstr()[()] if item.dtype == object else item[()]
        elif typing.get_origin(kind) is dict and "keys" in item.attrs:
            found = {key: item[key][()] for key in item.attrs["keys"]}
            values[name] = {key: x if x.ndim else x.item() for key, x in found.items()}
        elif typing.get_origin(kind) is dict:
            values[name] = {
                key: _read(inner, typing.get_args(kind)[1]) for key, inner in item.items()
            }
        else:
            values[name] = _read(item, kind)
    record = cls(**values)
    lengths = {name: len(axis) for name, axis in values.get("axes", {}).items()}
    for name, array in arrays_of(record).items():
        for dimension, length in zip(dimensions(record, name, array), array.shape, strict=True):
            if lengths.setdefault(dimension, length) != length:
                raise ValueError(f"{group.name}/{name} has the wrong shape")
    return record


def _without_none(annotation: Any) -> Any:
    if typing.get_origin(annotation) in (types.UnionType, typing.Union):
        return typing.get_args(annotation)[0]
    return annotation
