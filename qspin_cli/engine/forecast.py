"""Forecasts how narrow the panels of a segment must be, from bounds on its terms.

A function that stays below M on the Bernstein ellipse ρ of a panel has Legendre coefficients of
about M·ρ^(−k). By Grönwall's inequality, U grows by at most exp(∫|H(t + is)|ds) at a distance y
from the real axis, and each term says how its own size grows there. The best y gives the widest
panel that n nodes resolve. The kernel checks the coefficients that really turn up.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.dissipators import Strength
from qspin_cli.engine.system import COUPLING, ELSEWHERE, GENERAL, LEVEL, System
from qspin_cli.maths.arrays import Parameter, exp, highest, larger, log, modulus, smaller
from qspin_cli.model.envelopes import Bounds
from qspin_cli.model.generator import Segment
from qspin_cli.model.noise import NoiseRealizations

TINY = 1e-290

_DEGREE = 22  # of the first coefficient that the kernel looks at, with the most nodes

# The terms of the series add up to exp(∫|h|) in size before they cancel, and loss makes the two
# pairs differ by exp(rate·width). These limits on the exponents keep both within a digit.
_MOST_ACTION = 2.0
_MOST_LOSS = 2.5
_MOST_SUMMED_LOSS = 3.0  # in the GENERAL mode, whose series is shifted by the mean rate

# Eight nodes follow exp(−rate·t) to 1e-13 over this exponent.
_MOST_IDLE_LOSS = 0.6

# The search for the best y shrinks it by this factor, so often at most, while that gains 2 %.
_SHRINKING, _MOST_TRIALS, _WORTHWHILE = 0.75, 12, 1.02

# With so many panels in one segment, an ensemble has too many nodes to keep a curve.
_HOPELESS = 50_000


class Motion(NamedTuple):
    """Bounds on what moves the state during a segment, as angular frequencies.

    The nodes must resolve what no frame takes out: the coupling, the sampled terms, and the loss
    in the GENERAL mode. For ρ `in_lab`, they must resolve everything. For `flows`, they must
    also resolve ρ times each term, and so the loss unless H is constant and diagonal.
    """

    segment: Segment  # the peak of a rate is times the strength of its dissipator
    in_lab: bool
    flows: bool
    peak: Parameter  # of all that the nodes must resolve
    constant: Parameter  # the part of the peak that is from no term
    pace: Parameter  # the sum of all sizes and bandwidths
    loss: Strength


class Density(NamedTuple):
    """What a segment asks of its panels."""

    distance: Parameter  # y, for the most nodes
    growth: Parameter  # log M there
    digits: Parameter  # −log of the resolution
    least: Parameter  # panels for each unit of time, however many nodes they have

    def of(self, size: int) -> Parameter:
        """Panels for each unit of time. log M is convex in y, so fewer nodes can scale y down."""
        rho = exp(self.growth / _DEGREE + self.digits / (size - 2))
        return larger((rho - 1 / rho) / self.distance * (_DEGREE / 4 / (size - 2)), self.least)


def motion_in(system: System, segment: Segment, in_lab: bool, flows: bool = False) -> Motion:
    losses, splitting = system.losses, modulus(system.splitting)
    loss = losses.constant
    if system.generator.losses or system.generator.baths:
        loss, segment = losses.during(segment), _weighted(system, segment)
    constant = losses.constant.rate if losses.mode == GENERAL else 0.0
    if flows and any(highest(b.bandwidth) for b in _of_waves(system, segment)):
        constant = losses.constant.rate
    if in_lab:
        constant = splitting + losses.constant.rate
    peak, pace = constant, splitting + losses.constant.rate + TINY
    for index, bounds in segment.acting.items():
        pace = pace + bounds.peak + bounds.bandwidth
        if in_lab or system.roles[index] >= LEVEL:
            peak = peak + bounds.peak
    return Motion(segment, in_lab, flows, peak, constant, pace, loss)


def _of_waves(system: System, segment: Segment) -> list[Bounds]:
    """The bounds of the terms that act, but for the noise."""
    terms = system.generator.terms
    return [b for k, b in segment.acting.items() if not isinstance(terms[k], NoiseRealizations)]


def _weighted(system: System, segment: Segment) -> Segment:
    """Multiplies each rate's peak by its strength, and leaves out the constant rates."""
    first_rate = len(system.generator.level) + len(system.generator.coupling)
    acting = {index: bounds for index, bounds in segment.acting.items() if index < first_rate}
    for index, bounds in segment.acting.items():
        if unit := system.losses.strengths.get(index):
            acting[index] = bounds._replace(peak=bounds.peak * unit.rate)
    return segment._replace(acting=acting)


def idle_density(system: System) -> Density | None:
    """Where the nodes have nothing to resolve. None means that one panel is enough."""
    rate = system.losses.idle_rate
    return Density(1.0, 0.0, 0.0, rate / _MOST_IDLE_LOSS) if highest(rate) else None


