"""The Bloch–Siegert effective Hamiltonian H_eff = c_x·σx + c_z·σz, as series in exact fractions.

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
