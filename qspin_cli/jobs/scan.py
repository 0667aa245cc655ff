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
from qspin_cli.floquet.branches import on_one_branch, slowest_tones
from qspin_cli.floquet.resonances.theory import resonance_lines
from qspin_cli.floquet.tones import Tones, missing_structure, without_relaxation
from qspin_cli.jobs.advice import case_warnings
from qspin_cli.jobs.job import Forecast, Job, Spread, chunk_size, on_this_kernel, serially
from qspin_cli.jobs.noisy_points import reshapes_noise
from qspin_cli.jobs.parts import PointsPart
from qspin_cli.jobs.resonances import wants_resonances, with_resonances
from qspin_cli.jobs.scan_curves import Curves, stack
from qspin_cli.jobs.scan_kinds import kind_of
from qspin_cli.jobs.steady_outputs import NOT_UNIQUE
from qspin_cli.maths.arrays import Flags, Numbers, Reals
from qspin_cli.observe.records import flattened, unflattened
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
        " resolved, or are too long a run to be searched whole"
    ),
    Status.NOT_UNIQUE: f"have no unique steady state, and hold NaN; {NOT_UNIQUE}",
    Status.OUT_OF_RANGE: (
        "have a bath outside its range, as its rates are not small against the gap or H changes too"
        " fast; a trace at such a point says more"
    ),
}
_GAPLESS = {
    Status.NOT_UNIQUE: "have no gap at the start, and so no ground or excited state to start from"
}


class ScanJob(Job[PointsPart, Scan]):
    """The job of a case with a `scan`."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.scan is not None
        self._request, self._kind = case.scan, kind_of(case)
        names, self._count = case.scan.names, math.prod(case.scan.shape)
        # The points run fastest along an axis whose points share a run, and a chunk takes many.
        shared = self._kind.shared_axis
        self.transposed = len(names) == 2 and (names[0] == shared or reshapes_noise(case, names[1]))
        self._curves = Curves(case)
        seconds = self._kind.seconds_each + self._curves.seconds_each
        self._size = chunk_size(seconds, _MOST_POINTS * (4 if shared else 1))
        self._finds_lines = wants_resonances(case, self._kind)

    @property
    def chunks(self) -> int:
        return -(-self._count // self._size)

    @property
    def forecast(self) -> Forecast:
        points = self._count + (_POINTS_ON_LINES if self._finds_lines else 0)
        stored = self._count * (8 * len(self.case.observed()) + self._curves.bytes_each)
        return Forecast(
            on_this_kernel(points * self._kind.seconds_each)
            + self._count * self._curves.seconds_each,
            _MEMORY + _MEMORY_PER_POINT * self._count + 3 * stored,
            _FILE + _FILE_PER_POINT * points + stored,
        )

    @cached_property
    def _axes(self) -> dict[str, Reals]:
        return {name: grid_values(grid) for name, grid in self._request.axes}

    def compute(self, chunk: int, progress: Progress) -> PointsPart:
        flat = np.arange(chunk * self._size, min((chunk + 1) * self._size, self._count))
        indices = np.unravel_index(flat, self._request.shape, "F" if self.transposed else "C")
        where = [values[index] for values, index in zip(self._axes.values(), indices, strict=True)]
        return flattened(self._kind.at(where)) | self._curves.at(
            dict(zip(self._axes, where, strict=True))
        )

    def gather(self, parts: Iterable[PointsPart], spread: Spread = serially) -> Scan:
        case, whole, shape = self.case, list(parts), self._request.shape
        order: Literal["C", "F"] = "F" if self.transposed else "C"
        arrays = stack(whole, [len(part["status"]) for part in whole])
        whole.clear()
        for name, x in arrays.items():
            arrays[name] = np.ascontiguousarray(x.reshape(shape + x.shape[1:], order=order))
        arrays, flags = self._curves.finished(arrays)
        if "quasi_energy" in arrays:
            arrays["quasi_energy"] = self._on_one_branch(arrays["quasi_energy"])
        status, error = arrays["status"], arrays["error"]
        known = (status <= Status.INACCURATE) | (status == Status.OUT_OF_RANGE)
        for name in case.observed():
            (path,) = flattened({"observed": {name: 0.0}})
            flags[f"observe: {name} has no finite real value"] = known & ~np.isfinite(arrays[path])
        result = unflattened(
            Scan,
            arrays,
            axes=self._axes,
            maximum=self._kind.maximum,
            t_max=self._kind.t_max,
            notes=self._kind.notes,
            lines=self._map_lines(),
            error_estimate=float(error.max(where=known, initial=float(not known.any()))),
            seed=case.noise.seed if case.noise else None,
            realizations=case.noise.count if case.noise else None,
            warnings=(*case_warnings(case), *self._point_warnings(status, error, flags)),
        )
        return with_resonances(result, case, self._kind, spread) if self._finds_lines else result

    def _on_one_branch(self, energy: Reals) -> Reals:
        corner = self.case.corners()[0].generator()
        if not (corner.level and corner.coupling):  # only two tones are left unfolded
            return energy
        (points,) = self._request.batches(energy.size, self._request.names)
        tones = slowest_tones(self.case.at(**points).generator(), energy.size)
        return on_one_branch(energy, tones.reshape(2, *energy.shape))

    def _point_warnings(self, status: Numbers, error: Reals, flags: dict[str, Flags]) -> list[str]:
        """A warning for each status but the good one, and for each of the other flags."""
        warnings, of_all = [], f"of {status.size:,} points"
        flagged = _FLAGGED if self.case.relaxes and self.case.stop is None else _FLAGGED | _GAPLESS
        for kind, what in flagged.items():
            if count := int((status == kind).sum()):
                worst = np.where(status == kind, np.nan_to_num(error, nan=1.0), -1).argmax()
                warnings.append(
                    f"{count:,} {of_all} {what.format(error=error.flat[worst])}"
                    f" (status {kind:d}; see {self._in_words(worst)})"
                )
        return warnings + [
            f"{text} (at {where.sum():,} {of_all}; see {self._in_words(where.argmax())})"
            for text, where in flags.items()
            if where.any()
        ]

    def _in_words(self, flat: np.intp) -> str:
        """A point of the grid, for a message."""
        indices = zip(self._axes.items(), np.unravel_index(flat, self._request.shape), strict=True)
        return ", ".join(f"{name} = {values[index]:.12g}" for (name, values), index in indices)

    def _map_lines(self) -> ResonanceLines | None:
        if len(self._axes) != 2 or self._kind.obstacle or not set(self._axes) <= set(MAIN_AXES):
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
