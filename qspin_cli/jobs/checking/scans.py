"""The ODE check of a scan, at its highest point and a few others, or at all of them."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check.integrator import Progress
from qspin_cli.check.maxima import Claim, Point, PointVerdict, expected_work, verify_maxima
from qspin_cli.check.observables import evaluate
from qspin_cli.check.runs import Run
from qspin_cli.check.steady_points import verify_steady_state
from qspin_cli.check.verdicts import worst
from qspin_cli.jobs.checking import work
from qspin_cli.jobs.checking.findings import (
    Finding,
    coverage,
    derivative_findings,
    disagreements,
    is_partial,
    noise_findings,
    observed_findings,
    periodic_findings,
)
from qspin_cli.jobs.checking.work import coefficients, engine_maps
from qspin_cli.jobs.finite import over_finite_time
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.jobs.observer import Observer
from qspin_cli.maths.arrays import Integers, Numbers, Reals
from qspin_cli.observe.records import Record, flattened, unflattened
from qspin_cli.observe.results import (
    Absorption,
    Correlation,
    Derivative,
    Emission,
    Floquet,
    Scan,
    ScanCheck,
    ScanDerivative,
    Status,
)

# The items that are handed out at once.
_ITEMS_AT_ONCE = 256

# What a scan holds for each point beside its `Claim`, by the first step of the path. In those
# groups, these alone are the same for all points.
_GROUPS = "observed", "derivatives", "emission", "absorption", "g2", "floquet"
_SHARED = "emission/frequency", "absorption/frequency", "g2/tau"


class _Reported(NamedTuple):
    """What a scan has stored for one point."""

    place: dict[str, float]  # the values of the axes
    values: dict[str, Numbers]  # by their paths, such as "max_P"


class _Verdict(NamedTuple):
    """What the check found at one point."""

    maxima: PointVerdict
    outputs: list[Finding]  # in the same order at every point


def _chosen(result: Scan, full: bool) -> Integers:
    """The points to check, in the flattened grid. Steps of the golden ratio favour no row."""
    usable = np.flatnonzero(
        np.isin(result.status, (Status.GOOD, Status.INACCURATE, Status.OUT_OF_RANGE))
    )
    if full or not len(usable):
        return usable
    golden = np.arange(1, work.SAMPLE_POINTS) * (math.sqrt(5) - 1) / 2 % 1
    highest = usable[result.max_P.ravel()[usable].argmax()]
    return np.union1d(usable[(golden * len(usable)).astype(int)], highest)


def _reported(result: Scan, points: Integers) -> list[_Reported]:
    wanted = {*(each.name for each in fields(Claim)), *_GROUPS}
    stored = {path: x for path, x in flattened(result).items() if path.split("/")[0] in wanted}
    shared = {
        path: stored.pop(path) for path in list(stored) if path in _SHARED or not stored[path].ndim
    }
    reported = []
    for index in zip(*np.unravel_index(points, result.max_P.shape), strict=True):
        axes = zip(result.axes.items(), index, strict=True)
        place = {name: float(axis[i]) for (name, axis), i in axes}
        reported.append(_Reported(place, shared | {path: x[index] for path, x in stored.items()}))
    return reported


def _point(scanned: Case, reported: _Reported) -> Point:
    """A point with its claim. With noise, that is the engine's for the first realization alone."""
    case, values = scanned.at(**reported.place), reported.values
    if (Z := coefficients(case, range(1))) is not None:
        alone = over_finite_time(Observer(case), work.generator(case, Z))
        values = {path: array[0] for path, array in flattened(alone).items()}
    claim = Claim(**{f.name: values[f.name].tolist() for f in fields(Claim) if f.name in values})
    return Point(case, claim, partial(engine_maps, case, Z), Z, work.takes_powers(case))


class _Outputs(Record):
    """What a scan holds for one point because the case asked for it."""

    observed: dict[str, Reals] = field(default_factory=dict)
    derivatives: dict[str, ScanDerivative] = field(default_factory=dict)
    emission: Emission | None = None
    absorption: Absorption | None = None
    g2: Correlation | None = None
    floquet: Floquet | None = None


def _final_observed(
    run: Run, reported: _Reported, theirs: Mapping[str, Reals], budget: float
) -> list[Finding]:
    """Checks `observed` at the end of a run.

    If not every member of a mean is within the budget, it is checked as a function of the
    stored mean Bloch vector. With decay that does not tell the state.
    """
    case, error = run.case, float(reported.values["error"])
    if ours := run.solve(budget):
        return observed_findings(run.observed(ours, case.observed(), error), theirs)
    if not (case.noise or case.average) or case.decay:
        return observed_findings(None, theirs)
    state = np.append(1, reported.values["final_bloch"])[:, None]
    own = evaluate(case.observed(), run.reading(state, run.times), error)
    return observed_findings(own, theirs, " given the stored mean state")


