"""Derivatives by strides, for keys that move no time and no jump.

The derivative of one period's map is as smooth in the period's number as the map is. So it rides
along as further columns, and is doubled by the product rule. Within a leg it is held in units of
∫‖∂A‖, so that one error estimate covers the maps and their derivatives.
"""

from collections.abc import Sequence

import numpy as np

from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.evolution.derivatives.motion import FreeSamples, Motion, kicks_of
from qspin_cli.evolution.derivatives.walk import Sensitivity
from qspin_cli.evolution.doubling import SlowMaps, members_of
from qspin_cli.evolution.peaks import Peaks
from qspin_cli.evolution.strides import Leg, Strides
from qspin_cli.evolution.walk import Maps, Walk
from qspin_cli.maths.arrays import Complexes, Integers, Reals
from qspin_cli.maths.dual import Dual
from qspin_cli.model.envelopes import Span

# The error of a derivative against ∫‖∂A‖, for each unit of that of the widened maps: its own, and
# that of the maps before it and after it.
_SPREADING = 3.0
# Derivatives may leave out this many times the error of the maps. Otherwise the run is walked.
_LOOSER = 30.0
# The derivative by a frequency grows with time, so it needs a few coefficients even if H repeats.
_LEAST_SIZE = 8


class _Reader:
    """Reads maps with their derivatives off walks. The first one sets the `units` of the keys."""

    def __init__(self, motions: Sequence[Motion], periods: float = 1.0) -> None:
        """The first walk stands for so many like it."""
        self._motions, self._periods, self.units = motions, periods, np.empty(0)

    def __call__(self, walk: Walk, member: Integers, times: Reals | None = None) -> Maps:
        times = (walk.stop + np.zeros(len(member)))[None] if times is None else times
        motions = [
            Motion(members_of(motion.generator, member), [], walk.start, times)
            for motion in self._motions
        ]
        plain, found = walk.at(times), walk.derivative(times, motions)
        if not len(self.units):
            self.units = found.scale * self._periods + 1e-300
        slopes = found.maps.slope / self.units[:, None, None, None, None]
        error = float((found.error / self.units).max())
        values = np.concatenate([found.maps.value, *slopes], axis=1)
        return Maps(values, plain.error + error, plain.end_error + error, plain.peaks)


def derivative_by_strides(
    walk: Walk,
    times: Reals,
    motions: Sequence[Motion | FreeSamples],
    progress: Progress = unreported,
) -> Sensitivity | None:
    """What `walk.derivative` gives, or None where strides cannot give it or would not pay."""
    keys = [motion for motion in motions if isinstance(motion, Motion)]
    if len(keys) < len(motions) or walk.system.sampled:
        return None
    strides = Strides.if_faster(walk, len(times), sure_peaks=True)
    if strides is None or times.shape[1] > strides.members:
        return None
    generator, members, span = walk.generator, strides.members, Span(walk.start, walk.stop)
    widest = max(key.generator.members for key in keys)
    if widest > members or any(kicks_of(key, None, generator, span, members) for key in keys):
        return None
    columns, scale, converged = generator.columns, np.zeros(len(keys)), list[bool]()

    def through(leg: Leg | Walk, until: Reals, _: Complexes) -> Maps:
        if isinstance(leg, Walk):
            read = _Reader(keys)
            maps = read(leg, np.arange(members), until)
        else:
            plain = leg.maps
            assert isinstance(plain, SlowMaps)
            periods = np.bincount(plain.stretches.member, plain.stretches.count).max()
            read = _Reader(keys, periods)
            widened = SlowMaps(plain.generator, plain.stretches, max(plain.size, _LEAST_SIZE), read)
            converged.append(widened.left_out.max() <= _LOOSER * plain.error.max())
            maps = leg._replace(maps=widened).at(until, (), False)
        scale[:] += read.units
        in_units = np.append(1.0, read.units).repeat(columns)[:, None, None]
        return maps._replace(values=maps.values * in_units, peaks=Peaks.stacked([]))

    maps = strides.joined(times, through, columns * (1 + len(keys)), progress)
    if not all(converged):
        return None
    value, *slopes = np.split(maps.values, 1 + len(keys), axis=1)
    return Sensitivity(Dual(value, np.array(slopes)), _SPREADING * maps.error.max() * scale, scale)
