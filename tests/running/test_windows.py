"""A long trace is cut into windows of time. Here they are made short."""

import signal
from pathlib import Path

import pytest

from qspin_cli import Case, solve
from qspin_cli.jobs import windows
from qspin_cli.jobs.prepare import prepare
from qspin_cli.jobs.trace import TraceJob

from support.results import contents, distance

TONES = {"g": 0.1, "e0": 0.9, "omega0": "sqrt(0.2)", "omega": 2}
CASES = {
    "tones": TONES | {"time": {"start": -30, "stop": 900, "points": 41}},
    "few times in any order": TONES | {"time": [900, 0, 450, 3, 450], "initial": [0.6, 0.8j]},
    "decay": TONES | {"S0": 0.3, "decay": 1e-3, "time": {"stop": 900}},
    "relaxation": TONES | {"relaxation": {"T1": 900, "T2": 500}, "time": {"stop": 900}},
    "loose": TONES | {"tolerance": 1e-6, "time": {"stop": 3000}},
    "pulses and gaps": {
        "coupling": [
            {"shape": "square", "amplitude": 0.01, "start": 50, "stop": 800, "frequency": 1},
            {"shape": "table", "samples": [[900, 0], [1000, 0.02], [1900, 0]], "frequency": 1},
        ],
        "time": {"stop": 2500},
    },
}


def shorten(monkeypatch):
    monkeypatch.setattr(windows, "NODES_PER_WINDOW", 300)


@pytest.mark.parametrize("name", CASES)
def test_windows_give_what_one_run_does(monkeypatch, name):
    case = Case(**CASES[name])
    whole = solve(case)
    assert prepare(case).chunks == 1
    shorten(monkeypatch)
    assert prepare(case).chunks >= 8
    cut = solve(case)
    allowed = whole.error_estimate + cut.error_estimate
    maps = "U" if whole.channel is None else "channel"
    assert distance(getattr(cut, maps), getattr(whole, maps)) < allowed < 1e3 * case.tolerance
    assert cut.battery.peak_energy == pytest.approx(whole.battery.peak_energy, abs=2 * allowed)
    assert cut.battery.peak_time == pytest.approx(whole.battery.peak_time, abs=1e-3)
    assert cut.warnings == whole.warnings


def test_the_same_bits_from_workers_shards_and_a_resumed_run(qspin, monkeypatch):
    shorten(monkeypatch)
    Path("c.yaml").write_text(str(CASES["tones"]))
    run = ("solve", "c.yaml", "--compare", "none", "--workers")
    qspin(*run, 1, "-o", "one.h5")
    qspin(*run, 2, "-o", "two.h5")
    for index in range(2):
        qspin(*run, 1, "--shard", f"{index}/2", "-o", f"part{index}.h5")
    qspin("merge", "part0.h5", "part1.h5", "-o", "merged.h5")

    compute, computed = TraceJob.compute, []

    def stopping_once(self, chunk, progress):
        computed.append(chunk)
        if len(computed) == 4:
            signal.raise_signal(signal.SIGTERM)
        return compute(self, chunk, progress)

    monkeypatch.setattr(TraceJob, "compute", stopping_once)
    qspin(*run, 1, "-o", "resumed.h5", status=143)
    qspin(*run, 1, "-o", "resumed.h5", "--resume")
    assert computed[:6] == [0, 1, 2, 3, 3, 4]
    assert all(
        contents(f"{name}.h5") == contents("one.h5") for name in ("two", "merged", "resumed")
    )
