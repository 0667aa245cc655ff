"""The check's own solution is right, and its error estimate bounds its true error."""

import tracemalloc

import numpy as np
import pytest
from scipy.integrate import DOP853
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from qspin_cli import Case, solve
from qspin_cli.check import runge_kutta
from qspin_cli.check.integrator import integrate
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import WindowPlan

from support.oracles import LONG, extrapolated, needs_long_double, true_propagator

pytestmark = pytest.mark.filterwarnings("error")


def integrated(*cases):
    """U (t, 2, 2) and its error for each case."""
    plans = [
        WindowPlan(
            CheckedSystem(case, np.array(case.noise.Z) if case.noise else None), case.time.values()
        )
        for case in cases
    ]
    return [(s.U[..., 0].transpose(2, 0, 1), s.error) for s in map(integrate, plans)]


def assert_bounded(found, exact, most=1e-9):
    U, error = found
    assert (np.abs(U - exact).max(axis=(1, 2)) <= error).all()
    assert error.max() < most


def test_a_step_is_that_of_scipy():
    def slope(s, y):
        return 1j * (1 + s * s) * y[::-1] * y

    def at_stage(stage, y, out):
        out[:] = slope(runge_kutta.NODES[stage], y)

    initial = np.array([0.3 + 0.4j, -0.7j])
    (solver := DOP853(slope, 0, initial, 1, first_step=1, atol=np.inf)).step()
    assert runge_kutta.step(at_stage, initial) == pytest.approx(solver.y, abs=1e-14)
    assert np.array_equal(
        np.concatenate(runge_kutta.WEIGHTS), [*DOP853.A[np.tril_indices(12, -1)], *DOP853.B]
    )


def paper_keys(rng):
    def maybe(chance, low, high):
        return float(10 ** rng.uniform(low, high)) * (rng.random() < chance)

    keys = {name: maybe(0.7, -2, 1.3) for name in ("S0", "S1", "e0", "omega0", "omega")}
    keys |= {"g": maybe(1, -4, 1) * np.exp(1j * maybe(0.3, 0, 0.7)), "decay": maybe(0.3, -3, 1)}
    start, span = maybe(0.3, -1, 2), maybe(1, -0.5, 2.3) / sum(map(abs, keys.values()))
    keys["time"] = {"start": start, "stop": start + span, "points": int(rng.integers(2, 6))}
    if rng.random() < 0.3:
        keys["pulse"] = {"center": start + span * rng.random(), "sigma": span * maybe(1, -1.7, 0)}
    if rng.random() < 0.3:
        keys["noise"] = {"gamma": maybe(1, -2, 0), "Z": rng.normal(size=(1, 9)).tolist()}
    return keys


@needs_long_double
def test_the_estimate_bounds_the_true_error_of_random_cases():
    rng = np.random.default_rng(1)
    keys = [paper_keys(rng) for _ in range(60)]
    for each, found in zip(keys, integrated(*(Case(**each) for each in keys)), strict=True):
        assert_bounded(found, true_propagator(each, Case(**each).time.values()))


@needs_long_double
@pytest.mark.parametrize("seed", range(12))
def test_the_estimate_bounds_the_true_error_of_sweeps_chirps_and_drag(seed):
    S1, slope, height, frequency, phase, chirp, drag = np.random.default_rng(seed).normal(size=7)
    pulse = {"shape": "sech", "width": 0.7, "center": 1, "amplitude": height, "drag": drag}
    carrier = {"frequency": frequency, "phase": phase, "chirp": chirp, "rotating": seed % 2 == 1}
    case = Case(
        S1=S1,
        level=[{"shape": "ramp", "amplitude": slope, "center": 2}],
        coupling=[pulse | carrier],
        time={"start": -5, "stop": 8, "points": 3},
    )

    def H(t):
        x, angle = (t - 1) / 0.7, frequency * t + phase + chirp * (t - 1) ** 2 / 2
        wave = (1 - 1j * drag * np.tanh(x) / 0.7) * np.exp(1j * angle)
        return slope * (t - 2), height / np.cosh(x) * (wave if seed % 2 else wave.real), LONG(S1)

    assert_bounded(integrated(case)[0], extrapolated(H, 60, case.time.values()))


