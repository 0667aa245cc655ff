"""A thermal bath: its spectrum, and its dissipator between the eigenstates of H(t).

The bath couples to A = a0 + a·σ. Let H have the gap Δ, and its upper eigenstate the Bloch vector n.
In the secular approximation the rates are then

    down = |a × n|²·S(Δ)        up = |a × n|²·S(−Δ)        dephasing = 2·(a·n)²·S(0)

and the Bloch vector r obeys the Bloch equations about the axis n:

    r′ = −(r − n·(n·r))/T2 − n·(n·r)/T1 − (down − up)·n·Tr ρ

No eigenvector appears, so no phase or order has to be chosen, and all is as smooth as n is. Where
the gap is 0 every transition has ω = 0, and the one jump is √S(0)·A: the same, with n along a.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    ComplexParameter,
    Numbers,
    Parameter,
    Reals,
    count_members,
    modulus,
)
from qspin_cli.maths.dual import linearly, stacked, value_of
from qspin_cli.maths.expressions import Call, Tree, evaluate, fold
from qspin_cli.maths.formulas.operations import Values
from qspin_cli.model.formula import Formula
from qspin_cli.model.hamiltonian import Entries, Vector, WaveSum, length
from qspin_cli.model.wave import Wave

# The rows of a 2 × 2 matrix. Any entry may be a batch or a `Dual`.
Operator: TypeAlias = tuple[
    tuple[ComplexParameter, ComplexParameter], tuple[ComplexParameter, ComplexParameter]
]

INSTANTANEOUS, FLOQUET = BASES = ("instantaneous", "floquet")

# From ω/T on, exp(−ω/T) is 0 in double precision.
_FROZEN = 750.0

# Two frequencies far below any scale of a case, at which a density shows how it starts.
_NEAR_ZERO = 1e-60, 1e-80


@dataclass(frozen=True, eq=False)
class Density:
    """A spectral density J(ω) for ω > 0, as a formula in `omega`."""

    tree: Tree
    values: Values  # of its other names
    is_custom: bool = True  # false if it is known to have no sharp feature

    def __call__(self, omega: ComplexParameter) -> Reals:
        density: Reals = evaluate(self.tree, {**self.values, "omega": np.add(omega, 0.0)})
        return density

    @cached_property
    def envelope(self) -> Formula:
        """The same formula with t for ω, which can be surveyed for its kinks, peaks and faults."""
        tree: Tree = fold(
            self.tree,
            lambda leaf: "t" if leaf == "omega" else leaf,
            lambda call, arguments: cast(Tree, Call(call.operation, tuple(arguments))),
        )
        return Formula(tree, self.values)

    def limit(self, power: int) -> Reals:
        """That of J(ω)/ω^power as ω → 0, which may be infinite.

        A formula such as 1 − exp(−ω) cancels to 0 near the origin, but not on the imaginary axis.
        """

        def ratio(omega: complex) -> Numbers:
            return self(omega) / omega**power

        with np.errstate(all="ignore"):
            near, nearer = (ratio(omega).real for omega in _NEAR_ZERO)
            beside, closer = (ratio(1j * omega) for omega in _NEAR_ZERO)
            otherwise = np.where(abs(nearer) <= abs(near), 0.0, np.inf)
            otherwise = np.where(abs(beside - closer) <= 1e-9 * abs(closer), closer.real, otherwise)
            return np.where(abs(near - nearer) < 1e-9 * abs(nearer), nearer, otherwise)


class DressedRates(NamedTuple):
    """The Bloch equations' rates about the axis of H, as in `Rates`."""

    axis: Vector  # n
    down: Reals
    up: Reals
    dephasing: Reals

    @property
    def fastest(self) -> Reals:
        """The larger of 1/T1 and 1/T2."""
        mixing = self.down + self.up
        return np.maximum(mixing, mixing / 2 + self.dephasing)

    def bloch_rows(self) -> list[list[Reals]]:
        """x′, y′ and z′, each as its factors of (Tr ρ, x, y, z)."""
        n, mixing = self.axis, self.down + self.up
        damping, pull = mixing / 2 + self.dephasing, self.up - self.down
        along = [(damping - mixing) * component for component in n]
        rows = [[pull * n[i], *(along[i] * component for component in n)] for i in range(3)]
        for i, row in enumerate(rows, 1):
            row[i] = row[i] - damping
        return rows


