"""`baths` as the check reads them: jumps between two states that move, and the heat of those.

The two states are the eigenvectors of H(t) here, and the Floquet modes in `floquet.py`. Either way
a bath is a dissipator in the lab frame, which is integrated like any other loss.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qspin_cli.case import baths as keys
from qspin_cli.case.case import Case
from qspin_cli.check.drives import Drive, DriveSum, read_terms
from qspin_cli.check.formulas import in_omega, value_of
from qspin_cli.check.losses import matrix_of
from qspin_cli.check.matrices import Hamiltonian, eigenvectors, gap
from qspin_cli.maths.arrays import Complexes, Flags, Numbers, Parameter, Reals

# J(ω)/ω has a limit other than 0 if it is the same at both of these frequencies.
_NEAR_ZERO = np.array([1e-50, 1e-100])

# Where the fastest rate is looked for, between the least and the greatest gap.
_LOOKS = np.linspace(0, 1, 9)[:, None]

# The gap may pass so many smooth pieces of a density within one window.
_MOST_PIECES = 4


class Spectrum:
    """A bath's operator and its S(ω), without a strength that depends on time."""

    def __init__(self, bath: keys.Bath) -> None:
        self.operator, self._bath = matrix_of(bath.operator), bath
        self._strength = 1.0 if isinstance(bath.strength, tuple) else bath.strength or 0.0
        self._edges, self._reach = np.empty(0), 0.0
        # 1 − exp(−ω) cancels to 0 near the origin, but not on the imaginary axis.
        near, nearer = np.fmax(*(abs(self._density(z * _NEAR_ZERO)) for z in (1, 1j))) / _NEAR_ZERO
        slope = nearer if math.isclose(near, nearer, rel_tol=1e-6) else 0.0
        self.zero = bath.temperature * slope if bath.at_zero is None else bath.at_zero

    @np.errstate(all="ignore")
    def _density(self, omega: Numbers) -> Numbers:
        if link := self._bath.density:
            density = value_of(link.expression.tree, {**link.values, "omega": omega}) + 0 * omega
        else:
            density = omega * np.exp(-omega / (self._bath.cutoff or math.inf))
        return np.asarray(self._strength * density)

    @np.errstate(all="ignore")
    def __call__(self, omega: Reals) -> Reals:
        """S(ω), for a transition that gives the bath the energy ω."""
        size, temperature = np.abs(omega), self._bath.temperature
        quanta = 1 / np.expm1(size / temperature) if temperature else 0.0
        return np.where(size > 0, self._density(size).real * (quanta + (omega > 0)), self.zero)

    def skips(self, gaps: Reals) -> Flags:
        """For each window, whether the gaps (stage, window) may step over a feature of J."""
        if (link := self._bath.density) and self._reach < gaps.max():
            self._reach = 2 * float(gaps.max())
            self._edges = in_omega(link, 0.0, self._reach).cuts
        return np.asarray(np.ptp(self._edges.searchsorted(gaps), axis=0) > _MOST_PIECES)


def elements(operator: Numbers, states: Complexes) -> Complexes:
    """⟨a|operator|b⟩ with the shape (a, b, ...), for states (state, level, ...)."""
    acted = np.tensordot(operator, states, (1, 1))  # (level, b, ...)
    return np.asarray((states.conj()[:, :, None] * acted).sum(axis=1))


class Jumps(NamedTuple):
    """What a bath does at some times (stage, window), between its states 0 and 1."""

    states: Complexes  # (state, level, stage, window)
    down: Parameter  # the rate from state 1 to state 0
    up: Parameter
    dephasing: Parameter
    power: Reals  # (state, ...): the heat that the qubit takes in unit time, in each state
    unresolved: Flags | bool = False  # (window,): whether it must be halved in any case

    @property
    def _projectors(self) -> Complexes:
        """|a⟩⟨a| as (ρ00, ρ01, ρ10, ρ11), with the shape (state, 4, ...)."""
        states = self.states
        return (states[:, :, None] * states[:, None].conj()).reshape(2, 4, *states.shape[2:])

    def action(self) -> Complexes:
        """The dissipator (4, 4, ...). All but the populations decays as the coherence does."""
        (lower, upper), damping = self._projectors, (self.down + self.up) / 2 + self.dephasing
        action: Complexes = (
            lower[:, None] * ((damping - self.up) * lower + self.down * upper).conj()
        )
        action += upper[:, None] * ((damping - self.down) * upper + self.up * lower).conj()
        action[range(4), range(4)] -= damping
        return action

    def heat(self) -> Complexes:
        """The row (4, ...) that gives the heat in unit time from ρ."""
        return np.asarray((self.power[:, None] * self._projectors.conj()).sum(axis=0))


class Bath(ABC):
    """A bath in either basis."""

    strength = DriveSum([Drive(1.0)])  # multiplies all its rates
    doubt = 0.0  # the error that its rates give to a map in unit time

    @abstractmethod
    def jumps(self, left: Reals, offset: Reals) -> Jumps:
        """At the times left + offset (stage, window)."""

    @abstractmethod
    def fastest(self, left: Reals, right: Reals) -> Parameter:
        """About its largest rate on each interval, without the `strength`."""


class InstantaneousBath(Bath):
    """A bath whose jumps are between the eigenstates of H(t)."""

    def __init__(self, bath: keys.Bath, case: Case, H: Hamiltonian) -> None:
        assert bath.basis == "instantaneous", "see `floquet.system_of`"
        self.spectrum, self._H = Spectrum(bath), H
        if isinstance(bath.strength, tuple):
            self.strength = DriveSum(read_terms(bath.strength, case))

    def fastest(self, left: Reals, right: Reals) -> Parameter:
        low, high = self._H.gaps(left, right)
        rates = np.nan_to_num(self.spectrum(low + (high - low) * _LOOKS), posinf=0.0).max(axis=0)
        size = float(np.linalg.norm(self.spectrum.operator, 2))
        return np.asarray(2 * (rates + self.spectrum.zero) * size**2)

    def jumps(self, left: Reals, offset: Reals) -> Jumps:
        spectrum, H = self.spectrum, self._H.values(left, offset)
        gaps = gap(H)
        if not gaps.all():
            # One closed instant takes the basis beside it. Where the gap stays closed, the one jump
            # is √S(0)·A, and the basis is that of A.
            beside = self._H.values(left, offset + 1e-9 * (offset.mean(axis=0) - offset))
            H = np.where(gaps, H, np.where(gap(beside), beside, spectrum.operator[..., None, None]))
        states, strength = eigenvectors(H), self.strength.values(left, offset).real
        A = elements(spectrum.operator, states)
        down, up = (strength * np.abs(A[0, 1]) ** 2 * spectrum(x) for x in (gaps, -gaps))
        dephasing = strength * spectrum.zero * np.abs(A[0, 0] - A[1, 1]) ** 2 / 2
        return Jumps(
            states, down, up, dephasing, gaps * np.array([up, -down]), spectrum.skips(gaps)
        )
