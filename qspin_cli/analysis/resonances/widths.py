"""Measures the widths of lines: the distance between the places where |z| = 1/√2.

z is a Floquet mode's mean ⟨σz⟩, which is 0 at a line's center and near ±1 far from it.
"""

import math

import numpy as np

from qspin_cli.analysis.resonances.detector import Detector, DetectorReading
from qspin_cli.analysis.resonances.line import (
    RESOLVED,
    Line,
)
from qspin_cli.analysis.resonances.roots import roots
from qspin_cli.maths.arrays import Integers, Reals

# How near z comes to ±1/√2 at half height, before a last secant step.
_HALF_HEIGHT = 3e-4
# The walk from a center to half height, in units of the line's `reach`: its first and last
# distances, and the least and largest factors between steps (empirical).
_FIRST_STEP, _LAST_STEP, _STRIDES = 1.05, 50.0, (1.25, 1.7)


def widths_of(detector: Detector, lines: list[Line]) -> Reals:
    """The full width of each resolved line.

    It is NaN for the others, and where |z| does not get back to 1/√2 on both sides before the next
    line of its kind.
    """
    widths = np.full(len(lines), math.nan)
    wanted = [index for index, line in enumerate(lines) if line.status == RESOLVED]
    if not wanted:
        return widths
    # Each line has two entries: one walks to the left, and one to the right.
    center, reach = (
        np.repeat([getattr(lines[i], name) for i in wanted], 2) for name in ("center", "reach")
    )
    label = np.repeat([lines[i].label for i in wanted], 2)
    reach *= np.tile([-1, 1], len(wanted))

    def excess(reading: DetectorReading) -> Reals:
        """0 at half height. For a line on its own, it is the distance in half-widths less 1."""
        z = np.minimum(reading.polarisation, 0.99)
        return np.asarray(z / np.sqrt(1 - z**2) - 1)

    # Walk outwards, in steps that aim just past half height, until that lies between two places.
    ends = np.zeros((2, len(center)))  # the last step short of half height, and the first past it
    values = np.array([[-1.0], [math.nan]]).repeat(len(center), 1)  # the excess at those
    climbing, step, side = np.arange(len(center)), np.full(len(center), _FIRST_STEP), None
    while len(climbing):
        reading = detector.read(center[climbing] + step * reach[climbing], label[climbing])
        side = np.sign(reading.detuning) if side is None else side
        same_line, value = np.sign(reading.detuning) == side[climbing], excess(reading)
        beyond = (value > 0).astype(int)
        ends[beyond, climbing] = step
        values[beyond, climbing] = np.where(same_line, value, math.nan)
        step = step * np.clip(1.1 / np.maximum(value + 1, 0.1), *_STRIDES)
        going = same_line & (value <= 0) & (step < _LAST_STEP)
        climbing, step = climbing[going], step[going]

    ok = np.flatnonzero(np.isfinite(values[1]))
    # Neither the place nor z is known to more than the noise allows.
    grain = np.maximum(_HALF_HEIGHT, np.spacing(np.abs(center[ok])) / np.abs(reach[ok]))

    def at(steps: Reals, which: Integers) -> tuple[Reals, Reals]:
        index = ok[which]
        return excess(detector.read(center[index] + steps * reach[index], label[index])), grain[
            which
        ]

    steps = np.full(len(center), math.nan)
    steps[ok] = roots(at, ends[:, ok], values[:, ok], grain)
    widths[wanted] = np.abs(steps * reach).reshape(-1, 2).sum(axis=1)
    return widths
