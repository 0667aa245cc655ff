"""The effective Hamiltonian H_eff = c_x·σx + c_z·σz of the drive g·cos ωt, and the gate it makes.

`Gate` has it as numbers, at any detuning. `effective_series` has it in exact fractions, as follows.

At S0 − S1 = r·ω with r odd, and in the frame that turns at r·ω, the coupling is
h = (g/2)·(exp(i(r − 1)ωt) + exp(i(r + 1)ωt)). Floquet's theorem gives U = P(t)·exp(−i·H_eff·t) with
P periodic and P(0) = 1, so i·P′ = H·P − P·H_eff, which is solved order by order in g. P is in SU(2)
and has real Fourier coefficients. Its first column has the even orders on top and the odd ones
below, so one Fourier series for each order is enough.

The coefficient of g^n carries ω^(1 − n). With S1 > S0 the sign of c_z flips. The paper has the
same H_eff as a sum of divided differences, in Eq. ExactHeff.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from qspin_cli.floquet.period_map import PeriodMap, cycle_of
from qspin_cli.floquet.tones import Tones
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave

# By how much a designed drive may miss c_x and c_z, in units of ω.
_DESIGN_TOLERANCE = 1e-12

# From a power of g to its coefficient.
PowerSeries = dict[int, Fraction]


@dataclass(frozen=True)
class EffectiveSeries:
    """The two coefficients of H_eff, and its length √(c_x² + c_z²)."""

    c_x: PowerSeries
    c_z: PowerSeries
    Omega_eff: PowerSeries


@cache
def effective_series(order: int, multiple: int = 1) -> EffectiveSeries:
    """The series up to g^order, at S0 − S1 = multiple·ω."""
    P: list[dict[int, Fraction]] = [{0: Fraction(1)}]  # by order, and then by harmonic
    c = [Fraction(0)]  # c_x at odd orders, c_z at even ones
    for n in range(1, order + 1):
        source: defaultdict[int, Fraction] = defaultdict(Fraction)
        for k, value in P[n - 1].items():
            for shift in (multiple - 1, multiple + 1):
                source[k + (-shift if n % 2 else shift)] += value / 2
        for j in range(1, n):
            # c_x multiplies P's second column, which is (−conj(bottom), conj(top)).
            mirrored = (n - j) % 2 == 1
            factor = -c[n - j] if mirrored and j % 2 else c[n - j]
            for k, value in P[j].items() if factor else ():
                source[-k if mirrored else k] -= factor * value
        c.append(source.pop(0, Fraction(0)))
        P.append({k: -value / k for k, value in source.items()})
        P[n][0] = -sum(P[n].values(), Fraction(0))
    series = {n: value for n, value in enumerate(c) if value}
    return EffectiveSeries(
        {n: value for n, value in series.items() if n % 2},
        {n: value for n, value in series.items() if n % 2 == 0},
        _length(series, order),
    )


def _length(c: PowerSeries, order: int) -> PowerSeries:
    """√(c_x² + c_z²). Its lowest order has one component only, so the root is rational."""
    if not c:
        return {}
    lowest = min(c)
    root = {lowest: abs(c[lowest])}
    for n in range(lowest + 2, order + 1, 2):
        square = sum((value * c.get(n + lowest - j, 0) for j, value in c.items()), Fraction(0))
        known = sum((value * root.get(n + lowest - j, 0) for j, value in root.items()), Fraction(0))
        root[n] = (square - known) / (2 * root[lowest])
    return root


def leading_rabi_coefficient(multiple: int) -> Fraction:
    """The Rabi frequency at that line's center is this times g^r/ω^(r − 1) (Shirley)."""
    k = multiple // 2
    return Fraction(1, 2**multiple * 4**k * math.factorial(k) ** 2)


class OutOfReach(Exception):
    """No drive gives that gate. The text says what to change."""


