"""Steady states, emission and g² under general jumps and periodic rates, and Floquet modes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.noise.modes import automatic_modes

from support.results import distance

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWER = np.array([[0, 1], [0, 0]])


def liouvillian(H, jumps):
    """The Lindblad equation on (1, x, y, z). `jumps` are pairs of a rate and a matrix."""
    change = -1j * (H @ PAULI - PAULI @ H)
    for rate, operator in jumps:
        L = np.array(operator, complex)
        loss = L.conj().T @ L
        change = change + rate * (L @ PAULI @ L.conj().T - (loss @ PAULI + PAULI @ loss) / 2)
    return np.einsum("iab,jba->ij", PAULI, change).real / 2


def by_harmonics(equation, frequency, nu=(), most=24):
    """The mean P, the state at t = 0 and the spectrum, from the balance of the harmonics."""
    phases, n = np.arange(128) * 2 * np.pi / 128, np.arange(-most, most + 1)
    samples = np.array([equation(phase / frequency) for phase in phases])
    blocks = np.fft.fft(samples, axis=0, norm="forward")[n[:, None] - n]
    L = blocks[:, :, 1:, 1:].swapaxes(1, 2).reshape(3 * len(n), -1)
    L -= np.diag(1j * frequency * n.repeat(3))
    waves = np.exp(1j * np.outer(phases, n))
    bloch = (waves @ np.linalg.solve(L, -blocks[:, most, 1:, 0].ravel()).reshape(-1, 3)).real
    rho = np.einsum("ti,iab->tab", np.insert(bloch, 0, 1, axis=1), PAULI) / 2
    X = LOWER @ rho - np.einsum("ab,tba->t", LOWER, rho)[:, None, None] * rho
    X = waves.conj().T @ np.einsum("iab,tba->ti", PAULI[1:], X) / 128
    means = [np.linalg.solve(1j * x * np.eye(len(L)) - L, X.ravel())[3 * most :] for x in nu]
    spectrum = np.array([(w[0] - 1j * w[1]).real / (2 * np.pi) for w in means])
    return rho[:, 1, 1].real.mean(), bloch[0], spectrum


def modulated(operator, mean, swing, g=0.2, omega=1.05, frequency=0.7):
    """A carrier, a jump whose rate oscillates, and weak dephasing: the keys and the equation."""
    rate = [{"amplitude": mean}, {"amplitude": swing, "frequency": frequency, "phase": 0.3}]
    relaxation = {"dephasing": mean / 5, "jumps": [{"operator": operator, "rate": rate}]}

    def equation(t):
        H = np.diag([0, 1]) + g * np.cos(omega * t) * PAULI[1]
        now = mean + swing * np.cos(frequency * t + 0.3)
        return liouvillian(H, [(now, operator), (mean / 10, PAULI[3])])

    return {"g": g, "omega": omega, "relaxation": relaxation}, equation


def test_two_general_jumps_under_a_constant_drive():
    """The state at t = 25 is from SciPy's DOP853 on ρ at rtol 1e-13. It vouches for the oracle."""
    jumps = [(0.05, [[0, 1.5], [1.1 + 0.4j, 0]]), (0.02, [[1, 0.5], [0, -1]])]
    L = liouvillian(np.array([[0, 0.1], [0.1, 1]]), jumps)
    reference = [-0.0422039591083, 0.009722770794, 0.2675186276339]
    assert distance((expm(25 * L) @ [1, 0.6, 0, -0.7])[1:], reference) < 1e-10
    nu, delays = [-1, 0, 0.9, 1.02, 3], [0, 1, 7, 40]
    relaxation = {"jumps": [{"operator": operator, "rate": rate} for rate, operator in jumps]}
    result = solve(Case(g=0.1, relaxation=relaxation, emission=nu, g2=delays))
    P, state, spectrum = by_harmonics(lambda t: L, 1.0, nu, most=1)
    g2 = [(1 - (expm(L * tau) @ [1, 0, 0, 1])[3]) / 2 / P for tau in delays]
    assert distance(result.steady.state, state) <= result.steady.error_estimate < 1e-9
    assert distance(result.emission.spectrum, spectrum) <= result.emission.error_estimate
    assert distance(result.g2.value, g2) <= result.g2.error_estimate
    assert not result.warnings


def test_squeezed_vacuum():
    """The two quadratures decay at γ·exp(∓2r)/2, so the spectrum is two Lorentzians (Gardiner)."""
    r, gamma, nu = 0.8, 0.1, np.linspace(-0.3, 0.3, 13)
    jump = {"operator": [[0, np.cosh(r)], [np.sinh(r), 0]], "rate": gamma}
    result = solve(Case(S1=0, g=0, relaxation={"jumps": [jump]}, emission=nu, g2=[0, 3]))
    P, widths = np.sinh(r) ** 2 / np.cosh(2 * r), gamma / 2 * np.exp([[-2 * r], [2 * r]])
    assert abs(result.steady.P - P) < 1e-12
    lines = P / (2 * np.pi) * (widths / (widths**2 + nu**2)).sum(axis=0)
    assert distance(result.emission.spectrum, lines) < 1e-10
    assert distance(result.g2.value, [0, -np.expm1(-3 * gamma * np.cosh(2 * r))]) < 1e-10


