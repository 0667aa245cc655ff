"""One result as an HDF5 group, and back. docs/result-files.md describes the layout.

The file mirrors the tree of `observe/datasets.py`. Every dataset has dimension scales attached,
which is what lets netCDF readers such as xarray name its axes.
"""

import ctypes
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

import h5py
import numpy as np
from h5py import h5a, h5d, h5ds, h5g, h5o, h5p, h5s, h5t

from qspin_cli.maths.arrays import Numbers
from qspin_cli.observe.datasets import Axis, Group, tree_of, unused
from qspin_cli.observe.records import Record, without_none
from qspin_cli.observe.results import Scan, Trace
from qspin_cli.observe.searches import AnyResult, Fit, Optimum
from qspin_cli.storage.stored_case import StoredCase

_KINDS: dict[str, type[AnyResult]] = {"trace": Trace, "scan": Scan, "optimum": Optimum, "fit": Fit}
FORMATS = ("v108", "v110")  # the oldest and the newest of HDF5 that a file may have
_CHUNK_BYTES = 2**18  # of a dataset's blocks, so that several fit in HDF5's cache of 1 MiB
_SMALL_BYTES = 2**15  # a dataset of up to so many is kept in its header, where twice as many fit
_TEXT = h5py.string_dtype()

# The types in which the convention of dimension scales links a dataset and its scales.
_TO_SCALES = h5t.vlen_create(h5t.STD_REF_OBJ)
_TO_DATASET = h5t.create(h5t.COMPOUND, 16)
_TO_DATASET.insert(b"dataset", 0, h5t.STD_REF_OBJ)
_TO_DATASET.insert(b"dimension", 8, h5t.NATIVE_UINT32)
_USER = np.dtype("u8, u4", align=True)  # the same in NumPy

R = TypeVar("R", bound=Record)


@lru_cache(256)
def group_name(name: str) -> str:
    """A user's name as one HDF5 name: a slash would nest it, and a lone dot is the group itself."""
    escaped = re.sub(r"%(?=2[5EF])", "%25", name).replace("/", "%2F")
    return escaped.replace(".", "%2E") if escaped in (".", "..") else escaped


def write_result(
    file: h5py.Group, name: str, result: AnyResult, about: Mapping[str, object] = {}
) -> None:
    """Adds a case's group. `about` are its first attributes, whose `spec` gives the units."""
    group = _new_group(file.id, group_name(name))
    kind = next(kind for kind, cls in _KINDS.items() if isinstance(result, cls))
    for key, value in {**about, "kind": kind}.items():
        _set_attribute(group, key, value)
    spec = str(about.get("spec", ""))
    _write(group, StoredCase(spec).tree(result) if "time_unit" in spec else tree_of(result), {})


# Writing goes through h5py's thin layer over HDF5, with types, shapes and options made once. Its
# `Group` and `Dataset` make them anew, which takes longer than writing a small array.


class _Scale:
    """The ticks of a dimension, and the datasets that have it.

    HDF5's `attach_scale` reads and rewrites all of a scale's links for each new one. Here they are
    written once, from what a reference is in memory: the address of a dataset in the file.
    """

    def __init__(self, group: h5g.GroupID, axis: Axis) -> None:
        self._group, self._name, ticks = group, axis.name.encode(), axis.ticks
        if ticks.nbytes > _SMALL_BYTES or ticks.dtype.hasobject:
            h5ds.set_scale(_create(group, axis.name, ticks, axis.unit_name), self._name)
        else:
            template = _template(self._name, ticks.tobytes(), ticks.dtype, axis.unit_name)
            h5o.copy(template, b".", group, self._name)
        self._address = ctypes.c_uint64(group.links.get_info(self._name).u)
        self._as_list = 1, ctypes.addressof(self._address)  # HDF5's hvl_t: a length and a pointer
        self._users: list[tuple[int, int]] = []

    @staticmethod
    def attach(dataset: h5d.DatasetID, scales: Sequence["_Scale"]) -> None:
        """Gives a dataset a scale for each of its dimensions."""
        address = h5o.get_info(dataset).addr
        for place, scale in enumerate(scales):
            scale._users.append((address, place))
        lists = np.array([scale._as_list for scale in scales], np.uintp)
        h5a.create(dataset, b"DIMENSION_LIST", _TO_SCALES, _space((len(lists),))).write(
            lists, _TO_SCALES
        )

    def finish(self) -> None:
        if self._users:
            users, kind = np.array(self._users, _USER), _TO_DATASET
            links = h5a.create(
                self._group, b"REFERENCE_LIST", kind, _space(users.shape), obj_name=self._name
            )
            links.write(users, kind)


@lru_cache(64)
def _template(name: bytes, ticks: bytes, dtype: np.dtype[np.generic], units: str) -> h5d.DatasetID:
    """A small scale in memory. Cases share most of theirs, and a copy takes half the time."""
    template = _create(_templates().id, None, np.frombuffer(ticks, dtype), units)
    h5ds.set_scale(template, name)
    return template


@cache
def _templates() -> h5py.File:
    return h5py.File("qspin's templates", "w", "core", FORMATS, backing_store=False)


