"""Tells a harmless singularity, as of sqrt(t) or sin(t)/t at 0, from one that has no value."""

import numpy as np

from qspin_cli.maths.expressions import Tree
from qspin_cli.maths.formulas.operations import Intervals, Values, of_rows, values_at

# Where a formula is sampled in an interval, as a share of it. This is the golden section, which is
# unlikely to meet a singularity at a round time.
OFF_CENTER = 0.382

# The next three settings are empirical. A singularity is looked at from these distances, in widths
# of its sliver. The nearest is far enough for the rounding in 0/0 to be small.
_DISTANCES = np.array([2.0**8, 2.0**14, 2.0**20])[:, None, None]

# A logarithm gains as much from each of those distances to the next, and a pole gains more. Gains
# below this share of the value are rounding.
_UNSLOWED, _FELT = 0.9, 1e-3

# A value within a sliver that is this many times those around it is a spike.
_SPIKE = 100

_REMEDY = "; change it, or keep it away from there with 'start' and 'stop'"


class Fault(ValueError):
    """A formula that cannot be followed. The text goes on from its name: '… is infinite at …'."""

    def __init__(self, text: str, row: int = 0) -> None:
        super().__init__(text, row)
        self.text, self.row = text, row

    def __str__(self) -> str:
        return f"a formula {self.text}"


def shown(time: float, span: float) -> str:
    """A time without the digits that only tell where a search stopped."""
    return f"t = {0.0 if abs(time) < 1e-13 * span else time:.10g}"


def refuse_undefined(tree: Tree, values: Values, spans: Intervals, suspects: Intervals) -> None:
    """Raises Fault if the formula has no value over a stretch of time.

    It has none in the middle of the `suspects`. If that is so at a single time only, it passes.
    """
    beside = suspects.middle + OFF_CENTER * suspects.half
    bad = ~np.isfinite(values_at(tree, of_rows(values, suspects.row), beside))
    if bad.any():
        row = int(suspects.row[bad].min())
        raise _undefined(tree, values, spans, row, float(beside[bad & (suspects.row == row)].min()))


def _undefined(tree: Tree, values: Values, spans: Intervals, row: int, time: float) -> Fault:
    """Goes back from a time without a value to where that begins."""
    own, early = of_rows(values, row), float(spans.left[row])
    overflows = np.isinf(values_at(tree, own, np.array(time)))
    for _ in range(10):  # each pass gains 6 bits
        times = np.linspace(early, time, 65)
        bad = ~np.isfinite(values_at(tree, own, times))
        first = int(np.append(bad[:-1] & bad[1:], True).argmax())
        early, time = times[max(first - 1, 0)], times[first]
    where = shown(time, float(spans.right[row] - spans.left[row]))
    return Fault(f"is {'infinite' if overflows else 'undefined'} from {where}{_REMEDY}", row)


def refuse_unbounded(tree: Tree, values: Values, spans: Intervals, slivers: Intervals) -> None:
    """Raises Fault if a sliver holds a pole, a logarithm or a spike.

    A sliver is an interval that is too short to be halved.
    """
    slivers = slivers.chosen(np.lexsort((slivers.left, slivers.row)))
    own, row = of_rows(values, slivers.row), slivers.row
    middle, width = slivers.middle, 2 * slivers.half
    times = middle + width * _DISTANCES * np.array([-1, 1])[:, None]  # (distance, side, sliver)
    inside = (spans.left[row] < times) & (times < spans.right[row])
    near, between, far = sizes = np.where(inside, abs(values_at(tree, own, times)), 0.0)
    grows = (between - far > _FELT * far) & (near - between > _UNSLOWED * (between - far))
    times = np.vstack(
        [np.linspace(slivers.left, slivers.right, 17), np.clip(0, slivers.left, slivers.right)]
    )
    within = np.nan_to_num(abs(values_at(tree, own, times)), posinf=0.0).max(axis=0)
    infinite = np.isinf(sizes).any(axis=0) | (grows & inside[-1])
    findings = {
        "is undefined at {}" + _REMEDY: np.isnan(sizes).any(axis=(0, 1)),
        "is infinite at {}" + _REMEDY: infinite.any(axis=0),
        "has a spike at {} that is too short for double precision; widen it, or move it nearer to"
        " t = 0": inside.any(axis=(0, 1)) & (within > _SPIKE * sizes.max(axis=(0, 1))),
    }
    for text, bad in findings.items():
        if bad.any():
            first = int(bad.argmax())
            where = shown(middle[first], float(2 * spans.half[row[first]]))
            raise Fault(text.format(where), int(row[first]))
