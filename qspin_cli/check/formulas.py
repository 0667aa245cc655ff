"""The check's own evaluation of a formula, and its own way of finding the features.

The solver bounds a formula in the complex plane. Here each function in the tree is watched instead:
an interval is resolved once no argument moves by more than its function's own scale. A pulse is
narrow because an argument is fast, and that shows in any samples, wherever the pulse may be.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qspin_cli.case.expressions import Call, Link, Tree
from qspin_cli.check.envelopes import Envelope, Size
from qspin_cli.maths.arrays import ROUNDOFF, Numbers, Reals

# Where an interval is looked at, as shares of its width.
_SAMPLES = np.linspace(0, 1, 7)[:, None]

# Where an interval is looked at for its rounding: Gauss's two nodes.
_PROBES = np.array([[0.211], [0.789]])

# Rounding below this share of the peak is no reason to integrate where the formula is 0.
_FELT = 64 * ROUNDOFF

# Beyond this argument exp and its kin are 0, 1 or too large for anything but a denominator.
_SATURATED = 100.0

# Dividing stops when so many intervals are in doubt. A periodic formula gives no cuts for a span
# that has more, which is then too long to be checked whole.
_MOST_INTERVALS = 2_000_000


def _erf(x: Any) -> Any:
    from scipy.special import erf  # slow to import

    return erf(x)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sech": lambda x: np.where(abs(np.real(x)) < 700, 1 / np.cosh(x), 0),
    "sinc": lambda x: np.sinc(x / math.pi),
    "erf": _erf,
    "sign": lambda x: np.sign(np.real(x)),
    "min": lambda a, b: np.minimum(np.real(a), np.real(b)),
    "max": lambda a, b: np.maximum(np.real(a), np.real(b)),
    "mod": lambda a, b: np.mod(np.real(a), np.real(b)),
}


def function_named(name: str) -> Callable[..., Any]:
    """What an operation of an expression does to numbers and arrays."""
    return _FUNCTIONS.get(name) or getattr(np, name)


def value_of(tree: Tree, names: Mapping[str, Any]) -> Any:
    """The value of an expression."""
    if isinstance(tree, Call):
        return function_named(tree.operation)(*(value_of(x, names) for x in tree.arguments))
    return names[tree] if isinstance(tree, str) else tree


# The functions that have branch cuts in the complex plane.
_BRANCHED = ("sqrt", "log", "^", "asin", "acos", "atan")


class _Watch:
    """Sees the arguments of each function on some intervals, shape (sample, interval)."""

    def __init__(self, count: int) -> None:
        self.moved = np.zeros(count)  # the most of any argument, in units of its function's scale
        self.switches = np.zeros(count, bool)  # whether a function may change its branch
        self.angle = np.zeros(count)  # the largest argument whose rounding is felt

    def __call__(self, name: str, arguments: list[Any]) -> None:
        x, y = arguments[0], arguments[-1]
        whole = name == "^" and not np.ndim(y) and y.imag == 0 and y.real % 1 == 0
        if name in _BRANCHED and np.iscomplexobj(x) and np.ndim(x) and not whole:
            self._switch(x.real if name == "atan" else x.imag)  # it may cross a branch cut
        if name in ("abs", "sign", "min", "max"):
            self._switch(x - y if name in ("min", "max") else x)
        elif name == "mod":
            self._switch(np.sin(math.pi * x / y))
            self.switches |= _spread(np.real(x) // np.real(y)) > 0
        elif name in ("sin", "cos", "sinc", "tan"):
            self._move(x, abs(np.cos(x)) / 2 if name == "tan" else 1.0)
            self.angle = np.fmax(self.angle, abs(x).max(axis=0))
        elif name in ("exp", "sinh", "cosh", "tanh", "sech", "erf"):
            self._move(x, np.maximum(abs(x.real) - _SATURATED, 1.0))
            self.angle = np.fmax(self.angle, abs(x.imag).max(axis=0))
        elif name in ("sqrt", "log", "/"):
            self._move(y, abs(y) / 2)
        elif name in ("asin", "acos", "atan"):
            point = 1j if name == "atan" else 1
            self._move(x, np.minimum(abs(x - point), abs(x + point)) / 2)
        elif name == "^" and np.ndim(y):
            self._move(x, abs(x) / 2)
            self("exp", [y * np.log(x + 0j)])
        elif name == "^" and not (whole and 0 <= y.real <= 8):
            self._move(x, (abs(x) + 0.1 * (whole and y.real > 0)) / max(2, abs(y) / 4))

    def _move(self, x: Any, scale: Any) -> None:
        """Notes how far an argument moves on each interval, in units of its function's scale."""
        if np.ndim(x):
            least = scale.min(axis=0) if np.ndim(scale) else scale
            # An argument that only takes a step or two is down to its last bit.
            spread = _spread(x) * ((x[1:] != x[:-1]).sum(axis=0) > 2)
            # Where some samples overflow and others do not, the argument is moving fast.
            wild = np.isfinite(x).any(axis=0) & ~np.isfinite(x).all(axis=0)
            self.moved = np.fmax(self.moved, np.where(wild, np.inf, spread / least))

    def _switch(self, x: Any) -> None:
        """Notes the intervals on which x may pass through 0."""
        self.switches |= abs(x).min(axis=0) < _spread(x) / 3
        self.switches |= (x.real.min(axis=0) < 0) & (x.real.max(axis=0) > 0)


