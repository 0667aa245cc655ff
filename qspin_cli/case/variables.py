"""The keys that `derivatives`, `optimize` and `fit` can vary, and the values that they may take."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import product
from typing import Any, TypeVar

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.average import Average
from qspin_cli.case.drives import Term, unchecked_term
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.paths import (
    at_path,
    links_in,
    numbers_in,
    numeric_paths,
    revalidated,
    sections_in,
    with_value,
)
from qspin_cli.case.paths import is_samples as is_samples
from qspin_cli.case.problems import InputError, suggest
from qspin_cli.case.rules import least_rate
from qspin_cli.case.steps import Step
from qspin_cli.case.timeline import MOST_STEPS, count_steps
from qspin_cli.maths.arrays import ComplexParameter, Flags, Parameter
from qspin_cli.maths.formulas.faults import Fault

C = TypeVar("C", bound=CaseKeys)

# What these keys are worth while they are left out.
_UNSTATED = dict.fromkeys(("drag", "delay", "detuning", "down", "up", "dephasing"), 0.0)
_UNSTATED["time_scale"] = 1.0
_NOT_OF_THE_MODEL = ("scan.", "optimize.", "noise.target_sem", "noise.0.target_sem")
_THERMAL = (".e0", ".friction", ".temperature")


def owner(case: CaseKeys, name: str) -> tuple[Any, str]:
    """The section that holds a key, and the key's name there."""
    *path, last = name.rstrip("01.").split(".") if ".operator." in name else name.split(".")
    return at_path(case, path), last


def value_at(case: CaseKeys, name: str) -> Any:
    """The value of a key or a parameter, or what it is worth while it is left out."""
    if case.parameters and name in case.parameters:
        return case.parameters[name]
    section, last = owner(case, name)
    value = at_path(case, name.split("."))
    if last == "axis" and isinstance(section, Step):
        return -section.carrier_phase + 0.0 if value is not None else None  # never −0.0
    return _UNSTATED.get(last) if value is None else value


def followers(case: CaseKeys, name: str) -> dict[str, Any]:
    """The keys that depend on a parameter, by their paths."""
    moving = case.parameters.following([name]) if case.parameters else set()
    return (
        {path: x for path, x in links_in(case) if not moving.isdisjoint(x.uses)} if moving else {}
    )


def check_variable(case: CaseKeys, name: str, whole: bool = False) -> None:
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


def require_few_steps(case: CaseKeys) -> None:
    """Raises InputError if the sequence is too long to walk through, as derivatives must."""
    if (count := count_steps(case.sequence)) > MOST_STEPS:
        raise InputError(
            f"needs every step of the sequence, which has {count:,.0f}, and the limit is"
            f" {MOST_STEPS:,}; take fewer repeats"
        )


def _refuse_thermal(path: str) -> None:
    if path.startswith("noise.") and path.endswith(_THERMAL):
        raise InputError(f"'{path}' only serves to work out 'noise.gamma'; give and vary that")


def _why_not(case: CaseKeys, name: str, value: object, paths: list[str]) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return "is a whole number, and so cannot vary continuously; choose another key"
    if name.startswith("relaxation.") and not case.relaxation:
        return "needs a 'relaxation' block to start from, such as 'relaxation: {T2: 100}'"
    given = [path for path in paths if value_at(case, path) is not None]
    return (
        f"is not a number in this case; {suggest(name, [*(case.parameters or ()), *given], 'keys')}"
    )


def can_be_batched(case: CaseKeys, name: str) -> bool:
    """Whether the key may be an array, with all that follows it."""
    paths = set(numeric_paths(case))
    moved = followers(case, name) if case.parameters and name in case.parameters else {name: None}
    return all(path in paths or isinstance(link, links.Link) for path, link in moved.items())


def may_be_complex(case: CaseKeys, name: str) -> bool:
    """Whether it is an entry of an operator, or a height or samples on the coupling or a mixer."""
    if case.parameters and name in case.parameters:
        return False
    section, last = owner(case, name)
    if isinstance(section, Term) and not (
        name.startswith(("coupling.", "sequence.")) or section.mixer
    ):
        return False
    return is_samples(name) or section._keys()[last].number is numbers.complex_number


