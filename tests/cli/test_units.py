"""Files keep the unit of time and say so. People are shown the units that they typed."""

import json
import math
import re

import h5py
import numpy as np
import pytest

from qspin_cli import Case, InputError, read, scan, solve

RABI = {"time_unit": "ns", "S1": 0, "g": "1 MHz"}  # P = sin²(2π·t/µs)


def test_datasets_carry_their_units(folder):
    keys = {"observe": {"delta_E": "delta_E", "a": "x"}, "derivatives": ["g"], "emission": [0]}
    trace = solve(Case(**RABI, **keys, relaxation={"T1": "1 us"}, time={"stop": "1 us"}))
    trace.save("r.h5")
    expected = {
        **{"t": "ns", "P": None, "battery/power": "rad/ns^2", "emission/frequency": "rad/ns"},
        **{"observed/delta_E": "rad/ns", "observed/a": None, "derivatives/g/observed/a": None},
        **{"derivatives/g/P": "1/(rad/ns)", "derivatives/g/delta_E": None},
    }
    with h5py.File("r.h5") as file:
        assert {path: file["case"][path].attrs.get("units") for path in expected} == expected
        assert file["case/t"][-1] == 1000
    assert read("r.h5")["case"].to_xarray().t.units == "ns"


def test_a_trace_is_told_and_drawn_in_its_typed_units(qspin):
    trace = solve(Case(**RABI, time={"stop": "0.375 us", "points": 4}, derivatives=["g"]))
    assert "at t = 0.375 us, P = 0.5" in repr(trace) and "is 1, at t = 0.25 us" in repr(trace)
    slope = re.search(r"∂P/∂g is (\S+) 1/MHz", repr(trace))[1]
    assert float(slope) == pytest.approx(-math.tau * 0.375)
    trace.save("r.h5")
    assert json.loads(qspin("show", "r.h5", "--json").stdout)["cases"]["case"]["t_stop"] == 375
    assert "against t (us)" in qspin("show", "r.h5").stdout
    axes = trace.plot().axes[0]
    assert axes.get_xlabel() == "$t$ (us)" and axes.lines[0].get_xdata()[-1] == 0.375
    assert trace.to_pandas("drive", dt="0.125 us").t.tolist() == [62.5, 187.5, 312.5]
    with pytest.raises(InputError, match="dt: is a time"):
        trace.to_pandas("drive", dt="1 GHz")


def test_a_scan_and_its_lines_are_in_the_unit_of_its_range(qspin):
    result = scan(
        Case(time_unit="ns", S1="5 GHz", g="1 MHz", scan={"omega": "4990 MHz:5010 MHz:5"})
    )
    result.save("r.h5")
    text = qspin("show", "r.h5").stdout
    assert "at omega = 5000 MHz" in text and "Frequencies are in MHz, and times in ns" in text
    assert re.search(r"5000\.000\d* .* 2\.00e\+00 ", text)  # the full width is 2·g
    curve, *_, widths = result.plot().axes
    assert np.ptp(curve.lines[0].get_xdata()) == pytest.approx(20)
    assert widths.lines[0].get_xdata() == pytest.approx([5000])


def test_a_logarithmic_range_gets_a_logarithmic_axis():
    for grid, scale in (("1e-2:1:5:log", "log"), ("1e-2:1:5", "linear")):
        assert solve(Case(g=1, time=grid)).plot().axes[0].get_xscale() == scale
        assert scan(Case(time=[1], scan={"g": grid})).plot().axes[0].get_xscale() == scale


def test_the_times_of_a_sequence_are_in_the_unit_of_its_wait():
    steps = [{"angle": "pi", "duration": "20 ns"}, {"wait": "5 us"}]
    assert "at t = 5.02 us" in repr(solve(Case(time_unit="ns", S1=0, sequence=steps)))
