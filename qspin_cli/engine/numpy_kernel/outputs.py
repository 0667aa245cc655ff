"""What is read off the panels, once the series is summed and joined.

`follow_probe` finds a quantity's peak, integral and curve from its values on the points.
`record_outputs` interpolates the map at the output times, and adds up its statistics.
"""

import numpy as np

from qspin_cli.engine import call
from qspin_cli.engine import system as rows
from qspin_cli.engine.call import Arrays, DriveArrays, Settings
from qspin_cli.engine.maps import applied, coherence_of, composed, identity, populations_of
from qspin_cli.engine.numpy_kernel.drive import frame_angle, in_ideal_pulses
from qspin_cli.engine.numpy_kernel.series import PanelMaps, unframed
from qspin_cli.engine.sampling import terms_of
from qspin_cli.maths import extrema
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Complexes, Integers, Reals, squared_modulus
from qspin_cli.maths.chebyshev import transform
from qspin_cli.maths.gauss import Rule

TIMES_AT_ONCE = 4096


def initial_state(probe: Reals) -> Complexes:
    """Shape (2, member or 1), from a probe's rows."""
    return np.asarray(probe[0:4:2] + 1j * probe[1:4:2])


def observed(mode: int, probe: Reals, states: Complexes) -> Reals:
    """The probe's quantity. If ρ01 has any weight, the states must be in the lab frame."""
    p0, p1 = populations_of(states, rows.columns_of(mode))
    value: Reals = probe[call.WEIGHT_0] * p0 + probe[call.WEIGHT_1] * p1 + probe[call.OFFSET]
    if probe[call.COHERENT, 0]:
        coherence = coherence_of(states, rows.columns_of(mode))
        value = (
            value + probe[call.WEIGHT_RE] * coherence.real + probe[call.WEIGHT_IM] * coherence.imag
        )
    return value


def _turned_to_lab(mode: int, rule: Rule, series: PanelMaps, states: Complexes) -> Complexes:
    """On the points, up to a common phase. The noise has no ends, so φ is extrapolated there."""
    to_end = rule.barycentric[1:-1] * (1 + rule.nodes)
    left, right = transform(np.array([to_end[::-1], to_end]) / to_end.sum(), series.angle)
    angle = np.array([left, *series.angle, right]) + series.drift.real
    return np.array(
        [states[0], states[1] * phasor(-angle if rows.columns_of(mode) == 4 else angle)]
    )


def follow_probe(
    settings: Settings,
    rule: Rule,
    drive: DriveArrays,
    arrays: Arrays,
    series: PanelMaps,
    before: Complexes,
    index: int,
) -> Reals:
    """`before` holds the maps up to each panel. Returns the peak and its time after each panel."""
    mode, probe, peaks = settings.mode, arrays.probes[index], arrays.peaks[index]
    start, half = drive.edges[:-1], np.diff(drive.edges, axis=0) / 2
    states = applied(series.maps, applied(before, initial_state(probe)[:, None]))
    elapsed = half * (1 + rule.points[:, None, None])
    states = unframed(mode, drive.table, states, elapsed, series.drift - series.drift.real)
    if coherent := probe[call.COHERENT, 0]:
        states = _turned_to_lab(mode, rule, series, states)
    coarse = observed(mode, probe, states)
    peaks[:, call.INTEGRAL] += (half * transform(rule.weights[None], coarse[1:-1])[0]).sum(axis=0)

    if coherent:
        fine = transform(rule.finer, coarse)
    else:
        # Where the series is empty, a sum of the populations is monotonic unless they have two
        # rates. The panel may be too wide for its nodes, but a straight line has the same peak.
        share = (1 + rule.finer @ rule.points)[:, None, None] / 2
        line = coarse[0] + share * (coarse[-1] - coarse[0])
        fine = observed(mode, probe, np.array([transform(rule.finer, part) for part in states]))
        fine = np.where(series.action + drive.table[rows.SLOW_RATE] == 0, line, fine)
    turning, unfinished = in_ideal_pulses(drive)  # an instant has no inside, only an outcome
    fine = np.where(turning, coarse[-1] * ~unfinished, fine)
    if arrays.curves is not None and probe[call.CURVE, 0]:
        grouped = (fine * (half != 0)).reshape(*fine.shape[:2], arrays.curves.shape[1], -1)
        arrays.curves[index] += grouped.sum(axis=3).T
    if (search := probe[call.SEARCH, 0]) == call.NO_PEAK:
        return np.zeros((2, *series.action.shape))

    modulus = search == call.PEAK_OF_MODULUS
    if settings.fresh:
        height = observed(mode, probe, initial_state(probe))
        height = np.abs(height) if modulus else height
        peaks[:, call.HIGHEST] = peaks[:, call.HEIGHT_THEN] = height
        peaks[:, call.WHEN] = start[0]
    counts = (half != 0) & ~unfinished
    highest = np.where(counts, (np.abs(fine) if modulus else fine).max(axis=0), -np.inf)
    so_far = np.maximum(np.maximum.accumulate(highest), peaks[:, call.HIGHEST])
    bar = so_far if arrays.history is not None else np.broadcast_to(so_far[-1], so_far.shape)
    maxima = extrema.maxima_of_modulus if modulus else extrema.maxima
    heights, places = (
        found.reshape(so_far.shape)
        for found in maxima(fine.reshape(len(fine), -1), settings.tie, bar.ravel())
    )
    times = np.where((places < 1) & ~turning, start + 2 * half * places, drive.edges[1:])
    return _offer(peaks, np.where(counts, heights, -np.inf), times, settings.tie)


