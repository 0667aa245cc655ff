"""What `optimize` minimises, with its gradient: a mean over robust values and realizations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.design import INFIDELITY, OF_THE_BATTERY
from qspin_cli.case.numbers import grid_values
from qspin_cli.case.paths import is_samples
from qspin_cli.case.states import depends_on_H
from qspin_cli.design.landscape import Evaluation, Landscape
from qspin_cli.design.runs import Batch, Draws, batches
from qspin_cli.design.unknowns import Unknowns, as_point
from qspin_cli.engine.maps import identity
from qspin_cli.evolution import Walk
from qspin_cli.jobs.motions import walked
from qspin_cli.jobs.observer import Observer, Variable, at_the_end
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.maths.dual import Dual, linearly, slope_of, value_of
from qspin_cli.observe.observables import OBSERVABLES, State, mean_state, observable_named, observe
from qspin_cli.observe.targets import Aim, miss

# The infidelity at which a search ends unless it has a `goal`. U itself is then right to 1e-6.
DEFAULT_GOAL = 1e-12

# Residuals are kept while their Jacobian has up to so many entries, and so many rows or columns.
_MOST_ENTRIES, _MOST_RANK = 2**23, 500

# Half a turn from the target, a residual does not say which way to go. It is stretched this far.
_MOST_STRETCH = 1e3


class _Figures(NamedTuple):
    """A quantity at the end of the run, at the points of one batch."""

    each: Numbers  # (1, point or 1), and a `Dual` if there are variables
    residuals: list[Dual]  # of the infidelity, weighted for the mean over all points
    scales: Reals


class Objective(Landscape):
    """The value (± figure/full + penalty − zero)/size, where the figure is the optimised quantity.

    `full` is a full charge for an energy, and otherwise 1. For a plain observable the size is 1.
    An expression has the user's units, so its size is how much it changes in a radian.
    """

    def __init__(self, case: Case, unknowns: Unknowns) -> None:
        assert case.optimize is not None
        self.case, self.request, self.unknowns = case, (request := case.optimize), unknowns
        grids = np.meshgrid(*(grid_values(grid) for _, grid in request.robust), indexing="ij")
        self.points = {n: x.ravel() for (n, _), x in zip(request.robust, grids, strict=True)}
        self._count, self._draws = grids[0].size if grids else 1, Draws()
        self._aims, self._walks = dict[int, Aim](), dict[tuple[int, ...], Walk]()
        self.noise_floor = 10 * max(case.tolerance, 1e-12)  # of the value

        quantity, size = request.quantity, len(unknowns.guess)
        rows = 9 * self._count * (case.noise.count if case.noise else 1)
        rows += 2 * size * bool(request.penalty)
        self._has_residuals = (quantity, request.maximize) == (INFIDELITY, None) and (
            rows * size <= _MOST_ENTRIES and min(rows, size) <= _MOST_RANK
        )
        name = OF_THE_BATTERY.get(quantity) or case.observed().get(quantity, quantity)
        observable = observable_named(name) if isinstance(name, str) else None
        full = abs(case.S1 - case.S0) if observable and observable.unit == "energy" else 1.0
        full /= (case.stop or 0.0) - case.start if quantity == "power" else 1.0
        observable = observable if full else None  # heat may flow between equal levels too
        self._weight = (-1 if request.maximize else 1) / (full or 1.0)
        self._zero, self._size = -float(bool(request.maximize) and quantity != "power"), 1.0
        self.begin()
        if not observable:
            self._find_the_size()

    def _find_the_size(self) -> None:
        """Makes the value 1 at the first guess, and its slope about 1 there or nearby."""
        x, steps = self.first.x, self.steps()
        nearby = (self.tried(x + k * steps, x) for k in (0.3, -0.3))
        slopes = [np.linalg.norm(own.gradient * steps) for own in (self.first, *nearby) if own]
        self._size = float(max(slopes)) or 1.0
        self._zero += self.first.value - self._size
        self.first = self.at(x)

    def reaches(self, found: Evaluation) -> bool:
        """Whether the search has reached its goal."""
        request = self.request
        if request.maximize:
            return request.goal is not None and found.figure >= request.goal
        goal = DEFAULT_GOAL if request.quantity == INFIDELITY else -math.inf
        goal = goal if request.goal is None else request.goal
        return found.figure + self.penalty(found.x)[0] <= goal

    @np.errstate(all="ignore")
    def at(self, x: Reals) -> Evaluation:
        unknowns = self.unknowns
        nominal = unknowns.settings[0].at(unknowns.values(x))
        penalty, gradient, residuals = self.penalty(x, self._has_residuals)
        figure, scales = 0.0, np.zeros(len(unknowns.names))
        for batch in batches(nominal, self.points):
            like, share = self._like(batch, x), batch.size / self._count
            found = self._figures(nominal, batch, self.request.quantity, unknowns.variables, like)
            mean = linearly(lambda array: array.mean(axis=(-2, -1)), found.each)
            figure += share * float(value_of(mean))
            gradient = gradient + share * self._weight * slope_of(mean)
            residuals, scales = found.residuals + residuals, np.maximum(scales, found.scales)
        jacobian = np.hstack([r.slope for r in residuals]) if self._has_residuals else None
        return Evaluation(
            x,
            (self._weight * figure + penalty - self._zero) / self._size,
            figure,
            unknowns.pulled_back(x, gradient) / self._size,
            np.concatenate([r.value for r in residuals]) if self._has_residuals else None,
            None if jacobian is None else unknowns.pulled_back(x, jacobian),
            scales,
        )

    def figures(self, case: Case, quantity: str) -> Reals:
        """A quantity at each combination of the robust values, without derivatives."""
        parts = (
            np.broadcast_to(self._figures(case, batch, quantity).each[0], batch.size)
            for batch in batches(case, self.points)
        )
        return np.concatenate(list(parts), dtype=float)

    def _figures(
        self,
        nominal: Case,
        batch: Batch,
        quantity: str,
        variables: Sequence[Variable] = (),
        like: Walk | None = None,
    ) -> _Figures:
        """Under noise the infidelity and ΔE are means, and all else is of the mean state."""
        observer, scales = Observer(nominal, batch.point, variables), np.zeros(len(variables))
        count = nominal.noise.count if nominal.noise else 1
        sums, states, residuals = list[Numbers](), list[State](), list[Dual]()
        for Z in self._draws.of(observer.case):
            maps, _, scale, flows = observer.solve(at_the_end, Z, like=like)
            scales = np.maximum(scales, scale)
            if quantity == INFIDELITY:
                each, chords = miss(maps, self._aim(observer, batch))
                if variables and self._has_residuals:
                    members = count if nominal.noise else np.shape(chords)[1]
                    slopes = slope_of(chords).reshape(observer.keys, -1)
                    weight = math.sqrt(batch.size / self._count / members)
                    residuals.append(Dual(_arcs(value_of(chords)) * weight, slopes * weight))
            elif OF_THE_BATTERY.get(quantity) == "delta_E":
                each = _charge(observer, maps, flows, quantity)
            else:
                state = observer.state(maps, at_the_end, flows)
                states.append(state if Z is None else state.summed())
                continue
            sums.append(each if Z is None else linearly(_over_members, each))
        if not states:
            return _Figures(sum(sums[1:], sums[0]) / count, residuals, scales)
        reading = observer.read(mean_state(states, count))
        if quantity in OF_THE_BATTERY:  # whatever the case's parameters are called
            return _Figures(OBSERVABLES[OF_THE_BATTERY[quantity]].function(reading), [], scales)
        return _Figures(observe(observer.case.observed()[quantity], reading), [], scales)

    def _like(self, batch: Batch, x: Reals) -> Walk | None:
        """A walk to lend its panels if H is linear in the unknowns: that of higher, flat tables."""
        if not self.unknowns.are_free or self.case.noise or self.case.average or self.case.baths:
            return None
        values = {name: np.abs(own) for name, own in self.unknowns.values(x).items()}
        powers = [
            math.frexp(float(own.max()))[1] if own.any() else -1000 for own in values.values()
        ]
        if (key := (batch.rows.start, *powers)) not in self._walks:
            flat = {n: np.full(len(values[n]), 2.0**p) for n, p in zip(values, powers, strict=True)}
            case = self.case.at(**as_point(self.case, flat)).at(**batch.point)
            assert case.stop is not None
            self._walks[key] = Walk(walked(case), case.start, case.stop, case.tolerance)
        return self._walks[key]

    def _aim(self, observer: Observer, batch: Batch) -> Aim:
        """The target in the lab frame. It is found once if samples vary, and do not move it."""
        target = self.case.target
        moves = not self.unknowns.are_free or depends_on_H(self.case.initial)
        if moves or (target and depends_on_H(target.state)) or batch.rows.start not in self._aims:
            self._aims[batch.rows.start] = observer.aim(at_the_end)
        return self._aims[batch.rows.start]

    def penalty(self, x: Reals, as_squares: bool = False) -> tuple[float, Reals, list[Dual]]:
        """The penalty, its gradient, and if asked the residuals whose squares add up to it."""
        total, gradient, residuals, weights = 0.0, np.zeros(len(x)), [], self.request.penalty
        x = self.unknowns.bent(x)
        for name, imaginary in self.unknowns.variables:
            if not weights or not is_samples(name):
                continue
            place = self.unknowns.places[name]
            for own in np.arange(place.start, place.stop).reshape(1 + imaginary, -1):
                steps, power = np.diff(x[own]), weights.power / len(own)
                total += power * float(x[own] @ x[own]) + weights.roughness * float(steps @ steps)
                gradient[own] += 2 * power * x[own]
                gradient[own] -= 2 * weights.roughness * np.diff(steps, prepend=0.0, append=0.0)
                if as_squares:
                    unit = np.eye(len(x))[:, own]
                    rows = np.hstack([power**0.5 * unit, weights.roughness**0.5 * np.diff(unit)])
                    residuals.append(Dual(x @ rows, rows))
        return total, gradient, residuals


def _over_members(x: Reals) -> Reals:
    return np.asarray(x.sum(axis=-1, keepdims=True))


def _arcs(chords: Reals) -> Reals:
    """The residuals stretched from chords to arcs, so that one Newton step goes all the way."""
    is_gate = chords.shape[-1] == 9
    squared = np.minimum((chords * chords).sum(axis=-1, keepdims=True) * (1.5 if is_gate else 1), 1)
    stretch = 1 / np.maximum(np.sinc(2 / math.pi * np.arcsin(np.sqrt(squared))), 1 / _MOST_STRETCH)
    return np.asarray(chords * stretch).ravel()


def _charge(observer: Observer, maps: Numbers, flows: Numbers | None, quantity: str) -> Numbers:
    """ΔE, or for `power` the mean rate at which it has risen since the start."""

    def energy(maps: Numbers) -> Numbers:
        state = observer.state(maps, at_the_end, flows)
        return OBSERVABLES["delta_E"].function(observer.read(state))

    if quantity == "energy":
        return energy(maps)
    at_the_start = energy(identity(np.shape(maps)[1])[:, :, None, None])
    span = observer.number(lambda own: at_the_end(own) - own.start)
    power: Numbers = (energy(maps) - at_the_start) / span
    return power
