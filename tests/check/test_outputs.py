"""The check of jumps, rates in time, observables and derivatives: it agrees, and it can fail."""

from dataclasses import replace

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.check.integrator import unreported
from qspin_cli.check.observables import OBSERVABLES
from qspin_cli.jobs import checking
from qspin_cli.jobs.prepare import prepare
from qspin_cli.observe.records import flattened

pytestmark = pytest.mark.filterwarnings("error")

DRIVE = {"g": 0.2, "omega": 1}
TRACE = {"time": {"stop": 8, "points": 5}}
NOISE = {"noise": {"gamma": 0.05, "modes": 5, "realizations": 3, "seed": 1}}
FINITE = {"scan": {"g": [0.1, 0.2], "t_max": 8}}
STEADY = {"scan": {"g": [0.1, 0.2], "resonances": False}}
SPECTRA = {"emission": "0.5:1.5:5", "g2": "0:20:3"}
TIMES = {"relaxation": {"T1": 20}}


def run(keys, compare="auto"):
    return (scan if "scan" in keys else solve)(Case(**keys), compare=compare)


def recheck(keys, result):
    check = checking.check_scan if "scan" in keys else checking.check_trace
    return check(prepare(Case(**keys)).case, result, False, unreported)


def nudged(record, path, by):
    """A copy in which one array is off by a share of its largest value."""
    if not path:
        return record + by * np.abs(record).max()
    step, _, rest = path.partition("/")
    if isinstance(record, dict):
        return record | {step: nudged(record[step], rest, by)}
    return replace(record, **{step: nudged(getattr(record, step), rest, by)})


def assert_each_fault_is_caught(keys, prefix, by):
    result = run(keys)
    assert result.ode.agrees and not result.ode.partly, result.ode
    paths = [p for p, x in flattened(result).items() if p.startswith(prefix) and x.ndim]
    paths = [p for p in paths if np.abs(flattened(result)[p]).max() > 1e-12]  # beyond rounding
    assert paths
    for path in paths:
        assert not recheck(keys, nudged(result, path, by)).ode.agrees, path
    return result


def wobbling(height):
    return [{"amplitude": 0.05}, {"amplitude": height, "frequency": 0.5, "phase": 1}]


