"""How much the ODE check may do, and how that is shared out."""

import time
from importlib import import_module

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check.integrator import Solution
from qspin_cli.check.states import coordinates
from qspin_cli.engine.propagate import propagate
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Generator
from qspin_cli.noise.realizations import Realizations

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


# The engine's answers, in the form in which the ODE check compares them.


def coefficients(case: Case, realizations: range) -> Reals | None:
    """Z of these realizations, or None without noise."""
    return Realizations(case).coefficients(realizations) if case.noise else None


def generator(case: Case, Z: Reals | None) -> Generator:
    """The case's Hamiltonian, as a batch over any realizations."""
    return case.generator() if Z is None else Realizations(case).generator(Z)


def takes_powers(case: Case) -> bool:
    """Whether the engine found a sequence too long to go through. The check then does too."""
    return bool(case.sequence and case.generator().blocks)


def engine_maps(case: Case, Z: Reals | None, times: Reals, start: float | None = None) -> Solution:
    """The engine's U or channel, by default from the first of the times."""
    start = float(times[0]) if start is None else start
    found = propagate(generator(case, Z), start, times, case.tolerance)
    error = np.full(len(times), found.error.max())
    if not case.is_mixed:
        return Solution(times, found.U, error)
    levels, coherence = found.U  # the columns come from ρ00, ρ11, Re ρ01 and Im ρ01
    rho = np.array([[levels.real, coherence], [coherence.conj(), levels.imag]])
    zero, one, real, imaginary = coordinates(rho).real.swapaxes(0, 1)
    return Solution(times, np.stack([zero + one, real, -imaginary, zero - one], 1) / 2, 2 * error)
