"""The `pulse` key, and the terms of the `level` and `coupling` lists."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.expressions import parse
from qspin_cli.case.limits import Limit, holds, strictly
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.section import Section, choice, flag, key
from qspin_cli.case.tables.roles import Columns
from qspin_cli.case.tables.samples import Samples, read_linked_samples
from qspin_cli.case.tables.sheet import sheet_of
from qspin_cli.case.tables.waveform import Conversion, Reading, read_waveform
from qspin_cli.case.text import Located
from qspin_cli.case.times import resolution
from qspin_cli.maths.dual import holds_dual
from qspin_cli.maths.expressions import evaluate
from qspin_cli.model import envelopes
from qspin_cli.model.envelopes import Envelope
from qspin_cli.model.formula import Formula
from qspin_cli.model.smoothing import Smoothed
from qspin_cli.model.table import INTERPOLATIONS, Table
from qspin_cli.model.wave import Wave


class ShapeKeys(NamedTuple):
    """The keys that a shape needs and allows, and its envelope if that is a formula.

    A new shape is an entry of `SHAPES` with its `formula`, in t and the term's keys:

        "lorentzian": ShapeKeys(("width",), ("area",), "1/(1 + ((t - center)/width)^2)", "pi*width")

    It then works wherever `shape: formula` does. A key that no shape has yet goes into `Term` too.
    """

    needs: tuple[str, ...] = ()
    may_have: tuple[str, ...] = ()
    formula: str | None = None  # None if the solver and the ODE check each have code for it
    area: str | None = None  # of that formula over all time

    @property
    def keys(self) -> tuple[str, ...]:
        return self.needs + self.may_have


SHAPES = {
    "constant": ShapeKeys(),
    "ramp": ShapeKeys(),
    "gaussian": ShapeKeys(("sigma",), ("area", "drag")),
    "sech": ShapeKeys(("width",), ("area", "drag")),
    "square": ShapeKeys(("start", "stop"), ("area", "smooth")),
    "table": ShapeKeys(
        may_have=(
            *("area", "file", "array", "samples", "columns", "degrees", "interpolation"),
            *("dt", "time_scale", "delay", "smooth"),
        )
    ),
    "formula": ShapeKeys(("expression",), ("area", "start", "stop", "delay", "period")),
}


_OTHER_UNITS = "takes the times to {:g}; choose other units"

# The stored case leaves these out while they are 0 or false.
_UNSTATED = ("frequency", "phase", "chirp", "center", "rotating", "mixer")


class Pulse(Section):
    """The `pulse` key: a Gaussian envelope on g, as in the paper's case 4, Eq. (ExactCase4Sol).

    Its height is set by `g` or by `area`. With neither, the area is π.
    """

    EXAMPLE = "{center: 300, sigma: 75, area: pi}"
    HINTS = {
        "width": "a Gaussian's width is 'sigma'",
        "amplitude": "the peak is 'g', beside 'pulse'",
        "g": "the peak 'g' goes beside 'pulse', not inside it",
    }

    center: float = key(numbers.real, missing="write the pulse as {}")
    sigma: float = key(numbers.positive, missing="write the pulse as {}")
    area: complex | None = key(numbers.complex_number)

    def _limits(self) -> Iterator[Limit]:
        yield resolution("sigma", self.sigma, self.center)


def read_shape(value: object) -> str:
    return choice(*SHAPES)(value)


def read_path(value: object) -> Path:
    """A table's file, which is looked for beside the case file that names it."""
    if not isinstance(value, str | Path) or not str(value):
        raise InputError(f"expected the name of a file, but found {show(value)}")
    return (value.folder if isinstance(value, Located) else Path()) / value


def read_array_name(value: object) -> str:
    if not isinstance(value, str | int) or value == "":
        raise InputError(f"expected the name of an array or a worksheet, but found {show(value)}")
    return str(value)


