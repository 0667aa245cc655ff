"""The `pulse` key, and the terms of the `level` and `coupling` lists."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from qspin_cli.model import envelopes
from qspin_cli.model.table import INTERPOLATIONS, Table
from qspin_cli.model.terms import Shape
from qspin_cli.model.wave import Wave
from qspin_cli.spec import limits, numbers
from qspin_cli.spec.problems import InputError, Problems, show
from qspin_cli.spec.section import Section, choice, flag, key
from qspin_cli.spec.tables import read_table
from qspin_cli.spec.text import Located

# The keys that each shape needs, and those that it may have.
_NEEDS = {
    "constant": (),
    "ramp": (),
    "gaussian": ("sigma",),
    "sech": ("width",),
    "square": ("start", "stop"),
    "table": (),
}
_MAY_HAVE = {
    "gaussian": ("area", "drag"),
    "sech": ("area", "drag"),
    "square": ("area",),
    "table": ("file", "samples", "interpolation"),
}


def _check_resolution(problems: Problems, name: str, width: float, center: float) -> None:
    if width < limits.TIME_RESOLUTION * math.ulp(center):
        problems.add(
            name,
            f"{width:g} is too short for double precision at t = {center:g}; move the pulse nearer"
            " to t = 0",
        )


@dataclass(frozen=True, kw_only=True)
class Pulse(Section):
    EXAMPLE = "{center: 300, sigma: 75, area: pi}"
    HINTS = {
        "width": "a Gaussian's width is 'sigma'",
        "amplitude": "the peak is 'g', beside 'pulse'",
        "g": "the peak 'g' goes beside 'pulse', not inside it",
    }

    center: float = key(numbers.real)
    sigma: float = key(numbers.positive)
    area: complex | None = key(numbers.complex_number)

    def _check(self, problems: Problems) -> None:
        for name in sorted({"center", "sigma"} - set(self._given("center", "sigma"))):
            problems.add(name, f"is missing; write the pulse as {self.EXAMPLE}")
        if not problems.found:
            _check_resolution(problems, "sigma", self.sigma, self.center)


def _path(value: object) -> Path:
    """A table's file, which is looked for beside the case file that names it."""
    if not isinstance(value, str | Path) or not str(value):
        raise InputError(f"expected the name of a CSV file, but found {show(value)}")
    return (value.folder if isinstance(value, Located) else Path()) / value


def _samples(value: object) -> tuple[tuple[float, ...], ...]:
    rows = numbers.list_of(numbers.list_of(_sample, "[0, 0.1]"), "[[0, 0], [1, 0.1], [2, 0]]")(
        value
    )
    if len(rows) < 2 or {len(row) for row in rows} not in ({2}, {3}):
        raise InputError(
            "needs two or more rows, all [t, value] or all [t, real part, imaginary part]"
        )
    for index, (before, row) in enumerate(pairwise(rows), 1):
        if row[0] <= before[0]:
            raise InputError(
                f"the time of row {index}, {row[0]:g}, is not later than the one before; sort the"
                " rows"
            )
    return rows


def _sample(value: object) -> float:
    """A waveform's tail may be far smaller than any parameter."""
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return numbers.real(value)
    return number if abs(number) <= limits.MAGNITUDE else numbers.real(value)


