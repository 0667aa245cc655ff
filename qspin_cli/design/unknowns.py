"""The varied keys of one case or several as one vector of reals, and the values that it may take.

The vector has the order of the derivatives: key by key, and for each its real parts before any
imaginary ones. A table's samples are one key, and many unknowns.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from qspin_cli.case import expressions as links
from qspin_cli.case import numbers, variables
from qspin_cli.case.case import Case
from qspin_cli.case.kinds import typed_unit
from qspin_cli.case.numbers import AllowedRange
from qspin_cli.case.paths import is_samples, sections_in
from qspin_cli.case.problems import InputError, Problems
from qspin_cli.case.states import depends_on_H
from qspin_cli.case.tables.samples import with_values
from qspin_cli.case.units import Unit
from qspin_cli.case.variables import (
    can_be_batched,
    followers,
    may_be_complex,
    owner,
    value_at,
)
from qspin_cli.design.discs import Disc, keep_within
from qspin_cli.design.runs import nodes_of
from qspin_cli.jobs.observer import Variable
from qspin_cli.maths.arrays import Flags, Numbers, Reals
from qspin_cli.running.signals import raise_if_stopped

T = TypeVar("T", bound=np.generic)

# By key: a number, a table's samples, or one number for each member of a batch.
Values: TypeAlias = Mapping[str, complex | Numbers]

# In units of a key's first guess: how far off a limit is looked for, and how finely. A guess of 0
# gives no unit, and its limits are looked for between the two sizes.
_FARTHEST, _FINEST = 1e6, 1e-12
_SMALLEST, _LARGEST = 1e-60, 1e30

# A limit that is not itself allowed is approached to this share of the way from the first guess.
_CLEARANCE = 1e-6

# A limit is fixed if it stays when the other keys change by about this share.
_SHAKE = 1e-3

# A key is moved off an edge by this share of its value: too little to matter, yet far above the
# grain within which two times count as the same.
_NUDGE = 1e-6

# These keys set how fast the state is lost, and make no fringes.
_OF_LOSS = ("relaxation.", "noise.", "decay", "baths.", "average.")


def as_point(case: Case, values: Values) -> dict[str, object]:
    """Values by key, as `Case.at` takes them."""
    point = dict[str, object](values)
    for name in filter(is_samples, values):
        term = owner(case, name)[0]
        point[name] = with_values(term.samples, np.asarray(values[name]), timed=term.dt is None)
    return point


def is_free_table(case: Case, name: str) -> bool:
    """Whether the key is samples of H that are not scaled to an area or an angle."""
    if not (is_samples(name) and name.startswith(("level.", "coupling.", "sequence."))):
        return False
    term = owner(case, name)[0]
    return term.area is None and getattr(term, "angle", None) is None


def validated(case: Case, values: Values) -> Case:
    """The case with these values. Raises InputError if it is not valid."""
    if values and all(is_free_table(case, name) for name in values):
        return case.at(**as_point(case, values))  # any finite samples will do
    return variables.validated(case, as_point(case, values))


def corners_of(points: Mapping[str, Reals]) -> list[dict[str, float]]:
    """The combinations of each key's least and greatest value. Without keys, one empty point."""
    ends = [sorted({float(x.min()), float(x.max())}) for x in points.values()]
    return [dict(zip(points, row, strict=True)) for row in product(*ends)]


def check_not_following(case: Case, name: str, others: Collection[str], what: str) -> None:
    """Raises InputError if the key follows one of the others, as setting it would cut that link."""
    for other in others:
        derived = case.parameters.following([other]) if case.parameters else ()
        if other != name and (name in derived or name in followers(case, other)):
            raise InputError(
                f"depends on '{other}', {what}, and would no longer follow it; put a parameter of"
                " its own into its expression, and name that here"
            )


