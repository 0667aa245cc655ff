"""The `baths` key: what it reads, its spectrum, and what it refuses."""

import numpy as np
import pytest

from qspin_cli import Case, InputError
from qspin_cli.case.files import CaseFile, Override, from_yaml, to_yaml
from qspin_cli.case.variables import valid_members

TEXT = """
parameters: {T: 0.2, w: 1.5}
g: 0.3
time: {stop: 5}
baths:
  cold: {operator: z, strength: 0.01, cutoff: 20, temperature: T}
  hot: {operator: x, density: "0.02*omega/(1 + (omega - w)^2)", temperature: 1}
  plain:
    operator: [[1, 0.5j], [-0.5j, 0]]
    strength: [{shape: square, amplitude: 0.1, start: 1, stop: 2}]
"""


def read(tmp_path, *changes):
    file = CaseFile.parse(TEXT, "case.yaml", tmp_path, "case")
    return file.changed([Override.parse(change) for change in changes]).build()["case"]


def with_bath(**keys):
    return Case(g=0.3, time=[5], baths={"b": {"operator": "x"} | keys})


def test_baths_go_by_their_names(tmp_path):
    case = read(tmp_path, "baths.hot.temperature=2", "baths.plain.strength.0.stop=3", "T=0.4")
    assert [bath.temperature for bath in case.baths] == [0.4, 2, 0]
    assert case.baths[2].strength[0].stop == 3 and case.is_mixed
    assert from_yaml([to_yaml(case)], "file").build()["case"] == case
    assert read(tmp_path, "baths.hot=null").baths.names == ["cold", "plain"]
    assert case.at(T=np.ones(3), **{"baths.hot.temperature": np.ones(3)}).generator().members == 3
    assert valid_members(case.at(T=np.array([-1.0, 1.0]))).tolist() == [False, True]


def test_the_spectrum(tmp_path):
    cold, hot, plain = read(tmp_path).generator().baths
    omega = np.array([1e-9, 0.3, 2.0, 100.0])
    J, n = 0.01 * omega * np.exp(-omega / 20), 1 / np.expm1(omega / 0.2)
    assert cold.spectrum(omega) == pytest.approx(J * (1 + n), rel=1e-14, abs=0)
    assert cold.spectrum(-omega) == pytest.approx(J * n, rel=1e-13, abs=0)
    assert cold.spectrum(0.0) == pytest.approx(0.01 * 0.2)
    assert hot.spectrum(0.0) == pytest.approx(0.02 / 3.25)
    assert plain.spectrum(np.array([-1e5, -1e-200, 0, 2])).tolist() == [0, 0, 0, 2]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"density": "1 - exp(-3*omega)"}, 6),
        ({"density": "omega^2/(exp(omega) - 1)"}, 2),
        ({"density": "omega*abs(omega - 4)", "strength": 0.5}, 4),
        ({"density": "omega^1.01"}, 0),
        ({"density": "1/omega", "at_zero": 0.7, "strength": 0.1}, 0.7),
    ],
)
def test_the_limit_at_zero(keys, expected):
    bath = with_bath(temperature=2, **keys).generator().baths[0]
    assert bath.spectrum(0.0) == pytest.approx(expected, rel=1e-14, abs=0)


PULSE = [{"shape": "square", "amplitude": 1, "start": 0, "stop": 1}]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"operator": "lower", "strength": 1}, "operator: must be Hermitian"),
        ({"operator": [["i", 0], [0, 1]], "strength": 1}, "operator: must be Hermitian"),
        ({}, "strength: is missing"),
        ({"strength": -1}, "strength: must be 0 or more"),
        ({"strength": [{"amplitude": 1, "frequency": 1}]}, "strength: its terms add up to -"),
        ({"strength": 1, "temperature": -1}, "temperature: must be 0 or more"),
        ({"density": "omega*(9 - omega)"}, "density: is -.* never negative"),
        ({"density": "omega*(1 - 2*exp(-1e8*(omega - 1.03)^2))"}, "density: is -.* omega = 1.03"),
        ({"density": "omega/(omega - 1.01)^2"}, "density: is infinite at omega = 1.01"),
        ({"density": "omega*sqrt(1 - omega)"}, "density: is undefined from omega = 1"),
        ({"density": "sqrt(omega)", "temperature": 1}, "density: .* is infinite; .*'at_zero'"),
        ({"density": 0.1}, "density: .* has no limit; .*'at_zero'"),
        ({"density": "omega*wc"}, "density: the name 'wc'"),
        ({"density": "omega", "cutoff": 2}, "cutoff: is for the ohmic density"),
        ({"strength": PULSE, "at_zero": 0.1}, "at_zero: is S"),
        ({"strength": PULSE, "basis": "floquet"}, "strength: must be one number"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(InputError, match=rf"^baths\.b\.{message}") as error:
        with_bath(**keys)
    assert len(error.value.problems) == 1


@pytest.mark.parametrize("name", ["a.b", "a-b", "a/b", "1", "", "relaxation", "[red]"])
def test_a_name_must_fit_behind_heat(name):
    with pytest.raises(InputError, match=r"heat\."):
        Case(g=0.3, time=[5], baths={name: {"operator": "x", "strength": 1}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pulse": {"center": 3, "sigma": 1}}, "need a periodic H, but it has a pulse"),
        ({"e0": 1, "omega0": 1, "omega": "sqrt(2)"}, "no common period"),
        ({"relaxation": {"T1": 5}}, "leave out 'relaxation'"),
    ],
)
def test_what_a_floquet_bath_cannot_go_with(keys, message):
    bath = {"operator": "x", "strength": 1, "basis": "floquet"}
    with pytest.raises(InputError, match=rf"baths\.b\.basis: .*{message}"):
        Case(g=0.3, time=[5], baths={"b": bath}, **keys)
