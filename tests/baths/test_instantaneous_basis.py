"""Baths between the eigenstates of H(t), against jumps between numerical eigenvectors."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from qspin_cli import Case, scan, solve
from qspin_cli.evolution import Repeats, Walk, evolve
from qspin_cli.jobs.motions import walked
from qspin_cli.model.bath_range import bath_range

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def spectrum(J, temperature, zero):
    def S(omega):
        if abs(omega) < 1e-14:
            return zero
        return J(abs(omega)) * (1 / math.expm1(abs(omega) / temperature) + (omega > 0))

    return S


def reference(H, A, S, times, decay=0.0):
    """ρ at the last of the times, from state 0. The integrator starts anew at each of them."""

    def slope(t, flat):
        rho, h = flat.reshape(2, 2), H(t)
        (low, high), V = np.linalg.eigh(h)
        lower, upper = (np.outer(v, v.conj()) for v in V.T)
        h = h - 1j * np.diag([0, decay])
        change = -1j * (h @ rho - rho @ h.conj().T)
        jumps = lower @ A @ upper, upper @ A @ lower, lower @ A @ lower + upper @ A @ upper
        for L, omega in zip(jumps, (high - low, low - high, 0.0), strict=True):
            both = L.conj().T @ L
            change += S(omega) * (L @ rho @ L.conj().T - (both @ rho + rho @ both) / 2)
        return change.ravel()

    rho = np.array([1, 0, 0, 0], complex)
    for span in pairwise(times):
        rho = solve_ivp(slope, span, rho, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    return rho.reshape(2, 2)


def sweep(g, bath, **keys):
    """A crossing at t = 2/3."""
    level = [{"shape": "ramp", "amplitude": 1.5}]
    return Case(g=g, level=level, baths={"b": bath}, time={"stop": 2, "points": 2}, **keys)


def swept(g):
    return lambda t: np.array([[1.5 * t, g], [np.conj(g), 1]])


def test_any_operator_with_decay():
    A = 0.3 * X + 0.5 * Y - 0.2 * Z + 0.7 * np.eye(2)
    bath = {"operator": A.tolist(), "strength": 0.4, "cutoff": 2, "temperature": 0.6}
    S = spectrum(lambda w: 0.4 * w * math.exp(-w / 2), 0.6, 0.24)
    expected = reference(swept(0.2 + 0.1j), A, S, [0, 2], decay=0.1)
    assert solve(sweep(0.2 + 0.1j, bath, decay=0.1)).rho[-1] == pytest.approx(expected, abs=1e-11)


def test_a_gap_that_nearly_closes_is_not_stepped_over():
    """The bath flips the state only during 1e-7 of time."""
    g, near = 1e-7, 10.0 ** -np.arange(1, 8)
    times = [0, *(2 / 3 - near), *(2 / 3 + near[::-1]), 2]
    expected = reference(swept(g), Z, spectrum(lambda w: w, 1, 1), times)
    trace = solve(sweep(g, {"operator": "z", "strength": 1, "temperature": 1}))
    assert expected[1, 1].real > 1e-7
    assert trace.rho[-1] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("density", "J"),
    [
        (
            "1e4*omega*exp(-1e10*(omega - 1.5)^2)",
            lambda w: 1e4 * w * math.exp(-1e10 * (w - 1.5) ** 2),
        ),
        ("omega*(1 + sign(1.5 - omega))/9", lambda w: w * (w < 1.5) / 4.5),
    ],
)
def test_nor_is_a_line_or_an_edge_of_the_density(density, J):
    at = (1 + math.sqrt(1.5**2 - 0.4**2)) / 1.5
    S = spectrum(J, 2, 2 * J(1e-9) / 1e-9)
    expected = reference(swept(0.2), X, S, [0, at - 1e-4, at, at + 1e-4, 2])
    trace = solve(sweep(0.2, {"operator": "x", "density": density, "temperature": 2}))
    assert trace.rho[-1] == pytest.approx(expected, abs=2e-11)


def test_a_batch_is_its_members():
    bath = {"operator": "z", "strength": 0.2, "temperature": 0.5}
    axes = {"g": [0, 1e-3, 0.5], "baths.b.temperature": [0, 2]}
    found = scan(sweep(0.1, bath, scan=axes)).final_P
    for (i, j), P in np.ndenumerate(found):
        own = sweep(axes["g"][i], bath | {"temperature": 2 * j})
        assert pytest.approx(solve(own).P[-1], abs=1e-12) == P


@pytest.mark.parametrize("temperature", [0, 1e-3, 0.7, 1e3])
def test_a_constant_H_settles_into_gibbs_state(temperature):
    bath = {"operator": "y", "strength": 0.05 / (1 + temperature), "temperature": temperature}
    rho = solve(Case(g=0.6, baths={"b": bath}, time=[1000])).rho[-1]
    H = np.array([[0, 0.6], [0.6, 1]])
    gibbs = expm(-(H - np.linalg.eigvalsh(H)[0] * np.eye(2)) / max(temperature, 1e-3))
    assert rho == pytest.approx(gibbs / gibbs.trace(), abs=1e-11)


def test_without_a_gap_the_jump_is_the_operator():
    bath = {"operator": "x", "strength": 0.1, "temperature": 0.5}
    trace = solve(Case(S1=0, g=0, baths={"b": bath}, time=[3]))
    assert trace.P[-1] == pytest.approx((1 - math.exp(-2 * 0.05 * 3)) / 2, abs=1e-13)


def test_baths_do_not_see_noise():
    """With noise on the level and no coupling, the populations are those without noise."""
    keys = {"g": 0, "baths": {"b": {"operator": "x", "strength": 0.1, "temperature": 1}}}
    noisy = solve(Case(**keys, time=[4], noise={"gamma": 0.3, "realizations": 3, "seed": 1}))
    assert noisy.P_mean == pytest.approx(solve(Case(**keys, time=[4])).P, abs=1e-12)


def test_blocks_are_their_steps():
    strength = [{"amplitude": 1e-3}, {"amplitude": 5e-4, "frequency": "2*pi", "phase": 1}]
    steps = [{"angle": 0.3, "duration": 0.25, "detuning": 0.2}, {"wait": 0.75}]
    case = Case(
        sequence=[{"wait": 0.3}, {"repeat": 1001, "steps": steps}],
        baths={"b": {"operator": "z", "strength": strength, "temperature": 1}},
    )
    times = np.array([0, 0.3, 0.55, 7.3, 500.4, case.stop])
    blocks, steps = case.generator(), walked(case)
    by_powers = evolve(blocks, 0.0, case.stop, 1e-12)
    assert isinstance(by_powers, Repeats)
    expected = Walk(steps, 0.0, case.stop, 1e-12).at(times).values
    assert by_powers.at(times).values == pytest.approx(expected, abs=1e-10)
    for generator in (blocks, steps):
        H = generator.hamiltonian_at(times[:, None])
        assert H.H22[:, 0].tolist() == [1, 1.2, 1, 1.2, 1.2, 1]


def test_H_at_its_jumps_and_by_parts():
    square = {"shape": "square", "amplitude": 2, "start": 0, "stop": "0.1 + 0.2"}
    sign = {"shape": "formula", "expression": "sign(t - 0.5)"}
    steps = [{"angle": 1, "duration": 0}, {"amplitude": 5, "duration": 0.5}]
    case = Case(S0=7, g=0.1, e0=3, omega0=0, level=[square, sign], sequence=steps)
    generator, times = case.generator(), np.array([[0.5], [0], [0.3]])
    assert generator.hamiltonian_at(times).H11[:, 0].tolist() == [11, 11, 9]
    assert generator.hamiltonian_at(times).H12[:, 0].tolist() == [0.1, 0.1, 5.1]
    assert generator.hamiltonian_at(times, "level.0").H11[:, 0].tolist() == [0, 2, 0]
    assert set(generator.parts) == {"e0", "level.0", "level.1", "g", "sequence"}


def test_bloch_redfield_of_qutip():
    qutip = pytest.importorskip("qutip")
    bath = {"operator": "z", "strength": 0.02, "temperature": 0.5}
    H = qutip.QobjEvo([qutip.Qobj(swept(0.4)(0)), [qutip.Qobj(np.diag([1.5, 0])), lambda t: t]])
    S = spectrum(lambda w: 0.02 * w, 0.5, 0.01)
    options = {"atol": 1e-12, "rtol": 1e-12}
    found = qutip.brmesolve(
        H, qutip.fock_dm(2, 0), [0, 2], [(qutip.sigmaz(), lambda w: S(w))], options=options
    )
    assert solve(sweep(0.4, bath)).rho[-1] == pytest.approx(found.states[-1].full(), abs=1e-9)


def warnings_of(g=0.4, speed=0.05, strength=0.01):
    level = [{"shape": "ramp", "amplitude": speed}]
    bath = {"operator": "x", "strength": strength, "temperature": 0.5}
    case = Case(g=g, level=level, baths={"b": bath}, time={"stop": 40})
    return bath_range(case.generator(), case.start, case.stop).warnings()


def test_the_range_of_the_model():
    assert warnings_of() == []
    assert "times the gap, so the secular" in warnings_of(strength=0.5)[0]
    assert "near t = 1.971 |dH/dt| is 0.78 times" in warnings_of(speed=0.5)[0]
    (closing,) = warnings_of(g=0)
    assert closing.startswith("the gap closes at t = 20,")
    later = [{"shape": "square", "amplitude": 0.01, "start": 30, "stop": 40}]
    assert warnings_of(g=0, strength=later) == []


def test_the_range_of_a_batch_over_its_periods():
    bath = {"operator": "z", "strength": 0.01}
    case = Case(g=0.3, e0=2, omega0=1, baths={"b": bath}, time=[1])
    generator = case.at(omega0=np.array([0, 0.01, 1])).generator()
    assert bath_range(generator, 0.0, None).outside.tolist() == [False, False, True]
