"""What `optimize` minimises, with its gradient: a mean over robust values and realizations."""

import math
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError
from qspin_cli.case.variables import admissible, is_samples
from qspin_cli.design.batches import PointBatch, batches
from qspin_cli.design.unknowns import Unknowns, as_point, ends_of, is_normalised, validated
from qspin_cli.engine.plan import Plan
from qspin_cli.engine.sweep import Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.evolution.derivatives.generators import stack_of
from qspin_cli.evolution.derivatives.walk import planned
from qspin_cli.jobs.figures_of_merit import energy, moving_aim, number
from qspin_cli.jobs.motions import Derivatives, at_the_end, by_keys, derivatives_of, walked
from qspin_cli.jobs.target_arrays import initial_state
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.dual import Dual, linearly, value_of
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.observe.infidelity import Aim, evolved, miss

# Residuals are kept while their Jacobian has up to so many entries, and so many rows or columns.
_MOST_ENTRIES, _MOST_RANK = 2**23, 500

# Half a turn from the target, a residual does not say which way to go. It is stretched this far.
_MOST_STRETCH = 1e3


class Evaluation(NamedTuple):
    """The objective and its derivatives at one vector of unknowns."""

    value: float  # what is minimised, with the penalty
    figure: float  # the infidelity, or the quantity that is maximised
    penalty: float
    gradient: Reals
    residuals: Reals | None  # a step that brings these to 0 reaches the target
    jacobian: Reals | None  # (unknown, residual)
    scales: Reals  # of the variables, as in `Derivatives`
    exact: bool = True  # or else the gradient and the Jacobian are those of a point nearby


class Objective:
    """The function that a search minimises.

    It makes only the quick checks of a point, unless it `is_strict` and validates each in full.
    """

    def __init__(self, case: Case, unknowns: Unknowns) -> None:
        assert case.optimize is not None
        self.case, self.request, self.unknowns = case, case.optimize, unknowns
        grids = np.meshgrid(*(values for _, values in self.request.robust), indexing="ij")
        self.points = {n: x.ravel() for (n, _), x in zip(self.request.robust, grids, strict=True)}
        self._count = grids[0].size if grids else 1
        self.only_samples = all(map(is_samples, unknowns.names))
        self.is_strict = False
        self._aims: dict[int, Aim] = {}
        self._plans: dict[tuple[int, ...], Plan] = {}
        self.is_linear = self.only_samples and not (
            case.noise or any(is_normalised(case, name) for name in unknowns.names)
        )
        self._unit = abs(case.S1 - case.S0)  # the most that can be stored
        if self.request.maximize == "power":
            self._unit /= (case.stop or 0.0) - case.start
        rows = 9 * self._count * (case.noise.count if case.noise else 1)
        size = len(unknowns.guess)
        rows += 2 * size * bool(self.request.penalty)
        self.has_residuals = not self.request.maximize and (
            rows * size <= _MOST_ENTRIES and min(rows, size) <= _MOST_RANK
        )

    def reaches(self, found: Evaluation, goal: float) -> bool:
        if self.request.maximize:
            return found.figure >= goal
        return found.figure + found.penalty <= goal

    def is_valid(self, x: Reals) -> bool:
        """Whether the case passes every check, also at the ends of its robust values."""
        if self.is_linear:  # any finite samples will do
            return True
        try:
            case = validated(self.case, self.unknowns.values(x))
            for point in ends_of(self.points) if self.points else ():
                validated(with_value(case, "optimize", None), point)
        except InputError:
            return False
        return True

    def tried(self, x: Reals) -> Evaluation | None:
        """The evaluation, or None where the case is not valid."""
        if self.is_strict and not self.is_valid(x):
            return None
        try:
            found = self.at(x)
        except (InputError, Fault):
            return None
        return found if math.isfinite(found.value + found.gradient.sum()) else None

    @np.errstate(all="ignore")
    def at(self, x: Reals) -> Evaluation:
        nominal = self.case.at(**as_point(self.case, self.unknowns.values(x)))
        figure: Any = 0.0
        residuals, scales = list[Dual](), np.zeros(len(self.unknowns.names))
        for batch in batches(nominal, self.points):
            if not (self.only_samples or admissible(nominal.at(**batch.point)).all()):
                raise InputError("gives a key a value that it cannot have; narrow the bounds")
            total, scale = self._of_batch(nominal, batch, x, residuals)
            figure, scales = figure + total * (batch.size / self._count), np.maximum(scales, scale)
        value = figure
        if self.request.maximize:
            value = (self.request.maximize != "power") - figure / self._unit
        penalty, slopes = self._penalty(x, residuals)
        return Evaluation(
            float(value.value) + penalty,
            float(figure.value),
            penalty,
            value.slope + slopes,
            np.concatenate([r.value for r in residuals]) if self.has_residuals else None,
            np.hstack([r.slope for r in residuals]) if self.has_residuals else None,
            scales,
        )

    def _of_batch(
        self, nominal: Case, batch: PointBatch, x: Reals, residuals: list[Dual]
    ) -> tuple[Any, Reals]:
        """The mean figure, and the scales. It adds to the residuals."""
        mean: Any = 0.0
        for Z in batch.groups:
            found = derivatives_of(
                nominal,
                batch.point,
                self.unknowns.variables,
                at_the_end,
                Z,
                panels=self._plan(batch, x),
            )
            share = 1.0 if Z is None or not nominal.noise else len(Z) / nominal.noise.count
            if self.request.maximize == "ergotropy":  # under noise it is that of the mean state
                each = evolved(found.maps, by_keys(found, initial_state))
                mean = mean + share * (each if Z is None else linearly(_over_realizations, each))
                continue
            if self.request.maximize:
                each = _charge(found, self.request.maximize)
            else:
                each, own = miss(found.maps, self._aim(found, nominal, batch))
                if self.has_residuals:
                    weight = share * batch.size / self._count / own.value.shape[1]
                    slopes = own.slope.reshape(len(own.slope), -1)
                    residuals.append(Dual(_arcs(own.value), slopes) * weight**0.5)
            mean = mean + share * linearly(_over_members, each)
        if self.request.maximize == "ergotropy":
            mean = linearly(_over_members, _ergotropy(found, mean))
        return mean, found.scale

    def _plan(self, batch: PointBatch, x: Reals) -> Plan | None:
        """Panels to reuse if H is linear in the unknowns: those of flat tables at least as high."""
        if not self.is_linear:
            return None
        values = self.unknowns.values(x)
        powers = [math.frexp(float(np.abs(own).max()) or 1.0)[1] for own in values.values()]
        if (key := (batch.rows.start, *powers)) not in self._plans:
            flat = {n: np.full(len(values[n]), 2.0**p) for n, p in zip(values, powers, strict=True)}
            case = self.case.at(**as_point(self.case, flat)).at(**batch.point)
            stop: Any = case.stop
            self._plans[key] = planned(
                compile_system(walked(case)), case.start, stop, case.tolerance, []
            )
        return self._plans[key]

    def glanced(self, x: Reals, nearby: Evaluation) -> Evaluation | None:
        """The value and the residuals alone, at a third of the cost, where that is possible."""
        if not (self.is_linear and self.has_residuals) or self.request.penalty:
            return self.tried(x)
        nominal = self.case.at(**as_point(self.case, self.unknowns.values(x)))
        figure, residuals = 0.0, []
        for batch in batches(nominal, self.points):
            panels = self._plan(batch, x)
            assert panels is not None
            system = compile_system(walked(nominal.at(**batch.point)))
            maps = sweep(system, panels, panels.knots[-1:], (), Wanted(maps=None)).maps
            each, own = miss(stack_of(maps).transpose(2, 3, 0, 1), self._aims[batch.rows.start])
            weight = batch.size / self._count / own.shape[1]
            figure += weight * float(each.sum())
            residuals.append(_arcs(own) * weight**0.5)
        return nearby._replace(
            value=figure, figure=figure, residuals=np.concatenate(residuals), exact=False
        )

    def _aim(self, found: Derivatives, nominal: Case, batch: PointBatch) -> Aim:
        """The target in the lab frame. Samples do not move it, so it is then found once."""
        if not self.only_samples or batch.rows.start not in self._aims:
            self._aims[batch.rows.start] = moving_aim(found, nominal, at_the_end)
        return self._aims[batch.rows.start]

    def _penalty(self, x: Reals, residuals: list[Dual]) -> tuple[float, Reals]:
        """The penalty and its gradient. It adds to the residuals."""
        total, gradient, weights = 0.0, np.zeros(len(x)), self.request.penalty
        for name, imaginary in self.unknowns.variables if weights else ():
            if not weights or not is_samples(name):
                continue
            place = self.unknowns.places[name]
            for own in np.arange(place.start, place.stop).reshape(1 + imaginary, -1):
                steps, power = np.diff(x[own]), weights.power / len(own)
                total += power * float(x[own] @ x[own]) + weights.roughness * float(steps @ steps)
                gradient[own] += 2 * power * x[own]
                gradient[own] -= 2 * weights.roughness * np.diff(steps, prepend=0.0, append=0.0)
                if self.has_residuals:
                    unit = np.eye(len(x))[:, own]
                    rows = np.hstack([power**0.5 * unit, weights.roughness**0.5 * np.diff(unit)])
                    residuals.append(Dual(x @ rows, rows))
        return total, gradient