def test_one_bad_window_does_not_hide_among_thousands():
    """One piece of the table swings widely. H commutes, so U is the cosine of the area."""
    t = np.append(np.arange(4000) * 1e-3, 5)
    values = np.append(np.full(4000, 1e-3), 0.3)
    table = {"shape": "table", "samples": np.column_stack([t, values]).tolist()}
    ((U, error),) = integrated(Case(S1=0, coupling=[table], time={"stop": 5, "points": 2}))
    assert abs(U[-1, 0, 0] - np.cos(np.trapezoid(values, t))) <= error[-1] < 1e-10


def test_windows_that_are_too_wide_are_halved():
    case = Case(S1=0, g=1, time={"stop": 30, "points": 2})
    found = integrate(WindowPlan(CheckedSystem(case), case.time.values(), angle=5))
    assert abs(found.U[0, 0, -1, 0] - np.cos(30)) <= found.error[-1] < 1e-10


def test_smooth_cubic_tables_at_zero_detuning_raise_no_alarm():
    """SciPy's own estimate of a step can vanish for them. P is sin² of the spline's integral."""
    rng, t = np.random.default_rng(0), np.arange(7.0)
    shapes = [[5e-6, 0.001212, 0.033183, 0.1, 0.033183, 0.001212, 5e-6]]
    shapes += [0.1 * np.exp(-((t - 3) ** 2) / rng.uniform(0.5, 4)) for _ in range(30)]
    for values in shapes:
        samples = np.column_stack([t, values]).tolist()
        table = {"shape": "table", "interpolation": "cubic", "samples": samples}
        check = solve(Case(S1=0, coupling=[table], time={"stop": 7}), compare="auto").ode
        assert check.agrees
        assert abs(check.P[-1] - np.sin(CubicSpline(t, values).integrate(0, 6)) ** 2) < 1e-13


def random_term(rng, span, real):
    shape = rng.choice(["constant", "ramp", "gaussian", "sech", "square", "table"])
    first, last = np.sort(rng.uniform(*span, 2))
    term = {"shape": shape, "center": first, "amplitude": 10 ** rng.uniform(-2, 0)}
    if shape in ("gaussian", "sech"):
        term["sigma" if shape == "gaussian" else "width"] = 10 ** rng.uniform(-2, 1)
    elif shape == "square":
        term |= {"start": first, "stop": last}
    elif shape == "table":
        t = first + np.cumsum(10 ** rng.uniform(-1, 0.5, rng.integers(2, 12)))
        columns = rng.normal(size=(len(t), 1 if real else 2))
        term["samples"] = np.column_stack([t, columns]).tolist()
        if rng.random() < 0.5:
            term |= {"samples": columns.tolist(), "dt": rng.uniform(0.3, 2), "delay": first}
            term["time_scale"] = rng.choice([1, 0.7])
        term["interpolation"] = rng.choice(["step", "linear", "cubic"])
    if shape in ("gaussian", "sech", "square", "table") and rng.random() < 0.5:
        term["area"] = 5 * term.pop("amplitude")
    if rng.random() < 0.6:
        term |= {"frequency": 3 * rng.normal(), "phase": rng.normal()}
        term |= {"chirp": rng.choice([0, 0.2]), "rotating": not real and rng.random() < 0.5}
        if shape in ("gaussian", "sech"):
            term["drag"] = rng.choice([0, 0.3])
        if not term["rotating"] and rng.random() < 0.4:
            term["mixer"] = True
            term["area" if "area" in term else "amplitude"] *= 0.6 - 0.8j
    return term


def random_case(seed, **more):
    rng = np.random.default_rng(seed)
    noise = [
        {"gamma": 0.2, "modes": 30},
        {"spectrum": "ou", "sigma": 0.2, "tau": 3, "modes": 21},
        {"spectrum": "1/f", "sigma": 0.2, "low": 0.01, "high": 4},
        {"spectrum": "quasi-static", "sigma": 0.2},
        *[None] * 6,
    ][seed % 10]
    start, S0 = 0 if noise else rng.choice([0, -7.3, 1e8]), rng.choice([0, 0.3, 1e9])
    span = start, start + 20
    return Case(
        S0=S0,
        S1=S0 + rng.choice([0, 1, -2.7]),
        decay=rng.choice([0, 0, 0.1]),
        level=[random_term(rng, span, True) for _ in range(rng.integers(3))],
        coupling=[random_term(rng, span, False) for _ in range(rng.integers(1, 4))],
        noise=noise and noise | {"seed": seed, "realizations": 3},
        time={"start": start, "stop": span[1], "points": int(rng.choice([2, 9]))},
        **more,
    )


