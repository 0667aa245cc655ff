"""Merging takes the right shards, from this release or an earlier one, and its advice works."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from qspin_cli import load
from qspin_cli.jobs import ensemble
from qspin_cli.running import merge
from qspin_cli.storage import checkpoints as chunks
from qspin_cli.storage.result_files import read_results

from support.data import DATA
from support.results import contents

RELEASED = DATA / "shards-1"
PARTS = [f"part{index}.h5" for index in range(3)]
NOISY = "g: 0.1\ntime: [3]\nnoise: {gamma: 0.1, realizations: 2500}"


@pytest.fixture
def released(folder):
    shutil.copytree(RELEASED, folder, dirs_exist_ok=True)


@pytest.mark.parametrize("where", [".", "pulses"])
def test_released_shards_merge_to_the_released_values(qspin, released, monkeypatch, where):
    monkeypatch.chdir(where)
    qspin(
        "merge",
        *Path().glob("part*.h5"),
        "--from",
        "cases.yaml",
        "-o",
        "all.h5",
        "--compare",
        "none",
    )
    expected = json.loads(Path("merged.json").read_text())
    results = {case.name: case.result for case in read_results(Path("all.h5"))}
    assert list(results) == list(expected)
    for name, values in expected.items():
        for key, value in values.items():
            found = getattr(results[name].battery if "peak" in key else results[name], key)
            if where == "." and "max_P" in values and key != "realizations":
                found = found.ravel()[::37]
            assert np.array(found) == pytest.approx(np.array(value), rel=1e-9, abs=1e-9), (
                name,
                key,
            )


def test_released_shards_are_checked_against_a_case_whatever_is_chosen_today(
    qspin, released, monkeypatch
):
    monkeypatch.setattr(chunks, "CHUNK_FORMAT", chunks.CHUNK_FORMAT + 1)
    monkeypatch.setattr(merge, "derived_seed", lambda case: 5)
    monkeypatch.setattr("qspin_cli.noise.realizations.automatic_modes", lambda case: 999)
    cases = list(load("cases.yaml").values())
    expected = merge.Expected(Path("cases.yaml"), cases)
    assert not merge.Merge.prepare(list(map(Path, PARTS)), expected).left_out
    command = ("merge", *PARTS, "-o", "all.h5", "--from", "cases.yaml")
    original = Path("cases.yaml").read_text()
    for change in [("decay: 0.02", "decay: 0.03"), ("seed: 3", "seed: 4"), ("widths", "other")]:
        Path("cases.yaml").write_text(original.replace(*change))
        assert "none of the parts" in qspin(*command, status=2).stderr


def alter_spec(file):
    file["specs"][0] = file["specs"].asstr()[0].replace("e0: 0.9", "e0: 0.8")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (alter_spec, "missing: shards 0 of 3"),
        (lambda file: file.attrs.modify("compare", "autp"), "part0.h5: is damaged"),
        (lambda file: file["chunks"].pop("3-2"), "lack a chunk"),
        (lambda file: file["chunks"].pop("5-1"), "lack a chunk"),
        (lambda file: file.attrs.create("chunk_format", 99), "upgrade qspin"),
    ],
)
def test_released_shards_must_fit_their_digest(qspin, released, damage, message):
    with h5py.File("part0.h5", "r+") as file:
        damage(file)
    assert message in qspin("merge", *PARTS, "-o", "all.h5", status=2).stderr


def shards(qspin, count, *options, only=None):
    for index in only or range(count):
        qspin("solve", "c.yaml", "--shard", f"{index}/{count}", "--compare", "none", *options)


def merged(qspin, *options, status=0):
    parts = sorted(Path("outputs").glob("c.shard-*[0-9].h5"))
    return qspin("merge", *parts, "-o", "c.h5", *options, status=status).stderr


def test_the_chunks_need_not_be_those_of_this_version(qspin, monkeypatch):
    Path("c.yaml").write_text(NOISY)
    with monkeypatch.context() as other_version:
        other_version.setattr(ensemble, "chunk_size", lambda *_: 64)
        shards(qspin, 2)
    merged(qspin)
    qspin("solve", "c.h5", "-o", "again.h5", "--compare", "none")
    (first,), (second,) = read_results(Path("c.h5")), read_results(Path("again.h5"))
    assert first.result.P_mean == pytest.approx(second.result.P_mean, abs=1e-12)


def test_shards_of_two_chunk_formats_are_not_mixed(qspin, monkeypatch):
    Path("c.yaml").write_text(NOISY)
    shards(qspin, 2, only=[0])
    monkeypatch.setattr(chunks, "CHUNK_FORMAT", chunks.CHUNK_FORMAT + 1)
    shards(qspin, 2, only=[1])
    assert "another run" in merged(qspin, status=2)


def test_old_shards_are_not_taken_for_those_of_an_edited_case(qspin):
    Path("c.yaml").write_text(NOISY.replace("2500", "2500, seed: 1"))
    shards(qspin, 3)
    Path("c.yaml").write_text(NOISY)
    assert "c.yaml: none of the parts" in merged(qspin, "--from", "c.yaml", status=2)
    shards(qspin, 3, only=[1])
    assert "missing: shards 0,2 of 3" in merged(qspin, "--from", "c.yaml", status=2)
    assert not Path("c.h5").exists()
    shards(qspin, 2, "--set", "g=0.2")
    assert "left out" in merged(qspin, "--from", "c.yaml", "--set", "g=0.2")
    assert "g: 0.2" in read_results(Path("c.h5"))[0].spec
    assert "--from" in merged(qspin, "--set", "g=0.2", status=2)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: os.truncate(path, 3000),
        lambda path: os.truncate(path, 0),
        lambda path: path.write_bytes(path.read_bytes().replace(b"g: 0.1", b"g: 0.3")),
    ],
)
def test_a_damaged_shard_can_simply_be_run_again(qspin, damage):
    Path("c.yaml").write_text(NOISY)
    shards(qspin, 2)
    merged(qspin)
    expected, path = contents("c.h5"), Path("outputs/c.shard-1-of-2.h5")
    damage(path)
    remains = path.read_bytes()
    assert "missing: shards 1 of 2" in merged(qspin, status=2)
    shards(qspin, 2, only=[1])
    merged(qspin)
    assert contents("c.h5") == expected
    assert Path("outputs/c.shard-1-of-2.damaged.h5").read_bytes() == remains


def test_a_shard_named_by_hand_does_not_move_a_foreign_file(qspin):
    Path("part0.h5").write_text("my thesis")
    command = ("scan", "--omega0", "0.2:1:5", "--shard", "0/2", "-o", "part0.h5")
    assert "--force" in qspin(*command, status=2).stderr
