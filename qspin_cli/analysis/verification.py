"""Holds the exact solver's results against the ODE integrator's."""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.analysis.observables import evolve, stored_energy, transition_probability
from qspin_cli.engine.propagate import propagate
from qspin_cli.engine.sweep import TIE, Progress
from qspin_cli.maths.arrays import Complexes, Reals, largest
from qspin_cli.maths.matrices import squared_modulus
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.periodicity import find_period
from qspin_cli.solvers import ode

# Samples for each radian of the fastest motion. Between them, a maximum hides by under 1/24².
_SAMPLES_PER_RADIAN = 24
_MOST_SAMPLES = 200_000

# Stepping through periods by matrix products stops where its error would reach this.
_STROBOSCOPIC_ERROR = 1e-4


@dataclass(frozen=True)
class TraceVerdict:
    P: Reals  # at the first of the ascending times, as far as the integrator came
    reached: float
    steps: int
    difference: float  # in U
    allowed: float


def verify_trace(
    hamiltonian: Hamiltonian,
    start: float,
    times: Reals,
    U: Complexes,
    error: float,
    most_steps: float,
    progress: Progress,
) -> TraceVerdict:
    """Checks U (t, 2, 2) at ascending times, whose error is said to be at most `error`."""
    run = ode.integrate(hamiltonian, start, times, most_steps, progress)
    difference = largest(np.append(run.U - U[: len(run.U)], 0))
    if run.reached < times[-1]:
        # The budget may not even reach the first output time, so its last step is compared too.
        there = propagate(hamiltonian, start, np.array([run.reached]), 1e-12)
        difference = float(np.max([difference, largest(run.U_reached - there.U[:, :, 0, 0])]))
        error = max(error, float(there.error[0]))
    return TraceVerdict(
        squared_modulus(run.U[:, 1, 0]), run.reached, run.steps, difference, error + run.error
    )


@dataclass(frozen=True)
class Claim:
    """What a scan reports for one point."""

    max_P: float
    max_delta_E: float
    error: float


@dataclass(frozen=True)
class PointVerdict:
    max_P: float  # the largest that the integrator met
    reached: float
    within_reach: bool  # whether it went far enough to be expected to meet the maximum
    difference: float  # in units of P: any excess, and if within reach any shortfall too
    allowed: float


def _sample_times(hamiltonian: Hamiltonian, start: float, stop: float, most_steps: float) -> Reals:
    """Dense times from the start, as far as so many steps could go."""
    parts, left = [np.array([start])], min(most_steps * _SAMPLES_PER_RADIAN, math.inf)
    for segment in hamiltonian.segments(start, stop):
        count = math.ceil(segment.rate * segment.length * _SAMPLES_PER_RADIAN) + 1
        count = min(count, _MOST_SAMPLES) if left == math.inf else count
        taken = int(min(count, left))
        times = segment.start + segment.length * (np.arange(1, taken + 1) / count)
        parts.append(np.append(times[:-1], segment.stop) if taken == count else times)
        if (left := left - taken) <= 0:
            break
    return np.concatenate(parts)


def _judge(
    hamiltonian: Hamiltonian,
    claim: Claim,
    found: tuple[float, float],
    reached: float,
    error: float,
    shortfall: float | None,
) -> PointVerdict:
    """`found` holds the largest P and ΔE. `shortfall` is the fraction by which they may miss."""
    S0, S1 = float(hamiltonian.S0), float(hamiltonian.S1)
    unit = (abs(S1) + abs(S0) if hamiltonian.decay else abs(S1 - S0)) or 1.0
    claimed, met = (
        np.array([claim.max_P, claim.max_delta_E / unit]),
        np.array([found[0], found[1] / unit]),
    )
    allowed = claim.error + 2 * error + (shortfall or 0.0) * claimed * (met < claimed)
    difference = np.abs(met - claimed) if shortfall is not None else np.maximum(met - claimed, 0)
    worst = int(np.argmax(difference / allowed))
    return PointVerdict(
        found[0], reached, shortfall is not None, float(difference[worst]), float(allowed[worst])
    )


