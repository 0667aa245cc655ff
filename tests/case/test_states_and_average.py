"""States of H, the names of flows, and the key `average`."""

import numpy as np
import pytest
from scipy.linalg import expm

from qspin_cli import Case, InputError
from qspin_cli.case.files import CaseFile, Override, from_yaml, to_yaml
from qspin_cli.case.variables import offset_values, valid_members
from qspin_cli.maths.arrays import PAULI
from qspin_cli.maths.dual import Dual

RUN = {"g": 0.3 - 0.2j, "omega": 2, "e0": 0.7, "omega0": 1, "time": {"start": 0.4, "stop": 2}}
BATH = {"operator": "x", "strength": 0.01, "temperature": 0.5}


def hamiltonian(S1):
    coupling = (0.3 - 0.2j) * np.cos(0.8)
    return np.array([[0.7 * np.cos(0.4), coupling], [np.conj(coupling), S1]])


@pytest.mark.parametrize("S1", [-3, 0.2, 1])
@pytest.mark.parametrize(("name", "index"), [("ground", 0), ("excited", 1)])
def test_an_eigenstate_is_that_of_H_at_the_start(S1, name, index):
    case = Case(**RUN, S1=S1, initial=name, sequence=[{"amplitude": 5, "duration": 1}])
    exact = np.linalg.eigh(hamiltonian(S1))[1][:, index]
    assert abs(np.vdot(exact, case.state)) == pytest.approx(1, abs=1e-15)
    assert not case.is_mixed and from_yaml([to_yaml(case)], "").build()["case"] == case


def test_a_thermal_state_is_gibbs_in_batches_and_with_slopes():
    def exact(S1, temperature):
        weights = expm(-hamiltonian(S1) / temperature)
        return np.einsum("aij,ji->a", PAULI[1:], weights).real / np.trace(weights).real

    case = Case(**RUN, initial={"temperature": 0.6})
    batch = case.at(**{"S1": np.array([1.0, -2.0]), "initial.temperature": np.array([0.6, 3.0])})
    assert np.allclose(batch.bloch(), np.transpose([exact(1, 0.6), exact(-2, 3)]), 0, 1e-15)
    assert case.is_mixed and case.state.shape == (2,) and batch.state.shape == (2, 2)
    slopes = [part.slope for part in case.at(S1=Dual(1.0)).bloch()]
    assert np.allclose(slopes, (exact(1 + 1e-6, 0.6) - exact(1 - 1e-6, 0.6)) / 2e-6, 0, 1e-9)
    cold = Case(**RUN, initial={"temperature": 0})
    assert np.allclose(cold.bloch(), Case(**RUN, initial="ground").bloch(), 0, 1e-16)


def test_no_gap_is_bad_input_but_only_nan_in_a_scan():
    keys = {"S1": 0, "g": 0, "time": [1]}
    with pytest.raises(InputError, match="initial: 'ground' is not defined, as the gap of H is 0"):
        Case(**keys, initial="ground")
    state = Case(**keys, initial="ground", scan={"g": "0:1:3"}).at(g=np.array([0, 1.0])).state
    assert np.isnan(state[:, 0]).all() and np.allclose(state[:, 1], [0.5**0.5, -(0.5**0.5)])
    assert Case(**keys, initial={"temperature": 1}).bloch() == (0, 0, 0)


@pytest.mark.parametrize(
    "keys",
    [
        {"g": 0, "e0": 1, "omega0": 1, "time": {"start": "pi/2", "stop": 3}},
        {"coupling": [{"shape": "sech", "amplitude": 2, "width": 1, "phase": "pi/2"}], "time": [1]},
    ],
)
def test_the_node_of_a_carrier_is_no_gap(keys):
    with pytest.raises(InputError, match="the gap of H is 0"):
        Case(**keys, S1=0, initial="ground")
    assert Case(**keys, S1=1e-9, initial="ground").bloch() == pytest.approx((0, 0, 1), abs=1e-6)


