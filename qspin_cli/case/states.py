"""The keys `initial` and `target`: the state that a run starts in, and its wanted gate or state."""

import cmath
import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from qspin_cli.case import numbers
from qspin_cli.case.limits import Limit
from qspin_cli.case.problems import InputError, Problems, show, suggest
from qspin_cli.case.section import Section, choice, key
from qspin_cli.maths.arrays import Complexes, Numbers, Parameter
from qspin_cli.maths.dual import value_of
from qspin_cli.model.generator import Operator
from qspin_cli.model.hamiltonian import Entries

# A vector whose length is this near to 1, such as one of rounded square roots, is a pure state.
_ROUNDING = 1e-14

# The eigenstates of H by their names, each with its Bloch vector's component along H's field.
EIGENSTATES = {"ground": -1.0, "excited": 1.0}

# A gap below this share of H's terms is 0 but for rounding, and so points nowhere.
_NO_GAP = 1e-15

Bloch: TypeAlias = tuple[Parameter, Parameter, Parameter]  # x, y and z; batches or `Dual`s too


class BlochState(Section):
    """A state given by its Bloch vector. z = 1 is state 0, and a shorter vector is mixed."""

    EXAMPLE = "{bloch: [0.3, 0, -0.5]}"
    HINTS = dict.fromkeys(("T", "thermal", "beta"), "a thermal state has a 'temperature', as k_B·T")

    bloch: tuple[float, float, float] = key(
        numbers.ListOf(numbers.real, "[0.3, 0, -0.5]"),
        missing="write the state as {}, or as [1, 0]",
    )

    def _check(self, problems: Problems) -> None:
        if len(self.bloch) != 3:
            problems.add("bloch", f"needs x, y and z, but has {len(self.bloch)} numbers")

    def _limits(self) -> Iterator[Limit]:
        x, y, z = map(abs, self.bloch)
        yield Limit(
            "bloch",
            1 + _ROUNDING - np.hypot(np.hypot(x, y), z),
            lambda: (
                f"has the length {self.length:.15g}, and no state's exceeds 1; scale it down, or"
                " write exact values such as 1/sqrt(2)"
            ),
        )

    @property
    def length(self) -> float:
        return math.hypot(*self.bloch)

    @property
    def is_mixed(self) -> bool:
        return self.length < 1 - _ROUNDING


class ThermalState(Section):
    """Gibbs' state exp(−H/temperature)/Z, of H at the start."""

    EXAMPLE = "{temperature: 0.5}"
    HINTS = {"bloch": "a state has either a 'temperature' or 'bloch'; drop one with null"}

    temperature: float = key(numbers.non_negative, missing="write the state as {}")


# A state that is the same under any H, and any state. Text is one of `EIGENSTATES`.
FixedState: TypeAlias = tuple[complex, complex] | BlochState
Initial: TypeAlias = FixedState | ThermalState | str


def depends_on_H(state: Initial | None) -> bool:
    return isinstance(state, str | ThermalState)


def read_initial(value: object) -> tuple[complex, ...] | BlochState | ThermalState | str:
    """Reads two amplitudes, which need not be normalised, a Bloch vector, or a state of H."""
    if isinstance(value, Mapping):
        given = {name: x for name, x in value.items() if x is not None}
        kind = ThermalState if any(str(name).startswith("temp") for name in given) else BlochState
        return kind.read(given)
    if isinstance(value, BlochState | ThermalState):
        return value.read(value)
    if isinstance(value, str) and value.strip().isalpha():
        if (name := value.strip().lower()) not in EIGENSTATES:
            raise InputError(
                f"{show(value)} is not known; {suggest(name, EIGENSTATES, 'named states')} (others"
                f" are written [1, 0], {BlochState.EXAMPLE} or {ThermalState.EXAMPLE})"
            )
        return name
    state = numbers.list_of(numbers.complex_number, "[1, 0]")(value)
    if len(state) != 2:
        remedy = "write decimals with a point"
        if len(state) == 3:
            remedy = f"a Bloch vector is written {BlochState.EXAMPLE}, and decimals with a point"
        raise InputError(f"needs two amplitudes, as in [0.6, 0.8], but has {len(state)}; {remedy}")
    if not any(state):
        raise InputError("is zero, which is not a state; [1, 0] is state 0")
    return state


