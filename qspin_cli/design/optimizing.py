"""`optimize`: the searches, and then fresh solves of the case with the best values."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.design import INFIDELITY, OF_THE_BATTERY, Optimize
from qspin_cli.case.kinds import FREQUENCY, kind_of, typed_unit
from qspin_cli.case.numbers import grid_values
from qspin_cli.case.paths import is_samples, with_value
from qspin_cli.case.problems import InputError, Problem, Problems
from qspin_cli.case.units import Unit
from qspin_cli.design.landscape import Evaluation
from qspin_cli.design.objective import DEFAULT_GOAL, Objective
from qspin_cli.design.restarts import Starts
from qspin_cli.design.runs import settled
from qspin_cli.design.unknowns import (
    Setting,
    Unknowns,
    check_not_following,
    is_free_table,
    validated,
)
from qspin_cli.design.verifying import final, solved, solved_at, worst_check
from qspin_cli.design.watch import Ending, Leg, Watch, stop_warning
from qspin_cli.maths.arrays import Flags, Reals
from qspin_cli.observe.observables import observable_named
from qspin_cli.observe.results import Trace
from qspin_cli.observe.searches import Optimum, in_units
from qspin_cli.running.pools import Pool
from qspin_cli.running.runner import Runner

# Fresh realizations come in so many groups, whose scatter gives the standard error. Each has this
# share of the search's realizations, and at least so many.
_FRESH_GROUPS, _FRESH_SHARE, _FEWEST_FRESH = 16, 0.25, 16

# A pulse is fitted to its sample if its infidelity is so many times higher on fresh ones.
_OVERFITTED = 2.0


class _Fresh(NamedTuple):
    """The figure on realizations that the search has not seen."""

    mean: float
    sem: float
    realizations: int


class Optimizer:
    """The whole optimisation of one case. Raises InputError if it cannot be optimised."""

    def __init__(self, case: Case) -> None:
        self._began, unknowns, problems = time.perf_counter(), checked_unknowns(case), Problems()
        assert case.optimize is not None
        self._request = case.optimize
        self.case = unknowns.settings[0].case = settled(_observing(case, case.optimize.quantity))
        with problems.under("optimize", "vary"):
            self._objective = Objective(self.case, unknowns)
        problems.raise_any()

    def run(self, compare: str, pool: Pool | None = None, watch: Watch | None = None) -> Optimum:
        """The optimum. If it is stopped, the best so far, without the ODE check."""
        self._watch = watch = watch or Watch()
        starts, first = Starts(self._objective, watch, pool), self._objective.first

        def best_so_far(signal: str) -> Optimum:
            starts.take_in_the_workers()
            legs = [watch.legs[start] for start in sorted(watch.legs)]
            legs = legs or [Leg(first.x, first.value, [first.figure])]
            return self._concluded(legs, "none", None, signal)

        return watch.over(lambda: self._concluded(starts.run(), compare, pool, None), best_so_far)

    def _concluded(
        self, legs: list[Leg], compare: str, pool: Pool | None, stop: str | None
    ) -> Optimum:
        """The result. After a stop, which leaves little time, the robust values are one batch."""
        request, objective, unknowns = self._request, self._objective, self._objective.unknowns
        best = min(legs, key=lambda leg: leg.value)
        values = unknowns.values(best.x)
        case = unknowns.typed(self.case, values)
        traces = self._solves(case, compare, pool, robust=not stop)

        def figures(quantity: str) -> Reals:
            if stop and objective.points:
                return objective.figures(case, quantity)
            return np.array([final(trace, quantity) for trace in traces[1:] or traces])

        each, fresh = figures(request.quantity), None if stop else self._on_fresh_realizations(case)
        mean, is_minimized = float(each.mean()), request.quantity != INFIDELITY and request.minimize
        checks = [trace.ode for trace in traces if trace.ode]
        covered = f"the case and {len(each):,} robust values; " if objective.points else ""
        warnings = dict.fromkeys(text for trace in traces for text in trace.warnings)
        doubts = [stop_warning(stop)] if stop else [*_doubts(request, best), *self._idle_keys(best)]
        return Optimum(
            values=values,
            guess=unknowns.values(unknowns.guess),
            infidelity=float(figures(INFIDELITY).mean()) if case.target else None,
            maximized=request.maximize,
            maximum=mean if request.maximize else None,
            minimized=request.minimize if is_minimized else None,
            minimum=mean if is_minimized else None,
            fresh=fresh.mean if fresh else None,
            fresh_sem=fresh.sem if fresh else None,
            fresh_realizations=fresh.realizations if fresh else None,
            **in_units(units := self._units(), units),
            penalty=objective.penalty(best.x)[0],
            iterations=len(best.history) - 1,
            converged=not stop and best.ending in _good_endings(request),
            stopped_by=stop,
            history=np.array(best.history),
            starts=np.array([leg.history[-1] for leg in legs]),
            robust=dict(objective.points),
            each=each if objective.points else None,
            trace=traces[0],
            ode=worst_check(checks, covered),
            case=case,
            error_estimate=max(trace.error_estimate for trace in traces),
            warnings=(*doubts, *_overfitting(request, mean, fresh), *list(warnings)[:5]),
            notes=(*_remarks(unknowns, best, case.noise and not fresh), *traces[0].notes),
            seconds=time.perf_counter() - self._began,
            seed=traces[0].seed,
            realizations=traces[0].realizations,
        )

    def _units(self) -> dict[str, Unit]:
        """Those in which to show the keys and the figure. Energies without one borrow another's."""
        case, quantity, units = self.case, self._request.quantity, self._objective.unknowns.units
        typed = (typed_unit(case, "S1"), *units.values())
        if not (energy := next((unit for unit in typed if unit and unit.power == -1), None)):
            return units
        names = [name for name in self._objective.points if kind_of(case, name) is FREQUENCY]
        names += filter(partial(is_free_table, case), self._objective.unknowns.names)
        name = OF_THE_BATTERY.get(quantity) or case.observed().get(quantity)
        observable = observable_named(name) if isinstance(name, str) else None
        if observable and observable.unit == "energy" and quantity != "power":
            names.append(quantity)
        return {name: typed_unit(case, name) or energy for name in names} | units

    def _solves(self, case: Case, compare: str, pool: Pool | None, robust: bool) -> list[Trace]:
        """The trace of the optimised case, and then those at its robust values."""
        points = self._objective.points if robust else {}
        rows = zip(*(x.tolist() for x in points.values()), strict=True)
        others = [dict(zip(points, row, strict=True)) for row in rows]

        def report(done: int) -> None:
            label = f"{case.name}: solving the result, {done + 1} of {len(others) + 1}"
            self._watch.tick(label, 1.0)

        report(0)
        at_a_point = partial(solved_at, case, compare)
        later = Runner([], pool).spread(at_a_point, others, None, report) if others else ()
        return [solved(case, compare), *later]

    def _on_fresh_realizations(self, case: Case) -> _Fresh | None:
        """The figure on those that follow the search's own in the seed's stream."""
        if not case.noise or case.noise.Z is not None:
            return None
        size = max(math.ceil(_FRESH_SHARE * case.noise.count), _FEWEST_FRESH)
        first, means = (case.noise.first or 0) + case.noise.count, []
        case = with_value(case, "noise.realizations", size)
        for group in range(_FRESH_GROUPS):
            self._watch.tick(f"{case.name}: trying fresh realizations", 1.0)
            own = with_value(case, "noise.first", first + group * size)
            means.append(self._objective.figures(own, self._request.quantity).mean())
        sem = np.std(means, ddof=1) / math.sqrt(_FRESH_GROUPS)
        return _Fresh(float(np.mean(means)), float(sem), size * _FRESH_GROUPS)

    def _idle_keys(self, best: Leg) -> Iterator[str]:
        """Warnings for keys that change nothing, at the first guess and at the end too."""
        objective, unknowns = self._objective, self._objective.unknowns

        def idle(found: Evaluation) -> Flags:
            moves = [found.gradient[place].any() for place in unknowns.places.values()]
            return np.asarray((found.scales == 0) & ~np.array(moves))

        if not (growing := idle(objective.first)).any():
            return
        growing &= idle(at_the_end := objective.at(best.x))
        lower = unknowns.lowered(best.x, unknowns.spread_out(growing), objective.steps())
        shrinking = idle((growing.any() and objective.tried(lower)) or at_the_end)
        for k in np.flatnonzero(growing):
            if shrinking[k]:
                yield f"{unknowns.names[k]} has no effect; check that it is the key that was meant"
            elif best.ending != Ending.REACHED:
                yield (
                    f"{unknowns.names[k]} ends on an edge, beyond which it changes nothing; to"
                    " lengthen the pulse, vary a parameter that sets both its end and time.stop"
                )


