"""Holds a derivative against differences of the check's own solutions.

The run is solved with the key at x + k·h for k = 0 to 5. With Δⁿ the nth difference of the values,

    slope = (Δ − Δ²/2 + Δ³/3 − Δ⁴/4 + Δ⁵/5)/h,    error = (|Δ⁴| + |Δ⁵| + 17·the values' error)/h.

That is one-sided, as the derivative at a kink is defined to be, and as a key at its limit needs.
Where Δ⁴ and Δ⁵ are not small, a jump or a kink lies among the steps, and the value is passed over.

A kink that lies just ahead of x does not show in that way. So a disagreement counts only if the
derivative is not between the slopes on the two sides, and a far shorter step finds the same slope.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.expressions import Tree
from qspin_cli.case.tables.samples import Samples
from qspin_cli.case.variables import is_samples, owner, valid_members, value_at
from qspin_cli.check.runs import MAPS, PROBABILITY, Run
from qspin_cli.check.verdicts import Difference, Values, held_to, worst
from qspin_cli.maths.arrays import ROUNDOFF, Numbers, Reals

# The solutions that the budget must allow for each key: six, and five more with a better step.
SOLUTIONS = 11

_WEIGHTS = np.array([-137 / 60, 5, -5, 10 / 3, -5 / 4, 1 / 5])
_GAIN = float(np.abs(_WEIGHTS).sum())

# A step should change the maps by about this much, which balances the two errors near 1e-7.
_CHANGE = 5e-3

# A key that moves the maps by less than this, on its way from 0, is as good as 0.
_NEGLIGIBLE = 1e-7

# The roughness is |Δ⁴| + |Δ⁵| as a share of the values' range. These are what a shorter step aims
# for in the maps, what is good enough in them, and what makes any value unusable.
_AIM, _SMOOTH, _ROUGH = 3e-8, 3e-6, 1e-3

# How many steps are tried, and how much shorter the next is if the run cannot be solved with one.
_TRIALS, _RETREAT = 5, 30

# The step that confirms a disagreement is so many times shorter.
_CONFIRMING = 300


class Claimed(NamedTuple):
    """The derivatives that a result holds for one key."""

    key: str
    slopes: dict[str, Numbers]  # by the names of `Run.values`; (t, ..., [sample])
    error: float  # of an entry of the maps' derivative
    trees: Mapping[str, Tree]  # the expressions among those names


class _Slopes(NamedTuple):
    """What one step gives."""

    values: dict[str, Values]  # (t, entry), and NaN where the values are too rough
    roughness: float  # of the maps at the last time


def _entries(array: Numbers) -> Reals:
    """Real numbers with the shape (t, entry)."""
    return np.ascontiguousarray(array).reshape(len(array), -1).view(float)


class _Line:
    """A run as a function of one key. A table's samples all move at once, in one direction."""

    def __init__(self, run: Run, nominal: Case, claimed: Claimed, budget: float) -> None:
        self._run, self._nominal, self._budget = run, nominal, budget
        self._key, slopes, self._error, self._trees = claimed
        self._start = value_at(run.case, self._key)
        if is_samples(self._key):
            direction = np.random.default_rng(0).uniform(0.5, 1.5, len(self._start))
            self._move = np.zeros(self._start.array.shape)
            has_times = owner(run.case, self._key)[0].dt is None
            self._move.reshape(len(direction), -1)[:, int(has_times)] = direction
            slopes = {name: slope @ direction for name, slope in slopes.items()}
            self._error *= float(direction.sum())
        self._distance = 0.0 if is_samples(self._key) else abs(self._start)  # of the key from 0
        self.claimed = {name: _entries(slope) for name, slope in slopes.items()}
        self._here = run.solve(budget)

    def first_step(self) -> float:
        """A guess from the claimed derivative, which `verify_derivative` does not rely on."""
        size = float(np.abs(self.claimed.get(MAPS, self.claimed[PROBABILITY])).max())
        if not size > 100 * self._error + 1e-200:
            return _CHANGE * (self._distance or 1.0)
        matters = self._distance * size > _NEGLIGIBLE
        return _CHANGE * (min(self._distance, 1 / size) if matters else 1 / size)

    def _moved(self, step: float) -> Run | None:
        """The run with the key moved, or None if the key may not go there."""
        run, key, nominal = self._run, self._key, self._nominal
        if is_samples(key):
            return replace(
                run, case=run.case.at(**{key: Samples(self._start.array + step * self._move)})
            )
        with np.errstate(all="ignore"):
            case = run.case.at(**{key: self._start + step})
            levels = nominal.at(**{key: (value_at(nominal, key) or 0.0) + step})
        run = replace(run, case=case, frame=levels.S1 - levels.S0)
        valid = valid_members(case).all() and case.is_mixed == self._run.case.is_mixed
        return run if valid and run.times.min() >= case.start else None

    def slopes(self, step: float) -> _Slopes | None:
        """The slopes towards the side of the step, or None if it leads out of reach."""
        if not self._here:
            return None
        # The engine's error counts as one of the values, which carries it through expressions.
        slack, rows = abs(step) * self._error, []
        for k in (5, 4, 3, 2, 1):  # if any fails, the farthest does
            run = self._moved(k * step)
            if not (run and (maps := run.solve(2 * self._budget))):
                return None
            rows.append(run.values(maps, self._trees, slack))
        rows.append(self._run.values(self._here, self._trees, slack))
        found, roughness = {}, {}
        for name in rows[0]:
            values = np.array([_entries(row[name].value) for row in reversed(rows)])
            error = np.max([row[name].error for row in rows], axis=0)[:, None]
            span = np.ptp(values, axis=0)
            error = error + 2 * ROUNDOFF * self._distance * span / abs(step)  # the key's rounding
            high = np.abs(np.diff(values[:5], 4, axis=0)[0]) + np.abs(np.diff(values, 5, axis=0)[0])
            excess = np.maximum(high - 48 * error, 0)  # beyond what the values' errors can make
            slope = np.tensordot(_WEIGHTS, values - values[0], 1) / step
            slope[excess > _ROUGH * span] = math.nan
            found[name] = Values(slope, (high + _GAIN * error) / abs(step))
            last = self._run.times.argmax()
            roughness[name] = float(excess[last].max() / (span[last].max() or 1.0))
        # An ideal pulse that crosses an output time changes the slopes even of what does not jump.
        jumps = np.isnan(found[MAPS].value).any(axis=1)
        for each in found.values():
            each.value[jumps] = math.nan
        return _Slopes(found, roughness[MAPS])


