"""No result depends on how the work was spread."""

import json
import shutil
from pathlib import Path

import h5py
import pytest

from qspin_cli import InputError, load, solve
from qspin_cli.jobs import resonances
from qspin_cli.running import runner
from qspin_cli.running.cluster import parse_shard
from qspin_cli.storage.shards import Shard

from support.results import contents

RUN = ("solve", "mixed.yaml", "--compare", "none")

KINDS = """
defaults: {g: 0.1, relaxation: {T1: 50, T2: 40}}
cases:
  steady: {e0: 0.1, scan: {omega0: "0.4:1.2:9"}}
  finite: {time: [5], scan: {S1: "0:1:9"}}
  noise: {time: [3], noise: {gamma: 0.1, realizations: 9, seed: 1}}
  noisy scan: {time: [3], noise: {gamma: 0.1, realizations: 9, seed: 1}, scan: {S1: "0:1:9"}}
  torus: {relaxation: null, e0: 0.2, omega: 1.5, scan: {omega0: "sqrt(0.3):1:9", resonances: false}}
"""


def test_two_workers(qspin, mixed):
    qspin(*RUN, "--workers", 2)
    assert contents("outputs/mixed.h5") == mixed


def test_workers_from_python(mixed):
    assert (
        solve(load("mixed.yaml")["noise"], workers=2).P_mean.tobytes() == mixed["noise/P_mean"][1]
    )


def test_seven_shards_merged(qspin, mixed):
    for index in range(7):
        qspin(*RUN, "--shard", f"{index}/7", "--workers", 1)
    parts = sorted(Path("outputs").iterdir(), reverse=True)
    assert len(parts) == 7
    qspin("merge", *parts, "-o", "whole.h5")
    assert contents("whole.h5") == mixed


def test_relaxation_noisy_scans_and_two_tones_in_small_chunks(qspin, monkeypatch):
    for job in ("scan", "ensemble"):
        monkeypatch.setattr(f"qspin_cli.jobs.{job}.chunk_size", lambda *_: 4)
    Path("c.yaml").write_text(KINDS)
    run = ("solve", "c.yaml", "--compare", "none", "--workers")
    forecast = json.loads(qspin(*run, 1, "--dry-run", "--json").stdout)
    assert min(case["chunks"] for case in forecast["cases"].values()) > 1
    qspin(*run, 1, "-o", "one.h5")
    qspin(*run, 2, "-o", "two.h5")
    for index in range(2):
        qspin(*run, 1, "--shard", f"{index}/2", "-o", f"part{index}.h5")
    qspin("merge", "part0.h5", "part1.h5", "-o", "merged.h5")
    assert contents("two.h5") == contents("one.h5") == contents("merged.h5")


def test_lines_are_traced_on_the_workers(qspin, monkeypatch):
    submit, sent = runner.Runner._submit, []

    def counting(self, function, item, task):
        sent.append(task)
        return submit(self, function, item, task)

    monkeypatch.setattr(runner.Runner, "_submit", counting)
    monkeypatch.setattr(runner, "WORTH_A_POOL", 0.0)
    monkeypatch.setattr(resonances, "_WORTH_SPREADING", 1e-4)
    run = ("scan", "--omega0", "0.4:1.2:20", "--compare", "none", "--workers")
    qspin(*run, 1, "-o", "one.h5")
    qspin(*run, 2, "-o", "two.h5")
    assert len(sent) > 1
    assert contents("two.h5") == contents("one.h5")


def test_shards_agree_on_a_seed_and_the_merge_runs_the_check(qspin):
    Path("c.yaml").write_text("g: 0.1\ntime: [3]\nnoise: {gamma: 0.1, realizations: 2500}")
    runs = [
        json.loads(
            qspin("solve", "c.yaml", "--shard", f"{i}/3", "-o", f"part{i}.h5", "--json").stdout
        )
        for i in range(3)
    ]
    merged = json.loads(
        qspin("merge", "part0.h5", "part1.h5", "part2.h5", "-o", "c.h5", "--json").stdout
    )["cases"]["c"]
    assert {run["seeds"]["c"] for run in runs} == {merged["seed"]}
    assert merged["ode"]["agrees"]


def test_shards_given_one_name_do_not_share_it(qspin, folder):
    for index in range(3):
        qspin("scan", "--omega0", "0.2:1:5", "--shard", f"{index}/3", "-o", "all.h5")
    assert sorted(path.name for path in folder.iterdir()) == [
        f"all.shard-{i}-of-3.h5" for i in range(3)
    ]
    assert "qspin merge" in qspin("show", "all.shard-0-of-3.h5", status=2).stderr


def test_merge_names_what_is_missing_repeated_damaged_or_foreign(qspin):
    array = {
        "SLURM_ARRAY_TASK_MIN": "1",
        "SLURM_ARRAY_TASK_MAX": "9",
        "SLURM_ARRAY_TASK_STEP": "2",
        "SLURM_ARRAY_TASK_COUNT": "5",
    }
    for task in (1, 3, 5):
        qspin(
            "scan",
            "--omega0",
            "0.2:1:5000",
            "--shard",
            "auto",
            "-o",
            "p.h5",
            env=array | {"SLURM_ARRAY_TASK_ID": str(task)},
        )
    qspin("scan", "--omega0", "0.2:1:5001", "--shard", "3/5", "-o", "other3.h5")
    shutil.copy("p.shard-0-of-5.h5", "twin.h5")
    with h5py.File("p.shard-1-of-5.h5", "r+") as file:
        file["chunks/0-1"][500] ^= 1
    text = qspin("merge", *sorted(Path().glob("*.h5")), "-o", "whole.h5", status=2).stderr
    assert "missing: shards 1,3-4 of 5" in text
    assert "QSPIN_ARRAY=1-9:2 sbatch --array=3,7,9" in text
    assert "p.shard-1-of-5.h5: is damaged" in text
    assert "other3.h5: is from another run" in text
    assert "twin.h5: repeats shard 0" in text
    assert not Path("whole.h5").exists()


def slurm(**values):
    return {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in values.items()}


@pytest.mark.parametrize(
    ("environment", "shard"),
    [
        (slurm(ID=2, MIN=0, MAX=7, STEP=1, COUNT=8), Shard(2, 8)),
        (slurm(ID=1, MIN=1, MAX=4, COUNT=4), Shard(0, 4, 1)),
        (slurm(ID=20, MIN=10, MAX=30, STEP=5, COUNT=5), Shard(2, 5, 10, 5)),
        (slurm(ID=5, MIN=1, MAX=5, STEP=1, COUNT=3), Shard(2, 3, 1, 2)),
        (slurm(ID=8, MIN=0, MAX=10, STEP=4, COUNT=3), Shard(2, 3, 0, 4)),
        (slurm(ID=1, COUNT=3), Shard(1, 3)),
        (slurm(ID=7, MIN=3, MAX=7, STEP=4, COUNT=2) | {"QSPIN_ARRAY": "1-9:2"}, Shard(3, 5, 1, 2)),
    ],
)
def test_shard_from_slurm(environment, shard):
    assert parse_shard("auto", environment) == shard


@pytest.mark.parametrize(("task", "last"), [(3, 7), (1, 8)])
def test_uneven_array_is_refused(task, last):
    with pytest.raises(InputError, match="QSPIN_ARRAY"):
        parse_shard("auto", slurm(ID=task, MIN=1, MAX=last, STEP=1, COUNT=3))
