"""U21 of the truncation as the paper writes it: a sum of divided-difference exponentials.

Write −i·h̄ = Σ_j w̄_j·exp(−i·f_j·t)/i for a step up, and −i·h likewise for a step down. A chain of
steps with the exponents a_1 (the last in time), a_2, … integrates to the divided difference at the
nodes 0, a_1, a_1 + a_2, …. U21 sums the chains that go up, down, up, … an odd number of times.
See Eq. U12Case1 for the sum, and Eq. expdivideddifference for the divided difference.
"""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.engine.numpy_kernel.drive import sample_drive
from qspin_cli.engine.sampling import drive_arrays, runs_of
from qspin_cli.evolution import Walk
from qspin_cli.maths import special
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Parameter, Reals
from qspin_cli.maths.chebyshev import transform
from qspin_cli.model.envelopes import Bounds, Envelope
from qspin_cli.model.generator import Generator
from qspin_cli.paper.form import PaperForm

# The coupling in the frame of ε, as a finite sum of exponentials.

_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Sidebands(Envelope):
    """H12·exp(i∫ε) ≈ Σ_j weights_j·exp(i·frequencies_j·t). It serves as an envelope."""

    frequencies: Reals  # (j,)
    weights: Complexes  # (j, realization)
    indices: dict[str, Integers]  # each j's harmonics: n of ω0, n_eta of π/2𝒯, alpha of ω

    @property
    def members(self) -> int:
        return len(self.weights.T)

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        sizes, speeds = np.abs(self.weights).max(axis=1), np.abs(self.frequencies)
        peak = float(sizes.sum())
        shares, speeds = sizes[sizes > 0] / (peak or 1), speeds[sizes > 0]
        return Bounds(
            peak, float(speeds.max(initial=0)), lambda y: float(np.exp(y * speeds) @ shares)
        )

    def sample(self, instants: Instants) -> Complexes:
        at_once = max(1, _ENTRIES_AT_ONCE // instants.since(0.0).size)
        parts = (slice(j, j + at_once) for j in range(0, len(self.frequencies), at_once))
        return np.asarray(
            sum(phasor(instants.angle(self.frequencies[j])) @ self.weights[j] for j in parts)
        )


def count_sidebands(form: PaperForm, most: int) -> int:
    """How many exponentials `expand` gives, at most."""
    slow = 2 * most + 1 if form.noise or form.pulse else 1
    return slow * (2 * most + 1 if form.e0 else 1) * (2 if form.omega else 1)


def expand(form: PaperForm, most: int, duration: float) -> Sidebands:
    """The sidebands with |n| ≤ most, of the modulation's harmonics and of those of π/2𝒯 alike.

    The second kind are the Fourier series of exp(iγW) (Eq. GeneralizedJacoAng), times a pulse's on
    [0, 𝒯 = duration] (as in Eq. Case4Kernel).
    """
    from scipy.special import jv  # slow to import

    n, none = np.arange(-most, most + 1), np.zeros(1, np.int64)
    fast = n if form.e0 else none
    slow = n if form.noise or form.pulse else none
    carrier = np.array([-1, 1]) if form.omega else none
    weights = (
        jv(fast, form.index)[:, None, None, None]
        * _slow_coefficients(form, slow, duration).T[:, None]
        * np.full((len(carrier), 1), form.g / len(carrier))
    )
    grids = [grid.ravel() for grid in np.meshgrid(fast, slow, carrier, indexing="ij")]
    frequencies = (
        grids[0] * form.omega0 + grids[1] * (math.pi / (2 * duration)) + grids[2] * form.omega
    )
    weights = weights.reshape(len(frequencies), -1)
    present = np.abs(weights).max(axis=1) > 0
    present[0] |= not present.any()
    named = zip(
        ("n", "n_eta", "alpha"), grids, (form.e0, form.noise or form.pulse, form.omega), strict=True
    )
    return Sidebands(
        frequencies[present],
        weights[present],
        {name: grid[present] for name, grid, used in named if used},
    )


def _slow_coefficients(form: PaperForm, n: Integers, duration: float) -> Complexes:
    """𝒥_n, or with a pulse 𝒥^c_n = Σ_l 𝒥_(n − 4l)·c_l. Shape (realization, n)."""
    bessel = form.noise_coefficients()
    reach = bessel.shape[1] // 2
    if form.pulse is None:
        return np.where(np.abs(n) <= reach, bessel[:, np.clip(n, -reach, reach) + reach], 0j)
    from scipy.signal import fftconvolve  # slow to import

    most = (int(n.max()) + reach) // 4 + 1
    envelope = np.zeros((1, 8 * most + 1), complex)
    orders = np.arange(-most, most + 1)
    center, width = float(form.pulse.center), float(form.pulse.width)
    envelope[0, ::4] = special.gaussian_coefficients(center, width, duration, orders)
    product = fftconvolve(bessel, envelope, axes=1) if reach else envelope
    return np.asarray(product[:, n + reach + 4 * most])


# U21 of the truncation, with each order carried separately across the engine's panels.

_TOLERANCE = 1e-14

# Decay is counted from each block's start. Within this many panels, exp(decay·t) cannot overflow.
_MOST_PANELS = 128
# Nodes × members in one block, which limits its memory.
_MOST_VALUES = 16384


def amplitude_by_orders(
    generator: Generator, start: float, times: Reals, order: int
) -> tuple[Complexes, float]:
    """The terms of U21 with up to 2·order + 1 couplings, shape (t, member), and their error.

    They are in the frame of the diagonal, with its decay. Only noise may act on the level, and its
    phase counts from the start.
    """
    decay, ascending = generator.decay, np.sort(times)
    walk = Walk(generator, start, float(ascending[-1]), _TOLERANCE)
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


_ENTRIES_AT_ONCE_LITERAL = 2**18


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
            at_once = max(1, _ENTRIES_AT_ONCE_LITERAL // (len(times) * (length + 1) ** 2))
            for first in range(0, len(chains.steps) if length % 2 else 0, at_once):
                part = chains[first : first + at_once]
                total += part.values(times - self.start) @ part.weights
        return total
