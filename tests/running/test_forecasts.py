"""What --dry-run says of many small cases. The bounds are a factor of 3 from measured CPU times."""

import json
from pathlib import Path

import numpy as np
import pytest

from qspin_cli import Case
from qspin_cli.jobs.prepare import prepare
from qspin_cli.running import runner


def forecast(qspin, *options):
    return json.loads(qspin("solve", "c.yaml", "--dry-run", "--json", *options).stdout)


@pytest.mark.parametrize(
    ("cases", "compare", "measured"), [(1000, "none", 1.6), (100, "auto", 0.6)]
)
def test_the_time_of_many_small_cases(qspin, cases, compare, measured):
    listed = "".join(f"  c{index}: {{g: {0.1 + index * 1e-4:.4f}}}\n" for index in range(cases))
    Path("c.yaml").write_text(f"defaults: {{omega: 1, time: '0:20:21'}}\ncases:\n{listed}")
    found = forecast(qspin, "--compare", compare)
    assert measured / 3 < found["wall_seconds"] < measured * 3
    assert found["workers"] == 1


def test_the_size_of_a_file_of_spectra(qspin):
    spectra = "emission: '-2:2:20000'\ng2: '0:20:20000'"
    Path("c.yaml").write_text(f"S1: 0.2\ng: 0.5\nrelaxation: {{T1: 20}}\n{spectra}")
    qspin("solve", "c.yaml", "--compare", "none", "-o", "c.h5")
    assert forecast(qspin)["file_bytes"] == pytest.approx(Path("c.h5").stat().st_size, rel=0.5)


@pytest.mark.parametrize("in_a_row", [0.0, 1e9])
def test_every_case_is_checked_and_the_progress_rises_to_the_end(monkeypatch, in_a_row):
    monkeypatch.setattr(runner, "_SECONDS_IN_A_ROW", in_a_row)
    monkeypatch.setattr(runner, "_PERCENT", 2)
    jobs, seen = [prepare(Case(S1=0, g=g / 10, time=[1])) for g in range(1, 6)], []
    results = runner.gather_results(jobs, runner.Runner(jobs), "auto", lambda _, x: seen.append(x))
    assert [x.ode.P[0] for x in results] == pytest.approx(np.sin(np.arange(1, 6) / 10) ** 2)
    assert min(np.diff(seen)) > -1e-12 and seen[-1] == pytest.approx(1)
