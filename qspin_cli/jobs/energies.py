"""Energy, heat and work, as parts of a `State`: all of them are linear in the map.

The engine integrates *flows*, ∫Tr(H_a·A_b[ρ]) dt for a part of H and a part of the generator. The
heat of a bath is the flow of all of H through its dissipator. The work of a term H_a is, by parts,

    ∫Tr ρ·Ḣ_a dt = the change of Tr ρ·H_a − the flow of H_a through the whole generator

which needs neither Ḣ nor a δ-function at a jump. In a steady state the changes vanish.
"""

from collections.abc import Callable, Mapping, Sequence

from qspin_cli.case.case import Case
from qspin_cli.case.expressions import uses
from qspin_cli.case.problems import InputError, Problem, canonical
from qspin_cli.evolution import Flow
from qspin_cli.maths.arrays import Numbers, Parameter
from qspin_cli.model.hamiltonian import Entries
from qspin_cli.observe.observables import ENTROPY_BROUGHT, FIELD, STEADY, State, entropy

# Gives H at some times, or its part of the given name.
HamiltonianAt = Callable[[str | None], Entries]


def _energy(state: State, H: Entries) -> Numbers:
    """Tr ρH."""
    across = state.coherence * H.H12.conjugate()
    energy: Numbers = H.H11 * state.lower + H.H22 * state.upper + 2 * across.real
    return energy


def _require_fixed_temperatures(case: Case) -> None:
    """The mean heat over a mean temperature is not the mean entropy."""
    for bath in case.baths if case.average else ():
        path, follows = f"baths.{bath.name}.temperature", uses(bath.temperature)
        spread = case.parameters.following(case.average or ()) if case.parameters else set[str]()
        if path in (case.average or ()) or not follows.isdisjoint(spread):
            message = (
                f"'entropy_production' needs one {path}, and 'average' spreads it; drop either"
            )
            raise InputError(Problem(message, ("observe",)))


class Ledger:
    """Keeps the accounts that a case's observables need, which `needs_of` names."""

    def __init__(self, case: Case, needs: Sequence[str]) -> None:
        self._case, self.needs = case, [name for name in needs if name != "infidelity"]
        self._flows: dict[str, Flow] = {}  # by the name of their heat or their work
        for name in self.needs:
            self._flows |= self._flows_behind(name)
        self.flows = list(self._flows.values())

    def _flows_behind(self, name: str) -> dict[str, Flow]:
        kind, _, part = name.partition(".")
        if name == ENTROPY_BROUGHT:
            _require_fixed_temperatures(self._case)
            return {f"heat.{bath.name}": Flow.heat(bath.name) for bath in self._case.baths}
        if name in ("heat", "work"):
            return {"heat": Flow.heat()} if self._case.relaxes else {}
        if name == "work.sequence":
            others = (self._flows_behind(f"work.{other}").items() for other in self._terms())
            return self._flows_behind("work") | dict(item for own in others for item in own)
        if kind == "heat":
            return {name: Flow.relaxation() if part == "relaxation" else Flow.heat(canonical(part))}
        return {name: Flow.of_term(part)} if kind == "work" else {}

    def _terms(self) -> list[str]:
        """The parts of H that can do work, but for the sequence."""
        return [name for name in self._case.at(sequence=()).generator().parts if name != "sequence"]

    def accounts(
        self,
        state: State,
        H: HamiltonianAt,
        initial: State,
        rows: Numbers | None,
        initial_H: HamiltonianAt | None,
        temperatures: Mapping[str, Parameter],
    ) -> dict[str, Numbers]:
        """What is needed, by name, each in the shape of the `state`.

        The `rows` (flow, 4, time, member) act on the `initial` state. Without `initial_H` the state
        is a steady one, and the rows give the flows in unit time.
        """
        zero = 0.0 * state.upper
        flowed = {}
        for index, name in enumerate(self._flows):
            assert rows is not None
            parts = initial.lower, initial.upper, initial.coherence.real, initial.coherence.imag
            flowed[name] = sum((rows[..., index, k, :, :] * x for k, x in enumerate(parts)), zero)

        def change(part: str | None) -> Numbers:
            if initial_H is None:
                return zero
            return _energy(state, H(part)) - _energy(initial, initial_H(part))

        def account(name: str) -> Numbers:
            if name in FIELD:
                return H(None).field[FIELD.index(name)] / 2 + zero
            if name == "internal_energy":
                return _energy(state, H(None))
            if name == ENTROPY_BROUGHT:
                shares = (flowed[f"heat.{bath}"] / T for bath, T in temperatures.items())
                return sum(shares, zero + (entropy(initial) if initial_H else 0.0))
            if name == "work":
                return change(None) - account("heat")
            if name == "work.sequence":
                return account("work") - sum((account(f"work.{x}") for x in self._terms()), zero)
            if name.startswith("work."):
                return change(name.removeprefix("work.")) - flowed[name]
            return flowed.get(name, zero)  # a heat

        return {name: account(name) for name in self.needs} | ({} if initial_H else {STEADY: zero})
