"""Hands a result and the engine to the ODE check, and writes its verdict into the result.

Long checks are cut into items for the workers. The cuts depend on the case alone, and so do the
bits of the verdict.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import islice, pairwise

import numpy as np

from qspin_cli.analysis.finite import over_finite_time
from qspin_cli.analysis.results import Points, Scan, ScanCheck, Status, Trace, TraceCheck, arrays_of
from qspin_cli.check import regression
from qspin_cli.check.integrator import Solution, chained, integrate, unreported
from qspin_cli.check.maxima import Claim, Point, PointVerdict, Search, search_for, verify_points
from qspin_cli.check.states import coordinates, density, initial_mixture, probability
from qspin_cli.check.system import System
from qspin_cli.check.traces import Difference, Verdict, held_to, verify_partly, verify_whole, worst
from qspin_cli.check.windows import BUDGET, Plan, thinned
from qspin_cli.engine.propagate import propagate
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.noise import Realizations
from qspin_cli.jobs.spreading import Spread, serially
from qspin_cli.maths.arrays import Numbers, Reals, largest
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.spec.case import Case

# Unless everything is asked for: the most output times, the points of a scan, the values of a
# spectrum, and the work for a sample of an ensemble's realizations, of which the first may take the
# whole budget.
_MOST_TIMES, _SAMPLE_POINTS, _SAMPLE_VALUES, _SAMPLE_WORK = 200_000, 6, 33, BUDGET / 10

# At once: realizations, values of U or Z among them, and items of a scan.
_MEMBERS_AT_ONCE, _VALUES_AT_ONCE, _ITEMS_AT_ONCE = 32, 200_000, 64

# An item takes about a third of a second. A worker must first import SciPy's integrator, so work of
# less than a second or so stays here.
_ITEM_WORK, _WORTH_SPREADING, _MOST_ITEMS = 80_000, 300_000, 100_000

_PARTLY = ", so the run is only partly checked"


def _clock() -> float:
    """The time at which a check begins, which leaves out the slow import of its integrator."""
    import_module("scipy.integrate")
    return time.perf_counter()


def _share(progress: Progress, first: int, count: int, total: int) -> Progress:
    return lambda fraction: progress((first + fraction * count) / total)


def _if_worth(spread: Spread, work: float) -> Spread:
    return spread if work > _WORTH_SPREADING else serially


def _coefficients(case: Case, realizations: range) -> Reals | None:
    return Realizations(case).coefficients(realizations) if case.noise else None


def _hamiltonian(case: Case, Z: Reals | None) -> Hamiltonian:
    return case.hamiltonian() if Z is None else Realizations(case).hamiltonian(Z)


def _engine(case: Case, Z: Reals | None, times: Reals, start: float | None = None) -> Solution:
    """The engine's U or channel, by default from the first of the times."""
    start = float(times[0]) if start is None else start
    found = propagate(_hamiltonian(case, Z), start, times, case.tolerance)
    error = np.full(len(times), found.error.max())
    if not case.is_mixed:
        return Solution(times, found.U, error)
    levels, coherence = found.U  # the columns come from ρ00, ρ11, Re ρ01 and Im ρ01
    rho = np.array([[levels.real, coherence], [coherence.conj(), levels.imag]])
    zero, one, real, imaginary = coordinates(rho).real.swapaxes(0, 1)
    return Solution(times, np.stack([zero + one, real, -imaginary, zero - one], 1) / 2, 2 * error)


def _integrate_part(plan: Plan, ends: tuple[float, float]) -> Solution:
    return integrate([plan.between(*ends)], unreported)[0]


def _integrate(plan: Plan, progress: Progress, spread: Spread) -> Solution:
    """A long span is integrated in parts."""
    work = plan.work * plan.system.members
    if (count := int(min(work / _ITEM_WORK, _MOST_ITEMS))) < 2:
        return integrate([plan], progress)[0]
    inner = np.interp(np.arange(1, count) / count * plan.work, plan.work_until, plan.cuts)
    ends = list(pairwise(np.union1d(inner, plan.times[[0, -1]]).tolist()))

    def parts() -> Iterator[Solution]:
        for done, part in enumerate(_if_worth(spread, work)(partial(_integrate_part, plan), ends)):
            progress((done + 1) / len(ends))
            yield part

    return chained(parts())