class Setting:
    """A case in a search, and those of the varied keys that it has.

    It must be valid at all the `points`, which are the robust values or the data's axes, and may
    not start after `earliest`.
    """

    def __init__(
        self,
        case: Case,
        names: Collection[str],
        points: Mapping[str, Reals] | None = None,
        earliest: float = math.inf,
    ) -> None:
        self.case, self.names, self._earliest = case, list(names), earliest
        self.corners = corners_of(points or {})
        # A row of data may be at the very start, which a run may end at only within a batch.
        self._batched_corners = [
            {n: np.array([x]) if can_be_batched(case, n) else x for n, x in corner.items()}
            for corner in self.corners
        ]
        self._all_corners = self._batched_corners
        if all(can_be_batched(case, name) for name in self.corners[0]):
            self._all_corners = [
                {n: np.array([c[n] for c in self.corners]) for n in self.corners[0]}
            ]
        # Whether it has rules that are no margins, such as that a formula has a value.
        has_formula = any(getattr(section, "link", None) for _, section in sections_in(case))
        self._has_other_rules = bool(has_formula or case.baths or depends_on_H(case.initial))

    def own(self, values: Values) -> Values:
        return {name: x for name, x in values.items() if name in self.names}

    def at(self, values: Values) -> Case:
        """The case with these values, which is not validated."""
        return self.case.at(**as_point(self.case, self.own(values)))

    @np.errstate(all="ignore")
    def margins(self, values: Values) -> Reals:
        """(margin, member): none is negative where the case is valid. NaN if it has no value."""
        try:
            case = self.at(values)
            is_a_batch = any(np.ndim(x) for n, x in self.own(values).items() if not is_samples(n))
            points = self._batched_corners if is_a_batch else self._all_corners
            corners = [case.at(**point) for point in points]
            found = [x for corner in corners for x in variables.margins(corner)]
        except InputError:
            return np.full((1, 1), math.nan)
        found.append(self._earliest - case.start)
        if not any(isinstance(x, np.ndarray) for x in found):
            return np.array(found)[:, None]
        each = np.array(np.broadcast_arrays(*map(np.atleast_1d, found)))
        return each if is_a_batch else each.min(axis=1, keepdims=True)

    def keeps_other_rules(self, values: Values) -> bool:
        try:
            return not self._has_other_rules or bool(validated(self.case, self.own(values)))
        except InputError:
            return False


