import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from qspin_cli.cli.main import qspin as command

settings.register_profile(
    "qspin", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("qspin")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def qspin(folder):
    """Runs the command in this process, and checks its exit status."""

    def run(*arguments, status=0, **options):
        result = CliRunner().invoke(command, [str(a) for a in arguments], catch_exceptions=False, **options)
        assert result.exit_code == status, result.output
        return result

    return run
