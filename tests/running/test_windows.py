"""A long trace is cut into windows of time. Here they are made short."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from qspin_cli import Case, solve
from qspin_cli.evolution import walk
from qspin_cli.jobs.prepare import prepare
from qspin_cli.jobs.trace import TraceJob
from qspin_cli.threads import ONE_THREAD

from support.results import contents, distance
from support.work import environment

TONES = {"g": 0.1, "e0": 0.9, "omega0": "sqrt(0.2)", "omega": 2}
CASES = {
    "tones": TONES | {"time": {"start": -30, "stop": 900, "points": 41}},
    "few times in any order": TONES | {"time": [900, 0, 450, 3, 450], "initial": [0.6, 0.8j]},
    "decay": TONES | {"S0": 0.3, "decay": 1e-3, "time": {"stop": 900}},
    "relaxation": TONES | {"relaxation": {"T1": 900, "T2": 500}, "time": {"stop": 900}},
    "heat": TONES | {"relaxation": {"T1": 90}, "observe": ["heat", "work.g"], "time": [900, 30]},
    "loose": TONES | {"tolerance": 1e-6, "time": {"stop": 3000}},
    "pulses and gaps": {
        "coupling": [
            {"shape": "square", "amplitude": 0.01, "start": 50, "stop": 800, "frequency": 1},
            {"shape": "table", "samples": [[900, 0], [1000, 0.02], [1900, 0]], "frequency": 1},
        ],
        "time": {"stop": 2500},
    },
}

# Kills itself just after it has saved one more result than its first argument says.
KILLED = """
import os, signal, sys
from qspin_cli.cli.main import main
from qspin_cli.evolution import walk
from qspin_cli.storage.checkpoints import Checkpoint

def adding(self, *saved, add=Checkpoint.add, left=iter(range(int(sys.argv.pop(1))))):
    add(self, *saved)
    if next(left, None) is None:
        os.kill(os.getpid(), signal.SIGKILL)

walk.NODES_PER_WINDOW, Checkpoint.add = 300, adding
main()
"""


def shorten(monkeypatch):
    monkeypatch.setattr(walk, "NODES_PER_WINDOW", 300)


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
    for name, values in whole.observed.items():
        assert distance(cut.observed[name], values) < 10 * allowed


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


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_either_pass_resumes_after_sigkill(qspin, monkeypatch):
    shorten(monkeypatch)
    Path("c.yaml").write_text(str(CASES["tones"]))
    count = prepare(Case(**CASES["tones"])).chunks
    run = ("solve", "c.yaml", "--compare", "none", "--resume", "--checkpoint-every", "0")
    qspin(*run, "--workers", 1, "-o", "one.h5")
    # Three windows, and then the other windows with three of the peaks.
    for results, workers in ((2, "2"), (count - 1, "1")):
        command = [sys.executable, "-c", KILLED, str(results), *run, "--workers", workers]
        killed = subprocess.run(command, env=environment(**ONE_THREAD), timeout=120)
        assert killed.returncode == -signal.SIGKILL

    peak, searched = walk.Windows.window_peak, []

    def counting(self, window, probe):
        searched.append(window)
        return peak(self, window, probe)

    monkeypatch.setattr(walk.Windows, "window_peak", counting)
    assert f"{count} of {count} chunks" in qspin(*run, "--workers", 1).stderr
    assert searched == list(range(3, count))
    assert contents("outputs/c.h5") == contents("one.h5")
