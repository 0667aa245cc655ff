"""Whether baths in the instantaneous basis are within the range of that model.

The secular approximation needs rates that are small against the gap. To take the eigenstates of
H(t) as if they stood still needs an H that changes little in the time 1/gap. Both count only while
a bath is switched on. A jump of H is not a sweep: the bath sees one H before it and another after.
"""

from typing import NamedTuple, cast

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Flags, Parameter, Reals, count_members, larger
from qspin_cli.maths.dual import Dual, slope_of, value_of
from qspin_cli.model.baths import Bath
from qspin_cli.model.dressing import largest_gap, resolved, seen_by_baths, within_a_period
from qspin_cli.model.generator import Generator

# The most for rate/gap, and for |d field/dt|/gap². At the latter, a sweep through a crossing leaves
# its eigenstate with the probability exp(−2π) = 0.002.
MOST_RATE = MOST_SPEED = 0.25

# A bath is off below this share of its switch's peak, and a gap closed below this share of its own.
_OFF, _CLOSED = 1e-3, 1e-9


class Worst(NamedTuple):
    """The largest value of a ratio and its time, for each member."""

    ratio: Reals
    time: Reals

    def raise_to(self, ratios: Reals, times: Reals) -> None:
        """Takes in samples, which broadcast to the shape (node, piece, member)."""
        shape = (*times.shape[:2], len(self.ratio))
        ratios, times = (np.broadcast_to(x, shape).reshape(-1, shape[2]) for x in (ratios, times))
        best = ratios.argmax(axis=0), np.arange(shape[2])
        higher = ratios[best] > self.ratio
        self.ratio[higher], self.time[higher] = ratios[best][higher], times[best][higher]


class BathRange(NamedTuple):
    """How near a case, or each member of a batch, comes to the limits of the model."""

    rate: Worst  # the baths' fastest rate over the gap
    speed: Worst  # |d field/dt| over the square of the gap
    closing: Worst  # the largest gap over the present one, where H moves

    @property
    def outside(self) -> Flags:
        """For each member, whether it is outside the range."""
        return (self.rate.ratio > MOST_RATE) | (self.speed.ratio > MOST_SPEED)

    def warnings(self, member: int = 0) -> list[str]:
        """What a user should be told of one member. An ordinary one has nothing."""
        (rate, at_rate), (speed, at_speed), (closing, at_closing) = (
            (float(ratio[member]), float(time[member])) for ratio, time in self
        )
        if closing * _CLOSED > 1 and speed > MOST_SPEED:
            return [
                f"the gap closes at t = {round(at_closing, 9) + 0.0:.6g}, where the eigenstates"
                " that the baths use are not defined; open it with a coupling, or switch the baths"
                " off there"
            ]
        found = []
        if rate > MOST_RATE:
            how = "the gap is 0" if rate * _CLOSED > 1 else f"it is {rate:.2g} times the gap"
            found.append(
                f"the baths' rate is not small against the gap: near t = {at_rate:.4g} {how}, so"
                " the secular approximation may fail; weaken the baths, or use 'relaxation'"
            )
        if speed > MOST_SPEED:
            found.append(
                f"H changes too fast for baths in the instantaneous basis: near t = {at_speed:.4g}"
                f" |dH/dt| is {speed:.2g} times the square of the gap; sweep more slowly, or for a"
                " periodic drive use 'basis: floquet'"
            )
        return found


def bath_range(generator: Generator, start: Parameter, stop: Parameter | None) -> BathRange:
    """Judges the instantaneous baths from start to stop, or without a stop over one period."""
    members = max(generator.members, count_members(start, stop))
    found = BathRange(*(Worst(np.zeros(members), np.zeros(members)) for _ in range(3)))
    if not generator.switches:
        return found
    if not generator.blocks:
        _judge(seen_by_baths(generator), start, np.inf if stop is None else stop, 0.0, found)
    for block in generator.blocks:  # one repeat stands for all
        if (left := np.inf if stop is None else float(stop) - block.start) > 0:
            _judge(seen_by_baths(block.generator), 0.0, min(block.stop, left), block.start, found)
    return found


def _judge(
    generator: Generator, start: Parameter, stop: Parameter, origin: float, found: BathRange
) -> None:
    """Raises what is `found` to the worst in a span, whose times count from the origin."""
    stop = within_a_period(generator, start, stop)
    stop = np.where(np.isinf(stop), start, stop)[()]  # it has no steady state, and is refused
    segments = list(generator.segments(start, stop))
    top = largest_gap(generator, segments) + 1e-100
    peaks: dict[Bath, Parameter] = dict.fromkeys(generator.baths, 0.0)  # of the switches
    for segment in segments:
        for place in segment.acting.keys() & generator.switches.keys():
            bath = generator.switches[place]
            peaks[bath] = larger(peaks[bath], segment.acting[place].peak)
    for pieces, rates, _ in resolved(generator, start, stop):
        nodes = pieces.nodes()
        H = generator.noiseless.on(Instants(nodes.base, cast(Reals, Dual(nodes.offset))))
        gap, times = value_of(H.gap) + 1e-20 * top, nodes.since(-origin)
        speed = np.sqrt(sum(np.square(slope_of(component)) for component in H.field))
        total, on = np.zeros(1), np.zeros(1, bool)
        for (bath, peak), own in zip(peaks.items(), rates, strict=True):
            factor = bath.switched(nodes) * (pieces.halves > 0)
            total = total + factor * own.fastest
            on = on | ((factor > _OFF * peak) & (bath.strength > 0))
        found.rate.raise_to(total * on / gap, times)
        found.speed.raise_to(speed * on / gap**2, times)
        found.closing.raise_to(top * (on & (speed > 0)) / gap, times)
