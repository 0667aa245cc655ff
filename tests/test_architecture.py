import ast
import graphlib
from dataclasses import is_dataclass

import pytest

import qspin_cli

from support.data import ROOT

# Imports run down this list, and never up.
LAYERS = [
    "__main__",
    "__init__",
    "cli",
    "api",
    "report",
    "design",
    "running",
    "compat",
    "jobs",
    "noise",
    "check",
    "storage",
    "case",
    "paper",
    "floquet",
    "evolution",
    "observe",
    "engine",
    "model",
    "maths",
    "frozen",
    "threads",
    "version",
]
UNKNOWN_TO = {
    "cli": {"scipy", "h5py"},
    "design": {"click", "rich", "h5py", "yaml"},
    "running": {"click", "rich", "h5py", "yaml"},
    "jobs": {"click", "rich", "h5py", "yaml"},
    "storage": {"click", "rich", "qspin_cli.evolution"},
    "case": {
        "click",
        "rich",
        "qspin_cli.evolution",
        "qspin_cli.engine",
    },
    **{
        layer: {"click", "rich", "h5py", "yaml", "pathlib"}
        for layer in (
            "check",
            "noise",
            "paper",
            "floquet",
            "evolution",
            "observe",
            "engine",
            "model",
            "maths",
        )
    },
}
SOURCES = sorted((ROOT / "qspin_cli").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in SOURCES:
        layer = path.relative_to(ROOT / "qspin_cli").parts[0].removesuffix(".py")
        for name in imports(path):
            assert not any(
                f"{name}.".startswith(f"{other}.") for other in UNKNOWN_TO.get(layer, ())
            ), (path, name)
            if name.startswith("qspin_cli."):
                assert LAYERS.index(name.split(".")[1]) >= LAYERS.index(layer), (path, name)


def test_no_circle_of_imports():
    """Imports inside functions and under TYPE_CHECKING count too."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCES
    }
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(path)}
        - {module}
        for module, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(modules)


def test_only_the_evolution_calls_the_engine():
    calls = {"sweep.sweep", "sweep.follow_again", "plan.plan", "system.compile_system"}
    users = {
        path.relative_to(ROOT / "qspin_cli").parts[0]
        for path in SOURCES
        if any(name.removeprefix("qspin_cli.engine.") in calls for name in imports(path))
    }
    assert users - {"engine"} == {"evolution"}


def test_the_check_shares_nothing_with_the_engine():
    """It takes the keys of a case, and none of the methods that turn them into the model."""
    allowed = ("qspin_cli.check.", "qspin_cli.case.", "qspin_cli.maths.arrays.")
    paths = sorted((ROOT / "qspin_cli/check").glob("*.py"))
    assert paths
    for path in paths:
        for name in imports(path):
            assert name.startswith(allowed) or not name.startswith("qspin_cli"), (path, name)
        tree = ast.parse(path.read_text(encoding="utf-8"))
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used |= {name.rpartition(".")[2] for name in imports(path)}
        forbidden = {
            "hamiltonian",
            "generator",
            "wave",
            "expansion",
            "fixed_modes",
            "_table",
            "table",
        }
        assert not used & (forbidden | {"rates", "state", "amplitudes_of", "density_of"}), path


def test_public_names():
    assert sorted(qspin_cli.__all__) == [
        "Case",
        "Fit",
        "InputError",
        "Optimum",
        "Scan",
        "Trace",
        "fit",
        "load",
        "optimize",
        "read",
        "scan",
        "solve",
    ]
    assert all(callable(getattr(qspin_cli, name)) for name in qspin_cli.__all__)


def test_python_calls_are_silent_and_give_frozen_dataclasses(folder, capfd):
    trace = qspin_cli.solve(qspin_cli.Case(g=0.1, time=[1], tolerance=1e-17))
    scan = qspin_cli.scan(qspin_cli.Case(g=0.1, scan={"omega": [1, 2]}))
    assert trace.warnings
    for result in (trace, scan):
        assert is_dataclass(result)
        assert result.ode is None
        with pytest.raises(AttributeError):
            result.error_estimate = 0
    assert capfd.readouterr() == ("", "")
    assert not list(folder.iterdir())
