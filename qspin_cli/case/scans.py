"""The `scan` key: its axes and options, and the points that stand for all others."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Self

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.paths import sections_in
from qspin_cli.case.problems import Problems
from qspin_cli.case.section import Section, flag, key
from qspin_cli.maths.arrays import Numbers, Reals

# Two axes come in this order, and other keys after these in the order written.
MAIN_AXES = ("omega0", "omega", "e0", "g", "S1")


# The scan is gone through in batches of about so many numbers, which bounds the memory.
_VALUES_AT_ONCE = 2**22


def _axes(axes: tuple[tuple[str, numbers.Grid], ...]) -> tuple[tuple[str, numbers.Grid], ...]:
    """Ranges that depend on parameters are read again, for their present values."""
    return links.tuple_of(
        links.tuple_of((name, numbers.grid(grid) if links.uses(grid) else grid))
        for name, grid in axes
    )


class ScanRequest(Section):
    """The `scan` key: the keys to scan with their values, and the scan's options."""

    EXAMPLE = "{omega0: 0.2:1.2:500}"

    axes: tuple[tuple[str, numbers.Grid], ...] = key(_axes, ())
    t_max: float | None = key(numbers.real)
    resonances: bool | None = key(flag)
    max_order: int | None = key(numbers.whole(1, limits.LINE_ORDER))
    min_width: float | None = key(numbers.non_negative)

    @classmethod
    def read(cls, value: object) -> Self:
        """Reads the block, in which any key but an option is an axis. The case checks those."""
        if not isinstance(value, Mapping):
            return super().read(value)
        options = {
            name: item for name, item in value.items() if name in cls.key_names() and name != "axes"
        }
        problems, axes = Problems(), []
        for name in sorted(
            value, key=lambda n: MAIN_AXES.index(n) if n in MAIN_AXES else len(MAIN_AXES)
        ):
            if name not in options and value[name] is not None:
                with problems.under(str(name)):
                    axes.append((str(name).removeprefix("parameters."), numbers.grid(value[name])))
        problems.raise_any()
        return cls(axes=tuple(axes), **options)

    def _check(self, problems: Problems) -> None:
        if not self.axes:
            problems.add(
                "", f"has no range to scan; give one, as in {self.EXAMPLE} or --omega0 0.2:1.2:500"
            )
        elif len(set(self.names)) < len(self.names):
            problems.add("", f"has one axis twice ({', '.join(self.names)}); keep one of them")
        elif len(self.axes) > 2:
            problems.add(
                "",
                f"has {len(self.axes)} axes ({', '.join(self.names)}); scan one or two, and fix the"
                " others",
            )
        elif (points := math.prod(self.shape)) > limits.GRID_POINTS:
            problems.add(
                "",
                f"has {points:,} points, and the limit is {limits.GRID_POINTS:,}; use a coarser"
                " grid, or split the range",
            )
        for name, grid in self.axes:
            low, _ = numbers.grid_ends(grid)
            if name in ("omega0", "omega") and low <= 0:
                problems.add(
                    name,
                    f"a frequency scan must stay above 0, but this reaches {low:g}; start it at a"
                    " small positive value",
                )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(grid) for _, grid in self.axes)

    def batches(self, size: int, names: Collection[str]) -> Iterator[dict[str, Reals]]:
        """All combinations of the values of these axes, `size` of them at a time."""
        axes = {name: numbers.grid_values(grid) for name, grid in self.axes if name in names}
        shape = [len(values) for values in axes.values()]
        total = math.prod(shape)
        for first in range(0, total, size):
            indices = np.unravel_index(np.arange(first, min(first + size, total)), shape)
            yield {name: axes[name][index] for name, index in zip(axes, indices, strict=True)}

    def plain(self) -> dict[str, object]:
        options = super().plain()
        axes: dict[str, object] = dict(options.pop("axes"))
        return axes | dict(options)


def extreme_points(
    scan: ScanRequest, at: Callable[..., Section], entries: int
) -> list[tuple[float, ...]]:
    """The points, each a value for every axis, at which some linked value is extreme.

    Every limit on a key is an interval, so plain axes are valid if their ends are. A link such as
    sin(tau) need not be monotonic, so it is worked out at every point, and its extremes stand for
    all. `at` gives the case at a batch of points. It has about `entries` linked values.
    """
    best: dict[object, tuple[float, tuple[float, ...]]] = {}
    for points in scan.batches(max(1000, _VALUES_AT_ONCE // entries), scan.names):
        with np.errstate(all="ignore"):
            for label, measure in _measures(at(**points)):
                where = int(measure.argmin())  # or the first that is undefined
                least = -np.inf if np.isnan(measure[where]) else float(measure[where])
                if label not in best or least < best[label][0]:
                    best[label] = least, tuple(float(x[where]) for x in points.values())
    return list(dict.fromkeys(point for _, point in best.values()))


def _measures(batch: Section) -> Iterator[tuple[object, Numbers]]:
    """Arrays over the batch, whose least entries mark the extremes."""
    for prefix, section in sections_in(batch):
        named = {name: getattr(section, name) for name in section.linked}
        for name, value in (named | dict(getattr(section, "parameters", None) or {})).items():
            if not isinstance(value, np.ndarray) or not value.ndim:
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
        for index, limit in enumerate(section._limits()):
            if np.ndim(limit.margin):
                yield (prefix, index), np.asarray(limit.margin).real
        for index, landmark in enumerate(getattr(section, "_landmarks", ())):
            if np.ndim(landmark):
                yield (prefix, "landmark", index), landmark.real
