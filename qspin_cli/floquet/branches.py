"""Keeps the unfolded quasi-energies of a scan on one branch.

ε is defined up to its sign and whole frequencies of the drive. A point by itself takes the branch
from the winding of its mode, which may slip close to a narrow resonance. That shows as a short run
of points between two steps of about a whole frequency. A step across an avoided crossing is
smaller, and stays.
"""

from itertools import pairwise

import numpy as np

from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave

# In units of the slowest tone: the least step that is a slip, and how near to its neighbours'
# line a run must come to be moved (empirical).
_SLIP, _FIT = 0.4, 0.15

_HARMONICS = np.arange(-6, 7)


def slowest_tones(generator: Generator, members: int) -> Reals:
    """The lowest frequency on the level and on the coupling, (2, member). It is 0 without one."""
    tones = np.full((2, members), np.inf)
    for row, terms in zip(tones, (generator.level, generator.coupling), strict=True):
        for term in terms:
            for frequency in (isinstance(term, Wave) and term.repeating_frequencies) or ():
                np.minimum(row, np.where(frequency, np.abs(frequency), np.inf), out=row)
    return np.where(tones < np.inf, tones, 0.0)


def on_one_branch(energy: Reals, tones: Reals) -> Reals:
    """The quasi-energies of a grid without their slips. `tones` has the shape (2, *grid)."""
    energy = energy.copy()
    for axis in range(energy.ndim):
        lines, own = np.moveaxis(energy, axis, -1), np.moveaxis(tones, axis + 1, -1)
        slips = (
            np.abs(np.diff(lines))
            > _SLIP * np.where(own.all(axis=0), own.min(axis=0), np.inf)[..., 1:]
        )
        for index in map(tuple, np.argwhere(slips.sum(axis=-1) > 1)):
            _mend(lines[index], own[:, *index], np.flatnonzero(slips[index]).tolist())
    return energy


def _mend(line: Reals, tones: Reals, slips: list[int]) -> None:
    """Moves each run between two slips onto the line between its neighbours, if it fits."""
    n, m = (x.ravel() for x in np.meshgrid(_HARMONICS, _HARMONICS))
    order = np.tile(abs(n) + abs(m), 2)
    mended = -1
    for before, last in pairwise(slips):
        run, unit = slice(before + 1, last + 1), tones[:, before + 1].min()
        wanted = np.linspace(line[before], line[last + 1], last - before + 2)[1:-1, None]
        off = np.abs(line[run] - wanted[:, 0]).min()
        apart = abs(line[last + 1] - line[before])
        if before <= mended or off < max(_SLIP * unit, apart):
            continue
        shifts = tones[0, run, None] * n + tones[1, run, None] * m
        copies = np.hstack([shifts + line[run, None], shifts - line[run, None]])
        misses = np.abs(copies - wanted) / unit + 0.01 * order  # the lowest order that fits
        if (misses.min(axis=1) < _FIT).all():
            line[run] = np.abs(np.take_along_axis(copies, misses.argmin(axis=1)[:, None], 1)[:, 0])
            mended = last
