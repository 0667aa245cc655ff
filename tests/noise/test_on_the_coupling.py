"""Noise on the amplitude and the phase, against closed forms and a plain ODE integration."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from qspin_cli import Case, scan, solve
from qspin_cli.evolution import Walk
from qspin_cli.model.noise import CouplingNoise
from qspin_cli.noise.realizations import Realizations

from support.noisy import BB1, harmonics, ou, process, processes, rabi_case, static, turns
from support.results import distance

SOURCES = [
    ou("phase", 0.4, 2, modes=9, realizations=3, seed=5),
    {"acts_on": "amplitude", "gamma": 0.15, "modes": 6},
    ou("level", 0.2, 1, modes=5),
    static("amplitude", 0.1),
    static("phase", 0.5),
    {"gamma": 0.1, "modes": 4},
]
_ROWS = np.array([[0, 0.1, 0], [2, 0.5, -0.2], [4, 0.2, 0.4], [6, 0, 0.1]])


def _table(t):
    return np.interp(t, _ROWS[:, 0], _ROWS[:, 1] + 1j * _ROWS[:, 2])


def _drag(t):
    return 0.6 * np.exp(-((t - 3) ** 2) / 2) * (1 - 0.3j * (t - 3))


_GAUSSIAN = {"shape": "gaussian", "amplitude": 0.6, "center": 3, "sigma": 1, "drag": 0.3}
_TABLE = {"shape": "table", "samples": _ROWS.tolist(), "interpolation": "linear"}

# The keys, and H12 as a function of t and of the noise x on the phase.
DRIVES = {
    "bare": ({"g": 0.3 + 0.1j}, lambda t, x: (0.3 + 0.1j) * np.exp(1j * x)),
    "cosine": ({"g": 0.3j, "omega": 1.1}, lambda t, x: 0.3j * np.cos(1.1 * t + x)),
    "phase without a carrier": (
        {"coupling": [{"amplitude": 0.4, "phase": np.pi}]},
        lambda t, x: -0.4 * np.exp(1j * x),
    ),
    "chirp and two more": (
        {
            "coupling": [
                {"amplitude": 0.3, "chirp": 0.2, "center": 3},
                {"amplitude": 0.2, "frequency": -1, "phase": 1, "rotating": True},
                {"shape": "square", "amplitude": 0.3, "start": 2, "stop": 4},
            ]
        },
        lambda t, x: (
            0.3 * np.cos(0.1 * (t - 3) ** 2 + x)
            + 0.2 * np.exp(1j * (1 - t + x))
            + 0.3 * (2 < t < 4) * np.exp(1j * x)
        ),
    ),
    "drag": (
        {"coupling": [_GAUSSIAN | {"frequency": 2}]},
        lambda t, x: (_drag(t) * np.exp(1j * (2 * t + x))).real,
    ),
    "mixer": (
        {"coupling": [_TABLE | {"frequency": 2, "mixer": True}]},
        lambda t, x: (_table(t) * np.exp(1j * (2 * t + x))).real,
    ),
    "formula": (
        {"coupling": [{"shape": "formula", "expression": "abs(t - 2)/5", "frequency": 1}]},
        lambda t, x: abs(t - 2) / 5 * np.cos(t + x),
    ),
    "sequence": (
        {
            "sequence": [
                {"angle": 1, "axis": "y", "duration": 2, "frequency": 3},
                {"wait": 2},
                {"angle": 2, "axis": 0.5, "duration": 2},
            ]
        },
        lambda t, x: (
            0.5 * np.cos(3 * t - np.pi / 2 + x) if t < 2 else (t > 4) * 0.5 * np.exp(1j * (x - 0.5))
        ),
    ),
}


def drive_case(name, **keys):
    """The tone and the formula on the level feel none of the noise on the coupling."""
    level = [{"shape": "formula", "expression": "0.1*tanh(t - 3)"}]
    return Case(**DRIVES[name][0], level=level, e0=0.2, omega0=0.7, time=[2, 4, 6], **keys)


@pytest.mark.parametrize("name", DRIVES)
def test_every_kind_of_term_under_six_sources(name):
    trace = solve(drive_case(name, noise=SOURCES), compare="full")
    phase, white, level, gain, offset, more = processes(SOURCES, trace, 2)

    def slope(t, U):
        H12 = DRIVES[name][1](t, phase(t) + offset(t)) * (1 + white(t)) * (1 + gain(t))
        epsilon = level(t) + more(t) + 0.2 * np.cos(0.7 * t) + 0.1 * np.tanh(t - 3)
        return (-1j * np.array([[epsilon, H12], [np.conj(H12), 1]]) @ U.reshape(2, 2)).ravel()

    U = np.eye(2, dtype=complex).ravel()
    for found, (start, stop) in zip(trace.U[2], pairwise([0, 2, 4, 6]), strict=True):
        span = start + 1e-14, stop - 1e-14
        U = solve_ivp(slope, span, U, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        assert distance(found.ravel(), U) < 2e-11
    assert trace.ode.agrees and trace.ode.allowed_difference < 1e-9
    assert trace.error_estimate < 1e-11


@pytest.mark.parametrize("loss", [{"decay": 0.1}, {"relaxation": {"T1": 9, "T2": 7}}])
def test_loss_on_each_kernel(kernel, loss):
    trace = solve(drive_case("chirp and two more", noise=SOURCES, **loss), compare="full")
    assert trace.ode.agrees and trace.ode.allowed_difference < 1e-9


def test_static_noise_on_the_amplitude_damps_a_rabi_oscillation_as_a_gaussian():
    noise = static("amplitude", 0.05, realizations="auto", target_sem=5e-3, seed=1)
    trace = solve(rabi_case(2, 30, noise=noise))
    assert not trace.warnings and trace.white_noise is None
    exact = np.sin(trace.t * (1 + 0.05 * trace.Z)) ** 2
    assert distance(trace.P, exact) < trace.error_estimate < 1e-11
    mean = (1 - np.cos(2 * trace.t) * np.exp(-((0.1 * trace.t) ** 2) / 2)) / 2
    assert (np.abs(trace.P_mean - mean) <= 4 * trace.P_sem + 1e-15).all()
    assert 3e-3 < trace.P_sem.max() <= 5e-3


@settings(max_examples=20)
@given(
    st.floats(0.01, 8),
    st.floats(1, 60),
    st.floats(1e-6, 1.5),
    st.sampled_from([1, 7, 60, 700]),
    st.booleans(),
    st.integers(0, 99),
)
def test_the_estimate_bounds_the_error_under_any_noise_on_the_amplitude(
    rabi, stop, size, modes, white, seed
):
    """On resonance the angle is Ω·∫(1 + ξ) dt."""
    source = {"acts_on": "amplitude", "gamma": size} if white else ou("amplitude", size, 0.3)
    noisy = Realizations(rabi_case(rabi, stop, noise=source | {"modes": modes, "seed": seed}))
    Z, t = noisy.coefficients(range(1)), np.linspace(0, stop, 7)
    U, (error,), *_ = Walk(noisy.generator(Z), 0.0, t.max(), 1e-12).at(t)
    omega, c = harmonics(source, Z[0], stop)
    turned = np.outer(t, omega) / 2
    angle = rabi * t * (1 + (np.exp(1j * turned) * np.sinc(turned / np.pi) @ c).real)
    assert distance(U[1, 0, :, 0], -1j * np.sin(angle / 2)) < error < 1e-9


@pytest.mark.parametrize(("sigma", "modes"), [(0.01, 40), (0.5, 600), (6, 12)])
def test_noise_on_the_phase_is_its_slope_on_the_level_in_the_frame_that_follows_it(sigma, modes):
    """Only a few modes are drawn, so that ξ′ can be written as tones."""
    source, T = ou("phase", sigma, 0.5, modes=modes), 8.0
    Z = np.zeros(modes)
    chosen = [0, 1, 2, 7, modes - 2, modes - 1]
    Z[chosen] = np.random.default_rng(modes).normal(size=6) * 2
    omega, c = (x[chosen] for x in harmonics(source, Z, T))
    slope = [
        {"amplitude": abs(w * a), "frequency": w, "phase": np.angle(1j * a)}
        for w, a in zip(omega[1:], c[1:], strict=True)
    ]
    common = {"S1": 0.3, "g": 0.7, "time": {"stop": T, "points": 5}}
    moving = solve(Case(**common, level=slope))
    noisy = Realizations(Case(**common, noise=source)).generator(Z[None])
    U, (error,), *_ = Walk(noisy, 0.0, moving.t.max(), 1e-12).at(moving.t)
    frames = np.array([np.diag([np.exp(1j * x), 1]) for x in process(source, Z, T)(moving.t)])
    expected = frames @ moving.U @ frames[0].conj()
    assert distance(U[..., 0].transpose(2, 0, 1), expected) < error + moving.error_estimate < 1e-9


@pytest.mark.parametrize("rabi", [np.pi, np.inf])
def test_bb1_cancels_static_noise_on_the_amplitude_to_the_sixth_order(rabi):
    errors = np.array([0.01, -0.02, 0.03])
    noise = static("amplitude", 0.01, Z=errors[:, None] / 0.01)
    plain, bb1 = (
        solve(Case(S1=0, sequence=turns(pairs, rabi), time=[6], noise=noise), compare="full")
        for pairs in (BB1[:1], BB1)
    )
    c = np.sin(np.pi / 2 * errors)
    assert 1 - plain.P[:, 0] == pytest.approx(c**2, abs=1e-14)
    assert abs(bb1.U[:, 0, 0, 0]) ** 2 == pytest.approx(5 / 8 * c**6, rel=0.01, abs=0)
    assert bb1.ode.agrees and not bb1.warnings


def test_an_ideal_pulse_takes_the_noise_of_its_instant(kernel):
    sources = [
        ou("amplitude", 0.3, 1, modes=30, realizations=4, seed=2),
        ou("phase", 1, 1, modes=20),
    ]
    steps = [{"angle": 2, "duration": 0}, {"wait": 1.5}, {"angle": 7, "axis": "y", "duration": 0}]
    case = Case(S1=0.4, sequence=[{"repeat": 3, "steps": steps}], noise=sources)
    trace = solve(replace(case, time=[4.5]), compare="full")
    for row in range(4):
        (gain, phase), U = processes(sources, trace, row), np.eye(2)
        for k in range(3):
            for time, angle, axis in ((1.5 * k, 2, 0), (1.5 * k + 1.5, 7, np.pi / 2)):
                H12 = angle / 2 * (1 + gain(time)) * np.exp(1j * (phase(time) - axis))
                U = np.diag([1, np.exp(-0.6j * bool(axis))]) @ U
                U = expm(-1j * np.array([[0, H12], [H12.conjugate(), 0]])) @ U
        assert distance(trace.U[row, 0], U) < trace.error_estimate < 1e-10
    assert trace.ode.agrees


def test_the_peak_is_never_inside_an_ideal_pulse():
    noise = static("amplitude", 0.1, Z=[[1.0]])
    trace = solve(Case(sequence=[{"angle": 2 * np.pi, "duration": 0}, {"wait": 1}], noise=noise))
    assert trace.battery.peak_energy == pytest.approx(np.sin(0.1 * np.pi) ** 2, abs=1e-12)


@pytest.mark.parametrize(
    "axes",
    [
        {"noise.1.gamma": [0, 0.3], "S1": [0.5, 1]},
        {"noise.0.tau": [1, 3], "noise.3.sigma": [0, 0.2]},
        {"w": [0, 1, 2]},
        {"d": [0, 0.5, 1]},
        {"n": [0, 1, 3]},
        {"s": [0.1, 0.5]},
        {"noise.5.high": [2, 9]},
        {"time.stop": [3, 8]},
    ],
    ids=lambda axes: " ".join(axes),
)
def test_each_point_of_a_scan_is_its_own_trace(axes):
    """The carrier w vanishes at one point, and so does the pulses' duration d."""
    sources = [*SOURCES[:4], static("phase", "2*s"), static("amplitude", 0.1)]
    sources[5] |= {"spectrum": "1/f", "low": 0.5, "high": 2}
    if "d" in axes:
        del sources[1]
    steps = [{"angle": 2, "duration": "d", "frequency": 1}, {"wait": "1 + d"}]
    case = Case(
        parameters={"w": 1, "d": 0.5, "n": 2, "s": 0.2},
        coupling=[{"shape": "formula", "expression": "s*sin(t)", "frequency": "w"}],
        sequence=[{"repeat": "n", "steps": steps}],
        noise=sources,
        time={"stop": 8, "points": 2},
        relaxation={"T1": 30} if "S1" in axes else None,
    )
    checked = bool({"w", "d"} & axes.keys())
    result = scan(replace(case, scan=axes), compare="auto" if checked else "none")
    assert result.error_estimate < 1e-9 and (not checked or result.ode.agrees)
    for index in np.ndindex(result.final_P.shape):
        point = {name: float(x[i]) for (name, x), i in zip(result.axes.items(), index, strict=True)}
        trace = solve(replace(case.at(**point)))
        assert result.final_P[index] == pytest.approx(trace.P_mean[-1], abs=1e-11)
        assert result.max_delta_E[index] == pytest.approx(trace.battery.peak_energy, abs=1e-9)


