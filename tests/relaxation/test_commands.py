"""Relaxation, steady states and spectra on the command line, against closed forms."""

import csv
import io
import json
import math
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.linalg import expm

from qspin_cli import load, scan, solve
from qspin_cli.jobs.scan import ScanJob
from qspin_cli.jobs.trace import TraceJob
from qspin_cli.observe.records import Record
from qspin_cli.storage.result_files import read_results

from support.results import contents, distance

FAST = ("--compare", "none", "--workers", "1")
RESULT = Path("outputs/c.h5")

KINDS = """
defaults: {S1: 0, g: 0.5, relaxation: {T1: 4}}
cases:
  spectra: {emission: "-3:3:61", g2: "0:8:5"}
  timed: {time: "0:3:4", g2: [0, 1], filter_function: [0, 1, 2]}
  mixed: {relaxation: null, initial: {bloch: [0, 0, -0.5]}, time: "0:3:4"}
  noisy: {decay: 0.1, noise: {gamma: 0.1, realizations: 3, seed: 1}, time: "0:3:4"}
  steady: {scan: {S1: "-2:2:9"}}
  map: {scan: {g: "0.1:1:40", S1: "-2:2:60"}}
  finite: {g: 0, S1: 2, initial: [0, 1], time: {stop: 2}, scan: {relaxation.T1: [1, 2, 4]}}
  gaps: {relaxation: {T1: null, dephasing: 0.1}, scan: {g: [0, 0.1, 0.2]}}
"""


def lorentzian(g, detuning, T1, T2):
    saturation = 4 * g**2 * T1 * T2
    return saturation / 2 / (1 + saturation + (detuning * T2) ** 2)


@pytest.fixture
def kinds(qspin):
    """The JSON of a run with every kind of result."""
    Path("c.yaml").write_text(KINDS)
    return json.loads(qspin("solve", "c.yaml", "--json", *FAST).stdout)["cases"]


def exported(qspin, case, table="main"):
    text = qspin("export", RESULT, "--case", case, "--table", table).stdout
    return {
        name: np.array(values, float)
        for name, *values in zip(*csv.reader(io.StringIO(text)), strict=True)
    }


def test_json(qspin, kinds):
    assert json.loads(qspin("show", RESULT, "--json").stdout)["cases"] == kinds
    spectra, on_resonance = kinds["spectra"], lorentzian(0.5, 0, 4, 8)
    assert spectra["steady"]["P"] == pytest.approx(on_resonance)
    assert sorted(p["frequency"] for p in spectra["emission"]["peaks"]) == pytest.approx([-1, 0, 1])
    assert spectra["emission"]["coherent"] == [
        {"frequency": 0, "weight": pytest.approx(on_resonance / 33)}
    ]
    assert (spectra["g2"]["lowest"], spectra["g2"]["lowest_at"]) == pytest.approx((0, 0))
    assert kinds["mixed"]["final_rho11"] == pytest.approx(0.5 + 0.25 * math.cos(3))
    assert kinds["steady"]["max_steady_P"] == pytest.approx(on_resonance)
    assert kinds["steady"]["max_steady_P_at"] == {"S1": 0}
    assert kinds["finite"]["max_final_z"] == pytest.approx(1 - 2 * math.exp(-2))
    assert kinds["finite"]["max_final_delta_E"] == pytest.approx(2 * math.exp(-0.5))
    assert (kinds["gaps"]["max_steady_P"], kinds["gaps"]["max_P"]) == pytest.approx((0.5, 0.5))
    assert kinds["gaps"]["max_steady_P_at"]["g"] > 0


