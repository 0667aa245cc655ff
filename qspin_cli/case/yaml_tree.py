"""YAML as a tree of dictionaries, lists and text, in which every key knows its line.

No scalar is interpreted here. YAML 1.1 would read 1:2:30 in base 60, 010 in octal, `no` as false
and 1e-3 as text, so numbers are left to `numbers`.
"""

import json
import math
import pickle
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from qspin_cli.case import limits
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.problems import canonical as canonical
from qspin_cli.case.text import Located, Numeral
from qspin_cli.case.times import spelt_out

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_DUMPER = type("Dumper", (yaml.SafeDumper,), {"ignore_aliases": lambda self, data: True})
# The JSON of a number or a word that YAML writes as it is.
_PLAIN = re.compile(r'(-?\d+(?:\.\d+)?)|"(?!(?i:yes|no|on|off|true|false|null)")([A-Za-z][\w.-]*)"')
# A long table as `dump` writes it.
_LONG_TABLE = re.compile(r'(?<="samples": )\[[-+.e0-9, \[\]]{10000,}\]')


def dump(tree: Mapping[str, object]) -> str:
    """YAML text with each key on a line, or in a block of its own."""
    return "".join(_entry(name, value) for name, value in tree.items())


def _entry(name: str, value: object) -> str:
    """What `yaml.dump` writes for one key. That takes 0.1 ms, so it is asked only where needed."""
    text = repr(value) if type(value) is float and math.isfinite(value) else json.dumps(value)
    # JSON is YAML too, and is written a hundred times faster for a long table.
    if len(text) > 10_000:
        return f"{name}: {text}\n"
    if plain := _PLAIN.fullmatch(text):
        return f"{name}: {plain[1] or plain[2]}\n"
    return _dumped(name, pickle.dumps(value))


@lru_cache(256)  # the cases of a file share most of their keys
def _dumped(name: str, pickled: bytes) -> str:
    value = pickle.loads(pickled)
    style = None if isinstance(value, dict | list) else False
    return yaml.dump(
        {name: value}, Dumper=_DUMPER, sort_keys=False, default_flow_style=style, allow_unicode=True
    )


def _set_tables_aside(text: str) -> tuple[str, dict[str, list[object]]]:
    """The text with a tag in place of each long table, and the tables by their tags.

    The JSON parser reads them thirty times faster than YAML's events can be walked.
    """
    tables: dict[str, list[object]] = {}

    def tag(found: re.Match[str]) -> str:
        name, table = f"!table{len(tables)}", found[0]
        if table.count(",") != table.count(", "):  # it may have decimal commas
            return table
        try:
            tables[name] = json.loads(table)
        except (ValueError, RecursionError):
            return table
        return f"{name} _"

    return _LONG_TABLE.sub(tag, text), tables


def parse(text: str, source: str, folder: Path, below: str = "") -> tuple[Any, list[Problem]]:
    """The tree, and the repeated keys in it. `source` names the file or the flag in messages.

    The text of a flag has no lines, and is the value of a key `below` that of a case.
    """
    text, tables = _set_tables_aside(text)
    if text.count(",") + text.count("\n") > limits.VALUES_IN_FILE:
        raise InputError(
            f"{source}: has more than {limits.VALUES_IN_FILE:,} values or lines; split it"
        )
    # A tab stands for as many spaces as make the indentation fit.
    for tab in (4, 2, 8) if "\t" in text else (4,):
        builder = _Builder(source, folder, below, tables)
        try:
            events = yaml.parse(text.expandtabs(tab), Loader=_LOADER)
            return builder.document(events), builder.repeats
        except (yaml.YAMLError, UnicodeError) as error:
            mark = getattr(error, "problem_mark", None)
            what = getattr(error, "problem", None) or getattr(error, "reason", "")
    raise InputError(
        Problem(
            f"is not valid YAML ({what}); check the indentation, the brackets, and the space"
            " after each colon",
            origin=builder.origin(mark.line) if mark else source,
        )
    )


