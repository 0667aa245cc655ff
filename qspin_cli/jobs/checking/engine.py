"""The engine's answers, in the form in which the ODE check compares them."""

import numpy as np

from qspin_cli.check.integrator import Solution
from qspin_cli.check.states import coordinates
from qspin_cli.engine.propagate import propagate
from qspin_cli.jobs.realizations import Realizations
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.spec.case import Case


def coefficients(case: Case, realizations: range) -> Reals | None:
    """Z of these realizations, or None without noise."""
    return Realizations(case).coefficients(realizations) if case.noise else None


def hamiltonian(case: Case, Z: Reals | None) -> Hamiltonian:
    """The case's Hamiltonian, as a batch over any realizations."""
    return case.hamiltonian() if Z is None else Realizations(case).hamiltonian(Z)


def takes_powers(case: Case) -> bool:
    """Whether the engine found a sequence too long to go through. The check then does too."""
    return bool(case.sequence and case.hamiltonian().blocks)


def engine_maps(case: Case, Z: Reals | None, times: Reals, start: float | None = None) -> Solution:
    """The engine's U or channel, by default from the first of the times."""
    start = float(times[0]) if start is None else start
    found = propagate(hamiltonian(case, Z), start, times, case.tolerance)
    error = np.full(len(times), found.error.max())
    if not case.is_mixed:
        return Solution(times, found.U, error)
    levels, coherence = found.U  # the columns come from ρ00, ρ11, Re ρ01 and Im ρ01
    rho = np.array([[levels.real, coherence], [coherence.conj(), levels.imag]])
    zero, one, real, imaginary = coordinates(rho).real.swapaxes(0, 1)
    return Solution(times, np.stack([zero + one, real, -imaginary, zero - one], 1) / 2, 2 * error)
