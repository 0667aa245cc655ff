"""g²(τ) of the steady state's fluorescence.

A photon at the time t leaves the qubit in state 0. So ⟨σ₊(t)σ₊σ₋(t + τ)σ₋(t)⟩ is the steady P(t),
times the P that state 0 reaches from t to t + τ. That is averaged over t on an even grid, which is
doubled until the mean settles.
"""

import numpy as np

from qspin_cli.analysis.results import Correlation
from qspin_cli.analysis.steady import SteadyStates
from qspin_cli.engine.maps import applied, composed, identity
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import Wanted, sweep
from qspin_cli.engine.system import System
from qspin_cli.maths.arrays import ROUNDOFF, Reals
from qspin_cli.solvers.powers import powered

# The first grid has a time for every few nodes of the period. It is doubled while the nodes and
# delays of all its runs stay below the second number, which is some seconds of work.
NODES_PER_TIME, MOST_WORK = 4, 2e7

_OUTPUTS_AT_ONCE = 2**16


def second_order_correlation(
    system: System, steady: SteadyStates, delays: Reals, constant: bool, tolerance: float
) -> Correlation:
    """g² at the delays. `constant` says that H is, so that one time is enough."""
    period, P = float(steady.period), float(steady.mean_P[0])
    nodes = plan(system, 0.0, period, ROUNDOFF).nodes
    # A power of two: P may repeat twice in a period, as under a carrier. The times between an odd
    # number of others would then give the same mean, however wrong it is.
    most = max(2, min(nodes // NODES_PER_TIME, int(MOST_WORK / nodes / 2)))
    count = 1 if constant else 2 ** (most.bit_length() - 1)
    starts = np.linspace(0, period, count, endpoint=False)
    value, change = _mean(system, steady, starts, delays) / P**2, 0.0
    from_errors = 4 * float(steady.P_error[0]) / P * (1 + value.max())
    while not constant:
        between = _mean(system, steady, (np.arange(count) + 0.5) * (period / count), delays) / P**2
        change = np.abs(between - value).max() / 2
        value, count = (value + between) / 2, 2 * count
        if change <= max(tolerance, from_errors) or count * (nodes + len(delays)) > MOST_WORK:
            break
    return Correlation(tau=delays, value=value, error_estimate=float(change + from_errors))


def _mean(system: System, steady: SteadyStates, starts: Reals, delays: Reals) -> Reals:
    """The correlation at each delay, averaged over some ascending times of the first photon."""
    period = float(steady.period)
    lead_in = sweep(
        system, plan(system, 0.0, period, ROUNDOFF), starts[:, None], (), Wanted(maps=1)
    )
    P = applied(lead_in.maps[0].transpose(1, 2, 0), steady.state)[0].imag
    order = np.argsort(delays % period)
    counts, rests = np.divmod(delays[order], period)
    total, size = np.zeros(len(delays)), max(1, _OUTPUTS_AT_ONCE // len(delays))
    for first in range(0, len(starts), size):
        start = starts[first : first + size]
        panels = plan(system, start, start + period, ROUNDOFF)
        times = start + np.append(rests, period)[:, None]
        maps = sweep(system, panels, times, (), Wanted(maps=None)).maps.transpose(2, 3, 1, 0)
        ground = np.broadcast_to(identity(4)[:, :1, None, None], (2, 1, 1, len(start)))
        later = composed(maps[:, :, :-1], powered(system, maps[:, :, -1:], ground, counts))
        total[order] += np.abs(later[0, 0].imag) @ P[first : first + size]
    return total / len(starts)
