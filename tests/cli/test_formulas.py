"""heff, gate and terms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import jv

from qspin_cli import Case, load, solve
from qspin_cli.maths import special as divided

from support.results import distance

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def as_json(qspin, text):
    return json.loads(qspin(*text.split(), "--json").stdout)


def overlap(U, V):
    return abs(np.trace(U.conj().T @ V)) / 2


def test_heff_as_json_table_and_latex(qspin):
    document = as_json(qspin, "heff --order 3")
    assert (document["c_x"], document["c_z"]) == ({"1": "1/2", "3": "-1/32"}, {"2": "-1/8"})
    assert "-1677/16777216" in qspin("heff").stdout
    assert r"c_x &= \frac{g}{2} - \frac{g^{3}}{32 \omega^{2}}" in qspin("heff", "--latex").stdout
    assert as_json(qspin, "heff --multiple 3")["leading_rabi_frequency"] == {"3": "1/32"}


def test_gate_follows_the_series_and_c_z_flips_with_the_levels(qspin):
    paper, usual = (
        as_json(qspin, f"gate --g 0.02 --omega 2 {levels}") for levels in ("", "--S0 0 --S1 2")
    )
    assert paper["c_x"] == pytest.approx(0.01 - 0.02**3 / 128, rel=1e-9)
    assert paper["c_z"] == pytest.approx(-(0.02**2) / 16 - 0.02**4 / 256, rel=1e-8)
    assert (usual["c_x"], usual["c_z"]) == pytest.approx((paper["c_x"], -paper["c_z"]))
    assert paper["error_norm"] == pytest.approx(0.02**2 / 16, rel=1e-3)
    assert paper["angle"] == pytest.approx(2 * paper["Omega_eff"] * np.pi)


@pytest.mark.parametrize(("g", "omega", "S1"), [(0.3, 0.8, 1), (-0.3, 1.4, -1), (1.5, 1, 1)])
def test_gate_is_the_exact_period_at_any_detuning(qspin, g, omega, S1):
    gate, period = as_json(qspin, f"heff --g {g} --omega {omega} --S1 {S1}"), 2 * np.pi / omega
    U = solve(Case(S1=S1, g=g, omega=omega, time=[period])).U[0]
    assert overlap(expm(-1j * period * (gate["c_x"] * X + gate["c_z"] * Z)), U) == pytest.approx(
        1, abs=1e-13
    )
    rwa = expm(-0.5j * period * (g * X + (np.sign(S1) * omega - S1) * Z))
    assert gate["infidelity"] == pytest.approx(2 / 3 * (1 - overlap(rwa, U) ** 2), abs=1e-12)
    assert bool(gate["warnings"]) == (g > 1) == (gate["Omega_eff"] > omega / 2)


def test_designed_pi_gate_through_the_ode_solver(qspin):
    gate = as_json(qspin, "gate --angle pi --periods 3 --write not.yaml")
    assert gate["duration"] == pytest.approx(6 * np.pi / gate["omega"])
    assert solve(load("not.yaml")["not"], compare="full").ode.P[-1] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("axis", "vector"), [("-x", (-1, 0)), ("z", (0, 1)), ("3,0,-4", (0.6, -0.8))]
)
@pytest.mark.parametrize("levels", ["", "--S0 7 --S1 2"])
def test_designed_rotations(qspin, axis, vector, levels):
    qspin("gate", "--angle", "1", "--write", "gate.yaml")
    qspin(*f"gate --angle 2*pi/3 --periods 2 --axis {axis} {levels} --write gate.yaml".split())
    wanted = expm(-1j * np.pi / 3 * (vector[0] * X + vector[1] * Z))
    assert overlap(wanted, solve(load("gate.yaml")["gate"]).U[-1]) == pytest.approx(1, abs=1e-13)


def test_design_from_coefficients(qspin):
    drive = as_json(qspin, "gate --c-x 0.05 --c-z 0.01")
    gate = as_json(qspin, f"gate --g {drive['g']} --omega {drive['omega']} --S1 1")
    assert (gate["c_x"], gate["c_z"]) == pytest.approx((0.05, 0.01), abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gate --angle 3*pi", "out of reach"),
        ("gate --c-x 5", "out of reach"),
        ("gate --angle pi --axis y", "x–z plane"),
        ("gate --angle pi --S1 0", "degenerate"),
        ("gate --g 0.1", "needs both"),
        ("gate --g x --omega 1", "--g: expected a number"),
        ("gate", "--angle"),
        ("heff --order 5000", "limit"),
        ("heff --multiple 2", "odd"),
    ],
)
def test_what_cannot_be_done_says_so(qspin, arguments, message):
    assert message in qspin(*arguments.split(), status=2).stderr


def test_terms_mark_the_resonant_one_and_add_up_to_the_series(qspin):
    Path("c.yaml").write_text(
        "g: 0.05\ne0: 0.5\nomega0: 0.5\ntime: [60]\nseries: {order: 1, sidebands: 2}"
    )
    listing = as_json(qspin, "terms c.yaml --top 130")["cases"]["c"]
    first = listing["terms"][0]
    assert (first["indices"], first["nodes"], first["resonant"]) == ({"n": [2]}, [0, 0], True)
    assert first["size"] == pytest.approx(0.05 * jv(2, 1) * 60)
    assert sum(term["resonant"] for term in listing["terms"] if term["couplings"] == 1) == 1
    assert listing["complete"]
    total = sum(
        complex(*term["weight"]) * divided.exponential(1j * np.array(term["nodes"]), 60.0)
        for term in listing["terms"]
    )
    assert distance(abs(total) ** 2, solve(load("c.yaml")["c"]).series.P) < 1e-12
    assert "resonant" in qspin("terms", "c.yaml").stdout
