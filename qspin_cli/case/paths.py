"""Keys by their dotted paths, such as pulse.area or coupling.0.phase."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.average import Average
from qspin_cli.case.baths import Baths
from qspin_cli.case.noise import Sources
from qspin_cli.case.observe import Observe
from qspin_cli.case.problems import InputError, canonical, show
from qspin_cli.case.section import Key, Section
from qspin_cli.maths.arrays import ComplexParameter

S = TypeVar("S", bound=Section)


def key_name(text: object) -> str:
    """Reads the name of a key or a parameter, in the manual's spelling."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"expected a key, such as g or coupling.0.sigma, but found {show(text)}")
    return canonical(text.strip()).removeprefix("parameters.")


def is_samples(name: str) -> bool:
    """Whether the key is a table's samples, and so stands for many numbers."""
    return name.endswith(".samples")


def sections_in(value: object, prefix: str = "") -> Iterator[tuple[str, Section]]:
    """A section and all below it, each with what its keys' paths begin with."""
    if isinstance(value, tuple) and value and isinstance(value[0], Section):
        for step, item in zip(getattr(value, "names", count()), value, strict=False):
            yield from sections_in(item, f"{prefix}{step}.")
    elif type(value) is Average:
        for name, spread in value.spreads:
            yield f"{prefix}{name}.", spread
    elif isinstance(value, Section):
        yield prefix, value
        for name, item in vars(value).items():
            if item is not None and (isinstance(item, (tuple, Section)) or type(item) is Average):
                yield from sections_in(item, f"{prefix}{name}.")


def _entries(path: str, matrix: object) -> Iterator[tuple[str, ComplexParameter]]:
    """The entries of a matrix by their paths, or none if it is given by its name."""
    if isinstance(matrix, tuple):
        for row, column in np.ndindex(2, 2):
            yield f"{path}.{row}.{column}", matrix[row][column]


class NumberAt(NamedTuple):
    """A place in a case that takes a number."""

    path: str
    key: Key
    value: ComplexParameter | str | None  # None if it is left out, and text for an axis such as x


def numbers_in(top: Section) -> Iterator[NumberAt]:
    """Every place for a number in a section and below it. A rate that is a list is none itself."""
    for prefix, section in sections_in(top):
        for name, key in section._keys().items():
            value = getattr(section, name)
            if key.is_matrix:
                yield from (NumberAt(path, key, x) for path, x in _entries(prefix + name, value))
            elif key.number is not None and not isinstance(value, tuple):
                yield NumberAt(prefix + name, key, value)


def numeric_paths(top: Section) -> list[str]:
    """The keys that can be the axis of a scan, and so can be a batch."""
    return [path for path, key, _ in numbers_in(top) if key.is_axis]


def links_in(top: Section) -> Iterator[tuple[str, Any]]:
    """The keys that depend on names, by their paths. Sections are entered, and other lists not."""
    for prefix, section in sections_in(top):
        for name, link in section.linked.items():
            if section._keys()[name].is_matrix:
                yield from (pair for pair in _entries(prefix + name, link) if links.uses(pair[1]))
            elif isinstance(link, Observe):
                yield from ((f"{name}.{label}", x) for label, x in link.expressions if x.uses)
            elif not isinstance(link[0] if isinstance(link, tuple) else link, Section | Average):
                yield prefix + name, link


def _place(items: tuple[object, ...], step: str) -> int:
    """Where a step of a path leads in a list. Baths go by their names."""
    return items.names.index(step) if isinstance(items, Baths) else int(step)


def at_path(top: Section, steps: Iterable[str]) -> Any:
    """What stands at the end of a path: a value, a list or a section."""
    found: Any = top
    rest = list(steps)
    while rest:
        if isinstance(found, Average):  # its names have dots of their own
            count = len(rest) - (".".join(rest) not in found)
            found, rest = found[".".join(rest[:count])], rest[count:]
        elif isinstance(found, tuple):
            found = found[_place(found, rest.pop(0))]
        else:
            found = getattr(found, rest.pop(0))
    return found


def _changed(parent: Any, steps: list[str], change: Callable[[object], object], stale: bool) -> Any:
    """A copy of a section or a list, in which `change` is applied to the value at the path."""
    if not steps:
        return change(parent)
    if type(parent) is Average:
        name = ".".join(steps[:-1])
        return parent.with_spread(name, _changed(parent[name], steps[-1:], change, stale))
    step, *rest = steps
    if isinstance(parent, Sources) and not step.isdecimal():  # such as noise.seed
        step, rest = "0", steps
    if isinstance(parent, tuple):
        items, place = list(parent), _place(parent, step)
        items[place] = _changed(items[place], rest, change, stale)
        return type(parent)(items) if isinstance(parent, Sources | Baths) else links.tuple_of(items)
    section = parent.__copy__()
    section._set(step, _changed(getattr(parent, step, None), rest, change, stale))
    if stale:
        vars(section)["_is_stale"] = True
    return section


def with_value(section: S, path: str, value: object, validate: bool = False) -> S:
    """A copy with one key changed. Unless it is validated, the value may be an array."""
    changed: S = _changed(section, path.split("."), lambda _: value, stale=False)
    return revalidated(changed, [path]) if validate else changed


def revalidated(section: S, paths: Iterable[str]) -> S:
    """A validated copy of a section in which these keys or parameters were changed.

    Each block is read again once, and before the block that holds it. So no rule ever works with a
    number that is itself invalid. Raises InputError.
    """
    for path in paths:
        if "." in path:
            section = _changed(section, path.split("."), lambda value: value, stale=True)
    return replace(section)
