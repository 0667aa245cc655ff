"""Completes a term of `shape: table`: reads its file or its samples, and checks the result."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qspin_cli.model.table import Table
from qspin_cli.spec import limits, links
from qspin_cli.spec.problems import InputError, Problems
from qspin_cli.spec.resolution import check_resolution
from qspin_cli.spec.tables.samples import Samples
from qspin_cli.spec.tables.sheet import sheet_of
from qspin_cli.spec.tables.waveform import read_waveform

if TYPE_CHECKING:
    from qspin_cli.spec.drives import Term


def load_table(term: "Term", problems: Problems) -> None:
    """Puts plain samples in the place of the term's file and its columns.

    The resolved case then stands on its own. The keys that scale and move the samples stay, and can
    be scanned.
    """
    if len(given := term._given("file", "samples")) != 1:
        problems.add(
            "file", "a table needs either a 'file' or its 'samples', as in 'file: pulse.csv'"
        )
        return
    with problems.under(*given):
        if term.samples is not None:
            sheet = sheet_of(term.samples.array)
        else:
            from qspin_cli.spec.tables.opening import read_sheet  # few cases have a file

            sheet = read_sheet(Path(term.file or ""), "put it beside the case file")
        rows, reading = read_waveform(sheet, term.columns, term.degrees, term.dt)
        term._set("reading", reading)
        term._set("interpolation", term.interpolation or reading.interpolation)
        if len(rows) < 2 and not (term.dt and term.interpolation == "step"):
            raise sheet.source.fault("needs two or more rows; add one")
        if term.samples is None or not np.array_equal(rows, term.samples.array):
            if links.uses(term.samples):
                raise InputError(
                    "can depend on parameters only as real numbers in the plain order: t unless"
                    " there is 'dt', the value, and any imaginary part; leave 'columns' out"
                )
            term._set("samples", Samples(rows))
    if problems.found:
        return
    for name in ("file", "columns", "degrees"):
        term._set(name, None)
    if term.area is None:
        term._set("amplitude", 1.0 if term.amplitude is None else term.amplitude)
    _check_table(term, term.table(), problems)


def _check_table(term: "Term", table: Table, problems: Problems) -> None:
    if term.area is not None and not abs(term.area) < limits.MAGNITUDE * table.area:
        problems.add("area", "cannot be reached by a table of zeros; check its columns")
    if scaling := term._given("time_scale", "dt"):
        reach = table.scale * float(np.abs(table.times[[0, -1]]).max())
        if not 1 / limits.MAGNITUDE <= reach <= limits.MAGNITUDE:
            problems.add(scaling[0], f"takes the times to {reach:g}; choose other units")
    if term.delay:
        spacing = float(table.scale * np.diff(table.times).mean())
        check_resolution(problems, "delay", spacing, term.delay)
