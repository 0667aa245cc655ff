"""The `initial` key: two amplitudes, or a Bloch vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qspin_cli.maths.arrays import Complexes
from qspin_cli.spec import numbers
from qspin_cli.spec.problems import InputError, Problems
from qspin_cli.spec.section import Section, key

# A vector whose length is this near to 1, such as one of rounded square roots, is a pure state.
_ROUNDING = 1e-14


@dataclass(frozen=True, kw_only=True)
class BlochState(Section):
    """A state given by its Bloch vector. z = 1 is state 0, and a shorter vector is mixed."""

    EXAMPLE = "{bloch: [0.3, 0, -0.5]}"

    bloch: tuple[float, float, float] = key(numbers.list_of(numbers.real, "[0.3, 0, -0.5]"))

    def _check(self, problems: Problems) -> None:
        if not self._given("bloch"):
            problems.add("bloch", f"is missing; write the state as {self.EXAMPLE}, or as [1, 0]")
        elif len(self.bloch) != 3:
            problems.add("bloch", f"needs x, y and z, but has {len(self.bloch)} numbers")
        elif not self.is_a_state:
            problems.add(
                "bloch",
                f"has the length {self.length:.15g}, and no state's exceeds 1; scale it down, or"
                " write exact values such as 1/sqrt(2)",
            )

    @property
    def length(self) -> float:
        return math.hypot(*self.bloch)

    @property
    def is_a_state(self) -> Any:
        """Whether its length is at most 1. In a batch, a flag for each member."""
        x, y, z = self.bloch
        return np.hypot(np.hypot(x, y), z) <= 1 + _ROUNDING

    @property
    def is_mixed(self) -> bool:
        return self.length < 1 - _ROUNDING


Initial = tuple[complex, complex] | BlochState


def read_initial(value: object) -> tuple[complex, ...] | BlochState:
    """Reads two amplitudes, which need not be normalised, or a Bloch vector."""
    if isinstance(value, Mapping | BlochState):
        return BlochState.read(value)
    state = numbers.list_of(numbers.complex_number, "[1, 0]")(value)
    if len(state) != 2:
        remedy = "write decimals with a point"
        if len(state) == 3:
            remedy = f"a Bloch vector is written {BlochState.EXAMPLE}, and decimals with a point"
        raise InputError(f"needs two amplitudes, as in [0.6, 0.8], but has {len(state)}; {remedy}")
    if not any(state):
        raise InputError("is zero, which is not a state; [1, 0] is state 0")
    return state


def amplitudes_of(initial: Initial) -> Complexes:
    """The two normalised amplitudes. A mixed state gives the pure one in its direction."""
    if isinstance(initial, BlochState):
        (x, y, z), r = initial.bloch, initial.length
        initial = (r + z or 1.0, complex(x, y)) if z >= 0 else (complex(x, -y), r - z)
    norm = math.hypot(*map(abs, initial))
    return np.array([initial[0] / norm, initial[1] / norm], complex)


def density_of(initial: Initial) -> Complexes:
    """The density matrix as (ρ00 + i·ρ11, ρ01), which is how the engine holds it."""
    if isinstance(initial, BlochState):
        x, y, z = initial.bloch
        return np.asarray(np.array([complex(1 + z, 1 - z), complex(x, -y)]) / 2)
    top, bottom = amplitudes_of(initial)
    return np.array([abs(top) ** 2 + 1j * abs(bottom) ** 2, top * bottom.conjugate()])
