"""Which columns of a sheet are the axes, the signal and its error.

The `data` block has the first word, and exact names the second: a key, t, P and sigma. Only then
are the usual names of a laboratory tried. Where nothing settles it, the error shows what to add.
"""

import re
from collections.abc import Collection, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

from qspin_cli.case.data import NO_SIGMA, Data
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.problems import InputError, canonical
from qspin_cli.case.tables.roles import pair
from qspin_cli.case.tables.sheet import Column, Sheet, words
from qspin_cli.observe.observables import OBSERVABLES

# In the order of preference. An export's P is from state 0, and its rho11 from `initial`.
_QUANTITIES = ("rho11", "rho11_mean", "P", "final_P", "steady_P", "P_mean")
# The column that has the same from `initial`, in such an export.
_BLOCH_BESIDE = {"P": "bloch_z", "P_mean": "bloch_z", "final_P": "final_bloch_z"}
# Columns by which an export is known. Its errors are the solver's or the sample's, and no sigma.
_OF_AN_EXPORT = {"max_P", "max_delta_E", "t_at_max", "delta_E", "delta_E_mean", "P_std", "P_sem"}

# The words in a heading that speak for a role, or against it.
_SIGNAL = {"signal", "sig", "population", "populations", "pop", "probability", "prob", "p", "pe"}
_SIGNAL |= {"excited", "counts", "count", "fluorescence", "pl", "intensity", "contrast", "y"}
_SIGNAL |= {"data", "ydata", "value", "values", "yval", "mean", "readout"}
_NO_SIGNAL = {"fit", "model", "reference", "ref", "background", "ground", "pg", "shots"}
_ERROR = {"sigma", "σ", "err", "error", "errors", "errorbar", "yerr", "uncertainty", "unc", "dy"}
_ERROR |= {"std", "stdev", "stddev", "stderr", "sd", "se", "sem", "deviation"}
_OF_AN_AXIS = {"t", "time", "x", "delay"}

Columns = dict[str, Column]


class Roles(NamedTuple):
    """The columns that a fit uses."""

    axes: Columns  # by t, or by keys of the case
    signal: Columns  # value, perhaps with imag; or amplitude, perhaps with phase
    sigma: Column | None = None
    is_sigma_guessed: bool = False  # so that it is left out, and not refused, if it will not do
    quantity: str = "P"  # the manual's name for what was measured
    bloch_z: Column | None = None


class Context(NamedTuple):
    """What the choice needs to know of the case."""

    parameters: Collection[str] = ()
    has_sequence: bool = False
    delays: Sequence[str] = ()  # the parameters that set the length of a step, and are not varied
    is_a_file: bool = True  # bare columns from Python are always t, P and sigma

    def is_key(self, name: str) -> bool:
        first, dot, _ = name.partition(".")
        key = CaseKeys._keys().get(first)
        return name in self.parameters or (key is not None and bool(dot or key.is_axis))

    def key_like(self, column: Column) -> str | None:
        """The only key that the heading spells in some letter case, perhaps before a unit."""
        name, unit = name_of(column), re.escape(column.heading.stated_unit)
        return self._spelt(name) or self._spelt(re.sub(rf"(_| in | ){unit}$", "", name))

    def _spelt(self, name: str) -> str | None:
        keys = (*self.parameters, *filter(self.is_key, CaseKeys.key_names()))
        keys += ("relaxation.T1", "relaxation.T2", name.casefold())
        found = {key for key in keys if key.casefold() == name.casefold() and self.is_key(key)}
        return found.pop() if len(found) == 1 else None


def name_of(column: Column) -> str:
    """Its heading as the manual would spell a key, without a unit or the groups that hold it."""
    stem = column.heading.stem
    stem = stem.rpartition("/")[2] if column.heading.path else stem
    return canonical(stem).removeprefix("parameters.")


def is_export(sheet: Sheet) -> bool:
    return any(name_of(column) in _OF_AN_EXPORT for column in sheet.columns)


def choose(sheet: Sheet, block: Data, context: Context) -> Roles:
    """The roles of a sheet's columns. Raises InputError, with the block to add, if in doubt."""
    return _Choice(sheet, block, context).roles()


