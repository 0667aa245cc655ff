import numpy as np
import pytest

from qspin_cli import Case, InputError, solve

from support.data import TRACES
from support.results import distance

Z = [[0.3, -1.2, 0.8], [1.1, 0.4, -0.6]]
VARIANTS = {
    "case 1": {"g": 0.2, "e0": 0.9, "omega0": 0.9},
    "case 2": {"g": "0.2+0.1j", "e0": 0.6, "omega0": 0.5, "omega": 1.5, "S0": 0.3},
    "decay": {"g": 0.3, "e0": 0.5, "omega0": 1, "decay": 0.2},
    "case 3": {"g": 0.2, "noise": {"gamma": 0.2, "Z": Z}},
    "case 3, modulated": {
        "g": 0.2,
        "omega": 1,
        "e0": 0.2,
        "omega0": 2,
        "noise": {"gamma": 0.2, "Z": Z},
    },
    "case 4": {"omega": 1, "pulse": {"center": 5, "sigma": 0.7}, "noise": {"gamma": 0.2, "Z": Z}},
    "case 4, clean": {"pulse": {"center": 5, "sigma": 0.7, "area": 1}},
}


def series(keys, start=0, points=5, **truncation):
    return solve(
        Case(**keys, time={"start": start, "stop": 10, "points": points}, series=truncation)
    )


@pytest.mark.parametrize("name", [name for name in TRACES if "series_P" in TRACES[name]])
def test_reference_truncations(name):
    """These need the sidebands of both signs, which is the first of the errata."""
    assert distance(solve(Case(**TRACES[name]["case"])).series.P, TRACES[name]["series_P"]) < 1e-12


@pytest.mark.parametrize("start", [0, 1.7])
@pytest.mark.parametrize("name", VARIANTS)
def test_literal_sum_equals_the_panels(name, start):
    order = 2 if name in ("case 1", "decay") else 1
    literal, panels = (
        series(VARIANTS[name], start, 3, order=order, sidebands=1, method=m).series.P
        for m in ("literal", "panels")
    )
    assert literal.max() > 1e-4
    assert distance(literal, panels) < 1e-12


@pytest.mark.parametrize("name", ["case 2", "decay"])
def test_each_order_is_carried_from_one_block_of_panels_to_the_next(monkeypatch, name):
    monkeypatch.setattr("qspin_cli.paper.series._MOST_PANELS", 1)
    literal, panels = (
        series(VARIANTS[name], order=1, sidebands=1, method=m).series.P
        for m in ("literal", "panels")
    )
    assert distance(literal, panels) < 1e-12


@pytest.mark.parametrize("name", VARIANTS)
def test_truncation_converges_to_the_exact_result(name):
    most = 70 if "pulse" in VARIANTS[name] else 30  # a Gaussian has only every fourth harmonic
    truncations = (0, 1), (3, most // 4), (14, most)
    results = [series(VARIANTS[name], order=K, sidebands=L) for K, L in truncations]
    differences = [result.series.max_difference for result in results]
    assert differences[0] > differences[1] > differences[2]
    assert differences[2] < 1e-9
    assert results[2].series.valid_until == 10
    assert not any("series" in text for text in results[2].warnings)


def test_a_truncation_that_fails_says_when():
    result = solve(Case(S1=0, g=0.1, time={"stop": 60}, series={"order": 1, "sidebands": 0}))
    x = 0.1 * result.t
    assert distance(result.series.P, (x - x**3 / 6) ** 2) < 1e-10
    assert (
        result.series.valid_until
        == result.t[np.argmax(np.abs(result.series.P - result.P) > 0.01) - 1]
    )
    assert "series U^(1,0)" in result.warnings[0]


def test_cancellation_is_reported():
    result = solve(
        Case(S1=0, g=1, time=[40], series={"order": 80, "sidebands": 0, "method": "panels"})
    )
    assert any("cancel" in text for text in result.warnings)


def test_too_large_a_literal_sum_is_refused_with_its_size():
    keys = TRACES["case2-slow"]["case"] | {
        "series": {"order": 3, "sidebands": 4, "method": "literal"}
    }
    with pytest.raises(InputError, match=r"6\.14e\+08 terms.*limit"):
        solve(Case(**keys))
