"""The quadrature behind `average`: a static spread of some keys, without sampling.

Each key has a ladder of rules, whose steps shrink by the golden ratio, so that two of them never
alias alike. All keys together take the product of their rules. A key climbs its ladder while that
changes the mean, and the last changes are the error.

| Spread | Rule |
|---|---|
| Gaussian | Equal steps within ±6.5σ, which converge faster than any power |
| Lorentzian | Equal steps, with the far tails wrapped back in. Its reach has a ladder too |
| Uniform | Gauss–Legendre panels |
| Offsets | They are the rule |
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from qspin_cli.case.average import REACH, Spread
from qspin_cli.case.case import Case
from qspin_cli.case.variables import offset_values
from qspin_cli.maths import gauss
from qspin_cli.maths.arrays import Numbers, Reals, count_members

_GOAL, _GOAL_IF_LORENTZIAN = 1e-8, 1e-4
_RATIO = (1 + math.sqrt(5)) / 2
# In widths: the first step and reach of a Lorentzian.
_LORENTZIAN_STEP, _LORENTZIAN_REACH = 0.5, 40.0
_BEYOND_REACH = 2e-10  # what cutting a Gaussian off can change
# A rule with more nodes than this is not tried, and the error then misses the goal.
_MOST_NODES = 2**17
# A forecast counts the nodes of this rung so many times.
_TYPICAL_RUNG, _TYPICAL_RULES = 2, 3

T = TypeVar("T")
Mean = TypeVar("Mean", bound=Sequence[Numbers])


def _spreads(case: Case) -> Mapping[str, Spread]:
    return case.average or {}


def goal_of(case: Case) -> float:
    """The error that a case's average aims for."""
    lorentzian = any(spread.lorentzian is not None for spread in _spreads(case).values())
    return max(_GOAL_IF_LORENTZIAN if lorentzian else _GOAL, case.tolerance)


