"""Y and its derivatives at a list of times, window by window."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.plan import Panels, Plan, plan
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.engine.system import System, compile_system
from qspin_cli.evolution.derivatives.edges import unmoved_outputs
from qspin_cli.evolution.derivatives.generators import combined, product
from qspin_cli.evolution.derivatives.integrands import AllSamples, Integrated, OneKey, Window
from qspin_cli.evolution.derivatives.motion import FreeSamples, Motion
from qspin_cli.evolution.derivatives.term_slopes import Run
from qspin_cli.maths.arrays import (
    ROUNDOFF,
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
from qspin_cli.model.envelopes import NO_KNOTS
from qspin_cli.model.generator import Generator

# Neither a panel nor the rest of its window loses more than this exponent, so Y⁻¹ stays below 55.
MOST_LOSS = 2.0

# Nodes times members in a window. Its arrays then take a few megabytes.
_MOST_NODES = 2**14

# Gauss's rule is right to twice the order of the polynomial through its nodes. The error is taken
# as this times the square of the relative tail, as it is for the ends of the engine's panels.
_SQUARED_TAIL = 100.0

# A panel with too much error is cut into 2 to 8, unless it is so many steps of a double wide or
# less, or so many cuts lie behind it. A run may grow by so many panels beyond 20 times its own.
_NARROWEST, _MOST_CUTS, _MOST_NEW_PANELS = 4096, 24, 200_000


class Sensitivity(NamedTuple):
    """The arrays of reals have an entry for each motion, which may hold many keys."""

    maps: Dual  # U or the channel, (time, member, ·, ·). The slope has a first axis over the keys.
    error: Reals  # of any entry of a derivative
    scale: Reals  # ∫‖∂A‖, which about bounds those entries


def differentiate(
    generator: Generator,
    start: Parameter,
    times: Reals,
    motions: Sequence[Motion | FreeSamples],
    tolerance: float,
    progress: Progress = unreported,
    panels: Plan | None = None,
) -> Sensitivity:
    """`times` ascend, and have the shape (time, member or 1).

    `panels` may be those of `planned` for a like Hamiltonian, if only samples move.
    """
    system = compile_system(generator)
    members = max(system.members, times.shape[1], count_members(start))
    span = Run(start, times[-1] if times.shape[1] > 1 else float(times[-1, 0]))
    sources = [
        OneKey(motion, generator, span, members)
        if isinstance(motion, Motion)
        else AllSamples(motion, generator)
        for motion in motions
    ]
    if panels is None:
        cuts = [times[:-1], *(cut for source in sources for cut in source.cuts(span))]
        panels = planned(system, *span, tolerance, [cut for cut in cuts if len(cut)])
    run, done = _Run(system, panels, times, sources, members), 0
    for block in panels.blocks(run.most):
        run.advance(block, 0)
        done += len(block.segment)
        progress(done / panels.panels)

    maps, slopes, scale = run.maps, run.slopes, run.scale
    firsts = accumulate((source.keys for source in sources), initial=0)
    for index, (source, motion, key) in enumerate(zip(sources, motions, firsts, strict=False)):
        if source.edges and isinstance(motion, Motion):
            if (moved := source.edges.at_outputs) is not None:
                slopes[:, :, key] += product(combined(moved, len(maps)), maps)
                scale[index] += np.abs(moved).sum(axis=0).max()
            slopes[:, :, key, unmoved_outputs(motion, members)] = 0
    # The times of nodes and jumps are rounded, while the integrand turns at the fastest rate.
    relative = 4 * run.map_error + float(np.max(span.grain * panels.rate))
    return Sensitivity(
        Dual(maps.transpose(2, 3, 0, 1), slopes.transpose(2, 3, 4, 0, 1)),
        run.error + relative * scale,
        scale,
    )


def planned(
    system: System, start: Parameter, stop: Parameter, tolerance: float, cuts: list[Reals]
) -> Plan:
    """The engine's panels, with these cuts, and equally many for each member between any two."""
    every = joined(cuts) if cuts[1:] else cuts[0] if cuts else NO_KNOTS
    if len(every):
        every = np.unique(every) if every.shape[1] == 1 else np.sort(every, axis=0)
    panels = plan(system, start, stop, tolerance, every)
    loss = highest(system.fastest_rate)
    if not loss and panels.counts.shape[1] == 1:
        return panels
    by_loss = np.ceil(np.diff(panels.knots, axis=0) * (loss / MOST_LOSS))
    counts = np.maximum(panels.counts, by_loss).max(axis=1, keepdims=True)
    return panels._replace(counts=counts, firsts=np.append(0.0, counts.cumsum()))


