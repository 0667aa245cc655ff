"""The `data` block: files as laboratories save them, and how their columns are chosen."""

import json
import math
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qspin_cli import Case, InputError, fit, load, solve
from qspin_cli.case.measurements import measurements_of

from support.data import ROOT

MEASURED = ROOT / "tests/data/measured"
RABI = Case(g=0.1, S1=0, time=[1])
TURN = {"angle": "pi/2", "duration": 0}
RAMSEY = Case(parameters={"tau": 1}, sequence=[TURN, {"wait": "tau"}, TURN])
NUMBERS = np.array([[1, 0.2, 0.01, 7], [2, 0.5, 0.02, 8], [3, 0.9, 0.03, 9]])


def read(folder, headings, case=RABI, **block):
    count = headings.count(",") + 1 if headings else 3
    np.savetxt(folder / "x.csv", NUMBERS[:, :count], "%g", ",", header=headings, comments="")
    return measurements_of(replace(case, data=block) if block else case, "x.csv")


@pytest.mark.parametrize(
    ("name", "expected"),
    [  # SciPy's curve_fit of the closed forms, in the units in which the keys are typed
        ("commented", {"rabi": (14.191, 0.040)}),
        ("records", {"relaxation.T1": (17.27, 0.53)}),
        ("arrays", {"relaxation.T1": (7.758, 0.221)}),
        ("matrix", {"rabi": (0.6201, 0.0005), "d0": (0.1301, 0.0010)}),
        ("delay", {"S1": (0.4009, 0.0005), "relaxation.T2": (5.89, 0.15)}),
    ],
)
def test_files_as_they_were_saved(name, expected):
    found = fit(load(MEASURED / "cases.yaml")[name], vary=expected.keys())
    for key, (value, error) in expected.items():
        factor = found.unit_of(key)[1]
        assert found.values[key] / factor == pytest.approx(value, abs=0.1 * error)
        assert found.errors[key] / factor == pytest.approx(error, rel=0.07)
    assert not found.warnings and found.notes[0].startswith("read ")


def test_bare_quadratures():
    case = load(MEASURED / "cases.yaml")["bare-iq"]
    assert fit(case, vary="g").dof == 2 * 25 - 5
    taken = fit(replace(case, data=None, time=[1]), MEASURED / "bare-iq.csv", "g", contrast=True)
    assert "sigma is column 3" in taken.notes[0] and "far too small" in taken.warnings[0]


def test_a_delay_in_the_command(qspin, folder):
    arguments = "fit", MEASURED / "cases.yaml", "--case", "delay", "--vary", "relaxation.T2"
    arguments += "--vary", "S1=0:1 MHz"
    refusal = qspin(*arguments, "--set", "data.axes=null", status=2).stderr
    assert "could be a delay" in refusal and "'data: {axes: {tau: 1}}'" in " ".join(refusal.split())
    assert "relaxation.T2 = 5.89 ± 0.15 us" in qspin(*arguments).stdout
    # The fitted case keeps its units, and finds its data from where it is.
    assert "*MHz" in (folder / "outputs/cases.fitted.yaml").read_text()
    again = qspin("fit", "outputs/cases.fitted.yaml", "--vary", "S1", "--no-search", "--json")
    typed = json.loads(again.stdout)["cases"]["delay"]["as_typed"]["S1"]
    assert (typed["value"], typed["unit"]) == (pytest.approx(0.4009, abs=1e-4), "MHz")


@pytest.mark.parametrize(
    ("headings", "case", "axis", "sigma", "left"),
    [
        ("", RABI, "t", True, ""),
        ("TIME (us),SIGNAL,Std", RABI, "t", True, ""),
        ("t,Excited state population,yerr,shots", RABI, "t", True, "'shots'"),
        ("t,P,error", RABI, "t", True, ""),
        ("t,P,t_err", RABI, "t", False, "'t_err'"),
        ("t,counts,reference error,reference", RABI, "t", False, "'reference error', 'reference'"),
        ("t,P,data,average", RABI, "t", False, "'data', 'average'"),  # newer keys are no axes
        ("g,final_P,error", RABI, "g", False, "'error'"),  # the solver's, in an export
        ("g,P,err,max_P", RABI, "g", False, "'err', 'max_P'"),
        ("Tau (us),prob,SE", RAMSEY, "tau", True, ""),
        ("tau_us,P,sigma", RAMSEY, "tau", True, ""),
        ("t,P,sigma", RAMSEY, "t", True, ""),
        ("time,P", replace(RAMSEY, sequence=[TURN, {"wait": 9}]), "t", False, ""),
    ],
)
def test_headings(folder, headings, case, axis, sigma, left):
    data = read(folder, headings, case)
    expected = {axis: [1, 2, 3], "P": [0.2, 0.5, 0.9]} | (
        {"sigma": [0.01, 0.02, 0.03]} if sigma else {}
    )
    assert {name: x.tolist() for name, x in data.columns().items()} == expected
    assert data.account[1:] == ((f"left out {left}",) if left else ())
    assert ("unit is ignored" in data.account[0]) == ("us" in headings)


@pytest.mark.parametrize(
    ("headings", "block", "first"),
    [
        ("t,I,Q", {}, 0.2 + 0.01j),
        ("t,Imag,Real", {}, 0.01 + 0.2j),
        ("t,Magnitude,Phase (deg)", {}, 0.2 * np.exp(0.01j * math.pi / 180)),
        ("t,Mag (dB),Phase", {}, 10**0.01 * np.exp(0.01j)),
        ("a,b,c", {"axes": {"t": "A"}, "columns": {"value": 3}, "scale": {"value": 2}}, 0.02),
        ("t,P", {"rows": "::-1"}, 0.9),
        ("t,I (V),Q (mV)", {}, 0.2 + 1e-5j),
        ("t,I (ch1),Q (ch2)", {}, 0.2 + 0.01j),
    ],
)
def test_signals(folder, headings, block, first):
    assert read(folder, headings, **block).P[0] == pytest.approx(first, rel=1e-14)


