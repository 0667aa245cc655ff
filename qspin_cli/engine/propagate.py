"""The engine in one call, for those who only want U."""

from typing import NamedTuple

import numpy as np

from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import Progress, Wanted, sweep, unreported
from qspin_cli.engine.system import System, compile_system
from qspin_cli.maths.arrays import Complexes, Integers, Reals
from qspin_cli.model.generator import Generator


class Propagator(NamedTuple):
    """The lab-frame U at a list of times, for each member of a batch."""

    U: Complexes  # (2, 2, t, member)
    error: Reals  # (member,): an estimate of the largest error in any entry, at any of the times


def in_order(times: Reals) -> tuple[Reals, Integers | slice]:
    """The times as a sweep takes them, and the index that puts its results back as asked."""
    if (times[1:] >= times[:-1]).all():
        return np.ascontiguousarray(times)[:, None], slice(None)
    order = np.argsort(times)
    return times[order, None], np.argsort(order)


def propagate(
    generator: Generator,
    start: float,
    times: Reals,
    tolerance: float,
    progress: Progress = unreported,
) -> Propagator:
    """U from `start` to each of the times, which may come in any order but not before `start`."""
    return propagate_system(compile_system(generator), start, times, tolerance, progress)[0]


def propagate_system(
    system: System, start: float, times: Reals, tolerance: float, progress: Progress = unreported
) -> tuple[Propagator, Reals]:
    """The same, and the smaller error at the last time."""
    ascending, as_asked = in_order(times)
    panels = plan(system, start, float(ascending[-1, 0]), tolerance)
    swept = sweep(system, panels, ascending, (), Wanted(maps=None), progress)
    return Propagator(swept.maps[:, as_asked].transpose(2, 3, 1, 0), swept.error), swept.end_error


def count_nodes(generator: Generator, start: float, stop: float, tolerance: float) -> float:
    """The forecast work for each member of the batch. Loss makes a node count for more."""
    system = compile_system(generator)
    return system.cost * plan(system, start, stop, tolerance).nodes
