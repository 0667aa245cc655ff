"""g² and the emission spectrum of the steady state, by the quantum regression theorem.

From each of some phases t of the drive, the check integrates the channel Λ(t + τ, t) through one
period. Later delays follow from its powers, which for the spectrum sum to a geometric series.
"""

import math
from typing import NamedTuple

import numpy as np

from qspin_cli.check.integrator import Solution, integrate, pick, unreported
from qspin_cli.check.jumps import LOWERING
from qspin_cli.check.products import powers, product
from qspin_cli.check.states import coordinates, operator, probability
from qspin_cli.check.steady import fixed_point, periodic_mean
from qspin_cli.check.system import Period, System
from qspin_cli.check.windows import Plan
from qspin_cli.maths.arrays import Reals

_FEWEST_PHASES = 16

# Gauss–Legendre's rule on so many nodes integrates so many radians to rounding.
_NODES, _PANEL_ANGLE = 12, 5.0

# The work of setting up one phase, in the units of `Plan.work`.
_WORK_PER_PHASE = 200


class Values(NamedTuple):
    value: Reals
    error: Reals


class _Phase(NamedTuple):
    """The steady state at one phase, and the channel from there."""

    rho: Reals  # (Tr ρ, x, y, z)
    rho_error: float
    within: Solution  # at the delays that were asked for
    cycle: Reals  # over the whole period
    error: float  # of any of these channels


def _phases(system: System, period: Period, delays: Reals, budget: float) -> list[_Phase] | None:
    """For ascending delays within a period. None beyond the budget, or without a fixed point."""
    length = period.length
    count = 2
    if not system.is_constant:
        count = max(_FEWEST_PHASES, 2 * math.ceil(Plan(system, np.array([0, length])).windows / 2))
    offsets = np.union1d(delays, [0, length])
    if count * (Plan(system, offsets).work + _WORK_PER_PHASE) > budget:
        return None
    starts, found = length * np.arange(count) / count, []
    plans = [Plan(system, np.unique(start + offsets)) for start in starts]
    for start, run in zip(starts, integrate(plans, unreported), strict=True):
        cycle, error = run.U[:, :, -1, 0].real, float(run.error[-1]) + period.error(start)
        if (fixed := fixed_point(cycle, error)) is None:
            return None
        found.append(_Phase(*fixed, pick(run, start + delays), cycle, error))
    return found


def g2(system: System, delays: Reals, budget: float) -> Values | None:
    """After a photon the state is 0, so g² is the mean of ρ11(t)·P(t + τ, t), over ⟨ρ11⟩²."""
    if (period := system.period()) is None:
        return None
    counts, rests = np.divmod(delays, period.length)
    rests, index = np.unique(rests, return_inverse=True)
    if (phases := _phases(system, period, rests, budget)) is None:
        return None
    excited = np.array([(1 - phase.rho[3]) / 2 for phase in phases])
    again = np.array(
        [probability(product(p.within.U[:, :, index, 0], powers(p.cycle, counts))) for p in phases]
    )
    (pairs, coarse), (P, P_error) = periodic_mean(excited[:, None] * again), periodic_mean(excited)
    state_error = max(phase.rho_error for phase in phases)
    if not 100 * (P_error := P_error + state_error) < P:
        return None
    error = max(phase.error for phase in phases)
    errors = (counts + 1) * error + period.drift * delays**2
    value = np.asarray(pairs.real / P.real**2)
    absolute = coarse + state_error * again.max(axis=0) + excited.max() * errors
    return Values(value, absolute / P.real**2 + 3 * value * P_error / P.real)


def emission(system: System, frequencies: Reals, budget: float) -> Values | None:
    """The incoherent spectrum: (1/π)·Re ∫ Tr[σ₊·Λ(t + τ, t)(δσ₋·ρ(t))]·exp(−iντ) dτ, over t."""
    if (period := system.period()) is None:
        return None
    length = period.length
    panels = math.ceil((period.rate + np.abs(frequencies).max()) * length / _PANEL_ANGLE)
    if panels * _NODES > budget:
        return None
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    delays = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() * (length / panels)
    if (phases := _phases(system, period, delays, budget)) is None:
        return None
    transform = np.tile(weights * (length / panels / 2), panels)
    transform = transform * np.exp(-1j * np.outer(frequencies, delays))
    turns = np.exp(-1j * frequencies * length)[:, None, None]
    raising = coordinates(LOWERING.T)[1:] / 2  # Tr(σ₊·X) is its product with X's (x, y, z)
    spectra, errors = [], []
    for phase in phases:
        rho = operator(phase.rho)
        source = coordinates(LOWERING @ rho - np.trace(LOWERING @ rho) * rho)[1:]  # has no trace
        first = transform @ np.tensordot(raising, phase.within.U[1:, 1:, :, 0], (0, 0)).T
        series = np.linalg.inv(np.eye(3) - turns * phase.cycle[1:, 1:])
        spectra.append((first * (series @ source)).sum(axis=1).real / math.pi)
        gain = np.linalg.norm(series, 2, axis=(1, 2))
        errors.append(length * gain * (phase.rho_error + (1 + gain) * phase.error))
    spectrum, coarse = periodic_mean(np.array(spectra))
    return Values(np.asarray(spectrum.real), coarse + np.max(errors, axis=0))
