"""The equation of motion, Y′ = Σ_k f_k(t)·G_k·Y, and the segments of time that keep its terms.

Y is the propagator U while a pure state stays pure. Otherwise it is the channel, the real 4 × 4
matrix that acts on (Tr ρ, x, y, z). Each coefficient f_k is a constant, a `Wave` or a noise, and
each G_k is the matrix of a `Process`: a part of the Hamiltonian, or a jump.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    PAULI,
    Complexes,
    ComplexParameter,
    Flags,
    Numbers,
    Parameter,
    Reals,
    count_members,
    highest,
    is_there,
    larger,
    largest,
    modulus,
)
from qspin_cli.maths.dual import Dual, holds_dual, linearly, stacked, value_of
from qspin_cli.model.baths import INSTANTANEOUS, Bath
from qspin_cli.model.baths import Operator as Operator
from qspin_cli.model.envelopes import Bounds, Jumps, Span, Support
from qspin_cli.model.hamiltonian import Entries, Hamiltonian
from qspin_cli.model.noise import CouplingNoise, NoiseRealizations
from qspin_cli.model.supports import batch_cuts, cuts
from qspin_cli.model.wave import EARLY, Detuning, IdealPulse, Mistiming, StepWave, Wave

GeneratorTerm: TypeAlias = Wave | NoiseRealizations


class Rates(NamedTuple):
    """The Lindblad equation's rates: of the jumps 1 → 0 and 0 → 1, and of pure dephasing."""

    down: Parameter = 0.0
    up: Parameter = 0.0
    dephasing: Parameter = 0.0


# ½·Tr σ_a·D[σ_b] for the dissipator D of a jump L is Re Σ this[a, b, ij, kl]·L_ij·conj(L_kl).
_DISSIPATOR = (
    np.einsum("aki,bjl->abijkl", PAULI, PAULI) / 2
    - np.einsum("ik,ajm,bml->abijkl", np.eye(2), PAULI, PAULI) / 4
    - np.einsum("ik,bjm,aml->abijkl", np.eye(2), PAULI, PAULI) / 4
).reshape(4, 4, 4, 4)


@dataclass(frozen=True, eq=False)
class Process:
    """One matrix G of Y′ = Σ f·G·Y: what a part of H, or a jump, does for each unit of its f."""

    # By the number of Y's columns, each (row, column, member or 1). A jump has none for U.
    matrices: dict[int, Numbers]
    norm: Parameter = 1.0  # about the radians by which it turns a state, for each unit of ∫f dt

    @classmethod
    def of_hamiltonian(cls, H: Numbers) -> "Process":
        """U′ = −i·H·U, and ρ′ = −i·(H·ρ − ρ·H†)."""
        images = -1j * (H @ PAULI - PAULI @ H.conj().T)
        on_channel = np.einsum("aij,bji->ab", PAULI, images).real / 2
        return cls({2: -1j * H[..., None], 4: on_channel[..., None]})

    @classmethod
    def of_jump(cls, operator: Operator, rate: float = 1.0) -> "Process":
        """ρ′ = rate·(L·ρ·L† − ½{L†L, ρ})."""
        L = linearly(lambda x: x.reshape(4, -1), stacked([x + 0j for row in operator for x in row]))
        products = L[:, None] * L.conjugate()
        G = linearly(lambda x: rate * np.tensordot(_DISSIPATOR, x, 2).real, products)
        return cls({4: G}, np.abs(value_of(G)).max(axis=(0, 1)))

    @cached_property
    def value_and_slope(self) -> tuple["Process", "Process | None"]:
        """G and ∂G, for a jump whose operator may hold a `Dual`."""
        if not isinstance(G := self.matrices[4], Dual):
            return self, None
        slope = Process({4: G.slope}, abs(G.slope).max(axis=(0, 1)))
        return Process({4: G.value}, self.norm), slope

    @cached_property
    def entries(self) -> dict[int, list[tuple[int, int, ComplexParameter]]]:
        """The row, the column and the value of those that are not 0, for each of the matrices."""
        return {
            columns: [(i, j, G[i, j]) for i, j in np.argwhere(G.any(axis=2)).tolist()]
            for columns, G in self.matrices.items()
        }


