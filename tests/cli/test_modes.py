"""Floquet modes, absorption, baths, work and heat, wherever a result is shown."""

import json
import math
from pathlib import Path

import h5py
import numpy as np
import pytest

from qspin_cli import Case, read, scan, solve

# In its own frame this drive is constant, so the quasi-energies are ±0.1 modulo 1.
ROTATING = {"coupling": [{"amplitude": 0.1, "frequency": 1, "rotating": True}], "floquet": True}
BATH = {"operator": "x", "strength": 0.01, "temperature": 0.5}


def facts(qspin, result):
    result.save("r.h5")
    assert read("r.h5") == {"case": result}
    return json.loads(qspin("show", "r.h5", "--json").stdout)["cases"]["case"]


def test_the_modes_of_a_trace(qspin):
    trace = solve(Case(**ROTATING))
    assert "the quasi-energies -0.1 and 0.1 " in repr(trace) and "P =" not in repr(trace)
    assert facts(qspin, trace)["floquet"]["quasi_energy"] == pytest.approx([-0.1, 0.1])
    assert "-0.1, 0.1" in qspin("show", "r.h5").stdout
    assert list(trace.to_pandas()) == ["mode", "quasi_energy", "mean_energy", "geometric_phase"]
    assert list(trace.to_pandas("modes")) == ["phase", "level", "mode", "modes_real", "modes_imag"]
    (axes,) = trace.plot().axes
    assert np.array([line.get_ydata() for line in axes.lines]) == pytest.approx(0.5)


def test_decay_makes_the_quasi_energies_complex(qspin):
    trace = solve(Case(**ROTATING, decay=0.02, time={"stop": 1}))
    assert facts(qspin, trace)["floquet"]["quasi_energy_imag"] == pytest.approx([-0.01, -0.01])
    assert "quasi_energy_imag" in trace.to_pandas("floquet") and len(trace.plot().axes) == 2


def test_a_constant_H_has_its_eigenstates():
    trace = solve(Case(S1=0, g=0.1, floquet=True))
    assert "its eigenstates, at -0.1 and 0.1" in repr(trace)
    assert trace.plot().axes


def test_the_rates_of_a_floquet_bath_are_datasets(qspin):
    trace = solve(Case(**ROTATING, baths={"cold": BATH | {"basis": "floquet"}}))
    assert facts(qspin, trace)["floquet"]["down"] == trace.floquet.down
    with h5py.File("r.h5") as file:
        assert file["case/floquet/up"][()] == trace.floquet.up
    assert f"{trace.floquet.down:.6g} from mode 1 to 0" in repr(trace)


@pytest.mark.parametrize("second", [{}, {"S0": [0, 1e-9]}])
def test_the_modes_of_a_scan(qspin, second):
    result = scan(Case(**ROTATING, scan={"coupling.0.amplitude": [0.1, 0.2], **second}))
    assert "the quasi-energy of mode 1" in repr(result)
    assert facts(qspin, result)["floquet"]["quasi_energy"]["highest"] == pytest.approx(0.2)
    assert len(result.to_pandas("floquet")) == 2 * result.status.size
    assert any("quasi-energy" in axes.get_ylabel() for axes in result.plot().axes)


def test_absorption(qspin):
    trace = solve(Case(S1=0.5, g=0.5, relaxation={"T1": 10}, absorption="-2:2:41"))
    assert "a weak probe is amplified" in repr(trace)
    assert facts(qspin, trace)["absorption"]["lowest"] == trace.absorption.spectrum.min()
    assert list(trace.to_pandas()) == ["frequency", "spectrum"]
    assert trace.plot().axes[0].get_ylim()[0] < trace.absorption.spectrum.min() < 0


def test_heat_is_an_amount_in_a_trace_and_a_flow_in_the_steady_state():
    keys = {"g": 0, "baths": {"hot": BATH}, "observe": ["heat.hot"], "time_unit": "ns"}
    trace = solve(Case(**keys, time=[1e4]))
    assert f"heat from hot ends at {1 / (1 + math.exp(2)):.9f} rad/ns" in repr(trace)
    steady = scan(Case(**keys, scan={"S1": [1, 2], "resonances": False}))
    assert "heat from hot in unit time" in repr(steady)
    assert steady.to_xarray()["observed/heat.hot"].units == "rad/ns^2"


def test_check_tells_of_each_bath(qspin):
    Path("c.yaml").write_text(
        "g: 0.1\ntime: [9]\nbaths:\n  cold: {operator: z, strength: 0.01, cutoff: 20}\n  hot:"
        " {operator: x, density: omega^3, temperature: 2,"
        " strength: [{shape: square, amplitude: 0.01, start: 1, stop: 2}]}"
    )
    text = qspin("check", "c.yaml").stdout
    assert "bath cold: couples to z between the eigenstates of H(t), at the temperature 0" in text
    assert "J = [0.01]·[omega*exp(-omega/20)]" in text
    assert "J = [(square, amplitude 0.01, start 1, stop 2)]·[omega^3]" in text
    qspin("solve", "c.yaml", "--compare", "none")
    legend = read("outputs/c.h5")["c"].plot().axes[1].get_legend()
    assert "bath hot" in [text.get_text().strip() for text in legend.get_texts()]


@pytest.mark.parametrize("name", ["floquet", "absorption", "time_unit", "save"])
def test_a_parameter_may_still_have_a_new_name(qspin, name):
    Path("c.yaml").write_text(f"parameters: {{{name}: 1}}\ng: {name}\nscan: {{{name}: [1, 2]}}")
    assert f"at 2 values of {name}" in qspin("solve", "c.yaml", "--compare", "none").stdout
    result = read("outputs/c.h5")["c"]
    assert getattr(result, name).tolist() == result.to_pandas()[name].tolist() == [1, 2]
