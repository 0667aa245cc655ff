"""A result as a tree of labelled arrays, which is all that the file and the presenters read.

A record is a `Group`. Its arrays are `Dataset`s, its records and dictionaries further groups, and
the rest attributes. As in netCDF, a dimension that begins in a group holds for all below it.

Users name the scanned keys and what is observed, so names can meet. A dataset then keeps its name,
and the dimension gets a prefix: in a scan of `frequency`, emission/spectrum has the dimensions
scan_frequency and emission_frequency. Only beside the axis itself must a dataset or a group give
way, and it gets a trailing underscore.
"""

from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.observe.observables import observable_named
from qspin_cli.observe.records import Quantity, Record, Scale, Shown, values_of

Attribute: TypeAlias = float | int | str | tuple[str, ...]


# The unit of what is not known to have one, such as an observed expression.
UNKNOWN = "?"

# In a steady state, these observables are flows in unit time.
_FLOWS = ("heat", "work", "entropy_production")

# What a field holds if it declares nothing.
_ATTRIBUTE = Quantity(attribute=True)


class Unit(NamedTuple):
    """A unit by name, such as "GHz". A number in it is the stored one over the `factor`."""

    name: str = ""
    factor: float = 1.0

    def text(self, stored: float, digits: str = ".6g") -> str:
        """A stored number in this unit, as in "5 GHz"."""
        return f"{stored / self.factor:{digits}} {self.name}".rstrip()


class Axis(NamedTuple):
    """One dimension of a dataset."""

    name: str  # in the file
    key: str  # the scanned key, or the name under which it was declared
    ticks: Numbers
    label: str = ""  # none if the ticks only count
    unit: str = ""  # "[g]" is that of the key g
    scanned: bool = False
    unit_name: str = ""  # that of the ticks as they are here, if the case has units

    def in_units(self, unit_of: Callable[[str], Unit]) -> "Axis":
        name, factor = unit_of(self.unit)
        return self._replace(ticks=_divided(self.ticks, factor), unit_name=name)


def _divided(values: Numbers, factor: float) -> Numbers:
    return values if factor == 1 else values / factor


@dataclass
class Dataset:
    """An array, and what it means. `Quantity` explains the fields that are declared."""

    path: tuple[str, ...]  # from the result, such as ("observed", "x")
    values: Numbers
    axes: tuple[Axis, ...]
    label: str
    unit: str = ""
    shown: Shown = Shown.NO
    scale: Scale = Scale.POSITIVE
    family: str = ""
    standard_error: Reals | None = None  # of a mean over realizations, with the values' shape
    error_estimate: float | None = None
    unit_name: str = ""  # that of the values as they are here, if the case has units

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    def along(self, *keys: str) -> bool:
        """Whether it has one of these declared dimensions. A scanned key is never meant."""
        return any(axis.key in keys and not axis.scanned for axis in self.axes)

    def in_units(self, unit_of: Callable[[str], Unit]) -> "Dataset":
        name, factor = unit_of(self.unit)
        sem, error = self.standard_error, self.error_estimate
        return replace(
            self,
            values=_divided(self.values, factor),
            axes=tuple(axis.in_units(unit_of) for axis in self.axes),
            standard_error=None if sem is None else sem / factor,
            error_estimate=error and error / factor,
            unit_name=name,
        )


@dataclass
class Group:
    """A record or a dictionary within a result, or the result itself."""

    path: tuple[str, ...]
    is_table: bool = False
    attributes: dict[str, Attribute] = field(default_factory=dict)
    axes: dict[str, Axis] = field(default_factory=dict)  # the dimensions that begin here
    datasets: dict[str, Dataset] = field(default_factory=dict)
    groups: dict[str, "Group"] = field(default_factory=dict)

    def walk(self) -> Iterator[Dataset]:
        """Its datasets, and then those of the groups below."""
        yield from self.datasets.values()
        for group in self.groups.values():
            yield from group.walk()

    def in_units(self, unit_of: Callable[[str], Unit]) -> "Group":
        """The same with its arrays in the unit that the function gives for each kind."""
        return replace(
            self,
            axes={name: axis.in_units(unit_of) for name, axis in self.axes.items()},
            datasets={name: dataset.in_units(unit_of) for name, dataset in self.datasets.items()},
            groups={name: group.in_units(unit_of) for name, group in self.groups.items()},
        )

    def equals(self, other: "Group") -> bool:
        """Whether both hold the same names and values. NaN equals NaN."""
        ours, theirs = self._values(), other._values()
        return (
            (ours.keys(), self.groups.keys()) == (theirs.keys(), other.groups.keys())
            and all(
                np.array_equal(x, theirs[name], equal_nan=x.dtype.kind in "fc")
                for name, x in ours.items()
            )
            and all(group.equals(other.groups[name]) for name, group in self.groups.items())
        )

    def _values(self) -> dict[str, Numbers]:
        return (
            {f"@{name}": np.asarray(value) for name, value in self.attributes.items()}
            | {name: axis.ticks for name, axis in self.axes.items()}
            | {name: dataset.values for name, dataset in self.datasets.items()}
        )


