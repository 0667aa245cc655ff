"""What --dry-run says of many small cases. The bounds are a factor of 3 from measured CPU times."""

import json
from pathlib import Path

import pytest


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
