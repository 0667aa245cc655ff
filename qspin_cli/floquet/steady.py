"""The evolution through one period, and its steady state: `one_period(...).steady_state()`.

Under baths in the Floquet basis, the steady state is a mixture of the two modes. Otherwise it is
the fixed point of the period's map. That map differs from a rotation by about γT, the relaxation in
one period, so its error enters the fixed point divided by γT. Where that costs too many digits, the
difference is found to its own precision, from runs with larger rates.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import as_density, channel_of, from_bloch
from qspin_cli.engine.sweep import Probe, Wanted
from qspin_cli.engine.system import BLOCH
from qspin_cli.evolution import Walk
from qspin_cli.evolution.modes import Modes, mean_of, peak_sum
from qspin_cli.evolution.secular import Secular, in_floquet_basis
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Parameter, Reals, larger, lowest
from qspin_cli.model.dressing import fastest_rate
from qspin_cli.model.generator import Generator, Loss, Rates
from qspin_cli.model.periodicity import periods, why_never_periodic
from qspin_cli.model.wave import Wave

# The error past which a steady state or its spectrum is flagged, unless the tolerance is looser.
GOAL = 1e-8

# The values of γT from which a smaller one is interpolated. Their spacing balances the rounding,
# 1e-13 over it, against its fifth power.
_STRONGER: Reals = 2e-3 * np.arange(1.0, 6.0)

# What is enough inside the panels. The error that turns up is part of the estimate.
_INSIDE = GOAL / 100

# A fixed point whose error is estimated below this is the only one: its system cannot be singular.
_SURE = 0.1

# The times in a period at which the rates of baths are looked at, for the tolerance that they need.
_BATH_SAMPLES = 17

_MIXED = np.array([[0.5 + 0.5j], [0]])  # the completely mixed state


class SteadyStates(NamedTuple):
    """The steady state of each member of a batch.

    The last axis is over the members. All but `period` are NaN where the state is not unique.
    """

    state: Complexes  # at t = 0 modulo the period, as in `engine.maps`
    mean_P: Reals
    max_P: Reals
    error: Reals  # of a component of the Bloch vector
    P_error: Reals  # far smaller under a weak drive
    period: Parameter
    out_of_range: Flags | bool = False  # whether a Floquet bath is too strong for the gap


class Damping(NamedTuple):
    """How the jumps act on the Bloch vector, r′ = −Γ·r + b, on average over a period.

    A jump l0 + l·σ adds 2·(|l|² − Re l·l†) to Γ, and a vector of the length 4·|Re l × Im l| to b.
    """

    longitudinal: Parameter  # Γ_zz, which is 1/T1
    transverse: Parameter  # the mean of Γ_xx and Γ_yy, which is 1/T2
    slowest: Parameter  # Γ's least eigenvalue, within a factor 2: every state forgets this fast
    fastest: Parameter  # a bound on every rate, at any time
    # Whether some jump has b ≠ 0. Then every difference of two states shrinks, whatever H is.
    # Otherwise the jumps only dephase, about some axes, and keep the completely mixed state.
    # Baths do not count here: only the period's map tells what they do.
    polarises: Flags

    @classmethod
    def of(cls, generator: Generator, period: Parameter) -> "Damping":
        along, across, slowest, fastest, polarises = cls._of_jumps(generator, period)
        if generator.baths:  # their axis turns with H, so these are rough
            phases = (np.arange(_BATH_SAMPLES)[:, None] + 0.5) / _BATH_SAMPLES
            instants = Instants.of(phases * period)
            H, fastest = (
                generator.noiseless.on(instants),
                fastest + fastest_rate(generator, 0.0, period),
            )
            for bath in generator.baths:
                rates, factor = bath.rates(H), bath.switched(instants)
                mixing, dephasing = (
                    (factor * x).mean(axis=0) for x in (rates.down + rates.up, rates.dephasing)
                )
                along, across = along + mixing, across + mixing / 2 + dephasing
                slowest = slowest + mixing / 2
        return cls(along, across, slowest, fastest, polarises)

    @classmethod
    def _of_jumps(cls, generator: Generator, period: Parameter) -> "Damping":
        down, up, dephasing = generator.relaxation or Rates()
        along, across = down + up, (down + up) / 2 + dephasing
        fastest = larger(along, across)
        if not generator.losses:
            return cls(along, across, along, fastest, np.atleast_1d(along > 0))
        zero = np.zeros(generator.members)
        Gamma = np.eye(3) * np.stack([across + zero, across + zero, along + zero], axis=1)[:, None]
        pumping, rounding = along + zero, zero  # the sum of all |b|, in which rates may cancel
        for loss in generator.losses:
            assert loss.operator is not None
            (L00, L01), (L10, L11) = loss.operator
            parts = np.broadcast_arrays(L01 + L10, 1j * (L01 - L10), L00 - L11, zero)[:3]
            vector = np.stack(parts, axis=1) / 2  # l, with the shape (member, 3)
            outer = (vector[:, :, None] * vector[:, None].conj()).real
            size = np.trace(outer, axis1=1, axis2=2)
            b = 4 * np.linalg.norm(np.cross(vector.real, vector.imag), axis=1)
            b[b < 16 * ROUNDOFF * size] = 0
            mean, peak = mean_of([loss.rate], period) + zero, peak_sum([loss.rate], period)
            Gamma += 2 * mean[:, None, None] * (size[:, None, None] * np.eye(3) - outer)
            pumping, rounding = pumping + mean * b, rounding + 16 * ROUNDOFF * peak * b
            fastest = fastest + loss.strength * peak
        xx, yy, zz = np.diagonal(Gamma, axis1=1, axis2=2).T
        slowest = np.maximum(np.linalg.eigvalsh(Gamma)[:, 0], 0)
        return cls(zz, (xx + yy) / 2, slowest, fastest, (along > 0) | (pumping > rounding))


def why_no_steady_state(generator: Generator) -> str | None:
    """What rules a periodic steady state out at some member of a batch."""
    if generator.decays:
        return "decay"
    if np.isnan(periods(generator)).any():
        return why_never_periodic(generator) or "two tones that have no common period"
    return None


class Periodic(Walk):
    """The evolution from t = 0 through one `period` of a generator, or of each member of a batch.

    Making one only plans the work. A `constant` generator has every period, and gets one of about a
    radian. The end is worked to the tolerance times γT, and the times before it less finely.
    """

    def __init__(self, generator: Generator, tolerance: float) -> None:
        lengths = periods(generator)
        assert not (generator.decays or np.isnan(lengths).any()), why_no_steady_state(generator)
        self.constant: Flags = lengths == math.inf
        self.damping = Damping.of(generator, np.where(self.constant, 1.0, lengths))
        if self.constant.any():
            peaks = peak_sum((*generator.level, *generator.coupling), 1.0)
            rate = np.abs(generator.S0 - generator.S1) + self.damping.fastest + 2 * peaks
            lengths = np.where(self.constant, 1 / np.where(rate > 0, rate, 1), lengths)
        self.period: Parameter = lengths if np.ptp(lengths) else float(lengths[0])
        forgotten = min(1.0, lowest(self.damping.slowest * self.period))
        inside = max(tolerance, _INSIDE) if generator.relaxation else tolerance
        super().__init__(generator, 0.0, self.period, tolerance * forgotten / 4, inside=inside)
        self.asked_tolerance = tolerance

    def edges(self) -> Reals:
        """Times (panel + 1, member or 1) between which the state is smooth."""
        return self.plan.edges()

    def steady_state(self) -> SteadyStates:
        """The periodic state that a generator with relaxation settles into."""
        damping = self.damping
        cycle = self.follow(None, (), Wanted(maps=None, records=True))
        # In the Bloch mode only the coupling links the populations to the coherence.
        reach = 4 * cycle.action if self.system.mode == BLOCH else 1.0
        state, error, P_error = _fixed_point(cycle.maps[:, :, 0], cycle.end_error, reach)
        polarises = np.broadcast_to(damping.polarises, error.shape)
        mixed = ~polarises & (not self.generator.baths)
        unique = polarises | self._dephases_all() | (error < _SURE)

        weak = ~np.where(mixed, unique, error < max(GOAL / 10, self.asked_tolerance))
        weak &= (damping.fastest > 0) & (damping.fastest * self.period < _STRONGER[-1])
        if weak.any():
            bloch, doubt = self._weakly_damped_fixed_point()
            weak &= ~(doubt > error)
            state[:, weak], error[weak] = from_bloch(bloch)[:, weak], doubt[weak]
            P_error[weak] = doubt[weak]
            unique |= error < _SURE

        state[:, mixed], error[mixed], P_error[mixed] = _MIXED, ROUNDOFF, ROUNDOFF
        hopeless = ~(error < 1)
        state[:, hopeless], error[hopeless], P_error[hopeless] = _MIXED, 1, 1
        (peak,), (integral,) = self.follow_again(cycle, [Probe(state)])
        error += cycle.error
        P_error += np.minimum(1, reach + peak) * error
        defined = np.where(unique, 1.0, math.nan)
        return SteadyStates(
            state * defined,
            integral / self.period * defined,
            peak * defined,
            error * defined,
            np.minimum(P_error, error) * defined,
            self.period,
        )

    def _dephases_all(self) -> Flags:
        """Whether a coupling, however weak, exposes every state to the rate of `dephasing`."""
        dephasing = (self.generator.relaxation or Rates()).dephasing
        return np.atleast_1d((dephasing > 0) & (peak_sum(self.generator.coupling, self.period) > 0))

    def _weakly_damped_fixed_point(self) -> tuple[Reals, Reals]:
        """(1, x, y, z) and its error, from the channel as R·(1 + K), with R the undamped rotation.

        K/γT is smooth in γT. Along R's axis, which R leaves exactly as it is, K alone must balance.
        """
        own = np.atleast_1d(self.damping.fastest * self.period + 1e-300)
        # Members that share their times share the bound on a bath, though their factors differ.
        stop = self.period + np.zeros(len(own)) if self.generator.baths else self.period
        channels, error = [], np.zeros(1)
        for strength in (0.0, *_STRONGER):
            stronger = _with_rates_times(self.generator, strength / own)
            maps = Walk(stronger, 0.0, stop, ROUNDOFF).at()
            channels.append(channel_of(maps.values[:, :, 0])[:, 1:])
            error = np.maximum(error, 2 * maps.end_error)
        back = channels[0][:, :, 1:].swapaxes(1, 2)
        slopes = back @ (np.array(channels[1:]) - channels[0]) / _STRONGER[:, None, None, None]
        own = np.broadcast_to(np.minimum(own, _STRONGER[-1]), error.shape)
        weights, fewer = _lagrange(_STRONGER, own), _lagrange(_STRONGER[:-1], own)
        K, coarser = (
            np.einsum("sm,smij->mij", w * own, slopes[: len(w)]) for w in (weights, fewer)
        )
        rounding = 2 * error * own * (1 / _STRONGER @ abs(weights))
        K_error = np.abs(K - coarser).max(axis=(1, 2)) + rounding

        left, turning, right = np.linalg.svd(np.eye(3) - back)
        turning[:, 2] = 0
        K = left.swapaxes(1, 2) @ K
        matrix = turning[:, :, None] * right + K[:, :, 1:]
        tilt = error / np.maximum(turning[:, 1], error)  # of the axis
        residuals = 2 * np.array([error, error, K_error + 2 * own * tilt])
        bloch, errors = _solved(matrix.transpose(1, 2, 0), -K[:, :, 0].T, residuals)
        return np.vstack([np.ones(len(error)), bloch]), np.nan_to_num(errors.max(axis=0), nan=1.0)


class SecularPeriod(Secular):
    """The same as `Periodic`, under baths in the Floquet basis."""

    def __init__(self, generator: Generator, tolerance: float) -> None:
        self.modes = Modes(generator, tolerance)
        self.period, self.constant = self.modes.walk.stop, self.modes.constant
        super().__init__(generator, 0.0, self.period, tolerance)

    def edges(self) -> Reals:
        return self.modes.edges()

    def steady_state(self) -> SteadyStates:
        modes, w = self.modes, self.inversion
        (down, up, _), (down_error, up_error, _) = self.exchange.rates, self.exchange.rate_errors
        unique = (self.mixing > down_error + up_error) & (modes.error < 1)
        # ρ is this much of the fuller mode, and the rest is completely mixed.
        share, fuller = abs(w), np.where(w >= 0, modes.first[:, 0], modes.first[:, 1])
        swept = modes.walk.follow(None, [Probe(fuller)], Wanted(integrals=True))
        mixing = np.where(unique, self.mixing, 1.0)
        error = 2 * (down_error * (up / mixing) + up_error * (down / mixing)) / mixing
        defined = np.where(unique, 1.0, math.nan)
        error = np.minimum(error + 2 * modes.error + 2 * swept.error, 1) * defined
        return SteadyStates(
            (share * as_density(fuller) + (1 - share) * _MIXED) * defined,
            (share * swept.integrals[0] / self.period + (1 - share) / 2) * defined,
            (share * swept.peaks[0] + (1 - share) / 2) * defined,
            error,
            error,
            self.period,
            self.out_of_range,
        )


def one_period(generator: Generator, tolerance: float) -> Periodic | SecularPeriod:
    """The evolution from t = 0 through one period of a generator with loss, or of a batch."""
    return (SecularPeriod if in_floquet_basis(generator) else Periodic)(generator, tolerance)


def _with_rates_times(generator: Generator, factor: Parameter) -> Generator:
    def scaled(wave: Wave) -> Wave:
        return replace(wave, amplitude=np.multiply(wave.amplitude, factor))

    return replace(
        generator,
        relaxation=Rates(*(rate * factor for rate in generator.relaxation or Rates())),
        losses=tuple(Loss(scaled(rate), operator) for rate, operator in generator.losses),
        baths=tuple(replace(b, switch=tuple(map(scaled, b.switch))) for b in generator.baths),
    )


@np.errstate(all="ignore")  # a singular member gets NaN, and spoils no other
def _solved(matrix: Reals, right: Reals, residuals: Reals) -> tuple[Reals, Reals]:
    """Cramer's rule for (3, 3, member), and how far residuals of these sizes move each unknown."""
    ahead, behind = matrix[[1, 2, 0]], matrix[[2, 0, 1]]
    cofactors = (
        ahead[:, [1, 2, 0]] * behind[:, [2, 0, 1]] - ahead[:, [2, 0, 1]] * behind[:, [1, 2, 0]]
    )
    inverse = cofactors / (cofactors[0] * matrix[0]).sum(axis=0)  # transposed
    return (inverse * right[:, None]).sum(axis=0), (abs(inverse) * residuals[:, None]).sum(axis=0)