_ONE, _X, _Y, _Z = PAULI
H11, H22 = Process.of_hamiltonian((_ONE + _Z) / 2), Process.of_hamiltonian((_ONE - _Z) / 2)
REAL_H12, IMAGINARY_H12 = Process.of_hamiltonian(_X), Process.of_hamiltonian(-_Y)
DETUNING = Process.of_hamiltonian((_Z - _ONE) / 2)  # a `Detuning` holds −δ
DECAY = Process.of_hamiltonian(-0.5j * (_ONE - _Z))
RELAXATION = (  # in the order of `Rates`
    Process.of_jump(((0, 1), (0, 0))),
    Process.of_jump(((0, 0), (1, 0))),
    Process.of_jump(((1, 0), (0, -1)), 0.5),
)


@dataclass(frozen=True, eq=False)
class Summand:
    """One f(t)·G of Y′ = Σ f·G·Y. A complex f, which is a coupling, has a G for each part."""

    coefficient: GeneratorTerm
    process: Process
    imaginary: Process | None = None
    noise: CouplingNoise | None = None  # on the coefficient

    @cached_property
    def support(self) -> Support:
        """That of the coefficient, without any slopes."""
        first, last = self.coefficient.support
        return value_of(first), value_of(last)

    @cached_property
    def moves(self) -> bool:
        """Whether it holds a `Dual`."""
        return holds_dual((self.coefficient, self.noise)) or bool(self.process.value_and_slope[1])

    def sample(self, instants: Instants) -> Numbers:
        """f. Outside its support the values mean nothing."""
        if isinstance(self.coefficient, Wave):
            return self.carrying(instants, self.coefficient.envelope.sample(instants))
        return self.coefficient.sample(instants)

    def carrying(self, instants: Instants, envelope: Numbers) -> Numbers:
        """f for these values of its envelope, if it is a wave."""
        assert isinstance(self.coefficient, Wave)
        if self.noise and len(instants.base):
            return self.noise.carrying(self.coefficient, instants, envelope)
        return self.coefficient.carrying(instants, envelope)

    def by_process(self, values: Numbers) -> dict[Process, Reals]:
        """Values of f, as the real factors of its matrices, without any slopes of those."""
        found = {self.process.value_and_slope[0]: values.real}
        if self.imaginary and np.iscomplexobj(values):
            found[self.imaginary] = values.imag
        return found

    def edges(self, span: Span) -> Iterator[Reals]:
        """Times, (·, member or 1), that cut the span into pieces on which ∂f is smooth."""
        if isinstance(self.coefficient, Wave):
            yield from self.coefficient.edges(span)

    def jumps(self, span: Span) -> Iterator[Jumps]:
        """The jumps of f."""
        if isinstance(self.coefficient, Wave):
            for times, speeds, steps in self.coefficient.envelope_jumps(span):
                yield Jumps(times, speeds, value_of(self.carrying(Instants.of(times), steps)))


class Loss(NamedTuple):
    """One term of a rate, and the process that has this rate.

    With an operator L it adds rate(t)·(L·ρ·L† − ½{L†L, ρ}) to dρ/dt. Without one it adds
    −i·rate(t) to H22, as `decay` does, and a pure state stays pure. A rate that is a sum of terms
    is one `Loss` for each of them, so a single one may be negative.
    """

    rate: Wave  # real
    operator: Operator | None

    @property
    def strength(self) -> Parameter:
        """Tr L†L, or 1 for `decay`. Times the rate, it says how fast the state is changed."""
        if self.operator is None:
            return 1.0
        return sum(modulus(entry) ** 2 for row in self.operator for entry in row)


class Block(NamedTuple):
    """A part of a sequence, which runs `count` times in a row. Its own time starts at 0."""

    start: float
    length: float
    count: int  # type: ignore[assignment]
    generator: "Generator"
    stop: float  # of one repeat in its own time: `length`, but above 0 if it has ideal pulses
    slip: float  # the error in U of a repeat, for each one before it, as the carriers drift


