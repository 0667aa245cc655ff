"""Keys by their dotted paths, such as pulse.area or coupling.0.phase."""

import copy
from collections.abc import Iterator
from dataclasses import Field, fields, replace
from typing import Any, TypeVar

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.noise import Sources
from qspin_cli.case.observe import Observe
from qspin_cli.case.section import Section

S = TypeVar("S", bound=Section)

_REAL_READERS = (numbers.real, numbers.complex_number, numbers.positive, numbers.non_negative)


def sections_in(value: object, prefix: str = "") -> Iterator[tuple[str, Section]]:
    """A section and all below it, each with what its keys' paths begin with."""
    if isinstance(value, tuple) and value and isinstance(value[0], Section):
        for index, item in enumerate(value):
            yield from sections_in(item, f"{prefix}{index}.")
    elif isinstance(value, Section):
        yield prefix, value
        for name, item in vars(value).items():
            if isinstance(item, tuple | Section):
                yield from sections_in(item, f"{prefix}{name}.")


def takes_any_number(key: Field[Any]) -> bool:
    """Whether a key holds one number that can be scanned."""
    return key.metadata["read"] in _REAL_READERS or bool(key.metadata["is_number"])


def _entries(path: str, matrix: Any) -> Iterator[tuple[str, Any]]:
    """The entries of a matrix by their paths, or none if it is given by its name."""
    for row, column in np.ndindex(2, 2) if isinstance(matrix, tuple) else ():
        yield f"{path}.{row}.{column}", matrix[row][column]


def numeric_paths(value: object) -> Iterator[str]:
    """The keys that take any real number, in a section and below it."""
    for prefix, section in sections_in(value):
        for f in fields(section):
            if f.metadata["is_matrix"]:
                yield from (path for path, _ in _entries(prefix + f.name, getattr(section, f.name)))
            elif takes_any_number(f) and not isinstance(getattr(section, f.name), tuple):
                yield prefix + f.name


def links_in(value: object) -> Iterator[tuple[str, Any]]:
    """The keys that depend on names, by their paths. Sections are entered, and other lists not."""
    for prefix, section in sections_in(value):
        for name, link in section.linked.items():
            if section.__dataclass_fields__[name].metadata["is_matrix"]:
                yield from (
                    entry for entry in _entries(prefix + name, link) if links.uses(entry[1])
                )
            elif isinstance(link, Observe):
                yield from ((f"{name}.{label}", x) for label, x in link.expressions if x.uses)
            elif not isinstance(link[0] if isinstance(link, tuple) else link, Section):
                yield prefix + name, link


def with_value(section: S, path: str, value: object, validate: bool = False) -> S:
    """A copy with one key changed. Unless it is validated, the value may be an array."""

    def changed(parent: Any, steps: list[str]) -> Any:
        step, *rest = steps
        if isinstance(parent, Sources) and not step.isdecimal():  # such as noise.seed
            step, rest = "0", steps
        if isinstance(parent, tuple):
            index = int(step)
            item = changed(parent[index], rest) if rest else value
            items: tuple[Any, ...] = (*parent[:index], item, *parent[index + 1 :])
            return Sources(items) if isinstance(parent, Sources) else links.tuple_of(items)
        new = changed(getattr(parent, step), rest) if rest else value
        if validate:
            return replace(parent, **{step: new})
        duplicate = copy.copy(parent)
        duplicate._set(step, new)
        return duplicate

    result: S = changed(section, path.split("."))
    return result
