"""P, the state and the stored energy, from propagators of shape (2, 2, ...)."""

from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.arrays import Complexes, Parameter, Reals
from qspin_cli.maths.matrices import squared_modulus
from qspin_cli.model.hamiltonian import Hamiltonian

GROUND: Complexes = np.array([1, 0], complex)


def transition_probability(U: Complexes) -> Reals:
    """P = |U21|², the probability of 0 → 1."""
    return squared_modulus(U[1, 0])


def evolve(U: Complexes, initial: Complexes) -> Complexes:
    return np.asarray(U[:, 0] * initial[0] + U[:, 1] * initial[1])


@dataclass(frozen=True)
class Form:
    """The quantity weights[0]·p0 + weights[1]·p1 + offset of the two populations."""

    weights: tuple[Parameter, Parameter]
    offset: Parameter = 0.0

    @property
    def levels(self) -> list[int]:
        """Those whose populations it depends on."""
        return [level for level in (0, 1) if np.any(self.weights[level])]

    def __call__(self, populations: Reals) -> Reals:
        return np.asarray(
            self.weights[0] * populations[0] + self.weights[1] * populations[1] + self.offset
        )


EXCITED = Form((0.0, 1.0))


def energy_forms(hamiltonian: Hamiltonian) -> tuple[Form, ...]:
    """ΔE = |S0·p0 + S1·p1 − S0| is the larger of these forms.

    Without decay p0 + p1 = 1, and the form in the splitting loses no digits to a large S0.
    """
    S0, S1 = hamiltonian.S0, hamiltonian.S1
    if not hamiltonian.decay or not np.any(S0):
        return (Form((0.0, np.abs(S1 - S0))),)
    return Form((S0, S1), -S0), Form((-S0, -S1), S0)


def stored_energy(hamiltonian: Hamiltonian, populations: Reals) -> Reals:
    return np.abs(energy_forms(hamiltonian)[0](populations))