class Segment(NamedTuple):
    """An interval of time, and the terms that act during it."""

    start: Parameter
    stop: Parameter
    acting: dict[int, Bounds]  # by their place in `Generator.terms`

    @property
    def length(self) -> Parameter:
        return self.stop - self.start

    @property
    def horizon(self) -> Parameter:
        """The largest |t| in it, which sets the rounding of its times."""
        return larger(modulus(self.start), modulus(self.stop))


@dataclass(frozen=True)
class Generator:
    """The Lindblad equation of a qubit, or a batch of them.

        dρ/dt = −i·(H·ρ − ρ·H†) + Σ rate(t)·(L·ρ·L† − ½{L†L, ρ})
        H(t) = [[S0 + Σ level, Σ coupling], [conj(Σ coupling), S1 − i·decay]]

    H is the paper's Eq. (HamForm), with ε(t) and g·f(t) as sums of terms, and Γ = −decay. The jumps
    L are the three of `relaxation`, and those of `losses`. The engine reads these fields, since it
    has fast modes for them, and `summands` gives the same equation as one list, Y′ = Σ f(t)·G·Y.

    A bath in the instantaneous basis adds a dissipator that is a function of the noiseless H(t).
    One in the Floquet basis is only data here, which `floquet/` solves.

    A sequence with very many repeats is not among the terms. It is in the `blocks`, each of which
    has a generator of its own.
    """

    S0: Parameter
    S1: Parameter
    level: tuple[GeneratorTerm, ...] = ()
    coupling: tuple[Wave, ...] = ()
    decay: Parameter = 0.0
    relaxation: Rates | None = None
    mistiming: Mistiming | None = None  # of a sequence
    blocks: tuple[Block, ...] = ()
    coupling_noise: CouplingNoise | None = None  # acts on all terms of the coupling
    losses: tuple[Loss, ...] = ()  # `relaxation` is not None if any has an operator
    baths: tuple[Bath, ...] = ()  # nor with any of these
    shorthands: tuple[str, ...] = ()  # "e0" and "g", if they are the first terms of their lists
    sequence_start: Parameter = -math.inf

    @cached_property
    def terms(self) -> tuple[GeneratorTerm, ...]:
        """All that depends on time: the level, the coupling, the losses' rates, baths' switches."""
        if not (self.losses or self.baths):
            return self.level + self.coupling
        switches = (wave for bath in self.instantaneous_baths for wave in bath.switch)
        return (*self.level, *self.coupling, *(loss.rate for loss in self.losses), *switches)

    @property
    def instantaneous_baths(self) -> list[Bath]:
        return [bath for bath in self.baths if bath.basis == INSTANTANEOUS]

    @cached_property
    def switches(self) -> dict[int, Bath]:
        """The bath that each of the last `terms` switches, by the term's place."""
        first = len(self.level) + len(self.coupling) + len(self.losses)
        return dict(enumerate((b for b in self.instantaneous_baths for _ in b.switch), first))

    def with_waves(self, change: Callable[[Wave], Wave]) -> "Generator":
        """The same, with every wave among its terms changed."""
        return replace(
            self,
            level=tuple(change(t) if isinstance(t, Wave) else t for t in self.level),
            coupling=tuple(map(change, self.coupling)),
            losses=tuple(Loss(change(rate), operator) for rate, operator in self.losses),
            baths=tuple(replace(b, switch=tuple(map(change, b.switch))) for b in self.baths),
        )

    @cached_property
    def parts(self) -> dict[str, list[int]]:
        """The named parts of the noiseless H, each with its places in `terms`.

        They are `e0`, `level.0`, ..., `g`, `coupling.0`, ..., and `sequence` without its ideal
        pulses. S0 and S1 are in none.
        """
        parts: dict[str, list[int]] = {"sequence": []}
        lists = ("level", "e0", 0, self.level), ("coupling", "g", len(self.level), self.coupling)
        for key, shorthand, first, terms in lists:
            for index, term in enumerate(terms):
                if isinstance(term, StepWave):
                    parts["sequence"] += [] if isinstance(term, IdealPulse) else [first + index]
                elif isinstance(term, Wave):
                    place = index - (shorthand in self.shorthands)
                    parts[shorthand if place < 0 else f"{key}.{place}"] = [first + index]
        return parts

    def part(self, name: str | None) -> Hamiltonian:
        """One of the `parts` of H, or with None all of it. Those of `blocks` are left out."""
        places = sorted(chain(*self.parts.values())) if name is None else self.parts[name]
        level = [cast(Wave, self.terms[k]) for k in places if k < len(self.level)]
        coupling = [cast(Wave, self.terms[k]) for k in places if k >= len(self.level)]
        return Hamiltonian(*((self.S0, self.S1) if name is None else (0.0, 0.0)), level, coupling)

    @cached_property
    def noiseless(self) -> Hamiltonian:
        """The H that defines energy, and that the baths see."""
        return self.part(None)

    def hamiltonian_at(self, times: Reals, part: str | None = None) -> Entries:
        """The noiseless H, or one of its `parts`, at times (time, member or 1) in any order.

        At a jump it has the value after, but at the start of a sequence no step has begun.
        """
        begun = value_of(times) > value_of(self.sequence_start)
        found = (self.noiseless if part is None else self.part(part)).at(times, begun)
        if self.blocks and part in (None, "sequence"):
            found = Entries(*map(np.add, found, _steps_at(self.blocks, times, begun)))
        return found

    def size_at(self, times: Reals) -> Reals:
        """How large H would be if no carrier were at a node, and no terms cancelled.

        Its rounding goes by this. The times are (time, member or 1). Blocks are left out.
        """
        size, times = abs(value_of(self.S0)) + abs(value_of(self.S1)), value_of(times)
        for wave in (*self.level, *self.coupling):
            if isinstance(wave, Wave):
                size = size + abs(value_of(Wave(wave.amplitude, 0.0, wave.envelope).values(times)))
        return np.asarray(size)

    def dissipators(self, instants: Instants) -> list[Reals]:
        """That of each instantaneous bath, as `Bath.dissipator` gives it."""
        H = self.noiseless.on(instants)
        return [bath.dissipator(H, instants) for bath in self.instantaneous_baths]

    @cached_property
    def summands(self) -> tuple[Summand, ...]:
        """Every f(t)·G but for the baths: the constants that are not 0, and then the `terms`."""
        constants = {H11: self.S0, H22: self.S1, DECAY: self.decay}
        constants.update(zip(RELAXATION, self.relaxation or (), strict=False))
        return (
            *(Summand(Wave(f), process) for process, f in constants.items() if is_there(f)),
            *(Summand(f, DETUNING if isinstance(f, Detuning) else H11) for f in self.level),
            *(Summand(f, REAL_H12, IMAGINARY_H12, self.coupling_noise) for f in self.coupling),
            *(Summand(f, Process.of_jump(L) if L else DECAY) for f, L in self.losses),
        )

    def drives(self, times: Reals) -> tuple[Reals, Complexes]:
        """ε(t) and H12(t) without noise, at ascending times, for a generator that is no batch.

        ε is the sum of the `level`. At a jump they have the values after it.
        """
        level, coupling = np.zeros((2, len(times), 1), complex)
        for total, terms in ((level, self.level), (coupling, self.coupling)):
            for wave in (term for term in terms if isinstance(term, Wave)):
                inside = slice(*np.searchsorted(times, np.array(wave.support)))
                total[inside] += wave.sample(Instants.of(times[inside, None]))
        return level[:, 0].real, coupling[:, 0]

    @property
    def columns(self) -> int:
        """Of a map: 2 while a pure state stays pure, and 4 for a map of ρ."""
        return 2 if self.relaxation is None else 4

    @property
    def decays(self) -> bool:
        """Whether some member loses the qubit, so that Tr ρ falls below 1."""
        return bool(largest(self.decay)) or None in [loss.operator for loss in self.losses]

    @property
    def members(self) -> int:
        """The size of the batch, or 1."""
        numbers: list[ComplexParameter] = [self.S0, self.S1, self.decay, *(self.relaxation or ())]
        numbers += (x for loss in self.losses for row in loss.operator or () for x in row)
        parts = (*self.terms, self.coupling_noise) if self.coupling_noise else self.terms
        return max([count_members(*numbers), *(part.members for part in (*parts, *self.baths))])

    def rate(self, segment: Segment) -> Parameter:
        """The sum of all that sets the pace of the motion, as an angular frequency."""
        first_loss = len(self.level) + len(self.coupling)
        strengths = {index: loss.strength for index, loss in enumerate(self.losses, first_loss)}
        strengths |= dict.fromkeys(self.switches, 0.0)  # a bath is slow against the gap
        drives = sum(
            bounds.peak * strengths.get(index, 1) + bounds.bandwidth
            for index, bounds in segment.acting.items()
            if not isinstance(self.terms[index], IdealPulse)
        )
        return modulus(self.S0 - self.S1) + self.decay + drives

    def with_noise(
        self, level: tuple[NoiseRealizations, ...], on_coupling: CouplingNoise
    ) -> "Generator":
        """The same H with noise added: a batch, with a member for each realization."""
        noisy = replace(self, level=(*self.level, *level))
        if not on_coupling.sources:
            return noisy
        mistiming = self.mistiming and on_coupling.mistiming(self.mistiming, self.coupling)
        return replace(noisy, coupling_noise=on_coupling, mistiming=mistiming)

    def during(self, start: Parameter, stop: Parameter) -> "Generator":
        """The same, with the knots of its formulas found between these times."""
        for term in self.terms:
            if isinstance(term, Wave) and term.envelope.needs_a_survey:
                return self.with_waves(lambda wave: wave.during(start, stop))
        return self

    def segments(self, start: Parameter, stop: Parameter) -> Iterator[Segment]:
        """Cuts [start, stop] wherever a term comes or goes, so that no pulse is stepped over.

        In a batch, each member has its own cuts. A segment may then be empty for some members, and
        a term has the peak 0 in those where it does not act.
        """
        assert not self.blocks
        terms = self.during(start, stop).terms
        supports = [term.support for term in terms]
        # A formula's cuts are empty supports, which no segment is in.
        supports += [(t, t) for term in terms if isinstance(term, Wave) for t in term.envelope.cuts]
        shared = not any(isinstance(time, np.ndarray) for time in chain((start, stop), *supports))
        for left, right, present in (cuts if shared else batch_cuts)(supports, start, stop):
            acting = {}
            for index in present:
                bounds = terms[index].bounds(left, right)
                if self.coupling_noise and 0 <= index - len(self.level) < len(self.coupling):
                    bounds = self.coupling_noise.widened(bounds)
                if not shared:
                    first, last = supports[index]
                    acts = (first <= left) & (right <= last) & (left < right)
                    bounds = bounds._replace(peak=np.where(acts, bounds.peak, 0.0))
                if highest(bounds.peak) > 0:
                    acting[index] = bounds
            yield Segment(left, right, acting)


def _steps_at(blocks: Sequence[Block], times: Reals, begun: Flags) -> Entries:
    """What the steps of blocks add to H. A time within rounding of a repeat's end is past it."""
    later = times + 2 * EARLY * np.spacing(abs(times))
    which = np.searchsorted([block.start for block in blocks], later, "right") - 1
    found = Entries(np.zeros(times.shape), np.zeros(times.shape), np.zeros(times.shape, complex))
    for index in np.unique(which[begun]):
        block, own = blocks[index], begun & (which == index)
        done = np.minimum((later[own] - block.start) // block.length, block.count - 1)
        since = later[own] - block.start - (done * block.length if block.count > 1 else 0.0)
        instants = Instants(np.maximum(since, 0.0)[:, None], (times - later)[own][:, None])
        for total, values in zip(found, block.generator.part("sequence").on(instants), strict=True):
            total[own] = values[:, 0]
    return found
