"""A case's `approximations`: which closed forms apply, and how well they hold.

They are those of `solvers/approximations.py`, such as the paper's Eq. eq:Case1_approx.
"""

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

# These integrate over the time span, at about this many times the engine's cost for each node.
_COST_ON_PANELS = 4
_ON_PANELS = {"rescaled", "effective", "noise_area", "pulse_area"}


def chosen(case: Case, form: PaperForm, problems: Problems) -> list[str]:
    """The names of the closed forms to evaluate. One that does not apply is a problem."""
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
    """The forecast for the closed forms of one realization."""
    if not _ON_PANELS & set(names):
        return 0.0
    nodes = count_nodes(hamiltonian, case.start, case.stop or 0.0, 1e-12)
    return _COST_ON_PANELS * SECONDS_PER_NODE * nodes


def compared(
    name: str, case: Case, form: PaperForm, times: Reals, exact: Reals, warnings: list[str]
) -> Comparison:
    """One closed form beside the exact P. It adds to `warnings` if it does not hold."""
    formula, holds = APPROXIMATIONS[name], truncation.APPROXIMATION_HOLDS
    # Far outside its range a formula may overflow, which the comparison then reports.
    with np.errstate(over="ignore", invalid="ignore"):
        P = formula.formula(form, case.start, times)
    comparison = truncation.compare(P, exact, times, case.start, holds, formula.description)
    if fault := truncation.departure(comparison, times, holds):
        warnings.append(f"the approximation {name} {fault}; it is outside its range here")
    return comparison
