"""The `baths` key: thermal baths by name, each with an operator, a density and a temperature."""

import re
from collections.abc import Iterator, Mapping
from typing import ClassVar, Self

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.expressions import Link, parse
from qspin_cli.case.limits import Limit, holds
from qspin_cli.case.problems import InputError, Problems, canonical
from qspin_cli.case.relaxation import OPERATORS, Rate, read_operator, read_rate
from qspin_cli.case.section import Choice, Section, key
from qspin_cli.maths.arrays import modulus
from qspin_cli.model import baths
from qspin_cli.model.baths import BASES, FLOQUET, INSTANTANEOUS, Density, Operator
from qspin_cli.model.wave import Wave

_OHMIC, _CUT_OFF = parse("omega").tree, parse("omega*exp(-omega/cutoff)").tree

# An operator is Hermitian, and a density is not negative, to this share of its size.
_ROUNDING = 1e-12

# Where a density is looked at before its case is known. `bath_rules` searches between these.
_FREQUENCIES = np.geomspace(1e-15, 1e15, 601)[:, None]


def read_density(value: object) -> Link:
    """Reads an expression in omega and the parameters."""
    return numbers.formula_in("omega", value, example="0.02*omega^3")


class Bath(Section):
    """One bath. Its J(ω) is strength·ω·exp(−ω/cutoff), or strength times the `density`."""

    EXAMPLE = "{operator: z, strength: 0.01, temperature: 0.2}"
    HINTS = {
        "T": "write 'temperature', as k_B·T",
        "beta": "give its inverse, 'temperature'",
        **dict.fromkeys(("rate", "gamma", "alpha", "eta", "coupling"), "a bath has a 'strength'"),
        **dict.fromkeys(("J", "spectrum", "expression"), "a formula for J(ω) is the 'density'"),
        **dict.fromkeys(("omega_c", "wc"), "write 'cutoff'"),
        "name": "a bath's name stands before its keys, as in 'baths: {cold: {operator: z, ...}}'",
    }
    name: ClassVar[str] = ""  # no key; `Baths` gives each its own

    operator: str | Operator = key(
        read_operator,
        number=numbers.complex_number,
        is_matrix=True,
        missing="write the bath as {}",
    )
    strength: Rate | None = key(read_rate, number=numbers.non_negative)
    cutoff: float | None = key(numbers.positive)
    density: Link | None = key(read_density)
    temperature: float = key(numbers.non_negative, 0.0)
    at_zero: float | None = key(numbers.non_negative)
    basis: str = key(Choice(*BASES), INSTANTANEOUS)

    def _check(self, problems: Problems) -> None:
        if self.density is None and self.strength is None:
            problems.add("strength", "is missing; give it, as in 'strength: 0.01', or a 'density'")
        elif self.strength is None:
            self._set("strength", 1.0)
        if self.density is not None and self.cutoff is not None:
            problems.add(
                "cutoff", "is for the ohmic density; write it into 'density', as *exp(-omega/20)"
            )
        if isinstance(self.strength, tuple) and self.basis == FLOQUET:
            problems.add(
                "strength",
                "must be one number in the Floquet basis; to switch it, use 'basis: instantaneous'",
            )
        elif isinstance(self.strength, tuple) and (self.at_zero or links.uses(self.at_zero)):
            problems.add(
                "at_zero",
                "is S(0) itself, so it cannot follow a 'strength' in time; leave it out for the"
                " limit, which does, or set it to 0",
            )

    def _limits(self) -> Iterator[Limit]:
        (A11, A12), (A21, A22) = self.matrix
        skew = modulus(A11.imag) + modulus(A22.imag) + np.abs(A12 - A21.conjugate())
        yield Limit(
            "operator",
            holds(skew <= _ROUNDING * (modulus(A11) + modulus(A12) + modulus(A22))),
            lambda: (
                "must be Hermitian, such as x, y or z, as a bath makes the jumps both ways; a"
                " single jump goes under 'relaxation.jumps'"
            ),
        )
        if self.density is not None:
            yield from self._limits_of_density(self._density())

    def _limits_of_density(self, density: Density) -> Iterator[Limit]:
        values = density(_FREQUENCIES) + 0 * _FREQUENCIES
        values = np.where(np.isfinite(values), values, 0.0)  # it may overflow far from any gap
        slack = _ROUNDING * abs(values).max(axis=0).clip(max=1.0)
        fine = (values.real >= -slack) & (abs(values.imag) <= _ROUNDING * abs(values))
        first = fine[:, 0].argmin()
        yield Limit(
            "density",
            holds(fine.all(axis=0).squeeze()),
            lambda: (
                f"is {values[first, 0]:.3g} at omega = {_FREQUENCIES[first, 0]:.3g}, but must be"
                " real and never negative; correct it, or cut it off with max(0, ...)"
            ),
        )
        if self.at_zero is None:
            warm = self.temperature > 0
            yield Limit(
                "density",
                holds(np.where(warm, np.isfinite(density.limit(1)), density.limit(0) == 0)),
                lambda: (
                    "falls more slowly than omega towards 0, so S(0) "
                    + ("is infinite" if warm else "has no limit")
                    + "; give S(0) as 'at_zero', which may be 0"
                ),
            )

    @property
    def matrix(self) -> Operator:
        return OPERATORS[self.operator] if isinstance(self.operator, str) else self.operator

    def _density(self) -> Density:
        if self.density is not None:
            return Density(self.density.expression.tree, dict(self.density.values))
        if self.cutoff is None:
            return Density(_OHMIC, {}, is_custom=False)
        return Density(_CUT_OFF, {"cutoff": +self.cutoff}, is_custom=False)

    def model(self) -> baths.Bath:
        """The model's bath. Numbers that a scan has replaced by arrays make it a batch."""
        strength, switch = self.strength, [Wave(1.0)]
        if isinstance(strength, tuple):
            switch, strength = [term.wave() for term in strength], 1.0
        assert strength is not None
        return baths.Bath(
            self.name,
            self.basis,
            self.matrix,
            strength,
            self._density(),
            self.temperature,
            self.at_zero,
            tuple(switch),
        )


