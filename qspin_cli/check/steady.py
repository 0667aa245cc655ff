"""g² and the emission spectrum of the steady state, by the quantum regression theorem.

One period is cut into panels, and the check integrates the channel from the start of each to its
nodes. Every Λ(t + τ, t) is a product of those and of one inverse, which a short panel makes
harmless. For the spectrum they sum to a geometric series.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from qspin_cli.check.integrator import along_rows
from qspin_cli.check.states import accumulate, coordinates, operator
from qspin_cli.check.system import LOWERING, CheckedSystem
from qspin_cli.check.windows import COARSE, FINE, Panels, Rule
from qspin_cli.maths.arrays import ROUNDOFF, Integers, Numbers, Reals

# The periodic steady state, as the fixed point of the check's own channel of one period.

# Where relaxation is so slow that the fixed point is less certain than this, it is not used.
UNCERTAIN = 1e-6

# A peak is sought within a sample of the highest ones, where these leave less than π²⁴/24! = 1e-12
# of the fastest harmonic. Newton's method needs few steps from so near.
_TAYLOR_TERMS, _NEWTON_STEPS = 24, 6


def fixed_point(channel: Numbers, error: float) -> tuple[Reals, float] | None:
    """The state (1, x, y, z) that a channel keeps, and its error. None if that is too large."""
    loss = np.eye(3) - channel[1:, 1:].real
    if not np.isfinite(loss).all():
        return None
    if not 2 * error < UNCERTAIN * (least := float(np.linalg.norm(loss, -2))):
        return None
    return np.append(1, np.linalg.solve(loss, channel[1:, 0].real)), 2 * error / least


def periodic_mean(samples: Numbers) -> tuple[Numbers, Reals]:
    """The mean along axis 0 of an even number of samples over a period, and its error.

    The error is the difference from the mean of every other sample.
    """
    mean = samples.mean(axis=0)
    return mean, np.abs(mean - samples[::2].mean(axis=0))


def periodic_peak(samples: Reals) -> tuple[float, float]:
    """The maximum of the samples' Fourier series, and its error from every other sample."""
    peak = _peak(samples)
    return peak, abs(peak - _peak(samples[::2]))


def _peak(samples: Reals) -> float:
    count, harmonics = len(samples), np.fft.rfft(samples)
    tops = ~((samples < np.roll(samples, 1)) | (samples < np.roll(samples, -1)))
    angles, terms = 2 * np.pi * np.fft.rfftfreq(count), []
    for order in range(1, _TAYLOR_TERMS + 1):
        terms.append(np.fft.irfft(harmonics, count)[tops])
        harmonics = harmonics * (1j * angles / order)
    series, x = np.array(terms), np.zeros(tops.sum())
    derivatives = polyder(series), polyder(series, 2)
    for _ in range(_NEWTON_STEPS):
        slope, bend = (polyval(x, each, tensor=False) for each in derivatives)
        x = np.clip(x - slope / np.where(bend < 0, bend, -np.inf), -1, 1)
    return float(np.maximum(polyval(x, series, tensor=False).max(), samples.max()))


# Panels × values of a curve that are held at once.
_AT_ONCE = 4000

# What each delay of g² adds to the work of reaching the nodes.
_WORK_PER_DELAY = 0.2


class Values(NamedTuple):
    """A curve, and the error of each of its values."""

    value: Reals
    error: Reals


class _Orbit(NamedTuple):
    """The steady state on the nodes, and the channels between them."""

    panels: Panels
    rho: Reals  # (panel, node, coordinate), of Tr ρ, x, y and z
    rho_error: float
    within: Reals  # (panel, node, row, column), from the start of the panel
    back: Reals  # the inverses of those
    onward: Reals  # (panel, row, column), to the next panel
    cycle: Reals  # over the whole period
    error: float  # of any channel over a period or less

    def parts(self, values: int) -> list[Integers]:
        """The places of so many values of a curve, in groups."""
        count = 1 + values * len(self.onward) // _AT_ONCE
        return np.array_split(np.arange(values), min(values, count))


