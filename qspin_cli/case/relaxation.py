"""The keys `relaxation` and `decay`: the Lindblad equation's jumps, and the rates of all loss.

A rate is a number, or a list of real terms as on the `level`. Constant `down`, `up`, `dephasing`
and `decay` have fast modes in the kernel. Every other process reaches it as a `Loss`.
"""

import math
from collections.abc import Iterator
from operator import pos
from typing import TypeAlias

from qspin_cli.case import numbers
from qspin_cli.case.drives import Term, read_terms
from qspin_cli.case.limits import Limit
from qspin_cli.case.problems import InputError, Problems, show, suggest
from qspin_cli.case.section import Section, key
from qspin_cli.maths.arrays import Parameter, exp, modulus
from qspin_cli.maths.dual import not_below_zero
from qspin_cli.model.generator import Loss, Operator, Rates
from qspin_cli.model.wave import Wave

Rate: TypeAlias = float | tuple[Term, ...]

OPERATORS: dict[str, Operator] = {
    "x": ((0.0, 1.0), (1.0, 0.0)),
    "y": ((0.0, -1j), (1j, 0.0)),
    "z": ((1.0, 0.0), (0.0, -1.0)),
    "lower": ((0.0, 1.0), (0.0, 0.0)),  # |0⟩⟨1|
    "raise": ((0.0, 0.0), (1.0, 0.0)),
}
# σz/√2, under which the coherence decays at the jump's own rate.
_DEPHASING: Operator = ((math.sqrt(0.5), 0.0), (0.0, -math.sqrt(0.5)))

_TIMES, _RATES = ("T1", "T2"), ("down", "up", "dephasing")

# T2 may exceed 2·T1 by this share, which is a few roundings.
_ROUNDING = 1e-15


def read_rate(value: object, number: numbers.Number[float] = numbers.non_negative) -> Rate:
    """Reads a number that is 0 or more, or a list of terms, whose sum the case checks."""
    if isinstance(value, list | tuple):
        return read_terms(value) or 0.0
    if isinstance(value, dict | Term):
        raise InputError(f"expected a number or a list of terms; write [{Term.EXAMPLE}]")
    return number(value)


_DECAY = numbers.real.bounded(pos, f"{numbers.NOT_NEGATIVE}; it is a rate of loss, the paper's −Γ")


def read_decay(value: object) -> Rate:
    return read_rate(value, _DECAY)


def constant_part(rate: Rate | None) -> float:
    """The rate if it is a number, and otherwise 0."""
    return 0.0 if rate is None or isinstance(rate, tuple) else rate


def varying_part(rate: Rate | None, operator: Operator | None) -> list[Loss]:
    """A loss for each term of the rate. A number has none."""
    return [Loss(term.wave(), operator) for term in rate] if isinstance(rate, tuple) else []


def read_operator(value: object) -> str | Operator:
    if not isinstance(value, str):
        return numbers.matrix(value)
    if (name := value.strip().lower()) not in OPERATORS:
        hint = suggest(name, OPERATORS, "named operators")
        raise InputError(f"{show(value)} is not known; {hint} (any other is a 2 × 2 matrix)")
    return name


class Jump(Section):
    """One entry of `relaxation.jumps`: the jump operator √rate·operator."""

    EXAMPLE = "{operator: x, rate: 0.05}"
    HINTS = {"gamma": "a jump has a 'rate'", "matrix": "a jump's matrix is its 'operator'"}

    operator: str | Operator = key(
        read_operator, number=numbers.complex_number, is_matrix=True, missing="write the jump as {}"
    )
    rate: Rate = key(
        read_rate,
        number=numbers.non_negative,
        missing="give it, or 'rate: 1' if the matrix includes √rate",
    )

    @property
    def matrix(self) -> Operator:
        return OPERATORS[self.operator] if isinstance(self.operator, str) else self.operator

    def losses(self) -> list[Loss]:
        return varying_part(self.rate, self.matrix) or [
            Loss(Wave(constant_part(self.rate)), self.matrix)
        ]


