"""The search of a fit for the lowest valley of χ²: looks through the bounds, and refinements."""

import math
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from qspin_cli.design.inference import EXACT
from qspin_cli.design.landscape import Evaluation
from qspin_cli.design.misfit import Misfit
from qspin_cli.design.unknowns import Unknowns
from qspin_cli.design.watch import Ending, Leg, Watch
from qspin_cli.maths.arrays import Flags, Reals

# Points along one key: for each radian, at least, and at most.
_PER_RADIAN, _FEWEST, _MOST = 1.5, 12, 1024

# Scattered points for each key.
_SCATTERED = 96

# A key without bounds is sought within this factor of its guess, or within so many radians.
_FACTOR, _RADIANS = 2.0, 16.0

# A key of loss whose bounds are further apart than the first factor is sought on a logarithmic
# scale. A time such as T2 is sought down to the second factor below its guess, as the work grows.
_WIDE, _WIDEST = 20.0, 1e3

# Two places are in different valleys if some key differs by so many radians. Neighbouring valleys
# are 2π apart, so the second figure will do where each refinement is dear.
_APART, _APART_IF_DEAR = 1.5, 4.0


class Scout:
    """Looks through the bounds of a fit for places to start from.

    Oscillating data have a local minimum for about each radian by which a key can turn the state.
    So each key is swept at a finer spacing than that, and all together are tried at scattered
    points. `judge` gives the value at vectors of unknowns, about `most` of them in each look. The
    keys that are `held` stay at their guess. It may count some `looks` as done.
    """

    def __init__(
        self,
        misfit: Misfit,
        judge: Callable[[Reals], Reals],
        most: int,
        held: Flags | bool = False,
        looks: int = 0,
    ) -> None:
        unknowns, self._judge, self._looks = misfit.unknowns, judge, looks
        self._most = max(most // (3 * len(unknowns.guess)), 4)  # in one sweep of one key
        self._scales = np.where(unknowns.is_loss, 0.0, misfit.scales)
        self._low, self._high = np.where(held, unknowns.guess, _ranges(unknowns, misfit.scales))
        self._logarithmic = unknowns.is_loss & (self._low > 0) & (self._high > _WIDE * self._low)
        self._places, self._found = unknowns.guess[None], np.array([misfit.first.value])
        self._is_guess_judged = not (np.any(held) or looks or misfit.is_noisy)
        self.radians = self._scales * (self._high - self._low)  # of each key's range
        self._wanted = np.maximum((_PER_RADIAN * self.radians + 1e-6).astype(int), _FEWEST)
        self._apart = _APART_IF_DEAR if misfit.is_of_means else _APART
        # Where a place is dear, keys of loss alone are at first no reason to scatter.
        self._is_brief = misfit.is_of_means and np.count_nonzero(self._scales) < 2

    @property
    def guess_value(self) -> float:
        return float(self._found[0])

    @property
    def _scatters(self) -> bool:
        return len(self._scales) > 1 and bool(self._looks or not self._is_brief)

    @property
    def places_in_a_look(self) -> int:
        """About how many the next look will try."""
        swept = int(np.minimum(self._wanted, min(_MOST, self._most)).sum())
        return 2 * swept + self._scattered_count() if self._scatters else swept

    def _scattered_count(self) -> int:
        return len(self._scales) * int(min(_SCATTERED * 8**self._looks, self._most))

    def look(self, count: int) -> list[tuple[Reals, float]]:
        """The best places in so many valleys, with their values. A second look is more thorough."""
        if not self._is_guess_judged:
            self._found, self._is_guess_judged = self._judge(self._places), True
        self._sweep()
        if self._scatters:
            keys = len(self._scales)
            self._try(self._at(_scattered(self._scattered_count(), keys, self._looks + 1)))
            self._sweep()
        self._looks += 1
        chosen = list[tuple[Reals, float]]()
        for k in np.argsort(self._found, kind="stable")[: np.isfinite(self._found).sum()]:
            if all(self.are_apart(self._places[k], other) for other, _ in chosen):
                chosen.append((self._places[k], float(self._found[k])))
                if len(chosen) == count:
                    break
        return chosen

    def are_apart(self, a: Reals, b: Reals) -> bool:
        return bool((np.abs(a - b) * self._scales).max() > self._apart)

    def is_near_its_range(self, x: Reals) -> bool:
        """In size, that is, since the other sign may fit as well."""
        reach = np.maximum(np.abs(self._low), np.abs(self._high))
        return bool(((np.abs(x) - reach) * self._scales).max() <= self._apart)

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

# Where every step is dear, a refinement has converged at this change of χ², in units of the data's
# variance. A place is at first left out if it is worse than the best by this share of a constant.
_LEAST_GAIN_OF_A_MEAN, _OUT_OF_THE_RACE = 1e-3, 0.25

# The weights of cases without sigma are found again at most so often.
_MOST_WEIGHINGS = 8

# A refinement starts so many radians inside the bounds, where a model that is even has a slope.
_INWARD = 1e-3


class Valleys:
    """The minima of a fit. Each refinement and each part of a look is a leg for the `watch`."""

    def __init__(self, misfit: Misfit, watch: Watch, name: str) -> None:
        self._misfit, self._unknowns, self._watch, self._name = misfit, misfit.unknowns, watch, name
        self._minima, self._numbers = list[Leg](), count()
        self.scout: Scout | None = None
        self.fraction = self._work_left = 0.0
        self._has_changed = False  # χ² itself, since the first guess was evaluated

    def search(self, scouting: bool) -> Leg:
        """Refines the first guess, and then the best places of a look through the bounds.

        The first look leaves out any noise, which only damps the fringes that it looks for.
        """
        misfit, unknowns, self._minima = self._misfit, self._unknowns, []
        self._expect(refinements=1)
        guess = unknowns.lowered(unknowns.guess, misfit.on_an_edge)
        if not (scouting and unknowns.is_number.all()):
            self._refine(guess)
            return self._weighed()
        of_noise = [all(path.startswith("noise.") for path in x) for x in unknowns.moved.values()]
        is_quiet = misfit.is_noisy and not all(of_noise)
        self.scout = scout = self._scout(is_quiet, np.array(of_noise) & is_quiet)
        self._expect(_VALLEYS[0], scout.places_in_a_look)
        places, tried = scout.look(_VALLEYS[0]), list[Reals]()
        # The guess is refined too, but after the better valleys, which may show it hopeless.
        is_near = [not scout.are_apart(place, guess) for place, _ in places]
        if misfit.is_of_means and places:
            limit = _OUT_OF_THE_RACE * misfit.chi2_of_a_constant / misfit.chi2_per_value
            places.append((guess, scout.guess_value))
            places = [own for own in places if own[1] <= places[0][1] + limit]
        else:
            places.insert([*is_near, True].index(True), (guess, -math.inf))
        self._refine_each(scout, places, tried)
        if misfit.judged(self._weighed().x).residuals.rejection():
            if is_quiet or len(misfit.experiments) > 1:  # its values are of another χ²
                scout = self._scout(False, False, looks=1)
            self._expect(_VALLEYS[1], scout.places_in_a_look)
            self._refine_each(scout, [*scout.look(_VALLEYS[1]), (guess, math.inf)], tried)
        return self._weighed()

    def _scout(self, quiet: bool, held: Flags | bool, looks: int = 0) -> Scout:
        nodes = self._misfit.nodes(quiet)
        # With noise, places make no batch, and each takes long.
        at_once = 1 if self._misfit.is_noisy and not quiet else int(_NODES_PER_PART / nodes)
        judge = partial(self._judge, max(at_once, 1), quiet)
        return Scout(self._misfit, judge, int(NODES_PER_LOOK / nodes), held, looks)

    def _weighed(self) -> Leg:
        """The best minimum, once any cases without sigma count by their scatter there."""
        for _ in range(_MOST_WEIGHINGS):
            if not self._misfit.reweigh(self._best().x):
                break
            self.again()
        return self._best()

    def again(self) -> Leg:
        """Refines the better minima once more, as the weights or the model have changed."""
        minima, self._minima = sorted(self._minima, key=lambda leg: leg.value), []
        self._has_changed = True
        for leg in minima:
            is_new = all(self.scout and self.scout.are_apart(leg.x, own.x) for own in self._minima)
            if not self._minima or (is_new and leg.value < _FAR_ABOVE * minima[0].value):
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
        """The minima in other valleys, but for aliases that lie beyond the range searched."""
        scout = self.scout
        return [
            leg
            for leg in self._minima
            if scout and scout.are_apart(leg.x, best.x) and scout.is_near_its_range(leg.x)
        ]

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
        found = (
            misfit.first
            if np.array_equal(x, misfit.first.x) and not self._has_changed
            else misfit.tried(x)
        )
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
        variance = found.value / self._misfit.rows
        if change > _LEAST_DEAR_GAIN * variance:
            return False
        if self._misfit.is_of_means and change <= _LEAST_GAIN_OF_A_MEAN * variance:
            return True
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

    def _judge(self, at_once: int, quiet: bool, places: Reals) -> Reals:
        """The values at the scout's places. Each part of them is a leg, so that it is saved."""
        values = list[float]()
        for first in range(0, len(places), at_once):
            part, number = places[first : first + at_once], next(self._numbers)
            if not (leg := self._watch.recall(number)) or len(leg.history) != len(part):
                own = self._misfit.values(part, quiet)
                best = math.inf if quiet else float(own.min())  # which a stop must not fall back on
                leg = Leg(part[own.argmin()], best, own.tolist(), Ending.EXHAUSTED)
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
        lowest = min([self._misfit.first.value, *(leg.value for leg in self._watch.legs.values())])
        lowest *= self._misfit.chi2_per_value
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
        legs = (leg for leg in self._watch.ranked() if leg.value < math.inf)
        legs = (leg for leg in legs if self._unknowns.is_valid(leg.x))
        return next(legs, Leg(first.x, first.value, []))
