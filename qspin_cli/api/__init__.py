"""The Python interface. Nothing here prints or writes, unless it is asked to."""

import os
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from qspin_cli.api.results import Fit, Optimum, Scan, Trace, U, as_a_whole, usable
from qspin_cli.case.case import Case
from qspin_cli.case.files import CaseFile
from qspin_cli.case.problems import InputError, Problems
from qspin_cli.jobs.prepare import prepare
from qspin_cli.observe import results, searches
from qspin_cli.running.pools import process_pool
from qspin_cli.running.runner import (
    COMPARE_MODES,
    Reporter,
    Runner,
    gather_results,
    run_alone,
    tasks_of,
)

_PUBLIC: dict[type, type[Trace | Scan | Optimum | Fit]] = {
    results.Trace: Trace,
    results.Scan: Scan,
    searches.Optimum: Optimum,
    searches.Fit: Fit,
}


def load(path: str | os.PathLike[str]) -> dict[str, Case]:
    """The cases of a case file, by name. Raises InputError with all that is wrong in it.

    >>> from pathlib import Path
    >>> _ = Path("rabi.yaml").write_text("{g: 0.1, omega: 1, time: {stop: 60}}")
    >>> load("rabi.yaml")["rabi"].g
    0.1
    """
    return CaseFile.read(Path(path)).build()


def read(path: str | os.PathLike[str]) -> dict[str, Trace | Scan | Optimum | Fit]:
    """The results in a result file, by the names of their cases. Any release may have written it.

    Each case of a joint fit has, as its `whole`, what `fit` returned for all of them.

    >>> trace = solve(Case(name="rabi", g=0.1, omega=1, time={"stop": 60}))
    >>> trace.save("rabi.h5")
    >>> read("rabi.h5")["rabi"] == trace
    True
    """
    from qspin_cli.storage.result_files import read_results
    from qspin_cli.storage.stored_case import StoredCase

    found: dict[str, Trace | Scan | Optimum | Fit] = {}
    for stored in read_results(Path(path)):
        result, source = stored.result, (stored.name, stored.spec)
        if isinstance(result, searches.Optimum | searches.Fit):
            result = replace(result, case=StoredCase(stored.spec).case)
        found[stored.name] = usable(_PUBLIC[type(result)], result, source)
    if parts := {name: x for name, x in found.items() if isinstance(x, Fit) and x.joined}:
        as_a_whole(parts)
    return found


def solve(case: Case, *, compare: str = "none", workers: int = 1, progress: bool = False) -> Trace:
    """Solves i·dU/dt = H(t)·U for a case, and returns its `Trace`.

    H is the paper's Eq. HamForm, with the terms that `Case` describes. The trace has P = |U21|² and
    ΔE with the shape (t,), and U with (t, 2, 2). Noise adds a first axis over the realizations, and
    with relaxation ρ takes the place of U.

    `compare` is "none", "auto" or "full", as on the command line; the check's verdict is in
    `result.ode`. `workers` is the most processes to use. `progress` shows how far it has got, in a
    terminal or a notebook. Look at `result.warnings`.

    Between equal levels, P = sin²(g·t):

    >>> trace = solve(Case(S1=0, g=0.1, time=[0, 5, 10]), compare="auto")
    >>> trace.P.round(4).tolist(), trace.ode.agrees, trace.warnings
    ([0.0, 0.2298, 0.7081], True, ())
    """
    if isinstance(case, Case) and case.scan:
        raise InputError(
            f"case {case.name!r} is a scan; call scan(case), or drop its scan with"
            " dataclasses.replace"
        )
    return _run(Trace, case, compare, workers, progress)


def scan(case: Case, *, compare: str = "none", workers: int = 1, progress: bool = False) -> Scan:
    """Finds the largest P and ΔE at each point of a case's `scan`, and returns the `Scan`.

    The maximum is over all time, up to an end time, or in the steady state, as `result.maximum`
    says. The arrays have one axis for each scanned key. The options are those of `solve`.

    Under a constant coupling, the largest P is g²/(g² + (S1 − S0)²/4):

    >>> result = scan(Case(g=0.1, scan={"S1": [0, 0.2, 0.4]}))
    >>> result.S1.tolist(), result.max_P.round(4).tolist()
    ([0.0, 0.2, 0.4], [1.0, 0.5, 0.2])
    """
    if isinstance(case, Case) and not case.scan:
        raise InputError(
            f"case {case.name!r} has no scan; give it one, as in scan={{'omega0': '0.2:1.2:500'}}"
        )
    return _run(Scan, case, compare, workers, progress)


