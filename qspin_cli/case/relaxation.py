"""The `relaxation` key: the Lindblad equation's rates, given as such or by T1 and T2."""

from dataclasses import dataclass

from qspin_cli.case import numbers
from qspin_cli.case.problems import Problems
from qspin_cli.case.section import Section, key
from qspin_cli.maths.arrays import Parameter, exp, modulus
from qspin_cli.maths.dual import not_below_zero
from qspin_cli.model.generator import Rates

_TIMES, _RATES = ("T1", "T2"), ("down", "up", "dephasing")

# T2 may exceed 2·T1 by this share, which is a few roundings.
_ROUNDING = 1e-15


@dataclass(frozen=True, kw_only=True)
class Relaxation(Section):
    """The `relaxation` key: T1 and T2, or the rates `down`, `up` and `dephasing`.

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
    }

    T1: float | None = key(numbers.positive)
    T2: float | None = key(numbers.positive)
    down: float | None = key(numbers.non_negative)
    up: float | None = key(numbers.non_negative)
    dephasing: float | None = key(numbers.non_negative)
    temperature: float | None = key(numbers.positive)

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
        elif not (times or rates):
            problems.add("", f"is empty; write it as {self.EXAMPLE}, or leave it out")
        elif self.T1 and self.T2 and self.T2 > 2 * self.T1 * (1 + _ROUNDING):
            problems.add(
                "T2",
                f"is {self.T2:g}, but no qubit's can exceed 2·T1 = {2 * self.T1:g}; lower it, or"
                " leave it out for T2 = 2·T1",
            )

    def rates(self, splitting: Parameter) -> Rates:
        """The Lindblad rates for the splitting S1 − S0. In a scan they may be arrays."""
        down, up, dephasing = (
            0.0 if x is None else x for x in (self.down, self.up, self.dephasing)
        )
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
