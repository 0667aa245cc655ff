"""A leg of a run that goes by strides: its maps at any times, and its peaks.

An output time takes the maps of its number of periods, and a walk through a part of one more.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import applied
from qspin_cli.engine.sweep import TIE, Probe
from qspin_cli.evolution.peaks import Peaks
from qspin_cli.evolution.strides import peaks as stride_peaks
from qspin_cli.evolution.strides.doubling import (
    Doubled,
    Stretches,
    chained,
    members_of,
    mended,
    unchanged,
)
from qspin_cli.evolution.strides.peaks import Found
from qspin_cli.evolution.strides.torus_maps import TorusMaps
from qspin_cli.evolution.strides.torus_peaks import highest_periods
from qspin_cli.evolution.walk import Maps, Walk
from qspin_cli.maths.arrays import (
    Complexes,
    Flags,
    Integers,
    Parameter,
    Reals,
    larger,
    located,
)
from qspin_cli.model.wave import Detuning, common_phase

# In nodes without loss: the work of planning one period of a batch, of one map from a series, and
# of all the calls of a leg.
PER_PERIOD, PER_MAP, PER_LEG = 30, 12, 500_000
# A stride has at least 2^8 periods, so that its nodes are distinct.
FEWEST_LEVELS = 8
# A stride with its peak walks through about so many periods.
PERIODS_WALKED = 72
# Of the first round of the search for a peak, for the sake of memory.
_MOST_SAMPLES = 2**18
# And of the periods whose parts are walked in one batch.
_NODES_AT_ONCE = 2**17


class Leg(NamedTuple):
    """A part of a run that goes by strides."""

    whole: Walk  # through all of it
    maps: Doubled
    rest: Stretches  # what lies between the strides, and is walked
    cost: float  # of one period
    note: str

    @property
    def work(self) -> float:
        periods = (self.rest.stop - self.rest.start) / self.rest.period
        strides = len(self.maps.error) * PERIODS_WALKED * (self.cost + PER_PERIOD)
        return strides + self.cost * float(periods.sum())

    @property
    def _paces(self) -> tuple[Parameter, Parameter]:
        """Bounds on the coupling and on how fast loss changes a population, for each member."""
        whole, generator = self.whole, self.whole.generator
        coupling = range(len(generator.level), len(generator.level) + len(generator.coupling))
        drive: Parameter = 0.0
        loss: Parameter = 0.0
        for segment in generator.segments(whole.start, whole.stop):
            drive = larger(drive, sum(b.peak for k, b in segment.acting.items() if k in coupling))
            loss = larger(loss, 2 * whole.system.losses.during(segment).rate)
        return drive, loss

    @property
    def _tolerance(self) -> float:
        """Of a walk that is not repeated."""
        return self.whole.tolerance / (1 + len(self.rest.start) + len(self.maps.error))

    def at(self, times: Reals, probes: Sequence[Probe], may_sample: bool) -> Maps:
        """The maps at times (time, member) within the leg, of which the last is its stop."""
        strides, columns = len(self.maps.error), self.maps.generator.columns
        members, width = times.shape[1], self.maps.width
        both = Stretches.joined([self.maps.stretches, self.rest])
        # Each member's stretches in their order, (place, member), with −1 after the last.
        order = np.lexsort((both.start, both.member))
        place = np.arange(len(order)) - both.member[order].searchsorted(both.member[order])
        table = np.full((place.max() + 1, members), -1)
        table[place, both.member[order]] = order
        own = located(np.where(table < 0, np.inf, both.start[table]), times, "right") - 1
        rows = np.take_along_axis(table, np.maximum(own, 0), axis=0).ravel()

        asked = np.append(np.arange(len(order)), rows[rows >= 0])
        pieces, errors = self._from_start(
            both, asked, np.append(both.stop, times.ravel()[rows >= 0])
        )
        entering, so_far = (unchanged(columns, width, count) for count in (len(order), members))
        for row in table:
            entering[:, :, row[row >= 0]] = before = so_far[:, :, row >= 0]
            so_far[:, :, row >= 0] = chained(pieces[:, :, row[row >= 0]], before, columns)
        values, before = unchanged(columns, width, len(rows)), entering[:, :, rows[rows >= 0]]
        values[:, :, rows >= 0] = chained(pieces[:, :, len(order) :], before, columns)
        values = mended(self.maps.generator, values).reshape(2, width, *times.shape)
        detunings = [term for term in self.maps.generator.level if isinstance(term, Detuning)]
        if detunings and columns == 2:  # the short walks leave this out, as it would round
            values = values * np.exp(-1j * common_phase(detunings, self.whole.start, times))

        errors[:strides] += self.maps.error
        partial = np.zeros(members)
        error = np.bincount(both.member, errors[: len(order)], members).astype(float)
        np.maximum.at(partial, both.member[asked[len(order) :]], errors[len(order) :])
        entering = mended(self.maps.generator, entering)
        peaks = [self._peak(probe, both, entering, members, may_sample) for probe in probes]
        return Maps(values, error + partial, error, Peaks.stacked(peaks))

    def _from_start(self, both: Stretches, rows: Integers, times: Reals) -> tuple[Complexes, Reals]:
        """The maps from the starts of stretches to times in them, and the errors of their walks."""
        own, columns = both.part(rows), self.maps.generator.columns
        found, errors = np.empty((2, self.maps.width, len(rows)), complex), np.zeros(len(rows))
        strided, (n, rest) = rows < len(self.maps.error), np.divmod(times - own.start, own.period)
        found[:, :, strided] = self.maps.after(rows[strided], n[strided].astype(int))
        begun, at_once = np.flatnonzero(strided & (rest > 0)), 512 + int(_NODES_AT_ONCE / self.cost)
        for first in range(0, len(begun), at_once):
            part = begun[first : first + at_once]
            walk = self.maps.walk(rows[part], n[part].astype(int), rest[part], self._tolerance)
            partial = self.maps.read(walk, own.member[part])
            found[:, :, part] = chained(partial.values[:, :, 0], found[:, :, part], columns)
            errors[part] = partial.error
        for some, walk in self._walks(own._replace(stop=times), ~strided):
            partial = self.maps.read(walk, own.member[some])
            found[:, :, some], errors[some] = partial.values[:, :, 0], partial.error
        return found, errors

    def _walks(self, stretches: Stretches, chosen: Flags) -> list[tuple[Flags, Walk]]:
        """Through stretches that are no strides: the slivers before strides, and the others."""
        walks, sliver = [], stretches.end > stretches.start + 2**FEWEST_LEVELS * stretches.period
        for some, generator in (
            (chosen & sliver, self.maps.generator),
            (chosen & ~sliver, replace(self.whole.generator, mistiming=None)),
        ):
            if some.any():
                member, start, stop, *_ = stretches.part(some)
                walks.append(
                    (some, Walk(members_of(generator, member), start, stop, self._tolerance))
                )
        return walks

    def _peak(
        self, probe: Probe, both: Stretches, entering: Complexes, members: int, may_sample: bool
    ) -> Peaks:
        """The peak of a probe whose state (2, member) enters the leg."""
        strides, stretches = len(self.maps.error), self.maps.stretches
        state = np.broadcast_to(np.asarray(probe.state), (2, members))
        states, found = applied(entering, state[:, both.member]), list[Found]()

        def go_through(walk: Walk, member: Integers, entered: Complexes) -> None:
            own = members_of(probe._replace(state=()), member)._replace(state=entered)
            (height,), (time,), _ = walk.peak(own)
            found.append(Found(member, height, time))

        maps, entered = self.maps, probe._replace(state=state[:, 0])
        if isinstance(maps, TorusMaps) and len(n := highest_periods(maps, entered)):
            return _first_highest([stride_peaks.peaks_in(maps, probe, 0 * n, n, states)], members)

        # Members whose state changes too fast from period to period are walked, or sampled.
        spacing = stride_peaks.spacing_of_samples(self.maps)
        if isinstance(maps, TorusMaps):
            spacing[:] = -1
        samples = np.bincount(stretches.member, stretches.count / 2.0**spacing, members)
        periods = np.bincount(stretches.member, stretches.count, members)
        fast = samples * (self.cost + 2 * PER_PERIOD) > np.maximum(
            periods * self.cost, PER_LEG / members
        )
        fast |= (samples > _MOST_SAMPLES / members) | (np.bincount(both.member, None, members) == 0)
        fast[stretches.member[spacing < 0]] = True
        sampled = bool(may_sample and fast[0])
        if sampled:
            found += stride_peaks.sample(self.maps, probe, states[:, :strides])
        elif len(index := np.flatnonzero(fast)):
            whole = self.whole
            walk = Walk(
                *members_of((whole.generator, whole.start, whole.stop), index), whole.tolerance
            )
            go_through(walk, index, state[:, index])
        for some, walk in self._walks(both, np.arange(len(both.start)) >= strides):
            go_through(walk, both.member[some], states[:, some])
        if len(rows := np.flatnonzero(~fast[stretches.member])):
            best = _first_highest(found, members).height[0].clip(0)
            found += stride_peaks.narrow_down(
                self.maps, probe, rows, states[:, rows], spacing, best, self._paces
            )
        return _first_highest(found, members)._replace(sampled=sampled)


def _first_highest(found: list[Found], members: int) -> Peaks:
    """Each member's highest, with the earliest time at which it is tied. It is −inf without any."""
    height, time = np.full(members, -np.inf), np.full(members, np.inf)
    for each in found:
        np.maximum.at(height, each.member, each.height)
    for each in found:
        tied = each.height >= height[each.member] * (1 - TIE)
        np.minimum.at(time, each.member[tied], each.time[tied])
    return Peaks(height[None], time[None])
