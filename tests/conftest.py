import subprocess

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from qspin_cli.threads import one_thread

with one_thread():  # as the command would have it when it loads NumPy
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own)

    from qspin_cli.cli.main import qspin as command
    from qspin_cli.engine import kernels

    from support.results import contents
    from support.work import MIXED, QSPIN

settings.register_profile(
    "qspin",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("qspin")


@pytest.fixture(params=kernels.available())
def kernel(request, monkeypatch):
    """Each kernel that this machine can run."""
    monkeypatch.setenv("QSPIN_KERNEL", request.param)
    return request.param


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def qspin(folder):
    """Runs the command in this process, and checks its exit status."""

    def run(*arguments, status=0, **options):
        result = CliRunner().invoke(
            command, [str(a) for a in arguments], catch_exceptions=False, **options
        )
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture(scope="session")
def _mixed_result(tmp_path_factory):
    path = tmp_path_factory.mktemp("mixed") / "mixed.yaml"
    path.write_text(MIXED)
    options = ["-o", path.with_suffix(".h5"), "--workers", "1", "--compare", "none", "--quiet"]
    subprocess.run([*QSPIN, "solve", path, *options], check=True)
    return contents(path.with_suffix(".h5"))


@pytest.fixture
def mixed(folder, _mixed_result):
    """Writes mixed.yaml, and gives the contents of its result from one worker."""
    (folder / "mixed.yaml").write_text(MIXED)
    return _mixed_result
