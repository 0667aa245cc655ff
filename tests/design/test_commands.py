"""qspin optimize and qspin fit, their examples, and their results in every other command."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from qspin_cli import load, optimize, solve
from qspin_cli.storage.result_files import read_results

from support.data import ROOT

GATE = """
S1: 0
coupling: [{amplitude: 0.1, slots: 8}]
time: {stop: 4, points: 21}
target: {gate: {angle: pi, axis: x}}
optimize:
  vary: {coupling.0.samples: [-1, 1]}
  robust: {S1: [-0.05, 0, 0.05]}
  complex: true
  goal: 1e-4
"""


def opens_everywhere(qspin, path, written):
    """Shown as it was written, drawn, and read by xarray."""
    assert json.loads(qspin("show", path, "--json").stdout)["cases"] == written["cases"]
    assert "against" in qspin("show", path).stdout
    qspin("plot", path)
    with pytest.importorskip("xarray").open_datatree(path, engine="h5netcdf") as tree:
        assert not [name for node in tree.subtree for name in node.dims if "phony" in name]


def test_optimize(qspin):
    Path("gate.yaml").write_text(GATE)
    written = json.loads(qspin("optimize", "gate.yaml", "--json").stdout)
    facts = written["cases"]["gate"]
    assert facts["converged"] and facts["ode"]["agrees"] and facts["iterations"] > 0
    assert facts["infidelity"] < 1e-4 < facts["first"]
    case = load("outputs/gate.optimized.yaml")["gate"]
    assert case.coupling[0].samples.array.tolist() == facts["values"]["coupling.0.samples"]
    again = qspin("solve", "outputs/gate.optimized.yaml", "--set", "scan.S1=[-0.05, 0, 0.05]")
    assert "the final infidelity runs from" in again.stdout
    each = read_results(Path("outputs/gate.optimized.h5"))[0].result.final_infidelity
    assert each.mean() == pytest.approx(facts["infidelity"], rel=1e-8)
    opens_everywhere(qspin, "outputs/gate.h5", written)
    for table, heading in {
        "history": "iteration,infidelity",
        "robust": "S1,infidelity",
        "samples": "coupling.0.samples_real,coupling.0.samples_imag",
        "main": "t,P,",
    }.items():
        assert qspin("export", "outputs/gate.h5", "--table", table).stdout.startswith(heading)

    assert "kept as" not in qspin("optimize", "gate.yaml").stdout
    with Path("outputs/gate.optimized.yaml").open("a") as file:
        file.write("# mine\n")
    assert "--force" in qspin("optimize", "gate.yaml", status=2).stderr


@pytest.mark.parametrize("command", ["optimize", "check"])
def test_a_guess_outside_its_bounds_is_located(qspin, command):
    Path("gate.yaml").write_text(GATE.replace("[-1, 1]", "[0.2, 1]"))
    message = qspin(command, "gate.yaml", status=2).stderr
    assert "gate.yaml:7: optimize.vary.coupling.0.samples: sample 0 of the first guess" in message
    qspin("solve", "gate.yaml", "--compare", "none")


def test_derivatives_in_files_and_shards(qspin):
    Path("gate.yaml").write_text(GATE + "derivatives: [S1, coupling.0.samples]\n")
    written = json.loads(qspin("solve", "gate.yaml", "--json").stdout)
    opens_everywhere(qspin, "outputs/gate.h5", written)
    for shard in range(2):
        qspin("solve", "gate.yaml", "--shard", f"{shard}/2", "-o", f"part{shard}.h5")
    qspin("merge", "part0.h5", "part1.h5", "-o", "merged.h5")
    expected = solve(load("gate.yaml")["gate"]).derivatives["coupling.0.samples"]
    with h5py.File("merged.h5") as file:
        assert file["gate/derivatives/S1/P"].shape == file["gate/infidelity"].shape == (21,)
        assert np.array_equal(file["gate/derivatives/coupling.0.samples/U"], expected.U)
    table = qspin("export", "merged.h5", "--table", "derivatives").stdout.splitlines()
    last = dict(zip(table[0].split(","), table[-1].split(","), strict=True))
    assert float(last["dP/dcoupling.0.samples.3"]) == expected.P[-1, 3]


@pytest.mark.parametrize(
    "span",
    ["time: {stop: 20, points: 41}", "scan: {S1: '-1:1:15', t_max: 4}", "scan: {S1: '-1:1:15'}"],
)
def test_an_export_can_be_fitted(qspin, span):
    """The case that is fitted needs no times of its own."""
    model = "g: 0.3\nS1: 0.2\nrelaxation: {T1: 12}\n"
    Path("true.yaml").write_text(model + span)
    Path("guess.yaml").write_text(model.replace("0.3", "0.39") + span * ("t_max" in span))
    qspin("solve", "true.yaml", "--compare", "none")
    qspin("export", "outputs/true.h5", "-o", "data.csv")
    run = qspin("fit", "guess.yaml", "data.csv", "--vary", "g", "--json")
    assert json.loads(run.stdout)["values"] == pytest.approx({"g": 0.3}, rel=1e-8)
    assert "warning" not in run.stderr
    assert load("outputs/guess.fitted.yaml")["guess"].g == pytest.approx(0.3)


def test_the_ramsey_example(qspin):
    for path in ROOT.glob("examples/ramsey-fit.*"):
        shutil.copy(path, ".")
    arguments = [
        "ramsey-fit.yaml",
        "ramsey-fit.csv",
        "--vary",
        "S1=0.1:2",
        "--vary",
        "relaxation.T2=1:200",
    ]
    run = qspin("fit", *arguments, "--contrast", "--json")
    written = json.loads(run.stdout)
    for key, truth in {"S1": 0.83, "relaxation.T2": 24, "offset": 0.06, "scale": 0.87}.items():
        assert abs(written["values"][key] - truth) < 2.5 * written["errors"][key] < 0.5 * truth
    assert written["dof"] == 77 and 50 < written["chi2"] < 110 and "warning" not in run.stderr
    opens_everywhere(qspin, written["output"], written)
    assert qspin("export", written["output"]).stdout.startswith("tau,P,sigma,fit,residual\n")
    for vary, message in {
        "S1=1:2": "--vary S1: the first guess",
        "S1=1": "LOW:HIGH",
        "S": "--vary S: ",
    }.items():
        assert message in qspin("fit", *arguments[:3], vary, status=2).stderr


def test_the_examples_of_optimize():
    def best(file, name=None):
        found = optimize(load(ROOT / f"examples/{file}.yaml")[name or file])
        assert found.converged and not found.warnings
        return found

    pulse = best("fast-pi-pulse")
    assert pulse.history[0] == pytest.approx(0.012, abs=5e-4) and pulse.infidelity < 1e-12
    assert pulse.values["coupling.0.frequency"] == pytest.approx(1.04, abs=5e-3)
    assert best("robust-gate").infidelity < 1e-6
    # H is linear in the drive, so by Pontryagin's principle the best one is on its bounds.
    charge = best("fastest-charge", "fastest")
    assert np.mean(np.abs(charge.values["coupling.0.samples"]) == 0.1) > 0.85
    assert charge.maximum > 1.7 * charge.history[0]