@np.errstate(invalid="ignore")
def _fixed_point(maps: Complexes, error: Reals, reach: Parameter) -> tuple[Complexes, Reals, Reals]:
    """The state that maps (2, 4, member) with this error keep, its own error, and that of ρ11.

    The unknowns are ρ11 and ρ01. The populations' balance takes only the flows between them, which
    keep their digits however small they are. `reach` bounds what the coherence adds to those flows.
    """
    top, bottom = maps
    rows = np.array([top.imag, bottom.real, bottom.imag])  # (row, column, member)
    matrix = np.eye(3)[:, :, None] - rows[:, 1:]
    matrix[0, 0] = top[1].real
    matrix[:, 0] += rows[:, 0]
    flows = np.minimum(1, reach + 2 * rows[0, 0])
    residuals = 2 * error * np.array([flows, *np.ones((2, len(flows)))])
    (P, real, imaginary), errors = _solved(matrix, rows[:, 0], residuals)
    return np.array([(1 - P) + 1j * P, real + 1j * imaginary]), 2 * errors.max(axis=0), errors[0]


def _lagrange(nodes: Reals, x: Reals) -> Reals:
    """The weights that interpolate from the nodes to x, shape (node, x)."""
    others = [np.delete(nodes, index)[:, None] for index in range(len(nodes))]
    return np.array([((x - o) / (n - o)).prod(axis=0) for n, o in zip(nodes, others, strict=True)])
