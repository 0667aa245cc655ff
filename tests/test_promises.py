"""What qspin 0.1.0 gave for some cases. Later versions must give the same."""

from pathlib import Path

import pytest

from qspin_cli import Case, scan, solve


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("# dt = 1\n-1,0\n0,0.8\n1,0\n", False),
        ("# clock: 2\n-1,0\n0,0.8\n1,0\n", True),
        ("# dt = 1 ns\n-1,0\n0,0.8\n1,0\n", False),
        ("# sample rate: 1e9\n-1,0\n0,0.8\n1,0\n", True),
        ("step,value\n-1,0\n0,0.8\n1,0\n", True),
        ("t,Real,Imaginär\n-1,0,0\n0,0,0.8\n1,0,0\n", False),
    ],
)
def test_whole_numbers_in_the_first_column_stay_times(folder, text, warns):
    Path("p.csv").write_text(text, encoding="utf-8")
    table = {"shape": "table", "file": "p.csv"}
    result = solve(Case(S1=0, coupling=[table], time={"start": -1, "stop": 0.5}))
    assert result.P[-1] == pytest.approx(0.41501642854987947, abs=1e-12)  # sin² 0.7
    assert any("count the rows" in warning for warning in result.warnings) == warns


@pytest.mark.parametrize(
    ("keys", "noise", "count"),
    [
        (
            {"time": {"stop": 40, "points": 21}},
            {"gamma": 0.1, "modes": 30, "target_sem": 3e-3},
            512,
        ),
        (
            {"omega": 1, "time": {"stop": 2000, "points": 3}},
            {"spectrum": "quasi-static", "sigma": 0.05, "target_sem": 0.02},
            256,
        ),
    ],
)
def test_automatic_realizations_stop_where_they_did(keys, noise, count):
    case = Case(g=0.1, **keys, noise=noise | {"realizations": "auto", "seed": 2})
    assert solve(case).realizations == count


@pytest.mark.parametrize(
    "keys",
    [
        {"S0": 1e12, "S1": 1e12 + 1, "omega": 1, "scan": {"decay": [0, 0.1]}},
        {"S0": 5, "S1": 5, "scan": {"decay": [0, 0.01]}},
        {"S1": 0, "decay": 0.01, "scan": {"S0": [0, -1, 1]}},
    ],
)
def test_a_point_without_loss_of_energy_is_solved_as_it_is_alone(keys):
    case = Case(g=0.1, time={"stop": 20}, **keys)
    result, (name,) = scan(case, compare="full"), keys["scan"]
    alone = scan(Case(g=0.1, time={"stop": 20}, **keys | {"scan": {name: [0], "t_max": 20}}))
    assert result.ode.agrees
    assert result.max_delta_E[0] == pytest.approx(alone.max_delta_E[0], abs=1e-12)
    assert result.t_at_max[0] == pytest.approx(alone.t_at_max[0], abs=1e-5)
