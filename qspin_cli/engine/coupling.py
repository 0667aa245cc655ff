"""The coupling as values on nodes, and its noise.

With ξ added to its phase, H12 becomes c·cos ξ + s·sin ξ. Here c is H12 without noise, and s the
same a quarter of a cycle later. All realizations share the two, whatever the terms are, and the
kernel gets the noisy coupling as one sampled term.
"""

from typing import NamedTuple, cast

import numpy as np

from qspin_cli.engine import system as rows
from qspin_cli.engine.call import DriveArrays
from qspin_cli.engine.numpy_kernel.drive import fields_of, term_values, terms_of
from qspin_cli.engine.plan import Panels, Plan
from qspin_cli.engine.sampling import instants_of, runs_of
from qspin_cli.engine.system import System
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Complexes, Flags, Numbers, Reals
from qspin_cli.model.envelopes import SampledShape
from qspin_cli.model.noise import NoiseRealizations
from qspin_cli.model.wave import Wave


class Coupling(NamedTuple):
    """Without noise, shape (panel, node, member or 1)."""

    values: Complexes
    quadrature: Complexes  # their derivative by the phase; 0 unless it was asked for
    ideal: Complexes  # the part of the values that is from ideal pulses
    acts: Flags  # (panel,): whether any term does


def coupling_on(
    system: System, plan: Plan, panels: Panels, nodes: Reals, with_quadrature: bool
) -> Coupling:
    """At these nodes of [−1, 1] in each panel."""
    terms, edges, parts = system.generator.terms, panels.edges, []
    for first, last in runs_of(panels.segment):
        acting = terms_of(plan.offsets, plan.acting, panels.segment[first]).tolist()
        if not (acting := [index for index in acting if system.roles[index] == rows.COUPLING]):
            continue
        instants, part = instants_of(edges[first : last + 1], nodes), slice(first, last)
        for index in acting:
            fields, samples = fields_of(system.table, index), None
            if (fields == fields[:, :1]).all():  # then the members share the work
                fields = fields[:, :1]
            if fields[rows.ENVELOPE, 0] == rows.SAMPLED:
                samples = cast(SampledShape, cast(Wave, terms[index]).envelope).sample(instants)
            acts = (fields[rows.FIRST] <= edges[part]) & (edges[1:][part] <= fields[rows.LAST])
            with np.errstate(over="ignore", invalid="ignore"):  # only where it does not act
                values = term_values(fields, instants, samples)
                found = [(0, values)]
                if with_quadrature:
                    found.append((1, _quadrature(fields, instants, samples, values)))
            if fields[rows.ENVELOPE, 0] == rows.INSTANT:
                found.append((2, values))
            parts += [(row, part, np.where(acts, x, 0)) for row, x in found]
    width = max((values.shape[-1] for *_, values in parts), default=1)
    totals = np.zeros((3, len(panels.segment), len(nodes), width), complex)
    coupled = np.zeros(len(panels.segment), bool)
    for row, part, values in parts:
        totals[row, part].swapaxes(0, 1)[...] += values
        coupled[part] = True
    return Coupling(totals[0], totals[1], totals[2], coupled)


def _quadrature(
    fields: Reals, instants: Instants, samples: Numbers | None, values: Numbers
) -> Numbers:
    carried = (fields[rows.FREQUENCY] != 0) | (fields[rows.CHIRP] != 0)
    if fields[rows.CARRIER, 0] == rows.ROTATING or not carried.any():
        return 1j * values
    later = fields.copy()
    later[rows.PHASE] += np.pi / 2
    return np.where(carried, term_values(later, instants, samples), 1j * values)


def _noisy_coupling(system: System, plan: Plan, panels: Panels) -> Complexes:
    """Shape (panel, node, member). The kernel adds the ideal pulses, so they are taken off."""
    noise, nodes = system.generator.coupling_noise, plan.rule.nodes
    assert noise is not None
    quiet = coupling_on(system, plan, panels, nodes, bool(noise.phase))
    if not quiet.acts.any():
        return quiet.values
    coupled = slice(None) if quiet.acts.all() else quiet.acts
    times = instants_of(panels.edges, nodes).since(0.0).swapaxes(0, 1)[coupled]

    def on_nodes(source: NoiseRealizations) -> Reals:
        if not source.spectrum.highest_frequency:
            return source.values(np.zeros((1, 1)))[None]
        return source.values(times.reshape(-1, times.shape[2])).reshape(*times.shape[:2], -1)

    values = quiet.values[coupled]
    if noise.phase:
        turn = phasor(sum(map(on_nodes, noise.phase[1:]), on_nodes(noise.phase[0])))
        values = values * turn.real + quiet.quadrature[coupled] * turn.imag
    for source in noise.amplitude:
        values = values * (1 + on_nodes(source))
    if quiet.ideal.any():
        values -= quiet.ideal[coupled]
    if isinstance(coupled, slice):
        return values
    everywhere = np.zeros((len(coupled), *values.shape[1:]), complex)
    everywhere[coupled] = values
    return everywhere


def with_noisy_coupling(system: System, plan: Plan, arrays: DriveArrays) -> DriveArrays:
    """Puts the table's last term first in each segment, in place of those of the coupling.

    Ideal pulses stay, because the kernel must know that no time passes in them.
    """
    envelopes = _noisy_coupling(system, plan, Panels(arrays.edges, arrays.segment))[None, ..., None]
    if arrays.envelopes is not None:
        level = arrays.envelopes.view(complex)
        shape = np.broadcast_shapes(envelopes.shape[1:], level.shape[1:])
        envelopes = np.concatenate(
            [np.broadcast_to(x, (len(x), *shape)) for x in (envelopes, level)]
        )
    first, last = arrays.segment[[0, -1]]
    offsets = plan.offsets[first : last + 2]
    acting = plan.acting[offsets[0] : offsets[-1]]
    fields = system.table[rows.HEADER :].reshape(-1, rows.FIELDS, system.table.shape[1])[
        acting, :, 0
    ]
    stays = (fields[:, rows.ROLE] != rows.COUPLING) | (fields[:, rows.ENVELOPE] == rows.INSTANT)
    offsets = np.append(0, stays.cumsum())[offsets - offsets[0]]
    return arrays._replace(
        segment=arrays.segment - first,
        offsets=offsets + np.arange(len(offsets)),
        acting=np.insert(acting[stays], offsets[:-1], len(system.roles)),
        envelopes=np.ascontiguousarray(envelopes).view(float),
    )
