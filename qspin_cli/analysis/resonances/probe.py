"""What the finder asks of a drive."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.maths.arrays import Flags, Integers, Reals
from qspin_cli.model.hamiltonian import Hamiltonian

LINE_AXES = ("omega0", "omega", "S1")


@dataclass(frozen=True)
class Axis:
    """The range to search, and the Hamiltonians along it."""

    name: str
    low: float
    high: float
    hamiltonians: Callable[[Reals], Hamiltonian]

    def tones(self, x: Reals) -> Tones:
        return Tones.of(self.hamiltonians(x))


@dataclass(frozen=True)
class Brackets:
    """Intervals in which `Reading.detuning` changes its sign. The probe alone reads the labels."""

    left: Reals
    right: Reals
    slope: Reals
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

    def brackets(self, extra: Reals) -> Brackets:
        """A second call names further places to look, and need not repeat the first's answer."""

    def read(self, x: Reals, label: Integers) -> Reading: ...

    def is_line(self, center: Reals, label: Integers, reach: Reals) -> Flags:
        """Whether each zero is the labelled line's own. `reach` is about half its width."""

    def orders(self, center: Reals, label: Integers) -> tuple[Integers, Integers]:
        """n_omega0 and n_omega."""


def sign_changes(x: Reals, detunings: Reals) -> Brackets:
    """The brackets of each row of detunings at ascending x, labelled by the row."""
    positive = detunings > 0
    label, left = np.nonzero(positive[:, 1:] != positive[:, :-1])
    slope = (detunings[label, left + 1] - detunings[label, left]) / (x[left + 1] - x[left])
    return Brackets(x[left], x[left + 1], slope, label)
