"""The steady state's fluorescence, by the quantum regression theorem: its spectra, and g².

X(t) = δσ₋·ρ(t) has no trace, so it moves as a difference of Bloch vectors does: by Y(t, s), the
3 × 3 block of the channel. The sum over all earlier times,

    w(t) = ∫ Y(t, s)·X(s)·exp(−iν(t − s)) ds,

is periodic, and the spectrum is the mean of Re Tr(σ₊·w)/π. One period's quadrature and one 3 × 3
system give it, however narrow the lines are. That is the emission. With X = ρ·σ₋ − σ₋·ρ it is the
absorption.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import applied, bloch_of, channel_of, composed, identity
from qspin_cli.evolution.repetition import powered
from qspin_cli.floquet.steady import Periodic, SteadyStates
from qspin_cli.maths import gauss
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals
from qspin_cli.observe.results import Absorption, CoherentLines, Correlation, Emission

# The quadrature's nodes, and those of the coarser one that shows its error.
_NODES, _FEWER_NODES = 24, 20

# On one panel: the most radians of ν, and the most damping, which limits the inverse of Y.
_MOST_PHASE, _MOST_DAMPING = 6.0, 2.0

_FREQUENCIES_AT_ONCE = 4096

# Coherent lines are listed down to this share of the strongest, if they stand above the error.
_FAINTEST_LINE = 1e-12
# The nodes resolve about so many radians on a panel.
_RESOLVED_PHASE = 20

# For g², the first grid has a time for every few nodes of the period. It is doubled while the nodes
# and delays of all its runs stay below the second number, which is some seconds of work.
NODES_PER_TIME, MOST_WORK = 4, 2e7

_OUTPUTS_AT_ONCE = 2**16

_RAISING = np.array([0.5, -0.5j, 0])  # Tr(σ₊·X), from X's Bloch components


class _Period(NamedTuple):
    """One period on a quadrature's nodes. The first two axes are (panel, node)."""

    rule: gauss.Rule
    edges: Reals
    maps: Reals  # Y from the panel's start, with the panel's end as a last node
    bloch: Reals  # of the steady state
    error: float  # of the map over the whole period


def count_panels(periodic: Periodic, frequency: float) -> tuple[Reals, Reals]:
    """The edges of the engine's panels, and into how many each is cut up to this frequency.

    The integrands are products of two solutions, so they take twice the panels.
    """
    edges = periodic.between(0.0, periodic.period, ROUNDOFF).plan.edges()[:, 0]
    per_time = frequency / _MOST_PHASE + periodic.damping.fastest / _MOST_DAMPING
    return edges, 2 + np.floor(np.diff(edges) * per_time)


def emission_spectrum(periodic: Periodic, steady: SteadyStates, frequencies: Reals) -> Emission:
    """The incoherent spectrum at the frequencies, and the coherent lines, of a single generator."""
    spectrum, error, period = _regression(periodic, steady, frequencies, _emitting)
    lines = _coherent_lines(period, float(steady.error[0]))
    return Emission(frequency=frequencies, spectrum=spectrum, coherent=lines, error_estimate=error)


def absorption_spectrum(periodic: Periodic, steady: SteadyStates, frequencies: Reals) -> Absorption:
    """What a weak probe sees at the frequencies, for a single generator."""
    spectrum, error, _ = _regression(periodic, steady, frequencies, _absorbing)
    return Absorption(frequency=frequencies, spectrum=spectrum, error_estimate=error)


def _emitting(bloch: Reals) -> Complexes:
    """The Bloch components of δσ₋·ρ."""
    mean, P = _lowering(bloch), (1 - bloch[..., 2]) / 2
    return np.asarray(np.stack([P, 1j * P, mean], axis=-1) - mean[..., None] * bloch)


def _absorbing(bloch: Reals) -> Complexes:
    """Those of ρ·σ₋ − σ₋·ρ."""
    return np.stack([bloch[..., 2], 1j * bloch[..., 2], -2 * _lowering(bloch)], axis=-1)


