"""The filter function: how strongly the noiseless motion responds to noise at each frequency.

Seen from the noiseless U, noise ξ on the level is ½·ξ(t)·R(t)·σ, where R is the Bloch vector of
U†·σz·U. To first order it turns every state by the small rotation ∫ξ·R dt. The filter function is
|∫R·exp(iωt) dt|², and the gate's mean infidelity is a sixth of that rotation's variance.

Noise on the amplitude has 2·V in place of σz, where V is the coupling's part of H. Noise on the
phase has twice the derivative of V by the phase.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.sampling import coupling_on
from qspin_cli.evolution import Walk
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals, squared_modulus
from qspin_cli.model.generator import Generator
from qspin_cli.model.spectra import Lines, Lorentzian
from qspin_cli.noise.piecewise import Piecewise, nodes_of

# The transforms take so many nodes at a time, which limits their memory.
_NODES_AT_ONCE = 2**18


class Axes(NamedTuple):
    """R for noise on the level, on the amplitude and on the phase."""

    level: Piecewise
    amplitude: Piecewise
    phase: Piecewise
    error: float  # the largest on the nodes, relative to the length of R


class Control:
    """The unitary part of a noiseless Hamiltonian, over a span. Making one only plans the work."""

    def __init__(self, generator: Generator, start: float, stop: float, tolerance: float):
        unitary = replace(generator, decay=0.0, relaxation=None, losses=())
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
