"""Stops at random moments, and races for one output. benchmarks/stress.py runs many. Linux only."""

import os
import random
import signal
import subprocess
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from support.results import contents
from support.work import QSPIN, start, wait_until

# Each chunk's result is near a megabyte, many times what a pipe holds.
LARGE = (
    "g: 0.1\ntime: {{stop: 4, points: 8001}}\nnoise: {{gamma: 0.1, seed: 1, keep: 2, realizations:"
    " auto, target_sem: {target}, max_realizations: 1e6}}"
)
_BYTES_PER_RESULT = 800_000
STOPS = ("SIGTERM", "SIGINT", "SIGUSR1", "SIGKILL", "worker", "all workers")

# Anything slower is taken for a hang.
_SECONDS_TO_STOP, _SECONDS_TO_FINISH = 30, 300


def living(group):
    """The processes of a process group."""
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, its_group = path.read_text().rpartition(")")[2].split()[:3]
            found += [int(path.parent.name)] * (int(its_group) == group and state != "Z")
    return found


@contextmanager
def watched(*arguments, **options):
    """A run in a process group of its own, none of which may outlive the block."""
    with start(*arguments, start_new_session=True, **options) as run:
        try:
            yield run
            wait_until(lambda: not living(run.pid), _SECONDS_TO_STOP)
        finally:
            if living(run.pid):
                with suppress(ProcessLookupError):
                    os.killpg(run.pid, signal.SIGKILL)


def _stop(run, kind, choices):
    """Gives the status that the run should end with, or None if there was nothing to stop."""
    with suppress(ProcessLookupError):
        if kind.startswith("SIG") and run.poll() is None:
            number = signal.Signals[kind]
            everyone = number != signal.SIGKILL and choices.random() < 0.5
            (os.killpg if everyone else os.kill)(run.pid, number)
            return -number if number == signal.SIGKILL else 128 + number
        if workers := [pid for pid in living(run.pid) if pid != run.pid]:
            for pid in workers if kind == "all workers" else [choices.choice(workers)]:
                os.kill(pid, signal.SIGKILL)
            return 0
    return None


def _saved(folder):
    """Bytes in all checkpoints."""
    total = 0
    for path in folder.glob("*.checkpoint"):
        with suppress(OSError):
            total += path.stat().st_size
    return total


def _await_moment(run, folder, choices):
    """Counted in results, so that it does not depend on the machine's speed.

    One moment in five is in the workers' start-up, and the others are while results come in.
    """
    enough = _saved(folder) + choices.randrange(5) * _BYTES_PER_RESULT
    wait_until(lambda: len(living(run.pid)) > 1 or run.poll() is not None, _SECONDS_TO_FINISH)
    wait_until(lambda: _saved(folder) >= enough or run.poll() is not None, _SECONDS_TO_FINISH)
    time.sleep(choices.uniform(0, 0.1))


def stop_and_resume(folder, count, seed, target_sem=2e-4):
    """Stops runs until `count` stops have cut work short. Each is resumed to its end, and compared.

    Gives the number of stops of each kind, the number of results compared, and the longest stop.
    """
    (folder / "large.yaml").write_text(LARGE.format(target=target_sem))
    command = ["solve", "large.yaml", "--compare", "none", "--quiet", "--resume"]
    subprocess.run([*QSPIN, *command, "-o", "one.h5", "--workers", "1"], cwd=folder, check=True)
    expected = contents(folder / "one.h5")
    command += ["-o", "two.h5", "--workers", "2", "--checkpoint-every", "0"]
    choices, hits, slowest, finished = random.Random(seed), Counter(), 0.0, False
    compared = 0
    while hits.total() < count or not finished:
        assert compared < 10 * count, "the runs end before they can be stopped"
        kind = STOPS[hits.total() % len(STOPS)]
        with watched(*command, cwd=folder) as run:
            status = None
            if hits.total() < count:
                _await_moment(run, folder, choices)
                status = _stop(run, kind, choices)
            began = time.monotonic()
            text = run.communicate(timeout=_SECONDS_TO_STOP if status else _SECONDS_TO_FINISH)[1]
            slowest = max(slowest, time.monotonic() - began if status else 0)
        if finished := (folder / "two.h5").exists():
            assert contents(folder / "two.h5") == expected
            (folder / "two.h5").unlink()
            compared += 1
        if not (finished and status):  # a signal may have come as late as Python's own exit
            assert (run.returncode, finished) == (status or 0, not status), (kind, text)
            for line in text.splitlines():
                assert line.startswith(("error:", "warning:", "note:")), (kind, text)
        if not finished or "repeats its work" in text:
            hits[kind] += 1
    return hits, compared, slowest


def race(folder, count):
    """Starts pairs of different runs together, on one output. Each pair must leave both results."""
    (folder / "small.yaml").write_text("g: 0.1\ntime: {stop: 1}")
    for pair in range(count):
        sizes = {20_000 + 2 * pair, 20_001 + 2 * pair}
        command = ["solve", "small.yaml", "--compare", "none", "-o", "raced.h5", "--set"]
        runs = [start(*command, f"time.points={size}", cwd=folder) for size in sizes]
        texts = [run.communicate(timeout=_SECONDS_TO_FINISH)[1] for run in runs]
        assert [run.returncode for run in runs] == [0, 0], texts
        with h5py.File(folder / "raced.h5") as new, h5py.File(folder / "raced.previous.h5") as old:
            assert {len(new["small/P"]), len(old["small/P"])} == sizes, f"pair {pair} lost one"
    assert not list(folder.glob(".*"))
