"""The terms of a system's table, as functions of time.

A kernel sees only the table, so this restates `Wave.sample` for its codes, as c/series.h does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qspin_cli.engine import system as rows
from qspin_cli.engine.call import DriveArrays
from qspin_cli.engine.sampling import runs_of, terms_of
from qspin_cli.maths.angles import Instants, phasor, sine
from qspin_cli.maths.arrays import Complexes, Flags, Numbers, Reals
from qspin_cli.maths.gauss import Rule


class DriveOnNodes(NamedTuple):
    """On the nodes, shape (node, panel, member). All but the angle is times half the width."""

    coupling: Complexes
    level: Reals  # the part of ε that is integrated on the nodes
    angle: Reals  # φ = (S0 − S1)·t + ∫ε, for the rest of ε
    decay: Reals  # the part of it that depends on time, in the LOSSY mode
    dissipator: Reals  # (4, 4, node, panel, member) in the GENERAL mode; without the baths


def fields_of(table: Reals, term: int) -> Reals:
    """A term's rows of the table."""
    return table[rows.HEADER + rows.FIELDS * term :][: rows.FIELDS]


def _carrier_angle(fields: Reals, instants: Instants) -> Reals:
    angle = instants.angle(fields[rows.FREQUENCY]) + fields[rows.PHASE]
    if fields[rows.CHIRP].any():
        angle = angle + 0.5 * fields[rows.CHIRP] * instants.since(fields[rows.CENTER]) ** 2
    return np.asarray(angle)


def term_values(fields: Reals, instants: Instants, samples: Numbers | None) -> Numbers:
    """amplitude·envelope·carrier, wherever the term acts. `samples` are a SAMPLED envelope's."""
    code, carrier_code = fields[rows.ENVELOPE, 0], fields[rows.CARRIER, 0]
    carrier: Numbers = np.ones(1)
    if carrier_code != rows.NO_CARRIER:
        carrier = phasor(_carrier_angle(fields, instants))
    envelope: Numbers = np.ones(1) if samples is None else samples
    if code == rows.RAMP:
        envelope = instants.since(fields[rows.ORIGIN])
    elif code in (rows.GAUSSIAN, rows.SECH):
        u = instants.since(fields[rows.ORIGIN]) / fields[rows.WIDTH]
        if code == rows.GAUSSIAN:
            envelope, slope = np.exp(-0.5 * u * u), u
        else:
            envelope, slope = 1 / np.cosh(u), np.tanh(u)
        carrier = carrier * (1 - 1j * fields[rows.DRAG] / fields[rows.WIDTH] * slope)
    amplitude = fields[rows.AMPLITUDE_RE] + 1j * fields[rows.AMPLITUDE_IM]
    values = amplitude * envelope * (carrier.real if carrier_code == rows.COSINE else carrier)
    return np.asarray(values.real if carrier_code == rows.MIXER else values)


def frame_angle(table: Reals, terms: list[int], instants: Instants) -> Reals:
    """φ, but for the sampled level terms and the noise."""
    angle = instants.angle(table[rows.SPLITTING]) + table[rows.SPLITTING_REST] * instants.base
    for term in terms:
        fields = fields_of(table, term)
        if fields[rows.ROLE, 0] == rows.TONE:
            depth = fields[rows.AMPLITUDE_RE] / fields[rows.FREQUENCY]
            angle = angle + depth * sine(_carrier_angle(fields, instants))
    return np.asarray(angle)


def _runs(rule: Rule, arrays: DriveArrays) -> Iterator[tuple[slice, list[int], Instants]]:
    """The panels of each segment, its terms, and its nodes."""
    for first, last in runs_of(arrays.segment):
        edges = arrays.edges[first : last + 1]
        offsets = np.diff(edges, axis=0) / 2 * (1 + rule.nodes[:, None, None])
        yield (
            slice(first, last),
            terms_of(arrays, arrays.segment[first]),
            Instants(edges[:-1], offsets),
        )


def terms_on_nodes(rule: Rule, arrays: DriveArrays) -> Iterator[tuple[slice, int, int, Numbers]]:
    """For each term of each segment: the panels, its place, its role, and its values there."""
    for part, terms, instants in _runs(rule, arrays):
        start, stop, slot = arrays.edges[part], arrays.edges[1:][part], 0
        for term in terms:
            fields, samples = fields_of(arrays.table, term), None
            if fields[rows.ENVELOPE, 0] == rows.SAMPLED:
                assert arrays.envelopes is not None
                samples = arrays.envelopes[slot, part].view(complex)[..., 0].swapaxes(0, 1)
                slot += 1
            acts = (fields[rows.FIRST] <= start) & (stop <= fields[rows.LAST])
            values = np.where(acts, term_values(fields, instants, samples), 0)
            role = int(fields[rows.ROLE, 0])
            yield part, term, role, values if role == rows.COUPLING else values.real


def sample_drive(rule: Rule, arrays: DriveArrays, members: int) -> DriveOnNodes:
    """Adds up the terms that act on each panel, each by its role."""
    shape, half = (rule.size, len(arrays.segment), members), np.diff(arrays.edges, axis=0) / 2
    dissipators = np.empty((1, 0, 0, 1)) if arrays.dissipators is None else arrays.dissipators
    dissipators = dissipators[:, :, :, None, None]
    constant = dissipators[0] * np.broadcast_to(half, shape)
    drive = DriveOnNodes(
        np.zeros(shape, complex), np.zeros(shape), np.empty(shape), np.zeros(shape), constant
    )
    for part, terms, instants in _runs(rule, arrays):
        drive.angle[:, part] = frame_angle(arrays.table, terms, instants)
    sums = {rows.LEVEL: drive.level, rows.COUPLING: drive.coupling, rows.DECAY: drive.decay}
    for part, _, role, values in terms_on_nodes(rule, arrays):
        if role >= rows.RATE:
            drive.dissipator[..., part, :] += dissipators[role - rows.RATE] * (half[part] * values)
        elif role in sums:
            sums[role][:, part] += half[part] * values
    if arrays.phases is not None:
        drive.angle[:] += arrays.phases.swapaxes(0, 1)
    return drive


def baths_on_nodes(arrays: DriveArrays) -> Reals:
    """Shape (bath, 4, 4, node, panel, member or 1), times half the width."""
    if arrays.baths is None:
        return np.empty((0, 4, 4, 1, 1, 1))
    half = np.diff(arrays.edges, axis=0) / 2
    return arrays.baths.reshape(-1, 4, 4, *arrays.baths.shape[2:]) * half


def in_ideal_pulses(arrays: DriveArrays) -> Flags:
    """Whether each panel is in one, and whether more of it follows. (2, panel, member or 1)."""
    edges, table = arrays.edges, arrays.table
    found = np.zeros((2, len(arrays.segment), max(edges.shape[1], table.shape[1])), bool)
    if rows.INSTANT not in table[rows.HEADER + rows.ENVELOPE :: rows.FIELDS, 0]:
        return found
    for first, last in runs_of(arrays.segment):
        start, stop = edges[first:last], edges[first + 1 : last + 1]
        for term in terms_of(arrays, arrays.segment[first]):
            if (fields := fields_of(table, term))[rows.ENVELOPE, 0] == rows.INSTANT:
                acts = (fields[rows.FIRST] <= start) & (stop <= fields[rows.LAST])
                found[:, first:last] |= np.array([acts, acts & (stop < fields[rows.LAST])])
    return found