entries = st.complex_numbers(max_magnitude=1).map(lambda z: complex(np.round(z, 6)))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(entries, entries, st.floats(-5, 0), st.floats(0, 1))
def test_estimates_bound_the_errors_under_a_periodic_rate(a, b, exponent, depth):
    keys, equation = modulated([[a, 1.5], [b, 0]], 10**exponent, depth * 10**exponent)
    nu = [-1, 0.35, 1.05, 1.2]
    result, (P, state, spectrum) = (
        solve(Case(**keys, emission=nu)),
        by_harmonics(equation, 0.35, nu, 40),
    )
    oracle = 1e-15 / 10**exponent
    assert abs(result.steady.P - P) <= result.steady.error_estimate + oracle < 1e-8
    assert distance(result.steady.state, state) <= result.steady.error_estimate + oracle
    assert distance(result.emission.spectrum, spectrum) <= result.emission.error_estimate


def test_weak_jumps_keep_their_digits():
    """As the rates vanish the steady state has a limit, which it nears in proportion to them."""
    operator = [[0.3, 1], [0.4j, 0]]
    near, nearer = (
        by_harmonics(modulated(operator, x, x)[1], 0.35, most=40)[1] for x in (2e-6, 1e-6)
    )
    steady = solve(Case(**modulated(operator, 1e-13, 1e-13)[0], time=[1])).steady
    assert steady.error_estimate < 1e-8
    assert distance(steady.state, 2 * nearer - near) < 1e-7


def test_a_scan_of_a_bath_over_many_decades_has_the_points_of_its_traces():
    bath = {"operator": "x", "strength": 1e-3, "temperature": 1}
    case, key = Case(g=0.01, omega=1, baths={"line": bath}, time=[1]), "baths.line.strength"
    strengths = [0, 1e-14, 1e-8, 1e-3]
    found = scan(replace(case, time=None, scan={key: strengths}))
    assert found.status.tolist() == [3, 0, 0, 0]
    alone = [solve(case.at(**{key: x})).steady.P for x in strengths[1:]]
    assert distance(found.steady_P[1:], alone) < 1e-8


def test_g2_under_a_periodic_rate():
    keys, equation = modulated([[0.2, 1], [0.3, 0]], 0.5, 0.4, omega=1.4)
    period, count = 2 * np.pi / 0.7, 32
    flow = solve_ivp(
        lambda t, Y: (equation(t) @ Y.reshape(4, 4)).ravel(),
        (0, period),
        np.eye(4).ravel(),
        "DOP853",
        np.linspace(0, period, count + 1),
        rtol=1e-13,
        atol=1e-15,
    ).y.T.reshape(-1, 4, 4)
    steps = flow[1:] @ np.linalg.inv(flow[:-1])
    P = (1 - (flow[:-1] @ np.linalg.matrix_power(flow[-1], 40)[:, 0])[:, 3]) / 2
    states, expected = np.tile([1.0, 0, 0, 1], (count, 1)), []
    for delay in range(40):
        expected.append((P * (1 - states[:, 3]) / 2).mean() / P.mean() ** 2)
        states = np.einsum("tij,tj->ti", np.roll(steps, -delay, axis=0), states)
    result = solve(Case(**keys, g2=np.arange(40) * period / count))
    assert distance(result.g2.value, expected) < 1e-9
    assert not result.warnings


def test_a_rate_that_is_switched_on_and_off():
    """Without a drive, P follows two exponentials in turn."""
    on = {
        "shape": "formula",
        "expression": "(1 + sign(sin(pi*t)))/2",
        "period": 2,
        "amplitude": 0.6,
    }
    steady = solve(Case(g=0, relaxation={"up": 0.2, "down": [on]}, time=[1])).steady
    first, second = np.exp(-0.8), np.exp(-0.2)
    highest = (1 - second + second * (1 - first) / 4) / (1 - first * second)
    assert abs(steady.max_P - highest) <= steady.error_estimate < 1e-9


def test_a_scan_of_a_jump_holds_the_steady_states_of_its_points():
    keys, _ = modulated([[0.3, 1], [0, 0]], 0.05, 0.04)
    result = scan(Case(**keys, scan={"g": [0, 0.3], "relaxation.jumps.0.operator.1.0": [0, 0.5]}))
    for i, g in enumerate([0, 0.3]):
        for j, b in enumerate([0, 0.5]):
            P, state, _ = by_harmonics(
                modulated([[0.3, 1], [b, 0]], 0.05, 0.04, g)[1], 0.35, most=40
            )
            assert abs(result.steady_P[i, j] - P) <= result.error[i, j] < 1e-9
            assert distance(result.steady_bloch[i, j], state) <= result.error[i, j]