def density(system: System, motion: Motion, digits: Parameter) -> Density:
    """For a resolution of exp(−digits), relative to the motion's peak."""
    segment, in_lab, loss = motion.segment, motion.in_lab, motion.loss
    peak, pace = motion.peak, motion.pace
    roles, terms, mode = system.roles, system.generator.terms, system.mode
    follows_loss = in_lab or mode == GENERAL or bool(system.losses.strengths)
    follows_loss = follows_loss or (motion.flows and highest(motion.constant) > 0)
    splitting = modulus(system.splitting)
    if follows_loss and not (in_lab or _links_the_pairs(system, motion)):
        splitting = 0.0  # the frame's rotation never shows
        pace = sum((b.peak + b.bandwidth for b in segment.acting.values()), loss.rate + TINY)

    # ρ is made of two amplitudes, so the coupling moves it twice as fast.
    mixed = system.columns == 4
    twice = 2.0 if mixed or in_lab else 1.0
    coupling: Parameter = 0.0
    farthest, drives = _DEGREE / pace, []
    for index, bounds in segment.acting.items():
        if roles[index] == ELSEWHERE and not isinstance(terms[index], NoiseRealizations):
            continue
        size = bounds.peak
        if roles[index] == COUPLING:
            size = size * twice
            coupling = coupling + size
        share = bounds.peak / (peak + TINY) if in_lab or roles[index] >= LEVEL else 0.0
        drives.append((size, bounds.growth, share))
        farthest = smaller(farthest, bounds.reach)
        if highest(bounds.bandwidth):
            speed = bounds.bandwidth + TINY
            farthest = smaller(farthest, log(3 + _DEGREE * speed / (size + 1e-12 * speed)) / speed)

    steady = splitting + system.losses.constant.rate
    steady_share = 1e-3 + motion.constant / (peak + TINY) if follows_loss else 1e-3
    if mixed:
        # A coherence also turns at twice the frame's angle: in the second order of the coupling,
        # and in the first of a jump that mixes.
        doubled = coupling / pace + (loss.mixing / (peak + TINY) if mode == GENERAL else 0.0)
        log_doubled = log(smaller(doubled, 1.0) + TINY)

    if motion.flows:  # their integrand has another factor of H
        size_of_H = sum((size for size, _, _ in drives), steady + TINY)

    def log_growth(y: Parameter) -> Parameter:
        """log M, of the integrand at the distance y from the real axis."""
        exponent, integrand, of_H = steady, steady_share, steady + TINY
        for size, growth, share in drives:
            factor = growth(y)
            # The mean of the size along the imaginary axis, if it grows exponentially.
            exponent = exponent + size * (factor - (1 - 1e-9)) / (log(factor) + 1e-9)
            integrand = integrand + share * factor
            if motion.flows:
                of_H = of_H + size * factor
        total = exponent * y + log(integrand * of_H / size_of_H if motion.flows else integrand)
        if not mixed:
            return total
        turning = exponent - loss.rate if mode == GENERAL else exponent
        return total + larger(turning * y + log_doubled, 0.0)

    distance, growth = _best_distance(log_growth, farthest, digits, segment.length)
    # The series runs from the middle of a panel.
    least = larger(coupling / (2 * _MOST_ACTION), system.losses.idle_rate / _MOST_IDLE_LOSS)
    if follows_loss:
        least = larger(least, loss.rate / (_MOST_SUMMED_LOSS if mode == GENERAL else _MOST_LOSS))
    elif highest(coupling):
        least = larger(least, loss.rate / _MOST_LOSS * coupling / (coupling + TINY))
    # A member in which nothing acts may have panels of any width.
    return Density(smaller(distance, 1e200) / ((peak > 0) + 1e-100), growth, digits, least)


def _links_the_pairs(system: System, motion: Motion) -> bool:
    couples = any(system.roles[index] == COUPLING for index in motion.segment.acting)
    return couples or highest(motion.loss.mixing) > 0


def _best_distance(
    log_growth: Callable[[Parameter], Parameter], y: Parameter, digits: Parameter, length: Parameter
) -> tuple[Parameter, Parameter]:
    """The distance that allows the widest panels, and log M there.

    It walks towards the real axis from the farthest y that could be best, while that helps.

    Where a bound is a NumPy scalar, as in a shaped step, the farthest y stands unless it is
    hopeless. The shards of a released ensemble hold a curve on the panels that this gives, and do
    not record their edges.
    """
    widest: Parameter = 0.0
    for step in range(_MOST_TRIALS):
        growth = log_growth(y)
        rho = exp((growth + digits) / _DEGREE)
        width = y / (rho - 1 / rho + TINY)
        if step == 0:
            found, first_panels = (y, growth), length / (4 * width + TINY)
        elif isinstance(better := width > _WORTHWHILE * widest, np.ndarray) and better.any():
            found = np.where(better, y, found[0]), np.where(better, growth, found[1])
        elif better is True or (highest(first_panels) > _HOPELESS and np.any(better)):
            found = y, growth
        elif highest(rho) < 1e4:
            break
        widest, y = larger(widest, width), _SHRINKING * y
    return found
