"""What the noise above the highest mode would do to the mean state, to second order in it.

The noise turns the state by a random rotation (see `filters`). Its covariance C under the true
spectrum is an integral over time, and the share of each mode comes from the filter function. The
difference is what is missing. A Bloch vector n becomes r = exp(−Γ/2)·n with Γ = tr C − C, so noise
that has already destroyed the coherence leaves little for further modes to do.

Fast noise also slows the motion, by weakening the coupling, and that turns r.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.model.spectra import Lorentzian, Spectrum
from qspin_cli.noise.filters import Piecewise, lengths_of, rotation_covariance

# A smaller loss of coherence is not held to a share of itself. The manual promises 1e-4.
_SMALLEST_LOSS = 9e-5

# The mean P is judged at up to so many of the output times.
_CHECKPOINTS = 24

# A large, slow phase only turns the drive's axis, where a small rotation's covariance would have it
# destroy the coherence. So noise on the phase is judged at this σ at most, and then scaled up.
_MOST_PHASE = 0.3


class Shortfall(NamedTuple):
    """What is lost by cutting the noise off at some number of modes."""

    P: float  # the error of a mean population, at the worst output time
    share: float  # of the loss of coherence at the last time, which the modes leave out

    def within(self, allowed: "Shortfall") -> bool:
        return self.P <= allowed.P and self.share <= allowed.share


class Watched(NamedTuple):
    """What of the mean state is judged."""

    initial: Reals  # the Bloch vector from which ΔE starts
    times: Reals | None  # the output times, or None if all times count


class Response:
    """How one control responds to a noise on the level, and to its first modes alone."""

    def __init__(self, axis: Piecewise, density: Lorentzian, watched: Watched) -> None:
        """`axis` is the control's R, as in `filters`."""
        self._axis, self._density, (initial, times) = axis, density, watched
        self._transform: Complexes = np.empty((0, 3), complex)
        # P starts from state 0, and ΔE from `initial`. The three axes together stand for the gate.
        # So the columns are `initial`, x, y and z, and [::3] picks `initial` and state 0.
        self._states = np.column_stack([initial, np.eye(3)])
        panels = len(axis.widths)
        self._ends_only = times is not None and times.min() == axis.edges[-1]
        checked = np.arange(panels)
        if times is not None:
            after = axis.edges[1:-1].searchsorted(times)
            checked = np.unique(after if self._ends_only else [np.maximum(after - 1, 0), after])
        # The panels at whose ends P is judged: thinned out evenly, and always with the last.
        self._checked = checked[:: -math.ceil(len(checked) / _CHECKPOINTS)][::-1]

        self._until = rotation_covariance(axis, density).cumsum(axis=0)  # each panel's end
        self._covariance = self._until[self._checked]
        self._shrunk = _shrinking(self._covariance) @ self._states
        R = axis.values
        self._last = R[:, -1, -1]
        steps = np.sqrt(((R[..., 1:] - R[..., :-1]) ** 2).sum(axis=0)).sum(axis=1)
        self._speeds = steps / (axis.widths + 1e-100)
        # What is missing builds up where R moves.
        self._built_up = steps.cumsum()[self._checked] / (steps.sum() + 1e-100)
        pairs = R[..., :-1].transpose(1, 0, 2) @ R[..., 1:].transpose(1, 2, 0)
        self._turns = (pairs - pairs.swapaxes(1, 2)).reshape(panels, 9)  # ∫R × dR, as a matrix

    def shortfall(self, spectrum: Spectrum) -> Shortfall:
        """What these modes leave out. Their frequencies are multiples of π/2𝒯."""
        captured = self._captured(spectrum)
        lengths = np.sqrt(((_shrinking(captured) @ self._states) ** 2).sum(axis=0))
        true = np.sqrt((self._shrunk[-1] ** 2).sum(axis=0))
        start = np.sqrt((self._states**2).sum(axis=0))
        losses = [(start[i] - true[i], lengths[i] - true[i]) for i in (0, 3)]
        losses.append((1 - true[1:].mean(), (lengths - true)[1:].mean()))
        share = max((left / loss for loss, left in losses if loss > _SMALLEST_LOSS), default=0.0)
        cutoff = spectrum.highest_frequency + math.pi / (2 * spectrum.duration)
        return Shortfall(self._error_of_P(cutoff, self._covariance[-1] - captured), float(share))

    def _captured(self, spectrum: Spectrum) -> Reals:
        """The covariance that these modes give."""
        period = 4 * spectrum.duration
        harmonics = np.rint(spectrum.frequencies * (period / math.tau)).astype(np.int64)
        if harmonics[-1] >= (known := len(self._transform)):
            self._transform = self._axis.harmonics(period, max(int(harmonics[-1]), 3 * known))
        waves = self._transform[harmonics]
        rotations = spectrum.weights * np.where(spectrum.odd, waves.imag.T, waves.real.T)
        return np.asarray(rotations @ rotations.T)

    def _error_of_P(self, cutoff: float, missing: Reals) -> float:
        """The error of a mean population. `missing` is the last covariance's part past `cutoff`."""
        blur = self._density.blur_above(cutoff)
        # The blur of the last moment is a turn about the axis that is measured, and P ignores it.
        # The series of white noise converges half as fast there.
        last = self._last
        at_end = min(float(last @ missing @ last), blur * (1 if self._density.tau else 2))
        missing = missing - at_end * np.outer(last, last)
        r = self._shrunk[..., ::3]
        shrunk = (np.trace(missing) * r - missing @ r) * self._built_up[:, None, None]
        slowed = blur / (1 + (self._speeds[:, None] / cutoff) ** 2)
        turned = (self._turns * slowed).cumsum(axis=0)[self._checked].reshape(-1, 3, 3) @ r
        if self._ends_only:
            turned = (last @ turned)[:, None]
        return math.sqrt(((shrunk**2).sum(axis=1) + (turned**2).sum(axis=1)).max()) / 4


