"""Flows of energy, from which heat and work follow.

    F(t) = ∫ Tr(H_a(s)·A_b(s)[ρ(s)]) ds

H_a is a part of the noiseless H, and A_b a part of the generator. Heat is the flow of all of H
through a dissipator. By parts, the work of a term is the change of Tr ρH_a, less the flow of H_a
through the whole generator. So neither Ḣ nor the δ-function of a jump is needed.

F is linear in the initial state, and is held as a *row*: the weights of ρ00, ρ11, Re ρ01 and Im ρ01
at the start, also where the maps are U. Rows have the shape (flow, 4, ...).
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from qspin_cli.engine import call
from qspin_cli.engine.maps import on_density
from qspin_cli.engine.system import ELSEWHERE, FIELDS, HEADER, System
from qspin_cli.maths.arrays import Complexes, Reals

NO_FLOWS: Reals = np.empty((0, 4, 0, 0))
NO_FLOW_ERROR: Reals = np.empty((0, 0))


class Flow(NamedTuple):
    """Names H_a and A_b. The constructors give all the kinds that there are."""

    part: str | None  # H_a: one of `Generator.parts`, or None for all of H
    turns: bool  # whether A_b has the Hamiltonian, with its ideal pulses
    relaxes: bool  # whether it has the rates and jumps of `relaxation`
    baths: tuple[str, ...] | None  # the names of those that it has, or None for all

    @classmethod
    def heat(cls, bath: str | None = None) -> "Flow":
        """The heat from one bath, or from all loss."""
        return cls(None, False, True, None) if bath is None else cls(None, False, False, (bath,))

    @classmethod
    def relaxation(cls) -> "Flow":
        """The heat from all loss but the baths."""
        return cls(None, False, True, ())

    @classmethod
    def of_term(cls, part: str) -> "Flow":
        """What the state's motion adds to Tr ρH_a. The rest of its change is that part's work."""
        return cls(part, True, True, None)

    def goes_through(self, bath: str) -> bool:
        return self.baths is None or bath in self.baths


def flow_table(system: System, flows: Sequence[Flow]) -> Reals:
    """`Arrays.flow_table`."""
    generator, terms = system.generator, (len(system.table) - HEADER) // FIELDS
    names = [bath.name for bath in generator.baths]
    if generator.decays:
        raise ValueError("a flow of energy has no meaning under decay")
    # The splitting holds the constants on the level.
    whole = [k for k in chain(*generator.parts.values()) if system.roles[k] != ELSEWHERE]
    table = np.zeros((len(flows), call.CHOSEN + terms + len(names)))
    for flags, flow in zip(table, flows, strict=True):
        if flow.turns and system.noises:
            raise ValueError("the flow of a term cannot go with noise on the level")
        if unknown := set(flow.baths or ()) - set(names):
            raise ValueError(f"there is no bath {unknown.pop()}")
        flags[: call.CHOSEN] = flow.part is None, flow.turns, flow.relaxes
        flags[call.CHOSEN :][whole if flow.part is None else generator.parts[flow.part]] = 1
        flags[call.CHOSEN + terms :] = [flow.goes_through(name) for name in names]
    return table


def after(rows: Reals, maps: Complexes) -> Reals:
    """F2·Y1: flows that begin where the maps (2, column, ...) end, as rows for their start.

    The flow through both stretches of time is F1 + F2·Y1.
    """
    return np.asarray(np.einsum("fr...,rc...->fc...", rows, on_density(maps)))


def passed_on(error: Reals | float, size: Reals) -> Reals:
    """The error of a flow from that of the maps, if `size` is the largest |H| + |F| on the way.

    An error that enters at the time s adds F(s → t) times itself, and F(s → t) is the difference of
    two flows from the start.
    """
    return 2 * error * size
