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
from qspin_cli.evolution.strides import Strides
from qspin_cli.evolution.strides.doubling import SlowMaps, members_during
from qspin_cli.evolution.strides.legs import Leg
from qspin_cli.evolution.strides.plans import tables_and_formulas
from qspin_cli.evolution.walk import Maps, Walk
from qspin_cli.maths.arrays import Complexes, Integers, Reals, highest
from qspin_cli.maths.dual import Dual
from qspin_cli.model.envelopes import Span

# Derivatives may leave out this many times the error of the maps. Otherwise the run is walked.
_LOOSER = 30.0
# A quadrature aims so many times below the error that the rounding of its times may cause.
_BELOW_ROUNDING = 1000
# The derivative by a frequency grows with time, so it needs a few coefficients even if H repeats.
_LEAST_SIZE = 8


def _widened(
    walk: Walk, member: Integers, times: Reals, keys: Sequence[Motion]
) -> tuple[Maps, Sensitivity]:
    """The maps of a walk of these members, with their derivatives as further columns."""
    moved = (members_during(key.generator, member, walk.start, walk.stop) for key in keys)
    motions = [Motion(generator, [], walk.start, times) for generator in moved]
    # The times of late nodes are rounded. To aim far below that would only cut panels without end.
    span = walk.start, walk.stop
    rounded = highest(Span(*span).grain * walk.plan.rate) / _BELOW_ROUNDING
    found = walk.between(*span, max(walk.tolerance, rounded)).derivative(times, motions)
    maps = walk.at(times)
    return maps._replace(values=np.concatenate([maps.values, *found.maps.slope], axis=1)), found


def _scaled(maps: Maps, units: Reals) -> Maps:
    """With the derivatives by each key multiplied by its unit."""
    factors = np.append(1.0, units).repeat(maps.values.shape[1] // (1 + len(units)))
    return maps._replace(values=maps.values * factors[:, None, None])


class _Reader:
    """Reads widened maps off walks. The first, which stands for so many periods, sets the units."""

    def __init__(self, keys: Sequence[Motion], periods: float) -> None:
        self._keys, self._periods, self.units = keys, periods, np.empty(0)

    def __call__(self, walk: Walk, member: Integers) -> Maps:
        maps, found = _widened(walk, member, np.atleast_2d(walk.stop), self._keys)
        if not len(self.units):
            self.units = found.scale * self._periods + 1e-300
        error = float((found.error / self.units).max())
        maps = maps._replace(error=maps.error + error, end_error=maps.end_error + error)
        return _scaled(maps, 1 / self.units)


def derivative_by_strides(
    walk: Walk,
    times: Reals,
    motions: Sequence[Motion | FreeSamples],
    progress: Progress = unreported,
) -> Sensitivity | None:
    """What `walk.derivative` gives, or None where strides cannot give it or would not pay."""
    keys = [motion for motion in motions if isinstance(motion, Motion)]
    if len(keys) < len(motions) or tables_and_formulas(walk):
        return None
    strides = Strides.if_faster(walk, len(times), sure_peaks=True, for_slopes=True)
    if strides is None or times.shape[1] > strides.members:
        return None
    generator, members, span = walk.generator, strides.members, Span(walk.start, walk.stop)
    widest = max(key.generator.members for key in keys)
    if widest > members or any(kicks_of(key, None, generator, span, members) for key in keys):
        return None
    (error, scale), converged = np.zeros((2, len(keys))), list[bool]()

    def through(leg: Leg | Walk, until: Reals, _: Complexes) -> Maps:
        if isinstance(leg, Walk):
            maps, found = _widened(leg, np.arange(members), until, keys)
            error[:], scale[:] = error + found.error, scale + found.scale
            return maps
        plain, stretches = leg.maps, leg.maps.stretches
        assert isinstance(plain, SlowMaps)
        read = _Reader(keys, np.bincount(stretches.member, stretches.count).max())
        widened = SlowMaps(
            plain.generator, stretches, plain.plan, max(plain.size, _LEAST_SIZE), read
        )
        converged.append(widened.left_out.max() <= _LOOSER * plain.error.max())
        maps = leg._replace(maps=widened).at(until, (), False)
        error[:], scale[:] = error + read.units * maps.error.max(), scale + read.units
        own = np.bincount(stretches.member, plain.error + widened.left_out, members).astype(float)
        return _scaled(maps, read.units)._replace(error=own, end_error=own)

    maps = strides.joined(times, through, generator.columns * (1 + len(keys)), progress)
    if not all(converged):
        return None
    value, *slopes = np.split(maps.values, 1 + len(keys), axis=1)
    # Each period's derivative stands between the maps before it and those after it.
    return Sensitivity(Dual(value, np.array(slopes)), error + 2 * maps.error.max() * scale, scale)
