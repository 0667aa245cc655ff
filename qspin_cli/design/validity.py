"""The values for which a case stays valid while a search varies it."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from qspin_cli.maths.arrays import Reals
from qspin_cli.spec.case import Case
from qspin_cli.spec.problems import InputError
from qspin_cli.spec.variables import (
    AllowedRange,
    admissible,
    followers,
    is_samples,
    own_bounds,
    value_at,
)

# In units of a parameter's first guess: how far off a limit is looked for, and how finely.
_FARTHEST, _FINEST = 1e6, 1e-12

# A limit that is not itself allowed is approached to this share of the way from the first guess.
_CLEARANCE = 1e-6

# A limit is fixed if it stays when the other keys change by this share, well above _FINEST.
_SHAKE = 1e-3


def ends_of(points: Mapping[str, Reals]) -> list[dict[str, float]]:
    """The combinations of each key's least and greatest value. Without keys, one empty point."""
    ends = [sorted({float(x.min()), float(x.max())}) for x in points.values()]
    return [dict(zip(points, row, strict=True)) for row in product(*ends)]


def allowed_range(
    case: Case, name: str, given: AllowedRange, varied: Collection[str], points: Mapping[str, Reals]
) -> AllowedRange:
    """The user's bounds, narrowed to what the key allows, or the keys that follow a parameter.

    `points` are the robust values or the data's axes, at all of which the case must be valid.
    """
    lows, highs = zip(
        *(own_bounds(case.at(**x), name, varied) for x in ends_of(points)), strict=True
    )
    own = AllowedRange(max(lows), min(highs))
    if following := followers(case, name):
        # A pulse of no duration is an ideal one, whose duration has no derivative.
        open_ended = any(path.endswith(".duration") for path in following)
        guess, fine = +value_at(case, name), partial(_is_fine, case, ends_of(points), name)
        shaken = [
            {other: value + sign * _SHAKE * (abs(value) or _SHAKE)}
            for other in varied
            if other != name and not is_samples(other)
            for value, sign in product([+value_at(case, other)], (1, -1))
        ]
        if isinstance(guess, float):
            own = AllowedRange(*(_limit(fine, guess, end, shaken, open_ended) for end in given))
    return AllowedRange(max(given.low, own.low), min(given.high, own.high))


def _is_fine(
    case: Case, points: list[dict[str, float]], name: str, value: float, others: Mapping[str, Any]
) -> bool:
    try:
        with np.errstate(all="ignore"):
            case = case.at(**{name: value, **others})
            return all(admissible(case.at(**point)).all() for point in points)
    except InputError:
        return False


def _limit(
    fine: Callable[[float, Mapping[str, Any]], bool],
    guess: float,
    end: float,
    shaken: list[dict[str, Any]],
    open_ended: bool,
) -> float:
    """The last valid value on the way to `end`, or `end` if no fixed limit lies before it."""
    size = abs(guess) or 1.0
    inside, outside = guess, end if math.isfinite(end) else math.copysign(_FARTHEST * size, end)
    if fine(outside, {}) or not fine(guess, {}):
        return end
    hair = math.copysign(_FINEST * size / 2, outside - inside)
    if inside * outside <= 0 and fine(-hair, {}) and not fine(hair, {}):  # the usual limit
        inside, outside = -hair, hair
    while abs(outside - inside) > 2 * _FINEST * max(size, abs(inside)):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if fine(middle, {}) else (inside, middle)
    for others in shaken:
        if fine(outside, others) or (fine(guess, others) and not fine(inside, others)):
            return end
    limit = round(inside, 9 - math.ceil(math.log10(max(size, abs(inside))))) + 0.0
    if open_ended or not fine(limit, {}):
        return limit + _CLEARANCE * (guess - limit) if limit != guess else guess
    return limit if (limit - guess) * hair >= 0 else guess


def check_not_following(case: Case, name: str, others: Collection[str], what: str) -> None:
    """Raises InputError if the key follows one of the others, as setting it would cut that link."""
    for other in others:
        derived = case.parameters.following([other]) if case.parameters else ()
        if other != name and (name in derived or name in followers(case, other)):
            raise InputError(
                f"depends on '{other}', {what}, and would no longer follow it; put a parameter of"
                " its own into its expression, and name that here"
            )
