"""solve, scan, init and check."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from qspin_cli import load
from qspin_cli.case.templates import template
from qspin_cli.report import progress
from qspin_cli.storage.result_files import read_results

from support.data import ROOT, SCANS, TRACES
from support.results import distance

FAST = ("--compare", "none")


def only_result(path):
    (case,) = read_results(Path(path))
    return case.result


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_each_template_runs_without_a_warning(qspin, number):
    qspin("init", f"case{number}")
    result = qspin("solve", f"case{number}.yaml")
    assert "warning" not in result.stderr
    assert "agrees" in result.stdout
    assert load(f"case{number}.yaml")[f"case{number}"].paper_case == number


def test_json_is_one_document_and_nothing_else(qspin):
    qspin("init", "case2")
    document = json.loads(
        qspin(
            "solve", "case2.yaml", "--json", "--set", "time.points=7", "-o", "deep/er/r.h5"
        ).stdout
    )
    case = document["cases"]["case2"]
    assert (document["ok"], document["output"], case["ode"]["agrees"]) == (
        True,
        "deep/er/r.h5",
        True,
    )
    assert case["final_P"] == pytest.approx(TRACES["case2-slow"]["P"][-1], abs=1e-12)
    assert json.loads(qspin("show", "deep/er/r.h5", "--json").stdout)["cases"] == document["cases"]


def test_quiet_prints_only_warnings(qspin):
    qspin("init", "case2")
    result = qspin("solve", "case2.yaml", "--quiet", "--set", "tolerance=1e-16")
    assert result.stdout == ""
    assert result.stderr.startswith("warning: case2: the tolerance 1e-16 was missed")


def test_the_papers_figures_give_only_the_deliberate_warnings(qspin):
    text = (ROOT / "cases.yaml").read_text()
    document = json.loads(qspin("solve", ROOT / "cases.yaml", "--json", *FAST).stdout)
    warned = [name for name, case in document["cases"].items() for _ in case["warnings"]]
    assert warned == ["fig1-slow", "fig2-inset", "fig4-inset", "fig6", "fig6"]
    assert text.lower().count("deliberate:") == len(warned)
    assert {name[:4] for name in document["cases"]} == {f"fig{n}" for n in range(1, 9)}
    # The orders that the paper could not show.
    assert {4, 6, 7, 8} <= {
        line["n_omega0"] for line in document["cases"]["fig5-strong"]["resonances"]
    }


def test_case_picks_and_names_stay_text(qspin):
    Path("c.yaml").write_text(
        "defaults: {g: 1, time: [1], initial: [2, 0]}\ncases: {'[/red] :smile:': , b: , c: }"
    )
    result = qspin("solve", "c.yaml", "--case", "c", "--case", "[/red] :smile:")
    assert [case.name for case in read_results(Path("outputs/c.h5"))] == ["[/red] :smile:", "c"]
    assert result.stdout.count("[/red] :smile:") == 2
    assert "warning: [/red] :smile:: the initial state" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve case1.yaml", "case1.yaml: no such file; 'qspin init case1' writes one"),
        ("solve case2.yaml --set omga=1", "--set omga=1: omga: unknown key; did you mean 'omega'?"),
        ("solve case2.yaml --set time.stop=soon", "time.stop: expected a number"),
        ("solve case2.yaml --set g", "expected key=value"),
        ("solve case2.yaml --case case3", "did you mean 'case2'"),
        ("solve case2.yaml --set omega=sqrt(2) --set time.stop=1e15", "--max-hours"),
        ("solve case2.yaml --set approximations=j0", "j0 needs a coupling without a carrier"),
        ("solve case2.yaml --set scan.g=0:1:3 --set g=1", "g is scanned"),
        ("solve case2.yaml --realization 1", "no noise"),
        ("solve case2.yaml --shard 2/2", "I from 0 to N"),
        ("solve case2.yaml --shard auto", "not a task of a Slurm array"),
        ("solve outputs", "cannot be read"),
        ("scan", "has no range to scan"),
        ("scan --omega0 0:1:5", "--omega0: scan.omega0: a frequency scan must stay above 0"),
        ("scan --omega0 0.2:1:5 --g 0,1", "has a comma"),
        ("scan --omega0 0.2:1:5 --g 0:1:2 --e0 0:1:2", "has 3 axes"),
        ("scan --omega 1:2:5 --set decay=0.1", "--t-max"),
        ("init case5", "did you mean"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_results_alone(
    qspin, arguments, message, monkeypatch
):
    monkeypatch.delenv("SLURM_ARRAY_TASK_ID", raising=False)
    qspin("init", "case2")
    qspin("solve", "case2.yaml", *FAST)
    before = {path: path.read_bytes() for path in Path("outputs").iterdir()}
    result = qspin(*arguments.split(), status=2)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert {path: path.read_bytes() for path in Path("outputs").iterdir()} == before


def test_init_does_not_replace_an_edited_file(qspin):
    qspin("init", "case1")
    qspin("init", "case1.yaml")
    Path("case1.yaml").write_text("mine")
    qspin("init", "case1", status=2)
    assert Path("case1.yaml").read_text() == "mine"
    qspin("init", "case1", "--force")
    assert Path("case1.yaml").read_text().endswith(template("case1"))


def test_check_reports_every_case_and_writes_nothing(qspin, folder):
    Path("c.yaml").write_text(
        "defaults: {time: [1]}\ncases:\n  a: {g: x}\n  b: {g: 1, approximations: [rwaa]}"
    )
    lines = qspin("check", "c.yaml", status=2).stderr.splitlines()
    assert [line.split(": ")[1:3] for line in lines] == [
        ["c.yaml:3", "g"],
        ["c.yaml:4", "approximations"],
    ]
    assert "a valid trace" in qspin("check", "c.yaml", "--case", "a", "--set", "g=1").stdout
    assert [path.name for path in folder.iterdir()] == ["c.yaml"]


@pytest.mark.parametrize("name", ["case1", "bloch-siegert"])
def test_scan_without_a_file_has_the_stated_defaults(qspin, name):
    entry = SCANS[name]
    qspin("scan", f"--{entry['axis']}", str(entry["values"]), *FAST)
    with h5py.File("outputs/scan.h5") as file:
        assert distance(file["scan/max_P"], entry["max_P"]) < 1e-9


def test_scan_takes_a_file_and_a_plain_number_fixes_a_parameter(qspin):
    Path("c.yaml").write_text(
        "g: 0.5\ne0: 0.1\nS1: 2\ntime: [1]\nseries: {order: 1, sidebands: 1}\nscan: {S1: 1:2:5}"
    )
    qspin("scan", "c.yaml", "--omega0", "0.9:1.0:2", "--g", "0.1", "--S1", "1", *FAST)
    assert distance(only_result("outputs/scan.h5").max_P, SCANS["case1"]["max_P"][4:6]) < 1e-9


def test_scan_says_which_maximum_and_lists_the_lines(qspin):
    text = qspin("scan", "--omega0", "0.11:1.2:200").stdout
    assert "maximum over all time" in text
    assert "0.1133222292705" in text
    assert "6.21e-11" in text
    assert (
        "the maximum from t = 0 to 50"
        in qspin("scan", "--omega", "0.5:1.5:9", "--t-max", "50").stdout
    )


def test_any_realization_can_be_replayed_from_the_result(qspin):
    qspin("init", "case3")
    for keep, name in (("all", "all.h5"), (2, "few.h5")):
        qspin("solve", "case3.yaml", "--set", f"noise.keep={keep}", "-o", name, *FAST)
    qspin("solve", "few.h5", "--realization", "150")
    assert (
        distance(only_result("outputs/few.realization-150.h5").P, only_result("all.h5").P[150])
        < 1e-12
    )


def test_dry_run_forecasts_and_writes_nothing(qspin, folder):
    qspin("init", "case3")
    forecast = json.loads(qspin("solve", "case3.yaml", "--dry-run", "--json").stdout)
    assert "chunk" in qspin("solve", "case3.yaml", "--dry-run").stdout
    assert not (folder / "outputs").exists()
    qspin("solve", "case3.yaml", *FAST)
    assert forecast["file_bytes"] == pytest.approx(Path("outputs/case3.h5").stat().st_size, rel=0.2)


def test_a_log_gets_plain_progress_lines(qspin, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_GAP", 0.0)
    lines = qspin("scan", "--omega0", "0.2:1.2:9000", *FAST).stderr.splitlines()
    assert lines
    assert all(
        line.startswith("progress: ") and "to go" in line and line.isprintable() for line in lines
    )


def test_examples(qspin):
    shutil.copytree(ROOT / "examples", "examples")
    results = {}
    for path in sorted(Path("examples").glob("*.yaml")):
        assert "warning" not in qspin("solve", path, "-o", "r.h5", *FAST).stderr, path
        results |= {case.name: case.result for case in read_results(Path("r.h5"))}
    assert results["landau-zener"].P[-500:].mean() == pytest.approx(
        1 - np.exp(-0.4 * np.pi), abs=0.02
    )
    assert results["chevron"].final_P.max() > 0.99
    assert results["measured-pulse"].P[-1] > 0.98
    assert results["stueckelberg"].max_P.shape == (200, 300)
    assert np.abs(results["ramsey"].final_P[-10:] - 0.5).max() < 0.1
    assert np.abs(results["echo"].final_P - 0.5).max() > 0.15
