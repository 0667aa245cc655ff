"""The independent check: SciPy's DOP853 on i·dU/dt = H(t)·U in the lab frame.

It uses the values of ε(t) and H12(t), and none of the exact solver's phases, frames or panels.
The method is of order 8, and costs about a hundred evaluations of H for each radian.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np

from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals
from qspin_cli.model.hamiltonian import Hamiltonian, Segment

# The error allowed in one step. SciPy accepts nothing below 100 machine epsilons.
_STEP_TOLERANCE = 1e-13

# The error between steps, which DOP853 does not control, in units of the step's tolerance.
_INTERPOLATION_ERROR = 100.0


@dataclass(frozen=True)
class Integration:
    """How far the integrator came, and what it found on the way."""

    U: Complexes  # (t, 2, 2), for those of the times that it reached
    reached: float
    U_reached: Complexes  # (2, 2)
    steps: int
    error: float  # the sum of the errors allowed in each step


def integrate(
    hamiltonian: Hamiltonian,
    start: float,
    times: Reals,
    most_steps: float = math.inf,
    progress: Progress = unreported,
) -> Integration:
    """U from `start` to ascending times, for a single Hamiltonian. Stops after `most_steps`."""
    from scipy.integrate import DOP853  # slow to import, and many runs never need it

    stop = float(times[-1])
    state = np.eye(2, dtype=complex).ravel()
    done = int(np.searchsorted(times, start, side="right"))
    found = [np.tile(state, (done, 1))]
    steps, error, timing, loosest, reached = 0, 0.0, 0.0, _STEP_TOLERANCE, start
    for segment, left, right in _pieces(hamiltonian, start, stop):
        # Time runs in a unit that is a power of two, so that the case's units do not matter.
        unit = 2.0 ** math.floor(math.log2(right - left))
        tolerance = _tolerance(segment)
        loosest = max(loosest, tolerance)
        # Where U is small or still, the steps would outgrow what the interpolant can follow.
        longest = 0.7 / (segment.rate * unit) if segment.rate else 1.0
        stepper = DOP853(
            _right_hand_side(segment.hamiltonian, left, unit),
            0.0,
            state,
            (right - left) / unit,
            rtol=tolerance,
            atol=tolerance,
            first_step=min(longest / 4, (right - left) / unit),
            max_step=longest,
        )
        while stepper.status == "running" and steps < most_steps:
            if stepper.step() is not None:
                break  # the step size underflowed; `reached` says where
            steps, error = steps + 1, error + tolerance
            reached = right if stepper.t == stepper.t_bound else left + stepper.t * unit
            if done < len(times) and times[done] <= reached:
                passed = int(np.searchsorted(times, reached, side="right"))
                local = (times[done:passed] - left) / unit
                found.append(np.asarray(stepper.dense_output()(local)).T)
                done = passed
            if steps % 64 == 0:
                progress(max((reached - start) / (stop - start), steps / most_steps))
        state = stepper.y
        timing = max(timing, 4 * ROUNDOFF * max(abs(left), abs(reached)) * segment.rate)
        if reached < right:
            break

    U = np.concatenate([*found, state[None]]).reshape(-1, 2, 2)
    if hamiltonian.S0:
        phases = [
            _zero_point_phase(float(hamiltonian.S0), start, t) for t in (*times[:done], reached)
        ]
        U *= np.array(phases)[:, None, None]
    error += timing + _INTERPOLATION_ERROR * loosest
    return Integration(U[:-1], reached, U[-1], steps, error)


def _pieces(
    hamiltonian: Hamiltonian, start: float, stop: float
) -> Iterator[tuple[Segment, float, float]]:
    """The intervals on which H is smooth."""
    for segment in hamiltonian.segments(start, stop):
        for left, right in pairwise(segment.knots.tolist()):
            yield segment, left, right


def _tolerance(segment: Segment) -> float:
    """Late times are rounded, which shakes H. Asking for less error than that only wastes steps."""
    varying = sum(bounds.peak for bounds in segment.bounds if bounds.bandwidth)
    return min(max(_STEP_TOLERANCE, 0.1 * ROUNDOFF * segment.horizon * varying), 1e-3)


def _right_hand_side(
    hamiltonian: Hamiltonian, origin: float, unit: float
) -> Callable[[float, Complexes], Complexes]:
    """dU/ds at t = origin + unit·s, with energies counted from S0."""
    factor = -1j * unit
    levels = [term.function(origin) for term in hamiltonian.level]
    couplings = [term.function(origin) for term in hamiltonian.coupling]
    H22 = factor * complex(hamiltonian.S1 - hamiltonian.S0, -hamiltonian.decay)

    def slope(s: float, U: Complexes) -> Complexes:
        t = origin + unit * float(s)
        level = coupling = 0j
        for epsilon in levels:
            level += epsilon(t)
        for drive in couplings:
            coupling += drive(t)
        H11, H12, H21 = factor * level, factor * coupling, factor * coupling.conjugate()
        a, b, c, d = U.tolist()
        return np.array(
            (H11 * a + H12 * c, H11 * b + H12 * d, H21 * a + H22 * c, H21 * b + H22 * d)
        )

    return slope


def _zero_point_phase(S0: float, start: float, t: float) -> complex:
    """exp(−i·S0·(t − start)), from an exact product so that a large S0 costs no digits."""
    angle = Fraction(S0) * (Fraction(t) - Fraction(start))
    head = float(angle)
    return cmath.exp(-1j * head) * cmath.exp(-1j * float(angle - Fraction(head)))
