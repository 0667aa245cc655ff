import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def _library_path(tmp_path_factory):
    """The LD_LIBRARY_PATH under which mpi4py loads. Skips the test if there is none."""
    if not find_spec("mpi4py"):
        pytest.skip("needs mpi4py, and the package mpich")
    # Debian gives MPICH's library a name that the wheel of mpi4py does not look for.
    given, folder = os.environ.get("LD_LIBRARY_PATH", ""), tmp_path_factory.mktemp("mpi")
    for library in list(Path("/usr/lib").glob("*/libmpich.so.12"))[:1]:
        (folder / "libmpi.so.12").symlink_to(library)
    probe = [sys.executable, "-c", "import mpi4py; mpi4py.rc.initialize = False; import mpi4py.MPI"]
    for path in (given, f"{folder}:{given}".rstrip(":")):
        environment = os.environ | {"LD_LIBRARY_PATH": path}
        if not subprocess.run(probe, env=environment, capture_output=True, check=False).returncode:
            return path
    pytest.skip("mpi4py finds no MPI library that it can load, such as that of the package mpich")


@pytest.fixture
def mpi(_library_path, monkeypatch):
    """Lets the processes that a test starts import mpi4py."""
    monkeypatch.setenv("LD_LIBRARY_PATH", _library_path)
