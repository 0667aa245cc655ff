"""The lines of two tones: where the dressed splitting meets n·ω0 + m·ω, for odd m."""

import math

import numpy as np

from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.analysis.floquet.torus import energy_scale, first_guesses, torus_modes
from qspin_cli.analysis.resonances.detector import Axis, Brackets, DetectorReading, sign_changes
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Reals

# The places along the axis that are tried first, the error of their modes, and the largest box of
# harmonics in the units of `torus_modes` (empirical).
_SAMPLES = 96
_ACCURACY = 1e-4
_MOST_WORK = 1e7

# A place this near to a known one, as a share of the energies, starts from its mode.
_NEAR = 1e-5

# Where the mode's |z| is below this, the drive counts as mixing the levels (empirical).
_MIXED = 0.75
_NO_MODE = np.full(2, math.nan)


class TwoToneDetector:
    """The `Detector` of two tones. A label is the place of a pair (n, m) among all pairs."""

    def __init__(self, axis: Axis, max_order: int) -> None:
        self._axis = axis
        span = range(-max_order, max_order + 1)
        self._n, self._m = np.array(
            [(n, m) for m in span for n in span if m % 2 and abs(n) + abs(m) <= max_order]
        ).T
        self._in_doubt = False
        # For each place that has been solved: the rows of `_modes`, the box and the eigenvalue.
        self._known: dict[float, tuple[Reals, Integers, float]] = {}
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
        if np.mean(polarisation > _MIXED) < 0.5:
            return [
                "the drive mixes the levels along most of the range, so lines overlap and some may"
                " be missing"
            ]
        return []

    def _modes(self, x: Reals) -> Reals:
        """The rows are |dressed splitting| and |z|, or NaN where the mode could not be found."""
        places = x.tolist()
        if new := sorted(
            place for place in set(places) - self._known.keys() if self._exists(place)
        ):
            self._solve(np.array(new))
        rows = [self._known[place][0] if place in self._known else _NO_MODE for place in places]
        return np.array(rows).reshape(-1, 2).T

    def _exists(self, place: float) -> bool:
        return place > 0 or self._axis.name == "S1"

    def _solve(self, x: Reals) -> None:
        tones, rows = self._axis.tones(x), np.empty((len(x), 2))
        guesses = first_guesses(tones, _ACCURACY)
        # The searches close in on the lines, where a mode needs a box that takes passes to find.
        if known := np.sort(
            [place for place, kept in self._known.items() if kept[0][0] >= 0]
        ).tolist():
            nearest = np.take(known, np.searchsorted(np.add(known[1:], known[:-1]) / 2, x))
            for i in np.flatnonzero(np.abs(nearest - x) < _NEAR * energy_scale(tones)).tolist():
                _, guesses.box[i], guesses.eigenvalue[i] = self._known[nearest[i]]
        for modes in torus_modes(tones, _ACCURACY, guesses, _MOST_WORK):
            found = np.abs([modes.dressed_splitting, modes.polarisation])
            rows[modes.index] = np.where(modes.converged, found, math.nan).T
        for i, place in enumerate(x.tolist()):
            self._known[place] = (rows[i], guesses.box[i], guesses.eigenvalue[i])

    def _offsets(self, x: Reals, label: Integers) -> Reals:
        """The dressed splitting less n·ω0 + m·ω of the labelled lines."""
        tones = self._axis.tones(x)
        bare = self._n[label] * tones.omega0 + self._m[label] * tones.omega
        return np.asarray(self._modes(x)[0] - bare)

    def brackets(self, extra: Reals) -> Brackets:
        """The sign changes of every label's offset.

        A broad line makes the splitting jump, which can hide a narrow one at first.
        """
        x = np.union1d(self._samples, extra)
        x = x[np.isfinite(self._modes(x)[0])]
        offsets = self._offsets(x, np.arange(len(self._n))[:, None])
        return sign_changes(x, offsets, np.maximum(self._modes(x)[1], ROUNDOFF))

    def read(self, x: Reals, label: Integers) -> DetectorReading:
        offset, polarisation = self._offsets(x, label), self._modes(x)[1]
        noise = 4 * ROUNDOFF * energy_scale(self._axis.tones(x))
        return DetectorReading(polarisation * offset, polarisation, np.abs(offset), noise)

    def is_line(self, center: Reals, label: Integers, reach: Reals) -> Flags:
        """Whether each zero is the labelled line's own.

        Across its own line, the offset from the resonance jumps from −gap to +gap. The thresholds
        are empirical.
        """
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
