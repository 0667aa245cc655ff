"""The quadrature behind `average`: a static spread of some keys, without sampling.

Each key has a ladder of rules, whose steps shrink by the golden ratio, so that two of them never
alias alike. All keys together take the product of their rules. A key climbs its ladder while that
changes the mean, and the last changes are the error.

| Spread | Rule |
|---|---|
| Gaussian | Equal steps within ±6.5σ, which converge faster than any power |
| Lorentzian | Nearly equal steps in the core, which widen through the tails as a tangent's do |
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
# In widths: a Lorentzian's first step, and the distance at which its steps have doubled.
_LORENTZIAN_STEP, _LORENTZIAN_CORE = 0.6, 200.0
# What the tails may add to the error unseen: those of a Gaussian are cut off, and those of a
# Lorentzian have phases that are as good as random.
_FROM_THE_TAILS = {"gaussian": 2e-10, "lorentzian": 4e-5, "uniform": 0.0}
# Nodes beyond so many widths need more panels, so each factor of 4 makes a batch of its own.
_FAR_OUT = 64.0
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
        size, far = max(1, most // self.points), np.ones(len(self.weights))
        for x in self.places.values():
            far = np.maximum(far, np.abs(x) / _FAR_OUT) if x.dtype.kind == "f" else far
        tiers = np.ceil(np.log2(far) / 2)
        for tier in np.unique(tiers):
            own = np.flatnonzero(tiers == tier)
            for part in np.split(own, range(size, len(own), size)):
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


def _rule(kind: str, rung: int) -> tuple[Reals, Reals]:
    """The places, in widths, and the weights up to a factor."""
    finer = _RATIO**rung
    if kind == "gaussian":
        count = math.ceil(REACH[kind] * finer - 0.5)
        x = np.arange(-count, count + 1.0) / finer
        return x, np.exp(-x * x / 2)
    if kind == "lorentzian":
        count = round(math.pi * _LORENTZIAN_CORE / _LORENTZIAN_STEP * finer)
        tangents = np.tan(math.pi * ((np.arange(count) + 0.5) / count - 0.5))
        x = _LORENTZIAN_CORE * tangents
        return x, (1 + tangents * tangents) / (1 + x * x)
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

    def _rules(self, rungs: Sequence[int]) -> dict[str, tuple[Numbers, Reals]]:
        rules: dict[str, tuple[Numbers, Reals]] = {
            key: (np.arange(count), np.ones(count)) for key, count in self._offsets.items()
        }
        for (key, kind), rung in zip(self._kinds.items(), rungs, strict=True):
            x, weights = _rule(kind, rung)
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
        rules = _TYPICAL_RULES if self._kinds else 1
        return rules * min(self._size([_TYPICAL_RUNG] * len(self._kinds)), _MOST_NODES)

    def converged(self, mean: Callable[[Nodes], Mean]) -> tuple[Nodes, Mean, Reals]:
        """The rule that meets the goal, its `mean`, and the error of that at each point.

        The first array of a mean is judged. It is of the order of 1, with the points last.
        """
        known: dict[tuple[int, ...], Mean] = {}

        def on(rungs: Numbers) -> Mean:
            if (key := tuple(rungs.tolist())) not in known:
                known[key] = mean(self.nodes(key))
            return known[key]

        count = len(self._kinds)
        cut_off = max((_FROM_THE_TAILS[kind] for kind in self._kinds.values()), default=0.0)
        rungs, changes = np.zeros(count, int), np.zeros((count, self._points))
        while True:
            for ladder, step in enumerate(np.eye(count, dtype=int)):
                change = np.nan_to_num(np.abs(on(rungs + step)[0] - on(rungs)[0]))
                changes[ladder] = change.reshape(-1, self._points).max(axis=0)
            climbing = changes.max(axis=1) > (self.goal - cut_off) / max(count, 1)
            if not climbing.any() or self._size(rungs + climbing + 1) > _MOST_NODES:
                return (
                    self.nodes((rungs + 1).tolist()),
                    on(rungs + 1),
                    changes.sum(axis=0) + cut_off,
                )
            rungs += climbing
