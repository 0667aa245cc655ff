"""A scan. A chunk is a run of points of its grid."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Literal

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.numbers import grid_values
from qspin_cli.case.scans import MAIN_AXES
from qspin_cli.engine.sweep import Progress
from qspin_cli.floquet.resonances.theory import resonance_lines
from qspin_cli.floquet.tones import Tones, missing_structure
from qspin_cli.jobs.advice import case_warnings
from qspin_cli.jobs.job import Forecast, Job, Spread, chunk_size, on_this_kernel, serially
from qspin_cli.jobs.noisy_points import reshapes_noise
from qspin_cli.jobs.parts import PointsPart, packed, unpacked
from qspin_cli.jobs.points import PointSolver
from qspin_cli.jobs.resonances import wants_resonances, with_resonances
from qspin_cli.jobs.scan_kinds import Kind, without_relaxation
from qspin_cli.jobs.steady_outputs import NOT_UNIQUE
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.observe.results import ResonanceLines, Scan, Status

# Of one chunk, to bound its memory. Points that share a run need less, and may be 4 times as many.
_MOST_POINTS = 4096

# About so many more points trace the lines of a scan, for the forecast.
_POINTS_ON_LINES = 500

# Rough bytes for the forecast, in memory and in the file: for any scan, and for each point.
_MEMORY, _MEMORY_PER_POINT, _FILE, _FILE_PER_POINT = 1e8, 120, 3e4, 49

_FLAGGED = {
    Status.INACCURATE: "are less accurate than a scan aims for, by up to {error:.0e}",
    Status.LOWER_BOUND: (
        "hold a lower bound of the maximum, as they lie on a crossing or a line that could not be"
        " resolved, or lose too slowly over too many repeats"
    ),
    Status.NOT_UNIQUE: f"have no unique steady state, and hold NaN; {NOT_UNIQUE}",
}


class ScanJob(Job[PointsPart, Scan]):
    """The job of a case with a `scan`."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.scan is not None
        self._request, self._solver = case.scan, PointSolver(case)
        names, self._count = case.scan.names, math.prod(case.scan.shape)
        # The points run fastest along an axis whose points share a run, and a chunk takes many.
        shared = self._solver.shared_axis
        self.transposed = len(names) == 2 and (names[0] == shared or reshapes_noise(case, names[1]))
        self._size = chunk_size(self._solver.seconds_each, _MOST_POINTS * (4 if shared else 1))
        self._finds_lines = wants_resonances(case, self._solver)

    @property
    def chunks(self) -> int:
        return -(-self._count // self._size)

    @property
    def forecast(self) -> Forecast:
        points = self._count + (_POINTS_ON_LINES if self._finds_lines else 0)
        return Forecast(
            on_this_kernel(points * self._solver.seconds_each),
            _MEMORY + _MEMORY_PER_POINT * self._count,
            _FILE + _FILE_PER_POINT * points,
        )

    @cached_property
    def _axes(self) -> dict[str, Reals]:
        return {name: grid_values(grid) for name, grid in self._request.axes}

    def compute(self, chunk: int, progress: Progress) -> PointsPart:
        flat = np.arange(chunk * self._size, min((chunk + 1) * self._size, self._count))
        indices = np.unravel_index(flat, self._request.shape, "F" if self.transposed else "C")
        where = [values[index] for values, index in zip(self._axes.values(), indices, strict=True)]
        return packed(self._solver.at(where))

    def gather(self, parts: Iterable[PointsPart], spread: Spread = serially) -> Scan:
        case, arrays, done = self.case, dict[str, Numbers](), 0
        for part in parts:
            for name, values in part.items():
                if name not in arrays:
                    arrays[name] = np.empty((self._count, *values.shape[1:]), values.dtype)
                arrays[name][done : done + len(values)] = values
            done += len(values)
        order: Literal["C", "F"] = "F" if self.transposed else "C"
        arrays = {
            name: np.ascontiguousarray(a.reshape(self._request.shape + a.shape[1:], order=order))
            for name, a in arrays.items()
        }
        points = unpacked(arrays)
        status, error = points.status, points.error
        known = status <= Status.INACCURATE
        result = Scan(
            **arrays,  # type: ignore[arg-type]
            axes=self._axes,
            maximum=self._kind(),
            t_max=(
                max(corner.stop or 0.0 for corner in case.corners())
                if self._solver.kind is Kind.FINITE
                else math.inf
            ),
            lines=self._map_lines(),
            error_estimate=float(error.max(where=known, initial=float(not known.any()))),
            seed=case.noise.seed if case.noise else None,
            realizations=case.noise.count if case.noise else None,
            warnings=(
                *case_warnings(case),
                *self._point_warnings(status, error),
            ),
        )
        if not self._finds_lines:
            return result
        return with_resonances(result, case, self._solver, spread)

    def _kind(self) -> str:
        """Which maximum it is, in the words of `Scan.maximum`."""
        if self._solver.all_time:
            return "over all time"
        if self._solver.kind is Kind.STEADY:
            return "in the steady state"
        corners = self.case.corners()
        starts, stops = ({getattr(corner, end) for corner in corners} for end in ("start", "stop"))
        start = "time.start" if "time.start" in self._axes or starts - {self.case.start} else None
        stop = "time.stop" if "time.stop" in self._axes or stops - {self.case.stop} else None
        start, stop = start or f"{self.case.start:g}", stop or f"{self.case.stop:g}"
        return f"{'of the mean, ' if self.case.noise else ''}continuous on [{start}, {stop}]"

    def _point_warnings(self, status: Numbers, error: Reals) -> list[str]:
        warnings = []
        for kind, what in _FLAGGED.items():
            if count := int((status == kind).sum()):
                errors = np.where(status == kind, np.nan_to_num(error, nan=1.0), -1)
                worst = np.unravel_index(errors.argmax(), status.shape)
                where = ", ".join(
                    f"{name} = {x[i]:.12g}"
                    for (name, x), i in zip(self._axes.items(), worst, strict=True)
                )
                warnings.append(
                    f"{count:,} of {status.size:,} points {what.format(error=error[worst])}"
                    f" (status {kind:d}; see {where})"
                )
        return warnings

    def _map_lines(self) -> ResonanceLines | None:
        if len(self._axes) != 2 or self._solver.obstacle or not set(self._axes) <= set(MAIN_AXES):
            return None
        (x_name, x), (y_name, y) = self._axes.items()
        generator = without_relaxation(self.case.corners()[0].generator())
        if missing_structure(generator):  # the paper's Eq. ResLoc is for plain cosines
            return None
        return resonance_lines(Tones.of(generator), (x_name, y_name), (x, y))

    def check(
        self, result: Scan, full: bool, progress: Progress, spread: Spread = serially
    ) -> Scan:
        from qspin_cli.jobs.checking import check_scan  # many runs never need it

        return check_scan(self.case, result, full, progress, spread)
