"""The check's own reading of a `sequence`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.drives import Term
from qspin_cli.case.paths import with_value
from qspin_cli.case.steps import Entry, Repeat, Step, Wait
from qspin_cli.check.drives import Drive, Envelope, FlatEnvelope, Size, read_term
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Reals

_AXES = {"x": 0.0, "y": 0.5, "-x": 1.0, "-y": 1.5}  # in units of π

# An ideal pulse takes so many steps of double precision for each radian, which leaves room for its
# windows. It ends so many before its time.
_STEPS_PER_RADIAN, _EARLY = 16, 4

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


@dataclass(frozen=True, kw_only=True)
class StepDrive(Drive):
    """A drive that acts only in its step."""

    cuts: Reals  # those of its envelope within the step, and the step's ends
    cost: float  # the angle that is lost because it is not exactly where it should be

    @property
    def frequencies(self) -> None:
        return None

    def size(self, left: Reals, right: Reals) -> Size:
        size = super().size(left, right)
        return size._replace(rounded_angle=size.rounded_angle + self.cost / ROUNDOFF)


def cuts_of(drive: Drive) -> Reals:
    """The times that no window may straddle. The first and last bound the drive's support."""
    return drive.cuts if isinstance(drive, StepDrive) else drive.envelope.cuts


class Steps(NamedTuple):
    """A sequence as drives. An ideal pulse is a very short one, called an instant."""

    level: list[Drive]  # the detunings, with their signs turned
    coupling: list[Drive]
    instants: Reals  # (pulse, 2): when the ideal pulses begin and end
    due: Reals  # (pulse,): the times that they stand for

    def common_angle(self, start: float, times: Reals) -> Reals:
        """The phase that the detunings give to both states, from the start to the times.

        A detuning of state 1 is one of state 0 with the other sign, and this phase on both.
        """
        edges = np.array([drive.envelope.cuts for drive in self.level]).reshape(-1, 2)
        if not len(edges):
            return np.zeros(len(times))
        turns = np.array([-drive.height.real for drive in self.level]) * np.diff(edges)[:, 0]
        totals = np.append(0, np.cumsum(turns, dtype=np.longdouble)).astype(float).repeat(2)[1:-1]
        angles = np.interp(np.append(start, times), edges.ravel(), totals)
        return np.asarray(angles[1:] - angles[0])

    def within_an_instant(self, times: Reals, at_start: bool = False) -> Flags:
        """Whether each time is inside an ideal pulse, or with `at_start` also at its start."""
        first, last = self.instants.T
        begun = first.searchsorted(times, "right" if at_start else "left")
        return np.asarray(begun > last.searchsorted(times, "right"))

    def after_instants(self, times: Reals) -> Reals:
        """Moves each time past the ideal pulses that are due by then, and out of any other."""
        first, last = self.instants.T
        ends = np.append(-math.inf, last)
        times = np.maximum(times, ends[self.due.searchsorted(times, "right")])
        return np.asarray(np.maximum(times, ends[first.searchsorted(times)]))


NO_STEPS = Steps([], [], np.empty((0, 2)), np.empty(0))


def copies(repeat: Repeat) -> Iterator[Sequence[Entry]]:
    """The steps of each pass through a repeat, with its index filled in."""
    for k in range(int(repeat.repeat)):
        yield links.relinked(repeat.steps, {repeat.index: float(k)} if repeat.index else {})


def in_turn(entries: Sequence[Entry]) -> Iterator[Step | Wait]:
    """Every step and wait in order, with the repeats written out."""
    for entry in entries:
        if isinstance(entry, Repeat):
            for steps in copies(entry):
                yield from in_turn(steps)
        else:
            yield entry


def _integral(envelope: Envelope, cuts: Reals) -> complex:
    """The envelope's integral between the outer cuts, by Gauss's rule on parts of a radian."""
    bandwidth = envelope.size(cuts[:-1], cuts[1:])[1]
    counts = np.ceil(1 + np.diff(cuts) * bandwidth).astype(int)
    width = (np.diff(cuts) / counts).repeat(counts)
    before = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    offset = (before + (1 + _NODES[:, None]) / 2) * width
    values = envelope.values(cuts[:-1].repeat(counts), offset) + 0 * offset
    return complex(_WEIGHTS @ values @ width / 2)


