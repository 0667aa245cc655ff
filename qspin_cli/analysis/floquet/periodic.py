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
from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.maps import applied
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import NO_TIMES, Probe, Swept, Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.maths.arrays import Complexes, Integers, Reals

# A narrow line divides the error of the period's U by its tiny gap, so that is worked to the first
# of these whatever was asked. The second is enough for the maximum within the period.
_TOLERANCE, _INSIDE = 2e-14, 1e-12

# The radians that all the points of a batch may cover together, which limits its memory.
_MOST_PHASE = 2**18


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
    """Groups of points of like cost, since the cheaper ones of a batch are padded."""
    cost = phase_per_period(tones, p, q)
    order = np.argsort(cost, kind="stable")
    while len(order):
        ceiling = 4 * cost[order[0]] + 40
        most = max(1, int(_MOST_PHASE / ceiling))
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
        self._system = compile_system(tones.hamiltonian(self.frequency, float(p), float(q)))
        self._plan = plan(self._system, 0.0, self._window, _TOLERANCE, inside=_INSIDE)
        swept = sweep(self._system, self._plan, self._plan.knots[-1:], (), Wanted(maps=None))
        a, b = swept.maps[:, 0, :, 0].T
        if self.halved:
            diagonal, self.x = -1j * (a * a - b * b), -2 * (a.conj() * b).real
        else:
            diagonal, self.x = a * a + b * b, -2 * (a.conj() * b).imag
        self.cosine, self.z = diagonal.real, -diagonal.imag
        self.sine = np.hypot(self.x, self.z)
        self.error = 2 * swept.end_error

    def _follow(self, *probes: Probe) -> Swept:
        return sweep(self._system, self._plan, NO_TIMES, probes, Wanted(integrals=True))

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

    def mean_excitation(self, mixing: Reals) -> Reals:
        """The mean of |b|² over the period, for the state (cos χ, sin χ) at θ = 0."""
        swept = self._follow(Probe(_state(mixing), search=NO_PEAK))
        return np.asarray(swept.integrals[0] / self._window)

    def dressed_splitting(self, mixing: Reals) -> Reals:
        """S0 − S1 as dressed by the drive and not folded, from a state that stays near 0."""
        phases = np.linspace(0, self._window, 2 * self._plan.nodes)[:, None]
        top = sweep(self._system, self._plan, phases, (), Wanted(maps=None)).maps[:, :, 0]
        a = top[:, :, 0] * np.cos(mixing)[:, None] + top[:, :, 1] * np.sin(mixing)[:, None]
        turned = np.angle(a[:, 1:] * a[:, :-1].conj()).sum(axis=1)
        return np.asarray(-2 * turned * self.frequency / self._window)

    def modes(self, start: float, need_lowest: bool) -> Modes:
        # Where the period's propagator is ±1 to rounding, the motion repeats for as long as double
        # precision can tell. Following state 0 itself then gives the maximum over one period.
        resolved = self.sine > 4 * self.error
        mixing = np.where(resolved, self.mixing, 0.0)
        state = _state(mixing)
        swept = self._follow(Probe(state), *[Probe(state, (0.0, -1.0))] * need_lowest)
        highest, mean = swept.peaks[0], swept.integrals[0] / self._window
        lowest = -swept.peaks[1] if need_lowest else np.zeros(len(mean))

        error = np.divide(self.error, self.sine, out=np.ones_like(mean), where=resolved)
        error += swept.error - swept.end_error
        error[self._tones.g == 0] = 0
        angle = np.arctan2(self.sine, self.cosine)
        quasi_energy = (
            (np.abs(math.pi - 2 * angle) if self.halved else angle) * self.frequency / math.tau
        )
        modes = Modes(state.astype(complex), lowest, highest, mean, error, quasi_energy, self.gap)
        if all(self._cycles):  # folded into the long period's zone, it would not fit its neighbours
            nearer = np.where(mean > 0.5, mixing + math.pi / 2, mixing)
            modes = replace(modes, quasi_energy=np.abs(self.dressed_splitting(nearer)) / 2)
        return replace(modes, start=self._advance(state, start)) if start else modes

    def _advance(self, state: Reals, time: float) -> Complexes:
        """The state at that time, give or take whole periods. Each point has its own phase."""
        phase = math.tau - (-self.frequency * time) % math.tau
        panels = plan(self._system, 0.0, phase, _TOLERANCE)
        swept = sweep(self._system, panels, phase[None], (), Wanted(maps=None))
        return applied(swept.maps[:, 0].transpose(1, 2, 0), state)


def _state(mixing: Reals) -> Reals:
    return np.array([np.cos(mixing), np.sin(mixing)])
