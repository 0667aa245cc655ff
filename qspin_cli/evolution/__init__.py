"""The evolution: from a `Generator` and a span of time to maps, peaks, integrals and derivatives.

    evolution = evolve(generator, start, stop, tolerance)
    evolution.at(times).values      # U, or the map of ρ

This is the only way to the engine. `evolve` chooses among the strategies:

| Strategy  | Goes through the time                                            |
|-----------|------------------------------------------------------------------|
| `Walk`    | Panel by panel. It takes batches, and the others are built on it |
| `Windows` | The same, in windows that separate processes can take            |
| `Periods` | By powers of the map of one period                               |
| `Strides` | By the maps of many fast periods, where the rest of H is smooth  |
| `Repeats` | By powers of each repeated block of a sequence                   |
| `Secular` | In closed form, under baths in the Floquet basis                 |

Maps have one layout, (2, column, time, member), which `engine/maps.py` explains. They are U while a
pure state stays pure. If they are a `Dual`, its slope has an axis over the keys in front.
"""

from qspin_cli.engine.flows import Flow
from qspin_cli.evolution.repetition import Periods, Repeats
from qspin_cli.evolution.secular import Secular, in_floquet_basis
from qspin_cli.evolution.strides import Strides
from qspin_cli.evolution.walk import Evolution, Walk, Windows
from qspin_cli.maths.arrays import Parameter
from qspin_cli.model.generator import Generator

__all__ = [
    "Evolution",
    "Flow",
    "Periods",
    "Repeats",
    "Strategy",
    "Strides",
    "Walk",
    "Windows",
    "evolve",
]

Strategy = type[Walk] | type[Periods] | type[Strides]


def evolve(
    generator: Generator,
    start: Parameter,
    stop: Parameter,
    tolerance: float,
    strategy: Strategy | None = None,
    outputs: int | None = None,
    sure_peaks: bool = False,
) -> Evolution:
    """The solution of Y′ = A(t)·Y from Y(start) = 1 up to `stop`, by the cheapest strategy.

    This only plans the work. Any number of the generator, and either time, may be a batch. A
    `strategy` overrules the choice, except that a sequence in blocks has only `Repeats`, and a
    bath in the Floquet basis only `Secular`.

    Whether `Strides` pay depends on the number of `outputs`, so they are considered only if that is
    given. They cannot give flows. With `sure_peaks`, no strategy is taken that may sample a peak.
    """
    if in_floquet_basis(generator):
        return Secular(generator, start, stop, tolerance)
    if generator.blocks:
        return Repeats(generator, float(stop), tolerance)
    if strategy:
        return strategy(generator, start, stop, tolerance)
    walk = Walk(generator, start, stop, tolerance)
    loses = generator.columns == 4 or generator.decays
    if not (sure_peaks and loses) and (periods := Periods.if_faster(walk, outputs or 0)):
        return periods
    if outputs is not None and (strides := Strides.if_faster(walk, outputs, sure_peaks)):
        return strides
    return walk if sure_peaks else Windows.if_long(walk) or walk
