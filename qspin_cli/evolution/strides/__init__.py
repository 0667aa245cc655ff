"""Strides: evolutions whose cost follows the physics, and not the number of fast cycles.

A run is cut into legs. A leg in which H has one fast period, and is otherwise slow or has just one
more tone, goes through many periods at once. The other legs are walked.

| Module                   | Its job                                                  |
|--------------------------|----------------------------------------------------------|
| `doubling`, `torus_maps` | the maps of 2^j periods, as series in where they start   |
| `plans`                  | chooses the period and the strides, and tests the series |
| `legs`                   | gives a leg's maps at any times                          |
| `peaks`                  | finds the period that holds a peak                       |
| `torus_peaks`            | the same under two tones, from their `doubled_modes`     |
| `slopes`                 | carries derivatives along                                |
| `noise`                  | gives a noise within single periods                      |
| `means`                  | adds up realizations, and finds the peak of their mean   |
"""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from qspin_cli.engine.flows import Flow
from qspin_cli.engine.maps import applied
from qspin_cli.engine.sampling import runs_of
from qspin_cli.engine.sweep import WORST, Probe, Progress, unreported
from qspin_cli.evolution.peaks import Peaks
from qspin_cli.evolution.strides.doubling import (
    chained,
    unchanged,
)
from qspin_cli.evolution.strides.legs import Leg
from qspin_cli.evolution.strides.peaks import spacing_of_samples
from qspin_cli.evolution.strides.plans import (
    WORTH_AVOIDING,
    ends_of,
    goal_of,
    slow_leg,
    torus_leg,
    work_of_a_node,
)
from qspin_cli.evolution.walk import Evolution, Maps, Walk, in_order
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    Parameter,
    Reals,
    highest,
)
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave
from qspin_cli.observe.results import Steady

# Up to so many nodes, which take half a second, a walk is preferred to a sampled peak or to a
# missed tolerance.
_AFFORDABLE = 50_000_000


