"""A scan. A chunk is a run of points of its grid."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Literal

import numpy as np

from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.analysis.resonances.probe import LINE_AXES
from qspin_cli.analysis.resonances.theory import resonance_lines
from qspin_cli.analysis.results import ResonanceLines, Scan, Status
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.advice import case_warnings
from qspin_cli.jobs.job import Forecast, Job, chunk_size, on_this_kernel
from qspin_cli.jobs.noisy_points import RESHAPING
from qspin_cli.jobs.points import PointSolver
from qspin_cli.jobs.resonances import with_resonances
from qspin_cli.jobs.spreading import Spread, serially
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.spec.case import Case
from qspin_cli.spec.numbers import grid_values
from qspin_cli.spec.problems import InputError, Problem
from qspin_cli.spec.scans import MAIN_AXES
from qspin_cli.storage.chunks import Part

_MOST_POINTS = 1024


class ScanJob(Job[Scan]):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.scan is not None
        self._request, self._solver = case.scan, PointSolver(case)
        names, self._count = case.scan.names, math.prod(case.scan.shape)
        # The points run fastest along an axis whose points share a run, and a chunk takes many.
        shared = self._solver.shared_axis
        self.transposed = len(names) == 2 and (
            names[0] == shared or (case.noise is not None and names[1] in RESHAPING)
        )
        self._size = chunk_size(self._solver.seconds_each, _MOST_POINTS * (16 if shared else 1))
        has_lines = len(names) == 1 and names[0] in LINE_AXES and not self._solver.obstacle
        if case.scan.resonances and not has_lines:
            why = (
                f"with {self._solver.obstacle} there are no Floquet modes"
                if self._solver.obstacle
                else f"they are found along one of {', '.join(LINE_AXES)} alone"
            )
            raise InputError(
                Problem(f"cannot be found: {why}; leave this out", ("scan", "resonances"))
            )
        self._finds_lines = has_lines and case.scan.resonances is not False

    @property
    def chunks(self) -> int:
        return -(-self._count // self._size)

    @property
    def forecast(self) -> Forecast:
        points = self._count + (500 if self._finds_lines else 0)
        return Forecast(
            on_this_kernel(points * self._solver.seconds_each),
            1e8 + 120 * self._count,
            3e4 + 49 * points,
        )

    @cached_property
    def _axes(self) -> dict[str, Reals]:
        return {name: grid_values(grid) for name, grid in self._request.axes}

    def compute(self, chunk: int, progress: Progress) -> Part:
        flat = np.arange(chunk * self._size, min((chunk + 1) * self._size, self._count))
        indices = np.unravel_index(flat, self._request.shape, "F" if self.transposed else "C")
        return self._solver.at(
            [values[index] for values, index in zip(self._axes.values(), indices, strict=True)]
        )

    def gather(self, parts: Iterable[Part], spread: Spread = serially) -> Scan:
        case, arrays, done = self.case, dict[str, Numbers](), 0
        for part in parts:
            for name, values in part.items():
                if name not in arrays:
                    arrays[name] = np.empty(self._count, values.dtype)
                arrays[name][done : done + len(values)] = values
            done += len(values)
        order: Literal["C", "F"] = "F" if self.transposed else "C"
        arrays = {
            name: np.ascontiguousarray(a.reshape(self._request.shape, order=order))
            for name, a in arrays.items()
        }
        status, error = arrays["status"], arrays["error"]
        result = Scan(
            **arrays,  # type: ignore[arg-type]
            axes=self._axes,
            maximum=self._kind(),
            t_max=(
                math.inf
                if self._solver.all_time
                else max(corner.stop or 0.0 for corner in case.corners())
            ),
            lines=self._map_lines(),
            error_estimate=float(
                error.max(
                    where=status != Status.LOWER_BOUND,
                    initial=float(np.all(status == Status.LOWER_BOUND)),
                )
            ),
            seed=case.noise.seed if case.noise else None,
            realizations=case.noise.count if case.noise else None,
            warnings=(
                *case_warnings(case),
                *self._point_warnings(status, error),
            ),
        )
        return with_resonances(result, case, self._solver) if self._finds_lines else result

    def _kind(self) -> str:
        if self._solver.all_time:
            return "over all time"
        stop = "time.stop" if "time.stop" in self._axes else f"{self.case.stop:g}"
        start = "time.start" if "time.start" in self._axes else f"{self.case.start:g}"
        return f"{'of the mean, ' if self.case.noise else ''}continuous on [{start}, {stop}]"

    def _point_warnings(self, status: Numbers, error: Reals) -> list[str]:
        warnings = []
        for kind in (Status.INACCURATE, Status.LOWER_BOUND):
            if count := int((status == kind).sum()):
                worst = np.unravel_index(np.where(status == kind, error, 0).argmax(), status.shape)
                where = ", ".join(
                    f"{name} = {x[i]:.12g}"
                    for (name, x), i in zip(self._axes.items(), worst, strict=True)
                )
                what = (
                    f"are less accurate than a scan aims for, by up to {error[worst]:.0e}"
                    if kind == Status.INACCURATE
                    else (
                        "lie on a crossing or a line that could not be resolved, and hold a lower"
                        " bound from a finite time"
                    )
                )
                warnings.append(
                    f"{count:,} of {status.size:,} points {what} (status {kind:d}; see {where})"
                )
        return warnings

    def _map_lines(self) -> ResonanceLines | None:
        if len(self._axes) != 2 or self._solver.obstacle or not set(self._axes) <= set(MAIN_AXES):
            return None
        (x_name, x), (y_name, y) = self._axes.items()
        return resonance_lines(
            Tones.of(self.case.corners()[0].hamiltonian()), (x_name, y_name), (x, y)
        )

    def check(
        self, result: Scan, full: bool, progress: Progress, spread: Spread = serially
    ) -> Scan:
        from qspin_cli.jobs.checking import check_scan  # many runs never need it

        return check_scan(self.case, result, full, progress)
