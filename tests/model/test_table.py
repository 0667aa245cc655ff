"""The keys that place and scale a table, and the mixer."""

import pickle
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.case.files import CaseFile, to_yaml
from qspin_cli.check import drives as envelopes
from qspin_cli.maths.angles import Instants
from qspin_cli.model.table import Table

VALUES = [0.2, 0.5 + 0.3j, -0.4j, 0.1]
SLOTS = {"shape": "table", "interpolation": "step", "dt": 0.5, "samples": VALUES}


def integrated(level, coupling, S1, edges):
    def slope(t, U):
        H = np.array([[level(t), coupling(t)], [np.conj(coupling(t)), S1]])
        return -1j * (H @ U.reshape(2, 2)).ravel()

    U = np.eye(2, dtype=complex).ravel()
    for span in pairwise(edges):
        U = solve_ivp(slope, span, U, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    return U.reshape(2, 2)


def test_every_slot_acts_for_dt_after_the_delay():
    case = Case(coupling=[SLOTS | {"time_scale": 0.6, "delay": 0.7, "area": 2}], time=[3])
    height, U = 2 / (0.3 * np.abs(VALUES).sum()), np.diag(np.exp([0, -0.7j]))
    for c in height * np.array(VALUES):
        U = expm(-0.3j * np.array([[0, c], [c.conjugate(), 1]])) @ U
    np.testing.assert_allclose(solve(case).U[0], np.diag(np.exp([0, -1.1j])) @ U, atol=1e-12)


@pytest.mark.parametrize("where", ["level", "coupling"])
def test_a_mixer_gives_the_real_signal_and_a_delay_leaves_its_carrier(where):
    term = {"shape": "table", "dt": 1, "samples": VALUES, "delay": 0.4, "frequency": 5, "phase": 1}

    def signal(t):
        z = (1 - 0.5j) * np.interp(t, 0.4 + np.arange(4), VALUES)
        return z.real * np.cos(5 * t + 1) - z.imag * np.sin(5 * t + 1)

    drives = (
        (signal, lambda t: 0.1) if where == "level" else (lambda t: 0, lambda t: 0.1 + signal(t))
    )
    terms = {where: [term | {"mixer": True, "amplitude": "1-0.5j"}]}
    result = solve(Case(S1=5, g=0.1, time={"start": 0.4, "stop": 3.4}, **terms), compare="full")
    np.testing.assert_allclose(result.U[-1], integrated(*drives, 5, 0.4 + np.arange(4)), atol=1e-10)
    assert result.ode.agrees
    assert not result.warnings


def test_a_mixer_turns_a_complex_amplitude_into_a_phase():
    term = {"amplitude": "0.3+0.4j", "frequency": 2, "mixer": True}

    def signal(t):
        return 0.3 * np.cos(2 * t) - 0.4 * np.sin(2 * t)

    U = solve(Case(level=[term], coupling=[term], time=[4])).U[0]
    np.testing.assert_allclose(U, integrated(signal, signal, 1, [0, 4]), atol=1e-10)


@given(
    st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), min_size=4, max_size=6),
    st.sampled_from([0, 1e-9, 1]),
    st.sampled_from([0, 1e6]),
    st.sampled_from([("linear", 1), ("cubic", 3)]),
)
def test_area_is_the_integral_of_the_modulus(pairs, imaginary, offset, kind):
    values = np.array([offset + x + 1j * imaginary * y for x, y in pairs])
    times = np.arange(len(values)) ** 1.5
    curve = make_interp_spline(times, values, kind[1])
    fine = np.linspace(0, times[-1], 400_001)
    table = Table.through(times, values, kind[0]).placed(3.0, 2.0)
    assert table.area == pytest.approx(2 * np.trapezoid(np.abs(curve(fine)), fine), rel=1e-9)
    if values.any():
        checked = envelopes.TableEnvelope(times, values, kind[0], 3.0, 2.0)
        assert table.area == pytest.approx(checked.area, rel=1e-13)
    signed = quad(curve, 0, times[-1], points=times, complex_func=True, epsabs=1e-10)[0]
    assert table.integral == pytest.approx(2 * signed, rel=1e-12, abs=1e-9)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_area_is_exact_across_a_change_of_sign(interpolation):
    times = np.array([0.0, 1, 2, 3])
    area = Table.through(times, times - 0.01, interpolation).area
    assert area == pytest.approx((0.01**2 + 2.99**2) / 2, rel=1e-13)


def test_a_batch_of_placements_is_sampled_on_the_piece_after_each_knot():
    origin, scale = np.array([0.1, -7.3, 1e3 / 3]), np.array([0.1, 1 / 3, 0.7])
    values = np.arange(50.0)
    table = Table.through(values, values, "step").placed(origin, scale)
    assert table.knots.shape == (50, 3)
    np.testing.assert_array_equal(table.support, table.knots[[0, -1]])
    for times in (table.knots[:-1], np.nextafter(table.knots[1:], -np.inf)):
        assert (table.sample(Instants(times, np.zeros((1, 1)))) == values[:-1, None]).all()


@pytest.mark.parametrize("key", ["dt", "time_scale", "delay", "area"])
@pytest.mark.parametrize("interpolation", ["step", "cubic"])
def test_a_scan_of_a_table_key_matches_single_runs_and_reads_back(key, interpolation):
    term = SLOTS | {"frequency": 1, "mixer": True, "interpolation": interpolation}
    grid = [0.3, 0.8, 1.1, 7]
    case = Case(coupling=[term], time=[6], scan={f"coupling.0.{key}": grid})
    single = [solve(Case(coupling=[term | {key: x}], time=[6])).P[0] for x in grid]
    result = scan(case, compare="full")
    np.testing.assert_allclose(result.final_P, single, atol=1e-11)
    assert result.ode.agrees
    assert np.ptp(single) > 1e-3
    assert CaseFile.parse(to_yaml(case), "spec", Path(), "x").build() == {"case": case}
    assert pickle.loads(pickle.dumps(case)) == case


def test_a_scan_of_dt_cannot_turn_times_into_values():
    term = {"shape": "table", "samples": [[0, 0], [1, 1]]}
    with pytest.raises(InputError, match="scan its 'time_scale'"):
        Case(coupling=[term], time=[1], scan={"coupling.0.dt": [1, 2]})


def test_the_stored_case_of_a_plain_table_is_the_released_one():
    case = Case(coupling=[{"shape": "table", "samples": [[0, 1, 0], [1, "1/2", 0]]}], time=[1])
    assert (
        "coupling:\n- shape: table\n  amplitude: 1.0\n  samples:\n  - [0.0, 1.0, 0.0]\n"
        "  - [1.0, 0.5, 0.0]\n  interpolation: linear\n"
    ) in to_yaml(case)
