"""Converts the chunks of format 1, which qspin 0.1.0 wrote into its shards, to today's.

Two things differ. A map's points ran along the other axis if that engine could not batch the
second. And an ensemble added up its populations on that engine's own panels, which the shards do
not record, so its layout is repeated here. Its numbers must stay as they are.
"""

import math
from collections.abc import Iterator

import numpy as np

from qspin_cli.analysis.observables import GROUND, energy_probe
from qspin_cli.engine.system import COUPLING, LEVEL, System, compile_system, phase_size
from qspin_cli.jobs.ensemble import EnsembleJob
from qspin_cli.jobs.noise import Realizations
from qspin_cli.jobs.prepare import AnyJob
from qspin_cli.jobs.scan import ScanJob
from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import ROUNDOFF, Reals
from qspin_cli.model.envelopes import Sech
from qspin_cli.model.hamiltonian import Segment
from qspin_cli.spec.case import Case
from qspin_cli.storage.chunks import Part

_BATCHED = "S0 S1 g e0 omega0 omega amplitude area frequency phase chirp drag"
_SIZES = np.array([8.0, 12, 16, 20, 24, 28, 32, 40, 48])


def from_format_1(job: AnyJob, parts: Iterator[Part]) -> Iterator[Part]:
    if isinstance(job, ScanJob):
        return _reordered(job, parts)
    return _resampled(job, parts) if isinstance(job, EnsembleJob) else parts


def _reordered(job: ScanJob, parts: Iterator[Part]) -> Iterator[Part]:
    scan = job.case.scan
    assert scan is not None
    batched = job.case.noise is None and scan.names[-1].rpartition(".")[2] in _BATCHED.split()
    if len(scan.names) == 1 or job.transposed == (not batched):
        yield from parts
        return
    whole, shape = list(parts), scan.shape if batched else scan.shape[::-1]
    yield {
        name: np.array(sum(part[name] for part in whole))
        if name == "seconds"
        else np.concatenate([part[name] for part in whole]).reshape(shape).T.ravel()
        for name in whole[0]
    }


def _resampled(job: EnsembleJob, parts: Iterator[Part]) -> Iterator[Part]:
    """Puts the sum of ΔE on today's panels. Without it, the peak comes from the output times."""
    pieces = _old_panels(job.case) if job.has_curve else []
    length = sum(points * (len(edges) - 1) for points, edges in pieces)
    _, weights, offset, *_ = energy_probe(job.case.hamiltonian(), GROUND)
    for part in parts:
        if not length or part["curve"].shape[1] != length:
            yield part
            continue
        energy = np.array(weights) @ part["curve"] + offset * part["count"]
        yield {**part, "energy_curve": _interpolated(pieces, energy, job)[None]}


def _interpolated(pieces: list[tuple[int, Reals]], values: Reals, job: EnsembleJob) -> Reals:
    new, done = job.plan.edges(), 0
    times = new[:-1] + np.diff(new, axis=0) * chebyshev.rule(2 * job.plan.rule.size).nodes
    middles, result = (new[1:, 0] + new[:-1, 0]) / 2, np.zeros(times.shape)
    for points, edges in pieces:
        own = values[done : (done := done + points * (len(edges) - 1))].reshape(-1, points)
        within = slice(
            *middles.searchsorted(edges[[0, -1]])
        )  # both cut time into the same segments
        t = times[within].ravel()
        panel = edges[1:-1].searchsorted(t)
        places = np.clip((t - edges[panel]) / np.diff(edges)[panel], 0, 1)
        if points == 3:  # nothing couples, so the curve is monotonic and a line has the same peak
            own[:, 1] = (own[:, 0] + own[:, 2]) / 2
        found = np.einsum("nt,tn->t", chebyshev.rule(points).interpolation(places), own[panel])
        result[within] = found.reshape(-1, times.shape[1])
    return result


def _old_panels(case: Case) -> list[tuple[int, Reals]]:
    """For each segment: the Chebyshev points on each of its panels, and the panels' edges."""
    system, stop = compile_system(Realizations(case).typical), case.stop or 0.0
    segments = [s for s in system.hamiltonian.segments(case.start, stop) if s.length]
    action = sum(_peak(system, segment, LEVEL) * segment.length for segment in segments)
    floor = ROUNDOFF * (abs(case.S0 - case.S1) * (stop - case.start) + 6 * action)
    tolerance = min(max(case.tolerance, float(floor)), 1e-4)
    return [_old_layout(system, s, tolerance, max(float(action), 1.0)) for s in segments]


def _peak(system: System, segment: Segment, least_role: int) -> float:
    return float(sum(b.peak for i, b in segment.acting.items() if system.roles[i] >= least_role))


def _old_layout(
    system: System, segment: Segment, tolerance: float, action: float
) -> tuple[int, Reals]:
    hamiltonian, (start, stop, acting) = system.hamiltonian, segment
    sampled, strength = _peak(system, segment, LEVEL), _peak(system, segment, COUPLING)
    if not sampled:
        return 3, np.array([start, stop])
    knots = np.concatenate([[start, stop], *(hamiltonian.terms[i].knots for i in acting)])
    knots = np.unique(knots[(start <= knots) & (knots <= stop)])
    angles = phase_size(system, float(segment.horizon)) + sum(
        b.rounded_angle for b in acting.values()
    )
    limits = tolerance * np.minimum(_SIZES / 8, 1 / (2 * action * (16 / _SIZES**3)))
    digits = -np.log(np.minimum(8 * np.maximum(limits, ROUNDOFF * (_SIZES + 4 * angles)), 1e-3))

    y, sizes = 0.5 * 1.2 ** np.arange(36) / hamiltonian.rate(segment), {}
    with np.errstate(over="ignore", invalid="ignore"):
        for index, bounds in acting.items():
            envelope = getattr(hamiltonian.terms[index], "envelope", None)
            pole = 1.55 * envelope.width if isinstance(envelope, Sech) else math.inf
            sizes[index] = np.where(y < pole, bounds.peak * bounds.growth(y), math.inf)
        integrand = sum(size for i, size in sizes.items() if system.roles[i] >= LEVEL) / sampled
        size = np.asarray(sum(sizes.values()))
        steps = np.append(y[0] * size[0], np.diff(y) * (size[1:] + size[:-1]) / 2)
        constant = math.hypot(hamiltonian.S0 - hamiltonian.S1, hamiltonian.decay)
        bound = np.cumsum(steps) + constant * y + np.log(integrand)
        widths = (2 * y / np.sinh((bound + digits[:, None]) / (_SIZES[:, None] - 2))).max(axis=1)

    densities = np.maximum(1 / widths, max(strength / 2.5, float(hamiltonian.decay) / 2.5))
    counts = np.maximum(np.ceil(densities[:, None] * np.diff(knots)), 1)
    panels = counts.sum(axis=1)
    orders = 6 + 12 * np.sqrt(strength * segment.length / panels)
    best = int(np.argmin(panels * _SIZES * (20 + orders * (0.7 + 0.1 * _SIZES))))
    edges = np.interp(np.arange(panels[best] + 1), np.append(0, np.cumsum(counts[best])), knots)
    return 2 * int(_SIZES[best]) - 1, edges
