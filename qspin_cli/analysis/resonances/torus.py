"""The lines of two tones: where the dressed splitting meets n·ω0 + m·ω, for odd m."""

import math

import numpy as np

from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.analysis.floquet.torus import Guesses, energy_scale, first_guesses, torus_modes
from qspin_cli.analysis.resonances.probe import Axis, Brackets, Reading, sign_changes
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Reals

_SAMPLES = 96
_ACCURACY = 1e-4
_MOST_WORK = 1e7


class TorusProbe:
    def __init__(self, axis: Axis, max_order: int) -> None:
        self._axis = axis
        span = range(-max_order, max_order + 1)
        self._n, self._m = np.array(
            [(n, m) for m in span for n in span if m % 2 and abs(n) + abs(m) <= max_order]
        ).T
        self._in_doubt = False
        # Every place that has been solved, ascending, with the rows of `_modes` and its last guess.
        self._places, self._rows = np.empty(0), np.empty((2, 0))
        self._guesses = Guesses(np.empty((0, 2, 2), np.int64), np.empty(0))
        # The samples reach just past the ends, and are shifted off any rational ratio of the tones.
        steps = (np.arange(_SAMPLES + 1) - math.e / 100) / (_SAMPLES - math.pi / 50)
        if axis.name == "S1":
            self._samples = axis.low + (axis.high - axis.low) * steps
        else:
            self._samples = axis.low * (axis.high / axis.low) ** steps

    @property
    def warnings(self) -> list[str]:
        polarisation = self._modes(self._samples)[1]
        if failed := int(np.isnan(polarisation).sum()):
            return [
                f"the modes could not be found at {failed} of {len(polarisation)} places, where the"
                " tones nearly lock or the drive is strong, so lines may be missing"
            ]
        if self._in_doubt:
            return ["a line where the tones nearly lock could not be confirmed, and is left out"]
        if np.mean(polarisation > 0.75) < 0.5:
            return [
                "the drive mixes the levels along most of the range, so lines overlap and some may"
                " be missing"
            ]
        return []

    def _modes(self, x: Reals) -> Reals:
        """The rows are |dressed splitting| and |z|, or NaN where the mode could not be found."""
        if len(new := np.setdiff1d(x, self._places)):
            self._solve(new)
        return self._rows[:, np.searchsorted(self._places, x)]

    def _solve(self, x: Reals) -> None:
        rows = np.full((2, len(x)), math.nan)
        possible = np.flatnonzero((x > 0) | (self._axis.name == "S1"))
        if len(possible):
            tones = self._axis.tones(x[possible])
            guesses = self._first_guesses(x[possible], tones)
            for modes in torus_modes(tones, _ACCURACY, guesses, _MOST_WORK):
                found = np.abs([modes.dressed_splitting, modes.polarisation])
                rows[:, possible[modes.index]] = np.where(modes.converged, found, math.nan)
        at = np.searchsorted(self._places, x)
        self._places, self._rows = np.insert(self._places, at, x), np.insert(self._rows, at, rows, 1)

    def _first_guesses(self, x: Reals, tones: Tones) -> Guesses:
        return first_guesses(tones, _ACCURACY)

    def _offsets(self, x: Reals, label: Integers) -> Reals:
        tones = self._axis.tones(x)
        bare = self._n[label] * tones.omega0 + self._m[label] * tones.omega
        return np.asarray(self._modes(x)[0] - bare)

    def brackets(self, extra: Reals) -> Brackets:
        """A broad line makes the splitting jump, which can hide a narrow one at first."""
        x = np.union1d(self._samples, extra)
        x = x[np.isfinite(self._modes(x)[0])]
        offsets = self._offsets(x, np.arange(len(self._n))[:, None])
        return sign_changes(x, offsets, np.maximum(self._modes(x)[1], ROUNDOFF))

    def read(self, x: Reals, label: Integers) -> Reading:
        offset, polarisation = self._offsets(x, label), self._modes(x)[1]
        noise = 4 * ROUNDOFF * energy_scale(self._axis.tones(x))
        return Reading(polarisation * offset, polarisation, np.abs(offset), noise)

    def is_line(self, center: Reals, label: Integers, reach: Reals) -> Flags:
        """Across its own line, the offset from the resonance jumps from −gap to +gap."""
        step = np.maximum(1e-3 * reach, 64 * np.spacing(np.abs(center)))
        sides = np.concatenate([center - step, center + step])
        below, above = self._offsets(sides, np.tile(label, 2)).reshape(2, -1)
        here = self.read(center, label)
        symmetric = np.abs(below + above) <= 1e-3 * np.abs(above - below) + 100 * here.noise
        self._in_doubt |= bool(np.isnan(below + above).any())
        return symmetric & ((here.polarisation < 0.1) | (here.gap < 1e3 * here.noise))

    def one_photon_labels(self, point: Tones) -> list[int]:
        """The lines with m = ±1 whose bare condition holds at this point."""
        excess = np.abs(point.splitting) - self._n * point.omega0 - self._m * point.omega
        return np.flatnonzero(
            (np.abs(self._m) == 1) & (np.abs(excess) < 1e-12 * point.scale)
        ).tolist()

    def orders(self, center: Reals, label: Integers) -> tuple[Integers, Integers]:
        return self._n[label], self._m[label]
