"""Numbers with units, the kinds of keys, and logarithmic ranges."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

from qspin_cli import Case, InputError, optimize, scan, solve
from qspin_cli.case.files import CaseFile, Override, from_yaml, to_yaml
from qspin_cli.case.kinds import file_unit, stored_unit, typed_unit, unit_warnings
from qspin_cli.case.measurements import measurements_of
from qspin_cli.case.numbers import real
from qspin_cli.case.variables import validated

RUN = {"time_unit": "ns", "g": 0.1, "time": [1]}
TAU = math.tau


def stored(case):
    return from_yaml([to_yaml(case)], "").build()[case.name]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("5 GHz", TAU * 5),
        ("100MHz", TAU * 0.1),
        ("-1.5e3kHz", -TAU * 1.5e-3),
        ("1/(50 µs)", 2e-5),
        ("0.02/μs", 2e-5),
        ("5 GHz - 20 MHz", TAU * 4.98),
        ("(1/4) THz", TAU * 250),
        ("2^3 Hz", TAU * 8e-9),
        ("90°/(10 ps)", 50 * math.pi),
        ("3 rad/fs", 3e6),
        ("20 mK", 0.02 * constants.k / constants.hbar * 1e-9),
        ("7 ueV", 7e-6 * constants.e / constants.hbar * 1e-9),
        ("1e-3eV*cos(60 deg)", 5e-4 * constants.e / constants.hbar * 1e-9),
        ("sqrt((3 MHz)^2 + 16 MHz^2)", TAU * 5e-3),
    ],
)
def test_units_are_constants(text, value):
    case = Case(**RUN, S1=text)
    assert pytest.approx(value, rel=1e-15) == case.S1
    assert stored(case) == case and case.plain()["S1"] == text
    assert pytest.approx(1000 * value, rel=1e-15) == replace(case, time_unit="us").S1


def test_a_case_with_units_equals_the_same_without():
    def case(time_unit, GHz, us, deg):
        return Case(
            time_unit=time_unit,
            parameters={"tau": us(0.0043), "f": GHz(0.25)},
            S1="f",
            coupling=[
                {"shape": "formula", "expression": f"exp(-t/({us(0.02)}))*cos(f*t)"},
                {"shape": "table", "samples": [[0, 0], [us(0.003), GHz(0.03)], [us(0.007), 0]]},
                {
                    "shape": "square",
                    "amplitude": GHz(0.01),
                    "start": us(0.001),
                    "stop": 5,
                    "slots": 2,
                },
            ],
            sequence=[{"angle": deg(90), "duration": us(0.003), "axis": deg(45)}, {"wait": "tau"}],
            relaxation={"T1": us(0.3)},
            observe={"signal": f"z*f/({GHz(1)})"},
            derivatives=["tau"],
            time={"points": 5},
        )

    typed = case("ns", "{} GHz".format, "{} us".format, "{} deg".format)
    bare = case(None, "2*pi*{}".format, "{}e3".format, "{}*pi/180".format)
    first, second = solve(stored(typed)), solve(bare)
    assert np.array_equal(first.P, second.P) and not first.warnings
    assert np.array_equal(first.observed["signal"], second.observed["signal"])
    assert np.array_equal(first.derivatives["tau"].P, second.derivatives["tau"].P)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_unit": None, "S1": "5 GHz"}, "S1: '5 GHz' has the unit 'GHz'.*'time_unit: ns'"),
        ({"time_unit": None, "parameters": {"a": 1}, "S1": "a/us"}, "'time_unit: ns'"),
        ({"time_unit": None, "parameters": {"a": "1 s"}}, "parameters.a: .*'time_unit: ns'"),
        ({"time_unit": "GHz"}, "time_unit: 'GHz' is not a unit of time"),
        ({"S1": "5 ns"}, "S1: is a frequency or an energy, such as 5 MHz, but '5 ns' is in ns"),
        ({"S1": "90 deg"}, "S1: is a frequency"),
        ({"S1": "5 Ghz"}, "did you mean 'GHz'"),
        ({"S1": "1 GHz + 1 ns"}, "combines GHz with ns"),
        ({"S1": "cos(1 GHz)"}, "takes cos of a number in GHz"),
        ({"decay": "1/50 us"}, "can be read in two ways"),
        ({"g": "1 + 2j MHz"}, "can be read in two ways"),
        ({"g": "1/(0 ns)"}, "has no finite value"),
        ({"relaxation": {"T1": "5 kHz"}}, "relaxation.T1: is a time"),
        ({"parameters": {"f": 5}, "relaxation": {"T1": "f*kHz"}}, "relaxation.T1: is a time"),
        ({"parameters": {"f": "5 us", "h": "2*f"}, "S1": "h"}, "S1: is a frequency"),
        ({"level": [{"amplitude": 1, "chirp": "1 MHz"}]}, "chirp: is a frequency per time"),
        ({"level": [{"shape": "ramp", "amplitude": "1 MHz"}]}, "is a frequency per time"),
        ({"level": [{"amplitude": 1, "phase": "1 ns"}]}, "phase: is an angle"),
        ({"time": ["1 ns", "1 MHz"]}, "time: is a time"),
        ({"scan": {"omega": "1 ns:2 ns:3"}}, "scan.omega: is a frequency"),
        ({"average": {"S1": {"gaussian": "1 us"}}}, "average.S1.gaussian: is a frequency"),
        ({"noise": {"spectrum": "quasi-static", "sigma": "1 us"}}, "noise.sigma: is a frequency"),
        ({"optimize": {"vary": {"g": [0, "1 us"]}, "maximize": "z"}}, "vary.g: is a frequency"),
        (
            {"parameters": {"a": 1}, "S1": "a*MHz", "scan": {"a": "1 MHz:2 MHz:3"}},
            r"scan.a: with '1 MHz', 'S1' would be in MHz\^2",
        ),
        ({"parameters": {"ns": 2}, "time": ["5 ns"]}, "'ns' stands as a unit, but is a parameter"),
        ({"scan": {"g": "0:1:3:log"}}, "cannot reach or cross 0"),
        ({"scan": {"g": "1:2:3:lin"}}, "expected a range"),
    ],
)
def test_a_wrong_unit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Case(**RUN | keys)


@pytest.mark.parametrize("time_unit", [None, "ns"])
@pytest.mark.parametrize("name", ["s", "K", "ns", "deg", "a1s", "average", "gap", "floquet"])
def test_a_parameter_keeps_its_name(name, time_unit, tmp_path):
    text = f"{{parameters: {{{name}: 2}}, g: 0.1*{name}, time: [1], time_unit: {time_unit or '~'}}}"
    file = CaseFile.parse(text, "", tmp_path, "case").changed([Override.parse(f"{name}=5")])
    case = file.build()["case"]
    assert case.g == 0.5 and case.at(**{name: 10}).g == 1 and stored(case) == case


def test_a_parameter_may_be_called_time_unit():
    case = Case(parameters={"time_unit": 2}, time_unit=3, g="time_unit", time=[1])
    assert case.g == 3 and case.time_unit is None


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"relaxation": {"down": "20 kHz"}}, "without the 2π, write '1/(50 us)'"),
        ({"parameters": {"k": "1 MHz"}, "decay": [{"amplitude": "k"}]}, "write '1/(1 us)'"),
        ({"relaxation": {"T1": "1/(20 kHz)"}}, "without the 2π, write '50 us'"),
        ({"S1": "2*pi*5 GHz"}, "S1: a hertz brings its own 2π"),
        ({"parameters": {"f": "5 GHz"}, "S1": "2π*f"}, "S1: a hertz brings its own 2π"),
        ({"scan": {"omega": "4.9:5.1 GHz:3"}}, "GHz applies only to the last number"),
        ({"time": "1:2 us:3"}, "1 is 0.001 us"),
        ({"relaxation": {"down": "1/(50 us)", "up": "1 kHz/(2*pi)"}, "time": "0:1 us:3"}, None),
        ({"level": [{"shape": "formula", "expression": "cos(5 MHz*t + 2*pi/3)"}]}, None),
    ],
)
def test_a_likely_slip_gets_one_warning(keys, warning):
    found = list(unit_warnings(Case(**RUN | keys)))
    assert [warning in text for text in found] == [True] * bool(warning), found


def test_the_units_of_keys_as_typed_as_stored_and_in_files():
    case = Case(
        time_unit="ns",
        parameters={"tau": 3, "n": 2, "d": "2 MHz", "turn": 1},
        S1="d",
        level=[{"shape": "ramp", "amplitude": "1 MHz/us"}],
        sequence=[{"wait": "n*us"}, {"angle": "turn", "duration": "tau/2"}],
        relaxation={"down": "1/(5 us)"},
        scan={"S0": "0:1 kHz:3"},
    )
    paths = ["S0", "S1", "d", "t", "relaxation.down", "level.0.amplitude", "tau", "n", "turn"]
    typed = [unit and unit.name for unit in (typed_unit(case, path) for path in paths)]
    assert typed == ["kHz", "MHz", "MHz", "us", "1/us", "MHz/us", None, None, None]
    assert typed_unit(case, "level.0.amplitude").factor == pytest.approx(TAU * 1e-6)
    held = ["rad/ns", "rad/ns", "rad/ns", "ns", "1/ns", "rad/ns^2", "ns", "", "rad"]
    assert [stored_unit(case, path) for path in paths] == held
    assert file_unit(case, "tau", "microseconds").factor == 1000
    assert file_unit(case, "n", "MS").factor == 1000  # it counts microseconds
    assert file_unit(case, "S0", "rad/s").factor == 1e-9 and file_unit(case, "d", "V") is None
    with pytest.raises(InputError, match="is in 'MHz', but 'tau' is a time"):
        file_unit(case, "tau", "MHz")


def test_a_parameter_with_a_unit_can_be_given_a_bare_value():
    term = {"amplitude": 1, "frequency": 1, "phase": "5 MHz*tau"}
    case = Case(**RUN, parameters={"tau": "1 us"}, level=[term])
    assert validated(case, {"tau": 100.0}).level[0].phase == pytest.approx(math.pi)
    with case.reading():
        typed = validated(case, {"tau": real("0.1 us")})
    assert typed.plain()["parameters"] == {"tau": "0.1 us"}


def test_logarithmic_ranges():
    case = Case(time_unit="us", S1=0, time=[1], scan={"g": "1 kHz : 1 MHz : 4 : log", "t_max": 1})
    assert stored(case) == case
    g = TAU * np.array([1e-3, 1e-2, 1e-1, 1])
    assert np.allclose(scan(case).final_P, np.sin(g) ** 2, rtol=0, atol=1e-12)
    trace = Case(time_unit="ns", g=0.1, time="1 ns:1 us:4:log")
    assert np.allclose(solve(stored(trace)).t, [1, 10, 100, 1000], rtol=1e-15)


PIECES = ["5", "1e3", ".5", "a", "t", "pi", "j", "us", "GHz", "K", "s", "deg", "sqrt(", "cos("]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*PIECES, *"()*/+-^ @°,", " ", "max("]), max_size=8).map("".join))
def test_any_text_is_a_number_or_a_refusal(text):
    try:
        case = Case(**RUN, parameters={"a": "2 us", "b": text}, S1="b")
    except InputError as error:
        assert "Call(" not in str(error)
    else:
        assert stored(case).S1 == case.S1
        list(unit_warnings(case))


@pytest.mark.parametrize(
    "block",
    [
        {"vary": {"coupling.0.samples": ["-1 ns", "1 ns"]}},
        {"vary": ["coupling.0.samples"], "modulus": "3 ns"},
    ],
)
def test_limits_on_samples_are_frequencies(block):
    with pytest.raises(InputError, match="is a frequency or an energy"):
        Case(**RUN, coupling=[{"amplitude": 0.1, "slots": 4}], optimize=block)


@pytest.mark.parametrize("unit", ["(dB)", "[dBm]", "in dBV"])
def test_a_measured_amplitude_in_decibels_is_converted(unit):
    data = {"t": [0, 1], f"Magnitude {unit}": [0, -20], "Phase (deg)": [0, 90]}
    assert pytest.approx([1, 0.1j]) == measurements_of(Case(**RUN), data).P


@pytest.mark.parametrize("values", [["-1 {0}", 0, "1 {0}"], "-1 {0} : 1 {0} : 3"])
def test_robust_values_keep_their_unit_and_need_the_right_one(values):
    def case(unit):
        typed = values.format(unit) if ":" in values else [str(x).format(unit) for x in values]
        block = {"vary": ["g"], "robust": {"S1": typed}, "iterations": 1}
        return Case(**RUN, S1=0, target={"gate": "X"}, optimize=block)

    with pytest.raises(InputError, match=r"optimize\.robust\.S1: is a frequency"):
        case("ns")
    assert typed_unit(stored(case("MHz")), "S1").name == "MHz"
    assert optimize(case("MHz")).robust["S1"] == pytest.approx([-TAU / 1e3, 0, TAU / 1e3])


@pytest.mark.parametrize(
    ("keys", "unit"),
    [
        ({"S1": "2*pi*p"}, "MHz"),
        ({"S1": "2π*(p - 1)"}, "GHz"),
        ({"S1": "1e-3*p"}, "rad/us"),
        ({"sequence": [{"wait": "p*1e3"}]}, "us"),
        ({"sequence": [{"wait": "p*1000/2"}]}, "us"),
    ],
)
def test_a_column_is_not_converted_twice(keys, unit):
    keys = RUN | keys | {"parameters": {"p": 1}}
    data = {f"p ({unit})": [1, 2], "P": [0, 1]}
    with pytest.raises(InputError, match="and then again by"):
        measurements_of(Case(**keys), data)
    assert list(measurements_of(Case(**keys, data={"scale": {"p": 1}}), data).axes["p"]) == [1, 2]


@pytest.mark.parametrize("wait", ["p/2", "2*p", "p - 1e3", "21e3*p"])
def test_other_factors_leave_a_column_to_be_converted(wait):
    case = Case(**RUN, parameters={"p": 2e3}, sequence=[{"wait": wait}])
    assert file_unit(case, "p", "us").factor == 1000


@pytest.mark.parametrize("unit", ["min", "10 ns", "1e-6 s", "x100 us", "2π MHz", "kHz/2pi"])
def test_a_unit_with_a_factor_is_not_ignored(unit, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"Time ({unit}),P\n0,0\n1,1\n", "utf-8")
    with pytest.raises(InputError, match="which is not converted"):
        measurements_of(Case(**RUN), path)
    with pytest.raises(InputError, match="which is not converted"):
        Case(**RUN, coupling=[{"shape": "table", "file": str(path)}])
    assert measurements_of(Case(**RUN, data={"scale": {"t": "1 us"}}), path).axes["t"][1] == 1000


def test_a_range_in_hertz_warns_of_a_second_two_pi():
    case = Case(**RUN, parameters={"f": 0}, S1="2*pi*f", scan={"f": "0 MHz:1 MHz:3"})
    assert "has two" in " ".join(unit_warnings(case))
