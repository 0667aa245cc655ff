"""The panels of qspin 0.1.0, on which two of its results depend. These numbers must not change.

Its shards hold sums on those panels. And their number set the size of a chunk, after each of which
`realizations: auto` may stop, so that it is part of what a seed means.
"""

import math

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.engine.system import COUPLING, LEVEL, System, phase_size
from qspin_cli.evolution import Walk
from qspin_cli.maths.arrays import ROUNDOFF, Reals
from qspin_cli.model.envelopes import Sech
from qspin_cli.model.generator import Generator, Segment
from qspin_cli.noise.realizations import Realizations

_SIZES = np.array([8.0, 12, 16, 20, 24, 28, 32, 40, 48])


def realizations_between_stops(case: Case, points: int, modes: int) -> int:
    """The size of a chunk under `realizations: auto`: a power of two, as 0.1.0 chose it."""
    typical, nodes = Realizations(case).typical, 0.0
    formulas = any(term.link for term in case.terms().values())
    # That release had none of these.
    if not (case.sequence or case.is_mixed or typical.coupling_noise or typical.losses or formulas):
        layouts = _layouts(case, typical)
        nodes = sum(size * counts.sum() for size, _, counts in layouts)
    seconds = 1e-7 * ((2 if case.decay else 1) * nodes + modes) + 2e-7 * points
    most = min(512, 2**19 / points, 2**20 / modes, 0.5 / seconds)
    return int(2 ** math.floor(math.log2(max(1.0, most))))


def old_panels(case: Case) -> list[tuple[int, Reals]]:
    """The panels of 0.1.0, for each segment: the Chebyshev points on each, and their edges."""
    found = []
    for size, knots, counts in _layouts(case, Realizations(case).typical):
        edges = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), knots)
        found.append((2 * size - 1, edges))
    return found


def _layouts(case: Case, generator: Generator) -> list[tuple[int, Reals, Reals]]:
    """For each segment: the nodes of a panel, the knots, and the panels between those."""
    stop = case.stop or 0.0
    system = Walk(generator, case.start, stop, case.tolerance).system
    segments = [s for s in generator.segments(case.start, stop) if s.length]
    action = sum(_peak(system, segment, LEVEL) * segment.length for segment in segments)
    floor = ROUNDOFF * (abs(case.S0 - case.S1) * (stop - case.start) + 6 * action)
    tolerance = min(max(case.tolerance, float(floor)), 1e-4)
    return [_old_layout(system, s, tolerance, max(float(action), 1.0)) for s in segments]


def _peak(system: System, segment: Segment, least_role: int) -> float:
    return float(sum(b.peak for i, b in segment.acting.items() if system.roles[i] >= least_role))


def _old_layout(
    system: System, segment: Segment, tolerance: float, action: float
) -> tuple[int, Reals, Reals]:
    generator, (start, stop, acting) = system.generator, segment
    sampled, strength = _peak(system, segment, LEVEL), _peak(system, segment, COUPLING)
    if not sampled:
        return 2, np.array([start, stop]), np.ones(1)
    knots = np.concatenate([[start, stop], *(generator.terms[i].knots for i in acting)])
    knots = np.unique(knots[(start <= knots) & (knots <= stop)])
    angles = phase_size(system, float(segment.horizon)) + sum(
        b.rounded_angle for b in acting.values()
    )
    limits = tolerance * np.minimum(_SIZES / 8, 1 / (2 * action * (16 / _SIZES**3)))
    digits = -np.log(np.minimum(8 * np.maximum(limits, ROUNDOFF * (_SIZES + 4 * angles)), 1e-3))

    y, sizes = 0.5 * 1.2 ** np.arange(36) / generator.rate(segment), {}
    with np.errstate(over="ignore", invalid="ignore"):
        for index, bounds in acting.items():
            envelope = getattr(generator.terms[index], "envelope", None)
            pole = 1.55 * envelope.width if isinstance(envelope, Sech) else math.inf
            sizes[index] = np.where(y < pole, bounds.peak * bounds.growth(y), math.inf)
        integrand = sum(size for i, size in sizes.items() if system.roles[i] >= LEVEL) / sampled
        size = np.asarray(sum(sizes.values()))
        steps = np.append(y[0] * size[0], np.diff(y) * (size[1:] + size[:-1]) / 2)
        constant = math.hypot(generator.S0 - generator.S1, generator.decay)
        bound = np.cumsum(steps) + constant * y + np.log(integrand)
        widths = (2 * y / np.sinh((bound + digits[:, None]) / (_SIZES[:, None] - 2))).max(axis=1)

    densities = np.maximum(1 / widths, max(strength / 2.5, float(generator.decay) / 2.5))
    counts = np.maximum(np.ceil(densities[:, None] * np.diff(knots)), 1)
    panels = counts.sum(axis=1)
    orders = 6 + 12 * np.sqrt(strength * segment.length / panels)
    best = int(np.argmin(panels * _SIZES * (20 + orders * (0.7 + 0.1 * _SIZES))))
    return int(_SIZES[best]), knots, counts[best]