def _observing(case: Case, quantity: str) -> Case:
    """The case with the optimised quantity among what it observes, unless every trace has it."""
    if quantity in (INFIDELITY, *OF_THE_BATTERY, *case.observed()):
        return case
    written = (
        {name: link.plain() for name, link in case.observe.expressions} if case.observe else {}
    )
    return replace(case, observe=written | {quantity: quantity})  # type: ignore[arg-type]


def checked_unknowns(case: Case) -> Unknowns:
    """The varied keys. Raises InputError if the case cannot be optimised. Nothing is solved."""
    problems, request = Problems(), case.optimize
    if request is None:
        raise InputError(Problem(f"is missing; add 'optimize: {Optimize.EXAMPLE}'", ("optimize",)))
    if case.scan:
        problems.add("scan", "cannot be optimised; list its values under 'optimize.robust'")
    elif case.stop is None or case.stop <= case.start:
        problems.add("time", "is missing; say when the pulse must be done, as in 'time: {stop: 5}'")
    if request.quantity == INFIDELITY and not case.target:
        problems.add(
            "target",
            "is missing; give one, as in 'target: {gate: X}', or 'optimize.maximize' or 'minimize'",
        )
    if request.quantity in (*OF_THE_BATTERY, "delta_E", "fluctuation") and case.S0 == case.S1:
        problems.add(
            f"optimize.{'maximize' if request.maximize else 'minimize'}",
            "needs levels that can store energy; set S0 and S1 apart",
        )
    problems.raise_any()
    robust = {name: grid_values(grid) for name, grid in request.robust}
    with problems.under("optimize", "vary"):
        settings = [Setting(case, dict(request.vary), robust)]
        unknowns = Unknowns(
            settings, request.vary, request.complex, request.pin_ends, request.modulus
        )
    for block, keys in (("vary", request.vary), ("robust", request.robust)):
        for name, _ in keys if robust else ():
            with problems.under("optimize", block, name):
                check_not_following(case, name, robust, "which has robust values")
    for name, values in robust.items():
        with problems.under("optimize", "robust", name):
            check_not_following(case, name, dict(request.vary), "which is varied")
            _check_robust(case, name, tuple(values.tolist()))
    problems.raise_any()
    return unknowns