class _Maps:
    """Verifies the maps of a trace. One without noise is one realization."""

    def __init__(self, case: Case, result: Trace, full: bool) -> None:
        distinct, rows = np.unique(result.t, return_index=True)
        self._case, self._error = case, result.error_estimate
        self._times = distinct if full else thinned(distinct, _MOST_TIMES)
        self._rows = rows[np.searchsorted(distinct, self._times)]

    def plan(self, Z: Reals | None) -> Plan:
        return Plan(System(self._case, Z), np.union1d(self._case.start, self._times))

    def stored(self, Z: Reals | None, kept: Numbers) -> Solution:
        """From the maps (realization, t, row, column). If none were kept, the engine runs anew."""
        if not len(kept):
            return _engine(self._case, Z, self._times, self._case.start)
        maps = kept[:, self._rows].transpose(2, 3, 1, 0)
        return Solution(self._times, maps, np.full(len(self._times), self._error))

    def verify(
        self,
        item: tuple[range, Numbers],
        progress: Progress = unreported,
        spread: Spread = serially,
    ) -> Verdict:
        """Some realizations, with those of their maps that were kept."""
        Z = _coefficients(self._case, item[0])
        return verify_whole(_integrate(self.plan(Z), progress, spread), self.stored(Z, item[1]))


