"""The notebook's cells, run in their order as Jupyter would, and what they find."""

import ast
import json
import math
import shutil
from pathlib import Path

import pytest

from qspin_cli import Case, solve

from support.data import ROOT


def run_cells(path, names):
    """Yields what a notebook would show of each cell that ends in an expression."""
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *first, last = ast.parse("".join(cell["source"])).body
            is_shown = isinstance(last, ast.Expr)
            exec(compile(ast.Module(first + [last] * (not is_shown), []), path, "exec"), names)
            if is_shown:
                value = eval(compile(ast.Expression(last.value), path, "eval"), names)
                yield repr(value) if not hasattr(value, "savefig") else value


def test_from_a_measured_file_to_a_pulse(folder):
    shutil.copy(ROOT / "examples/calibration.csv", folder)
    names = {}
    shown = list(run_cells(ROOT / "examples/calibration.ipynb", names))
    assert shown[-1] == "True" and not any("warning" in str(output) for output in shown)
    assert sum(hasattr(output, "savefig") for output in shown) == 3

    found, detuning = names["found"], math.tau * 1.25e-3  # as the file says it was made
    for key, made in {"S1": detuning, "relaxation.T2": 3000, "offset": 4, "scale": 11}.items():
        assert found.values[key] == pytest.approx(made, abs=3 * found.errors[key])
    assert "MHz" in shown[1]
    table = {"shape": "table", "file": Path("pulse.csv"), "dt": 1, "interpolation": "step"}
    for S1 in (detuning, -detuning):
        assert solve(Case(S1=S1, coupling=[table], time=[220])).P[-1] > 1 - 1e-4