def _check_robust(case: Case, name: str, values: tuple[float, ...]) -> None:
    if name in case.unused_parameters():
        raise InputError(
            "changes nothing, as no key follows it; under 'slots', list values of the term's"
            " amplitude, which is 1"
        )
    counts = name.endswith(".repeat") or any(value != round(value) for value in values)
    for value in set(values) if counts and len(values) < 50 else {min(values), max(values)}:
        try:
            validated(with_value(case, "optimize", None), {name: value})
        except InputError as error:
            raise InputError(f"at {value:g}, {error}") from None


def _good_endings(request: Optimize) -> tuple[Ending, ...]:
    return (Ending.REACHED, Ending.CONVERGED) if request.goal is None else (Ending.REACHED,)


def _doubts(request: Optimize, best: Leg) -> Iterator[str]:
    if best.ending == Ending.BLOCKED:
        yield (
            "the search did not converge, but ended where the case stops being valid or an ideal"
            " pulse leaves the run, and this is its best; narrow the bounds, or vary keys whose"
            " limits do not depend on each other"
        )
    elif best.ending == Ending.STALLED:
        yield (
            "the search did not converge: its line search failed on a slope, as it does at a kink"
            " or at too loose a tolerance, and this is its best; try optimize.restarts, a smoother"
            " quantity or a lower tolerance"
        )
    elif best.ending == Ending.EXHAUSTED:
        yield (
            f"the search did not converge in {request.iterations:,} iterations, and this is its"
            " best; raise optimize.iterations, set an optimize.goal that is enough, or go on from"
            " the optimised case"
        )
    elif best.ending not in _good_endings(request):
        yield (
            f"the search did not converge to its goal of {request.goal:g}, but ended in a local"
            " optimum; try optimize.restarts, wider bounds or more time"
        )


def _overfitting(request: Optimize, figure: float, fresh: _Fresh | None) -> Iterator[str]:
    aims = request.quantity == INFIDELITY and not request.maximize
    if aims and fresh and fresh.mean - 2 * fresh.sem > _OVERFITTED * figure + DEFAULT_GOAL:
        yield (
            f"the pulse is fitted to its own sample of the noise: on fresh realizations the"
            f" infidelity is {fresh.mean:.3g}, and not {figure:.3g}; raise noise.realizations"
        )


def _remarks(unknowns: Unknowns, best: Leg, is_flattered: object) -> Iterator[str]:
    held = ((best.x <= unknowns.low) | (best.x >= unknowns.high)) & (unknowns.low < unknowns.high)
    for name, place in unknowns.places.items() if best.ending != Ending.REACHED else ():
        if count := int(held[place].sum()):
            which = f"{count} values of {name} end" if is_samples(name) else f"{name} ends"
            yield f"{which} on a bound"
    if is_flattered:
        yield (
            "the pulse is fitted to these realizations; solve the optimised case with others for a"
            " fair figure"
        )
