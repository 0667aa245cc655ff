"""Worker processes, and how many there are."""

import json
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import pytest

from qspin_cli import InputError
from qspin_cli.case.numbers import real
from qspin_cli.running import cluster as cores
from qspin_cli.running.pools import WorkerLost, process_pool

# Makes a worker die half way through its next answer.
TEARING = """
import os
from qspin_cli.running import pools
def tear(pipe, message, exit=os._exit):
    pipe.write(len(message).to_bytes(8) + message[:5]), pipe.flush(), exit(7)
pools._send = tear
"""


def ask(pool, function, item):
    return pool.submit(pickle.dumps(function), item).result(60).value


def test_workers_have_one_blas_thread_and_may_print(folder, monkeypatch):
    Path("sitecustomize.py").write_text("print('Welcome to the cluster', end='', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(folder))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    with process_pool(2) as pool:
        assert ask(pool, print, "stray" * 10_000) is None
        assert ask(pool, os.getenv, "OPENBLAS_NUM_THREADS") == "1"
        with pytest.raises(InputError, match="fast"):
            ask(pool, real, "fast")
    assert os.environ["OPENBLAS_NUM_THREADS"] == "8"


def test_a_lost_call_is_repeated_once():
    warnings = []
    with process_pool(2, warnings.append) as pool:
        pool.size = 1
        ask(pool, exec, TEARING)
        assert ask(pool, abs, -1) == 1
        assert warnings == ["a worker process ended with status 7; another repeats its work"]
        with pytest.raises(WorkerLost, match="status 3"):
            ask(pool, os._exit, 3)
        assert ask(pool, abs, -2) == 2


def test_leaving_ends_workers_in_the_middle_of_their_calls():
    with process_pool(2) as pool:
        process = ask(pool, eval, "__import__('os').getpid()")
        futures = [pool.submit(pickle.dumps(time.sleep), 1e4) for _ in range(2)]
        while not all(future.running() for future in futures):
            time.sleep(0.01)
    assert all(isinstance(future.exception(60), WorkerLost) for future in futures)
    assert not Path(f"/proc/{process}").exists()


def test_a_script_needs_no_main_guard(folder):
    Path("script.py").write_text(
        "from qspin_cli import Case, scan\nprint('once')\n"
        "print(scan(Case(g=0.1, time=[1], scan={'S1': '0:1:40000'}), workers=2).max_P.size)"
    )
    run = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=120)
    assert (run.stdout, run.stderr) == ("once\n40000\n", "")


@pytest.fixture
def machine(folder, monkeypatch):
    """With 64 cores, no Slurm, and the working directory for /proc/self."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cores, "_PROCESS", folder)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


V1 = {"cpu.cfs_quota_us": "250000\n", "cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "root", "system", "files", "granted"),
    [
        ("0::/", "/", "cgroup2", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/a/b", "/", "cgroup2", {"a/b/cpu.max": "400000 100000\n"}, 4),
        ("0::/a/b", "/", "cgroup2", {"a/cpu.max": "50 10", "a/b/cpu.max": "max 100000"}, 5),
        ("0::/a/b", "/", "cgroup2", {"a/c/cpu.max": "100000 100000"}, 64),
        ("3:cpu,cpuacct:/docker/x\n2:cpuset:/\n0::/", "/docker/x", "cgroup", V1, 3),
        ("1:cpu:/", "/", "cgroup", V1 | {"cpu.cfs_quota_us": "-1\n"}, 64),
        ("nonsense", "/", "cgroup", V1, 64),
    ],
)
def test_quotas_of_control_groups(machine, groups, root, system, files, granted):
    Path("cgroup").write_text(groups)
    Path("mountinfo").write_text(
        f"21 1 8:1 / / rw shared:1 - ext4 /dev/a rw\n33 21 0:30 {root} mounted rw - {system} c rw"
    )
    for name, text in files.items():
        Path("mounted", name).parent.mkdir(parents=True, exist_ok=True)
        Path("mounted", name).write_text(text)
    assert cores.granted_cores() == granted


def test_tasks_of_one_step_do_not_each_take_the_node(machine, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    assert cores.granted_cores() == 8
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    assert cores.granted_cores() == 1


@pytest.mark.parametrize(
    ("step", "granted"),
    [
        ({"STEP_NUM_TASKS": 4, "STEP_TASKS_PER_NODE": "1(x4)", "NODEID": 2}, 8),
        ({"STEP_NUM_TASKS": 7, "STEP_TASKS_PER_NODE": "2(x3),1", "NODEID": 2}, 4),
        ({"STEP_NUM_TASKS": 7, "STEP_TASKS_PER_NODE": "2(x3),1", "NODEID": 3}, 8),
        ({"STEP_NUM_TASKS": 16, "STEP_TASKS_PER_NODE": "16", "NODEID": 0}, 1),
        ({"STEP_NUM_TASKS": 4, "STEP_NUM_NODES": 4}, 8),
        ({"STEP_NUM_TASKS": 4, "STEP_NUM_NODES": 4, "CPUS_PER_TASK": 3}, 3),
    ],
)
def test_a_task_gets_its_share_of_its_own_node(machine, monkeypatch, step, granted):
    for name, value in (step | {"CPUS_ON_NODE": 8}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert cores.granted_cores() == granted


def test_escapes_in_mountinfo_do_not_hide_a_quota(machine):
    """systemd writes a dash in a name as \\x2d, and mountinfo escapes that backslash again."""
    Path("cgroup").write_text("0::/my\\x2djob/a\n")
    Path("mountinfo").write_bytes(
        b"20 1 8:1 / /media/\xff\rx rw - ext4 /dev/a rw\n"
        b"33 21 0:30 /my\\134x2djob the\\040groups rw - cgroup2 c rw\n"
    )
    Path("the groups/a").mkdir(parents=True)
    Path("the groups/a/cpu.max").write_text("300000 100000\n")
    assert cores.granted_cores() == 3


def test_default_workers_respect_the_grant_and_skip_small_jobs(qspin, machine, monkeypatch):
    def workers(points):
        return json.loads(
            qspin("scan", "--omega0", f"0.2:1:{points}", "--dry-run", "--json").stdout
        )["workers"]

    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert (workers(5000), workers(5_000_000)) == (1, 3)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(2))
    assert workers(5_000_000) == 2
