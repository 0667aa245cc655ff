"""What is observed, a scan's spectra and its sampling error, wherever people read them."""

import csv
import io
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from qspin_cli.storage.result_files import read_results

FAST = ("--compare", "none", "--workers", "1")
RESULT = Path("outputs/c.h5")


def solved(qspin, case, *arguments):
    Path("c.yaml").write_text(case, encoding="utf-8")
    return qspin("solve", "c.yaml", *FAST, *arguments).stdout


def exported(qspin, table="main"):
    rows = csv.reader(io.StringIO(qspin("export", RESULT, "--table", table).stdout))
    return {name: np.array(values, float) for name, *values in zip(*rows, strict=True)}


def drawn(qspin):
    qspin("plot", RESULT, "-o", "f.svg")
    return re.findall("<!-- (.*) -->", Path("f.svg").read_text(encoding="utf-8"))


def test_what_is_observed_leads(qspin):
    # A precession, of which P says nothing. Here `x` is not the observable of that name.
    case = 'S1: 1\ng: 0\ninitial: [0.6, 0.8]\ntime: "0:3:31"\nobserve: {y: y, x: "abs(z)"}'
    text = solved(qspin, case + "\nderivatives: [S1]")
    first, second = text.splitlines()[1:3]
    assert first.startswith(f"  ⟨σy⟩ ends at {-0.96 * math.sin(3):.10g}")
    assert second == "  x ends at 0.28, and is 0.28 throughout"
    assert f"∂⟨σy⟩/∂S1 is {-2.88 * math.cos(3):.10g}" in text and "σx" not in text
    assert re.search(r"case +final ⟨σy⟩", text)
    assert qspin("show", RESULT).stdout.startswith("c: ⟨σy⟩ against t")
    labels = drawn(qspin)
    assert "⟨σy⟩" in labels and not any("P_{0" in label for label in labels)
    facts = json.loads(qspin("show", RESULT, "--json").stdout)["cases"]["c"]
    assert facts["observed"]["y"]["lowest_at"] == pytest.approx(1.6)
    slope = facts["derivatives"]["S1"]["observed"]["y"]["final"]
    assert slope == pytest.approx(-2.88 * math.cos(3))


@pytest.mark.parametrize("second_axis", ["", ", S1: [0, 1, 2]"])
def test_a_scans_spectra(qspin, second_axis):
    case = 'S1: 0\nrelaxation: {T1: 4}\nemission: "-2:2:5"\ng2: [0, 2]\n'
    text = solved(qspin, case + f"scan: {{g: [0, 0.5]{second_axis}}}")
    assert re.search(r"emission \(error .*\) runs from .* at g = 0.5, (S1 = ., )?ν = 0\n", text)
    g2, beat = exported(qspin, "g2"), math.sqrt(1 - 1 / 16**2)
    resonant = (g2["g"] == 0.5) & (g2.get("S1", 0) == 0)
    ringing = math.cos(2 * beat) + 3 / 16 / beat * math.sin(2 * beat)
    assert g2["tau"][resonant].tolist() == [0, 2]
    assert g2["value"][resonant] == pytest.approx([0, 1 - math.exp(-3 / 8) * ringing])
    assert exported(qspin, "coherent")["weight"].max() > 0
    facts = json.loads(qspin("show", RESULT, "--json").stdout)["cases"]["c"]
    assert facts["g2"]["points"] == 2 and facts["g2"]["highest_at"]["tau"] == 2
    cut = " at $S_1$ = 1" if second_axis else ""
    assert f"emission{cut}" in drawn(qspin)
    assert "for τ against g" in qspin("show", RESULT).stdout


def test_a_scans_derivatives(qspin):
    text = solved(
        qspin, "S1: 0\nobserve: z\nderivatives: [g]\ng: 1\nscan: {g: [0.2, 0.7], t_max: 1}"
    )
    assert f"∂(final P)/∂g runs from {math.sin(0.4):.6g} at g = 0.2" in text
    table = exported(qspin, "derivatives")
    assert list(table) == ["g", "dfinal_P/dg", "dfinal_delta_E/dg", "dobserved_z/dg"]
    assert table["dobserved_z/dg"] == pytest.approx(-2 * np.sin(2 * table["g"]))
    assert "∂(final $P$)/∂$g$" in drawn(qspin)


