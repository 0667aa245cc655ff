"""The command as a process of its own, in the places where people run it."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from qspin_cli.cli.main import qspin as command

from support.data import DATA
from support.work import QSPIN


def run(*arguments, **environment):
    return subprocess.run(
        [*QSPIN, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        check=True,
    )


def on_terminal(*arguments, **environment):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    plain = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    with subprocess.Popen(
        [*QSPIN, *arguments],
        stdout=theirs,
        stderr=theirs,
        env=plain | {"TERM": "xterm", "COLUMNS": "100"} | environment,
    ):
        os.close(theirs)
        output = b""
        with suppress(OSError):  # which is how Linux ends a terminal's output
            while more := os.read(ours, 4096):
                output += more
    os.close(ours)
    return output.decode()


def test_a_terminal_gets_a_bar_with_an_eta_and_no_color_is_obeyed(folder):
    arguments = ("scan", "--omega0", "0.2:1.2:50", "--set", "initial=[2, 0]", "--compare", "none")
    coloured, plain = on_terminal(*arguments), on_terminal(*arguments, NO_COLOR="1")
    assert "ETA" in coloured
    assert "ETA" in plain
    colour = re.compile(r"\x1b\[(\d+;)*[349]\d(;\d+)*m")
    assert colour.search(coloured)
    assert not colour.search(plain)


def test_ascii_locale_spells_out_the_symbols():
    text = run(
        "show", DATA / "format-1.h5", LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0"
    ).stdout.decode("ascii")
    assert "max dE" in text
    assert "n omega0" in text
    assert "?" not in text


@pytest.mark.parametrize("columns", [30, 60, 80])
def test_a_narrow_terminal_cuts_no_number(qspin, columns):
    text = qspin("show", DATA / "format-1.h5", env={"COLUMNS": str(columns)}).stdout
    assert all(number in text for number in ("0.509964", "9.79e-04", "4.79e-04", "0.0228496"))
    assert "…" not in text
    assert "-1677/16777216" in qspin("heff", env={"COLUMNS": str(columns)}).stdout


@pytest.mark.parametrize(
    "arguments", [("heff",), ("export", DATA / "format-1.h5", "--case", "trace")]
)
def test_a_closed_pipe_is_quiet(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([*QSPIN, *map(str, arguments)], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, b"")


def test_shell_completion():
    completed = run(_QSPIN_COMPLETE="bash_complete", COMP_WORDS="qspin solve --com", COMP_CWORD="2")
    assert completed.stdout.split() == [b"plain,--compare"]


@pytest.mark.parametrize("name", command.commands)
def test_every_help_has_an_example(qspin, name):
    assert re.search(rf"Example:\n(\s+qspin .*\n)*?\s+qspin {name}\b", qspin(name, "--help").stdout)


def imported(*arguments):
    report = subprocess.run(
        [sys.executable, "-X", "importtime", *QSPIN[1:], *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    return {
        line.rpartition("|")[2].strip().partition(".")[0] for line in report.stderr.splitlines()
    }


def test_imports_are_lazy(qspin):
    assert not imported("--help") & {"numpy", "rich", "yaml", "h5py"}
    qspin("init", "case2")
    assert imported("solve", "case2.yaml", "--compare", "none") & {
        "numpy",
        "scipy",
        "matplotlib",
    } == {"numpy"}


def test_the_summary_fits_80_columns(qspin):
    text = qspin("scan", "--omega0", "0.06:1.2:200", env={"COLUMNS": "80"}).stdout
    assert "unresol." in text
    # Sentences are left to the terminal to wrap, and the tables follow them.
    tables = text.partition("\n\n")[2].splitlines()
    assert len(tables) > 16 and max(map(len, tables)) <= 80


def test_data_keeps_its_names_in_an_ascii_locale(qspin):
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    Path("c.yaml").write_text("parameters: {Δ: 1, d: 0.1, ж: 1}\nS1: Δ*ж\ng: d", encoding="utf-8")
    axes = ("--axis", "Δ=[1,2]", "--axis", "ж=[1,3]", "--t-max", 1)
    summary = run("scan", "c.yaml", *axes, "--compare", "none", **plain).stdout
    assert rb"at 2 x 2 values of Delta and \u0436" in summary
    assert run("export", "outputs/scan.h5", **plain).stdout.decode().startswith("Δ,ж,max_P")
    spec = run("show", "outputs/scan.h5", "--spec", PYTHONIOENCODING="latin-1").stdout
    assert spec.decode() == qspin("show", "outputs/scan.h5", "--spec").stdout
    assert "Δ" in spec.decode()
