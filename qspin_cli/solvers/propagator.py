"""What every solver returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from qspin_cli.maths.arrays import Complexes, Reals

# Called now and then with the fraction of the work that is done.
Progress: TypeAlias = Callable[[float], None]


def unreported(fraction: float) -> None:
    """The progress callback of a caller who does not want to know."""


@dataclass(frozen=True)
class Propagator:
    """The lab-frame U at a list of times, for each member of a batch."""

    U: Complexes  # (2, 2, t, member)
    error: Reals  # (member,): an estimate of the largest error in any entry, at any of the times
