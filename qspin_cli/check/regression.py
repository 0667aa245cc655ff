"""g² and the emission spectrum of the steady state, by the quantum regression theorem.

One period is cut at evenly spaced phases, and the check integrates the channel from each to the
next. Every Λ(t + τ, t) is a product of those, and for the spectrum they sum to a geometric series.
"""

import math
from typing import NamedTuple

import numpy as np

from qspin_cli.check.integrator import along_rows
from qspin_cli.check.jumps import LOWERING
from qspin_cli.check.products import accumulate, product
from qspin_cli.check.states import coordinates, operator
from qspin_cli.check.steady import fixed_point, periodic_mean
from qspin_cli.check.system import Period, System
from qspin_cli.check.windows import Plan
from qspin_cli.maths.arrays import ROUNDOFF, Reals

_FEWEST_PHASES = 16

# Gauss–Legendre's rule on so many nodes integrates so many radians to rounding.
_NODES, _PANEL_ANGLE = 12, 5.0

# Phases × values of a curve that are held at once.
_AT_ONCE = 100_000


class Values(NamedTuple):
    value: Reals
    error: Reals


class _Orbit(NamedTuple):
    """The steady state at each phase, and the channels from there."""

    rho: Reals  # (coordinate, phase), of Tr ρ, x, y and z
    rho_error: float
    within: Reals  # (row, column, delay, phase), to the delays that were asked for
    onward: Reals  # (row, column, phase), to the next phase
    cycle: Reals  # over the whole period from the first phase
    error: float  # of any channel over a period or less


