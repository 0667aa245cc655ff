"""Signals, kills, checkpoints and --resume."""

import json
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from qspin_cli.cli.main import qspin as command
from qspin_cli.jobs.ensemble import EnsembleJob
from qspin_cli.running.signals import Stopped, raise_if_stopped, stopping_on_signals
from qspin_cli.storage.checkpoints import Checkpoint

from support.bytecode import compiled_environment
from support.results import contents
from support.stress import stop_and_resume, watched
from support.work import QSPIN, has_checkpoint, start, wait_until

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="uses fork, process groups and /proc"
)

FAST = ("--compare", "none")
ENDLESS = "g: 0.1\ntime: {stop: 40, points: 11}\nnoise: {gamma: 0.1, realizations: 1e8}"
SHORT = "g: 0.1\ntime: {stop: 10, points: 101}\nnoise: {gamma: 0.1, realizations: 2000}"
FOUR_CHUNKS = "g: 0.1\ntime: {stop: 10, points: 11}\nnoise: {gamma: 0.1, realizations: 4000}"


@pytest.fixture(autouse=True)
def _quick_starts(monkeypatch, tmp_path_factory):
    for name, value in compiled_environment(tmp_path_factory.getbasetemp()).items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize(
    ("name", "workers", "whole_group"),
    [
        ("SIGINT", 2, True),
        ("SIGTERM", 2, False),
        ("SIGUSR1", 1, False),
        ("SIGKILL", 2, False),
    ],
)
def test_a_signal_saves_says_how_to_go_on_and_leaves_no_orphans(folder, name, workers, whole_group):
    Path("c.yaml").write_text(ENDLESS)
    number = signal.Signals[name]
    with watched("solve", "c.yaml", "--workers", str(workers), "--checkpoint-every", "0.2") as run:
        wait_until(lambda: has_checkpoint("outputs"))
        (os.killpg if whole_group else os.kill)(run.pid, number)
        text = run.communicate(timeout=20)[1]
    if name != "SIGKILL":
        assert run.returncode == 128 + number
        assert f"stopped by {name}" in text
        assert "--resume" in text
        assert all(line.startswith(("error:", "note:", "progress:")) for line in text.splitlines())
    assert not Path("outputs/c.h5").exists()


def test_a_closed_terminal_saves_the_chunks(folder):
    import pty

    Path("c.yaml").write_text(ENDLESS)
    keyboard, screen = pty.openpty()
    command = [*QSPIN, "solve", "c.yaml", "--workers", "1", "--checkpoint-every", "0.2"]
    run = subprocess.Popen(command, preexec_fn=lambda: os.login_tty(screen))
    try:
        os.close(screen)
        wait_until(lambda: has_checkpoint("outputs"))
        os.close(keyboard)
        assert run.wait(20) == 128 + signal.SIGHUP
    finally:
        run.kill()


def test_nohup_still_protects_a_run():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with stopping_on_signals():
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGHUP, before)


def test_stops_at_random_moments_with_large_results(folder):
    hits, *_ = stop_and_resume(folder, 6, seed=0)
    assert len(hits) == 6


def test_a_stop_that_lands_in_a_destructor_is_neither_printed_nor_lost(monkeypatch):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    printed = []
    monkeypatch.setattr(sys, "unraisablehook", printed.append)
    with stopping_on_signals():
        Doomed()
        with pytest.raises(Stopped):
            raise_if_stopped()
    assert not printed


def test_killed_and_resumed_equals_one_worker(qspin, mixed):
    arguments = ("solve", "mixed.yaml", *FAST, "-o", "r.h5", "--resume")
    with start(*arguments, "--workers", "1", "--checkpoint-every", "0") as run:
        wait_until(has_checkpoint)
        run.kill()
    assert "resuming with" in qspin(*arguments, "--workers", 2).stderr
    assert contents("r.h5") == mixed
    assert not has_checkpoint()


@pytest.fixture
def stopped(qspin, monkeypatch):
    """A run without a seed that was stopped in its third chunk. Gives the chunks computed since."""
    Path("c.yaml").write_text(FOUR_CHUNKS)
    compute, computed, stops = EnsembleJob.compute, [], [signal.SIGTERM]

    def counting(self, chunk, progress):
        computed.append(chunk)
        if chunk == 2 and stops:
            signal.raise_signal(stops.pop())
        return compute(self, chunk, progress)

    monkeypatch.setattr(EnsembleJob, "compute", counting)
    assert "2 of 4 chunks are saved" in qspin("solve", "c.yaml", *FAST, status=143).stderr
    computed.clear()
    return computed


def test_resume_keeps_the_drawn_seed_and_repeats_no_work(qspin, stopped):
    seed = json.loads(qspin("solve", "c.yaml", *FAST, "--resume", "--json").stdout)["cases"]["c"][
        "seed"
    ]
    assert stopped == [2, 3]
    qspin("solve", "c.yaml", *FAST, "--set", f"noise.seed={seed}", "-o", "fresh.h5")
    assert contents("outputs/c.h5") == contents("fresh.h5")


def test_chunks_that_vanish_from_the_checkpoint_are_computed_again(qspin, stopped, monkeypatch):
    resume = Checkpoint.resume

    def and_another_run_finishes(self):
        resume(self)
        self.discard()

    monkeypatch.setattr(Checkpoint, "resume", and_another_run_finishes)
    qspin("solve", "c.yaml", *FAST, "--resume", "--workers", 2)
    qspin("solve", "outputs/c.h5", *FAST, "-o", "fresh.h5")
    assert contents("outputs/c.h5") == contents("fresh.h5")


def test_a_torn_record_is_computed_again(qspin, stopped):
    (journal,) = Path("outputs").glob("*.checkpoint")
    os.truncate(journal, journal.stat().st_size - 9)
    qspin("solve", "c.yaml", *FAST, "--resume")
    assert stopped == [1, 2, 3]


def test_a_checkpoint_of_other_input_is_never_mixed_in(qspin, stopped):
    assert (
        "from other input" in qspin("solve", "c.yaml", *FAST, "--resume", "--set", "g=0.2").stderr
    )
    assert stopped == [0, 1, 2, 3]
    assert has_checkpoint("outputs")


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_kills_never_leave_a_damaged_result(qspin):
    """The children are forked from this process, so that no kill is spent on imports."""
    Path("c.yaml").write_text(SHORT)
    runs = [
        [
            "solve",
            "c.yaml",
            "-q",
            *FAST,
            "--resume",
            "--checkpoint-every",
            "0",
            "--set",
            f"noise.seed={seed}",
            "-o",
            "r.h5",
        ]
        for seed in (1, 2)
    ]
    expected = []
    for arguments in runs:
        began = time.perf_counter()
        qspin(*arguments)
        length = time.perf_counter() - began
        expected.append(contents("r.h5"))
    moments, killed = random.Random(0), 0
    for turn in range(200):
        child = multiprocessing.get_context("fork").Process(
            target=command.main, args=[runs[turn % 2]]
        )
        child.start()
        time.sleep(moments.uniform(0, 1.3 * length))
        child.kill()
        child.join()
        assert contents("r.h5") in expected
        qspin(*runs[turn % 2])
        assert contents("r.h5") == expected[turn % 2]
        if (killed := killed + (child.exitcode == -signal.SIGKILL)) == 8:
            break
    assert killed == 8
