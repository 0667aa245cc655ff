import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import jn_zeros

from qspin_cli import Case, scan, solve
from qspin_cli.floquet import supremum, torus

from support.data import SCANS
from support.oracles import floquet_supremum
from support.results import distance


def point(keys, compare="none"):
    keys = dict(keys)
    if start := keys.pop("start", 0):
        keys["time"] = {"start": start, "stop": start + 1}
    return scan(
        Case(
            **keys,
            scan={"g": [keys.pop("g")]} if isinstance(keys["g"], float) else {"S0": [keys["S0"]]},
        ),
        compare=compare,
    )


@pytest.mark.parametrize("name", ["case1", "bloch-siegert", "two-tone"])
def test_reference_maxima(name):
    entry = SCANS[name]
    result = scan(
        Case(**entry["case"], scan={entry["axis"]: entry["values"], "resonances": False}),
        compare="auto",
    )
    assert distance(result.max_P, entry["max_P"]) < (1e-7 if name == "two-tone" else 1e-9)
    assert getattr(result, entry["axis"]).tolist() == entry["values"]
    assert result.ode.agrees
    assert not result.warnings


def random_keys(seed, *tones):
    rng = np.random.default_rng(seed)
    state = rng.normal(size=2) + 1j * rng.normal(size=2)
    keys = {
        "S0": rng.uniform(-1, 1),
        "S1": rng.uniform(-1, 1),
        "g": 10 ** rng.uniform(-3, -0.5) * np.exp(2j * rng.normal()),
        "initial": state / np.linalg.norm(state) if seed % 2 else [1, 0],
        "start": rng.uniform(-20, 20) * (seed % 3 == 0),
    }
    return (
        keys
        | {name: rng.uniform(0.4, 2) for name in tones}
        | {"e0": rng.uniform(-0.6, 0.6) * ("omega0" in tones)}
    )


def assert_matches(keys, tolerance, *oracle):
    result = point(keys, compare="auto")
    assert (
        abs(result.max_delta_E[0] / abs(keys["S1"] - keys["S0"]) - floquet_supremum(keys, *oracle))
        < tolerance
    )
    assert abs(result.max_P[0] - floquet_supremum(keys | {"initial": [1, 0]}, *oracle)) < tolerance
    assert result.ode.agrees


@pytest.mark.parametrize("multiples", [(1, 0), (0, 1), (1, 3), (2, 1), (3, 2)])
@pytest.mark.parametrize("seed", range(4))
def test_periodic_drives_against_the_floquet_matrix(seed, multiples):
    keys = random_keys(seed, "omega0")
    base = keys["omega0"] / max(multiples)
    keys |= {
        "omega0": base * multiples[0],
        "omega": base * multiples[1],
        "e0": keys["e0"] * bool(multiples[0]),
    }
    assert_matches(keys, 1e-9, (60,), multiples)


@pytest.mark.parametrize("seed", range(4))
def test_incommensurate_tones_against_the_floquet_matrix(seed):
    assert_matches(random_keys(seed, "omega0", "omega"), 1e-6, (11, 6))


def by_doubling_and_in_a_box(monkeypatch, case):
    for work in (0, 3e8):
        monkeypatch.setattr(torus, "_MOST_WORK", work)
        monkeypatch.setattr(torus, "_MOST_PASSES", 30)
        yield scan(case)


@pytest.mark.parametrize("seed", range(6))
def test_modes_by_doubling_are_those_of_the_floquet_matrix(seed, monkeypatch):
    keys = random_keys(seed, "omega", "omega0")
    start, near_a_ratio = keys.pop("start"), keys["omega"] * 2 / 3 + 1e-3
    keys["time"] = {"start": start, "stop": start + 1}
    if seed > 3:  # the levels coincide
        keys |= {"S1": keys["S0"], "g": 0.2}
    case = Case(**keys, scan={"omega0": [keys["omega0"], near_a_ratio], "resonances": False})
    ours, theirs = by_doubling_and_in_a_box(monkeypatch, case)
    assert not ours.status.any()
    for name in ("max_P", "max_delta_E", "mean_P", "quasi_energy"):
        assert distance(getattr(ours, name), getattr(theirs, name)) < 1e-9 + theirs.error.max()


def test_modes_by_doubling_across_a_narrow_line(monkeypatch):
    keys = {"g": 0.1, "e0": 0.2, "omega": 1.5}
    lines = scan(Case(**keys, scan={"omega0": [0.62, 0.63], "max_order": 6})).resonances
    places = lines.center[0] + lines.width[0] * np.array([-2, 0.01, 0.3])
    case = Case(**keys, scan={"omega0": places, "resonances": False})
    ours, theirs = by_doubling_and_in_a_box(monkeypatch, case)
    assert distance(ours.max_P, theirs.max_P) < 1e-7
    assert ours.max_P[0] < 0.2 < 0.99 < ours.max_P[1]


@pytest.mark.parametrize("omega0", [0.5832, 0.8172, 1.1])
def test_two_strong_tones_against_a_long_trace(omega0):
    """With these weights a mean of tones converges faster than any power of the span."""
    keys = {"g": 1.0, "e0": 3.0, "omega": 1.5, "omega0": omega0 * (1 + np.pi * 1e-4)}
    result, trace = point(keys), solve(Case(**keys, time={"stop": 1e5, "points": 200_003}))
    share = trace.t[1:-1] / 1e5
    mean = np.average(trace.P[1:-1], weights=np.exp(-1 / (share * (1 - share))))
    assert result.status[0] == 0
    assert result.mean_P[0] == pytest.approx(mean, abs=1e-6)
    assert -1e-9 < result.max_P[0] - trace.P.max() < 1e-3


