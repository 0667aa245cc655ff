"""What `fit` minimises: χ² of all its cases, as a function of the unknowns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.design.inference import EXACT, Residuals, Rows
from qspin_cli.design.landscape import Evaluation, Landscape
from qspin_cli.design.prediction import Model, Prediction, Spread, here
from qspin_cli.design.readout import Readout
from qspin_cli.design.unknowns import Setting, Unknowns
from qspin_cli.maths.arrays import Reals

# So many places times rows are judged at once, which bounds the memory.
_VALUES_AT_ONCE = 2**21

# Data without sigma first count as if they scattered by this share of a bad miss. Their weights
# have settled once they change by less than the second share.
_FIRST_SCATTER, _SETTLED = 0.05, 1e-3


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

    def nodes(self) -> float:
        """The work of one value."""
        return sum(own.model.nodes() for own in self.experiments)

    def begin(self) -> None:
        self._judged: Judged | None = None
        self._lowest: tuple[Reals, float, list[Prediction]] | None = None
        super().begin()

    def _predictions(self, x: Reals) -> list[Prediction]:
        """Each case's model, with its slopes by all the unknowns."""
        if self._lowest and np.array_equal(self._lowest[0], x):
            return self._lowest[2]
        unknowns, values, found = self.unknowns, self.unknowns.values(x), []
        for setting, model, _ in self.experiments:
            has = np.array([name in setting.names for name in unknowns.names])
            variables = [own for own in unknowns.variables if own.name in setting.names]
            own = model.predict(setting.at(values), variables, self._spread)
            slopes, scales = np.zeros((len(x), model.rows)), np.zeros(len(has))
            slopes[unknowns.spread_out(has)], scales[has] = own.slopes, own.scales
            found.append(own._replace(slopes=slopes, scales=scales))
        return found

    def at(self, x: Reals) -> Evaluation:
        predictions, residuals, jacobians = self._predictions(x), [], []
        for readout, found in zip(self._readouts, predictions, strict=True):
            line = readout.line(found.P)
            residuals.append(readout.residuals(found.P, line))
            jacobians.append(readout.jacobian(found.P, found.slopes, line))
        size = math.sqrt(self.chi2_per_value)
        misses, jacobian = np.hstack(residuals) / size, np.hstack(jacobians) / size
        value, scales = float(misses @ misses), np.max([p.scales for p in predictions], axis=0)
        if not self._lowest or value <= self._lowest[1]:
            self._lowest = x, value, predictions
        gradient = 2 * jacobian @ misses
        return Evaluation(x, value, value * size**2, gradient, misses, jacobian, scales)

    def values(self, places: Reals) -> Reals:
        """The value at many vectors, (place, unknown). It is inf where a case has none."""
        total = np.zeros(len(places))
        for setting, model, readout in self.experiments:
            has = np.array([name in setting.names for name in self.unknowns.names])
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
            self._judged = self._lowest = None
            self.first = self.at(self.first.x)
        return has_changed

    def judged(self, x: Reals) -> Judged:
        if self._judged and self._judged.x is x:
            return self._judged
        unknowns, values = self.unknowns, self.unknowns.values(x)
        predictions = [
            found._replace(error=model.error(setting.at(values)))
            for found, (setting, model, _) in zip(
                self._predictions(x), self.experiments, strict=True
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
            floors.append([gain * found.error, readout.unit * EXACT] * readout.weights[:1])
        residuals = Residuals(
            Rows.of([readout.data for readout in self._readouts]),
            np.hstack(misses),
            np.vstack([np.hstack(slopes), _side_by_side(own_slopes)]).T,
            np.append(reach, own_reach),
            np.hstack(deviations),
            *np.max(floors, axis=0).tolist(),
        )
        scales = np.max([found.scales for found in predictions], axis=0)
        self._judged = Judged(x, predictions, residuals, scales)
        return self._judged


def _side_by_side(blocks: list[Reals]) -> Reals:
    """The block-diagonal matrix. SciPy's takes a fifth of a second to import."""
    return np.block(
        [[a if a is b else np.zeros((len(a), b.shape[1])) for b in blocks] for a in blocks]
    )