def test_names_with_dots_are_leaves_of_expressions():
    case = Case(**RUN, baths={"hot": BATH}, observe={"ratio": "-work.e0/heat.hot^2"})
    assert case.observe.expressions[0][1].expression.names == {"work.e0", "heat.hot"}
    assert Case(**RUN | {"g": "heat"}, parameters={"heat": 0.1}, observe="work.g").g == 0.1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial": "grund"}, "did you mean 'ground'"),
        ({"initial": {"temperature": -1}}, "initial.temperature: must be 0 or more"),
        ({"target": {"state": {"temperature": 1}}}, "target.state: must be pure"),
        ({"baths": {"cold": BATH}, "observe": "heat.cld"}, "did you mean 'heat.cold'"),
        ({"observe": "heat.relaxation"}, "names no source of heat in this case; write 'heat'"),
        ({"level": [{"amplitude": 1}], "observe": "work.level.1"}, "mean 'work.level.0'"),
        ({"observe": "work", "decay": 0.1}, "'work' is not defined with 'decay'"),
        ({"observe": "2*heat", "scan": {"decay": "0:1:3"}}, "not defined with 'decay'"),
        ({"observe": "work.g", "noise": {"gamma": 0.1}}, "one term is not defined with 'noise'"),
        ({"observe": "work.g", "baths": {"b": BATH | {"basis": "floquet"}}}, "Floquet bath 'b'"),
        ({"observe": "entropy_production", "relaxation": {"T1": 9}}, "'relaxation' is no bath"),
        (
            {
                "observe": "entropy_production",
                "baths": {"b": BATH},
                "scan": {"baths.b.temperature": "0:1:3"},
            },
            "give 'baths.b.temperature' a value above 0",
        ),
        ({"optimize": {"vary": "g", "maximize": "heat"}, "decay": 1}, "maximize: 'heat' is not"),
        ({"average": {"S1": {"offsets": [0, 1], "weights": [1]}}}, "weights: has 1 entries, but"),
        ({"average": {"S1": {"gaussian": 1, "uniform": 1}}}, "are two distributions"),
        ({"average": {"S2": {"gaussian": 1}}}, "average.S2: is not a number in this case"),
        ({"average": {"time.stop": {"uniform": 0.1}}}, "'time.stop' must be the same throughout"),
        ({"average": {"S1": {"uniform": 1}}, "noise": {"gamma": 1}}, "does not go with 'noise'"),
        ({"average": {"S1": {"uniform": 1}}, "initial": "ground"}, "'initial' that depends on H"),
    ],
)
def test_what_cannot_be_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        Case(**RUN | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"average": {"decay": {"gaussian": 0.2}}, "decay": 1}, "decay = -0.3.*reaches 6.5σ"),
        ({"average": {"decay": {"lorentzian": 1e-5}}, "decay": 1}, "tails never end"),
        (
            {"average": {"decay": {"uniform": 0.5}}, "scan": {"decay": "0.4:1:3"}},
            "at decay = 0.4 in the scan, at decay = -0.1",
        ),
        (
            {
                "relaxation": {"T1": 10, "T2": 17.5},
                "average": {"relaxation.T1": {"uniform": 1}, "relaxation.T2": {"uniform": 1}},
            },
            "can exceed 2·T1",
        ),
    ],
)
def test_offsets_keep_the_limits(keys, message):
    with pytest.raises(InputError, match=message):
        Case(**RUN | keys)


def test_a_width_is_a_key_like_any_other(tmp_path):
    text = """{parameters: {w: 0.1, gain: 1}, g: gain/5, relaxation: {T1: 10}, time: [1],
      average: {gain: {offsets: [-w, w]}, g: {gaussian: w}, relaxation.T1: {uniform: 1}}}"""
    changes = [Override.parse("average.relaxation.T1.uniform=2")]
    case = CaseFile.parse(text, "", tmp_path, "case").changed(changes).build()["case"]
    assert case.is_mixed and from_yaml([to_yaml(case)], "").build()["case"] == case
    assert case.average["relaxation.T1"].uniform == 2 and case.average["gain"].weights == (1, 1)
    moved = case.at(w=0.3).average
    assert moved["g"].gaussian == 0.3 and moved["gain"].offsets == (-0.3, 0.3)
    widths = {"average.relaxation.T1.uniform": np.array([9.0, 11.0])}
    assert valid_members(case.at(**widths)).tolist() == [True, False]
    assert offset_values(case, {"g": 0.5, "gain": 4}) == {"gain": 5, "g": 1.5}
