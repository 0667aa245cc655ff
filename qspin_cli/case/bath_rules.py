"""What baths need of the rest of their case: keys that go with them, and a density at every gap."""

import math

import numpy as np

from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.problems import Problems
from qspin_cli.case.rules import least_rate
from qspin_cli.maths.arrays import highest
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.model.baths import FLOQUET, Density
from qspin_cli.model.dressing import LOWEST, largest_gap, seen_by_baths, within_a_period
from qspin_cli.model.generator import Generator
from qspin_cli.model.periodicity import periods, why_never_periodic
from qspin_cli.model.wave import Wave

_INSTEAD = "use 'basis: instantaneous'"


def check_baths(case: CaseKeys, problems: Problems) -> None:
    """Runs once the case's formulas and rates are known to be valid."""
    if floquet := [bath.name for bath in case.baths if bath.basis == FLOQUET]:
        _check_floquet(case, f"baths.{floquet[0]}.basis", problems)
    if not any(bath.density for bath in case.baths):
        return
    for corner in case.corners():
        if problems.found:
            return
        top = _highest_frequency(corner.generator(), corner.start, corner.stop)
        for bath in corner.baths:
            if bath.density and top and (fault := _fault_of(bath.model().density, top)):
                problems.add(f"baths.{bath.name}.density", fault)


def _check_floquet(case: CaseKeys, key: str, problems: Problems) -> None:
    others = [f"'{name}'" for name in ("relaxation", "decay", "noise") if getattr(case, name)]
    others += ["'decay'"] * ("decay" in case.varied())
    others += [f"the bath '{bath.name}'" for bath in case.baths if bath.basis != FLOQUET]
    if others:
        problems.add(
            key,
            f"a Floquet bath goes only with other Floquet baths; leave out {others[0]}, or give all"
            " baths 'basis: instantaneous'",
        )
    elif obstacle := why_never_periodic(generator := case.generator()):
        problems.add(key, f"Floquet modes need a periodic H, but it has {obstacle}; {_INSTEAD}")
    elif not case.scan and np.isnan(periods(generator)).any():
        problems.add(
            key,
            "Floquet modes need a periodic H, but its tones have no common period; give them a"
            f" ratio of small whole numbers, or {_INSTEAD}",
        )


def _highest_frequency(generator: Generator, start: float, stop: float | None) -> float:
    """About the most energy that a transition can give to a bath: the gap, and a few quanta."""
    if generator.blocks:
        return max(
            _highest_frequency(block.generator, 0.0, block.stop) for block in generator.blocks
        )
    seen = seen_by_baths(generator)
    end = within_a_period(seen, start, math.inf if stop is None else stop)
    segments = list(seen.segments(start, start if end == math.inf else end))
    tones = (bounds.bandwidth for segment in segments for bounds in segment.acting.values())
    quanta = 4 * any(bath.basis == FLOQUET for bath in generator.baths)
    return highest(largest_gap(seen, segments) + quanta * max(tones, default=0.0))


def _fault_of(density: Density, top: float) -> str | None:
    """What is wrong with the density at some frequency up to the top, if anything is."""
    try:
        least = least_rate([Wave(1.0, 0.0, density.envelope)], LOWEST * top, top)
    except Fault as fault:
        what = fault.text.partition(";")[0].replace("t = ", "omega = ")
        return f"{what}, which the gap may reach; give it a finite value there, or 0 by max(0, ...)"
    if least.margin[0] >= 0:
        return None
    return (
        f"is {least.value[0]:.3g} at omega = {least.time[0]:.3g}, but must never be negative;"
        " correct it, or cut it off with max(0, ...)"
    )
