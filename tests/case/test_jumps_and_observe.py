"""The keys `relaxation.jumps` and `observe`, and rates that depend on time."""

import math
from pathlib import Path

import numpy as np
import pytest

from qspin_cli import Case, InputError
from qspin_cli.case.files import CaseFile, Override, from_yaml, to_yaml
from qspin_cli.case.variables import check_variable, value_at
from qspin_cli.maths.expressions import evaluate

BASE = {"g": 0.1, "time": {"stop": 10}}
TEXT = """
parameters: {r: 0.3, purity: 2}
g: 0.1
time: {stop: 10}
decay: [{amplitude: 0.1}]
relaxation:
  T1: 200
  jumps:
    - {operator: X, rate: 0.05}
    - operator: [[0, cosh(r)], [i*sinh(r), 0]]
      rate: [{shape: square, amplitude: 0.1, start: 5, stop: 9}]
observe: {z: abs(z)*r, time: purity}
"""


def read(*changes):
    file = CaseFile.parse(TEXT, "case.yaml", Path(), "case")
    return file.changed([Override.parse(change) for change in changes]).build()["case"]


def test_jumps_and_rates_in_time_are_the_generators_losses():
    generator = read().generator()
    assert (generator.decay, generator.relaxation.down) == (0, 1 / 200)
    decay, flip, squeezed = generator.losses
    assert (decay.rate.amplitude, decay.operator) == (0.1, None)
    assert (flip.rate.amplitude, flip.operator) == (0.05, ((0, 1), (1, 0)))
    assert squeezed.rate.support == (5, 9)
    assert np.allclose(squeezed.operator, [[0, math.cosh(0.3)], [1j * math.sinh(0.3), 0]])


def test_a_named_rate_in_time_is_the_same_process_as_a_constant_one():
    """Σ rate·L·ρ·L† for ρ = |+⟩⟨+|, with down = 0.2, up = 0.2·exp(−2) and dephasing = 0.3."""
    rates = {"down": [{"amplitude": 0.2}], "dephasing": [{"amplitude": 0.3}], "temperature": 0.5}
    generator = Case(**BASE, relaxation=rates).generator()
    jumps = [(loss.rate.amplitude, np.array(loss.operator)) for loss in generator.losses]
    gain = sum(rate * L @ np.full((2, 2), 0.5) @ L.T for rate, L in jumps)
    assert np.allclose(gain, [[0.175, -0.075], [-0.075, 0.075 + 0.1 * math.exp(-2)]])
    assert not any(generator.relaxation)


def test_the_stored_case_reads_back_and_observed_names_stay_as_typed():
    case = read("observe.σ=x", "observe.s0=y")
    assert list(case.observed()) == ["z", "time", "σ", "s0"]
    assert list(read("observe=null", "observe={z: z}").observed()) == ["z"]
    assert from_yaml([to_yaml(case)], "file").build()["case"] == case
    assert Case(**BASE, observe=["z", "abs(x + i*y)"]).plain()["observe"] == ["z", "abs(x + i*y)"]


def test_a_parameter_hides_an_observable():
    case = read()
    assert evaluate(case.observed()["z"], {"z": -2, **case.parameters}) == 0.6
    assert not case.unused_parameters()


@pytest.mark.parametrize(
    "name",
    [
        "decay.0.amplitude",
        *(f"relaxation.jumps.{key}" for key in ("0.rate", "1.rate.0.start", "1.operator.0.0")),
    ],
)
def test_every_new_number_can_be_set_scanned_and_varied(name):
    case = read(f"{name}=0.25")
    assert value_at(case, name) == 0.25
    check_variable(case, name)
    assert read(f"scan.{name}=[0.1, 0.2]").at(**{name: np.ones(3)}).generator().members == 3


def test_an_operator_follows_a_scanned_parameter():
    batch = read("scan.r=0:1:3").at(r=np.array([0.0, 1.0]))
    assert np.allclose(batch.generator().losses[2].operator[0][1], np.cosh([0, 1]))


def jump(**keys):
    return {"relaxation": {"jumps": [{"operator": "x", "rate": 1} | keys]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (jump(operator=[[0, 1, 0], [1, 0, 0]]), "jumps.0.operator: is no 2 × 2 matrix"),
        (jump(operator=[0, 1]), "jumps.0.operator: is no 2 × 2 matrix"),
        (jump(operator=np.eye(3)), "jumps.0.operator: is no 2 × 2 matrix"),
        (jump(operator=2), "jumps.0.operator: is no 2 × 2 matrix"),
        (jump(operator=[[0, "one"], [1, 0]]), "jumps.0.operator.0.1: expected a number"),
        (jump(operator="lowering"), "did you mean 'lower'"),
        (jump(rate=-1), "jumps.0.rate: must be 0 or more"),
        (jump(rate=1j), "jumps.0.rate: must be real"),
        (jump(rate=None), "jumps.0.rate: is missing"),
        (jump(rate={"amplitude": 1}), "jumps.0.rate: expected a number or a list of terms"),
        ({"decay": [{"amplitude": 1}], "scan": {"decay": [1]}}, "such as 'decay.0.amplitude'"),
        ({"observe": ["ergotrpy"]}, "observe.0: .* did you mean 'ergotropy'"),
        ({"observe": {"a": "2*Z"}}, "observe.a: .* did you mean 'z'"),
        ({"observe": ["x/z"]}, "observe.0: 'x/z' cannot name a dataset"),
        ({"observe": {"a,b": "x"}}, "cannot name a dataset"),
        ({"observe": {".": "x"}}, "cannot name a dataset"),
        ({"observe": {"=a": "x"}}, "cannot name a dataset"),
        ({"observe": {"a": "x + i*y"}}, "is complex"),
        ({"observe": [["x"]]}, "observe.0: expected an observable"),
        ({"observe": ["infidelity"]}, "observe.infidelity: needs a 'target'"),
        (
            {"parameters": {"observed": 1}, "observe": "x", "scan": {"observed": [1, 2]}},
            "scan.observed: .* rename the parameter",
        ),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        Case(**BASE, **keys)
