import math
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.case import expressions as links
from qspin_cli.case import numbers
from qspin_cli.case.drives import Term
from qspin_cli.case.files import CaseFile, Override, from_yaml, to_yaml

ECHO = """
parameters: {tau: 5, w: 0.5, total: 2*τ + 2*w, n: 4, lambda: 0.1}
S1: lambda
coupling:
  - {shape: square, start: 0, stop: w, area: pi/4}
  - {shape: square, start: tau + w, stop: tau + 2*w, area: pi/4}
time: {stop: total, points: 10*n + 1}
"""


def read(text, *changes):
    file = CaseFile.parse(text, "file", Path(), "case")
    return file.changed([Override.parse(change) for change in changes]).build()


def test_links_follow_every_way_of_changing_a_parameter():
    case = read(ECHO)["case"]
    assert (case.time.stop, case.time.points, case.S1) == (11, 41, 0.1)
    for changed in (
        read(ECHO, "tau=3")["case"],
        read(ECHO, "tau=7", "parameters.tau=6*w")["case"],
        read(f"{ECHO}tau: 3")["case"],
        case.at(tau=3),
        replace(case, parameters=case.parameters | {"tau": 3}),
        replace(case, parameters={**case.parameters, "tau": 3}),
        pickle.loads(pickle.dumps(case)).at(tau=3),
        from_yaml([to_yaml(case)], "").changed([Override.parse("tau=3")]).build()["case"],
    ):
        assert (changed.time.stop, changed.coupling[1].start) == (7, 3.5)
    assert replace(case, S1=2).at(**{"lambda": 3}).S1 == 2
    assert replace(case, time=replace(case.time, points=3)).at(tau=1).time.stop == 3
    with pytest.raises(InputError, match="'lambda' is not known"):
        replace(case, parameters=None)


def test_a_batch_in_steps():
    batch = read(ECHO)["case"].at(tau=np.array([1.0, 2.0])).at(w=np.array([0.1, 0.2]))
    assert batch.time.stop == pytest.approx([2.2, 4.4])
    assert batch.generator().members == 2


def test_defaults_hold_links():
    text = "defaults: {parameters: {a: 1}, g: a/10, time: [a]}\ncases: {one: , two: {a: 2}}"
    assert [(case.g, case.stop) for case in read(text).values()] == [(0.1, 1), (0.2, 2)]


def test_the_stored_case_keeps_every_kind_of_link():
    keys = {
        "g": "a*exp(i*a)",
        "initial": ["cos(a)", "sin(a)"],
        "time": ["a", "2*a"],
        "relaxation": {"T1": "100*a"},
        "noise": {"gamma": "a/10", "seed": "10*a", "realizations": "20*a"},
        "filter_function": "0:a:10*a",
        "level": [{"shape": "table", "samples": [[0, "a"], ["a", 1e-200]], "phase": "a - 0.5"}],
    }
    case, other = (Case(parameters={"a": a}, **keys) for a in (0.5, 0.7))
    stored = from_yaml([to_yaml(pickle.loads(pickle.dumps(case)))], "")
    assert stored.build()["case"] == case != other
    assert stored.changed([Override.parse("a=0.7")]).build()["case"] == other
    assert replace(case, parameters={"a": 0.7}) == case.at(a=0.7) == other
    assert hash(case) != hash(other)


def test_a_scan_of_a_parameter_gives_ramsey_fringes():
    keys = {"parameters": {"tau": 1, "last": 9}, "S1": 0.7, "time": {"stop": 11}}
    pulses = [{"shape": "square", "start": t, "stop": f"{t} + 1", "area": 0.8} for t in (0, "tau")]
    result = scan(Case(**keys, coupling=pulses, scan={"tau": "1:last:last"}))
    from scipy.linalg import expm

    pulse = expm(-1j * np.array([[0, 0.8], [0.8, 0.7]]))
    wait = [np.diag([1, np.exp(-0.7j * (tau - 1))]) for tau in range(1, 10)]
    assert result.final_P == pytest.approx(
        [abs((pulse @ u @ pulse)[1, 0]) ** 2 for u in wait], 1e-10
    )


def test_linked_numbers_solve_like_plain_ones():
    linked = Case(parameters={"a": 0.1}, g="a*i", e0="2*a", omega0="10*a", time={"stop": "100*a"})
    plain = Case(g=0.1j, e0=0.2, omega0=1, time={"stop": 10})
    assert np.array_equal(solve(linked).U, solve(plain).U)


def test_corners_hold_the_extremes_of_links():
    case = Case(parameters={"a": 0}, g="2 + sin(a)", scan={"a": "0:2*pi:101"})
    assert {1, 3} <= {corner.g for corner in case.corners()}
    assert case.varied() == ("a", "g")


