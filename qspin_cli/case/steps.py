"""The `sequence` key: pulses, waits and repeats. `timeline` lays them out in time."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.drives import Term, read_shape, unchecked_term
from qspin_cli.case.limits import Limit, holds, strictly
from qspin_cli.case.parameters import check_name
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.section import Section, key
from qspin_cli.maths.arrays import Parameter, lowest
from qspin_cli.maths.expressions import Call, Tree, evaluate

AXES = {"x": 0.0, "y": math.pi / 2, "-x": math.pi, "-y": -math.pi / 2}

MOST_REPEATS, MOST_NESTING = 10**12, 5


def _axis(value: object) -> str | float:
    word = str(value).lower().replace("−", "-").replace(" ", "").removeprefix("+")
    if word in AXES:
        return word
    if word in ("z", "-z"):
        raise InputError(
            "a pulse turns about an axis in the x–y plane; for z, wait with 'detuning'"
        )
    try:
        return numbers.real(value)
    except InputError as error:
        raise InputError(f"{error} (or write x, y, -x or -y)") from None


def _size_of_terms(tree: Tree, values: links.Values) -> float:
    """How large an expression would be if none of its terms cancelled."""
    if isinstance(tree, Call) and tree.operation in ("+", "-", "negative", "min", "max", "*", "/"):
        sizes = [_size_of_terms(argument, values) for argument in tree.arguments]
        if tree.operation == "/":
            return sizes[0] / (float(abs(evaluate(tree.arguments[1], values))) or math.inf)
        return math.prod(sizes) if tree.operation == "*" else sum(sizes)
    return float(abs(evaluate(tree, values)))


def _beyond_rounding(duration: Parameter) -> Parameter:
    """The margin of a duration. One such as T − 3·w may miss 0 by the rounding of its terms."""
    if isinstance(duration, links.Linked):
        size = _size_of_terms(duration.link.expression.tree, duration.link.values)
    else:
        size = np.max(np.abs(duration), where=np.isfinite(duration), initial=0.0)
    return duration + 4 * math.ulp(size if math.isfinite(size) else 0.0)


def _margin_of_duration(duration: Parameter) -> Parameter:
    return duration if lowest(duration.real) >= 0 else _beyond_rounding(duration)


read_duration = numbers.real.bounded(_margin_of_duration, numbers.NOT_NEGATIVE, minimum=0)


def _shape(value: object) -> str:
    shape = read_shape(value)
    return "square" if shape == "constant" else shape


class Step(Term):
    """A term of the coupling that lasts for `duration`. Its own times count from its start."""

    EXAMPLE = "{angle: pi, axis: x, duration: 0.1}"
    HINTS = {
        **Term.HINTS,
        **dict.fromkeys(("length", "time", "t"), "a step has a 'duration'"),
        **dict.fromkeys(("theta", "rotation"), "a step turns the state by an 'angle'"),
        **dict.fromkeys(("steps", "index"), "this goes beside 'repeat', as in 'repeat: 8'"),
    }

    shape: str = key(_shape, "square")
    center: float | None = key(numbers.real)  # type: ignore[assignment]
    phase: float | None = key(numbers.real)  # type: ignore[assignment]
    duration: float = key(read_duration, missing="give it, or 'duration: 0' for an ideal pulse")
    angle: float | None = key(numbers.real)
    axis: str | float | None = key(_axis, number=numbers.real)
    detuning: float | None = key(numbers.real)

    def _check(self, problems: Problems) -> None:
        for name in self._given("start", "stop"):
            problems.add(name, "is set by the step's place in the sequence; give its 'duration'")
        sizes = self._given("angle", "amplitude", "area")
        if len(sizes) > 1:
            problems.add(sizes[1], f"and '{sizes[0]}' both set the height; keep one of them")
        elif not sizes and self.shape not in ("table", "formula"):
            problems.add("angle", "is missing; give an angle or an amplitude, or write 'wait'")
        if len(self._given("axis", "phase")) == 2:
            problems.add("phase", "and 'axis' both set the phase; keep one of them")
        if problems.found:
            return
        with problems.under():
            term = self._lasting()
            term._set("rotating", self.rotating or (term.rotating and not self.mixer))
            term = Term(**{name: getattr(term, name) for name in _TERM_KEYS})
            for name in (
                "file",
                "array",
                "samples",
                "interpolation",
                "columns",
                "degrees",
                "reading",
            ):
                self._set(name, getattr(term, name))

    def _lasting(self) -> Term:
        """The step as a term that starts at 0. An ideal pulse is given the length 1."""
        return self.term(0.0, self.duration + (self.duration.real <= 0))

    def _limits(self) -> Iterator[Limit]:
        if self.mixer:
            yield Limit(
                "mixer", holds(self.has_carrier), lambda: "needs a carrier; give a 'frequency'"
            )
        if self.area is not None:
            yield Limit(
                "area",
                strictly(self.duration),
                lambda: "needs a duration above 0; an ideal pulse takes an 'angle'",
            )
        term = self._lasting()
        term._set("rotating", True)  # as a step without a carrier is, so 'drag' needs none
        yield from term._limits()

    @property
    def has_carrier(self) -> Any:
        """Whether it has a frequency or a chirp. In a batch, a flag for each member."""
        return (self.frequency != 0) | (self.chirp != 0)

    @property
    def carrier_phase(self) -> Any:
        """The phase of the carrier, which is −φ for an axis at the angle φ from x."""
        if self.axis is None:
            return 0.0 if self.phase is None else self.phase
        return -(AXES[self.axis] if isinstance(self.axis, str) else self.axis)

    def term(self, start: Any, stop: Any) -> Term:
        """The term between two times, which is not validated. With an angle, its height is 1."""
        term, carried = unchecked_term(), self.has_carrier
        placed = vars(term)
        placed.update((name, getattr(self, name)) for name in _TERM_KEYS)
        placed["center"] = (start + stop) / 2 if self.center is None else start + self.center
        placed["phase"] = self.carrier_phase
        placed["rotating"] = self.rotating or not np.any(carried)
        if self.amplitude is None and self.area is None:
            placed["amplitude"] = 1.0
        if self.shape in ("square", "formula"):
            placed["start"], placed["stop"] = start, stop
        if self.shape in ("table", "formula"):
            placed["delay"] = start if self.delay is None else start + self.delay
        return term

    def plain(self) -> dict[str, object]:
        """The keys as they are stored. A center of 0 stays, as it is not a step's default."""
        return super().plain() | ({"center": links.plain(self.center)} if self.center == 0 else {})


