"""Compiles a `Generator` into what a kernel takes: a mode, and a table of parameters.

The state is two pairs of reals, `top` and `bottom`. The mode is the fastest that can hold the loss:

| Mode    | top            | bottom         | Loss                                          |
|---------|----------------|----------------|-----------------------------------------------|
| UNITARY | amplitude of 0 | amplitude of 1 | none                                          |
| LOSSY   | amplitude of 0 | amplitude of 1 | `decay`, which may depend on time             |
| BLOCH   | (ρ00, ρ11)     | ρ01            | constant `down`, `up`, dephasing and `decay`  |
| GENERAL | (ρ00, ρ11)     | ρ01            | D_0 + Σ rate_k(t)·D_k, and the baths          |

In the first three, a frame takes out the loss exactly, and the drive only links each pair to the
other. In the fourth, the loss is summed in the series. The D_k are any 4 × 4 matrices, and a bath
reaches the kernel as such a matrix on each node.

The table has a row for each number and a column for each member of the batch, or one column for
all. Its header is followed by the same `FIELDS` rows for each term. c/call.h has the same codes.
With noise on the coupling there is one more term, which stands for all of it: see `sampling`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.dissipators import (
    Strength,
    as_rates,
    dissipator_of,
    dissipator_of_rates,
    strength_of,
)
from qspin_cli.maths.arrays import (
    Parameter,
    Reals,
    count_members,
    highest,
    larger,
    largest,
    lowest,
    modulus,
    smaller,
)
from qspin_cli.model.envelopes import Constant, Gaussian, Ramp, Sech, Square
from qspin_cli.model.generator import Generator, GeneratorTerm, Rates, Segment
from qspin_cli.model.noise import NoiseRealizations
from qspin_cli.model.wave import IdealPulse, Wave

UNITARY, LOSSY, BLOCH, GENERAL = range(4)

# The header. S0 − S1, with any constant level terms, is the sum of its first two rows. The
# populations obey p′ = (FLOW − SLOW_RATE)·p, where the 2 × 2 FLOW has the eigenvalues 0, −RATE_GAP.
SPLITTING, SPLITTING_REST, LEVEL_1, DAMPING, SLOW_RATE, RATE_GAP, FLOW = range(7)
HEADER = FLOW + 4

ROLE, ENVELOPE, CARRIER, AMPLITUDE_RE, AMPLITUDE_IM, FREQUENCY, PHASE = range(7)
CHIRP, CENTER, ORIGIN, WIDTH, DRAG, FIRST, LAST, FIELDS = range(7, 15)

# Roles. A TONE on the level is integrated by its formula, and a LEVEL term on the nodes. Constants
# are in the header or in D_0, and noise reaches the kernel as a phase: both are ELSEWHERE.
# A DECAY term is on the level of state 1, times −i. The role RATE + k is a rate of dissipator k.
# Only the planner looks at the switch of a BATH, so the table has it ELSEWHERE.
ELSEWHERE, TONE, LEVEL, COUPLING, DECAY, RATE = range(6)
BATH = 2**30
FLAT, RAMP, GAUSSIAN, SECH, SAMPLED, INSTANT = range(6)
NO_CARRIER, COSINE, ROTATING, MIXER = range(4)

# A tone's integral is amplitude/frequency·sin θ. With a phase, past this depth it would be a large
# constant that drowns the rest.
_DEEPEST_TONE = 100

_NO_LOSS: list[Parameter] = [0.0] * (HEADER - DAMPING)
_NOISY_COUPLING = [COUPLING, SAMPLED, NO_CARRIER, 1.0, *[0.0] * 6, 1.0, 0.0, -np.inf, np.inf]


class Losses(NamedTuple):
    """A generator's loss, split into what is constant and the terms that depend on time."""

    mode: int
    header: list[Parameter]  # the table's, from DAMPING on
    constant: Strength
    idle_rate: Parameter = 0.0  # of populations that can rise and fall without a drive
    strengths: dict[int, Strength] = {}  # of each such term at the rate 1, by its place in `terms`
    dissipators: Reals | None = None  # (1 + such terms, 4, 4, member or 1), in the GENERAL mode

    def during(self, segment: Segment) -> Strength:
        """Bounds on the whole loss."""
        rate, mixing = self.constant
        for index, bounds in segment.acting.items():
            if unit := self.strengths.get(index):
                rate, mixing = rate + bounds.peak * unit.rate, mixing + bounds.peak * unit.mixing
        return Strength(rate, mixing)


_LOSSLESS = Losses(UNITARY, _NO_LOSS, Strength(0.0, 0.0))


