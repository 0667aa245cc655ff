"""What the checks of traces and of scans share: the budget, the engine's maps, and the verdict."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check import steady
from qspin_cli.check.integrator import Solution
from qspin_cli.check.states import coordinates
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.verdicts import Difference, Values, held_to
from qspin_cli.check.windows import thinned
from qspin_cli.engine.propagate import propagate
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Generator
from qspin_cli.noise.realizations import Realizations
from qspin_cli.observe.results import Correlation, Emission

# The work that one case may take, unless all of it is asked for. The unit is `WindowPlan.work`.
BUDGET = 500_000

# An item takes about a third of a second. A worker must first import SciPy's integrator, so work of
# less than a second or so stays here.
ITEM, WORTH_SPREADING = 80_000, 300_000


# The values of a curve that are checked, beside its highest, unless everything is asked for.
_SAMPLE_VALUES = 33


# How the check finds a curve of a steady state, at some abscissae and within a budget.
Curve = Callable[[CheckedSystem, Reals, float], Values | None]


def clock() -> float:
    """The time at which a check begins, which leaves out the slow import of its integrator."""
    import_module("scipy.integrate")
    return time.perf_counter()


def budget_for(parts: int, full: bool) -> float:
    """The budget of each of so many parts of a check."""
    return math.inf if full else BUDGET / parts


def if_worth(spread: Spread, work: float) -> Spread:
    """The workers' `Spread` if so much work repays them, and else that of this process."""
    return spread if work > WORTH_SPREADING else serially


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


class Finding(NamedTuple):
    """One part of a result, held against the check."""

    name: str  # as in "g2 differs by ..."
    difference: Difference | None  # None if the check could not reach it
    covered: str = ""  # in words; empty if that goes without saying


def spectra_findings(
    case: Case, g2: Correlation | None, emission: Emission | None, budget: float
) -> Iterator[Finding]:
    """Checks the g² and the emission spectrum of one steady state, within the budget for each."""
    most = _SAMPLE_VALUES if budget < math.inf else None

    def finding(name: str, method: Curve, x: Reals, y: Reals, error: float) -> Finding:
        index = np.union1d(thinned(np.arange(len(x)), most or len(x)), y.argmax())
        ours = method(CheckedSystem(case), x[index], budget)
        difference = held_to(np.abs(ours.value - y[index]), ours.error + error) if ours else None
        return Finding(name, difference, f"{len(index):,} of {len(x):,} values of {name}")

    if g2:
        yield finding("g2", steady.g2, g2.tau, g2.value, g2.error_estimate)
    if light := emission:
        x, y = light.frequency, light.spectrum
        yield finding("emission", steady.emission, x, y, light.error_estimate)


def coverage(findings: Sequence[Finding], partly: bool) -> str:
    """What was checked and what was not, in words that follow "the ODE check covered"."""
    covered = [each.covered for each in findings if each.difference and each.covered]
    text = ", ".join(covered) or "nothing"
    if missed := [each.name for each in findings if not each.difference]:
        text += f", {'but' if covered else 'and'} not {' or '.join(missed)}"
    return text + (", so the run is only partly checked" if partly else "")


def disagreements(findings: Sequence[Finding]) -> list[str]:
    """The warning for the first finding that disagrees, if there is one."""
    return [
        f"the ODE check disagrees: {name} differs by {difference.found:.1e}, where the two error"
        f" estimates allow {difference.allowed:.1e}; do not trust this result"
        for name, difference, _ in findings
        if difference and not difference.agrees
    ][:1]