class Unknowns:
    """The vector of a search in one case or several, with its first guess and its bounds.

    A key's guess is its first value in the cases that is not 0 or its default. Raises
    InputError, under the key's name, for a first guess outside its bounds.

    Attributes with an entry for each unknown:
        guess, low, high   the bounds are the user's, narrowed to what the case allows
        given              (low or high, unknown)  the user's alone
        is_number          and not a sample
        is_loss            it moves only rates of loss and strengths of noise
    """

    def __init__(
        self,
        settings: Sequence[Setting],
        vary: Sequence[tuple[str, AllowedRange]],
        complex: bool = False,
        pin_ends: bool = False,
        modulus: float | None = None,
    ) -> None:
        self.settings, self.names = settings, [name for name, _ in vary]
        having = {n: [own.case for own in settings if n in own.names] for n in self.names}
        self.variables = [Variable(n, complex and may_be_complex(having[n][0], n)) for n in having]
        self.are_free = all(is_free_table(case, n) for n in having for case in having[n])
        self.moved = {
            name: [path for case in cases for path in followers(case, name) or [name]]
            for name, cases in having.items()
        }
        self._first = {name: _first_guess(cases, name) for name, cases in having.items()}
        # By key, the units in which the guess or the bounds were typed.
        typed = ((name, _unit_of(having[name], name, bounds)) for name, bounds in vary)
        self.units = {name: unit for name, unit in typed if unit}
        self._discs: list[Disc] = []
        self.places, problems, parts = dict[str, slice](), Problems(), list[Reals]()
        for (name, bounds), (_, imaginary) in zip(vary, self.variables, strict=True):
            first = self._first[name]
            rows = np.empty((3, 1 + imaginary, len(first)))  # the guess, and its two bounds
            rows[0] = [first.real, first.imag][: 1 + imaginary]
            rows[1], rows[2] = (self._limit(name, bounds, end) for end in bounds)
            if pin_ends and is_samples(name):
                term = owner(having[name][0], name)[0]
                unused = term.interpolation == "step" and term.dt is None  # it only ends the table
                rows[:, :, [0, -1, -1 - unused]] = 0
            begin = sum(part.shape[1] for part in parts)
            with problems.under(name):
                _check_guess(rows, bounds, is_samples(name), self.units.get(name))
                if modulus and is_samples(name):
                    keep_within(modulus, rows, first.imag)
                    self._discs += [Disc(slice(begin, begin + rows[0].size), modulus)] * imaginary
            parts.append(rows.reshape(3, -1))
            self.places[name] = slice(begin, begin + parts[-1].shape[1])
        problems.raise_any()
        self.guess: Reals
        self.guess, self.low, self.high = np.hstack(parts)
        self.counts = np.array([part.shape[1] for part in parts])  # of each key's unknowns
        self.given = self.spread_out(np.array([bounds for _, bounds in vary], float)).T
        self.is_number = self.spread_out(np.array([not is_samples(n) for n in self.names]))
        losses = [all(path.startswith(_OF_LOSS) for path in own) for own in self.moved.values()]
        self.is_loss = self.spread_out(np.array(losses))

    # From the vector to the case

    def spread_out(self, by_key: NDArray[T]) -> NDArray[T]:
        """An array with a row for each key, as one with a row for each unknown."""
        return by_key.repeat(self.counts, axis=0)

    def labels(self) -> list[str]:
        """A name for each unknown."""
        return [
            f"{name}[{k}]" if is_samples(name) else name
            for name, count in zip(self.names, self.counts, strict=True)
            for k in range(count)
        ]

    def text(self, name: str, value: complex | Numbers) -> str:
        """A key's value for a message, in the unit in which it was typed."""
        unit = self.units.get(name)
        return f"{value / unit.factor:.6g} {unit.name}" if unit else f"{value:.6g}"

    def bent(self, x: Reals) -> Reals:
        """The keys' real and imaginary parts. They are the vector itself, but under a `modulus`."""
        for disc in self._discs:
            x = disc.bent(x)
        return x

    def pulled_back(self, x: Reals, slopes: Reals) -> Reals:
        """Slopes by those parts, (unknown, ...), as slopes by the vector."""
        for disc in self._discs:
            slopes = disc.pulled_back(x, slopes)
        return slopes

    def values(self, x: Reals) -> dict[str, complex | Numbers]:
        """The values by key. An imaginary part that is not varied stays as it is."""
        found, x = {}, self.bent(x)
        for name, imaginary in self.variables:
            own, first = x[self.places[name]], self._first[name]
            rest = own[len(first) :] if imaginary else first.imag
            value = own[: len(first)] + 1j * rest if rest.any() else own[: len(first)].copy()
            found[name] = value if is_samples(name) else value.item()
        return found

    def by_key(self, x: Reals) -> dict[str, float | Reals]:
        """The parts by key of a vector that is not of values, such as their errors."""
        return {n: x[at].copy() if is_samples(n) else x[at].item() for n, at in self.places.items()}

    def columns(self, xs: Reals) -> dict[str, Numbers]:
        """Many vectors, (vector, unknown), as an array for each key. None may be samples."""
        return {
            name: xs[:, at.start] + (1j * first.imag if np.iscomplexobj(first) else 0.0)
            for (name, at), first in zip(self.places.items(), self._first.values(), strict=True)
        }

    def typed(self, case: Case, values: Values) -> Case:
        """The validated case with these values, which keep the units that they were typed in."""
        typed = dict(values)
        for name, value in values.items():
            if isinstance(value, float) and (unit := self.units.get(name)):
                with case.reading():
                    typed[name] = numbers.real(f"{value / unit.factor!r}*{unit.name}")
        return validated(case, typed)

    def nodes(self, x: Reals) -> float:
        """The work of one point with its slopes."""
        values = self.values(x)
        return sum(nodes_of(own.at(values), own.corners, True) for own in self.settings)

    # Where the cases are valid

    def margins(self, values: Values) -> Reals:
        """Those of all the cases, each at its worst corner, with the shape (margin,)."""
        return np.hstack([own.margins(values)[:, 0] for own in self.settings])

    def allows(self, x: Reals) -> bool:
        return self.are_free or bool((self.margins(self.values(x)) >= 0).all())

    def is_valid(self, x: Reals) -> bool:
        """Whether the cases pass every check, also those that are no margins, as of a formula."""
        return self.allows(x) and (
            self.are_free or all(own.keeps_other_rules(self.values(x)) for own in self.settings)
        )

    def within_bounds(self, x: Reals) -> Reals:
        return np.asarray(np.minimum(np.maximum(x, self.low), self.high))

    def lowered(self, x: Reals, which: Flags, steps: Reals | float = 0.0) -> Reals:
        """The vector with some numbers a hair lower, for derivatives on the shrinking side."""
        lower = np.maximum(x - _NUDGE * np.where(x, np.abs(x), steps), self.low)
        return np.where(which & self.is_number, lower, x)

    def _limit(self, name: str, bounds: AllowedRange, end: float) -> float:
        """The last valid value on the way to `end`, or `end` if no fixed limit lies before it."""
        raise_if_stopped()
        if is_samples(name):
            return end
        guess = float(self._first[name][0].real)

        def broken(value: float, **others: complex) -> Flags:
            return ~(self.margins({name: value, **others}) >= 0)

        # A pulse of no duration is an ideal one, whose duration has no derivative.
        is_duration = any(path.endswith(".duration") for path in self.moved[name])
        far = end if math.isfinite(end) else math.copysign(_FARTHEST * guess or _LARGEST, end)
        if is_duration and far == 0:
            far = -guess  # so that the limit at 0 is found, and kept clear of
        if not bounds.low <= guess <= bounds.high or not broken(far).any() or broken(guess).any():
            return end

        def is_valid(value: float) -> bool:
            return not broken(value).any()

        inside, outside = _bracket(is_valid, guess, far, _SHAKE / 100)
        # A limit that other keys share is no bound: the search slides along it.
        shares = _SHAKE * (1 + np.arange(len(self.names)) ** 0.5 % 1)
        always = broken(outside)
        for sign in (1, -1):
            shaken = {
                other: first[0] + sign * share * (abs(first[0]) or abs(guess or outside))
                for (other, first), share in zip(self._first.items(), shares, strict=True)
                if other != name and not is_samples(other)
            }
            always = always & broken(outside, **{n: x.item() for n, x in shaken.items()})
        if not always.any():
            return end
        limit = 0.0
        if inside * outside > 0:
            limit = float(f"{_bracket(is_valid, inside, outside, _FINEST)[0]:.10g}")
        if is_duration or broken(limit).any():
            limit += _CLEARANCE * (guess - limit)
        return sorted((guess, limit, end))[1]

    # The size of a step

    def turn(self, change: Reals, scales: Reals) -> float:
        """About the most radians by which a change of the vector turns the state."""
        return float(self.spread_out(scales / self.counts) @ np.abs(change))

    def steps(self, scales: Reals) -> Reals:
        """For each unknown, the change that turns the state by about a radian, or else inf.

        `scales` are the keys' ∫‖∂A‖. For samples, it is the length of their joint step. In these
        units a search is the same whatever the units of the keys and of time.
        """
        parts = np.array([1 + imaginary for _, imaginary in self.variables])
        lengths = np.where(self.counts > parts, np.sqrt(self.counts * parts), 1.0)
        firsts = [place.start for place in self.places.values()]
        widths = np.maximum.reduceat(self.high - self.low, firsts) * np.sqrt(self.counts)
        with np.errstate(divide="ignore"):
            return self.spread_out(np.minimum(lengths / scales, widths))


