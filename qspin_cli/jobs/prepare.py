"""From a case to its job."""

from typing import Any

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.jobs.job import Job
from qspin_cli.jobs.trace import TraceJob
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.noise.realizations import with_seed_and_modes
from qspin_cli.observe.results import Scan, Trace

AnyJob = Job[Any, Trace | Scan]


def prepare(case: Case, seed: int | None = None) -> AnyJob:
    """The job of a case, with no real work done. Raises InputError if it cannot be done."""
    if case.is_only_for_a_fit:
        message = "is missing; add 'time: {stop: 60}' or a 'scan', or run 'qspin fit' on its 'data'"
        raise InputError(Problem(message, ("time",)))
    try:
        case = with_seed_and_modes(case, seed)
        # A trace starts sooner without these imports.
        if case.scan:
            from qspin_cli.jobs.scan import ScanJob

            return ScanJob(case)
        if case.noise:
            from qspin_cli.jobs.ensemble import EnsembleJob

            return EnsembleJob(case)
        return TraceJob(case)
    except Fault as fault:  # a limit that shows only once the route through time is chosen
        raise InputError(Problem(str(fault), ("time",))) from None
