"""The points of a scan at which its linked values are extreme.

Every limit on a key is an interval, so plain axes are valid if their ends are. A link such as
sin(tau) need not be monotonic, so it is worked out at every point, and its extremes stand for all.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qspin_cli.spec import links, numbers
from qspin_cli.spec.paths import sections_in
from qspin_cli.spec.scans import ScanRequest
from qspin_cli.spec.section import Section

# The scan is gone through in batches of about so many numbers, which bounds the memory.
_VALUES_AT_ONCE = 2**22


def extreme_points(
    scan: ScanRequest, at: Callable[..., Section], entries: int
) -> list[tuple[float, ...]]:
    """The points, each a value for every axis, at which some linked value is extreme.

    `at` gives the case at a batch of points. It has about `entries` linked values.
    """
    axes = [numbers.grid_values(grid) for _, grid in scan.axes]
    total, at_once = int(np.prod(scan.shape)), max(1000, _VALUES_AT_ONCE // entries)
    best: dict[object, tuple[float, tuple[float, ...]]] = {}
    for first in range(0, total, at_once):
        indices = np.unravel_index(np.arange(first, min(first + at_once, total)), scan.shape)
        points = [axis[index] for axis, index in zip(axes, indices, strict=True)]
        with np.errstate(all="ignore"):
            for label, measure in _measures(at(**dict(zip(scan.names, points, strict=True)))):
                where = int(measure.argmin())  # or the first that is undefined
                least = -np.inf if np.isnan(measure[where]) else float(measure[where])
                if label not in best or least < best[label][0]:
                    best[label] = least, tuple(float(x[where]) for x in points)
    return list(dict.fromkeys(point for _, point in best.values()))


def _measures(batch: Section) -> Iterator[tuple[object, Any]]:
    """Arrays over the batch, whose least entries mark the extremes."""
    for prefix, section in sections_in(batch):
        named = {name: getattr(section, name) for name in section.linked}
        for name, value in (named | dict(getattr(section, "parameters", None) or {})).items():
            if not isinstance(value, np.ndarray):
                continue
            size = abs(value)
            yield (prefix, name, "least"), value.real
            yield (prefix, name, "greatest"), -value.real
            yield (prefix, name, "smallest"), np.where(size > 0, size, np.inf)
            if np.iscomplexobj(value):
                yield (prefix, name, "largest"), -size
                yield (prefix, name, "imaginary"), -abs(value.imag)
            if isinstance(section.linked.get(name), links.LinkedWhole):
                yield (prefix, name, "whole"), links.is_whole(value)
        for index, margin in enumerate(section.margins()):
            if isinstance(margin, np.ndarray):
                yield (prefix, index), margin.real