def optimize(
    case: Case, *, compare: str = "none", workers: int = 1, progress: bool = False
) -> Optimum:
    """Varies the keys under the case's `optimize`, and returns the `Optimum`.

    It minimises the infidelity to the case's `target` at the last time, which for a state is
    1 − ⟨target|ρ|target⟩, unless `maximize` names a figure of the battery. Each of `result.values`
    is a number, or a table's samples with the shape (sample,).

    The options are those of `solve`; restarts use the workers. After Ctrl-C it returns the best so
    far. Look at `result.converged` and `result.warnings`.

    >>> table = {"shape": "table", "interpolation": "step", "dt": 0.5, "samples": [0.1] * 10}
    >>> best = optimize(Case(coupling=[table], time={"stop": 5}, target={"state": [0, 1]},
    ...                      optimize={"vary": {"coupling.0.samples": [-1, 1]}}))
    >>> best.infidelity < 1e-9, best.values["coupling.0.samples"].shape
    (True, (10,))
    """
    from qspin_cli.design.optimizing import Optimizer
    from qspin_cli.design.watch import Watch

    _check_arguments(case, compare)
    with process_pool(workers) as pool, _reporter(progress) as reporter:
        best = Optimizer(case).run(compare, pool, Watch(reporter))
    return usable(Optimum, best, best.case)


def fit(
    case: Case | Mapping[str, Case],
    data: Any = None,
    vary: str | Iterable[str] | Mapping[str, Any] = (),
    *,
    contrast: bool = False,
    search: bool = True,
    compare: str = "none",
    workers: int = 1,
    progress: bool = False,
) -> Fit:
    """Fits a case to data, or several together, and returns the `Fit`. They hold the first guess.

    It minimises χ² = Σ |(P − ρ11)/sigma|², unless the case's own `data` names another observable.
    `data` here takes the place of that block's file. It is a file, or columns of the shape (row,)
    by name: `t` or a key, `P`, and optionally `sigma`, which may be one number. The index of a
    Series or a data frame, and xarray's coordinates, count as columns. `vary` lists keys, or maps
    them to their bounds. `contrast` also fits offset + scale·ρ11. Without `search` it only refines
    the guess. Look at `result.warnings`, and at `result.notes` for how the data were read.

    >>> data = {"t": [2, 4, 6, 8], "P": [0.04, 0.15, 0.32, 0.51], "sigma": 0.01}
    >>> found = fit(Case(S1=0, g=0.09, time=[8]), data, vary={"g": (0, 0.2)})
    >>> round(found.values["g"], 3), round(found.errors["g"], 3)
    (0.1, 0.001)

    Of cases by name, as `load` returns them, all that have data share the varied keys. `data` is
    then by name too, and `result.cases` has the `Fit` of each.
    """
    from qspin_cli.case.design import read_vary
    from qspin_cli.case.measurements import measurements_of
    from qspin_cli.design.fitting import Fitter
    from qspin_cli.design.watch import Watch

    sources = _with_their_data(case, data, compare)
    problems, measured = Problems(), []
    with problems.under("vary"), sources[0][0].reading():
        keys = read_vary(vary if isinstance(vary, str | Mapping) else list(vary))
    problems.raise_any()
    for own, source in sources:
        with problems.under(*(("cases", own.name) if sources[1:] else ())):
            measured.append((own, measurements_of(own, source, dict(keys))))
    problems.raise_any()
    with process_pool(workers) as pool, _reporter(progress) as reporter:
        fits = Fitter(measured, keys, contrast).run(compare, search, Watch(reporter), pool)
    parts = {found.case.name: usable(Fit, found, found.case) for found in fits}
    if isinstance(case, Case):
        return parts[case.name]
    return as_a_whole(parts)


def _with_their_data(
    cases: Case | Mapping[str, Case], data: Any, compare: str
) -> list[tuple[Case, Any]]:
    """The cases of a fit, each with what takes the place of its file, or with None."""
    if not isinstance(cases, Mapping):
        _check_arguments(cases, compare)
        return [(cases, data)]
    data = {} if data is None else data
    if not isinstance(data, Mapping) or not data.keys() <= cases.keys():
        raise InputError(
            f"data: with cases by name, expected their data by the same names ({', '.join(cases)});"
            " or pass one Case"
        )
    for case in cases.values():
        _check_arguments(case, compare)
    names = [name for name, case in cases.items() if case.data or name in data]
    if not names:
        raise InputError("data: is missing; give each case a 'data' block, or pass data by name")
    return [(replace(cases[name], name=name), data.get(name)) for name in names]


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


def _reporter(progress: bool) -> AbstractContextManager[Reporter | None]:
    if not progress:
        return nullcontext()
    from qspin_cli.report.progress import progress_reporter

    return progress_reporter(quiet=False)


def _run(cls: type[U], case: Case, compare: str, workers: int, progress: bool) -> U:
    _check_arguments(case, compare)
    job = prepare(case)
    if workers <= 1 and not progress:
        return usable(cls, run_alone(job, compare), job.case)
    with process_pool(workers) as pool, _reporter(progress) as reporter:
        runner = Runner([job], pool, tasks_of([job.chunks]) if job.chunks > 1 else None)
        (result,) = gather_results([job], runner, compare, reporter)
    return usable(cls, result, job.case)