def _over_members(x: Reals) -> Reals:
    return np.asarray(x.sum(axis=(-2, -1)) / x.shape[-1])


def _over_realizations(states: Reals) -> Reals:
    return np.asarray(states.mean(axis=-2, keepdims=True))


def _arcs(chords: Reals) -> Reals:
    """The residuals stretched from chords to arcs, so that one Newton step goes all the way."""
    is_gate = chords.shape[-1] == 9
    squared = np.minimum((chords * chords).sum(axis=-1, keepdims=True) * (1.5 if is_gate else 1), 1)
    stretch = 1 / np.maximum(np.sinc(2 / math.pi * np.arcsin(np.sqrt(squared))), 1 / _MOST_STRETCH)
    return np.asarray(chords * stretch).ravel()


def _charge(found: Derivatives, quantity: str) -> Any:
    """ΔE, or the mean power with which it has risen."""
    if quantity == "energy":
        return energy(found)
    unit = np.broadcast_to(np.eye(found.maps.value.shape[-1]), found.maps.value.shape)
    at_start = energy(found._replace(maps=Dual(unit, np.zeros(found.maps.slope.shape))))
    return (energy(found) - at_start) / number(found, lambda case: case.stop - case.start)  # type: ignore[operator]


def _ergotropy(found: Derivatives, state: Any) -> Any:
    splitting = number(found, lambda case: case.S1 - case.S0)
    x, y, z = (state[..., k] for k in (1, 2, 3))
    length = np.sqrt(x * x + y * y + z * z + 1e-300)
    return abs(splitting) / 2 * (length - np.sign(value_of(splitting)) * z)
