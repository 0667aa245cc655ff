"""The JSON Schema of case files, with which editors complete and check keys.

It is made from the sections' own fields. A key with a common reader, such as `numbers.positive` or
a `choice`, needs nothing here. One with a reader of its own needs a line in `_own_readers`, and a
test asks for that line. Rules that tie keys together are left to `qspin check`: any key may be
inherited, and a schema cannot work out an expression.

It is in draft 7, which yaml-language-server reads.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from qspin_cli.case import noise, numbers, section, states, steps
from qspin_cli.case.average import Spread
from qspin_cli.case.baths import Bath
from qspin_cli.case.case import Case
from qspin_cli.case.data import Contrast, Data, DataColumns
from qspin_cli.case.drives import SHAPES, Term
from qspin_cli.case.parameters import RESERVED
from qspin_cli.case.problems import other_spellings
from qspin_cli.case.relaxation import OPERATORS
from qspin_cli.case.scans import ScanRequest
from qspin_cli.case.section import Section
from qspin_cli.case.states import BlochState, ThermalState
from qspin_cli.case.tables.roles import Columns
from qspin_cli.case.times import TimeRange
from qspin_cli.case.units import TIME_UNITS
from qspin_cli.observe.observables import OBSERVABLES

Schema = dict[str, Any]
# A schema in short: a section, a list of one form for a list of such, or a tuple of alternatives.
Form: TypeAlias = "Schema | type[Section] | list[Form] | tuple[Form, ...]"

_NULL: Schema = {"type": "null"}  # drops an inherited key
_TEXT: Schema = {"type": ["string", "number"]}
_NUMBER: Schema = {"type": ["number", "string"], "description": "A number, or an expression"}
_KEY: Schema = {"type": "string", "description": "A key or a parameter, such as coupling.0.sigma"}
_RANGE: Schema = {
    "type": "string",
    "pattern": "^[^:]+:[^:]+:[^:]+(: *[lL][oO][gG] *)?$",
    "patternErrorMessage": "Expected a range start:stop:count, such as 0.2:1.2:500",
}


def _any_of(*options: Schema) -> Schema:
    """Nested alternatives are flattened, because editors then give clearer messages."""
    return {"anyOf": [one for option in options for one in option.get("anyOf", [option])]}


def _list(items: Schema, length: int | None = None) -> Schema:
    sized = {} if length is None else {"minItems": length, "maxItems": length}
    return {"type": "array", "items": items, **sized}


def _named(values: Schema) -> Schema:
    """A mapping whose keys the user chooses."""
    return {"type": "object", "additionalProperties": _any_of(values, _NULL)}


def _words(words: Iterable[str], aliases: Iterable[str] = ()) -> Schema:
    """The words are offered. They and their aliases are accepted in capitals too."""

    def loosely(character: str) -> str:
        if character in "-_":
            return "[-_ –−]"
        return f"[{character.lower()}{character.upper()}]" if character.isalpha() else character

    offered = list(words)
    pattern = "|".join("".join(map(loosely, word)) for word in (*offered, *aliases))
    return _any_of(
        {"enum": offered},
        {
            "type": "string",
            "pattern": f"^({pattern})$",
            "patternErrorMessage": f"Expected one of {', '.join(offered)}",
        },
    )


def _mapping(keys: Mapping[str, Schema | bool], others: Schema | bool = False) -> Schema:
    """Other spellings, such as ω0, are accepted but not offered."""
    spelt = {
        f"^({'|'.join(map(re.escape, spellings))})$".replace(r"\-", "-"): schema
        for name, schema in keys.items()
        if (spellings := other_spellings(name))
    }
    return {
        "type": "object",
        "properties": keys,
        "patternProperties": spelt,
        "additionalProperties": others,
    }


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


# Keys that take a block among other things.
_BLOCKS = {"time": TimeRange, "noise": noise.Noise}
_GRID = _any_of(_RANGE, _list(_NUMBER))
_MATRIX = _list(_list(_NUMBER, 2), 2)
_COLUMN = _TEXT | {"description": "A column's heading, or its number from 1"}
_COMMON: dict[object, Schema] = {
    numbers.formula: _TEXT | {"description": "A formula in t and the parameters"},
    numbers.grid: _GRID,
    section.flag: _any_of(
        {"type": "boolean"}, _words(("true", "false", "yes", "no", "on", "off"))["anyOf"][1]
    ),
}


class Builder:
    """Makes the schemas of sections, each once."""

    def __init__(self, approximations: Sequence[str]) -> None:
        self.definitions: dict[str, Schema] = {}
        self.undescribed: list[str] = []  # keys that the schema lets take any value
        self._approximations = approximations
        self._forms = self._own_readers()
        self.section(noise.Source)
        self.section(Bath)
        self.section(Spread)

    def section(self, kind: type[Section]) -> Schema:
        if kind.__name__ not in self.definitions:
            self.definitions[kind.__name__] = {}  # a repeat holds repeats
            described = {"description": f"Such as {kind.EXAMPLE}"}
            self.definitions[kind.__name__] = _mapping(self.keys(kind)) | described
        return _ref(kind.__name__)

    def keys(self, kind: type[Section]) -> dict[str, Schema]:
        found = {}
        for name, key in kind._keys().items():
            value = self._common(key.read)
            form = self._forms.get(f"{kind.__name__}.{name}", self._forms.get(name))
            if value is None and form is not None:
                value = self._takes(form)
            if value is None:
                self.undescribed.append(f"{kind.__name__}.{name}")
            found[name] = _any_of(value or {}, _NULL)
            if isinstance(key.default, str | int | float):
                found[name]["default"] = key.default
        return found

    def _common(self, read: object) -> Schema | None:
        """The schema for a reader that many keys share, or None if it is not one of those."""
        match read:
            case numbers.Number():
                return _NUMBER | read.schema
            case numbers.Whole(least, most):
                whole = {"type": ["integer", "string"], "description": "A whole number"}
                return whole | {"minimum": least, "maximum": most}
            case section.Choice(words=words):
                return _words(words)
            case section.OrWord(inner, word) if schema := self._common(inner):
                return _any_of({"enum": [word]}, schema)
            case numbers.ListOf(inner) if schema := self._common(inner):
                return _list(schema)
        if isinstance(owner := getattr(read, "__self__", None), type):  # such as Pulse.read
            if owner is Data:
                return _any_of(self.section(Data), _TEXT)
            return _ref("Scan") if owner is ScanRequest else self.section(owner)
        return _COMMON.get(read)

    def _takes(self, form: Form) -> Schema:
        """The schema of a form, as `_own_readers` writes them."""
        if isinstance(form, type):
            return self.section(form)
        if isinstance(form, tuple):
            return _any_of(*map(self._takes, form))
        return _list(self._takes(form[0])) if isinstance(form, list) else form

    def _own_readers(self) -> dict[str, Form]:
        """What the keys take that have a reader of their own, by 'key' or by 'Section.key'."""
        approximations = _words([*self._approximations, "all"])
        observable: Form = ({"enum": list(OBSERVABLES)}, {"type": "string"})
        bounds = _any_of(_list(_any_of(_NUMBER, _NULL), 2), {"type": ["string", "object"]})
        first, later = _ref("Noise"), _ref("Source")  # the ensemble's keys stand on the first
        entries: Form = [(steps.Step, steps.Wait, steps.Repeat)]
        rows: Form = [(_NUMBER, [_NUMBER])]
        rate: Form = (_NUMBER | numbers.non_negative.schema, [Term])
        pure = (_list(_NUMBER, 2), BlochState, _words(states.EIGENSTATES))
        return {
            **dict.fromkeys(("name", "index", "file", "array"), _TEXT),
            **dict.fromkeys(("decay", "rate", "down", "up", "dephasing", "strength"), rate),
            "state": pure,
            "initial": (*pure, ThermalState),
            "average": _named(_ref("Spread")),
            **dict.fromkeys(("sequence", "steps"), entries),
            **dict.fromkeys(("samples", "Z"), rows),
            **dict.fromkeys(("maximize", "minimize"), observable),
            **dict.fromkeys((f"Columns.{role}" for role in Columns.key_names()), _COLUMN),
            **dict.fromkeys((f"DataColumns.{role}" for role in DataColumns.key_names()), _COLUMN),
            **dict.fromkeys(("Data.array", "Data.rows"), _TEXT),
            **dict.fromkeys(("Contrast.offset", "Contrast.scale"), (_NUMBER, bounds)),
            "Data.matrix": _list(_KEY, 2),
            "Data.axes": _named(_any_of(_COLUMN, {"type": "object"})),
            "Data.scale": _named(_any_of(_NUMBER, {"type": "object"})),
            "Data.observable": observable,
            "Data.contrast": (_COMMON[section.flag], Contrast),
            "time_unit": _any_of({"enum": list(TIME_UNITS)}, {"enum": ["µs", "μs"]}),
            "parameters": _named(_NUMBER),
            "baths": _named(_ref("Bath")),
            "density": _TEXT | {"description": "J as a formula in omega and the parameters"},
            "expression": _TEXT | {"description": "S as a formula in omega and the parameters"},
            "time": (TimeRange, _GRID),
            "noise": (noise.Noise, {"type": "array", "items": [first], "additionalItems": later}),
            "acts_on": _words(noise.TARGETS),
            "spectrum": _words(noise.SPECTRUM_KEYS, noise.OTHER_NAMES),
            "shape": _words(SHAPES),
            "Step.axis": ({"enum": list(steps.AXES)}, _NUMBER),
            "operator": (_words(OPERATORS), _MATRIX),
            "observe": (observable, [observable], _named(self._takes(observable))),
            "approximations": (approximations, [approximations]),
            "derivatives": (_KEY, [_KEY]),
            "gate": (_words(states.GATES, states.OTHER_NAMES), states.Rotation, _MATRIX),
            "Rotation.axis": ({"enum": list(states.AXES)}, _NUMBER, _list(_NUMBER, 3)),
            "vary": (_KEY, [_KEY], _named(bounds)),
            "robust": _named(_any_of(_GRID, {"type": "object"})),
            "axes": _GRID,  # they stand beside the options, and `scan` adds them
        }

    def scan(self, with_parameters: bool) -> Schema:
        """Its options and its axes. A dotted axis has at least to start with a key."""
        keys = self.keys(ScanRequest)
        axis = keys.pop("axes")
        keys |= dict.fromkeys(_numeric_keys(Case, ""), axis)
        schema = _mapping(keys, axis if with_parameters else False)
        schema["patternProperties"][f"^({'|'.join(Case.key_names())})\\."] = axis
        return schema


def _numeric_keys(kind: type[Section], prefix: str) -> Iterable[str]:
    """The axes that are offered: the numbers of a case and of its blocks."""
    for name, key in kind._keys().items():
        owner = _BLOCKS.get(name) or getattr(key.read, "__self__", None)
        if key.is_axis:
            yield prefix + name
        elif isinstance(owner, type) and name not in ("scan", "optimize"):
            yield from _numeric_keys(owner, f"{prefix}{name}.")


def case_file_schema(approximations: Sequence[str]) -> Schema:
    """The whole schema. `approximations` are the names that the key of that name may list."""
    builder = Builder(approximations)
    keys = builder.keys(Case)
    keys |= {name: _any_of(keys[name], _NUMBER) for name in keys if name not in RESERVED}
    # A parameter may stand as a key, and a schema cannot look its name up. So a case may have any
    # other key that holds a number, but only if it has parameters or inherits some.
    case = _mapping(keys, _any_of(_NUMBER, _NULL))
    closed = _mapping(dict.fromkeys(keys, True) | {"scan": _any_of(_ref("ScanOfKeys"), _NULL)})
    closed["type"] = ["object", "null"]
    has_parameters = {"type": "object", "required": ["parameters"]}
    inherits_parameters = {"required": ["defaults"], "properties": {"defaults": has_parameters}}
    any_case_has_some = {"cases": {"not": {"additionalProperties": {"not": has_parameters}}}}
    many = {
        "properties": {"defaults": _any_of(_ref("Case"), _NULL), "cases": _named(_ref("Case"))},
        "patternProperties": {"^(x-|[._])": True},  # these hold anchors
        "additionalProperties": False,
        "if": inherits_parameters,
        "else": {
            "properties": {"cases": {"additionalProperties": _ref("KnownKeys")}},
            "if": {"required": ["cases"], "properties": any_case_has_some},
            "else": {"properties": {"defaults": _ref("KnownKeys")}},
        },
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A case file of qspin",
        "type": "object",
        "properties": {
            "defaults": {"description": "The keys that all of 'cases' inherit"},
            "cases": {"description": "Many cases, by their names"},
        },
        "if": {"anyOf": [{"required": ["cases"]}, {"required": ["defaults"]}]},
        "then": many,
        "else": {"allOf": [_ref("Case"), _ref("KnownKeys")]},
        "definitions": {
            "Case": case,
            "KnownKeys": {"if": has_parameters, "else": closed},
            "Scan": builder.scan(with_parameters=True),
            "ScanOfKeys": builder.scan(with_parameters=False),
            **builder.definitions,
        },
    }
