"""The points of a scan under noise. A batch is some points, each with all its realizations."""

from collections.abc import Iterator

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.noise import sources_of
from qspin_cli.case.numbers import grid_values
from qspin_cli.engine.plan import plan
from qspin_cli.engine.system import compile_system
from qspin_cli.evolution.mean_peak import MOST_CURVE_NODES
from qspin_cli.jobs.finite import over_ensemble
from qspin_cli.jobs.target_arrays import final_infidelity
from qspin_cli.maths.arrays import Reals
from qspin_cli.noise.realizations import Realizations
from qspin_cli.observe.results import Points

# Of one batch, to bound its memory: points × realizations, and that times the modes (8 MB).
_MEMBERS_AT_ONCE, _COEFFICIENTS_AT_ONCE = 512, 2**20


def reshapes_noise(case: Case, axis: str) -> bool:
    """Whether the noise's frequencies change along this axis of the scan."""
    assert case.scan is not None
    values = grid_values(dict(case.scan.axes)[axis])[:_MEMBERS_AT_ONCE]
    return case.noise is not None and _count_alike(case, {axis: values}) < len(values)


def _count_alike(case: Case, named: dict[str, Reals]) -> int:
    """How many of the first points agree in the noise's frequencies, and so can share a batch."""
    batch, count = case.at(**named), len(next(iter(named.values())))
    differs = np.zeros(count, bool)
    stop = batch.time.stop if batch.time else 0.0
    cutoffs = (x for source in sources_of(batch.noise).values() for x in (source.low, source.high))
    for value in (stop, *cutoffs):
        values = np.asarray(value).ravel()
        differs |= values != values[0]
    return int(differs.argmax()) or count


def noisy_points(case: Case, named: dict[str, Reals]) -> Iterator[Points]:
    """A noisy scan's values, batch by batch, at points given by one array for each axis."""
    assert case.noise is not None
    total, first = len(next(iter(named.values()))), 0
    while first < total:
        source = Realizations(_at(case, named, first))
        members = max(1, min(_MEMBERS_AT_ONCE, _COEFFICIENTS_AT_ONCE // source.modes))
        last = min(first + max(1, members // case.noise.count), total)
        last = first + _count_alike(case, {name: x[first:last] for name, x in named.items()})
        found = None
        while found is None:
            found = _batch(
                case, {name: x[first:last] for name, x in named.items()}, source, members
            )
            last = last if found else (first + last) // 2
        yield found
        first = last


def _at(case: Case, named: dict[str, Reals], point: int) -> Case:
    return case.at(**{name: float(x[point]) for name, x in named.items()})


def _batch(
    case: Case, named: dict[str, Reals], source: Realizations, members: int
) -> Points | None:
    """The values at points that share their modes, or None if their curves need too much memory."""
    assert case.noise is not None
    points, count = len(next(iter(named.values()))), case.noise.count
    weights = source.weights[None]
    if any(name.startswith("noise.") for name in case.varied()):
        weights = np.array([Realizations(_at(case, named, i)).weights for i in range(points)])
    # The batch has one set of spectra, with the largest weights. Each point's Z make up for that.
    largest = weights.max(axis=0)
    shares = np.broadcast_to(weights / (largest + 1e-300), (points, source.modes))

    def spread_over(each: int) -> Case:
        return case.at(
            **{name: x.repeat(each) if points > 1 else float(x[0]) for name, x in named.items()}
        )

    wide = spread_over(count)
    source = source.changed(wide.generator(), largest)
    typical = compile_system(source.typical)
    panels = plan(typical, wide.start, _at(case, named, 0).stop or 0.0, case.tolerance)
    if points > 1 and points * panels.nodes > MOST_CURVE_NODES:
        return None
    groups = (range(first, min(first + members, count)) for first in range(0, count, members))
    batches = (
        source.generator((shares[:, None] * source.coefficients(group)).reshape(-1, source.modes))
        for group in groups
    )
    measure = final_infidelity(wide, case)
    return over_ensemble(
        spread_over(1).generator(), batches, points, panels, case.state, case.tolerance, measure
    )
