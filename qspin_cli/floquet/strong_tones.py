"""The Floquet mode of two incommensurate tones at one point, where it outgrows a box of harmonics.

A strong drive spreads the mode along the line n·ω0 + m·ω = 0, which leaves most of a box empty.
`doubled_mode` has harmonics of the level's tone alone, and the carrier's phase is time in a walk.
Half a cycle of the carrier flips the coupling, so −iσz·U(T/2) takes the place of the period's map.
"""

import math
from functools import cached_property

import numpy as np

from qspin_cli.engine.maps import applied
from qspin_cli.engine.sweep import Probe, Wanted
from qspin_cli.evolution import Walk
from qspin_cli.evolution.peaks import Peaks
from qspin_cli.evolution.strides.doubled_modes import doubled_mode, even_angles, partner, resampled
from qspin_cli.evolution.walk import Maps
from qspin_cli.floquet.period_map import BASIS, ModeSummary
from qspin_cli.floquet.tones import Tones
from qspin_cli.floquet.torus import SIGNIFICANT
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Parameter, Reals, squared_modulus
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave

_FLIP = np.array([-1j, 1j])[:, None, None, None]
# A peak is sought to this share of its height, among angles that get so many times as close.
_ACCURACY, _FINER = 1e-10, 16


class StrongMode:
    """The mode nearer to state 0, for `Tones` of one point. Time is the carrier's phase.

    If it needs over `most` angles, its `error` is 1 and it has nothing else.
    """

    def __init__(self, tones: Tones, most: int) -> None:
        self._omega, self.error = tones.omega.item(), 1.0
        self._half, self._e0, self._g, self._ratio = (
            x.item() / self._omega for x in (tones.splitting / 2, tones.e0, tones.g, tones.omega0)
        )
        self._step = math.pi * self._ratio
        if not (mode := doubled_mode(self._half_a_cycle, self._step, most)):
            return
        (a, b), (z, x, y) = mode.values, resampled(self._means, mode.values.shape[1]).real
        across = 2 * a.conj() * b
        along = z * (squared_modulus(a) - squared_modulus(b)) + x * across.real + y * across.imag
        if along.mean() < 0:
            mode = mode._replace(values=partner(mode.values), angle=-mode.angle)
        self._mode, self.polarisation = mode, abs(float(along.mean()))
        self.error = min((mode.residual + mode.map_error) / (mode.gap + ROUNDOFF**2), 1.0)

    def _walk(self, angle: Parameter, stop: float) -> Walk:
        """From the carrier's crest, where the level's tone has this phase."""
        level, coupling = Wave(self._e0, self._ratio, phase=angle), Wave(self._g, 1.0)
        return Walk(Generator(self._half, -self._half, (level,), (coupling,)), 0.0, stop, ROUNDOFF)

    def _half_a_cycle(self, angles: Reals) -> Maps:
        swept = self._walk(angles, math.pi).follow(None, BASIS, Wanted(maps=None, integrals=True))
        self._means = swept.integrals / math.pi  # of σz, from each state of the basis
        return Maps(_FLIP * swept.maps, swept.error, swept.end_error, Peaks.stacked([]))

    @cached_property
    def _winding(self) -> tuple[int, Reals]:
        """How often the larger amplitude winds around 0 with θ, and the rest of its phase."""
        a = self._mode.values[0]
        phase = np.unwrap(np.angle(np.append(a, a[0])))
        turns = round((phase[-1] - phase[0]) / math.tau)
        return turns, phase[:-1] - turns * even_angles(len(a))

    @property
    def dressed_splitting(self) -> float:
        """|S0 − S1| as dressed by the drive: twice the mean rate at which that amplitude turns."""
        (turns, rest), walk = self._winding, self._walk(0.0, math.pi)
        times = np.linspace(0, math.pi, 2 * walk.plan.nodes)
        a = applied(walk.at(times).values[..., 0], self._mode.values[:, 0])[0]
        rough = np.angle(a[1:] * a[:-1].conj()).sum() + rest[0]
        rough += self._e0 * math.sin(self._step) / self._ratio / 2  # the phase of the trace
        rough -= np.interp(self._step, even_angles(len(rest)), rest, period=math.tau)
        # λ gives it to rounding, but for half turns.
        exact = self._mode.angle + turns * self._step + math.pi / 2
        return float(abs(exact / math.pi + round((rough - exact) / math.pi)) * 2 * self._omega)

    def _beat_frequency(self) -> float:
        """The least difference between the frequencies that make up the motion."""
        sizes = np.abs(np.fft.fft(self._mode.values[1]))
        orders = np.fft.fftfreq(len(sizes), 1 / len(sizes))[sizes >= SIGNIFICANT * sizes.max()]
        other = -2 * self._mode.angle - self._winding[0] * self._step
        phases = np.sort(np.append(orders * self._step, other) % math.tau)
        return float(np.diff(phases, append=phases[0] + math.tau).min() / math.pi * self._omega)

    def _from_the_crest(self, angles: Reals) -> tuple[Reals, Complexes]:
        """θ at the carrier's last crest before the tones have these angles, and U since then."""
        time = math.tau - -angles[1].item() % math.tau
        angle = angles[0] - self._ratio * time
        return angle, self._walk(angle.item(), time).at().values[:, :, 0]

    def summary(self, angles: Reals, states: list[Complexes]) -> ModeSummary:
        """For a start at the tones' angles (2, 1). The range of |b|² is what `states` need."""
        angle, U = self._from_the_crest(angles)
        start, mode = applied(U, self._mode.at(angle)), self._mode
        shares = [abs(np.vdot(start, state)) ** 2 for state in states]
        excited = squared_modulus(mode.values[1])
        lowest, highest = excited.min(), excited.max()
        if min(shares) < lowest:
            lowest = 1 - self._highest(partner(mode.values), math.pi)
        if max(shares) > highest:
            highest = self._highest(mode.values, math.pi)
        mean, energy = (1 - self.polarisation) / 2, self.dressed_splitting / 2
        numbers = lowest, highest, mean, self.error, energy, self._beat_frequency()
        return ModeSummary(start, *np.array(numbers)[:, None])

    def highest_if_unsplit(self, angles: Reals, state: Complexes) -> Reals:
        """The same as `torus.highest_if_unsplit`."""
        (angle, U), first = self._from_the_crest(angles), self._mode.values
        second = np.roll(first[::-1], first.shape[1] // 2, axis=1)
        shares = (
            np.vdot(applied(U, self._mode._replace(values=mode).at(angle)), state) * mode
            for mode in (first, second)
        )
        return np.array([self._highest(np.add(*shares), math.tau)])

    def _highest(self, states: Complexes, stop: float) -> float:
        """The largest ρ11 up to the stop, from states that are a function of θ.

        The angle nearest to the top lies below it by at most an eighth of the second difference.
        """
        function, angles = self._mode._replace(values=states), even_angles(states.shape[1])
        heights, width = self._walk(angles, stop).peak(Probe(states)).height[0], angles[1]
        bend = (2 * heights - np.roll(heights, 1) - np.roll(heights, -1)).max()
        while bend / 8 > _ACCURACY * heights.max() + ROUNDOFF:
            tops = angles[heights + bend / 4 >= heights.max(), None]
            angles = (tops + width * np.linspace(-0.5, 0.5, _FINER + 1)).ravel()
            heights = self._walk(angles, stop).peak(Probe(function.at(angles))).height[0]
            width, bend = width / _FINER, bend / _FINER**2
        return min(float(heights.max()), 1.0)