def test_summaries_and_sketches(qspin, kinds):
    for name, present, absent in [
        ("spectra", [f"P = {16 / 33:.8g}", "has 3 peaks", "3.03 %", "g2 against τ"], "t = 0"),
        ("timed", ["at t = 3", "(level) against ω"], "'initial'"),
        ("mixed", [f"ρ11 = {0.5 + 0.25 * math.cos(3):.6g}"], "steady"),
        ("noisy", ["mean P ="], "'initial'"),
        ("steady", [f"to {16 / 33:.6g}, the highest at S1 = 0", "steady P against S1"], "maximum"),
        ("finite", [f"ρ00 − ρ11 runs from {1 - 2 * math.exp(-0.5):.6g}"], "steady"),
        ("gaps", ["runs from 0.5 to 0.5"], "nan"),
    ]:
        text = qspin("show", RESULT, "--case", name).stdout
        assert [phrase for phrase in present if phrase not in text] == [], text
        assert absent not in text


def test_a_scan_without_any_steady_state_is_shown_and_drawn(qspin):
    Path("c.yaml").write_text("g: 0\nrelaxation: {T2: 5}\nscan: {S1: [1, 2]}")
    assert "no unique steady state" in qspin("solve", "c.yaml", "--plot", *FAST).stderr
    assert "unique at none" in qspin("show", RESULT).stdout


def test_csv(qspin, kinds):
    mixed = exported(qspin, "mixed")
    t = mixed["t"]
    assert distance(mixed["rho11"], 0.5 + 0.25 * np.cos(t)) < 1e-12
    assert distance(mixed["rho01_imag"], -0.25 * np.sin(t)) < 1e-12

    channel, parts = exported(qspin, "timed", "channel"), ("trace", "x", "y", "z")
    generator = np.array([[0, 0, 0, 0], [0, -1, 0, 0], [0, 0, -1, -8], [2, 0, 8, -2]]) / 8
    last = [[channel[f"{after}_from_{before}"][-1] for before in parts] for after in parts]
    assert distance(last, expm(3 * generator)) < 1e-12
    # σz turns about x at the rate 1, whatever the relaxation.
    response = exported(qspin, "timed", "filter_function")
    lobes = [9 / 2 * np.sinc(1.5 * (response["frequency"] + w) / np.pi) ** 2 for w in (1, -1)]
    assert distance(response["level"], sum(lobes)) < 1e-10

    assert list(exported(qspin, "spectra")) == ["frequency", "spectrum"]
    assert exported(qspin, "spectra", "coherent")["weight"] == pytest.approx([16 / 33**2])
    g2, beat = exported(qspin, "spectra", "g2"), math.sqrt(1 - 1 / 16**2)
    ringing = np.cos(beat * g2["tau"]) + 3 / 16 / beat * np.sin(beat * g2["tau"])
    assert distance(g2["value"], 1 - np.exp(-3 / 16 * g2["tau"]) * ringing) < 1e-10

    grid = exported(qspin, "map")
    assert distance(grid["steady_P"], lorentzian(grid["g"], grid["S1"], 4, 8)) < 1e-10
    assert distance(grid["steady_bloch_z"], 1 - 2 * grid["steady_P"]) < 1e-10
    refined = exported(qspin, "steady", "refined")
    assert distance(refined["steady_P"], lorentzian(0.5, refined["S1"], 4, 8)) < 1e-10
    finite = exported(qspin, "finite")
    assert distance(finite["final_bloch_z"], 1 - 2 * np.exp(-2 / finite["relaxation.T1"])) < 1e-12

    noisy, each = exported(qspin, "noisy"), exported(qspin, "noisy", "trajectories")
    assert distance(each["rho11"].reshape(3, 4).mean(axis=0), noisy["rho11_mean"]) < 1e-12
    assert (
        exported(qspin, "noisy", "channel")["realization"].tolist() == each["realization"].tolist()
    )
    for _ in range(2):  # an export may replace its own files, NaN and all
        qspin("export", RESULT, "-o", "all.csv")
    refusal = qspin("export", RESULT, "--case", "mixed", "--table", "g2", status=2).stderr
    assert "one of main, channel" in refusal


