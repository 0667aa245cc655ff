"""Compiles a Hamiltonian into a linear system: a generator, and a table of its parameters.

The state is two pairs of reals, `top` and `bottom`. The drive only links each pair to the other,
and the rest of the generator is removed exactly by a frame, so one series serves all three:

| Generator | top             | bottom            |
|-----------|-----------------|-------------------|
| UNITARY   | amplitude of 0  | amplitude of 1    |
| LOSSY     | the same, with decay                |
| BLOCH     | (ρ00, ρ11)      | the coherence ρ01 |

The table has a row for each number and a column for each member of the batch, or one column for
all. Its header is followed by the same `FIELDS` rows for each term. c/call.h has the same codes.
With noise on the coupling there is one more term, which stands for all of it: see `coupling`.
"""

from typing import Any, NamedTuple

import numpy as np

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
from qspin_cli.model.generator import Generator, GeneratorTerm, Rates
from qspin_cli.model.noise import NoiseRealizations
from qspin_cli.model.wave import IdealPulse, Wave

UNITARY, LOSSY, BLOCH = range(3)

# The header. S0 − S1, with any constant level terms, is the sum of its first two rows. The
# populations obey p′ = (FLOW − SLOW_RATE)·p, where the 2 × 2 FLOW has the eigenvalues 0, −RATE_GAP.
SPLITTING, SPLITTING_REST, LEVEL_1, DAMPING, SLOW_RATE, RATE_GAP, FLOW = range(7)
HEADER = FLOW + 4

ROLE, ENVELOPE, CARRIER, AMPLITUDE_RE, AMPLITUDE_IM, FREQUENCY, PHASE = range(7)
CHIRP, CENTER, ORIGIN, WIDTH, DRAG, FIRST, LAST, FIELDS = range(7, 15)

# Roles. A TONE on the level is integrated by its formula, and a LEVEL term on the nodes. Constants
# are in the header, and noise reaches the kernel as a phase: both are ELSEWHERE.
ELSEWHERE, TONE, LEVEL, COUPLING = range(4)
FLAT, RAMP, GAUSSIAN, SECH, SAMPLED, INSTANT = range(6)
NO_CARRIER, COSINE, ROTATING, MIXER = range(4)

# A tone's integral is amplitude/frequency·sin θ. With a phase, past this depth it would be a large
# constant that drowns the rest.
_DEEPEST_TONE = 100

_NOISY_COUPLING = [COUPLING, SAMPLED, NO_CARRIER, 1.0, *[0.0] * 6, 1.0, 0.0, -np.inf, np.inf]


class System(NamedTuple):
    generator: Generator
    mode: int
    table: Reals  # (row, member or 1)
    roles: list[int]  # of the Hamiltonian's terms
    sampled: list[int]  # the terms that reach the kernel as values
    noises: list[NoiseRealizations]  # on the level
    splitting: Parameter
    fastest_rate: Parameter  # of loss or relaxation
    idle_rate: Parameter  # of populations that can rise and fall without a drive, or else 0
    members: int

    @property
    def columns(self) -> int:
        """Of a map. A complex-linear one has two."""
        return 4 if self.mode == BLOCH else 2

    @property
    def cost(self) -> float:
        """Of a panel, against one without loss."""
        return (1.0, 1.7, 4.0)[self.mode]


def compile_system(generator: Generator) -> System:
    """The Schrödinger equation, or with relaxation the Bloch equations."""
    splitting, rest = _exact_sum(generator.S0, -generator.S1)
    rows: list[Any] = []
    roles, sampled, noises, counts = [], [], [], []
    for index, term in enumerate(generator.terms):
        role = COUPLING if index >= len(generator.level) else _role_on_level(term)
        roles.append(role)
        if isinstance(term, NoiseRealizations):
            noises.append(term)
            rows += [0.0] * FIELDS
            continue
        if role == ELSEWHERE:
            splitting, more = _exact_sum(splitting, term.amplitude.real)
            rest = rest + more
        rows += _fields(term, role)
        if rows[ENVELOPE - FIELDS] == SAMPLED:
            sampled.append(index)
            counts.append(getattr(term.envelope, "members", 1))
    if generator.coupling_noise:
        rows += _NOISY_COUPLING
        sampled = sorted({*sampled, *range(len(generator.level), len(roles))})
        counts.append(generator.coupling_noise.members)

    decay, rates = generator.decay, generator.relaxation
    idle: Parameter = 0.0
    if rates is None:
        mode, fastest = LOSSY if largest(decay) else UNITARY, decay
        loss = [decay, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    else:
        mode, loss = BLOCH, _relaxation(rates, decay)
        fastest = larger(loss[0], loss[1] + loss[2])
        idle = (loss[1] + loss[2]) * loss[1] / (loss[1] + 1e-300)
    table = as_table([splitting, rest, generator.S1, *loss, *rows])
    members = max([table.shape[1], *(len(noise.Z) for noise in noises), *counts])
    return System(generator, mode, table, roles, sampled, noises, splitting, fastest, idle, members)


def as_table(rows: list[Any]) -> Reals:
    """Parameters as rows, shape (row, member or 1)."""
    if np.ndarray not in map(type, rows):
        return np.array(rows, float)[:, None]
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


def _fields(wave: Wave, role: int) -> list[Any]:
    envelope, origin, width = wave.envelope, wave.center, 1.0
    if isinstance(envelope, Constant | Square):
        code = INSTANT if isinstance(wave, IdealPulse) else FLAT
    elif isinstance(envelope, Gaussian | Sech):
        code = GAUSSIAN if isinstance(envelope, Gaussian) else SECH
        origin, width = envelope.center, envelope.width  # type: ignore[assignment]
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


def _relaxation(rates: Rates, decay: Parameter) -> list[Parameter]:
    """The header from DAMPING on. The rates of the populations are free of cancellation."""
    down, up, dephasing = rates
    leaving = down + 2 * decay
    gap = ((leaving - up) ** 2 + 4 * up * down) ** 0.5
    slow = smaller(4 * decay * up / (leaving + up + gap + 1e-300), up)
    return [(down + up) / 2 + dephasing + decay, slow, gap, slow - up, down, up, slow - leaving]


def phase_size(system: System, horizon: float) -> Parameter:
    """The size of the numbers that the tones' and the noise's integrals round, up to a time."""
    # Mode k of a noise rounds its angle ω_k·t, which its amplitude a_k/ω_k turns into about a_k·t.
    size: Parameter = sum(noise.deviation * horizon / 2 for noise in system.noises)
    for role, term in zip(system.roles, system.generator.level, strict=False):
        if role == TONE:
            assert isinstance(term, Wave)
            depth = modulus(term.amplitude) / modulus(term.frequency)
            if largest(term.phase):
                size = size + depth * (1 + modulus(term.phase))
            else:
                size = size + smaller(depth, modulus(term.amplitude) * horizon)
    return size
