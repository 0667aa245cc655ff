"""Keys by their dotted paths, such as pulse.area or coupling.0.phase."""

import copy
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, TypeVar

from qspin_cli.spec import numbers
from qspin_cli.spec.section import Section

S = TypeVar("S", bound=Section)

_REAL_READERS = (numbers.real, numbers.complex_number, numbers.positive, numbers.non_negative)


def numeric_paths(value: object, prefix: str = "") -> Iterator[str]:
    """The keys that take any real number, in a section and below it."""
    if isinstance(value, tuple) and value and isinstance(value[0], Section):
        for index, item in enumerate(value):
            yield from numeric_paths(item, f"{prefix}{index}.")
    elif isinstance(value, Section):
        for f in fields(value):
            if f.metadata["read"] in _REAL_READERS:
                yield prefix + f.name
            else:
                yield from numeric_paths(getattr(value, f.name), f"{prefix}{f.name}.")


def with_value(section: S, path: str, value: object, validate: bool = False) -> S:
    """A copy with one key changed. Unless it is validated, the value may be an array."""

    def changed(parent: Any, steps: list[str]) -> Any:
        step, *rest = steps
        if isinstance(parent, tuple):
            index = int(step)
            return (*parent[:index], changed(parent[index], rest), *parent[index + 1 :])
        new = changed(getattr(parent, step), rest) if rest else value
        if validate:
            return replace(parent, **{step: new})
        duplicate = copy.copy(parent)
        object.__setattr__(duplicate, step, new)
        return duplicate

    result: S = changed(section, path.split("."))
    return result
