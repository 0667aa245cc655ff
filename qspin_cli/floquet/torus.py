"""The Floquet mode of two incommensurate tones, from Shirley's matrix with one index for each.

The mode is Σ c[n, m]·exp(i(n·ω0 + m·ω)t). Each step in m flips the level, so even m can stand for
state 0 and odd m for state 1. Energies count from state 0, which puts the modulation on state 1.
The matrix is then real and banded. All its eigenvectors are shifted copies of the two modes, so
any one will do.

Each point has a box of harmonics and a guess at the eigenvalue. A pass solves the points in batches
of like boxes, and those that fall short get a better guess and a larger box for the next.
That is the fastest way for weak drives. Modes that need a large box are left to `strong_tones`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from qspin_cli.floquet.lattice import Lattices, nearest_eigenvectors
from qspin_cli.floquet.period_map import ModeSummary
from qspin_cli.floquet.tones import Tones
from qspin_cli.maths import extrema
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Numbers, Reals

# A point is left to `strong_tones` after so many passes, or where that is faster: once the sites of
# its box times its shorter side squared pass the second number (both empirical).
_MOST_PASSES, _MOST_WORK = 6, 4e6

# The sites of a batch that stays in the processor's cache, as measured on the paper's scans of
# Eq. ResLoc, and the sites that take as long as starting another batch.
_SITES_PER_BATCH = 2**15
_SITES_OF_OVERHEAD = 4000
# J_n(x) falls off beyond n = x, over a distance that goes as the cube root of x. These factors, for
# n and for m, are such that nine in ten points of the map of fig:DeltaECase2 need no second pass.
_TAIL_FACTORS = (0.62, 0.7)

# A harmonic takes part in a beat if it has this share of the largest one (empirical).
SIGNIFICANT = 0.03


@dataclass(frozen=True)
class Guesses:
    """Where to look for the mode of each point. The search starts from the site n = m = 0."""

    box: Integers  # (point, n or m, below or above): how far it reaches from that site
    eigenvalue: Reals


@dataclass(frozen=True)
class TorusModes:
    """The modes of some points, in boxes of one shape."""

    index: Integers  # of the points
    coefficients: Reals  # (point, n, m); the first column has an even m
    frequencies: Reals  # n·ω0 + m·ω, in the same shape
    polarisation: Reals  # ⟨σz⟩, averaged over both phases
    dressed_splitting: Reals  # S0 − S1 as dressed by the drive; the same for every copy of a mode
    partner_frequency: Reals  # of the other mode's main part, on the scale of `frequencies`
    error: Reals

    def __getitem__(self, points: Flags) -> "TorusModes":
        return TorusModes(*[values[points] for values in vars(self).values()])


def energy_scale(tones: Tones) -> Reals:
    """The size of the matrix's entries near its middle, which sets the rounding."""
    return np.asarray(tones.scale - tones.g + tones.omega0 + tones.omega)


def first_guesses(tones: Tones, accuracy: float) -> Guesses:
    """Boxes from the tails of Bessel functions, and eigenvalues from perturbation theory."""
    depths = np.array([np.abs(tones.e0) / tones.omega0, tones.g / tones.omega]).T
    decay = np.log(np.maximum(100 * tones.g / energy_scale(tones) / accuracy, 10))
    reach = depths + decay[:, None] * np.cbrt(depths) * _TAIL_FACTORS + 1
    box = np.ceil(np.minimum(reach, 1e6)).astype(np.int64)[:, :, None].repeat(2, axis=2)
    return Guesses(box, _light_shifts(tones))


def _light_shifts(tones: Tones) -> Reals:
    """The shift of state 0, as if each sideband of state 1 were alone with it."""
    depth = tones.e0 / tones.omega0
    count = 2 ** math.ceil(math.log2(16 + 3 * min(np.abs(depth).max(), 300)))
    phases = np.arange(count) * (math.tau / count)
    bessel = np.fft.fft(np.exp(1j * depth[:, None] * np.sin(phases))).real / count
    sidebands = tones.omega0[:, None] * np.fft.fftfreq(count, 1 / count) - tones.splitting[:, None]
    detuning = sidebands + np.array([-tones.omega, tones.omega])[:, :, None]
    shifts = np.hypot(detuning, tones.g[:, None] * bessel) - np.abs(detuning)
    return np.asarray(-np.copysign(shifts, detuning).sum(axis=(0, 2)) / 2)


