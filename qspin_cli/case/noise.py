"""The `noise` key: one source, or a list of independent ones.

A `Source` is one random process. `Noise` is the first source, which also holds the keys of the
whole ensemble, such as `seed`. `Sources` is a list. A spectrum's keys are the fields of its entry
in `model/spectra.py`, which has the mathematics.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers, units
from qspin_cli.case.baths import read_density
from qspin_cli.case.drives import read_path
from qspin_cli.case.limits import Limit, strictly
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.section import Section, choice, key, or_word
from qspin_cli.case.tables.samples import Samples, read_samples
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.model.baths import Density
from qspin_cli.model.spectra import SPECTRA, Process, Spectrum

AUTO = "auto"
LEVEL, AMPLITUDE, PHASE = TARGETS = ("level", "amplitude", "phase")

# These concern all sources together, and stand on the first.
ENSEMBLE_KEYS = ("realizations", "target_sem", "max_realizations", "keep", "seed", "first")

MOST_SOURCES = 32

# `realizations: auto` stops at this standard error of the mean, or else at this many.
_DEFAULT_TARGET_SEM, _DEFAULT_MAX_REALIZATIONS = 1e-3, 1_000_000

# The keys that each spectrum needs. White noise may have the thermal ones in place of gamma.
SPECTRUM_KEYS = {name: tuple(f.name for f in fields(kind)) for name, kind in SPECTRA.items()}
_THERMAL = ("e0", "friction", "temperature")
OTHER_NAMES = {other: name for name, kind in SPECTRA.items() for other in kind.OTHER_NAMES}


def _spectrum(value: object) -> str:
    word = str(value).lower().replace("–", "-").replace("_", "-").replace(" ", "-")
    return choice(*SPECTRUM_KEYS)(OTHER_NAMES.get(word, word))


def _acts_on(value: object) -> str:
    word = str(value).lower()
    if word in ("coupling", "drive"):
        raise InputError("say whether it is the coupling's 'amplitude' or its 'phase'")
    if word in ("frequency", "detuning"):
        raise InputError("for noise on the detuning, write 'level'")
    return choice(*TARGETS)(value)


def _coefficients(value: object) -> tuple[tuple[float, ...], ...]:
    """Reads `Z`: rows of normal numbers, or one row."""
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


def _rows(value: object) -> Samples:
    """Reads a table's rows of ω and S. Those that descend are turned round."""
    rows = read_samples(value).array
    if rows.shape[1:] != (2,) or len(rows) < 2 or np.iscomplexobj(rows):
        raise InputError("needs two or more real rows of ω and S, such as [[0, 0.01], [5, 0]]")
    order = np.arange(len(rows))[:: -1 if rows[0, 0] > rows[-1, 0] else 1]
    omega, S = rows[order].T
    faults = {
        "a negative ω; give S for ω ≥ 0 alone, as it is even": omega < 0,
        "an ω that is out of order; sort the rows, and give each ω once": np.diff(omega, prepend=-1)
        <= 0,
        "a negative S; give the density itself, not its logarithm, and clip it at 0": S < 0,
    }
    for text, wrong in faults.items():
        if wrong.any():
            row = order[wrong.argmax()]
            raise InputError(f"the row [{rows[row, 0]:g}, {rows[row, 1]:g}] has {text}")
    return Samples(rows[order])


def _rows_in(file: Path) -> Samples:
    from qspin_cli.case.tables.opening import read_sheet  # few cases have a file

    sheet = read_sheet(file, "put it beside the case file")
    if len(sheet.columns) != 2:
        raise sheet.source.fault(f"needs just two columns, ω and S, but has {sheet.listing()}")
    named = [str(column.heading).lower().startswith(("omega", "ω")) for column in sheet.columns]
    if not sheet.is_ordered and sum(named) != 1:
        raise sheet.source.fault(f"has the arrays {sheet.listing()}; name that of ω 'omega'")
    columns = sheet.columns[:: -1 if named == [False, True] else 1]
    for heading in (column.heading for column in columns):
        timed = links.TIME_UNIT.get() and any(units.powers_in_file(heading.stated_unit) or ())
        if timed or "hz" in str(heading).lower():
            raise sheet.source.fault(
                f"has {show(heading)}, but needs the angular frequency ω = 2π·f and the two-sided"
                " S(ω) in the case's own units; convert both columns, and drop the headings' units"
            )
    return _rows(np.column_stack([sheet.reals(column) for column in columns]))


def _require_values(process: Process, values: links.Values | None = None) -> None:
    """Raises InputError if a formula is negative or undefined within its band."""
    try:
        process.fixed_modes(1.0)
    except Fault as fault:
        where = f"with {links.where(values)}, it " if values else ""
        raise InputError(where + fault.text) from None


