"""The ODE check of a scan, on sample points."""

import math
import time
from dataclasses import replace

import numpy as np

from qspin_cli.analysis import verification
from qspin_cli.analysis.finite import over_finite_time
from qspin_cli.analysis.results import Points, Scan, ScanCheck, Status
from qspin_cli.analysis.verification import Claim, PointVerdict
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.job import ODE_STEPS
from qspin_cli.jobs.noise import Realizations
from qspin_cli.spec.case import Case

_SAMPLES = 6


def check_scan(case: Case, result: Scan, full: bool, progress: Progress) -> Scan:
    """Checks the highest point and some spread over the grid, or all of them."""
    import scipy.integrate  # noqa: F401  (so that the clock does not time the import)

    began, chosen = time.perf_counter(), np.flatnonzero(result.status != Status.LOWER_BOUND)
    if not len(chosen):
        return result
    if not full:
        spread = (np.arange(1, _SAMPLES) * (math.sqrt(5) - 1) / 2 % 1 * len(chosen)).astype(int)
        chosen = np.union1d(chosen[spread], chosen[result.max_P.ravel()[chosen].argmax()])
    verdicts = []
    for flat in chosen:
        index = np.unravel_index(flat, result.max_P.shape)
        point = case.at(
            **{name: float(x[i]) for (name, x), i in zip(result.axes.items(), index, strict=True)}
        )
        verdicts.append(_verify(point, result, int(flat), full))
        progress(len(verdicts) / len(chosen))

    failed = [verdict for verdict in verdicts if not verdict.difference <= verdict.allowed]
    worst = max(failed or verdicts, key=lambda verdict: verdict.difference)
    near = sum(verdict.within_reach for verdict in verdicts)
    coverage = (
        f"{len(chosen)} of {result.max_P.size:,} points, {near} long enough to meet the maximum"
    )
    check = ScanCheck(
        index=chosen,
        max_P=np.array([verdict.max_P for verdict in verdicts]),
        t_stop=np.array([verdict.reached for verdict in verdicts]),
        agrees=not failed,
        max_difference=worst.difference,
        allowed_difference=worst.allowed,
        coverage=coverage + (", on the first realization" if case.noise else ""),
        seconds=time.perf_counter() - began,
    )
    failure = (
        f"the ODE check disagrees at {len(failed)} points, by up to {worst.difference:.1e} where"
        f" {worst.allowed:.1e} is allowed; do not trust this result"
    )
    return replace(result, ode=check, warnings=result.warnings + ((failure,) if failed else ()))


def _verify(case: Case, points: Points, flat: int, full: bool) -> PointVerdict:
    hamiltonian, steps = case.hamiltonian(), ODE_STEPS / _SAMPLES
    span = (case.start, case.stop or 0.0)
    if case.noise:
        source, flat = Realizations(case), 0
        hamiltonian = source.hamiltonian(source.coefficients(range(1)))
        points = over_finite_time(hamiltonian, case.state, *span, case.tolerance)
    claim = Claim(
        *(float(values.flat[flat]) for values in (points.max_P, points.max_delta_E, points.error))
    )
    if points.beat_frequency is not None:
        beat = float(points.beat_frequency.flat[flat])
        return verification.verify_supremum(
            hamiltonian, case.state, case.start, claim, beat, steps, full
        )
    assert points.t_at_max is not None and points.final_P is not None
    t_at_max, final_P = float(points.t_at_max.flat[flat]), float(points.final_P.flat[flat])
    return verification.verify_finite_maximum(
        hamiltonian, case.state, span, claim, t_at_max, final_P, math.inf if full else steps
    )
