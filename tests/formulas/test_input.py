"""What is refused of a formula, and with which words."""

import random

import numpy as np
import pytest
from scipy.special import sici

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.case import limits
from qspin_cli.maths.expressions import FUNCTIONS
from qspin_cli.maths.formulas import pieces

from support.formulas import driven, term

REFUSED = {
    "1/(t - 2.5)": "is infinite at t = 2.5;",
    "1/(t - pi)^2": "is infinite at t = 3.141592654;",
    "1 + 1e-9/(t - 2.7)": "is infinite at t = 2.7;",
    "1/(1 - cos(t - 4))": "is infinite",
    "1/sqrt(t)": "is infinite at t = 0;",
    "log(abs(t - 3))": "is infinite at t = 3;",
    "exp(-t^2)/(t - 9)": "is infinite at t = 9;",
    "tan(t)": "is infinite at t = 1.570796327;",
    "exp(t^3)": "is infinite from t = 8.92",
    "log(t - 3)": "is undefined from t = 0;",
    "sqrt(4 - t)": "is undefined from t = 4;",
    "sqrt((t - 4)^2 - 1e-12)": "is undefined from t = 3.999999;",
    "abs(asin(t/7))": "is undefined from t = 7;",
    "sign(i*t)": "is undefined",
    "1e18*sech(1e18*(t - 3))": "has a spike at t = 3 ",
    "tau*t": "the name 'tau'",
    "sinn(t)": "did you mean 'sin'",
    "2t": "write every product with \\*",
    "t > 3": "there are no comparisons",
    "__import__('os')": "expected a formula in t",
    "t+" * limits.FORMULA_LENGTH + "t": "is over 4,000 characters",
    "sin(" * 150 + "t" + ")" * 150: "more than 100 operations",
}


@pytest.mark.parametrize("expression", REFUSED, ids=lambda text: text[:30])
def test_a_bad_formula_is_refused_with_its_key(expression):
    with pytest.raises(InputError, match=rf"^coupling\.0\.expression: .*{REFUSED[expression]}"):
        driven(expression)


def test_a_fault_outside_the_span_or_the_support_does_no_harm():
    assert solve(driven("1/(t - 12)")).P[-1] == pytest.approx(np.sin(np.log(6)) ** 2, abs=1e-12)
    case = Case(S1=0, coupling=[term("sqrt(t - 3)", start=3, stop=4)], time=[10])
    assert solve(case).P[0] == pytest.approx(np.sin(2 / 3) ** 2, abs=1e-12)


def test_a_formula_that_never_settles_is_refused(monkeypatch):
    monkeypatch.setattr(pieces, "MOST_PIECES", 20_000)
    with pytest.raises(InputError, match="cannot be resolved near t = "):
        driven("sin(1/t)")
    with pytest.raises(InputError, match="more than 20,000 smooth pieces"):
        driven("sin(t)", 1e6)


def test_digits_that_a_formula_cancels_are_reported_lost():
    result = solve(driven("(1 - cos(t))/t^2"))
    exact = sici(10)[0] - (1 - np.cos(10)) / 10
    assert abs(result.U[-1, 0, 0] - np.cos(exact)) <= result.error_estimate < 1e-6
    assert result.warnings


