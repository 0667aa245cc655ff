"""The values on the nodes of what the kernel has no code for: tables, formulas, noise and baths.

Noise on the level reaches the kernel as its integral, a phase. Noise on the coupling makes all of
H12 one sampled term. With ξ added to its phase, H12 becomes c·cos ξ + s·sin ξ, where c is H12
without noise and s the same a quarter of a cycle later. All realizations share those two.
Flows need H12 without the noise, so for them its terms stay, and the sampled one is the rest.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.engine import system as rows
from qspin_cli.engine.call import DriveArrays
from qspin_cli.engine.plan import Panels, Plan
from qspin_cli.engine.system import COUPLING, GENERAL, System
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Complexes, Flags, Integers, Numbers, Reals
from qspin_cli.model.formula import Formula
from qspin_cli.model.noise import NoiseRealizations
from qspin_cli.model.wave import IdealPulse, Wave

# An envelope's temporary arrays then stay in the processor's cache.
_VALUES_AT_ONCE = 15_000


def drive_arrays(system: System, plan: Plan, panels: Panels) -> DriveArrays:
    """All that a kernel needs to know of the generator on these panels."""
    arrays = DriveArrays(
        system.table,
        *panels,
        plan.offsets,
        plan.acting,
        _envelopes_on(system, plan, panels) if system.sampled else None,
        _on_level(system, plan, panels) if system.noises else None,
        system.losses.dissipators,
        _baths_on(system, plan, panels) if system.generator.baths else None,
    )
    if system.generator.coupling_noise is None:
        return arrays
    return _with_one_coupling(system, arrays, _noisy_coupling(system, plan, panels), plan.flows)


def runs_of(segment: Integers) -> list[tuple[int, int]]:
    """The first panel of each segment, and the one past its last."""
    changes = np.flatnonzero(segment[1:] != segment[:-1]) + 1
    return list(pairwise([0, *changes.tolist(), len(segment)]))


def terms_of(drive: Plan | DriveArrays, segment: int) -> list[int]:
    """The places of the terms that act in a segment."""
    return cast(
        list[int], drive.acting[drive.offsets[segment] : drive.offsets[segment + 1]].tolist()
    )


def _instants_of(edges: Reals, nodes: Reals) -> Instants:
    """Shape (node, panel, member or 1). The bases are the middles, clear of any knot."""
    start, half = edges[None, :-1], (edges[None, 1:] - edges[None, :-1]) / 2
    middle = start + half
    offset = half * nodes[:, None, None]
    offset += (start - middle) + half
    return Instants(middle, offset)


def _times_of(plan: Plan, panels: Panels) -> Reals:
    """Of the nodes, shape (panel, node, member or 1)."""
    return _instants_of(panels.edges, plan.rule.nodes).since(0.0).swapaxes(0, 1)


def _envelopes_on(system: System, plan: Plan, panels: Panels) -> Reals | None:
    """`DriveArrays.envelopes`, but for a coupling with noise."""
    terms = system.generator.terms
    envelopes = {index: cast(Wave, terms[index]).envelope for index in system.sampled}
    if panels.edges[0, 0] == plan.knots[0, 0]:
        for envelope in envelopes.values():
            if isinstance(envelope, Formula):
                envelope.require_knots(plan.knots[0], plan.knots[-1])
    if system.generator.coupling_noise or system.generator.baths:
        codes = system.table[rows.HEADER + rows.ENVELOPE :: rows.FIELDS, 0]
        replaced = COUPLING if system.generator.coupling_noise and not plan.flows else None
        envelopes = {
            k: envelope
            for k, envelope in envelopes.items()
            if codes[k] == rows.SAMPLED and system.roles[k] != replaced
        }
    if not envelopes:
        return None
    wanted = [
        (slot, first, last, envelopes[index])
        for first, last in runs_of(panels.segment)
        for slot, index in enumerate(
            k for k in terms_of(plan, panels.segment[first]) if k in envelopes
        )
    ]
    slots = max((slot + 1 for slot, *_ in wanted), default=0)
    width = max([panels.edges.shape[1], *(envelope.members for *_, envelope in wanted)])
    found = np.zeros((slots, len(panels.segment), plan.rule.size, width, 1), complex)
    step = max(1, _VALUES_AT_ONCE // (plan.rule.size * width))
    for slot, first, last, envelope in wanted:
        for low in range(first, last, step):
            high = min(low + step, last)
            values = envelope.sample(_instants_of(panels.edges[low : high + 1], plan.rule.nodes))
            part = found[slot, low:high, :, :, 0].swapaxes(0, 1)
            (part if np.iscomplexobj(values) else part.real)[...] = values
    return found.view(float)


def _baths_on(system: System, plan: Plan, panels: Panels) -> Reals | None:
    """`DriveArrays.baths`, or None if all are switched off."""
    first, last = plan.offsets[[panels.segment[0], panels.segment[-1] + 1]]
    if not (plan.acting[first:last] >= min(system.generator.switches, default=np.inf)).any():
        return None
    each = system.generator.dissipators(_instants_of(panels.edges, plan.rule.nodes))
    found = np.array(np.broadcast_arrays(*each), order="C")
    return found.reshape(len(found), 16, *found.shape[3:])


def noise_at(system: System, plan: Plan, times: Reals) -> Reals:
    """The integral of the level's noise since the start, at times of shape (time, member or 1)."""
    integrals = [noise.integral(times) for noise in system.noises]
    total = sum(integrals[1:], integrals[0])
    if plan.knots[0].any():
        total -= sum(noise.integral(plan.knots[:1]) for noise in system.noises)
    return total