@pytest.mark.parametrize(
    ("signal", "error", "sigma"),
    [
        ("V", "mV", 1e-5),
        ("µV", "mV", 10),
        ("mV", "mV", 0.01),
        ("V", "std", 0.01),
        ("m", "mm", 1e-5),
    ],
)
def test_errors_take_the_unit_of_the_signal(folder, signal, error, sigma):
    assert read(folder, f"t,Signal ({signal}),Error ({error})").sigma[0] == pytest.approx(sigma)


def test_units_give_way_to_a_scale(folder):
    case = replace(RABI, time_unit="ns")
    assert read(folder, "t (us),P", case).axes["t"][0] == 1000
    assert read(folder, "t (us),P", case, scale={"t": 2}).axes["t"][0] == 2
    assert read(folder, "S1 (GHz),P", case).axes["S1"][0] == pytest.approx(math.tau)


@pytest.mark.parametrize(
    ("headings", "case", "block", "message"),
    [
        ("time,P", RAMSEY, {}, "could be a delay in the sequence"),
        ("", RAMSEY, {}, "could be a delay in the sequence"),
        ("t,ch1,ch2", RABI, {}, r"3 'ch2'. .* 'data: {axes: {t: t}, columns: {value: ch1}}'"),
        ("t,signal,counts", RABI, {}, "nothing says which is the signal"),
        ("t,P0", RABI, {}, "nothing says which is the signal"),
        ("t,z", RABI, {}, "nothing says which is the signal"),
        ("t,P", RABI, {"columns": {"value": "Q"}}, "has no column 'Q'"),
        ("t,P", RABI, {"axes": {"t": 2}, "columns": {"value": 2}}, "one column two roles"),
        ("t,P", RABI, {"scale": {"tau": 2}}, "data.scale.tau: is no column's role"),
        ("t,P", RABI, {"rows": "5:"}, "leaves none of its 3 rows"),
        ("t,P", RABI, {"rows": "1-2"}, "expected a slice"),
        ("t (MHz),P", replace(RABI, time_unit="ns"), {}, "but 't' is a time"),
        ("t,amp,x,phase", RABI, {"columns": {"amplitude": 2, "phase": 4}}, "may be in degrees"),
        ("t,P", RABI, {"observable": "zz"}, "data.observable: 'zz' is not an observable"),
    ],
)
def test_what_is_not_settled(folder, headings, case, block, message):
    with pytest.raises(InputError, match=message):
        read(folder, headings, case, **block)


WORDS = ["t", "time", "tau", "Tau", "delay", "P", "signal", "I", "Q", "amp", "phase", "err"]
WORDS += ["sigma", "error", "x", "y", "z", "S1", "g", "(us)", "final_P"]


@given(st.lists(st.sampled_from(["", *WORDS]), min_size=1, max_size=4), st.booleans())
def test_any_headings_give_data_or_a_refusal(tmp_path_factory, headings, in_a_sequence):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    np.savetxt(path, NUMBERS[:, : len(headings)], "%g", ",", header=",".join(headings), comments="")
    try:
        data = measurements_of(RAMSEY if in_a_sequence else RABI, path)
    except InputError as error:
        assert "any.csv" in str(error)
    else:
        assert {len(x) for x in data.columns().values()} == {3}
        assert "t" in headings or not (in_a_sequence and "t" in data.axes)


def test_a_map_takes_its_axes_in_order(folder):
    t, detuning = np.arange(1.0, 4), np.array([0.1, 0.2])
    P = np.add.outer(detuning, t)
    with h5py.File("map.h5", "w") as file:
        file.update({"t": t, "S1": detuning, "signal": P, "square": P[:, :2], "g": detuning})
    block = {"axes": {"S1": "S1", "t": "t"}, "columns": {"value": "signal"}}
    for data in (
        measurements_of(replace(RABI, data=block), "map.h5"),
        measurements_of(RABI, {"t": t, "S1": detuning, "P": P, "sigma": 0.1}),
    ):
        assert data.P.tolist() == (data.axes["S1"] + data.axes["t"]).tolist()
    with pytest.raises(InputError, match="which axis goes with which dimension"):
        measurements_of(replace(RABI, data={"columns": {"value": "square"}}), "map.h5")


def test_solve_ignores_the_block():
    case = Case(g=0.1, data={"file": "missing.csv", "observable": "z"})
    with pytest.raises(InputError, match=r"time: is missing.*qspin fit"):
        solve(case)
    assert solve(replace(case, time=[1], S1=0)).P[0] == pytest.approx(math.sin(0.1) ** 2)


def test_columns_from_python():
    columns = {
        "t": [1, 2],
        "P": [True, False],
        "sigma": np.array([0.1, 0.2], object),
        "id": ["a", "b"],
    }
    data = measurements_of(RABI, columns)
    assert (data.P.tolist(), data.sigma.tolist()) == ([1, 0], [0.1, 0.2])
    assert data.account[1] == "left out 'id', which is not of numbers"
    with pytest.raises(InputError, match="masked"):
        measurements_of(RABI, ([1, 2], np.ma.masked_greater([0.1, 9], 1)))
    with pytest.raises(InputError, match=r"data\.observable: has no real value"):
        fit(replace(RABI, data={"observable": "sqrt(z)"}), ([1, 15], [1, 0]), "g")
