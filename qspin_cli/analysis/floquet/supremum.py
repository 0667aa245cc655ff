"""The maximum over all time at each point of a scan."""

import math
from collections.abc import Iterator

import numpy as np

from qspin_cli.analysis.floquet import periodic
from qspin_cli.analysis.floquet.tones import Modes, Tones
from qspin_cli.analysis.floquet.torus import TorusModes, first_guesses, torus_modes
from qspin_cli.analysis.observables import EXCITED, GROUND
from qspin_cli.analysis.peaks import Peak
from qspin_cli.analysis.results import Points, Status
from qspin_cli.maths import torus_extrema
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.sweep import propagate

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


def over_all_time(
    hamiltonian: Hamiltonian, initial: Complexes, start: float, tolerance: float
) -> Points:
    """sup P and sup ΔE from `start` on, for a batch that has the form of `Tones`."""
    tones = Tones.of(hamiltonian)
    initials = np.array([initial[0] * tones.gauge.conj(), np.full(len(tones), initial[1])])
    max_P, excited, error, mean_P, quasi_energy, beat = np.empty((6, len(tones)))
    status = np.zeros(len(tones), np.int8)
    spacing = np.abs(hamiltonian.S1 - hamiltonian.S0) * np.ones(len(tones))
    for index, modes, (p, q) in _modes(tones, start, bool(start or initial[1]), tolerance):
        share = np.abs(modes.start[0]) ** 2
        max_P[index] = _supremum(modes, GROUND)
        excited[index] = _supremum(modes, initials[:, index]) if initial[1] else max_P[index]
        mean_P[index] = share * modes.mean + np.abs(modes.start[1]) ** 2 * (1 - modes.mean)
        quasi_energy[index], beat[index] = modes.quasi_energy, modes.beat_frequency
        # sup P is the squared sine of an angle that is uncertain by twice the mode's direction.
        slope = 2 * np.sqrt(np.maximum(max_P[index], excited[index]))
        error[index] = np.minimum(2 * modes.error * (slope + 2 * modes.error), 1)
        goal, hopeless = max(TORUS_GOAL if p < 0 else PERIODIC_GOAL, 10 * tolerance), _HOPELESS < modes.error
        if (error[index] > goal).any():
            group, degenerate = tones[index], modes.error >= 1
            # With no splitting, an odd p and an even q, half a period swaps the levels. So the
            # modes are equal mixtures of them, however small their gap and however poorly known.
            swapping = (p > 0 and p % 2 == 1 and q % 2 == 0) & group.unsplit & ~degenerate
            swapping &= (not initial[0] * initial[1]) | (spacing[index] == 0)
            exact = index[swapping]
            max_P[exact], excited[exact], mean_P[exact], error[exact] = 1, 1, 0.5, ROUNDOFF
            repeating = degenerate & _may_repeat(group, p, q)
            for point in index[repeating]:
                max_P[point], excited[point], mean_P[point], error[point] = _over_one_period(
                    tones[point : point + 1], (p, q), initials[:, point], start
                )
            hopeless &= ~(swapping | repeating)
        status[index] = np.where(error[index] > goal, Status.INACCURATE, Status.GOOD)
        for point in index[hopeless]:
            status[point], error[point], mean_P[point] = Status.LOWER_BOUND, 1.0, math.nan
            max_P[point], excited[point] = _lower_bounds(
                tones[point : point + 1], initials[:, point], start
            )
    return Points(
        max_P=max_P,
        max_delta_E=excited * spacing,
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


def _may_repeat(tones: Tones, p: int, q: int) -> Flags:
    """Whether a period that propagates by ±1 does so by its nature, and not on a hidden line.

    That is so for a constant H, and for two tones without a splitting: there the quasi-energies
    coincide at every ratio, except for a coupling of the order p + q that symmetry may forbid.
    """
    return np.asarray((p > 0 and q > 0) & tones.unsplit | (q == 0) & (tones.e0 == 0))


def _over_one_period(
    point: Tones, cycles: tuple[int, int], initial: Complexes, start: float
) -> tuple[float, float, float, float]:
    """The largest P and excitation, the mean P and their error, for a motion that repeats."""
    frequency = float(periodic.fundamental(point, *cycles)[0])
    # The mean of a periodic function over even steps is exact once they resolve it.
    count = 32 + math.ceil(periodic.phase_per_period(point, *cycles)[0])
    first = math.remainder(start * frequency, math.tau)
    peaks = [Peak([EXCITED], state, first) for state in (GROUND, initial)]
    run = propagate(
        point.hamiltonian(frequency, float(cycles[0]), float(cycles[1])),
        first,
        first + math.tau * np.arange(1, count + 1) / count,
        _PERIOD_TOLERANCE,
        watchers=peaks,
    )
    mean = float(np.mean(np.abs(run.U[1, 0]) ** 2))
    return float(peaks[0].value[0]), float(peaks[1].value[0]), mean, 2 * float(np.max(run.error))


def _lower_bounds(point: Tones, initial: Complexes, start: float) -> tuple[float, float]:
    """The largest P and excitation within a finite time."""
    rate = float((point.scale + point.omega0 + point.omega)[0])
    peaks = [Peak([EXCITED], state, start) for state in (GROUND, initial)]
    stop = np.array([start + _FALLBACK_PHASE / rate])
    propagate(point.hamiltonian(1.0, point.omega0, point.omega), start, stop, 1e-9, watchers=peaks)
    return float(peaks[0].value[0]), float(peaks[1].value[0])


def _modes(
    tones: Tones, start: float, need_lowest: bool, tolerance: float
) -> Iterator[tuple[Integers, Modes, tuple[int, int]]]:
    """The modes, a group of points at a time: (their indices, their modes, their `cycles`)."""
    p, q = tones.cycles()
    for pair in sorted(set(zip(p.tolist(), q.tolist(), strict=True))):
        group = np.flatnonzero((p == pair[0]) & (q == pair[1]))
        if pair[0] >= 0:
            for batch in periodic.batches(tones[group], *pair):
                monodromy = periodic.Monodromy(tones[group[batch]], *pair)
                yield group[batch], monodromy.modes(start, need_lowest), pair
            continue
        accuracy = min(max(_TORUS_ACCURACY, tolerance), _HOPELESS / 10)
        guesses = first_guesses(tones[group], accuracy)
        for found in torus_modes(tones[group], accuracy, guesses, _MOST_WORK):
            yield group[found.index], _on_torus(found, start, need_lowest), pair


def _on_torus(modes: TorusModes, start: float, need_lowest: bool) -> Modes:
    """Of each pair of modes, the one nearer to state 0 is taken."""
    coefficients, swapped = modes.coefficients, modes.polarisation < 0
    at_start = coefficients * np.exp(1j * start * modes.frequencies) if start else coefficients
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
