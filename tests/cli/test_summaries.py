"""What `check`, the summary and the figures say."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qspin_cli import Case, solve
from qspin_cli.jobs.trace import TraceJob
from qspin_cli.storage.result_files import read_results

TABLE = """
coupling:
  - {shape: table, file: scope.csv, columns: {value: "[b]two"}, time_scale: 1e9, delay: 4, area: 3}
time: {stop: 10}
"""


@pytest.fixture
def table(folder):
    Path("scope.csv").write_text("Time (s),one,[b]two\n-1e-9,7,0\n0,7,2\n1e-9,7,0\n2e-9,7,-2\n")
    Path("c.yaml").write_text(TABLE)


def said(qspin, case, *arguments):
    Path("c.yaml").write_text(case)
    return " ".join(qspin("solve", "c.yaml", "--compare", "none", *arguments).stdout.split())


def test_check_says_how_a_table_was_read(qspin, table):
    text = " ".join(qspin("check", "c.yaml").stdout.split())
    assert "4 rows from scope.csv" in text
    assert "t = column 1 'Time (s)', value = column 3 '[b]two'" in text
    assert "t from 3 to 6, peak 2, area 3, signed integral 1" in text
    document = json.loads(qspin("check", "c.yaml", "--json", "--set", "coupling.0.area=6").stdout)
    assert document["cases"]["c"]["tables"]["coupling.0"]["integral"] == pytest.approx([2, 0])


def test_a_long_table_replays_without_its_file(qspin):
    np.save("p.npy", np.random.default_rng(1).normal(size=(3000, 2)))
    said(qspin, "coupling: [{shape: table, file: p.npy, dt: 1e-3, area: 2, delay: 1}]\ntime: [5]")
    Path("p.npy").unlink()
    qspin("solve", "outputs/c.h5", "-o", "again.h5", "--compare", "none")
    (first,), (again,) = read_results(Path("outputs/c.h5")), read_results(Path("again.h5"))
    assert first.spec == again.spec
    assert (first.result.U == again.result.U).all()


def test_equal_levels_lead_with_P(qspin):
    text = said(qspin, "S0: 2\nS1: 2\ng: 0.5\ntime: 0:2*pi:5")
    assert f"highest P at these times is 1, at t = {math.pi:.6g}" in text
    assert "ΔE" not in text
    text = said(qspin, "S1: 0\nscan: {g: [0.1, 0.5, 0.3], t_max: 1}")
    assert f"highest grid point has P = {math.sin(0.5) ** 2:.6g}, at g = 0.5" in text
    assert f"final P runs from {math.sin(0.1) ** 2:.6g}" in text
    assert "ΔE" not in text


def test_every_scan_gives_P(qspin):
    text = said(qspin, "g: 0.5\nparameters: {a: 1}\nS1: a\nscan: {a: [0.5, 1]}")
    assert "has ΔE = 0.5, at a = 1 the highest P = 0.8 is at a = 0.5" in text
    text = said(qspin, "g: 0.5\nscan: {S1: [0.5, 1], resonances: false}")
    assert "has P = 0.8, at S1 = 0.5" in text and "ΔE" not in text


@pytest.mark.parametrize("more", ["", "scan: {g: [0.1, 0.2]}"])
def test_one_realization_is_called_a_sample(qspin, more):
    case = "g: 0.1\ntime: {stop: 3}\nnoise: {gamma: 0.1, seed: 1}\n" + more
    assert "one random sample" in said(qspin, case)
    assert "sample" not in said(qspin, case, "--set", "noise.realizations=2")


def test_drive_values():
    case = Case(
        e0=2,
        omega0=3,
        coupling=[{"shape": "table", "samples": [1j, 3], "dt": 2, "delay": 1}],
        time=[5],
    )
    t = np.array([0.5, 1, 2, 4])
    level, coupling = case.generator().drives(t)
    np.testing.assert_allclose(level, 2 * np.cos(3 * t))
    np.testing.assert_allclose(coupling, [0, 1j, 1.5 + 0.5j, 0])


def test_a_figure_shows_a_tables_drive_unless_told_not_to(qspin, table):
    qspin("solve", "c.yaml", "--compare", "none")
    for flags, shown in (((), True), (("--no-drive",), False)):
        qspin("plot", "outputs/c.h5", "-o", "c.svg", *flags)
        assert ("H_{12}" in Path("c.svg").read_text(encoding="utf-8")) == shown


MANY = """
defaults: {g: 0.1, time: {stop: 3}}
cases:
  a: {}
  b: {S1: 0}
  sampled: {noise: {gamma: 0.1, seed: 1}}
  warned: {noise: {gamma: 0.1, seed: 1, modes: 1, realizations: 2}}
  lines: {omega: 1, scan: {omega: "0.9:1.1:5"}}
  map: {scan: {g: [1, 2], S1: [1, 2, 3]}}