def tree_of(result: Record, redefined: Container[str] = ()) -> Group:
    """A result's groups, datasets and attributes, as the file has them.

    Observed names that are `redefined` stand for expressions, whatever observables they look like.
    """
    return _of_record(result, _Scope(Group(()), redefined))


def datasets(result: Record) -> dict[str, Dataset]:
    """All datasets of a result, by paths such as "observed/x", in the order of its fields."""
    return {"/".join(dataset.path): dataset for dataset in tree_of(result).walk()}


def unused(name: str, taken: Container[str]) -> str:
    """The name, with as many trailing underscores as it takes to be free."""
    while name in taken:
        name += "_"
    return name


class _Entry(NamedTuple):
    """An array whose dimensions are yet to be settled."""

    values: Numbers
    quantity: Quantity
    standard_error: Reals | None = None
    error_estimate: float | None = None


@dataclass
class _Scope:
    """A group that is being filled, and the dimensions that hold in it."""

    group: Group
    redefined: Container[str]
    grid: tuple[Axis, ...] = ()
    declared: dict[str, Axis] = field(default_factory=dict)
    taken: frozenset[str] = frozenset()  # the names of the dimensions above

    def below(self, name: str) -> "_Scope":
        """The scope of a new subgroup."""
        name = unused(name, self.group.axes)
        group = self.group.groups[name] = Group((*self.group.path, name))
        taken = self.taken.union(self.group.axes)
        return _Scope(group, self.redefined, self.grid, self.declared, taken)

    def begin(self, axis: Axis, prefix: str = "", beside: Mapping[str, _Entry] = {}) -> Axis:
        """Lets a dimension begin here. With a prefix, it gets a name that nothing else has."""
        if prefix:
            name = unused(f"{prefix}_{axis.key}", {*self.taken, *self.group.axes, *beside})
            axis = axis._replace(name=name)
        self.group.axes[axis.name] = axis
        return axis

    def add(self, entries: dict[str, _Entry], is_check: bool = False) -> None:
        """Makes datasets of all the group's arrays."""
        if self.grid and any("*grid" in entry.quantity.dimensions for entry in entries.values()):
            self.grid = tuple(
                self.begin(axis, "scan", entries) if axis.name in entries else axis
                for axis in self.grid
            )
        settled: dict[str, Axis] = {}
        for name, entry in entries.items():
            grid = self.grid if "*grid" in entry.quantity.dimensions else ()
            keys = entry.quantity.own_dimensions(entry.values.ndim - len(grid))
            for key, length in zip(keys, entry.values.shape[len(grid) :], strict=True):
                if key not in settled:
                    settled[key] = self._settle(key, length, entries, is_check)
            self._put(name, entry, (*grid, *(settled[key] for key in keys)))
        self.declared = self.declared | settled

    def add_by_key(self, entries: dict[str, _Entry]) -> None:
        """The same for a dictionary, whose order the file would otherwise lose."""
        self.group.attributes["keys"] = tuple(entries)
        self.add(entries)

    def _settle(self, key: str, length: int, entries: dict[str, _Entry], is_check: bool) -> Axis:
        """The axis of a declared dimension: that of the groups above if it fits, or a new one."""
        outer = self.declared.get(key)
        fits = outer is not None and len(outer.ticks) == length
        if outer and fits and not is_check:
            return self.begin(outer, "outer", entries) if outer.name in entries else outer
        axis = Axis(key, key, np.arange(length))
        for name, (values, quantity, _, _) in entries.items():
            if name == key:
                axis = Axis(key, key, values, quantity.label or key, quantity.unit)
            elif quantity.ticks and values.shape == (length,):
                axis = Axis(key, key, values)
        if fits or key not in self.taken:
            return self.begin(axis)
        if not is_check:
            return self.begin(axis, self.group.path[-1], entries)
        axis = self.begin(axis, "checked", entries)  # the ticks stay under their own name too
        self._put(key, _Entry(axis.ticks, Quantity()), (axis,))
        return axis

    def _put(self, name: str, entry: _Entry, axes: tuple[Axis, ...]) -> None:
        values, quantity, standard_error, error_estimate = entry
        self.group.datasets[name] = Dataset(
            path=(*self.group.path, name),
            values=values,
            axes=axes,
            label=quantity.label or name,
            unit=quantity.unit,
            shown=quantity.shown,
            scale=quantity.scale,
            family=quantity.family,
            standard_error=standard_error,
            error_estimate=error_estimate,
        )


