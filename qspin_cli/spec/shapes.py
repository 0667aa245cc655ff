"""The shapes that a term may have, and the keys of each.

To add a shape, add an entry with its `formula`, in t and the term's keys:

    "lorentzian": ShapeKeys(("width",), ("area",), "1/(1 + ((t - center)/width)^2)", "pi*width"),

It then works wherever `shape: formula` does. A key that no shape has yet also needs a line in
`drives.Term`.
"""

from typing import NamedTuple


class ShapeKeys(NamedTuple):
    """The keys that a shape needs and allows, and its envelope if that is a formula."""

    needs: tuple[str, ...] = ()
    may_have: tuple[str, ...] = ()
    formula: str | None = None  # None if the solver and the ODE check each have code for it
    area: str | None = None  # of that formula over all time

    @property
    def keys(self) -> tuple[str, ...]:
        return self.needs + self.may_have


SHAPES = {
    "constant": ShapeKeys(),
    "ramp": ShapeKeys(),
    "gaussian": ShapeKeys(("sigma",), ("area", "drag")),
    "sech": ShapeKeys(("width",), ("area", "drag")),
    "square": ShapeKeys(("start", "stop"), ("area",)),
    "table": ShapeKeys(
        may_have=(
            *("area", "file", "samples", "columns", "degrees", "interpolation"),
            *("dt", "time_scale", "delay"),
        )
    ),
    "formula": ShapeKeys(("expression",), ("area", "start", "stop", "delay", "period")),
}
