"""The values on the nodes of what the kernel has no code for: tables, formulas and noise."""

from itertools import pairwise
from typing import cast

import numpy as np

from qspin_cli.engine.call import DriveArrays
from qspin_cli.engine.plan import Panels, Plan
from qspin_cli.engine.system import COUPLING, System
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Integers, Reals
from qspin_cli.model.envelopes import SampledShape
from qspin_cli.model.formula import Formula
from qspin_cli.model.wave import Wave

# An envelope's temporary arrays then stay in the processor's cache.
_VALUES_AT_ONCE = 15_000


def drive_arrays(system: System, plan: Plan, panels: Panels) -> DriveArrays:
    arrays = DriveArrays(
        system.table,
        *panels,
        plan.offsets,
        plan.acting,
        _envelopes_on(system, plan, panels) if system.sampled else None,
        _noise_on(system, plan, panels) if system.noises else None,
        system.losses.dissipators,
    )
    if system.generator.coupling_noise is None:
        return arrays
    from qspin_cli.engine.coupling import with_noisy_coupling  # few runs need it

    return with_noisy_coupling(system, plan, arrays)


def runs_of(segment: Integers) -> list[tuple[int, int]]:
    """The first panel of each segment, and the one past its last."""
    changes = np.flatnonzero(segment[1:] != segment[:-1]) + 1
    return list(pairwise([0, *changes.tolist(), len(segment)]))


def instants_of(edges: Reals, nodes: Reals) -> Instants:
    """Shape (node, panel, member or 1). The bases are the middles, clear of any knot."""
    start, half = edges[None, :-1], (edges[None, 1:] - edges[None, :-1]) / 2
    middle = start + half
    offset = half * nodes[:, None, None]
    offset += (start - middle) + half
    return Instants(middle, offset)


def _envelopes_on(system: System, plan: Plan, panels: Panels) -> Reals | None:
    terms, sampled, wanted = system.generator.terms, system.sampled, []
    if panels.edges[0, 0] == plan.knots[0, 0]:
        for index in sampled:
            if isinstance(formula := cast(Wave, terms[index]).envelope, Formula):
                formula.require_knots(plan.knots[0], plan.knots[-1])
    if system.generator.coupling_noise:  # the coupling is then sampled as a whole
        sampled = [index for index in sampled if system.roles[index] != COUPLING]
        if not sampled:
            return None
    is_sampled = set(sampled).__contains__
    for first, last in runs_of(panels.segment):
        segment = panels.segment[first]
        acting = plan.acting[plan.offsets[segment] : plan.offsets[segment + 1]].tolist()
        for slot, index in enumerate(filter(is_sampled, acting)):
            shape = cast(SampledShape, cast(Wave, terms[index]).envelope)
            wanted.append((slot, first, last, shape))
    slots = max((slot + 1 for slot, *_ in wanted), default=0)
    width = max([panels.edges.shape[1], *(getattr(shape, "members", 1) for *_, shape in wanted)])
    envelopes = np.zeros((slots, len(panels.segment), plan.rule.size, width, 1), complex)
    step = max(1, _VALUES_AT_ONCE // (plan.rule.size * width))
    for slot, first, last, shape in wanted:
        for low in range(first, last, step):
            high = min(low + step, last)
            values = shape.sample(instants_of(panels.edges[low : high + 1], plan.rule.nodes))
            part = envelopes[slot, low:high, :, :, 0].swapaxes(0, 1)
            (part if np.iscomplexobj(values) else part.real)[...] = values
    return envelopes.view(float)


def noise_at(system: System, plan: Plan, times: Reals) -> Reals:
    """The noise's integral since the start, at times of shape (time, member or 1)."""
    integrals = [noise.integral(times) for noise in system.noises]
    total = sum(integrals[1:], integrals[0])
    if plan.knots[0].any():
        total -= sum(noise.integral(plan.knots[:1]) for noise in system.noises)
    return total


def _noise_on(system: System, plan: Plan, panels: Panels) -> Reals:
    times = instants_of(panels.edges, plan.rule.nodes).since(0.0).swapaxes(0, 1)
    return noise_at(system, plan, times.reshape(-1, times.shape[2])).reshape(*times.shape[:2], -1)
