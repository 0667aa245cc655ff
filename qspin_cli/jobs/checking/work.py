"""What the checks of traces and of scans share: the budget, and the engine's own answers."""

import math

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.noise import Source
from qspin_cli.case.timeline import count_steps
from qspin_cli.check.averages import typical_members
from qspin_cli.check.baths import Spectrum
from qspin_cli.check.envelopes import BellEnvelope
from qspin_cli.check.floquet import has_floquet_baths, panels_of_modes
from qspin_cli.check.integrator import Solution
from qspin_cli.check.matrices import gap
from qspin_cli.check.noise_sum import SPECTRA
from qspin_cli.check.states import coordinates
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import ANGLE, WindowPlan
from qspin_cli.evolution import Strategy, Walk, evolve
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals
from qspin_cli.model.generator import Generator
from qspin_cli.noise.realizations import Realizations

# The work that one case may take, unless all of it is asked for. The unit is `WindowPlan.work`.
BUDGET = 500_000

# An item takes about a third of a second. A worker must first start, so work of less than a second
# or so stays here.
ITEM, WORTH_SPREADING = 80_000, 300_000

# The points of a scan that are checked, unless everything is asked for.
SAMPLE_POINTS = 6

# For the forecast, as measured: a unit of work; and the work of setting up a run, of reading a step
# of a sequence, and of a run that is sampled for its maximum.
_SECONDS_PER_WORK, _OVERHEAD, _WORK_PER_STEP, _SAMPLED_RUN = 2e-6, 1000, 150, 10_000.0
# A run under a Floquet bath takes so many times as long as its U.
_FLOQUET_BATH = 15


def _solvers_modes(source: Source, duration: float) -> tuple[Reals, Complexes]:
    found = source.expansion(duration)
    return found.frequencies, np.asarray(found.weights * np.where(found.odd, -1j, 1), complex)


# The spectra whose modes the check is lent, and verifies.
OWN_SPECTRA = ("formula", "table")
SPECTRA.update(dict.fromkeys(OWN_SPECTRA, _solvers_modes))


def budget_for(parts: int, full: bool) -> float:
    """The budget of each of so many parts of a check."""
    return math.inf if full else BUDGET / parts


def check_seconds(case: Case, full: bool) -> float:
    """A rough forecast of a case's check on one core, from the windows of one run."""
    if why_unchecked(case, full):
        return 0.0
    point = case.corners()[-1].at(noise=None)
    steps = 0.0 if takes_powers(point) else count_steps(point.sequence)
    run = _SAMPLED_RUN
    if point.stop is not None:
        times = np.unique([point.start, point.stop])
        system = CheckedSystem(point, as_U=has_floquet_baths(case), steps=((), point.start))
        run = WindowPlan(system, times).work * (_FLOQUET_BATH if has_floquet_baths(case) else 1)
        turns = abs(point.S1 - point.S0) * (point.stop - point.start) / ANGLE
        run += steps and _WORK_PER_STEP * steps + turns
    runs = case.noise.count if case.noise else 1
    run = typical_members(case) * (run + _OVERHEAD) if case.average else run
    slopes = 7 * len(case.derivatives) * (_OVERHEAD + runs * run)
    if case.scan:
        points = math.prod(case.scan.shape)
        points = points if full else min(points, SAMPLE_POINTS)
        amounts = [points * (_OVERHEAD + max(run, min(20 * run, _SAMPLED_RUN))), points * slopes]
    else:
        run = (run + (case.time.points if case.time else 0)) * (2 if case.noise else 1)
        amounts = [runs * run if full else max(run, min(runs * run, BUDGET / 10)), slopes]
    budget = budget_for(1, full)
    return _SECONDS_PER_WORK * (_OVERHEAD + sum(min(amount, budget) for amount in amounts))


def _has_no_basis(point: Case) -> bool:
    """Whether a bath acts where the eigenbasis depends on where a pulse's tail is cut off."""
    if point.stop is None or not any(Spectrum(bath).zero for bath in point.baths):
        return False
    steps = ((), point.start) if takes_powers(point) else None
    system = CheckedSystem(point.at(noise=None), as_U=True, steps=steps)
    ends = [
        end
        for drive in system.H.drives
        if isinstance(drive.envelope, BellEnvelope)
        for end in drive.envelope.cuts[[0, -1]]
        if max(point.start, drive.cuts[0]) <= end <= min(point.stop, drive.cuts[-1])
    ]
    return bool(ends and gap(system.H.at(np.array(ends))).min() < ROUNDOFF * system.energy)


def why_unchecked(case: Case, full: bool) -> str | None:
    """A note for a case whose baths the check cannot follow, and so must not judge."""
    points = case.corners() if case.baths else []
    if not has_floquet_baths(case):
        if any(map(_has_no_basis, points)):
            return (
                "the ODE check cannot follow a bath where the gap is only the far tail of a pulse,"
                " so this result is unchecked"
            )
    elif not full and max(panels_of_modes(point).work for point in points) > BUDGET:
        return (
            "the Floquet modes are beyond the ODE check's budget, so this result is unchecked;"
            " --compare full has none"
        )
    return None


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


def engine_maps(
    case: Case,
    Z: Reals | None,
    times: Reals,
    start: float | None = None,
    strategy: Strategy | None = Walk,
) -> Solution:
    """The engine's U or channel, by default from the first of the times."""
    start = float(times[0]) if start is None else start
    evolution = evolve(
        generator(case, Z), start, float(times[-1]), case.tolerance, strategy, len(times)
    )
    found = evolution.at(times)
    error = np.full(len(times), np.max(found.error))
    if not case.is_mixed:
        return Solution(times, found.values, error)
    levels, coherence = found.values  # the columns come from ρ00, ρ11, Re ρ01 and Im ρ01
    rho = np.array([[levels.real, coherence], [coherence.conj(), levels.imag]])
    zero, one, real, imaginary = coordinates(rho).real.swapaxes(0, 1)
    return Solution(times, np.stack([zero + one, real, -imaginary, zero - one], 1) / 2, 2 * error)