def _verify_outputs(
    scanned: Case, reported: _Reported, point: Point, verdict: PointVerdict, budget: float
) -> Iterator[Finding]:
    """Checks what the case asked for at one point, beside its maxima."""
    paths = (path for path in reported.values if path.split("/")[0] in _GROUPS)
    outputs = unflattened(_Outputs, {path: np.asarray(reported.values[path]) for path in paths})
    case, count = point.case, point.case.noise.count if point.case.noise else 1
    yield from noise_findings(case)
    yield from periodic_findings(case, outputs, budget / 2)
    run = Run(
        case, scanned.S1 - scanned.S0, None, partial(coefficients, case), count, point.by_powers
    )
    if point.claim.steady_P is not None:
        yield from observed_findings(verdict.observed, outputs.observed)
    elif outputs.observed:
        yield from _final_observed(run, reported, outputs.observed, budget / 2)
    at_the_end = {
        key: Derivative(
            P=np.array([slopes.final_P]),
            delta_E=np.array([slopes.final_delta_E]),
            observed={name: np.array([slope]) for name, slope in slopes.observed.items()},
            error_estimate=slopes.error_estimate,
        )
        for key, slopes in outputs.derivatives.items()
    }
    yield from derivative_findings(run, scanned, at_the_end, budget)


def _verify(case: Case, budget: float, item: list[_Reported]) -> list[_Verdict]:
    verdicts = []
    for reported in item:
        verify = verify_steady_state if "steady_P" in reported.values else verify_maxima
        verdict = verify(point := _point(case, reported), budget)
        outputs = list(_verify_outputs(case, reported, point, verdict, budget))
        verdicts.append(_Verdict(verdict, outputs))
    return verdicts


def _at_all_points(findings: Sequence[Finding]) -> Finding:
    """One finding from those on the same output at each point."""
    if not (reached := [each for each in findings if each.difference]):
        return findings[0]
    partly = len(reached) < len(findings)
    words = reached[0].covered + (f" at {len(reached):,} of those points" if partly else "")
    difference = worst(each.difference for each in reached if each.difference)
    return reached[0]._replace(difference=difference, covered=words, partly=partly)


def _verdicts(
    case: Case, result: Scan, chosen: Integers, budget: float, progress: Progress, spread: Spread
) -> list[_Verdict]:
    """The verdict at each chosen point. The last stands for all in sharing out the work."""
    each = min(budget, expected_work(_point(case, _reported(result, chosen[-1:])[0])))
    each *= 1 + len(case.derivatives) + len(case._given("emission", "absorption", "g2"))
    size, spread = max(1, int(work.ITEM / each)), work.if_worth(spread, each * len(chosen))
    verdicts = list[_Verdict]()
    while len(verdicts) < len(chosen):
        points = _reported(result, chosen[len(verdicts) :][: size * _ITEMS_AT_ONCE])
        items = [points[first : first + size] for first in range(0, len(points), size)]
        for found in spread(partial(_verify, case, budget), items):
            verdicts += found
            progress(len(verdicts) / len(chosen))
    return verdicts


def _in_words(case: Case, result: Scan, verdicts: list[PointVerdict]) -> str:
    """Which points were checked, and how far."""
    text = f"{len(verdicts):,} of {result.max_P.size:,} points"
    if not (far := sum(not verdict.within_reach for verdict in verdicts)):
        text += "" if result.steady_P is None else ", each over a whole period"
    elif case.average:
        text += f", {far:,} of them only at the keys' own values and not on average"
    else:
        goal = "to their maximum" if result.steady_P is None else "through their period"
        text += f", but followed {far:,} of them only part of the way {goal}"
    if strided := sum(verdict.by_strides for verdict in verdicts):
        text += f", {strided:,} of them only at the maximum, the end and a sample of other times"
    return text + (", in the first realization of the noise" if case.noise else "")


def check_scan(
    case: Case, result: Scan, full: bool, progress: Progress, spread: Spread = serially
) -> Scan:
    """The scan with its check. Points whose status disowns their values are left out."""
    if note := work.why_unchecked(case, full):
        return replace(result, notes=(*result.notes, note))
    began, chosen = time.perf_counter(), _chosen(result, full)
    if not len(chosen):
        return result
    found = _verdicts(case, result, chosen, work.budget_for(len(chosen), full), progress, spread)
    verdicts, outputs = [each.maxima for each in found], [each.outputs for each in found]
    difference = worst(verdict.difference for verdict in verdicts)
    failed = sum(not verdict.difference.agrees for verdict in verdicts)
    name = f"P or the state, at {failed:,} of the {len(chosen):,} points checked,"
    partly = any(verdict.partly for verdict in verdicts)
    findings = [Finding(name, difference, _in_words(case, result, verdicts), partly)]
    findings += map(_at_all_points, zip(*outputs, strict=True))
    if (failures := disagreements(findings)) and difference.agrees:
        difference = worst(each.difference for each in findings if each.difference)
    check = ScanCheck(
        index=chosen,
        max_P=np.array([verdict.max_P for verdict in verdicts]),
        t_stop=np.array([verdict.reached for verdict in verdicts]),
        agrees=not failures,
        partly=is_partial(findings),
        max_difference=difference.found,
        allowed_difference=difference.allowed,
        coverage=coverage(findings),
        seconds=time.perf_counter() - began,
    )
    return replace(result, ode=check, warnings=(*result.warnings, *failures))
