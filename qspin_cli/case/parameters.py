"""The `parameters` key: named numbers, of which any other number may be an expression."""

import re
from collections.abc import Collection, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.problems import InputError, Problem, Problems, canonical, show

# The names that a parameter may not have, by what they stand for. The list is frozen, since a
# longer one would refuse valid case files. Any newer name gives way to a parameter that has it.
_TAKEN = {
    "a key": (
        "name parameters S0 S1 g e0 omega0 omega decay relaxation initial time tolerance noise"
        " pulse level coupling sequence series approximations filter_function emission g2"
        " derivatives target optimize scan case"
    ),
    "a key of the file": "cases defaults",
    "a function": (
        "sqrt exp log sin cos tan asin acos atan sinh cosh tanh sech erf sinc abs sign min max mod"
    ),
    "a constant": "pi Pi PI i j",
    "an axis": "x y Z",
    "one of a scan's results": (
        "max_P max_delta_E mean_P mean_max_P mean_max_delta_E t_at_max error final_P final_delta_E"
        " final_bloch final_infidelity status quasi_energy steady_P steady_delta_E steady_bloch"
        " beat_frequency component lines refined ode maximum warnings"
    ),
    "an option of 'scan'": "axes t_max resonances max_order min_width",
    "a value": "inf infinity nan auto all null",
    "the time": "t",
}
RESERVED = {name: meaning for meaning, names in _TAKEN.items() for name in names.split()}


def check_name(name: str, is_index: bool = False) -> None:
    """Raises InputError unless a parameter may be called so. An index may be called as a key is."""
    if not re.fullmatch(r"[^\W\d]\w{0,39}", name) or "π" in name:
        raise InputError("is not a name; use up to 40 letters, digits and _, and no digit first")
    if (taken := RESERVED.get(name)) and not (is_index and taken == "a key"):
        raise InputError(f"is already the name of {taken}; choose another, such as '{name}_a'")


class Parameters(Mapping[str, Any]):
    """A case's parameters, by name. Each comes after those that it depends on."""

    def __init__(
        self, values: dict[str, Any], linked: dict[str, links.Linked], spent: Collection[str] = ()
    ) -> None:
        """The `spent` names have set a key that keeps no link, such as the samples of `slots`."""
        self._values, self._linked, self.spent = values, linked, set(spent)

    @classmethod
    def read(cls, given: object, spent: Collection[str] = ()) -> "Parameters":
        """Reads the key, in the order of its dependencies."""
        if not isinstance(given, Mapping):
            raise InputError(
                f"expected names and values, such as {{tau: 5, n: 8}}, but found {show(given)}"
            )
        if len(given) > limits.PARAMETERS:
            raise InputError(
                f"has {len(given):,} names, and the limit is {limits.PARAMETERS:,}; use fewer"
            )
        written = {canonical(str(name)): x for name, x in given.items() if x is not None}
        problems, needs = Problems(), {}
        for name, value in written.items():
            with problems.under(name), links.reading({}):
                check_name(name)
                if isinstance(value, Mapping) or numbers.is_list(value):
                    raise InputError(
                        f"expected one number, but found {show(value)}; '{name}' is a parameter"
                        " here, so to use a key of that name, rename the parameter"
                    )
                needs[name] = sorted(numbers.names_needed(value, written))
        problems.raise_any()
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            shown = " → ".join(cycle if len(cycle) < 9 else [*cycle[:6], "…", cycle[-1]])
            message = f"depends on itself ({shown}); give one of these a number"
            raise InputError(Problem(message, (cycle[0],))) from None
        values: dict[str, Any] = {}
        with links.reading(values):
            for name in order:
                if all(needed in values for needed in needs[name]):
                    with problems.under(name):
                        values[name] = numbers.complex_number(written[name])
        problems.raise_any()
        linked = {name: value for name, value in values.items() if links.uses(value)}
        return cls(values, linked, spent)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self.written())

    def __or__(self, changes: Mapping[str, object]) -> dict[str, object]:
        return self.written() | dict(changes)

    def written(self) -> dict[str, complex | str]:
        """The parameters as the user wrote them, with expressions in place of their values."""
        return {name: links.plain(self._linked.get(name, x)) for name, x in self._values.items()}

    def plain(self) -> dict[str, float | str]:
        return {name: numbers.as_written(value) for name, value in self.written().items()}

    def changed(self, changes: links.Values) -> "Parameters":
        """A copy in which some have new values, which may be arrays, and the others follow."""
        values = self._values | {name: _unlinked(value) for name, value in changes.items()}
        linked = {name: link for name, link in self._linked.items() if name not in changes}
        for name, link in linked.items():
            if (value := link.relinked(values)) is not link:
                values[name] = value
        return Parameters(values, linked, self.spent)

    def following(self, names: Collection[str]) -> set[str]:
        """The parameters among these names, and all that depend on them."""
        found = {name for name in names if name in self}
        for name, link in self._linked.items():
            if not found.isdisjoint(link.uses):
                found.add(name)
        return found

    def behind(self, names: Collection[str]) -> set[str]:
        """The names, and all on which they depend."""
        found = set(names)
        for name, link in reversed(self._linked.items()):
            if name in found:
                found |= link.uses
        return found


def _unlinked(value: Any) -> Any:
    """A new value, which follows no other parameter. It keeps a unit."""
    return value if links.powers_of(value) and not value.link.values else 1.0 * value


def gathered(tree: Mapping[Any, Any]) -> Any:
    """A case's keys, with any value for a parameter moved under `parameters`.

    A parameter is a key like any other, so its value may stand beside that block.
    """
    parameters = tree.get("parameters")
    if not isinstance(parameters, dict):
        return tree
    loose = {name: x for name, x in tree.items() if name in parameters and name not in RESERVED}
    kept = {name: x for name, x in parameters.items() if name not in loose}
    return {name: x for name, x in tree.items() if name not in loose} | {"parameters": kept | loose}
