"""Slurm arrays that are resubmitted in part, and nodes of unlike kinds. No Slurm is needed."""

import json
import shutil
import signal
import subprocess
from pathlib import Path

import h5py
import pytest

from qspin_cli import InputError
from qspin_cli.engine import kernels
from qspin_cli.running import pools
from qspin_cli.running.cluster import parse_shard
from qspin_cli.storage.checkpoints import Checkpoint
from qspin_cli.storage.shards import Shard

from support.data import ROOT

SOLVE = ("solve", "c.yaml", "--compare", "none")


@pytest.fixture(autouse=True)
def _case(folder, monkeypatch):
    monkeypatch.delenv("QSPIN_ARRAY", raising=False)
    Path("c.yaml").write_text("g: 0.1\ntime: [1]\nnoise: {gamma: 0.1, realizations: 2500}")


def task(number, array):
    """What Slurm tells this task of an array that was submitted as a list."""
    values = {"ID": number, "MIN": min(array), "MAX": max(array), "STEP": 1, "COUNT": len(array)}
    return {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in values.items()}


@pytest.mark.parametrize(
    ("whole", "shard"),
    [
        ("0-15", Shard(3, 16)),
        ("0-15%4", Shard(3, 16)),
        ("1-10:2%2", Shard(1, 5, 1, 2)),
        ("5,1,3", Shard(1, 3, 1, 2)),
        ("0-3,4-7", Shard(3, 8)),
        ("3", Shard(0, 1, 3)),
    ],
)
def test_the_whole_array_is_named_as_for_sbatch(whole, shard):
    assert parse_shard("auto", task(3, [3]) | {"QSPIN_ARRAY": whole}) == shard
    assert parse_shard(f"auto:{whole}", task(3, [3]) | {"QSPIN_ARRAY": "0-99"}) == shard


@pytest.mark.parametrize("whole", ["x", "0-", "7-0", "0-7:0", "0,1,3", "0-7%", "4-7", "0-9999999"])
def test_a_wrong_whole_array_is_refused(whole):
    with pytest.raises(InputError, match="whole array"):
        parse_shard(f"auto:{whole}", task(3, [3]))


def test_tasks_that_have_lost_the_name_of_their_array_do_not_take_over_the_run(qspin):
    def run(number, array, shard="auto", status=0):
        return qspin(*SOLVE, "--shard", shard, env=task(number, array), status=status).stderr

    assert "whole run in 1 task;" in run(3, [3], status=2)
    assert run(2, range(4)) == ""
    for array in ([0], [0, 1], [1, 3]):
        assert "--shard auto:0-3:1" in run(array[0], array, status=2)
    assert [path.name for path in Path("outputs").iterdir()] == ["c.shard-2-of-4.h5"]
    assert run(1, [1, 3], "auto:0-3") == ""
    assert Path("outputs/c.shard-1-of-4.h5").exists()
    assert run(1, [1, 2]).startswith("warning: --shard auto")  # it may well be a new run
    assert run(0, [0, 1], "auto:0-1") == ""
    Path("c.yaml").write_text("g: 0.1\ntime: [1]")
    assert run(0, [0, 1]) == ""
    assert run(0, [0]).startswith("warning: --shard auto")


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize(("more", "shard"), [([], "auto"), (["0-15%4"], "auto:0-15%4")])
def test_the_job_script_hands_on_the_array_without_any_environment(folder, more, shard):
    Path("qspin").write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    Path("qspin").chmod(0o755)
    script = [shutil.which("bash"), ROOT / "examples/slurm/array.sbatch", "a b.yaml", *more]
    printed = subprocess.check_output(script, env={"PATH": str(folder)}, text=True)
    assert printed.splitlines() == ["solve", "a b.yaml", "--shard", shard, "--resume"]


def kernels_of(path):
    with h5py.File(path) as file:
        return file.attrs["kernel"].split(", ")


both_kernels = pytest.mark.skipif(len(kernels.available()) < 2, reason="needs the compiled kernel")
FASTEST = kernels.available()[0]


@both_kernels
@pytest.mark.parametrize("shard", [(), ("--shard", "0/1")])
def test_a_run_resumed_on_another_kernel_names_both(qspin, monkeypatch, shard):
    add = Checkpoint.add

    def and_stop(*arguments):
        add(*arguments)
        signal.raise_signal(signal.SIGTERM)

    command = (*SOLVE, *shard, "-o", "r0.h5", "--resume")
    with monkeypatch.context() as stopping:
        stopping.setattr(Checkpoint, "add", and_stop)
        qspin(*command, env={"QSPIN_KERNEL": "numpy"}, status=143)
    qspin(*command, env={"QSPIN_KERNEL": FASTEST})
    assert kernels_of("r0.h5") == [FASTEST, "numpy"]
    if shard:
        qspin("merge", "r0.h5", "-o", "all.h5", env={"QSPIN_KERNEL": FASTEST})
        assert kernels_of("all.h5") == [FASTEST, "numpy"]


@both_kernels
def test_workers_on_another_kernel_are_named(qspin, monkeypatch):
    """As MPI ranks on nodes of another kind are, which answer through the same function."""
    monkeypatch.setattr(pools, "ONE_THREAD", pools.ONE_THREAD | {"QSPIN_KERNEL": "numpy"})
    run = qspin(*SOLVE, "--workers", 2, "--json", env={"QSPIN_KERNEL": FASTEST})
    assert kernels_of(json.loads(run.stdout)["output"]) == [FASTEST, "numpy"]
