"""The Hermitian H(t) that defines energy and the eigenbasis: no noise, no loss, no ideal pulses.

    H = [[H11, H12], [conj(H12), H22]] = mean + ½·field·σ

The `field` is a real vector. Its length is the gap, and its direction is the Bloch vector of the
upper eigenstate. Any number may be a batch or a `Dual`, and so may the times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Flags, Numbers, Parameter, Reals, count_members
from qspin_cli.maths.dual import Dual, linearly, value_of
from qspin_cli.model.wave import EARLY, Detuning, StepWave, Wave

Vector: TypeAlias = tuple[Reals, Reals, Reals]  # x, y and z


def length(vector: Vector) -> Reals:
    """|vector|, without squares that could overflow."""
    x, y, z = vector
    return cast(Reals, np.abs(np.abs(x + 1j * y) + 1j * z))


class Entries(NamedTuple):
    """H at some times. The three arrays have one shape."""

    H11: Reals
    H22: Reals
    H12: Numbers

    @classmethod
    def of_sums(cls, H11: Numbers, minus_H22: Numbers, H12: Numbers) -> "Entries":
        """From the values of `Hamiltonian.sums`."""
        shape = np.broadcast_shapes(*map(np.shape, (H11, minus_H22, H12)))
        found = H11.real, -minus_H22.real, H12
        return cls(*(linearly(lambda x: np.broadcast_to(x, shape), x) for x in found))

    @property
    def field(self) -> Vector:
        return 2 * self.H12.real, -2 * self.H12.imag, self.H11 - self.H22

    @property
    def gap(self) -> Reals:
        """The difference of the eigenvalues."""
        return length(self.field)


@dataclass(frozen=True, eq=False)
class WaveSum:
    """A sum of waves, each of which is 0 outside its support."""

    waves: Sequence[Wave]
    constant: Parameter = 0.0

    @cached_property
    def members(self) -> int:
        return max([count_members(value_of(self.constant)), *(w.members for w in self.waves)])

    @cached_property
    def _reach(self) -> Reals:
        """The first and the last time at which each wave acts for any member, shape (2, wave)."""
        ends = (map(value_of, wave.support) for wave in self.waves)
        return np.array([(np.min(first), np.max(last)) for first, last in ends]).reshape(-1, 2).T

    def on(self, instants: Instants, steps_act: Flags | None = None, exact: bool = True) -> Numbers:
        """The sum, of the shape (..., time, member or 1).

        A wave acts where the base lies in its support, the end apart. Steps do so only where
        `steps_act`, if that is given. Unless it is `exact`, a formula is taken at the base.
        """
        base, offset = instants.base, instants.offset
        others = (*range(base.ndim - 2), -1)
        earliest, latest = base.min(axis=others), base.max(axis=others)
        parts: list[tuple[slice, Numbers]] = []
        firsts, lasts = self._reach
        meets = (firsts <= latest.max(initial=-np.inf)) & (lasts > earliest.min(initial=np.inf))
        for index in np.flatnonzero(meets).tolist():
            wave = self.waves[index]
            if not len(
                met := np.flatnonzero((latest >= firsts[index]) & (earliest < lasts[index]))
            ):
                continue
            rows = slice(met[0], met[-1] + 1)
            own = base[..., rows, :], offset[..., rows, :] if np.shape(offset)[-2] > 1 else offset
            if wave.envelope.needs_a_survey and not exact:
                own = own[0], own[1] - value_of(own[1])
            first, last = map(value_of, wave.support)
            acts = (first <= own[0]) & (own[0] < last)
            if steps_act is not None and isinstance(wave, StepWave):
                acts = acts & steps_act[rows]
            with np.errstate(all="ignore"):  # far outside the support
                values = wave.sample(Instants(*own))
            parts.append((rows, values if acts.all() else np.where(acts, values, 0.0)))
        shape = np.broadcast_shapes(base.shape, np.shape(offset))
        return _added([(slice(None), np.asarray(0.0) + self.constant), *parts], shape)


def _added(parts: list[tuple[slice, Numbers]], shape: tuple[int, ...]) -> Numbers:
    """The sum of arrays or `Dual`s, each of which covers some of the times."""
    members = max(np.shape(x)[-1] if np.ndim(x) else 1 for _, x in parts)
    shape = (*shape[:-1], max(shape[-1], members))
    kind = complex if any(np.iscomplexobj(x) for _, x in parts) else float
    moves = any(isinstance(x, Dual) for _, x in parts)
    totals = np.zeros((1 + moves, *shape), kind)
    for rows, values in parts:
        totals[0][..., rows, :] += value_of(values)
        if isinstance(values, Dual):
            totals[1][..., rows, :] += values.slope
    return cast(Numbers, Dual(*totals) if moves else totals[0])


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H(t), or a part of it, from the terms of a generator."""

    S0: Parameter
    S1: Parameter
    level: Sequence[Wave]
    coupling: Sequence[Wave]

    @cached_property
    def sums(self) -> tuple[WaveSum, WaveSum, WaveSum]:
        """H11, −H22 and H12. A `Detuning` holds −δ."""
        detunings = [wave for wave in self.level if isinstance(wave, Detuning)]
        others = [wave for wave in self.level if not isinstance(wave, Detuning)]
        return WaveSum(others, self.S0), WaveSum(detunings, -self.S1), WaveSum(self.coupling)

    @property
    def members(self) -> int:
        return max(part.members for part in self.sums)

    def on(self, instants: Instants, steps_act: Flags | None = None, exact: bool = True) -> Entries:
        """H at instants (..., time, member or 1), each on the piece that holds its base."""
        return Entries.of_sums(*(part.on(instants, steps_act, exact) for part in self.sums))

    def at(self, times: Reals, steps_act: Flags | None = None) -> Entries:
        """H at times (time, member or 1). Within rounding of a jump, it is that after."""
        return self.on(just_after(times), steps_act, exact=False)


def just_after(times: Reals) -> Instants:
    """The same times, with bases that are past any jump within rounding of them."""
    later = value_of(times) + EARLY * np.spacing(abs(value_of(times)))
    return Instants(later, times - later)
