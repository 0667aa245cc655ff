"""What every `Evolution` offers, and the plain one: a `Walk` through all the panels."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from qspin_cli.engine.flows import NO_FLOW_ERROR, NO_FLOWS, Flow, after, passed_on
from qspin_cli.engine.maps import applied, composed, identity
from qspin_cli.engine.plan import Plan, plan
from qspin_cli.engine.sweep import (
    NO_TIMES,
    WORST,
    Probe,
    Progress,
    Swept,
    Wanted,
    follow_again,
    sweep,
    unreported,
)
from qspin_cli.engine.system import compile_system
from qspin_cli.evolution.peaks import Peaks
from qspin_cli.maths.arrays import Complexes, Integers, Parameter, Reals
from qspin_cli.model.envelopes import NO_KNOTS
from qspin_cli.model.generator import Generator
from qspin_cli.observe.results import Steady

if TYPE_CHECKING:
    from qspin_cli.evolution.derivatives.motion import FreeSamples, Motion
    from qspin_cli.evolution.derivatives.walk import Sensitivity

# A window takes about a third of a second. Fewer than this many would not repay the second pass.
NODES_PER_WINDOW = 2**25
_FEWEST_WINDOWS = 8


class Maps(NamedTuple):
    """The maps from the start to some times, and the peaks of any probes up to the stop."""

    values: Complexes  # (2, column, time, member), in the lab frame
    error: Reals  # (member,): an estimate of the largest error in any entry, at any time
    end_error: Reals  # (member,): the same at the stop, which may be far smaller
    peaks: Peaks
    flows: Reals = NO_FLOWS  # (flow, 4, time, member): see engine/flows.py
    flow_error: Reals = NO_FLOW_ERROR  # (flow, member): as `error`, in units of energy


class Evolution(ABC):
    """The solution of Y′ = A(t)·Y from Y(start) = 1, where Y is U or the map of ρ.

    Making one only plans the work. Each call of a method then goes through the time once.
    """

    generator: Generator
    start: Parameter
    stop: Parameter
    tolerance: float

    @property
    @abstractmethod
    def work(self) -> float:
        """A forecast for the maps and one peak of each member, in nodes without loss."""

    @property
    @abstractmethod
    def segments(self) -> float:
        """A forecast of how many segments are planned on the way."""

    @property
    def notes(self) -> list[str]:
        """What a user should be told of how the result came about."""
        return []

    @abstractmethod
    def at(
        self,
        times: Reals | None = None,
        probes: Sequence[Probe] = (),
        progress: Progress = unreported,
        steady: Steady | None = None,
        flows: Sequence[Flow] = (),
    ) -> Maps:
        """The maps at some times within the span, by default at the stop.

        The `times` have the shape (time,) and any order. A `Walk` also takes (time, member or 1),
        ascending. The peaks of `probes` and the `flows` of energy come from the same pass. A known
        `steady` state may shorten the search for the peak of ΔE.
        """

    def peak(self, probe: Probe) -> Peaks:
        """The continuous maximum of a quantity that is linear in the state."""
        return self.at(NO_TIMES[:, 0], [probe]).peaks


def in_order(times: Reals) -> tuple[Reals, Integers | slice]:
    """The times as a sweep takes them, and the index that puts its results back as asked."""
    if times.ndim == 2:
        return times, slice(None)
    if not np.count_nonzero(times[1:] < times[:-1]):
        return np.ascontiguousarray(times)[:, None], slice(None)
    order = np.argsort(times)
    return times[order, None], np.argsort(order)


class Walk(Evolution):
    """The evolution panel by panel. The work is in proportion to the span.

    Each of the ascending `cuts` ends a panel. `inside` is a looser tolerance for all times but the
    ends of panels.
    """

    def __init__(
        self,
        generator: Generator,
        start: Parameter,
        stop: Parameter,
        tolerance: float,
        cuts: Reals = NO_KNOTS,
        inside: float = 0.0,
    ) -> None:
        self.generator, self.start, self.stop, self.tolerance = generator, start, stop, tolerance
        self.system, self._cuts, self._inside = compile_system(generator), cuts, inside
        self._shares_panels, self._planned = False, self.system
        self._finer_plans: dict[tuple[bool, bool], Plan] = {}

    @cached_property
    def plan(self) -> Plan:
        return self._plan()

    def _plan(self, coherences: bool = False, flows: bool = False) -> Plan:
        span = self.start, self.stop, self.tolerance
        return plan(self._planned, *span, self._cuts, self._inside, coherences, flows)

    def plan_for(self, probes: Sequence[Probe], wanted: Wanted) -> Plan:
        """The panels that `follow` takes. Flows, and probes of ρ01, need finer ones than `plan`."""
        needs = any(probe.needs_coherences(wanted) for probe in probes), bool(wanted.flows)
        if not any(needs):
            return self.plan
        if needs not in self._finer_plans:
            self._finer_plans[needs] = self._plan(*needs)
        return self._finer_plans[needs]

    def of(self, generator: Generator) -> Self:
        """The walk on the same panels of a generator with the same terms, such as a realization."""
        panels, other = self.plan, copy.copy(self)
        other.generator, other.system = generator, compile_system(generator)
        other.plan, other._shares_panels = panels, True
        return other

    def between(
        self, start: Parameter, stop: Parameter, tolerance: float, inside: float = 0.0
    ) -> "Walk":
        """The walk of the same generator over another span, without compiling it again."""
        other = object.__new__(Walk)
        vars(other).update(vars(self), start=start, stop=stop, tolerance=tolerance)
        vars(other).update(_cuts=NO_KNOTS, _inside=inside, _finer_plans={}, _planned=self.system)
        vars(other).pop("plan", None)
        return other

    @property
    def members(self) -> int:
        """The size of the batch, whose members may differ in their spans alone."""
        return max(self.system.members, self.plan.knots.shape[1])

    @property
    def work(self) -> float:
        return self.system.cost * self.plan.nodes

    @property
    def segments(self) -> float:
        return len(self.plan.offsets)

    def at(
        self,
        times: Reals | None = None,
        probes: Sequence[Probe] = (),
        progress: Progress = unreported,
        steady: Steady | None = None,
        flows: Sequence[Flow] = (),
    ) -> Maps:
        ascending, as_asked = in_order(self.plan.knots[-1:] if times is None else times)
        swept = self.follow(ascending, probes, Wanted(maps=None, flows=flows), progress)
        peaks = Peaks(swept.peaks, swept.peak_times)
        maps = Maps(swept.maps[:, :, as_asked], swept.error, swept.end_error, peaks)
        if flows:
            return maps._replace(flows=swept.flows[:, :, as_asked], flow_error=swept.flow_error)
        return maps

    def follow(
        self,
        times: Reals | None,
        probes: Sequence[Probe],
        wanted: Wanted,
        progress: Progress = unreported,
    ) -> Swept:
        """All that the kernel can collect in one pass, such as integrals and sums over a batch.

        The `times` (time, member or 1) ascend, and None is the stop. The maps are as in `at`.
        """
        panels = self.plan_for(probes, wanted)
        times = panels.knots[-1:] if times is None else times
        swept = sweep(self.system, panels, times, probes, wanted, progress)
        return swept._replace(maps=swept.maps.transpose(2, 3, 1, 0))

    def follow_again(self, first: Swept, probes: Sequence[Probe]) -> tuple[Reals, Reals]:
        """The peaks and integrals of ρ11, from states that are known only after a `first` pass.

        If that was asked for `records`, the series is not summed again.
        """
        panels = self.plan_for(probes, Wanted(integrals=True))
        return follow_again(self.system, panels, first, probes)

    def derivative(
        self,
        times: Reals,
        motions: Sequence["Motion | FreeSamples"],
        progress: Progress = unreported,
        flows: Sequence[Flow] = (),
    ) -> "Sensitivity":
        """The maps at ascending times (time, member or 1), with their derivatives by some keys.

        Each of the `motions` says what one key moves. They need panels of their own, but a walk
        that was made by `of` keeps those that it has, which will do if only samples move.
        """
        from qspin_cli.evolution.derivatives.walk import differentiate  # few runs need it

        panels = self.plan if self._shares_panels else None
        return differentiate(
            self.system, self.start, times, motions, self.tolerance, progress, panels, flows
        )


class Windows(Walk):
    """A long walk of a single generator, cut into `count` windows with equally many panels.

    Each window gives its maps from its own start, so any process can take it, and their product is
    the whole. A peak depends on the state that enters a window, so it takes a second pass.
    """

    count: int

    @classmethod
    def if_long(cls, walk: Walk) -> "Windows | None":
        if walk.work < _FEWEST_WINDOWS * NODES_PER_WINDOW or walk.system.members > 1:
            return None
        windows = object.__new__(cls)
        vars(windows).update(vars(walk), count=int(walk.work // NODES_PER_WINDOW))
        return windows

    @property
    def work(self) -> float:
        return 2 * super().work

    def _span(self, window: int) -> tuple[float, float]:
        panels = [float(k * self.plan.panels // self.count) for k in (window, window + 1)]
        start, stop = np.interp(panels, self.plan.firsts, self.plan.knots[:, 0]).tolist()
        return start, stop

    def window(
        self, window: int, times: Reals, progress: Progress, flows: Sequence[Flow] = ()
    ) -> Maps:
        """The maps from a window's start to those of the times in it, ascending, and to its end."""
        (start, stop), tolerance = self._span(window), self.plan.tolerance
        within = times[(times <= stop) & (times > start if window else True)]
        walk = self.between(start, stop, tolerance / (2 * self.count), inside=tolerance / 2)
        return walk.at(np.append(np.sort(within), stop), (), progress, flows=flows)

    def window_peak(self, window: int, probe: Probe) -> Peaks:
        """The peak in one window, for a probe whose state is that which enters it."""
        return self.between(*self._span(window), self.plan.tolerance).peak(probe)

    def joined(
        self, maps: Iterable[Complexes], errors: Reals, times: Reals, state: Complexes
    ) -> tuple[Complexes, float, list[Complexes]]:
        """The maps at all the times, their error, and the state as it enters each window.

        `maps` (2, column, time) are those of each `window`, and `errors` (window, 2) are theirs at
        any time and at the end.
        """
        so_far, pieces, entering = identity(self.generator.columns), [], []
        for own in maps:
            entering.append(applied(so_far, state))
            from_the_start = composed(own, so_far[:, :, None])
            pieces.append(from_the_start[:, :, :-1])
            so_far = from_the_start[:, :, -1]
        within, at_end = errors.T
        error = float(np.fmin(at_end.sum() + (within - at_end).max(), WORST))
        return np.concatenate(pieces, axis=2)[:, :, np.argsort(np.argsort(times))], error, entering

    def joined_flows(
        self,
        maps: Iterable[Complexes],
        flows: Iterable[Reals],
        errors: Reals,
        times: Reals,
        error: float,
    ) -> tuple[Reals, Reals]:
        """The flows (flow, 4, time) at all the times, and their errors (flow,).

        `maps`, `flows` and their `errors` (window, flow) are those of each `window`, without the
        axis of the members. `error` is that which `joined` gives.
        """
        so_far, pieces = identity(self.generator.columns)[:, :, None], list[Reals]()
        for own_maps, own in zip(maps, flows, strict=True):
            pieces.append(after(own, so_far) + (pieces[-1][:, :, -1:] if pieces else 0.0))
            so_far = composed(own_maps[:, :, -1:], so_far)
        size = np.max([np.abs(piece).max(axis=(1, 2)) for piece in pieces], axis=0)
        found = np.concatenate([piece[:, :, :-1] for piece in pieces], axis=2)
        return found[:, :, np.argsort(np.argsort(times))], errors.sum(axis=0) + passed_on(
            error, size
        )
