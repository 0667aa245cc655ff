"""Where the paper expects the resonances (Eq. ResLoc), and their rates to leading order."""

import math

import numpy as np

from qspin_cli.floquet.tones import Tones
from qspin_cli.maths.arrays import Integers, Reals
from qspin_cli.observe.results import ResonanceLines

# For the lines drawn across a map: the points on each, and the most photons of either tone.
_POINTS_PER_LINE = 201
_MOST_PHOTONS = 10

# A sideband with this share of the coupling makes a line that a fine grid shows (empirical).
_STRONG = 1e-3


def shifts(axis: str, tones: Tones, n: Integers, m: Integers) -> Reals:
    """How far each point is along the axis from n·ω0 + m·ω = |S1 − S0|; NaN if that is nowhere."""
    slope = {"omega0": -n, "omega": -m, "S1": np.where(tones.splitting > 0, -1, 1)}[axis]
    excess = np.abs(tones.splitting) - n * tones.omega0 - m * tones.omega
    shift = np.divide(excess, slope, out=np.full(len(n), math.nan), where=slope != 0)
    return np.asarray(shift + 0.0)  # never −0


def leading_rates(tones: Tones, n: Integers, m: Integers) -> Reals:
    """Each line's Rabi frequency to leading order in g, or NaN where there is no formula.

    It is |g·J_n| (Eq. PopResCase1), halved under a carrier, or Shirley's rate of |m| carrier
    photons.
    """
    from scipy.special import gammaln, jv  # slow to import

    index = np.divide(tones.e0, tones.omega0, out=np.zeros(len(n)), where=tones.omega0 > 0)
    rates = np.abs(tones.g * jv(n, index)) / np.where(m, 2, 1)
    k = np.abs(m) // 2
    many = (k > 0) & (rates > 0)
    factor = np.exp(
        2 * k[many] * np.log(rates[many] / (2 * tones.omega[many])) - 2 * gammaln(k[many] + 1)
    )
    rates[many] *= np.where(n[many] == 0, factor, math.nan)
    return np.asarray(rates)


def highest_strong_order(tones: Tones) -> int:
    """The highest order of a strong line of one carrier photon near these points.

    A line is strong if the modulation gives weight to its sideband.
    """
    from scipy.special import jv  # slow to import

    n = np.rint(np.abs(np.abs(tones.splitting) + np.outer([-1, 1], tones.omega)) / tones.omega0)
    return int(n.max(where=np.abs(jv(n, tones.e0 / tones.omega0)) > _STRONG, initial=0)) + 1


def resonance_lines(
    corner: Tones, names: tuple[str, str], ranges: tuple[Reals, Reals]
) -> ResonanceLines | None:
    """The lines n·ω0 + m·ω = |S1 − S0| across a map, given the tones at its lowest corner."""
    (x_name, y_name), (low_x, low_y) = names, (float(values.min()) for values in ranges)
    modulated = bool(corner.omega0[0]) and (bool(corner.e0[0]) or "e0" in names)
    span = range(-_MOST_PHOTONS, _MOST_PHOTONS + 1)
    carrier = [0] if not corner.omega[0] else [-1, 1] if modulated else span[1::2]
    orders = [(n, m) for n in (span if modulated else [0]) for m in carrier]
    along = [np.linspace(values.min(), values.max(), _POINTS_PER_LINE) for values in ranges]
    sign = 1 if corner.splitting[0] > 0 else -1
    rows = []
    for n, m in orders:
        # S0 − S1 = side·(n·ω0 + m·ω) is linear in the axes: constant + a·Δx + b·Δy = 0.
        for side in (-1, 1) if "S1" in names else (sign,):
            energy = n * corner.omega0[0] + m * corner.omega[0]
            slopes = {"omega0": side * n, "omega": side * m, "S1": 1}
            constant = side * energy - corner.splitting[0]
            a, b = slopes.get(x_name, 0), slopes.get(y_name, 0)
            if a:
                x, y = low_x - (constant + b * (along[1] - low_y)) / a, along[1]
            elif b:
                x, y = along[0], np.full(_POINTS_PER_LINE, low_y - constant / b)
            else:
                continue
            inside = (x >= low_x) & (x <= along[0][-1]) & (y >= low_y) & (y <= along[1][-1])
            if "S1" in names:  # each side of S1 = S0 has its own lines
                inside &= (
                    side * (corner.splitting[0] - ((x - low_x) if x_name == "S1" else (y - low_y)))
                    > 0
                )
            if inside.any():
                rows.append((np.where(inside, x, math.nan), np.where(inside, y, math.nan), n, m))
    if not rows:
        return None
    x, y, n_omega0, n_omega = (np.array(column) for column in zip(*rows, strict=True))
    return ResonanceLines(x=x, y=y, n_omega0=n_omega0, n_omega=n_omega)