class _Builder:
    """Builds the tree from the parser's events, within the limits on its size."""

    def __init__(
        self, source: str, folder: Path, below: str, tables: dict[str, list[object]]
    ) -> None:
        self._source, self._folder, self._below = source, folder, below
        self._tables = tables
        self._anchors: dict[str, tuple[object, int]] = {}
        self._values = self._aliased = self._mappings = 0
        self.repeats: list[Problem] = []

    def origin(self, line: int) -> str:
        return self._source if self._below else f"{self._source}:{line + 1}"

    def _refuse(self, event: Any, message: str) -> InputError:
        return InputError(Problem(message, origin=self.origin(event.start_mark.line)))

    def document(self, events: Iterator[Any]) -> Any:
        self._events = events
        tree: object = ""
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                found = self._node(next(events), (self._below,) if self._below else ())
                if tree != "" and found != "":
                    raise self._refuse(
                        event,
                        "starts a second YAML document; put many cases under 'cases:' instead",
                    )
                tree = found if found != "" else tree
        return tree

    def _node(self, event: Any, path: tuple[str, ...]) -> object:
        before, self._values = self._values, self._values + 1
        node: object
        if isinstance(event, yaml.ScalarEvent) and event.tag in self._tables:
            node = self._tables[event.tag]
            self._values += len(self._tables[event.tag])
        elif isinstance(event, yaml.ScalarEvent):
            node = self._scalar(event, path)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._refuse(
                    event,
                    f"*{event.anchor} has no finished anchor above it; define it as &{event.anchor}"
                    " first",
                )
            node, size = self._anchors[event.anchor]
            self._values, self._aliased = self._values + size, self._aliased + size
            if self._aliased > limits.ALIASED_VALUES:
                raise self._refuse(
                    event,
                    f"aliases expand to more than {limits.ALIASED_VALUES:,} values; use 'defaults'"
                    " for what cases share",
                )
            return node
        elif len(path) >= limits.NESTING:
            raise self._refuse(
                event, f"is nested more than {limits.NESTING} deep; check the brackets"
            )
        elif isinstance(event, yaml.SequenceStartEvent):
            node = self._sequence((*path, ""))
        else:
            self._mappings += 1
            if self._mappings > limits.MAPPINGS:
                raise self._refuse(
                    event,
                    f"the file has more than {limits.MAPPINGS:,} cases, terms and other blocks;"
                    " split it, or use a table",
                )
            node = self._mapping(path)
        if event.anchor:
            self._anchors[event.anchor] = (node, self._values - before)
        return node

    def _scalar(self, event: yaml.ScalarEvent, path: tuple[str, ...]) -> str | None:
        """Text, which remembers its folder if it names a file, and whether it is bare digits."""
        text, is_bare = event.value, not event.style
        if is_bare and text in ("~", "null", "Null", "NULL"):
            return None
        if text and path[-1:] == ("file",):
            return Located.at(text, self._source, self._folder)
        return Numeral(text) if is_bare and text.isdecimal() and len(text) < 10 else text

    def _sequence(self, path: tuple[str, ...]) -> list[object]:
        """A list. One such as [1,5, 2], which may have decimal commas, is refused."""
        before: Any = None
        items = []
        tight, spaced = None, False  # a pair such as 1,5, and whether any comma has a space
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.append(self._node(event, path))
            if isinstance(event, yaml.ScalarEvent):
                if (
                    before
                    and event.start_mark
                    and event.start_mark.index - before.end_mark.index > 1
                ):
                    spaced = True
                elif before and re.fullmatch(
                    r"[-+]?\d+,\d+(?:[eE].*)?", pair := f"{before.value},{event.value}"
                ):
                    tight = tight or pair
                before = event
        if tight and spaced:
            raise self._refuse(
                before,
                f"{tight} in this list could be one number or two; write decimals with a point, and"
                " put a space after each comma",
            )
        return items

    def _mapping(self, path: tuple[str, ...]) -> dict[Located, object]:
        own: dict[Located, object] = {}
        merged: dict[Located, object] = {}
        lines: dict[str, int] = {}
        # The names of cases, and of what is observed, are the user's own.
        has_keys = path != ("cases",) and (path[-1:] != ("observe",) or path[:-1] == ("cases",))
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._refuse(
                    event, "a key must be plain text; put quotes around a name with brackets"
                )
            line = event.start_mark.line  # type: ignore[union-attr]
            name = canonical(event.value) if has_keys else event.value
            value = self._node(next(self._events), (*path, name))
            value = spelt_out(value) if name == "time" and has_keys else value
            if name == "<<" and not event.style:
                for inherited in value if isinstance(value, list) else [value]:
                    if not isinstance(inherited, dict):
                        raise self._refuse(event, "'<<' merges mappings, as in '<<: *base'")
                    merged = inherited | merged
            elif name in own:
                self.repeats.append(
                    Problem(
                        f"is repeated from line {lines[name] + 1}; keep one of them",
                        (name,),
                        self.origin(line),
                    )
                )
            else:
                own[Located.at(name, self.origin(line), self._folder)], lines[name] = value, line
        return {name: value for name, value in merged.items() if name not in own} | own