class _Choice:
    """Takes columns from those that are still free, role by role."""

    def __init__(self, sheet: Sheet, block: Data, context: Context) -> None:
        self._sheet, self._block, self._context = sheet, block, context
        told = block.columns.plain() if block.columns else {}
        self._wants_sigma = told.get("sigma") != NO_SIGMA
        self._axes = {name: sheet.column(column) for name, column in block.axes}
        self._signal = {role: sheet.column(x) for role, x in told.items() if role != "sigma"}
        self._sigma = sheet.column(told["sigma"]) if "sigma" in told and self._wants_sigma else None
        if len(set(taken := self._taken())) < len(taken):
            raise sheet.source.fault("'data' gives one column two roles; give each its own")

    def _taken(self) -> list[Column]:
        return [*self._axes.values(), *self._signal.values(), *filter(None, [self._sigma])]

    @property
    def _free(self) -> list[Column]:
        taken = self._taken()
        return [column for column in self._sheet.columns if column not in taken]

    def _named(self, name: str) -> Column | None:
        """The first free column of this name, or else in another letter case that is no key."""
        free, is_key = [(name_of(column), column) for column in self._free], self._context.is_key
        found = [column for own, column in free if own == name]
        found += [c for own, c in free if own.casefold() == name.casefold() and not is_key(own)]
        return found[0] if found else None

    def roles(self) -> Roles:
        sheet, is_told = self._sheet, bool(self._signal)
        if sheet.doubt and not (is_told and self._axes):
            raise self._unsettled(sheet.doubt)
        self._take_exact_names()
        if not is_told and not self._signal and self._go_by_place():
            self._take_by_place()
        if not self._axes:
            self._axes = self._likely_axes()
        if not self._signal:
            self._signal = self._likely_signal()
        self._order_the_axes()
        guessed = self._likely_sigma() if self._wants_sigma and not self._sigma else None
        name = name_of(next(iter(self._signal.values()))).casefold()
        quantity = next((own for own in _QUANTITIES if own.casefold() == name), "")
        bloch = self._named(_BLOCH_BESIDE[quantity]) if quantity in _BLOCH_BESIDE else None
        sigma = (self._sigma or guessed) if self._wants_sigma else None
        return Roles(self._axes, self._signal, sigma, bool(guessed), quantity or "P", bloch)

    def _take_exact_names(self) -> None:
        link = self._block.observable
        names = (f"observed_{link.plain()}", link.plain()) if link else ()
        if not self._signal:
            found = filter(None, map(self._named, (*names, *_QUANTITIES)))
            self._signal = {"value": column} if (column := next(found, None)) else {}
        if not self._axes:
            for column in sorted(self._free, key=lambda column: name_of(column) != "t"):
                name = name_of(column)
                if name == "t" or (self._context.is_key(name) and name != "sigma"):
                    self._axes.setdefault(name, column)
        if not self._sigma:
            self._sigma = self._named("sigma")
            has_time = any(column.heading.time_rank for column in self._free)
            if self._sigma and self._context.is_key("sigma") and not (self._axes or has_time):
                self._axes, self._sigma = {"sigma": self._sigma}, None  # the parameter

    def _go_by_place(self) -> bool:
        """Whether two or three columns have no headings, or only words that may be a remark's."""
        columns = self._sheet.columns
        is_bare = self._sheet.loose_headings or not any(map(name_of, columns))
        is_headed = self._sigma in columns[:2] or pair(columns[1:]) or len(self._axes) > 1
        return is_bare and self._sheet.is_ordered and len(columns) in (2, 3) and not is_headed

    def _take_by_place(self) -> None:
        """They are t, P and sigma."""
        self._axes = self._axes or self._time(self._free[0], is_bare=True)
        self._signal = dict(zip(["value"], self._free, strict=False))
        self._sigma = self._sigma or next(iter(self._free), None)

    def _time(self, column: Column, is_bare: bool = False) -> Columns:
        """The column as the key that it spells, or as t if it cannot be a delay in a sequence."""
        context = self._context
        if key := context.key_like(column):
            return {key: column}
        is_time = is_bare or column.heading.time_rank > 1
        if context.has_sequence and (context.delays or not is_time):
            if is_bare and not context.is_a_file:
                return {"t": column}
            delay = next(iter(context.delays), "tau")
            raise self._sheet.source.fault(
                f"column {column} could be a delay in the sequence, or the time within it; add"
                f" 'data: {{axes: {{{delay}: {_reference(column)}}}}}' to the case for the first,"
                f" or 'data: {{axes: {{t: {_reference(column)}}}}}' for the second"
            )
        return {"t": column}

    def _likely_axes(self) -> Columns:
        free = [column for column in self._free if not _is_error(column)]
        keys = {self._context.key_like(column): column for column in reversed(free)}
        spelt = {key: column for key, column in reversed(keys.items()) if key}
        time = max(free, key=lambda column: column.heading.time_rank, default=None)
        if time and time.heading.time_rank and time not in spelt.values():
            return self._time(time)
        if spelt:
            return spelt
        columns = self._sheet.columns
        if self._signal and columns[0] in free and not any(map(name_of, columns)):
            return self._time(columns[0], is_bare=True)
        raise self._unsettled("has no column t, and none named after a key of the case")

    def _likely_signal(self) -> Columns:
        free = [column for column in self._free if not _is_error(column)]
        couples = pairwise(free) if self._sheet.is_ordered else combinations(free[:20], 2)
        pairs = [parts for couple in couples if (parts := pair(couple))]
        # What is called z or delta_E is no population, and neither is P0.
        free = [
            column
            for column in free
            if not (column.heading.words & _NO_SIGNAL or name_of(column).lower() in ("p0", "p_0"))
            and (self._block.observable or column.heading.stem not in OBSERVABLES.keys() - {"y"})
            and (name_of(column) or len(free) == 1)
        ]
        signals = [{"value": column} for column in free if column.heading.words & _SIGNAL]
        signals = [own for own in signals if not any(own["value"] in p.values() for p in pairs)]
        likely = [*signals, *pairs] or [{"value": column} for column in free]
        if len(likely) != 1 or is_export(self._sheet):
            raise self._unsettled("has no column P, and nothing says which is the signal", *likely)
        return likely[0]

    def _order_the_axes(self) -> None:
        """Gives a signal of several dimensions the flat axes in the order of its own."""
        shape = next(iter(self._signal.values())).shape
        flat = {column.shape: name for name, column in self._axes.items() if column.shape != shape}
        if self._block.axes or not (flat and shape[1:]):
            return
        if len(set(shape)) < len(shape) and self._context.is_a_file:
            raise self._unsettled("does not say which axis goes with which dimension of the signal")
        if len(self._axes) == len(flat) and sorted(flat) == sorted((n,) for n in shape):
            self._axes = {flat[n,]: self._axes[flat[n,]] for n in shape}

    def _likely_sigma(self) -> Column | None:
        """The only column that is named as an error, and not as that of an axis."""
        signal = next(iter(self._signal.values()))
        if is_export(self._sheet):
            return None
        of_an_axis = _OF_AN_AXIS.union(*(words(name) for name in self._axes))
        found = [c for c in self._free if _is_error(c) and not c.heading.words & of_an_axis]
        found = [column for column in found if column.shape == signal.shape]
        if name_of(signal) in ("final_P", "steady_P"):  # some columns of a scan's export
            found = [column for column in found if name_of(column) != "error"]
        own = set(words(name_of(signal)))
        if len(found) > 1 and len(self._signal) == 1:
            found = [c for c in found if set(words(name_of(c))) - _ERROR == own]
        # The error of some other column, such as "Reference error", is none of the signal's.
        others = [set(words(name_of(c))) for c in self._free if not _is_error(c)]
        found = [c for c in found if (set(words(name_of(c))) - _ERROR or own) not in others]
        return found[0] if len(found) == 1 else None

    def _unsettled(self, reason: str, *likely: Columns) -> InputError:
        free, context = self._free, self._context
        axes = self._axes or {next(iter(context.delays), "t"): c for c in free[:1]}
        rest = [column for column in free if column not in axes.values()]
        signal = self._signal or (likely[0] if likely else dict(zip(["value"], rest, strict=False)))
        block = ", ".join(
            f"{name}: {{{', '.join(f'{role}: {_reference(c)}' for role, c in roles.items())}}}"
            for name, roles in (("axes", axes), ("columns", signal))
        )
        other = ""
        if len(free) > 3 and not any(map(name_of, free[2:])):
            other = ", or 'data: {matrix: [t, KEY]}' if the first row holds the values of a key"
        elif len(signal) == 1 and len(rest) > 1:
            other = "; of two quadratures, the second is 'imag'"
        return self._sheet.source.fault(
            f"{reason}; it has the columns {self._sheet.listing()}. Choose them in the case, with a"
            f" block such as 'data: {{{block}}}'{other}"
        )


def _is_error(column: Column) -> bool:
    return bool(set(words(column.heading.stem)) & _ERROR)


def _reference(column: Column) -> str:
    """How a case file can name it without quotes."""
    name = column.heading.name
    return name if re.fullmatch(r"[A-Za-z][\w/]*", name) else str(column.number)