_TERM_KEYS = Term.key_names()


class Wait(Section):
    """A time in a sequence without a pulse. A `detuning` is added to S1 meanwhile."""

    EXAMPLE = "{wait: 5}"
    HINTS = dict.fromkeys(
        Step.key_names(), "a wait has only 'wait' and 'detuning'; make the pulse a step of its own"
    )

    wait: float = key(read_duration, missing="say how long, as in 'wait: 5'")
    detuning: float | None = key(numbers.real)

    @property
    def duration(self) -> float:
        return self.wait


def _index(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"expected a name, such as k, but found {show(value)}")
    check_name(value, is_index=True)
    return str(value)


def _read_entry(value: object) -> "Entry":
    if isinstance(value, Step | Wait | Repeat):
        return value.read(value)
    keys = value if isinstance(value, Mapping) else ()
    if "repeat" in keys:
        return Repeat.read(value)
    return Wait.read(value) if "wait" in keys else Step.read(value)


read_sequence = numbers.ListOf(_read_entry, f"[{Step.EXAMPLE}, {Wait.EXAMPLE}]", may_be_empty=True)


class Repeat(Section):
    """Steps that are run `repeat` times in a row. They may depend on its `index`."""

    EXAMPLE = "{repeat: 8, steps: [{wait: 1}, {angle: pi, duration: 0}]}"

    repeat: int = key(
        numbers.Whole(0, MOST_REPEATS), is_axis=True, missing="say how often, as in 'repeat: 8'"
    )
    index: str | None = key(_index)  # a name that counts the repeats from 0
    steps: "tuple[Entry, ...]" = key(read_sequence, (), missing="write the repeat as {}")

    def __post_init__(self) -> None:
        scope: AbstractContextManager[None] = nullcontext()
        if isinstance(self.index, str) and (known := links.SCOPE.get()) is not None:
            if self.index in known:
                problems = Problems()
                problems.add("index", f"{show(self.index)} is already a name; choose another")
                problems.raise_any()
            scope = links.also_named({self.index: 0.0})
        with scope:
            super().__post_init__()

    def _check(self, problems: Problems) -> None:
        if self.index in links.uses(self.repeat):
            problems.add("repeat", f"cannot depend on its own index, {self.index}")
        if self.depth > MOST_NESTING:
            problems.add(
                "steps",
                f"nests more than {MOST_NESTING} repeats; multiply their counts instead",
            )

    @property
    def depth(self) -> int:
        """How many repeats are nested here, this one included."""
        return 1 + max((step.depth for step in self.steps if isinstance(step, Repeat)), default=0)

    @property
    def uses(self) -> frozenset[str]:
        return super().uses - {self.index}

    @property
    def is_indexed(self) -> bool:
        """Whether its steps differ from one repeat to the next."""
        return self.index in links.uses(self.steps)


Entry: TypeAlias = Step | Wait | Repeat
