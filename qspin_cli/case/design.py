"""The `derivatives` and `optimize` keys, and what they and `target` need of the rest of a case."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from qspin_cli.case import limits, numbers
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.section import Section, choice, flag, key
from qspin_cli.case.states import Target
from qspin_cli.case.variables import (
    AllowedRange,
    check_variable,
    is_samples,
    key_name,
    may_be_complex,
    require_few_steps,
    value_at,
)

if TYPE_CHECKING:
    from qspin_cli.case.case import Case

__all__ = ["Optimize", "Target", "check_design", "read_derivatives"]

# The most combinations of the values under `robust`. Each is solved at every step of a search.
_MOST_COMBINATIONS = 10_000

# Each sample of a spline reaches every piece of it, so the work grows as the square of their count.
_MOST_SPLINE_SAMPLES = 2000

# About how many reals a derivative has at each time: of P and ΔE, and of U or the channel.
_VALUES_IF_PURE, _VALUES_IF_MIXED = 10, 20
# And at each point of a scan: of the final P and ΔE, and of what is observed.
_VALUES_IN_A_SCAN = 4


def read_derivatives(value: object) -> tuple[str, ...]:
    """Reads the `derivatives` key: a list of keys, or one key."""
    if isinstance(value, list | tuple) and not value:
        return ()
    names = [value] if isinstance(value, str) else value
    return tuple(dict.fromkeys(numbers.list_of(key_name, "[g, coupling.0.sigma]")(names)))


def _flattened(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values by their dotted keys, which --set spells as mappings inside each other."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield key_name(f"{prefix}{name}"), value


def _by_key(value: Any, read: Any, example: str) -> tuple[tuple[str, Any], ...]:
    """Reads a mapping from dotted keys to values, as pairs."""
    if isinstance(value, tuple) and all(isinstance(pair, tuple) for pair in value):
        value = dict(value)
    if not isinstance(value, Mapping):
        raise InputError(f"expected keys and values, such as {example}, but found {show(value)}")
    problems, found = Problems(), {}
    for name, item in _flattened(value):
        with problems.under(name):
            found[name] = read(item)
    problems.raise_any()
    return tuple(found.items())


def read_vary(value: Any) -> tuple[tuple[str, AllowedRange], ...]:
    """Reads keys with their bounds, or a list of keys that have none."""
    value = [value] if isinstance(value, str) else value
    if numbers.is_list(value) and all(isinstance(name, str) for name in value):
        value = dict.fromkeys(value)
    return _by_key(value, AllowedRange.read, "{g: [0, 1], omega: null}")


def _robust(value: object) -> tuple[tuple[str, numbers.Grid], ...]:
    read = _by_key(value, lambda x: x is not None and numbers.grid(x), "{S1: [-0.05, 0, 0.05]}")
    return tuple((name, tuple(numbers.grid_values(grid).tolist())) for name, grid in read if grid)


@dataclass(frozen=True, kw_only=True)
class Penalty(Section):
    """The weights of the mean of |sample|², and of the sum of |sample − the one before|²."""

    EXAMPLE = "{power: 1e-3, roughness: 1e-2}"

    power: float = key(numbers.non_negative, 0.0)
    roughness: float = key(numbers.non_negative, 0.0)


@dataclass(frozen=True, kw_only=True)
class Optimize(Section):
    """The `optimize` key: what may vary, within which bounds, and how long to search."""

    EXAMPLE = "{vary: {coupling.0.samples: [-1, 1]}}"
    HINTS = {
        "target": "'target' goes beside 'optimize', not inside it",
        "bounds": "bounds stand after each key, as in 'vary: {g: [0, 1]}'",
        **dict.fromkeys(("power", "roughness"), "this goes under 'penalty'"),
        "slots": "this goes in the term whose samples are varied",
    }

    vary: tuple[tuple[str, AllowedRange], ...] = key(read_vary, ())
    robust: tuple[tuple[str, tuple[float, ...]], ...] = key(_robust, ())
    complex: bool = key(flag, False)
    maximize: str | None = key(choice("energy", "ergotropy", "power"))
    penalty: Penalty | None = key(Penalty.read)
    pin_ends: bool = key(flag, False)
    goal: float | None = key(numbers.non_negative)
    iterations: int = key(numbers.whole(1, 10**7), 2000)
    restarts: int | None = key(numbers.whole(0, 100_000))
    seed: int = key(numbers.whole(0, 2**63 - 1), 0)

    def _check(self, problems: Problems) -> None:
        if not self.vary:
            problems.add("vary", f"is missing; name what may change, as in {self.EXAMPLE}")
            return
        if not any(is_samples(name) for name, _ in self.vary):
            for name in ("penalty", "pin_ends"):
                if getattr(self, name):
                    problems.add(
                        name, "is for a table's samples, and none are varied; leave it out"
                    )
        for name in dict(self.robust).keys() & dict(self.vary).keys():
            problems.add("robust", f"lists values of '{name}', which is also varied; keep one")
        if (count := math.prod(len(grid) for _, grid in self.robust)) > _MOST_COMBINATIONS:
            problems.add(
                "robust",
                f"has {count:,} combinations, and the limit is {_MOST_COMBINATIONS:,}; list fewer",
            )

    def plain(self) -> Any:
        written = {name: x for name, x in super().plain().items() if x is not False}
        written["vary"] = {name: bounds.plain() for name, bounds in self.vary}
        return written | ({"robust": dict(written["robust"])} if self.robust else {})


def check_design(case: "Case", problems: Problems) -> None:
    """Checks `derivatives`, `target` and `optimize` against the rest of the case."""
    if case.derivatives:
        _check_derivatives(case, problems)
    if case.target and case.stop is None:
        problems.add("target", "needs a time at which to be reached; add 'time: {stop: ...}'")
    if case.optimize:
        with problems.under("optimize"):
            _check_optimize(case, case.optimize)


def check_differentiable(case: "Case", name: str) -> int:
    """How many numbers the key stands for. Raises InputError if it has no derivative."""
    check_variable(case, name)
    require_few_steps(case)
    if not is_samples(name):
        return 1
    count, interpolation = len(value_at(case, name)), name.removesuffix("samples") + "interpolation"
    if count > _MOST_SPLINE_SAMPLES and value_at(case, interpolation) == "cubic":
        raise InputError(
            f"a cubic table can vary up to {_MOST_SPLINE_SAMPLES:,} samples, and this has"
            f" {count:,}; use 'interpolation: linear'"
        )
    return count


def _check_derivatives(case: "Case", problems: Problems) -> None:
    if not (case.time or case.scan):
        problems.add("derivatives", "need a run; add 'time: {stop: ...}', or 'derivatives: null'")
        return
    count = 0
    for name in case.derivatives:
        try:
            count += check_differentiable(case, name)
        except InputError as error:
            problems.add("derivatives", f"{show(name)} {error}")
    if case.scan:
        each, remedy = math.prod(case.scan.shape) * _VALUES_IN_A_SCAN, "use a coarser grid"
    else:
        assert case.time is not None
        each = case.time.points * (_VALUES_IF_MIXED if case.is_mixed else _VALUES_IF_PURE)
        remedy = "lower time.points"
    if (values := count * each) > limits.STORED_VALUES:
        problems.add(
            "derivatives",
            f"would be {values:,} numbers, and the limit is {limits.STORED_VALUES:,}; {remedy}",
        )


def _check_optimize(case: "Case", request: Optimize) -> None:
    problems = Problems()
    for name, _ in request.vary:
        with problems.under("vary", name):
            check_differentiable(case, name)
    for name, _ in request.robust:
        with problems.under("robust", name):
            if is_samples(name):
                raise InputError("takes one number at a time; list values of the term's amplitude")
            check_variable(case, name, whole=True)
    problems.raise_any()
    if request.complex and not any(may_be_complex(case, name) for name, _ in request.vary):
        problems.add(
            "complex", "needs a coupling's samples, amplitude or area among 'vary'; leave it out"
        )
    problems.raise_any()
