"""The readout of a steady state, as a mean over the drive's phases, with its derivatives."""

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError
from qspin_cli.design.runs import readout_of
from qspin_cli.floquet.steady import Periodic, why_no_steady_state
from qspin_cli.jobs.observer import Observer
from qspin_cli.jobs.spreads import Nodes
from qspin_cli.jobs.steady_outputs import NOT_UNIQUE
from qspin_cli.jobs.steady_points import steady_points
from qspin_cli.maths.arrays import Numbers, Parameter, Reals, highest
from qspin_cli.maths.dual import Dual, NoDerivative, frozen, slope_of, value_of
from qspin_cli.observe.observables import State
from qspin_cli.observe.targets import channels, evolved, moving

# The derivative of a mean over a period takes so many times, and more for each radian in it.
_TIMES_IN_A_PERIOD, _TIMES_PER_RADIAN, _MOST_TIMES = 32, 3, 2048


def steady_readout(observer: Observer) -> tuple[Numbers, float, Reals]:
    """The readout (1, point), its error, and each variable's ∫‖∂A‖ while the state remembers it."""
    case, plain = observer.case, Observer(observer.nominal, observer.point)
    if why_no_steady_state(observer.generator):
        raise InputError(NOT_UNIQUE)
    points = steady_points(plain)
    assert points.steady_P is not None
    P = np.atleast_2d(next(iter(points.observed.values()), points.steady_P))
    error, scales = float(np.nan_to_num(points.error).max()), list[Reals]()
    if not observer.variables:
        return P, error, np.empty(0)
    periodic = Periodic(observer.generator, case.tolerance)
    radians = highest(periodic.plan.rate * periodic.period)
    count = min(_TIMES_IN_A_PERIOD + int(_TIMES_PER_RADIAN * radians), _MOST_TIMES)
    if case.omega is None and case.omega0 is None and not case.terms():  # no key can make it move
        count = 1

    def cycle(own: Observer, _: Nodes | None = None) -> list[Numbers]:
        state, scale = _cycle(own, count)
        scales.append(scale)
        return state.parts

    def populations(own: Observer, _: Nodes) -> list[Numbers]:
        return [np.atleast_2d(Periodic(own.generator, case.tolerance).steady_state().mean_P)]

    if case.average:
        nodes, _, _ = plain.ladders.converged(lambda rule: plain.mean(rule, populations))
        parts = observer.mean(nodes, cycle, count, slopes=True)
    else:
        parts = cycle(observer)
    slopes = slope_of(readout_of(observer, State.of_parts(parts, ()))).mean(axis=1, keepdims=True)
    return moving(P, slopes), error, np.max(scales, axis=0)


def _cycle(observer: Observer, count: int) -> tuple[State, Reals]:
    """The steady state at so many phases, with its slopes, and the variables' scales."""
    period = Periodic(observer.generator, observer.case.tolerance).period
    shares = np.arange(1, count + 1)[:, None] / count
    solved = observer.solve(lambda own: shares * _moving_period(own, period))
    # The state s is the fixed point of the period's map M, so that (1 − M)·∂s = ∂M·s.
    channel = channels(solved.maps)
    cycle, change = value_of(channel)[-1], slope_of(channel)[:, -1]
    inverse = np.zeros(cycle.shape)
    inverse[:, 1:, 1:] = np.linalg.pinv(np.eye(3) - cycle[:, 1:, 1:])
    state = np.eye(4)[0] + (inverse @ cycle[..., :1])[..., 0]
    moved = (inverse @ change @ state[..., None])[..., 0]
    memory = np.abs(inverse).sum(axis=2).max()  # a key acts for as long as the state remembers it
    motion = State.of_bloch(evolved(channel, moving(state[None], moved[:, None])))
    return motion, solved.scale * memory


def _moving_period(case: Case, period: Parameter) -> Parameter | Dual:
    """The drive's period with its slope. All that repeats must be stretched alike."""
    stretch, known = np.zeros(1), np.zeros(1, bool)
    for wave in case.generator().terms:
        own = getattr(getattr(wave, "envelope", None), "period", None)
        for frequency in (getattr(wave, "frequency", 0.0), 0.0 if own is None else 1 / own):
            counts = (value_of(frequency) != 0) & np.not_equal(frozen(wave).amplitude, 0)
            rate = -slope_of(frequency) / np.where(counts, value_of(frequency), 1.0)
            if np.any(counts & known & ~np.isclose(rate, stretch, 1e-9, 0)):
                raise NoDerivative(what="one tone against another, which leaves no steady state")
            stretch, known = np.where(counts, rate, stretch), known | counts
    return Dual(period, period * stretch) if stretch.any() else period