def _trace_verdicts(
    case: Case, result: Trace, full: bool, progress: Progress, spread: Spread
) -> Iterator[tuple[range, Verdict]]:
    """For one group of realizations after another."""
    maps, Z = _Maps(case, result, full), _coefficients(case, range(1))
    found = result.channel if case.is_mixed else result.U
    kept = np.empty(0) if found is None else found.reshape(-1, *found.shape[-3:])
    plan, count = maps.plan(Z), result.realizations or 1
    if not full:
        if plan.work > BUDGET:
            engine = partial(_engine, case, Z)
            yield range(1), verify_partly(plan, maps.stored(Z, kept[:1]), engine, BUDGET, progress)
            return
        count = min(count, max(1, int(_SAMPLE_WORK / max(plan.work, 100))))
    if count == 1:
        yield range(1), verify_whole(_integrate(plan, progress, spread), maps.stored(Z, kept[:1]))
        return
    values = len(plan.times) + (0 if Z is None else Z.size)
    size, split = max(1, min(_MEMBERS_AT_ONCE, _VALUES_AT_ONCE // values)), min(len(kept), count)
    parts = range(split), range(split, count)
    groups = [part[first : first + size] for part in parts for first in range(0, len(part), size)]
    items = [(group, kept[group.start : group.stop]) for group in groups]
    verdicts: Iterator[Verdict] = (
        maps.verify(item, _share(progress, item[0].start, len(item[0]), count), spread)
        for item in items
    )
    if plan.work * size <= _WORTH_SPREADING:  # or else each group is spread on its own
        verdicts = _if_worth(spread, plan.work * count)(maps.verify, items)
    for group, verdict in zip(groups, verdicts, strict=True):
        progress(group.stop / count)
        yield group, verdict


def _trace_coverage(verdict: Verdict, covered: int, times: int) -> str:
    text = f"all {times} times" if covered == times else f"{covered} of {times} times"
    if verdict.stretches is None:
        return text if covered == times else f"the whole span, at {text}"
    stretches = f"{verdict.stretches} stretch" + "es" * (verdict.stretches != 1)
    powers = " through powers of one period" * verdict.by_powers
    return f"{100 * verdict.fraction:.2g} % of the span in {stretches}, and {text}{powers}"


def _steady_findings(
    case: Case, result: Trace, full: bool
) -> Iterator[tuple[str, Difference | None, str]]:
    """Of the steady state and its spectra: a name, the difference, and the words for what was
    covered. The difference is None where the check could say nothing.
    """
    budget = math.inf if full else BUDGET / 3
    if steady := result.steady:
        claim = Claim(
            steady.max_P,
            steady.max_P * abs(case.S1 - case.S0),
            steady.error_estimate,
            steady_P=steady.P,
            steady_bloch=steady.state.tolist(),
        )
        quiet = case.at(noise=None)
        point = Point(quiet, claim, partial(_engine, quiet, None))
        (verdict,) = verify_points([search_for(point, budget)])
        known = not (verdict.partly and verdict.difference.agrees)
        yield "the steady state", verdict.difference if known else None, "the steady state"
    curves = list[tuple[str, Callable[..., regression.Values | None], Reals, Reals, float]]()
    if g2 := result.g2:
        curves.append(("g2", regression.g2, g2.tau, g2.value, g2.error_estimate))
    if light := result.emission:
        curves.append(
            ("emission", regression.emission, light.frequency, light.spectrum, light.error_estimate)
        )
    for name, method, x, y, error in curves:
        index = np.arange(len(x))
        if not full:
            index = np.union1d(thinned(index, _SAMPLE_VALUES), y.argmax())
        ours = method(System(case), x[index], budget)
        difference = ours and held_to(np.abs(ours.value - y[index]), ours.error + error)
        yield name, difference or None, f"{len(index):,} of {len(x):,} values of {name}"


def _failure(what: str, difference: Difference) -> str:
    return (
        f"the ODE check disagrees: {what} differs by {difference.found:.1e}, where the two error"
        f" estimates allow {difference.allowed:.1e}; do not trust this result"
    )


def check_trace(
    case: Case, result: Trace, full: bool, progress: Progress, spread: Spread = serially
) -> Trace:
    """With noise, it checks the first realizations, or all of them."""
    began, exact = _clock(), np.atleast_2d(result.P)
    rho = np.empty(0) if result.rho is None else result.rho.reshape(-1, len(result.t), 2, 2)
    of_maps, of_P, of_rho, curves = [], [], [], []
    for group, verdict in _trace_verdicts(case, result, full, progress, spread):
        ours, rows = verdict.solution, slice(group.start, group.stop)
        of_maps.append(verdict.difference)
        if group.start == 0:
            chosen = np.flatnonzero(np.isin(result.t, ours.t))
            place = np.searchsorted(ours.t, result.t[chosen])
        # An entry of ρ is a sum of up to three products of two entries of U, or of a channel's.
        allowed = 3 * (ours.error[place] + result.error_estimate)
        if count := len(exact[rows]):
            curves.append(probability(ours.U[..., :count])[place].T)
            of_P.append(held_to(np.abs(curves[-1] - exact[rows, chosen]).max(axis=0), allowed))
        if count := len(rho[rows]):
            own = density(ours.U[:, :, place, :count], initial_mixture(case)).transpose(3, 2, 0, 1)
            of_rho.append(held_to(np.abs(own - rho[rows, chosen]).max(axis=(0, 2, 3)), allowed))
    P, difference = np.concatenate(curves), worst(of_maps)
    findings = {"the channel" if case.is_mixed else "U": difference}
    findings |= {"P": worst(of_P), "rho": worst(of_rho)}
    covered = [_trace_coverage(verdict, len(chosen), len(result.t))] if case.time else []
    if result.realizations:
        covered.append(f"{group.stop:,} of {result.realizations:,} realizations")
    missed = []
    for name, found, words in _steady_findings(case, result, full):
        if found:
            findings[name] = found
            covered.append(words)
        else:
            missed.append(name)
    if missed:
        covered.append("but not " * bool(covered) or "neither " * (len(missed) > 1) or "not ")
        covered[-1] += (" or " if len(covered) > 1 else " nor ").join(missed)
    partly = verdict.stretches is not None or bool(missed)
    failures = [_failure(name, found) for name, found in findings.items() if not found.agrees]
    check = TraceCheck(
        t=result.t[chosen],
        P=P if result.realizations else P[0],
        agrees=not failures,
        partly=partly,
        max_difference=largest(np.append(P - exact[: len(P), chosen], 0)),
        max_difference_U=difference.found,
        allowed_difference=difference.allowed,
        coverage=", ".join(covered) + _PARTLY * partly,
        seconds=time.perf_counter() - began,
    )
    return replace(result, ode=check, warnings=(*result.warnings, *failures[:1]))


def _point(case: Case, result: Scan, flat: int) -> Point:
    """With noise, the engine is asked anew about the first realization alone."""
    index = np.unravel_index(flat, result.max_P.shape)
    axes = zip(result.axes.items(), index, strict=True)
    case = case.at(**{name: float(values[i]) for (name, values), i in axes})
    points: Points = result
    if (Z := _coefficients(case, range(1))) is not None:
        span, index = (case.start, case.stop or 0.0), (np.intp(0),)
        points = over_finite_time(_hamiltonian(case, Z), case.state, *span, case.tolerance)
    claimed = {
        name: values[index].tolist()
        for name, values in arrays_of(points).items()
        if name in Claim.__annotations__
    }
    return Point(case, Claim(**claimed), partial(_engine, case, Z), Z)


def _items(searches: Iterable[Search]) -> Iterator[list[Search]]:
    item, work = list[Search](), 0.0
    for search in searches:
        if item and work + search.work > _ITEM_WORK:
            yield item
            item, work = [], 0.0
        item.append(search)
        work += search.work
    yield item


def _point_verdicts(
    searches: Iterable[Search], count: int, progress: Progress, spread: Spread
) -> list[PointVerdict]:
    verdicts, waiting, work = list[PointVerdict](), _items(searches), 0.0
    while items := list(islice(waiting, _ITEMS_AT_ONCE)):
        work += sum(search.work for item in items for search in item)
        found: Iterator[list[PointVerdict]] = (
            verify_points(item, _share(progress, len(verdicts), len(item), count)) for item in items
        )
        if len(items) > 1 and _if_worth(spread, work) is not serially:
            found = spread(verify_points, items)
        for some in found:
            verdicts += some
            progress(len(verdicts) / count)
    return verdicts


def check_scan(
    case: Case, result: Scan, full: bool, progress: Progress, spread: Spread = serially
) -> Scan:
    """Checks the highest point and some spread over the grid, or all of them."""
    began = _clock()
    chosen = np.flatnonzero(np.isin(result.status, (Status.GOOD, Status.INACCURATE)))
    if not len(chosen):
        return result
    if not full:
        golden = np.arange(1, _SAMPLE_POINTS) * (math.sqrt(5) - 1) / 2 % 1
        highest = chosen[result.max_P.ravel()[chosen].argmax()]
        chosen = np.union1d(chosen[(golden * len(chosen)).astype(int)], highest)
    budget = math.inf if full else BUDGET / len(chosen)
    searches = (search_for(_point(case, result, flat), budget) for flat in chosen.tolist())
    verdicts = _point_verdicts(searches, len(chosen), progress, spread)

    differences = [verdict.difference for verdict in verdicts]
    difference, partly = worst(differences), any(verdict.partly for verdict in verdicts)
    near = sum(verdict.within_reach for verdict in verdicts)
    reach = "long enough to meet the maximum" if result.steady_P is None else "over a whole period"
    coverage = f"{len(chosen)} of {result.max_P.size:,} points, {near} {reach}"
    check = ScanCheck(
        index=chosen,
        max_P=np.array([verdict.max_P for verdict in verdicts]),
        t_stop=np.array([verdict.reached for verdict in verdicts]),
        agrees=difference.agrees,
        partly=partly,
        max_difference=difference.found,
        allowed_difference=difference.allowed,
        coverage=coverage + (", on the first realization" if case.noise else "") + _PARTLY * partly,
        seconds=time.perf_counter() - began,
    )
    failure = (
        f"the ODE check disagrees at {sum(not each.agrees for each in differences)} points, by up"
        f" to {difference.found:.1e} where {difference.allowed:.1e} is allowed; do not trust this"
        " result"
    )
    return replace(
        result, ode=check, warnings=result.warnings + (() if check.agrees else (failure,))
    )