def assert_same(stored, solved):
    if isinstance(solved, Record):
        for field in fields(solved):
            if field.name != "seconds":
                assert_same(getattr(stored, field.name), getattr(solved, field.name))
    else:
        np.testing.assert_equal(stored, solved)


def test_the_file_holds_what_python_returns_and_opens_as_a_tree(kinds):
    cases = load("c.yaml")
    for stored in read_results(RESULT):
        case = cases[stored.name]
        assert_same(stored.result, (scan if case.scan else solve)(case))
    with xarray.open_datatree(RESULT, engine="h5netcdf") as tree:
        tree.load()
        assert tree["timed/rho"].dims == ("t", "row", "column")
        assert tree["noisy/channel"].dims == ("realization", "t", "after", "before")
        assert tree["map/steady_bloch"].dims == ("g", "S1", "component")
        assert tree["timed/filter_function/level"].dims == ("frequency",)
        assert tree["spectra/g2/value"].sel(tau=0) == pytest.approx(0)


def test_coherent_lines_keep_their_frequencies_in_a_tree(qspin):
    Path("c.yaml").write_text("g: 0.01\nS1: 7\nomega: 7\nrelaxation: {T1: 10}\nemission: [6, 8]")
    qspin("solve", "c.yaml", *FAST)
    with xarray.open_datatree(RESULT, engine="h5netcdf") as tree:
        assert tree["c/emission/coherent/weight"].idxmax() == pytest.approx(7)


def test_a_parameter_may_have_the_name_of_the_checks_dimension(qspin):
    Path("c.yaml").write_text(
        "parameters: {sample: 1}\ng: sample\nscan: {sample: [1, 2], t_max: 1}"
    )
    qspin("solve", "c.yaml")
    with xarray.open_datatree(RESULT, engine="h5netcdf") as tree:
        assert tree["c/ode/max_P"].dims == ("checked_sample",)
    assert sorted(read_results(RESULT)[0].result.ode.index) == [0, 1]


def test_figures(qspin, kinds):
    qspin("plot", RESULT, "-o", "f.svg")
    for name, present, absent in [
        ("spectra", ["emission", "coherent line", "g^{(2)}"], "$t$"),
        ("timed", ["steady $P$", "g^{(2)}", "filter function"], "initial state"),
        ("mixed", ["from the initial state"], "steady"),
        ("steady", ["steady $P$"], "max_t"),
        ("map", ["steady $P$"], "blank"),
        ("finite", ["final $P$", "the initial state"], "steady"),
        ("gaps", ["flagged"], "max_t"),
    ]:
        text = Path(f"f-{name}.svg").read_text(encoding="utf-8")
        assert [phrase for phrase in present if phrase not in text] == [], name
        assert absent not in text, name


def test_shards_merge_into_the_same_file(qspin, kinds):
    for index in range(3):
        qspin("solve", "c.yaml", "--shard", f"{index}/3", "-o", f"part{index}.h5", *FAST)
    qspin("merge", *Path().glob("part*.h5"), "-o", "merged.h5", "--workers", 1)
    assert contents("merged.h5") == contents(RESULT)


def test_a_resumed_run_gives_the_same_file(qspin, kinds, monkeypatch):
    arguments = ("solve", "c.yaml", "-o", "r.h5", "--resume", "--checkpoint-every", 0, *FAST)
    gather = ScanJob.gather

    def failing_last(self, *arguments):
        result = gather(self, *arguments)
        if self.case.name == "gaps":
            raise MemoryError
        return result

    with monkeypatch.context() as patch:
        patch.setattr(ScanJob, "gather", failing_last)
        assert "chunks are saved" in qspin(*arguments, status=1).stderr
    monkeypatch.setattr(TraceJob, "compute", lambda *_: pytest.fail("it was saved"))
    assert "resuming with" in qspin(*arguments).stderr
    assert contents("r.h5") == contents(RESULT)


