"""The points of a scan under noise: the means over their realizations, and the maxima of those."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.noise import sources_of
from qspin_cli.case.numbers import grid_values
from qspin_cli.engine.sweep import Wanted
from qspin_cli.evolution import Walk
from qspin_cli.evolution.peaks import MOST_CURVE_NODES, Peaks, curve_peaks
from qspin_cli.evolution.strides.means import SharedStrides
from qspin_cli.jobs.finite import peak_energy, point_of, points_from, probes_of
from qspin_cli.jobs.observer import Observer, at_the_end
from qspin_cli.jobs.tally import Moments
from qspin_cli.maths.arrays import Reals
from qspin_cli.noise.realizations import Realizations
from qspin_cli.observe.observables import (
    mean_state,
    transition_probability,
)
from qspin_cli.observe.results import Points

# Of one noisy batch, to bound its memory: points × realizations, and that times the modes (8 MB).
_MEMBERS_AT_ONCE, _COEFFICIENTS_AT_ONCE = 512, 2**20
_REALIZATIONS_AT_ONCE = 2048  # of a point that is alone in its batch
# A mean that is too long for a curve is sampled at so many even times, and as many that crowd
# towards the start, where any transient is.
_SAMPLES = 129


def reshapes_noise(case: Case, axis: str) -> bool:
    """Whether the noise's frequencies change along this axis of the scan."""
    assert case.scan is not None
    values = grid_values(dict(case.scan.axes)[axis])[:_MEMBERS_AT_ONCE]
    return case.noise is not None and _count_alike(case, {axis: values}) < len(values)


def _count_alike(case: Case, named: Mapping[str, Reals]) -> int:
    """How many of the first points agree in the noise's frequencies, and so can share a batch."""
    batch, count = case.at(**named), len(next(iter(named.values())))
    differs, stop = np.zeros(count, bool), batch.time.stop if batch.time else 0.0
    cutoffs = (x for each in sources_of(batch.noise).values() for x in each.process.frequency_keys)
    for value in (stop, *cutoffs):
        values = np.asarray(value).ravel()
        differs |= values != values[0]
    return int(differs.argmax()) or count


def shared_strides(point: Observer, typical: Walk) -> SharedStrides | None:
    """How the realizations of one point go by strides, if they do. `typical` is one of them."""
    assert point.case.noise is not None
    batch = min(point.case.noise.count, _MEMBERS_AT_ONCE)
    strides = None if point.ledger.flows else SharedStrides.if_faster(typical, batch, 1)
    return strides if strides and strides.nodes <= MOST_CURVE_NODES else None


