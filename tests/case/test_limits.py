"""Each limit is stated once: the validator, the scans and the margins of a batch must agree."""

import math
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qspin_cli import Case, InputError
from qspin_cli.case.paths import numbers_in
from qspin_cli.case.rules import least_rate
from qspin_cli.case.variables import margins, valid_members, validated

RICH = Case(
    parameters={"a": 0.5},
    g="sqrt(a)",
    omega=1,
    omega0=1,
    pulse={"center": 3, "sigma": 1},
    decay=0.01,
    initial={"bloch": ["a", 0, 0.5]},
    time={"stop": 10},
    relaxation={
        "T1": 10,
        "T2": 12,
        "temperature": 0.5,
        "jumps": [
            {"operator": [[0, 1], ["a", 0]], "rate": 0.1},
            {
                "operator": "x",
                "rate": [
                    {"amplitude": 0.5},
                    {"shape": "gaussian", "amplitude": -0.3, "center": 4, "sigma": 0.5},
                    {"shape": "square", "amplitude": -0.3, "start": 7, "stop": 8},
                ],
            },
        ],
    },
    level=[
        {"shape": "square", "area": 1, "start": 1, "stop": 2},
        {"shape": "table", "samples": [0, 1, 0], "dt": 1, "delay": 1},
    ],
    coupling=[{"shape": "sech", "amplitude": 1, "width": 1, "drag": 0.1, "frequency": 1}],
    sequence=[
        {"shape": "gaussian", "area": 1, "sigma": 1, "duration": 2},
        {"repeat": 2, "steps": [{"wait": "1 - a"}]},
    ],
)
KEYS = ["a", *(at.path for at in numbers_in(RICH) if at.key.is_axis and at.value is not None)]
VALUES = [-3.0, -1.0, 0.0, 1e-20, 0.5, 1.0, 4.0, 7.5, 30.0]


def is_valid(values):
    with suppress(InputError):
        return bool(validated(RICH, values))
    return False


@pytest.mark.parametrize("name", [key for key in KEYS if not key.startswith("time.")])
def test_the_margins_of_a_batch_are_those_of_the_validator(name):
    expected = [is_valid({name: value}) for value in VALUES]
    found = np.broadcast_to(valid_members(RICH.at(**{name: np.array(VALUES)})), len(VALUES))
    assert found.tolist() == expected
    assert [bool(valid_members(RICH.at(**{name: value}))) for value in VALUES] == expected


def test_margins_keep_their_order_and_refuse_what_is_not_finite():
    batch = RICH.at(S1=np.array([1, math.nan, math.inf, 1e200]))
    assert len(margins(batch)) == len(margins(RICH))
    assert valid_members(batch).tolist() == [True, False, False, False]


@settings(max_examples=60)
@given(st.lists(st.sampled_from(KEYS), min_size=2, max_size=2, unique=True), st.data())
def test_a_scan_is_valid_or_bad_input_whatever_its_axes_hold(names, data):
    """A 0 on one axis must not reach the arithmetic of a rule that is checking the other."""
    values = st.lists(st.sampled_from(VALUES), min_size=1, max_size=2)
    with suppress(InputError):
        case = Case.read(RICH.plain() | {"scan": {name: data.draw(values) for name in names}})
        for points in case.scan.batches(100, names):
            assert valid_members(case.at(**points)).all()


@pytest.mark.parametrize("other", ["S1", "a", "relaxation.T1"])
@pytest.mark.parametrize("name", ["relaxation.temperature", "pulse.sigma"])
def test_zero_on_an_axis_is_bad_input_beside_any_other(name, other):
    keys = {"parameters": {"a": 0.1}, "g": "a", "pulse": {"center": 9, "sigma": 2}}
    keys |= {"relaxation": {"T1": 100, "temperature": 0.5}, "time": {"stop": 50}}
    with pytest.raises(InputError, match=f"scan.{name}: at an end .* greater than 0, but is 0$"):
        Case(**keys, scan={name: "0:2:5", other: "0.9:1.1:3"})


def with_rate(*terms, **keys):
    jumps = [{"operator": "x", "rate": list(terms)}]
    return Case(**{"g": 0.1, "time": {"stop": 1000}} | keys, relaxation={"jumps": jumps})


