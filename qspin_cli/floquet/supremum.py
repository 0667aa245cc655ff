"""The maximum over all time at each point of a scan, from the Floquet modes.

Let (a, b) be a normalised mode, as a function of the drive's phases; the other is (−b̄, ā). A state
with the shares c1 and c2 of the two has the excited amplitude c1·b·e^(−iεt) + c2·ā·e^(iεt). In time
the relative phase takes every value, so sup P is the largest (|c1|·|b| + |c2|·|a|)², and only the
range of |b|² is needed.

Where the modes are too uncertain, a point falls back on a symmetry, then on a motion that repeats,
and last on a lower bound from a finite time.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qspin_cli.engine.sweep import NO_TIMES, Probe, Swept, Wanted
from qspin_cli.evolution import Walk
from qspin_cli.evolution.strides.doubling import members_of
from qspin_cli.floquet import torus
from qspin_cli.floquet.period_map import (
    Cycle,
    Drives,
    ModeSummary,
    PeriodMap,
    cycles_of,
    like_costs,
    state_along,
)
from qspin_cli.floquet.strong_tones import StrongMode
from qspin_cli.floquet.tones import Tones, loss_in
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Parameter, Reals
from qspin_cli.model.generator import Generator
from qspin_cli.model.periodicity import why_never_periodic
from qspin_cli.observe.observables import GROUND
from qspin_cli.observe.results import Points, Status

# The error in max_P past which a point is flagged, unless the tolerance is looser.
PERIODIC_GOAL, TORUS_GOAL = 1e-8, 1e-5

# The error that the modes of two tones are solved to, unless the tolerance is looser.
_TORUS_ACCURACY = 1e-6
# The most angles of a `StrongMode`, which then takes about a tenth of a second.
_MOST_ANGLES = 2**16
# A mode whose direction is less certain than this says nothing (empirical).
HOPELESS = 0.05
# A finite time is then used, of this many radians, and worked to this tolerance.
_FALLBACK_PHASE, _FALLBACK_TOLERANCE = 1e5, 1e-9
# The tolerance of a motion that repeats, and so is followed through two periods.
_PERIOD_TOLERANCE = 1e-12


class PointBatch:
    """The points of a scan, each with the method that suits its drive.

    A point that is `Tones` has p and q cycles of them in a period, or has no period, and then
    p = q = −1. The `others` are `Drives`.
    """

    def __init__(self, generator: Generator, start: Parameter, initial: Complexes) -> None:
        self._generator, self.tones = generator, Tones.of(generator)
        self._initial = np.broadcast_to(initial.reshape(2, -1), (2, len(self.tones)))
        self._differs = bool(initial[1].any())  # from state 0
        self._start = np.full(len(self.tones), start)
        self.others = others = np.isnan(self.tones.splitting)
        self.p, self.q = self.tones.cycles()
        self._gauge, self._carrier = self.tones.gauge, self.tones.carrier
        # The angular frequency of each point's fastest motion, in its frame and then in the lab.
        self._rates = self.tones.scale + self.tones.omega0 + self.tones.omega
        self._drives = Drives(generator, len(others)) if others.any() else None
        if drives := self._drives:
            self.p[others] = self.q[others] = self._gauge[others] = 0
            self._carrier[others], self._rates[others] = drives.carrier[others], drives.rate[others]
        self._rates += np.abs(self._carrier)

    def _states(self, index: Integers) -> list[Complexes]:
        """State 0 and, if that is another, the initial state in the frame of each point."""
        if not self._differs:
            return [GROUND]
        turned = reduced_product(self._carrier[index], self._start[index])
        turn = np.exp(-1j * (self._gauge[index] + turned))
        return [GROUND, np.array([self._initial[0, index] * turn, self._initial[1, index]])]

    def modes(self, tolerance: float) -> Iterator[tuple[Integers, ModeSummary, list[Reals]]]:
        """A group of points at a time: their indices, modes, and maxima from `_states`."""
        for (p, q, rotates), group in self._groups():
            if p < 0:
                yield from self._on_the_torus(group, tolerance)
                continue
            for batch, cycle in cycles_of(self.tones[group], p, q):
                # Folded into a long period's zone, a quasi-energy would not fit its neighbours.
                index, modes, maxima = self._periodic(group[batch], cycle, rotates or p * q > 0)
                if rotates and not p:  # but a carrier alone has its own period
                    energy, carrier = modes.quasi_energy, self._carrier[index]
                    energy[:] = abs(energy - carrier * np.rint(energy / carrier))
                yield index, modes, maxima
        if drives := self._drives:
            for unfolded in (False, True):
                chosen = self.others & drives.repeats & (drives.unfolded() == unfolded)
                for index, cycle in drives.cycles(chosen):
                    yield self._periodic(index, cycle, unfolded)

    def _periodic(
        self, index: Integers, cycle: Cycle, unfolded: bool
    ) -> tuple[Integers, ModeSummary, list[Reals]]:
        carrier = self._carrier[index] if unfolded else None
        modes = PeriodMap(cycle).summary(self._start[index], self._differs, carrier)
        return index, modes, [_supremum(modes, state) for state in self._states(index)]

    def _on_the_torus(
        self, group: Integers, tolerance: float
    ) -> Iterator[tuple[Integers, ModeSummary, list[Reals]]]:
        accuracy = min(max(_TORUS_ACCURACY, tolerance), HOPELESS / 10)
        guesses = torus.first_guesses(self.tones[group], accuracy)
        left = np.ones(len(group), bool)
        for found in torus.torus_modes(self.tones[group], accuracy, guesses):
            index, left[found.index] = group[found.index], False
            tones = self.tones[index]
            angles = tones.angles(self._start[index])
            modes = torus.summarised(found, angles, self._differs)
            maxima = [_supremum(modes, state) for state in self._states(index)]
            if (fixed := tones.unsplit & (modes.error <= HOPELESS)).any():
                depth = (tones.e0 / tones.omega0)[fixed]
                for maximum, state in zip(maxima, self._states(index[fixed]), strict=True):
                    maximum[fixed] = torus.highest_if_unsplit(
                        found[fixed], depth, angles[:, fixed], state
                    )
            yield index, modes, maxima
        for index in group[left, None]:
            tones, states = self.tones[index], self._states(index)
            if (mode := StrongMode(tones, _MOST_ANGLES)).error <= HOPELESS:
                modes = mode.summary(angles := tones.angles(self._start[index]), states)
                maxima = [
                    mode.highest_if_unsplit(angles, x) if tones.unsplit[0] else _supremum(modes, x)
                    for x in states
                ]
                yield index, modes, maxima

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
        return np.asarray(4 * ROUNDOFF * self._rates * np.abs(self._start) * rounded)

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
        frequency = np.where(q > 0, tones.omega / np.maximum(q, 1), tones.fundamental(0, 0))
        length = 2 * math.tau / np.where((q == 0) & (p > 0), tones.omega0, frequency)
        if self._drives:
            length = np.where(self.others[index], 2 * self._drives.lengths[index], length)
        start = self._start[index]
        start = np.where(self._carrier[index], start, np.fmod(start, length))
        found = np.empty((4, len(index)))
        for part in like_costs(self._rates[index] * length):
            swept = self._follow(index[part], start[part], length[part], _PERIOD_TOLERANCE)
            found[:, part] = *swept.peaks, swept.integrals[0] / length[part], 2 * swept.error
        return found

    def lower_bounds(self, index: Integers) -> Reals:
        """The largest P and excitation within a finite time."""
        length = _FALLBACK_PHASE / self._rates[index]
        return self._follow(index, self._start[index], length, _FALLBACK_TOLERANCE).peaks

    def _follow(self, index: Integers, start: Reals, length: Reals, tolerance: float) -> Swept:
        """Propagates some points over a finite time, from state 0 and from the initial state."""
        walk = Walk(members_of(self._generator, index), start, start + length, tolerance)
        return walk.follow(
            NO_TIMES, [Probe(GROUND), Probe(self._initial[:, index])], Wanted(integrals=True)
        )


def _supremum(modes: ModeSummary, state: Complexes) -> Reals:
    """The largest ρ11 that a state ever reaches, from its shares of the two modes."""
    (a, b), (top, bottom) = modes.start, state
    first, second = np.abs(a.conj() * top + b.conj() * bottom), np.abs(a * bottom - b * top)
    # first·|b| + second·|a| is largest at |b| = first, or as near to that as the mode comes.
    nearest = np.clip(first**2, np.maximum(modes.lowest, 0), np.minimum(modes.highest, 1))
    return np.asarray(
        np.minimum((first * np.sqrt(nearest) + second * np.sqrt(1 - nearest)) ** 2, 1)
    )


def why_no_modes(generator: Generator) -> str | None:
    """What keeps some member of a batch from having a maximum over all time that can be found."""
    if obstacle := loss_in(generator) or why_never_periodic(generator):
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
    return 0.0, float(tones.radians(p, q)[0])


def over_all_time(
    generator: Generator, initial: Complexes, start: Parameter, tolerance: float
) -> Points:
    """sup P and sup ΔE from `start` on, for a batch without loss or relaxation.

    The `initial` state may be a batch. Where it is NaN, so is ΔE.
    """
    assert not loss_in(generator)
    defined = np.isfinite(initial := initial.reshape(2, -1)).all(axis=0)
    initial, purity = np.where(defined, initial, GROUND[:, None]), np.where(defined, 1.0, math.nan)
    if generator.relaxation is not None:  # a mixed state: a pure one, and one that never moves
        x, z = 2 * initial[1].conj(), initial[0].real - initial[0].imag
        initial, purity = state_along(x, z), purity * np.hypot(abs(x), z)
        generator = replace(generator, relaxation=None)
    if isinstance(start, np.ndarray) or len(purity) > 1:
        generator = replace(generator, S0=generator.S0 + 0 * start + np.zeros(len(purity)))
    batch = PointBatch(generator, start, initial)
    # `excited` is the largest ρ11 from `initial`, and `doubt` the error of the mode's direction.
    max_P, excited, doubt, mean_P, quasi_energy, beat = np.zeros((6, len(batch.tones)))
    doubt[:], quasi_energy[:], beat[:] = 1, math.nan, math.nan  # where no modes are found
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
