"""The Floquet modes of a periodic H: the solutions exp(−iεt)·φ(t) in which φ has the period.

At t = 0 they are the eigenvectors of U(period), and U carries them through the period. With `decay`
H is not Hermitian, the quasi-energies ε are complex, and the modes are not orthogonal.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self, cast

import numpy as np

from qspin_cli.engine.maps import applied
from qspin_cli.evolution.strides.doubling import members_of
from qspin_cli.evolution.walk import Walk
from qspin_cli.maths import gauss
from qspin_cli.maths.angles import phasor
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    Flags,
    Integers,
    Numbers,
    Parameter,
    Reals,
    squared_modulus,
)
from qspin_cli.model.generator import Generator, GeneratorTerm
from qspin_cli.model.periodicity import periods
from qspin_cli.model.wave import Wave

# A narrow gap divides the error of U(period), so that is worked to this share of the tolerance,
# as far as rounding allows.
_FINER, _FINEST = 1e-4, 2e-14

# Times times members in one group, whose arrays then stay in the processor's cache.
SAMPLES_AT_ONCE = 2**15

# Products of modes are resolved by so many nodes, on a panel of so many radians (empirical).
NODES, _RADIANS = 32, 10

# A slow drive's period is taken so many panels at a time, which need about 150 MB.
_MOST_PANELS = 2**14

# No mode is restored by more than the exponential of this, which would overflow.
_MOST_FADING = 300.0


def without_relaxation(generator: Generator) -> Generator:
    """The generator without its jumps and baths. `decay` is a part of H, and stays."""
    decay = tuple(loss for loss in generator.losses if loss.operator is None)
    return replace(generator, relaxation=None, losses=decay, baths=())


def peak_sum(terms: Sequence[GeneratorTerm], length: Parameter) -> Parameter:
    """A bound on the size of some terms together, from t = 0 to `length`."""
    return sum((term.bounds(0.0, length).peak for term in terms), 0.0)


def mean_of(terms: Sequence[GeneratorTerm], period: Parameter) -> Parameter:
    """The mean of a sum of real terms over a period that they all have."""
    waves = cast("Sequence[Wave]", terms)
    if all(wave.is_tone and not wave.rotating and not wave.mixer for wave in waves):
        return sum((w.amplitude.real * np.cos(w.phase) * (w.frequency == 0) for w in waves), 0.0)
    # It is the phase that they give as a level, when scaled down to turn it by a radian at most.
    size = peak_sum(waves, period) + 1e-150 / period
    weak = tuple(replace(w, amplitude=np.divide(w.amplitude, size * period)) for w in waves)
    U = Walk(Generator(0.0, 0.0, weak), 0.0, period, _FINEST).at().values
    return np.asarray(-np.angle(U[0, 0, 0]) * size)


def in_groups(samples: Reals | Integers) -> Iterator[Integers]:
    """The indices of members that can be taken together, given how many times each needs."""
    order = np.argsort(samples, kind="stable")
    while len(order):
        alike = np.searchsorted(samples[order], 2 * samples[order[0]], "right")
        count = math.ceil(alike / math.ceil(samples[order[:alike]].sum() / SAMPLES_AT_ONCE))
        yield np.sort(order[:count])
        order = order[count:]


class Modes:
    """The two Floquet modes of the H of a generator, or of each member of a batch.

    The last axis of every array is over the members, or has the length 1. A `constant` H has the
    `frequency` 0, and its `period` is just a time in which it turns by under a radian.
    """

    quasi_energy: Numbers  # (mode, member), with ascending real parts in [−Ω/2, Ω/2)
    first: Complexes  # (level, mode, member): φ(0), of the length 1
    energy_error: Reals  # of ε
    # (mode, member): ε less the levels' mean, in the zone that keeps its digits. `at` takes these.
    exponent: Numbers
    exponent_error: Reals
    error: Reals  # of φ(0); it is 1 where the quasi-energies coincide, and any pair will do

    def __init__(self, generator: Generator, tolerance: float) -> None:
        whole, half = without_relaxation(generator), (generator.S0 - generator.S1) / 2
        lengths = periods(whole)
        self.constant: Flags = lengths == math.inf
        self.frequency: Reals = math.tau / lengths  # Ω
        bounds = [term.bounds(0.0, np.where(self.constant, 1.0, lengths)) for term in whole.terms]
        size = np.atleast_1d(2 * np.abs(half) + whole.decay + sum(2 * x.peak for x in bounds))
        self.period: Reals = np.where(self.constant, 1 / np.where(size > 0, size, 1), lengths)
        self.rate: Reals = size + sum(x.bandwidth for x in bounds)  # of the fastest motion
        self.has_plain_tones = all(isinstance(x, Wave) and x.is_tone for x in whole.terms)
        fastest = np.max(np.broadcast_arrays(0.0, *(x.bandwidth for x in bounds)), axis=0)
        self.highest_tone = fastest * self.period / math.tau  # as a harmonic of Ω
        # The mean of the levels only shifts the quasi-energies, and would cost digits.
        self._offset = np.atleast_1d((generator.S0 + generator.S1) / 2)
        self._tolerance = tolerance
        self.walk = self._walk_of(replace(whole, S0=half, S1=-half))
        self._diagonalise()

    def _walk_of(self, H: Generator) -> Walk:
        period = self.period if np.ptp(self.period) else float(self.period[0])
        at_the_end, inside = (max(_FINEST, self._tolerance * share) for share in (_FINER, 1 / 8))
        return Walk(H, 0.0, period, at_the_end, inside=inside)

    def _diagonalise(self) -> None:
        maps, unitary = self.walk.at(), not self.walk.generator.decays
        U, error = maps.values[:, :, 0], 2 * maps.end_error
        vectors, half_gap, size = _eigenvectors(U, error, unitary)
        values = (vectors.conj() * applied(U[:, :, None], vectors)).sum(axis=0)
        # Near an exceptional point the two vectors merge, and errors grow up to their square root.
        spread = np.minimum(error * (size / np.maximum(half_gap, 1e-300) + 1), np.sqrt(error))
        error = error if unitary else spread
        sizes = np.maximum(abs(values), 1e-300)
        exponent: Numbers = -np.angle(values) / self.period
        if not unitary:  # the smaller eigenvalue may be lost in rounding, but the sum is known
            exponent = exponent + 1j * np.log(sizes) / self.period
            fainter = np.arange(2)[:, None] == sizes.argmin(axis=0)
            exponent = np.where(fainter, self._mean_trace() - exponent[::-1], exponent)
        self.exponent_error = np.minimum(error / sizes.max(axis=0), math.pi) / self.period
        self.exponent_error += 0.0 if unitary else 8 * _FINEST * self.rate
        self.energy_error = self.exponent_error + 4 * ROUNDOFF * abs(self._offset)
        lost = 0.0 if unitary else error / sizes.min(axis=0)  # on the way, by a mode that fades
        self.error = np.minimum(2 * error / np.maximum(half_gap, 2 * error) + lost, 1)

        energy = self._folded(self._offset + exponent)
        tied = abs(energy[0].real - energy[1].real) <= 2 * self.energy_error
        swapped = np.where(tied, energy[0].imag > energy[1].imag, energy[0].real > energy[1].real)
        self.quasi_energy = np.where(swapped, energy[::-1], energy)
        self.exponent = np.where(swapped, exponent[::-1], exponent)
        self.first = np.where(swapped, vectors[:, ::-1], vectors)

    def _mean_trace(self) -> Complexes:
        H = self.walk.generator
        decay = H.decay + mean_of([loss.rate for loss in H.losses], self.period)
        return np.asarray(mean_of(H.level, self.period) - 1j * decay)

    def _folded(self, energy: Numbers) -> Numbers:
        """In the first zone. An energy within its error of the upper edge goes to the lower one."""
        zones = np.floor(
            (energy.real + np.minimum(self.energy_error, 1e-9 * self.frequency))
            * self.period
            / math.tau
            + 0.5
        )
        folded = np.maximum(energy.real - zones * self.frequency, -self.frequency / 2)
        return np.where(self.constant, energy, folded + (energy - energy.real))

    @property
    def members(self) -> int:
        return len(self.error)

    def __getitem__(self, index: Integers) -> Self:
        """Those of some members. If all share their modes, it stays one member."""
        if self.members == 1 or np.array_equal(index, np.arange(self.members)):
            return self
        some = copy.copy(self)
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray) and values.shape[-1] > 1:
                setattr(some, name, values[..., index])
        some.walk = some._walk_of(members_of(self.walk.generator, index))
        return some

    @property
    def splitting(self) -> Reals:
        """ε1 − ε0, in the zones of `exponent`."""
        return np.asarray((self.exponent[1] - self.exponent[0]).real)

    @property
    def gap(self) -> Reals:
        """The least distance between the quasi-energies, of any zones."""
        apart = abs(self.splitting)
        return np.where(self.constant, apart, np.minimum(apart, abs(self.frequency - apart)))

    def solutions(self, times: Reals) -> tuple[Complexes, Reals]:
        """U·φ(0) and its error, at ascending times within the period, but for a common phase."""
        maps = self.walk.at(times)
        states = np.empty((2, 2, *maps.values.shape[2:]), complex)
        for level, row in enumerate(maps.values):  # in place, as this is much of a map's time
            left, right = np.ascontiguousarray(row)
            for mode, (top, bottom) in enumerate(self.first.swapaxes(0, 1)):
                np.multiply(left, top, out=states[level, mode])
                states[level, mode] += right * bottom
        return states, np.minimum(
            self.error + 2 * maps.error + self.exponent_error * self.period, 1
        )

    def at(self, times: Reals, folded: bool = False) -> tuple[Complexes, Reals]:
        """φ (level, mode, time, member) and its error, at such times.

        Each zone has another factor exp(ikΩt). If `folded`, it is that of `quasi_energy`.
        """
        states, error = self.solutions(times)
        angles = (self.quasi_energy - self._offset if folded else self.exponent)[:, None] * times
        if not np.iscomplexobj(angles):
            return states * phasor(angles), error
        return states * np.exp(1j * angles.real - np.maximum(angles.imag, -_MOST_FADING)), error

    def edges(self, slower: Parameter = 0.0) -> Reals:
        """Of panels (panel + 1, member or 1) on which H and the modes are smooth.

        They also resolve a motion at the rate `slower`, unless that is far the fastest.
        """
        edges = self.walk.plan.edges()
        radians = np.diff(edges, axis=0) * (self.rate + np.minimum(slower, 100 * self.rate))
        pieces = max(1, math.ceil(radians.max() / _RADIANS))
        shares = np.arange(pieces)[:, None] / pieces
        inner = edges[:-1, None] + np.diff(edges, axis=0)[:, None] * shares
        return np.vstack([inner.reshape(-1, edges.shape[1]), edges[-1:]])

    @property
    def nodes(self) -> Reals:
        """About how many nodes the panels of `edges` have, for each member."""
        radians = np.broadcast_to(self.rate * self.period, self.members)
        return NODES * (radians / _RADIANS + len(self.walk.plan.knots))

    def mean_energy(self, most_panels: int = _MOST_PANELS) -> Reals:
        """Re⟨φ|H|φ⟩/⟨φ|φ⟩, averaged over the period, with the shape (mode, member)."""
        means = np.zeros((2, self.members))
        for index in in_groups(self.nodes):
            edges = (some := self[index]).edges()
            for first in range(0, len(edges) - 1, most_panels):
                means[:, index] += some._energy_on(edges[first : first + most_panels + 1])
        return np.asarray(means / self.period + self._offset)

    def _energy_on(self, edges: Reals) -> Reals:
        """The integral of that energy over some panels."""
        half, rule = np.diff(edges, axis=0)[:, None] / 2, gauss.rule(NODES)
        times = (edges[:-1, None] + half * (1 + rule.nodes[:, None])).reshape(-1, len(edges.T))
        (a, b), H = self.solutions(times)[0], self.walk.generator.hamiltonian_at(times)
        lower, upper = squared_modulus(a), squared_modulus(b)
        energy = H.H11 * lower + H.H22 * upper + 2 * (a.conj() * H.H12 * b).real
        weights = (half * rule.weights[:, None]).reshape(times.shape)
        return np.asarray((energy / (lower + upper + 1e-300) * weights).sum(axis=1))


def _eigenvectors(U: Complexes, error: Reals, unitary: bool) -> tuple[Complexes, Reals, Reals]:
    """Those of U (2, 2, member), half its eigenvalues' distance, and its traceless part's size.

    The larger entry of each vector is positive. A multiple of 1, within the error, gets the levels.
    """
    diagonal, above, below = (U[0, 0] - U[1, 1]) / 2, U[0, 1], U[1, 0]
    root = np.sqrt(diagonal * diagonal + above * below)
    root = np.where((root.conj() * diagonal).real < 0, -root, root)  # so that the sum is large
    size = np.hypot(abs(diagonal), np.maximum(abs(above), abs(below)))
    main = np.where(size > error, diagonal + root, 1.0)
    above, below = above * (size > error), below * (size > error)
    vectors = np.array([[main, -below.conj() if unitary else -above], [below, main]])
    if unitary:
        vectors[1, 1] = main.conj()
    leading = np.where(abs(vectors[0]) >= abs(vectors[1]), *vectors)
    vectors = vectors / np.where(leading == 0, 1, leading)
    return vectors / np.maximum(np.hypot(*abs(vectors)), 1), abs(root), size