@dataclass(frozen=True)
class Gate:
    """The gate exp(−i·(c_x·σx + c_z·σz)·T) of one period T = 2π/ω (Eq. HeffGate).

    The frame turns at ω, in the sense of the level splitting S0 − S1. After each period it is back
    in line with the lab frame, so the gate is the lab frame's too, up to a phase.
    """

    g: float
    omega: float
    splitting: float  # S0 − S1
    c_x: float
    c_z: float
    error_estimate: float  # of c_x and c_z

    @classmethod
    def of(cls, g: float, omega: float, splitting: float) -> "Gate":
        """The gate of a drive.

        It comes from the logarithm of the exact propagator of half a period, whose square is the
        gate.
        """
        tones = Tones.of(Generator(splitting, 0.0, (), (Wave(g, omega),)))
        half = PeriodMap(cycle_of(tones, 0, 1, even=True))
        sign, sine = -math.copysign(1, splitting), float(half.sine[0])
        rate = math.atan2(sine, sign * half.cosine[0]) * omega / math.pi
        scale = sign * rate / sine if sine else 0.0
        c_x = scale * float(half.x[0]) * math.copysign(1, g)
        c_z = scale * float(half.z[0]) if sine else rate
        error = float(half.error[0]) * max(abs(scale), omega / math.pi)
        return cls(g, omega, splitting, c_x + 0.0, c_z + 0.0, error)

    @property
    def period(self) -> float:
        return math.tau / self.omega

    @property
    def Omega_eff(self) -> float:
        return math.hypot(self.c_x, self.c_z)

    @property
    def axis(self) -> tuple[float, float, float]:
        length = self.Omega_eff
        return (self.c_x / length, 0.0, self.c_z / length) if length else (1.0, 0.0, 0.0)

    @property
    def angle(self) -> float:
        """The angle by which it turns the Bloch sphere."""
        return 2 * self.Omega_eff * self.period

    @property
    def _rotating_wave(self) -> tuple[float, float]:
        """c_x and c_z in the rotating-wave approximation."""
        return self.g / 2, (self.splitting - math.copysign(self.omega, self.splitting)) / 2

    @property
    def error_norm(self) -> float:
        """‖H_eff − H_RWA‖."""
        return math.dist((self.c_x, self.c_z), self._rotating_wave)

    @property
    def infidelity(self) -> float:
        """1 − the average gate fidelity against the rotating-wave gate, over one period."""
        ours, theirs = (self._quaternion(*c) for c in ((self.c_x, self.c_z), self._rotating_wave))
        return float(2 / 3 * np.sum(np.cross(ours, theirs) ** 2))

    def _quaternion(self, c_x: float, c_z: float) -> Reals:
        angle = math.hypot(c_x, c_z) * self.period
        return np.array(
            [math.cos(angle), *(self.period * np.sinc(angle / math.pi) * np.array([c_x, c_z]))]
        )

    @property
    def warnings(self) -> list[str]:
        # Far past the edge the logarithm folds back, and only the rotating-wave rate tells.
        if self.Omega_eff < self.omega / 2 and math.hypot(*self._rotating_wave) < 0.8 * self.omega:
            return []
        return [
            "Omega_eff is past omega/2, the edge of the Floquet zone. The gate is exact, but H_eff"
            " is only one of its logarithms, and the series in g no longer describes it"
        ]


def design(splitting: float, per_omega: Reals, fixed: Reals) -> Gate:
    """The gate of the drive whose (c_x, c_z) is per_omega·ω + fixed. Raises OutOfReach."""
    from scipy.optimize import root  # slow to import

    if splitting == 0:
        raise OutOfReach("degenerate levels have no resonance to drive; choose S0 and S1 apart")
    unit, sense = abs(splitting), math.copysign(1, splitting)

    def wanted(omega: float) -> Reals:
        return per_omega + fixed / (unit * omega)

    def miss(drive: Reals) -> Reals:
        """In units of ω. The unknowns are g/ω and |splitting|/ω, in which it is near linear."""
        ratio, inverse = np.clip(drive, (-8, 1e-3), (8, 8))
        gate = Gate.of(float(ratio), 1.0, sense * float(inverse))
        return np.asarray(np.array([gate.c_x, gate.c_z]) - wanted(1 / inverse))

    # The rotating-wave answer, from c_x = g/2 and c_z = sense·(|splitting| − ω)/2.
    slack = 1 - 2 * sense * fixed[1] / unit
    inverse = (1 + 2 * sense * per_omega[1]) / slack if slack > 0 else 0.0
    if inverse > 0 and math.hypot(*wanted(1 / inverse)) < 0.5:
        found = root(miss, [2 * wanted(1 / inverse)[0], inverse], tol=1e-14).x
        if (
            np.abs(miss(found)).max() < _DESIGN_TOLERANCE
            and found[1] > 1e-3
            and math.hypot(*wanted(1 / found[1])) < 0.5
        ):
            omega = unit / float(found[1])
            return Gate.of(float(found[0]) * omega, omega, splitting)
    raise OutOfReach(
        "no drive gives it within the Floquet zone, Omega_eff < omega/2; "
        "take more periods, or a smaller angle or rate"
    )
