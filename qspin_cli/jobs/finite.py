"""The points of a scan over a finite time: continuous maxima, and values at the end.

A batch of points is a batch of traces with one output time. Each point goes by itself, or points
share the beginning of their runs. Points under noise are in `noisy_points`.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.engine.call import PEAK_OF_MODULUS
from qspin_cli.engine.maps import applied, composed
from qspin_cli.engine.sweep import TIE, Probe, Wanted
from qspin_cli.evolution import Strides, Walk, evolve
from qspin_cli.evolution.peaks import Peaks, curve_peaks
from qspin_cli.evolution.secular import Secular
from qspin_cli.evolution.strides.doubling import members_of
from qspin_cli.evolution.walk import Maps
from qspin_cli.jobs.observer import Observer, at_the_end
from qspin_cli.jobs.spreads import Nodes, goal_of
from qspin_cli.jobs.variation import at_the_start
from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import Complexes, Numbers, Reals, joined, located, taken
from qspin_cli.model.generator import Generator
from qspin_cli.observe.observables import (
    GROUND,
    State,
    energy_probe,
    stored_energy,
    transition_probability,
)
from qspin_cli.observe.results import Points, Status

# The error in max_P past which a point is flagged, unless the tolerance is looser.
GOAL = 1e-8
# Under `average`, the rule is judged at so many times of the run. The peak is searched for on the
# panels of so many members, which lie within so many widths.
_TIMES_ON_THE_WAY, _MEMBERS_RESOLVED, _WIDTHS_RESOLVED = 12, 8, 4.0
_MOST_CUTS = 1000
# On more nodes than this it is the best of some rounds of so many samples.
_MOST_NODES_OF_A_MEAN, _ROUNDS_OF_SAMPLES, _SAMPLES = 2_000_000, 4, 1025
# So many gaps between the points of shared runs go by strides at once, to bound the memory.
_GAPS_AT_ONCE = 512


def probes_of(generator: Generator, initial: Complexes) -> list[Probe]:
    """What the engine is to watch: P, and then ΔE unless that is simply |S1 − S0| times P."""
    energy = energy_probe(generator, initial)
    differs = np.any(initial[1]) or np.any(initial[0] != 1) or energy.search == PEAK_OF_MODULUS
    return [Probe(GROUND), energy] if differs else [Probe(GROUND)]


def peak_energy(case: Case, heights: Reals) -> Reals:
    """The peak of ΔE, from those of `probes_of`."""
    return np.asarray(heights[1] if len(heights) > 1 else heights[0] * abs(case.S1 - case.S0))


def points_from(observer: Observer, state: State, P: Reals, peaks: Peaks, error: Reals) -> Points:
    """The scan's record, from the state and P at the end, each (1, point), and the peaks."""
    case, reading = observer.case, observer.read(state)
    status = np.full(len(error), Status.GOOD.value, np.int8)
    status[error > max(GOAL, goal_of(case) if case.average else case.tolerance)] = (
        Status.INACCURATE.value
    )
    if peaks.sampled:
        status[:] = Status.LOWER_BOUND
    return Points(
        max_P=peaks.height[0],
        max_delta_E=peak_energy(case, peaks.height),
        t_at_max=np.where(peaks.height[-1] == 0, peaks.time[0], peaks.time[-1]),  # ΔE may stay 0
        final_P=P[0],
        final_delta_E=stored_energy(reading)[0],
        final_bloch=np.concatenate([reading.x, reading.y, reading.z]).T,
        final_infidelity=state.more["infidelity"][0] if case.target else None,
        observed={name: x[0] for name, x in observer.observed(reading).items()},
        error=2 * error,
        status=np.where(np.isnan(P[0]), Status.NOT_UNIQUE.value, status),
    )


def _after(observer: Observer, found: Maps) -> Points:
    state = observer.state(found.values, at_the_end, found.flows)
    P, error = transition_probability(found.values), observer.error_of(found)
    return points_from(observer, state, P, found.peaks, error)


def over_finite_time(observer: Observer, generator: Generator) -> Points:
    """The points of the observer's batch, which has this generator, each from its own run."""
    case, probes = observer.case, probes_of(generator, observer.case.state)
    assert case.stop is not None
    if observer.averages:
        return _after(observer, mean_with_peaks(observer, at_the_end(case), probes))
    span, outputs = (case.start, case.stop), None if observer.ledger.flows else 1
    evolution = evolve(generator, *span, case.tolerance, outputs=outputs, sure_peaks=True)
    points = _after(observer, evolution.at(probes=probes, flows=observer.ledger.flows))
    if case.baths and isinstance(evolution, Secular):
        points.status[evolution.out_of_range & np.ones(len(points.status), bool)] = (
            Status.OUT_OF_RANGE
        )
    return points