def _compared(claimed: Reals, own: Values, others: list[Values], may_lack: bool) -> Difference:
    """How far the claimed slopes are outside the range of the check's, where those are known.

    An expression `may_lack` a derivative where it has a slope on each side, as sqrt(x² + y²) does.
    """
    slopes, errors = (np.array(each) for each in zip(own, *others, strict=True))
    low, high = np.fmin.reduce(slopes), np.fmax.reduce(slopes)
    outside = np.maximum(np.maximum(low - claimed, claimed - high), 0)
    known = np.isfinite(own.value + own.error)
    if may_lack:
        known &= np.isfinite(claimed)
    return held_to(outside[known], np.fmax.reduce(errors + 0 * slopes)[known])


def verify_derivative(
    run: Run, nominal: Case, claimed: Claimed, budget: float
) -> Difference | None:
    """How far the derivatives are from the differences. None if no step could be found.

    `nominal` is the case of which the run's is a point. The budget is for one solution.
    """
    line = _Line(run, nominal, claimed, budget)
    step, found = line.first_step(), None
    for _ in range(_TRIALS):
        if not (found := line.slopes(step)) and (found := line.slopes(-step)):
            step = -step
        if found and found.roughness < _SMOOTH:
            break
        step /= (found.roughness / _AIM) ** (1 / 3) if found else _RETREAT
    else:
        return None
    own = found.values
    difference = worst(
        _compared(slope, own[name], [], name in claimed.trees)
        for name, slope in line.claimed.items()
    )
    if difference.agrees:
        return difference
    behind, close = line.slopes(-step), line.slopes(step / _CONFIRMING)
    differences = []
    for name, slope in line.claimed.items():
        # A slope that changes with the step is no better than a few times that change.
        change = np.abs(close.values[name].value - own[name].value) if close else 0.0
        ahead = Values(own[name].value, own[name].error + 4 * change)
        others = [behind.values[name]] if behind else []
        differences.append(_compared(slope, ahead, others, name in claimed.trees))
    return worst(differences)
