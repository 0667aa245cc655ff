"""The maximum over all time at each point of a scan."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qspin_cli.analysis.floquet import symmetric, unsplit
from qspin_cli.analysis.floquet.general import Drives, members_of
from qspin_cli.analysis.floquet.period_map import like_costs, state_along
from qspin_cli.analysis.floquet.tones import Modes, Tones, reduction_of
from qspin_cli.analysis.floquet.torus import TorusModes, first_guesses, torus_modes
from qspin_cli.analysis.observables import GROUND
from qspin_cli.analysis.results import Points, Status
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import NO_TIMES, Probe, Swept, Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.maths import torus_extrema
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    Flags,
    Integers,
    Numbers,
    Parameter,
    Reals,
    largest,
)
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.periodicity import why_never_periodic

# The error in max_P past which a point is flagged, and the error that the torus is solved to.
# A looser tolerance takes their place.
PERIODIC_GOAL = 1e-8
TORUS_GOAL = 1e-5
_TORUS_ACCURACY = 1e-6
_MOST_WORK = 3e8  # a box that takes about a tenth of a second

# A mode that is less certain than this says nothing. A finite time is used, of this many radians.
_HOPELESS = 0.05
_FALLBACK_PHASE = 1e5

_PERIOD_TOLERANCE = 1e-12


def why_no_modes(hamiltonian: Hamiltonian) -> str | None:
    """What keeps some member of a batch from having a maximum over all time that can be found."""
    if largest(hamiltonian.decay):
        return "decay"
    if obstacle := why_never_periodic(hamiltonian):
        return obstacle
    others = np.isnan(Tones.of(hamiltonian).splitting)
    if others.any() and not Drives(hamiltonian, len(others)).repeats[others].all():
        return "tones that have no common period, beyond one on the level and one on the coupling,"
    return None


def work_of_point(hamiltonian: Hamiltonian) -> tuple[float, float]:
    """A forecast: in tori of weak tones, and in radians of motion."""
    tones = Tones.of(hamiltonian)
    if math.isnan(tones.splitting[0]):
        drives = Drives(hamiltonian, 1)
        return 0.0, float(4 * drives.rate[0] * drives.lengths[0])
    if tones.e0[0] and tones.omega0[0] and tones.omega[0]:
        depth, strength = tones.e0[0] / tones.omega0[0], tones.g[0] / tones.omega[0]
        return float(1 + (depth / 4) ** 2 + (3 * strength) ** 2), 0.0
    (p,), (q,) = tones.cycles()
    return 0.0, float(symmetric.phase_per_period(tones, p, q)[0])


def over_all_time(
    hamiltonian: Hamiltonian, initial: Complexes, start: Parameter, tolerance: float
) -> Points:
    """sup P and sup ΔE from `start` on, for a batch without loss or relaxation."""
    purity = 1.0
    if hamiltonian.relaxation is not None:  # a mixed state: a pure one, and one that never moves
        x, z = 2 * initial[1:].conj(), initial[:1].real - initial[:1].imag
        initial, purity = state_along(x, z)[:, 0], math.hypot(abs(x[0]), z[0])
        hamiltonian = replace(hamiltonian, relaxation=None)
    if isinstance(start, np.ndarray):
        hamiltonian = replace(hamiltonian, S0=hamiltonian.S0 + 0 * start)
    batch = _Batch(hamiltonian, start, initial)
    max_P, excited, doubt, mean_P, quasi_energy, beat = np.zeros((6, len(batch.tones)))
    doubt += 1  # it stays so at a point that has no period
    repeating = np.zeros(len(doubt), bool)
    for index, modes, maxima in batch.modes(tolerance):
        share = np.abs(modes.start[0]) ** 2
        max_P[index], excited[index], repeating[index] = maxima[0], maxima[-1], modes.repeats
        mean_P[index] = share * modes.mean + np.abs(modes.start[1]) ** 2 * (1 - modes.mean)
        quasi_energy[index], beat[index] = modes.quasi_energy, modes.beat_frequency
        doubt[index] = modes.error
    if repeating.any():
        repeating &= batch.may_repeat() & ((batch.q > 0) | batch.others)
        doubt[repeating] = 1
    # sup P is the squared sine of an angle that is uncertain by twice the mode's direction.
    slope = 2 * np.sqrt(np.maximum(max_P, excited))
    error = np.minimum(2 * doubt * (slope + 2 * doubt), 1)
    goal = np.maximum(np.where(batch.p < 0, TORUS_GOAL, PERIODIC_GOAL), 10 * tolerance)

    spacing, status = np.abs(hamiltonian.S1 - hamiltonian.S0), np.zeros(len(error), np.int8)
    if (flagged := (error > goal) | (doubt > _HOPELESS)).any():
        # The stored energy of a superposition needs more of the modes than their symmetry tells.
        known = batch.swaps_levels() & ((initial[0] * initial[1] == 0) | (spacing == 0))
        known &= flagged & (doubt < 1)
        max_P[known], excited[known], mean_P[known], error[known] = 1, 1, 0.5, ROUNDOFF
        repeating |= batch.may_repeat() & (doubt >= 1)
        if len(i := np.flatnonzero(repeating)):
            max_P[i], excited[i], mean_P[i], error[i] = batch.over_two_periods(i)
        status[error > goal] = Status.INACCURATE
        if len(i := np.flatnonzero((doubt > _HOPELESS) & ~known & ~repeating)):
            status[i], error[i], mean_P[i] = Status.LOWER_BOUND, 1.0, math.nan
            max_P[i], excited[i] = batch.lower_bounds(i)
    return Points(
        max_P=max_P,
        max_delta_E=((1 - purity) / 2 + purity * excited) * spacing,
        error=error,
        status=status,
        mean_P=mean_P,
        quasi_energy=quasi_energy,
        beat_frequency=beat,
    )


def _supremum(modes: Modes, state: Complexes) -> Reals:
    (a, b), (top, bottom) = modes.start, state
    first, second = np.abs(a.conj() * top + b.conj() * bottom), np.abs(a * bottom - b * top)
    # first·|b| + second·|a| is largest at |b| = first, or as near to that as the mode comes.
    nearest = np.clip(first**2, np.maximum(modes.lowest, 0), np.minimum(modes.highest, 1))
    return np.asarray(
        np.minimum((first * np.sqrt(nearest) + second * np.sqrt(1 - nearest)) ** 2, 1)
    )


class _Batch:
    """The points, each as `Tones` if it has that form, and otherwise as one of `Drives`."""

    def __init__(self, hamiltonian: Hamiltonian, start: Parameter, initial: Complexes) -> None:
        self._hamiltonian, self._initial = hamiltonian, initial
        columns, self._gauge, self._carrier = reduction_of(hamiltonian)
        self.tones = Tones(*columns)
        self._start = np.full(len(self.tones), start)
        self.others = np.isnan(self.tones.splitting)
        self.p, self.q = self.tones.cycles()
        self._drives = None
        if self.others.any():
            self._drives = Drives(hamiltonian, len(self.tones))
            self.p[self.others] = self.q[self.others] = self._gauge[self.others] = 0
            self._carrier[self.others] = self._drives.carrier[self.others]

    def _states(self, index: Integers) -> list[Complexes]:
        """State 0 and, if that is another, the initial state in the frame of each point."""
        if not self._initial[1]:
            return [GROUND]
        turn = np.exp(-1j * (self._gauge[index] + self._carrier[index] * self._start[index]))
        return [GROUND, np.array([self._initial[0] * turn, np.full(len(index), self._initial[1])])]

    def _suprema(self, index: Integers, modes: Modes) -> list[Reals]:
        return [_supremum(modes, state) for state in self._states(index)]

    def _from_torus(self, index: Integers, found: TorusModes) -> tuple[Modes, list[Reals]]:
        tones = self.tones[index]
        angles = tones.angles(self._start[index])
        modes = _on_torus(found, angles, bool(self._initial[1]))
        maxima = self._suprema(index, modes)
        if (fixed := tones.unsplit & (modes.error <= _HOPELESS)).any():
            depth = (tones.e0 / tones.omega0)[fixed]
            for maximum, state in zip(maxima, self._states(index[fixed]), strict=True):
                maximum[fixed] = unsplit.highest_excitation(
                    found[fixed], depth, angles[:, fixed], state
                )
        return modes, maxima

    def modes(self, tolerance: float) -> Iterator[tuple[Integers, Modes, list[Reals]]]:
        """A group of points at a time: their indices, modes, and maxima from `_states`."""
        need_lowest = bool(self._initial[1])
        for (p, q, rotates), group in self._groups():
            tones = self.tones[group]
            if p < 0:
                accuracy = min(max(_TORUS_ACCURACY, tolerance), _HOPELESS / 10)
                for found in torus_modes(
                    tones, accuracy, first_guesses(tones, accuracy), _MOST_WORK
                ):
                    index = group[found.index]
                    yield index, *self._from_torus(index, found)
                continue
            for batch, period in symmetric.periods_of(tones, p, q):
                index = group[batch]
                # Folded into a long period's zone, a quasi-energy would not fit its neighbours.
                carrier = self._carrier[index] if rotates or (p and q) else None
                modes = period.modes(self._start[index], need_lowest, carrier)
                if carrier is not None and not p:  # but a carrier alone has its own period
                    energy = modes.quasi_energy
                    modes = replace(
                        modes, quasi_energy=abs(energy - carrier * np.rint(energy / carrier))
                    )
                yield index, modes, self._suprema(index, modes)
        if drives := self._drives:
            for unfolded in (False, True):
                chosen = self.others & drives.repeats & (drives.unfolded() == unfolded)
                for index, period in drives.periods(chosen):
                    carrier = self._carrier[index] if unfolded else None
                    modes = period.modes(self._start[index], need_lowest, carrier)
                    yield index, modes, self._suprema(index, modes)

    def _groups(self) -> Iterator[tuple[tuple[int, int, bool], Integers]]:
        """The points of `Tones` that have the same cycles, and whether their frame turns."""
        left, rotates = ~self.others, self._carrier != 0
        while left.any():
            i = left.argmax()
            same = left & (self.p == self.p[i]) & (self.q == self.q[i]) & (rotates == rotates[i])
            yield (int(self.p[i]), int(self.q[i]), bool(rotates[i])), np.flatnonzero(same)
            left = left & ~same

    def swaps_levels(self) -> Flags:
        """Whether half a period exchanges the two levels.

        Each mode then spends half its time in either, however small the gap that tells them apart.
        """
        return np.asarray(self.tones.unsplit & (self.p > 0) & (self.p % 2 == 1) & (self.q % 2 == 0))

    def may_repeat(self) -> Flags:
        """Whether a motion that seems to repeat does so by its nature, and not on a hidden line.

        That is so for a constant H, and for a carrier without a splitting. With a second tone the
        quasi-energies coincide at every ratio, but for a term of the order p + q, which is 0 if
        both are odd.
        """
        tones, q = self.tones, self.q
        natural = (tones.unsplit & (q > 0)) | ((tones.e0 == 0) & (q == 0))
        if drives := self._drives:
            return np.where(self.others, drives.repeats & drives.unsplit(), natural)
        return np.asarray(natural)

    def over_two_periods(self, index: Integers) -> Reals:
        """The largest P and excitation, the mean P and their error, for a motion that repeats."""
        tones, p, q = self.tones[index], self.p[index], self.q[index]
        frequency = np.where(
            q > 0, tones.omega / np.maximum(q, 1), symmetric.fundamental(tones, 0, 0)
        )
        length = 2 * math.tau / np.where((q == 0) & (p > 0), tones.omega0, frequency)
        if self._drives:
            length = np.where(self.others[index], 2 * self._drives.lengths[index], length)
        start = self._start[index]
        start = np.where(self._carrier[index], start, np.fmod(start, length))
        found = np.empty((4, len(index)))
        for part in like_costs(self._rates()[index] * length):
            swept = self._follow(index[part], start[part], length[part], _PERIOD_TOLERANCE)
            found[:, part] = *swept.peaks, swept.integrals[0] / length[part], 2 * swept.error
        return found

    def lower_bounds(self, index: Integers) -> Reals:
        """The largest P and excitation within a finite time."""
        length = _FALLBACK_PHASE / self._rates()[index]
        return self._follow(index, self._start[index], length, 1e-9).peaks

    def _rates(self) -> Reals:
        """Of the fastest motion in the lab frame."""
        rates = self.tones.scale + self.tones.omega0 + self.tones.omega
        if self._drives:
            rates = np.where(self.others, self._drives.rate, rates)
        return np.asarray(rates + np.abs(self._carrier))

    def _follow(self, index: Integers, start: Reals, length: Reals, tolerance: float) -> Swept:
        system = compile_system(members_of(self._hamiltonian, index))
        panels = plan(system, start, start + length, tolerance)
        probes = [Probe(GROUND), Probe(self._initial)]
        return sweep(system, panels, NO_TIMES, probes, Wanted(integrals=True))


def _on_torus(modes: TorusModes, angles: Reals, need_lowest: bool) -> Modes:
    """Of each pair of modes, the one nearer to state 0 is taken. `angles` are at the start."""
    coefficients, swapped = modes.coefficients, modes.polarisation < 0
    at_start: Numbers = coefficients
    if angles.any():  # where the harmonics are counted from only changes the mode's own phase
        n, m = (np.arange(count) for count in coefficients.shape[1:])
        at_start = coefficients * np.exp(1j * angles[0, :, None] * n)[:, :, None]
        at_start = at_start * np.exp(1j * angles[1, :, None] * m)[:, None]
    a, b = (at_start.reshape(len(swapped), -1)[:, level::2].sum(axis=1) + 0j for level in (0, 1))
    a, b = np.where(swapped, -b.conj(), a), np.where(swapped, a.conj(), b)
    norm = np.maximum(np.hypot(np.abs(a), np.abs(b)), 1e-100)
    lesser, frequencies = (
        np.where(swapped[:, None, None], values[:, :, ::2], values[:, :, 1::2])
        for values in (coefficients, modes.frequencies)
    )
    lowest, wanted = np.zeros(len(norm)), need_lowest | (np.abs(b) > np.abs(a))
    if wanted.any():
        lowest[wanted] = -torus_extrema.highest(lesser[wanted], -1.0, modes.error[wanted])
    return Modes(
        start=np.array([a, b]) / norm,
        lowest=lowest,
        highest=torus_extrema.highest(lesser, 1.0, modes.error),
        mean=(lesser**2).sum(axis=(1, 2)),
        error=modes.error + np.abs(norm - 1),
        quasi_energy=np.abs(modes.dressed_splitting) / 2,
        beat_frequency=_slowest_beats(lesser, frequencies, modes.partner_frequency),
    )


def _slowest_beats(lesser: Reals, frequencies: Reals, partner: Reals) -> Reals:
    """The least difference between the frequencies that make up the motion, for each mode."""
    sizes = np.abs(lesser).reshape(len(partner), -1)
    significant = sizes >= 0.03 * sizes.max(axis=1, keepdims=True)
    present = np.where(significant, frequencies.reshape(sizes.shape), np.nan)
    present = np.sort(np.column_stack([present, partner]), axis=1)
    return np.asarray(np.fmin.reduce(np.diff(present, axis=1), axis=1))
