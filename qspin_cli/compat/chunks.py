"""What merging the shards of an earlier release takes: its choices, and its format of chunks.

Format 1, of qspin 0.1.0, differs from today's in two things. A map's points ran along the other
axis if that engine could not batch the second. And an ensemble added up its populations on that
engine's own panels, which the shards do not record: see `noise/released_panels.py`.
"""

from collections.abc import Iterator

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.noise import AUTO, sources_of
from qspin_cli.case.paths import with_value
from qspin_cli.jobs.ensemble import EnsembleJob
from qspin_cli.jobs.prepare import AnyJob
from qspin_cli.jobs.scan import ScanJob
from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import Reals
from qspin_cli.noise.realizations import needs_seed
from qspin_cli.noise.released_panels import old_panels
from qspin_cli.observe.observables import GROUND, energy_probe
from qspin_cli.storage.checkpoints import Part

# The last words of the keys along which qspin 0.1.0 could solve many points at once.
_BATCHED = "S0 S1 g e0 omega0 omega amplitude area frequency phase chirp drag"


def with_choices_of(stored: Case, case: Case) -> Case:
    """The case with the seed and the modes that another version chose, where it left them open."""
    if not (case.noise and stored.noise):
        return case
    theirs = sources_of(stored.noise)
    for path, source in sources_of(case.noise).items():
        if source.modes == AUTO and path in theirs:
            case = with_value(case, f"{path}.modes", theirs[path].modes)
    return with_value(case, "noise.seed", stored.noise.seed) if needs_seed(case) else case


def converted(chunk_format: int, job: AnyJob, parts: Iterator[Part]) -> Iterator[Part]:
    """A job's parts of any format, as today's `gather` takes them."""
    if chunk_format > 1:
        return parts
    if isinstance(job, ScanJob):
        return _reordered(job, parts)
    return _resampled(job, parts) if isinstance(job, EnsembleJob) else parts


def _reordered(job: ScanJob, parts: Iterator[Part]) -> Iterator[Part]:
    """A map's points in today's order, which may take joining them into one part."""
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
    pieces = old_panels(job.case) if job.has_curve else []
    length = sum(points * (len(edges) - 1) for points, edges in pieces)
    _, weights, offset, *_ = energy_probe(job.case.generator(), GROUND)
    for part in parts:
        if not length or part["curve"].shape[1] != length:
            yield part
            continue
        energy = np.array(weights) @ part["curve"] + offset * part["count"]
        yield {**part, "energy_curve": _interpolated(pieces, energy, job)[None]}


def _interpolated(pieces: list[tuple[int, Reals]], values: Reals, job: EnsembleJob) -> Reals:
    """A curve on the old panels, at the nodes of today's: shape (panel, node)."""
    new, done = job.plan.edges(), 0
    times = new[:-1] + np.diff(new, axis=0) * chebyshev.rule(2 * job.plan.rule.size).nodes
    middles, result = (new[1:, 0] + new[:-1, 0]) / 2, np.zeros(times.shape)
    for points, edges in pieces:
        own = values[done : (done := done + points * (len(edges) - 1))].reshape(-1, points)
        # Both cut time into the same segments.
        within = slice(*middles.searchsorted(edges[[0, -1]]))
        t = times[within].ravel()
        panel = edges[1:-1].searchsorted(t)
        places = np.clip((t - edges[panel]) / np.diff(edges)[panel], 0, 1)
        if points == 3:  # nothing couples, so the curve is monotonic and a line has the same peak
            own[:, 1] = (own[:, 0] + own[:, 2]) / 2
        found = np.einsum("nt,tn->t", chebyshev.rule(points).interpolation(places), own[panel])
        result[within] = found.reshape(-1, times.shape[1])
    return result
