"""How much the ODE check may do, and how that is shared out."""

import time
from importlib import import_module

from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.spreading import Spread, serially

# The work that one case may take, unless all of it is asked for. The unit is `WindowPlan.work`.
BUDGET = 500_000

# An item takes about a third of a second. A worker must first import SciPy's integrator, so work of
# less than a second or so stays here.
ITEM, WORTH_SPREADING = 80_000, 300_000


PARTLY = ", so the run is only partly checked"


def clock() -> float:
    """The time at which a check begins, which leaves out the slow import of its integrator."""
    import_module("scipy.integrate")
    return time.perf_counter()


def share(progress: Progress, first: int, count: int, total: int) -> Progress:
    """Reports on `count` items from the `first` on, as a fraction of the `total`."""
    return lambda fraction: progress((first + fraction * count) / total)


def if_worth(spread: Spread, work: float) -> Spread:
    """The workers' `Spread` if so much work repays them, and else that of this process."""
    return spread if work > WORTH_SPREADING else serially
