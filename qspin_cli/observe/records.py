"""Records, whose fields say what they hold, and their form as flat mappings of arrays.

A field that holds an array declares its `Quantity` once, with `required` or `optional`.
The file, the tables, the summaries and the figures all follow from that, by way of `datasets.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import lru_cache
from types import UnionType
from typing import (
    Any,
    ClassVar,
    TypedDict,
    TypeVar,
    Union,
    Unpack,
    dataclass_transform,
    get_args,
    get_origin,
)
from urllib.parse import unquote

import numpy as np

from qspin_cli.frozen import Frozen
from qspin_cli.maths.arrays import Numbers, Reals


class Shown(Enum):
    """How much is made of a quantity. Files and tables have them all."""

    NO = auto()
    RANGE = auto()  # a scan's summary gives its range
    CURVE = auto()  # it is also drawn
    MAIN = auto()  # it also stands for the case, in a scan in place of the maximum


class Scale(Enum):
    """The axis on which a quantity is drawn."""

    POSITIVE = auto()  # from 0
    SIGNED = auto()  # its range
    ERROR = auto()  # logarithmic, and the lowest value is the one of interest
    DECADES = auto()  # logarithmic
    SPECTRUM = auto()  # from 0, but logarithmic if most of it is faint


@dataclass(frozen=True)
class Quantity:
    """What a field holds. Its `dimensions` are written as in "[realization], t".

    One in brackets may be absent, and "*grid" stands for a scan's axes, of which a trace has none.
    A field that has the name of its only dimension holds that dimension's ticks.
    """

    dimensions: str = ""
    label: str = ""  # plain text; by default the field's name
    unit: str = ""  # its kind, such as "time", or "[g]" for that of a key; a pure number has none
    shown: Shown = Shown.NO
    scale: Scale = Scale.POSITIVE
    family: str = ""  # the label of a panel that it shares with others
    sem: str = ""  # the field that holds its standard error
    error: str = ""  # the field that holds its error estimate
    ticks: bool = False  # whether it gives its only dimension's ticks, though it has another name
    attribute: bool = False  # whether a lone number is stored as an attribute, and not as a dataset

    def own_dimensions(self, count: int) -> Sequence[str]:
        """Those after the grid's, for an array that has so many of them."""
        return _own_dimensions(self.dimensions, count)


@lru_cache(256)
def _own_dimensions(dimensions: str, count: int) -> Sequence[str]:
    names = [name for name in dimensions.split(", ") if name not in ("", "*grid")]
    return [name.strip("[]") for name in names if len(names) == count or "[" not in name]


class _Details(TypedDict, total=False):
    shown: Shown
    scale: Scale
    family: str
    sem: str
    error: str
    ticks: bool
    attribute: bool


def required(dimensions: str, label: str = "", unit: str = "", **details: Unpack[_Details]) -> Any:
    """Declares an array that is always there."""
    return field(metadata={Quantity: Quantity(dimensions, label, unit, **details)})


def optional(dimensions: str, label: str = "", unit: str = "", **details: Unpack[_Details]) -> Any:
    """Declares an array that is None where it does not apply."""
    return field(default=None, metadata={Quantity: Quantity(dimensions, label, unit, **details)})


def observed_like(*names: str) -> Any:
    """Declares a dictionary of observed arrays, each like the first of these fields that applies.

    Beside the "final P" of a scan, the observable x becomes its "final x".
    """
    return field(default_factory=dict, metadata={"like": names})


def derivatives_by_key() -> Any:
    """Declares a dictionary of records, whose arrays are the derivatives of what they declare."""
    return field(default_factory=dict, metadata={"derivatives": True})


@dataclass_transform(
    frozen_default=True, kw_only_default=True, eq_default=False, field_specifiers=(field, required)
)
class Record(Frozen):
    """A part of a result. Two are equal only if they are the same."""

    IS_TABLE: ClassVar[bool] = False  # whether `qspin export` offers it, under its field's name
    IS_CHECK: ClassVar[bool] = False  # whether it may cover only part of the result's dimensions

    def __repr__(self) -> str:
        """The fields that apply, with only the shape of each array."""
        shown = (f"{name}={_in_short(x)}" for name, x in values_of(self).items() if x is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _in_short(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {_in_short(x)}' for key, x in value.items())}}}"
    return f"<array {value.shape}>" if isinstance(value, np.ndarray) else repr(value)


# A scanned parameter with one of these names has never been an attribute.
_NEVER_DISPLACED = frozenset(
    ("axes", "error_estimate", "notes", "realizations", "seconds", "seed", "t_max")
)


class OnAxes(Record):
    """A record on a grid, whose axes are also attributes named after their keys: `omega0`.

    So that nothing new breaks a program, an axis wins over a field or a method of its name.
    `values_of` and `flattened` still find that field's value.
    """

    axes: dict[str, Reals]
    _displaced: dict[str, object] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        own = vars(self)
        for name in self.axes.keys() - _NEVER_DISPLACED:
            if name in own and own[name] is not self.axes[name]:
                own["_displaced"] = self._displaced | {name: own[name]}
            own[name] = self.axes[name]

    def __getattr__(self, name: str) -> Reals:
        axes: dict[str, Reals] = vars(self).get("axes", {})
        if name not in axes:
            raise AttributeError(name)
        return axes[name]


def values_of(record: Record, kind: type | UnionType = object) -> dict[str, Any]:
    """A record's fields by name, or only those of some types."""
    values = {name: getattr(record, name) for name in record._DEFAULTS}
    values |= values.pop("_displaced", {})
    if kind is object:
        return values
    return {name: value for name, value in values.items() if isinstance(value, kind)}


def without_none(annotation: Any) -> Any:
    """The type of a field where it applies: `X` for `X | None`."""
    return get_args(annotation)[0] if get_origin(annotation) in (Union, UnionType) else annotation


def flattened(record: Record | Mapping[str, object]) -> dict[str, Numbers]:
    """The arrays and floats of a record and of those within it, by paths such as "observed/x".

    A float becomes an array without axes. Text and whole numbers are left out.
    """
    flat: dict[str, Numbers] = {}
    for name, value in (values_of(record) if isinstance(record, Record) else record).items():
        if value is None:
            continue
        step = name.replace("%", "%25").replace("/", "%2F")
        if isinstance(value, (np.ndarray, float)):
            flat[step] = np.asarray(value)
        elif isinstance(value, (Record, Mapping)):
            flat |= {f"{step}/{path}": array for path, array in flattened(value).items()}
    return flat


R = TypeVar("R", bound=Record)


def unflattened(cls: type[R], flat: Mapping[str, Numbers], **others: object) -> R:
    """The record whose `flattened` this is. `others` are further fields, such as its text."""
    kinds = cls.__dataclass_fields__
    found = {name: _rebuilt(kinds[name].type, part) for name, part in _by_first_step(flat).items()}
    return cls(**(found | others))


def _by_first_step(flat: Mapping[str, Numbers]) -> dict[str, dict[str, Numbers]]:
    parts: dict[str, dict[str, Numbers]] = {}
    for path, array in flat.items():
        step, _, rest = path.partition("/")
        parts.setdefault(unquote(step), {})[rest] = array
    return parts


def _rebuilt(annotation: Any, flat: Mapping[str, Numbers]) -> object:
    if "" in flat:
        return flat[""] if flat[""].ndim else flat[""].item()
    kind = without_none(annotation)
    if get_origin(kind) is dict:
        return {key: _rebuilt(get_args(kind)[1], x) for key, x in _by_first_step(flat).items()}
    return unflattened(kind, flat)
