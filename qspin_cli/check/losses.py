"""`relaxation` and `decay` as the check reads them.

Each process adds rate(t)·D[ρ] to dρ/dt. D is a 4 × 4 matrix on (ρ00, ρ01, ρ10, ρ11): for a jump J
it is JρJ† − ½{J†J, ρ}, and for `decay` it is −{|1⟩⟨1|, ρ}.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.drives import Term
from qspin_cli.check.drives import Drive, read_terms
from qspin_cli.check.states import PAULI
from qspin_cli.maths.arrays import Numbers, Reals

LOWERING = np.array([[0.0, 1], [0, 0]])  # |0⟩⟨1|

_OPERATORS = {"x": PAULI[1], "y": PAULI[2], "z": PAULI[3], "lower": LOWERING, "raise": LOWERING.T}
_DECAY = np.diag([0.0, -1, -1, -2])


class Loss(NamedTuple):
    """A process that has to be integrated, even where there is no coupling."""

    rate: list[Drive]  # whose sum is the rate
    action: Numbers  # D


def matrix_of(operator: str | Sequence[Sequence[complex | Numbers]]) -> Numbers:
    """An operator that is given by its name or by its rows."""
    return np.array(_OPERATORS[operator] if isinstance(operator, str) else operator)


def _action(jump: Numbers) -> Numbers:
    leaving, one = jump.conj().T @ jump / 2, np.eye(2)
    return np.asarray(np.kron(jump, jump.conj()) - np.kron(leaving, one) - np.kron(one, leaving.T))


_DOWN, _UP, _DEPHASING = _action(LOWERING), _action(LOWERING.T), _action(PAULI[3].real) / 2


def _named_processes(case: Case) -> Iterator[tuple[float | tuple[Term, ...] | None, Numbers]]:
    """The rate and the action of `decay`, and of relaxation between the undriven levels."""
    yield case.decay, _DECAY
    if (keys := case.relaxation) is None:
        return
    # A thermal bath excites exp(−coldness) times as often as it relaxes.
    coldness = (case.S1 - case.S0) / keys.temperature if keys.temperature else math.inf
    total = 1 / keys.T1 if keys.T1 else 0.0
    if total:
        rare = math.exp(-abs(coldness))
        often, seldom = (_DOWN, _UP) if coldness > 0 else (_UP, _DOWN)
        yield total / (1 + rare), often + rare * seldom
    if keys.T2:
        yield max(1 / keys.T2 - total / 2, 0.0), _DEPHASING
    if keys.down:
        yield keys.down, _DOWN + math.exp(-coldness) * _UP
    yield keys.up, _UP
    yield keys.dephasing, _DEPHASING


def read_losses(case: Case, only_decay: bool = False) -> tuple[Reals, list[Loss]]:
    """The constant dissipator that has a closed form without a coupling, and all other losses."""
    constant, losses = np.zeros((4, 4)), []
    for rate, action in [(case.decay, _DECAY)] if only_decay else _named_processes(case):
        if isinstance(rate, tuple):
            losses.append(Loss(read_terms(rate, case), action))
        elif rate:
            constant += rate * action.real
    for jump in case.relaxation.jumps if case.relaxation and not only_decay else ():
        drives = read_terms(jump.rate, case) if isinstance(jump.rate, tuple) else [Drive(jump.rate)]
        losses.append(Loss(drives, _action(matrix_of(jump.operator))))
    return constant, losses