def _offer(peaks: Reals, heights: Reals, times: Reals, tie: float) -> Reals:
    """Of maxima that agree to within the tie, the first gives the time."""
    highest = np.maximum(np.maximum.accumulate(heights), peaks[:, call.HIGHEST])
    when = np.empty_like(highest)
    then, time, done = peaks[:, call.HEIGHT_THEN], peaks[:, call.WHEN], 0
    for panel in np.flatnonzero((heights >= highest).any(axis=1)).tolist():
        when[done:panel], done = time, panel
        higher = heights[panel] > then + tie * np.abs(then)
        then[higher], time[higher] = heights[panel, higher], times[panel, higher]
    when[done:], peaks[:, call.HIGHEST] = time, highest[-1]
    return np.array([highest, when])


def of_members(array: Reals, member: Integers) -> Reals:
    """The columns of an array whose last axis is `each`."""
    return array[..., member] if array.shape[-1] > 1 else array


def lab_frame(
    mode: int, drive: DriveArrays, member: Integers, times: Reals, noise: Reals | float
) -> Complexes:
    """The lab frame's factors for the two pairs. Every segment has the same tones."""
    table, instants = of_members(drive.table, member), Instants(times, np.zeros(1))
    terms = terms_of(drive, drive.segment[0])
    angle = frame_angle(table, terms, instants) + noise
    if rows.columns_of(mode) == 4:
        return phasor(np.array([0 * angle, -angle]))
    lower = instants.angle(table[rows.LEVEL_1]) + 0 * angle
    return phasor(-np.array([lower + angle, lower]))


def locate(
    settings: Settings, drive: DriveArrays, arrays: Arrays
) -> tuple[Integers, Integers, Integers]:
    """The time, the member and the panel of each output that lies in this call."""
    edges, times, members = drive.edges, arrays.times, len(arrays.carried)
    found = []
    shared = edges.shape[1] == times.shape[1] == 1
    for member in range(1 if shared else members):
        own, t = edges[:, member % edges.shape[1]], times[:, member % times.shape[1]]
        first, end = t.searchsorted(own[[0, -1]], "right")
        time = np.arange(0 if settings.fresh else first, end)
        found.append((time, np.full(len(time), member), own[1:-1].searchsorted(t[time])))
    time, owner, panel = np.concatenate(found, axis=1)
    if shared:
        return time.repeat(members), np.tile(np.arange(members), len(time)), panel.repeat(members)
    return time, owner, panel