class Source(Section):
    """One random process, and what it acts on."""

    EXAMPLE = "{acts_on: amplitude, spectrum: quasi-static, sigma: 0.02}"
    HINTS = {
        "K": "the paper's K + 1 is 'modes'",
        "T": "write 'temperature', as k_B·T",
        **dict.fromkeys(("on", "target", "type", "kind"), "write 'acts_on', or 'spectrum'"),
        **dict.fromkeys(ENSEMBLE_KEYS, "this concerns all sources, and goes on the first entry"),
    }

    acts_on: str = key(_acts_on, LEVEL)
    spectrum: str = key(_spectrum, "white")
    gamma: float | None = key(numbers.non_negative)
    e0: float | None = key(numbers.non_negative)
    friction: float | None = key(numbers.non_negative)
    temperature: float | None = key(numbers.non_negative)
    sigma: float | None = key(numbers.non_negative)
    tau: float | None = key(numbers.positive)
    low: float | None = key(numbers.non_negative)
    high: float | None = key(numbers.positive)
    expression: links.Link | None = key(read_density)
    file: Path | None = key(read_path)
    samples: Samples | None = key(_rows)
    scale: float | None = key(numbers.non_negative)
    modes: int | str = key(or_word(numbers.whole(1, limits.MODES), AUTO), AUTO)
    Z: tuple[tuple[float, ...], ...] | None = key(_coefficients)

    def _check(self, problems: Problems) -> None:
        if self.acts_on == PHASE and self.spectrum == "white":
            problems.add(
                "spectrum",
                "white noise on the phase has no limit; give another 'spectrum', such as"
                " ornstein-uhlenbeck, or for a phase that diffuses, put white noise on the level",
            )
            return
        if self.spectrum == "table":
            self._load_table(problems)
        elif self.file:
            problems.add("file", "is for 'spectrum: table'; add that")
        if self.spectrum == "formula" and self.low is None:
            self._set("low", 0.0)
        if not problems.found:
            self._check_strength(problems)
        if self.expression and not problems.found and self.low < self.high:  # type: ignore[operator]
            with problems.under("expression"):
                _require_values(self._process())
        if self.Z is not None:
            self._take_from_Z(problems, "modes", len(self.Z[0]), "columns")

    def _load_table(self, problems: Problems) -> None:
        """Puts samples in the place of the file, and fills in the table's other keys."""
        if len(self._given("file", "samples")) != 1:
            problems.add("file", "a table needs either a 'file' or its 'samples', rows of ω and S")
            return
        if self.file:
            with problems.under("file"):
                self._set("samples", _rows_in(self.file))
            self._set("file", None)
        if self.samples is not None:
            ends = {"low": self.samples[0][0], "high": self.samples[-1][0], "scale": 1.0}
            for name in ends.keys() - self._given(*ends):
                self._set(name, ends[name])

    def _take_from_Z(self, problems: Problems, name: str, count: int, what: str) -> None:
        """Sets `modes` or `realizations` from the shape of Z, and reports one that differs."""
        unset = AUTO if name == "modes" else None
        if getattr(self, name) not in (None, unset, count):
            problems.add(
                name, f"is {getattr(self, name)}, but Z has {count} {what}; leave '{name}' out"
            )
        self._set(name, count)

    def _limits(self) -> Iterator[Limit]:
        if self.low is not None and self.high is not None:
            margin = strictly(self.high - self.low)
            yield Limit("high", margin, lambda: f"must be above the low cut-off, {self.low:g}")
            if self.spectrum == "1/f":
                yield Limit("low", strictly(self.low), lambda: "must be above 0 for 1/f noise")
            if self.samples is not None:
                first, last = self.samples[0][0], self.samples[-1][0]
                beyond = f"must lie within the table, from {first:g} to {last:g}; leave it out"
                yield Limit("low", self.low - first, lambda: beyond)
                yield Limit("high", last - self.high, lambda: beyond)

    def plain(self) -> Any:
        """The keys as they are stored.

        Seeds are derived from this text, so one source on the level keeps its form.
        """
        keys = super().plain()
        if self.acts_on == LEVEL:
            del keys["acts_on"]
        return dict(sorted(keys.items(), key=lambda item: item[0] == "Z"))

    def _check_strength(self, problems: Problems) -> None:
        """Checks that the keys which the spectrum needs are given, and no others."""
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
        needed = () if thermal else SPECTRUM_KEYS[self.spectrum]
        for name in dict.fromkeys(chain(*SPECTRUM_KEYS.values())):
            if bool(self._given(name)) != (name in needed):
                fault = "is missing" if name in needed else "does not apply"
                takes = ", ".join(SPECTRUM_KEYS[self.spectrum])
                problems.add(name, f"{fault}; {self.spectrum} noise takes {takes}")

    @property
    def strength(self) -> float | None:
        """γ, however it was given. None if the noise is not white."""
        if self.e0 is None or self.friction is None or self.temperature is None:
            return self.gamma
        return self.e0 * np.sqrt(self.friction * self.temperature)  # type: ignore[no-any-return]

    def _process(self) -> Process:
        values = vars(self) | {"gamma": self.strength}
        if link := self.expression:
            values["expression"] = Density(link.expression.tree, dict(link.values))
        if self.samples is not None:
            values["samples"] = self.samples.array
        return SPECTRA[self.spectrum](*(values[name] for name in SPECTRUM_KEYS[self.spectrum]))

    @property
    def process(self) -> Process:
        """The random process that `spectrum` names, with the values of its keys.

        Raises InputError if a formula is no density, which may show only at some point of a scan.
        """
        process, problems = self._process(), Problems()
        if self.expression and not any(map(np.ndim, process.frequency_keys)):
            with problems.under("noise", "expression"):
                _require_values(process, self.expression.values)
            problems.raise_any()
        return process

    def expansion(self, duration: float) -> Spectrum:
        """The noise on [0, duration] as a sum of harmonics.

        `modes` must no longer be auto, unless the spectrum leaves no choice.
        """
        return self.process.expansion(duration, 0 if self.modes == AUTO else int(self.modes))


