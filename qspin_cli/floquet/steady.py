"""The periodic steady state under relaxation: the fixed point of one period's map.

The map differs from a rotation by about γT, the relaxation in one period, so its error enters the
fixed point divided by γT. Where that would cost too many digits, the difference is found to its own
precision, from runs with larger rates.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import bloch_of, channel_of, from_bloch
from qspin_cli.engine.plan import Plan, plan
from qspin_cli.engine.sweep import Probe, Swept, Wanted, follow_again, sweep
from qspin_cli.engine.system import System, compile_system
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Parameter, Reals
from qspin_cli.model.generator import Generator, Rates
from qspin_cli.model.periodicity import periods
from qspin_cli.observe.results import Points, Status

# The error past which a steady state or its spectrum is flagged, unless the tolerance is looser.
GOAL = 1e-8

# The values of γT from which a smaller one is interpolated. Their spacing balances the rounding,
# 1e-13 over it, against its fifth power.
_STRONGER: Reals = 2e-3 * np.arange(1.0, 6.0)

# What is enough inside the panels. The error that turns up is part of the estimate.
_INSIDE = GOAL / 100

_MIXED = np.array([[0.5 + 0.5j], [0]])  # the completely mixed state


class SteadyStates(NamedTuple):
    """The steady state of each member of a batch.

    The last axis is over the members. All but `period` are NaN where the state is not unique.
    """

    state: Complexes  # at t = 0 modulo the period, as in `engine.maps`
    mean_P: Reals
    max_P: Reals
    error: Reals  # of a component of the Bloch vector
    P_error: Reals  # far smaller under a weak drive
    period: Parameter


def working_period(system: System) -> Parameter:
    """The period of each member. A constant H has every period, and gets one of about a radian."""
    lengths = periods(system.generator)
    if (constant := lengths == math.inf).any():
        peaks = sum(term.bounds(0.0, 1.0).peak for term in system.generator.terms)
        rate = np.abs(system.splitting) + system.fastest_rate + 2 * peaks
        lengths = np.where(constant, 1 / np.where(rate > 0, rate, 1), lengths)
    return lengths if np.ptp(lengths) else float(lengths[0])


def is_unique(generator: Generator, period: Parameter) -> Flags:
    """Whether each member has only one steady state.

    Jumps make every state forget its past. Dephasing does only with the help of a coupling.
    """
    down, up, dephasing = generator.relaxation or Rates()
    coupling = sum(term.bounds(0.0, period).peak for term in generator.coupling)
    return np.atleast_1d((down + up > 0) | ((dephasing > 0) & (coupling > 0)))


def plan_period(system: System, period: Parameter, tolerance: float) -> Plan:
    """The panels of one period, whose end is worked to the tolerance times γT."""
    down, up, _ = system.generator.relaxation or Rates()
    forgotten = min(1.0, float(np.min((down + up) * period)))
    return plan(system, 0.0, period, tolerance * forgotten / 4, inside=max(tolerance, _INSIDE))


def steady_states(system: System, tolerance: float) -> SteadyStates:
    """The steady states of a periodic system with relaxation and without decay."""
    period = working_period(system)
    down, up, _ = system.generator.relaxation or Rates()
    panels = plan_period(system, period, tolerance)
    cycle = _over_the_period(system, panels, records=True)
    state, error, P_error = _fixed_point(cycle)
    # Dephasing alone leaves the completely mixed state as it is.
    mixed = np.broadcast_to(down + up == 0, error.shape)
    state[:, mixed], error[mixed], P_error[mixed] = _MIXED, ROUNDOFF, ROUNDOFF

    weak = ~(error < max(GOAL / 10, tolerance)) & (system.fastest_rate * period < _STRONGER[-1])
    if weak.any():
        bloch, doubt = _weakly_damped_fixed_point(system, period)
        weak &= ~(doubt > error)
        state[:, weak], error[weak] = from_bloch(bloch)[:, weak], doubt[weak]
        P_error[weak] = doubt[weak]

    hopeless = ~(error < 1)
    state[:, hopeless], error[hopeless], P_error[hopeless] = _MIXED, 1, 1
    (peak,), (integral,) = follow_again(system, panels, cycle, [Probe(state)])
    error += cycle.error
    P_error += np.minimum(1, 4 * cycle.action + peak) * error
    defined = np.where(is_unique(system.generator, period), 1.0, math.nan)
    return SteadyStates(
        state * defined,
        integral / period * defined,
        peak * defined,
        error * defined,
        np.minimum(P_error, error) * defined,
        period,
    )


def steady_points(generator: Generator, tolerance: float) -> Points:
    """One point of a scan for each member of the batch."""
    found = steady_states(compile_system(generator), tolerance)
    status = np.where(found.error > max(GOAL, 10 * tolerance), Status.INACCURATE, Status.GOOD)
    spacing = np.abs(generator.S1 - generator.S0)
    return Points(
        max_P=found.max_P,
        max_delta_E=found.max_P * spacing,
        error=found.error,
        status=np.where(np.isnan(found.error), Status.NOT_UNIQUE, status).astype(np.int8),
        steady_P=found.mean_P,
        steady_delta_E=found.mean_P * spacing,
        steady_bloch=np.ascontiguousarray(bloch_of(found.state)[1:].T),
    )


def _over_the_period(system: System, panels: Plan, records: bool = False) -> Swept:
    return sweep(system, panels, panels.knots[-1:], (), Wanted(maps=None, records=records))


@np.errstate(all="ignore")  # a singular member gets NaN, and spoils no other
def _solved(matrix: Reals, right: Reals, residuals: Reals) -> tuple[Reals, Reals]:
    """Cramer's rule for (3, 3, member), and how far residuals of these sizes move each unknown."""
    ahead, behind = matrix[[1, 2, 0]], matrix[[2, 0, 1]]
    cofactors = (
        ahead[:, [1, 2, 0]] * behind[:, [2, 0, 1]] - ahead[:, [2, 0, 1]] * behind[:, [1, 2, 0]]
    )
    inverse = cofactors / (cofactors[0] * matrix[0]).sum(axis=0)  # transposed
    return (inverse * right[:, None]).sum(axis=0), (abs(inverse) * residuals[:, None]).sum(axis=0)