"""


def test_many_cases_end_with_an_overview(qspin):
    Path("c.yaml").write_text(MANY)
    run = qspin("solve", "c.yaml", "--compare", "none", env={"COLUMNS": "120"})
    rows = {line.split()[0]: line for line in run.stdout.splitlines() if line}
    assert len(rows) == 10
    assert f" {math.sin(0.3) ** 2:.6g} " in rows["b"] and "final P" in rows["case"]
    assert "one noise sample" in rows["sampled"]
    assert "1 resonance" in rows["lines"] and "2×3 map" in rows["map"]
    assert "warning" in rows["warned"] and "warning: warned:" in run.stderr
    assert "warning" not in rows["a"]
    assert run.stdout.endswith("qspin show outputs/c.h5\n")
    assert "at t = 3" in qspin("show", "outputs/c.h5").stdout
    assert "at t = 3" in said(qspin, MANY, "--verbose")
    assert len(json.loads(said(qspin, MANY, "--json"))["cases"]) == 6


def test_the_overview_counts_a_line_between_grid_points(qspin):
    text = said(qspin, "g: 1e-4\nomega: 1\nscan: {S1: [0.5, 2]}")
    assert " c 1 " in text.partition("ODE time")[2]


def test_the_overview_shows_a_check_that_disagrees(qspin, monkeypatch):
    def disagreeing(self, result, *arguments):
        checked = check(self, result, *arguments)
        return replace(checked, ode=replace(checked.ode, agrees=self.case.name != "c3"))

    check = TraceJob.check
    monkeypatch.setattr(TraceJob, "check", disagreeing)
    Path("c.yaml").write_text(
        "cases:\n" + "".join(f"  c{k}: {{g: 1, time: [1]}}\n" for k in range(6))
    )
    rows = qspin("solve", "c.yaml", status=1).stdout.splitlines()
    assert [row.split()[0] for row in rows if "DISAGREES" in row] == ["c3"]


@pytest.mark.parametrize("axes", ["a: [0, 1, 4]", "a: [0, 1, 4], S1: [0, 1e-9]"])
def test_a_scan_of_a_sequence_leads_with_the_final_P(qspin, axes):
    # A turn by 4 passes through P = 1 and ends at sin²2. The word alone makes no sequence.
    scan = f"S1: 1e-9\nparameters: {{a: 1}}\nscan: {{{axes}, t_max: 1}}\n"
    for drive, leads in (
        ("sequence: [{angle: a, duration: 1}]", True),
        ("name: sequence\ng: a/2", False),
    ):
        text = said(qspin, scan + drive)
        assert ("highest grid point" in text) != leads
        assert ("case final P" in text) == leads
        assert (f" c 0 to {math.sin(2) ** 2:.6g} " in text) == leads
        assert (": max " in qspin("show", "outputs/c.h5").stdout) != leads
        qspin("plot", "outputs/c.h5", "-o", "c.svg")
        drawn = Path("c.svg").read_text(encoding="utf-8")
        assert "final $P$" in drawn and ("max_t" in drawn) != leads


@pytest.mark.parametrize(
    ("keys", "is_a_battery"),
    [
        ("omega: 1", False),
        ("omega: 1\nrelaxation: {T1: 9}", False),
        ("e0: 0.1\nomega0: 1", True),
        ("omega: 1\nrelaxation: {T1: 9}\nobserve: [ergotropy]", True),
    ],
)
def test_the_battery_is_shown_if_it_is_the_papers_or_asked_for(qspin, keys, is_a_battery):
    case = "g: 0.1\ntime: {stop: 9}\n" + keys
    assert ("charging power" in said(qspin, case)) == is_a_battery
    assert json.loads(said(qspin, case, "--json"))["cases"]["c"]["charging_power"] > 0


def test_a_precession_shows_its_bloch_vector(qspin):
    text = said(qspin, "g: 0\ninitial: [1, 1]\ntime: {stop: 1}")
    assert f"the Bloch vector is ({math.cos(1):.6g}, {-math.sin(1):.6g}, 0)" in text
    assert "P =" not in text
    qspin("plot", "outputs/c.h5", "-o", "c.svg")
    drawn = Path("c.svg").read_text(encoding="utf-8")
    assert "Bloch vector" in drawn and r"P_{0\to1}" not in drawn


@pytest.mark.parametrize(("wait", "closely"), [(1e4, True), (10, False)])
def test_short_pulses_in_a_long_wait_are_also_drawn_closely(wait, closely):
    pulse = {"angle": 1, "duration": 2}
    figure = solve(Case(S1=0, sequence=[pulse, {"wait": wait}, pulse])).plot()
    close = [axes for axes in figure.axes if "since" in axes.get_xlabel()]
    assert len(close) == 2 * closely
    for axes in close:
        t, height = axes.lines[0].get_data()
        assert np.ptp(t) < 3 and np.trapezoid(height, t) == pytest.approx(0.5)


def test_an_average_is_called_one(qspin):
    case = "g: 0.1\ntime: [3]\naverage: {S1: {gaussian: 0.1}, g: {uniform: 0.01}}"
    assert "averaged over the spread of S1 and g" in said(qspin, case)