class System(NamedTuple):
    """A generator, and what the planner and the kernels need to know of it."""

    generator: Generator
    mode: int
    columns: int  # of a map
    table: Reals  # (row, member or 1)
    roles: list[int]  # of the generator's terms
    sampled: list[int]  # the terms that reach the kernel as values
    noises: list[NoiseRealizations]  # on the level
    splitting: Parameter  # S0 − S1, with the constant terms of the level
    losses: Losses
    members: int

    @property
    def cost(self) -> float:
        """Of a panel, against one without loss."""
        return (1.0, 1.7, 4.0, 7.0)[self.mode]

    @property
    def fastest_rate(self) -> Parameter:
        """A bound on the loss that is constant or repeats for ever, as all does in a period.

        Other rates may grow without end, so they and the baths need `fastest_rate_during`.
        """
        fastest = self.losses.constant.rate
        for index, unit in self.losses.strengths.items():
            wave = self.generator.terms[index] if self.roles[index] != BATH else None
            if isinstance(wave, Wave) and (frequencies := wave.repeating_frequencies):
                period = math.tau / frequencies[1] if frequencies[1:] else 0.0  # of the envelope
                fastest = fastest + unit.rate * wave.bounds(0.0, period).peak
        return fastest

    def fastest_rate_during(self, start: Parameter, stop: Parameter) -> Parameter:
        """A bound on all loss between two times."""
        fastest = self.losses.constant.rate
        if self.losses.strengths:
            for segment in self.during(start, stop).generator.segments(start, stop):
                fastest = larger(fastest, self.losses.during(segment).rate)
        return fastest

    def during(self, start: Parameter, stop: Parameter) -> "System":
        """The same for the planner, with the knots and bounds of formulas and baths in a span."""
        if self.generator.baths:
            from qspin_cli.model.dressing import dressed  # few runs need it

            return self._replace(generator=dressed(self.generator, start, stop))
        return self._replace(generator=self.generator.during(start, stop)) if self.sampled else self


def columns_of(mode: int) -> int:
    """Of a map: U has two, and a map of ρ four."""
    return 4 if mode >= BLOCH else 2


def compile_system(generator: Generator) -> System:
    """The Schrödinger equation, or with relaxation the Lindblad equation."""
    losses = _split_losses(generator)
    roles = [*map(_role_on_level, generator.level), *[COUPLING] * len(generator.coupling)]
    if generator.losses or generator.baths:
        roles += [ELSEWHERE] * len(generator.losses) + [BATH] * len(generator.switches)
        for place, index in enumerate(losses.strengths, 1):
            if roles[index] != BATH:
                roles[index] = RATE + place if losses.mode == GENERAL else DECAY

    splitting, rest = _exact_sum(generator.S0, -generator.S1)
    rows: list[Parameter] = []
    sampled, noises, counts = [], [], []
    for index, term in enumerate(generator.terms):
        role = roles[index]
        if isinstance(term, NoiseRealizations):
            noises.append(term)
            counts.append(len(term.Z))
            rows += [0.0] * FIELDS
            continue
        if role == BATH:
            sampled.append(index)
            counts.append(generator.members)
            rows += [0.0] * FIELDS
            continue
        if role == ELSEWHERE and index < len(generator.level):
            splitting, more = _exact_sum(splitting, term.amplitude.real)
            rest = rest + more
        rows += _fields(term, role)
        if rows[ENVELOPE - FIELDS] == SAMPLED:
            sampled.append(index)
            counts.append(term.envelope.members)
    if generator.coupling_noise:
        rows += _NOISY_COUPLING
        sampled = sorted({*sampled, *(k for k, role in enumerate(roles) if role == COUPLING)})
        counts.append(generator.coupling_noise.members)
    if losses.dissipators is not None:
        counts.append(losses.dissipators.shape[-1])

    table = as_table([splitting, rest, generator.S1, *losses.header, *rows])
    members = max([table.shape[1], *counts])
    mode = losses.mode
    return System(
        generator, mode, columns_of(mode), table, roles, sampled, noises, splitting, losses, members
    )


def _split_losses(generator: Generator) -> Losses:
    """Adds up the constant loss, and picks the mode."""
    decay, rates = generator.decay, generator.relaxation
    if generator.baths and len(generator.instantaneous_baths) < len(generator.baths):
        raise ValueError("the kernel cannot take a bath in the Floquet basis")
    if rates is None and not (generator.losses or largest(decay)):
        return _LOSSLESS
    jumps: list[Reals] = []
    varying: dict[int, Reals] = {}
    first = len(generator.level) + len(generator.coupling)
    for index, (rate, operator) in enumerate(generator.losses, first):
        if _role_on_level(rate) != ELSEWHERE:
            varying[index] = dissipator_of(operator)
        elif operator is None:
            decay = decay + rate.amplitude.real
        else:
            jumps.append(rate.amplitude.real * dissipator_of(operator))

    if rates is None:  # an amplitude decays at half the rate of its population
        strengths = dict.fromkeys(varying, Strength(1.0, 0.0))
        return Losses(LOSSY, [decay, *_NO_LOSS[1:]], Strength(decay, 0.0), strengths=strengths)
    if not (jumps or varying or generator.baths):
        return _bloch_losses(rates, decay)
    if not (varying or generator.baths) and (more := as_rates(sum(jumps[1:], jumps[0]))):
        return _bloch_losses(Rates(*(a + b for a, b in zip(rates, more, strict=True))), decay)
    constant = sum(jumps, dissipator_of_rates(rates, decay))
    strengths = {index: strength_of(dissipator) for index, dissipator in varying.items()}
    # A bath mixes only as far as the coupling tilts H, and the planner allows for that anyway.
    strengths |= dict.fromkeys(generator.switches, Strength(1.0, 0.0))
    return Losses(
        GENERAL,
        _NO_LOSS,
        strength_of(constant),
        strengths=strengths,
        dissipators=np.array(np.broadcast_arrays(constant, *varying.values()), order="C"),
    )


