"""Looks through the bounds of a fit for places to start from.

Oscillating data have a local minimum for about each radian by which a key can turn the state. So
each key is swept at a finer spacing than that, and all together are tried at scattered points.
"""

from collections.abc import Callable

import numpy as np

from qspin_cli.design.unknowns import Unknowns
from qspin_cli.maths.arrays import Numbers, Reals

# Points along one key: for each radian, at least, and at most.
_PER_RADIAN, _FEWEST, _MOST = 1.5, 12, 1024

# Scattered points for each key.
_SCATTERED = 96

# A key without bounds is sought within this factor of its guess, or within so many radians.
_FACTOR, _RADIANS = 2.0, 16.0

# Bounds that are further apart than this factor are searched on a logarithmic scale, unless the key
# makes fringes.
_WIDE = 20.0

# Two places are in different valleys if some key differs by so many radians.
_APART = 1.5

# These keys make no fringes.
_SMOOTH = ("relaxation.", "noise.", "decay")


class Scout:
    """`costs` gives χ² for vectors of unknowns. It is asked about `most` of them in each look."""

    def __init__(
        self,
        unknowns: Unknowns,
        scales: Reals,
        costs: Callable[[Reals], Reals],
        most: int,
    ) -> None:
        guess, self._costs, self._most, self._looks = unknowns.guess, costs, most, 0
        self._smooth = np.array([name.startswith(_SMOOTH) for name in unknowns.names])
        self._scales = np.where(self._smooth, 0.0, scales)
        self._low, self._high = _ranges(unknowns, scales)
        self._logarithmic = self._smooth & (self._low > 0) & (self._high > _WIDE * self._low)
        self._places, self._found = guess[None], self._judged(guess[None])

    def _judged(self, places: Reals) -> Reals:
        return np.asarray(np.nan_to_num(self._costs(places), nan=np.inf))

    def _at(self, shares: Reals) -> Reals:
        with np.errstate(all="ignore"):
            geometric = self._low * (self._high / self._low) ** shares
        linear = self._low + (self._high - self._low) * shares
        return np.asarray(np.where(self._logarithmic, geometric, linear))

    def _try(self, places: Reals) -> None:
        places = np.clip(places, self._low, self._high)
        self._found = np.append(self._found, self._judged(places))
        self._places = np.vstack([self._places, places])

    def _sweep(self, most: int) -> None:
        """Each key in turn from the best place so far, the one with the most fringes first."""
        radians = self._scales * (self._high - self._low)
        for key in np.argsort(-radians):
            wanted = max(int(_PER_RADIAN * radians[key]), _FEWEST)
            count, best = min(wanted, _MOST, most), self._places[self._found.argmin()]
            line = self._at(np.linspace(0, 1, count)[:, None])[:, key]
            if count < wanted and self._scales[key]:  # then near the best it is done properly
                steps = np.arange(-(count // 4), count // 4 + 1) / _PER_RADIAN
                line = np.append(line[::2], best[key] + steps / self._scales[key])
            self._try(np.where(np.arange(len(best)) == key, line[:, None], best))

    def look(self, count: int) -> list[Reals]:
        """The best places in so many different valleys. A second look is more thorough."""
        keys = len(self._scales)
        self._looks += 1
        most = max(self._most // (3 * keys), 4)
        self._sweep(most)
        if keys > 1:
            points = min(_SCATTERED * keys * 8 ** (self._looks - 1), most * keys)
            self._try(self._at(_scattered(points, keys, self._looks)))
            self._sweep(most)
        chosen: list[Reals] = []
        for place in self._places[np.argsort(self._found)[: np.isfinite(self._found).sum()]]:
            if all(self.are_apart(place, other) for other in chosen):
                chosen.append(place)
                if len(chosen) == count:
                    break
        return chosen

    def are_apart(self, a: Reals, b: Reals) -> bool:
        return bool((np.abs(a - b) * self._scales).max() > _APART)


def _ranges(unknowns: Unknowns, scales: Reals) -> Reals:
    """(low or high, key): the user's bounds, and where there are none a range around the guess."""
    guess, size = unknowns.guess, np.abs(unknowns.guess)
    reach = np.where(
        (scales > 0) & ((unknowns.low < 0) | (guess == 0)), _RADIANS / (scales + 1e-300), 0.0
    )
    # A guess keeps its sign, as the other one mostly fits as well.
    least = np.maximum(np.minimum(size / _FACTOR, size - reach), size / _FACTOR**4)
    most = np.maximum(size * _FACTOR, size + reach)
    around = np.where(guess > 0, [least, most], np.where(guess < 0, [-most, -least], [-most, most]))
    ends = np.where(np.isfinite(unknowns.given), unknowns.given, around)
    return np.asarray(np.clip(ends, unknowns.low, unknowns.high))


def _scattered(count: int, keys: int, offset: int) -> Numbers:
    """Roberts's sequence, which fills a cube of any dimension evenly."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (keys + 1))
    return (
        0.37 * offset + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, keys + 1)
    ) % 1
