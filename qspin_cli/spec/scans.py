"""The `scan` key: one or two axes, and options."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from qspin_cli.spec import limits, links, numbers
from qspin_cli.spec.problems import Problems
from qspin_cli.spec.section import Section, flag, key

# Two axes come in this order, and other keys after these in the order written.
MAIN_AXES = ("omega0", "omega", "e0", "g", "S1")


def _axes(axes: Any) -> tuple[tuple[str, numbers.Grid], ...]:
    """Ranges that depend on parameters are read again, for their present values."""
    return links.tuple_of(
        links.tuple_of((name, numbers.grid(grid) if links.uses(grid) else grid))
        for name, grid in axes
    )


@dataclass(frozen=True, kw_only=True)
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
        """Reads the block, in which any key but an option is an axis. `scan_rules` checks them."""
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

    def plain(self) -> Any:
        options = super().plain()
        return dict(options.pop("axes")) | options
