"""U21 of the truncation as the paper writes it: a sum of divided-difference exponentials.

Write −i·h̄ = Σ_j w̄_j·exp(−i·f_j·t)/i for a step up, and −i·h likewise for a step down. A chain of
steps with the exponents a_1 (the last in time), a_2, … integrates to the divided difference at the
nodes 0, a_1, a_1 + a_2, …. U21 sums the chains that go up, down, up, … an odd number of times.
See Eq. U12Case1 for the sum, and Eq. expdivideddifference for the divided difference.
"""

from dataclasses import dataclass

import numpy as np

from qspin_cli.maths import divided
from qspin_cli.maths.arrays import Complexes, Flags, Integers, Reals
from qspin_cli.solvers.series.sidebands import Sidebands

_ENTRIES_AT_ONCE = 2**18


def count_terms(sidebands: int, order: int) -> int:
    """The number of chains with up to 2·order + 1 steps, among so many exponentials."""
    return sum(sidebands ** (2 * k + 1) for k in range(order + 1))


@dataclass(frozen=True)
class Chains:
    """Terms of one length. `nodes` are frequencies: the divided difference is taken at i·nodes."""

    steps: Integers  # (chain, step): which sideband each step uses
    weights: Complexes  # (chain, realization)
    nodes: Complexes  # (chain, step + 1)

    def __getitem__(self, chosen: Integers | Flags | slice) -> "Chains":
        return Chains(self.steps[chosen], self.weights[chosen], self.nodes[chosen])

    def values(self, elapsed: Reals) -> Complexes:
        """The divided differences, shape (t, chain)."""
        return divided.exponential(1j * self.nodes, elapsed[:, None])


@dataclass(frozen=True)
class Expansion:
    """Generates the chains of U21, in the frame of the diagonal but with its decay."""

    sidebands: Sidebands
    splitting: float
    decay: float
    start: float

    def root(self) -> Chains:
        """The one chain of no steps."""
        ones = np.ones((1, self.sidebands.members), complex)
        return Chains(np.empty((1, 0), np.int64), ones, np.array([[1j * self.decay]]))

    def extend(self, chains: Chains) -> Chains:
        """Every chain with every choice of one more step."""
        frequencies = self.splitting + self.sidebands.frequencies
        weights = self.sidebands.weights * np.exp(1j * frequencies * self.start)[:, None]
        exponents = frequencies + 1j * self.decay
        if chains.steps.shape[1] % 2 == 0:
            weights, exponents = weights.conj(), -exponents
        chain, step = np.divmod(np.arange(len(chains.steps) * len(exponents)), len(exponents))
        return Chains(
            np.column_stack([chains.steps[chain], step]),
            -1j * chains.weights[chain] * weights[step],
            np.column_stack([chains.nodes[chain], chains.nodes[chain, -1] + exponents[step]]),
        )

    def amplitude(self, times: Reals, order: int) -> Complexes:
        """U21 up to a phase, shape (t, realization)."""
        total, chains = np.zeros((len(times), self.sidebands.members), complex), self.root()
        for length in range(1, 2 * order + 2):
            chains = self.extend(chains)
            at_once = max(1, _ENTRIES_AT_ONCE // (len(times) * (length + 1) ** 2))
            for first in range(0, len(chains.steps) if length % 2 else 0, at_once):
                part = chains[first : first + at_once]
                total += part.values(times - self.start) @ part.weights
        return total
