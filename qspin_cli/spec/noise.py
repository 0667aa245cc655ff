"""The `noise` key."""

import math
from dataclasses import dataclass

from qspin_cli.model import spectra
from qspin_cli.spec import limits, numbers
from qspin_cli.spec.problems import InputError, Problems
from qspin_cli.spec.section import Section, choice, key, or_word

AUTO = "auto"

_PARAMETERS = {
    "white": ("gamma",),
    "ornstein-uhlenbeck": ("sigma", "tau"),
    "1/f": ("sigma", "low", "high"),
    "quasi-static": ("sigma",),
}
_THERMAL = ("e0", "friction", "temperature")
_ALIASES = {
    "ou": "ornstein-uhlenbeck",
    "pink": "1/f",
    "static": "quasi-static",
    "quasistatic": "quasi-static",
}


def _spectrum(value: object) -> str:
    word = str(value).lower().replace("–", "-").replace("_", "-").replace(" ", "-")
    return choice(*_PARAMETERS)(_ALIASES.get(word, word))


def _coefficients(value: object) -> tuple[tuple[float, ...], ...]:
    example = "[[0.3, -1.2], [0.5, 0.1]], with a row for each realization"
    if numbers.is_list(value) and not any(map(numbers.is_list, value)) and len(value):  # type: ignore[arg-type, call-overload]
        value = [value]
    rows = numbers.list_of(numbers.list_of(numbers.real, "[0.3, -1.2]"), example)(value)
    for index, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"row {index} has {len(row)} numbers, but row 0 has {len(rows[0])}; every row needs"
                " one for each mode"
            )
    return rows


@dataclass(frozen=True, kw_only=True)
class Noise(Section):
    EXAMPLE = "{gamma: 0.1, realizations: 10, seed: 1}"
    HINTS = {
        "K": "the paper's K + 1 is 'modes'",
        "T": "write 'temperature', as k_B·T",
    }

    spectrum: str = key(_spectrum, "white")
    gamma: float | None = key(numbers.non_negative)
    e0: float | None = key(numbers.non_negative)
    friction: float | None = key(numbers.non_negative)
    temperature: float | None = key(numbers.non_negative)
    sigma: float | None = key(numbers.non_negative)
    tau: float | None = key(numbers.positive)
    low: float | None = key(numbers.positive)
    high: float | None = key(numbers.positive)
    modes: int | str = key(or_word(numbers.whole(1, limits.MODES), AUTO), AUTO)
    realizations: int | str | None = key(or_word(numbers.whole(1, limits.REALIZATIONS), AUTO))
    target_sem: float | None = key(numbers.positive)
    max_realizations: int | None = key(numbers.whole(2, limits.REALIZATIONS))
    keep: int | str | None = key(or_word(numbers.whole(1, limits.REALIZATIONS), "all"))
    seed: int | None = key(numbers.whole(0, 2**63 - 1))
    first: int | None = key(numbers.whole(0, limits.REALIZATIONS))
    Z: tuple[tuple[float, ...], ...] | None = key(_coefficients)

    def _check(self, problems: Problems) -> None:
        self._check_strength(problems)
        if self.Z is not None:
            for name, count, what in (
                ("modes", len(self.Z[0]), "columns"),
                ("realizations", len(self.Z), "rows"),
            ):
                if getattr(self, name) not in (None, count, AUTO if name == "modes" else None):
                    problems.add(
                        name,
                        f"is {getattr(self, name)}, but Z has {count} {what}; leave '{name}' out",
                    )
                self._set(name, count)
            for name in self._given("seed", "first"):
                problems.add(name, "has no effect when Z is given; keep one of them")
        if self.realizations == AUTO:
            self._set("target_sem", self.target_sem or 1e-3)
            self._set("max_realizations", self.max_realizations or 1_000_000)
        else:
            self._set("realizations", self.realizations or 1)
            for name in self._given("target_sem", "max_realizations"):
                problems.add(
                    name, "only applies with 'realizations: auto'; set that, or leave this out"
                )

    def _check_strength(self, problems: Problems) -> None:
        if thermal := self._given(*_THERMAL):
            if self.gamma is not None or self.spectrum != "white":
                problems.add(
                    thermal[0], "is another way to give the gamma of white noise; keep one of them"
                )
            elif self.e0 is None or self.friction is None or self.temperature is None:
                problems.add(
                    next(n for n in _THERMAL if n not in thermal),
                    "is missing; gamma = e0·sqrt(friction·temperature) needs all three",
                )
            if problems.found:
                return
        needed = () if thermal else _PARAMETERS[self.spectrum]
        for name in ("gamma", "sigma", "tau", "low", "high"):
            if bool(self._given(name)) != (name in needed):
                fault = "is missing" if name in needed else "does not apply"
                problems.add(
                    name,
                    f"{fault}; {self.spectrum} noise takes {', '.join(_PARAMETERS[self.spectrum])}",
                )
        if self.low and self.high and self.low >= self.high:
            problems.add("high", f"must be above the low cut-off, {self.low:g}")

    @property
    def strength(self) -> float | None:
        """γ, however it was given. None if the noise is not white."""
        if self.e0 is None or self.friction is None or self.temperature is None:
            return self.gamma
        return self.e0 * math.sqrt(self.friction * self.temperature)

    @property
    def count(self) -> int:
        """The number of realizations, or the most there may be."""
        return int(self.max_realizations or self.realizations or 1)

    def fixed_modes(self, duration: float) -> int | None:
        """The number of modes, for a spectrum that leaves no choice."""
        if self.low and self.high:
            return spectra.one_over_f_modes(self.low, self.high, duration)
        return 1 if self.spectrum == "quasi-static" else None

    def expansion(self, duration: float) -> spectra.Spectrum:
        """Once `modes` is a number."""
        sigma = self.sigma or 0.0
        if self.strength is not None:
            return spectra.white(self.strength, duration, int(self.modes))
        if self.tau:
            return spectra.ornstein_uhlenbeck(sigma, self.tau, duration, int(self.modes))
        if self.low and self.high:
            return spectra.one_over_f(sigma, self.low, self.high, duration)
        return spectra.quasi_static(sigma, duration)
