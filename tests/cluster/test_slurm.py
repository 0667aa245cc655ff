"""The job scripts of examples/slurm, as they are, on a one-node Slurm that listens on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from support.bytecode import compiled_environment
from support.data import ROOT
from support.results import contents
from support.work import environment, wait_until

DAEMONS = {
    name: shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    for name in ("munged", "slurmctld", "slurmd", "sbatch")
}
pytestmark = pytest.mark.skipif(
    not all(DAEMONS.values()) or os.geteuid() != 0,
    reason="needs root, and the packages slurmctld, slurmd, slurm-client and munge",
)
SMALL = "g: 0.1\ntime: {stop: 40, points: 21}\nnoise: {gamma: 0.1, realizations: 3000, seed: 1}"

# A `qspin` that gets no further than its third chunk, however fast the machine is.
STALLING = f"""#!{sys.executable}
import pathlib, time
from qspin_cli.cli.main import main
from qspin_cli.threads import one_thread

with one_thread():  # as the command would have it when it loads NumPy
    from qspin_cli.running.runner import Runner

def stalling(self, task, progress, part=Runner.part):
    while task == (0, 2):
        pathlib.Path("stalled").touch()
        time.sleep(0.1)
    return part(self, task, progress)

Runner.part = stalling
main()
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def configuration(home):
    host = socket.gethostname().partition(".")[0]
    settings = {
        "ClusterName": "qspin",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": "root",
        "AuthInfo": f"socket={home}/munge.sock",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home,
        "SlurmctldPidFile": f"{home}/slurmctld.pid",
        "SlurmdPidFile": f"{home}/slurmd.pid",
        "ProctrackType": "proctrack/pgid",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "SlurmdParameters": "config_overrides",
        "ReturnToService": 2,
        "NodeName": f"node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=2",
        "PartitionName": "main Nodes=node Default=YES",
    }
    return "".join(f"{name}={value}\n" for name, value in settings.items())


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """Runs a Slurm command and gives its output."""
    # Not under pytest's folder, because the path of a socket must be short.
    with tempfile.TemporaryDirectory(prefix="slurm", ignore_cleanup_errors=True) as home:
        Path(home, "slurm.conf").write_text(configuration(home))
        Path(home, "munge.key").touch(0o600)
        Path(home, "munge.key").write_bytes(os.urandom(1024))
        compiled = compiled_environment(tmp_path_factory.getbasetemp())
        own = {"SLURM_CONF": f"{home}/slurm.conf", **compiled}
        variables, daemons = environment(**own), []

        def launch(name, *options):
            with Path(home, f"{name}.log").open("w") as log:
                daemons.append(
                    subprocess.Popen(
                        [DAEMONS[name], *options], env=variables, stdout=log, stderr=log
                    )
                )

        def call(*command):
            """A job inherits the variables of the test that submits it, such as those for MPI."""
            return subprocess.run(
                command, env=environment(**own), capture_output=True, text=True, timeout=120
            ).stdout.strip()

        try:
            files = [f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed")]
            launch("munged", "--foreground", "--force", f"--socket={home}/munge.sock", *files)
            wait_until(Path(home, "munge.sock").exists)
            launch("slurmctld", "-D")
            launch("slurmd", "-D", "-N", "node")
            wait_until(lambda: call("sinfo", "-h", "-o", "%T") == "idle")
            yield call
        finally:
            call("scancel", "--partition=main")
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)


@pytest.fixture
def submitted(slurm, folder):
    """Submits in a copy of the examples, and waits until the queue is empty. Gives the logs."""
    shutil.copytree(ROOT / "examples" / "slurm", folder, dirs_exist_ok=True)
    Path("a small case.yaml").write_text(SMALL)

    def submit(*command):
        assert slurm(*command)
        wait_until(lambda: not slurm("squeue", "-h"), 120)
        return "".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))

    return submit


@pytest.fixture
def assert_same_as_without_slurm(qspin):
    def compare(stem):
        qspin("solve", f"{stem}.yaml", "-q", "--workers", 1, "-o", "alone.h5")
        assert contents(f"outputs/{stem}.h5") == contents("alone.h5")

    return compare


def test_one_node_job_that_is_cancelled_and_resumed(
    slurm, submitted, folder, assert_same_as_without_slurm
):
    example = Path("ensemble.yaml").read_text()
    assert "realizations: 60000" in example
    Path("ensemble.yaml").write_text(example.replace("60000", "6000"))  # in six chunks
    Path("bin").mkdir()
    Path("bin/qspin").write_text(STALLING)
    Path("bin/qspin").chmod(0o755)
    path = f"PATH={folder / 'bin'}:{environment()['PATH']}"
    job = slurm("env", path, "sbatch", "--parsable", "one-node.sbatch")
    wait_until(Path("stalled").exists)
    slurm("scancel", job)
    logs = submitted("sbatch", "--dependency", f"afterany:{job}", "one-node.sbatch")
    assert "stopped by SIGTERM" in logs
    assert "resuming with" in logs
    assert_same_as_without_slurm("ensemble")


def test_array_with_its_dependent_merge(submitted, assert_same_as_without_slurm):
    assert "Shard 2 of 3" in submitted("./submit-array.sh", "a small case.yaml", "1,3,5")
    assert_same_as_without_slurm("a small case")
    Path("a small case.yaml").write_text(SMALL.replace("g: 0.1", "g: 0.2"))
    assert "none of the parts" in submitted("sbatch", "merge.sbatch", "a small case.yaml")


@pytest.mark.usefixtures("mpi")
def test_mpi_job(submitted, assert_same_as_without_slurm):
    assert "Wrote" in submitted("sbatch", "mpi.sbatch", "a small case.yaml")
    assert_same_as_without_slurm("a small case")


@pytest.mark.usefixtures("mpi")
def test_srun_that_does_not_join_its_tasks_is_refused(submitted):
    command = "srun --mpi=none qspin solve ensemble.yaml --mpi"
    assert "MPI has not joined them" in submitted("sbatch", "--ntasks=2", "--wrap", command)
    assert not Path("outputs").exists()