class Term(Section):
    """One entry of `level` or `coupling`: amplitude × envelope × carrier.

    `shape` picks the envelope, and `SHAPES` says which keys go with it. `area` may set the
    height in place of `amplitude`. The carrier is cos θ, or exp(iθ) if `rotating`, with
    θ = frequency·t + phase + ½·chirp·(t − center)². A `mixer` takes the real part of the latter.
    """

    EXAMPLE = "{shape: gaussian, amplitude: 0.1, center: 20, sigma: 3}"
    HINTS = {
        "omega": "a term's carrier has a 'frequency'",
        "g": "a term has an 'amplitude'",
        **dict.fromkeys(("t0", "shift"), "a table is moved by 'delay', and a pulse by 'center'"),
        **dict.fromkeys(("formula", "function", "f"), "a formula is the term's 'expression'"),
        "sample_rate": "give its inverse, 'dt'",
    }
    reading: ClassVar[Reading | None] = None  # no key; a table's term sets its own

    shape: str = key(read_shape, "constant")
    amplitude: complex | None = key(numbers.complex_number)
    area: complex | None = key(numbers.complex_number)
    frequency: float = key(numbers.real, 0.0)
    phase: float = key(numbers.real, 0.0)
    chirp: float = key(numbers.real, 0.0)
    center: float = key(numbers.real, 0.0)
    rotating: bool = key(flag, False)
    mixer: bool = key(flag, False)
    sigma: float | None = key(numbers.positive)
    width: float | None = key(numbers.positive)
    start: float | None = key(numbers.real)
    stop: float | None = key(numbers.real)
    drag: float | None = key(numbers.real)
    file: Path | None = key(read_path)
    array: str | None = key(read_array_name)
    samples: Samples | None = key(read_linked_samples)
    interpolation: str | None = key(choice(*INTERPOLATIONS))
    columns: Columns | None = key(Columns.read)
    degrees: bool | None = key(flag)
    dt: float | None = key(numbers.positive)
    time_scale: float | None = key(numbers.positive)
    delay: float | None = key(numbers.real)
    smooth: float | None = key(numbers.positive)
    expression: links.Link | None = key(numbers.formula)
    period: float | None = key(numbers.positive)
    slots: int | None = key(numbers.whole(1, limits.TABLE_ROWS))  # see `slots.py`

    def _check(self, problems: Problems) -> None:
        needed, optional = SHAPES[self.shape].needs, SHAPES[self.shape].may_have
        shape_keys = dict.fromkeys(name for shape in SHAPES.values() for name in shape.keys)
        for name in self._given(*shape_keys):
            if name not in needed + optional and not (name == "smooth" and self.slots):
                shapes = [other for other, shape in SHAPES.items() if name in shape.keys]
                problems.add(
                    name, f"does not apply to the shape {self.shape}; it is for {', '.join(shapes)}"
                )
        for name in needed:
            if not self._given(name):
                problems.add(name, f"is missing; the shape {self.shape} needs it")
        sizes = self._given("amplitude", "area")
        if len(sizes) == 2:
            problems.add("area", "and 'amplitude' both set the height; keep one of them")
        elif not sizes and self.shape not in ("table", "formula"):
            problems.add(
                "amplitude",
                "is missing; give the term an amplitude"
                + (" or an area" if "area" in optional else ""),
            )
        if self.mixer and self.rotating:
            problems.add("mixer", "takes the real part of what 'rotating' gives; keep one of them")
        if self.dt is not None and self.columns and self.columns.t is not None:
            problems.add("dt", "and 'columns.t' both give the times; keep one of them")
        if self.expression and self.area is not None and len(self._given("start", "stop")) < 2:
            problems.add("area", "is that of a formula from 'start' to 'stop'; give both")
        if self.shape == "table" and not problems.found:
            self._load_table(problems)

    def _load_table(self, problems: Problems) -> None:
        """Puts plain samples in the place of the term's file and its columns.

        The resolved case then stands on its own. The keys that scale and move the samples stay, and
        can be scanned.
        """
        if len(given := self._given("file", "samples")) != 1:
            problems.add(
                "file", "a table needs either a 'file' or its 'samples', as in 'file: pulse.csv'"
            )
            return
        if self.array is not None and self.file is None:
            problems.add("array", "picks one of the arrays in a 'file'; leave it out")
        with problems.under(*given):
            if self.samples is not None:
                sheet = self.samples.sheet or sheet_of(self.samples.array)
            else:
                from qspin_cli.case.tables.opening import read_sheet  # few cases have a file

                sheet = read_sheet(Path(self.file or ""), "put it beside the case file", self.array)
            time_unit = links.TIME_UNIT.get()
            into = Conversion(
                time_unit if self.time_scale is None else None,
                None if self.area is not None or links.powers_of(self.amplitude) else time_unit,
            )
            rows, reading = read_waveform(sheet, self.columns, self.degrees, self.dt, into)
            self._set("reading", reading)
            self._set("interpolation", self.interpolation or reading.interpolation)
            if len(rows) < 2 and not (self.dt and self.interpolation == "step"):
                raise sheet.source.fault("needs two or more rows; add one")
            if (
                self.samples is None
                or self.samples.sheet
                or not np.array_equal(rows, self.samples.array)
            ):
                if links.uses(self.samples):
                    raise InputError(
                        "can depend on parameters only as real numbers in the plain order: t unless"
                        " there is 'dt', the value, and any imaginary part; leave 'columns' out"
                    )
                self._set("samples", Samples(rows))
        for name in ("file", "array", "columns", "degrees"):
            self._set(name, None)
        if self.area is None and self.amplitude is None:
            self._set("amplitude", 1.0)

    def _limits(self) -> Iterator[Limit]:
        if self.start is not None and self.stop is not None:
            length = self.stop - self.start  # a chevron may start at 0
            yield Limit(
                "stop",
                length if self.area is None else strictly(length),
                lambda: f"must be later than the start, {self.start:g}",
            )
        for name in self._given("sigma", "width"):
            yield resolution(name, getattr(self, name), self.center)
        if self.smooth is not None:
            times = (self.start, self.stop, self.delay)
            yield resolution("smooth", self.smooth, sum(abs(t) for t in times if t is not None))
        if self.drag is not None and not self.rotating:
            yield Limit(
                "drag",
                holds((self.drag == 0) | (self.frequency != 0) | (self.chirp != 0)),
                lambda: (
                    "needs a carrier; give a frequency, or 'rotating: true' in the rotating frame"
                ),
            )
        if self.samples is not None:
            yield from self._limits_of_table(self.table())

    def _limits_of_table(self, table: Table) -> Iterator[Limit]:
        if self.area is not None:
            yield Limit(
                "area",
                holds(abs(self.area) < limits.MAGNITUDE * table.area),
                lambda: "cannot be reached by a table of zeros; check its columns",
            )
        for name in self._given("time_scale", "dt")[:1]:
            reach = table.scale * float(np.abs(table.times[[0, -1]]).max())
            for margin in (reach - 1 / limits.MAGNITUDE, limits.MAGNITUDE - reach):
                yield Limit(name, margin, partial(_OTHER_UNITS.format, reach))
        if self.delay is not None:
            spacing = float(table.times[-1] - table.times[0]) / (len(table.times) - 1)
            yield resolution("delay", table.scale * spacing, self.delay)

    @property
    def is_real(self) -> bool:
        """Whether the term is real at all times, as one of the `level` must be."""
        height = self.amplitude if self.area is None else self.area
        # Whether a formula is real depends on the time span, and is checked with the case.
        quadrature = self.samples is not None and self.has_quadrature
        return self.mixer or not (
            quadrature or self.rotating or np.iscomplexobj(np.asarray(height))
        )

    @property
    def has_quadrature(self) -> bool:
        """Whether it is a table or a formula of complex values."""
        if self.link:
            return self.formula().is_complex
        return self.samples is not None and np.iscomplexobj(self.table().coefficients)

    def table(self) -> Table:
        """A table's envelope, in the case's time."""
        assert self.samples is not None and self.interpolation is not None
        dt, time_scale = (1.0 if x is None else x for x in (self.dt, self.time_scale))
        table = self.samples.table(self.interpolation, timed=self.dt is None)
        return table.placed(0.0 if self.delay is None else self.delay, dt * time_scale)

    @property
    def link(self) -> links.Link | None:
        """The formula of its envelope, if it has one, with the values of the names but t."""
        return self.expression or self._in_keys(SHAPES[self.shape].formula)

    @property
    def stated_area(self) -> Any:
        """The envelope's area, if its entry in `SHAPES` has a formula for that."""
        link = self._in_keys(SHAPES[self.shape].area)
        return link and evaluate(link.expression.tree, link.values)

    def _in_keys(self, text: str | None) -> links.Link | None:
        """A formula from `SHAPES`, with this term's keys as the values of its names."""
        if text is None:
            return None
        expression = parse(text)
        names = sorted(expression.names - {"t"})
        return links.Link(expression, {name: +getattr(self, name) for name in names})

    def formula(self) -> Formula:
        """A formula's envelope, in the case's time."""
        link = self.link
        assert link is not None
        return Formula(
            link.expression.tree,
            dict(link.values),
            -math.inf if self.start is None else +self.start,
            math.inf if self.stop is None else +self.stop,
            0.0 if self.delay is None else +self.delay,
            None if self.period is None else +self.period,
        )

    def _pulse(self) -> envelopes.Gaussian | envelopes.Sech | envelopes.Square:
        """The envelope of a gaussian, a sech or a square, each of which has keys of its own."""
        if self.sigma is not None:
            return envelopes.Gaussian(self.center, self.sigma)
        if self.width is not None:
            return envelopes.Sech(self.center, self.width)
        assert self.start is not None and self.stop is not None
        return envelopes.Square(self.start, self.stop)

    def wave(self) -> Wave:
        """The model's term. Numbers that a scan has replaced by arrays make it a batch."""
        envelope: Envelope
        height: Any = 1.0 if self.amplitude is None else self.amplitude
        if self.shape in ("constant", "ramp"):
            envelope = envelopes.Ramp(self.center) if self.shape == "ramp" else envelopes.CONSTANT
        elif self.link:
            envelope = formula = self.formula()
            if self.area is not None:
                height = self.area / (formula.area if self.expression else self.stated_area)
        else:
            envelope = pulse = self.table() if self.shape == "table" else self._pulse()
            height = height if self.area is None else self.area / pulse.area
            if self.smooth is not None and isinstance(pulse, Table):
                envelope = Smoothed(pulse, self.smooth)
            elif self.smooth is not None and isinstance(pulse, envelopes.Square):
                envelope = Smoothed.square(pulse.start, pulse.stop, self.smooth)
        # Under a real envelope a mixer gives a plain cosine, with the amplitude's phase in its own.
        mixer = self.mixer and (self.has_quadrature or holds_dual(height))
        phase = self.phase
        if self.mixer and not mixer and np.iscomplexobj(height):
            height, phase = abs(height), phase + np.angle(height)
        drag = 0.0 if self.drag is None else self.drag
        return Wave(
            height,
            self.frequency,
            envelope,
            phase,
            self.chirp,
            self.center,
            self.rotating,
            drag,
            mixer,
        )

    def plain(self) -> dict[str, object]:
        """The keys as they are stored, without those that are 0 or false by default."""
        return {
            name: value for name, value in super().plain().items() if name not in _UNSTATED or value
        }


_BLANK = Term(amplitude=0.0)


def unchecked_term(**values: object) -> Term:
    """A term that skips validation, which is quick and lets its values be arrays."""
    term = _BLANK.__copy__()
    vars(term).update(values)
    return term


read_terms = numbers.ListOf(Term.read, f"[{Term.EXAMPLE}]", may_be_empty=True)
