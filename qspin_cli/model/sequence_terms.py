"""What a pulse sequence adds to the model: waves that last for one step, and repeats."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Parameter, Reals
from qspin_cli.maths.parameters import larger, smaller
from qspin_cli.model.terms import Support
from qspin_cli.model.wave import Wave

if TYPE_CHECKING:
    from qspin_cli.model.hamiltonian import Hamiltonian

# An ideal pulse is over this many steps of double precision before its time, so that an output time
# which differs from that by rounding still comes after it.
EARLY = 3


@dataclass(frozen=True)
class StepWave(Wave):
    """A wave that is 0 outside its step."""

    window: Support = (-math.inf, math.inf)

    @property
    def support(self) -> Support:
        (first, last), (start, stop) = self.envelope.support, self.window
        first = smaller(larger(first, start), stop)
        return first, larger(smaller(last, stop), first)

    @property
    def is_tone(self) -> bool:
        return False

    @property
    def repeating_frequencies(self) -> None:
        return None


@dataclass(frozen=True)
class IdealPulse(StepWave):
    """An instant turn, as a square pulse that is only a few steps of double precision wide."""


@dataclass(frozen=True)
class Detuning(StepWave):
    """A shift δ of S1 during one step.

    That is −δ on the level of state 0, which is this wave, and δ on both states, which only turns
    the `common_phase`.
    """


def common_phase(detunings: list[Detuning], start: Parameter, times: Reals) -> Reals:
    """∫δ from the start to the times (time, member or 1). The detunings follow each other."""
    rows = [(wave.amplitude.real, *wave.window) for wave in detunings]
    if not any(isinstance(x, np.ndarray) for row in rows for x in row):
        height, first, last = np.array(rows).T
        totals = np.cumsum(height * (last - first), dtype=np.longdouble).astype(float)

        def until(t: Parameter) -> Reals:
            k = np.minimum(last.searchsorted(t), len(last) - 1)
            return np.asarray(totals[k] - height[k] * (last[k] - np.clip(t, first[k], last[k])))

        return until(start) - until(times)
    total = np.zeros((1, 1))
    for amplitude, begins, ends in rows:
        total = total - amplitude * (np.clip(times, begins, ends) - np.clip(start, begins, ends))
    return total


class Mistiming(NamedTuple):
    """The error in U because the edges of steps are doubles. It is the sum of three parts."""

    own: Parameter = 0.0
    per_rate: Parameter = 0.0  # times the splitting and the rates of loss
    per_drive: Parameter = 0.0  # times the size of the terms that are not steps


class Block(NamedTuple):
    """A part of a sequence, which runs `count` times in a row. Its own time starts at 0."""

    start: float
    length: float
    count: int  # type: ignore[assignment]
    hamiltonian: "Hamiltonian"
    stop: float  # of one repeat in its own time: `length`, but above 0 if it has ideal pulses
    slip: float  # the error in U of a repeat, for each one before it, as the carriers drift
