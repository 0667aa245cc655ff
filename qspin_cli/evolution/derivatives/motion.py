"""What a key moves. Its derivative reaches each number here as the slope of a `Dual`."""

from typing import Any, NamedTuple

from qspin_cli.maths.arrays import Complexes
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave


class Turn(NamedTuple):
    """An ideal pulse, with ∫H12 = ½·angle·exp(i·phase)."""

    time: Any
    angle: Any
    phase: Any


class Motion(NamedTuple):
    """The Hamiltonian and the times of a run, as one key changes."""

    generator: Generator  # without the ideal pulses ...
    turns: list[Turn]  # ... which are these, in the same order
    start: Any
    times: Any  # (time, member or 1), ascending


class FreeWave(NamedTuple):
    """A wave whose envelope is a table, and is linear in the samples."""

    wave: Wave
    on_level: bool
    # If it is divided by its area or its integral, the gradient of the logarithm of that: by each
    # real part, plus i times by each imaginary part. Shape (sample, member or 1).
    norm: Complexes | None


class FreeSamples(NamedTuple):
    """Each sample of a table as a key of its own. A step's table is in one wave for each repeat."""

    waves: list[FreeWave]
    count: int  # type: ignore[assignment]
    imaginary: bool  # whether the imaginary parts follow the real ones, as further keys

    @property
    def keys(self) -> int:
        return self.count * (1 + self.imaginary)
