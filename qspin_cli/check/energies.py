"""What the observables of energy need beside the state: H, and the heat and work so far."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.expressions import Call, Tree
from qspin_cli.case.problems import canonical
from qspin_cli.case.variables import value_at
from qspin_cli.check.states import coordinates
from qspin_cli.maths.arrays import Complexes, Parameter, Reals

# The names of H's three components along σ, and of the state at the start.
FIELD, INITIAL = "/field", "/initial"

_OF_HEAT = {"heat", "work", "entropy_production"}
_OF_H = {"internal_energy", "gap", "excited"}


class Linear(NamedTuple):
    """An array against t, and how far it moves for each unit of the maps' error."""

    value: Reals
    scale: Parameter


def _leaves(tree: Tree) -> Iterator[str]:
    if isinstance(tree, Call):
        for branch in tree.arguments:
            yield from _leaves(branch)
    elif isinstance(tree, str):
        yield tree


def _observables(case: Case) -> set[str]:
    names = {name for tree in case.observed().values() for name in _leaves(tree)}
    return names.difference(case.parameters or ())


def flow_named(name: str) -> str:
    """The name under which an observable's flow is kept."""
    return "heat." + canonical(name[5:]) if name.startswith("heat.") else name


def _heats(case: Case) -> list[str]:
    return [f"heat.{name}" for name in case.baths.names + ["relaxation"] * bool(case.relaxation)]


def flows_of(case: Case) -> list[str]:
    """The flows that a case's observables need."""
    names = _observables(case)
    dotted = {flow_named(name) for name in names if "." in name}
    return sorted(dotted.union(_heats(case) if names & _OF_HEAT else ()))


def needs_H(case: Case) -> bool:
    """Whether its observables or its target do."""
    of_energy = any(name in _OF_H | _OF_HEAT or "." in name for name in _observables(case))
    return of_energy or bool(case.target and isinstance(value_at(case, "target.state"), str))


def _energy(H: Complexes, state: Reals) -> Reals:
    return np.asarray((coordinates(H).real * state).sum(axis=0) / 2)


def accounts(
    case: Case,
    H: Callable[[str | None], Complexes],
    state: Reals,
    flowed: dict[str, Linear],
    start: tuple[Callable[[str | None], Complexes], Reals] | None,
) -> dict[str, Linear]:
    """Each heat and work that is known, the energy, and the `FIELD`, by name.

    `H` gives a part of H, or all, at the times of the state. `start` is the same at the start,
    with the state there. A steady state has none, and its `flowed` are currents.
    """

    def plus_change(flow: Linear, part: str | None) -> Linear:
        if start is None:
            return flow
        now, first = H(part), start[0](part)
        change = _energy(now, state) - _energy(first, start[1])
        return Linear(flow.value + change, flow.scale + abs(now).max() + abs(first).max())

    whole, zero = H(None), 0 * state[0]
    field = coordinates(whole).real[1:]
    # A large S0 leaves its rounding in the field, which is far below any error of the maps.
    size = float(abs(field).max() + 1e-3 * abs(whole).max())
    found = {
        FIELD: Linear(field, size),
        "internal_energy": Linear(_energy(whole, state), abs(whole).max()),
    }
    if start is not None:
        found[INITIAL] = Linear(start[1], 1.0)
    for name, flow in flowed.items():
        found[name] = plus_change(flow, name[5:]) if name.startswith("work.") else flow
    if all(name in flowed for name in _heats(case)):
        heat = sum((flowed[name].value for name in _heats(case)), zero)
        scale = sum(flowed[name].scale for name in _heats(case))
        found |= {"heat": Linear(heat, scale), "work": plus_change(Linear(-heat, scale), None)}
    return found