def _regression(
    periodic: Periodic,
    steady: SteadyStates,
    frequencies: Reals,
    source: Callable[[Reals], Complexes],
) -> tuple[Reals, float, _Period]:
    """The spectrum of the X that `source` makes of a state, its error, and the sampled period."""
    coarse, counts = count_panels(periodic, np.abs(frequencies).max())
    edges = np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), coarse)
    fine, rough = (_sample(periodic, steady, edges, size) for size in (_NODES, _FEWER_NODES))
    values, errors = [], []
    for first in range(0, len(frequencies), _FREQUENCIES_AT_ONCE):
        some = frequencies[first : first + _FREQUENCIES_AT_ONCE]
        spectrum, error = _spectrum(fine, source(fine.bloch), some, float(steady.error[0]))
        coarser, _ = _spectrum(rough, source(rough.bloch), some, 0.0)
        values.append(spectrum)
        errors.append((error + np.abs(coarser - spectrum)).max())
    return np.concatenate(values), float(max(errors)), fine


def _sample(periodic: Periodic, steady: SteadyStates, edges: Reals, size: int) -> _Period:
    """The period on `size` nodes between each pair of edges. Each panel is a member of a batch."""
    rule, start, stop = gauss.rule(size), edges[:-1], edges[1:]
    times = np.vstack([start + (stop - start) * (1 + rule.nodes[:, None]) / 2, stop])
    maps = periodic.between(start, stop, ROUNDOFF).at(times)
    channels = channel_of(maps.values.swapaxes(2, 3))
    bloch, state = np.empty((len(start), size, 3)), bloch_of(steady.state)[:, 0]
    for panel, channel in enumerate(channels):
        states = channel @ state
        bloch[panel], state = states[:-1, 1:], states[-1]
    return _Period(rule, edges, channels[:, :, 1:, 1:], bloch, 2 * float(maps.end_error.sum()))


def _lowering(bloch: Reals) -> Complexes:
    """⟨σ₋⟩."""
    return np.asarray((bloch[..., 0] + 1j * bloch[..., 1]) / 2, complex)


def _spectrum(
    period: _Period, X: Complexes, frequencies: Reals, state_error: float
) -> tuple[Reals, Reals]:
    """The spectrum, and what the errors of the map and of the state do to it."""
    rule, length, maps = period.rule, period.edges[-1], period.maps
    sources = np.linalg.solve(maps[:, :-1], X[..., None])[..., 0]
    readouts = _RAISING @ maps[:, :-1] * rule.weights[:, None]
    integration = (rule.integration - rule.integration[0])[1:-1]

    # So far, w is `carried`·exp(−iνt)·w(0) + `driven`, and ∫Tr(σ₊·w) is `reading`·w(0) + `total`.
    carried, total = np.eye(3), np.zeros(len(frequencies), complex)
    driven, reading = np.zeros((2, len(frequencies), 3), complex)
    for panel, half in enumerate(np.diff(period.edges) / 2):
        source, readout, across = half * sources[panel], half * readouts[panel], maps[panel, -1]
        phases = np.exp(1j * np.outer(frequencies, half * (1 + rule.nodes)))
        within = phases @ (readout @ source.T * integration).T
        outward = phases.conj() @ readout
        total += (phases.conj() * within).sum(axis=1) + (outward * driven).sum(axis=1)
        reading += np.exp(-1j * frequencies * period.edges[panel])[:, None] * (outward @ carried)
        driven = (driven + (phases * rule.weights) @ source) @ across.T
        driven *= np.exp(-2j * frequencies * half)[:, None]
        carried = across @ carried
    inverse = np.linalg.inv(np.eye(3) - np.exp(-1j * frequencies * length)[:, None, None] * carried)
    w = (inverse @ driven[..., None])[..., 0]
    spectrum = (total + (reading * w).sum(axis=1)).real / (math.pi * length)

    gain = 1 + np.linalg.norm(inverse, axis=(1, 2))
    map_error = period.error + ROUNDOFF * length * np.abs(frequencies)
    error = gain * (map_error * np.linalg.norm(w, axis=1) + (map_error + 2 * state_error) * length)
    return spectrum, error / math.pi


