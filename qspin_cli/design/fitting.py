"""`fit`: least squares on exact derivatives, from the best places that a search has found."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.case import Case
from qspin_cli.case.design import check_differentiable
from qspin_cli.case.measurements import Measurements
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError, Problem, Problems
from qspin_cli.case.variables import AllowedRange, followers, is_samples, varies_both_times
from qspin_cli.design import inference
from qspin_cli.design import inference as fit_warnings
from qspin_cli.design.prediction import Model, Scout, matched
from qspin_cli.design.unknowns import Unknowns, check_not_following, validated
from qspin_cli.design.verifying import check_of_fit
from qspin_cli.jobs.job import accuracy_warnings
from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.searches import Fit
from qspin_cli.running.runner import Reporter
from qspin_cli.running.signals import raise_if_stopped

CONTRAST = ("offset", "scale")

# A look through the bounds takes about so many nodes, which is some seconds.
_NODES_PER_LOOK = 2e8

# So many valleys are refined after the first look, and after a second one if the fit is bad.
_VALLEYS = (3, 8)

# A refinement that has not converged after so many steps is given up (empirical).
_MOST_EVALUATIONS = 200

# `modes: auto` is chosen again at the result, and the fit repeated, at most so often.
_MOST_CHOICES_OF_MODES = 3

# A start on the limit of the valid cases is moved inside by so many radians.
_INWARD = 1e-7

# Another minimum fits as well if its χ² is higher by less than this, which is two sigma.
_AS_GOOD = 4.0

# The model is drawn through so many points along an axis.
_CURVE_POINTS = 1200


class _Minimum(NamedTuple):
    x: Reals  # the unknowns, and then any offset and scale
    chi2: float
    converged: bool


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
        self._model = Model(case, data)
        if not vary:
            problems.add("vary", "is missing; name a key to fit, such as g")
        for name, _ in vary:
            with problems.under("vary", name):
                if name in self._model.points or (name == "time.stop" and "t" in data.axes):
                    raise InputError("is a column of the data; vary other keys")
                if contrast and name in CONTRAST:
                    raise InputError("is also the name of a part of the contrast; rename it")
                check_differentiable(self._model.case, name)
                check_not_following(case, name, self._model.points, "a column of the data")
        for column in self._model.points.keys() - {"time.stop"}:
            with problems.under(f"column {column}"):
                check_not_following(case, column, dict(vary), "which is varied")
        problems.raise_any()
        with problems.under("vary"):
            self._unknowns = Unknowns(self._model.case, vary, points=self._model.points)
        problems.raise_any()
        self._count = len(self._unknowns.guess)
        if len(data.P) < (total := self._count + 2 * contrast):
            raise data.source.fault(
                f"has {len(data.P)} rows, which is fewer than the {total} parameters; vary fewer,"
                " or add data"
            )
        self._weights = np.ones(len(data.P)) if data.sigma is None else 1 / data.sigma
        self._last: tuple[Reals, tuple[Reals, Reals]] | None = None
        self._report: Reporter = lambda label, fraction: None

    def run(self, compare: str, search: bool = True, reporter: Reporter | None = None) -> Fit:
        self._report, unknowns = reporter or self._report, self._unknowns
        if not np.isfinite(self._model.values(unknowns, unknowns.guess)).all():
            raise InputError(
                "the case has no value at some rows of the data; check its first guess"
            )
        minima, scout = self._minima(search)
        if not all(self._is_valid(found.x) for found in minima):
            self._model.is_strict = True  # it has broken a rule that the quick checks miss
            minima, scout = self._minima(search)
        for _ in range(_MOST_CHOICES_OF_MODES):
            best = min(minima, key=lambda found: found.chi2).x[: self._count]
            if not self._model.takes_more_modes(unknowns.values(best)):
                break
            self._last = None
            minima, scout = self._minima(search)
        return self._concluded(minima, scout, compare)

    def _is_valid(self, x: Reals) -> bool:
        try:
            validated(self._model.case, self._unknowns.values(x[: self._count]))
        except InputError:
            return False
        return True

    def _off_edges(self) -> Reals:
        """The first guess. A key that changes nothing as it grows is moved to its other side."""
        unknowns = self._unknowns
        idle = unknowns.spread_out(self._slopes(unknowns.guess)[1] == 0)
        lower = unknowns.lowered(unknowns.guess, idle)
        if not idle.any() or not self._model.is_valid(unknowns, lower):
            return unknowns.guess
        return unknowns.lowered(
            unknowns.guess, idle & unknowns.spread_out(self._slopes(lower)[1] > 0)
        )

    def _minima(self, search: bool) -> tuple[list[_Minimum], Scout | None]:
        """The refined first guess, and the refined best places of a search through the bounds."""
        unknowns, first = self._unknowns, self._off_edges()
        minima, scout = [self._refined(first, 0.1)], None
        if search and not any(map(is_samples, unknowns.names)):
            scales = self._slopes(first)[1]
            most = int(_NODES_PER_LOOK / self._model.nodes())
            scout, tried = Scout(unknowns, scales, self._costs, most), [unknowns.guess]
            for look, valleys in enumerate(_VALLEYS):
                self._tell("searching the bounds", 0.2 + 0.4 * look)
                for place in scout.look(valleys):
                    if self._model.is_strict and not self._model.is_valid(unknowns, place):
                        continue
                    if all(scout.are_apart(place, x[: self._count]) for x in tried) or (
                        self._costs(place[None])[0] < min(found.chi2 for found in minima)
                    ):
                        minima.append(self._refined(place, 0.4 + 0.4 * look))
                        tried += [place, minima[-1].x]
                if not self._rejection(min(minima, key=lambda found: found.chi2)):
                    break
        return minima, scout

    def _tell(self, what: str, fraction: float) -> None:
        raise_if_stopped()
        self._report(f"{self._original.name}: {what}", fraction)

    def _line(self, P: Reals) -> tuple[Reals, Reals]:
        """The best offset and scale for each row of P. They enter linearly, so need no search."""
        weights, measured = self._weights**2 / (self._weights**2).sum(), self._data.P
        mean = P @ weights
        centered = P - mean[:, None]
        variance = centered**2 @ weights
        scale = centered * measured @ weights / np.where(variance > 1e-20, variance, np.inf)
        return measured @ weights - scale * mean, scale

    def _costs(self, places: Reals) -> Reals:
        raise_if_stopped()
        P = self._model.many(self._unknowns, places)
        if self._contrast:
            offset, scale = self._line(P)
            P = offset[:, None] + scale[:, None] * P
        return np.asarray((((P - self._data.P) * self._weights) ** 2).sum(axis=1))

    def _predicted(self, x: Reals, model: Model | None = None) -> Reals:
        P = (model or self._model).values(self._unknowns, x[: self._count])
        return x[-2] + x[-1] * P if self._contrast else P

    def _slopes(self, x: Reals) -> tuple[Reals, Reals]:
        """The model's Jacobian and scales. A refinement begins and ends by asking twice."""
        if self._last is None or not np.allclose(x, self._last[0], 1e-15, 0):
            self._last = x.copy(), self._model.jacobian(self._unknowns, x)
        return self._last[1]

    def _jacobian(self, x: Reals) -> tuple[Reals, Reals]:
        """The weighted residuals' Jacobian, and for each unknown the most its entries could be."""
        own = x[: self._count]
        jacobian, scales = self._slopes(own)
        counts = [place.stop - place.start for place in self._unknowns.places.values()]
        scales = (scales / counts).repeat(counts)
        if not np.isfinite(jacobian).all():
            message = "has a key whose derivative is not finite; start it from another value"
            raise InputError(Problem(message, ("vary",)))
        if self._contrast:
            P = self._model.values(self._unknowns, own)
            jacobian = np.column_stack([x[-1] * jacobian, np.ones(len(P)), P])
            scales = np.append(scales * abs(x[-1]), (1.0, 1.0))
        return jacobian * self._weights[:, None], scales

    @np.errstate(all="ignore")  # SciPy shrinks its step to nothing where the case is not valid
    def _refined(self, start: Reals, fraction: float) -> _Minimum:
        from scipy.optimize import least_squares  # slow to import

        unknowns, extra = self._unknowns, 2 * self._contrast
        if self._contrast:
            offset, scale = self._line(self._model.values(unknowns, start)[None])
            start = np.append(start, (offset, scale) if scale else (0.0, 1.0))
        low, high = (
            np.append(unknowns.low, [-np.inf] * extra),
            np.append(unknowns.high, [np.inf] * extra),
        )
        scales = self._jacobian(start)[1]
        # In these units the first trust region is about a radian, whatever the size of the values.
        steps = np.minimum(1 / (scales + 1e-300), high - low)
        steps = np.where(steps < 1e200, steps, np.abs(start) + 1)
        x = start
        for _ in range(2):
            origin = x - steps / math.sqrt(len(x))
            bounds = (low - origin) / steps, (high - origin) / steps

            def residuals(u: Reals, origin: Reals = origin) -> Reals:
                self._tell("refining", fraction)
                return (self._predicted(origin + steps * u) - self._data.P) * self._weights

            def jacobian(u: Reals, origin: Reals = origin) -> Reals:
                return self._jacobian(origin + steps * u)[0] * steps

            is_valid = partial(self._model.is_valid, unknowns)
            nearby = _around((x - origin) / steps, *bounds)
            first = next((u for u in nearby if is_valid((origin + steps * u)[: self._count])), None)
            if first is None:
                misses = (self._predicted(x) - self._data.P) * self._weights
                return _Minimum(x, float(misses @ misses), False)
            found = least_squares(
                residuals,
                first,
                jacobian,
                bounds,
                ftol=1e-8,
                xtol=1e-11,
                gtol=1e-15,
                max_nfev=_MOST_EVALUATIONS,
            )
            x = np.clip(origin + steps * found.x, low, high)
            if not self._limit_T2(x):
                break
        return _Minimum(x, 2 * float(found.cost), found.status > 0)

    def _limit_T2(self, x: Reals) -> bool:
        """Moves T2 back to 2·T1 from beyond, where it has no slope. Says whether it did."""
        if not varies_both_times(self._unknowns.names):
            return False
        T1, T2 = (self._unknowns.places[f"relaxation.{name}"].start for name in ("T1", "T2"))
        beyond, x[T2] = x[T2] > 2 * x[T1], min(x[T2], 2 * x[T1])
        return bool(beyond)

    def _rejection(self, found: _Minimum) -> str | None:
        dof = len(self._weights) - len(found.x)
        if self._data.sigma is not None:
            return fit_warnings.about_chi2(found.chi2, dof)
        return fit_warnings.about_residuals(self._data, self._data.P - self._predicted(found.x))

    def _named(self, x: Reals, as_values: bool) -> dict[str, Any]:
        own = (self._unknowns.values if as_values else self._unknowns.by_key)(x[: self._count])
        return own | dict(zip(CONTRAST, x[self._count :].tolist(), strict=False))

    def _concluded(self, minima: list[_Minimum], scout: Scout | None, compare: str) -> Fit:
        data, unknowns = self._data, self._unknowns
        lowest, dof = min(found.chi2 for found in minima), len(data.P) - len(minima[0].x)
        variance = 1.0 if data.sigma is not None else lowest / dof if dof else math.nan
        unit = (
            variance if data.sigma is not None else max(np.nan_to_num(variance), inference.EXACT**2)
        )
        # Of minima that differ only by rounding, such as ±detuning, it takes the nearest the guess.
        jacobian, scales = self._jacobian(minima[0].x)
        best = min(
            (found for found in minima if found.chi2 <= lowest + 1e-4 * unit),
            key=lambda found: (
                (np.abs(found.x[: self._count] - unknowns.guess) * scales[: self._count])
                .sum()
                .round(3)
            ),
        )
        if best is not minima[0]:
            jacobian, scales = self._jacobian(best.x)
        model, error = self._predicted(best.x), self._model.error
        if data.sigma is None:  # exact data are fitted no better than they are solved
            variance = float(np.maximum(variance, error**2))
        spread = inference.spread_of(jacobian, scales * np.linalg.norm(self._weights), variance)
        errors, values = np.sqrt(spread.covariance.diagonal()), self._named(best.x, True)
        keys = {name: values[name] for name in unknowns.names}  # without the contrast
        case = self._fitted(keys)
        rivals = [
            found
            for found in minima
            if scout
            and found.chi2 < best.chi2 + _AS_GOOD * unit
            and scout.are_apart(found.x[: self._count], best.x[: self._count])
            and (np.abs(found.x - best.x) > 3 * errors).any()
        ]
        self._tell("checking the result", 0.95)
        check, complaints = check_of_fit(self._model, data, keys, compare)
        return Fit(
            values=values,
            errors=self._named(errors, False),
            covariance=spread.covariance,
            chi2=best.chi2,
            dof=dof,
            p_value=None if data.sigma is None else inference.chance(best.chi2, dof),
            converged=best.converged,
            data=data.columns(),
            model=model,
            residuals=data.P - model,
            curve=self._curve(best.x),
            ode=check,
            case=case,
            error_estimate=error,
            warnings=(
                *self._doubts(best, errors, scales, rivals),
                *inference.doubts_about(unknowns.labels() + [*CONTRAST] * self._contrast, spread),
                *accuracy_warnings(case, error),
                *self._model.mode_warnings(keys),
                *complaints,
            ),
            seconds=time.perf_counter() - self._began,
            seed=case.noise.seed if case.noise else None,
            realizations=case.noise.count if case.noise else None,
        )

    def _fitted(self, values: dict[str, Any]) -> Case:
        """The user's case with the fitted values, and with the noise that the fit has used."""
        case, used = self._original, self._model.case
        if case.noise:
            case = with_value(with_value(case, "noise", used.noise), "time", used.time)
        return validated(case, values)

    def _doubts(
        self, best: _Minimum, errors: Reals, scales: Reals, rivals: list[_Minimum]
    ) -> Iterator[str]:
        if not self._contrast:
            yield from fit_warnings.about_data(self._data)
        if not best.converged:
            yield (
                f"the fit did not converge in {_MOST_EVALUATIONS} steps, and this is its best;"
                " start from the fitted case, or vary fewer keys"
            )
        if rejection := self._rejection(best):
            yield rejection
        if self._data.sigma is None and len(best.x) == len(self._weights):
            yield "no residuals are left to give the errors; add data, or a column sigma"
        is_valid = partial(self._model.is_valid, self._unknowns)
        yield from fit_warnings.about_limits(
            self._unknowns, best.x[: self._count], errors, scales, is_valid
        )
        for rival in rivals[:1]:
            own = ", ".join(f"{n} = {x:.6g}" for n, x in self._named(rival.x, True).items())
            yield (
                f"the data cannot tell this from another fit, with {own}; choose one with bounds"
            )

    def _curve(self, x: Reals) -> dict[str, Reals]:
        """The model between the data, if they have one axis that can be drawn through."""
        data, case = self._data, self._model.case
        (name, axis), *others = data.axes.items()
        linked = followers(case, name).values()
        whole = name.endswith(".repeat") or any(isinstance(x, links.LinkedWhole) for x in linked)
        if (
            others
            or whole
            or (name != "t" and self._model.nodes() / len(axis) > _NODES_PER_LOOK / _CURVE_POINTS)
        ):
            return {}
        grid = np.linspace(
            axis.min(), axis.max(), _CURVE_POINTS if name == "t" or not case.noise else 100
        )
        fine = Model(case, data._replace(axes={name: grid}, P=grid))
        return {name: grid, "P": self._predicted(x, fine)}


def _around(u: Reals, low: Reals, high: Reals) -> Iterator[Reals]:
    """A point and its neighbours, clear of the bounds, so that SciPy leaves them where they are."""
    margin = np.minimum(_INWARD / 100, (high - low) / 4)
    yield np.clip(u, low + margin, high - margin)
    for k, shift in product(range(len(u)), (_INWARD, -_INWARD)):
        yield np.clip(u + shift * (np.arange(len(u)) == k), low + margin, high - margin)