class Strides(Evolution):
    """The evolution through legs that follow each other, by strides wherever those converge.

    Making one already finds the maps of its strides, since only they can tell.
    """

    _sure_peaks = _for_slopes = False

    def __init__(
        self, generator: Generator, start: Parameter, stop: Parameter, tolerance: float
    ) -> None:
        self._lay_out(Walk(generator, start, stop, tolerance), 0, thrifty=False)

    @classmethod
    def if_faster(
        cls, walk: Walk, outputs: int, sure_peaks: bool, for_slopes: bool = False
    ) -> "Strides | None":
        """The evolution by strides, unless it is as well to walk, for so many output times.

        `for_slopes`, it is taken even where only a walk meets the tolerance, but not on a torus.
        """
        members = walk.members
        if walk.plan.nodes * work_of_a_node(walk) * members < WORTH_AVOIDING:
            return None
        strides = object.__new__(cls)
        strides._sure_peaks, strides._for_slopes = sure_peaks, for_slopes
        strides._lay_out(walk, outputs, thrifty=True)
        legs = [leg.maps for leg in strides.legs if isinstance(leg, Leg)]
        # Strides round a little more. That must not be why a run misses its tolerance.
        error = sum(np.bincount(maps.stretches.member, maps.error).max() for maps in legs)
        radians = highest(np.abs(walk.system.splitting) * (walk.stop - walk.start))
        walks_error = ROUNDOFF * (radians + 1.5 * walk.plan.panels * walk.system.columns)
        misses = walks_error < goal_of(walk.tolerance) < 1.05 * error
        may_miss = for_slopes or walk.work * members > _AFFORDABLE
        return strides if legs and (may_miss or not misses) else None

    def _lay_out(self, walk: Walk, outputs: int, thrifty: bool) -> None:
        """Unless it is `thrifty`, it takes strides even where they cost more than the walk."""
        self.generator, self.tolerance, self._whole = walk.generator, walk.tolerance, walk
        self.start, self.stop = walk.start, walk.stop
        self.members = walk.members
        self.legs: list[Leg | Walk] = [walk]
        generator, plan = walk.generator, walk.plan
        if generator.baths:
            return
        segments = runs_of(plan.segment_of)
        legs = [slow_leg(walk, *segment, outputs, thrifty) for segment in segments]
        # Near a low ratio two tones are also slow, but may turn the state too fast for the peak.
        alone = self.members == len(legs) == 1 and not self._for_slopes
        alone = alone and all(isinstance(term, Wave) and term.is_tone for term in generator.terms)
        unsure = alone and (not legs[0] or spacing_of_samples(legs[0].maps).min() < 0)
        if unsure and (leg := torus_leg(walk, outputs, thrifty)):
            self.legs = [leg]
        elif any(legs):
            self.legs = []
            for walked, run in groupby(zip(legs, segments, strict=True), lambda pair: not pair[0]):
                own, spans = zip(*run, strict=True)
                ends = ends_of(walk, spans[0][0], spans[-1][1])
                self.legs += [walk.between(*ends, plan.tolerance / len(legs))] if walked else own

    @property
    def work(self) -> float:
        return sum(
            leg.work if isinstance(leg, Walk) else leg.work / self.members for leg in self.legs
        )

    @property
    def segments(self) -> float:
        return self._whole.segments + 60 * len(self.notes) * len(self.legs)

    @property
    def notes(self) -> list[str]:
        return [leg.note for leg in self.legs if isinstance(leg, Leg)][:1]

    def at(
        self,
        times: Reals | None = None,
        probes: Sequence[Probe] = (),
        progress: Progress = unreported,
        steady: Steady | None = None,
        flows: Sequence[Flow] = (),
    ) -> Maps:
        members, knots = self.members, self._whole.plan.knots
        ascending, as_asked = in_order(knots[-1:] if times is None else times)
        states = [np.asarray(probe.state, complex).reshape(2, -1) for probe in probes]
        widths = [np.size(x) for probe in probes for x in (*probe.weights, probe.offset)]
        wider = max([ascending.shape[1], *widths, *(x.shape[1] for x in states)]) > members
        if flows or wider or any(probe.coherent for probe in probes):
            return self._whole.at(times, probes, progress, steady, flows)
        may_sample = members == 1 and self._whole.work > _AFFORDABLE and not self._sure_peaks

        def through(leg: Leg | Walk, until: Reals, so_far: Complexes) -> Maps:
            entering = [
                probe._replace(state=applied(so_far, state))
                for probe, state in zip(probes, states, strict=True)
            ]
            if isinstance(leg, Walk):
                return leg.at(until, entering)
            return leg.at(until, entering, may_sample)

        maps = self.joined(ascending, through, self.generator.columns, progress)
        return maps._replace(values=maps.values[:, :, as_asked])

    def joined(
        self,
        ascending: Reals,
        through: Callable[[Leg | Walk, Reals, Complexes], Maps],
        width: int,
        progress: Progress,
    ) -> Maps:
        """The maps of the whole run, from those `through` each leg.

        That gets the times in the leg, with its stop as the last, and the maps up to its start.
        """
        members, columns = self.members, self.generator.columns
        so_far = unchanged(columns, width, members)
        values = so_far[:, :, None].repeat(len(ascending), axis=2)
        (handed_on, within), peaks = np.zeros((2, members)), list[Peaks]()
        for done, leg in enumerate(self.legs, 1):
            walk = leg if isinstance(leg, Walk) else leg.whole
            begun = ascending > walk.start
            own = (begun & (ascending <= walk.stop)).any(axis=1)
            until = np.vstack([ascending[own] + np.zeros(members), walk.stop + np.zeros(members)])
            maps = through(leg, np.clip(until, walk.start, walk.stop), so_far)
            timing = leg.plan.timing_error if isinstance(leg, Walk) else 0.0  # it counts once
            reached = chained(maps.values, so_far[:, :, None], columns)
            values[:, :, own] = np.where(begun[own], reached[:, :, :-1], values[:, :, own])
            so_far, handed_on = reached[:, :, -1], handed_on + maps.end_error - timing
            within = np.maximum(within, maps.error - maps.end_error)
            peaks += [maps.peaks] if len(maps.peaks.height) else []
            progress(done / len(self.legs))
        handed_on += self._whole.plan.timing_error
        error, end_error = np.fmin([handed_on + within, handed_on], WORST)
        if not peaks:
            return Maps(values, error, end_error, Peaks.stacked([]))
        heights, when, sampled = zip(*peaks, strict=True)
        (height,), (time,), _ = Peaks(np.array(heights), np.array(when)).first_highest()
        return Maps(values, error, end_error, Peaks(height, time, any(sampled)))
