"""The Python interface. Nothing here prints or writes."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qspin_cli.analysis.designs import Fit, Optimum
from qspin_cli.analysis.results import Scan, Trace
from qspin_cli.jobs.prepare import prepare
from qspin_cli.running.gathering import COMPARE_MODES, gather_results, run_alone
from qspin_cli.running.pools import process_pool
from qspin_cli.running.runner import Runner, tasks_of
from qspin_cli.spec.case import Case
from qspin_cli.spec.case_files import CaseFile
from qspin_cli.spec.problems import InputError, Problems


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


def optimize(case: Case, *, compare: str = "none", workers: int = 1) -> Optimum:
    """Varies the keys under the case's `optimize`, to reach its `target` at the last time.

        table = {"shape": "table", "interpolation": "step", "dt": 0.5, "samples": [0.1] * 10}
        case = Case(coupling=[table], time={"stop": 5}, target={"state": [0, 1]},
                    optimize={"vary": {"coupling.0.samples": [-1, 1]}})
        best = optimize(case)  # best.infidelity, best.values, best.case, best.trace

    The options are those of `solve`; restarts use the workers. After Ctrl-C it returns the best so
    far. Look at `result.converged` and `result.warnings`.
    """
    from qspin_cli.design.optimizing import Optimizer

    _check_arguments(case, compare)
    with process_pool(workers) as pool:
        return Optimizer(case).run(compare, pool)


def fit(
    case: Case,
    data: Any,
    vary: str | Iterable[str] | Mapping[str, Any],
    *,
    contrast: bool = False,
    search: bool = True,
    compare: str = "none",
) -> Fit:
    """Fits ρ11 to data by least squares. The case holds the first guess.

        found = fit(case, {"t": t, "P": P, "sigma": 0.02}, vary={"g": None, "S1": (0.9, 1.1)})
        found.values["g"], found.errors["g"], found.chi2, found.dof

    `data` is a file, or columns by name: `t` or a key, `P`, and optionally `sigma`. `vary` lists
    keys, or maps them to their bounds. `contrast` also fits offset + scale·ρ11. Without `search`
    it only refines the guess. Look at `result.warnings`.
    """
    from qspin_cli.design.fitting import Fitter
    from qspin_cli.spec.design import read_vary
    from qspin_cli.spec.measurements import read_measurements, sheet_of_data

    _check_arguments(case, compare)
    problems = Problems()
    with problems.under("vary"):
        keys = read_vary(vary if isinstance(vary, str | Mapping) else list(vary))
    problems.raise_any()
    measured = read_measurements(sheet_of_data(data), case.parameters or ())
    return Fitter(case, measured, keys, contrast).run(compare, search)


def _check_arguments(case: Case, compare: str) -> None:
    if not isinstance(case, Case):
        raise TypeError(
            f"expected a Case, not {type(case).__name__}; load(path) returns cases by name, and"
            " Case(**keys) builds one"
        )
    if compare not in COMPARE_MODES:
        raise InputError(
            f"compare: expected one of {', '.join(COMPARE_MODES)}, but found {compare!r}"
        )


def _run(case: Case, compare: str, workers: int) -> Trace | Scan:
    _check_arguments(case, compare)
    job = prepare(case)
    if workers <= 1:
        return run_alone(job, compare)
    with process_pool(workers) as pool:
        runner = Runner([job], pool, tasks_of([job.chunks]) if job.chunks > 1 else None)
        return gather_results([job], runner, compare)[0]