class _Phases:
    """Even in number, and no further apart than a window is wide."""

    def __init__(self, system: System, period: Period) -> None:
        plan = Plan(system, np.array([0, period.length]))
        self._system, self._period = system, period
        self.count = max(_FEWEST_PHASES, 2 * math.ceil(plan.windows / 2))
        self.step = period.length / self.count
        self._work = self.count * plan.work / plan.windows

    def work(self, delays: int) -> float:
        return self._work * (delays + 1)

    def parts(self, values: Reals) -> list[Reals]:
        return np.array_split(values, min(len(values), 1 + len(values) * self.count // _AT_ONCE))

    def orbit(self, delays: Reals) -> _Orbit | None:
        """For ascending delays within a step. None without a fixed point."""
        ends = np.linspace(0, self._period.length, self.count + 1)[:, None]
        starts, stops = ends[:-1], ends[1:]
        maps, errors = along_rows(self._system, np.hstack([starts, stops]))
        onward, error = maps[:, :, 0].real, float(errors.sum()) + self._period.error(0.0)
        so_far = accumulate(onward).real
        if (fixed := fixed_point(so_far[..., -1], error)) is None:
            return None
        rho = np.roll(np.tensordot(fixed[0], so_far, (0, 1)), 1, axis=1)
        edges = np.hstack([starts, np.minimum(starts + delays, stops)])
        within, errors = along_rows(self._system, edges)
        error += float(errors.max())
        return _Orbit(rho, fixed[1] + error, within.real, onward, so_far[..., -1], error)


def _joined(parts: list[Values | None]) -> Values | None:
    found = [part for part in parts if part is not None]
    return Values(*np.concatenate(found, axis=1)) if len(found) == len(parts) else None


def g2(system: System, delays: Reals, budget: float) -> Values | None:
    """None beyond the budget, or where the steady state is too uncertain."""
    if (period := system.period()) is None:
        return None
    if (phases := _Phases(system, period)).work(len(delays)) > budget:
        return None
    return _joined([_g2(phases, period, part) for part in phases.parts(delays)])


def _g2(phases: _Phases, period: Period, delays: Reals) -> Values | None:
    """After a photon the state is 0, so g² is the mean of ρ11(t)·P(t + τ, t), over ⟨ρ11⟩²."""
    steps, rests = np.divmod(delays, phases.step)
    rests, index = np.unique(rests, return_inverse=True)
    if (orbit := phases.orbit(rests)) is None:
        return None
    # The row that gives P is carried back through the steps, by their binary digits.
    rows = (orbit.within[:1, :, index] - orbit.within[3:, :, index]) / 2
    excited, leap, stride = (1 - orbit.rho[3]) / 2, orbit.onward, 1
    while steps.any():
        steps, odd = np.divmod(steps, 2)
        rows[:, :, odd > 0] = product(np.roll(rows[:, :, odd > 0], -stride, 3), leap[:, :, None])
        leap, stride = product(np.roll(leap, -stride, 2), leap).real, 2 * stride % phases.count
    again = (rows[0, 0] + rows[0, 3]).T
    (pairs, coarse), (P, P_error) = periodic_mean(excited[:, None] * again), periodic_mean(excited)
    if not 100 * (P_error := P_error + orbit.rho_error) < P:
        return None
    errors = (delays / period.length + 1) * orbit.error + period.drift * delays**2
    value = np.asarray(pairs.real / P.real**2)
    absolute = coarse + orbit.rho_error * again.max(axis=0) + excited.max() * errors
    return Values(value, absolute / P.real**2 + 3 * value * P_error / P.real)


def emission(system: System, frequencies: Reals, budget: float) -> Values | None:
    """The incoherent spectrum. None beyond the budget, or without a fixed point."""
    if (period := system.period()) is None:
        return None
    phases = _Phases(system, period)
    panels = math.ceil((period.rate + np.abs(frequencies).max()) * phases.step / _PANEL_ANGLE)
    if phases.work(panels * _NODES) > budget:
        return None
    (nodes, weights), width = np.polynomial.legendre.leggauss(_NODES), phases.step / panels
    delays = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() * width
    if (orbit := phases.orbit(delays)) is None:
        return None
    rule = delays, np.tile(weights * width / 2, panels)
    return _joined([_emission(orbit, period, rule, part) for part in phases.parts(frequencies)])


def _emission(orbit: _Orbit, period: Period, rule: tuple[Reals, Reals], nu: Reals) -> Values:
    """(1/π)·Re ∫ Tr[σ₊·Λ(t + τ, t)(δσ₋·ρ(t))]·exp(−iντ) dτ, averaged over t.

    δσ₋·ρ has no trace, so only (x, y, z) take part. At each phase the integral is a row that acts
    on them: that over one step, and then the next phase's row.
    """
    (delays, weights), count, length = rule, orbit.rho.shape[1], period.length
    raising = coordinates(LOWERING.T)[1:] / 2  # Tr(σ₊·X) is its product with X's (x, y, z)
    seen = np.tensordot(raising, orbit.within[1:, 1:], (0, 0)).T
    first = (weights * np.exp(-1j * np.outer(nu, delays))) @ seen  # (phase, ν, coordinate)
    rho = operator(orbit.rho)
    lowered = np.tensordot(LOWERING, rho, (1, 0))
    source = coordinates(lowered - np.trace(lowered) * rho)[1:]
    turn, turns = (np.exp(-1j * nu * t)[:, None] for t in (length / count, length))
    series = np.linalg.inv(np.eye(3) - turns[..., None] * orbit.cycle[1:, 1:])
    row, spectra = np.zeros_like(first[0]), np.empty((count, len(nu)))
    for _ in range(2):  # the first time round gives one period, which the series makes all time
        row = (row[:, None] @ series)[:, 0]
        for phase in reversed(range(count)):
            row = first[phase] + turn * (row @ orbit.onward[1:, 1:, phase])
            spectra[phase] = (row @ source[:, phase]).real / math.pi
    spectrum, coarse = periodic_mean(spectra)
    gain = 1 + np.linalg.norm(series, 2, axis=(1, 2))
    error = orbit.error + 4 * ROUNDOFF * np.abs(nu) * length
    return Values(spectrum.real, coarse + length * gain * (orbit.rho_error + gain * error))