def _of_record(record: Record, scope: _Scope) -> Group:
    """Fills the scope's group. Arrays come first, as the groups below share their dimensions."""
    values, group, declared = values_of(record), scope.group, record.__dataclass_fields__
    group.is_table = record.IS_TABLE
    keys = values.pop("axes", {})
    entries = _of_axes(keys, declared["axes"].metadata.get(Quantity), scope) if keys else {}
    applying = [(name, value) for name, value in values.items() if value is not None]
    for name, value in applying:
        quantity = declared[name].metadata.get(Quantity, _ATTRIBUTE)
        is_lone = isinstance(value, float) and not quantity.attribute
        if isinstance(value, np.ndarray) or is_lone:
            errors = values.get(quantity.sem), values.get(quantity.error)
            entries[unused(name, keys)] = _Entry(np.asarray(value), quantity, *errors)
        elif isinstance(value, (float, int, str, tuple)):
            group.attributes[name] = value
    scope.add(entries, record.IS_CHECK)

    for name, value in applying:
        if isinstance(value, Record):
            _of_record(value, scope.below(name))
        elif not (isinstance(value, dict) and value):
            continue
        elif like := declared[name].metadata.get("like"):
            model = declared[min(like, key=lambda other: values[other] is None)].metadata[Quantity]
            observed = {key: _Entry(x, _observed(key, model, scope)) for key, x in value.items()}
            scope.below(name).add_by_key(observed)
        elif all(isinstance(inner, Record) for inner in value.values()):
            below = scope.below(name)
            for key, inner in value.items():
                subgroup = _of_record(inner, below.below(key))
                if declared[name].metadata.get("derivatives"):
                    _differentiate(subgroup, key)
        else:
            scope.below(name).add_by_key({key: _of_key(key, x, name) for key, x in value.items()})
    return group


def _of_axes(keys: dict[str, Reals], along: Quantity | None, scope: _Scope) -> dict[str, _Entry]:
    """Scanned keys span the grid, unless they are declared to be values `along` a dimension."""
    scope.group.attributes["axes"] = tuple(keys)
    if along:
        return {key: _Entry(x, replace(along, unit=f"[{key}]")) for key, x in keys.items()}
    axes = (Axis(key, key, x, key, f"[{key}]", scanned=True) for key, x in keys.items())
    scope.grid = tuple(map(scope.begin, axes))
    return {}


def _of_key(key: str, value: complex | Numbers, dictionary: str) -> _Entry:
    """A key's number, a table's samples, or one of a dictionary's columns of equal length."""
    counted = key if key.endswith(".samples") else dictionary
    is_an_error = (dictionary, key) == ("data", "sigma")
    dimensions, unit = f"{counted}.index" if np.ndim(value) else "", f"[{key}]" * (not is_an_error)
    return _Entry(np.asarray(value), Quantity(dimensions, unit=unit))


def _observed(name: str, like: Quantity, scope: _Scope) -> Quantity:
    """An observable has its label and unit from the table. An expression has only its name."""
    observable = None if name in scope.redefined else observable_named(name)
    if observable:
        label, unit = observable.label, observable.unit
        if like.label == "steady P" and name.partition(".")[0] in _FLOWS:
            label, unit = f"{label} in unit time", "power" if unit else "rate"
        family = like.label.replace("P", unit or "observables")
    else:
        is_ambiguous = name == "P" or name in scope.taken or name in scope.group.axes
        label, unit, family = f"observed {name}" if is_ambiguous else name, UNKNOWN, ""
    label = like.label.replace("P", label)
    return Quantity(like.dimensions, label, unit, Shown.CURVE, Scale.SIGNED, family)


def _differentiate(group: Group, key: str) -> None:
    """Labels all datasets of a group as the derivatives of what they were declared to be."""
    for name, dataset in group.datasets.items():
        of = f"({dataset.label})" if " " in dataset.label else dataset.label
        group.datasets[name] = replace(
            dataset,
            label=f"∂{of}/∂{key}",
            unit=f"{dataset.unit or 1}/[{key}]",
            scale=Scale.SIGNED,
            family=f"derivatives of {dataset.family or dataset.label}",
        )
    for inner in group.groups.values():
        _differentiate(inner, key)
