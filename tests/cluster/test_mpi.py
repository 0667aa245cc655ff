import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

from qspin_cli.engine import kernels

from support import spread
from support.data import ROOT
from support.results import contents
from support.work import QSPIN, environment

MPIEXEC = shutil.which("mpiexec", path=environment()["PATH"])


def needs_mpi(test):
    reason = "needs an mpiexec, such as that of the package mpich"
    return pytest.mark.skipif(not MPIEXEC, reason=reason)(pytest.mark.usefixtures("mpi")(test))


FAILING = """
import os, sys
from qspin_cli.cli.main import main
from qspin_cli.jobs.scan import ScanJob

def fail(*arguments):
    {}

ScanJob.compute = fail
main()
"""

SPREADING = f"""
import os, pathlib, sys
sys.path.append({str(ROOT / "tests")!r})
from qspin_cli.cli.main import main
from support import spread

spread.install(setattr, lambda *_: pathlib.Path("root.txt").write_text(str(os.getpid())))
main()
"""


def mpiexec(ranks, *command):
    return subprocess.run(
        [MPIEXEC, "-n", str(ranks), *command, "--mpi"], capture_output=True, text=True, timeout=120
    )


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 3])
def test_mpi_equals_one_worker_and_one_rank_writes(mixed, ranks):
    run = mpiexec(ranks, *QSPIN, "solve", "mixed.yaml", "--compare", "none")
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Wrote") == 1
    assert contents("outputs/mixed.h5") == mixed


@needs_mpi
def test_the_kernel_of_every_rank_is_named(folder):
    Path("c.yaml").write_text("g: 0.1\ntime: [1]")
    command = (*QSPIN, "solve", "c.yaml", "--compare", "none")
    run = mpiexec(1, *command, "--mpi", ":", "-n", "1", "env", "QSPIN_KERNEL=numpy", *command)
    assert run.returncode == 0, run.stderr
    with h5py.File("outputs/c.h5") as file:
        assert set(file.attrs["kernel"].split(", ")) == {kernels.chosen(), "numpy"}


@needs_mpi
def test_bad_input_is_reported_once(folder):
    run = mpiexec(3, *QSPIN, "solve", "none.yaml")
    assert (run.returncode, run.stderr.count("no such file")) == (2, 1)


@needs_mpi
@pytest.mark.parametrize(
    ("failure", "message"), [("raise MemoryError", "out of memory"), ("os._exit(3)", "")]
)
def test_a_failing_rank_ends_the_job(folder, failure, message):
    Path("failing.py").write_text(FAILING.format(failure))
    run = mpiexec(3, sys.executable, "failing.py", "scan", "--omega0", "0.2:1:9000")
    assert run.returncode != 0
    assert message in run.stderr
    assert not Path("outputs/scan.h5").exists()


@needs_mpi
def test_spread_work_goes_to_the_other_ranks(folder):
    Path("c.yaml").write_text("g: 0.1\ntime: [1]")
    Path("spreading.py").write_text(SPREADING)
    run = mpiexec(2, sys.executable, "spreading.py", "solve", "c.yaml")
    assert run.returncode == 0, run.stderr
    root = int(Path("root.txt").read_text())
    assert [process != root for *_, process in spread.calls()] == [True] * 18


@needs_mpi
@pytest.mark.parametrize("name", ["SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE"])
def test_copies_that_are_not_one_world_are_refused(folder, name):
    command = [*QSPIN, "scan", "--omega0", "0.2:1:9", "--mpi"]
    run = subprocess.run(command, env=environment(**{name: "4"}), capture_output=True, text=True)
    assert run.returncode == 2
    assert "4 tasks were started" in run.stderr
    assert not list(folder.iterdir())


def test_without_mpi4py_it_says_what_to_install(qspin, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert ".[mpi]" in qspin("scan", "--omega0", "0.2:1:9", "--mpi", status=2).stderr


@pytest.mark.parametrize("error", ["RuntimeError", "ImportError"])
def test_without_an_mpi_library_it_does_not_ask_for_mpi4py_again(qspin, folder, monkeypatch, error):
    Path("mpi4py.py").write_text(f"raise {error}('cannot load MPI library')")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "mpi4py", raising=False)
    text = qspin("scan", "--omega0", "0.2:1:9", "--mpi", status=2).stderr
    assert "MPI module" in text and ".[mpi]" not in text
