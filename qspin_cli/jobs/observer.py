"""From a case to what is observed of it: `Observer` is the one route that every job takes.

    observer = Observer(case, point, variables)
    solved = observer.solve(at_the_end)            # maps, through `evolve`
    reading = observer.read(observer.state(solved.maps, at_the_end))
    observer.observed(reading)                     # by name, each (time, member)

A point of arrays makes it a batch, and `variables` make every number on the way a `Dual`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError, show
from qspin_cli.case.states import BlochState, Initial
from qspin_cli.case.variables import is_samples, value_at
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.evolution import Walk, evolve
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import Numbers, Parameter, Reals
from qspin_cli.maths.dual import (
    Dual,
    NoDerivative,
    NumberOrDual,
    holds_dual,
    linearly,
    slope_of,
    stacked,
    value_of,
)
from qspin_cli.maths.expressions import Tree, names_in
from qspin_cli.noise.realizations import Realizations
from qspin_cli.observe.observables import Reading, State, observe
from qspin_cli.observe.targets import Aim, channels, evolved, ideal_gate, ideal_state, miss, moving

if TYPE_CHECKING:
    from qspin_cli.evolution.derivatives.motion import FreeSamples, Motion

# The output times of a case, shape (time, member or 1). They may move with its keys.
Times: TypeAlias = Callable[[Case], Numbers]
_NONE: Reals = np.empty(0)


def _with_axes(x: Parameter, count: int) -> Numbers:
    """A number or an array, with axes of the length 1 in front to make up the count."""
    found: Numbers = linearly(lambda array: np.array(array, ndmin=count), x * 1.0)
    return found


def at_the_end(case: Case) -> Numbers:
    """The last time of a case or a batch, as `Times`."""
    assert case.stop is not None
    return _with_axes(case.stop, 2)


class Variable(NamedTuple):
    """A key or a parameter to differentiate by. An `imaginary` part follows the real one."""

    name: str
    imaginary: bool = False


class Solved(NamedTuple):
    """The maps of a case, and how far they and their derivatives can be trusted."""

    maps: Numbers  # (2, column, time, member)
    error: Reals  # of any entry: (member,), or with variables that of the slopes, (variable,)
    scale: Reals = _NONE  # (variable,): ∫‖∂A‖, the radians by which a unit of it can turn the state


class Observer:
    """Solves and reads the case `nominal.at(**point)`, with derivatives by any `variables`.

    Here a *key* is one real number: a part of a variable, or of one of its samples. The frame of a
    target follows the levels of `nominal`, and not those of the point.
    """

    def __init__(
        self,
        nominal: Case,
        point: Mapping[str, object] | None = None,
        variables: Sequence[Variable] = (),
    ) -> None:
        self.nominal, self.variables = nominal, variables
        self.case = case = nominal.at(**point) if point else nominal
        self.places: list[slice] = []  # of each variable among the keys
        self.keys = 0
        # By key, unless it is a sample: the case with that key's `Dual`, and the same of `nominal`.
        self._moved: dict[int, tuple[Case, Case]] = {}
        for name, imaginary in variables:
            first, units = self.keys, (1.0, 1j)[: 1 + imaginary]
            self.keys += len(units) * (len(value_at(case, name)) if is_samples(name) else 1)
            self.places.append(slice(first, self.keys))
            for key, unit in enumerate(() if is_samples(name) else units, first):
                with _refusing(name):
                    moved = nominal.at(**{**(point or {}), name: Dual(+value_at(case, name), unit)})
                    frame = nominal
                    if case.target and holds_dual((moved.S0, moved.S1)):
                        frame = nominal.at(**{name: Dual(+value_at(nominal, name), unit)})
                self._moved[key] = moved, frame

    def solve(
        self,
        times: Times,
        Z: Reals | None = None,
        progress: Progress = unreported,
        like: Walk | None = None,
    ) -> Solved:
        """The maps at ascending times. With noise, the members are the realizations `Z`.

        A walk of a `like` case lends its panels, which will do if only tables' samples differ.
        """
        case, outputs = self.case, np.asarray(times(self.case), float)
        span = case.start, outputs[-1] if outputs.shape[1] > 1 else float(outputs[-1, 0])
        if not self.variables:
            generator = case.generator() if Z is None else Realizations(case).generator(Z)
            lent = like and not generator.blocks and like.of(generator)
            found = (lent or evolve(generator, *span, case.tolerance)).at(outputs, (), progress)
            return Solved(found.values, found.error)
        from qspin_cli.jobs.motions import free_samples, motion_of, walked  # few runs need it

        motions, firsts = list["Motion | FreeSamples"](), []
        for (name, imaginary), place in zip(self.variables, self.places, strict=True):
            firsts.append(len(motions))
            if is_samples(name):
                motions.append(free_samples(case, name, imaginary))
                continue
            with _refusing(name):
                for key in range(place.start, place.stop):
                    motions.append(motion_of(self._moved[key][0], case, times, outputs, Z))
        with _refusing(*(name for name, _ in self.variables)):
            generator = walked(case, Z)
            walk = like.of(generator) if like else Walk(generator, *span, case.tolerance)
            maps, error, scale = walk.derivative(outputs, motions, progress)
        return Solved(
            moving(maps.value, maps.slope),
            *(np.maximum.reduceat(x, firsts) for x in (error, scale)),
        )

    def _with_slopes(self, quantity: Callable[[Case, Case], Numbers]) -> Numbers:
        """An array (time or 1, member or 1, ...) made from the case and from the nominal one."""
        value = quantity(self.case, self.nominal)
        each = {key: quantity(*cases) for key, cases in self._moved.items()}
        if not (slopes := {key: slope_of(x) for key, x in each.items() if isinstance(x, Dual)}):
            return value
        shape = np.broadcast_shapes(np.shape(value), *map(np.shape, slopes.values()))
        slope = np.zeros((self.keys, *shape), np.result_type(value, *slopes.values()))
        for key, own in slopes.items():
            slope[key] = own
        return moving(value, slope)

    def number(self, of_case: Callable[[Case], Parameter]) -> Parameter:
        """A number of the case, with its slope by each key."""
        if not self._moved:
            return +of_case(self.case)
        return self._with_slopes(lambda case, _: _with_axes(of_case(case), 2))

    def _decays(self) -> bool:
        """Whether the qubit is lost, or would be if a key grew."""
        cases = self.case, *(moved for moved, _ in self._moved.values())
        return any(holds_dual(case.decay) or np.any(_is_decaying(case)) for case in cases)

    def aim(self, times: Times) -> Aim:
        """The case's target at the times, in the lab frame."""
        case, target = self.case, self.case.target
        assert target is not None
        ideal = self._with_slopes(lambda own, nominal: _ideal(own, nominal, times(own)))
        unitary = not (case.relaxation or self._decays())
        if target.state is None:
            return Aim(ideal, None, unitary)
        return Aim(ideal, self._initial(), unitary and not isinstance(case.initial, BlochState))

    def _initial(self) -> Numbers:
        """The state at the start, as (Tr ρ, x, y, z) along the last of three axes."""

        return self._with_slopes(
            lambda case, _: _with_axes(stacked([1.0, *_bloch(case.initial)], -1), 3)
        )

    def state(self, maps: Numbers, times: Times) -> State:
        """The state that maps at these times make of `initial`."""
        if any(holds_dual(moved.initial) for moved, _ in self._moved.values()):
            state = State.of_bloch(evolved(channels(maps), self._initial()))
        else:
            state = State.after(maps, self.case.state)
        if not self.case.target:
            return state
        found = miss(maps, self.aim(times)).infidelity
        return state._replace(
            more={"infidelity": found if self.variables else np.maximum(found, 0.0)}
        )

    def read(self, state: State, *others: Tree) -> Reading:
        """A state with the case's numbers, for its observables and any `others`."""
        case, lost = self.case, 0.0
        if self._decays():
            lost = 1 - state.lower - state.upper
            lost = lost - value_of(lost) * np.logical_not(_is_decaying(case))  # its rounding
        trees = (*case.observed().values(), *others) if case.parameters else ()
        names = {name for tree in trees for name in names_in(tree)} & {*(case.parameters or ())}
        parameters = {name: self.number(partial(_parameter, name)) for name in names}
        S0, S1 = self.number(lambda own: own.S0), self.number(lambda own: own.S1)
        return Reading(*state, lost, S0, S1, parameters)

    def observed(self, reading: Reading) -> dict[str, Numbers]:
        """What the case's `observe` asks for, by name."""
        return {name: observe(tree, reading) for name, tree in self.case.observed().items()}