def bloch_of(state: FixedState) -> Bloch:
    """The Bloch vector of a state as it was typed."""
    if isinstance(state, BlochState):
        return state.bloch
    top, bottom = state
    lower, upper = (np.real(x * np.conj(x)) for x in state)
    coherence, norm = 2 * np.conj(top) * bottom, lower + upper
    return np.real(coherence) / norm, np.imag(coherence) / norm, (lower - upper) / norm


@np.errstate(all="ignore")
def bloch_under(H: Entries, state: ThermalState | str, size: Parameter) -> Bloch:
    """The Bloch vector of a state of H, with the shape of H's entries.

    An eigenstate is NaN where the gap is lost in the rounding of the `size` of H's terms.
    Gibbs' state is −tanh(gap/2T) along the field, and completely mixed where there is no gap.
    """
    gap = H.gap
    is_open = value_of(gap) > _NO_GAP * value_of(size)
    if isinstance(state, str):
        factor = EIGENSTATES[state] / gap * np.where(is_open, 1.0, np.nan)
    else:
        is_warm = value_of(state.temperature) > 0
        slope = 0.5 / np.where(is_warm, state.temperature, 1.0)  # of tanh(gap/2T), at no gap
        polarisation = np.where(is_warm, np.tanh(gap * slope), 1.0)
        factor = -np.where(value_of(gap) > 0, polarisation / gap, slope)
    x, y, z = H.field
    return factor * x, factor * y, factor * z


def held(bloch: Bloch, is_mixed: bool) -> Complexes:
    """A Bloch vector as the engine holds it: (2,), or (2, member) for a batch.

    A pure state's larger amplitude is real and positive.
    """
    x, y, z = np.broadcast_arrays(*bloch)
    if is_mixed:
        return np.array([(1 + z + 1j * (1 - z)) / 2, (x - 1j * y) / 2])
    larger: Numbers = np.sqrt((1 + abs(z)) / 2)
    smaller = (x + 1j * y) * (0.5 / larger)
    return np.where(z >= 0, np.array([larger, smaller]), np.array([smaller.conj(), larger]))


def amplitudes_of(initial: FixedState) -> Complexes:
    """The two normalised amplitudes. A mixed state gives the pure one in its direction."""
    if isinstance(initial, BlochState):
        (x, y, z), r = initial.bloch, initial.length
        initial = (r + z or 1.0, complex(x, y)) if z >= 0 else (complex(x, -y), r - z)
    norm = math.hypot(*map(abs, initial))
    return np.array([initial[0] / norm, initial[1] / norm], complex)


def density_of(initial: FixedState) -> Complexes:
    """The density matrix as (ρ00 + i·ρ11, ρ01), which is how the engine holds it."""
    if isinstance(initial, BlochState):
        x, y, z = initial.bloch
        return np.asarray(np.array([complex(1 + z, 1 - z), complex(x, -y)]) / 2)
    top, bottom = amplitudes_of(initial)
    return np.array([abs(top) ** 2 + 1j * abs(bottom) ** 2, top * bottom.conjugate()])


_ROOT = math.sqrt(0.5)
GATES: dict[str, Operator] = {
    "I": ((1, 0), (0, 1)),
    "X": ((0, 1), (1, 0)),
    "Y": ((0, -1j), (1j, 0)),
    "Z": ((1, 0), (0, -1)),
    "H": ((_ROOT, _ROOT), (_ROOT, -_ROOT)),
    "S": ((1, 0), (0, 1j)),
    "T": ((1, 0), (0, cmath.exp(0.25j * math.pi))),
    "SX": ((_ROOT, -1j * _ROOT), (-1j * _ROOT, _ROOT)),
}
OTHER_NAMES = {"HADAMARD": "H", "NOT": "X", "IDENTITY": "I"}
AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
AXES |= {f"-{name}": (-x, -y, -z) for name, (x, y, z) in AXES.items()}

