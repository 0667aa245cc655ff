"""Floquet modes of any periodic H, from its propagator over one period.

If half a period only flips the sign of the coupling, H(t + T/2) = σz·H(t)·σz, then −iσz·U(T/2)
takes the period's place. It tells the modes apart even where their quasi-energies cross, as they do
at the even multiples of the Bloch–Siegert problem.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qspin_cli.analysis.floquet.tones import Modes
from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.maps import applied
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import Probe, Swept, Wanted, follow_again, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Integers, Numbers, Parameter, Reals
from qspin_cli.model.hamiltonian import Hamiltonian, HamiltonianTerm
from qspin_cli.model.wave import Wave

# A narrow line divides the error of the period's U by its tiny gap, so that is worked to the first
# of these whatever was asked. The second is enough for the maximum within the period.
_TOLERANCE, _INSIDE = 2e-14, 1e-12

# The radians that all the points of a batch may cover together, which limits its memory.
_MOST_PHASE = 2**18

# A mode whose mean |b|² is this near to ½ belongs to neither level.
_TIED = 1e-9
# A batch takes points up to this many times the radians of its cheapest, plus so many (empirical).
_LIKE_FACTOR, _LIKE_RADIANS = 4, 40

# The states whose Bloch vectors point along z, x and y.
_BASIS = [
    Probe(state, (1.0, -1.0), search=NO_PEAK)
    for state in ((1.0, 0.0), (0.5**0.5, 0.5**0.5), (0.5**0.5, 1j * 0.5**0.5))
]


def like_costs(radians: Reals) -> Iterator[Integers]:
    """Groups of points that cover like angles, since the cheaper ones of a batch are padded."""
    most = radians.max(initial=0)
    if most and most < min(
        _LIKE_FACTOR * radians.min() + _LIKE_RADIANS, _MOST_PHASE / len(radians)
    ):
        yield np.arange(len(radians))
        return
    order = np.argsort(radians, kind="stable")
    while len(order):
        ceiling = _LIKE_FACTOR * radians[order[0]] + _LIKE_RADIANS
        fitting = max(1, int(_MOST_PHASE / ceiling))
        count = min(int(np.searchsorted(radians[order], ceiling)), fitting)
        yield order[:count]
        order = order[count:]


def state_along(x: Numbers, z: Reals) -> Numbers:
    """The state (2, point) with the Bloch vector's direction, or state 0. x stands for x + iy."""
    across = np.abs(x)
    larger = np.hypot(across, z) + np.abs(z) + 1e-300
    norm = np.hypot(larger, across)
    top, bottom = np.where(z < 0, x.conj(), larger), np.where(z < 0, larger, x)
    return np.array([top / norm, bottom / norm])


def peak_sum(terms: tuple[HamiltonianTerm, ...], length: Parameter) -> Parameter:
    """A bound on the size of some terms together, from t = 0 to `length`."""
    return sum((term.bounds(0.0, length).peak for term in terms), 0.0)


def mean_level(hamiltonian: Hamiltonian, length: Parameter) -> Parameter:
    """The mean of ε(t) from t = 0 to `length`.

    It comes from the phase that the terms give when scaled down to turn it by a radian at most.
    """
    if not hamiltonian.level:
        return 0.0
    size = peak_sum(hamiltonian.level, length) + 1e-150 / length
    weak = tuple(
        replace(term, amplitude=np.divide(term.amplitude, size * length))
        for term in hamiltonian.level
        if isinstance(term, Wave)
    )
    system = compile_system(Hamiltonian(0.0, 0.0, weak))
    panels = plan(system, 0.0, length, _TOLERANCE)
    swept = sweep(system, panels, panels.knots[-1:], (), Wanted(maps=None))
    return np.asarray(-np.angle(swept.maps[:, 0, 0, 0]) * size)