ONE = {"amplitude": 1}
DIPS = {
    "gaussian": ({"shape": "gaussian", "center": 613.7, "sigma": 1e-6}, 613.7, 1e-6),
    "sech": ({"shape": "sech", "center": 0.001, "width": 1e-5}, 0.001, 1e-5),
    "square": ({"shape": "square", "start": 999, "stop": 999.000001}, 999, 2e-6),
    "formula": ({"shape": "formula", "expression": "1/(1 + 1e10*(t - 77.7)^2)"}, 77.7, 1e-5),
    "table": ({"shape": "table", "samples": [[5, 0], [5.0001, 1], [5.0002, 0], [900, 0]]}, 5, 2e-4),
    "tone": ({"frequency": 0.004, "phase": -2}, 500, 0.1),
    "chirp": ({"chirp": 1e-6, "phase": -0.1}, math.sqrt(2e5), 1),
    "ramp": ({"shape": "formula", "expression": "t/1000"}, 1000, 1e-5),
}


@pytest.mark.parametrize("shape", DIPS)
def test_the_narrowest_dip_is_found_and_a_touch_of_zero_passes(shape):
    term, time, width = DIPS[shape]
    assert with_rate(ONE, term | {"amplitude": -1})
    with pytest.raises(InputError, match=r"^relaxation.jumps.0.rate: .* negative") as error:
        with_rate(ONE, term | {"amplitude": -1 - 1e-9})
    assert float(re.search(r"t = ([^,]+),", str(error.value))[1]) == pytest.approx(time, abs=width)


def test_a_spline_that_overshoots_below_zero_is_refused():
    table = {"shape": "table", "samples": [0, 0, 1, 1, 0, 0], "dt": 1}
    assert with_rate(table)
    with pytest.raises(InputError, match="cannot be negative"):
        with_rate(table | {"interpolation": "cubic"})


def test_only_the_run_counts_and_edges_may_differ_by_rounding():
    assert with_rate(ONE, {"shape": "square", "amplitude": -2, "start": 1000, "stop": 2000})
    gate = {"shape": "square", "amplitude": 1, "start": "0.1 + 0.2", "stop": 5}
    assert with_rate(gate, gate | {"amplitude": -1, "start": 0.3})


def test_a_rate_is_checked_at_every_point_of_a_scan():
    """The two dips add up to too much only where they meet, which is no corner."""
    dip = {"shape": "gaussian", "amplitude": -0.6, "center": 370, "sigma": 0.1}
    scan = {"S1": "0:1:300", "relaxation.jumps.0.rate.2.center": "0:1000:2001"}
    with pytest.raises(InputError, match=r"center = 370 in the scan, .* at t = 3(69|70)"):
        with_rate(ONE, dip, dip | {"center": 5}, scan=scan)
    with pytest.raises(InputError, match=r"^decay: .*cannot be negative"):  # in the steady state
        Case(g=1, decay=[ONE, {"amplitude": 2, "frequency": 1}], scan={"S1": [0, 1]})


def test_a_complex_rate_is_refused_with_its_time():
    with pytest.raises(InputError, match=r"rate.0.expression: is complex at t = .*a rate must"):
        with_rate({"shape": "formula", "expression": "exp(i*t)"})
    with pytest.raises(InputError, match=r"rate.0: must be real"):
        with_rate({"amplitude": 1, "rotating": True, "frequency": 1})


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_the_sign_of_a_sum_is_that_on_a_fine_grid(seed):
    random, t = np.random.default_rng(seed), np.linspace(0, 20, 200_001)
    (a, b, c), (w, v), center = (
        random.normal(size=3),
        random.uniform(0, 5, 2),
        random.uniform(0, 20),
    )
    total = a * np.cos(w * t) + b * np.cos(v * t + 1) + c * np.exp(-((t - center) ** 2) / 0.02)
    level = [
        {"amplitude": 0},
        {"amplitude": a, "frequency": w},
        {"amplitude": b, "frequency": v, "phase": 1},
        {"shape": "gaussian", "amplitude": c, "center": center, "sigma": 0.1},
    ]
    offsets = np.array([-1e-9, 1e-5]) - total.min()
    batch = Case(g=1, level=level, time=[20]).at(**{"level.0.amplitude": offsets})
    least = least_rate([term.wave() for term in batch.level], 0.0, 20.0)
    assert (least.margin >= 0).tolist() == [False, True]


def test_a_rate_is_not_excused_by_being_far_larger_later():
    with pytest.raises(InputError, match="cannot be negative"):
        with_rate({"shape": "formula", "expression": "exp(t) - 2"}, time={"stop": 35})
