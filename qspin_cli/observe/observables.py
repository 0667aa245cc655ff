"""The observables: each is a name, a label, a unit and a function of the qubit's state.

An entry of `OBSERVABLES` works in `observe`, in traces, ensembles and scans, in `derivatives` and
in `optimize`. Write its function with NumPy's functions, since the numbers may be `Dual`s. The ODE
check has a table of its own.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.engine.call import NO_PEAK, PEAK, PEAK_OF_MODULUS
from qspin_cli.engine.maps import applied
from qspin_cli.engine.sweep import Probe
from qspin_cli.maths.arrays import Complexes, ComplexParameter, Numbers, Parameter, largest, modulus
from qspin_cli.maths.dual import Dual, slope_of, value_of
from qspin_cli.maths.expressions import Call, Tree, evaluate, names_in
from qspin_cli.model.generator import Generator
from qspin_cli.observe.targets import moving

GROUND: Complexes = np.array([1, 0], complex)
# Keeps 0/0 from arising for the completely mixed state.
_TINY = 1e-300


class State(NamedTuple):
    """What is linear in the map, and so can be averaged. The arrays are (time, member).

    With derivatives they are `Dual`s, whose slopes are (key, time, member).
    """

    lower: Numbers  # ρ00
    upper: Numbers  # ρ11
    coherence: Numbers  # ρ01
    infidelity: Numbers | None = None  # to the case's target, if it has one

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

        return State(*(mapped(x) for x in self if x is not None))

    def summed(self, groups: int = 1) -> "State":
        """The sum over each of some equal groups of members, such as a point's realizations."""
        return self.each(lambda x: x.reshape(*x.shape[:-1], groups, -1).sum(axis=-1))


def mean_state(sums: Sequence[State], count: int) -> State:
    """The mean of so many realizations, from the `summed` states of its batches."""
    return State(*(sum(x[1:], x[0]) / count for x in zip(*sums, strict=True) if x[0] is not None))


def _squared(x: Numbers) -> Numbers:
    real, imaginary = x.real, x.imag
    squared: Numbers = real * real + imaginary * imaginary
    return squared


class Reading(NamedTuple):
    """All that an observable may depend on: a `State`, and the numbers of its case."""

    lower: Numbers
    upper: Numbers
    coherence: Numbers
    infidelity: Numbers | None
    lost: Parameter  # 1 − Tr ρ, which is exactly 0 without `decay`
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
    return abs((reading.S1 - reading.S0) * reading.upper - reading.S0 * reading.lost)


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
    return spread * np.abs(reading.S1 - reading.S0)


def purity(reading: Reading) -> Numbers:
    """Tr ρ²."""
    lower, upper = reading.lower, reading.upper
    return cast("Numbers", lower * lower + upper * upper + 2 * _squared(reading.coherence))


def _infidelity(reading: Reading) -> Numbers:
    assert reading.infidelity is not None  # the case has checked that there is a target
    return reading.infidelity


class Observable(NamedTuple):
    """A real function of a `Reading`, and what to call it."""

    name: str  # in `observe`, and in the file
    label: str  # in summaries and figures
    unit: str  # "energy", or "" for a pure number
    function: Callable[[Reading], Numbers]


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
        Observable("infidelity", "infidelity", "", _infidelity),
    )
}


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
    moves = sum(abs(slope_of(x)) for x in state[:3]) != 0
    held = _evaluated(expression, Reading._make([*map(value_of, state), *reading[4:]]))
    return moving(found.value, np.where(moves, found.slope, slope_of(held)))


@np.errstate(all="ignore")
def _evaluated(expression: Tree, reading: Reading) -> Numbers:
    values = {
        name: reading.parameters[name]
        if name in reading.parameters
        else OBSERVABLES[name].function(reading)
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
