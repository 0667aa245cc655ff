"""A sequence with too many repeats to be integrated: powers of the integrator's map of one.

That the repeats are alike is not taken on trust. The second is integrated too, and must match.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import groupby
from operator import itemgetter

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.steps import Entry, Repeat, Wait
from qspin_cli.check.integrator import Solution, beginning, integrate, joined
from qspin_cli.check.sequences import copies
from qspin_cli.check.states import powers, product
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import WindowPlan
from qspin_cli.maths.arrays import ROUNDOFF, Reals

# A repeat of up to so many steps in all is integrated.
_FEW = 200

# Every error of a repeat is multiplied, so its windows are short enough to leave only rounding.
_ANGLE = 0.2

# With a larger error, agreement would mean nothing.
_USELESS = 1e-2


class _OutOfBudget(Exception):
    """Ends the work on a sequence, of which the part so far is kept."""


def _totals(entries: Sequence[Entry]) -> tuple[int, Fraction]:
    """The number of steps, and their duration."""
    steps, length = 0, Fraction()
    for entry in entries:
        if not isinstance(entry, Repeat):
            steps, length = steps + 1, length + Fraction(max(entry.duration, 0))
            continue
        # With an index each copy may differ. Otherwise one stands for all.
        bodies, count = (
            (copies(entry), 1) if entry.is_indexed else ([entry.steps], int(entry.repeat))
        )
        for body in bodies:
            more, longer = _totals(body)
            steps, length = steps + count * more, length + count * longer
    return steps, length


class _Follower:
    """Follows the entries of a sequence, until the budget is spent.

    Each method gives the maps from its start to some times, and last to its end.
    """

    def __init__(self, case: Case, budget: float, flows: Sequence[str]) -> None:
        self._case, self._budget, self._flows = case, budget, flows

    def integrated(self, entries: Sequence[Entry], start: Fraction, times: Reals) -> Solution:
        """By integrating every step."""
        first, last = float(start), float(start + _totals(entries)[1])
        system = CheckedSystem(self._case, steps=(entries, first), flows=self._flows)
        # A time counts as after an ideal pulse that it meets but for rounding.
        asked = np.append(np.clip(times + 4 * np.spacing(np.abs(times)), first, last), last)
        asked = system.steps.after_instants(asked)
        plan = WindowPlan(system, np.union1d(asked, first), _ANGLE)
        self._budget -= plan.work
        if self._budget < 0:
            raise _OutOfBudget
        found = integrate(plan)
        index = found.t.searchsorted(asked)
        pace = plan.pace.rate[~system.steps.within_an_instant(plan.cuts[:-1], at_start=True)]
        rate = 2 * pace.max(initial=0) + abs(self._case.S0) + abs(self._case.S1)
        error = found.error[index] + 16 * ROUNDOFF * rate * max(abs(first), abs(last))
        return Solution(np.append(times, last), found.U[:, :, index], error)

    def repeated(self, repeat: Repeat, start: Fraction, times: Reals) -> Solution | None:
        """By powers of the first repeat's map, or None unless the repeats are alike."""
        length = _totals(repeat.steps)[1]
        if repeat.is_indexed or repeat.repeat < 3 or not length:
            return None
        late = 4 * np.spacing(np.abs(times))
        counts = np.clip((times + late - float(start)) // float(length), 0, repeat.repeat - 1)
        rests = np.maximum(times + late - counts * float(length), float(start))
        order = np.argsort(rests)
        first = self.followed(repeat.steps, start, rests[order])
        second = self.followed(repeat.steps, start + length, times[:0])
        if not np.abs(first.U[:4, :, -1] - second.U[:4, :, -1]).max() <= 2 * second.error[-1]:
            return None
        index, counts = np.append(np.argsort(order), -1), np.append(counts, repeat.repeat - 1)
        U = product(first.U[:, :, index], powers(first.U[:, :, -1, 0], counts)[..., None])
        end = float(start + length * int(repeat.repeat))
        return Solution(np.append(times, end), U, 2 * (counts + 1) * first.error[-1])

    def legs(self, entries: Sequence[Entry], start: Fraction, times: Reals) -> Iterator[Solution]:
        """A leg for each long repeat and for what lies between, all from the first one's start."""
        so_far, groups = None, list(_grouped(entries))
        for place, group in enumerate(groups):
            end = start + _totals(group)[1]
            due = times + 4 * np.spacing(np.abs(times)) < float(end)
            count = len(times) if place == len(groups) - 1 else int(due.sum())
            own, times, long = times[:count], times[count:], group[0]
            if len(group) > 1 or not isinstance(long, Repeat) or _totals(group)[0] <= _FEW:
                leg = self.integrated(group, start, own)
            else:
                leg = self.repeated(long, start, own) or self.followed(
                    [entry for body in copies(long) for entry in body], start, own
                )
            yield (so_far := leg.after(so_far) if so_far else leg)
            start = end

    def followed(self, entries: Sequence[Entry], start: Fraction, times: Reals) -> Solution:
        """By whichever way suits each entry."""
        legs = list(self.legs(entries, start, times))
        return joined([*(leg[:-1] for leg in legs[:-1]), legs[-1]])


def _grouped(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Long repeats by themselves, and what lies between them."""
    for is_long, group in groupby(entries, lambda entry: _totals([entry])[0] > _FEW):
        alike = list(group)
        yield from ([entry] for entry in alike) if is_long else [alike]


def _under_way(
    entries: Sequence[Entry], start: Fraction, times: list[Fraction]
) -> Iterator[tuple[Entry, Fraction]]:
    """The steps that hold some ascending times, each with its start."""
    for entry in entries:
        length = _totals([entry])[1]
        own = times[bisect_left(times, start) : bisect_left(times, start + length)]
        if own and not isinstance(entry, Repeat):
            yield entry, start
        elif own and isinstance(entry, Repeat) and entry.is_indexed:
            yield from _under_way([x for body in copies(entry) for x in body], start, own)
        elif own and isinstance(entry, Repeat):
            each = length / int(entry.repeat)
            for count, within in groupby((((t - start) // each, t) for t in own), itemgetter(0)):
                yield from _under_way(entry.steps, start + count * each, [t for _, t in within])
        start += length


def steps_around(case: Case, times: Reals) -> list[Entry]:
    """A short sequence with the same H as the case's at some times: waits, and the steps there."""
    near = np.union1d(times, times + 8 * np.spacing(np.abs(times)))
    entries, now = list[Entry](), Fraction(case.start)
    for step, start in _under_way(case.sequence, now, list(map(Fraction, near))):
        entries += [wait := Wait(wait=float(max(start - now, Fraction(0)))), step]
        now += _totals([wait, step])[1]
    return entries


def integrate_repeats(
    case: Case, times: Reals, budget: float, flows: Sequence[str] = ()
) -> Solution:
    """The maps at those of some ascending times that the budget and the rounding allow."""
    start, later = Fraction(case.start), times[times > case.start]
    free = Fraction(float(times[-1])) - start - _totals(case.sequence)[1]
    entries = [*case.sequence, Wait(wait=float(free) if free > 1e-100 else 0.0)]
    found = [beginning(CheckedSystem(case, steps=((), 0.0), flows=flows), case.start).at(times)]
    with suppress(_OutOfBudget):
        for leg in _Follower(case, budget, flows).legs(entries, start, later):
            found.append(leg[:-1])
            if leg.t[-1] > times[-1] + 8 * math.ulp(times[-1]):
                break
    whole = joined(found)
    return whole[whole.error < _USELESS]
