"""A case's `approximations`: which of the paper's closed forms apply, and how well they hold."""

import numpy as np

from qspin_cli.analysis import truncation
from qspin_cli.analysis.results import Comparison
from qspin_cli.engine.propagate import count_nodes
from qspin_cli.jobs.job import SECONDS_PER_NODE
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.paper import PaperForm
from qspin_cli.solvers.approximations import APPROXIMATIONS
from qspin_cli.spec.case import Case
from qspin_cli.spec.problems import Problems, suggest

_ON_PANELS = {"rescaled", "effective", "noise_area", "pulse_area"}


def chosen(case: Case, form: PaperForm, problems: Problems) -> list[str]:
    applying = [name for name, formula in APPROXIMATIONS.items() if not formula.obstacle(form)]
    names = []
    for name in case.approximations:
        if name == "all" or name in applying:
            names += applying if name == "all" else [name]
        elif name in APPROXIMATIONS:
            problems.add(
                "approximations",
                f"{name} needs {APPROXIMATIONS[name].obstacle(form)}; those that apply here are:"
                f" {', '.join(applying) or 'none'}",
            )
        else:
            problems.add(
                "approximations",
                f"{name!r} is not known; {suggest(name, [*APPROXIMATIONS, 'all'], 'names')}",
            )
    return list(dict.fromkeys(names))


def seconds(case: Case, hamiltonian: Hamiltonian, names: list[str]) -> float:
    """The forecast for one realization."""
    if not _ON_PANELS & set(names):
        return 0.0
    return 4 * SECONDS_PER_NODE * count_nodes(hamiltonian, case.start, case.stop or 0.0, 1e-12)


def compared(
    name: str, case: Case, form: PaperForm, times: Reals, exact: Reals, warnings: list[str]
) -> Comparison:
    formula, holds = APPROXIMATIONS[name], truncation.APPROXIMATION_HOLDS
    # Far outside its range a formula may overflow, which the comparison then reports.
    with np.errstate(over="ignore", invalid="ignore"):
        P = formula.formula(form, case.start, times)
    comparison = truncation.compare(P, exact, times, case.start, holds, formula.description)
    if fault := truncation.departure(comparison, times, holds):
        warnings.append(f"the approximation {name} {fault}; it is outside its range here")
    return comparison
