"""A `sequence` as the check reads it: each step becomes a drive that acts only in its own time.

An ideal pulse becomes an *instant*: a square pulse that is a few steps of a double wide.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.drives import Term
from qspin_cli.case.paths import with_value
from qspin_cli.case.steps import Entry, Repeat, Step, Wait
from qspin_cli.check.drives import Drive, read_term
from qspin_cli.maths.arrays import Flags, Reals

_AXES = {"x": 0.0, "y": 0.5, "-x": 1.0, "-y": 1.5}  # in units of π

# An ideal pulse takes so many steps of double precision for each radian, which leaves room for its
# windows. It ends so many before its time.
_STEPS_PER_RADIAN, _EARLY = 16, 4


class Steps(NamedTuple):
    """A sequence as drives, in the order of time."""

    level: list[Drive]  # the detunings, with their signs turned
    pulses: list[Drive]  # those that have a duration
    ideal: list[Drive]
    instants: Reals  # (pulse, 2): when the ideal pulses begin and end
    due: Reals  # (pulse,): the times that they stand for

    def common_angle(self, start: float, times: Reals) -> Reals:
        """The phase that the detunings give to both states, from the start to the times.

        A detuning of state 1 is one of state 0 with the other sign, and this phase on both.
        """
        edges = np.array([drive.step for drive in self.level]).reshape(-1, 2)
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


NO_STEPS = Steps([], [], [], np.empty((0, 2)), np.empty(0))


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


def _phase(step: Step) -> float:
    """The phase of a step's carrier, which is minus the angle of its axis from x."""
    if step.axis is None:
        return step.phase or 0.0
    return -(math.pi * _AXES[step.axis] if isinstance(step.axis, str) else step.axis)


def _pulse(step: Step, start: float, stop: float, mistiming: float) -> Drive | None:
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
    drive = replace(read_term(term), step=(start, stop), mistiming=mistiming)
    if len(drive.cuts) < 2:
        return None
    if step.angle is None:
        return drive
    area = abs(drive.envelope.integral(drive.cuts))
    return replace(drive, height=step.angle / area / (2 if drive.rotating else 1))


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
        pulse = Drive((step.angle or 0.0) / (2 * width), frequency=step.frequency, rotating=True)
        mistiming = 2 * shift * (rate + abs(step.frequency))
        drives.append(replace(pulse, phase=_phase(step), step=(first, free), mistiming=mistiming))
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
        mistiming = 2 * math.ulp(max(abs(first), abs(last))) * (1 / (last - first) + rate)
        if step.detuning:
            level.append(Drive(-step.detuning, step=(first, last), mistiming=mistiming))
            strongest = max(strongest, abs(step.detuning))
        pulse = _pulse(step, first, last, mistiming) if isinstance(step, Step) else None
        if pulse and pulse.height:
            coupling.append(pulse)
            cuts = pulse.cuts
            strongest = max(strongest, float(np.max(pulse.size(cuts[:-1], cuts[1:]).peak)))
    unit = 2 * math.ulp(max(abs(start), abs(float(now)), 1e-30))
    ideal = _instants(turns, start, unit, rate + 2 * strongest)
    edges = np.array([drive.step for drive in ideal]).reshape(-1, 2)
    return Steps(level, coupling, ideal, edges, np.array([time for _, time in turns]))
