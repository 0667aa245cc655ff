"""A case at a point, with all that its keys move: its numbers, H(t), its start and its target.

A `Dual` is put in the place of each key in turn, and comes out in whatever depends on that key.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError, show
from qspin_cli.case.states import (
    BlochState,
    ThermalState,
    bloch_of,
    bloch_under,
)
from qspin_cli.case.variables import is_samples, value_at
from qspin_cli.jobs.spreads import Nodes
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import Complexes, Numbers, Parameter, Reals
from qspin_cli.maths.dual import (
    Dual,
    NoDerivative,
    holds_dual,
    linearly,
    slope_of,
    stacked,
    value_of,
)
from qspin_cli.model.generator import Generator
from qspin_cli.model.hamiltonian import Entries
from qspin_cli.observe.targets import Aim, ideal_gate, ideal_state, moving

if TYPE_CHECKING:
    from qspin_cli.evolution.derivatives.motion import FreeSamples, Motion

# The output times of a case, shape (time, member or 1). They may move with its keys.
Times: TypeAlias = Callable[[Case], Numbers]


def _with_axes(x: Parameter, count: int) -> Numbers:
    """A number or an array, with axes of the length 1 in front to make up the count."""
    found: Numbers = linearly(lambda array: np.array(array, ndmin=count), x * 1.0)
    return found


def at_the_end(case: Case) -> Numbers:
    """The last time of a case or a batch, as `Times`."""
    assert case.stop is not None
    return _with_axes(case.stop, 2)


def at_the_start(case: Case) -> Numbers:
    return _with_axes(case.start, 2)


class Variable(NamedTuple):
    """A key or a parameter to differentiate by. An `imaginary` part follows the real one."""

    name: str
    imaginary: bool = False


class Variation:
    """The case `nominal.at(**point)`, and the slopes of its numbers by any `variables`.

    Here a *key* is one real number: a part of a variable, or of one of its samples. The frame of a
    target follows the levels of `nominal`, and not those of the point. With `nodes` of the case's
    `average`, it has a member for each of them at each point, and averages nothing.
    """

    def __init__(
        self,
        nominal: Case,
        point: Mapping[str, object] | None = None,
        variables: Sequence[Variable] = (),
        nodes: Nodes | None = None,
    ) -> None:
        self.nominal, self.variables, self.point = nominal, variables, dict(point or {})
        if nodes:
            self.point = {name: nodes.repeated(x) for name, x in self.point.items()}
        case = nominal.at(**self.point) if point else nominal
        self.case, self.averages = (
            nodes.shifted(case) if nodes else case,
            bool(case.average) and not nodes,
        )
        self.places: list[slice] = []  # of each variable among the keys
        self.keys = 0
        # By key, unless it is a sample: the case with that key's `Dual`, and the same of `nominal`.
        self._moved: dict[int, tuple[Case, Case]] = {}
        for name, imaginary in variables:
            first, units = self.keys, (1.0, 1j)[: 1 + imaginary]
            self.keys += len(units) * (len(value_at(case, name)) if is_samples(name) else 1)
            self.places.append(slice(first, self.keys))
            for key, unit in enumerate(() if is_samples(name) else units, first):
                with refusing(name):
                    self._moved[key] = self._with_dual(case, name, unit, nodes)

    def _with_dual(
        self, case: Case, name: str, unit: complex, nodes: Nodes | None
    ) -> tuple[Case, Case]:
        """The case and the nominal one, with this slope on a variable."""
        frame = nominal = self.nominal
        if nodes and not (name.startswith("average.") or name in (case.parameters or ())):
            # The key may follow a parameter that is spread, and a `Dual` would cut that link.
            return self.case.at(**{name: Dual(+value_at(self.case, name), unit)}), frame
        moved = nominal.at(**{**self.point, name: Dual(+value_at(case, name), unit)})
        if case.target and holds_dual((moved.S0, moved.S1)):
            frame = nominal.at(**{name: Dual(+value_at(nominal, name), unit)})
        return nodes.shifted(moved) if nodes else moved, frame

    @cached_property
    def initial_state(self) -> Complexes:
        """The case's `state`, without any slope."""
        return self.case.state

    @cached_property
    def generator(self) -> Generator:
        """That of the case, without its noise."""
        return self.case.generator()

    @cached_property
    def _free_samples(self) -> dict[int, "FreeSamples"]:
        """By their place among the variables."""
        from qspin_cli.jobs.motions import free_samples

        named = enumerate(self.variables)
        return {k: free_samples(self.case, *x) for k, x in named if is_samples(x.name)}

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
        if not self._moved and type(self.case.decay) is float:
            return self.case.decay != 0
        cases = self.case, *(moved for moved, _ in self._moved.values())
        return any(holds_dual(case.decay) or np.any(is_decaying(case)) for case in cases)

    def hamiltonian(self, times: Times, part: str | None = None) -> Entries:
        """The noiseless H, or a part of it, at the times. It is the nominal one under `average`."""
        found = self.generator.hamiltonian_at(times(self.case), part)
        if not self.variables:
            return found
        from qspin_cli.jobs.motions import motion_of

        outputs = times(self.case)
        slopes = [np.zeros((self.keys, *np.shape(x)), complex) for x in found]
        for key, (moved, _) in self._moved.items():
            motion = motion_of(moved, self.case, times, outputs, None)
            for slope, x in zip(
                slopes, motion.generator.hamiltonian_at(motion.times, part), strict=True
            ):
                slope[key] = slope_of(x)
        for index, samples in self._free_samples.items():
            for slope, x in zip(slopes, samples.hamiltonian_slopes(outputs, part), strict=True):
                slope[self.places[index]] = x
        H11, H22, H12 = map(moving, found, slopes)
        return Entries(H11.real, H22.real, H12)

    def aim(self, times: Times) -> Aim:
        """The case's target at the times, in the lab frame."""
        case, target = self.case, self.case.target
        assert target is not None
        if isinstance(target.state, str):
            ideal = _joined(
                bloch_under(
                    self.hamiltonian(times), target.state, self.generator.size_at(times(case))
                )
            )
        else:
            ideal = self._with_slopes(lambda own, nominal: _ideal(own, nominal, times(own)))
        unitary = not (case.relaxes or case.average or self._decays())
        if target.state is None:
            return Aim(ideal, None, unitary)
        mixed = case.is_mixed or isinstance(case.initial, BlochState)
        return Aim(ideal, self._initial, unitary and not mixed)

    @cached_property
    def _initial(self) -> Numbers:
        """The state at the start, as (Tr ρ, x, y, z) along the last of three axes."""
        case = self.case
        found = self._with_slopes(lambda own, _: _with_axes(stacked([1.0, *own.bloch()], -1), 3))
        if not (
            isinstance(case.initial, str | ThermalState) and self.variables and self._free_samples
        ):
            return found
        # A table's first sample is part of H at the start.
        H, levels = self.hamiltonian(at_the_start), self.generator.size_at(at_the_start(case))
        slope = slope_of(_joined([1.0, *bloch_under(H, case.initial, levels)]))
        for key in self._moved:
            slope[key] = np.broadcast_to(slope_of(found), slope.shape)[key]
        return moving(value_of(found), slope)

    def motions(
        self, times: Times, Z: Reals | None
    ) -> tuple[list["Motion | FreeSamples"], list[int]]:
        """What the keys move, as `Walk.derivative` takes it, and each variable's first entry."""
        from qspin_cli.jobs.motions import motion_of  # few runs need it

        outputs = times(self.case)
        motions, firsts = list["Motion | FreeSamples"](), []
        for index, (name, _) in enumerate(self.variables):
            firsts.append(len(motions))
            if is_samples(name):
                motions.append(self._free_samples[index])
                continue
            with refusing(name):
                for key in range(self.places[index].start, self.places[index].stop):
                    motions.append(motion_of(self._moved[key][0], self.case, times, outputs, Z))
        return motions, firsts


def _joined(components: Sequence[Parameter]) -> Numbers:
    """Arrays (time, member) as one with a last axis over them."""
    values = np.stack(np.broadcast_arrays(*map(value_of, components)), -1)
    if not any(isinstance(x, Dual) for x in components):
        return values
    return moving(
        values, np.stack(np.broadcast_arrays(*map(slope_of, components), values[..., 0])[:-1], -1)
    )


def is_decaying(case: Case) -> bool | Numbers:
    """For each member, whether it has a `decay`."""
    return isinstance(case.decay, tuple) or case.decay != 0


@contextmanager
def refusing(*names: str) -> Iterator[None]:
    """Turns a missing derivative into an InputError that names the keys."""
    try:
        with np.errstate(all="ignore"):
            yield
    except NoDerivative as error:
        raise InputError(
            f"{' or '.join(map(show, names))} has no derivative here, as it moves"
            f" {error.what}; scan it instead"
        ) from None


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
    assert not isinstance(target.state, str)
    return ideal_state(list(bloch_of(target.state)), angle)
