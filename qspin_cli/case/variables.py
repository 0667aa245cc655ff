"""The keys that can be varied continuously: by `derivatives`, `optimize` and `fit`."""

import math
from collections.abc import Collection
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.drives import Term
from qspin_cli.case.paths import links_in, numeric_paths, sections_in, with_value
from qspin_cli.case.problems import InputError, canonical, show, suggest
from qspin_cli.case.section import Section
from qspin_cli.case.states import BlochState
from qspin_cli.case.steps import Step, is_duration, read_duration
from qspin_cli.case.timeline import MOST_STEPS, count_steps
from qspin_cli.maths.arrays import Flags

if TYPE_CHECKING:
    from qspin_cli.case.case import Case

# What these keys are worth while they are left out.
_UNSTATED = dict.fromkeys(("drag", "delay", "detuning", "down", "up", "dephasing"), 0.0)
_UNSTATED["time_scale"] = 1.0
_NOT_OF_THE_MODEL = ("scan.", "optimize.", "noise.target_sem", "noise.0.target_sem")
_THERMAL = (".e0", ".friction", ".temperature")

# A key that must be positive may shrink to this share of its starting value (empirical).
_LEAST_SHARE = 1e-6


class AllowedRange(NamedTuple):
    """The bounds within which a key may be varied."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def read(cls, value: Any) -> "AllowedRange":
        """Reads [low, high] or low:high. Null, or nothing, leaves a side open."""
        ends = [x.strip() or None for x in value.split(":")] if isinstance(value, str) else value
        if ends is None:
            return cls()
        if not numbers.is_list(ends) or len(ends) != 2:
            raise InputError(f"expected two bounds, such as [-1, 1], but found {show(value)}")
        low, high = (
            side if end is None or end == side else +numbers.real(end)
            for end, side in zip(ends, cls(), strict=True)
        )
        if not low < high:
            raise InputError(f"the lower bound, {low:g}, must be below the upper one, {high:g}")
        return cls(low, high)

    def plain(self) -> list[float | None] | None:
        return None if self == AllowedRange() else [x if math.isfinite(x) else None for x in self]

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g}"


def key_name(text: object) -> str:
    """Reads the name of a key or a parameter, in the manual's spelling."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"expected a key, such as g or coupling.0.sigma, but found {show(text)}")
    return canonical(text.strip()).removeprefix("parameters.")


def is_samples(name: str) -> bool:
    """Whether the key is a table's samples, and so stands for many numbers."""
    return name.endswith(".samples")


def owner(case: "Case", name: str) -> tuple[Any, str]:
    """The section that holds a key, and the key's name there."""
    *path, last = name.rstrip("01.").split(".") if ".operator." in name else name.split(".")
    return _at(case, path), last


def _at(value: Any, path: list[str]) -> Any:
    for step in path:
        value = value[int(step)] if isinstance(value, tuple) else getattr(value, step)
    return value


def value_at(case: "Case", name: str) -> Any:
    """The value of a key or a parameter, or what it is worth while it is left out."""
    if case.parameters and name in case.parameters:
        return case.parameters[name]
    section, last = owner(case, name)
    value = _at(case, name.split("."))
    if last == "axis" and isinstance(section, Step):
        return -section.carrier_phase + 0.0 if value is not None else None  # never −0.0
    return _UNSTATED.get(last) if value is None else value


def followers(case: "Case", name: str) -> dict[str, Any]:
    """The keys that depend on a parameter, by their paths."""
    moving = case.parameters.following([name]) if case.parameters else set()
    return (
        {path: x for path, x in links_in(case) if not moving.isdisjoint(x.uses)} if moving else {}
    )


def check_variable(case: "Case", name: str, whole: bool = False) -> None:
    """Raises InputError unless the key has a value that can change by any small amount.

    With `whole`, it may also be a parameter that counts something.
    """
    if case.parameters and name in case.parameters:
        for path, link in followers(case, name).items():
            if isinstance(link, links.LinkedWhole) and not whole:
                raise InputError(f"sets '{path}', a whole number, and so cannot vary; scan it")
            _refuse_thermal(path)
        return
    paths = [p for p in numeric_paths(case) if not p.startswith(_NOT_OF_THE_MODEL)]
    every = {
        prefix + key: value
        for prefix, section in sections_in(case)
        for key, value in vars(section).items()
    }
    paths += [path for path, value in every.items() if is_samples(path) and value is not None]
    if name not in paths or (name.endswith(".repeat") and not whole):
        raise InputError(_why_not(case, name, every.get(name), paths))
    _refuse_thermal(name)
    section, last = owner(case, name)
    if last == "phase" and getattr(section, "axis", None) is not None:
        raise InputError("is set by the step's 'axis'; vary that")
    if getattr(section, last) is None:
        try:
            with_value(section, last, _UNSTATED[last], validate=True)
        except (KeyError, InputError):
            raise InputError("has no value in this case; give it one to start from") from None


