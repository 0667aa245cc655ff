"""`fit`: least squares on exact derivatives, from the best places that a scout has found."""

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.case import Case
from qspin_cli.case.design_rules import check_differentiable
from qspin_cli.case.measurements import Measurements
from qspin_cli.case.numbers import AllowedRange
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError, Problem, Problems
from qspin_cli.case.variables import followers
from qspin_cli.design import inference
from qspin_cli.design.inference import Estimate, Residuals
from qspin_cli.design.misfit import Misfit
from qspin_cli.design.prediction import Model, matched
from qspin_cli.design.scouting import MOST_STEPS, NODES_PER_LOOK, Valleys
from qspin_cli.design.unknowns import Unknowns, Values, check_not_following, validated
from qspin_cli.design.verifying import check_of_fit
from qspin_cli.design.watch import Ending, Leg, Watch, stop_warning
from qspin_cli.jobs.job import accuracy_warnings
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.observe.searches import Fit

CONTRAST = ("offset", "scale")

# `modes: auto` is chosen again at the result, and the fit repeated, at most so often.
_MOST_CHOICES_OF_MODES = 3

# Another minimum fits as well if its χ² is higher by less than this, which is two sigma.
_AS_GOOD = 4.0

# The model is drawn through so many points along an axis, or so many if each has its own noise.
_CURVE_POINTS, _NOISY_CURVE_POINTS = 1200, 100

# An alias is looked for over so many gaps of the data, with so many points in each. A model that
# swings by less than this is taken for constant.
_ALIAS_GAPS, _POINTS_PER_GAP, _LEAST_SWING = 48, 4, 1e-4