@pytest.mark.parametrize("seed", range(40))
def test_every_key_is_read_as_the_engine_reads_it(seed):
    result = solve(random_case(seed), compare="auto")
    assert result.ode.agrees and not result.ode.partly
    assert result.ode.allowed_difference - result.error_estimate < 1e-9


def random_mixing(seed):
    rng = np.random.default_rng([seed, 1])
    a, b, c = 10 ** rng.uniform(-3, 0.5, 3)
    relaxation = [
        {"T1": 1 / a},
        {"T2": 1 / a},
        {"T1": 1 / a, "T2": 1 / (a / 2 + b), "temperature": 3 * c},
        {"down": a, "temperature": 1 + c},
        {"down": a, "up": b, "dephasing": c},
        {"up": a},
        None,
    ][seed % 7]
    mixed = {"bloch": rng.uniform(-0.57, 0.57, 3).tolist()}
    initial = [[1, 0], [0.6, 0.3 - 0.8j], {"bloch": [0.6, 0, -0.8]}, mixed][seed % 4]
    return {"relaxation": relaxation, "initial": initial if relaxation else mixed}


@pytest.mark.parametrize("seed", range(42))
def test_every_key_is_read_as_the_engine_reads_it_for_a_density_matrix(seed):
    result = solve(random_case(seed, **random_mixing(seed)), compare="auto")
    assert result.U is None
    assert result.ode.agrees and not result.ode.partly
    assert result.ode.allowed_difference - result.error_estimate < 1e-8


def exponential(matrix):
    """By Taylor's series and squaring, in long doubles. SciPy's errs by more than the check."""
    term = total = np.eye(len(matrix), dtype=LONG)
    for order in range(1, 25):
        term = term @ matrix / (128 * order)
        total = total + term
    return np.linalg.matrix_power(total, 128)


@needs_long_double
@pytest.mark.parametrize("g", [0, 0.3])
@pytest.mark.parametrize("decay", [0, 0.02])
def test_the_estimate_bounds_the_true_error_of_a_channel(g, decay):
    """Against Bloch's equations for (Tr ρ, x, y, z). With no coupling the check takes no steps."""
    down, up, T2 = 0.05, 0.01, 1 / (0.03 + 0.1)
    rates = {"down": down, "up": up, "dephasing": 0.1}
    case = Case(S0=2, S1=3.5, g=g, decay=decay, relaxation=rates, time={"stop": 40, "points": 5})
    generator = np.array(
        [
            [-decay, 0, 0, decay],
            [0, -1 / T2 - decay, 1.5, 0],
            [0, -1.5, -1 / T2 - decay, -2 * g],
            [down - up + decay, 0, 2 * g, -down - up - decay],
        ],
        LONG,
    )
    assert_bounded(integrated(case)[0], [exponential(generator * t) for t in case.time.values()])


def test_idle_time_costs_nothing_and_no_digits():
    pulses = [{"shape": "square", "amplitude": 0.7, "start": t, "stop": t + 1} for t in (0, 1e12)]
    case = Case(coupling=pulses, time={"stop": 1e12 + 1, "points": 2})
    assert WindowPlan(CheckedSystem(case), case.time.values()).work < 20
    U = expm(-1j * np.array([[0, 0.7], [0.7, 1]]))
    ramsey = U @ np.diag([1, np.exp(-1j * (1e12 - 1))]) @ U
    assert_bounded(integrated(case)[0], [np.eye(2), ramsey], most=1e-11)


def test_memory_does_not_grow_with_the_span():
    def peak(stop):
        tracemalloc.start()
        integrated(Case(g=0.1, omega=1, time={"stop": stop, "points": 2}))
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    assert peak(30_000) < 1.2 * peak(3000)


def test_a_spectrum_that_the_check_does_not_know_is_not_taken_for_another():
    noise = {"spectrum": "ou", "sigma": 0.2, "tau": 3, "modes": 5}
    case = Case(g=0.1, time=[1], noise=noise).at(**{"noise.spectrum": "telegraph"})
    with pytest.raises(NotImplementedError, match="does not know telegraph noise"):
        CheckedSystem(case, np.ones((1, 5)))