class Baths(tuple[Bath, ...]):
    """The baths of a case. In a path, each goes by its name: baths.cold.temperature."""

    EXAMPLE = f"{{cold: {Bath.EXAMPLE}}}"

    @property
    def names(self) -> list[str]:
        return [bath.name for bath in self]

    @property
    def uses(self) -> frozenset[str]:
        return links.NO_NAMES.union(*(bath.uses for bath in self))

    def relinked(self, values: links.Values) -> Self:
        return type(self)(bath.relinked(values) for bath in self)

    def plain(self) -> dict[str, object]:
        return {bath.name: bath.plain() for bath in self}

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.names == getattr(other, "names", [])

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


NO_BATHS = Baths()


def read_baths(value: object) -> Baths:
    """Reads a mapping from names to baths. Null drops an inherited bath."""
    if isinstance(value, Baths):
        value = dict(zip(value.names, value, strict=True))
    if not isinstance(value, Mapping) or isinstance(value.get("operator"), str | list):
        raise InputError(f"expected baths by their names, such as {Baths.EXAMPLE}")
    problems, found = Problems(), dict[str, Bath]()
    for name, keys in value.items():
        if keys is None:
            continue
        with problems.under(str(name)):
            own = _name(name, found)
            found[own] = Bath.read(keys).__copy__()
            found[own]._set("name", own)
    problems.raise_any()
    return Baths(found.values())


def _name(value: object, taken: Mapping[str, Bath]) -> str:
    """A name that can follow 'heat.' in an expression, and can be a step of a path."""
    name = canonical(str(value))
    if not re.fullmatch(r"[^\W\d]\w{0,39}", name) or "π" in name:
        raise InputError(
            "cannot name a bath, whose heat is 'heat.<name>'; use up to 40 letters, digits and _,"
            " and no digit first"
        )
    if name == "relaxation" or name in taken:
        raise InputError(f"is taken, as 'heat.{name}' has a meaning already; choose another name")
    return name
