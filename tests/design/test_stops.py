"""No search is lost: to a signal, to a rerun, or to a full disk."""

import errno
import json
import runpy
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from qspin_cli import load, read
from qspin_cli.design.watch import Watch
from qspin_cli.storage import layout
from qspin_cli.storage.result_files import read_results

from support.data import ROOT

GATE = """
S1: 0
coupling: [{amplitude: 0.1, slots: 6}]
time: {stop: 4, points: 3}
target: {gate: X}
optimize: {vary: [coupling.0.samples], robust: {S1: [-0.05, 0.05]}, goal: 1e-4, complex: true}
"""
OPTIMIZE = ("optimize", "gate.yaml", "--compare", "none")
FIT = ("fit", "rabi.yaml", "data.csv", "--vary", "g=0:1", "--compare", "none")


@pytest.fixture(autouse=True)
def inputs(folder):
    Path("gate.yaml").write_text(GATE)
    noise = "{spectrum: quasi-static, sigma: 0.01, realizations: 3}"
    Path("rabi.yaml").write_text(f"S1: 0\ng: 0.2\nnoise: {noise}")
    t = np.linspace(0, 12, 30)
    P = np.sin(t / 2) ** 2 + 0.02 * np.random.default_rng(0).normal(size=30)
    np.savetxt("data.csv", np.column_stack([t, P]))


@pytest.fixture
def ticks(monkeypatch):
    """The labels and fractions of a run's progress. The signal comes at the tick `stop_at`."""

    class Ticks(list):
        stop_at, number = None, signal.SIGTERM

    seen, tick = Ticks(), Watch.tick

    def counted(watch, label, fraction):
        seen.append((label, fraction))
        if len(seen) == seen.stop_at:
            signal.raise_signal(seen.number)
        tick(watch, label, fraction)

    monkeypatch.setattr(Watch, "tick", counted)
    return seen


def result(path):
    return read_results(Path(path))[0].result


def stopped(qspin, ticks, at, *arguments):
    ticks.clear()
    ticks.stop_at = at
    run = qspin(*arguments, status=128 + ticks.number)
    ticks.clear()
    ticks.stop_at = None
    return run


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP"])
def test_a_stopped_search_writes_its_best_and_goes_on(qspin, ticks, name):
    ticks.number = getattr(signal, name, signal.SIGTERM)
    run = stopped(qspin, ticks, 2, *OPTIMIZE)
    assert f"stopped by {ticks.number.name}; this is its best so far" in run.stderr
    assert "--resume" in run.stderr and load("outputs/gate.optimized.yaml")
    early = result("outputs/gate.h5")
    assert not early.converged and early.iterations == 1
    assert early.infidelity == pytest.approx(early.history[-1]) and early.history[-1] < 0.06
    qspin(*OPTIMIZE, "--resume")
    late = result("outputs/gate.h5")
    assert late.converged and late.history[:2].tolist() == early.history.tolist()
    assert "iteration 1 " in ticks[0][0] and not list(Path("outputs").glob("*.checkpoint"))


def test_a_stopped_fit_keeps_its_seed_and_its_look(qspin, ticks):
    stopped(qspin, ticks, 4, *FIT)  # after the look, which is one batch
    early = result("outputs/rabi.fit.h5")
    assert not early.converged and early.values["g"] == pytest.approx(0.5, abs=0.02)
    qspin(*FIT, "--resume")
    late = result("outputs/rabi.fit.h5")
    assert late.converged and late.seed == early.seed and late.chi2 <= early.chi2
    assert (np.diff([fraction for _, fraction in ticks]) > 0).all()


@pytest.mark.parametrize(("command", "stem"), [(OPTIMIZE, "gate"), (FIT, "rabi.fit")])
@pytest.mark.parametrize("change", [(), ("--set", "tolerance=1e-11")])
def test_a_stopped_rerun_leaves_a_better_result(qspin, ticks, command, stem, change):
    command += ("--set", "noise.seed=1") * (command is FIT)
    qspin(*command)
    before = {path: path.read_bytes() for path in Path("outputs").iterdir()}
    run = stopped(qspin, ticks, 2, *command, *change)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert "is kept" in run.stderr and result(f"outputs/{stem}.stopped.h5").stopped_by == "SIGTERM"


def test_a_stopped_joint_fit_weighs_its_cases_as_a_finished_one(qspin, ticks):
    cases = "defaults: {g: 0.2, data: {file: data.csv}}\ncases: {a: {S1: 0}, b: {S1: 0.01}}"
    Path("both.yaml").write_text(cases)
    command, path = ("fit", "both.yaml", "--vary", "g=0:1", "--compare", "none"), "outputs/both.fit"
    qspin(*command)
    stopped(qspin, ticks, 1, *command)  # far from the minimum, so it must not replace that
    early, late = (read(f"{path}{ending}.h5")["a"] for ending in (".stopped", ""))
    assert early.stopped_by and late.converged
    assert early.chi2 == pytest.approx(early.dof, rel=0.03) == late.chi2


def test_on_a_full_disk_the_values_are_printed(qspin, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(layout, "write_result", full)
        run = qspin(*OPTIMIZE, "-q", status=1)
    printed = json.loads(run.stdout.splitlines()[-1].removeprefix("gate: "))
    assert "gate.h5: No space left" in run.stderr and "--resume" in run.stderr
    again = json.loads(qspin(*OPTIMIZE, "--resume", "--json").stdout)
    assert again["cases"]["gate"]["values"] == printed


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_a_real_process_is_stopped():
    (stop,) = runpy.run_path(str(ROOT / "benchmarks/searches.py"))["stops"](1)
    assert stop.wrote
