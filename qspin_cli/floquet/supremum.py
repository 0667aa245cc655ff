"""The maximum over all time at each point of a scan, with its error and its status.

`batch` finds the modes. Where they are too uncertain, a point falls back on a symmetry, then on a
motion that repeats, and last on a lower bound from a finite time.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import NO_TIMES, Probe, Swept, Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.floquet import period_map as symmetric
from qspin_cli.floquet import torus as unsplit
from qspin_cli.floquet.period_map import Drives, like_costs, members_of, state_along
from qspin_cli.floquet.tones import Modes, Tones, reduction_of
from qspin_cli.floquet.torus import TorusModes, first_guesses, summarised, torus_modes
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Parameter, Reals, largest
from qspin_cli.model.generator import Generator
from qspin_cli.model.periodicity import why_never_periodic
from qspin_cli.observe.observables import GROUND
from qspin_cli.observe.results import Points, Status

# The Floquet modes of a batch of points, each by the method that suits its drive.
#
# A point with one tone on the level and one on the coupling has p and q cycles of them in a period
# (`symmetric`), or has no period, and p = q = −1 (`torus`). The `others` are periodic drives of any
# form (`general`).

# The error that the modes of two tones are solved to, unless the tolerance is looser.
_TORUS_ACCURACY = 1e-6
# The largest box of harmonics, in the units of `torus_modes`: about a tenth of a second.
_MOST_WORK = 3e8
# A mode whose direction is less certain than this says nothing (empirical).
HOPELESS = 0.05
# A finite time is then used, of this many radians, and worked to this tolerance.
_FALLBACK_PHASE, _FALLBACK_TOLERANCE = 1e5, 1e-9
# The tolerance of a motion that repeats, and so is followed through two periods.
_PERIOD_TOLERANCE = 1e-12


class PointBatch:
    """The points, each as `Tones` if it has that form, and otherwise as one of `Drives`."""

    def __init__(self, generator: Generator, start: Parameter, initial: Complexes) -> None:
        self._generator, self._initial = generator, initial
        columns, self._gauge, self._carrier = reduction_of(generator)
        self.tones = Tones(*columns)
        self._start = np.full(len(self.tones), start)
        self.others = np.isnan(self.tones.splitting)
        self.p, self.q = self.tones.cycles()
        self._drives = None
        if self.others.any():
            self._drives = Drives(generator, len(self.tones))
            self.p[self.others] = self.q[self.others] = self._gauge[self.others] = 0
            self._carrier[self.others] = self._drives.carrier[self.others]

    def _states(self, index: Integers) -> list[Complexes]:
        """State 0 and, if that is another, the initial state in the frame of each point."""
        if not self._initial[1]:
            return [GROUND]
        turned = reduced_product(self._carrier[index], self._start[index])
        turn = np.exp(-1j * (self._gauge[index] + turned))
        return [GROUND, np.array([self._initial[0] * turn, np.full(len(index), self._initial[1])])]

    def _suprema(self, index: Integers, modes: Modes) -> list[Reals]:
        return [_supremum(modes, state) for state in self._states(index)]

    def _from_torus(self, index: Integers, found: TorusModes) -> tuple[Modes, list[Reals]]:
        """The modes and the maxima of points with incommensurate tones."""
        tones = self.tones[index]
        angles = tones.angles(self._start[index])
        modes = summarised(found, angles, bool(self._initial[1]))
        maxima = self._suprema(index, modes)
        if (fixed := tones.unsplit & (modes.error <= HOPELESS)).any():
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
                accuracy = min(max(_TORUS_ACCURACY, tolerance), HOPELESS / 10)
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

    def mistiming(self, repeating: Flags | bool = False) -> Reals:
        """The error of each point's state because the drive's phase at a late start is rounded.

        The phase of a given frequency is exact. That of a common period or of a beat is not.
        """
        if not self._start.any():
            return np.zeros(len(self._start))
        beats = (self._carrier != 0) & (self.tones.omega != 0)
        rounded = self.others | ((self.p > 0) & (self.q > 0)) | beats | repeating
        return np.asarray(4 * ROUNDOFF * self._rates() * np.abs(self._start) * rounded)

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
        return self._follow(index, self._start[index], length, _FALLBACK_TOLERANCE).peaks

    def _rates(self) -> Reals:
        """The angular frequency of each point's fastest motion in the lab frame."""
        rates = self.tones.scale + self.tones.omega0 + self.tones.omega
        if self._drives:
            rates = np.where(self.others, self._drives.rate, rates)
        return np.asarray(rates + np.abs(self._carrier))

    def _follow(self, index: Integers, start: Reals, length: Reals, tolerance: float) -> Swept:
        """Propagates some points over a finite time, from state 0 and from the initial state."""
        system = compile_system(members_of(self._generator, index))
        panels = plan(system, start, start + length, tolerance)
        probes = [Probe(GROUND), Probe(self._initial)]
        return sweep(system, panels, NO_TIMES, probes, Wanted(integrals=True))