def test_the_level_must_be_real():
    with pytest.raises(InputError, match=r"^level\.0\.expression: is complex at t = 7\.0"):
        Case(g=0.1, level=[term("1 + i*exp(-((t - 7.02)/0.01)^2)")], time=[1e4])
    spelt = Case(g=0.1, level=[term("exp(i*t) + exp(-i*t)")], time=[9])
    assert pytest.approx(solve(Case(g=0.1, e0=2, omega0=1, time=[9])).P) == solve(spelt).P


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shape": "formula"}, "expression: is missing"),
        ({"amplitude": 1, "expression": "t"}, "expression: does not apply to the shape constant"),
        (term("t", drag=1, frequency=1), "drag: does not apply to the shape formula"),
        (term("t", area=1), "area: .*give both"),
        (term("max(t - 5, 0)", area=1, start=0, stop=2), "is 0 from 'start' to 'stop'"),
        (term("1/(t - 20)", area=1, start=0, stop=30), "is infinite at t = 20"),
        (term("t", start=3, stop=2), "stop: must be later"),
        (term([1, 2]), "expression: expected"),
        (term("sin(t)", period="pi"), "does not repeat after its 'period', 3.14.*one period later"),
        (term("sin(t)", period=6.2832), "repeat after 6.283185307179586"),
        (term("sin(t) + cos(sqrt(2)*t)", period="2*pi"), "does not repeat"),
        (term("sin(t) + exp(-(t - 500)^2)", period="2*pi"), "only if t is always inside"),
        (term("sin(t^2)", period=1), "only if t is always inside"),
        (term("exp(-((mod(t, 8) - 7)/0.001)^2)", period=1), "does not repeat"),
        (term("tan(t)", period="pi"), "is infinite at t = 1.57"),
    ],
)
def test_keys_that_do_not_fit(keys, message):
    with pytest.raises(InputError, match=message):
        Case(coupling=[keys], time=[1])


def test_a_fault_at_one_point_of_a_scan_names_the_point():
    keys = {"parameters": {"a": 1}, "coupling": [term("1/(t + abs(a - 7))")], "time": [1]}
    with pytest.raises(InputError, match=r"expression: with a = 7, it is infinite at t = 0"):
        Case(**keys, scan={"a": [1, 7, 9]})
    with pytest.raises(InputError, match=r"expression: with a = 7, it is infinite at t = 0"):
        scan(Case(**keys, scan={"a": "0:100:101"}))


def test_a_period_is_checked_at_every_point_of_a_scan():
    keys = {"parameters": {"w": 1}, "coupling": [term("sin(w*t)", period="2*pi")]}
    with pytest.raises(InputError, match=r"with w = 1\.37, it does not repeat"):
        Case(**keys, scan={"w": [1, 1.37, 2]})


def test_only_a_formula_with_a_period_has_all_time():
    with pytest.raises(InputError, match="a formula that has no 'period'"):
        scan(Case(coupling=[term("0.1*cos(t)")], scan={"S1": [1, 2]}))


def test_too_many_periods_are_refused_where_they_must_be_gone_through():
    wave = term("0.1*sign(sin(t))", period="2*pi")
    with pytest.raises(InputError, match=r"coupling\.0\.expression: has more than 1,000,000"):
        Case(coupling=[wave], scan={"S1": [1, 2], "t_max": 1e8})
    with pytest.raises(InputError, match=r"coupling\.0\.expression: has more than 1,000,000"):
        Case(coupling=[wave], e0=0.1, omega0="sqrt(2)", time=[1e8])


def test_any_text_gives_a_formula_or_a_refusal():
    draw, accepted = random.Random(15), 0
    atoms = ["t", "t", "t", "a", "pi", "i", "0", "1", "2.5", "1e-9", "1e99", "-3"]
    noise = [*"()+-*/^,.'\"[]{}=<>%!@#\\ \n_eπ×²\0", "lambda", "if", "**", "1e999", "t.real"]

    def grown(depth):
        if not depth:
            return draw.choice(atoms)
        a, b = (grown(draw.randrange(depth)) for _ in range(2))
        name = draw.choice([*FUNCTIONS, *"+-*/^" * 3])
        if name not in FUNCTIONS:
            return f"({a} {name} {b})"
        return f"{name}({a}, {b})" if name in ("min", "max", "mod") else f"{name}({a})"

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "MOST_PIECES", 3000)
        for _ in range(400):
            text = grown(4)
            for _ in range(draw.choice([0, 0, 1, 3])):
                place = draw.randrange(len(text) + 1)
                text = text[:place] + draw.choice(noise) + text[place + draw.randrange(2) :]
            try:
                case = Case(parameters={"a": 0.5}, coupling=[term(text)], time=[3])
            except InputError as error:
                assert str(error).startswith(("coupling.0.expression: ", "time: ")), text
            else:
                accepted += 1
                assert np.isfinite(case.generator().terms[0].bounds(0.0, 3.0).peak), text
    assert 100 < accepted < 300