class Noise(Source):
    """The first source or the only one, with the keys of the whole ensemble."""

    EXAMPLE = "{gamma: 0.1, realizations: 10, seed: 1}"

    realizations: int | str | None = key(or_word(numbers.whole(1, limits.REALIZATIONS), AUTO))
    target_sem: float | None = key(numbers.positive)
    max_realizations: int | None = key(numbers.whole(2, limits.REALIZATIONS))
    keep: int | str | None = key(or_word(numbers.whole(1, limits.REALIZATIONS), "all"))
    seed: int | None = key(numbers.whole(0, 2**63 - 1))
    first: int | None = key(numbers.whole(0, limits.REALIZATIONS))

    def _check(self, problems: Problems) -> None:
        super()._check(problems)
        if self.Z is not None:
            self._take_from_Z(problems, "realizations", len(self.Z), "rows")
            for name in self._given("seed", "first"):
                problems.add(name, "has no effect when Z is given; keep one of them")
        if self.realizations == AUTO:
            self._set("target_sem", self.target_sem or _DEFAULT_TARGET_SEM)
            self._set("max_realizations", self.max_realizations or _DEFAULT_MAX_REALIZATIONS)
        else:
            self._set("realizations", self.realizations or 1)
            for name in self._given("target_sem", "max_realizations"):
                problems.add(
                    name, "only applies with 'realizations: auto'; set that, or leave this out"
                )

    @property
    def count(self) -> int:
        """The number of realizations, or the most there may be."""
        return int(self.max_realizations or self.realizations or 1)


class Sources(tuple[Source, ...]):
    """A list of sources. It has the attributes of its first entry too, as `Noise` does."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self[0], name)

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.__getattr__("count"))

    @property
    def uses(self) -> frozenset[str]:
        return links.NO_NAMES.union(*map(links.uses, self))

    def relinked(self, values: links.Values) -> "Sources":
        return Sources(links.relinked(source, values) for source in self)

    def plain(self) -> Any:
        return [source.plain() for source in self]


def sources_of(noise: Noise | Sources | None) -> dict[str, Source]:
    """The sources of a case's `noise`, by their paths, such as noise.1."""
    if isinstance(noise, Sources):
        return {f"noise.{index}": source for index, source in enumerate(noise)}
    return {"noise": noise} if noise else {}


def read_noise(value: Any) -> Noise | Sources | None:
    """Reads the `noise` key: one block, or a list of them."""
    if not isinstance(value, list | tuple):
        return Noise.read(value)
    if len(value) > MOST_SOURCES:
        raise InputError(f"has {len(value)} sources, and the limit is {MOST_SOURCES}; take fewer")
    problems, sources = Problems(), []
    for index, entry in enumerate(value):
        kind = Source if index else Noise
        if isinstance(entry, Source) and type(entry) is not kind:  # it had another place
            entry = entry.plain()
            if entry.get("realizations") in (1, len(entry.get("Z", ()))):
                del entry["realizations"]
        with problems.under(str(index)):
            sources.append(kind.read(entry))
    problems.raise_any()
    _check_together(sources, problems)
    problems.raise_any()
    return Sources(sources) or None


def _check_together(sources: list[Source], problems: Problems) -> None:
    """Checks the rules that tie the sources of a list to each other."""
    rows = [len(source.Z or ()) for source in sources]
    for index, count in enumerate(rows):
        if bool(count) != any(rows):
            problems.add(f"{index}.Z", "is missing; give every source its Z, or none of them")
        elif rows[0] and count != rows[0]:
            problems.add(
                f"{index}.Z",
                f"has {count} rows, but the first entry's has {rows[0]}; give each source a row for"
                " each realization",
            )
    white = [i for i, s in enumerate(sources) if (s.acts_on, s.spectrum) == (AMPLITUDE, "white")]
    if len(white) > 1:
        problems.add(
            str(white[1]),
            "is a second white noise on the amplitude, and their product has no limit; give one,"
            " with the root of the sum of their gamma²",
        )


def is_for_the_ensemble(changes: object) -> bool:
    """Whether it is a mapping of ensemble keys alone, which can be merged into a list."""
    return isinstance(changes, Mapping) and bool(changes) and set(changes) <= set(ENSEMBLE_KEYS)
