"""Whether a generator repeats, and how soon.

It does if all its terms, the rates of its losses among them, go on for ever at frequencies whose
ratios are those of small whole numbers. The period is then 2π over their greatest common divisor.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qspin_cli.maths.angles import low_ratios
from qspin_cli.maths.arrays import Integers, Parameter, Reals
from qspin_cli.maths.formulas.period import TAU
from qspin_cli.model.formula import Formula
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave

# Two tones count as commensurate if their common period holds at most this many cycles of each.
MOST_CYCLES = 512


@dataclass(frozen=True)
class Period:
    """The time after which a generator repeats, and how exactly it does so."""

    length: float  # inf if it is constant
    slip: float = 0.0  # how far the tones, as doubles, are from their exact ratio (a frequency)


def why_never_periodic(generator: Generator) -> str | None:
    """The kind of term that rules a period out, if there is one."""
    if generator.mistiming or generator.blocks:
        return "a sequence"
    for term in generator.terms:
        if not isinstance(term, Wave):
            return "noise"
        if isinstance(term.envelope, Formula) and term.envelope.period is None:
            return "a formula that has no 'period'"
        if term.repeating_frequencies is None:
            return "a pulse, sweep or table"
    return None


def _frequencies(generator: Generator) -> Reals:
    """The terms' frequencies, shape (frequency, member or 1). One that does not act has 0."""
    rows: list[Parameter] = [0.0]
    for term in generator.terms:
        assert isinstance(term, Wave) and term.repeating_frequencies is not None
        rows += [np.abs(f) * np.not_equal(term.amplitude, 0) for f in term.repeating_frequencies]
    return np.array(np.broadcast_arrays(*rows), float).reshape(len(rows), -1)


def _ratios(frequencies: Reals) -> tuple[Reals, Integers, Integers]:
    """The lowest frequency above 0, and each as p/q times that. q is 0 if there is no ratio."""
    lowest = frequencies.min(axis=0, where=frequencies > 0, initial=math.inf)
    p, q = (frequencies > 0).astype(np.int64), np.ones(frequencies.shape, np.int64)
    if (higher := frequencies > lowest).any():
        p[higher], q[higher] = low_ratios((frequencies / lowest)[higher], MOST_CYCLES)
    return lowest, p, q


def periods(generator: Generator) -> Reals:
    """Each member's period, shape (member or 1,): inf if it is constant, NaN if it has none."""
    if why_never_periodic(generator):
        return np.full(1, math.nan)
    lowest, _, q = _ratios(_frequencies(generator))
    cycles = np.ones(len(lowest), np.int64)
    for row in q[(q != 1).any(axis=1)]:
        cycles = np.lcm(cycles, row)
        cycles[cycles > MOST_CYCLES] = 0
    lengths = np.where(cycles > 0, math.tau * cycles / lowest, math.nan)
    return np.where(lowest == math.inf, math.inf, lengths)


def find_period(generator: Generator) -> Period | None:
    """The period of a single generator, if it has one."""
    length = float(periods(generator)[0])
    if not length < math.inf:
        return None if math.isnan(length) else Period(length)
    frequencies = _frequencies(generator)
    (lowest,), p, q = _ratios(frequencies)
    exact, slip = _exact_frequencies(generator)
    base = exact[int((frequencies == lowest).argmax())]
    for frequency, a, b in zip(exact, p.flat, q.flat, strict=True):
        slip += float(abs(frequency - base * Fraction(int(a), int(b))))
    if base != lowest:
        length = float(TAU * math.lcm(*q.ravel().tolist()) / base)
    return Period(length, slip)


def _exact_frequencies(generator: Generator) -> tuple[list[Fraction], float]:
    """The `_frequencies` of one generator, with those of its formulas' true periods.

    Also gives the slip of the phases within those formulas.
    """
    exact, slip, last = [Fraction(f) for f in _frequencies(generator).flat], 0.0, 0
    for term in generator.terms:
        assert isinstance(term, Wave) and term.repeating_frequencies is not None
        last += len(term.repeating_frequencies)
        if isinstance(formula := term.envelope, Formula) and exact[last]:
            period, (excess, spread) = np.asarray(formula.period).item(0), formula.excess[:, 0]
            exact[last] = TAU / (Fraction(period) + Fraction(excess))
            if spread:  # it counts for each radian by which the formula varies
                rate = float(np.max(formula.bounds(0.0, period).bandwidth))
                slip += float(spread / period * max(rate, math.tau / period))
    return exact, slip
