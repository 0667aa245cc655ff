"""The rates at which baths move a qubit between its Floquet modes, summed over the harmonics.

With ⟨φ_a(t)|A|φ_b(t)⟩ = Σ A_abk·exp(ikΩt), the transition b → a in the harmonic k gives the bath
the energy ω = ε_b − ε_a − kΩ, at the rate |A_abk|²·S(ω). The A_abk come from an even grid over the
period, which is refined until every other point of it gives the same sums.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.evolution.modes import Modes, in_groups, members_of
from qspin_cli.maths.arrays import Complexes, Flags, Integers, Numbers, Reals, squared_modulus
from qspin_cli.model.baths import Bath

# The harmonics of a drive that jumps fall off only as 1/k². They are then followed up to so many,
# for one generator and for each of a batch. No drive gets more than the third number.
_MOST_ALONE, _MOST_IN_A_BATCH, _MOST = 2**18, 2**14, 2**20


class Exchange(NamedTuple):
    """What the baths do together, for each member. Each array has its error beside it."""

    rates: Reals  # (3, member): down, which is mode 1 → 0, up, and dephasing
    rate_errors: Reals
    heat: Reals  # (bath, mode, member): into a qubit that is in this mode, in unit time
    heat_errors: Reals  # (bath, member)
    harmonics: Integers  # (member,): how many were taken
    settled: Flags  # (member,): whether they were enough


def bloch_elements(states: Complexes) -> tuple[Reals, Complexes]:
    """⟨φ0|σ|φ0⟩ and ⟨φ0|σ|φ1⟩ of modes (level, mode, ...), with x, y and z along the first axis."""
    (a, c), (b, d) = states
    a_bar, b_bar = a.conj(), b.conj()
    own, up, down = 2 * a_bar * b, a_bar * d, b_bar * c
    axis = np.array([own.real, own.imag, squared_modulus(a) - squared_modulus(b)])
    return axis, np.array([up + down, 1j * (down - up), a_bar * c - b_bar * d])


def first_counts(modes: Modes) -> Integers:
    """The harmonics that should do for a smooth drive: 2^n or 3·2^n, by Bessel functions' tails."""
    reach = modes.rate * modes.period / (2 * np.pi)
    wanted = np.where(modes.constant, 4, np.minimum(3 * reach + 12 * np.cbrt(reach) + 16, _MOST))
    power = 2 ** np.ceil(np.log2(wanted))
    return np.where(wanted <= 0.75 * power, 0.75 * power, power).astype(np.int64)


def exchange(modes: Modes, baths: Sequence[Bath], tolerance: float) -> Exchange:
    """The rates and the heat, to the relative tolerance if the most harmonics give that."""
    members = max(modes.members, *(bath.members for bath in baths))
    counts = first_counts(modes) * np.ones(members, np.int64)
    most = np.clip(4 * counts, _MOST_ALONE if members == 1 else _MOST_IN_A_BATCH, _MOST)
    sums, errors = np.empty((2, len(baths), 5, members))
    settled, pending, growth = np.zeros(members, bool), np.arange(members), 2
    while len(pending):
        for group in in_groups(counts[pending]):
            index = pending[group]
            counts[index] = count = int(counts[index].max())
            some = baths if members == 1 else members_of(tuple(baths), index)
            found, truncation, rounding = _sums(modes[index], some, count, len(index))
            sums[..., index], errors[..., index] = found, truncation + rounding
            settled[index] = (truncation <= tolerance * abs(found) + rounding).all(axis=(0, 1))
        pending = np.flatnonzero(~settled & (counts < most))
        counts[pending], growth = np.minimum(growth * counts[pending], most[pending]), 8
    rates, rate_errors = (x[:, :3].sum(axis=0) for x in (sums, errors))
    heat_errors = errors[:, 3:].max(axis=1)
    return Exchange(rates, rate_errors, sums[:, 3:], heat_errors, counts, settled)


def _sums(modes: Modes, baths: Sequence[Bath], count: int, members: int) -> Reals:
    """The values, the error from truncation and that from the modes: (3, bath, sum, member).

    The five sums are down, up, dephasing, and the heat in either mode.
    """
    states, error = modes.at(np.arange(count)[:, None] / count * modes.period)
    axis, across = bloch_elements(states)
    quanta = np.fft.fftfreq(count, 1 / count)[:, None] * modes.frequency
    omega = modes.quasi_energy[1] - modes.quasi_energy[0] - quanta
    found = np.empty((3, len(baths), 5, members))
    for place, bath in enumerate(baths):
        x, y, z = bath.vector
        between, within = (x * v[0] + y * v[1] + z * v[2] for v in (across, axis))
        doubt = 2 * error * np.sqrt(x * x + y * y + z * z)
        falling, rising, staying = (bath.spectrum(each) for each in (omega, -omega, -quanta))
        down, up, heat_0, heat_1 = _weighted(
            between, doubt, [falling, rising, omega * rising, -omega * falling]
        )
        dephasing, sidebands = _weighted(within, doubt, [2 * staying, quanta * staying])
        for row, values in enumerate((down, up, dephasing, heat_0 + sidebands, heat_1 + sidebands)):
            found[:, place, row] = values
    return found


def _weighted(samples: Numbers, doubt: Reals, factors: list[Reals]) -> list[Reals]:
    """Σ |harmonic|²·factor and its two errors, (3, member), for samples that have this `doubt`."""
    count, harmonics = len(samples), np.fft.fft(samples, axis=0, norm="forward")
    weights = squared_modulus(harmonics)
    # Every other sample would give the inner half of the harmonics, with the outer folded onto it.
    inner = abs(np.fft.fftfreq(count))[:, None] < 0.25
    change = squared_modulus(harmonics + np.roll(harmonics, count // 2, axis=0)) * inner - weights
    found = []
    for factor in factors:
        terms = weights * factor
        rounding = 2 * np.sqrt((terms * factor).sum(axis=0)) + doubt * abs(factor).max(axis=0)
        truncation = 2 * abs((change * factor).sum(axis=0))
        found.append(np.array(np.broadcast_arrays(terms.sum(axis=0), truncation, doubt * rounding)))
    return found