@pytest.mark.parametrize("acts_on", ["amplitude", "phase"])
@pytest.mark.parametrize("modes", [300, 4000])
def test_the_estimate_holds_for_late_ideal_pulses_under_fast_noise(acts_on, modes):
    """Times are doubles, so each pulse meets the noise a little early."""
    source, steps = ou(acts_on, 0.5, 0.05, modes=modes, seed=1), [{"angle": 2, "duration": 0}]
    sequence = [{"repeat": 40, "steps": [{"wait": 0.25}, *steps]}]
    noisy = Realizations(Case(S1=0, sequence=sequence, time={"start": 1000}, noise=source))
    Z, exact = noisy.coefficients(range(1)), np.eye(2)
    U, (error,), *_ = Walk(noisy.generator(Z), 1000.0, 1010.0, 1e-12).at()
    _, c = harmonics(source, Z[0], 1010)
    for quarters in range(4001, 4041):
        whole = (np.arange(modes) + 1) // 2 * quarters % 8080  # ω·t, in units of π/4040
        x = (np.exp(1j * np.pi / 4040 * whole) @ c).real
        H12 = np.exp(1j * x) if acts_on == "phase" else 1 + x
        exact = expm(-1j * np.array([[0, H12], [np.conj(H12), 0]])) @ exact
    assert distance(U[..., 0, 0], exact) < error < 1e-9


@pytest.mark.parametrize(
    ("target", "fault"),
    [
        ("engine.sampling._quadrature", lambda fields, instants, samples, values: 1j * values),
        ("engine.sampling.phasor", lambda angle: np.exp(-1j * angle)),
        (
            "noise.realizations.CouplingNoise",
            lambda amplitude, phase: CouplingNoise(amplitude[:1], phase),
        ),
    ],
    ids=["a cosine taken as rotating", "the sign of the phase", "a dropped source"],
)
def test_the_ode_check_finds_a_planted_fault(monkeypatch, target, fault):
    monkeypatch.setattr(f"qspin_cli.{target}", fault)
    assert not solve(drive_case("cosine", noise=SOURCES), compare="auto").ode.agrees