def _on_level(system: System, plan: Plan, panels: Panels) -> Reals:
    """`DriveArrays.phases`. An ideal pulse needs one value, and a wait none, so it gets 0."""
    edges = panels.edges
    times = (edges[:-1, None] + edges[1:, None]) / 2 if plan.only_turns else _times_of(plan, panels)
    needed = np.ones(len(times), bool)
    if len(plan.offsets) > 2 and not (plan.coherences or system.mode == GENERAL):
        for first, last in runs_of(panels.segment):
            acting = terms_of(plan, panels.segment[first])
            needed[first:last] = any(system.roles[index] == COUPLING for index in acting)
    if needed.all():
        return noise_at(system, plan, times.reshape(-1, times.shape[2])).reshape(
            *times.shape[:2], -1
        )
    phases = np.zeros((*times.shape[:2], max(times.shape[2], *(x.members for x in system.noises))))
    if needed.any():
        found = noise_at(system, plan, times[needed].reshape(-1, times.shape[2]))
        phases[needed] = found.reshape(-1, times.shape[1], found.shape[1])
    return phases


class Coupling(NamedTuple):
    """H12 without noise, shape (panel, node, member or 1)."""

    values: Complexes
    quadrature: Complexes  # their derivative by the phase; 0 unless it was asked for
    ideal: Complexes  # the part of the values that is from ideal pulses
    acts: Flags  # (panel,): whether any term does


def coupling_on(
    system: System, plan: Plan, panels: Panels, nodes: Reals, with_quadrature: bool
) -> Coupling:
    """At these nodes of [−1, 1] in each panel."""
    edges, parts = panels.edges, []  # each part adds to one field of the result, on some panels
    for first, last in runs_of(panels.segment):
        acting = [k for k in terms_of(plan, panels.segment[first]) if system.roles[k] == COUPLING]
        if not acting:
            continue
        instants, part = _instants_of(edges[first : last + 1], nodes), slice(first, last)
        for index in acting:
            wave = cast(Wave, system.generator.terms[index])
            begins, ends = wave.support
            acts = (begins <= edges[part]) & (edges[1:][part] <= ends)
            with np.errstate(over="ignore", invalid="ignore"):  # only where it does not act
                envelope = wave.envelope.sample(instants)
                values = wave.carrying(instants, envelope)
                found = [(0, values)]
                if with_quadrature:
                    found.append((1, _quadrature(wave, instants, envelope, values)))
            if isinstance(wave, IdealPulse):
                found.append((2, values))
            parts += [(field, part, np.where(acts, x, 0)) for field, x in found]
    width = max((values.shape[-1] for *_, values in parts), default=1)
    totals = np.zeros((3, len(panels.segment), len(nodes), width), complex)
    coupled = np.zeros(len(panels.segment), bool)
    for field, part, values in parts:
        totals[field, part].swapaxes(0, 1)[...] += values
        coupled[part] = True
    return Coupling(totals[0], totals[1], totals[2], coupled)


def _quadrature(wave: Wave, instants: Instants, envelope: Numbers, values: Numbers) -> Numbers:
    """A real carrier runs a quarter of a cycle ahead. Any other wave is multiplied by i."""
    carried = np.logical_or(wave.frequency, wave.chirp)
    if (wave.rotating and not wave.mixer) or not carried.any():
        return 1j * values
    ahead = replace(wave, phase=wave.phase + np.pi / 2).carrying(instants, envelope)
    return np.where(carried, ahead, 1j * values)


def _noisy_coupling(system: System, plan: Plan, panels: Panels) -> Complexes:
    """Shape (panel, node, member). The terms that the kernel adds itself are taken off."""
    noise = system.generator.coupling_noise
    assert noise is not None
    quiet = coupling_on(system, plan, panels, plan.rule.nodes, bool(noise.phase))
    if not quiet.acts.any():
        return quiet.values
    coupled = slice(None) if quiet.acts.all() else quiet.acts
    times = _times_of(plan, panels)[coupled]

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
    if (kept := quiet.values if plan.flows else quiet.ideal).any():
        values -= kept[coupled]
    if isinstance(coupled, slice):
        return values
    everywhere = np.zeros((len(coupled), *values.shape[1:]), complex)
    everywhere[coupled] = values
    return everywhere


def _with_one_coupling(
    system: System, arrays: DriveArrays, coupling: Complexes, keeps: bool
) -> DriveArrays:
    """Puts the table's last term, with these values, first in each segment in place of H12's own.

    Ideal pulses stay, because the kernel must know that no time passes in them. If it `keeps` the
    terms, all do.
    """
    envelopes = coupling[None, ..., None]
    if arrays.envelopes is not None:
        others = arrays.envelopes.view(complex)
        shape = np.broadcast_shapes(envelopes.shape[1:], others.shape[1:])
        envelopes = np.concatenate(
            [np.broadcast_to(x, (len(x), *shape)) for x in (envelopes, others)]
        )
    first, last = arrays.segment[[0, -1]]
    offsets = arrays.offsets[first : last + 2]
    acting = arrays.acting[offsets[0] : offsets[-1]]
    fields = system.table[rows.HEADER :, 0].reshape(-1, rows.FIELDS)[acting]
    stays = (fields[:, rows.ROLE] != COUPLING) | (fields[:, rows.ENVELOPE] == rows.INSTANT) | keeps
    offsets = np.append(0, stays.cumsum())[offsets - offsets[0]]
    return arrays._replace(
        segment=arrays.segment - first,
        offsets=offsets + np.arange(len(offsets)),
        acting=np.insert(acting[stays], offsets[:-1], len(system.roles)),
        envelopes=np.ascontiguousarray(envelopes).view(float),
    )
