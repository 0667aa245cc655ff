"""The filter function: how strongly the noiseless motion responds to noise at each frequency.

Seen from the noiseless U, noise ξ on the level is ½·ξ(t)·R(t)·σ, where R is the Bloch vector of
U†·σz·U. To first order it turns every state by the small rotation ∫ξ·R dt. The filter function is
|∫R·exp(iωt) dt|², and the gate's mean infidelity is a sixth of that rotation's variance.

Noise on the amplitude has 2·V in place of σz, where V is the coupling's part of H. Noise on the
phase has twice the derivative of V by the phase.

R is held as a polynomial on each panel, a `Piecewise`. The polynomials are integrated as they are,
so no panel needs to resolve a frequency or a decay.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qspin_cli.engine.sampling import coupling_on
from qspin_cli.evolution import Walk
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals, squared_modulus
from qspin_cli.model.generator import Generator
from qspin_cli.model.spectra import Lines, Lorentzian

# The most entries of a temporary array, which bounds the memory.
_ENTRIES_AT_ONCE = 2**19

# `harmonics` spreads each node over this many points of a grid, with the kernel and the sharpness
# of Barnett, Magland and af Klinteberg (2019). On a grid twice as fine as needed, that gives 1e-9.
_SPREAD, _SHARPNESS = 10, 2.3

# After this many decay times, exp(−t/τ) is lost in rounding.
_DECAYED = 40

# The transforms take so many nodes at a time, which limits their memory.
_NODES_AT_ONCE = 2**18


class _Rule(NamedTuple):
    nodes: Reals  # Gauss's, on [−1, 1]
    weights: Reals
    analysis: Reals  # (node, degree): from values to Legendre coefficients
    halves: Reals  # (node, 2·node): to the values on the nodes of the two halves


@cache
def _rule(size: int) -> _Rule:
    nodes, weights = legendre.leggauss(size)
    analysis = np.asarray(np.linalg.inv(legendre.legvander(nodes, size - 1)).T, np.float64)
    halves = analysis @ legendre.legvander(np.append(nodes - 1, nodes + 1) / 2, size - 1).T
    return _Rule(nodes, weights, analysis, halves)


@cache
def _overlaps(size: int) -> Reals:
    """∫P_m(x)·P_n(x − u) dx within the panel, as a Legendre series in u − 1: (degree, m·n)."""
    rule, lags = _rule(size), _rule(2 * size)
    half = (1 - lags.nodes[:, None]) / 2
    later = 1 + half * (rule.nodes - 1)
    first, second = (
        legendre.legvander(x, size - 1) for x in (later, later - 1 - lags.nodes[:, None])
    )
    products = (first * (half * rule.weights)[..., None]).swapaxes(1, 2) @ second
    return np.asarray(lags.analysis.T @ products.reshape(2 * size, -1))


def _decay_moments(rates: Reals, degrees: int) -> Reals:
    """∫P_n(x)·exp(−rate·(1 + x)) dx over [−1, 1], shape (rate, n)."""
    rule = _rule(degrees // 2 + _DECAYED)
    half = np.minimum(1.0, _DECAYED / 2 / (rates[:, None] + 1e-300))
    u = half * (1 + rule.nodes)
    weighted = half * rule.weights * np.exp(-rates[:, None] * u)
    return np.asarray(np.einsum("rj,rjn->rn", weighted, legendre.legvander(u - 1, degrees - 1)))


def nodes_of(edges: Reals, size: int) -> Reals:
    """The Gauss nodes of each panel, shape (panel, node)."""
    return edges[:-1, None] + np.diff(edges)[:, None] / 2 * (1 + _rule(size).nodes)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A function f(t) that is a polynomial on each panel, by its values on `nodes_of`."""

    edges: Reals
    values: Reals  # (component, panel, node)

    @property
    def size(self) -> int:
        return int(self.values.shape[2])

    @property
    def widths(self) -> Reals:
        return self.edges[1:] - self.edges[:-1]

    def unresolved(self) -> float:
        """An estimate of ∫|what the polynomials leave out| dt, from their last two terms."""
        last = self.values @ _rule(self.size).analysis[:, -2:]
        return float(np.abs(last).sum(axis=(0, 2)) @ self.widths)

    def fourier(self, frequencies: Reals) -> Complexes:
        """∫f(t)·exp(iω·(t − the first edge)) dt, shape (ω, component), for any ω ≥ 0."""
        from scipy.special import spherical_jn  # slow to import

        series, widths = self.values @ _rule(self.size).analysis, self.widths
        middles = self.edges[:-1] - self.edges[0] + widths / 2
        total = np.zeros((len(frequencies), len(series)), complex)
        order = np.argsort(widths, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(widths[order])) + 1):
            width, terms = widths[alike[0]], series[:, alike].transpose(1, 0, 2)
            felt = np.abs(terms).max(axis=(0, 1)) > 2 * self.size * ROUNDOFF
            degrees = np.arange(np.flatnonzero(felt).max(initial=0) + 1)
            flat = terms[..., : len(degrees)].reshape(len(alike), -1)
            rows = max(1, _ENTRIES_AT_ONCE // max(flat.shape))
            for first in range(0, len(frequencies), rows):
                omega = frequencies[first : first + rows, None]
                # ∫P_n(x)·exp(iκx) dx = 2·iⁿ·j_n(κ)
                moments = width * 1j ** (degrees % 4) * spherical_jn(degrees, omega * (width / 2))
                angles = omega * middles[alike]
                sums = np.cos(angles) @ flat + 1j * (np.sin(angles) @ flat)
                total[first : first + rows] += np.einsum(
                    "wcn,wn->wc", sums.reshape(len(omega), len(series), -1), moments
                )
        return total

    def harmonics(self, period: float, highest: int) -> Complexes:
        """∫f(t)·exp(2πi·n·t/period) dt for n up to `highest`, shape (n, component).

        This is a non-uniform FFT, right to about 1e-8 of ∫|f|.
        """
        times, masses = self._quadrature(math.tau * highest / period)
        cells = 2 ** math.ceil(math.log2(4 * highest + 2 * _SPREAD))
        grids, offsets = np.zeros((len(masses) + 1, cells)), np.arange(_SPREAD) - (_SPREAD // 2 - 1)
        rows = _ENTRIES_AT_ONCE // _SPREAD
        for first in range(0, len(times), rows):
            places = times[first : first + rows, None] * (cells / period)
            points = np.floor(places).astype(np.int64) + offsets
            kernel, points = _kernel(points - places), points.ravel() & (cells - 1)
            for grid, mass in zip(grids[1:], masses[:, first : first + rows, None], strict=True):
                grid += np.bincount(points, (kernel * mass).ravel(), cells)
        # Row 0 holds the kernel alone, whose spectrum is divided out.
        grids[0, offsets] = _kernel(offsets.astype(float))
        spectra = np.fft.rfft(grids)[:, : highest + 1]
        return np.asarray((spectra[1:] / spectra[0].real).conj().T)

    def _quadrature(self, frequency: float) -> tuple[Reals, Reals]:
        """Times, and f with their weights, on panels halved until they resolve the frequency."""
        rule, times, masses = _rule(self.size), [], []
        lefts, halves, values = self.edges[:-1], self.widths / 2, self.values
        while len(lefts):
            # Gauss's rule is then right to 1e-9 for a resolved f times the wave.
            fine = halves * frequency <= self.size / 2 - 2
            times.append((lefts[fine, None] + halves[fine, None] * (1 + rule.nodes)).ravel())
            weighted = values[:, fine] * (halves[fine, None] * rule.weights)
            masses.append(weighted.reshape(len(values), -1))
            lefts, halves = lefts[~fine], halves[~fine]
            lefts, halves = np.column_stack([lefts, lefts + halves]).ravel(), halves.repeat(2) / 2
            values = (values[:, ~fine] @ rule.halves).reshape(len(values), -1, self.size)
        return np.concatenate(times), np.concatenate(masses, axis=1)

    def products(self) -> Reals:
        """∫f_i·f_j dt over each panel, shape (panel, i, j)."""
        values = self.values.transpose(1, 0, 2)
        sums = (values * _rule(self.size).weights) @ values.swapaxes(1, 2)
        return np.asarray(sums * (self.widths[:, None, None] / 2))

    def correlations(self, tau: float) -> Reals:
        """What each panel adds to ∫∫f_i(t)·f_j(s)·exp(−|t − s|/τ) ds dt, shape (panel, i, j)."""
        size, widths = self.size, self.widths
        series = (self.values @ _rule(size).analysis).transpose(1, 0, 2) * widths[:, None, None] / 2
        within = np.empty((len(series), len(self.values), len(self.values)))
        # f weighted by its distance from a panel's start, and by that from its end.
        early, late = np.empty((2, *series.shape[:2]))
        rows = _ENTRIES_AT_ONCE // size**2
        for first in range(0, len(series), rows):
            part = slice(first, first + rows)
            distinct, which = np.unique(widths[part], return_inverse=True)
            moments, terms = _decay_moments(distinct / (2 * tau), 2 * size), series[part]
            forms = (moments @ _overlaps(size)).reshape(-1, size, size)
            within[part] = terms @ forms[which] @ terms.swapaxes(1, 2)
            weighted = terms * moments[which, None, :size]
            early[part], late[part] = weighted.sum(axis=2), weighted @ (-1.0) ** np.arange(size)
        # Each pass doubles the number of earlier panels that `late` remembers.
        ends, step = self.edges[1:, None], 1
        while step < len(late):
            late[step:] += late[:-step] * np.exp((ends[:-step] - ends[step:]) / tau)
            step *= 2
        within[1:] += early[1:, :, None] * late[:-1, None, :]
        return np.asarray(within + within.swapaxes(1, 2))


def _kernel(distance: Reals) -> Reals:
    """The 'exponential of a semicircle', which spreads a node over the grid."""
    semicircle = np.sqrt(np.abs((_SPREAD / 2) ** 2 - distance**2))
    return np.asarray(np.exp(_SHARPNESS * (2 * semicircle - _SPREAD)))


class Axes(NamedTuple):
    """R for noise on the level, on the amplitude and on the phase."""

    level: Piecewise
    amplitude: Piecewise
    phase: Piecewise
    error: float  # the largest on the nodes, relative to the length of R


class Control:
    """The unitary part of a noiseless Hamiltonian, over a span. Making one only plans the work."""

    def __init__(self, generator: Generator, start: float, stop: float, tolerance: float):
        unitary = replace(generator, decay=0.0, relaxation=None, losses=(), baths=())
        self._walk = Walk(unitary, start, stop, tolerance)
        self.plan = self._walk.plan

    @cached_property
    def _edges(self) -> Reals:
        """Listed only when needed, so that a plan of too many panels can be refused first."""
        return self.plan.edges()[:, 0]

    def _times(self, size: int) -> Reals:
        # Rounding must not take a node of a very narrow panel past the next.
        return np.minimum(nodes_of(self._edges, size), self._edges[1:, None])

    def _motion(self, times: Reals) -> tuple[Complexes, Complexes, float]:
        """U ∝ [[a, −c̄], [c, ā]]: a and c in the shape of the times, and the error of R."""
        maps = self._walk.at(times.reshape(-1, 1))
        (a, b), (c, d) = maps.values.reshape(2, 2, *times.shape)
        phase = np.sqrt(a * d - b * c).conj()
        return a * phase, c * phase, 4 * float(maps.error[0])

    def _on_level(self, a: Complexes, c: Complexes) -> Piecewise:
        across = -2 * a * c
        R = np.array([across.real, across.imag, squared_modulus(a) - squared_modulus(c)])
        return Piecewise(self._edges, R)

    def _on_coupling(self, a: Complexes, c: Complexes, H12: Complexes) -> Piecewise:
        across = H12.conj() * a * a - H12 * c * c
        R = np.array([across.real, across.imag, 2 * (a.conj() * H12 * c).real])
        return Piecewise(self._edges, 2 * R)

    def level_axis(self, size: int) -> Piecewise:
        """R for noise on the level, from so many nodes in each of the engine's panels."""
        return self._on_level(*self._motion(self._times(size))[:2])

    def axes(self, size: int) -> Axes:
        """R for all three kinds of noise, from so many nodes in each of the engine's panels."""
        edges, nodes = self._edges, nodes_of(np.array([-1.0, 1.0]), size)[0]
        panels = next(self.plan.blocks(self.plan.panels))
        H12, quadrature, ideal = (
            x[..., 0] for x in coupling_on(self._walk.system, self.plan, panels, nodes, True)[:3]
        )
        times = np.where(ideal.any(axis=1, keepdims=True), edges[:-1, None], self._times(size))
        a, c, error = self._motion(times)
        # In a very short pulse U moves between a node and the time that stands for it.
        step = H12 * ((edges[:-1, None] - times) + np.diff(edges)[:, None] / 2 * (1 + nodes))
        cosine, sine = np.cos(abs(step)), -1j * step * np.sinc(abs(step) / math.pi)
        a, c = cosine * a + sine * c, cosine * c - sine.conj() * a
        amplitude, phase = self._on_coupling(a, c, H12), self._on_coupling(a, c, quadrature)
        return Axes(self._on_level(a, c), amplitude, phase, error)


def lengths_of(axis: Piecewise) -> Reals:
    """The greatest length of R on each panel."""
    return np.asarray(np.sqrt((axis.values**2).sum(axis=0).max(axis=1)))


def filter_functions(axes: Sequence[Piecewise], frequencies: Reals) -> Reals:
    """|∫R·exp(iωt) dt|², shape (axis, frequency), for axes on the same panels."""
    edges, omega, step = axes[0].edges, np.abs(frequencies), _NODES_AT_ONCE // axes[0].size
    # The transform drops what is rounding beside 1, so each R gets that length on average.
    scales = np.array([lengths_of(axis) @ axis.widths / axis.widths.sum() or 1.0 for axis in axes])
    total = np.zeros((len(omega), 3 * len(axes)), complex)
    for first in range(0, len(edges) - 1, step):
        values = np.concatenate([axis.values[:, first : first + step] for axis in axes])
        part = Piecewise(edges[first : first + step + 1], values / scales.repeat(3)[:, None, None])
        total += part.fourier(omega) * np.exp(1j * omega * (edges[first] - edges[0]))[:, None]
    powers = squared_modulus(total).reshape(len(omega), -1, 3).sum(axis=2)
    return np.asarray((powers * scales**2).T)


def filter_error(axis: Piecewise, error: float, fastest: float) -> float:
    """A bound on the error of a filter function, given the error of R on the nodes.

    `fastest` is the highest of its frequencies plus the rate of the motion, ideal pulses apart.
    """
    lengths, horizon = lengths_of(axis), float(np.abs(axis.edges[[0, -1]]).max())
    bound = float(lengths @ axis.widths)  # on the transform
    # Times are rounded, in the phase of each panel and where R was taken. In a panel that is far
    # shorter than any period, that matters less.
    grain = ROUNDOFF * horizon * axis.size
    missed = error * bound + axis.unresolved()
    missed += grain * float(lengths @ np.minimum(1.0, axis.widths * fastest))
    return float(min(missed * (2 * bound + missed), bound**2))


def rotation_covariance(axis: Piecewise, density: Lorentzian) -> Reals:
    """What each panel adds to the covariance of ∫ξ·R dt, shape (panel, 3, 3)."""
    gamma, tau = density
    return gamma**2 * (axis.correlations(tau) / (2 * tau) if tau else axis.products())


def rotation_variance(axis: Piecewise, power: Lines | Lorentzian) -> float:
    """The variance of the rotation ∫ξ·R dt, which is ∫S·F dω/2π over all frequencies."""
    if isinstance(power, Lines):
        return float(power.variances @ filter_functions([axis], power.frequencies)[0])
    return max(float(np.trace(rotation_covariance(axis, power).sum(axis=0))), 0.0)