def _coherent_lines(period: _Period, state_error: float) -> CoherentLines:
    """The lines of the light that is scattered elastically.

    ⟨σ₋⟩ = Σ c_n·exp(−inΩt) gives a line of the weight |c_n|² at each harmonic nΩ.
    """
    half, length = np.diff(period.edges)[:, None] / 2, period.edges[-1]
    times = (period.edges[:-1, None] + half * (1 + period.rule.nodes)).ravel()
    weighted = (_lowering(period.bloch) * half * period.rule.weights).ravel() / length
    most = int(_RESOLVED_PHASE / (2 * half.max()) * length / math.tau)
    frequencies = np.arange(-most, most + 1) * (math.tau / length)
    turn, weights = np.exp(1j * times * (math.tau / length)), np.empty(len(frequencies))
    weighted *= np.exp(1j * frequencies[0] * times)
    for index in range(len(frequencies)):
        weights[index] = abs(weighted.sum()) ** 2
        weighted *= turn
    listed = weights > max(_FAINTEST_LINE * weights.max(), (10 * state_error) ** 2)
    return CoherentLines(frequency=frequencies[listed], weight=weights[listed])


def g2_times(periodic: Periodic) -> tuple[int, int]:
    """How many times g² is first averaged over, and the nodes of the run from each of them."""
    nodes = periodic.between(0.0, periodic.period, ROUNDOFF).plan.nodes
    # A power of two: P may repeat twice in a period, as under a carrier. The times between an odd
    # number of others would then give the same mean, however wrong it is.
    most = max(2, min(nodes // NODES_PER_TIME, int(MOST_WORK / nodes / 2)))
    return 1 if periodic.constant[0] else 2 ** (most.bit_length() - 1), nodes


def second_order_correlation(
    periodic: Periodic, steady: SteadyStates, delays: Reals
) -> Correlation:
    """g² at the delays, for a single generator.

    A photon at the time t leaves the qubit in state 0. So ⟨σ₊(t)σ₊σ₋(t + τ)σ₋(t)⟩ is the steady
    P(t), times the P that state 0 reaches from t to t + τ. That is averaged over t on an even grid,
    which is doubled until the mean settles.
    """
    period, P, (count, nodes) = float(steady.period), float(steady.mean_P[0]), g2_times(periodic)
    starts = np.linspace(0, period, count, endpoint=False)
    value, change = _mean(periodic, steady, starts, delays) / P**2, 0.0
    from_errors = 4 * float(steady.P_error[0]) / P * (1 + value.max())
    while not periodic.constant[0]:
        middles = (np.arange(count) + 0.5) * (period / count)
        between = _mean(periodic, steady, middles, delays) / P**2
        change = np.abs(between - value).max() / 2
        value, count = (value + between) / 2, 2 * count
        settled = change <= max(periodic.asked_tolerance, from_errors)
        if settled or count * (nodes + len(delays)) > MOST_WORK:
            break
    return Correlation(tau=delays, value=value, error_estimate=float(change + from_errors))


def _mean(periodic: Periodic, steady: SteadyStates, starts: Reals, delays: Reals) -> Reals:
    """The correlation at each delay, averaged over some ascending times of the first photon."""
    period = float(steady.period)
    P = applied(periodic.between(0.0, period, ROUNDOFF).at(starts).values, steady.state)[0].imag
    order = np.argsort(delays % period)
    counts, rests = np.divmod(delays[order], period)
    total, size = np.zeros(len(delays)), max(1, _OUTPUTS_AT_ONCE // len(delays))
    for first in range(0, len(starts), size):
        start = starts[first : first + size]
        times = start + np.append(rests, period)[:, None]
        maps = periodic.between(start, start + period, ROUNDOFF).at(times).values
        ground = np.broadcast_to(identity(4)[:, :1, None, None], (2, 1, 1, len(start)))
        entering = powered(periodic.generator, maps[:, :, -1:], ground, counts)
        later = composed(maps[:, :, :-1], entering)
        total[order] += np.abs(later[0, 0].imag) @ P[first : first + size, 0]
    return total / len(starts)