@dataclass(frozen=True, eq=False)
class Bath:
    """A bath whose density is strength(t)·density(ω). Any number may be a batch or a `Dual`."""

    name: str
    basis: str  # one of `BASES`
    operator: Operator  # Hermitian
    strength: Parameter  # 1 if it is switched
    density: Density
    temperature: Parameter = 0.0
    at_zero: Parameter | None = None  # S(0), in the place of the limit
    switch: tuple[Wave, ...] = (Wave(1.0),)  # their sum multiplies all its rates

    @property
    def members(self) -> int:
        numbers = (self.strength, self.temperature, self.at_zero, *self.density.values.values())
        own = count_members(*numbers, *self.operator[0], *self.operator[1])
        return max(own, self._switch.members)

    @cached_property
    def zero(self) -> Parameter:
        """S(0). Near ω = 0, Bose's n is T/ω."""
        if self.at_zero is not None:
            return self.at_zero
        slope = self.density.limit(1)
        return self.strength * self.temperature * np.where(np.isfinite(slope), slope, 0.0)

    def spectrum(self, omega: Parameter) -> Reals:
        """S(ω) for a transition that gives the bath the energy ω, shape (..., member or 1)."""
        emission, absorption = self.both_ways(modulus(omega))
        return np.where(omega > 0, emission, absorption)

    def both_ways(self, omega: Parameter) -> tuple[Reals, Reals]:
        """S(ω) = J·(1 + n) and S(−ω) = J·n, for ω ≥ 0."""
        cold = omega >= _FROZEN * self.temperature
        x = np.where(cold, _FROZEN, omega / np.where(cold, 1.0, self.temperature))
        with np.errstate(all="ignore"):  # at ω = 0
            emission = self.strength * self.density(omega).real / -np.expm1(-x)
            both = emission, emission * np.exp(-x)
        return np.where(omega > 0, both[0], self.zero), np.where(omega > 0, both[1], self.zero)

    @cached_property
    def vector(self) -> tuple[Parameter, Parameter, Parameter]:
        """a, of A = a0 + a·σ."""
        (A11, A12), (A21, A22) = self.operator
        return (A12 + A21).real / 2, (A21 - A12).imag / 2, (A11 - A22).real / 2

    def rates(self, H: Entries) -> DressedRates:
        """Its rates between the eigenstates of H, without the `switch`."""
        field, gap, a = H.field, H.gap, self.vector
        size = gap
        if (closed := value_of(gap) == 0).any():
            x, y, z = (np.where(closed, own, other) for own, other in zip(a, field, strict=True))
            field, size = (x, y, z), length((x, y, z))
            size = np.where(size == 0, 1.0, size)
        n = field[0] / size, field[1] / size, field[2] / size
        along = a[0] * n[0] + a[1] * n[1] + a[2] * n[2]
        across = [a[i - 2] * n[i - 1] - a[i - 1] * n[i - 2] for i in range(3)]
        element = across[0] * across[0] + across[1] * across[1] + across[2] * across[2]
        emission, absorption = self.both_ways(gap)
        return DressedRates(
            n, element * emission, element * absorption, 2 * along * along * self.zero
        )

    @cached_property
    def _switch(self) -> WaveSum:
        return WaveSum(self.switch)

    def switched(self, instants: Instants) -> Reals:
        """The sum of the `switch`."""
        return self._switch.on(instants).real

    def _bloch_rows(self, H: Entries, switched: Reals) -> list[list[Reals]]:
        axis, *rates = self.rates(H)
        return DressedRates(axis, *(switched * rate for rate in rates)).bloch_rows()

    def channel(self, H: Entries, switched: Reals) -> Reals:
        """Its dissipator on (Tr ρ, x, y, z), shape (4, 4, ..., member or 1)."""
        entries = stacked([0.0] * 4 + [x for row in self._bloch_rows(H, switched) for x in row])
        return cast(Reals, linearly(lambda x: x.reshape(4, 4, *x.shape[1:]), entries))

    def dissipator(self, H: Entries, instants: Instants) -> Reals:
        """The same on (ρ00, ρ11, Re ρ01, Im ρ01). Its second row is minus its first, to the bit."""
        if not (switched := self.switched(instants)).any():
            return np.zeros((4, 4, *switched.shape))
        rows = self._bloch_rows(H, switched)
        found = np.empty((4, 4, *np.broadcast_shapes(*(x.shape for row in rows for x in row))))
        for place, sign, (trace, x, y, z) in zip((2, 3, 0), (1, -1, 1), rows, strict=True):
            found[place, 0], found[place, 1] = sign / 2 * (trace + z), sign / 2 * (trace - z)
            found[place, 2], found[place, 3] = sign * x, -sign * y
        np.negative(found[0], out=found[1])
        return found
