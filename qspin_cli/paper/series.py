"""The paper's truncation U^(K,L), as one series from the start time. It is not unitary.

The coupling is cut down to its `Sidebands` with |n| ≤ L, and U21 keeps the terms with up to 2K + 1
couplings: Eqs. U12Case1, U12Case2, U12Case3 and Case4Sols. That sum is found in two ways.

The literal one is the paper's. Write −i·h̄ = Σ_j w̄_j·exp(−i·f_j·t)/i for a step up, and −i·h
likewise for a step down. A chain of steps with the exponents a_1 (the last in time), a_2, …
integrates to the divided difference (Eq. expdivideddifference) at the nodes 0, a_1, a_1 + a_2, ….
U21 sums the chains that go up, down, up, … an odd number of times, at a cost that grows as
(number of sidebands)^(2K + 1).

`amplitude_by_orders` carries each order across the engine's panels, at a cost linear in K and in L.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.numpy_kernel.drive import sample_drive
from qspin_cli.engine.sampling import drive_arrays, runs_of
from qspin_cli.evolution import Walk
from qspin_cli.maths import special
from qspin_cli.maths.angles import phasor
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Reals, squared_modulus
from qspin_cli.maths.chebyshev import transform
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave
from qspin_cli.paper.form import PaperForm, Sidebands

TOLERANCE = 1e-14  # of the panels

# Decay is counted from each block's start. Within this many panels, exp(decay·t) cannot overflow.
_MOST_PANELS = 128
# Nodes × members in one block, which limits its memory.
_MOST_VALUES = 16384

# In terms times output times: where the literal sum is as quick as any, and where it is refused.
_SMALL_LITERAL, MOST_LITERAL = 2_000, 5_000_000
_ENTRIES_AT_ONCE = 2**18

# The most chains of one length that `largest_terms` looks at.
_BEAM = 20_000


def amplitude_by_orders(
    generator: Generator, start: float, times: Reals, order: int
) -> tuple[Complexes, float]:
    """The terms of U21 with up to 2·order + 1 couplings, shape (t, member), and their error.

    They are in the frame of the diagonal, with its decay. Only noise may act on the level, and its
    phase counts from the start.
    """
    decay, ascending = generator.decay, np.sort(times)
    walk = Walk(generator, start, float(ascending[-1]), TOLERANCE)
    system, panels, members = walk.system, walk.plan, walk.system.members
    rule, error = panels.rule, 0.0
    integration = rule.integration - rule.integration[0]
    total = np.zeros((len(times), members), complex)
    carried = np.zeros((2 * order + 1, members), complex)  # each order's value at the block's start
    mixed = panels.blocks(min(max(1, _MOST_VALUES // (rule.size * members)), _MOST_PANELS))
    for block in (some.part(*run) for some in mixed for run in runs_of(some.segment)):
        drive = sample_drive(rule, drive_arrays(system, panels, block), members)
        edges = block.edges[:, 0]
        part, half = slice(*ascending.searchsorted(edges[[0, -1]], "right")), np.diff(edges) / 2
        total[part] = carried[::2].sum(axis=0)
        if drive.coupling.any():
            elapsed = edges[:-1] - edges[0] + half * (1 + rule.nodes[:, None])
            damping = np.exp(-decay * elapsed)[:, :, None]
            down = -1j * drive.coupling * phasor(drive.angle)
            down, up = down * damping, -down.conj() / damping
            term = np.ones((rule.size + 2, 1, 1), complex)
            odd = np.zeros((rule.size + 2, *down.shape[1:]), complex)
            # Each term is the integral of the one before, times a step up or down in turn.
            for index in range(len(carried)):
                integrand = (down if index % 2 else up) * term[1:-1]
                term = transform(integration, integrand)
                ends = carried[index] + np.cumsum(term[-1], axis=0)
                term += np.concatenate([carried[index, None], ends[:-1]])
                carried[index] = ends[-1]
                tail = np.abs(transform(rule.tail, integrand)).max(axis=0)
                noise = tail + ROUNDOFF * np.abs(ends)
                error += float((noise * (1 if index % 2 else damping[-1])).sum(axis=0).max())
                if index % 2 == 0:
                    odd += term
            panel = edges[1:-1].searchsorted(ascending[part])
            weights = rule.interpolation((ascending[part] - edges[panel]) / half[panel] - 1)
            total[part] = np.einsum("nt,ntm->tm", weights, odd[:, panel])
        total[part] *= np.exp(-decay * (ascending[part] - edges[0]))[:, None]
        carried[::2] *= np.exp(-decay * (edges[-1] - edges[0]))
    return total[ascending.searchsorted(times)], error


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
        return special.exponential(1j * self.nodes, elapsed[:, None])


class SeriesTerm(NamedTuple):
    """One term of U21: weight·e^([i·nodes]t), a divided difference (Eq. expdivideddifference)."""

    indices: dict[str, list[int]]
    weight: complex
    nodes: Complexes
    size: float  # its largest modulus, at a few times up to the end
    resonant: bool


@dataclass(frozen=True)
class Truncation:
    """The series U^(order, L) of one case, in the frame of the diagonal but with its decay."""

    form: PaperForm
    order: int
    sidebands: Sidebands
    start: float

    @property
    def terms(self) -> int:
        """How many terms the literal sum has."""
        return count_terms(len(self.sidebands.frequencies), self.order)

    @property
    def generator(self) -> Generator:
        """The Hamiltonian whose series this is, in the frame of ε."""
        return Generator(
            self.form.splitting, 0.0, (), (Wave(1.0, envelope=self.sidebands),), self.form.decay
        )

    def probability(self, times: Reals, method: str = "auto") -> tuple[Reals, float]:
        """|U21|², shape (t, realization), which may overflow, and the numerical error of U21."""
        with np.errstate(over="ignore", invalid="ignore"):
            if method == "literal" or (
                method == "auto" and self.terms * len(times) <= _SMALL_LITERAL
            ):
                amplitude, error = self._literal_amplitude(times), 0.0
            else:
                amplitude, error = amplitude_by_orders(
                    self.generator, self.start, times, self.order
                )
            return squared_modulus(amplitude), error

    def largest_terms(self, stop: float, count: int) -> tuple[list["SeriesTerm"], bool]:
        """The terms of U21 that grow largest up to `stop`, and whether all were looked at.

        Where there are too many, only the largest chains of each length are made longer.
        """
        span, width = stop - self.start, len(self.sidebands.frequencies)
        # A term is sized at the end and at three times in golden ratios, which no beat can match.
        elapsed = span * (np.arange(1, 5) * (math.sqrt(5) - 1) / 2 % 1).round(12) ** 0.5
        elapsed[0] = span
        chains, found, complete = self._root(), [], True
        for length in range(1, 2 * self.order + 2):
            chains = self._extended(chains)
            parts = (chains[first : first + 512] for first in range(0, len(chains.steps), 512))
            sizes = np.concatenate(
                [np.abs(p.values(elapsed) * p.weights[:, 0]).max(axis=0) for p in parts]
            )
            ranked = np.argsort(-sizes, kind="stable")
            if length % 2:
                found += [
                    self._term(chains[i : i + 1], float(sizes[i]), span) for i in ranked[:count]
                ]
            kept = max(1, _BEAM // (width * max(1, length // 2) ** 2))
            complete &= len(ranked) <= kept or length == 2 * self.order + 1
            chains = chains[ranked[:kept]]
        return sorted(found, key=lambda term: -term.size)[:count], complete

    def _term(self, chain: Chains, size: float, span: float) -> "SeriesTerm":
        nodes = chain.nodes[0]
        # Nodes alternate between the two states. Equal nodes of different states are a resonance.
        close = np.abs(nodes.real[:, None] - nodes.real) * span < 1
        indices = {
            name: values[chain.steps[0]].tolist() for name, values in self.sidebands.indices.items()
        }
        return SeriesTerm(
            indices, complex(chain.weights[0, 0]), nodes, size, bool(close[::2, 1::2].any())
        )

    def _root(self) -> Chains:
        """The one chain of no steps."""
        ones = np.ones((1, self.sidebands.members), complex)
        return Chains(np.empty((1, 0), np.int64), ones, np.array([[1j * self.form.decay]]))

    def _extended(self, chains: Chains) -> Chains:
        """Every chain with every choice of one more step."""
        frequencies = self.form.splitting + self.sidebands.frequencies
        weights = self.sidebands.weights * np.exp(1j * frequencies * self.start)[:, None]
        exponents = frequencies + 1j * self.form.decay
        if chains.steps.shape[1] % 2 == 0:
            weights, exponents = weights.conj(), -exponents
        chain, step = np.divmod(np.arange(len(chains.steps) * len(exponents)), len(exponents))
        return Chains(
            np.column_stack([chains.steps[chain], step]),
            -1j * chains.weights[chain] * weights[step],
            np.column_stack([chains.nodes[chain], chains.nodes[chain, -1] + exponents[step]]),
        )

    def _literal_amplitude(self, times: Reals) -> Complexes:
        """U21 up to a phase, shape (t, realization)."""
        total, chains = np.zeros((len(times), self.sidebands.members), complex), self._root()
        for length in range(1, 2 * self.order + 2):
            chains = self._extended(chains)
            at_once = max(1, _ENTRIES_AT_ONCE // (len(times) * (length + 1) ** 2))
            for first in range(0, len(chains.steps) if length % 2 else 0, at_once):
                part = chains[first : first + at_once]
                total += part.values(times - self.start) @ part.weights
        return total
