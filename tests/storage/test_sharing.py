"""Several programs on one output."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import h5py
import pytest

from qspin_cli.storage import safety
from qspin_cli.storage.result_files import Destination, Origin

from support.stress import race


def write(name):
    Destination(Path("r.h5"), Origin([name], name), force=False).write(lambda file: None, name)


def writer_of(path):
    with h5py.File(path) as file:
        return file.attrs["command"]


def test_pairs_of_runs_on_one_output_keep_both_results(folder):
    race(folder, 2)


@pytest.mark.parametrize("occupied", [False, True])
def test_two_writers_that_would_rename_at_once_take_turns(folder, monkeypatch, occupied):
    if occupied:
        write("old")
    both_ready, rename = threading.Barrier(2), safety._rename

    def rename_together(temporary, path):
        if path.name == "r.h5":
            with suppress(threading.BrokenBarrierError):
                both_ready.wait(0.3)
        rename(temporary, path)

    monkeypatch.setattr(safety, "_rename", rename_together)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(write, "ab"))
    assert sorted(map(writer_of, folder.iterdir())) == ["a", "b"]


@pytest.mark.parametrize("same_machine", [True, False])
def test_the_lock_of_a_killed_run_is_broken(folder, monkeypatch, same_machine):
    program = (
        "import os, pathlib; from qspin_cli.storage.safety import locked\n"
        "with locked(pathlib.Path('r.h5')): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    assert Path(".r.h5.qspin-lock").exists()
    if same_machine and os.name == "posix":
        monkeypatch.setattr(safety, "_PATIENCE_SECONDS", 1e4)
    else:
        monkeypatch.setattr(safety, "_PATIENCE_SECONDS", 0.2)
        monkeypatch.setattr(safety, "_machine", lambda: "elsewhere")
    write("a")
    assert [path.name for path in folder.iterdir()] == ["r.h5"]


@pytest.mark.parametrize("refusals", [2, 100])
def test_an_output_that_is_open_on_windows(qspin, monkeypatch, refusals):
    Path("c.yaml").write_text("g: 0.1\ntime: [1]")
    replace, left = Path.replace, iter(range(refusals))

    def as_on_windows(self, target):
        if next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    text = qspin("solve", "c.yaml", "--compare", "none", status=int(refusals > 2)).stderr
    assert ("close any program" in text and "1 of 1 chunks are saved" in text) == (refusals > 2)