LOSSES = {
    "jump": lambda a: {"relaxation": {"jumps": [{"operator": "y", "rate": a}], "T1": 30}},
    "matrix": lambda a: {
        "relaxation": {"jumps": [{"operator": [[a * 9j, 1], [0.2, 0]], "rate": 0.1}]}
    },
    "jump in time": lambda a: {
        "relaxation": {"jumps": [{"operator": "lower", "rate": wobbling(a)}]}
    },
    "thermal in time": lambda a: {"relaxation": {"down": wobbling(a), "temperature": 1}},
    "dephasing in time": lambda a: {"relaxation": {"up": 0.1, "dephasing": wobbling(a)}},
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", [TRACE, TRACE | NOISE, FINITE, STEADY, SPECTRA])
def test_a_jump_or_a_rate_that_is_slightly_off_is_caught(loss, kind):
    right, wrong = (DRIVE | kind | LOSSES[loss](a) for a in (0.03, 0.030001))
    check = run(right).ode
    assert check.agrees and not check.partly
    assert not recheck(right, run(wrong, "none")).ode.agrees


@pytest.mark.parametrize("kind", [TRACE, TRACE | NOISE, TRACE | TIMES, FINITE])
def test_a_pulse_of_decay_is_followed_where_there_is_no_coupling(kind):
    def keys(center):
        pulse = [{"shape": "gaussian", "amplitude": 0.2, "center": center, "sigma": 0.3}]
        return kind | {"S0": 0.5, "pulse": {"center": 2, "sigma": 0.1}, "g": 3, "decay": pulse}

    assert run(keys(7.5)).ode.agrees
    assert not recheck(keys(7.5), run(keys(7.50001), "none")).ode.agrees


def test_powers_of_a_period_and_of_a_repeat_take_jumps(monkeypatch):
    monkeypatch.setattr(checking.work, "BUDGET", 10_000)
    steps = [{"angle": 1, "duration": 1}, {"wait": 1}]
    for keys, loss, words in [
        (DRIVE | {"time": [1e5]}, "jump in time", "powers of one period"),
        (
            {"sequence": [{"repeat": 1e5, "steps": steps}], "time": {"points": 3}},
            "jump",
            "one repeat",
        ),
    ]:
        right, wrong = (keys | LOSSES[loss](a) for a in (0.03, 0.0301))
        check = run(right).ode
        assert check.agrees and words in check.coverage
        assert not recheck(right, run(wrong, "none")).ode.agrees


FLOWS = ("heat", "work", "entropy_production")  # see test_baths.py
OBSERVED = {
    "parameters": {"gain": 2},
    "S0": 0.3,
    "coupling": [{"amplitude": "0.05 + 0.05j"}],  # or x and y would have no steady mean
    "observe": {name: name for name in OBSERVABLES if name not in ("infidelity", *FLOWS)}
    | {"signal": "gain*abs(z) + sqrt(x^2 + y^2)"},
}


@pytest.mark.parametrize(
    "kind",
    [TRACE, TRACE | {"decay": 0.02}, TRACE | NOISE, FINITE | TIMES, FINITE | NOISE, STEADY | TIMES],
)
def test_a_wrong_observable_is_caught(kind):
    result = assert_each_fault_is_caught(DRIVE | OBSERVED | kind, "observed", 1e-6)
    assert "the observed x, y, z, rho11 and 9 more" in result.ode.coverage


@pytest.mark.parametrize(
    "target",
    [
        *({"gate": name} for name in ("I", "X", "Y", "Z", "H", "S", "T", "SX")),
        *({"gate": {"angle": 1, "axis": axis}} for axis in ("-y", 0.7, [1, 2, 3])),
        {"gate": [[0, "1j"], [1, 0]], "frame": "lab"},
        {"state": [1, "2j"]},
        {"state": {"bloch": [0.6, 0, 0.8]}, "frame": "lab"},
    ],
)
def test_a_wrong_infidelity_is_caught(target):
    keys = DRIVE | TRACE | {"decay": 0.02, "target": target, "observe": ["infidelity"]}
    assert_each_fault_is_caught(keys, "observed", 1e-8)


def test_an_expression_without_a_value_raises_no_alarm():
    observe = {"ratio": "y/x", "root": "sqrt(x)", "side": "sign(x)", "log": "log(rho11)"}
    assert run(DRIVE | TRACE | {"observe": observe}).ode.agrees
    check = run(TRACE | {"S1": 0, "g": 0.2, "observe": observe}).ode  # x is 0 throughout
    assert check.agrees and "but not the observed ratio" in check.coverage


@pytest.mark.parametrize("kind", [TRACE, FINITE])
def test_a_large_ensemble_is_observed_through_its_stored_mean(monkeypatch, kind):
    monkeypatch.setattr(checking.work, "BUDGET", 9000)
    keys = DRIVE | kind | {"noise": NOISE["noise"] | {"realizations": 200}, "observe": ["purity"]}
    result = assert_each_fault_is_caught(keys, "observed", 1e-8)
    assert "the observed purity given the stored mean state" in result.ode.coverage


@pytest.mark.parametrize("kind", [STEADY, FINITE])
def test_a_wrong_spectrum_in_a_scan_is_caught(kind):
    for path in ("emission/spectrum", "g2/value"):
        assert_each_fault_is_caught(DRIVE | TIMES | SPECTRA | kind, path, 1e-6)


TABLE = {"shape": "table", "dt": 1, "samples": [0.1, 0.3, -0.2, 0.1], "frequency": 1}
SQUARE = {"shape": "square", "amplitude": 0.3, "start": 1, "stop": 4}
SLOPES = {
    "a plain key": DRIVE | {"derivatives": ["omega"], "observe": ["x"], "target": {"gate": "H"}},
    "a level under a target": DRIVE | {"derivatives": ["S1"], "target": {"state": [1, 1]}},
    "a key at its lower limit": DRIVE | {"derivatives": ["decay"]},
    "a key at its upper limit": DRIVE
    | {"relaxation": {"T1": 10, "T2": 20}, "derivatives": ["relaxation.T2"]},
    "an edge on an output time": {"coupling": [SQUARE], "derivatives": ["coupling.0.stop"]},
    "samples": {"coupling": [TABLE], "derivatives": ["coupling.0.samples"]},
    "a jump": DRIVE | LOSSES["jump"](0.03) | {"derivatives": ["relaxation.jumps.0.rate"]},
    "noise": DRIVE | NOISE | {"derivatives": ["noise.gamma"], "observe": ["purity"]},
}


@pytest.mark.parametrize("name", SLOPES)
def test_a_wrong_derivative_is_caught(name):
    result = assert_each_fault_is_caught(SLOPES[name] | TRACE, "derivatives", 1e-4)
    assert f"the derivative by {SLOPES[name]['derivatives'][0]}" in result.ode.coverage


@pytest.mark.parametrize("name", ["a plain key", "samples", "noise"])
def test_a_wrong_derivative_in_a_scan_is_caught(name):
    keys = SLOPES[name] | {"scan": {"S1": [0.9], "t_max": 8}}
    assert_each_fault_is_caught(keys, "derivatives", 1e-4)


@pytest.mark.parametrize("gap", [0, *np.logspace(-15, -2, 6), *-np.logspace(-15, -2, 6)])
def test_a_kink_beside_the_key_raises_no_alarm(gap):
    square = SQUARE | {"stop": 4 + gap}
    keys = TRACE | {"coupling": [square], "derivatives": ["coupling.0.stop"], "observe": ["abs(y)"]}
    assert run(keys).ode.agrees


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_step_follows_the_units(unit):
    pulse = {"shape": "gaussian", "area": 1, "center": 0, "sigma": unit}
    keys = {
        "S1": 0,
        "coupling": [pulse],
        "time": [unit],
        "derivatives": ["S1", "coupling.0.center"],
    }
    assert_each_fault_is_caught(keys, "derivatives/S1/U", 1e-4)
    assert_each_fault_is_caught(keys, "derivatives/coupling.0.center/U", 1e-4)


def test_derivatives_beyond_the_budget_say_how_far_they_were_covered(monkeypatch):
    monkeypatch.setattr(checking.work, "BUDGET", 15_000)
    monkeypatch.setattr("qspin_cli.check.runs.by_powers", lambda *_: None)
    check = run(DRIVE | {"time": {"stop": 400, "points": 5}, "derivatives": ["g", "S1"]}).ode
    assert check.agrees and check.partly
    assert "the derivative by g up to t = 100, but not the derivative by S1" in check.coverage


@pytest.mark.parametrize(
    "keys",
    [
        # An ideal pulse leaves an output time, by a key that cannot go the other way.
        {
            "parameters": {"w": 0},
            "sequence": [{"angle": 2, "duration": 2}, {"wait": "w"}, {"angle": 1, "duration": 0}],
            "derivatives": ["w"],
            "observe": ["x"],
        },
        # The state rests at a pole, where the coherence has no derivative.
        {
            "coupling": [SQUARE | {"start": 2}],
            "derivatives": ["coupling.0.start"],
            "observe": ["sqrt(x^2 + y^2)"],
        },
        # It stays so near the pole that these cancel.
        {"g": 1e-5, "derivatives": ["S0"], "observe": ["ergotropy", "sqrt(x^2 + y^2 + z^2) - z"]},
    ],
)
def test_awkward_derivatives_raise_no_alarm(keys):
    check = run(TRACE | keys).ode
    assert check.agrees and not check.partly


def test_an_observable_that_the_check_lacks_is_named_as_not_covered(monkeypatch):
    monkeypatch.delitem(OBSERVABLES, "purity")
    check = run(DRIVE | TRACE | {"observe": ["x", "purity"], "derivatives": ["g"]}).ode
    assert check.agrees and check.partly
    assert "the observed x, the derivative by g, but not the observed purity" in check.coverage


def test_a_motion_that_the_check_cannot_read_is_said_to_be_unchecked():
    """The eigenbasis then depends on where the Gaussian is cut off."""
    keys = {"S1": 0, "pulse": {"center": 30, "sigma": 1}, "time": [60]}
    result = run(keys | {"baths": {"b": {"operator": "x", "strength": 0.01, "temperature": 1}}})
    assert result.ode is None and "this result is unchecked" in result.notes[-1]
