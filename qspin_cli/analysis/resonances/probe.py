"""What the finder asks of a drive."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.maths.arrays import Flags, Integers, Reals
from qspin_cli.model.hamiltonian import Hamiltonian

LINE_AXES = ("omega0", "omega", "S1")


@dataclass(frozen=True)
class Axis:
    """The range to search, and the tones along it."""

    name: str
    low: float
    high: float
    reference: Tones  # the one point at which the scanned frequency is 1, or S1 is 0

    @classmethod
    def of(cls, name: str, grid: Reals, hamiltonian: Callable[[float], Hamiltonian]) -> "Axis":
        reference = Tones.of(hamiltonian(0.0 if name == "S1" else 1.0))
        return cls(name, float(grid.min()), float(grid.max()), reference)

    @property
    def is_modulated(self) -> bool:
        return bool(self.reference.e0[0] and self.reference.omega0[0])

    @property
    def has_two_tones(self) -> bool:
        return self.is_modulated and bool(self.reference.omega[0])

    def tones(self, x: Reals) -> Tones:
        tones = self.reference[np.zeros(len(x), np.int64)]
        if self.name == "S1":
            return replace(tones, splitting=tones.splitting - x)
        return replace(tones, **{self.name: x})


@dataclass(frozen=True)
class Brackets:
    """Intervals in which `Reading.detuning` changes its sign. The probe alone reads the labels."""

    ends: Reals  # (left or right, bracket)
    detunings: Reals  # at the ends
    slope: Reals  # of the detuning, had the line no neighbours
    label: Integers


@dataclass(frozen=True)
class Reading:
    """All are NaN where the modes could not be found."""

    detuning: Reals  # z times a gap: smooth, and 0 at the line's center
    polarisation: Reals  # |z|
    gap: Reals  # between the two quasi-energies
    noise: Reals  # the error of the gap


class Probe(Protocol):
    @property
    def warnings(self) -> list[str]:
        """Why the list of lines may be incomplete."""

    def brackets(self, extra: Reals) -> Brackets | None:
        """A second call names further places to look. None if there is nothing new to try."""

    def read(self, x: Reals, label: Integers) -> Reading: ...

    def is_line(self, center: Reals, label: Integers, reach: Reals) -> Flags:
        """Whether each zero is the labelled line's own. `reach` is about half its width."""

    def orders(self, center: Reals, label: Integers) -> tuple[Integers, Integers]:
        """n_omega0 and n_omega."""


def sign_changes(x: Reals, offsets: Reals, factor: Reals | float = 1.0) -> Brackets:
    """The brackets at ascending x, labelled by the row. A detuning is `factor` times an offset."""
    positive = offsets > 0
    label, left = np.nonzero(positive[:, 1:] != positive[:, :-1])
    both = np.array([left, left + 1])
    ends, values = x[both], offsets[label, both]
    slope = (values[1] - values[0]) / (ends[1] - ends[0])
    return Brackets(ends, (offsets * factor)[label, both], slope, label)