def torus_modes(tones: Tones, accuracy: float, guesses: Guesses) -> Iterator[TorusModes]:
    """The modes of those points at which a small box gives the accuracy, but for rounding.

    The guesses are improved in place.
    """
    pending = np.ones(len(tones), bool)
    for _ in range(_MOST_PASSES):
        if not len(some := np.flatnonzero(pending & (_work(guesses.box) <= _MOST_WORK))):
            return
        for batch, shape in _like_shapes(_shapes(guesses.box[some])):
            index = some[batch]
            tried = Guesses(_padded(guesses.box[index], shape), guesses.eigenvalue[index])
            modes, converged, better = _solve(tones[index], index, tried, accuracy)
            guesses.box[index], guesses.eigenvalue[index] = better.box, better.eigenvalue
            pending[index] = ~converged
            if converged.any():
                yield modes if converged.all() else modes[converged]


def _shapes(box: Integers) -> Integers:
    """The rows and columns that hold each box. Columns start at an even m, and come in pairs."""
    (below, above), (left, right) = box.transpose(1, 2, 0)
    return np.array([below + above + 1, (left + 1) // 2 * 2 + right // 2 * 2 + 2]).T


def _work(box: Integers) -> Reals:
    shapes = _shapes(box).astype(float)
    return np.asarray(shapes.prod(axis=1) * shapes.min(axis=1) ** 2)


def _padded(box: Integers, shape: tuple[int, int]) -> Integers:
    """The boxes, widened on both sides to one shape."""
    below = box[:, :, 0] + (shape - _shapes(box)) // 2
    below[:, 1] = (below[:, 1] + box[:, 1, 0] % 2) // 2 * 2
    return np.stack([below, shape - below - 1], axis=2)


def _like_shapes(shapes: Integers) -> Iterator[tuple[Integers, tuple[int, int]]]:
    """Batches that lose little by being padded to one shape: (their indices, that shape)."""
    order = np.lexsort(shapes.T)
    first, sites, rows, columns = 0, 0, 0, 0
    for position, (height, width) in enumerate(shapes[order].tolist()):
        padded = (position + 1 - first) * max(rows, height) * width
        sites += height * width
        if position > first and padded > min(sites + _SITES_OF_OVERHEAD, _SITES_PER_BATCH):
            yield order[first:position], (rows, columns)
            first, sites, rows = position, height * width, 0
        rows, columns = max(rows, height), width
    yield order[first:], (rows, columns)


def _solve(
    tones: Tones, index: Integers, guesses: Guesses, accuracy: float
) -> tuple[TorusModes, Flags, Guesses]:
    """One pass over boxes of one shape: the modes, whether they are found, and better guesses."""
    box, scale, each = guesses.box, energy_scale(tones), np.arange(len(tones))
    rows, columns = (box[0].sum(axis=1) + 1).tolist()
    n, m = np.arange(rows) - box[:, 0, :1], np.arange(columns) - box[:, 1, :1]
    frequencies = (n * tones.omega0[:, None])[:, :, None] + (m * tones.omega[:, None])[:, None]
    origin = box[:, 0, 0] * columns + box[:, 1, 0]
    vectors, eigenvalue, residual = _eigenvectors(tones, frequencies, guesses.eigenvalue, origin)
    coefficients = vectors.reshape(frequencies.shape)

    polarisation = 1 - 2 * np.vecdot(vectors[:, 1::2], vectors[:, 1::2])
    sign = np.where(polarisation < 0, -1, 1)
    main = _main_harmonics(coefficients, polarisation < 0) - box[:, :, 0].T
    main_frequency = main[0] * tones.omega0 + main[1] * tones.omega
    splitting = tones.splitting + 2 * (eigenvalue - main_frequency)
    distance = np.maximum(_nearest_other(tones, sign * splitting, box), ROUNDOFF**2 * scale)

    # What the hops out of the box would carry, from its edges and from two sites within them.
    size, lines = np.abs(coefficients), [0, -1, 2, -3]
    leaks = np.array(
        [
            size[:, lines].max(axis=2) * np.abs(tones.e0)[:, None],
            size[:, :, lines].max(axis=1) * tones.g[:, None],
        ]
    ).swapaxes(0, 1)
    leak, rounding = leaks[:, :, :2], 4 * ROUNDOFF * scale
    allowed = np.maximum(accuracy * distance, rounding) / 2
    error = (residual + leak.max(axis=2).sum(axis=1) + rounding) / distance
    converged = (leak.max(axis=(1, 2)) <= allowed) & (
        residual <= np.maximum(allowed / 50, rounding / 8)
    )
    modes = TorusModes(
        index,
        coefficients,
        frequencies,
        polarisation,
        sign * splitting,
        main_frequency + splitting,
        np.minimum(error, 1),
    )
    if converged.all():
        return modes, converged, Guesses(box, eigenvalue)

    # A side that leaks moves out until its tail, if it goes on falling as it does, is small enough.
    leak = np.maximum(leak, 1e-100 * scale[:, None, None])
    excess = np.log(leak / allowed[:, None, None])
    fall = np.log(np.maximum(leaks[:, :, 2:] / leak, 1.01)) / 2
    steps = np.minimum(1 + (excess + 2) / fall, np.array([[rows], [columns]]) / 3 + 2)
    leaking = leak > np.maximum(allowed / 4, residual)[:, None, None]
    box = box + np.where(leaking & ~converged[:, None, None], np.ceil(steps), 0).astype(np.int64)
    # A copy that lies away from the start is next sought from its own largest site of state 0.
    sizes = size.reshape(vectors.shape)
    peak = 2 * sizes[:, ::2].argmax(axis=1)
    peak = np.where(sizes[each, peak] > 4 * sizes[each, origin], peak, origin)
    move = np.array([n[each, peak // columns], m[each, peak % columns]]).T
    eigenvalue = eigenvalue - frequencies.reshape(vectors.shape)[each, peak]
    return modes, converged, Guesses(box + move[:, :, None] * (1, -1), eigenvalue)


def _eigenvectors(
    tones: Tones, frequencies: Reals, shift: Reals, origin: Integers
) -> tuple[Reals, Reals, Reals]:
    """The eigenvectors nearest to the shifts, their eigenvalues and their residuals."""
    count, rows, columns = frequencies.shape
    unit = 2 ** np.ceil(np.log2(energy_scale(tones)))
    shift = shift + unit * ROUNDOFF / 64  # so that the inverse stays finite under the weakest g
    diagonal, (down, right) = frequencies.copy(), np.zeros((2, count, rows * columns))
    flat = diagonal.reshape(count, -1)
    flat[:, 1::2] -= tones.splitting[:, None]
    flat -= shift[:, None]
    flat /= unit[:, None]
    down[:, 1:-columns:2] = (-tones.e0 / (2 * unit))[:, None]
    right[:] = (tones.g / (2 * unit))[:, None]
    right[:, columns - 1 :: columns] = 0
    start = np.zeros(flat.shape)
    start[np.arange(count), origin] = 1
    vectors, offset, residual = nearest_eigenvectors(
        Lattices(diagonal, down.reshape(diagonal.shape), right.reshape(diagonal.shape)), start
    )
    return vectors, shift + offset * unit, residual * unit


def _main_harmonics(coefficients: Reals, excited: Flags) -> Integers:
    """How often the larger of the two amplitudes winds around 0 with either phase: (2, point)."""
    larger = np.where(excited[:, None, None], coefficients[:, :, 1::2], coefficients[:, :, ::2])
    _, rows, columns = larger.shape
    n, m = _windings(larger @ np.ones(columns)), _windings(np.ones(rows) @ larger)
    return np.array([n, 2 * m + excited])


def _windings(coefficients: Reals) -> Integers:
    """The winding number of Σ c_k·exp(ikθ) for each row, with k from 0 and real c."""
    count = coefficients.shape[1]
    values = np.fft.rfft(coefficients, 4 * count).conj() * _centering(count)
    turns = np.angle(values[:, 1:] * values[:, :-1].conj()).sum(axis=1)
    return np.asarray(np.rint(turns / math.pi).astype(np.int64) + count // 2)


@cache
def _centering(count: int) -> Complexes:
    """On half the circle, the factor that makes a series of `count` terms turn slowly."""
    return np.asarray(np.exp(-1j * (count // 2) * np.linspace(0, math.pi, 2 * count + 1)))


def _nearest_other(tones: Tones, splitting: Reals, box: Integers) -> Reals:
    """The distance to the nearest other eigenvalue within twice the box."""
    most_n, most_m = 2 * box.max(axis=2, keepdims=True).swapaxes(0, 1) + 1
    m = np.arange(-most_m.max(), most_m.max() + 1)
    omega0 = tones.omega0[:, None]
    detuning = m * tones.omega[:, None] + m % 2 * splitting[:, None]
    n = np.rint(detuning / omega0)
    near = (np.abs(n) <= most_n) & (np.abs(m) <= most_m) & (m != 0)
    return np.asarray(np.where(near, np.abs(detuning - n * omega0), omega0).min(axis=1))


def summarised(modes: TorusModes, angles: Reals, need_lowest: bool) -> ModeSummary:
    """Each mode's value at the start, and the range and the mean of its |b|².

    Of each pair of modes, the one nearer to state 0 is taken. `angles` are those of the two tones
    at the start, shape (2, point).
    """
    coefficients, swapped = modes.coefficients, modes.polarisation < 0
    at_start: Numbers = coefficients
    if angles.any():  # where the harmonics are counted from only changes the mode's own phase
        n, m = (np.arange(count) for count in coefficients.shape[1:])
        at_start = coefficients * np.exp(1j * angles[0, :, None] * n)[:, :, None]
        at_start = at_start * np.exp(1j * angles[1, :, None] * m)[:, None]
    a, b = (at_start.reshape(len(swapped), -1)[:, level::2].sum(axis=1) + 0j for level in (0, 1))
    a, b = np.where(swapped, -b.conj(), a), np.where(swapped, a.conj(), b)
    norm = np.maximum(np.hypot(np.abs(a), np.abs(b)), 1e-100)
    # The harmonics of b, which is the lesser of the two amplitudes on average.
    lesser, frequencies = (
        np.where(swapped[:, None, None], values[:, :, ::2], values[:, :, 1::2])
        for values in (coefficients, modes.frequencies)
    )
    lowest, wanted = np.zeros(len(norm)), need_lowest | (np.abs(b) > np.abs(a))
    if wanted.any():
        lowest[wanted] = -extrema.highest(lesser[wanted], -1.0, modes.error[wanted])
    return ModeSummary(
        start=np.array([a, b]) / norm,
        lowest=lowest,
        highest=extrema.highest(lesser, 1.0, modes.error),
        mean=(lesser**2).sum(axis=(1, 2)),
        error=modes.error + np.abs(norm - 1),
        quasi_energy=np.abs(modes.dressed_splitting) / 2,
        beat_frequency=_slowest_beats(lesser, frequencies, modes.partner_frequency),
    )


def _slowest_beats(lesser: Reals, frequencies: Reals, partner: Reals) -> Reals:
    """The least difference between the frequencies that make up the motion, for each mode."""
    sizes = np.abs(lesser).reshape(len(partner), -1)
    significant = sizes >= SIGNIFICANT * sizes.max(axis=1, keepdims=True)
    present = np.where(significant, frequencies.reshape(sizes.shape), np.nan)
    present = np.sort(np.column_stack([present, partner]), axis=1)
    return np.asarray(np.fmin.reduce(np.diff(present, axis=1), axis=1))


def highest_if_unsplit(modes: TorusModes, depth: Reals, angles: Reals, state: Complexes) -> Reals:
    """The largest ρ11 over all time, at points where the levels coincide.

    Half a cycle of the level's tone then exchanges the levels, and turns one mode into the other.
    So the two have one quasi-energy, their relative phase never drifts, and the state is itself a
    function of the two tones' angles. Its maximum over those lies below the bound that a drifting
    phase attains.

    The motion starts from a `state` (2, point) at the tones' `angles` (2, point). `depth` is
    e0/omega0.
    """
    first = _traceless(modes.coefficients, depth)
    n, m = (np.arange(count) for count in first.shape[1:])
    second = first * (-1.0) ** n[:, None]  # here the even columns are of state 1
    turns = np.exp(1j * (angles[0, :, None, None] * n[:, None] + angles[1, :, None, None] * m))

    def share(mode: Reals, of_even: Complexes, of_odd: Complexes) -> Complexes:
        conjugate = (mode * turns).sum(axis=1).conj()
        overlap = conjugate[:, ::2].sum(axis=1) * of_even + conjugate[:, 1::2].sum(axis=1) * of_odd
        return np.asarray(overlap[:, None, None])

    excited = np.where(m % 2, share(first, *state) * first, share(second, *state[::-1]) * second)
    return np.minimum(extrema.highest(excited, 1.0, modes.error), 1)


def _traceless(coefficients: Reals, depth: Reals) -> Reals:
    """A mode with the modulation shared between the levels: times exp(−i·depth/2·sin θ0)."""
    half = float(np.abs(depth).max()) / 2
    reach = math.ceil(half + 8 * half ** (1 / 3) + 3)  # beyond which J_n(half) is below 1e-10
    padded = np.pad(coefficients, ((0, 0), (reach, reach), (0, 0)))
    sines = np.sin(np.linspace(0, math.tau, padded.shape[1], endpoint=False))
    values = np.fft.ifft(padded, axis=1) * np.exp(-0.5j * np.outer(depth, sines))[:, :, None]
    return np.asarray(np.fft.fft(values, axis=1).real)
