"""The maximum over all time at each point of a scan, with its error and its status.

`batch` finds the modes. Where they are too uncertain, a point falls back on a symmetry, then on a
motion that repeats, and last on a lower bound from a finite time.
"""

import math
from dataclasses import replace

import numpy as np

from qspin_cli.analysis.floquet import symmetric
from qspin_cli.analysis.floquet.batch import HOPELESS, PointBatch
from qspin_cli.analysis.floquet.general import Drives
from qspin_cli.analysis.floquet.period_map import state_along
from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.analysis.results import Points, Status
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    Parameter,
    largest,
)
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.periodicity import why_never_periodic

# The error in max_P past which a point is flagged, unless the tolerance is looser.
PERIODIC_GOAL = 1e-8
TORUS_GOAL = 1e-5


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
    """A forecast of one point's work: in tori of weak tones, and in radians of motion.

    One of the two is 0. The factors are empirical.
    """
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
    batch = PointBatch(hamiltonian, start, initial)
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

    spacing = np.abs(hamiltonian.S1 - hamiltonian.S0)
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
