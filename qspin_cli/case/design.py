"""The `derivatives` and `optimize` keys. design_rules.py holds them against the rest of a case."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.numbers import AllowedRange
from qspin_cli.case.paths import is_samples, key_name
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.section import Section, flag, key
from qspin_cli.case.units import UNITS

T = TypeVar("T")

# The most combinations of the values under `robust`. Each is solved at every step of a search.
_MOST_COMBINATIONS = 10_000

# What is minimised unless the case names something else.
INFIDELITY = "infidelity"
# The battery's figures that can be optimised, and the observable behind each.
OF_THE_BATTERY = {"energy": "delta_E", "ergotropy": "ergotropy", "power": "delta_E"}


def _quantity(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"expected an observable, such as z or energy, but found {show(value)}")
    return value.strip()


def read_derivatives(value: object) -> tuple[str, ...]:
    """Reads the `derivatives` key: a list of keys, or one key."""
    if isinstance(value, list | tuple) and not value:
        return ()
    names = [value] if isinstance(value, str) else value
    return tuple(dict.fromkeys(numbers.list_of(key_name, "[g, coupling.0.sigma]")(names)))


def _flattened(tree: Mapping[object, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """The values by their dotted keys, which --set spells as mappings inside each other."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield key_name(f"{prefix}{name}"), value


def by_key(value: object, read: Callable[[object], T], example: str) -> tuple[tuple[str, T], ...]:
    """Reads a mapping from dotted keys to values, as pairs."""
    if isinstance(value, tuple) and all(isinstance(pair, tuple) for pair in value):
        value = dict(value)
    if not isinstance(value, Mapping):
        raise InputError(f"expected keys and values, such as {example}, but found {show(value)}")
    problems, found = Problems(), {}
    for name, item in _flattened(value):
        with problems.under(name):
            found[name] = read(item)
    problems.raise_any()
    return tuple(found.items())


def read_vary(value: object) -> tuple[tuple[str, AllowedRange], ...]:
    """Reads keys with their bounds, or a list of keys that have none."""
    value = [value] if isinstance(value, str) else value
    if (
        isinstance(value, Iterable)
        and numbers.is_list(value)
        and all(isinstance(name, str) for name in value)
    ):
        value = dict.fromkeys(value)
    return by_key(value, AllowedRange.read, "{g: [0, 1], omega: null}")


def _fixed(grid: numbers.Grid) -> numbers.Grid:
    """The values, which follow no parameter. Those that are typed with units alone keep them."""
    names = links.uses(grid)
    if names and names <= UNITS.keys() - (links.SCOPE.get() or {}).keys():
        return grid
    return tuple(numbers.grid_values(grid).tolist())


def _robust(value: object) -> tuple[tuple[str, numbers.Grid], ...]:
    read = by_key(value, lambda x: x is not None and numbers.grid(x), "{S1: [-0.05, 0, 0.05]}")
    return tuple((name, _fixed(grid)) for name, grid in read if grid)


class Penalty(Section):
    """The weights of the mean of |sample|², and of the sum of |sample − the one before|²."""

    EXAMPLE = "{power: 1e-3, roughness: 1e-2}"

    power: float = key(numbers.non_negative, 0.0)
    roughness: float = key(numbers.non_negative, 0.0)


class Optimize(Section):
    """The `optimize` key: what may vary, within which bounds, and how long to search."""

    EXAMPLE = "{vary: {coupling.0.samples: [-1, 1]}}"
    HINTS = {
        "target": "'target' goes beside 'optimize', not inside it",
        "bounds": "bounds stand after each key, as in 'vary: {g: [0, 1]}'",
        **dict.fromkeys(("power", "roughness"), "this goes under 'penalty'"),
        "slots": "this goes in the term whose samples are varied",
    }

    vary: tuple[tuple[str, AllowedRange], ...] = key(read_vary, ())
    robust: tuple[tuple[str, numbers.Grid], ...] = key(_robust, ())
    complex: bool = key(flag, False)
    maximize: str | None = key(_quantity)
    minimize: str | None = key(_quantity)
    penalty: Penalty | None = key(Penalty.read)
    modulus: float | None = key(numbers.positive, is_axis=False)
    pin_ends: bool = key(flag, False)
    goal: float | None = key(numbers.real)
    iterations: int = key(numbers.whole(1, 10**7), 2000)
    restarts: int | None = key(numbers.whole(0, 100_000))
    seed: int = key(numbers.whole(0, 2**63 - 1), 0)

    @property
    def quantity(self) -> str:
        """The name of what is maximised or minimised."""
        return self.maximize or self.minimize or INFIDELITY

    def _check(self, problems: Problems) -> None:
        if self.maximize and self.minimize:
            problems.add(
                "minimize",
                "does not go with 'maximize'; define their difference under 'observe', and name it",
            )
        if (
            self.goal is not None
            and self.goal < 0
            and self.quantity in (INFIDELITY, *OF_THE_BATTERY)
        ):
            problems.add("goal", f"must be 0 or more, but is {self.goal:g}")
        if not self.vary:
            problems.add("vary", f"is missing; name what may change, as in {self.EXAMPLE}")
            return
        if not any(is_samples(name) for name, _ in self.vary):
            for name in ("penalty", "modulus", "pin_ends"):
                if getattr(self, name):
                    problems.add(
                        name, "is for a table's samples, and none are varied; leave it out"
                    )
        for name in dict(self.robust).keys() & dict(self.vary).keys():
            problems.add("robust", f"lists values of '{name}', which is also varied; keep one")
        if (count := math.prod(len(grid) for _, grid in self.robust)) > _MOST_COMBINATIONS:
            problems.add(
                "robust",
                f"has {count:,} combinations, and the limit is {_MOST_COMBINATIONS:,}; list fewer",
            )

    def plain(self) -> dict[str, object]:
        written = {name: x for name, x in super().plain().items() if x is not False}
        written["vary"] = {name: bounds.plain() for name, bounds in self.vary}
        return written | ({"robust": dict(written["robust"])} if self.robust else {})