def _spread(x: Numbers) -> Reals:
    spread: Reals = np.ptp(x.real, axis=0)
    return spread + np.ptp(x.imag, axis=0) if np.iscomplexobj(x) else spread


def _has_branch_cuts(tree: Tree) -> bool:
    return isinstance(tree, Call) and (
        tree.operation in _BRANCHED or any(map(_has_branch_cuts, tree.arguments))
    )


def _phases(tree: Tree) -> set[Any]:
    """The arguments with t of the innermost functions that repeat, each with what it repeats by."""
    if not isinstance(tree, Call):
        return {tree} if tree == "t" else set()
    inner = set().union(*map(_phases, tree.arguments))
    if "t" in inner and tree.operation in ("sin", "cos", "tan", "exp", "mod"):
        return inner - {"t"} | {tree.arguments}
    return inner


class FormulaEnvelope(Envelope):
    """A formula as an envelope: its tree at t − delay, within `support`.

    It is divided into pieces on which it is smooth, over `span` or over one period.
    """

    def __init__(
        self,
        tree: Tree,
        names: Mapping[str, Any],
        support: tuple[float, float],
        span: tuple[float, float],
        delay: float = 0.0,
        period: float | None = None,
    ) -> None:
        self._tree, self._names, self._delay, self.period = tree, names, delay, period
        self.phases = len(_phases(tree))
        first, last = max(support[0], span[0]), min(support[1], span[1])
        self._cut((0.0, period) if period else (first - delay, max(first, last) - delay))
        self._measure()
        self.cuts = np.array(support)
        if not period or np.isfinite(support).all():
            inner = self.repeated_cuts(*support) if period else self._edges[1:-1] + delay
            self.cuts = np.hstack([support[0], np.clip(inner, *support), support[1]])

    def _cut(self, span: tuple[float, float]) -> None:
        """Finds the breaks, where it may jump or kink, and then the edges of all its pieces."""
        # A bounded singularity is closed in on down to this width, or to a few steps of a double.
        self._shortest, ends = 1e-18 * (span[1] - span[0]), np.array(span)
        with np.errstate(all="ignore"):
            self._breaks = self._divided(ends, True)[1] if self._can_jump(self._tree) else None
            edges = self._divided(ends if self._breaks is None else self._breaks, False)[0]
        self._edges = edges if len(edges) > 1 else edges.repeat(2)
        marked = np.isin(self._edges, [] if self._breaks is None else self._breaks)
        self._beside_break = marked[1:] | marked[:-1]

    def _measure(self) -> None:
        """Finds each piece's peak, its rounding, and the radians by which it varies."""
        with np.errstate(all="ignore"):
            values, watch = self._look(self._edges[:-1], self._edges[1:], inside=True)
        self._may_cross_cuts = np.iscomplexobj(values) and _has_branch_cuts(self._tree)
        peaks = 1.2 * np.nan_to_num(abs(values), posinf=0.0).max(axis=0, initial=0.0)
        widths = np.diff(self._edges)
        peaks[peaks * widths < 1e-25 * (peaks @ widths)] = 0
        errors = np.minimum(self._errors(), 2 * peaks.max())
        self._peaks = peaks = np.maximum(peaks, errors * (errors > _FELT * peaks.max()))
        self._rounding = errors / ROUNDOFF / np.where(peaks, peaks, np.inf)
        varies = np.maximum(watch.moved, np.nan_to_num(_spread(values) / (peaks + 1e-300)))
        self._turns, self._angles = np.minimum(varies, 1) * (peaks > 0), watch.angle
        self.swing = float(peaks.max() + peaks @ (self._turns + 1) / math.tau)

    def _value(self, tree: Tree, left: Reals, offset: Any, watch: _Watch | None) -> Any:
        """The tree at the times left + offset.

        Without a watch, what can jump keeps the branch that it has at the last offset.
        """
        if not isinstance(tree, Call):
            return left + offset if tree == "t" else self._names.get(str(tree), tree)
        name, (first, *others) = tree
        rest = [self._value(branch, left, offset, watch) for branch in others]
        if first == "t" and name in ("+", "-") and not np.ndim(rest[0]):
            return _FUNCTIONS[name](left, rest[0]) + offset  # which keeps the digits of a late time
        arguments = [self._value(first, left, offset, watch), *rest]
        if watch and any(map(np.ndim, arguments)):
            watch(name, arguments)
        elif name in ("sign", "mod") and any(map(np.ndim, arguments)):
            x, y = np.real(arguments[0]), np.real(arguments[-1])
            return np.sign(x[-1]) + 0 * offset if name == "sign" else x - y * (x // y)[-1]
        value = function_named(name)(*arguments)
        if not watch and name in ("min", "max") and np.ndim(value):
            for x in arguments:  # a root would magnify the rounding at the end of a flat stretch
                value = value if np.ndim(x) else np.where(value[-1] == x, x, value)
        return value

    def _errors(self) -> Reals:
        """What rounding does to the values on each interval, however much of them cancels."""
        left, offset = self._edges[:-1], np.diff(self._edges) * _PROBES

        def shaken(tree: Tree) -> tuple[Any, Any]:
            """The value and its error, from moving each argument in turn by its own error."""
            if not isinstance(tree, Call):
                return self._value(tree, left, offset, None), 0.0
            function = function_named(tree.operation)
            arguments, errors = zip(*map(shaken, tree.arguments), strict=True)
            if not np.ndim(value := function(*arguments)):
                return value, 0.0
            total = 2 * ROUNDOFF * abs(value)
            for k, (x, error) in enumerate(zip(arguments, errors, strict=True)):
                if np.ndim(error):
                    step = error * np.exp(1j * np.angle(x)) if np.iscomplexobj(x) else error
                    up, down = (
                        abs(function(*arguments[:k], y, *arguments[k + 1 :]) - value)
                        for y in (x + step, x - step)
                    )
                    total = total + np.nan_to_num(np.fmax(up, down))
            return value, np.where(np.isfinite(value), total, 0.0)

        with np.errstate(all="ignore"):
            return np.asarray((shaken(self._tree)[1] + 0 * offset).mean(axis=0))

    def _look(self, left: Reals, right: Reals, inside: bool) -> tuple[Numbers, _Watch]:
        """The values at samples of some intervals, and what a watch sees there.

        `inside` keeps clear of jumps at the ends. Without it, neighbours share their ends.
        """
        watch, width = _Watch(len(left)), right - left
        if not inside:
            times = np.vstack([left + width * _SAMPLES[:-1], right])
            return self._value(self._tree, times, 0.0, watch), watch
        margin = np.minimum(np.maximum(1e-9 * width, self._grain(left, right)), width / 2)
        offset = margin + (width - 2 * margin) * _SAMPLES
        return self._value(self._tree, left, offset, watch) + 0 * offset, watch

    def _can_jump(self, tree: Tree) -> bool:
        """Whether the tree may jump or kink. Complex values can, at a branch cut."""
        if not isinstance(tree, Call):
            return isinstance(self._names.get(str(tree), tree), complex)
        switches = tree.operation in ("abs", "sign", "min", "max", "mod")
        return switches or any(map(self._can_jump, tree.arguments))

    def _grain(self, left: Reals, right: Reals) -> Reals:
        """The width below which an interval is not divided."""
        steps: Reals = 4 * np.spacing(np.maximum(abs(left), abs(right)))
        return np.maximum(steps, self._shortest)

    def _divided(self, edges: Reals, seeks_switches: bool) -> tuple[Reals, Reals]:
        """Halves until all is resolved. Gives all the edges, and those of switches."""
        left, right, found, switches = edges[:-1], edges[1:], [edges], [edges]
        while 0 < len(left) < _MOST_INTERVALS:
            watch = self._look(left, right, inside=not seeks_switches)[1]
            middle = left + (right - left) / 2
            short = right - left <= self._grain(left, right) / (4 if seeks_switches else 1)
            switches.append(middle[short & watch.switches])
            again = ((watch.moved > 1) | (watch.switches & seeks_switches)) & ~short
            found.append(middle[again])
            left, right = np.append(left[again], found[-1]), np.append(found[-1], right[again])
        return np.unique(np.concatenate(found)), np.unique(np.concatenate(switches))

    def repeated_cuts(self, start: float, stop: float) -> Reals:
        """The cuts of a periodic formula in a span. They are not in `cuts` if it has no end."""
        start, stop = max(start, self.cuts[0]), min(stop, self.cuts[-1])
        count = (stop - start) / (self.period or math.inf) * len(self._peaks)
        if not (self.period and 0 < count < _MOST_INTERVALS):
            return np.empty(0)
        first, last = ((t - self._delay) // self.period for t in (start, stop))
        origins = self._delay + self.period * np.arange(first, last + 1)
        cuts: Reals = (origins[:, None] + self._edges[:-1]).ravel()
        return cuts[(start < cuts) & (cuts < stop)]

    @property
    def area(self) -> float:
        """The integral of the modulus over its support."""
        tree, support = Call("abs", (self._tree,)), (self.cuts[0], self.cuts[-1])
        modulus = FormulaEnvelope(tree, self._names, support, support, self._delay)
        return modulus.integral(np.unique(modulus.cuts)).real

    def values(self, left: Reals, offset: Reals) -> Numbers:
        """The values at the times left + offset. At an interval's end, the limits from inside.

        A period only says where the cuts are. The values are those of the time itself.
        """
        own, last = left - self._delay, offset.max(axis=0)
        middle = (offset.min(axis=0) + last) / 2
        if self._may_cross_cuts and self._breaks is not None:  # a branch cut may be at an end
            grain = 4 * self._grain(left, own + last)
            early = own - self.period * ((own + middle) // self.period) if self.period else own
            near = (
                self._breaks.searchsorted(t - grain) < self._breaks.searchsorted(t + grain)
                for t in (early, early + last)
            )
            first, second = (np.minimum(grain, last / 2) * flag for flag in near)
            offset = np.clip(offset, first, last - second)
        with np.errstate(all="ignore"):
            found = self._value(self._tree, own, np.vstack([offset, middle]), None)
        found = found[:-1] if np.ndim(found) else found
        return np.where(np.isfinite(found), found, 0 * offset)

    def size(self, left: Reals, right: Reals) -> Size:
        middle = left + (right - left) / 2 - self._delay
        own = middle % self.period if self.period else middle
        piece = np.searchsorted(self._edges[1:-1], own, side="right")
        width = np.diff(self._edges)[piece] + 1e-300
        peak, bandwidth = self._peaks[piece], 2 * self._turns[piece] / width
        # Rounding acts on the values, on the arguments of waves, and on the times of jumps.
        late = np.maximum(abs(left), abs(right)) + abs(self._delay)
        rounded = np.maximum(2 * self._angles[piece], self._rounding[piece])
        if self.period:
            # The pieces were measured in the first period, and a later time is coarser.
            early = np.maximum(self._edges[1:][piece], self.period / 4)
            rounded = np.maximum(rounded, 2 * self._angles[piece] * late / early) + late * bandwidth
            # An interval that spans several pieces only serves to count the work.
            whole = right - left > 1.001 * width + self._grain(left, right)
            peak = np.where(whole, self._peaks.max(), peak)
            bandwidth = np.where(whole, 2 * len(self._peaks) / self.period, bandwidth)
        elif self._delay:
            rounded = rounded + late * bandwidth / 2
        return Size(peak, bandwidth, rounded + self._beside_break[piece] * 8 * late / width)


def in_omega(formula: Link, low: float, high: float) -> FormulaEnvelope:
    """A formula in `omega` between two frequencies, as if those were times."""

    def renamed(tree: Tree) -> Tree:
        if isinstance(tree, Call):
            return Call(tree.operation, tuple(map(renamed, tree.arguments)))
        return "t" if tree == "omega" else tree

    span = low, high
    return FormulaEnvelope(renamed(formula.expression.tree), formula.values, span, span)