# A matrix that is further from unitary than this would show in an infidelity.
_UNITARY_WITHIN = 1e-9


def _axis(value: object) -> str | float | tuple[float, ...]:
    if isinstance(value, str) and (name := value.strip().lower().replace("−", "-")) in AXES:
        return name
    if numbers.is_list(value):
        vector = numbers.list_of(numbers.real, "[1, 0, 1]")(value)
        if len(vector) != 3 or not any(vector):
            raise InputError("as a vector it needs x, y and z, not all zero, as in [1, 0, 1]")
        return vector
    try:
        return numbers.real(value)
    except InputError:
        raise InputError(
            f"expected {', '.join(AXES)}, an angle from x or a vector, but found {show(value)}"
        ) from None


class Rotation(Section):
    """The gate exp(−i·angle·n·σ/2), which turns the state about the axis n."""

    EXAMPLE = "{angle: pi, axis: x}"

    angle: float = key(numbers.real, missing="write the gate as {}")
    axis: str | float | tuple[float, ...] = key(_axis, "x")

    def matrix(self) -> Operator:
        axis: Any = AXES[self.axis] if isinstance(self.axis, str) else self.axis
        x, y, z = axis if isinstance(axis, tuple) else (np.cos(axis), np.sin(axis), 0.0)
        c, s = np.cos(self.angle / 2), -1j * np.sin(self.angle / 2) / np.sqrt(x * x + y * y + z * z)
        return (c + s * z, s * (x - 1j * y)), (s * (x + 1j * y), c - s * z)


def _gate(value: object) -> str | Rotation | Operator:
    if isinstance(value, Mapping | Rotation):
        return Rotation.read(value)
    if not numbers.is_list(value):
        name = str(value).strip().upper()
        if OTHER_NAMES.get(name, name) not in GATES:
            raise InputError(
                f"{show(value)} is not known; {suggest(name, GATES, 'gates')}, and any other is"
                f" written {Rotation.EXAMPLE} or as a matrix"
            )
        return OTHER_NAMES.get(name, name)
    rows = numbers.matrix(value)
    matrix = np.array(rows, complex)
    if (miss := np.abs(matrix.conj().T @ matrix - np.eye(2)).max()) > _UNITARY_WITHIN:
        raise InputError(
            f"is not unitary: U†·U differs from 1 by {miss:.2g}; correct it, with exact values such"
            " as 1/sqrt(2)"
        )
    return rows


class Target(Section):
    """The `target` key: a gate or a pure state, and the frame in which it is meant.

    The state `ground` or `excited` is that of H at each time, and always in the lab frame.
    """

    EXAMPLE = "{gate: H}, {gate: {angle: pi, axis: x}} or {state: [0, 1]}"
    HINTS = {
        **dict.fromkeys(("angle", "axis"), f"this goes under 'gate', as in {Rotation.EXAMPLE}"),
        "bloch": "this goes under 'state', as in 'state: {bloch: [1, 0, 0]}'",
    }

    gate: str | Rotation | Operator | None = key(_gate)
    state: FixedState | str | None = key(read_initial)
    frame: str = key(choice("rotating", "lab"), "rotating")

    def _check(self, problems: Problems) -> None:
        if len(self._given("gate", "state")) != 1:
            problems.add("", f"needs either a 'gate' or a 'state', as in {self.EXAMPLE}")
        elif isinstance(self.state, str):
            self._set("frame", "lab")
        elif isinstance(self.state, ThermalState):
            problems.add("state", "must be pure; write 'ground' for the state at zero temperature")
        elif isinstance(self.state, BlochState) and self.state.is_mixed:
            problems.add(
                "state",
                f"must be pure, but its Bloch vector has the length {self.state.length:.15g}; make"
                " that 1, with exact values such as 1/sqrt(2)",
            )

    def matrix(self) -> Operator:
        """The matrix of the gate. Its entries are arrays if the case is a batch."""
        assert self.gate is not None
        if isinstance(self.gate, Rotation):
            return self.gate.matrix()
        return GATES[self.gate] if isinstance(self.gate, str) else self.gate
