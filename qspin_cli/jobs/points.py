"""The values of a scan at any of its points."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from qspin_cli.analysis import finite
from qspin_cli.analysis.floquet import periodic
from qspin_cli.analysis.floquet.supremum import over_all_time
from qspin_cli.analysis.floquet.tones import Tones, missing_structure
from qspin_cli.analysis.results import arrays_of
from qspin_cli.jobs.job import SECONDS_PER_NODE, SECONDS_PER_SWEEP
from qspin_cli.jobs.noise import Realizations
from qspin_cli.maths.arrays import Reals
from qspin_cli.solvers.exact.sweep import count_nodes
from qspin_cli.spec.case import Case
from qspin_cli.spec.problems import InputError, Problem
from qspin_cli.storage.chunks import Part

# Keys whose values the members of a batch need not share. Those that set a time must be shared.
_BATCHED = {
    "S0",
    "S1",
    "g",
    "e0",
    "omega0",
    "omega",
    "amplitude",
    "area",
    "frequency",
    "phase",
    "chirp",
    "drag",
}

_REALIZATIONS_AT_ONCE = 256
_SECONDS_PER_TORUS = 1e-3


def joined(parts: Sequence[Part]) -> Part:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class PointSolver:
    """Raises InputError if the case does not say which maximum it wants."""

    def __init__(self, case: Case) -> None:
        assert case.scan is not None
        self._case, self.names, self._corners = case, case.scan.names, case.corners()
        obstacles = [
            "noise" if case.noise else missing_structure(corner.hamiltonian())
            for corner in self._corners
        ]
        self.obstacle = next(filter(None, obstacles), None)
        self.all_time = (
            not self.obstacle and case.scan.t_max is None and "time.stop" not in self.names
        )
        if not self.all_time and case.stop is None:
            raise InputError(
                Problem(
                    f"with {self.obstacle} there is no maximum over all time; say where to stop,"
                    " with 'time: {stop: ...}', 'scan.t_max' or --t-max",
                    ("scan",),
                )
            )
        if case.noise and not all(Realizations(corner).mean_curve() for corner in self._corners):
            raise InputError(
                Problem(
                    "is too long for the continuous maximum of a mean; shorten it, or take fewer"
                    " modes",
                    ("time",),
                )
            )

    def batches(self, name: str) -> bool:
        return self._case.noise is None and name.rpartition(".")[2] in _BATCHED

    @cached_property
    def seconds_each(self) -> float:
        """A forecast for one point: the mean over the grid's corners."""
        return sum(map(self._seconds_at, self._corners)) / len(self._corners)

    def _seconds_at(self, case: Case) -> float:
        alone = SECONDS_PER_SWEEP * (1 if not any(map(self.batches, self.names)) else 0.01)
        if self.all_time:
            tones = Tones.of(case.hamiltonian())
            if tones.e0[0] and tones.omega0[0] and tones.omega[0]:
                return _SECONDS_PER_TORUS * float(
                    1
                    + (tones.e0[0] / tones.omega0[0] / 4) ** 2
                    + (3 * tones.g[0] / tones.omega[0]) ** 2
                )
            (p,), (q,) = tones.cycles()
            return alone / 2 + 2 * SECONDS_PER_NODE * float(
                periodic.phase_per_period(tones, p, q)[0]
            )
        hamiltonian = Realizations(case).typical if case.noise else case.hamiltonian()
        nodes = count_nodes(hamiltonian, case.start, case.stop or 0.0, case.tolerance)
        return alone * len(hamiltonian.terms) + 1.5 * SECONDS_PER_NODE * nodes * (
            case.noise.count if case.noise else 1
        )

    def at(self, values: Sequence[Reals]) -> Part:
        """The fields of `Points`, at points given by one array for each axis.

        Neighbours that agree in the keys that cannot be batched are solved together.
        """
        named = dict(zip(self.names, values, strict=True))
        shared = [name for name in named if not self.batches(name)]
        changes = np.zeros(len(values[0]) - 1, bool)
        for name in shared:
            changes |= np.diff(named[name]) != 0
        if len(shared) == len(named):
            changes[:] = True
        cuts, parts = [0, *(np.flatnonzero(changes) + 1).tolist(), len(values[0])], []
        for first, last in pairwise(cuts):
            point = {
                name: float(x[first]) if name in shared else x[first:last]
                for name, x in named.items()
            }
            parts.append(self._solve(self._case.at(**point)))
        return joined(parts)

    def _solve(self, case: Case) -> Part:
        start, stop = case.start, case.stop or 0.0
        if self.all_time:
            return arrays_of(over_all_time(case.hamiltonian(), case.state, start, case.tolerance))
        if case.noise is None:
            return arrays_of(
                finite.over_finite_time(case.hamiltonian(), case.state, start, stop, case.tolerance)
            )
        source, count = Realizations(case), case.noise.count
        at_once = max(1, min(_REALIZATIONS_AT_ONCE, 2**20 // source.spectrum.modes))
        groups = (range(first, min(first + at_once, count)) for first in range(0, count, at_once))
        batches = (source.hamiltonian(source.coefficients(group)) for group in groups)
        curve = source.mean_curve()
        assert curve is not None
        return arrays_of(
            finite.over_ensemble(batches, curve, case.state, start, stop, case.tolerance)
        )