def _bloch_losses(rates: Rates, decay: Parameter) -> Losses:
    """The populations relax at the rates `slow` and `slow + gap`, found without cancellation."""
    down, up, dephasing = rates
    leaving, damping = down + 2 * decay, (down + up) / 2 + dephasing + decay
    gap = ((leaving - up) ** 2 + 4 * up * down) ** 0.5
    slow = smaller(4 * decay * up / (leaving + up + gap + 1e-300), up)
    return Losses(
        BLOCH,
        [damping, slow, gap, slow - up, down, up, slow - leaving],
        Strength(larger(damping, slow + gap), 0.0),
        idle_rate=(slow + gap) * slow / (slow + 1e-300),
    )


def as_table(rows: Sequence[Parameter]) -> Reals:
    """Parameters as rows, shape (row, member or 1)."""
    if np.ndarray not in map(type, rows):
        return np.fromiter(rows, float, len(rows))[:, None]
    varying = [index for index, row in enumerate(rows) if isinstance(row, np.ndarray)]
    table = np.empty((len(rows), count_members(*(rows[index] for index in varying))))
    table.T[:] = [0.0 if isinstance(row, np.ndarray) else row for row in rows]
    for index in varying:
        table[index] = rows[index]
    return table


def _exact_sum(a: Parameter, b: Parameter) -> tuple[Parameter, Parameter]:
    """a + b, and what its rounding left out (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _role_on_level(term: GeneratorTerm) -> int:
    """ELSEWHERE for noise or a constant, TONE if its integral's formula is safe, or else LEVEL."""
    if isinstance(term, NoiseRealizations):
        return ELSEWHERE
    if not term.is_tone or term.rotating or term.mixer:
        return LEVEL
    if largest(term.phase):
        shallow = highest(modulus(term.amplitude) - _DEEPEST_TONE * modulus(term.frequency)) < 0
        return TONE if shallow else LEVEL
    if not largest(term.frequency):
        return ELSEWHERE
    return TONE if lowest(modulus(term.frequency)) > 0 else LEVEL


def _fields(wave: Wave, role: int) -> list[Parameter]:
    """A wave's rows of the table, from ROLE to LAST."""
    envelope, origin = wave.envelope, wave.center
    width: Parameter = 1.0
    if isinstance(envelope, (Constant, Square)):
        code = INSTANT if isinstance(wave, IdealPulse) else FLAT
    elif isinstance(envelope, (Gaussian, Sech)):
        code = GAUSSIAN if isinstance(envelope, Gaussian) else SECH
        origin, width = envelope.center, envelope.width
    elif isinstance(envelope, Ramp):
        code, origin = RAMP, envelope.center
    else:
        code = SAMPLED
    if wave.mixer or wave.rotating:
        carrier = MIXER if wave.mixer else ROTATING
    elif largest(wave.frequency) or largest(wave.phase) or largest(wave.chirp):
        carrier = COSINE
    else:
        carrier = COSINE if largest(wave.drag) else NO_CARRIER
    amplitude = wave.amplitude
    return [
        *(role, code, carrier, amplitude.real, amplitude.imag, wave.frequency, wave.phase),
        *(wave.chirp, wave.center, origin, width, wave.drag, *wave.support),
    ]


def phase_size(system: System, horizon: float) -> Parameter:
    """The size of the numbers that the tones' and the noise's integrals round, up to a time."""
    size: Parameter = 0.0
    for noise in system.noises:
        size += noise.rounded_phase(horizon)
    for role, term in zip(system.roles, system.generator.level, strict=False):
        if role == TONE:
            assert isinstance(term, Wave)
            depth = modulus(term.amplitude) / modulus(term.frequency)
            if largest(term.phase):
                size = size + depth * (1 + modulus(term.phase))
            else:
                size = size + smaller(depth, modulus(term.amplitude) * horizon)
    return size