class CouplingResponse(Response):
    """The response to noise on the coupling, whose R is as long as the Rabi frequency.

    It turns the state across the axis that is measured, so an output time within a pulse feels all
    of the blur. Fast noise of variance V on the phase also weakens the coupling by V/2.
    """

    def __init__(
        self, axis: Piecewise, density: Lorentzian, watched: Watched, weakened: Piecewise | None
    ) -> None:
        """For noise on the phase, `weakened` is R for noise on the amplitude."""
        (gamma, tau), times = density, watched.times
        self._scale = min(1.0, _MOST_PHASE * math.sqrt(2 * tau) / gamma) if weakened else 1.0
        super().__init__(axis, Lorentzian(self._scale * gamma, tau), watched)
        self._lengths = lengths_of(axis)
        self._speeds = self._speeds / (self._lengths + 1e-100)
        # ∫|R| over the pulse that each panel is part of.
        pulse = np.cumsum(self._lengths == 0)
        self._areas = np.bincount(pulse, self._lengths * axis.widths)[pulse]
        self._watched = np.arange(len(pulse))  # the panels with output times inside
        if times is not None:
            within = times[(axis.edges[0] < times) & (times < axis.edges[-1])]
            self._watched = np.unique(axis.edges[1:-1].searchsorted(within))
        before = self._until[self._watched - 1] * (self._watched > 0)[:, None, None]
        r = _shrinking(before) @ self._states[:, ::3]
        self._coherence = np.sqrt((r**2).sum(axis=1)).max(axis=1)  # as they begin
        self._action = np.zeros((len(self._checked), 3))
        if weakened:
            weights = np.polynomial.legendre.leggauss(axis.size)[1]
            self._action = (weakened.values @ weights * axis.widths / 2).T.cumsum(axis=0)
            self._action = self._action[self._checked]
        # Between the checked times, a panel's own action counts too.
        self._swings = bool(weakened) * self._lengths * axis.widths

    def shortfall(self, spectrum: Spectrum) -> Shortfall:
        return super().shortfall(replace(spectrum, weights=self._scale * spectrum.weights))

    def _error_of_P(self, cutoff: float, missing: Reals) -> float:
        blur, tau = self._density.blur_above(cutoff), self._density.tau
        variance = self._density.variance_above(cutoff) if tau else 0.0
        r = self._shrunk[..., ::3]
        shrunk = np.trace(missing) * r - missing @ r
        blurs = np.full(len(self._areas), blur)
        if tau:  # a pulse that is shorter than the missing periods only feels their variance
            blurs = np.minimum(blurs, variance * (self._areas / (self._lengths + 1e-100)) ** 2)
        slowed = np.minimum(blurs, blur / (1 + (self._speeds / cutoff) ** 2))[:, None]
        turned = (self._turns * slowed).cumsum(axis=0)[self._checked].reshape(-1, 3, 3) @ r
        weakened = variance * np.cross(self._action[..., None], r, axis=1)
        sizes = sum(np.sqrt((x**2).sum(axis=1)) for x in (turned, weakened))
        within = (2 * blurs * self._lengths**2 + variance * self._swings)[self._watched]
        at_ends = np.sqrt((shrunk**2).sum(axis=1) + sizes**2)
        return float(np.append(at_ends, within * self._coherence).max()) / 4 / self._scale**2


def _shrinking(covariance: Reals) -> Reals:
    """exp(−Γ/2), for one covariance or for a list of them."""
    variances, axes = np.linalg.eigh(covariance)
    across = np.maximum(variances.sum(axis=-1, keepdims=True) - variances, 0)
    return np.asarray((axes * np.exp(-across / 2)[..., None, :]) @ axes.swapaxes(-1, -2))
