"""What a scan's points have in common with a trace: spectra, filter functions and derivatives.

Each point gets them from the functions that a trace calls. They travel in a chunk as `flattened`
records with a first axis over the points, and warnings as flags under `WARNED`.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from urllib.parse import unquote

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.numbers import grid_values
from qspin_cli.case.problems import InputError
from qspin_cli.jobs.derivatives import Derivatives, added
from qspin_cli.jobs.filter_function import filter_function_of, filter_function_seconds
from qspin_cli.jobs.finite import point_of
from qspin_cli.jobs.floquet_outputs import floquet_of_points, floquet_seconds
from qspin_cli.jobs.job import spectra_bytes
from qspin_cli.jobs.steady_outputs import SteadyOutputs
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.noise.realizations import Realizations
from qspin_cli.observe.records import flattened
from qspin_cli.observe.results import ScanDerivative

WARNED = "warned"
# The points whose derivatives are found together, and the realizations that are drawn together.
_AT_ONCE = 256
_BYTES_OF_FLOQUET = 100
# The curves, with their axes. Those are the same at every point, and the chunks leave them out.
_AXES = {
    "emission": "frequency",
    "absorption": "frequency",
    "g2": "tau",
    "filter_function": "frequency",
}

_Arrays = dict[str, Numbers]


def stack(parts: list[Mapping[str, Numbers]], counts: list[int]) -> _Arrays:
    """The arrays of runs of so many points, end to end.

    Where a run lacks an array, its points have NaN. A list of lines is padded with zeros.
    """
    stacked: _Arrays = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        found = [part[name] for part in parts if name in part]
        shape, done = np.max([x.shape for x in found], axis=0)[1:], 0
        whole = stacked[name] = np.zeros((sum(counts), *shape), found[0].dtype)
        for part, count in zip(parts, counts, strict=True):
            own = whole[done : (done := done + count)]
            if name in part:
                own[tuple(slice(n) for n in (count, *part[name].shape[1:]))] = part[name]
            elif whole.dtype != bool:
                own[:] = np.nan
    return stacked


class Curves:
    """The spectra, `filter_function`, `floquet` and `derivatives` of a scan, and their cost.

    A point that cannot have a curve gets NaN and a warning. Raises InputError if none of the grid's
    corners can have it, and its middle cannot either.
    """

    def __init__(self, case: Case) -> None:
        assert case.scan is not None
        self._case, self.seconds_each, self.bytes_each = case, 0.0, spectra_bytes(case)
        self._keys = [key for key in _AXES if getattr(case, key) is not None]
        if case.floquet:
            self.seconds_each = float(np.mean([floquet_seconds(x) for x in case.corners()]))
            self.bytes_each += _BYTES_OF_FLOQUET
        if not (self._keys or case.derivatives):
            return
        middle = {name: float(grid_values(x)[len(x) // 2]) for name, x in case.scan.axes}
        if self._keys:
            seconds = []
            for point in (*case.corners(), case.at(**middle)):
                with suppress(InputError):
                    seconds.append(self._seconds(point))
            self.seconds_each += max(seconds) if seconds else self._seconds(point)
        if case.derivatives:
            Z = np.ones((1, Realizations(case.at(**middle)).modes)) if case.noise else None
            forecast = Derivatives(case, middle).forecast(Z)
            # Without noise a batch shares the fixed costs, which are most of a point's (empirical).
            self.seconds_each += forecast.seconds * (case.noise.count if case.noise else 0.02)
            self.bytes_each += forecast.file_size

    def _seconds(self, point: Case) -> float:
        steady = SteadyOutputs(point).seconds if {*self._keys} - {"filter_function"} else 0.0
        return 3e-3 + steady + filter_function_seconds(point)

    def at(self, named: Mapping[str, Reals]) -> _Arrays:
        """The arrays at points given by one array for each axis."""
        count, found = len(next(iter(named.values()))), _Arrays()
        if self._keys:
            points = (self._case.at(**point_of(named, index)) for index in range(count))
            found |= stack([self._spectra(point) for point in points], [1] * count)
        if self._case.floquet:
            arrays, flags = floquet_of_points(self._case.at(**named), count)
            found |= arrays | flattened({WARNED: flags})
        if self._case.derivatives:
            parts, counts = zip(*self._derivatives(named, count), strict=True)
            found |= stack(list(parts), list(counts))
        return found

    def _spectra(self, point: Case) -> _Arrays:
        records, warnings = dict[str, object](), list[str]()
        for key in self._keys:
            alone = point.at(
                **dict.fromkeys({*self._keys, "floquet"} - {key})
            )  # one may fail by itself
            try:
                if key == "filter_function":
                    records[key] = filter_function_of(alone)
                else:
                    outcome = SteadyOutputs(alone).evaluate()
                    records[key] = getattr(outcome, key)
                    warnings += outcome.warnings
            except InputError as error:
                warnings += [f"{key} holds NaN, as it {p.message}" for p in error.problems]
        axes = {f"{key}/{axis}" for key, axis in _AXES.items()}
        arrays = {name: x[None] for name, x in flattened(records).items() if name not in axes}
        return arrays | _flags(warnings, 1)

    def _derivatives(self, named: Mapping[str, Reals], count: int) -> Iterator[tuple[_Arrays, int]]:
        """The arrays of one batch after another, with the number of its points."""
        case, noise = self._case, self._case.noise
        for first in range(0, count, 1 if noise else _AT_ONCE):
            if noise:
                point, size = point_of(named, first), 1
                derivatives, source = Derivatives(case, point), Realizations(case.at(**point))
                groups = (
                    range(noise.count)[k:][:_AT_ONCE] for k in range(0, noise.count, _AT_ONCE)
                )
                part = added(
                    (derivatives.part(source.coefficients(k)) for k in groups), noise.count
                )
            else:
                batch = {name: x[first : first + _AT_ONCE] for name, x in named.items()}
                derivatives, size = Derivatives(case, batch), min(_AT_ONCE, count - first)
                part = derivatives.part()
            found, warnings = derivatives.gathered(part)
            records = {
                key: ScanDerivative(
                    final_P=own.P,
                    final_delta_E=own.delta_E,
                    observed=own.observed,
                    error_estimate=own.error_estimate,
                )
                for key, own in found.items()
            }
            arrays = flattened({"derivatives": records}).items()
            wide = {name: np.broadcast_to(x, (size, *x.shape[1:])) for name, x in arrays}
            yield wide | _flags(warnings, size), size

    def finished(self, arrays: _Arrays) -> tuple[_Arrays, dict[str, Numbers]]:
        """The arrays on the grid as the records hold them, and where each warning applies."""
        flags = {
            unquote(n.partition("/")[2]): x for n, x in arrays.items() if n.startswith(f"{WARNED}/")
        }
        kept = {name: x for name, x in arrays.items() if not name.startswith(f"{WARNED}/")}
        for name, values in kept.items():
            group, *rest = name.split("/")
            is_error = name.endswith(("error_estimate", "_error")) and "observed" not in rest[:-1]
            if (is_error and group in (*_AXES, "derivatives")) or name == "floquet/error_estimate":
                kept[name] = np.asarray(np.fmax.reduce(values, axis=None))  # the worst
        for key in self._keys:
            kept[f"{key}/{_AXES[key]}"] = grid_values(getattr(self._case, key))
        return kept, flags


def _flags(warnings: list[str], count: int) -> _Arrays:
    """Flags for so many points, named after the warnings without the figures after a colon."""
    return flattened({WARNED: {text.split(": ")[0]: np.ones(count, bool) for text in warnings}})
