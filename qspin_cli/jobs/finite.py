"""The continuous maximum over a finite time, at each point of a scan."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from qspin_cli.engine.call import PEAK_OF_MODULUS
from qspin_cli.engine.maps import applied, bloch_of, composed, populations_of
from qspin_cli.engine.plan import Plan, plan
from qspin_cli.engine.sweep import Probe, Wanted, sweep
from qspin_cli.engine.system import System, compile_system
from qspin_cli.evolution.long_peak import peak_in_blocks
from qspin_cli.evolution.mean_peak import curve_peaks, first_highest
from qspin_cli.evolution.repeats import through_blocks
from qspin_cli.maths.arrays import Complexes, Integers, Parameter, Reals
from qspin_cli.model.generator import Generator
from qspin_cli.observe.observables import (
    GROUND,
    energy_probe,
    stored_energy,
    transition_probability,
)
from qspin_cli.observe.results import Points, Status

# The error in max_P past which a point is flagged, unless the tolerance is looser.
GOAL = 1e-8

# Gives the infidelity of each of the maps (2, column, member), if the case has a target.
Measure: TypeAlias = Callable[[Complexes], Reals] | None


class _Run(NamedTuple):
    """Each point's run from its start to its stop. The last axis is over the points."""

    maps: Complexes  # (2, column, point)
    peaks: Reals  # (probe, point)
    times: Reals  # (probe, point): of the peaks
    error: Reals


def _probes(generator: Generator, initial: Complexes) -> list[Probe]:
    """What the engine is to watch: P, and then ΔE unless that is simply |S1 − S0| times P."""
    energy = energy_probe(generator, initial)
    differs = initial[1] or initial[0] != 1 or energy.search == PEAK_OF_MODULUS
    return [Probe(GROUND), energy] if differs else [Probe(GROUND)]


def _energy(generator: Generator, peaks: Reals) -> Reals:
    """The peak of ΔE, from those of `_probes`."""
    return np.asarray(peaks[1] if len(peaks) > 1 else peaks[0] * abs(generator.S1 - generator.S0))


def _finals(initial: Complexes, maps: Complexes, measure: Measure) -> Reals:
    """The values at the end, as rows.

    They are P, and then ρ00, ρ11, x, y and z from the initial state, and any infidelity.
    """
    states, columns = applied(maps, initial), maps.shape[1]
    rows = [transition_probability(maps), *populations_of(states, columns)]
    rows += [*bloch_of(states, columns)[1:], *([measure(maps)] if measure else [])]
    return np.array(np.broadcast_arrays(*rows))


def _points(
    generator: Generator, run: _Run, finals: Reals, tolerance: float, own: Reals | None = None
) -> Points:
    """The scan's record of a run. Under noise, `own` is the mean of the realizations' peaks."""
    status = np.where(run.error > max(GOAL, tolerance), Status.INACCURATE, Status.GOOD)
    return Points(
        max_P=run.peaks[0],
        max_delta_E=_energy(generator, run.peaks),
        t_at_max=np.where(run.peaks[-1] == 0, run.times[0], run.times[-1]),  # ΔE may be 0 always
        final_P=finals[0],
        final_delta_E=stored_energy(generator, finals[1:3]),
        final_bloch=np.ascontiguousarray(finals[3:6].T),
        final_infidelity=finals[6] if len(finals) > 6 else None,
        error=2 * run.error,
        status=status.astype(np.int8),
        mean_max_P=None if own is None else own[0],
        mean_max_delta_E=None if own is None else _energy(generator, own),
    )


def _to_the_end(
    system: System, panels: Plan, probes: list[Probe], groups: int = 1
) -> tuple[_Run, Reals]:
    """The run through all the panels, and the probes' curves summed over each of the groups."""
    swept = sweep(system, panels, panels.knots[-1:], probes, Wanted(maps=None, groups=groups))
    maps = swept.maps[:, 0].transpose(1, 2, 0)
    return _Run(maps, swept.peaks, swept.peak_times, swept.error), swept.curves


