"""The work that a job's `gather` and `check` hand to the workers."""

import os
import signal
from pathlib import Path

import pytest

from qspin_cli.running import runner

from support import spread
from support.work import has_checkpoint


@pytest.fixture(autouse=True)
def case(folder):
    Path("c.yaml").write_text("g: 0.1\ntime: [1]")


def elsewhere(calls):
    return {(label, item) for label, item, process in calls if process != os.getpid()}


def test_little_work_starts_no_worker(qspin, monkeypatch):
    monkeypatch.setattr(runner, "WORTH_A_POOL", 1e4)
    spread.install(monkeypatch.setattr)
    qspin("solve", "c.yaml", "--workers", 2)
    calls = spread.calls()
    assert (len(calls), elsewhere(calls)) == (18, set())


@pytest.mark.parametrize("command", [["solve", "c.yaml"], ["merge", "part0.h5"]])
def test_one_chunk_gets_workers_once_the_work_proves_long(qspin, monkeypatch, command):
    qspin("solve", "c.yaml", "--shard", "0/1", "-o", "part0.h5")
    monkeypatch.setattr(runner, "WORTH_A_POOL", 0.0)
    spread.install(monkeypatch.setattr)
    qspin(*command, "--workers", 2, "-o", "c.h5")
    calls = spread.calls()
    assert (len(calls), len(elsewhere(calls))) == (18, 17)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_resumed_run_repeats_only_the_check(qspin, monkeypatch, workers):
    stops = [("second", 3), ("check", 2)]

    def stop(*place):
        if place in stops[:1]:
            stops.pop(0)
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(runner, "WORTH_A_POOL", 0.0)
    spread.install(monkeypatch.setattr, stop)
    command = ("solve", "c.yaml", "--resume", "--workers")
    assert "1 of 1 chunks are saved" in qspin(*command, workers, status=143).stderr
    spread.calls()
    qspin(*command, workers, status=143)
    assert all(label == "check" or item < 3 for label, item, _ in spread.calls())
    qspin(*command, 1)
    assert [call[:2] for call in spread.calls()] == [("check", item) for item in spread.ITEMS]
    assert not has_checkpoint("outputs")
