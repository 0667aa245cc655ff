"""The examples that come with the package, and `qspin init`."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from qspin_cli import load
from qspin_cli.case.templates import TEMPLATES, commands, data_files, template
from qspin_cli.cli.cases import MODELINE, SCHEMA

from support.data import ROOT

EXAMPLES = sorted(path.stem for path in ROOT.glob("examples/*.yaml"))


def files_here():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_the_list_has_a_line_for_each_example_and_nothing_else(qspin):
    lines = qspin("init", "--list", env={"COLUMNS": "20"}).stdout.splitlines()
    names, descriptions = zip(*(line.split(maxsplit=1) for line in lines), strict=True)
    assert list(names) == ["case1", "case2", "case3", "case4", "cases", *EXAMPLES]
    assert len(set(descriptions)) == len(names)
    assert descriptions[1] == "Case 2: two tones"
    assert not files_here()


@pytest.mark.parametrize("name", TEMPLATES)
def test_an_example_is_written_with_all_that_it_needs(qspin, name):
    assert re.match(r"# .+\.\n", template(name)), "the first line ends a sentence"
    said = qspin("init", name).stdout
    assert Path(f"{name}.yaml").read_text(encoding="utf-8") == MODELINE + template(name)
    assert repr(load(f"{name}.yaml")) == repr(load(TEMPLATES[name]))
    assert "Case" in json.loads(Path(MODELINE.split("=")[1].strip()).read_text())["definitions"]
    assert said.endswith(f"Run it with: {commands(name)[0]}\n")
    assert set(re.findall(r"[\w/.-]+\.(?:csv|yaml)", said)) <= set(files_here())


def test_every_data_file_belongs_to_an_example():
    data = {path for path in ROOT.glob("examples/*.*") if path.suffix != ".yaml"}
    data -= {ROOT / "examples/calibration.ipynb", ROOT / "examples/calibration.csv"}  # the notebook
    assert data == {ROOT / "examples" / p.name for name in TEMPLATES for p in data_files(name)}


@pytest.mark.parametrize(
    "mine", [["oscilloscope.csv"], ["oscilloscope.yaml"], ["oscilloscope.yaml", "oscilloscope.csv"]]
)
def test_nothing_is_written_while_a_users_file_is_in_the_way(qspin, mine):
    for name in mine:
        Path(name).write_text("mine")
    refusal = qspin("init", "oscilloscope", status=2).stderr
    assert re.findall(r"error: (\S+): exists", refusal) == mine
    assert files_here() == dict.fromkeys(mine, b"mine")
    qspin("init", "oscilloscope", "--force")
    assert (
        Path("oscilloscope.csv").read_bytes() == (ROOT / "examples/oscilloscope.csv").read_bytes()
    )
    qspin("check", "oscilloscope.yaml")


def test_an_example_without_the_modeline_is_left_as_it_is(qspin):
    """A release wrote it so, and in a clone it is the original."""
    shutil.copy(ROOT / "cases.yaml", ".")
    before = files_here()
    qspin("init", "cases")
    assert files_here() == before


def test_the_schema_is_renewed_unless_it_was_edited(qspin, monkeypatch):
    with monkeypatch.context() as older:
        older.setattr("qspin_cli.case.schema.case_file_schema", lambda names: {"title": "old"})
        qspin("init", "--schema")
    assert json.loads(SCHEMA.read_text())["title"] == "old"
    assert not qspin("init", "case1").stderr
    fresh = SCHEMA.read_text()
    assert "omega0" in fresh
    SCHEMA.write_text(edited := fresh.replace("omega0", "mine"))
    assert "kept your" in qspin("init", "case2", "--force").stderr
    qspin("init", "--schema", status=2)
    assert SCHEMA.read_text() == edited
    qspin("init", "--schema", "--force")
    assert SCHEMA.read_text() == fresh


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give one of NAME, --list and --schema"),
        ("case1 --list", "give one of"),
        ("molow", "did you mean 'mollow'?"),
        ("../cases", "there is no example"),
        ("bb1", "bb1.yaml: is a folder or a device; run this in another folder"),
    ],
)
def test_bad_input(qspin, arguments, message):
    Path("bb1.yaml").mkdir()
    assert message in qspin("init", *arguments.split(), status=2).stderr
    assert [path.name for path in Path().iterdir()] == ["bb1.yaml"]


def test_a_built_package_holds_every_example(folder):
    """The step of the build that gathers the files, in a copy of the source."""
    pytest.importorskip("setuptools", "77", reason="the build needs it")
    for name in ("qspin_cli", "examples"):
        shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in ("setup.py", "pyproject.toml", "cases.yaml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, name)
    subprocess.run([sys.executable, "setup.py", "-q", "build_py", "-d", "site/lib"], check=True)
    built = folder / "site/lib/qspin_cli/case/templates"
    for name, path in TEMPLATES.items():
        for source in (path, *data_files(name)):
            assert (built / source.name).read_bytes() == source.read_bytes()