def _phase(step: Step) -> float:
    if step.axis is None:
        return step.phase or 0.0
    return -(math.pi * _AXES[step.axis] if isinstance(step.axis, str) else step.axis)


def _pulse(step: Step, start: float, stop: float, cost: float) -> Drive | None:
    """The drive of a step that has a duration, or None if its envelope lies outside it."""
    carried = bool(step.frequency or step.chirp)
    keys = {
        "center": (start + stop) / 2 if step.center is None else start + step.center,
        "phase": _phase(step),
        "rotating": step.rotating or not carried,
        "start": start,
        "stop": stop,
        "delay": start + (step.delay or 0.0),
        "amplitude": 1.0 if step.amplitude is None else step.amplitude,
    }
    term: Term = step
    for name, value in keys.items():
        term = with_value(term, name, value)
    drive = read_term(term)
    cuts = np.unique(np.clip(drive.envelope.cuts, start, stop))
    if len(cuts) < 2:
        return None
    height = drive.height
    if step.angle is not None:
        height = step.angle / abs(_integral(drive.envelope, cuts)) / (2 if drive.rotating else 1)
    return StepDrive(**vars(replace(drive, height=height)), cuts=cuts, cost=cost)


def _instants(
    turns: list[tuple[Step, float]], start: float, unit: float, rate: float
) -> list[Drive]:
    """The ideal pulses, as square pulses of a few `unit`s, each just before its time.

    Back from the last, each ends before the next begins. None begins before the start.
    """
    widths = [unit * math.ceil(_STEPS_PER_RADIAN * abs(step.angle or 0.0)) for step, _ in turns]
    firsts, free = [], math.inf
    for (_, time), width in zip(reversed(turns), reversed(widths), strict=True):
        free = min(free, (time // unit - _EARLY) * unit) - width
        firsts.append(free)
    drives, free = list[Drive](), -(-start // unit) * unit  # the start, rounded up
    for (step, time), first, width in zip(turns, reversed(firsts), widths, strict=True):
        first = max(first, free)
        free, shift = first + width, abs(time - first) + width
        drives.append(
            StepDrive(
                (step.angle or 0.0) / (2 * width),
                FlatEnvelope(first, free),
                step.frequency,
                _phase(step),
                rotating=True,
                cuts=np.array([first, free]),
                cost=2 * shift * (rate + abs(step.frequency)),
            )
        )
    return drives


def read_steps(entries: Sequence[Entry], start: float, rate: float) -> Steps:
    """The drives of a sequence that begins at `start`.

    `rate` bounds the size of the rest of H, which acts while a step is mistimed.
    """
    level, coupling, turns, now = list[Drive](), list[Drive](), [], Fraction(start)
    strongest = 0.0
    for step in in_turn(entries):
        first, now = float(now), now + Fraction(max(step.duration, 0))
        last = float(now)
        if last == first:
            if isinstance(step, Step) and step.angle:
                turns.append((step, first))
            continue
        cost = 2 * math.ulp(max(abs(first), abs(last))) * (1 / (last - first) + rate)
        if step.detuning:
            flat = FlatEnvelope(first, last)
            level.append(StepDrive(-step.detuning, flat, cuts=flat.cuts, cost=cost))
            strongest = max(strongest, abs(step.detuning))
        if isinstance(step, Step) and (pulse := _pulse(step, first, last, cost)) and pulse.height:
            coupling.append(pulse)
            cuts = cuts_of(pulse)
            strongest = max(strongest, float(np.max(pulse.size(cuts[:-1], cuts[1:]).peak)))
    unit = 2 * math.ulp(max(abs(start), abs(float(now)), 1e-30))
    ideal = _instants(turns, start, unit, rate + 2 * strongest)
    edges = np.array([drive.envelope.cuts for drive in ideal]).reshape(-1, 2)
    return Steps(level, coupling + ideal, edges, np.array([time for _, time in turns]))
