"""show, plot and export."""

import csv
import io
import sys
from pathlib import Path

import pytest

from qspin_cli import load
from qspin_cli.storage.result_files import read_results

from support.data import DATA

RESULT = DATA / "format-1.h5"


def exported(qspin, *arguments):
    rows = list(csv.reader(io.StringIO(qspin("export", RESULT, *arguments).stdout)))
    return {name: list(values) for name, *values in zip(*rows, strict=True)}


def test_export_keeps_every_digit(qspin):
    results = {case.name: case.result for case in read_results(RESULT)}
    for name, table, column, values in [
        ("trace", "main", "P", results["trace"].P),
        ("trace", "main", "U21_imag", results["trace"].U[:, 1, 0].imag),
        ("trace", "main", "series_P", results["trace"].series.P),
        ("noisy/2", "main", "P_sem", results["noisy/2"].P_sem),
        ("noisy/2", "trajectories", "P", results["noisy/2"].P.ravel()),
        ("scan", "resonances", "center", results["scan"].resonances.center),
        ("scan", "refined", "omega0", results["scan"].refined.omega0),
        ("map", "main", "max_P", results["map"].max_P.ravel()),
        ("map", "main", "omega0", results["map"].omega0.repeat(3)),
    ]:
        assert [
            float(x) for x in exported(qspin, "--case", name, "--table", table)[column]
        ] == values.tolist()


def test_export_of_many_cases_and_of_an_edited_file(qspin, folder):
    assert "--case" in qspin("export", RESULT, status=2).stderr
    for _ in range(2):
        qspin("export", RESULT, "-o", "r.csv")
    assert sorted(path.name for path in folder.iterdir()) == [
        "r-map.csv",
        "r-noisy_2.csv",
        "r-scan.csv",
        "r-trace.csv",
    ]
    with Path("r-map.csv").open("a") as file:
        file.write("my notes")
    assert "--force" in qspin("export", RESULT, "-o", "r.csv", status=2).stderr


@pytest.mark.parametrize(
    ("ending", "magic"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_plot_formats(qspin, ending, magic):
    for _ in range(2):
        qspin("plot", RESULT, "--case", "scan", "-o", f"f.{ending}")
    assert Path(f"f.{ending}").read_bytes().startswith(magic)


def test_plot_picks_a_figure_for_each_kind(qspin):
    qspin("plot", RESULT, "-o", "f.svg")
    for name, text in {
        "trace": "ODE",
        "noisy_2": "white-noise mean",
        "scan": "line, with its order",
        "map": "final $P$",
    }.items():
        assert text in Path(f"f-{name}.svg").read_text()


def test_plot_flag_and_names_that_look_like_mathematics(qspin):
    Path("c.yaml").write_text("name: '$\\frac$'\ng: 0\ntime: [0, 0]")
    qspin("solve", "c.yaml", "--plot")
    assert Path("outputs/c.png").stat().st_size > 1000


def test_plot_problems_are_found_before_the_work(qspin, monkeypatch):
    qspin("init", "case2")
    Path("r.png").write_text("a photograph")
    assert "--force" in qspin("solve", "case2.yaml", "--plot", "-o", "r.h5", status=2).stderr
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert (
        "pip install matplotlib"
        in qspin("solve", "case2.yaml", "--plot", "-o", "r.h5", status=2).stderr
    )
    assert not Path("r.h5").exists()


def test_show_draws_a_narrow_line_at_its_full_height(qspin):
    lines = qspin("show", RESULT, "--case", "scan").stdout.splitlines()
    assert lines[0] == "scan: max ΔE against omega0"
    assert lines[1].split("|")[0].strip() == "1"
    assert lines[1].split("|")[1].strip()


def test_shown_specs_are_a_case_file(qspin):
    Path("again.yaml").write_text(qspin("show", RESULT, "--spec").stdout)
    assert list(load("again.yaml")) == ["trace", "noisy/2", "scan", "map"]


def test_check_says_how_a_fit_would_read_its_data(qspin):
    Path("d.csv").write_text("t,signal\n1,0.1\n2,0.3\n3,0.4\n")
    Path("c.yaml").write_text("g: 0.3\ndata: {file: d.csv}")
    text = qspin("check", "c.yaml").stdout
    assert "c: a valid case for 'qspin fit'" in text and "data: read 3 points of d.csv" in text
    Path("d.csv").unlink()
    assert "d.csv" in qspin("check", "c.yaml", status=2).stderr
    assert "'qspin fit' would refuse" in qspin("check", "c.yaml", "--set", "time=[1]").stderr