def _supremum(modes: Modes, state: Complexes) -> Reals:
    """The largest ρ11 that a state ever reaches, from its shares of the two modes."""
    (a, b), (top, bottom) = modes.start, state
    first, second = np.abs(a.conj() * top + b.conj() * bottom), np.abs(a * bottom - b * top)
    # first·|b| + second·|a| is largest at |b| = first, or as near to that as the mode comes.
    nearest = np.clip(first**2, np.maximum(modes.lowest, 0), np.minimum(modes.highest, 1))
    return np.asarray(
        np.minimum((first * np.sqrt(nearest) + second * np.sqrt(1 - nearest)) ** 2, 1)
    )


# The error in max_P past which a point is flagged, unless the tolerance is looser.
PERIODIC_GOAL = 1e-8
TORUS_GOAL = 1e-5


def why_no_modes(generator: Generator) -> str | None:
    """What keeps some member of a batch from having a maximum over all time that can be found."""
    if largest(generator.decay):
        return "decay"
    if obstacle := why_never_periodic(generator):
        return obstacle
    others = np.isnan(Tones.of(generator).splitting)
    if others.any() and not Drives(generator, len(others)).repeats[others].all():
        return "tones that have no common period, beyond one on the level and one on the coupling,"
    return None


def work_of_point(generator: Generator) -> tuple[float, float]:
    """A forecast of one point's work: in tori of weak tones, and in radians of motion.

    One of the two is 0. The factors are empirical.
    """
    tones = Tones.of(generator)
    if math.isnan(tones.splitting[0]):
        drives = Drives(generator, 1)
        return 0.0, float(4 * drives.rate[0] * drives.lengths[0])
    if tones.e0[0] and tones.omega0[0] and tones.omega[0]:
        depth, strength = tones.e0[0] / tones.omega0[0], tones.g[0] / tones.omega[0]
        return float(1 + (depth / 4) ** 2 + (3 * strength) ** 2), 0.0
    (p,), (q,) = tones.cycles()
    return 0.0, float(symmetric.phase_per_period(tones, p, q)[0])


def over_all_time(
    generator: Generator, initial: Complexes, start: Parameter, tolerance: float
) -> Points:
    """sup P and sup ΔE from `start` on, for a batch without loss or relaxation."""
    purity = 1.0
    if generator.relaxation is not None:  # a mixed state: a pure one, and one that never moves
        x, z = 2 * initial[1:].conj(), initial[:1].real - initial[:1].imag
        initial, purity = state_along(x, z)[:, 0], math.hypot(abs(x[0]), z[0])
        generator = replace(generator, relaxation=None)
    if isinstance(start, np.ndarray):
        generator = replace(generator, S0=generator.S0 + 0 * start)
    batch = PointBatch(generator, start, initial)
    # `excited` is the largest ρ11 from `initial`, and `doubt` the error of the mode's direction.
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
    doubt += batch.mistiming()
    # sup P is the squared sine of an angle that is uncertain by twice the mode's direction.
    slope = 2 * np.sqrt(np.maximum(max_P, excited))
    error = np.minimum(2 * doubt * (slope + 2 * doubt), 1)
    goal = np.maximum(np.where(batch.p < 0, TORUS_GOAL, PERIODIC_GOAL), 10 * tolerance)

    spacing = np.abs(generator.S1 - generator.S0)
    status = np.zeros(len(error), np.int8)
    if (flagged := (error > goal) | (doubt > HOPELESS)).any():
        # The stored energy of a superposition needs more of the modes than their symmetry tells.
        known = batch.swaps_levels() & ((initial[0] * initial[1] == 0) | (spacing == 0))
        known &= flagged & (doubt < 1)
        max_P[known], excited[known], mean_P[known], error[known] = 1, 1, 0.5, ROUNDOFF
        repeating |= batch.may_repeat() & (doubt >= 1)
        if len(i := np.flatnonzero(repeating)):
            max_P[i], excited[i], mean_P[i], error[i] = batch.over_two_periods(i)
            error[i] = np.minimum(error[i] + 2 * batch.mistiming(repeating)[i], 1)
        status[error > goal] = Status.INACCURATE
        if len(i := np.flatnonzero((doubt > HOPELESS) & ~known & ~repeating)):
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
