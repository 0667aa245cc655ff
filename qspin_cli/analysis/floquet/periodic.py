"""Floquet modes of periodic cosine drives, from half or a quarter of one period.

Time is the phase θ of the fundamental, so that all points share their panels. H is real and even
in θ. With W = U(π), the propagator over a period is therefore WᵀW, whose axis lies in the x–z
plane: the modes are real at θ = 0, and |b|² is even.

Under an odd harmonic of the coupling and an even one of the level, H(θ + π) = σz·H(θ)·σz too. Then
−iσz·U(π) = −i·VᵀσzV with V = U(π/2) takes the period's place. It tells the modes apart even where
their quasi-energies cross, as they do at the even multiples of the Bloch–Siegert problem.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qspin_cli.analysis.floquet.tones import Modes, Tones
from qspin_cli.analysis.observables import evolve
from qspin_cli.maths import extrema
from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals
from qspin_cli.maths.matrices import squared_modulus
from qspin_cli.solvers.exact.stretch import Stretch
from qspin_cli.solvers.exact.sweep import propagate, sweep

# A narrow line divides the error of U by its tiny gap, so U is worked to this whatever was asked.
_TOLERANCE = 2e-14

_MOST_POINTS = 640

# A batch's panels are kept for a second look while they have at most this many nodes.
_MOST_KEPT = 2**21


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


def batches(tones: Tones, p: int, q: int) -> Iterator[Integers]:
    """Groups of points of like cost, since all in a batch get the panels of the hardest."""
    cost = phase_per_period(tones, p, q)
    order = np.argsort(cost, kind="stable")
    while len(order):
        ceiling = 2 * cost[order[0]] + 40
        most = int(np.clip(_MOST_KEPT / (4 * ceiling), 1, _MOST_POINTS))
        count = min(int(np.searchsorted(cost[order], ceiling)), most)
        yield order[:count]
        order = order[count:]


class Monodromy:
    """The period's propagator, cos μ − i·(x·σx + z·σz), for a batch of points."""

    def __init__(self, tones: Tones, p: int, q: int) -> None:
        self._tones, self._cycles = tones, (p, q)
        self.frequency = fundamental(tones, p, q)
        self.halved = is_halved(p, q)
        self._window = math.pi / 2 if self.halved else math.pi
        self._hamiltonian = tones.hamiltonian(self.frequency, float(p), float(q))
        self._kept: list[Stretch] = []
        keep = 2 * len(tones) * phase_per_period(tones, p, q).max() <= _MOST_KEPT
        for stretch in self._stretches():
            if keep:
                self._kept.append(stretch)
        a, b = stretch.at_end()[:, 0]
        if self.halved:
            diagonal, self.x = -1j * (a * a - b * b), -2 * (a.conj() * b).real
        else:
            diagonal, self.x = a * a + b * b, -2 * (a.conj() * b).imag
        self.cosine, self.z = diagonal.real, -diagonal.imag
        self.sine = np.hypot(self.x, self.z)
        self.error = 2 * stretch.error

    def _stretches(self) -> Iterator[Stretch]:
        return (
            iter(self._kept)
            if self._kept
            else sweep(self._hamiltonian, 0.0, self._window, _TOLERANCE)
        )

    @property
    def gap(self) -> Reals:
        """The distance between the quasi-energies that can resonate with each other."""
        return np.asarray(
            np.arctan2(self.sine, np.abs(self.cosine)) * self.frequency / self._window
        )

    @property
    def mixing(self) -> Reals:
        """The angle χ of the mode (cos χ, sin χ) that is nearer to state 0 at θ = 0."""
        return np.asarray(np.arctan2(np.where(self.z < 0, -self.x, self.x), np.abs(self.z)) / 2)

    def _mean_on(self, stretch: Stretch, excited: Complexes) -> Reals:
        on_panels = np.tensordot(stretch.rule.quadrature, squared_modulus(excited), 1)
        return np.asarray(stretch.widths @ on_panels / self._window)

    def mean_excitation(self, mixing: Reals) -> Reals:
        """The mean of |b|² over the period, for the state (cos χ, sin χ) at θ = 0."""
        state = _state(mixing)
        return np.asarray(sum(self._mean_on(s, s.amplitude(1, state)) for s in self._stretches()))

    def dressed_splitting(self, mixing: Reals) -> Reals:
        """S0 − S1 as dressed by the drive and not folded, from a state that stays near 0."""
        turned = np.zeros(len(mixing))
        for stretch in self._stretches():
            a = stretch.amplitude(0, _state(mixing))
            turned += np.angle(a[1:] * a[:-1].conj()).sum(axis=(0, 1))
        return self._tones.splitting - 2 * turned * self.frequency / self._window

    def modes(self, start: float, need_lowest: bool) -> Modes:
        # Where the period's propagator is ±1 to rounding, the motion repeats for as long as double
        # precision can tell. Following state 0 itself then gives the maximum over one period.
        resolved = self.sine > 4 * self.error
        mixing = np.where(resolved, self.mixing, 0.0)
        state = _state(mixing)
        highest, negated_lowest, mean = state[1] ** 2, -(state[1] ** 2) * need_lowest, 0 * mixing
        for stretch in self._stretches():
            b = stretch.amplitude(1, state)
            mean += self._mean_on(stretch, b)
            highest = _raised(highest, 1.0, b)
            if need_lowest:
                negated_lowest = _raised(negated_lowest, -1.0, b)

        error = np.divide(self.error, self.sine, out=np.ones_like(mean), where=resolved)
        error[self._tones.g == 0] = 0
        angle = np.arctan2(self.sine, self.cosine)
        quasi_energy = (
            (np.abs(math.pi - 2 * angle) if self.halved else angle) * self.frequency / math.tau
        )
        modes = Modes(
            state.astype(complex), -negated_lowest, highest, mean, error, quasi_energy, self.gap
        )
        if all(self._cycles):  # folded into the long period's zone, it would not fit its neighbours
            nearer = np.where(mean > 0.5, mixing + math.pi / 2, mixing)
            modes = replace(modes, quasi_energy=np.abs(self.dressed_splitting(nearer)) / 2)
        return replace(modes, start=self._advance(state, start)) if start else modes

    def _advance(self, state: Reals, time: float) -> Complexes:
        """The state at that time, give or take whole periods. Each point has its own phase."""
        phase = math.tau - (-self.frequency * time) % math.tau
        p, q = self._cycles
        hamiltonian = self._tones.hamiltonian(self.frequency / phase, p * phase, q * phase)
        return evolve(
            propagate(hamiltonian, 0.0, np.ones(1), _TOLERANCE).U[:, :, 0], state.astype(complex)
        )


def _state(mixing: Reals) -> Reals:
    return np.array([np.cos(mixing), np.sin(mixing)])


def _raised(so_far: Reals, sign: float, amplitude: Numbers) -> Reals:
    values, _ = extrema.maxima_of_squares([(sign, amplitude)], so_far)
    return np.asarray(np.maximum(so_far, values.max(axis=0)))
