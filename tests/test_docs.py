"""The manual's commands, case files and scripts run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from qspin_cli.case.case import Case
from qspin_cli.case.drives import Term
from qspin_cli.case.noise import Noise
from qspin_cli.cli.main import qspin as command
from qspin_cli.paper.approximations import APPROXIMATIONS

from support.data import ROOT
from support.work import environment

PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(language):
    found = [
        (path, code)
        for path, text in PAGES.items()
        if path.stem != "tutorial"  # its steps share files, and test_tutorial.py runs them
        for code in re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    ]
    return [pytest.param(code, id=path.stem) for path, code in found]


def run_lines(qspin, code):
    for line in code.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "qspin"
        assert "warning" not in qspin(*arguments).stderr


@pytest.mark.parametrize("code", blocks("sh"))
def test_commands(qspin, code):
    run_lines(qspin, code)


@pytest.mark.parametrize("name", command.commands)
def test_examples_in_the_help(qspin, name):
    run_lines(
        qspin, "\n".join(re.findall(r"^ +(qspin .*)", command.commands[name].help, re.MULTILINE))
    )


@pytest.mark.parametrize("code", blocks("yaml"))
def test_case_files(qspin, code):
    Path("case.yaml").write_text(code, encoding="utf-8")
    assert "warning" not in qspin("solve", "case.yaml").stderr


@pytest.mark.parametrize("code", blocks("python"))
def test_scripts(folder, monkeypatch, code):
    for peer in re.findall(r"(?m)^(?:import|from) (qutip\w*)", code):
        pytest.importorskip(peer, reason="it comes with the extra 'bench'")
    monkeypatch.setenv("PATH", environment()["PATH"])
    exec(code, {})


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            linked = (path.parent / target).resolve() if target else path
            assert linked.exists(), (path, target)
            assert not anchor or re.search(rf"(?im)^#+ {anchor.replace('-', ' ')}$", PAGES[linked])


def test_every_key_and_approximation_is_documented():
    manual = "".join(PAGES.values())
    names = [*Case.key_names(), *Noise.key_names(), *Term.key_names(), *APPROXIMATIONS]
    assert [name for name in names if not re.search(rf"`{name}[`:]", manual)] == []
