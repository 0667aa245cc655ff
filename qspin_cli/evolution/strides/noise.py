"""Noise within single periods, each of which is short against the noise's fastest mode.

Strides walk through many periods at once, and each member of that batch has times of its own. To
sum the modes at all of them would cost more than the walk. So the modes are summed on a few nodes
in each *cell* of a coarse grid, and within a period the noise is a short polynomial. Its integral
then begins at the period's start, and keeps its digits however late that is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly

from qspin_cli.maths import chebyshev
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import ROUNDOFF, Integers, Parameter, Reals, highest
from qspin_cli.maths.dual import linearly
from qspin_cli.model.envelopes import Bounds
from qspin_cli.model.generator import Generator
from qspin_cli.model.noise import CouplingNoise, NoiseRealizations

# The fastest mode turns by so many radians from a cell's middle to its ends. These many nodes then
# interpolate it to rounding. Cells overlap by half, so one of them holds any span of half a cell.
_RADIANS, _NODES = 0.5, 13


def noises_of(generator: Generator) -> list[NoiseRealizations]:
    """All its sources."""
    on_coupling = generator.coupling_noise.sources if generator.coupling_noise else ()
    return [x for x in (*generator.level, *on_coupling) if isinstance(x, NoiseRealizations)]


def with_noises(
    generator: Generator, change: Callable[[NoiseRealizations], NoiseRealizations]
) -> Generator:
    """The same generator, with each of its sources changed."""
    level = tuple(change(x) if isinstance(x, NoiseRealizations) else x for x in generator.level)
    if on := generator.coupling_noise:
        on = CouplingNoise(tuple(map(change, on.amplitude)), tuple(map(change, on.phase)))
    return replace(generator, level=level, coupling_noise=on)


@dataclass(frozen=True, eq=False)
class LocalNoise(NoiseRealizations):
    """ξ(t) = Σ_k Z[member, k]·(t − origin)^k, for a short time after each member's origin."""

    origin: Reals
    length: float  # of that time, at most
    source: NoiseRealizations

    @classmethod
    def if_short(
        cls, source: NoiseRealizations, member: Integers, start: Parameter, stop: Parameter
    ) -> "LocalNoise | None":
        """Some members of a source, each between its own times, if those fit in a cell."""
        fastest, duration = source.spectrum.highest_frequency, source.spectrum.duration
        half, length = min(_RADIANS / (fastest + 1e-300), duration / 2), highest(stop - start)
        if not length < half:
            return None
        origin = start + np.zeros(len(member))
        places, cell = np.unique(np.ceil(origin / half), return_inverse=True)
        middles = np.clip(places * half, half, duration - half)
        nodes = half * (2 * chebyshev.rule(_NODES).nodes - 1)
        values = source.sample(Instants(middles[:, None], nodes[:, None, None]))
        radians = fastest * length
        terms = 1 + sum(radians**k / math.factorial(k) > ROUNDOFF / 8 for k in range(1, _NODES))
        own = cell, member % source.members, np.asarray((origin - middles[cell]) / half, float)
        powers = linearly(
            partial(_about_origins, *own, half ** -np.arange(terms, dtype=float)), values
        )
        return cls(source.spectrum, powers, origin, length, source)

    @cached_property
    def deviation(self) -> float:
        return self.source.deviation

    @cached_property
    def slope(self) -> float:
        return self.source.slope

    def rounded_phase(self, horizon: float) -> float:
        return (self.deviation + self.slope * horizon) * self.length

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        """Those of the source. The times of nodes are rounded, and so the phase on them."""
        own = self.source.bounds(start, stop)
        return own._replace(rounded_angle=own.peak * highest(stop))

    def values(self, times: Reals) -> Reals:
        return self.sample(Instants(times, np.zeros(1)))

    def sample(self, instants: Instants) -> Reals:
        since = instants.since(self.origin)
        return _polynomial(self.Z, since) * np.ones(np.shape(since))

    def integral(self, times: Reals) -> Reals:
        """∫ξ from the origin. A walk takes only its differences."""
        since = times - self.origin
        return _polynomial(self.Z / np.arange(1, 1 + self.Z.shape[1]), since) * since


def _polynomial(powers: Reals, x: Reals) -> Reals:
    """Horner's rule, for coefficients (member, power)."""
    total = powers[:, -1]
    for power in reversed(range(np.shape(powers)[1] - 1)):
        total = total * x + powers[:, power]
    return total


@cache
def _to_powers() -> Reals:
    """From Chebyshev's coefficients to those of the powers."""
    return np.array(
        [np.pad(cheb2poly(row), (0, _NODES))[:_NODES] for row in np.eye(_NODES)], float
    ).T


def _about_origins(cell: Integers, row: Integers, x: Reals, units: Reals, values: Reals) -> Reals:
    """Taylor's coefficients (member, power) at places x of cells, from values (node, cell, row)."""
    series = chebyshev.transform(chebyshev.rule(_NODES).analysis, values - values[:1])
    series[0] += values[0]
    powers = np.ascontiguousarray(chebyshev.transform(_to_powers(), series)[:, cell, row])
    for done in range(len(units)):
        for power in reversed(range(done, _NODES - 1)):
            powers[power] += x * powers[power + 1]
    return np.asarray(powers[: len(units)] * units[:, None]).T