class Nodes(NamedTuple):
    """Some nodes of a rule. Their batch has all of them at one point, then at the next."""

    places: dict[str, Numbers]  # by key, (node,): in widths, or which of its offsets
    weights: Reals  # (node,), apart from those of offsets
    points: int

    def groups(self, most: int) -> Iterator["Nodes"]:
        """The nodes in groups whose batches have about so many members at most."""
        size = max(1, most // self.points)
        for first in range(0, len(self.weights), size):
            part = slice(first, first + size)
            places = {key: x[part] for key, x in self.places.items()}
            yield Nodes(places, self.weights[part], self.points)

    def repeated(self, x: T) -> T:
        """A number of the points, or an array with a last axis over them, for the batch."""
        if not isinstance(x, np.ndarray):
            return x
        if self.points == 1:  # it then broadcasts
            return cast("T", x.item() if x.ndim == 1 else x)
        return cast("T", x.repeat(len(self.weights), axis=-1) if x.shape[-1] > 1 else x)

    def within(self, widths: float, most: int) -> "Nodes":
        """A few nodes that span the others: the offsets, and the ends of each spread."""
        near = np.ones(len(self.weights), bool)
        for x in self.places.values():
            if x.dtype.kind == "f":
                reach = np.abs(x[np.abs(x) <= widths]).max()
                near &= np.isclose(np.abs(x), reach)
        chosen = np.flatnonzero(near)
        chosen = np.unique(chosen[np.linspace(0, len(chosen) - 1, most).astype(int)])
        places = {key: x[chosen] for key, x in self.places.items()}
        return Nodes(places, self.weights[chosen], self.points)

    def _chosen(self, key: str, values: Sequence[float]) -> Numbers:
        """For each member, that one of a key's offsets or weights which its node takes."""
        index = np.tile(self.places[key], self.points)
        return sum(((index == k) * x for k, x in enumerate(values)), np.zeros(1))

    def shifted(self, case: Case) -> Case:
        """The batch's case with the offsets added to its keys."""
        offsets = {
            key: getattr(spread, spread.distribution) * np.tile(self.places[key], self.points)
            if spread.offsets is None
            else self._chosen(key, spread.offsets)
            for key, spread in _spreads(case).items()
        }
        return case.at(**offset_values(case, offsets))

    def shares(self, case: Case) -> Numbers:
        """The weight of each member of the batch, whose case this is, shape (1, member)."""
        shares: Numbers = np.tile(self.weights, (1, self.points))
        for key, spread in _spreads(case).items():
            if spread.weights is not None:
                shares = shares * self._chosen(key, spread.weights) / sum(spread.weights)
        return shares

    def summed(self, x: Numbers) -> Numbers:
        """The sum over the nodes of an array whose last axis is over the batch."""
        return np.asarray(x.reshape(*x.shape[:-1], self.points, -1).sum(axis=-1))


def _equal_steps(step: float, reach: float) -> Reals:
    count = math.ceil(reach / step - 0.5)
    return step * np.arange(-count, count + 1.0)


def _rule(kind: str, rungs: Sequence[int]) -> tuple[Reals, Reals]:
    """The places, in widths, and the weights up to a factor."""
    finer = _RATIO ** rungs[0]
    if kind == "gaussian":
        x = _equal_steps(1 / finer, REACH[kind])
        return x, np.exp(-x * x / 2)
    if kind == "lorentzian":
        x = _equal_steps(step := _LORENTZIAN_STEP / finer, _LORENTZIAN_REACH * _RATIO ** rungs[1])
        turn = math.pi / (step * len(x))
        return x, 1 / (math.sinh(turn) ** 2 + np.sin(turn * x) ** 2)
    rule, panels = gauss.rule(16), round(finer)
    x = (2 * np.arange(panels)[:, None] + 1 + rule.nodes) / panels - 1
    return x.ravel(), np.tile(rule.weights, panels)


class Ladders:
    """The rules of a case's `average`, at a point or a batch of points."""

    def __init__(self, case: Case, point: Mapping[str, object]) -> None:
        self._points, self.goal = count_members(*point.values()), goal_of(case)
        self._offsets = {
            k: len(x.offsets) for k, x in _spreads(case).items() if x.offsets is not None
        }
        self._kinds = {k: x.distribution for k, x in _spreads(case).items() if x.offsets is None}
        # The key of each ladder.
        self._ladders = [
            k for k, kind in self._kinds.items() for _ in range(1 + (kind == "lorentzian"))
        ]

    def _rules(self, rungs: Sequence[int]) -> dict[str, tuple[Numbers, Reals]]:
        rules: dict[str, tuple[Numbers, Reals]] = {
            key: (np.arange(count), np.ones(count)) for key, count in self._offsets.items()
        }
        for key, kind in self._kinds.items():
            x, weights = _rule(
                kind, [n for n, k in zip(rungs, self._ladders, strict=True) if k == key]
            )
            rules[key] = x, weights / weights.sum()
        return rules

    def _size(self, rungs: Sequence[int]) -> int:
        return math.prod(len(weights) for _, weights in self._rules(rungs).values())

    def nodes(self, rungs: Sequence[int]) -> Nodes:
        rules = self._rules(rungs)
        places, weights = (
            np.meshgrid(*x, indexing="ij") for x in zip(*rules.values(), strict=True)
        )
        by_key = {key: x.ravel() for key, x in zip(rules, places, strict=True)}
        return Nodes(by_key, np.prod(weights, axis=0).ravel(), self._points)

    @property
    def typical_work(self) -> int:
        """About how many members are solved for each point."""
        rules = _TYPICAL_RULES if self._ladders else 1
        return rules * min(self._size([_TYPICAL_RUNG] * len(self._ladders)), _MOST_NODES)

    def converged(self, mean: Callable[[Nodes], Mean]) -> tuple[Nodes, Mean, Reals]:
        """The rule that meets the goal, its `mean`, and the error of that at each point.

        The first array of a mean is judged. It is of the order of 1, with the points last.
        """
        known: dict[tuple[int, ...], Mean] = {}

        def on(rungs: Numbers) -> Mean:
            if (key := tuple(rungs.tolist())) not in known:
                known[key] = mean(self.nodes(key))
            return known[key]

        count = len(self._ladders)
        cut_off = _BEYOND_REACH * list(self._kinds.values()).count("gaussian")
        rungs, changes = np.zeros(count, int), np.zeros((count, self._points))
        while True:
            for ladder, step in enumerate(np.eye(count, dtype=int)):
                change = np.nan_to_num(np.abs(on(rungs + step)[0] - on(rungs)[0]))
                changes[ladder] = change.reshape(-1, self._points).max(axis=0)
            climbing = changes.max(axis=1) > self.goal / max(count, 1)
            if not climbing.any() or self._size(rungs + climbing + 1) > _MOST_NODES:
                return self.nodes(rungs + 1), on(rungs + 1), changes.sum(axis=0) + cut_off
            rungs += climbing
