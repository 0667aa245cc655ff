"""The continuous peak of a quantity under two tones, among more periods than can be walked through.

The state that enters period n is a smooth function of three things: the other tone's phase θ = n·α,
the relative phase φ = n·β of the two Floquet modes, and under loss n itself. At each time in the
period so is the quantity. Within a box of (n, θ, φ), the peak therefore passes its highest corner
by at most an eighth of the second differences.

Boxes are cut finer while they may hold more than the best period so far. One that no period falls
into is dropped, and one that has a few is settled by walking through them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.maps import applied, on_density
from qspin_cli.engine.sweep import TIE, Probe, Wanted
from qspin_cli.evolution.strides.doubled_modes import doubled_mode, partner
from qspin_cli.evolution.strides.torus_maps import TorusMaps
from qspin_cli.evolution.walk import Maps, Walk
from qspin_cli.maths.angles import phasor, reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Integers, Reals
from qspin_cli.maths.orbits import Orbit

# The first periods are all walked. Under loss, each later run of them ends so many times later.
_FIRST_PERIODS, _EPOCH = 256, 16
# The first boxes along n under loss, and along φ, in which the quantity is a sinusoid.
_ALONG_N, _ALONG_PHI = 4, 8
# The share of the second differences that a box may hold above its corners, with a margin.
_RISE = 1 / 6
# A box with so many periods is settled. Fewer boxes than the second number are cut twice as fine.
_FEW_PERIODS, _FEW_BOXES = 8, 24
# The search gives up beyond so many boxes, or angles of a mode.
_MOST_BOXES, _MOST_ANGLES = 2**14, 2**13
# For the sake of memory: of periods that are walked, and of boxes that are visited.
_AT_ONCE = 512
# Of equal peaks, so many of the first are given, beside the highest.
_FIRST_FEW = 8
# Numbers in [0, 1) that keep step with nothing: for places in boxes, and times in a period.
_SCATTERED: Reals = np.outer(np.arange(1.0, 33), np.sqrt([2.0, 3, 5, 7])) % 1.0
_LOOKS = np.sort(_SCATTERED[:12, :1], axis=0)
# Turns the three whole numbers of a corner into one.
_HASH = np.array([1, 0x9E3779B97F4A7C1, 0x2545F4914F6CDD1D])


class _Surface:
    """The quantity as a function of points (point, 3), which are (n, θ, φ).

    The state there is what n periods make of the initial shares of the lossless modes, if those
    start at θ − n·α and φ − n·β. Unless it `drifts`, that does not depend on n. Then n counts
    single cycles, of which a period of the maps has `cycles`, since those have fewer humps.
    """

    def __init__(self, maps: TorusMaps, probe: Probe) -> None:
        self.maps, self.probe, generator, torus = maps, probe, maps.generator, maps.torus
        cycle = math.tau / float(torus.own[0])
        step = float(reduced_product(cycle, torus.other)[0])
        self.cycles = round(torus.period[0] / cycle)
        lossless = replace(generator, decay=0.0, relaxation=None, losses=())
        planned, torus = Walk(lossless, 0.0, cycle, ROUNDOFF), torus._replace(generator=lossless)

        def one_cycle(angles: Reals) -> Maps:
            return planned.of(torus.turned(np.zeros(1, int), angles)).at()

        self.mode = mode = doubled_mode(one_cycle, step, _MOST_ANGLES)
        self.steps, self._shear = np.array([step, 0.0]), 0
        if mode:  # φ takes in the main harmonic of the modes' beat, so that ridges run along θ
            beat = np.abs(np.fft.fftshift(np.fft.fft(mode.values.prod(axis=0))))
            self._shear = int(beat.argmax()) - len(beat) // 2
            self.steps[1] = math.remainder(2 * mode.angle + self._shear * step, math.tau)
        loses = generator.decay or generator.losses or any(generator.relaxation or ())
        off = (mode.residual if mode else 1) * self.cycles * maps.stretches.count[0]
        self.drifts = bool(loses or off > 2 * maps.error[0])
        if self.drifts:
            self.steps = np.array(
                [maps.step, math.remainder(self.cycles * self.steps[1], math.tau)]
            )
            self.cycles, cycle = 1, float(torus.period[0])
        self._walk = Walk(generator, 0.0, cycle, 1e-12)

    def on_orbit(self, n: Integers) -> Reals:
        return np.column_stack([n, reduced_product(self.steps, n[:, None].astype(float))])

    def _states(self, points: Reals) -> Complexes:
        n = np.minimum(points[:, 0].round() * self.drifts, self.maps.forgets).astype(int)
        _, theta, phi = (points - self.on_orbit(n) if self.drifts else points).T
        state = np.array(self.probe.state, complex)[:, None].repeat(len(n), axis=1)
        if self.mode:
            now, first = (
                self.mode.at(theta) * phasor((phi - self._shear * theta) / 2),
                self.mode.values[:, :1],
            )
            U = now[:, None] * first.conj() + partner(now)[:, None] * partner(first).conj()
            if self.maps.generator.columns == 4:
                rows = on_density(U)
                U = rows[::2] + 1j * rows[1::2]
            state = applied(U, state)
        return self.maps.carried(state[:, None], theta, n)[:, 0]

    def _through(self, points: Reals, read: Callable[[Walk, Probe], Reals]) -> Reals:
        found = []
        for first in range(0, len(points), 2 * _AT_ONCE):
            some = points[first : first + 2 * _AT_ONCE]
            walk = self._walk.of(self.maps.torus.turned(np.zeros(1, int), some[:, 1]))
            found.append(read(walk, self.probe._replace(state=self._states(some))))
        return np.concatenate(found)

    def peaks(self, points: Reals) -> Reals:
        return self._through(points, lambda walk, probe: walk.peak(probe).height[0])

    def looks(self, points: Reals) -> Reals:
        """The quantity at some times in the period, (..., time), for points (..., 3)."""

        def read(walk: Walk, probe: Probe) -> Reals:
            probes = [probe._replace(search=NO_PEAK, signed=True)]
            swept = walk.follow(_LOOKS * walk.stop, probes, Wanted(values=None))
            return np.asarray(swept.values[0])

        return self._through(points.reshape(-1, 3), read).reshape(*points.shape[:-1], -1)

    def bend_in_n(self, corners: Reals, sides: Reals) -> float:
        """The second difference over the side of some boxes, from scattered places in them.

        Loss also makes small ripples in n. Even samples could keep step with those.
        """
        if sides[0] < 1:
            return 0.0
        some = corners[np.linspace(0, len(corners) - 1, len(_SCATTERED)).astype(int)]
        reach = np.ceil(sides[0] * (1 + _SCATTERED[:, 3:]) / 4)
        middle = some + sides * _SCATTERED[:, :3]
        middle[:, :1] = middle[:, :1].clip(reach, self.maps.stretches.count[0] - reach).round()
        looks = self.looks(middle + np.c_[[-1, 0, 1]][:, None] * reach * [1, 0, 0])
        return float((np.abs(np.diff(looks, 2, axis=0)) * (sides[0] / reach) ** 2).max())


class _Search:
    """Branch and bound on a surface. It keeps the periods `n` that it has walked, and `heights`."""

    def __init__(self, surface: _Surface) -> None:
        self._surface, self._orbit = surface, Orbit(*surface.steps)
        self.n, self.heights = np.empty(0, int), np.empty(0)
        self._forgets = surface.maps.forgets * surface.cycles
        weights, offset = np.array(surface.probe.weights, float).ravel(), surface.probe.offset
        self._scale = float(np.abs(np.append(weights, 0) + offset).max())  # which it cannot pass
        harmonics = surface.mode.values.shape[1] // 4 if surface.mode else 4
        self._along_theta = 2 * max(surface.maps.harmonics, harmonics)

    @property
    def noise(self) -> float:
        """By how much a period must pass the best, to be told from it."""
        best, error = abs(self.heights.max()), float(self._surface.maps.error[0])
        return float(TIE * best / 4 + error * math.sqrt(best * self._scale) / 8)

    def peaks(self, points: Reals, n: Integers) -> Reals:
        """The peaks at some points. Periods n are walked in the same pass."""
        heights = self._surface.peaks(np.concatenate([points, self._surface.on_orbit(n)]))
        self.n, self.heights = np.append(self.n, n), np.append(self.heights, heights[len(points) :])
        kept = self.heights >= self.heights.max() - 4 * self.noise
        self.n, self.heights = self.n[kept], self.heights[kept]
        return heights[: len(points)]

    def run(self, first: int, last: int, n: Integers) -> bool:
        """From the first period to the last, and through some others. False if it gives up."""
        surface, boxes, remembers = self._surface, np.zeros((1, 3), int), first < self._forgets
        drifts, along_phi = surface.drifts and remembers, _ALONG_PHI if remembers else 2
        cuts = np.array([_ALONG_N if drifts else 1, self._along_theta, along_phi])
        origin = np.array([first - 0.25, 0, 0])
        sides = np.array([last - first + 0.5, math.tau, math.tau])
        bends = None
        while 0 < len(boxes) <= _MOST_BOXES:
            steps = np.indices((1 + cuts[0] * drifts, *cuts[1:] + 1))
            grid = (boxes * cuts)[:, None, None, None] + np.moveaxis(steps, 0, -1)
            sides = sides / cuts
            # Neighbouring boxes share corners, which are walked once.
            _, index, place = np.unique(grid @ _HASH, return_index=True, return_inverse=True)
            top = heights = self.peaks(origin + grid.reshape(-1, 3)[index] * sides, n)[place]
            if bends is None:
                looks = surface.looks(origin + grid[0, :: cuts[0]] * sides)
                bends = np.array([0, *(np.abs(np.diff(looks, 2, k)).max() for k in (1, 2))])
            changes = np.zeros(3)
            for k in range(1 - drifts, 3):
                top = np.maximum(np.delete(top, 0, k + 1), np.delete(top, -1, k + 1))
                changes[k] = np.abs(np.diff(heights, axis=k + 1)).mean()
            boxes = grid[:, : cuts[0], :-1, :-1].reshape(-1, 3)
            bends[0] = surface.bend_in_n(origin + boxes * sides, sides) if drifts else 0
            ceilings = np.minimum(top.ravel() + _RISE * bends.sum(), self._scale)
            boxes = boxes[ceilings > self.heights.max() + self.noise]
            visits = [
                self._orbit.visits(origin + some * sides, sides, _FEW_PERIODS)
                for some in np.array_split(boxes, 1 + len(boxes) // (_AT_ONCE // 2))
            ]
            n, crowded = map(np.concatenate, zip(*visits, strict=True))
            n, boxes, changes = n.clip(first, last), boxes[crowded], changes + _RISE * bends
            # A side is cut unless the quantity changes far less along it than along another.
            cuts = 1 + (changes >= changes.max() / 4) * (3 if len(boxes) < _FEW_BOXES else 1)
            bends /= cuts**2
        if len(n):
            self.peaks(np.empty((0, 3)), n)
        return not len(boxes)


def highest_periods(maps: TorusMaps, probe: Probe) -> Integers:
    """A few periods that hold the peak, or none if the state is not smooth in the phases."""
    surface, count = _Surface(maps, probe), int(maps.stretches.count[0])
    search, ends, last = _Search(surface), [_FIRST_PERIODS], count * surface.cycles - 1
    while surface.drifts and ends[-1] < (end := min(_EPOCH * ends[-1], maps.forgets)) < last:
        ends.append(end)
    early = np.arange(min(_FIRST_PERIODS, last))
    for first, stop in reversed([*pairwise([*ends, last])]):
        if not search.run(min(first, stop), stop, early):
            return early[:0]
        early = early[:0]
    best = np.append(np.unique(search.n)[:_FIRST_FEW], search.n[search.heights.argmax()])
    return np.append(best // surface.cycles, count)  # the last is cut short
