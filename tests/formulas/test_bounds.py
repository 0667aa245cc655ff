"""The interval arithmetic holds what it claims to, and the survey finds what is there."""

import random

import numpy as np
import pytest

from qspin_cli.case.expressions import parse
from qspin_cli.maths.expressions import OPERATIONS, evaluate
from qspin_cli.maths.formulas import discs, survey
from qspin_cli.maths.formulas.operations import values_at
from qspin_cli.model.formula import Formula

from support.formulas import random_formula

ANALYTIC = [
    *(f"{name}(t)" for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")),
    *(f"{name}(t)" for name in ("sinh", "cosh", "tanh", "sech", "erf", "sinc")),
    *(
        "1/t",
        "t^2",
        "t^7",
        "t^-3",
        "t^0.3",
        "t^-1.5",
        "exp(t/4)^(1 + 2i)",
        "t^t",
        "t*sin(t)",
        "-cos(t)",
    ),
]


def assert_encloses(text, generator):
    tree = parse(text).tree
    center, radius = generator.uniform(-6, 6, 400), 10 ** generator.uniform(-3, 0.7, 400)
    disc = discs.enclosure(tree, {}, center, radius)
    rim = center + radius * np.exp(2j * np.pi * (np.arange(48)[:, None] + 0.01) / 48)
    claimed = disc.analytic & np.isfinite(disc.value) & np.isfinite(disc.radius)
    values = evaluate(tree, {"t": rim})[:, claimed]
    assert claimed.any()
    slack = 1e-12 * (1 + abs(disc.value[claimed]))
    assert (abs(values - disc.value[claimed]) <= 1.000001 * disc.radius[claimed] + slack).all()
    assert (abs(values) >= 0.999999 * disc.least[claimed] - slack).all()


@pytest.mark.parametrize("text", ANALYTIC)
@pytest.mark.parametrize("argument", ["t", "(t*(0.6 + 0.8i) + 0.3i)"])
def test_a_disc_holds_each_function(text, argument):
    text = text.replace("(t", "(T").replace("t^", "T^").replace("/t", "/T").replace("t*", "T*")
    assert_encloses(text.replace("T", argument), np.random.default_rng(1))


@pytest.mark.parametrize("seed", range(30))
def test_a_disc_holds_random_formulas(seed):
    draw = random.Random(seed)
    # Far from the real axis, a root or a power leaves the branch that NumPy takes.
    while any(name in (text := random_formula(draw, 3, False)) for name in ("sqrt", "^-")):
        pass
    assert_encloses(text, np.random.default_rng(seed))


def test_every_operation_has_a_rule():
    assert discs.RULES.keys() == OPERATIONS.keys()


@pytest.mark.parametrize("seed", range(20))
def test_peaks_hold_the_formula(seed):
    tree = parse(random_formula(random.Random(seed), 3)).tree
    found, _ = survey.survey(tree, {}, 0.0, 6.0)
    times = np.random.default_rng(seed).uniform(0, 6, 5000)
    peaks = found.peaks[found.edges[1:-1, 0].searchsorted(times), 0]
    assert (abs(values_at(tree, {}, times)) <= 1.2 * peaks + 1e-14).all()


def test_jumps_are_located_to_rounding():
    knots = Formula(parse("sign(sin(t^2))").tree, {}).during(0.0, 30.0).knots
    assert knots == pytest.approx(np.sqrt(np.pi * np.arange(1, 287)), rel=4e-16)


def test_copies_at_other_delays_share_their_survey():
    survey.forget()
    tree = parse("sin(pi*t/0.3)^2").tree
    for start in 100 + 0.7 * np.arange(500):
        Formula(tree, {}, start, start + 0.3, start).during(0.0, 1e3)
    assert survey._remembered.cache_info().misses < 12
