"""A long trace as windows of time, which are independent chunks.

Each window gives U from its own start, and their product is the whole. The peak of ΔE depends on
the state that enters a window, so it takes a second pass, once all of them are known.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import applied, composed, identity
from qspin_cli.engine.plan import Plan, plan
from qspin_cli.engine.sweep import NO_TIMES, WORST, Progress, Wanted, sweep
from qspin_cli.engine.system import System
from qspin_cli.evolution.mean_peak import first_highest
from qspin_cli.jobs.job import Spread
from qspin_cli.jobs.parts import TracePart, WindowPart, WindowPeak
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.observe.observables import energy_probe

# A window takes about a third of a second. Fewer than this many would not repay the second pass.
NODES_PER_WINDOW = 2**25
_FEWEST = 8


class TraceWindows(NamedTuple):
    """The panels of a `whole` run, cut into `count` windows."""

    system: System
    whole: Plan
    count: int  # type: ignore[assignment]

    @classmethod
    def if_long(cls, system: System, whole: Plan) -> "TraceWindows | None":
        count = int(system.cost * whole.nodes // NODES_PER_WINDOW)
        return cls(system, whole, count) if count >= _FEWEST else None

    def _span(self, window: int) -> list[float]:
        """A window's start and stop. All windows have the same number of panels."""
        panels = [float(k * self.whole.panels // self.count) for k in (window, window + 1)]
        return np.interp(panels, self.whole.firsts, self.whole.knots[:, 0]).tolist()

    def compute(self, window: int, times: Reals, progress: Progress) -> WindowPart:
        """U from the window's start to its ascending output times, and last to its end."""
        (start, stop), tolerance = self._span(window), self.whole.tolerance
        within = times[(times <= stop) & (times > start if window else True)]
        panels = plan(self.system, start, stop, tolerance / (2 * self.count), inside=tolerance / 2)
        ascending = np.append(np.sort(within), stop)[:, None]
        swept = sweep(self.system, panels, ascending, (), Wanted(maps=1), progress)
        return {
            "U": swept.maps[0].transpose(1, 2, 0),
            "error": np.append(swept.error, swept.end_error),
        }

    def joined(
        self, parts: Sequence[WindowPart], times: Reals, initial: Complexes, spread: Spread
    ) -> TracePart:
        """What a single chunk for the whole run would have held."""
        so_far, pieces, entering = identity(self.system.columns), [], []
        for window, part in enumerate(parts):
            entering.append((window, applied(so_far, initial)))
            U = composed(part["U"], so_far[:, :, None])
            pieces.append(U[:, :, :-1])
            so_far = U[:, :, -1]
        within, at_end = np.array([part["error"] for part in parts]).T
        peaks = np.array([found["peak"] for found in spread(partial(_peak, self), entering)])
        return {
            "U": np.concatenate(pieces, axis=2)[:, :, np.argsort(np.argsort(times))],
            "error": np.fmin([at_end.sum() + (within - at_end).max()], WORST),
            "peak": np.array(first_highest(*peaks.T)),
        }


def _peak(windows: TraceWindows, entering: tuple[int, Complexes]) -> WindowPeak:
    """The peak of ΔE in one window, given its number and the state that enters it."""
    system, (window, state) = windows.system, entering
    start, stop = windows._span(window)
    panels = plan(system, start, stop, windows.whole.tolerance)
    swept = sweep(system, panels, NO_TIMES, [energy_probe(system.generator, state)], Wanted())
    return {"peak": np.append(swept.peaks, swept.peak_times)}
