"""The varied keys of a case as one vector of reals, in the order of their derivatives."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError, Problems
from qspin_cli.case.tables.samples import with_values
from qspin_cli.case.variables import (
    AllowedRange,
    admissible,
    followers,
    is_samples,
    may_be_complex,
    own_bounds,
    owner,
    value_at,
)
from qspin_cli.jobs.motions import Variable
from qspin_cli.maths.arrays import Flags, Numbers, Reals

# The values for which a case stays valid while a search varies it.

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


# A key is moved off an edge by this share of its value: too little to matter, yet far above the
# grain within which two times count as the same.
_NUDGE = 1e-6


def _present(case: Case, name: str) -> Numbers:
    if not is_samples(name):
        return np.array([+value_at(case, name)])
    term = owner(case, name)[0]
    return np.array(term.samples.values(timed=term.dt is None))


def as_point(case: Case, values: Mapping[str, Any]) -> dict[str, Any]:
    """Values by key, as `Case.at` takes them."""
    point = dict(values)
    for name in filter(is_samples, values):
        term = owner(case, name)[0]
        point[name] = with_values(term.samples, values[name], timed=term.dt is None)
    return point


def is_normalised(case: Case, samples: str) -> bool:
    """Whether a table is scaled to an area or an angle."""
    term = owner(case, samples)[0]
    return term.area is not None or getattr(term, "angle", None) is not None


def validated(case: Case, values: Mapping[str, Any]) -> Case:
    """The case with these values. Raises InputError if it is not valid."""
    point = as_point(case, values)
    case, inner = case.at(**point), [name for name in point if "." in name]
    if point and all(is_samples(name) and not is_normalised(case, name) for name in point):
        return case  # any finite samples will do
    for name in inner:
        case = with_value(case, name, point[name], validate=True)
    return case if inner else replace(case)


class Unknowns:
    """The vector of a search, with its first guess and its bounds.

    `points` are the robust values or the data's axes. Raises InputError, under the key's name, for
    a first guess outside its bounds.
    """

    def __init__(
        self,
        case: Case,
        vary: Sequence[tuple[str, AllowedRange]],
        complex: bool = False,
        pin_ends: bool = False,
        points: Mapping[str, Reals] | None = None,
    ) -> None:
        self.names = [name for name, _ in vary]
        self.variables = [Variable(n, complex and may_be_complex(case, n)) for n in self.names]
        self._first = {name: _present(case, name) for name in self.names}
        self.places, problems, parts = dict[str, slice](), Problems(), list[Reals]()
        for (name, bounds), (_, imaginary) in zip(vary, self.variables, strict=True):
            first = self._first[name]
            rows = np.empty((3, 1 + imaginary, len(first)))  # the guess, and its two bounds
            rows[0] = [first.real, first.imag][: 1 + imaginary]
            rows[1], rows[2] = allowed_range(case, name, bounds, self.names, points or {})
            if pin_ends and is_samples(name):
                term = owner(case, name)[0]
                unused = term.interpolation == "step" and term.dt is None  # it only ends the table
                rows[:, :, [0, -1, -1 - unused]] = 0
            with problems.under(name):
                _check_guess(rows, bounds, is_samples(name))
            begin = sum(part.shape[1] for part in parts)
            parts.append(rows.reshape(3, -1))
            self.places[name] = slice(begin, begin + parts[-1].shape[1])
        problems.raise_any()
        self.guess: Reals
        self.guess, self.low, self.high = np.hstack(parts)
        self.given = np.array([bounds for _, bounds in vary]).T  # by key, as the user has them
        self.is_number = self.spread_out(np.array([not is_samples(n) for n in self.names]))

    def spread_out(self, by_key: Any) -> Any:
        """An array with an entry for each key, as one with an entry for each unknown."""
        return by_key.repeat([place.stop - place.start for place in self.places.values()])

    def labels(self) -> list[str]:
        """A name for each unknown."""
        return [
            f"{name}[{k}]" if is_samples(name) else name
            for name, place in self.places.items()
            for k in range(place.stop - place.start)
        ]

    def lowered(self, x: Reals, which: Flags) -> Reals:
        """The vector with some numbers a hair lower, for derivatives on the shrinking side."""
        lower = np.maximum(x - _NUDGE * np.where(x, np.abs(x), 1.0), self.low)
        return np.where(which & self.is_number, lower, x)

    def turn(self, change: Reals, scales: Reals) -> float:
        """About the most radians by which a change of the vector turns the state."""
        sizes = [np.abs(change[place]).mean() for place in self.places.values()]
        return float(scales @ sizes)

    def values(self, x: Reals) -> dict[str, Any]:
        """The values by key. An imaginary part that is not varied stays as it is."""
        found = {}
        for name, imaginary in self.variables:
            own, first = x[self.places[name]], self._first[name]
            rest = own[len(first) :] if imaginary else first.imag
            value = own[: len(first)] + 1j * rest if rest.any() else own[: len(first)].copy()
            found[name] = value if is_samples(name) else value.item()
        return found

    def by_key(self, x: Reals) -> dict[str, Any]:
        """The parts by key of a vector that is not of values, such as their errors."""
        return {n: x[at].copy() if is_samples(n) else x[at].item() for n, at in self.places.items()}

    def columns(self, xs: Reals) -> dict[str, Numbers]:
        """Many vectors, (vector, unknown), as an array for each key. None may be samples."""
        return {
            name: xs[:, at.start] + (1j * first.imag if np.iscomplexobj(first) else 0.0)
            for (name, at), first in zip(self.places.items(), self._first.values(), strict=True)
        }

    def steps(self, scales: Reals) -> Reals:
        """For each unknown, the change that turns the state by about a radian.

        `scales` are the variables' ∫‖∂A‖. For samples, it is the length of their joint step.
        """
        steps = np.empty(len(self.guess))
        for (_, imaginary), at, scale in zip(
            self.variables, self.places.values(), scales, strict=True
        ):
            count, parts = at.stop - at.start, 1 + imaginary
            natural = np.sqrt(count * parts) / scale if scale > 0 and count > parts else 0.0
            natural = natural or (1 / scale if scale > 0 else np.abs(self.guess[at]).max() or 1.0)
            width = (self.high[at] - self.low[at]).max() * np.sqrt(count)
            steps[at] = min(natural, width or natural)
        return steps


def _check_guess(rows: Reals, bounds: AllowedRange, samples: bool) -> None:
    guess, low, high = rows
    if len(outside := np.argwhere((guess < low) | (guess > high))):
        part, index = outside[0]
        what = f"sample {index} of the first guess" if samples else "the first guess"
        raise InputError(
            f"{'the imaginary part of ' * part}{what} is {guess[part, index]:g}, outside the bounds"
            f" {bounds}; widen them, or change the value in the case"
        )
    if not (low < high).any():
        raise InputError("has no room to vary; widen its bounds, or give the table more samples")