def validated(case: C, values: Mapping[str, object]) -> C:
    """The case with these values, as `Case.at` takes them. Raises InputError if it is invalid."""
    return revalidated(case.at(**values), values)


def offset_values(case: CaseKeys, offsets: Mapping[str, Any]) -> dict[str, Any]:
    """What `case.at` takes to add offsets to keys. They may be batches, as the case may.

    A key that follows an offset parameter gets its own offset on top.
    """
    named = [name for name in offsets if name in (case.parameters or ())]
    values = {name: value_at(case, name) + offsets[name] for name in named}
    moved = case.at(**values) if len(values) < len(offsets) else case
    return values | {n: value_at(moved, n) + x for n, x in offsets.items() if n not in values}


def extreme_offsets(average: Average) -> Iterator[dict[str, Parameter]]:
    """The extreme offsets of each key by itself, and then of all the keys together."""
    ends = {name: spread.extremes() for name, spread in average.items()}
    yield from ({name: offset} for name, own in ends.items() for offset in own)
    if len(ends) > 1:
        outermost = ((own[0], own[-1]) for own in ends.values())
        yield from (dict(zip(ends, corner, strict=True)) for corner in product(*outermost))


def margins(case: CaseKeys) -> list[Parameter]:
    """The margins of all limits on the case's numbers, which are valid where none is negative.

    In a batch they are arrays. Their order depends only on which keys are given. This is far
    quicker than validating the case, but does not see whether a drive's formula has values.
    """
    with np.errstate(all="ignore"):
        found = [_real(margin) for margin in _margins_of_keys(case)]
        for terms in case._rates_in_time().values():
            found.append(_margin_of_rate(case, terms, _none_negative(found)))
    for offsets in extreme_offsets(case.average) if case.average else ():
        found += margins(with_value(case.at(**offset_values(case, offsets)), "average", None))
    return found


def valid_members(case: CaseKeys) -> Flags:
    """For each member of a batch, whether it keeps all limits. A single case is one member."""
    return _none_negative(margins(case))


def _none_negative(margins: list[Parameter]) -> Flags:
    fine = np.full(1, all(x >= 0 for x in margins if isinstance(x, float)))
    return reduce(np.logical_and, (x >= 0 for x in margins if not isinstance(x, float)), fine)


def _real(margin: ComplexParameter) -> Parameter:
    """A margin as a real number or array, which is −∞ where it is undefined."""
    if isinstance(margin, np.ndarray) and margin.ndim:
        return np.fmax(margin.real, -math.inf)
    return -math.inf if math.isnan(margin.real) else float(margin.real)


def _margins_of_keys(case: CaseKeys) -> Iterator[ComplexParameter]:
    for _, key, value in numbers_in(case):
        if key.number is not None and not isinstance(value, str | None):
            yield from key.number.margins(value)
    amplitudes = case.initial if isinstance(case.initial, tuple) else ()
    for value in (*amplitudes, *(case.parameters or {}).values()):
        yield from numbers.complex_number.margins(value)
    for _, section in sections_in(case):
        yield from (limit.margin for limit in section._limits())


def _margin_of_rate(case: CaseKeys, terms: list[Term], fine: Flags) -> Parameter:
    """The least value of a rate. Members that break another limit may have no rate to search."""
    if not fine.any():
        return -1.0
    try:
        waves = [_for_members(term, fine).wave() for term in terms]
        start, stop = _for_members(case.start, fine), _for_members(case.stop, fine)
        margin = least_rate(waves, start, stop).margin
    except Fault:
        return -1.0
    return margin if len(margin) > 1 else float(margin[0])


def _for_members(value: Any, fine: Flags) -> Any:
    """A term or a number, with a fine member's values in the place of those that are not."""
    if isinstance(value, np.ndarray):
        return np.where(fine, value, value[fine.argmax()])
    if isinstance(value, links.Link):
        return value.relinked({name: _for_members(x, fine) for name, x in value.values.items()})
    if isinstance(value, Term):
        return unchecked_term(**{name: _for_members(x, fine) for name, x in vars(value).items()})
    return value
