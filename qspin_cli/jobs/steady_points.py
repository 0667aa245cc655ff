"""The points of a scan of the steady state: its maximum, and its means over the drive's phases.

A *phase* is a share of the period, so that members with different periods can be averaged.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.engine.maps import bloch_of, from_bloch
from qspin_cli.evolution import Evolution
from qspin_cli.evolution.peaks import curve_peaks
from qspin_cli.evolution.quadrature import Samples, integrated
from qspin_cli.floquet.steady import GOAL, SteadyStates, one_period, why_no_steady_state
from qspin_cli.floquet.two_tones import TwoTones, has_two_tones
from qspin_cli.jobs.observer import Observer
from qspin_cli.jobs.spreads import Nodes, goal_of
from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.maths.expressions import names_in
from qspin_cli.model.generator import Generator
from qspin_cli.observe.observables import State, observe, switches
from qspin_cli.observe.results import Points, Status

SAY_WHERE_TO_STOP = "say where to stop, with 'time: {stop: ...}', 'scan.t_max' or --t-max"
# Two states like any other, which show how large an observable is when it is not 0 by symmetry.
_ORDINARY = State.of_bloch(np.array([[[1, 0.3, 0.4, 0.5]], [[1, -0.5, 0.2, -0.4]]]))
# These are the same at every phase.
_CURRENTS = ("heat", "work", "entropy_production")
# Under an average the mean P must also settle to this share of itself, or a narrow line between
# the nodes would go unnoticed.
_RELATIVE_GOAL = 1e-3
# The points on each panel at which the mean of an average is searched for its peak.
_PEAK_POINTS = 48


def require_steady_states(obstacle: str | None) -> None:
    if obstacle:
        message = f"with {obstacle} there is no steady state; {SAY_WHERE_TO_STOP}"
        raise InputError(Problem(message, ("scan",)))


class _Cycle(NamedTuple):
    """The steady states of a batch, and the evolution through one period."""

    observer: Observer
    evolution: Evolution
    steady: SteadyStates
    constant: bool  # whether nothing depends on time
    edges: Reals  # (panel + 1, member or 1): phases between which the state is smooth

    @classmethod
    def of(cls, observer: Observer) -> "_Cycle":
        require_steady_states(why_no_steady_state(observer.generator))
        periodic = one_period(observer.generator, observer.case.tolerance)
        edges = periodic.edges() / periodic.period
        return cls(
            observer, periodic, periodic.steady_state(), bool(periodic.constant.all()), edges
        )

    def motion(self) -> Callable[[Reals], State]:
        """The state at ascending phases (phase, member or 1), with the flows in unit time."""
        observer, period, currents = self.observer, self.steady.period, None
        if flows := observer.ledger.flows:
            currents = self.evolution.at(flows=flows).flows / period

        def at(phases: Reals) -> State:
            times = np.minimum(phases * period, period)
            maps = self.evolution.at(times).values
            return observer.steady_state(maps, times, self.steady.state[:, None], currents)

        return at


def steady_points(observer: Observer) -> Points:
    """The points of the observer's batch."""
    case, cycle = observer.case, _Cycle.of(observer)
    found, edges, goal = cycle.steady, cycle.edges, max(GOAL, 10 * case.tolerance)
    motion = cycle.motion() if case.observe else None
    if case.average:
        (found, edges, motion), goal = _averaged(observer, cycle), max(goal, 2 * goal_of(case))
    observed, error = dict[str, Reals](), found.error
    if motion and case.observe:
        observed, unresolved = _means(observer, motion, edges)
        error = error + unresolved
    return _points(case, found, observed, error, goal)


def _points(
    case: Case, found: SteadyStates, observed: dict[str, Reals], error: Reals, goal: float
) -> Points:
    status = np.where(error > goal, Status.INACCURATE, Status.GOOD)
    status = np.where(found.out_of_range, Status.OUT_OF_RANGE, status)
    spacing = np.abs(case.S1 - case.S0)
    return Points(
        max_P=found.max_P,
        max_delta_E=found.max_P * spacing,
        error=error,
        status=np.where(np.isnan(error), Status.NOT_UNIQUE, status).astype(np.int8),
        steady_P=found.mean_P,
        steady_delta_E=found.mean_P * spacing,
        steady_bloch=bloch_of(found.state)[1:].T,
        observed=observed,
    )


