"""The paper's truncated series (Eq. U12Case1 and its kin) and closed forms, against the exact P."""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.arrays import Complexes, Reals, squared_modulus
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave
from qspin_cli.observe.results import Comparison
from qspin_cli.paper.form import PaperForm
from qspin_cli.paper.series import (
    Chains,
    Expansion,
    Sidebands,
    amplitude_by_orders,
    count_terms,
    expand,
)

# A formula holds while it is within this fraction of the largest P.
SERIES_HOLDS = 0.01
APPROXIMATION_HOLDS = 0.1

# In terms times output times: where the literal sum is as quick as any, and where it is refused.
_SMALL_LITERAL = 2_000
MOST_LITERAL = 5_000_000

# The most chains of one length that `largest_terms` looks at.
_BEAM = 20_000


def compare(
    P: Reals, exact: Reals, times: Reals, start: float, fraction: float, description: str
) -> Comparison:
    """How far a formula's P is from the exact one, and until when within a `fraction` of its top.

    P has the shape (t, realization or 1), and `exact` (t,) or (realization, t).
    """
    P = np.broadcast_to(P.T if exact.ndim > 1 else P[:, 0], exact.shape).copy()
    difference = (
        np.nan_to_num(np.abs(P - exact), nan=math.inf, posinf=math.inf)
        .reshape(-1, len(times))
        .max(axis=0)
    )
    first_failure = times[difference > fraction * exact.max() + 1e-15].min(initial=math.inf)
    valid_until = float(times[times < first_failure].max(initial=start))
    return Comparison(
        P=P,
        max_difference=float(difference.max()),
        valid_until=valid_until,
        description=description,
    )


def departure(comparison: Comparison, times: Reals, fraction: float) -> str | None:
    """Where the formula fails, in words, or None if it holds to the end."""
    if comparison.valid_until >= times.max():
        return None
    return f"is off by over {fraction:.0%} of the largest P after t = {comparison.valid_until:g}"


@dataclass(frozen=True)
class Truncation:
    """The truncated series U^(order, sidebands) of one case."""

    form: PaperForm
    order: int
    sidebands: Sidebands
    start: float

    @classmethod
    def of(
        cls, form: PaperForm, order: int, sidebands: int, start: float, duration: float
    ) -> "Truncation":
        return cls(form, order, expand(form, sidebands, duration), start)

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

    @property
    def _expansion(self) -> Expansion:
        return Expansion(self.sidebands, self.form.splitting, self.form.decay, self.start)

    def probability(self, times: Reals, method: str = "auto") -> tuple[Reals, float]:
        """|U21|², shape (t, realization), which may overflow, and the numerical error of U21."""
        with np.errstate(over="ignore", invalid="ignore"):
            if method == "literal" or (
                method == "auto" and self.terms * len(times) <= _SMALL_LITERAL
            ):
                amplitude, error = self._expansion.amplitude(times, self.order), 0.0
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
        expansion, found, complete = self._expansion, [], True
        chains = expansion.root()
        for length in range(1, 2 * self.order + 2):
            chains = expansion.extend(chains)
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


@dataclass(frozen=True)
class SeriesTerm:
    """One term of U21: weight·e^([i·nodes]t), a divided difference (Eq. expdivideddifference)."""

    indices: dict[str, list[int]]
    weight: complex
    nodes: Complexes
    size: float  # its largest modulus, at a few times up to the end
    resonant: bool

    @property
    def couplings(self) -> int:
        return len(self.nodes) - 1