def require_few_steps(case: "Case") -> None:
    """Raises InputError if the sequence is too long to walk through, as derivatives must."""
    if (count := count_steps(case.sequence)) > MOST_STEPS:
        raise InputError(
            f"needs every step of the sequence, which has {count:,.0f}, and the limit is"
            f" {MOST_STEPS:,}; take fewer repeats"
        )


def _refuse_thermal(path: str) -> None:
    if path.startswith("noise.") and path.endswith(_THERMAL):
        raise InputError(f"'{path}' only serves to work out 'noise.gamma'; give and vary that")


def _why_not(case: "Case", name: str, value: object, paths: list[str]) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return "is a whole number, and so cannot vary continuously; choose another key"
    if name.startswith("relaxation.") and not case.relaxation:
        return "needs a 'relaxation' block to start from, such as 'relaxation: {T2: 100}'"
    given = [path for path in paths if value_at(case, path) is not None]
    return (
        f"is not a number in this case; {suggest(name, [*(case.parameters or ()), *given], 'keys')}"
    )


def _reader(section: Section, name: str) -> Any:
    if name in ("decay", "rate", "down", "up", "dephasing"):
        return numbers.non_negative
    if name == "operator":
        return numbers.complex_number
    return next(f.metadata["read"] for f in fields(section) if f.name == name)


def varies_both_times(varied: Collection[str]) -> bool:
    """Whether T1 and T2 both vary, so that T2 ≤ 2·T1 is no fixed bound on either."""
    return "relaxation.T1" in varied and "relaxation.T2" in varied


def can_be_batched(case: "Case", name: str) -> bool:
    """Whether the key may be an array, with all that follows it."""
    paths = set(numeric_paths(case))
    moved = followers(case, name) if case.parameters and name in case.parameters else {name: None}
    return all(path in paths or isinstance(link, links.Link) for path, link in moved.items())


def own_bounds(case: "Case", name: str, varied: Collection[str]) -> AllowedRange:
    """The bounds that a key has by its nature. A positive one may shrink a million times."""
    if case.parameters and name in case.parameters:
        return AllowedRange()
    reader, rates = _reader(*owner(case, name)), case.relaxation
    if reader is read_duration:  # a pulse of no duration is an ideal one, without this derivative
        reader = numbers.non_negative if name.endswith(".wait") else numbers.positive
    if rates and rates.T1 and rates.T2 and not varies_both_times(varied):
        if name == "relaxation.T1":
            return AllowedRange(rates.T2 / 2)
        if name == "relaxation.T2":
            return AllowedRange(_LEAST_SHARE * rates.T2, 2 * rates.T1)
    if reader is numbers.positive:
        return AllowedRange(_LEAST_SHARE * value_at(case, name))
    return AllowedRange(0.0) if reader is numbers.non_negative else AllowedRange()


def may_be_complex(case: "Case", name: str) -> bool:
    """Whether it is the height or the samples of a coupling, or of anything under a mixer."""
    if case.parameters and name in case.parameters:
        return False
    section, last = owner(case, name)
    if (
        isinstance(section, Term)
        and not name.startswith(("coupling.", "sequence."))
        and not section.mixer
    ):
        return False
    return is_samples(name) or _reader(section, last) is numbers.complex_number


def admissible(case: "Case", any_T2: bool = False) -> Flags:
    """For each member of a batch, whether its numbers have their signs and its times their order.

    This is far quicker than validating the case, and catches what a search runs into.
    """
    fine, rates = np.ones(1, bool), case.relaxation
    if rates and rates.T1 is not None and rates.T2 is not None and not any_T2:
        fine = fine & (rates.T2 <= 2 * rates.T1)
    if isinstance(case.initial, BlochState):
        fine = fine & case.initial.is_a_state
    for _, section in sections_in(case):
        for f in fields(section):
            value = getattr(section, f.name)
            if isinstance(value, float | complex | np.ndarray):
                reader = _reader(section, f.name)
                fine = fine & np.isfinite(value)
                if reader is numbers.positive:
                    fine = fine & (value.real > 0)
                elif reader is numbers.non_negative:
                    fine = fine & (value.real >= 0)
                elif reader is read_duration:
                    fine = fine & is_duration(value)
        start, stop = getattr(section, "start", None), getattr(section, "stop", None)
        if start is not None and stop is not None:
            fine = fine & (stop >= start)
    return fine