class PeriodMap:
    """The period's traceless propagator, cos μ − i·(x·σx + y·σy + z·σz), for a batch of points.

    The Hamiltonian's energies are in the given `unit`, and the period's `length` in its inverse.
    With `averages`, `mean_axis` is known too. If `halved`, the map is that of half a period, as
    described above. The attribute `x` holds x + iy, and `cosine` and `sine` are those of μ.
    """

    _IS_REAL = False  # whether y is 0 by symmetry

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        length: Parameter,
        halved: bool,
        unit: Parameter = 1.0,
        averages: bool = False,
    ) -> None:
        self.frequency, self.halved = unit * (math.tau / length), halved
        self._length, self._unit = length, unit
        # What is propagated: each of the two symmetries halves it.
        self._window = length / ((1 + halved) * (1 + self._IS_REAL))
        self._system = compile_system(hamiltonian)
        self._plan = plan(self._system, 0.0, self._window, _TOLERANCE, inside=_INSIDE)
        probes = _BASIS[: 3 - self._IS_REAL] if averages else ()
        wanted = Wanted(maps=None, integrals=averages, records=not averages)
        swept = sweep(self._system, self._plan, self._plan.knots[-1:], probes, wanted)
        self._swept = swept
        self._trace: Parameter = 0.0  # the mean of Tr H
        # x holds x + iy.
        diagonal, self.x, self.error = self._propagator(swept)
        self.cosine, self.z = diagonal.real, -diagonal.imag
        self.sine = np.hypot(np.abs(self.x), self.z)

    def _propagator(self, swept: Swept) -> tuple[Complexes, Numbers, Reals]:
        """cos μ − iz, x + iy, and their error."""
        hamiltonian, U = self._system.hamiltonian, swept.maps[:, 0]
        self._trace = hamiltonian.S0 + hamiltonian.S1 + mean_level(hamiltonian, self._window)
        root = np.sqrt(U[:, 0, 0] * U[:, 1, 1] - U[:, 0, 1] * U[:, 1, 0])
        root *= np.sign((root * np.exp(0.5j * self._trace * self._window)).real)
        a, b = U[:, :, 0].T / root
        error = 2 * swept.end_error + 2 * ROUNDOFF * self._plan.rate * self._window
        return (-1j * a, -b, error) if self.halved else (a, 1j * b, error)

    @property
    def gap(self) -> Reals:
        """The distance between the quasi-energies that can resonate with each other."""
        per_radian = self.frequency * ((1 + self.halved) / math.pi)
        return np.asarray(np.arctan2(self.sine, np.abs(self.cosine)) * per_radian)

    @property
    def mean_axis(self) -> tuple[Numbers, Reals]:
        """The vector whose product with a Bloch vector at t = 0 is that state's mean ⟨σz⟩.

        It comes as x + iy and z.
        """
        z, x, *y = self._swept.integrals / self._window
        return (x + 1j * y[0] if y else x), z

    @property
    def polarisation(self) -> Reals:
        """The mean ⟨σz⟩ of the mode along the propagator's axis, times sin μ."""
        x, z = self.mean_axis
        return np.asarray((x.conj() * self.x).real + z * self.z)

    def dressed_splitting(self, state: Numbers) -> Reals:
        """S0 − S1 as dressed by the drive and not folded, from a state that stays near 0."""
        times = np.linspace(0, 1, 2 * self._plan.nodes)[:, None] * self._plan.knots[-1]
        top = sweep(self._system, self._plan, times, (), Wanted(maps=None)).maps[:, :, 0]
        a = top[:, :, 0] * state[0][:, None] + top[:, :, 1] * state[1][:, None]
        turned = np.angle(a[:, 1:] * a[:, :-1].conj()).sum(axis=1)
        return np.asarray((-2 * turned / self._window - self._trace) * self._unit)

    def modes(self, start: Parameter, need_lowest: bool, carrier: Reals | None = None) -> Modes:
        """The mode nearer to state 0 at each point, with its value at the time `start`.

        Given the `carrier` at which the frame turns, or 0, the quasi-energy is not folded.
        """
        # Where the period's propagator is ±1 to rounding, the motion repeats for as long as double
        # precision can tell. Following state 0 itself then gives the maximum over one period.
        resolved = self.sine > 4 * self.error
        state = state_along(self.x * np.copysign(resolved, self.z), np.abs(self.z))
        phase = self._phase_at(start)
        later = bool(np.any(phase))
        probes = [Probe(state)]
        if need_lowest or later:
            probes.append(Probe(state, (0.0, -1.0)))  # the peak of −|b|²
        peaks, integrals = follow_again(self._system, self._plan, self._swept, probes)
        mean = integrals[0] / self._window
        lowest = -peaks[1] if len(probes) > 1 else np.zeros(len(mean))

        error = np.divide(self.error, self.sine, out=np.ones_like(mean), where=resolved)
        error += self._swept.error - self._swept.end_error
        error *= peak_sum(self._system.hamiltonian.coupling, self._length) > 0
        if carrier is None:
            angle = np.arctan2(self.sine, self.cosine)
            angle = np.abs(math.pi - 2 * angle) if self.halved else angle
            energy = angle * self.frequency / math.tau
        else:
            partner = np.array([-state[1], state[0]]).conj()
            splitting = self.dressed_splitting(np.where(mean > 0.5, partner, state))
            splitting = np.where(
                abs(mean - 0.5) < _TIED, np.copysign(splitting, carrier), splitting
            )
            energy = np.abs(splitting - carrier) / 2
        at_start = self._advance(state, phase) if later else state.astype(complex)
        repeats = ~resolved | (np.abs(self.cosine) <= 4 * self.error)
        return Modes(at_start, lowest, peaks[0], mean, error, energy, self.gap, repeats)

    def _phase_at(self, time: Parameter) -> Parameter:
        """The angle of the fundamental at that time."""
        return reduced_product(self.frequency, np.asarray(time)) if np.any(time) else 0.0

    def _advance(self, state: Numbers, phase: Parameter) -> Complexes:
        """The state at that angle, give or take whole periods."""
        time = (1 - np.atleast_1d(-phase) % math.tau / math.tau) * self._length
        panels = plan(self._system, 0.0, time, _TOLERANCE)
        swept = sweep(self._system, panels, time[None], (), Wanted(maps=None))
        return applied(swept.maps[:, 0].transpose(1, 2, 0), state)
