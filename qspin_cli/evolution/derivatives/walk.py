"""Y and its derivatives at a list of times, window by window.

With a window's own Y and I(t) = ∫Y⁻¹·∂A·Y, the product rule gives
∂Y_total(t) = Y(t)·(I(t)·Y_before + ∂Y_before). Panels on which the quadrature of I is too coarse
are cut, and so are those that lose so much that Y⁻¹ would swamp it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.flows import Flow
from qspin_cli.engine.maps import bloch_of, from_bloch, identity
from qspin_cli.engine.plan import Panels, Plan, plan
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.engine.system import System, compile_system
from qspin_cli.evolution.derivatives.integrands import (
    Integrated,
    OneKey,
    Window,
    after,
    norm,
    product,
    rows_as_flows,
)
from qspin_cli.evolution.derivatives.motion import FreeSamples, Motion
from qspin_cli.evolution.derivatives.response import Response
from qspin_cli.evolution.derivatives.samples import AllSamples
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    Integers,
    Numbers,
    Parameter,
    Reals,
    count_members,
    highest,
    joined,
    taken,
)
from qspin_cli.maths.dual import Dual
from qspin_cli.model.dressing import largest_gap, seen_by_baths
from qspin_cli.model.envelopes import GRAIN, NO_KNOTS, Span
from qspin_cli.model.generator import Generator, Rates

# Neither a panel nor the rest of its window loses more than this exponent, so Y⁻¹ stays below 55.
MOST_LOSS = 2.0

# A panel that loses more is cut into at most so many at a time, which bounds the memory.
_MOST_PIECES = 64

# Nodes times members in a window. Its arrays then take a few megabytes.
_MOST_NODES = 2**14

# Gauss's rule is right to twice the order of the polynomial through its nodes. The error is taken
# as this times the square of the relative tail, as it is for the ends of the engine's panels.
_SQUARED_TAIL = 100.0

# A panel with too much error is cut into 2 to 8, unless it is so many steps of a double wide or
# less, or so many cuts lie behind it. A run may grow by so many panels beyond 20 times its own.
_NARROWEST, _MOST_CUTS, _MOST_NEW_PANELS = 4096, 24, 200_000

# The linear map from a channel to the same map in the engine's layout, (2, column, row, column).
_FROM_CHANNEL = np.einsum("pr,cs->psrc", from_bloch(np.eye(4)), bloch_of(identity(4)))


class Sensitivity(NamedTuple):
    """Maps with their derivatives. A motion may hold many keys, and has one error and scale."""

    maps: Dual  # (2, column, time, member), as in `engine.maps`; the slope has the keys in front
    error: Reals  # of any entry of a derivative
    scale: Reals  # ∫‖∂A‖, which about bounds those entries
    flows: Dual | None = None  # (flow, 4, time, member), as in `Maps`; the keys are in front too
    energy: float = 0.0  # this times `error` and `scale` are those of the flows


def differentiate(
    system: System,
    start: Parameter,
    times: Reals,
    motions: Sequence[Motion | FreeSamples],
    tolerance: float,
    progress: Progress = unreported,
    panels: Plan | None = None,
    flows: Sequence[Flow] = (),
) -> Sensitivity:
    """The maps from the start to the times, and their derivatives by the keys of the motions.

    `times` ascend, and have the shape (time, member or 1). `panels` may be planned for a like
    generator, if only samples move.
    """
    generator = system.generator
    if flows and system.columns == 2:  # they are rows of the channel
        pure = differentiate(system, start, times, motions, tolerance, progress, panels)
        system = compile_system(replace(generator, relaxation=Rates()))
        mixed = differentiate(system, start, times, motions, tolerance, flows=flows)
        error, scale = np.maximum(pure.error, mixed.error), np.maximum(pure.scale, mixed.scale)
        return mixed._replace(maps=pure.maps, error=error, scale=scale)
    members = max(system.members, times.shape[1], count_members(start))
    span = Span(start, times[-1] if times.shape[1] > 1 else float(times[-1, 0]))
    energy = _unit_of_energy(generator, span) if flows else 1.0

    def response(own: Generator) -> Response | None:
        return Response(own, flows, energy) if flows or own.baths else None

    sources = [
        OneKey(motion, response(motion.generator), generator, span, members)
        if isinstance(motion, Motion)
        else AllSamples(motion, response(generator), generator)
        for motion in motions
    ]
    if flows or generator.baths:  # their knots follow H, and so its samples
        panels = None
    if panels is None:
        cuts = [times[:-1], *(cut for source in sources for cut in source.cuts(span))]
        panels = _planned(system, *span, tolerance, [cut for cut in cuts if len(cut)], bool(flows))
    if panels.counts.shape[1] > 1:  # all members get equally many between any two knots
        counts = panels.counts.max(axis=1, keepdims=True)
        panels = panels._replace(counts=counts, firsts=np.append(0.0, counts.cumsum()))
    run, done = _Run(system, response(generator), panels, times, sources, members), 0
    for block in panels.blocks(run.most):
        run.advance(block, 0)
        done += len(block.segment)
        progress(done / panels.panels)

    maps, slopes, scale = run.maps, run.slopes, run.scale
    firsts = accumulate((source.keys for source in sources), initial=0)
    for index, (source, key) in enumerate(zip(sources, firsts, strict=False)):
        if source.kicks:
            slopes[:, :, key] += product(source.kicks.at_outputs, maps)
            slopes[:, :, key, source.kicks.unmoved] = 0
            scale[index] += norm(source.kicks.at_outputs).max()
    # The times of nodes and jumps are rounded, while the integrand turns at the fastest rate.
    # A node is off by half a step of a double, and a jump by up to a grain.
    grains = np.array([1.0 if source.kicks else 0.5 / GRAIN for source in sources])
    relative = 4 * run.map_error + grains * float(np.max(span.grain * panels.rate))
    size, error = system.columns, run.error + relative * scale
    in_layout = Dual(_as_maps(maps[:size]), np.moveaxis(_as_maps(slopes[:size]), 2, 0))
    if not flows:
        return Sensitivity(in_layout, error, scale)
    value, slope = (energy * rows_as_flows(x[size:]) for x in (maps, slopes))
    largest = energy + float(abs(value).max())
    return Sensitivity(in_layout, error, scale, Dual(value, np.moveaxis(slope, 2, 0)), largest)


def _unit_of_energy(generator: Generator, span: Span) -> float:
    """A bound on the gap, or 1 if that is 0."""
    seen = seen_by_baths(generator)
    return highest(largest_gap(seen, list(seen.segments(*span)))) or 1.0


def _planned(
    system: System,
    start: Parameter,
    stop: Parameter,
    tolerance: float,
    cuts: list[Reals],
    flows: bool,
) -> Plan:
    """The engine's panels, with edges at these cuts, each of the shape (cut, member or 1)."""
    every = joined(cuts) if cuts[1:] else cuts[0] if cuts else NO_KNOTS
    if len(every):
        every = np.unique(every) if every.shape[1] == 1 else np.sort(every, axis=0)
    return plan(system, start, stop, tolerance, every, flows=flows)


