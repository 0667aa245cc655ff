"""The engine for a sequence in blocks: any number of repeats at the cost of one.

With M the map of one repeat, the map after k of them and a rest r is U(r)·M^k. The error of M
enters k times.
"""

from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import composed, identity
from qspin_cli.engine.plan import Plan, plan
from qspin_cli.engine.propagate import Propagator, in_order
from qspin_cli.engine.sweep import WORST, Wanted, sweep
from qspin_cli.engine.system import System, compile_system
from qspin_cli.evolution.powers import periods_remembered, powered
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals, highest
from qspin_cli.model.wave import EARLY, Block, IdealPulse


class Passage(NamedTuple):
    """How a run goes through a block: some whole repeats, and a part of one more."""

    block: Block
    system: System
    panels: Plan  # of one repeat
    entry: Complexes  # (2, column, 1, 1): the map up to the block
    monodromy: Complexes  # the same shape: the map of one repeat
    whole: int  # the number of whole repeats
    rest: float  # the time spent in the one after them


def _split(block: Block, times: Reals, slack: Reals) -> tuple[Reals, Reals]:
    """Whole repeats, and the rest. An ideal pulse that is due within the slack is over."""
    since = np.maximum(times - block.start, 0.0)
    whole, rest = np.divmod(since, block.length) if block.length else (0 * since + 1, 0 * since)
    wraps = rest + slack >= block.length
    whole, rest = np.minimum(whole + wraps, block.count), np.where(wraps, 0.0, rest)
    for wave in block.generator.coupling:
        if isinstance(wave, IdealPulse):
            first, last = wave.window
            rest = np.where((first <= rest + slack) & (rest < last), last, rest)
    return whole, np.where(whole < block.count, rest, 0.0)


def through_blocks(
    blocks: tuple[Block, ...], times: Reals, tolerance: float
) -> tuple[Propagator, list[Passage]]:
    """The maps from the start of the first block to the times, and the way through each block."""
    starts, last = np.array([block.start for block in blocks]), float(times.max())
    slack = EARLY * np.spacing(np.maximum(np.abs(times), abs(starts[0])))
    owner = np.where(times > starts[0], starts.searchsorted(times + slack, "right") - 1, -1)
    columns = 2 if blocks[0].generator.relaxation is None else 4
    so_far = identity(columns)[:, :, None, None]
    U, error, passages = so_far.repeat(len(times), axis=2), 0.0, []
    for index, block in enumerate(blocks[: owner.max() + 1]):
        own, system = owner == index, compile_system(block.generator)
        counts, rests = _split(block, times[own], slack[own])
        whole, rest = block.count, 0.0
        if index == owner.max():
            whole, rest = int(counts[times[own].argmax()]), float(rests[times[own].argmax()])
        stop = block.stop if whole else float(rests.max())
        # Every error of a repeat is multiplied, so it is worked to the last bit.
        panels = plan(system, 0.0, stop, ROUNDOFF if whole > 1 else tolerance / len(blocks))
        ascending, as_asked = in_order(np.append(np.minimum(rests, stop), stop))
        swept = sweep(system, panels, ascending, (), Wanted(maps=1))
        maps = swept.maps[:, as_asked].transpose(2, 3, 1, 0)
        monodromy = maps[:, :, -1:]
        entering = powered(system, monodromy, so_far, np.append(counts, float(whole)))
        U[:, :, own] = composed(maps[:, :, :-1], entering[:, :, :-1])
        passages.append(Passage(block, system, panels, so_far, monodromy, whole, rest))
        so_far = entering[:, :, -1:]
        remembered = periods_remembered(system, monodromy, whole)
        error += swept.error[0] + remembered * (swept.end_error[0] + whole * block.slip)
        # The rounding of a repeat's length adds up, and moves the steps against the output times.
        error += 2 * ROUNDOFF * max(abs(last), abs(starts[0])) * highest(panels.rate)
    return Propagator(U, np.fmin([error], WORST)), passages
