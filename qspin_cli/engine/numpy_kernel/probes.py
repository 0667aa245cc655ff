"""Follows each probe's quantity through the panels: its peak, its integral and its curve."""

import numpy as np

from qspin_cli.engine import call
from qspin_cli.engine.call import Arrays, DriveArrays, Settings
from qspin_cli.engine.maps import applied, populations_of
from qspin_cli.engine.numpy_kernel.drive import in_ideal_pulses
from qspin_cli.engine.numpy_kernel.series import PanelMaps, unframed
from qspin_cli.engine.system import BLOCH, SLOW_RATE
from qspin_cli.maths import extrema
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.maths.chebyshev import transform
from qspin_cli.maths.gauss import Rule


def initial_state(probe: Reals) -> Complexes:
    return np.asarray(probe[0:4:2] + 1j * probe[1:4:2])


def observed(generator: int, probe: Reals, states: Complexes) -> Reals:
    p0, p1 = populations_of(states, 4 if generator == BLOCH else 2)
    return np.asarray(probe[call.WEIGHT_0] * p0 + probe[call.WEIGHT_1] * p1 + probe[call.OFFSET])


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
    generator, probe, peaks = settings.generator, arrays.probes[index], arrays.peaks[index]
    start, half = drive.edges[:-1], np.diff(drive.edges, axis=0) / 2
    states = applied(series.maps, applied(before, initial_state(probe)[:, None]))
    elapsed = half * (1 + rule.points[:, None, None])
    states = unframed(generator, drive.table, states, elapsed, np.zeros(1))
    coarse = observed(generator, probe, states)
    peaks[:, call.INTEGRAL] += (half * transform(rule.weights[None], coarse[1:-1])[0]).sum(axis=0)

    # Without coupling the quantity is monotonic, unless the populations have two rates. The panel
    # may then be too wide for its nodes, but a straight line has the same peak.
    line = coarse[0] + (1 + rule.finer @ rule.points)[:, None, None] / 2 * (coarse[-1] - coarse[0])
    fine = observed(generator, probe, np.array([transform(rule.finer, part) for part in states]))
    fine = np.where(series.action + drive.table[SLOW_RATE] == 0, line, fine)
    turning, unfinished = in_ideal_pulses(drive)  # an instant has no inside, only an outcome
    fine = np.where(turning, coarse[-1] * ~unfinished, fine)
    if arrays.curves is not None and probe[call.CURVE, 0]:
        grouped = (fine * (half != 0)).reshape(*fine.shape[:2], arrays.curves.shape[1], -1)
        arrays.curves[index] += grouped.sum(axis=3).T
    if (search := probe[call.SEARCH, 0]) == call.NO_PEAK:
        return np.zeros((2, *series.action.shape))

    modulus = search == call.PEAK_OF_MODULUS
    if settings.fresh:
        height = observed(generator, probe, initial_state(probe))
        height = np.abs(height) if modulus else height
        peaks[:, call.HIGHEST] = peaks[:, call.HEIGHT_THEN] = height
        peaks[:, call.WHEN] = start[0]
    highest = (np.abs(fine) if modulus else fine).max(axis=0)
    so_far = np.maximum(np.maximum.accumulate(highest), peaks[:, call.HIGHEST])
    bar = so_far if arrays.history is not None else np.broadcast_to(so_far[-1], so_far.shape)
    maxima = extrema.maxima_of_modulus if modulus else extrema.maxima
    heights, places = (
        found.reshape(so_far.shape)
        for found in maxima(fine.reshape(len(fine), -1), settings.tie, bar.ravel())
    )
    times = np.where((places < 1) & ~turning, start + 2 * half * places, drive.edges[1:])
    return _offer(peaks, np.where(half != 0, heights, -np.inf), times, settings.tie)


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