class Fitter:
    """One fit. Raises InputError, under the path `vary` for what is wrong with a varied key."""

    def __init__(
        self,
        case: Case,
        data: Measurements,
        vary: Sequence[tuple[str, AllowedRange]],
        contrast: bool,
    ) -> None:
        self._began, self._original = time.perf_counter(), case
        case, data = matched(case, data, [name for name, _ in vary])
        self._data, self._contrast, problems = data, contrast, Problems()
        self._model = model = Model(case, data)
        if not vary:
            problems.add("vary", "is missing; name a key to fit, such as g")
        for name, _ in vary:
            with problems.under("vary", name):
                if name in model.points or (name == "time.stop" and "t" in data.axes):
                    raise InputError("is a column of the data; vary other keys")
                if contrast and name in CONTRAST:
                    raise InputError("is also the name of a part of the contrast; rename it")
                check_differentiable(model.case, name)
                check_not_following(case, name, model.points, "a column of the data")
        for column in model.points.keys() - {"time.stop"}:
            with problems.under(f"column {column}"):
                check_not_following(case, column, dict(vary), "which is varied")
        problems.raise_any()
        earliest = float(np.min(data.axes.get("t", math.inf)))
        with problems.under("vary"):
            self._unknowns = Unknowns(model.case, vary, points=model.points, earliest=earliest)
        problems.raise_any()
        if len(data.P) < (total := len(self._unknowns.guess) + 2 * contrast):
            raise data.source.fault(
                f"has {len(data.P)} rows, which is fewer than the {total} parameters; vary fewer,"
                " or add data"
            )

    def run(self, compare: str, search: bool = True, watch: Watch | None = None) -> Fit:
        """The fit. If it is stopped, the best so far, without the ODE check."""
        watch = watch or Watch()
        try:
            self._misfit = Misfit(self._model, self._unknowns, self._data, self._contrast)
        except Fault:
            raise InputError(
                "the case has no value at some rows of the data; check its first guess"
            ) from None
        except InputError as error:
            problems = (Problem(p.message, p.path or ("vary",)) for p in error.problems)
            raise InputError(*problems) from None
        self._valleys = valleys = Valleys(self._misfit, watch, self._original.name)

        def search_and_conclude() -> Fit:
            best = valleys.search(search)
            for _ in range(_MOST_CHOICES_OF_MODES):
                if not self._model.takes_more_modes(self._unknowns.values(best.x)):
                    break
                self._unknowns.case = self._model.case
                self._misfit.begin()
                best = valleys.search(search)
            watch.tick(f"{self._original.name}: checking the result", (1 + valleys.fraction) / 2)
            return self._concluded(best, compare, None)

        return watch.over(
            search_and_conclude, lambda stop: self._concluded(valleys.best_so_far(), "none", stop)
        )

    def _concluded(self, best: Leg, compare: str, stop: str | None) -> Fit:
        data, unknowns, judged = self._data, self._unknowns, self._misfit.judged(best.x)
        (found, residuals), keys = judged, unknowns.values(best.x)
        offset, scale = (float(own[0]) for own in self._misfit.line(found.P))
        covariance, case = residuals.covariance(), self._fitted(keys)
        errors = np.sqrt(covariance.diagonal())

        def named(vector: Reals) -> dict[str, float | Reals]:
            rest = vector[len(best.x) :].tolist()
            return unknowns.by_key(vector) | dict(zip(CONTRAST, rest, strict=False))

        scales = unknowns.spread_out(found.scales / unknowns.counts)
        estimate = Estimate(best.x, errors[: len(best.x)], scales)
        doubts = [stop_warning(stop)] if stop else list(self._doubts(best, estimate, residuals))
        check, complaints = check_of_fit(self._model, data, keys, compare)
        curve = {} if stop else self._curve(best.x)
        is_sampled = case.noise is not None and case.noise.count > 1
        needed = _realizations_needed(case, residuals) if is_sampled else None
        return Fit(
            values=keys | ({"offset": offset, "scale": scale} if self._contrast else {}),
            errors=named(errors),
            sampling_errors=named(np.sqrt(residuals.covariance(False).diagonal()))
            if is_sampled
            else {},
            realizations_needed=needed,
            covariance=covariance,
            chi2=residuals.chi2,
            dof=residuals.dof,
            p_value=residuals.chance(),
            converged=best.ending == Ending.CONVERGED and not stop,
            stopped_by=stop,
            data=data.columns(),
            model=offset + scale * found.P,
            residuals=data.P - offset - scale * found.P,
            curve=curve and curve | {"P": offset + scale * curve["P"]},
            ode=check,
            case=case,
            error_estimate=found.error,
            warnings=(
                *doubts,
                *accuracy_warnings(case, found.error),
                *self._model.noise_warnings(keys),
                *complaints,
            ),
            seconds=time.perf_counter() - self._began,
            seed=case.noise.seed if case.noise else None,
            realizations=case.noise.count if case.noise else None,
        )

    def _fitted(self, values: Values) -> Case:
        """The user's case with the fitted values, and with the noise that the fit has used."""
        case, used = self._original, self._model.case
        if case.noise:
            case = with_value(with_value(case, "noise", used.noise), "time", used.time)
        return validated(case, values)

    def _doubts(self, best: Leg, estimate: Estimate, residuals: Residuals) -> Iterator[str]:
        unknowns, scout = self._unknowns, self._valleys.scout
        if not self._contrast:
            yield from inference.doubts_about_the_data(self._data)
        if best.ending != Ending.CONVERGED:
            yield (
                f"the fit did not converge in {MOST_STEPS} steps, and this is its best; start from"
                " the fitted case, or vary fewer keys"
            )
        radians = np.abs(best.x - unknowns.guess) * unknowns.spread_out(self._misfit.scales)
        radians = np.maximum(radians * ~unknowns.is_loss, scout.radians if scout else 0.0)
        valleys = float(np.prod(1 + radians[unknowns.is_number] / 2))
        yield from residuals.doubts_about_the_model(self._misfit.chi2_of_a_constant, valleys)
        gaps = max(_gaps(axis) for axis in self._data.axes.values())
        yield from inference.doubts_about_the_limits(unknowns, estimate, gaps)
        yield from self._rivals(best, estimate.errors, residuals.variance)
        yield from self._aliases(best.x)
        yield from residuals.doubts_about_the_keys(unknowns.labels() + [*CONTRAST] * self._contrast)

    def _rivals(self, best: Leg, errors: Reals, variance: float) -> Iterator[str]:
        """The warning, if the fit in another valley is as good."""
        unit = max(np.nan_to_num(variance) / self._misfit.chi2_per_value, inference.EXACT**2)
        for rival in self._valleys.others(best):
            is_as_good = rival.value < best.value + _AS_GOOD * unit
            if is_as_good and (np.abs(rival.x - best.x) > 3 * errors).any():
                values = self._unknowns.values(rival.x).items()
                yield (
                    "the data cannot tell this from another fit, with"
                    f" {', '.join(f'{n} = {x:.6g}' for n, x in values)}; choose one with bounds"
                )
                return

    def _aliases(self, x: Reals) -> Iterator[str]:
        """Warnings for axes along which the model swings faster than the data were taken."""
        if self._unknowns.is_loss.all():
            return
        for name, axis in self._data.axes.items():
            if len(places := np.unique(axis)) < 4:
                continue
            # Data at random places have no alias, and neither have those with some close together.
            gap = float(np.quantile(np.diff(places), 0.1))
            points = _POINTS_PER_GAP * min(_ALIAS_GAPS, round(np.ptp(places) / gap))
            shifts = np.random.default_rng(0).random(points)  # an even grid has aliases of its own
            grid = places[0] + gap / _POINTS_PER_GAP * (np.arange(points) + shifts)
            model = self._along(x, name, grid[grid <= places[-1]], quiet=True)
            if model is None or np.ptp(model) < _LEAST_SWING:
                continue
            if inference.half_period(grid, model) < 0.99 * gap:
                yield (
                    f"the fit oscillates along {name} faster than the data's Nyquist frequency,"
                    f" π/{gap:.4g}, so it may be an alias of a slower one; narrow the bounds, or"
                    " measure at closer points"
                )

    def _curve(self, x: Reals) -> dict[str, Reals]:
        """The model between the data, if they have one axis that can be drawn through."""
        (name, axis), *others = self._data.axes.items()
        is_dear = name != "t" and self._model.case.noise
        grid = np.linspace(
            axis.min(), axis.max(), _NOISY_CURVE_POINTS if is_dear else _CURVE_POINTS
        )
        model = None if others else self._along(x, name, grid)
        return {} if model is None else {name: grid, "P": model}

    def _along(self, x: Reals, name: str, grid: Reals, quiet: bool = False) -> Reals | None:
        """The model along one axis, through the data's most extreme row.

        It is None if the axis is of whole numbers or the work too much. `quiet` leaves out noise.
        """
        data, case = self._data, self._unknowns.case_at(x)
        linked = followers(case, name).values()
        if name.endswith(".repeat") or any(isinstance(own, links.LinkedWhole) for own in linked):
            return None
        case = with_value(case, "noise", None) if quiet else case
        row = np.abs(data.P - data.P.mean()).argmax()
        axes = {own: np.full(len(grid), axis[row]) for own, axis in data.axes.items()}
        model = self._model.elsewhere(axes | {name: grid})
        if model.points and model.nodes() / len(grid) > NODES_PER_LOOK / _CURVE_POINTS:
            return None
        try:
            return model.predict(case).P
        except (InputError, Fault):  # the case need not have a value between the rows
            return None


def _gaps(axis: Reals) -> float:
    """The span of an axis, in units of the gap between its first two values."""
    places = np.unique(axis)
    return float(np.ptp(places) / (places[1] - places[0])) if len(places) > 1 else 1.0


def _realizations_needed(case: Case, residuals: Residuals) -> int | None:
    """How many would make their sampling negligible, rounded up to two digits."""
    assert case.noise is not None
    needed = max(case.noise.count * residuals.sampling_excess(), 1.0)
    if not needed < 1e15:
        return None
    unit: int = 10 ** max(int(math.log10(needed)) - 1, 0)
    return math.ceil(needed / unit) * unit