def test_scan_takes_relaxation_keys_and_parameters(qspin):
    def steady_P(*arguments):
        qspin("scan", *arguments, *FAST)
        return read_results(Path("outputs/scan.h5"))[0].result.steady_P

    T = np.array([1.0, 2, 3])
    found = steady_P("--S1", "0.5", "--axis", "relaxation.T1=1:3:3")
    assert distance(found, lorentzian(0.1, 0.5, T, 2 * T)) < 1e-10
    found = steady_P("--S1", "1:3:3", "--set", "relaxation.T1=9", "--axis", "relaxation.T2=2")
    assert distance(found, lorentzian(0.1, T, 9, 2)) < 1e-10
    Path("c.yaml").write_text(
        "parameters: {T: 5, r: 1}\ng: 0.3\nrelaxation: {T1: T, T2: r*T}\ng2: [0]\ntime: {stop: 5}"
    )
    found = steady_P("c.yaml", "--axis", "T=1:3:3", "--set", "r=0.5", "--set", "time=null")
    assert distance(found, lorentzian(0.3, 1, T, T / 2)) < 1e-10
    assert steady_P("c.yaml", "--axis", "T=1:3:3") is None


def test_check_gives_the_rates(qspin):
    Path("c.yaml").write_text(KINDS)
    text = qspin("check", "c.yaml").stdout
    assert "spectra: a valid spectrum" in text and "map: a valid steady scan" in text
    assert "down = 0, up = 0, dephasing = 0.1, T1 = inf, T2 = 10" in text
    warm = ("--case", "timed", "--set", "S1=log(4)", "--set", "relaxation.temperature=1")
    rates = json.loads(qspin("check", "c.yaml", "--json", *warm).stdout)["cases"]["timed"]
    assert rates["relaxation"] == pytest.approx(
        {"down": 0.2, "up": 0.05, "dephasing": 0, "T1": 4, "T2": 8}
    )
    assert "relaxation:" not in qspin("check", "c.yaml", "--case", "finite").stdout


TIMED = "time: {stop: 5}\nrelaxation: {T1: 5}\n"


@pytest.mark.parametrize(
    ("command", "keys", "key", "remedy"),
    [
        ("solve", "time: [1]\nrelaxation: {T1: 10, T2: 21}", "relaxation.T2", "2·T1 = 20"),
        ("solve", "time: [1]\nrelaxation: {down: -1}", "relaxation.down", "0 or more"),
        ("solve", "time: [1]\nrelaxation: {T1: 3, up: 1}", "relaxation.up", "either T1 and T2"),
        ("solve", "time: [1]\ninitial: {bloch: [1, 1, 0]}", "initial.bloch", "scale it down"),
        ("solve", "time: [1]\nT1: 5", "T1", "under 'relaxation'"),
        ("solve", "emission: [1]", "emission", "needs relaxation"),
        ("solve", "g2: [1]", "g2", "needs relaxation"),
        ("solve", TIMED + "pulse: {center: 3, sigma: 1}\nemission: [1]", "emission", "periodic"),
        ("solve", TIMED + "series: {order: 2, sidebands: 1}", "series", "leave out"),
        ("solve", TIMED + "omega: 1\napproximations: [bloch_siegert]", "approximations", "leave"),
        ("terms", "time: [1]\nrelaxation: {T1: 5}", "relaxation", "--set relaxation=null"),
    ],
)
def test_bad_input_gets_one_message(qspin, command, keys, key, remedy):
    text = f"g: 0.1\n{keys}"
    Path("c.yaml").write_text(text)
    for name in {command, "check"} if command == "solve" else {command}:
        refused = qspin(name, "c.yaml", status=2)
        (message,) = refused.stderr.splitlines()
        assert message.startswith(f"error: c.yaml:{len(text.splitlines())}: {key}: ")
        assert remedy in message
        assert not refused.stdout
