"""Points of a case, and the realizations of its noise, in batches that the engine takes at once."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qspin_cli.case.case import Case
from qspin_cli.case.noise import AUTO
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.variables import can_be_batched
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.noise.realizations import Realizations, with_seed_and_modes

_MOST_MEMBERS = 256


class PointBatch(NamedTuple):
    """Some points without noise, or one point with all its realizations in groups."""

    rows: slice  # of the points
    point: dict[str, Any]  # for `Case.at`
    groups: list[Reals | None]  # of Z, or a lone None

    @property
    def size(self) -> int:
        return int(self.rows.stop - self.rows.start)


def settled(case: Case) -> Case:
    """A search needs the same realizations at each of its steps."""
    if case.noise and case.noise.realizations == AUTO:
        message = "cannot be auto in a search, which uses the same ones throughout; give a number"
        raise InputError(Problem(message, ("noise", "realizations")))
    return with_seed_and_modes(case)


def batches(
    case: Case, points: Mapping[str, Numbers], most: int = _MOST_MEMBERS
) -> Iterator[PointBatch]:
    """`points` has an array for each key, or is empty for the case itself."""
    count = len(next(iter(points.values()), [0]))
    if count > 1 and not case.noise and all(can_be_batched(case, name) for name in points):
        for first in range(0, count, most):
            rows = slice(first, min(first + most, count))
            yield PointBatch(rows, {name: x[rows] for name, x in points.items()}, [None])
        return
    for index in range(count):
        point = {name: x[index].item() for name, x in points.items()}
        groups: list[Reals | None] = [None]
        if case.noise:
            source, total = Realizations(case.at(**point)), case.noise.count
            ranges = (
                range(k, min(k + _MOST_MEMBERS, total)) for k in range(0, total, _MOST_MEMBERS)
            )
            groups = [source.coefficients(indices) for indices in ranges]
        yield PointBatch(slice(index, index + 1), point, groups)
