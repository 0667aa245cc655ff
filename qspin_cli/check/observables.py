"""The observables as the check defines them, and its own evaluation of `observe`.

An observable is a function in `OBSERVABLES`. Its error is found by shaking the state, so it need
not state one.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.expressions import Call, Tree
from qspin_cli.case.states import Rotation, Target, depends_on_H
from qspin_cli.case.variables import value_at
from qspin_cli.check.drives import free_phase
from qspin_cli.check.energies import FIELD, INITIAL, Linear, flow_named
from qspin_cli.check.formulas import function_named
from qspin_cli.check.states import PAULI, channel_of, evolved, operator, state_of, state_under
from qspin_cli.check.verdicts import Values
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Parameter, Reals

# The named gates, each as an angle and an axis.
_GATES: dict[str, tuple[float, str | tuple[float, ...]]] = {
    "I": (0.0, "z"),
    "X": (math.pi, "x"),
    "Y": (math.pi, "y"),
    "Z": (math.pi, "z"),
    "H": (math.pi, (1.0, 0.0, 1.0)),
    "S": (math.pi / 2, "z"),
    "T": (math.pi / 4, "z"),
    "SX": (math.pi / 2, "x"),
}


class Reading(NamedTuple):
    """What the observables are read from. The arrays end in an axis over the times."""

    case: Case
    coordinates: Reals  # of the state: (Tr ρ, x, y, z)
    channel: Reals | None = None  # from the start, if it is known
    t: Reals | None = None
    frame: float = 0.0  # the nominal S1 − S0, at which a target's rotating frame turns
    more: Mapping[str, Linear] = MappingProxyType({})  # what `energies.accounts` knows

    def known(self, name: str) -> Reals:
        """One of `more`, or NaN."""
        return self.more[name].value if name in self.more else self.coordinates[0] * math.nan

    def population(self, level: int) -> Reals:
        return np.asarray((self.coordinates[0] + (1 - 2 * level) * self.coordinates[3]) / 2)

    @property
    def splitting(self) -> float:
        return self.case.S1 - self.case.S0


def _delta_E(now: Reading) -> Reals:
    """|S0·ρ00 + S1·ρ11 − S0|, which without decay need lose no digits to a large S0."""
    lost = 1 - now.coordinates[0] if now.case.decay else 0.0
    return np.abs(now.splitting * now.population(1) - now.case.S0 * lost)


def _ergotropy(now: Reading) -> Reals:
    """The energy that is freed by turning the Bloch vector towards the lower level."""
    x, y, z = now.coordinates[1:]
    across, down = x * x + y * y, z if now.splitting >= 0 else -z
    # The length less `down`, in a form that does not cancel near the lower level.
    excess = across / (np.sqrt(across + z * z) + abs(z) + 1e-300) + (abs(z) - down)
    return np.asarray(abs(now.splitting) * excess / 2)


def _entropy(now: Reading) -> Reals:
    """−Σ p·ln p over the eigenvalues of ρ."""
    trace, length = now.coordinates[0], np.linalg.norm(now.coordinates[1:], axis=0)
    p = np.maximum([(trace + length) / 2, (trace - length) / 2], 1e-300)
    return np.asarray(-(p * np.log(p)).sum(axis=0))


def _entropy_production(now: Reading) -> Reals:
    """The change of the entropy, if it is not steady, less each heat over its temperature."""
    change = now.known("heat") * 0
    if INITIAL in now.more:
        change = _entropy(now) - _entropy(now._replace(coordinates=now.known(INITIAL)))
    brought = (now.known(f"heat.{bath.name}") / bath.temperature for bath in now.case.baths)
    return np.asarray(change - sum(brought))


def _overlap(now: Reading, eigenstate: object) -> Reals:
    """The population of `ground` or `excited`, which is NaN without a gap."""
    field = now.known(FIELD)
    aim = state_under(operator(np.insert(field, 0, 0.0, axis=0)), eigenstate)
    return np.where(field.any(axis=0), (aim * now.coordinates).sum(axis=0) / 2, math.nan)


def _gate(target: Target) -> Complexes:
    """The target's matrix. A turn by θ about n is exp(−iθ·n·σ/2)."""
    gate = target.gate
    if not isinstance(gate, str | Rotation):
        return np.array(gate, complex)
    angle, axis = _GATES[gate] if isinstance(gate, str) else (gate.angle, gate.axis)
    if isinstance(axis, str):
        n = np.eye(3)["xyz".index(axis[-1])] * (-1 if axis[0] == "-" else 1)
    else:
        n = np.array(axis if isinstance(axis, tuple) else (math.cos(axis), math.sin(axis), 0.0))
    along = np.tensordot(n / np.linalg.norm(n), PAULI[1:], 1)
    return np.asarray(math.cos(angle / 2) * PAULI[0] - 1j * math.sin(angle / 2) * along)


