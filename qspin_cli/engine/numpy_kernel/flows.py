"""Integrates the flows of energy on the nodes, as `engine/flows.py` defines them.

Tr ρ is kept, so only the traceless part of H_a counts. With d = H11 − H22 and c = H12 of H_a,

    Tr H_a·ρ = h·(ρ00, ρ11, Re ρ01, Im ρ01),    h = (d/2, −d/2, 2·Re c, 2·Im c)

The integrand is h·A·Y, with A_b and the map Y as real 4 × 4 matrices. Gauss's rule gives its
integral over a panel, and the rule's integration matrix that up to the points inside.
"""

import numpy as np

from qspin_cli.engine import call
from qspin_cli.engine import system as rows
from qspin_cli.engine.call import Arrays, DriveArrays, Settings
from qspin_cli.engine.flows import after
from qspin_cli.engine.numpy_kernel.drive import baths_on_nodes, in_ideal_pulses, terms_on_nodes
from qspin_cli.engine.numpy_kernel.outputs import TIMES_AT_ONCE, locate, of_members
from qspin_cli.engine.numpy_kernel.series import PanelMaps, relaxed, tail_of, unframed
from qspin_cli.maths.angles import phasor
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.maths.chebyshev import transform
from qspin_cli.maths.gauss import Rule


def _energies(rule: Rule, drive: DriveArrays, flags: Reals, members: int) -> tuple[Reals, Reals]:
    """h of each flow, (flow, 4, node, panel, member), and that of all that drives the state."""
    d = np.zeros((len(flags) + 1, rule.size, len(drive.segment), members))
    d += np.append(flags[:, call.SPLITS], 1)[:, None, None, None] * drive.table[rows.SPLITTING]
    c = np.zeros(d.shape, complex)
    for part, term, role, values in terms_on_nodes(rule, drive):
        chosen = np.append(flags[:, call.CHOSEN + term], rows.TONE <= role <= rows.COUPLING) != 0
        (c if role == rows.COUPLING else d)[chosen, :, part] += values
    h = np.stack([d / 2, -d / 2, 2 * c.real, 2 * c.imag], axis=1)
    return h[:-1], h[-1]


def _commuted(h: Reals, whole: Reals) -> Reals:
    """The weights of Tr(H_a·(−i)[H, ρ]), for one flow."""
    gain = (h[3] * whole[2] - h[2] * whole[3]) / 2
    real, imaginary = h[0] * whole[3] - h[3] * whole[0], h[2] * whole[0] - h[0] * whole[2]
    return np.array([gain, -gain, 2 * real, 2 * imaginary])


def _bloch_dissipator(table: Reals) -> Reals:
    """Shape (4, 4, 1, 1, member or 1)."""
    dissipator = np.zeros((4, 4, table.shape[1]))
    dissipator[:2, :2] = table[rows.FLOW : rows.FLOW + 4].reshape(2, 2, -1)
    dissipator[2, 2] = dissipator[3, 3] = -table[rows.DAMPING]
    return dissipator[:, :, None, None]


def _idle_gain(table: Reals, elapsed: Reals) -> Reals:
    """The row of what ρ00 gains in the BLOCH mode while nothing couples."""
    lost, gained = (relaxed(table, np.array(unit), elapsed) for unit in (1 + 0j, 1j))
    return np.array([-lost.imag, gained.real, 0 * lost.imag, 0 * lost.imag])