def record_outputs(
    settings: Settings,
    rule: Rule,
    drive: DriveArrays,
    arrays: Arrays,
    series: PanelMaps,
    before: Complexes,
    after: Reals,
) -> None:
    """`before` holds the maps up to each panel, and `after` each probe's peak after each."""
    mode, located = settings.mode, locate(settings, drive, arrays)
    for first in range(0, len(located[0]), TIMES_AT_ONCE):
        time, member, panel = (index[first : first + TIMES_AT_ONCE] for index in located)
        t = arrays.times[time, member % arrays.times.shape[1]]
        start, stop = (drive.edges[panel + k, member % drive.edges.shape[1]] for k in (0, 1))
        weights = rule.interpolation(np.where(t > start, 2 * (t - start) / (stop - start), 0) - 1)
        maps = np.einsum("rcpi,pi->rci", series.maps[..., panel, member], weights)
        drift = np.einsum("pi,pi->i", series.drift[:, panel, member], weights)
        maps = composed(maps, before[:, :, panel, member])
        maps = unframed(mode, of_members(drive.table, member), maps, t - start, drift)
        noise: Reals | float = 0.0
        if (phases := arrays.output_phases) is not None:
            noise = phases[time - settings.first_output, member % phases.shape[1]]
        maps *= lab_frame(mode, drive, member, t, noise)[:, None]
        if mode == rows.UNITARY:  # what the series left out must not show in the norm
            maps *= 1.5 - 0.5 * squared_modulus(maps[:, 0]).sum(axis=0)
        at_the_start = t <= start  # of the run; any other time lies after its panel's start
        maps[:, :, at_the_start] = identity(arrays.carried.shape[2])[:, :, None]
        _store(mode, arrays, time, member, maps)
        if arrays.history is not None:
            arrays.history[:, member, time] = after[:, :, panel, member].swapaxes(1, 2)


def _store(mode: int, arrays: Arrays, time: Integers, member: Integers, maps: Complexes) -> None:
    """Fills in whatever is wanted of the maps (2, column, output) at some outputs."""
    if arrays.maps is not None:
        kept = member < len(arrays.maps)
        arrays.maps.view(complex)[member[kept], time[kept], ..., 0] = maps.transpose(2, 0, 1)[kept]
    states = maps[:, 0]
    for index, probe in enumerate(of_members(arrays.probes, member)):
        states = applied(maps, initial_state(probe))
        values = observed(mode, probe, states)
        values = values if probe[call.SIGNED, 0] else np.abs(values)
        if arrays.values is not None:
            kept = member < arrays.values.shape[1]
            arrays.values[index, member[kept], time[kept]] = values[kept]
        if arrays.moments is not None:
            _add_moments(arrays.moments[:, index], time, values)
    if arrays.sums is None:
        return
    coherence = coherence_of(states, maps.shape[1])
    sums = [
        *populations_of(states, maps.shape[1]),
        coherence.real,
        coherence.imag,
        0 * coherence.real,
    ]
    if arrays.ideal is not None and maps.shape[1] == 4:
        sums[4] = np.einsum(
            "trc,rct->t", arrays.ideal.view(complex)[time, ..., 0].conj(), maps
        ).real
    elif arrays.ideal is not None:
        # The gate fidelity, averaged over states: (|Tr M|² + Tr M†M)/6 with M = ideal†·U.
        M = composed(arrays.ideal.view(complex)[time, ..., 0].T.conj(), maps)
        sums[4] = (squared_modulus(M[0, 0] + M[1, 1]) + squared_modulus(M).sum(axis=(0, 1))) / 6
    np.add.at(arrays.sums, time, np.array(sums).T)


def _add_moments(moments: Reals, time: Integers, values: Reals) -> None:
    """Chan, Golub and LeVeque's update of the count, the mean and the squared deviations."""
    times, which, added = np.unique(time, return_inverse=True, return_counts=True)
    count, mean, spread = moments[times].T
    own_mean = np.bincount(which, values) / added
    step, total = own_mean - mean, count + added
    spread += np.bincount(which, (values - own_mean[which]) ** 2) + step**2 * count * added / total
    moments[times] = np.array([total, mean + step * added / total, spread]).T
