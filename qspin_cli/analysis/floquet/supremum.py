"""The maximum over all time at each point of a scan."""

import math
from collections.abc import Iterator

import numpy as np

from qspin_cli.analysis.floquet import periodic
from qspin_cli.analysis.floquet.tones import Modes, Tones, missing_structure
from qspin_cli.analysis.floquet.torus import TorusModes, first_guesses, torus_modes
from qspin_cli.analysis.observables import GROUND
from qspin_cli.analysis.results import Points, Status
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import NO_TIMES, Probe, Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.maths import torus_extrema
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Reals
from qspin_cli.model.hamiltonian import Hamiltonian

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
    return missing_structure(hamiltonian)


def work_of_point(hamiltonian: Hamiltonian) -> tuple[float, float]:
    """A forecast: in tori of weak tones, and in radians of motion."""
    tones = Tones.of(hamiltonian)
    if tones.e0[0] and tones.omega0[0] and tones.omega[0]:
        depth, strength = tones.e0[0] / tones.omega0[0], tones.g[0] / tones.omega[0]
        return float(1 + (depth / 4) ** 2 + (3 * strength) ** 2), 0.0
    (p,), (q,) = tones.cycles()
    return 0.0, float(periodic.phase_per_period(tones, p, q)[0])


def over_all_time(
    hamiltonian: Hamiltonian, initial: Complexes, start: float, tolerance: float
) -> Points:
    """sup P and sup ΔE from `start` on, for a batch that has the form of `Tones`."""
    tones = Tones.of(hamiltonian)
    initials = np.array([initial[0] * tones.gauge.conj(), np.full(len(tones), initial[1])])
    spacing = np.abs(hamiltonian.S1 - hamiltonian.S0)
    max_P, excited, doubt, mean_P, quasi_energy, beat = np.empty((6, len(tones)))
    p, q = tones.cycles()
    for index, modes in _modes(tones, (p, q), start, bool(start or initial[1]), tolerance):
        share = np.abs(modes.start[0]) ** 2
        max_P[index] = _supremum(modes, GROUND)
        excited[index] = _supremum(modes, initials[:, index]) if initial[1] else max_P[index]
        mean_P[index] = share * modes.mean + np.abs(modes.start[1]) ** 2 * (1 - modes.mean)
        quasi_energy[index], beat[index] = modes.quasi_energy, modes.beat_frequency
        doubt[index] = modes.error
    # sup P is the squared sine of an angle that is uncertain by twice the mode's direction.
    slope = 2 * np.sqrt(np.maximum(max_P, excited))
    error = np.minimum(2 * doubt * (slope + 2 * doubt), 1)
    goal = np.maximum(np.where(p < 0, TORUS_GOAL, PERIODIC_GOAL), 10 * tolerance)

    status = np.zeros(len(tones), np.int8)
    if (flagged := (error > goal) | (doubt > _HOPELESS)).any():
        # The stored energy of a superposition needs more of the modes than their symmetry tells.
        known = _swaps_levels(tones, p, q) & ((initial[0] * initial[1] == 0) | (spacing == 0))
        known &= flagged & (doubt < 1)
        max_P[known], excited[known], mean_P[known], error[known] = 1, 1, 0.5, ROUNDOFF
        repeating = _may_repeat(tones, p, q) & (doubt >= 1)
        for i in np.flatnonzero(repeating):
            max_P[i], excited[i], mean_P[i], error[i] = _over_one_period(
                tones[i : i + 1], (p[i], q[i]), initials[:, i], start
            )
        status[error > goal] = Status.INACCURATE
        for i in np.flatnonzero((doubt > _HOPELESS) & ~known & ~repeating):
            status[i], error[i], mean_P[i] = Status.LOWER_BOUND, 1.0, math.nan
            max_P[i], excited[i] = _lower_bounds(tones[i : i + 1], initials[:, i], start)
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


def _swaps_levels(tones: Tones, p: Integers, q: Integers) -> Flags:
    """Whether half a period exchanges the two levels.

    Each mode then spends half its time in either, however small the gap that tells them apart.
    """
    return np.asarray(tones.unsplit & (p > 0) & (p % 2 == 1) & (q % 2 == 0))


def _may_repeat(tones: Tones, p: Integers, q: Integers) -> Flags:
    """Whether a period that propagates by ±1 does so by its nature, and not on a hidden line.

    That is so for a constant H, and for two tones without a splitting: their quasi-energies
    coincide at every ratio, but for a coupling of the order p + q, which is 0 if both are odd.
    """
    return np.asarray((tones.unsplit & (p > 0) & (q > 0)) | ((tones.e0 == 0) & (q == 0)))


def _over_one_period(
    point: Tones, cycles: tuple[int, int], initial: Complexes, start: float
) -> tuple[float, float, float, float]:
    """The largest P and excitation, the mean P and their error, for a motion that repeats."""
    frequency = float(periodic.fundamental(point, *cycles)[0])
    system = compile_system(point.hamiltonian(frequency, float(cycles[0]), float(cycles[1])))
    phase = math.remainder(start * frequency, math.tau)
    panels = plan(system, phase, phase + math.tau, _PERIOD_TOLERANCE)
    swept = sweep(system, panels, NO_TIMES, [Probe(GROUND), Probe(initial)], Wanted(integrals=True))
    return (
        swept.peaks[0, 0],
        swept.peaks[1, 0],
        swept.integrals[0, 0] / math.tau,
        2 * swept.error[0],
    )


def _lower_bounds(point: Tones, initial: Complexes, start: float) -> tuple[float, float]:
    """The largest P and excitation within a finite time."""
    rate = float((point.scale + point.omega0 + point.omega)[0])
    system = compile_system(point.hamiltonian(1.0, point.omega0, point.omega))
    panels = plan(system, start, start + _FALLBACK_PHASE / rate, 1e-9)
    peaks = sweep(system, panels, NO_TIMES, [Probe(GROUND), Probe(initial)], Wanted()).peaks
    return float(peaks[0, 0]), float(peaks[1, 0])


def _modes(
    tones: Tones,
    cycles: tuple[Integers, Integers],
    start: float,
    need_lowest: bool,
    tolerance: float,
) -> Iterator[tuple[Integers, Modes]]:
    """The modes, a group of points at a time, with their indices."""
    p, q = cycles
    for pair in sorted(set(zip(p.tolist(), q.tolist(), strict=True))):
        group = np.flatnonzero((p == pair[0]) & (q == pair[1]))
        if pair[0] >= 0:
            for batch in periodic.batches(tones[group], *pair):
                monodromy = periodic.Monodromy(tones[group[batch]], *pair)
                yield group[batch], monodromy.modes(start, need_lowest)
            continue
        accuracy = min(max(_TORUS_ACCURACY, tolerance), _HOPELESS / 10)
        guesses = first_guesses(tones[group], accuracy)
        for found in torus_modes(tones[group], accuracy, guesses, _MOST_WORK):
            yield group[found.index], _on_torus(found, start, need_lowest)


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
