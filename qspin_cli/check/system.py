"""H(t) and the dissipator as the check reads them from a case: their values, pace and period."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.noise import LEVEL, PHASE
from qspin_cli.case.steps import Entry
from qspin_cli.check.baths import Bath, InstantaneousBath
from qspin_cli.check.drives import Drive, DriveSum, free_phase, read_coupling, read_level
from qspin_cli.check.losses import read_losses
from qspin_cli.check.matrices import Hamiltonian
from qspin_cli.check.noise_sum import Noises
from qspin_cli.check.sequences import NO_STEPS, read_steps
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Numbers, Reals

# Tones are commensurate if their ratio is one of whole numbers up to this, but for rounding. This
# is the manual's definition, on which the maximum over all time depends.
_MOST_CYCLES, _RATIO_TOLERANCE = 512, 4e-15


@dataclass(frozen=True)
class Pace:
    """What sets the size of the steps, on each of some intervals."""

    rate: Reals  # the angular frequency that the steps must follow
    moving: Flags  # where the equation takes steps; elsewhere only ∫ε is needed
    coupling: Reals  # a bound on |H12|
    loss: Reals  # a bound on the losses that have to be integrated
    carrier: Reals  # the angular frequency at which H12 varies
    rounding: Reals  # the error of U for each unit of time, from the rounding of H
    terms: Reals  # how many act


@dataclass(frozen=True)
class CommonPeriod:
    """The period after which all the drives repeat."""

    length: float
    rate: float  # as `CheckedSystem.steady_rate`
    drift: float  # H fails to repeat by up to drift·|t|, as its tones are rounded to doubles
    frequency: float  # 2π/length, or 0 if nothing depends on time and any length would do

    def shortened(self, factor: float) -> "CommonPeriod":
        return replace(self, length=self.length / factor)

    def error(self, start: float) -> float:
        """The error of U over the period from a start, because the time of its end is rounded."""
        return 4 * ROUNDOFF * self.rate * (self.length + abs(start))


class CheckedSystem:
    """H = [[S0 + ε, H12], [conj H12, S1 − i·decay]]. It has a member for each row of Z.

    It has a constant `dissipator`, and its maps are channels, if the case is mixed and U is not
    asked for, or if it has `flows`. Jumps, and any rate or `decay` that depends on time, are among
    its `losses`. `steps` are entries of a sequence and their start, in place of the case's own.
    `baths` are those in the Floquet basis, which `floquet.system_of` supplies.
    """

    def __init__(
        self,
        case: Case,
        Z: Reals | None = None,
        as_U: bool = False,
        steps: tuple[Sequence[Entry], float] | None = None,
        flows: Sequence[str] = (),
        baths: Mapping[str, Bath] | None = None,
    ) -> None:
        self.S0, self.S1, self.flows = case.S0, case.S1, flows
        self.decay = 0.0 if isinstance(case.decay, tuple) else case.decay  # if it is constant
        constant, losses = read_losses(case, only_decay=as_U)
        self.dissipator = constant if (case.is_mixed and not as_U) or flows else None
        self._losses = [(DriveSum(rate), action) for rate, action in losses]
        self._span = case.start, case.stop
        # Every term of those rates, scaled to the size of what it does.
        self._loss = DriveSum(
            [
                replace(drive, height=drive.height * float(np.linalg.norm(action, 2)))
                for rate, action in losses
                for drive in rate
            ]
        )
        level, coupling, self.steps = read_level(case), read_coupling(case), NO_STEPS
        self.noise = None
        if case.noise:
            assert Z is not None
            self.noise = Noises(case.noise, case.noise_duration, Z)
        if case.sequence:
            others = DriveSum([*level.values(), *coupling.values(), *self._loss.drives])
            rate = self._rate_beside_steps(case, others)
            self.steps = read_steps(*(steps or (case.sequence, case.start)), rate)
        self.H = Hamiltonian(case, level, coupling, self.steps)
        self.baths = baths or {
            bath.name: InstantaneousBath(bath, case, self.H) for bath in case.baths if not as_U
        }
        self._level = DriveSum([*level.values(), *self.steps.level])
        self._coupling = DriveSum([*coupling.values(), *self.steps.pulses, *self.steps.ideal])
        self.drives = self._level.drives + self._coupling.drives + self._loss.drives
        self.drives += [drive for bath in self.baths.values() for drive in bath.strength.drives]
        self._repeating = [drive.envelope for drive in self.drives if drive.envelope.period]
        self.members = self.noise.members if self.noise else 1
        self._cuts = np.unique(np.concatenate([[], *(drive.cuts for drive in self.drives)]))

    def _rate_beside_steps(self, case: Case, others: DriveSum) -> float:
        """A bound on the rest of the generator."""
        span = case.start, case.stop or case.start
        cuts = np.unique(np.clip(np.hstack([span, *(d.cuts for d in others.drives)]), *span))
        drives = others.size(cuts[:-1], cuts[1:])[0].max(initial=0)
        noise = 0.0
        if self.noise:
            drives = drives * self.noise.factor_size.peak
            noise = float(self.noise.level_size.peak) + self.noise.slope
        loss = self.decay if self.dissipator is None else np.abs(self.dissipator).max()
        return float(abs(self.S1 - self.S0) + loss + 2 * (drives + noise))

    @cached_property
    def energy(self) -> float:
        """A bound on the gap of H throughout, against which the errors of flows are measured."""
        start, stop = self._span
        stop = start + 1e30 if stop is None else stop
        cuts = np.unique(np.clip(np.append(self._cuts, [start, stop]), start, stop))
        return float(self.H.gaps(cuts[:-1], cuts[1:])[1].max(initial=0)) or 1.0

    def with_drives(self, change: Callable[[Drive], Drive]) -> "CheckedSystem":
        """A copy whose `values` and `losses` are those of changed drives, of the same sizes."""
        other, sums = copy.copy(self), (self._level, self._coupling)
        other._level, other._coupling = (DriveSum([*map(change, x.drives)]) for x in sums)
        other._losses = [(DriveSum([*map(change, x.drives)]), action) for x, action in self._losses]
        return other

    def common_phase(self, start: float, t: Reals) -> Complexes | Reals:
        """What both levels give to a map, and the integrator leaves out. A channel has none."""
        if self.dissipator is not None:
            return np.ones(len(t))
        phase = free_phase(self.S0, start, t) if self.S0 else np.ones(len(t), complex)
        return (
            phase * np.exp(-1j * self.steps.common_angle(start, t)) if self.steps.level else phase
        )

    def cuts(self, start: float, stop: float) -> Reals:
        """Where a term begins, ends, jumps or kinks."""
        first, last = self._cuts.searchsorted((start, stop))
        if not self._repeating:
            return self._cuts[first:last]
        repeated = [envelope.repeated_cuts(start, stop) for envelope in self._repeating]
        return np.unique(np.hstack([self._cuts[first:last], *repeated]))

    def values(self, left: Reals, offset: Reals) -> tuple[Reals, Complexes]:
        """ε and H12, shape (stage, window, member), at the times left + offset (stage, window)."""
        level = self._level.values(left, offset).real[..., None]
        if self.noise and self.noise.on_phase:
            now, later, bare = (part.values(left, offset)[..., None] for part in self._by_carrier)
            shift = self.noise.added(PHASE, left, offset)
            coupling = (now + bare) * np.cos(shift) + (later + 1j * bare) * np.sin(shift)
        else:
            coupling = self._coupling.values(left, offset)[..., None]
        if self.noise:
            level = level + self.noise.added(LEVEL, left, offset)
            coupling = self.noise.scaled(coupling, left, offset)
        return level, np.broadcast_to(coupling, level.shape) if self.noise else coupling

    def losses(self, left: Reals, offset: Reals) -> list[tuple[Reals, Numbers]]:
        """Each rate, shape (stage, window, 1), with its action on (ρ00, ρ01, ρ10, ρ11)."""
        return [
            (rate.values(left, offset).real[..., None], action) for rate, action in self._losses
        ]

    @cached_property
    def _by_carrier(self) -> tuple[DriveSum, DriveSum, DriveSum]:
        """The coupling's drives with a carrier, the same with θ + π/2, and those without."""
        drives = self._coupling.drives
        carried = [drive for drive in drives if drive.frequency or drive.chirp]
        later = [replace(drive, phase=drive.phase + math.pi / 2) for drive in carried]
        return (
            DriveSum(carried),
            DriveSum(later),
            DriveSum([d for d in drives if not (d.frequency or d.chirp)]),
        )

    def pace(self, left: Reals, right: Reals) -> Pace:
        """How fast the motion is on some ascending intervals that straddle no cut."""
        level, modulation, shake, terms = self._level.size(left, right)
        coupling, carrier, more_shake, more_terms = self._coupling.size(left, right)
        if self.noise:
            size, factor = self.noise.level_size, self.noise.factor_size
            level, modulation = level + size.peak, np.maximum(modulation, size.bandwidth)
            shake = shake + size.rounded_angle
            more_shake = factor.peak * (more_shake + coupling * factor.rounded_angle)
            coupling, carrier = coupling * factor.peak, carrier + factor.bandwidth
        loss, switching, loss_shake, loss_terms = self._loss.size(left, right)
        # Without a coupling, a loss or a flow the energies only turn phases, and just ∫ε is left.
        moving, splitting = (coupling + loss > 0) | bool(self.flows), abs(self.S1 - self.S0)
        doubt = 0.0
        for bath in self.baths.values():
            strength, bandwidth, bath_shake, _ = bath.strength.size(left, right)
            fastest = bath.fastest(left, right)
            loss, loss_shake = loss + strength * fastest, loss_shake + bath_shake * fastest
            moving, switching = moving | (strength > 0), np.maximum(switching, bandwidth)
            doubt += bath.doubt
        motion = (splitting + level + carrier + loss + switching) / 2 + coupling + self.decay
        energy = level + coupling + loss + moving * (splitting + self.decay)
        rate = modulation / 2 + moving * motion
        if self.dissipator is not None:  # ρ turns twice as fast as the amplitudes
            damping = moving * max(-self.dissipator[::3, ::3].trace(), -self.dissipator[1, 1])
            rate, energy = 2 * rate + damping, 2 * energy + damping
        rounding = ROUNDOFF * (8 * energy + shake + more_shake + loss_shake) + doubt
        return Pace(
            rate, moving, coupling, loss, carrier, rounding, terms + more_terms + loss_terms
        )

    def splitting(self, t: Reals) -> Reals:
        """|H22 − H11| at ascending times, without noise and decay."""
        level: Reals = self._level.values(t, np.zeros((1, len(t))))[0].real
        return np.abs(self.S1 - self.S0 - level)

    def steady_rate(self) -> float:
        """For a system of tones, an angular frequency that none of its motions exceeds."""
        pace = self.pace(np.zeros(1), np.full(1, 1e30 if self._repeating else 1.0))
        if self.dissipator is not None:
            still = abs(self.S1 - self.S0) + float(np.abs(self.dissipator).max())
            return float(pace.rate[0]) or still or 1.0
        return 2 * float(pace.rate[0]) or abs(self.S1 - self.S0) or 1.0

    def tones(self) -> list[float]:
        """The frequencies at which its terms repeat."""
        return sorted({abs(x) for drive in self.drives for x in drive.frequencies or () if x})

    def period(self) -> CommonPeriod | None:
        """The period of H, or None if it has none. A constant H gets about that of its motion."""
        if self.noise or not all(drive.frequencies for drive in self.drives):
            return None
        tones = [
            (abs(drive.height) * drive.envelope.swing, Fraction(abs(frequency)))
            for drive in self.drives
            for frequency in drive.frequencies or ()
            if frequency
        ]
        rate = self.steady_rate()
        if not tones:
            return CommonPeriod(math.tau / rate, rate, 0.0, 0.0)
        lowest, cycles = min(frequency for _, frequency in tones), 1
        drift = _RATIO_TOLERANCE * self._formulas_drift()
        for height, frequency in tones:
            ratio = (frequency / lowest).limit_denominator(_MOST_CYCLES)
            slip = float(abs(frequency - ratio * lowest))
            cycles = math.lcm(cycles, ratio.denominator)
            if slip > _RATIO_TOLERANCE * frequency or max(ratio.numerator, cycles) > _MOST_CYCLES:
                return None
            drift += height * slip
        return CommonPeriod(math.tau * cycles / float(lowest), rate, drift, float(lowest) / cycles)

    def _formulas_drift(self) -> float:
        """What formulas add to `CommonPeriod.drift`, for each unit of relative error in a period.

        A phase that is alone only changes the length of the period.
        """
        if sum(drive.envelope.phases + bool(drive.frequency) for drive in self.drives) < 2:
            return 0.0
        return sum(
            abs(drive.height) * drive.envelope.swing * math.tau / drive.envelope.period
            for drive in self.drives
            if drive.envelope.period
        )
