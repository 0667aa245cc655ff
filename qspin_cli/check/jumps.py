"""The check's own reading of `relaxation`, as jump operators."""

import math

import numpy as np

from qspin_cli.maths.arrays import Reals
from qspin_cli.spec.case import Case

LOWERING = np.array([[0.0, 1], [0, 0]])  # |0⟩⟨1|
_SIGMA_Z = np.diag([1.0, -1])


def _jumps(case: Case) -> list[tuple[float, Reals]]:
    """Each rate with its operator."""
    if (keys := case.relaxation) is None:
        return []
    down, up, dephasing = keys.down or 0.0, keys.up or 0.0, keys.dephasing or 0.0
    # A thermal bath excites exp(−coldness) times as often as it relaxes.
    coldness = (case.S1 - case.S0) / keys.temperature if keys.temperature else math.inf
    if keys.T1:
        rare = math.exp(-abs(coldness))
        often = 1 / keys.T1 / (1 + rare)
        down, up = (often, often * rare) if coldness > 0 else (often * rare, often)
    elif keys.temperature and down:
        up = down * math.exp(-coldness)
    if keys.T2:
        dephasing = max(1 / keys.T2 - (down + up) / 2, 0.0)
    return [(down, LOWERING), (up, LOWERING.T), (dephasing / 2, _SIGMA_Z)]


def dissipator(case: Case) -> Reals:
    """Σ rate·(JρJ† − ½{J†J, ρ}), less what `decay` takes, acting on (ρ00, ρ01, ρ10, ρ11)."""
    total, leaving = np.zeros((4, 4)), np.diag([0.0, case.decay])
    for rate, jump in _jumps(case):
        total += rate * np.kron(jump, jump)
        leaving += rate / 2 * jump.T @ jump
    return np.asarray(total - np.kron(leaving, np.eye(2)) - np.kron(np.eye(2), leaving.T))