def _largest(hamiltonian: Hamiltonian, U: Complexes, initial: Complexes) -> tuple[float, float]:
    """The largest P and ΔE among propagators (2, 2, ...)."""
    energy = stored_energy(hamiltonian, squared_modulus(evolve(U, initial)))
    return float(transition_probability(U).max()), float(energy.max())


def verify_finite_maximum(
    hamiltonian: Hamiltonian,
    initial: Complexes,
    span: tuple[float, float],
    claim: Claim,
    t_at_max: float,
    final_P: float,
    most_steps: float,
) -> PointVerdict:
    """The integrator must meet the maximum of ΔE at the reported time, and exceed it nowhere."""
    times = _sample_times(hamiltonian, *span, most_steps)
    times = np.union1d(times, [t_at_max] if t_at_max <= times[-1] else [])
    run = ode.integrate(hamiltonian, span[0], times, most_steps)
    found, complete = (
        _largest(hamiltonian, run.U.transpose(1, 2, 0), initial),
        run.reached == span[1],
    )
    # Where ΔE is not a multiple of P, the two peak at different times, and that of P is not known.
    shortfall = 0.01 if initial[1] or (hamiltonian.decay and hamiltonian.S0) else 10 * TIE
    verdict = _judge(
        hamiltonian, claim, found, run.reached, run.error, shortfall if complete else None
    )
    at_end = abs(abs(run.U_reached[1, 0]) ** 2 - final_P) if complete else 0.0
    if at_end > (allowed := claim.error + 2 * run.error):
        return PointVerdict(found[0], run.reached, True, at_end, allowed)
    return verdict


def verify_supremum(
    hamiltonian: Hamiltonian,
    initial: Complexes,
    start: float,
    claim: Claim,
    beat: float,
    most_steps: float,
    full: bool,
) -> PointVerdict:
    """Brute force must not exceed the maximum over all time, and must come near it given time."""
    (segment,) = hamiltonian.segments(start, start + max(1.0, abs(start)))
    rate, period = segment.rate or 1.0, find_period(hamiltonian)
    length = (
        most_steps / rate
        if period is None
        else period.length
        if period.length < math.inf
        else math.tau / rate
    )
    most_steps = math.inf if full and period else most_steps
    times = _sample_times(hamiltonian, start, start + length, most_steps)
    run = ode.integrate(hamiltonian, start, times, most_steps)
    if period is None or run.reached < start + length:
        found = _largest(hamiltonian, run.U.transpose(1, 2, 0), initial)
        # Three phases have to line up on a torus, which a few beats do only roughly.
        rough = 0.6 if period is None and (run.reached - start) * beat > 2 * math.tau else None
        return _judge(hamiltonian, claim, found, run.reached, run.error, rough)

    # Later periods follow by multiplying with the integrator's own propagator of the first.
    monodromy, count = run.U_reached, int(np.clip(2e6 / len(times), 8, 1024))
    first, second = np.linalg.eigvals(monodromy)
    beat_per_period = max(abs(float(np.angle(first * second.conj()))), 1e-30)
    stride = max(
        1,
        int(min(math.tau / beat_per_period * 1.1 + count, _STROBOSCOPIC_ERROR / run.error) / count),
    )
    leap, powers = np.linalg.matrix_power(monodromy, stride), np.eye(2, dtype=complex)[None]
    while len(powers) < count:
        powers, leap = np.concatenate([powers, leap @ powers]), leap @ leap
    rows = run.U[:, 1]
    excited = [
        float(squared_modulus(rows @ (powers @ state).T).max())
        for state in (np.array([1, 0]), initial)
    ]
    phases = np.sort(beat_per_period * stride * np.arange(len(powers)) % math.tau)
    hole = float(np.diff(phases, append=math.tau).max())
    spacing = rate * length / (len(times) - 1)
    periods = stride * len(powers)
    found = excited[0], excited[1] * abs(float(hamiltonian.S1 - hamiltonian.S0))
    shortfall = hole**2 / 8 + spacing**2 if hole < 0.5 else None
    return _judge(
        hamiltonian, claim, found, start + periods * length, periods * run.error, shortfall
    )