class _Run:
    """Stacks of Y, (·, ·, time, member), and of its derivatives, (·, ·, key, time, member)."""

    def __init__(
        self,
        system: System,
        panels: Plan,
        times: Reals,
        sources: list[OneKey | AllSamples],
        members: int,
    ) -> None:
        self._system, self._plan, self._times, self._sources = system, panels, times, sources
        self._loss, self._spare = (
            highest(system.fastest_rate),
            _MOST_NEW_PANELS + 20 * panels.panels,
        )
        self._earliest, self._latest = times.min(axis=1), times.max(axis=1)
        self._so_far: tuple[Numbers, Numbers] | None = None
        size, keys = system.columns, sum(source.keys for source in sources)
        kind = complex if size == 2 else float
        self.most = max(1, _MOST_NODES // (members * panels.rule.size))
        self.maps = np.empty((size, size, len(times), members), kind)
        self.slopes = np.empty((size, size, keys, len(times), members), kind)
        self.error, self.scale = np.zeros((2, len(sources)))
        self.map_error = 0.0

    def advance(self, panels: Panels, cuts: int) -> None:
        """Goes through some panels in windows, cutting those that a quadrature finds too wide."""
        widths = np.diff(panels.edges, axis=0).max(axis=1)
        group = np.arange(len(widths)) // self.most
        if self._loss:
            group = group + (widths.cumsum() - widths) * (self._loss / MOST_LOSS) // 1
        bounds = np.flatnonzero(np.diff(group)) + 1 if group[-1] else ()
        for first, last in pairwise([0, *bounds, len(widths)]):
            own = panels.part(first, last)
            window = Window(self._system, self._plan, own, self._so_far is None)
            found = [source.on(window) for source in self._sources]
            errors, pieces = self._judged(found, own)
            if cuts < _MOST_CUTS and 0 < (extra := int(pieces.sum()) - len(pieces)) < self._spare:
                self._spare -= extra
                self.advance(_divided(own, pieces), cuts + 1)
                continue
            self.error += errors
            self.scale += [part.actions.sum() + part.kicks for part in found]
            self.map_error += window.error * math.exp(self._loss * widths[first:last].sum())
            self._join(window, found)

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
        """With the window's own Y and integrals I: ∂Y(t) = Y(t)·(I(t)·Y_before + ∂Y_before)."""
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
            maps = product(own, self._so_far[0])
            integrals = product(integrals, self._so_far[0][:, :, None]) + self._so_far[1]
        slopes = product(own[:, :, None], integrals)
        held = window.holds(times)
        np.copyto(self.maps[..., rows, :], maps[..., : len(times), :], where=held)
        np.copyto(self.slopes[..., rows, :], slopes[..., : len(times), :], where=held)
        self._so_far = maps[..., -1:, :], slopes[..., -1:, :]


def _divided(panels: Panels, pieces: Integers) -> Panels:
    parent = np.arange(len(pieces)).repeat(pieces)
    share = (np.arange(len(parent)) - (pieces.cumsum() - pieces)[parent]) / pieces[parent]
    left, right = panels.edges[parent], panels.edges[parent + 1]
    edges = np.vstack([left + (right - left) * share[:, None], panels.edges[-1:]])
    return Panels(edges, panels.segment[parent])
