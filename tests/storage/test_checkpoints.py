"""Journals on a disk that fills up, and the choice between several."""

import errno
import io
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qspin_cli.report import terminal
from qspin_cli.storage import checkpoints
from qspin_cli.storage.checkpoints import Checkpoint, saved_seeds

FULL = OSError(errno.ENOSPC, "No space left on device")


def journal(folder, seed=1, warn=pytest.fail):
    return Checkpoint(Path(folder, "r.h5"), "input", f"run{seed}", [seed], 0.0, warn)


def add(checkpoint, *numbers):
    for number in numbers:
        checkpoint.add((0, number), {"x": np.arange(number)}, "numpy")


@given(st.lists(st.sampled_from(["room", "full", "stuck"]), max_size=8))
def test_a_full_disk_is_told_at_once_and_nothing_is_lost_after_it(states):
    """On a disk that is stuck, what was half written cannot even be taken back."""

    def half_written(descriptor):
        os.ftruncate(descriptor, os.fstat(descriptor).st_size - 3)
        raise FULL

    with tempfile.TemporaryDirectory() as folder:
        warnings, states = [], [*states, "room"]
        checkpoint = journal(folder, warn=warnings.append)
        for number, state in enumerate(states):
            told = len(warnings)
            with (
                mock.patch("os.fsync", int if state == "room" else half_written),
                mock.patch("os.truncate", side_effect=FULL if state == "stuck" else os.truncate),
            ):
                add(checkpoint, number)
            assert len(warnings) - told == (state != "room" and states[number - 1] == "room")
        resumed = journal(folder)
        resumed.resume()
        assert resumed.saved == checkpoint.saved == len(states)
        assert [len(resumed.load((0, n))[0]["x"]) for n in range(len(states))] == list(
            range(len(states))
        )


def test_a_log_on_the_full_disk_does_not_end_the_run(monkeypatch):
    log = mock.Mock(io.TextIOBase, **{"write.side_effect": FULL, "isatty.return_value": False})
    monkeypatch.setattr(sys, "stderr", log)
    terminal.tell("warning", "the disk is full")
    assert log.write.called


def test_the_seed_comes_from_the_run_that_got_furthest(folder):
    for seed, numbers in [(1, [0, 1]), (1, [2, 3]), (2, [0, 1, 2]), (2, [0, 1, 2]), (3, [0])]:
        add(journal(folder, seed), *numbers)
    assert saved_seeds(folder / "r.h5", "input") == [1]


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(checkpoints, "CHUNK_FORMAT", 99), (checkpoints, "VERSION", "9.9")],
)
def test_another_format_or_version_is_never_used(folder, monkeypatch, module, name, value):
    add(journal(folder), 0, 1)
    monkeypatch.setattr(module, name, value)
    later = journal(folder)
    later.resume()
    assert (later.saved, saved_seeds(folder / "r.h5", "input")) == (0, None)
    assert later.foreign() == list(folder.iterdir())
