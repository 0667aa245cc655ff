"""The observables: each is a name, a label, a unit and a function of the qubit's state.

An entry of `OBSERVABLES` works in `observe`, in traces, ensembles and scans, in `derivatives` and
in `optimize`. Write its function with NumPy's functions, since the numbers may be `Dual`s. The ODE
check has a table of its own.
"""

import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.engine.call import NO_PEAK, PEAK, PEAK_OF_MODULUS
from qspin_cli.engine.maps import applied
from qspin_cli.engine.sweep import Probe
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    ComplexParameter,
    Numbers,
    Parameter,
    is_there,
    largest,
    modulus,
)
from qspin_cli.maths.dual import Dual, slope_of, value_of
from qspin_cli.maths.expressions import Call, Tree, evaluate, names_in
from qspin_cli.model.generator import Generator
from qspin_cli.observe.targets import moving

GROUND: Complexes = np.array([1, 0], complex)
# Keeps 0/0 from arising for the completely mixed state.
_TINY = 1e-300
_SLOPES_ROUNDING = 1e-6  # a slope below this share of the others is taken for their error
# What an observable may need in `State.more` of H(t) = mean + field·σ: the field's three
# components, and Tr ρH.
FIELD = ("field.x", "field.y", "field.z")
ENERGIES = (*FIELD, "internal_energy")
# The entropy at the start, plus each heat over its temperature. In a steady state only the latter.
ENTROPY_BROUGHT = "entropy.brought"
STEADY = "steady"  # is there if the state is a steady one, whose flows are currents


class State(NamedTuple):
    """What is linear in the map, and so can be averaged. The arrays are (time, member).

    With derivatives they are `Dual`s, whose slopes are (key, time, member).
    """

    lower: Numbers  # ρ00
    upper: Numbers  # ρ11
    coherence: Numbers  # ρ01
    # By name: any `infidelity`, and what the case's observables need of `ENERGIES` and the flows.
    more: Mapping[str, Numbers] = MappingProxyType({})

    @classmethod
    def after(cls, maps: Numbers, initial: Complexes) -> "State":
        """The state that maps (2, column, time, member) make of one in the engine's form."""
        top, bottom = applied(values := value_of(maps), initial)
        if isinstance(maps, Dual):
            slopes = applied(np.moveaxis(maps.slope, 0, 2), initial)
            top, bottom = moving(top, slopes[0]), moving(bottom, slopes[1])
        if values.shape[1] == 4:
            return cls(top.real, top.imag, bottom)
        return cls(_squared(top), _squared(bottom), top * bottom.conjugate())

    @classmethod
    def of_bloch(cls, vector: Numbers) -> "State":
        """The state with (Tr ρ, x, y, z) along the last axis."""
        trace, x, y, z = (vector[..., k] / 2 for k in range(4))
        return cls(trace + z, trace - z, x - 1j * y)

    def each(self, linear: Callable[[Numbers], Numbers]) -> "State":
        """The state with a linear function applied to all its values and slopes."""

        def mapped(x: Numbers) -> Numbers:
            return moving(linear(x.value), linear(x.slope)) if isinstance(x, Dual) else linear(x)

        return State.of_parts(list(map(mapped, self.parts)), self.more)

    @property
    def parts(self) -> list[Numbers]:
        """All its arrays, in order."""
        return [self.lower, self.upper, self.coherence, *self.more.values()]

    @classmethod
    def of_parts(cls, parts: Sequence[Numbers], names: Iterable[str]) -> "State":
        """The state with these `parts`, of which the later ones have these names."""
        return cls(parts[0], parts[1], parts[2], dict(zip(names, parts[3:], strict=True)))

    def summed(self, groups: int = 1) -> "State":
        """The sum over each of some equal groups of members, such as a point's realizations."""
        return self.each(lambda x: x.reshape(*x.shape[:-1], groups, -1).sum(axis=-1))


def mean_state(sums: Sequence[State], count: int) -> State:
    """The mean of so many realizations, from the `summed` states of its batches."""
    each_part = zip(*(state.parts for state in sums), strict=True)
    return State.of_parts([sum(x[1:], x[0]) / count for x in each_part], sums[0].more)


def _squared(x: Numbers) -> Numbers:
    real, imaginary = x.real, x.imag
    squared: Numbers = real * real + imaginary * imaginary
    return squared


class Reading(NamedTuple):
    """All that an observable may depend on: a `State`, and the numbers of its case."""

    lower: Numbers
    upper: Numbers
    coherence: Numbers
    more: Mapping[str, Numbers]
    lost: Parameter  # 1 − Tr ρ, which is the number 0 without `decay`
    S0: Parameter
    S1: Parameter
    parameters: Mapping[str, ComplexParameter]  # those that the case's expressions use

    @property
    def x(self) -> Numbers:
        return cast("Numbers", 2.0 * self.coherence.real)

    @property
    def y(self) -> Numbers:
        return cast("Numbers", -2.0 * self.coherence.imag)

    @property
    def z(self) -> Numbers:
        return self.lower - self.upper