def _write(stored: h5g.GroupID, group: Group, above: Mapping[str, _Scale]) -> None:
    """Writes a group and those within it. `above` are the dimensions that began further up."""
    for key, value in group.attributes.items():
        _set_attribute(stored, key, value)
    scales = dict(above)
    for key, axis in group.axes.items():
        scales[key] = _Scale(stored, axis)
    for key, dataset in group.datasets.items():
        if key not in group.axes:
            created = _create(stored, group_name(key), dataset.values, dataset.unit_name)
            if dataset.axes:
                _Scale.attach(created, [scales[axis.name] for axis in dataset.axes])
    for key, inner in group.groups.items():
        _write(_new_group(stored, key), inner, scales)
    for key in group.axes:
        scales[key].finish()


def _new_group(parent: h5g.GroupID, name: str) -> h5g.GroupID:
    return h5g.create(parent, name.encode(), _link(name.isascii()), _group_options())


def _set_attribute(owner: h5g.GroupID | h5d.DatasetID, name: str, value: object) -> None:
    array = np.asarray(value, _TEXT if isinstance(value, str | tuple) else None)
    if isinstance(value, bool):  # netCDF has no booleans
        array = array.astype(np.int8)
    form = _form(array.shape, array.dtype)
    attribute = h5a.create(owner, name.encode(), form.in_file, form.space)
    if array.size:
        attribute.write(array, form.in_memory)


def _create(group: h5g.GroupID, name: str | None, array: Numbers, units: str) -> h5d.DatasetID:
    array = np.asarray(array, _TEXT if array.dtype == object else None, order="C")
    form = _form(array.shape, array.dtype)
    created = h5d.create(group, name and name.encode(), form.in_file, form.space, form.options)
    created.write(h5s.ALL, h5s.ALL, array, form.in_memory)
    if units:
        _set_attribute(created, "units", units)
    return created


class _Form(NamedTuple):
    """How HDF5 is to store any array of one shape and type."""

    space: h5s.SpaceID
    in_file: h5t.TypeID
    in_memory: h5t.TypeID
    options: h5p.PropDCID  # of a dataset


@lru_cache(256)
def _form(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> _Form:
    """Arrays of numbers get a checksum, which HDF5 verifies whenever they are read.

    A small one comes under that of its header, in the format of HDF5 1.8 that result files have.
    """
    options = h5p.create(h5p.DATASET_CREATE)
    options.set_obj_track_times(False)
    size = 0 if dtype.hasobject else dtype.itemsize * math.prod(shape)
    if 0 < size <= _SMALL_BYTES:
        options.set_layout(h5d.COMPACT)
    elif size:
        rows = _CHUNK_BYTES // (dtype.itemsize * math.prod(shape[1:]))
        options.set_chunk((max(1, min(shape[0], rows)), *shape[1:]))
        options.set_fletcher32()
    types = h5t.py_create(dtype, logical=True), h5t.py_create(dtype)
    return _Form(_space(shape), *types, options)


@lru_cache(256)
def _space(shape: tuple[int, ...]) -> h5s.SpaceID:
    return h5s.create_simple(shape)


@cache
def _group_options() -> h5p.PropGCID:
    """Options without time stamps, so that the same result gives the same file."""
    options = h5p.create(h5p.GROUP_CREATE)
    options.set_attr_phase_change(32, 32)  # from the ninth on, attributes would get a tree
    options.set_obj_track_times(False)
    return options


@cache
def _link(is_ascii: bool) -> h5p.PropLCID:
    options = h5p.create(h5p.LINK_CREATE)
    options.set_char_encoding(h5t.CSET_ASCII if is_ascii else h5t.CSET_UTF8)
    options.set_create_intermediate_group(True)
    return options


def read_result(group: h5py.Group) -> AnyResult:
    """Raises KeyError or ValueError if the group does not hold a whole result."""
    result = _read(group, _KINDS[group.attrs["kind"]])
    for dataset in tree_of(result).walk():
        if dataset.values.shape != tuple(len(axis.ticks) for axis in dataset.axes):
            raise ValueError(f"{group.name}/{'/'.join(dataset.path)} has the wrong shape")
    return result


def _read(group: h5py.Group, cls: type[R]) -> R:
    axes = {key: _array(group[key]) for key in group.attrs.get("axes", ())}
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
        array = _array(item)
        return array if array.ndim else array.item()
    if get_origin(kind) is not dict:
        return _read(item, kind)
    names = item.attrs.get("keys", item)
    return {name: _read_item(item[group_name(name)], get_args(kind)[1]) for name in names}


def _array(dataset: h5py.Dataset) -> Numbers:
    """The index of a dataset's blocks has no checksum, and a block that it has lost reads as 0."""
    array: Numbers = dataset.asstr()[()] if dataset.dtype == object else dataset[()]
    for block in dataset.iter_chunks() if dataset.fletcher32 and dataset.size else ():
        if not array[block].any():
            dataset.id.read_direct_chunk(tuple(part.start for part in block))  # raises if lost
    return array
