"""What `fit` minimises: χ² of all its cases, as a function of the unknowns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.case.problems import InputError, Problem
from qspin_cli.design.inference import EXACT, Residuals, Rows
from qspin_cli.design.landscape import Evaluation, Landscape
from qspin_cli.design.prediction import Model, Prediction, Spread, here
from qspin_cli.design.readout import Readout
from qspin_cli.design.unknowns import Setting, Unknowns, Values
from qspin_cli.jobs.observer import Variable
from qspin_cli.maths.arrays import Reals

# So many places times rows are judged at once, which bounds the memory.
_VALUES_AT_ONCE = 2**21

# Data without sigma first count as if they scattered by this share of a bad miss. Their weights
# have settled once they change by less than the second share.
_FIRST_SCATTER, _SETTLED = 0.05, 1e-2

# The exact slopes of a mean cost about 15 values. So up to this many keys are searched on forward
# differences, over so many radians, and for a key of loss at most over this share of it.
_MOST_DIFFERENCES, _DIFFERENCE, _OF_A_LOSS = 6, 1e-6, 1e-3

# Differences cannot tell a key that is not fixed from one that is fixed as weakly as this.
_WEAK = 1e-3

# A case hardly feels a key if its slope, for each radian, is below this share of another case's.
_HARDLY = 0.01


class Experiment(NamedTuple):
    """One case of a fit, and its data."""

    setting: Setting
    model: Model
    readout: Readout


class Judged(NamedTuple):
    """The models at a minimum, and their statistics. Offsets and scales follow the unknowns."""

    x: Reals
    predictions: list[Prediction]
    residuals: Residuals
    scales: Reals  # (key,): ∫‖∂A‖


class Misfit(Landscape):
    """χ² = Σ |(offset + scale·model − data)/sigma|², over that of a bad miss in every row.

    Among several cases, one without sigma is weighted by its own scatter, which `reweigh` finds.
    """

    # A model that is even in a key has no slope on the bound 0, and could never leave it.
    reach = 0.99
    overshot = 0.2  # residuals that stay large can make the steps zigzag

    def __init__(
        self, experiments: Sequence[Experiment], unknowns: Unknowns, spread: Spread | None = None
    ) -> None:
        self.experiments, self.unknowns, self._spread = experiments, unknowns, spread or here
        self._readouts = readouts = [own.readout for own in experiments]
        self.rows = sum(readout.size for readout in readouts)
        self._unweighed = [own.data.sigma is None and len(readouts) > 1 for own in readouts]
        for readout, is_unweighed in zip(readouts, self._unweighed, strict=True):
            if is_unweighed:
                readout.weigh(_FIRST_SCATTER * readout.unit)
        self.forget()
        self.begin()

    @property
    def chi2_per_value(self) -> float:
        return sum(readout.chi2_of(readout.unit) for readout in self._readouts)

    @property
    def chi2_of_a_constant(self) -> float:
        return sum(readout.chi2_of() for readout in self._readouts)

    @property
    def is_noisy(self) -> bool:
        return any(own.model.case.noise for own in self.experiments)

    @property
    def is_of_means(self) -> bool:
        """Whether some case averages each row by itself, so that every value is dear."""
        return any(own.model.is_a_mean for own in self.experiments)

    def nodes(self, quiet: bool = False) -> float:
        """The work of one value, perhaps without the noise."""
        return sum((own.model.quiet() if quiet else own.model).nodes() for own in self.experiments)

    def forget(self) -> None:
        """Drops what it has kept, as a model has changed."""
        self._judged: Judged | None = None
        self._lowest: tuple[Reals, float, list[Prediction]] | None = None

    def _predictions(self, x: Reals, exact: bool = False) -> list[Prediction]:
        """Each case's model, with its slopes by all the unknowns."""
        lowest = self._lowest
        if lowest and np.array_equal(lowest[0], x) and not exact:
            return lowest[2]
        unknowns, values, found = self.unknowns, self.unknowns.values(x), []
        for setting, model, _ in self.experiments:
            has = np.array([name in setting.names for name in unknowns.names])
            variables = [own for own in unknowns.variables if own.name in setting.names]
            own = None if exact else self._by_differences(setting, model, values, variables)
            own = own or model.predict(setting.at(values), variables, self._spread, True)
            if model.case.observe:
                self._require_a_readout(own, setting.case.name)
            slopes, scales = np.zeros((len(x), model.rows)), np.zeros(len(has))
            slopes[unknowns.spread_out(has)], scales[has] = own.slopes, own.scales
            found.append(own._replace(slopes=slopes, scales=scales))
        return found

    def _require_a_readout(self, found: Prediction, name: str) -> None:
        """Raises InputError if `data.observable` is at fault for a value that is not finite."""
        has_values, is_tame = np.isfinite(found.P).all(), np.isfinite(found.scales).all()
        if not has_values or (is_tame and not np.isfinite(found.slopes).all()):
            lacks = "finite derivative" if has_values else "real value"
            message = f"has no {lacks} at some rows; change it, or the first guess"
            whose = ("cases", name) if len(self.experiments) > 1 else ()
            raise InputError(Problem(message, (*whose, "data", "observable")))

    def _by_differences(
        self, setting: Setting, model: Model, values: Values, variables: list[Variable]
    ) -> Prediction | None:
        """None unless that is cheaper, and each key has an effect and room to move."""
        unknowns, case = self.unknowns, setting.at(values)
        are_few = unknowns.is_number.all() and 0 < len(variables) <= _MOST_DIFFERENCES
        if not (model.is_a_mean and are_few and model.rows > _MOST_DIFFERENCES):
            return None
        scales = model.at_the_corners().predict(case, variables).scales
        steps = {}
        for (name, _), scale in zip(variables, scales.tolist(), strict=True):
            most = (
                _OF_A_LOSS * np.abs(values[name])
                if unknowns.is_loss[unknowns.places[name]]
                else 1e300
            )
            steps[name] = min(_DIFFERENCE / scale, float(most)) if scale else 0.0
        moves = [({**values, name: values[name] + step}, step) for name, step in steps.items()]
        each = {n: np.array([moved[n] for moved, _ in moves]) for n in steps}
        if not (all(steps.values()) and model.valid_places(setting, each).all()):
            return None
        found = model.predict(case, (), self._spread, sampling=True)
        slopes = [
            (model.predict(setting.at(moved), (), self._spread).P - found.P) / step
            for moved, step in moves
        ]
        return found._replace(slopes=np.array(slopes), scales=scales)

    def at(self, x: Reals) -> Evaluation:
        predictions, residuals, jacobians = self._predictions(x), [], []
        for readout, found in zip(self._readouts, predictions, strict=True):
            line = readout.line(found.P)
            residuals.append(readout.residuals(found.P, line))
            jacobians.append(readout.jacobian(found.P, found.slopes, line))
        size = math.sqrt(self.chi2_per_value)
        misses, jacobian = np.hstack(residuals) / size, np.hstack(jacobians) / size
        value, scales = float(misses @ misses), self._scales_of(predictions)
        if not self._lowest or value <= self._lowest[1]:
            self._lowest = x, value, predictions
        gradient = 2 * jacobian @ misses
        return Evaluation(x, value, value * size**2, gradient, misses, jacobian, scales)

    def _scales_of(self, predictions: list[Prediction]) -> Reals:
        """Each key's largest. A case that hardly feels a key, as an echo a detuning, has no say."""
        scales = np.array([found.scales for found in predictions])
        firsts = [place.start for place in self.unknowns.places.values()]
        slopes = [np.maximum.reduceat(np.abs(p.slopes).max(axis=1), firsts) for p in predictions]
        felt = np.array(slopes) / np.where(scales, scales, np.inf)
        return np.asarray((scales * ~(felt < _HARDLY * felt.max(axis=0))).max(axis=0))

    def values(self, places: Reals, quiet: bool = False) -> Reals:
        """The value at many vectors, (place, unknown). It is inf where a case has none."""
        total = np.zeros(len(places))
        for setting, model, readout in self.experiments:
            has = np.array([name in setting.names for name in self.unknowns.names])
            model = model.quiet() if quiet else model
            # Places that differ only in the other cases' keys are solved once.
            own, which = np.unique(places * has, axis=0, return_inverse=True)
            chi2 = []
            for part in np.array_split(
                own, min(len(own), 1 + len(own) * model.rows // _VALUES_AT_ONCE)
            ):
                P = model.many(setting, self.unknowns.columns(part), self._spread)
                chi2.append((readout.residuals(P, readout.line(P)) ** 2).sum(axis=1))
            total += np.concatenate(chi2)[which.ravel()]
        return np.asarray(np.nan_to_num(total / self.chi2_per_value, nan=np.inf))

    def reweigh(self, x: Reals) -> bool:
        """Weighs each case that has no sigma by its scatter here. Says whether that has changed."""
        has_changed, share = False, 1 - len(x) / self.rows
        predictions = self._predictions(x) if any(self._unweighed) else ()
        for readout, found, is_unweighed in zip(
            self._readouts, predictions, self._unweighed, strict=False
        ):
            if is_unweighed:
                misses = readout.residuals(found.P, readout.line(found.P)) / readout.weights[0]
                dof = max(share * readout.size - len(readout.own_slopes(found.P)), 1.0)
                scatter = max(math.sqrt(misses @ misses / dof), 100 * EXACT * readout.unit)
                if abs(scatter * readout.weights[0] - 1) > _SETTLED:
                    readout.weigh(scatter)
                    has_changed = True
        if has_changed:
            self._judged, self._lowest = None, (x, math.inf, list(predictions))
        return has_changed

    def judged(self, x: Reals) -> Judged:
        """The statistics at a minimum. Slopes are exact wherever that could show in them."""
        if not (self._judged and np.array_equal(self._judged.x, x)):
            self._judged = self._judge(x, exact=False)
            if self.is_of_means and self._judged.residuals.weakest < _WEAK:
                self._judged = self._judge(x, exact=True)
        return self._judged

    def _judge(self, x: Reals, exact: bool) -> Judged:
        unknowns, values = self.unknowns, self.unknowns.values(x)
        predictions = [
            found._replace(error=model.error(setting.at(values)))
            for found, (setting, model, _) in zip(
                self._predictions(x, exact), self.experiments, strict=True
            )
        ]
        misses, slopes, own_slopes, deviations = [], [], [], []
        reach, own_reach, floors = np.zeros(len(x)), list[float](), []
        realizations = max(len(found.deviations) for found in predictions)
        for readout, found in zip(self._readouts, predictions, strict=True):
            line, length = readout.line(found.P), float(np.linalg.norm(readout.weights))
            misses.append(-readout.residuals(found.P, line))
            slopes.append(readout.changes(found.slopes, line))
            own_slopes.append(readout.own_slopes(found.P))
            # Cases with one seed share their realizations, so these stand side by side.
            padded = np.pad(found.deviations, ((0, realizations - len(found.deviations)), (0, 0)))
            deviations.append(readout.changes(padded, line))
            gain = float(np.linalg.norm(line.scale))
            reach += gain * length * unknowns.spread_out(found.scales / unknowns.counts)
            own_reach += [length] * len(own_slopes[-1])
            floors.append(readout.weights[0] * np.array([gain * found.error, readout.unit * EXACT]))
        residuals = Residuals(
            Rows.of([readout.data for readout in self._readouts]),
            np.hstack(misses),
            np.vstack([np.hstack(slopes), _side_by_side(own_slopes)]).T,
            np.append(reach, own_reach),
            np.hstack(deviations),
            *np.max(floors, axis=0).tolist(),
        )
        scales = np.max([found.scales for found in predictions], axis=0)
        return Judged(x, predictions, residuals, scales)


def _side_by_side(blocks: list[Reals]) -> Reals:
    """The block-diagonal matrix. SciPy's takes a fifth of a second to import."""
    return np.block(
        [[a if a is b else np.zeros((len(a), b.shape[1])) for b in blocks] for a in blocks]
    )
