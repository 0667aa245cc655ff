"""Reads the lab-frame map off the panels at the output times, and adds up its statistics."""

import numpy as np

from qspin_cli.engine import system as rows
from qspin_cli.engine.call import Arrays, DriveArrays, Settings
from qspin_cli.engine.maps import applied, coherence_of, composed, identity, populations_of
from qspin_cli.engine.numpy_kernel.drive import frame_angle, terms_of
from qspin_cli.engine.numpy_kernel.probes import initial_state, observed
from qspin_cli.engine.numpy_kernel.series import PanelMaps, unframed
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Complexes, Integers, Reals
from qspin_cli.maths.gauss import Rule
from qspin_cli.maths.matrices import squared_modulus

_AT_ONCE = 4096


def of_members(array: Reals, member: Integers) -> Reals:
    """The columns of an array whose last axis is `each`."""
    return array[..., member] if array.shape[-1] > 1 else array


def lab_frame(
    generator: int, drive: DriveArrays, member: Integers, times: Reals, noise: Reals | float
) -> Complexes:
    """The lab frame's factors for the two pairs. Every segment has the same tones."""
    table, instants = of_members(drive.table, member), Instants(times, np.zeros(1))
    terms = terms_of(drive.offsets, drive.acting, drive.segment[0])
    angle = frame_angle(table, terms, instants) + noise
    if generator == rows.BLOCH:
        return phasor(np.array([0 * angle, -angle]))
    lower = instants.angle(table[rows.LEVEL_1]) + 0 * angle
    return phasor(-np.array([lower + angle, lower]))


def _locate(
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
    generator, located = settings.generator, _locate(settings, drive, arrays)
    for first in range(0, len(located[0]), _AT_ONCE):
        time, member, panel = (index[first : first + _AT_ONCE] for index in located)
        t = arrays.times[time, member % arrays.times.shape[1]]
        start, stop = (drive.edges[panel + k, member % drive.edges.shape[1]] for k in (0, 1))
        weights = rule.interpolation(np.where(t > start, 2 * (t - start) / (stop - start), 0) - 1)
        maps = np.einsum("rcpi,pi->rci", series.maps[..., panel, member], weights)
        drift = np.einsum("pi,pi->i", series.drift[:, panel, member], weights)
        maps = composed(maps, before[:, :, panel, member])
        maps = unframed(generator, of_members(drive.table, member), maps, t - start, drift)
        noise: Reals | float = 0.0
        if (phases := arrays.output_phases) is not None:
            noise = phases[time - settings.first_output, member % phases.shape[1]]
        maps *= lab_frame(generator, drive, member, t, noise)[:, None]
        if generator == rows.UNITARY:  # what the series left out must not show in the norm
            maps *= 1.5 - 0.5 * squared_modulus(maps[:, 0]).sum(axis=0)
        at_the_start = t <= start  # of the run; any other time lies after its panel's start
        maps[:, :, at_the_start] = identity(arrays.carried.shape[2])[:, :, None]
        _store(generator, arrays, time, member, maps)
        if arrays.history is not None:
            arrays.history[:, member, time] = after[:, :, panel, member].swapaxes(1, 2)


def _store(
    generator: int, arrays: Arrays, time: Integers, member: Integers, maps: Complexes
) -> None:
    if arrays.maps is not None:
        kept = member < len(arrays.maps)
        arrays.maps.view(complex)[member[kept], time[kept], ..., 0] = maps.transpose(2, 0, 1)[kept]
    states = maps[:, 0]
    for index, probe in enumerate(of_members(arrays.probes, member)):
        states = applied(maps, initial_state(probe))
        values = np.abs(observed(generator, probe, states))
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
    if arrays.ideal is not None and generator == rows.BLOCH:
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