def stored_energy(reading: Reading) -> Numbers:
    """ΔE = |S0·ρ00 + S1·ρ11 − S0|, the paper's Eq. eq:Energy_Stored_Large.

    This form, in the splitting, loses no digits to a large S0.
    """
    energy, lost = (reading.S1 - reading.S0) * reading.upper, reading.S0 * reading.lost
    return abs(energy - lost if is_there(lost) else energy)


def ergotropy(reading: Reading) -> Numbers:
    """The most work that a unitary can extract: |S1 − S0|·(r − low)/2.

    r is the Bloch vector's length, and `low` its component towards the lower level. This form keeps
    its digits near the ground state.
    """
    splitting, z, transverse = reading.S1 - reading.S0, reading.z, 4 * _squared(reading.coherence)
    height, low = abs(z), z * (2 * (value_of(splitting) >= 0) - 1)
    excess = transverse / (np.sqrt(transverse + z * z + _TINY) + height) + (height - low)
    work: Numbers = np.abs(splitting) / 2 * excess
    return work


def fluctuation(reading: Reading) -> Numbers:
    """The standard deviation of the energy of diag(S0, S1)."""
    spread: Numbers = np.sqrt(abs(reading.lower * reading.upper))
    return spread * modulus(reading.S1 - reading.S0)


def purity(reading: Reading) -> Numbers:
    """Tr ρ²."""
    lower, upper = reading.lower, reading.upper
    return cast("Numbers", lower * lower + upper * upper + 2 * _squared(reading.coherence))


def gap(reading: Reading) -> Numbers:
    """The difference of the eigenvalues of H(t)."""
    x, y, z = (reading.more[name] for name in FIELD)
    return cast("Numbers", 2 * np.sqrt(x * x + y * y + z * z))


def excited(reading: Reading) -> Numbers:
    """The population of the upper eigenstate of H(t). It is NaN where the gap is 0."""
    x, y, z = (reading.more[name] for name in FIELD)
    along = x * reading.x + y * reading.y + z * reading.z
    return cast("Numbers", (reading.lower + reading.upper) / 2 + along / gap(reading))


def entropy(state: State | Reading) -> Numbers:
    """−Tr ρ ln ρ. The smaller eigenvalue comes from the determinant, which keeps its digits."""
    lower, upper, transverse = state.lower, state.upper, _squared(state.coherence)
    larger = (lower + upper + np.sqrt((lower - upper) ** 2 + 4 * transverse + _TINY)) / 2
    smaller = (lower * upper - transverse) / larger
    # Within rounding of a pure state the logarithm would only magnify that rounding.
    is_mixed = value_of(smaller) > 4 * ROUNDOFF * value_of(lower * upper)
    kept = np.where(is_mixed, smaller, 1.0)
    found: Numbers = 0.0 - larger * np.log(larger) - kept * np.log(kept)
    if not isinstance(smaller, Dual):
        return found
    # Where a pure state begins to mix, the entropy rises with an infinite slope.
    motion = abs(slope_of(lower)) + abs(slope_of(upper)) + abs(slope_of(state.coherence))
    begins = ~is_mixed & (abs(smaller.slope) > _SLOPES_ROUNDING * motion)
    return moving(value_of(found), np.where(begins, np.inf, slope_of(found)))


def entropy_production(reading: Reading) -> Numbers:
    """The change of the entropy, less each heat over its temperature."""
    brought = reading.more[ENTROPY_BROUGHT]
    return cast("Numbers", (0.0 if STEADY in reading.more else entropy(reading)) - brought)


class Observable(NamedTuple):
    """A real function of a `Reading`, and what to call it."""

    name: str  # in `observe`, and in the file
    label: str  # in summaries and figures
    unit: str  # "energy", or "" for a pure number
    function: Callable[[Reading], Numbers]
    needs: tuple[str, ...] = ()  # in `State.more`


def _linear(name: str, label: str, unit: str) -> Observable:
    """One that is linear in the map, and so is itself a part of the `State`."""
    return Observable(name, label, unit, lambda reading: reading.more[name], (name,))


