"""The Python interface. Nothing here prints or writes."""

import os
from pathlib import Path

from qspin_cli.analysis.results import Scan, Trace
from qspin_cli.jobs.prepare import prepare
from qspin_cli.running.gathering import COMPARE_MODES, gather_results, run_alone
from qspin_cli.running.pools import process_pool
from qspin_cli.running.runner import Runner, tasks_of
from qspin_cli.spec.case import Case
from qspin_cli.spec.files import CaseFile
from qspin_cli.spec.problems import InputError


def load(path: str | os.PathLike[str]) -> dict[str, Case]:
    """The cases of a case file, by name. Raises InputError with all that is wrong in it."""
    return CaseFile.read(Path(path)).build()


def solve(case: Case, *, compare: str = "none", workers: int = 1) -> Trace:
    """The time trace of a case.

    `compare` is "none", "auto" or "full", as on the command line; the check's verdict is in
    `result.ode`. `workers` is the most processes to use. Look at `result.warnings`.
    """
    if isinstance(case, Case) and case.scan:
        raise InputError(
            f"case {case.name!r} is a scan; call scan(case), or drop its scan with"
            " dataclasses.replace"
        )
    result = _run(case, compare, workers)
    assert isinstance(result, Trace)
    return result


def scan(case: Case, *, compare: str = "none", workers: int = 1) -> Scan:
    """The scan of a case. The options are those of `solve`."""
    if isinstance(case, Case) and not case.scan:
        raise InputError(
            f"case {case.name!r} has no scan; give it one, as in scan={{'omega0': '0.2:1.2:500'}}"
        )
    result = _run(case, compare, workers)
    assert isinstance(result, Scan)
    return result


def _run(case: Case, compare: str, workers: int) -> Trace | Scan:
    if not isinstance(case, Case):
        raise TypeError(
            f"expected a Case, not {type(case).__name__}; load(path) returns cases by name, and"
            " Case(**keys) builds one"
        )
    if compare not in COMPARE_MODES:
        raise InputError(
            f"compare: expected one of {', '.join(COMPARE_MODES)}, but found {compare!r}"
        )
    job = prepare(case)
    if workers <= 1:
        return run_alone(job, compare)
    with process_pool(workers) as pool:
        runner = Runner([job], pool, tasks_of([job.chunks]) if job.chunks > 1 else None)
        return gather_results([job], runner, compare)[0]
