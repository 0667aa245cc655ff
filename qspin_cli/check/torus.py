"""The steady state under two tones that have no common period, over the phases of both.

One period of one tone is integrated from even phases θ of the other, which it advances by α. The
steady state is the function with ρ(θ + α) = M(θ)·ρ(θ). However it is found, its error is what it
leaves of that equation, times the number of periods that the channel remembers.
"""

import math
from typing import NamedTuple

import numpy as np

from qspin_cli.check.drives import turn
from qspin_cli.check.integrator import along_rows
from qspin_cli.check.strides import two_tones
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import ANGLE
from qspin_cli.maths.arrays import Reals

# The numbers of phases that are tried, and the most values of a state, for the sake of memory.
_PHASES, _MOST_VALUES = 2 ** np.arange(5, 13), 2**21
# The channel is doubled until so little is left of a state, and so often at most.
_FORGOTTEN, _MOST_DOUBLINGS = 1e-15, 50


class Settled(NamedTuple):
    """The steady state (1, x, y, z), shape (4, time, θ), at even times through the period."""

    state: Reals
    period: float
    error: float

    def mean(self, values: Reals) -> tuple[float, float]:
        """The mean over both phases of values (time, θ), and its error from coarser grids."""
        mean = float(values[:-1].mean())
        coarser = (values[i:-1:2, j::2].mean() for i in (0, 1) for j in (0, 1))
        return mean, 4 * float(max(abs(x - mean) for x in coarser))


def _at(values: Reals, count: int, angle: float = 0.0) -> Reals:
    """The lower half of a function's harmonics, at so many even phases that begin at an angle."""
    waves = np.fft.rfft(values, norm="forward")[..., : values.shape[-1] // 4]
    turned = np.multiply(waves, turn(angle, np.arange(waves.shape[-1], dtype=float)))
    return np.fft.irfft(turned, count, norm="forward")


def _fixed_point(channel: Reals, step: float) -> tuple[Reals, float, float]:
    """ρ(θ) for channels (4, 4, θ), what it leaves of its equation, and the periods remembered."""
    count, many, remembered = channel.shape[-1], channel, 1.0
    for level in range(_MOST_DOUBLINGS):
        if not _FORGOTTEN < (left := float(np.linalg.norm(many[1:, 1:], axis=(0, 1)).max())) < 2:
            break
        earlier = _at(many, count, -float(np.angle(turn(step, 2.0**level))))
        many, remembered = np.einsum("ijx,jkx->ikx", many, earlier), remembered * (1 + min(left, 1))
        many[0] = np.eye(4)[0, :, None]
    state = _at(many[:, 0], count, -step)
    residual = np.abs(np.einsum("ijx,jx->ix", channel, state) - _at(state, count, step)).max()
    return state, float(residual), remembered if left <= _FORGOTTEN else math.inf


def settled(system: CheckedSystem, budget: float) -> Settled | None:
    """None beyond the budget, or where the state is not unique."""
    if not (periods := two_tones(system, 0.0, 0.0)):
        return None
    times = np.linspace(0, periods.period, 1 + 2 * math.ceil(periods.radians / ANGLE / 2 + 4))
    for periods.phases in _PHASES.tolist():
        if (budget := budget - periods.phases * periods.work) < 0:
            return None
        restarted, starts = periods.rows(periods.nodes(1))
        found, errors = along_rows(restarted, starts[:, None] + times)
        maps = found.real
        error = float(errors.max() + 2 * periods.radians * math.ulp(starts[-1]) / periods.period)
        if np.abs(_at(maps[:, :, -1], periods.phases) - maps[:, :, -1]).max() <= error:
            break
    step = float(periods.x_of(np.ones(1))[0])
    for count in _PHASES[periods.phases <= _PHASES].tolist():
        state, residual, remembered = _fixed_point(_at(maps[:, :, -1], count), step)
        if (residual <= error and remembered < math.inf) or 2 * count * len(times) > _MOST_VALUES:
            break
    if not (error := 2 * (residual + 2 * error) * (1 + remembered)) < 1:
        return None
    later = sum(_at(maps[:, k], count) * state[k] for k in range(4))
    return Settled(np.concatenate([state[:, None], later], axis=1), periods.period, error)