def mean_with_peaks(observer: Observer, times: Reals, probes: Sequence[Probe]) -> Maps:
    """The mean maps under `average` at times in any order, and the peaks of the mean state."""
    case = observer.case
    start, stop = at_the_start(case), at_the_end(case)
    # An echo hides a coarse rule at its end, so the populations must also be right on the way.
    on_the_way = start + (stop - start) * np.linspace(0, 1, _TIMES_ON_THE_WAY)[1:-1, None]
    every = joined([times, on_the_way])
    order = np.argsort(every, axis=0, kind="stable")
    ascending, is_asked = np.take_along_axis(every, order, axis=0), order < len(times)
    judged = np.array([[np.ones_like(is_asked)], [is_asked]])
    solved, nodes = observer.solve_on_average(lambda _: ascending, judged)
    asked = np.argsort(order, axis=0)[: len(times)]

    # The mean is a polynomial on the panels of its members. Those far out have little weight.
    typical = nodes.within(_WIDTHS_RESOLVED, _MEMBERS_RESOLVED)
    wide = Observer(observer.nominal, observer.point, (), typical)
    assert wide.case.stop is not None
    walk = Walk(wide.generator, wide.case.start, wide.case.stop, case.tolerance)
    flows = np.empty((0, 4, len(times), 1)) if solved.flows is None else taken(solved.flows, asked)

    def curves_at(times: Reals) -> list[Reals]:
        """The probes' quantities in the mean state, at ascending times (time, point)."""

        def populations(own: Observer, group: Nodes) -> list[Numbers]:
            maps = own.solve(lambda _: group.repeated(times)).maps
            return [x for probe in probes for x in State.after(maps, np.asarray(probe.state))[:2]]

        means = observer.mean(nodes, populations, len(times))
        return [
            probe.weights[0] * lower + probe.weights[1] * upper + probe.offset
            for probe, lower, upper in zip(probes, means[::2], means[1::2], strict=True)
        ]

    ends = start + np.zeros((1, nodes.points)), stop + np.zeros((1, nodes.points))
    if walk.plan.nodes > _MOST_NODES_OF_A_MEAN:
        peaks = _best_of_samples(curves_at, *ends, len(probes))
    else:
        peaks = _on_panels(curves_at, *ends, walk, len(typical.weights))
    return Maps(
        taken(solved.maps, asked), solved.error, solved.error, peaks, flows, 0 * flows[:, 0, 0]
    )


def _best_of_samples(
    curves_at: Callable[[Reals], list[Reals]], start: Reals, stop: Reals, count: int
) -> Peaks:
    """Lower bounds for so many curves, from ever closer samples around the best so far."""
    height, time = np.zeros((count, start.size)), start.repeat(count, axis=0)
    # A mean often peaks early, before its members have got out of step.
    shares = np.append(np.linspace(0, 1, _SAMPLES), np.geomspace(1e-7, 1, _SAMPLES))[:, None]
    around, reach = start + (stop - start) * shares, (stop - start) / 2
    for _ in range(_ROUNDS_OF_SAMPLES):
        times = np.sort(np.clip(around.reshape(-1, start.size), start, stop), axis=0)
        values = np.concatenate([height[:, None], np.abs(curves_at(times))], axis=1)
        places = np.concatenate([time[:, None], times + 0 * time[:, None]], axis=1)
        height, time = (
            values.max(axis=1),
            np.take_along_axis(places, values.argmax(axis=1)[:, None], 1)[:, 0],
        )
        reach = np.minimum(8 * reach / _SAMPLES, (time - start) / 2)
        around = time[:, None] + reach[:, None] * np.linspace(-1, 1, _SAMPLES)[:, None]
    return Peaks(height, time, sampled=True)


def _on_panels(
    curves_at: Callable[[Reals], list[Reals]], start: Reals, stop: Reals, walk: Walk, each: int
) -> Peaks:
    """The peaks of curves that are resolved by the panels of `each` members of every point."""
    panels, points = walk.plan, start.size
    members = points * each
    own = np.broadcast_to(panels.edges(), (panels.panels + 1, members))
    own = own.reshape(len(own), points, -1).swapaxes(1, 2).reshape(-1, points)
    # Where nothing couples, one panel may cover many lifetimes.
    lifetimes = np.max(walk.system.fastest_rate_during(walk.start, walk.stop)) * np.max(
        stop - start
    )
    later = np.linspace(0, 1, min(2 + int(lifetimes / 4), _MOST_CUTS))[:-1, None]
    edges = np.sort(joined([own, start + (stop - start) * later]), axis=0)
    edges = edges[np.append(True, np.diff(edges, axis=0).any(axis=1))]
    left, right, places = (
        edges[:-1, None],
        edges[1:, None],
        chebyshev.rule(2 * panels.rule.size).nodes,
    )
    # An ideal pulse has no inside, only an outcome.
    instant = right - left < 1e-12 * np.maximum(abs(start), abs(stop))
    samples = np.where(instant, right, np.minimum(left + (right - left) * places[:, None], right))
    flat = samples.reshape(-1, points)
    is_new = np.append(True, np.diff(flat, axis=0).any(axis=1))
    flat, rows = flat[is_new], is_new.cumsum() - 1
    curves = (x[rows].reshape(samples.shape).transpose(2, 0, 1) for x in curves_at(flat))
    return Peaks.stacked([curve_peaks(edges, curve) for curve in curves])