def two_tone_points(observer: Observer) -> Points:
    """The same for a batch in which every point has two tones with no common period."""
    case, tones = observer.case, TwoTones(observer.generator, observer.case.tolerance)
    found, observed = tones.steady_state(), dict[str, Reals]()
    error = found.error
    if case.observe:
        # Two sets of the second tone's phases interleave, which tells the error of their mean.
        (first, unresolved), (second, more) = (
            _means(observer, partial(_on_the_torus, tones, offset), tones.edges())
            for offset in (0, 0.5)
        )
        observed = {name: (x + second[name]) / 2 + 0 * error for name, x in first.items()}
        gaps = [abs(x - second[name]) / np.fmax(abs(x), 1) / 2 for name, x in first.items()]
        error = error + np.maximum(unresolved, more) + np.nan_to_num(gaps).max(axis=0)
    return _points(case, found, observed, error, max(GOAL, 10 * case.tolerance))


def _on_the_torus(tones: TwoTones, offset: float, phases: Reals) -> State:
    populations, coherence = tones.along(phases, offset)
    return State(populations.real, populations.imag, coherence)


def takes_two_tones(case: Case, generator: Generator) -> bool:
    """Whether its points that have no period can be had from `two_tone_points`."""
    plain = not (case.noise or case.average or (case.observe and Observer(case).ledger.needs))
    return plain and not case._given("emission", "absorption", "g2") and has_two_tones(generator)


def _means(
    observer: Observer, motion: Callable[[Reals], State], edges: Reals
) -> tuple[dict[str, Reals], Reals]:
    """The means of what is observed, and the error of their quadrature."""
    expressions = observer.case.observed()
    kinks = [switch for tree in expressions.values() for switch in switches(tree)]

    def samples(state: State) -> Samples:
        reading = observer.read(state)
        found = np.array(
            np.broadcast_arrays(*(observe(x, reading) for x in (*expressions.values(), *kinks)))
        )
        values, at_kinks = np.split(
            found.reshape(len(found), -1, *found.shape[-2:]), [len(expressions)]
        )
        # Under two tones there is a state for each phase of the second.
        return Samples(values.mean(axis=1), at_kinks.reshape(-1, *found.shape[-2:]))

    state = motion(np.array([[0.3], [0.7]]))
    names = {name for tree in expressions.values() for name in names_in(tree)}
    if all(
        name in (observer.case.parameters or ()) or name.startswith(_CURRENTS) for name in names
    ):
        return dict(zip(expressions, samples(state).values[:, 0], strict=True)), np.zeros(1)
    typical = samples(_ORDINARY._replace(more=state.more))
    # Points that differ only in what is observed still need phases of their own.
    members = max(typical.values.shape[-1], edges.shape[1], observer.generator.members)
    edges, goal = (
        np.broadcast_to(edges, (len(edges), members)),
        max(GOAL / 100, observer.case.tolerance),
    )
    means, error = integrated(lambda phases: samples(motion(phases)), edges, goal, typical)
    return dict(zip(expressions, means, strict=True)), error


def _averaged(
    observer: Observer, nominal: _Cycle
) -> tuple[SteadyStates, Reals, Callable[[Reals], State]]:
    """Under `average`: the mean steady states, the edges of their panels, and their motion."""
    goal = goal_of(observer.case)

    def summary(own: Observer, _: Nodes) -> list[Numbers]:
        steady = _Cycle.of(own).steady
        return [np.vstack([steady.mean_P, bloch_of(steady.state)]), steady.error]

    def judged(nodes: Nodes) -> list[Numbers]:
        values, error = observer.mean(nodes, summary)
        relative = np.log(np.maximum(values[:1], 1e-14)) * (goal / _RELATIVE_GOAL)
        return [np.vstack([values, relative]), error[0]]

    nodes, (values, error), unresolved = observer.ladders.converged(judged)

    def motion(phases: Reals) -> State:
        def parts(own: Observer, group: Nodes) -> list[Numbers]:
            return _Cycle.of(own).motion()(np.asarray(group.repeated(phases))).parts

        # H and its field are the nominal ones, as in a trace.
        mean = State.of_parts(observer.mean(nodes, parts, len(phases)), observer.names(steady=True))
        return observer.with_nominal_energies(mean, phases * nominal.steady.period)

    edges = np.broadcast_to(nominal.edges, (len(nominal.edges), nodes.points))
    halves = np.insert(edges, range(1, len(edges)), (edges[1:] + edges[:-1]) / 2, axis=0)
    mean_P, (trace, x, y, z) = values[0], values[1:5]
    max_P = mean_P
    if not nominal.constant:
        phases = (
            halves[:-1, None]
            + np.diff(halves, axis=0)[:, None] * chebyshev.rule(_PEAK_POINTS).nodes[:, None]
        )
        P = motion(np.minimum(phases, halves[1:, None]).reshape(-1, nodes.points)).upper
        max_P = (
            curve_peaks(halves, np.nan_to_num(P).reshape(phases.shape).transpose(2, 0, 1)).height[0]
            + 0 * mean_P
        )
    state = from_bloch(np.array([trace, x, y, z]))
    error = error + unresolved
    return SteadyStates(state, mean_P, max_P, error, error, nominal.steady.period), halves, motion
