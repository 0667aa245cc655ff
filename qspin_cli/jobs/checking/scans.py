"""The ODE check of a scan, at its highest point and a few others, or at all of them."""

import math
import time
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check.integrator import Progress
from qspin_cli.check.maxima import Claim, Point, PointVerdict, expected_work, verify_point
from qspin_cli.check.verdicts import worst
from qspin_cli.jobs.checking import work
from qspin_cli.jobs.checking.work import Finding, coefficients, engine_maps
from qspin_cli.jobs.finite import over_finite_time
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.jobs.observer import Observer
from qspin_cli.maths.arrays import Integers, Numbers
from qspin_cli.observe.results import Scan, ScanCheck, Status, flattened

# The points that are checked unless everything is asked for, and the items handed out at once.
_SAMPLE_POINTS, _ITEMS_AT_ONCE = 6, 256


class _Reported(NamedTuple):
    """What a scan has stored for one point."""

    place: dict[str, float]  # the values of the axes
    values: dict[str, Numbers]  # by their paths, such as "max_P"


def _chosen(result: Scan, full: bool) -> Integers:
    """The points to check, in the flattened grid. Steps of the golden ratio favour no row."""
    usable = np.flatnonzero(np.isin(result.status, (Status.GOOD, Status.INACCURATE)))
    if full or not len(usable):
        return usable
    golden = np.arange(1, _SAMPLE_POINTS) * (math.sqrt(5) - 1) / 2 % 1
    highest = usable[result.max_P.ravel()[usable].argmax()]
    return np.union1d(usable[(golden * len(usable)).astype(int)], highest)


def _reported(result: Scan, points: Integers) -> list[_Reported]:
    stored = flattened(result)
    on_grid = {each.name: stored[each.name] for each in fields(Claim) if each.name in stored}
    return [
        _Reported(
            {
                name: float(axis[i])
                for (name, axis), i in zip(result.axes.items(), index, strict=True)
            },
            {path: values[index] for path, values in on_grid.items()},
        )
        for index in zip(*np.unravel_index(points, result.max_P.shape), strict=True)
    ]


def _point(scanned: Case, reported: _Reported) -> Point:
    """A point with its claim. With noise, that is the engine's for the first realization alone."""
    case, values = scanned.at(**reported.place), reported.values
    if (Z := coefficients(case, range(1))) is not None:
        alone = over_finite_time(Observer(case), work.generator(case, Z))
        values = {path: array[0] for path, array in flattened(alone).items()}
    claim = Claim(**{f.name: values[f.name].tolist() for f in fields(Claim) if f.name in values})
    return Point(case, claim, partial(engine_maps, case, Z), Z, work.takes_powers(case))


def _verify(case: Case, budget: float, item: list[_Reported]) -> list[PointVerdict]:
    return [verify_point(_point(case, reported), budget) for reported in item]


def _verdicts(
    case: Case, result: Scan, chosen: Integers, budget: float, progress: Progress, spread: Spread
) -> list[PointVerdict]:
    """The verdict at each chosen point. The last stands for all in sharing out the work."""
    each = min(budget, expected_work(_point(case, _reported(result, chosen[-1:])[0])))
    size, spread = max(1, int(work.ITEM / each)), work.if_worth(spread, each * len(chosen))
    verdicts = list[PointVerdict]()
    while len(verdicts) < len(chosen):
        points = _reported(result, chosen[len(verdicts) :][: size * _ITEMS_AT_ONCE])
        items = [points[first : first + size] for first in range(0, len(points), size)]
        for found in spread(partial(_verify, case, budget), items):
            verdicts += found
            progress(len(verdicts) / len(chosen))
    return verdicts


def _in_words(case: Case, result: Scan, verdicts: list[PointVerdict]) -> str:
    """Which points were checked, and how far."""
    near = sum(verdict.within_reach for verdict in verdicts)
    far = "long enough to meet the maximum" if result.steady_P is None else "over a whole period"
    text = f"{len(verdicts):,} of {result.max_P.size:,} points, following {near:,} {far}"
    return text + (" in the first realization of the noise" if case.noise else "")


def check_scan(
    case: Case, result: Scan, full: bool, progress: Progress, spread: Spread = serially
) -> Scan:
    """The scan with its check. Points whose status disowns their values are left out."""
    began, chosen = work.clock(), _chosen(result, full)
    if not len(chosen):
        return result
    verdicts = _verdicts(case, result, chosen, work.budget_for(len(chosen), full), progress, spread)
    difference = worst(verdict.difference for verdict in verdicts)
    failed = sum(not verdict.difference.agrees for verdict in verdicts)
    name = f"P or the state, at {failed:,} of the {len(chosen):,} points checked,"
    findings = [Finding(name, difference, _in_words(case, result, verdicts))]
    partly, failures = any(verdict.partly for verdict in verdicts), work.disagreements(findings)
    check = ScanCheck(
        index=chosen,
        max_P=np.array([verdict.max_P for verdict in verdicts]),
        t_stop=np.array([verdict.reached for verdict in verdicts]),
        agrees=not failures,
        partly=partly,
        max_difference=difference.found,
        allowed_difference=difference.allowed,
        coverage=work.coverage(findings, partly),
        seconds=time.perf_counter() - began,
    )
    return replace(result, ode=check, warnings=(*result.warnings, *failures))