def _parameter(name: str, case: Case) -> Parameter:
    assert case.parameters is not None
    value: Parameter = case.parameters[name]
    return value


def _is_decaying(case: Case) -> bool | Numbers:
    """For each member, whether it has a `decay`."""
    return isinstance(case.decay, tuple) or case.decay != 0


@contextmanager
def _refusing(*names: str) -> Iterator[None]:
    """Turns a missing derivative into an InputError that names the keys."""
    try:
        with np.errstate(all="ignore"):
            yield
    except NoDerivative as error:
        raise InputError(
            f"{' or '.join(map(show, names))} has no derivative here, as it moves"
            f" {error.what}; scan it instead"
        ) from None


def _bloch(state: Initial) -> list[NumberOrDual]:
    """x, y and z of a state as it was typed."""
    if isinstance(state, BlochState):
        return list(state.bloch)
    top, bottom = state
    lower, upper = (np.real(x * np.conj(x)) for x in state)
    coherence = 2 * np.conj(top) * bottom
    return [x / (lower + upper) for x in (np.real(coherence), np.imag(coherence), lower - upper)]


def _ideal(case: Case, nominal: Case, times: Numbers) -> Numbers:
    """The target in the lab frame. The rotating frame removes the free motion of `nominal`."""
    target, splitting, elapsed = case.target, nominal.S0 - nominal.S1, times - case.start
    assert target is not None
    angle: Numbers = np.zeros((1, 1))
    if target.frame == "rotating" and splitting:
        exact = reduced_product(float(value_of(splitting)), value_of(elapsed))
        rough = splitting * elapsed
        angle = moving(exact, rough.slope) if isinstance(rough, Dual) else exact
    if target.state is None:
        return ideal_gate(target.matrix(), angle)
    return ideal_state(_bloch(target.state), angle)
