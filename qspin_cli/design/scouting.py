"""The search of a fit for the lowest valley of χ²: looks through the bounds, and refinements."""

import math
from collections.abc import Callable
from itertools import count

import numpy as np

from qspin_cli.design.inference import EXACT
from qspin_cli.design.landscape import Evaluation
from qspin_cli.design.misfit import Misfit
from qspin_cli.design.unknowns import Unknowns
from qspin_cli.design.watch import Ending, Leg, Watch
from qspin_cli.maths.arrays import Reals

# Points along one key: for each radian, at least, and at most.
_PER_RADIAN, _FEWEST, _MOST = 1.5, 12, 1024

# Scattered points for each key.
_SCATTERED = 96

# A key without bounds is sought within this factor of its guess, or within so many radians.
_FACTOR, _RADIANS = 2.0, 16.0

# A key of loss whose bounds are further apart than the first factor is sought on a logarithmic
# scale. A time such as T2 is sought down to the second factor below its guess, as the work grows.
_WIDE, _WIDEST = 20.0, 1e3

# Two places are in different valleys if some key differs by so many radians.
_APART = 1.5


class Scout:
    """Looks through the bounds of a fit for places to start from.

    Oscillating data have a local minimum for about each radian by which a key can turn the state.
    So each key is swept at a finer spacing than that, and all together are tried at scattered
    points. `judge` gives the value at vectors of unknowns, about `most` of them in each look.
    """

    def __init__(self, misfit: Misfit, judge: Callable[[Reals], Reals], most: int) -> None:
        unknowns, self._judge, self._looks = misfit.unknowns, judge, 0
        self._most = max(most // (3 * len(unknowns.guess)), 4)  # in one sweep of one key
        self._scales = np.where(unknowns.is_loss, 0.0, misfit.scales)
        self._low, self._high = _ranges(unknowns, misfit.scales)
        self._logarithmic = unknowns.is_loss & (self._low > 0) & (self._high > _WIDE * self._low)
        self._places, self._found = unknowns.guess[None], np.array([misfit.first.value])
        self.radians = self._scales * (self._high - self._low)  # of each key's range
        self._wanted = np.maximum((_PER_RADIAN * self.radians + 1e-6).astype(int), _FEWEST)

    @property
    def places_in_a_look(self) -> int:
        """About how many the next look will try."""
        swept = int(np.minimum(self._wanted, min(_MOST, self._most)).sum())
        return swept if len(self._scales) == 1 else 2 * swept + self._scattered_count()

    def _scattered_count(self) -> int:
        return len(self._scales) * int(min(_SCATTERED * 8**self._looks, self._most))

    def look(self, count: int) -> list[tuple[Reals, float]]:
        """The best places in so many valleys, with their values. A second look is more thorough."""
        self._sweep()
        if (keys := len(self._scales)) > 1:
            self._try(self._at(_scattered(self._scattered_count(), keys, self._looks + 1)))
            self._sweep()
        self._looks += 1
        chosen = list[tuple[Reals, float]]()
        for k in np.argsort(self._found)[: np.isfinite(self._found).sum()]:
            if all(self.are_apart(self._places[k], other) for other, _ in chosen):
                chosen.append((self._places[k], float(self._found[k])))
                if len(chosen) == count:
                    break
        return chosen

    def are_apart(self, a: Reals, b: Reals) -> bool:
        return bool((np.abs(a - b) * self._scales).max() > _APART)

    def _at(self, shares: Reals) -> Reals:
        with np.errstate(all="ignore"):
            geometric = self._low * (self._high / self._low) ** shares
        linear = self._low + (self._high - self._low) * shares
        return np.asarray(np.where(self._logarithmic, geometric, linear))

    def _try(self, places: Reals) -> None:
        places = np.clip(places, self._low, self._high)
        self._found = np.append(self._found, self._judge(places))
        self._places = np.vstack([self._places, places])

    def _sweep(self) -> None:
        """Each key in turn from the best place so far, the one with the most fringes first."""
        for key in np.argsort(-self._wanted, kind="stable"):
            count = min(self._wanted[key], _MOST, self._most)
            best = self._places[self._found.argmin()]
            line = self._at(np.linspace(0, 1, count)[:, None])[:, key]
            if count < self._wanted[key] and self._scales[key]:  # near the best it is done properly
                steps = np.arange(-(count // 4), count // 4 + 1) / _PER_RADIAN
                line = np.append(line[::2], best[key] + steps / self._scales[key])
            self._try(np.where(np.arange(len(best)) == key, line[:, None], best))


def _ranges(unknowns: Unknowns, scales: Reals) -> Reals:
    """(low or high, key): the user's bounds, and where there are none a range around the guess."""
    guess, size = unknowns.guess, np.abs(unknowns.guess)
    may_vanish = (scales > 0) & ((unknowns.low < 0) | (guess == 0))
    reach = np.divide(_RADIANS, scales, out=np.zeros(len(guess)), where=may_vanish)
    # A guess keeps its sign, as the other one mostly fits as well.
    least = np.maximum(np.minimum(size / _FACTOR, size - reach), size / _FACTOR**4)
    most = np.maximum(size * _FACTOR, size + reach)
    around = np.where(guess > 0, [least, most], np.where(guess < 0, [-most, -least], [-most, most]))
    ends = np.where(np.isfinite(unknowns.given), unknowns.given, around)
    low = np.where(unknowns.is_loss & (unknowns.low > 0), guess / _WIDEST, -np.inf)
    return np.asarray(np.clip(ends, np.maximum(low, unknowns.low), unknowns.high))


def _scattered(count: int, keys: int, offset: int) -> Reals:
    """Roberts's sequence, which fills a cube of any dimension evenly."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (keys + 1))
    return np.asarray(
        (0.37 * offset + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, keys + 1)) % 1
    )


# A look through the bounds takes about so many nodes, which is some seconds. It is made in parts
# of so many, between which it can be saved.
NODES_PER_LOOK, _NODES_PER_PART = 2e8, 2e7

# So many valleys are refined after the first look, and after a second one if the fit is bad.
_VALLEYS = (3, 8)

# A refinement takes about so many steps, and is given up after so many (empirical). It has
# converged when a step changes χ² by less than this share, and by less than the step before.
_USUAL_STEPS, MOST_STEPS, _LEAST_GAIN = 10, 200, 1e-9

# Where steps have grown dear, as they do while T2 runs away to 0, it has converged at this change
# of χ² in units of the data's variance. That is a tenth of a standard error.
_LEAST_DEAR_GAIN = 0.01

# A valley is left if it is so many times the lowest, and promises under this share of the gap.
_FAR_ABOVE, _HOPE = 3.0, 0.1

# A refinement starts so many radians inside the bounds, where a model that is even has a slope.
_INWARD = 1e-3


class Valleys:
    """The minima of a fit. Each refinement and each part of a look is a leg for the `watch`."""

    def __init__(self, misfit: Misfit, watch: Watch, name: str) -> None:
        self._misfit, self._unknowns, self._watch, self._name = misfit, misfit.unknowns, watch, name
        self._minima, self._numbers = list[Leg](), count()
        self.scout: Scout | None = None
        self.fraction = self._work_left = 0.0

    def search(self, scouting: bool) -> Leg:
        """Refines the first guess, and then the best places of a look through the bounds."""
        misfit, unknowns, self._minima = self._misfit, self._unknowns, []
        self._expect(refinements=1)
        if scouting and unknowns.is_number.all():
            self._nodes = misfit.nodes()
            self.scout = Scout(misfit, self._judge, int(NODES_PER_LOOK / self._nodes))
            self._expect(_VALLEYS[0], self.scout.places_in_a_look)
        guess = unknowns.lowered(unknowns.guess, misfit.on_an_edge)
        if not (scout := self.scout):
            self._refine(guess)
            return self._best()
        places, tried = scout.look(_VALLEYS[0]), list[Reals]()
        # The guess is always refined, but after the better valleys, which may show it hopeless.
        is_near = [not scout.are_apart(place, guess) for place, _ in places]
        places.insert([*is_near, True].index(True), (guess, -math.inf))
        self._refine_each(scout, places, tried)
        if misfit.judged(self._best().x).residuals.rejection():
            self._expect(_VALLEYS[1], scout.places_in_a_look)
            self._refine_each(scout, scout.look(_VALLEYS[1]), tried)
        return self._best()

    def again(self) -> Leg:
        """Refines the minima once more, as the weights of the data have changed."""
        minima, self._minima = sorted(self._minima, key=lambda leg: leg.value), []
        for leg in minima:
            if leg.value < _FAR_ABOVE * minima[0].value or not self._minima:
                self._refine(leg.x)
        return self._best()

    def _refine_each(
        self, scout: Scout, places: list[tuple[Reals, float]], tried: list[Reals]
    ) -> None:
        """Refines places, given with their values, unless one like it has done better."""
        for place, value in places:
            if all(scout.are_apart(place, x) for x in tried) or value < self._lowest:
                self._refine(place)
                tried += [place, *(leg.x for leg in self._minima[-1:])]

    @property
    def _lowest(self) -> float:
        return min((leg.value for leg in self._minima), default=math.inf)

    def others(self, best: Leg) -> list[Leg]:
        """The minima that were found in other valleys."""
        return [leg for leg in self._minima if self.scout and self.scout.are_apart(leg.x, best.x)]

    def _refine(self, start: Reals) -> None:
        """Goes down to the nearest minimum, and adds that to the minima."""
        misfit, unknowns, number = self._misfit, self._unknowns, next(self._numbers)
        if (leg := self._watch.recall(number)) and leg.ending:
            self._minima.append(leg)
            return
        inward = _INWARD * misfit.steps() * (unknowns.low < unknowns.high)
        inside = np.clip(start, unknowns.low + inward, unknowns.high - inward)
        x = (
            leg.x
            if leg
            else np.where((start == unknowns.low) | (start == unknowns.high), inside, start)
        )
        found = misfit.first if np.array_equal(x, misfit.first.x) else misfit.tried(x)
        if not (found := found or (None if self._minima else misfit.first)):
            return
        history, ending, gain = leg.history if leg else [found.figure], Ending.NOT_YET, 0.0
        self._watch.keep(number, Leg(found.x, found.value, history))
        for best, trial in misfit.gauss_newton(found):
            change = abs(trial.value - found.value) if trial else math.inf
            if (best is found or change <= gain) and self._is_little(change, best):
                ending = Ending.CONVERGED
            elif len(history) >= MOST_STEPS or (history[2:] and self._is_hopeless(best)):
                ending = Ending.EXHAUSTED
            gain, found = gain if best is found else change, best
            history.append(found.figure)
            self._watch.keep(number, Leg(found.x, found.value, history, ending))
            self._advance(self._step_work, f"refining start {len(self._minima) + 1}")
            if ending:
                break
        self._minima.append(Leg(found.x, found.value, history, ending or Ending.CONVERGED))
        self._watch.keep(number, self._minima[-1])

    def _is_little(self, change: float, found: Evaluation) -> bool:
        if change > _LEAST_DEAR_GAIN * found.value / self._misfit.rows:
            return False
        return change <= _LEAST_GAIN * found.value or self._misfit.is_dear(
            found.x, self._unknowns.guess
        )

    def _is_hopeless(self, found: Evaluation) -> bool:
        """Whether even the linear model's own minimum is little nearer to the lowest so far."""
        assert found.jacobian is not None and found.residuals is not None
        if found.value < _FAR_ABOVE * self._lowest:
            return False
        jacobian = (found.jacobian * self._misfit.steps(found)[:, None]).T
        gain = np.sum((jacobian @ np.linalg.lstsq(jacobian, found.residuals)[0]) ** 2)
        return bool(gain < _HOPE * (found.value - self._lowest))

    def _judge(self, places: Reals) -> Reals:
        """The values at the scout's places. Each part of them is a leg, so that it is saved."""
        values, at_once = list[float](), max(1, int(_NODES_PER_PART / self._nodes))
        if self._misfit.is_noisy:  # then places make no batch, and each takes long
            at_once = 1
        for first in range(0, len(places), at_once):
            part, number = places[first : first + at_once], next(self._numbers)
            if not (leg := self._watch.recall(number)) or len(leg.history) != len(part):
                own = self._misfit.values(part)
                leg = Leg(part[own.argmin()], float(own.min()), own.tolist(), Ending.EXHAUSTED)
                self._watch.keep(number, leg)
            values += leg.history
            self._advance(len(part), "searching the bounds")
        return np.array(values)

    @property
    def _step_work(self) -> int:
        """Of a value with its derivatives, in values alone."""
        return 2 + 2 * len(self._unknowns.names)

    def _expect(self, refinements: int, places: int = 0) -> None:
        self._work_left += refinements * _USUAL_STEPS * self._step_work + places

    def _advance(self, work: float, doing: str) -> None:
        """Shows the progress. Work beyond the forecast takes its share of what is left."""
        self._work_left = max(self._work_left - work, _USUAL_STEPS * self._step_work)
        self.fraction += (1 - self.fraction) * work / (work + self._work_left)
        lowest = min(leg.value for leg in self._watch.legs.values()) * self._misfit.chi2_per_value
        self._watch.tick(f"{self._name}: {doing}, χ² = {lowest:.5g}", self.fraction)

    def _best(self) -> Leg:
        """Of minima that differ only by rounding, such as ±detuning, the nearest to the guess."""
        lowest, steps = self._lowest, self._misfit.steps()
        rounding = 1e-4 * max(lowest / self._misfit.rows, EXACT**2)
        return min(
            (leg for leg in self._minima if leg.value <= lowest + rounding),
            key=lambda leg: (np.abs(leg.x - self._unknowns.guess) / steps).sum().round(3),
        )

    def best_so_far(self) -> Leg:
        first = self._misfit.first
        legs = (leg for leg in self._watch.ranked() if self._unknowns.is_valid(leg.x))
        return next(legs, Leg(first.x, first.value, []))