def _history(walk: Walk, times: Reals, probes: Sequence[Probe]) -> Maps:
    """The maps at times that end panels, and the peaks (probe, time, member) up to each."""
    swept = walk.follow(times[:, None], probes, Wanted(maps=None, values=None, history=True))
    (heights, when), begun = (
        swept.history.transpose(3, 0, 2, 1),
        times[:, None] > walk.plan.knots[0],
    )
    peaks = Peaks(
        np.where(begun, heights, swept.values.swapaxes(1, 2)), np.where(begun, when, times[:, None])
    )
    return Maps(swept.maps, swept.error, swept.end_error, peaks)


def _history_by_strides(whole: Strides, times: Reals, probes: Sequence[Probe]) -> Maps:
    """The same. The gaps between the times are a batch, in which each has its own peak."""
    found, runs = whole.at(np.append(np.min(whole.start), times)), whole.members
    edges = np.maximum(np.append(-np.inf, times)[:, None], whole.start + np.zeros(runs))
    before, gaps = found.values.reshape(2, -1, edges.size), list[Peaks]()
    for first in range(0, edges.size - runs, _GAPS_AT_ONCE):
        some = np.arange(first, min(first + _GAPS_AT_ONCE, edges.size - runs))
        generator, own = members_of(
            (whole.generator, tuple(x._replace(state=()) for x in probes)), some % runs
        )
        entering = [
            x._replace(state=applied(before[:, :, some], np.asarray(y.state)))
            for x, y in zip(own, probes, strict=True)
        ]
        span = edges.flat[some], edges.flat[some + runs]
        evolution = evolve(generator, *span, whole.tolerance, outputs=1, sure_peaks=True)
        gaps.append(evolution.at(times[:0], entering).peaks)
    heights, when = (np.hstack([x[k] for x in gaps]).reshape(len(probes), -1, runs) for k in (0, 1))
    heights = np.maximum.accumulate(heights, axis=1)
    first_tied = np.array([located(x, x * (1 - TIE)) for x in heights])
    peaks = Peaks(heights, np.take_along_axis(when, first_tied, axis=1))
    return found._replace(values=found.values[:, :, 1:], peaks=peaks)


def along_shared_runs(
    nominal: Case, named: Mapping[str, Reals], axis: str, by_strides: bool
) -> Points:
    """The same where each point along one `axis` follows the next one up to its own value.

    All of them are read off one run. From there to the stop, each goes on by itself.
    """
    observer = Observer(nominal, named)
    case, stop = observer.case, observer.case.stop
    assert stop is not None
    until = np.clip(named[axis], case.start, stop)
    runs: dict[str, object] = {axis: float(named[axis].max())}
    run = np.zeros(len(until), np.int64)  # which one each point follows
    for name in named.keys() - {axis}:
        runs[name], run = np.unique(named[name], return_inverse=True)
    longest, (times, index) = nominal.at(**runs), np.unique(until, return_inverse=True)
    whole = longest.generator(), longest.start, float(times[-1]), case.tolerance
    probes = probes_of(whole[0], case.state)
    if by_strides and (strides := Strides.if_faster(Walk(*whole), len(times), sure_peaks=True)):
        found = _history_by_strides(strides, times, probes)
    else:
        found = _history(Walk(*whole, cuts=times), times, probes)

    member = run % len(found.error)  # runs that differ in nothing are one
    heights, when = (x[:, index, member] for x in found.peaks[:2])
    maps, peaks, error = (
        found.values[:, :, None, index, member],
        Peaks(heights, when),
        found.error[member],
    )
    if np.any(until < stop):
        generator = case.generator()
        probes = [
            probe._replace(state=applied(maps, np.asarray(probe.state))[:, 0])
            for probe in probes_of(generator, case.state)
        ]
        rest = Walk(generator, until, stop, case.tolerance).at(probes=probes)
        both = Peaks(
            np.array([peaks.height, rest.peaks.height]), np.array([peaks.time, rest.peaks.time])
        )
        (height,), (time,), _ = both.first_highest()
        maps, peaks, error = composed(rest.values, maps), Peaks(height, time), error + rest.error
    state = observer.state(maps, at_the_end)
    return points_from(observer, state, transition_probability(maps), peaks, error)


def point_of(named: Mapping[str, Reals], index: int) -> dict[str, float]:
    """One of the points that are given by an array for each axis."""
    return {name: float(x[index]) for name, x in named.items()}
