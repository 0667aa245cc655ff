"""The rates at which baths move a qubit between its Floquet modes, summed over the harmonics.

With ⟨φ_a(t)|A|φ_b(t)⟩ = Σ A_abk·exp(ikΩt), the transition b → a in the harmonic k gives the bath
the energy ω = ε_b − ε_a − kΩ, at the rate |A_abk|²·S(ω). The A_abk come from an even grid over the
period, which is refined until the sums settle. Under plain tones the harmonics fall off faster than
exponentially, so the outermost ones bound the error. Otherwise every other point of the grid must
give the same sums.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.evolution.modes import Modes, in_groups
from qspin_cli.evolution.strides.doubling import members_of
from qspin_cli.maths.angles import phasor
from qspin_cli.maths.arrays import (
    Complexes,
    Flags,
    Integers,
    Numbers,
    Parameter,
    Reals,
    largest,
    squared_modulus,
)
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


def elements(states: Complexes, vector: tuple[Parameter, ...]) -> tuple[Reals, Complexes]:
    """⟨0|a·σ|0⟩ and ⟨0|a·σ|1⟩ between two states (level, state, ...), for the `vector` a."""
    (x, y, z), (top, bottom) = vector, states[:, 0].conj()
    if largest(x) or largest(y):
        top, bottom = z * top + (x + 1j * y) * bottom, (x - 1j * y) * top - z * bottom
    else:
        top, bottom = z * top, -z * bottom
    within, between = (top * states[0, k] + bottom * states[1, k] for k in (0, 1))
    return within.real, between


def first_counts(modes: Modes, tolerance: float) -> Integers:
    """The harmonics that should do for a smooth drive, by the tails of Bessel functions."""
    reach, depth = modes.rate * modes.period / math.tau, (-math.log(tolerance)) ** (2 / 3)
    wanted = np.maximum(1.5 * reach + 0.7 * depth * np.cbrt(reach) + 4, 5 * modes.highest_tone)
    wanted = np.where(modes.constant, 1, np.minimum(wanted * (2 - modes.has_plain_tones), _MOST))
    step = 2 ** np.maximum(np.ceil(np.log2(wanted)) - 3, 2)  # so that the FFT is fast
    return np.asarray(step * np.ceil(wanted / step), np.int64)


def exchange(modes: Modes, baths: Sequence[Bath], tolerance: float) -> Exchange:
    """The rates and the heat, to the relative tolerance if the most harmonics give that."""
    members = max(modes.members, *(bath.members for bath in baths))
    counts = first_counts(modes, tolerance) * np.ones(members, np.int64)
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
    times = np.arange(count)[:, None] / count * modes.period
    states, error = modes.solutions(times)
    quanta = np.fft.fftfreq(count, 1 / count)[:, None] * modes.frequency
    omega, turn = modes.splitting - quanta, phasor(modes.splitting * times)
    found = np.empty((3, len(baths), 5, members))
    for place, bath in enumerate(baths):
        within, between = elements(states, bath.vector)
        doubt = 2 * error * np.sqrt(sum(x * x for x in bath.vector))
        emission, absorption = bath.both_ways(abs(omega))
        falling, rising = np.where(omega > 0, [emission, absorption], [absorption, emission])
        down, up, heat_0, heat_1 = _weighted(
            between * turn, [falling, rising, omega * rising, -omega * falling], doubt, modes
        )
        staying = bath.spectrum(-quanta)
        dephasing, sidebands = _weighted(within, [2 * staying, quanta * staying], doubt, modes)
        for row, values in enumerate((down, up, dephasing, heat_0 + sidebands, heat_1 + sidebands)):
            found[:, place, row] = values
    return found


def _weighted(samples: Numbers, factors: list[Reals], doubt: Reals, modes: Modes) -> list[Reals]:
    """Σ |harmonic|²·factor and its two errors, (3, member), for samples that have this `doubt`."""
    count, harmonics = len(samples), np.fft.fft(samples, axis=0, norm="forward")
    weights, places = squared_modulus(harmonics), abs(np.fft.fftfreq(count))
    outermost, change = weights[places >= 0.4].sum(axis=0), None
    if not modes.has_plain_tones:
        # Every other sample would give the inner half of the harmonics, with the outer folded in.
        folded = harmonics + np.roll(harmonics, count // 2, axis=0)
        change = squared_modulus(folded) * (places < 0.25)[:, None] - weights
    found = []
    for factor in factors:
        terms, size = weights * factor, np.maximum(factor.max(axis=0), -factor.min(axis=0))
        rounding = 2 * np.sqrt(np.einsum("km,km->m", terms, factor)) + doubt * size
        missed = outermost * size if change is None else 2 * abs((change * factor).sum(axis=0))
        found.append(np.array(np.broadcast_arrays(terms.sum(axis=0), missed, doubt * rounding)))
    return found