@dataclass(frozen=True, kw_only=True)
class Term(Section):
    """amplitude × envelope × carrier."""

    EXAMPLE = "{shape: gaussian, amplitude: 0.1, center: 20, sigma: 3}"
    HINTS = {
        "omega": "a term's carrier has a 'frequency'",
        "g": "a term has an 'amplitude'",
    }

    shape: str = key(choice(*_NEEDS), "constant")
    amplitude: complex | None = key(numbers.complex_number)
    area: complex | None = key(numbers.complex_number)
    frequency: float = key(numbers.real, 0.0)
    phase: float = key(numbers.real, 0.0)
    chirp: float = key(numbers.real, 0.0)
    center: float = key(numbers.real, 0.0)
    rotating: bool = key(flag, False)
    sigma: float | None = key(numbers.positive)
    width: float | None = key(numbers.positive)
    start: float | None = key(numbers.real)
    stop: float | None = key(numbers.real)
    drag: float | None = key(numbers.real)
    file: Path | None = key(_path)
    samples: tuple[tuple[float, ...], ...] | None = key(_samples)
    interpolation: str | None = key(choice(*INTERPOLATIONS))

    def _check(self, problems: Problems) -> None:
        needed, optional = _NEEDS[self.shape], _MAY_HAVE.get(self.shape, ())
        special = dict.fromkeys(
            name for names in (*_NEEDS.values(), *_MAY_HAVE.values()) for name in names
        )
        for name in self._given(*special):
            if name not in needed + optional:
                shapes = [s for s in _NEEDS if name in _NEEDS[s] + _MAY_HAVE.get(s, ())]
                problems.add(
                    name, f"does not apply to the shape {self.shape}; it is for {', '.join(shapes)}"
                )
        for name in needed:
            if not self._given(name):
                problems.add(name, f"is missing; the shape {self.shape} needs it")
        sizes = self._given("amplitude", "area")
        if len(sizes) == 2:
            problems.add("area", "and 'amplitude' both set the height; keep one of them")
        elif not sizes and self.shape != "table":
            problems.add(
                "amplitude",
                "is missing; give the term an amplitude"
                + (" or an area" if "area" in optional else ""),
            )
        if self.drag and not (self.rotating or self.frequency or self.chirp):
            problems.add(
                "drag",
                "needs a carrier; give a frequency, or 'rotating: true' in the rotating frame",
            )
        if problems.found:
            return
        length = 1.0 if self.start is None or self.stop is None else self.stop - self.start
        if length < 0 or (length == 0 and self.area is not None):  # a chevron may start at 0
            problems.add("stop", f"must be later than the start, {self.start:g}")
        for name in self._given("sigma", "width"):
            _check_resolution(problems, name, getattr(self, name), self.center)
        if self.shape == "table":
            self._load_table(problems)

    def _load_table(self, problems: Problems) -> None:
        """The samples take the file's place, so that the resolved case stands on its own."""
        if len(self._given("file", "samples")) != 1:
            problems.add(
                "file", "a table needs either a 'file' or its 'samples', as in 'file: pulse.csv'"
            )
        elif self.file is not None:
            with problems.under("file"):
                self._set("samples", read_table(self.file))
                self._set("file", None)
        self._set("interpolation", self.interpolation or INTERPOLATIONS[0])
        self._set("amplitude", 1.0 if self.amplitude is None else self.amplitude)

    @property
    def is_real(self) -> bool:
        imaginary = any(row[2:] and row[2] for row in self.samples or ())
        return not (imaginary or self.rotating or isinstance(self.amplitude or self.area, complex))

    @cached_property
    def _table(self) -> Table:
        rows = np.array(self.samples)
        values = rows[:, 1] + 1j * rows[:, 2] if rows[:, 2:].any() else rows[:, 1]
        return Table.through(np.ascontiguousarray(rows[:, 0]), values, str(self.interpolation))

    def _pulse(self) -> envelopes.Gaussian | envelopes.Sech | envelopes.Square:
        if self.sigma is not None:
            return envelopes.Gaussian(self.center, self.sigma)
        if self.width is not None:
            return envelopes.Sech(self.center, self.width)
        assert self.start is not None and self.stop is not None
        return envelopes.Square(self.start, self.stop)

    def wave(self) -> Wave:
        """The model's term. Numbers that a scan has replaced by arrays make it a batch."""
        envelope: Shape
        height: Any = self.amplitude
        if self.shape in ("gaussian", "sech", "square"):
            envelope = pulse = self._pulse()
            height = height if self.area is None else self.area / pulse.area
        elif self.shape == "table":
            envelope = self._table
        else:
            envelope = envelopes.Ramp(self.center) if self.shape == "ramp" else envelopes.CONSTANT
        drag = 0.0 if self.drag is None else self.drag
        return Wave(
            height,
            self.frequency,
            envelope,
            self.phase,
            self.chirp,
            self.center,
            self.rotating,
            drag,
        )

    def plain(self) -> Any:
        return {
            name: value
            for name, value in super().plain().items()
            if name not in ("frequency", "phase", "chirp", "center", "rotating") or value
        }


def read_terms(value: object) -> tuple[Term, ...]:
    if isinstance(value, list | tuple) and not value:
        return ()
    return numbers.list_of(Term.read, f"[{Term.EXAMPLE}]")(value)