def over_finite_time(
    generator: Generator,
    initial: Complexes,
    start: Parameter,
    stop: Parameter,
    tolerance: float,
    measure: Measure = None,
) -> Points:
    """The maxima and final values from `start` to `stop`, at a point for each member of H."""
    if generator.blocks:
        return _in_blocks(generator, initial, float(stop), tolerance, measure)
    system = compile_system(generator)
    run, _ = _to_the_end(system, plan(system, start, stop, tolerance), _probes(generator, initial))
    return _points(generator, run, _finals(initial, run.maps, measure), tolerance)


def _in_blocks(
    generator: Generator, initial: Complexes, stop: float, tolerance: float, measure: Measure
) -> Points:
    """The same for a single long sequence, whose repeats are not written out."""
    (U, error), passages = through_blocks(generator.blocks, np.array([stop]), tolerance)
    found = [peak_in_blocks(passages, probe) for probe in _probes(generator, initial)]
    peaks, times, sampled = np.array(found).T[..., None]
    run = _Run(U[:, :, 0], peaks, times, error)
    points = _points(generator, run, _finals(initial, run.maps, measure), tolerance)
    points.status[sampled.any(axis=0)] = Status.LOWER_BOUND
    return points


class SharedRuns(NamedTuple):
    """Points that follow one of a few runs, each up to a time of its own."""

    generator: Generator  # a member for each run
    start: Parameter
    run: Integers  # (point,): which one a point follows
    until: Reals  # (point,)


def along_shared_runs(
    shared: SharedRuns,
    generator: Generator,
    initial: Complexes,
    stop: Parameter,
    tolerance: float,
    measure: Measure = None,
) -> Points:
    """Reads the points off their runs. From there to `stop`, each has its own `generator`."""
    system = compile_system(shared.generator)
    times, index = np.unique(shared.until, return_inverse=True)
    panels = plan(system, shared.start, float(times[-1]), tolerance, cuts=times)
    wanted = Wanted(maps=None, values=None, history=True)
    swept = sweep(system, panels, times[:, None], _probes(shared.generator, initial), wanted)
    member = shared.run % len(swept.error)  # runs that differ in nothing are one
    peaks, peak_times = swept.history[:, member, index].transpose(2, 0, 1)
    begun = shared.until > panels.knots[0, member % panels.knots.shape[1]]
    run = _Run(
        swept.maps[member, index].transpose(1, 2, 0),
        np.where(begun, peaks, swept.values[:, member, index]),
        np.where(begun, peak_times, shared.until),
        swept.error[member],
    )
    if np.any(shared.until < stop):
        probes = [
            probe._replace(state=applied(run.maps, np.asarray(probe.state)))
            for probe in _probes(generator, initial)
        ]
        system = compile_system(generator)
        rest, _ = _to_the_end(system, plan(system, shared.until, stop, tolerance), probes)
        peaks, peak_times = first_highest(
            np.array([run.peaks, rest.peaks]), np.array([run.times, rest.times])
        )
        run = _Run(composed(rest.maps, run.maps), peaks, peak_times, run.error + rest.error)
    return _points(generator, run, _finals(initial, run.maps, measure), tolerance)


def over_ensemble(
    quiet: Generator,
    batches: Iterable[Generator],
    points: int,
    panels: Plan,
    initial: Complexes,
    tolerance: float,
    measure: Measure = None,
) -> Points:
    """For each point of `quiet`: the maximum of the mean, and the mean of the maxima.

    A batch holds some realizations of the first point, then the same of the second, and so on.
    """
    count, error = 0, np.zeros(points)
    sums: list[Reals] = []  # over the realizations: of the curves, peaks and final values
    for generator in batches:
        probes = [probe._replace(curve=True) for probe in _probes(generator, initial)]
        run, curves = _to_the_end(compile_system(generator), panels, probes, points)
        count += len(run.error) // points
        error = np.maximum(error, run.error.reshape(points, -1).max(axis=1))
        each = run.peaks, _finals(initial, run.maps, measure)
        added = [curves, *(rows.reshape(len(rows), points, -1).sum(axis=2) for rows in each)]
        sums = [old + new for old, new in zip(sums, added, strict=True)] if sums else added
    curves, own, finals = (total / count for total in sums)
    edges = panels.edges()[:, ::count]
    peaks, times = np.array([curve_peaks(edges, curve) for curve in curves]).swapaxes(0, 1)
    return _points(quiet, _Run(run.maps, peaks, times, error), finals, tolerance, own)
