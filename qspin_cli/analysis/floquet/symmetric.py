"""Floquet modes of one tone or two commensurate ones, from half or a quarter of one period.

Time is the phase θ of the fundamental, so that all points share their panels. Where both tones have
an extreme at θ = 0, H is real and even in θ. With W = U(π), the propagator over a period is then
WᵀW, whose axis lies in the x–z plane: the modes are real at θ = 0, and |b|² is even.

Under an odd harmonic of the coupling and an even one of the level, H(θ + π) = σz·H(θ)·σz too. Then
−iσz·U(π) = −i·VᵀσzV with V = U(π/2) takes the period's place.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qspin_cli.analysis.floquet.period_map import PeriodMap, like_costs
from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.engine.sweep import Swept
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Numbers, Parameter, Reals

# The rounding that a phase may have suffered, if it was written as a few turns.
_PHASE_ROUNDING = 32 * ROUNDOFF


def fundamental(tones: Tones, p: int, q: int) -> Reals:
    """The frequency of the period that holds p cycles of omega0 and q of omega."""
    if p or q:
        return tones.omega / q if q else tones.omega0 / p
    # A constant H has every period. This one turns the Bloch sphere by π.
    gap = np.hypot(tones.splitting, 2 * tones.g)
    return np.where(gap > 0, 2 * gap, 1.0)


def is_halved(p: int, q: int) -> bool:
    """Whether half a period only flips the sign of the coupling."""
    return p % 2 == 0 and q % 2 == 1


def phase_per_period(tones: Tones, p: int, q: int) -> Reals:
    """The radians that the fastest motion covers in one period, which is what a point costs."""
    return math.tau * (tones.scale / fundamental(tones, p, q) + p + q)


def periods_of(
    tones: Tones, p: int, q: int, averages: bool = False
) -> Iterator[tuple[Integers, PeriodMap]]:
    """The points' propagators, a batch at a time, with their indices."""
    cost = phase_per_period(tones, p, q)
    if not (p and q and tones.has_phases):
        for batch in like_costs(cost):
            yield batch, SymmetricPeriodMap(tones[batch], p, q, averages)
        return
    even = _is_even(tones, p, q)
    for batch in like_costs(cost[even]):
        index = np.flatnonzero(even)[batch]
        yield index, SymmetricPeriodMap(tones[index], p, q, averages)
    for batch in like_costs(cost[~even]):
        index = np.flatnonzero(~even)[batch]
        unit = fundamental(tones[index], p, q)
        hamiltonian = tones[index].hamiltonian(unit, float(p), float(q))
        yield index, PeriodMap(hamiltonian, math.tau, is_halved(p, q), unit, averages)


def _is_even(tones: Tones, p: int, q: int) -> Flags:
    """Whether there is a time at which both tones have an extreme."""
    misfit = np.sin(q * tones.phase0 - p * tones.phase)
    return np.asarray(np.abs(misfit) <= _PHASE_ROUNDING * (p + q))


class SymmetricPeriodMap(PeriodMap):
    """The period's propagator for tones that have an extreme at the same time, taken for θ = 0."""

    _IS_REAL = True

    def __init__(self, tones: Tones, p: int, q: int, averages: bool = False) -> None:
        self._shift: Parameter = 0.0  # θ at t = 0
        unit = fundamental(tones, p, q)
        if tones.has_phases:
            u = pow(p, -1, q) if q else p  # u·p + v·q = 1
            self._shift = u * tones.phase0 + ((1 - u * p) // q if q else 0) * tones.phase
            tones = replace(
                tones,
                e0=tones.e0 * np.sign(np.cos(p * self._shift - tones.phase0)),
                g=tones.g * np.sign(np.cos(q * self._shift - tones.phase)),
                phase0=np.zeros(len(tones)),
                phase=np.zeros(len(tones)),
            )
        hamiltonian = tones.hamiltonian(unit, float(p), float(q))
        super().__init__(hamiltonian, math.tau, is_halved(p, q), unit, averages)

    def _propagator(self, swept: Swept) -> tuple[Complexes, Numbers, Reals]:
        (a, b), error = swept.maps[:, 0, :, 0].T, 2 * swept.end_error
        if self.halved:
            return -1j * (a * a - b * b), -2 * (a.conj() * b).real, error
        return a * a + b * b, -2 * (a.conj() * b).imag, error

    def _phase_at(self, time: Parameter) -> Parameter:
        return super()._phase_at(time) + self._shift
