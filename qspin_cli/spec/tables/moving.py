"""A table's samples as they change: in a search, or with a parameter that they depend on."""

from dataclasses import replace
from typing import Any

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.maths.dual import Dual, NoDerivative
from qspin_cli.model.table import Table
from qspin_cli.model.table_slopes import area_slope
from qspin_cli.spec.tables.samples import Samples


def with_values(samples: Samples, values: Numbers, timed: bool) -> Samples:
    """The same times with other values."""
    columns = [samples.array[:, 0]] if timed else []
    columns += [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return Samples(np.column_stack(columns) if columns[1:] else columns[0])


class MovingSamples(Samples):
    """They all change together, at the rates in `slopes`."""

    slopes: Reals

    @classmethod
    def of(cls, array: Reals, slopes: Reals) -> "MovingSamples":
        moving = tuple.__new__(cls, Samples(array))
        moving.array, moving.slopes = array, slopes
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