def _orbit(panels: Panels) -> _Orbit | None:
    """The steady state's way through the period, or None without a fixed point."""
    maps, errors = along_rows(panels.system, panels.times[:, :: FINE.degree // 2])
    onward, error = maps[:, :, -1].real, float(errors.sum()) + panels.period.error(0.0)
    so_far = accumulate(onward).real
    if (fixed := fixed_point(so_far[..., -1], error)) is None:
        return None
    starts = np.roll(np.tensordot(fixed[0], so_far, (0, 1)), 1, axis=1).T
    maps, errors = along_rows(panels.system, panels.times)
    within = np.insert(maps.real.transpose(3, 2, 0, 1), 0, np.eye(4), axis=1)
    error += 3 * float(errors.max())  # one for where Λ ends, and two for the inverse
    return _Orbit(
        panels,
        np.einsum("pnij,pj->pni", within, starts),
        fixed[1] + error,
        within,
        np.linalg.inv(within),
        onward.transpose(2, 0, 1),
        so_far[..., -1],
        error,
    )


def g2(system: CheckedSystem, delays: Reals, budget: float) -> Values | None:
    """g² at the delays. None beyond the budget, or where the steady state is too uncertain.

    After a photon the state is 0, so g² is the mean of ρ11(t)·P(t + τ, t), over ⟨ρ11⟩².
    """
    if (period := system.period()) is None:
        return None
    panels = Panels(system, period)
    if panels.work * (1 + _WORK_PER_DELAY * len(delays)) > budget or not (orbit := _orbit(panels)):
        return None
    excited = (1 - orbit.rho[..., 3]) / 2
    P, P_error = panels.mean(excited)
    if not 100 * (P_error := P_error + orbit.rho_error) < P:
        return None
    parts = orbit.parts(len(delays))
    pairs, coarse, again = np.hstack([_pairs(orbit, delays[part]) for part in parts])
    errors = (delays / period.length + 1) * orbit.error + period.drift * delays**2
    absolute = coarse + orbit.rho_error * again + excited.max() * errors
    return Values(pairs / P**2, (absolute + 3 * abs(pairs) * P_error / P) / P**2)


def _pairs(orbit: _Orbit, delays: Reals) -> Reals:
    """The rows are the mean of ρ11(t)·P(t + τ, t), its quadrature's error, and the largest P.

    It is taken over stretches in which neither t nor t + τ leaves its panel.
    """
    edges, widths, length = orbit.panels.edges, orbit.panels.widths, orbit.panels.period.length
    count, (periods, rests) = len(widths), np.divmod(delays[:, None], length)
    cuts = np.sort(np.hstack([edges + 0 * rests, (edges[:-1] - rests) % length]))
    left, width = cuts[:, :-1], np.diff(cuts)  # (delay, stretch)
    wraps, later = np.divmod(left + width / 2 + rests, length)
    first, last = (edges[1:-1].searchsorted(t, "right") for t in (left + width / 2, later))

    def along(values: Reals, panel: Integers, start: Reals) -> Reals:
        """From the nodes of the panels to those of the stretches."""
        since = (start - edges[panel])[..., None] + width[..., None] * (1 + FINE.nodes) / 2
        x = np.clip(2 * since / widths[panel][..., None] - 1, -1, 1)
        return np.asarray(FINE.at(x) @ values[panel])

    # The state 0 at t is taken back to the start of its panel, and on to that of t + τ.
    states = along(orbit.back[..., 0] + orbit.back[..., 3], first, left)
    wraps, steps = np.divmod(wraps * count + last - first, count)
    across = np.zeros((*first.shape, 4, 4)) + np.eye(4)
    leap, place, stride = orbit.onward, first, 1
    cycles = np.zeros(leap.shape) + np.eye(4)  # over a period from each panel
    # By binary digits: `leap` is the channel over `stride` panels from each panel.
    for digit in range(count.bit_length()):
        odd = ((steps.astype(int) >> digit) & 1) > 0
        across[odd] = leap[place[odd]] @ across[odd]
        place = (place + stride * odd) % count
        if count >> digit & 1:
            cycles = np.roll(leap, -(count % stride), 0) @ cycles
        leap, stride = np.roll(leap, -stride, 0) @ leap, 2 * stride
    periods = periods + wraps
    while (periods > 0).any():
        periods, odd = np.divmod(periods, 2)
        across[odd > 0] = cycles[last[odd > 0]] @ across[odd > 0]
        cycles = cycles @ cycles
    rows = along((orbit.within[:, :, 0] - orbit.within[:, :, 3]) / 2, last, later - width / 2)
    again = ((rows @ across) * states).sum(axis=-1)
    both = again * along((1 - orbit.rho[..., 3:]) / 2, first, left)[..., 0]
    fine, coarse = (both[..., r.chosen] @ r.weights * width / length for r in (FINE, COARSE))
    return np.array([fine.sum(axis=1), abs(fine - coarse).sum(axis=1), again.max(axis=(1, 2))])


def emission(system: CheckedSystem, frequencies: Reals, budget: float) -> Values | None:
    """The incoherent spectrum. None beyond the budget, or without a fixed point."""
    if (period := system.period()) is None:
        return None
    panels = Panels(system, period, float(np.abs(frequencies).max()))
    if panels.work > budget or not (orbit := _orbit(panels)):
        return None
    turns = np.exp(-1j * frequencies * period.length)[:, None, None]
    series = np.linalg.inv(np.eye(3) - turns * orbit.cycle[1:, 1:])
    parts = orbit.parts(len(frequencies))
    spectrum, coarse = (
        np.hstack([_spectrum(orbit, rule, frequencies[part], series[part]) for part in parts])
        for rule in (FINE, COARSE)
    )
    gain = 1 + np.linalg.norm(series, 2, axis=(1, 2))
    error = orbit.error + 4 * ROUNDOFF * np.abs(frequencies) * period.length
    error = period.length * gain * (orbit.rho_error + gain * error)
    return Values(spectrum, abs(spectrum - coarse) + error)


def _spectrum(orbit: _Orbit, rule: Rule, nu: Reals, series: Numbers) -> Reals:
    """(1/π)·Re ∫ Tr[σ₊·Λ(t + τ, t)(δσ₋·ρ(t))]·exp(−iντ) dτ, averaged over t.

    δσ₋·ρ has no trace, so only (x, y, z) take part. From the start of a panel the integral is a
    row that acts on them: that over the panel, and then the next panel's row. From a node it is
    the same, less the part before the node.
    """
    widths, nodes = orbit.panels.widths[:, None, None], rule.chosen
    raising = coordinates(LOWERING.T)[1:] / 2  # Tr(σ₊·X) is its product with X's (x, y, z)
    seen = raising @ orbit.within[:, nodes, 1:, 1:]  # (panel, node, coordinate)
    rho = operator(orbit.rho[:, nodes].transpose(2, 0, 1))
    lowered = np.tensordot(LOWERING, rho, (1, 0))
    source = coordinates(lowered - np.trace(lowered) * rho)[1:]
    source = np.einsum("pnij,jpn->pni", orbit.back[:, nodes, 1:, 1:], source)
    turns = np.exp(-0.5j * widths * np.outer(nu, 1 + rule.nodes))  # (panel, ν, node)
    whole = widths * (turns * rule.weights) @ seen
    row, rows = np.zeros_like(whole[0]), np.empty_like(whole)
    for _ in range(2):  # the first time round gives one period, which the series makes all time
        row = (row[:, None] @ series)[:, 0]
        for panel in reversed(range(len(rows))):
            onward = turns[panel, :, -1:] * (row @ orbit.onward[panel, 1:, 1:])
            row = rows[panel] = whole[panel] + onward
    before = turns @ (widths * rule.integrals.T * (seen @ source.swapaxes(1, 2)))
    at_nodes = (rows @ source.swapaxes(1, 2) - before) * turns.conj()
    total = (widths * at_nodes.real).sum(axis=0) @ rule.weights
    return np.asarray(total / (math.pi * orbit.panels.period.length))