OBSERVABLES: dict[str, Observable] = {
    observable.name: observable
    for observable in (
        Observable("x", "⟨σx⟩", "", lambda reading: reading.x),
        Observable("y", "⟨σy⟩", "", lambda reading: reading.y),
        Observable("z", "⟨σz⟩", "", lambda reading: reading.z),
        Observable("rho11", "ρ11", "", lambda reading: reading.upper),
        Observable("purity", "purity", "", purity),
        Observable("delta_E", "ΔE", "energy", stored_energy),
        Observable("ergotropy", "ergotropy", "energy", ergotropy),
        Observable("fluctuation", "fluctuation", "energy", fluctuation),
        _linear("infidelity", "infidelity", ""),
        _linear("internal_energy", "internal energy", "energy"),
        Observable("gap", "gap", "energy", gap, FIELD),
        Observable("excited", "excited population", "", excited, FIELD),
        Observable("entropy", "entropy", "", entropy),
        _linear("heat", "heat", "energy"),
        _linear("work", "work", "energy"),
        Observable(
            "entropy_production", "entropy production", "", entropy_production, (ENTROPY_BROUGHT,)
        ),
    )
}


def observable_named(name: str) -> Observable | None:
    """One of the table, or the heat of a bath or the work of a term, such as `work.level.0`."""
    if found := re.fullmatch(r"heat\.(.+)", name):
        return _linear(name, f"heat from {found[1]}", "energy")
    if found := re.fullmatch(r"work\.((?:level|coupling)\.\d+|e0|g|sequence)", name):
        return _linear(name, f"work by {found[1]}", "energy")
    return OBSERVABLES.get(name)


def _observable(name: str) -> Observable:
    found = observable_named(name)
    assert found is not None  # the case has checked its names
    return found


def needs_of(expressions: Iterable[Tree], parameters: Container[str]) -> list[str]:
    """What these expressions need in `State.more`."""
    names = sorted({name for tree in expressions for name in names_in(tree)})
    needs = (_observable(name).needs for name in names if name not in parameters)
    return list(dict.fromkeys(need for own in needs for need in own))


def observe(expression: Tree, reading: Reading) -> Numbers:
    """An expression of observables and parameters, in the shape of the state.

    A parameter hides an observable of its name. The value is NaN where it is not real.
    """
    found = _evaluated(expression, reading)
    if not isinstance(found, Dual) or np.isfinite(found.slope).all():
        return found
    # A root of 0, as in sqrt(x² + y²) at the start, has no slope. But where the key does not move
    # the state at all, only the case's own numbers count.
    state = State(*reading[:4])
    moves = sum(abs(slope_of(x)) for x in state.parts) != 0
    still = State.of_parts([value_of(x) for x in state.parts], state.more)
    held = _evaluated(expression, Reading._make([*still, *reading[4:]]))
    slope = np.where(moves, found.slope, slope_of(held))
    return moving(found.value, np.where(np.isfinite(found.value), slope, np.nan))


@np.errstate(all="ignore")
def _evaluated(expression: Tree, reading: Reading) -> Numbers:
    values = {
        name: reading.parameters[name]
        if name in reading.parameters
        else _observable(name).function(reading)
        for name in names_in(expression)
    }
    found: Numbers = evaluate(expression, values) + 0 * reading.upper
    return np.where(found.imag == 0, found.real, np.nan) if np.iscomplexobj(found) else found


def switches(expression: Tree) -> Iterator[Tree]:
    """The parts of an expression at whose zeros it may have a kink or a jump."""
    if not isinstance(expression, Call):
        return
    operation, arguments = expression
    if operation in ("abs", "sign", "sqrt"):
        yield arguments[0]
    elif operation in ("min", "max"):
        yield Call("-", arguments)
    elif operation == "mod":
        yield Call("sin", (Call("*", (np.pi, Call("/", arguments))),))
    for argument in arguments:
        yield from switches(argument)


def transition_probability(maps: Numbers) -> Numbers:
    """P, which is ρ11 when starting from state 0. For a propagator that is |U21|²."""
    if isinstance(maps, Dual):
        return State.after(maps, GROUND).upper
    return np.abs(maps[0, 0].imag) if maps.shape[1] == 4 else _squared(maps[1, 0])


def energy_probe(
    generator: Generator, state: Sequence[complex] | Numbers, peak: bool = True, curve: bool = False
) -> Probe:
    """What the engine follows for the peak of ΔE: a quantity whose modulus is `stored_energy`."""
    S0, S1 = generator.S0, generator.S1
    if generator.decays and largest(S0):
        in_time = any(loss.operator is None for loss in generator.losses)
        lossy = ((generator.decay != 0) | in_time) & (S0 != 0)
        weights = S0 * lossy, S1 * lossy + modulus(S1 - S0) * (1 - lossy)
        return Probe(state, weights, -S0 * lossy, PEAK_OF_MODULUS if peak else NO_PEAK, curve)
    return Probe(state, (0.0, modulus(S1 - S0)), 0.0, PEAK if peak else NO_PEAK, curve)