def follow_flows(
    settings: Settings,
    rule: Rule,
    drive: DriveArrays,
    arrays: Arrays,
    series: PanelMaps,
    before: Complexes,
    relaxation: Reals,
) -> None:
    """`before` holds the maps up to each panel, and `relaxation` is `DriveOnNodes.dissipator`."""
    mode, flags, table = settings.mode, arrays.flow_table, drive.table
    assert flags is not None and arrays.flow_totals is not None and arrays.flows is not None
    half, baths = np.diff(drive.edges, axis=0) / 2, baths_on_nodes(drive)
    energies, whole = _energies(rule, drive, flags, len(arrays.carried))
    if mode == rows.BLOCH:
        relaxation = _bloch_dissipator(table) * half
    first_bath = call.CHOSEN + (len(table) - rows.HEADER) // rows.FIELDS

    def size_of(h: Reals) -> Reals:
        return np.asarray(np.abs(h).sum(axis=0).max(axis=0))

    weights, (sizes, still) = np.zeros(energies.shape), np.zeros((2, *energies[:, 0, 0].shape))
    for index, (own, h) in enumerate(zip(flags, energies, strict=True)):
        sizes[index] = size_of(h)
        if own[call.TURNS]:
            weights[index] = _commuted(h, whole) * half
            sizes[index] = np.maximum(sizes[index], size_of(whole) * ~in_ideal_pulses(drive)[0])
        if mode == rows.BLOCH and own[call.RELAXES]:  # an idle panel may be far too wide for nodes
            idle = (series.action == 0) & (h[0] == h[0, 0]).all(axis=0)
            still[index], h[:2] = np.where(idle, 2 * h[0, 0], 0), np.where(idle, 0, h[:2])
        losses = [bath for bath, flag in zip(baths, own[first_bath:], strict=False) if flag]
        for loss in losses + [relaxation] * bool(own[call.RELAXES] and mode != rows.UNITARY):
            weights[index] += (h[:, None] * loss).sum(axis=0)

    # From the lab frame on the nodes back to each panel's start.
    elapsed, drift = half * (1 + rule.nodes[:, None, None]), series.drift[1:-1]
    maps = unframed(mode, table, series.maps[:, :, 1:-1], elapsed, drift)
    maps[int(mode != rows.UNITARY)] *= phasor(-np.where(abs(series.angle) < 1e15, series.angle, 0))
    integrands = np.moveaxis(after(weights, maps), 2, 0)  # (node, flow, 4, panel, member)
    integrals = transform(rule.integration - rule.integration[0], integrands)

    gains = after(integrals[-1] + still[:, None] * _idle_gain(table, 2 * half), before)
    totals = arrays.flow_totals.transpose(1, 2, 0)
    running = np.concatenate([totals[:, :4, None], gains], axis=2).cumsum(axis=2)
    totals[:, :4] = running[:, :, -1]
    reach = (sizes + np.abs(running[:, :, 1:]).max(axis=1)).max(axis=1)
    totals[:, call.FLOW_SIZE] = np.fmax(totals[:, call.FLOW_SIZE], reach)

    action = np.tensordot(rule.weights, np.abs(weights).sum(axis=1) / 2, (0, 1))
    tail = tail_of(rule, integrands[:, :, ::2] + 1j * integrands[:, :, 1::2]).sum(axis=1)
    share = np.fmin(call.END_ERROR * (tail / action + settings.resolution), 1)
    handed_on = tail * share + (series.remainder + 4 * settings.tail_floor) * action
    totals[:, call.FLOW_HANDED_ON] += handed_on.sum(axis=1)
    totals[:, call.FLOW_WITHIN] = np.fmax(totals[:, call.FLOW_WITHIN], tail.max(axis=1))
    allowed = call.FLOW_SLACK * (settings.tail_limit * sizes + settings.tail_floor * action)
    np.fmax(arrays.excess, np.fmax.reduce(tail / allowed, axis=(0, 2)), out=arrays.excess)

    located = locate(settings, drive, arrays)
    for first in range(0, len(located[0]), TIMES_AT_ONCE):
        time, member, panel = (index[first : first + TIMES_AT_ONCE] for index in located)
        start, stop = (drive.edges[panel + k, member % drive.edges.shape[1]] for k in (0, 1))
        since = np.maximum(arrays.times[time, member % arrays.times.shape[1]] - start, 0)
        shares = rule.interpolation(np.where(since > 0, 2 * since / (stop - start), 0) - 1)
        own = np.einsum("pfri,pi->fri", integrals[..., panel, member], shares) * (since > 0)
        own += still[:, None, panel, member] * _idle_gain(of_members(table, member), since)
        found = running[:, :, panel, member] + after(own, before[:, :, panel, member])
        arrays.flows[member, time] = found.transpose(2, 0, 1)