SQUARE = {"shape": "square", "amplitude": 1}
BAD = [
    ({"g": "2*tua"}, r"g: the name 'tua' in '2\*tua' is not known; did you mean 'tau'"),
    ({"g": "2tau"}, r"g: expected a number.*2\*tau"),
    ({"g": "sin(t)"}, "shape: formula"),
    ({"g": "ln(tau)"}, "did you mean 'log'"),
    ({"g": "1/(tau - 2)"}, "g: .* no finite value for tau = 2"),
    ({"S1": "i*tau"}, r"S1: must be real, but is 'i\*tau' = 0\+2j"),
    ({"parameters": {"a": "b", "b": "c + 1", "c": "a"}}, r"parameters.a: .*a → b → c → a"),
    ({"parameters": {"a": "a"}}, "depends on itself"),
    ({"parameters": {"a": "bb", "b": 1}}, "parameters.a: .*did you mean 'b'"),
    ({"parameters": {"a b": 1}}, "is not a name"),
    ({"parameters": [1]}, "parameters: expected names"),
    ({"parameters": {f"a{k}": k for k in range(1001)}}, "the limit is 1,000"),
    *(({"parameters": {n: 1}}, f"parameters.{n}: is already") for n in ("g", "t", "x", "sin", "i")),
    ({"time": {"stop": 1, "points": "tau + 0.5"}}, r"time.points: .*whole.* = 2.5"),
]
BAD_IN_SCAN = [
    ({"g": "1/(tau - 2.5)"}, "g: at tau = 2.5 in the scan, .*no finite value"),
    ({"decay": "(tau - 3)^2 - 0.1"}, "decay: at tau = 3 in the scan, must be 0 or more.* -0.1"),
    ({"parameters": {"tau": 2, "b": "log(abs(tau - 3))"}}, "parameters.b: at tau = 3"),
    ({"level": [{"amplitude": "1 + i*max(0, 0.1 - abs(tau - 3))"}]}, "level.0: at tau = 3.*real"),
    (
        {"coupling": [{**SQUARE, "start": "10*tau", "stop": "10*tau + (tau - 3)^2 - 0.1"}]},
        "coupling.0.stop: at tau = 3 in",
    ),
    ({"relaxation": {"T1": "9*tau", "T2": "18*tau + 0.1 - abs(tau - 3)"}}, "T2: at tau = 3 in"),
    ({"time": {"stop": "(tau - 3)^2 - 0.1"}}, "time.stop: at tau = 3 in"),
    ({"initial": [1, "tau"]}, "initial: depends on the scanned 'tau'"),
    ({"noise": {"gamma": 1, "seed": "tau"}}, "noise.seed: depends on the scanned 'tau'"),
    ({"level": [{"shape": "table", "dt": 1, "samples": [0, "tau"]}]}, "samples: depends on"),
    ({"scan": {"tau": "1:5:9", "S1": "0:tau:3"}}, "scan: depends on the scanned 'tau'"),
    ({"scan": {"tua": "1:5:9"}}, "did you mean 'tau'"),
]


@pytest.mark.parametrize(
    ("keys", "message"), BAD + [({"scan": {"tau": "1:5:9"}} | k, m) for k, m in BAD_IN_SCAN]
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        Case(**{"parameters": {"tau": 2}, "g": 0.1, "time": [1]} | keys)


@pytest.mark.parametrize(
    "name", ["observe", "jumps", "gap", "data", "baths", "ns", "purity", "observed", "final_P_sem"]
)
def test_a_newer_name_gives_way_to_a_parameter(name):
    keys = {"parameters": {name: 1}, "g": f"0.1*{name}", "time": [1]}
    assert Case.read(keys | {name: 3}).g == pytest.approx(0.3)
    assert Case(**keys).at(**{name: 2}).g == 0.2
    assert Case(**keys, scan={name: [1, 2]}).varied() == (name, "g")
    with pytest.raises(InputError, match="rename the parameter"):
        Case.read(keys | {name: ["x"]})
    if name in Case.key_names():
        assert replace(Case(**keys), **{name: 2}).g == 0.2


def test_unused_parameters():
    case = Case(parameters={"a": 1, "b": "a", "c": 2, "d": "c"}, g="b", time=[1])
    assert case.unused_parameters() == ["c", "d"]


def test_a_long_chain_of_parameters():
    chain = {f"a{k}": f"a{k + 1} + 1" for k in range(999)} | {"a999": 0}
    assert Case(parameters=chain, g="a0", time=[1]).at(a999=1).g == 1000


def test_further_names_can_be_added_for_some_keys():
    with links.also_named({"tau": 2.0}), links.also_named({"k": 0.0}):
        term = Term.read({"amplitude": "tau*cos(k*pi)"})
    assert term.relinked({"tau": 3.0}).relinked({"k": np.arange(2.0)}).amplitude.tolist() == [3, -3]
    with pytest.raises(InputError):
        numbers.real("k")


def test_every_function():
    for name in ("asin", "acos", "atan", "tanh", "cosh", "sinh", "erf"):
        assert numbers.real(f"{name}(0.3)") == pytest.approx(getattr(math, name)(0.3), 1e-15)
    assert numbers.real("sech(2)*cosh(2) + sinc(0) + sinc(2)/sin(2)") == pytest.approx(2.5, 1e-15)
    assert numbers.real("abs(3 + 4i) + sign(-2) + min(4, 2, 3)*max(1, 5) + mod(-1, 3)") == 16
