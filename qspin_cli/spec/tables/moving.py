"""A table's samples as they change: in a search, or with a parameter that they depend on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.maths.dual import Dual, NoDerivative, slope_of, value_of
from qspin_cli.model.table import Table
from qspin_cli.model.table_slopes import area_slope
from qspin_cli.spec.links import Values
from qspin_cli.spec.tables.samples import Samples


def with_values(samples: Samples, values: Numbers, timed: bool) -> Samples:
    """Samples with the same times and other values."""
    columns = [samples.array[:, 0]] if timed else []
    columns += [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return Samples(np.column_stack(columns) if columns[1:] else columns[0])


class MovingSamples(Samples):
    """Samples that carry a derivative: all change together, at the rates in `slopes`."""

    slopes: Reals
    uses: frozenset[str]
    relinked: Callable[[Values], Samples]  # they may yet follow the index of a repeat

    @classmethod
    def of(cls, linked: Any, values: Values, entries: tuple[Any, ...]) -> "MovingSamples":
        """Makes them from linked samples, and their `entries` at these values, some `Dual`s."""

        def array(part: Callable[[Any], Any]) -> Reals:
            rows = [list(map(part, x)) if isinstance(x, tuple) else part(x) for x in entries]
            return np.array(rows, float)

        moving = tuple.__new__(cls, entries)
        moving.array, moving.slopes, moving.uses = array(value_of), array(slope_of), linked.uses
        moving.relinked = lambda more: linked.relinked({**values, **more})
        return moving

    def table(self, interpolation: str, timed: bool) -> Table:
        table, rates = Samples(self.array).table(interpolation, timed), Samples(self.slopes)
        values = rates.values(timed)
        if len(values) < len(table.times):
            values = np.append(values, 0.0)
        slopes = Table.through(table.times, values, interpolation).coefficients
        times: Any = table.times
        if timed and self.slopes[:, 0].any():
            if interpolation == "cubic":
                raise NoDerivative(what="the times of a cubic table")
            times = Dual(times, self.slopes[:, 0])
        coefficients: Any = Dual(table.coefficients, slopes)
        area: Any = Dual(table.area, area_slope(coefficients, times))
        return replace(table, times=times, coefficients=coefficients, _shared={"area": area})
