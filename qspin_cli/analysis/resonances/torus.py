"""The lines of two tones: where the dressed splitting meets n·ω0 + m·ω, for odd m."""

import math

import numpy as np

from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.analysis.floquet.torus import TorusSolver, TwoTones
from qspin_cli.analysis.resonances.probe import Axis, Brackets, Reading, sign_changes
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Reals

_SAMPLES = 96
_ACCURACY = 1e-4
_MOST_WORK = 1e7


class TorusProbe:
    def __init__(self, axis: Axis, max_order: int) -> None:
        self._axis, self._solver = axis, TorusSolver(_ACCURACY, _MOST_WORK)
        span = range(-max_order, max_order + 1)
        self._n, self._m = np.array(
            [(n, m) for m in span for n in span if m % 2 and abs(n) + abs(m) <= max_order]
        ).T
        self._in_doubt = False
        self._known: dict[float, tuple[float, ...]] = {}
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
        """The rows are |dressed splitting|, |z|, the error of the mode, ω0, ω and the scale."""
        new = np.array(sorted(set(x.tolist()) - self._known.keys()))
        if self._axis.name != "S1":
            new = new[new > 0]
        for place, point in zip(
            new.tolist(), TwoTones.each(self._axis.tones(new)) if len(new) else (), strict=True
        ):
            mode = self._solver.solve(point)
            if mode.converged:
                row = (abs(mode.dressed_splitting), abs(mode.polarisation), mode.error)
                self._known[place] = (*row, point.omega0, point.omega, point.scale)
            else:
                self._known[place] = (math.nan,) * 6
        return (
            np.array([self._known.get(place, (math.nan,) * 6) for place in x.tolist()])
            .reshape(-1, 6)
            .T
        )

    def _offsets(self, x: Reals, label: Integers) -> Reals:
        splitting, _, _, omega0, omega, _ = self._modes(x)
        return np.asarray(splitting - self._n[label] * omega0 - self._m[label] * omega)

    def brackets(self, extra: Reals) -> Brackets:
        """A broad line makes the splitting jump, which can hide a narrow one at first."""
        x = np.union1d(self._samples, extra)
        x = x[np.isfinite(self._modes(x)[0])]
        return sign_changes(x, self._offsets(x, np.arange(len(self._n))[:, None]))

    def read(self, x: Reals, label: Integers) -> Reading:
        _, polarisation, _, _, _, scale = self._modes(x)
        offset = self._offsets(x, label)
        return Reading(polarisation * offset, polarisation, np.abs(offset), 4 * ROUNDOFF * scale)

    def is_line(self, center: Reals, label: Integers, reach: Reals) -> Flags:
        """Across its own line, the offset from the resonance jumps from −gap to +gap."""
        step = np.maximum(1e-3 * reach, 64 * np.spacing(np.abs(center)))
        below, above = self._offsets(center - step, label), self._offsets(center + step, label)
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