@np.errstate(invalid="ignore")
def _fixed_point(cycle: Swept) -> tuple[Complexes, Reals, Reals]:
    """The state, its error, and that of ρ11.

    The unknowns are ρ11 and ρ01. The populations' balance takes only the flows between them, which
    keep their digits however small they are.
    """
    top, bottom = cycle.maps[:, 0].transpose(1, 2, 0)
    rows = np.array([top.imag, bottom.real, bottom.imag])  # (row, column, member)
    matrix = np.eye(3)[:, :, None] - rows[:, 1:]
    matrix[0, 0] = top[1].real
    matrix[:, 0] += rows[:, 0]
    flows = np.minimum(1, 4 * cycle.action + 2 * rows[0, 0])
    residuals = 2 * cycle.end_error * np.array([flows, *np.ones((2, len(flows)))])
    (P, real, imaginary), errors = _solved(matrix, rows[:, 0], residuals)
    return np.array([(1 - P) + 1j * P, real + 1j * imaginary]), 2 * errors.max(axis=0), errors[0]


def _weakly_damped_fixed_point(system: System, period: Parameter) -> tuple[Reals, Reals]:
    """(1, x, y, z) and its error, from the channel as R·(1 + K), with R the undamped rotation.

    K/γT is smooth in γT. Along R's axis, which R leaves exactly as it is, K alone must balance.
    """
    generator = system.generator
    own = np.atleast_1d(system.fastest_rate * period + 1e-300)
    channels, error = [], np.zeros(1)
    for strength in (0.0, *_STRONGER):
        rates = Rates(*(rate * (strength / own) for rate in generator.relaxation or Rates()))
        scaled = compile_system(replace(generator, relaxation=rates))
        cycle = _over_the_period(scaled, plan(scaled, 0.0, period, ROUNDOFF))
        channels.append(channel_of(cycle.maps[:, 0].transpose(1, 2, 0))[:, 1:])
        error = np.maximum(error, 2 * cycle.end_error)
    back = channels[0][:, :, 1:].swapaxes(1, 2)
    slopes = back @ (np.array(channels[1:]) - channels[0]) / _STRONGER[:, None, None, None]
    own = np.broadcast_to(np.minimum(own, _STRONGER[-1]), error.shape)
    weights, fewer = _lagrange(_STRONGER, own), _lagrange(_STRONGER[:-1], own)
    K, coarser = (np.einsum("sm,smij->mij", w * own, slopes[: len(w)]) for w in (weights, fewer))
    K_error = np.abs(K - coarser).max(axis=(1, 2)) + 2 * error * own * (
        1 / _STRONGER @ abs(weights)
    )

    left, turning, right = np.linalg.svd(np.eye(3) - back)
    turning[:, 2] = 0
    K = left.swapaxes(1, 2) @ K
    matrix = turning[:, :, None] * right + K[:, :, 1:]
    tilt = error / np.maximum(turning[:, 1], error)  # of the axis
    residuals = 2 * np.array([error, error, K_error + 2 * own * tilt])
    bloch, errors = _solved(matrix.transpose(1, 2, 0), -K[:, :, 0].T, residuals)
    return np.vstack([np.ones(len(error)), bloch]), np.nan_to_num(errors.max(axis=0), nan=1.0)


def _lagrange(nodes: Reals, x: Reals) -> Reals:
    """The weights that interpolate from the nodes to x, shape (node, x)."""
    others = [np.delete(nodes, index)[:, None] for index in range(len(nodes))]
    return np.array([((x - o) / (n - o)).prod(axis=0) for n, o in zip(nodes, others, strict=True)])