def _infidelity(now: Reading) -> Reals:
    """1 − ⟨ψ|ρ|ψ⟩ for a target state. For a gate, the mean of that over all pure initial states."""
    target = now.case.target
    assert target is not None and now.t is not None
    turned = free_phase(now.frame if target.frame == "rotating" else 0.0, now.case.start, now.t)
    free = np.array([[1 + 0 * turned, 0 * turned], [0 * turned, turned]])
    if target.gate is None:
        if depends_on_H(written := value_at(now.case, "target.state")):
            return 1 - _overlap(now, written)
        aim = evolved(free, state_of(written))
        return np.asarray(1 - (aim * now.coordinates).sum(axis=0) / 2)
    if now.channel is None:
        return now.t * math.nan
    aim = channel_of(np.einsum("ikt,kj->ijt", free, _gate(target)))
    return np.asarray(1 - now.channel[0, 0] / 2 - (aim * now.channel)[1:, 1:].sum(axis=(0, 1)) / 6)


OBSERVABLES: dict[str, Callable[[Reading], Reals]] = {
    "x": lambda now: now.coordinates[1],
    "y": lambda now: now.coordinates[2],
    "z": lambda now: now.coordinates[3],
    "rho11": lambda now: now.population(1),
    "purity": lambda now: (now.coordinates**2).sum(axis=0) / 2,
    "delta_E": _delta_E,
    "ergotropy": _ergotropy,
    "fluctuation": lambda now: (
        abs(now.splitting) * abs(now.population(0) * now.population(1)) ** 0.5
    ),
    "infidelity": _infidelity,
    "entropy": _entropy,
    "gap": lambda now: np.linalg.norm(now.known(FIELD), axis=0),
    "excited": lambda now: _overlap(now, "excited"),
    "entropy_production": _entropy_production,
    **{name: partial(Reading.known, name=name) for name in ("internal_energy", "heat", "work")},
}


def _shaken(now: Reading, error: Parameter) -> Iterator[Reading]:
    """The reading itself, and then with each coordinate, and each of `more`, moved both ways."""
    yield now
    for coordinate, move in ((k, sign * error) for k in range(4) for sign in (1, -1)):
        state = now.coordinates.copy()
        state[coordinate] += move
        channel = now.channel
        if channel is not None and coordinate == 0:
            channel = channel + np.eye(4)[..., None] * move
        yield now._replace(coordinates=state, channel=channel)
    for name, (value, scale) in now.more.items():
        rows = value.ndim == now.coordinates.ndim  # as the field has
        for direction in np.eye(len(value)) if rows else [np.ones(())]:
            step = np.multiply.outer(direction, error * scale + 0 * now.coordinates[0])
            for moved in (value + step, value - step):
                yield now._replace(more={**now.more, name: Linear(moved, scale)})


def evaluate(trees: Mapping[str, Tree], now: Reading, error: Parameter) -> dict[str, Values]:
    """Expressions of observables and parameters, where the maps err by up to `error`.

    A value is NaN where that error could make it anything, as it can for y/x at x = 0, and
    if it uses an observable that is not known. The verdict names what is NaN throughout.
    """
    parameters, known = now.case.parameters, dict[str, Reals]()
    if now.case.target and now.t is not None:  # the rounding of the angle of its frame
        error = error + 2 * ROUNDOFF * abs(now.frame) * (np.abs(now.t) + abs(now.case.start))
    # A coordinate is a sum of up to four products of entries of U, or of a channel's.
    readings = list(_shaken(now, 4 * (error + 4 * ROUNDOFF)))

    random = np.random.default_rng(0)

    def rounded(x: Any) -> Any:
        """Shakes a value by a few roundings too, which shows if an expression cancels."""
        factors = 1 + 16 * ROUNDOFF * np.append(0, random.uniform(-1, 1, len(readings) - 1))
        return (x.T * factors).T if np.ndim(x) else x

    def value(tree: Tree) -> Any:
        """A number, or an array with a first axis over the shaken readings."""
        if isinstance(tree, Call):
            arguments = [value(branch) for branch in tree.arguments]
            found = function_named(tree.operation)(*arguments) + _poles(tree.operation, arguments)
            return rounded(found)
        if not isinstance(tree, str):
            return tree
        if parameters and tree in parameters:
            return parameters[tree]
        tree = tree.removeprefix("/")  # which no parameter hides
        if tree not in known:
            observable = OBSERVABLES.get(tree) or partial(Reading.known, name=flow_named(tree))
            known[tree] = rounded(np.array([observable(reading) for reading in readings]))
        return known[tree]

    found = {}
    for name, tree in trees.items():
        with np.errstate(all="ignore"):
            shaken = np.real(value(tree)) + np.zeros((len(readings), *now.coordinates.shape[1:]))
            spread = np.abs(shaken[1:] - shaken[0]).sum(axis=0)
        found[name] = Values(np.where(np.isfinite(spread), shaken[0], math.nan), spread)
    return found


def _poles(operation: str, arguments: list[Any]) -> Parameter:
    """NaN where shaking the state comes near to a division by zero, and elsewhere 0."""
    divides = operation == "/" or (operation == "^" and np.any(np.real(arguments[1]) < 0))
    if not (divides and np.ndim(divisor := arguments[operation == "/"])):
        return 0.0
    return np.where(4 * np.abs(divisor - divisor[0]).max(axis=0) < abs(divisor[0]), 0.0, math.nan)