class Relaxation(Section):
    """The `relaxation` key: T1 and T2, or the rates `down`, `up` and `dephasing`; and any `jumps`.

    1/T1 = down + up, and 1/T2 = 1/(2·T1) + dephasing. A `temperature`, as k_B·T, sets up/down =
    exp(−(S1 − S0)/temperature).
    """

    EXAMPLE = "{T1: 200, T2: 150}"
    HINTS = {
        "T": "write 'temperature', as k_B·T",
        "gamma": "the rate of 1 → 0 is 'down', and that of pure dephasing is 'dephasing'",
        **dict.fromkeys(("Tphi", "T_phi"), "give 'T2', where 1/T2 = 1/(2·T1) + 1/Tphi"),
        **dict.fromkeys(
            ("T2*", "T2star"), "T2* comes from slow 'noise'; here give the echo's 'T2'"
        ),
        "decay": "the rate of 1 → 0 is 'down'; 'decay', beside 'relaxation', loses the qubit",
        **dict.fromkeys(("operator", "rate", "c_ops"), f"write 'jumps: [{Jump.EXAMPLE}]'"),
    }

    T1: float | None = key(numbers.positive)
    T2: float | None = key(numbers.positive)
    down: Rate | None = key(read_rate, number=numbers.non_negative)
    up: Rate | None = key(read_rate, number=numbers.non_negative)
    dephasing: Rate | None = key(read_rate, number=numbers.non_negative)
    temperature: float | None = key(numbers.positive)
    jumps: tuple[Jump, ...] = key(
        numbers.ListOf(Jump.read, f"[{Jump.EXAMPLE}]", may_be_empty=True), ()
    )

    def _check(self, problems: Problems) -> None:
        times, rates = self._given(*_TIMES), self._given(*_RATES)
        if times and rates:
            problems.add(
                rates[0],
                f"is a rate, and '{times[0]}' a time; give either T1 and T2, or down, up and"
                " dephasing",
            )
        elif self.temperature is not None and self.up is not None:
            problems.add("temperature", "and 'up' both set the rate of 0 → 1; keep one of them")
        elif self.temperature is not None and not self._given("T1", "down"):
            problems.add("temperature", "sets the ratio up/down, so it needs 'T1' or 'down'")
        elif not (times or rates or self.jumps):
            problems.add("", f"is empty; write it as {self.EXAMPLE}, or leave it out")

    def _limits(self) -> Iterator[Limit]:
        if self.T1 is not None and self.T2 is not None:
            longest = 2 * self.T1
            yield Limit(
                "T2",
                longest * (1 + _ROUNDING) - self.T2,
                lambda: (
                    f"is {self.T2:g}, but no qubit's can exceed 2·T1 = {longest:g}; lower it, or"
                    " leave it out for T2 = 2·T1"
                ),
            )

    def rates(self, splitting: Parameter) -> Rates:
        """The constant rates, for the splitting S1 − S0. In a scan they may be arrays."""
        down, up, dephasing = map(constant_part, (self.down, self.up, self.dephasing))
        total = 0.0 if self.T1 is None else 1 / self.T1
        if self.T2 is not None:
            dephasing = not_below_zero(1 / self.T2 - total / 2, _ROUNDING * total)
        if self.temperature is None:
            return Rates(down + total, up, dephasing)
        x = splitting / self.temperature
        if self.T1 is None:
            return Rates(down, down * exp(-x), dephasing)
        # The Boltzmann weights of states 0 and 1, scaled so that the larger is 1.
        lower, upper = exp((x - modulus(x)) / 2), exp((-x - modulus(x)) / 2)
        return Rates(total * lower / (lower + upper), total * upper / (lower + upper), dephasing)

    def losses(self, splitting: Parameter) -> Iterator[Loss]:
        """All that `rates` leaves out: the jumps, and the rates that depend on time."""
        yield from varying_part(self.down, OPERATORS["lower"])
        yield from varying_part(self.up, OPERATORS["raise"])
        yield from varying_part(self.dephasing, _DEPHASING)
        if self.temperature is not None and isinstance(self.down, tuple):
            root_of_ratio = exp(-splitting / (2 * self.temperature))  # √(up/down)
            yield from varying_part(self.down, ((0.0, 0.0), (root_of_ratio, 0.0)))
        for jump in self.jumps:
            yield from jump.losses()
