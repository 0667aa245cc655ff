"""The `Axis` along which lines are sought, and where the paper expects them (Eq. ResLoc)."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from qspin_cli.floquet.period_map import Drives, PeriodMap, cycles_of
from qspin_cli.floquet.tones import Tones
from qspin_cli.maths.arrays import Integers, Reals
from qspin_cli.model.generator import Generator
from qspin_cli.observe.results import ResonanceLines

LINE_AXES = ("omega0", "omega", "S1")

# A scanned frequency is tried at 1 and at this, since another tone could share either by chance.
_FREQUENCIES = np.array([1.0, math.e])

# For the lines drawn across a map: the points on each, and the most photons of either tone.
_POINTS_PER_LINE = 201
_MOST_PHOTONS = 10

# A sideband with this share of the coupling makes a line that a fine grid shows (empirical).
_STRONG = 1e-3


def line_axis(key: str) -> str | None:
    """Which of `LINE_AXES` a key is, or stands for as the frequency of a term."""
    if found := re.fullmatch(r"(level|coupling)\.\d+\.frequency", key):
        return "omega0" if found[1] == "level" else "omega"
    return key if key in LINE_AXES else None


@dataclass(frozen=True)
class Axis:
    """The range to search, and the tones along it, in the frame of a rotating carrier.

    A periodic drive of another form is kept whole. Its `reference` is then one tone on the level
    at its fundamental, with the sizes of all its terms.
    """

    key: str  # of the scan
    name: str  # one of `LINE_AXES`
    low: float
    high: float
    reference: Tones  # the one point at which the scanned frequency is 1, or S1 is 0
    general: Generator | None = None  # at S1 = 0, in the frame of the reference's carrier
    # A rotating carrier's frequency only moves the frame's splitting. It is searched as S1 = −key.
    mirrored: bool = False

    @classmethod
    def of(cls, key: str, grid: Reals, at: Callable[[Reals], Generator]) -> "Axis | str":
        """The axis of a scan, or else the reason why no lines can be found along it.

        `at` gives H at values of the key.
        """
        name, low, high = line_axis(key), float(grid.min()), float(grid.max())
        assert name is not None
        generator = at(np.zeros(1) if name == "S1" else _FREQUENCIES)
        tried = Tones.of(generator)
        tones = tried[:1]
        if np.isnan(tried.splitting).any():
            if name != "S1":
                return f"along {key} the period of this drive jumps from point to point; scan S1"
            drives, zero = Drives(generator, 1), np.zeros(1)
            sizes = drives.level_peak, math.tau / drives.lengths, drives.coupling_peak
            tones = Tones(drives.mean_splitting(), *sizes, zero, zero, zero, zero, drives.carrier)
            return cls(key, name, low, high, tones, drives.generator)
        if name == "omega" and np.array_equal(tried.carrier, _FREQUENCIES):
            tones = replace(tones, splitting=tones.splitting - 1, carrier=np.zeros(1))
            return cls(key, "S1", -high, -low, tones, mirrored=True)
        if name != "S1":
            if low <= 0:
                return f"the range of {key} reaches 0; keep it above"
            if not np.array_equal(getattr(tried, name), _FREQUENCIES):
                tones = replace(tones, g=np.zeros(1))  # the term is 0, and so makes no lines
        return cls(key, name, low, high, tones)

    @property
    def is_modulated(self) -> bool:
        reference = self.reference
        return self.general is not None or bool(reference.e0[0] and reference.omega0[0])

    @property
    def has_two_tones(self) -> bool:
        return self.is_modulated and bool(self.reference.omega[0])

    @property
    def is_unsplit(self) -> bool:
        """Whether the levels coincide all along the axis."""
        return self.name != "S1" and bool(self.reference.unsplit[0])

    def tones(self, x: Reals) -> Tones:
        """The tones at some places on the axis."""
        columns = {name: row.repeat(len(x)) for name, row in vars(self.reference).items()}
        if self.name == "S1":
            columns["splitting"] -= x
        else:
            columns[self.name] = x
        return Tones(**columns)

    def periods(self, x: Reals, p: int, q: int) -> Iterator[tuple[Integers, PeriodMap]]:
        """The maps of p cycles of omega0 and q of omega, a batch at a time, and their indices."""
        if self.general is None:
            cycles = cycles_of(self.tones(x), p, q)
        else:
            drives = Drives(replace(self.general, S1=self.general.S1 + x), len(x))
            cycles = drives.cycles(drives.repeats)
        return ((index, PeriodMap(cycle, averages=True)) for index, cycle in cycles)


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