def under_noise(case: Case, named: Mapping[str, Reals], by_strides: bool) -> Iterator[Points]:
    """The points of a noisy scan, batch by batch. A batch has all realizations of some points.

    If points may go `by_strides`, each is a batch of its own, as they differ in their periods.
    """
    assert case.noise is not None
    total, first, count = len(next(iter(named.values()))), 0, case.noise.count
    shared, modes = None, list[int]()  # Z is drawn once, while it is small and stays the same
    while first < total:
        leading = Observer(case, point_of(named, first))
        source = Realizations(leading.case)
        members = max(1, min(_REALIZATIONS_AT_ONCE, _COEFFICIENTS_AT_ONCE // source.modes))
        before, modes = modes, [spectrum.modes for spectrum in source.spectra]
        if modes != before and not _varies_the_noise(case):
            shared = source.coefficients(range(count)) if count <= members else None
        last = min(
            first + max(1, min(members, _MEMBERS_AT_ONCE) // count * (not by_strides)), total
        )
        if last > first + 1:
            last = first + _count_alike(case, {name: x[first:last] for name, x in named.items()})
        found = None
        while found is None:
            batch = {name: x[first:last] for name, x in named.items()}
            found = _noisy_batch(case, batch, leading, source, members, shared, by_strides)
            last = last if found else (first + last) // 2
        yield found
        first = last


def _varies_the_noise(case: Case) -> bool:
    return any(name.startswith("noise.") for name in case.varied())


def _noisy_batch(
    case: Case,
    named: Mapping[str, Reals],
    leading: Observer,
    source: Realizations,
    members: int,
    shared: Reals | None,
    by_strides: bool,
) -> Points | None:
    """Points that share their modes, or None if their curves need too much memory.

    The maxima are those of the mean over the realizations. So many `members` are solved at once.
    `leading` and `source` are those of the first point.
    """
    assert case.noise is not None
    points, count = len(next(iter(named.values()))), case.noise.count
    weights = source.weights[None]
    if points > 1 and _varies_the_noise(case):
        each_point = (case.at(**point_of(named, index)) for index in range(points))
        weights = np.array([Realizations(own).weights for own in each_point])
    # The batch has one set of spectra, with the largest weights. Each point's Z make up for that.
    largest = weights.max(axis=0)
    shares = np.broadcast_to(weights / (largest + 1e-300), (points, source.modes))
    # The realizations of the first point come first, then the same of the second, and so on.
    wide = narrow = leading
    stop = narrow.case.stop or 0.0
    if points > 1:
        narrow = Observer(case, named)
        wide = Observer(case, {name: x.repeat(count) for name, x in named.items()})
        source = source.changed(wide.case.generator(), largest)
    typical = Walk(source.typical, wide.case.start, stop, case.tolerance)
    if points > 1 and points * typical.plan.nodes > MOST_CURVE_NODES:
        return None
    strides = shared_strides(leading, typical) if by_strides else None

    if not strides and typical.plan.nodes > MOST_CURVE_NODES:  # a single point, with no curve
        places = np.append(np.linspace(0, 1, _SAMPLES), np.geomspace(1e-7, 0.9, _SAMPLES))
        times = np.interp(np.sort(places), [0, 1], [wide.case.start, stop])[:, None]
    else:
        times = None

    probes = [
        probe._replace(curve=times is None, signed=True)
        for probe in probes_of(source.quiet, wide.initial_state)
    ]
    states, samples, error = [], [], np.zeros(points)
    curves: Reals = np.zeros(1)
    own: Reals = np.zeros(1)  # the sum of the realizations' own peaks
    for first in range(0, count, members):
        Z = source.coefficients(range(count)[first:][:members]) if shared is None else shared
        Z = shares[:, None] * Z if points > 1 else Z
        noisy = source.generator(Z.reshape(-1, source.modes))
        follow = partial(strides.follow, noisy) if strides else typical.of(noisy).follow
        wanted = Wanted(None, 0 if times is None else None, groups=points, flows=wide.ledger.flows)
        swept = follow(times, probes, wanted)
        maps, flows = swept.maps[:, :, -1:], swept.flows[:, :, -1:]
        states.append(wide.state(maps, at_the_end, flows).summed(points))
        samples.append(Moments.of(transition_probability(maps).reshape(1, points, -1)))
        curves = curves + (swept.curves if times is None else swept.values.sum(axis=1))
        own = own + swept.peaks.reshape(len(probes), points, -1).sum(axis=2)
        error = np.maximum(error, wide.error_of(swept).reshape(points, -1).max(axis=1))
    P, means = Moments.merged(samples), curves / count
    if strides:
        sizes = (np.abs(np.hstack(probe.weights)).sum() for probe in probes)
        found = [strides.peak(x, error[0] * size) for x, size in zip(means, sizes, strict=True)]
    elif times is not None:
        found = [Peaks(x[:, None], times, sampled=True).first_highest() for x in np.abs(means)]
    else:
        edges = swept.plan.edges()[:, ::count]
        found = [curve_peaks(edges, mean) for mean in means]
    return replace(
        points_from(narrow, mean_state(states, count), P.mean, Peaks.stacked(found), error),
        final_P_sem=P.standard_error[0],
        mean_max_P=own[0] / count,
        mean_max_delta_E=peak_energy(narrow.case, own / count),
    )
