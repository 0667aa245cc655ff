"""A result as the variables of one xarray Dataset, each under its path in the result file."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Numbers
from qspin_cli.observe.datasets import Attribute, Axis, Dataset, Group
from qspin_cli.storage.result_files import Stored
from qspin_cli.storage.stored_case import StoredCase


class Variable(NamedTuple):
    """An array as xarray takes it."""

    dimensions: tuple[str, ...]
    values: Numbers
    attributes: dict[str, str]


class Variables(NamedTuple):
    """The arguments of `xarray.Dataset`."""

    data: dict[str, Variable]
    coordinates: dict[str, Variable]
    attributes: dict[str, Attribute]


def as_variables(stored: Stored) -> Variables:
    found = Variables({}, {}, {"name": stored.name, "spec": stored.spec})
    _add(found, StoredCase(stored.spec).tree(stored.result), {})
    return found


def _described(item: Axis | Dataset) -> dict[str, str]:
    texts = {"long_name": item.label, "units": item.unit_name}
    return {name: text for name, text in texts.items() if text}


def _add(found: Variables, group: Group, above: Mapping[str, str]) -> None:
    """Adds a group. `above` gives the names that the dimensions of the groups above have got."""
    prefix, names = "".join(f"{step}/" for step in group.path), dict(above)
    found.attributes.update((prefix + name, x) for name, x in group.attributes.items())
    for name, axis in group.axes.items():
        ticks = np.array(list("xyz")) if name == "component" and not axis.scanned else axis.ticks
        other = found.coordinates.get(name)
        is_taken = name in found.data or (other and not np.array_equal(other.values, ticks))
        names[name] = name = prefix + name if is_taken else name
        found.coordinates[name] = Variable((name,), ticks, _described(axis))
    for name, dataset in group.datasets.items():
        if name not in group.axes:
            dimensions = tuple(names[dimension] for dimension in dataset.dimensions)
            found.data[prefix + name] = Variable(dimensions, dataset.values, _described(dataset))
    for inner in group.groups.values():
        _add(found, inner, names)