def test_strong_slow_drive():
    keys = {"S0": 0, "S1": 1, "g": 1.5, "e0": 4, "omega0": 0.11, "omega": 0}
    assert_matches(keys, 1e-8, (130,), (1, 0))


def test_both_paths_agree_near_a_high_ratio():
    result = scan(
        Case(
            g=0.1,
            e0=0.2,
            omega=1.5,
            scan={"omega0": 1.5 * 201 / 499 + np.array([0, 1e-9]), "resonances": False},
        )
    )
    assert result.max_P[0] == pytest.approx(result.max_P[1], abs=1e-5)
    assert result.mean_P[0] == pytest.approx(result.mean_P[1], abs=1e-7)
    assert result.quasi_energy[0] == pytest.approx(result.quasi_energy[1], abs=1e-7)


def test_constant_hamiltonian_is_a_lorentzian():
    result = scan(Case(g=0.1, scan={"S1": "-1:1:41"}))
    assert distance(result.max_P, 0.04 / (0.04 + result.S1**2)) < 1e-13
    assert distance(result.mean_P, result.max_P / 2) < 1e-13
    assert distance(result.quasi_energy, np.hypot(result.S1 / 2, 0.1)) < 1e-13


def test_mean_and_quasi_energy_against_a_trace():
    keys = {"g": 0.2, "e0": 0.5, "omega0": 0.8}
    result, trace = point(keys), solve(Case(**keys, time={"stop": 1e5, "points": 100003}))
    assert result.mean_P[0] == pytest.approx(trace.P.mean(), abs=1e-4)
    period = 2 * np.pi / 0.8
    cosine = (np.trace(solve(Case(**keys, time=[period])).U[0]) * np.exp(0.5j * period)).real / 2
    assert np.cos(result.quasi_energy[0] * period) == pytest.approx(cosine, abs=1e-12)


def test_no_peak_without_coupling():
    result = scan(Case(g=0, e0=0.1, scan={"omega0": "0.25:1:4"}), compare="auto")
    assert not result.max_P.any()
    assert not result.warnings
    assert len(result.resonances.center) == 0


def test_no_peak_where_bloch_siegert_levels_truly_cross():

    def at(omega):
        return scan(Case(g=0.1, scan={"omega": [omega]}))

    crossing = minimize_scalar(lambda x: at(x).quasi_energy[0], (0.5, 0.5067, 0.52), tol=1e-15).x
    assert at(crossing).quasi_energy[0] < 1e-9
    assert at(crossing).max_P[0] == pytest.approx(at(crossing + 1e-4).max_P[0], rel=1e-3)
    assert not at(crossing).warnings


def test_no_peak_at_a_zero_of_the_bessel_function():
    """With no splitting and a weak g, tunnelling stops at J0 = 0. The point is flagged."""
    result = scan(Case(S1=0, g=1e-7, omega0=1, scan={"e0": [2, jn_zeros(0, 1)[0], 3]}))
    assert distance(result.max_P, [1, 0, 1]) < 1e-6
    assert result.status[1] == 2
    assert "1 of 3 points" in result.warnings[-1]


def test_a_hard_point_is_flagged_and_spoils_nothing(monkeypatch):
    monkeypatch.setattr(supremum, "_MOST_ANGLES", 2**10)
    keys, values = {"g": 0.3, "e0": 0.6, "omega": 1.5}, [0.6123456, 0.5 + 1e-11, 0.7123456]
    result = scan(Case(**keys, scan={"omega0": values, "resonances": False}))
    assert result.status.tolist() == [0, 2, 0]
    assert result.max_P[1] == pytest.approx(point(keys | {"omega0": 0.5}).max_P[0], abs=1e-3)
    assert result.error_estimate < 1e-5
    assert "lower bound" in result.warnings[0]


def test_map_has_its_axes_in_order_and_the_papers_lines():
    result = scan(
        Case(e0=0.2, g=0.01, scan={"omega": [1.31, 1.77, 1.93], "omega0": [0.4123, 0.9123]})
    )
    assert list(result.axes) == ["omega0", "omega"]
    assert result.max_P[1, 2] == pytest.approx(
        point({"e0": 0.2, "g": 0.01, "omega0": 0.9123, "omega": 1.93}).max_P[0], abs=1e-8
    )
    lines = result.lines
    assert (
        np.nanmax(np.abs(lines.n_omega0[:, None] * lines.x + lines.n_omega[:, None] * lines.y - 1))
        < 1e-12
    )
    assert {(-1, 1), (3, -1), (5, -1)} <= set(zip(lines.n_omega0, lines.n_omega, strict=True))


def test_a_tone_scanned_through_frequency_zero_is_a_constant_there():
    case = Case(g=0.1, level=[{"amplitude": 0.4}], scan={"level.0.frequency": [-0.6, 0, 0.6]})
    moving = point({"g": 0.1, "e0": 0.4, "omega0": 0.6}).max_P[0]
    assert distance(scan(case).max_P, [moving, 0.04 / (0.04 + 0.36), moving]) < 1e-12


@pytest.mark.parametrize("tolerance", [1e-4, 5e-3])
def test_two_tones_at_a_loose_tolerance_stay_within_their_error(tolerance):
    keys = {
        "g": 0.1,
        "e0": 0.2,
        "omega": 1.5,
        "scan": {"omega0": "sqrt(0.05):1.2:150", "resonances": False},
    }
    tight, loose = scan(Case(**keys)), scan(Case(**keys, tolerance=tolerance))
    assert np.all(np.abs(loose.max_P - tight.max_P) <= loose.error + tight.error)
    assert not loose.warnings