@pytest.mark.parametrize("rate", [0.1, 1e-13])
@pytest.mark.parametrize(
    ("operator", "keys", "axis"),
    [
        ("x", {"g": 0.3}, "S1"),
        ("x", {"g": 0.3, "omega": 0.7}, "S1"),
        ([["2+1j", 1], [1, "1j"]], {"S1": -0.6, "g": 0.3}, "S0"),  # along x + z, as H is
        ("z", {"S1": 0.4}, "g"),
    ],
)
def test_dephasing_along_the_drive_leaves_no_unique_state(operator, keys, axis, rate):
    relaxation = {"jumps": [{"operator": operator, "rate": rate}]}
    result = scan(Case(**keys, relaxation=relaxation, scan={axis: [0, 0.2], "resonances": False}))
    assert np.isnan(result.steady_P[0])
    assert result.steady_P[1] == pytest.approx(0.5, abs=1e-12)
    assert ["no unique steady state" in text for text in result.warnings] == [True]
    point = {**keys, axis: 0, "relaxation": relaxation}
    assert solve(Case(**point, time=[1])).steady is None
    with pytest.raises(InputError, match=r"emission.*no unique"):
        solve(Case(**point, emission=[1]))


def test_rates_that_cancel_leave_no_unique_state():
    down = [{"amplitude": 0.1}, {"amplitude": -0.1}]
    request = {"relaxation.down.0.amplitude": [0.1, 0.2]}
    result = scan(Case(g=0.1, relaxation={"down": down}, scan=request))
    assert np.isnan(result.steady_P).tolist() == [True, False]


def test_a_faint_jump_beside_strong_dephasing_still_counts():
    faint = [{"operator": "lower", "rate": 1e-16}]
    by_jump, by_rate = (
        scan(Case(relaxation={"dephasing": 1, **loss}, scan={"g": [0, 1e-8]}))
        for loss in ({"jumps": faint}, {"down": 1e-16})
    )
    # The coupling pumps at 2g²·γ/(γ² + S1²), which equals the jump's rate.
    assert np.all(abs(by_jump.steady_P - [0, 1 / 3]) <= by_jump.error)
    assert distance(by_jump.steady_P, by_rate.steady_P) < 1e-9


def test_a_qubit_that_never_emits_has_no_g2():
    down = [{"amplitude": 0.1}, {"amplitude": 0.1, "frequency": 1}]
    # The jump's own part cancels the coupling, and leaves state 0 dark.
    dark = {"jumps": [{"operator": [["1j", 1], [0, 0]], "rate": 0.2}]}
    for keys in ({"g": 0, "relaxation": {"down": down}}, {"g": -0.1, "relaxation": dark}):
        with pytest.raises(InputError, match="never emits"):
            solve(Case(**keys, g2=[1]))
    assert solve(Case(g=0, relaxation=dark, g2=[1])).g2.error_estimate < 1e-8


def test_a_line_is_traced_at_the_width_that_the_jumps_give_it():
    rate = [{"amplitude": 1e-4}, {"amplitude": 1e-4, "frequency": 3}]
    jumps = [{"operator": "lower", "rate": rate}, {"operator": "x", "rate": 1e-5}]
    result = scan(Case(g=1e-4, omega=1, relaxation={"jumps": jumps}, scan={"S1": "0.83:1.2:5"}))
    P = result.refined.steady_P
    assert 5 <= np.count_nonzero(P - P.min() > np.ptp(P) / 2) <= 9
    assert abs(result.refined.S1[P.argmax()] - 1) < 1e-6


FADING = [{"amplitude": 0.02}, {"amplitude": 0.02, "frequency": 1}]


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"scan": {"S1": [1, 2]}}, "with decay there is no maximum over all time"),
        ({"scan": {"S1": [1, 2]}, "relaxation": {"T1": 5}}, "with decay there is no steady state"),
        ({"time": [1], "approximations": ["rwa"]}, "approximations: needs one of the paper's"),
        ({"time": [1], "series": {"order": 1, "sidebands": 1}}, "series: needs one of the paper's"),
    ],
)
def test_a_decay_that_depends_on_time_is_never_ignored(keys, refusal):
    with pytest.raises(InputError, match=refusal):
        (scan if "scan" in keys else solve)(Case(g=0.1, decay=FADING, **keys))


def test_a_filter_function_is_that_of_the_motion_without_loss():
    keys = {"g": 0.3, "time": [5], "filter_function": [0, 1]}
    lossy = Case(**keys, decay=FADING, relaxation={"jumps": [{"operator": "x", "rate": FADING}]})
    assert np.array_equal(
        solve(lossy).filter_function.level, solve(Case(**keys)).filter_function.level
    )


def test_the_modes_of_noise_allow_for_jumps():
    def modes(**relaxation):
        noise = {"gamma": 0.05, "seed": 1}
        return automatic_modes(Case(S1=5, g=0, time=[50], noise=noise, relaxation=relaxation))

    assert modes(jumps=[{"operator": "lower", "rate": 0.3}]) == modes(down=0.3)
    # This jump turns the coherence into population, so noise at the splitting moves P.
    assert modes(jumps=[{"operator": [[1, 1], [0, 0]], "rate": 0.3}]) * np.pi / 50 > 10
