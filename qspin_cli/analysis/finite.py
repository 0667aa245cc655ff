"""The continuous maximum over a finite time, at each point of a scan."""

from collections.abc import Iterable, Sequence

import numpy as np

from qspin_cli.analysis.observables import (
    EXCITED,
    GROUND,
    Form,
    energy_forms,
    transition_probability,
)
from qspin_cli.analysis.peaks import MeanCurve, Peak, PopulationSum
from qspin_cli.analysis.results import Points, Status
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.sweep import propagate

# The error in max_P past which a point is flagged, unless the tolerance is looser.
GOAL = 1e-8


def _quantities(
    hamiltonian: Hamiltonian, initial: Complexes
) -> list[tuple[Sequence[Form], Complexes]]:
    """P, and then ΔE unless that is simply |S1 − S0| times P."""
    forms = energy_forms(hamiltonian)
    return [([EXCITED], GROUND)] + ([(forms, initial)] if initial[1] or len(forms) > 1 else [])


def _values(hamiltonian: Hamiltonian, peaks: Sequence[Peak]) -> Reals:
    """The rows are the maxima of P and of ΔE."""
    energy = (
        peaks[1].value
        if len(peaks) > 1
        else peaks[0].value * np.abs(hamiltonian.S1 - hamiltonian.S0)
    )
    return np.array([peaks[0].value, energy])


def _points(
    maxima: Reals,
    time: Reals,
    final: Reals,
    error: Reals,
    tolerance: float,
    means: Reals | None = None,
) -> Points:
    return Points(
        max_P=maxima[0],
        max_delta_E=maxima[1],
        t_at_max=time,
        final_P=final,
        error=2 * error,
        status=np.where(error > max(GOAL, tolerance), Status.INACCURATE, Status.GOOD).astype(
            np.int8
        ),
        mean_max_P=None if means is None else means[0],
        mean_max_delta_E=None if means is None else means[1],
    )


def over_finite_time(
    hamiltonian: Hamiltonian, initial: Complexes, start: float, stop: float, tolerance: float
) -> Points:
    """One point for each member of the batch."""
    peaks = [
        Peak(*quantity, start, hamiltonian.members)
        for quantity in _quantities(hamiltonian, initial)
    ]
    end = propagate(hamiltonian, start, np.array([stop]), tolerance, watchers=peaks)
    return _points(
        _values(hamiltonian, peaks),
        peaks[-1].time,
        transition_probability(end.U)[0],
        end.error,
        tolerance,
    )


def over_ensemble(
    batches: Iterable[Hamiltonian],
    curve: MeanCurve,
    initial: Complexes,
    start: float,
    stop: float,
    tolerance: float,
) -> Points:
    """One point: the maximum of the mean over all the members, and the mean of their maxima."""
    count, error, final, maxima = 0, 0.0, 0.0, np.zeros(2)
    totals = np.zeros((2, 2, len(curve.times)))
    for hamiltonian in batches:
        quantities = _quantities(hamiltonian, initial)
        peaks = [Peak(forms, state, start, hamiltonian.members) for forms, state in quantities]
        sums = [PopulationSum(curve.times, state, forms) for forms, state in quantities]
        end = propagate(hamiltonian, start, np.array([stop]), tolerance, watchers=[*peaks, *sums])
        count, error = count + hamiltonian.members, max(error, float(end.error.max()))
        final += float(transition_probability(end.U).sum())
        maxima += _values(hamiltonian, peaks).sum(axis=1)
        totals[: len(sums)] += [summed.total for summed in sums]
    peaks = [
        curve.peak(*quantity, start, total / count)
        for quantity, total in zip(quantities, totals, strict=False)
    ]
    return _points(
        _values(hamiltonian, peaks),
        peaks[-1].time,
        np.array([final / count]),
        np.array([error]),
        tolerance,
        maxima[:, None] / count,
    )