def _as_maps(stack: Numbers) -> Complexes:
    """A stack of U or of channels in the layout of all maps, (2, column, ...)."""
    if len(stack) == 2:
        return stack
    return np.tensordot(_FROM_CHANNEL, stack, 2)


class _Run:
    """Stacks of Y, (·, ·, time, member), and of its derivatives, (·, ·, key, time, member)."""

    def __init__(
        self,
        system: System,
        response: Response | None,
        panels: Plan,
        times: Reals,
        sources: list[OneKey | AllSamples],
        members: int,
    ) -> None:
        self._system, self._plan, self._times, self._sources = system, panels, times, sources
        generator, self._spare = system.generator, _MOST_NEW_PANELS + 20 * panels.panels
        self._response, constant = response, system
        if generator.losses or generator.baths:
            constant = compile_system(replace(generator, losses=(), baths=()))
        self._constant_loss = highest(constant.fastest_rate)
        self._earliest, self._latest = times.min(axis=1), times.max(axis=1)
        self._so_far: tuple[Numbers, Numbers] | None = None
        size, keys = system.columns, sum(source.keys for source in sources)
        kind = complex if size == 2 else float
        self.most = max(1, _MOST_NODES // (members * panels.rule.size))
        rows = size + len(response.flows if response else ())
        self.maps = np.empty((rows, size, len(times), members), kind)
        self.slopes = np.empty((rows, size, keys, len(times), members), kind)
        self.error, self.scale = np.zeros((2, len(sources)))
        self.map_error = 0.0

    def advance(self, panels: Panels, cuts: int) -> None:
        """Goes through some panels in windows, cutting those that a quadrature finds too wide."""
        group, lost = np.arange(len(panels.segment)) // self.most, self._lost_in(panels)
        if lost.max() > MOST_LOSS:
            pieces = np.clip(np.ceil(lost / MOST_LOSS), 1, _MOST_PIECES).astype(np.int64)
            if self._lost_in(divided := _divided(panels, pieces)).max() < lost.max():
                self.advance(divided, cuts)
                return
        group = group + (lost.cumsum() - lost) // MOST_LOSS
        bounds = np.flatnonzero(np.diff(group)) + 1 if group[-1] else ()
        for first, last in pairwise([0, *bounds, len(lost)]):
            own = panels.part(first, last)
            window = Window(self._system, self._plan, own, self._so_far is None, self._response)
            found = [source.on(window) for source in self._sources]
            errors, pieces = self._judged(found, own)
            if cuts < _MOST_CUTS and 0 < (extra := int(pieces.sum()) - len(pieces)) < self._spare:
                self._spare -= extra
                self.advance(_divided(own, pieces), cuts + 1)
                continue
            self.error += errors
            self.scale += [part.actions.sum() + part.kicks for part in found]
            self.map_error += window.error * math.exp(lost[first:last].sum())
            self._join(window, found)

    def _lost_in(self, panels: Panels) -> Reals:
        """The exponent by which Y can shrink over each panel, for the member that loses most."""
        left, width = panels.edges[:-1], np.diff(panels.edges, axis=0)
        lost, rule, generator = self._constant_loss * width, self._plan.rule, self._system.generator
        nodes = Instants(left + width / 2, width / 2 * rule.nodes[:, None, None])
        for bath in generator.baths:
            rates = bath.rates(generator.noiseless.on(nodes)).fastest * bath.switched(nodes)
            lost = lost + np.tensordot(rule.weights / 2, rates, 1) * width
        for loss in generator.losses:
            first, last = loss.rate.support
            if (acts := (first <= left) & (panels.edges[1:] <= last)).any():
                rates = abs(loss.rate.sample(nodes)) * np.ones(nodes.offset.shape)
                # `decay` acts on both sides of ρ.
                strength = loss.strength if loss.operator else generator.columns / 2
                mean = np.tensordot(rule.weights / 2, rates, 1)
                lost = lost + np.where(acts, strength * mean * width, 0.0)
        return np.asarray(lost.max(axis=1))

    def _judged(self, found: list[Integrated], panels: Panels) -> tuple[Reals, Integers]:
        """The error of each source's quadrature, and into how many each panel should be cut."""
        tails = np.array([part.tails for part in found])
        actions = np.array([part.actions for part in found]) + 1e-300
        errors = tails * np.minimum(1, _SQUARED_TAIL * tails / actions)
        share = (
            actions + actions.mean(axis=1, keepdims=True) + self.scale[:, None] / self._plan.panels
        )
        excess = (errors / share).max(axis=0) / max(self._plan.tolerance, 16 * ROUNDOFF)
        pieces = np.ones(len(excess), np.int64)
        if (failed := excess > 1).any():
            left, right = panels.edges[:-1], panels.edges[1:]
            failed &= (right - left > _NARROWEST * np.spacing(abs(right))).any(axis=1)
            needed = 1.3 * excess[failed] ** (0.5 / (self._plan.rule.size - 2))
            pieces[failed] = np.clip(np.ceil(needed), 2, 8)
        return errors.sum(axis=1), pieces

    def _join(self, window: Window, found: list[Integrated]) -> None:
        """Stores Y and ∂Y at the window's output times, and carries them to its end."""
        rows = slice(
            self._latest.searchsorted(window.edges[0].min()),
            self._earliest.searchsorted(window.edges[-1].max(), "right"),
        )
        times = self._times[rows]
        edge = window.edge_at(times)
        if not (len(edge) and (edge[-1] == window.panels).all()):
            edge = joined([edge, np.full((1, 1), window.panels)])
        own = taken(window.at_edges, edge)
        maps, integrals = own, np.concatenate([part.until(edge) for part in found], axis=2)
        if self._so_far:
            maps = after(own, self._so_far[0])
            integrals = product(integrals, self._so_far[0][:, :, None]) + self._so_far[1]
        slopes = after(own[:, :, None], integrals)
        held = window.holds(times)
        np.copyto(self.maps[..., rows, :], maps[..., : len(times), :], where=held)
        np.copyto(self.slopes[..., rows, :], slopes[..., : len(times), :], where=held)
        self._so_far = maps[..., -1:, :], slopes[..., -1:, :]


def _divided(panels: Panels, pieces: Integers) -> Panels:
    """Each panel cut into so many equal pieces."""
    parent = np.arange(len(pieces)).repeat(pieces)
    share = (np.arange(len(parent)) - (pieces.cumsum() - pieces)[parent]) / pieces[parent]
    left, right = panels.edges[parent], panels.edges[parent + 1]
    edges = np.vstack([left + (right - left) * share[:, None], panels.edges[-1:]])
    return Panels(edges, panels.segment[parent])