@pytest.mark.parametrize(
    ("axes", "shown"), [("", "±2 standard errors"), (", S1: [0, 1]", "standard error")]
)
def test_a_noisy_scan_owns_up_to_its_sampling(qspin, axes, shown):
    case = "S1: 0\ntime: [5]\nnoise: {gamma: 0.3, realizations: 9, seed: 1}\n"
    text = solved(qspin, case + f"scan: {{g: [0.2, 0.7]{axes}}}")
    worst = read_results(RESULT)[0].result.final_P_sem.max()
    assert worst > 0.01 and f"a standard error of up to {worst:.2g}" in text
    assert "solver error" in text and f"±{worst:.0e}" in text
    assert list(exported(qspin))[-1] == "final_P_sem"
    facts = json.loads(qspin("show", RESULT, "--json").stdout)["cases"]["c"]
    assert facts["max_final_P_sem"] == worst
    assert any(shown in label for label in drawn(qspin))

    # The export of an earlier release lacked that column, and may be replaced all the same.
    lines = qspin("export", RESULT).stdout.splitlines()
    Path("old.csv").write_text("".join(line.rpartition(",")[0] + "\n" for line in lines))
    qspin("export", RESULT, "-o", "old.csv")


def test_the_scan_command_keeps_a_files_spectra_where_it_can(qspin):
    Path("c.yaml").write_text("g: 0.5\nS1: 0\nrelaxation: {T1: 4}\ng2: [0, 1]")

    def run(*arguments, **expected):
        return qspin("scan", "c.yaml", "--g", "0.1:1:3", *FAST, *arguments, **expected).stderr

    assert not run() and read_results(Path("outputs/scan.h5"))[0].result.g2.value.shape == (3, 2)
    assert "cannot have the file's g2" in run("--set", "relaxation=null")
    assert "needs relaxation" in run("--set", "relaxation=null", "--set", "g2=[2]", status=2)


def test_check_tells_of_jumps_and_rates_in_time(qspin):
    Path("c.yaml").write_text(
        "g: 0.1\ntime: [9]\ndecay: [{shape: formula, expression: t/100}]\nrelaxation:\n  T1: 4\n"
        "  jumps:\n  - {operator: [[0, cosh(1)], [1j, 0]], rate: 0.05}\n"
        "  - {operator: x, rate: [{shape: square, amplitude: 0.1, start: 5, stop: 9}]}"
    )
    text = qspin("check", "c.yaml").stdout
    assert "relaxation: down = 0.25\n" in text  # with jumps, T1 is no longer 1/down
    assert "decay: the rate (formula, t/100)" in text
    assert "relaxation.jumps.0: [[0, 1.54308], [1i, 0]] at the rate 0.05" in text
    assert "relaxation.jumps.1: x at the rate (square, amplitude 0.1, start 5, stop 9)" in text
    losses = json.loads(qspin("check", "c.yaml", "--json").stdout)["cases"]["c"]["losses"]
    assert losses["relaxation.jumps.0"]["rate"] == 0.05
    qspin("solve", "c.yaml", *FAST)
    assert {"rate of loss 1", "rate of loss 2"} <= set(map(str.strip, drawn(qspin)))


def test_check_warns_of_a_run_that_solve_refuses(qspin):
    case = "omega: 1\ne0: 1\nomega0: sqrt(2)\nlevel: [{amplitude: 1, frequency: sqrt(3)}]\n"
    case += "time: [1e9]\nscan: {g: '0.1:1:1000', t_max: 1e9}"
    Path("c.yaml").write_text(case)
    refusal = qspin("solve", "c.yaml", status=2).stderr
    warning = qspin("check", "c.yaml").stderr
    assert "--max-hours" in refusal and refusal.removeprefix("error: ") in warning
    assert json.loads(qspin("check", "c.yaml", "--json").stdout)["warnings"]
