"""How the check holds its numbers against the engine's: a difference, and what is allowed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Numbers, Parameter, Reals


class Values(NamedTuple):
    """Some numbers that the check has found, and the error of each."""

    value: Numbers
    error: Reals


class Difference(NamedTuple):
    """The largest difference between two solutions, and what their error estimates allow."""

    found: float
    allowed: float

    @property
    def agrees(self) -> bool:
        """Whether it is allowed. NaN is not."""
        return self.found <= self.allowed


def worst(differences: Iterable[Difference]) -> Difference:
    """The largest of those that disagree, or else of all."""
    return max(differences, key=lambda each: (not each.agrees, *each), default=Difference(0.0, 0.0))


def held_to(found: Parameter, allowed: Parameter) -> Difference:
    """The worst of some differences, each of which is held to its own limit."""
    found, allowed = np.asarray(found), np.asarray(allowed)
    if not (within := found <= allowed).size:
        return Difference(0.0, 0.0)
    if within.all():
        return Difference(float(found.max(initial=0)), float(allowed.max(initial=0)))
    found, allowed = (each[~within] for each in np.broadcast_arrays(found, allowed))
    return Difference(float(found.max()), float(allowed[found.argmax()]))


def where_known(ours: Values, theirs: Numbers) -> Difference | None:
    """The worst difference, leaving out what the check has as NaN. None if that is everything."""
    if not (known := ~np.isnan(ours.value)).any():
        return None
    return held_to(np.abs(ours.value - theirs)[known], ours.error[known])
