"""`fit`: least squares on exact derivatives, from the best places that a scout has found.

The cases of a fit share their varied keys, and each has its own data and contrast. Most fits have
one case.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.data import Contrast
from qspin_cli.case.design_rules import check_differentiable
from qspin_cli.case.kinds import require_kind
from qspin_cli.case.measurements import Measurements, measurements_of
from qspin_cli.case.numbers import AllowedRange
from qspin_cli.case.paths import at_path, with_value
from qspin_cli.case.problems import InputError, Problem, Problems
from qspin_cli.case.variables import value_at
from qspin_cli.design import inference
from qspin_cli.design.curves import aliases, curve
from qspin_cli.design.inference import Estimate, Residuals
from qspin_cli.design.misfit import Experiment, Judged, Misfit
from qspin_cli.design.prediction import Model, matched
from qspin_cli.design.readout import IDEAL, PARTS, Readout
from qspin_cli.design.scouting import MOST_STEPS, Valleys
from qspin_cli.design.unknowns import Setting, Unknowns, Values, check_not_following
from qspin_cli.design.verifying import check_of_fit
from qspin_cli.design.watch import Ending, Leg, Watch, stop_warning
from qspin_cli.jobs.job import accuracy_warnings
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.observe.searches import Fit, in_units
from qspin_cli.running.pools import Pool
from qspin_cli.running.runner import Runner

# `modes: auto` is chosen again at the result, and the fit repeated, at most so often.
_MOST_CHOICES_OF_MODES = 3

# Another minimum fits as well if its χ² is higher by less than this, which is two sigma.
_AS_GOOD = 4.0


class Fitter:
    """One fit of some cases, each to its data. With `contrast`, those that state none get one.

    Raises InputError: under the path `vary` for what is wrong with a varied key, and among several
    cases under `cases.<name>` for what is wrong with one of them.
    """

    def __init__(
        self,
        measured: Sequence[tuple[Case, Measurements]],
        vary: Sequence[tuple[str, AllowedRange]],
        contrast: bool,
    ) -> None:
        self._began, self._cases = time.perf_counter(), [case for case, _ in measured]
        self._experiments, problems = list[Experiment](), Problems()
        self._is_joint, names = len(measured) > 1, [name for name, _ in vary]
        if not vary:
            problems.add("vary", "is missing; name a key to fit, such as g")
        lacking: dict[str, list[InputError]] = {name: [] for name in names}
        for case, data in measured:
            with self._about(case, problems):
                self._experiments.append(self._experiment(case, data, contrast, lacking))
        problems.raise_any()
        for name, bounds in vary:
            with problems.under("vary", name):
                self._check_key(name, bounds, lacking[name])
        problems.raise_any()
        with problems.under("vary"):
            self._unknowns = Unknowns([own.setting for own in self._experiments], vary)
        problems.raise_any()
        rows = sum(own.readout.size for own in self._experiments)
        if rows < (total := len(self._unknowns.guess) + len(self._contrast_labels())):
            raise measured[0][1].source.fault(
                f"has {rows} rows{' with the others' * self._is_joint}, which is fewer than the"
                f" {total} parameters; vary fewer, or add data"
            )

    def _about(self, case: Case, problems: Problems) -> AbstractContextManager[None]:
        return problems.under(*(("cases", case.name) if self._is_joint else ()))

    def _experiment(
        self, case: Case, data: Measurements, contrast: bool, lacking: dict[str, list[InputError]]
    ) -> Experiment:
        """`lacking` has the varied keys, and gets the reason for each that the case cannot vary."""
        if case.time_unit != (first := self._cases[0]).time_unit:
            message = f"differs from that of case {first.name!r}; put one into 'defaults'"
            raise InputError(Problem(message, ("time_unit",)))
        block = case.data
        case, data = matched(case, data, lacking)
        model, names, problems = Model(case, data), [], Problems()
        for name, reasons in lacking.items():
            try:
                if name in model.points or (name == "time.stop" and "t" in data.axes):
                    raise InputError("is a column of the data; vary other keys")
                check_differentiable(model.case, name)
                if not _states(model.case, name) and any(_states(c, name) for c in self._cases):
                    raise InputError("is left out")  # though it could have been stated
                names.append(name)
            except InputError as error:
                reasons.append(error)
        for column in model.points.keys() - {"time.stop"}:
            with problems.under(f"column {column}"):
                check_not_following(case, column, names, "which is varied")
        problems.raise_any()
        default = Contrast() if contrast or np.iscomplexobj(data.P) else IDEAL
        is_probability = not (block and block.observable)
        readout = Readout(data, (block and block.contrast) or default, is_probability)
        earliest = float(np.min(data.axes.get("t", math.inf)))
        return Experiment(Setting(model.case, names, model.points, earliest), model, readout)

    def _check_key(self, name: str, bounds: AllowedRange, lacking: list[InputError]) -> None:
        if len(lacking) == len(self._cases):
            # Of a misspelt key, some case may know the right spelling.
            best = max(
                lacking, key=lambda error: ("did you mean" in str(error), "is a" in str(error))
            )
            raise InputError(f"no case has it to vary, as it {best}") if self._is_joint else best
        if name in PARTS and not self._is_joint and name in self._experiments[0].readout.fitted:
            raise InputError("is also the name of a part of the contrast; rename it")
        for setting, model, _ in self._experiments:
            if name in setting.names:
                check_not_following(setting.case, name, model.points, "a column of the data")
                require_kind(setting.case, name, bounds)
            elif name in (setting.case.parameters or ()) and name not in model.points:
                check_differentiable(setting.case, name)  # it has the key, and must follow it

    def _label(self, case: Case, part: str) -> str:
        return f"{case.name}.{part}" if self._is_joint else part

    def _contrast_labels(self) -> list[str]:
        """A name for each fitted real number of the contrasts, in the order of the covariance."""
        return [
            self._label(case, part)
            for case, (_, _, readout) in zip(self._cases, self._experiments, strict=True)
            for part in readout.fitted
            for _ in range(readout.size // len(readout.weights))
        ]

    def run(
        self,
        compare: str,
        search: bool = True,
        watch: Watch | None = None,
        pool: Pool | None = None,
    ) -> list[Fit]:
        """The fit of each case. If it is stopped, the best so far, without the ODE check."""
        watch, name = watch or Watch(), ", ".join(case.name for case in self._cases)[:40]
        spread = partial(Runner([], pool).spread, place=None, report=lambda _: None)
        try:
            self._misfit = misfit = Misfit(
                self._experiments, self._unknowns, spread if pool else None
            )
        except Fault:
            raise InputError(
                "the case has no value at some rows of the data; check its first guess"
            ) from None
        except InputError as error:
            problems = (Problem(p.message, p.path or ("vary",)) for p in error.problems)
            raise InputError(*problems) from None
        self._valleys = valleys = Valleys(misfit, watch, name)

        def search_and_conclude() -> list[Fit]:
            best = valleys.search(search)
            for _ in range(_MOST_CHOICES_OF_MODES):
                if not self._take_more_modes(self._unknowns.values(best.x)):
                    break
                misfit.forget()
                best = valleys.again()
            watch.tick(f"{name}: checking the result", (1 + valleys.fraction) / 2)
            return self._concluded(best, compare, None)

        def best_so_far(stop: str) -> list[Fit]:
            best = valleys.best_so_far()
            misfit.reweigh(best.x)  # a case without sigma may still have its first weight
            return self._concluded(best, "none", stop)

        return watch.over(search_and_conclude, best_so_far)

    def _take_more_modes(self, values: Values) -> bool:
        has_changed = False
        for setting, model, _ in self._experiments:
            has_changed |= model.takes_more_modes(setting.own(values))
            setting.case = model.case
        return has_changed

    def _concluded(self, best: Leg, compare: str, stop: str | None) -> list[Fit]:
        unknowns, judged = self._unknowns, self._misfit.judged(best.x)
        keys, residuals = unknowns.values(best.x), judged.residuals
        values, covariance = dict(keys), residuals.covariance()
        each = list(zip(self._cases, self._experiments, judged.predictions, strict=True))
        for case, (_, _, readout), found in each:
            parts = readout.parts(readout.line(found.P))
            values |= {self._label(case, part): parts[part] for part in readout.fitted}
        doubts = [stop_warning(stop)] if stop else list(self._doubts(best, judged, covariance))
        count = max(own.model.case.noise.count if own.model.case.noise else 0 for _, own, _ in each)
        fits = []
        for original, experiment, found in each:
            (setting, model, readout), data = experiment, experiment.readout.data
            own, line = setting.own(keys), readout.line(found.P)
            case, signal = self._fitted(original, experiment, own), readout.signal(found.P, line)
            check, complaints = check_of_fit(model, data, own, compare)
            drawn = {} if stop else curve(model, setting.at(own), data)
            whose = f"in {original.name}, " * self._is_joint
            causes = [*data.doubts, *(() if stop else self._doubts_about(experiment, own, found.P))]
            rest = [*accuracy_warnings(case, found.error), *model.noise_warnings(own), *complaints]
            fits.append(
                Fit(
                    values=values,
                    **in_units(keys, unknowns.units),
                    errors=self._errors(covariance),
                    sampling_errors=self._errors(residuals.covariance(False)) if count > 1 else {},
                    realizations_needed=_realizations_needed(count, residuals),
                    covariance=covariance,
                    chi2=residuals.chi2,
                    dof=residuals.dof,
                    p_value=residuals.chance(),
                    converged=best.ending == Ending.CONVERGED and not stop,
                    stopped_by=stop,
                    data=data.columns(),
                    headings=tuple(data.headings.values()),
                    factors=data.factors,
                    model=signal,
                    residuals=data.P - signal,
                    curve=drawn and drawn | {"P": readout.signal(drawn["P"], line)},
                    ode=check,
                    joined=tuple(case.name for case in self._cases) * self._is_joint,
                    own_chi2=float((readout.residuals(found.P, line) ** 2).sum())
                    if self._is_joint
                    else None,
                    case=case,
                    error_estimate=found.error,
                    warnings=(*(whose + x for x in causes), *doubts, *(whose + x for x in rest)),
                    notes=(*data.account, *self._remarks(original, setting)),
                    seconds=time.perf_counter() - self._began,
                    seed=case.noise.seed if case.noise else None,
                    realizations=case.noise.count if case.noise else None,
                )
            )
        return fits

    def _errors(self, covariance: Reals) -> dict[str, float | Reals]:
        """By name. That of a complex offset or scale is the larger of its two parts'."""
        errors, labels = np.sqrt(covariance.diagonal()), np.array(self._contrast_labels())
        rest = errors[len(self._unknowns.guess) :]
        return self._unknowns.by_key(errors) | {
            str(label): float(rest[labels == label].max()) for label in labels
        }

    def _fitted(self, case: Case, experiment: Experiment, values: Values) -> Case:
        """The user's case with the fitted values, and with the noise that the fit has used."""
        used = experiment.model.case
        if case.noise:
            case = with_value(case, "noise", used.noise)
        if case.noise or case.is_only_for_a_fit:
            case = with_value(case, "time", used.time)
        if case.is_only_for_a_fit:
            case = with_value(case, "scan", used.scan)
        return self._unknowns.typed(case, values)

    def _remarks(self, case: Case, setting: Setting) -> Iterator[str]:
        if case.data and case.data.observable:
            yield f"the model is {case.data.observable.plain()}"
        if self._is_joint:
            yield f"of the varied keys it has {', '.join(setting.names) or 'none'}"
            guess = self._unknowns.values(self._unknowns.guess)
            for name in (name for name in setting.names if np.ndim(guess[name]) == 0):
                if (own := value_at(setting.case, name)) != guess[name]:
                    yield (
                        f"its own {name}, {self._unknowns.text(name, own)}, gave way to the shared"
                        " one; to share a key among only some cases, give those a parameter"
                    )

    def _doubts_about(self, experiment: Experiment, values: Values, P: Reals) -> Iterator[str]:
        """The warnings of one case."""
        setting, model, readout = experiment
        if readout.is_a_probability:
            yield from inference.doubts_about_the_data(readout.data)
        for part in readout.on_bounds(readout.line(P)):
            yield f"the {part} ends on its bound, so the errors mean little; widen it, or fix it"
        unknowns = self._unknowns
        if any(not unknowns.is_loss[unknowns.places[name]].all() for name in setting.names):
            yield from aliases(model, setting.at(values), readout.data)

    def _doubts(self, best: Leg, judged: Judged, covariance: Reals) -> Iterator[str]:
        """The warnings of the whole fit."""
        unknowns, scout, residuals = self._unknowns, self._valleys.scout, judged.residuals
        if best.ending != Ending.CONVERGED:
            yield (
                f"the fit did not converge in {MOST_STEPS} steps, and this is its best; start from"
                " the fitted case, or vary fewer keys"
            )
        radians = np.abs(best.x - unknowns.guess) * unknowns.spread_out(self._misfit.scales)
        radians = np.maximum(radians * ~unknowns.is_loss, scout.radians if scout else 0.0)
        valleys = float(np.prod(1 + radians[unknowns.is_number] / 2))
        yield from residuals.doubts_about_the_model(self._misfit.chi2_of_a_constant, valleys)
        errors = np.sqrt(covariance.diagonal())[: len(best.x)]
        estimate = Estimate(best.x, errors, unknowns.spread_out(judged.scales / unknowns.counts))
        axes = (axis for own in self._experiments for axis in own.readout.data.axes.values())
        yield from inference.doubts_about_the_limits(unknowns, estimate, max(map(_gaps, axes)))
        yield from self._rivals(best, errors, residuals.variance)
        yield from residuals.doubts_about_the_keys(unknowns.labels() + self._contrast_labels())

    def _rivals(self, best: Leg, errors: Reals, variance: float) -> Iterator[str]:
        """The warning, if the fit in another valley is as good."""
        unit = max(np.nan_to_num(variance) / self._misfit.chi2_per_value, inference.EXACT**2)
        for rival in self._valleys.others(best):
            is_as_good = rival.value < best.value + _AS_GOOD * unit
            if is_as_good and (np.abs(rival.x - best.x) > 3 * errors).any():
                values = self._unknowns.values(rival.x).items()
                yield (
                    "the data cannot tell this from another fit, with"
                    f" {', '.join(f'{n} = {self._unknowns.text(n, x)}' for n, x in values)};"
                    " choose one with bounds"
                )
                return


def checked_data(case: Case) -> tuple[Case, Measurements]:
    """For `qspin check`: the data of a case, and the case as a fit would solve it at their rows.

    Raises InputError if they cannot be read, or do not suit the case. Nothing is solved.
    """
    case, data = matched(case, measurements_of(case), ())
    Readout(data, (case.data and case.data.contrast) or IDEAL, True)
    return Model(case, data).case, data


def _states(case: Case, name: str) -> bool:
    """Whether the key has a value of its own, as a rate that is left out has not."""
    try:
        return name in (case.parameters or ()) or at_path(case, name.split(".")) is not None
    except (AttributeError, LookupError, ValueError):
        return False


def _gaps(axis: Reals) -> float:
    """The span of an axis, in units of the gap between its first two values."""
    places = np.unique(axis)
    return float(np.ptp(places) / (places[1] - places[0])) if len(places) > 1 else 1.0


def _realizations_needed(count: int, residuals: Residuals) -> int | None:
    """How many would make their sampling negligible, rounded up to two digits."""
    if count < 2 or not (needed := max(count * residuals.sampling_excess(), 1.0)) < 1e15:
        return None
    unit: int = 10 ** max(int(math.log10(needed)) - 1, 0)
    return math.ceil(needed / unit) * unit