def _unit_of(cases: Sequence[Case], name: str, bounds: AllowedRange) -> Unit | None:
    if not (time_unit := cases[0].time_unit):
        return None
    of_bounds = (Unit.of(powers, time_unit) for powers in map(links.powers_of, bounds) if powers)
    return next(filter(None, (typed_unit(case, name) for case in cases)), next(of_bounds, None))


def _first_guess(cases: Sequence[Case], name: str) -> Numbers:
    each, key = [_present(case, name) for case in cases], Case._keys().get(name)
    if len({len(own) for own in each}) > 1:
        raise InputError("has more samples in one case than in another; make the tables alike")
    return next((x for x in each if x.any() and not (key and x[0] == key.default)), each[0])


def _present(case: Case, name: str) -> Numbers:
    if not is_samples(name):
        return np.array([1.0 * value_at(case, name)])
    term = owner(case, name)[0]
    return np.array(term.samples.values(timed=term.dt is None))


def _bracket(
    is_valid: Callable[[float], bool], inside: float, outside: float, fineness: float
) -> tuple[float, float]:
    """A valid and an invalid number side by side, between the two given, by bisecting exponents."""
    hair = math.copysign(_FINEST * inside or _SMALLEST, outside - inside)
    if inside * outside <= 0:  # zero is on the way, and is the usual limit
        if inside and not is_valid(-hair):
            outside = -hair
        elif outside and is_valid(hair):
            inside = hair
        else:
            return 0.0, hair if outside else 0.0
    while abs(outside - inside) > fineness * abs(inside):
        middle = inside * math.sqrt(outside / inside)
        inside, outside = (middle, outside) if is_valid(middle) else (inside, middle)
    return inside, outside


def _check_guess(rows: Reals, bounds: AllowedRange, samples: bool, unit: Unit | None) -> None:
    guess, low, high = rows
    factor, name = (unit.factor, f" {unit.name}") if unit else (1.0, "")
    remedy = "give each its unit" if unit and not any(map(links.uses, bounds)) else "widen them"
    if len(outside := np.argwhere((guess < low) | (guess > high))):
        part, index = outside[0]
        what = f"sample {index} of the first guess" if samples else "the first guess"
        raise InputError(
            f"{'the imaginary part of ' * part}{what} is {guess[part, index] / factor:g}{name},"
            f" outside the bounds {AllowedRange(*np.divide(bounds, factor))}{name}; {remedy}, or"
            " change the value in the case"
        )
    if not (low < high).any():
        raise InputError("has no room to vary; widen its bounds, or give the table more samples")
