"""Scans over all time of drives that are not plain cosines."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.jobs.resonances import wants_resonances, with_resonances
from qspin_cli.jobs.scan_kinds import kind_of

from support.oracles import floquet_supremum
from support.results import distance

FIELDS = ("max_P", "mean_P", "quasi_energy", "beat_frequency")
INITIAL = [0.6, 0.48 + 0.64j]


def tone(amplitude, frequency, phase=0.0, **more):
    return {"amplitude": amplitude, "frequency": frequency, "phase": phase, **more}


def turning(*numbers):
    return tone(*numbers, rotating=True)


def along_S1(values, compare="none", **keys):
    return scan(Case(**keys, scan={"S1": values, "resonances": False}), compare=compare)


def value(term, t):
    turn = np.exp(1j * (term["frequency"] * t + term["phase"]))
    if term.get("mixer"):
        return (term["amplitude"] * turn).real
    return term["amplitude"] * (turn if term.get("rotating") else turn.real)


def by_integration(S1, level, coupling, period):
    """sup P, the same from INITIAL, the mean P, and cos(εT), from SciPy's U over one period."""

    def slope(t, U):
        half = (sum(value(term, t) for term in level) - S1) / 2
        g = sum(value(term, t) for term in coupling)
        return (-1j * np.array([[half, g], [np.conj(g), -half]]) @ U.reshape(2, 2)).ravel()

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13, "dense_output": True}
    U = solve_ivp(slope, (0, period), np.eye(2, dtype=complex).ravel(), **options).sol
    factors, modes = np.linalg.eig(U(period).reshape(2, 2))
    t = np.arange(1000) * period / 1000

    def supremum(state):
        def height(t):
            return (
                np.abs(np.linalg.solve(modes, state)) @ np.abs(modes.T @ U(t % period)[2:])
            ) ** 2

        best = t[height(t).argmax()] + np.array([-t[1], t[1]])
        return -minimize_scalar(lambda t: -height(t), bounds=best, options={"xatol": 1e-8}).fun

    mean = (np.abs(modes[0]) ** 2 @ np.abs(modes.T @ U(t)[2:]) ** 2).mean()
    return supremum([1, 0]), supremum(INITIAL), mean, factors.real.mean()


DRIVES = {  # level, coupling, and the fundamental
    "sine on the level": ([tone(0.5, 0.7, -math.pi / 2)], [tone(0.2j, 0)], 0.7),
    "carrier with a phase": ([], [tone(0.2 - 0.1j, -0.8, 2.1)], 0.8),
    "rotating": ([], [turning(0.2j, 0.8, 0.4)], 0.8),
    "counter-rotating, modulated": ([tone(0.4, 0.6, 1)], [turning(0.2, -0.9, 2)], 0.3),
    "mixer": ([tone(0.1, 0)], [tone(0.1 + 0.2j, 0.9, 0.3, mixer=True)], 0.9),
    "elliptical": ([], [turning(0.2, 0.8, 1), turning(0.1j, -0.8)], 0.8),
    "two tones, shifted": ([tone(0.4, 1.2, 3 * 0.7)], [tone(0.2, 0.8, 1.4 + math.pi)], 0.4),
    "two tones, lagging": ([tone(0.4, 1.2, 0.5)], [tone(0.2, 0.8, 2)], 0.4),
    "two tones, lagging, halved": ([tone(0.4, 1.2, 0.5)], [tone(0.2, 0.6, 2)], 0.6),
    "harmonics on the level": (
        [tone(0.5, 0.6), tone(0.3, 0.9, 1), tone(2.3, 0)],
        [tone(0.2, 0)],
        0.3,
    ),
    "odd harmonics": ([tone(0.7, 0)], [tone(0.3, 0.5, 1), tone(0.1j, 1.5)], 0.5),
    "biased carrier": ([tone(0.3, 1.0, 1)], [tone(0.3, 0.5), tone(0.1, 0)], 0.5),
}


@pytest.mark.parametrize("name", DRIVES)
def test_against_the_integrated_period(name):
    level, coupling, fundamental = DRIVES[name]
    period = math.tau / fundamental
    result = along_S1([0.3, 1.17], S0=0, level=level, coupling=coupling, initial=INITIAL)
    P, excited, mean, cosine = by_integration(1.17, level, coupling, period)
    assert result.maximum == "over all time"
    assert result.max_P[1] == pytest.approx(P, abs=1e-9)
    assert result.max_delta_E[1] == pytest.approx(1.17 * excited, abs=1e-9)
    assert result.mean_P[1] == pytest.approx(mean, abs=1e-9)
    assert math.cos(result.quasi_energy[1] * period) == pytest.approx(cosine, abs=1e-9)
    assert not result.warnings


@pytest.mark.parametrize(
    ("omega0", "omega"), [(0.7, 0), (0, 0.8), (0.8, 0.8), (1.2, 0.8), (1.6, 0.8), (0.7, 2**0.5)]
)
def test_results_do_not_depend_on_how_the_drive_is_written(omega0, omega):
    def found(level, coupling):
        return along_S1("-0.93:2.1:7", level=level * bool(omega0), coupling=coupling)

    level, coupling = [tone(0.4, omega0)], [tone(0.2, omega)]
    plain = found(level, coupling)
    # A harmonic that is too faint to matter still takes the general route.
    faint = (
        (level, [*coupling, tone(1e-14 * (omega < 1), 3 * omega)])
        if omega
        else ([*level, tone(1e-14, 3 * omega0)], coupling)
    )
    for other in (
        found([tone(0.4, -omega0, math.tau)], [tone(-0.2, omega, math.pi)]),
        found(level, [turning(0.1, omega), turning(0.1, -omega)]),
        found([tone(0.1, omega0), tone(0.3, omega0)], [*coupling, tone(0, 2**0.3)]),
        found(level, [tone(0.2j, omega, -math.pi / 2, mixer=True)]),
        found(*faint),
    ):
        for field in FIELDS:
            assert distance(getattr(other, field), getattr(plain, field)) < 1e-10, field
    shifted = found([tone(0.4, omega0, 1.3 * omega0)], [tone(0.2, omega, 1.3 * omega)])
    assert distance(shifted.quasi_energy, plain.quasi_energy) < 1e-10


@pytest.mark.parametrize("level", [[], [tone(0.4, 0.6, 1)]])
def test_a_rotating_carrier_is_the_limit_of_an_elliptical_one(level):
    circle, ellipse = (
        along_S1("-0.93:2.1:7", level=level, coupling=[turning(0.2, 0.9), turning(size, -0.9)])
        for size in (0, 1e-13)
    )
    for field in FIELDS[:3]:
        assert distance(getattr(circle, field), getattr(ellipse, field)) < 1e-10, field


def test_incommensurate_tones_with_phases_are_cosines_at_a_later_time():
    keys = {"g": 0.2j, "e0": 0.4, "omega0": 0.7, "omega": 2**0.5, "initial": INITIAL, "start": 37}
    level, coupling = [tone(0.4, 0.7, 37 * 0.7 % math.tau)], [tone(0.2j, 2**0.5, 37 * 2**0.5)]
    result = along_S1([1], "auto", level=level, coupling=coupling, initial=INITIAL)
    assert result.max_delta_E[0] == pytest.approx(floquet_supremum(keys, (11, 6)), abs=1e-6)
    assert result.ode.agrees


def test_rotating_carriers_need_no_common_period():
    level, nu = [tone(0.3, 0.5, 1)], 2**0.5
    for second in (0, 0.1):
        coupling = [turning(0.2, nu, 1), turning(second, nu + 1)]
        result = along_S1([1.2], "auto", level=level, coupling=coupling, initial=INITIAL)
        in_frame = [turning(0.2, 0, 1), turning(second, 1)]
        P, excited, mean, _ = by_integration(1.2 - nu, level, in_frame, 2 * math.tau)
        found = result.max_P[0], result.max_delta_E[0] / 1.2, result.mean_P[0]
        assert found == pytest.approx((P, excited, mean), abs=1e-9)
        assert result.ode.agrees


def test_each_point_has_its_own_period():
    def drive(frequency):
        return {"g": 0.1, "level": [tone(0.4, 0.6), tone(0.3, frequency, 1)]}

    values = [0, 0.6, 0.61, 0.9, 1.2]
    result = scan(Case(**drive(1), scan={"level.1.frequency": values}), compare="auto")
    for field in FIELDS:
        alone = [getattr(along_S1([1], **drive(x)), field)[0] for x in values]
        assert distance(getattr(result, field), alone) < 1e-10
    assert result.ode.agrees


def formula(expression, period):
    return {"shape": "formula", "expression": expression, "period": period}


def test_a_periodic_formula_is_the_tone_that_it_spells():
    keys = {"g": 0.03, "parameters": {"w": 0.7, "a": 0.5}}
    spelled = [formula("a*sin(w*t)", "2*pi/w")], [tone("a", "w", -math.pi / 2)]
    for axis in ({"w": [0.4, 0.7, 1.1]}, {"a": [0.2, 0.9]}, {"S1": [0.3, 1.2]}):
        one, other = (scan(Case(**keys, level=level, scan=axis)) for level in spelled)
        for field in FIELDS:
            assert distance(getattr(one, field), getattr(other, field)) < 1e-10, field
        one, other = (
            scan(Case(**keys, level=level, relaxation={"T1": 50}, scan=axis)) for level in spelled
        )
        assert distance(one.steady_bloch, other.steady_bloch) < 1e-10


@pytest.mark.parametrize("grid", [[0, 1], [-1, 0]])
@pytest.mark.parametrize("level", [tone(0.5, 0.7), formula("0.5*sign(sin(0.7*t))", "2*pi/0.7")])
def test_a_line_at_an_end_of_the_range_is_listed(level, grid):
    lines = scan(Case(g=0.03, level=[level], scan={"S1": grid})).resonances
    assert sorted(lines.n_omega0) == [0, 1]


def test_commuting_terms_repeat_exactly():
    """P = sin²(∫g), and that integral is largest at t = π/2."""
    coupling = [tone(0.3, 1), tone(-0.3, 3)]
    result = along_S1([0], coupling=coupling)
    assert result.max_P[0] == pytest.approx(math.sin(0.4) ** 2, abs=1e-11)
    result = along_S1([0], coupling=[tone(0.3, 1), tone(0.3, 2)])
    assert result.max_P[0] == pytest.approx(math.sin(0.3 * 0.75 * 3**0.5) ** 2, abs=1e-11)
    assert not result.warnings


def round_tones(amplitudes, kinds):
    return st.builds(
        lambda size, frequency, phase, kind: tone(size, frequency, phase, **kind),
        *map(st.sampled_from, (amplitudes, [0.5, 1, 1.5, 2, -1], [0, math.pi / 2, 1], kinds)),
    )


@settings(max_examples=16, deadline=None, derandomize=True)
@given(
    st.sampled_from([0, 0.5, 1]),
    st.lists(round_tones([0.3, 0.5, 1], [{}]), max_size=2),
    st.lists(
        round_tones([0.25, 0.5, 0.1j], [{}, {"rotating": True}, {"mixer": True}]),
        min_size=1,
        max_size=2,
    ),
)
def test_round_numbers_reach_their_maxima_and_no_more(S1, level, coupling):
    """They make periods degenerate, where the modes' relative phase does not take every value."""
    keys = {"level": level, "coupling": coupling, "initial": INITIAL}
    result, times = along_S1([S1], **keys), np.random.default_rng(0).uniform(0, 2e6, 30000)
    trace = solve(Case(S1=S1, **keys, time=np.sort(times), tolerance=1e-7))
    assert -1e-6 < result.max_P[0] - trace.P.max() < 6e-3
    assert -1e-6 < result.max_delta_E[0] - trace.delta_E.max() < 6e-3
    assert result.mean_P[0] == pytest.approx(trace.P.mean(), abs=0.01)


def test_a_mixed_state_is_a_mixture_of_two_pure_ones():
    keys = {"level": [tone(0.5, 0.7, 1)], "g": 0.1}
    pure, mixed = (
        along_S1([1], **keys, initial={"bloch": [0.48 * r, 0.64 * r, -0.6 * r]}) for r in (1, 0.5)
    )
    assert mixed.max_delta_E[0] == pytest.approx(0.25 + pure.max_delta_E[0] / 2, abs=1e-12)


def test_an_end_time_keeps_the_scan_finite():
    keys = {"g": 0.1, "time": {"stop": 20}}
    assert along_S1([1], **keys, level=[tone(0.5, 0.7, 1)]).t_max == 20
    assert along_S1([1], **keys, level=[tone(0.5, 0.7)]).t_max == math.inf


def test_a_grid_with_points_that_have_no_modes_is_refused():
    level = [tone(0.4, 1), tone(0.3, 1), tone(0.3, 3)]
    with pytest.raises(InputError, match=r"no common period.*t_max"):
        scan(Case(g=0.1, level=level, scan={"level.1.frequency": [1, 2**0.5, 2]}))


def lines_along(key, grid, **keys):
    case = Case(**keys, scan={key: grid, "max_order": 8})
    solver = kind_of(case)
    assert wants_resonances(case, solver)
    return with_resonances(scan(Case(**keys, scan={key: grid, "resonances": False})), case, solver)


@pytest.mark.parametrize("name", DRIVES)
def test_every_peak_along_the_splitting_is_a_line(name):
    level, coupling, _ = DRIVES[name]
    keys = {"level": level, "coupling": [t | {"amplitude": t["amplitude"] / 10} for t in coupling]}
    result = scan(Case(**keys, scan={"S1": "-1.5:2:1401"}))
    lines, y = result.resonances, result.mean_P
    tops = result.S1[1:-1][(y[1:-1] > np.maximum(y[:-2], 0.2)) & (y[1:-1] > y[2:])]
    assert len(tops)
    assert np.abs(tops[:, None] - lines.center).min(axis=1).max() < 0.003
    assert set(lines.status) == {"resolved"}
    at = along_S1(lines.center, **keys)
    assert distance(at.beat_frequency / lines.rabi_frequency, 2) < 1e-3
    assert at.max_P.min() > 0.99
    assert result.refined.max_P.max() > 0.99
    assert not result.warnings


def test_a_sine_has_the_lines_of_a_cosine():
    plain = lines_along("omega0", "0.2:1.2:5", g=0.1, e0=0.1).resonances
    sine = lines_along("level.0.frequency", "0.2:1.2:5", g=0.1, level=[tone(0.1, 1, 1.5)])
    assert distance(sine.resonances.center, plain.center) < 1e-12
    assert distance(sine.resonances.width / plain.width, 1) < 1e-4
    assert sine.refined.max_P.max() > 0.99


@pytest.mark.parametrize("key", ["omega0", "S1", "coupling.0.frequency"])
def test_lines_under_a_rotating_carrier(key):
    keys = {"S1": 1.0, "e0": 0.4, "omega0": 0.41, "coupling": [turning(1e-3, 1.53, 1)]}
    result = lines_along(key, "0.2:2:3", **keys)
    lines, at = result.resonances, {"omega0": 0.41, "S1": 1.0, "coupling.0.frequency": 1.53}
    at[key] = lines.center - lines.shift
    assert len(lines.center) >= 2
    assert np.all(np.diff(lines.center) > 0)
    bare = lines.n_omega0 * at["omega0"] + lines.n_omega * at["coupling.0.frequency"]
    assert distance(bare, at["S1"]) < 1e-12
    assert np.abs(lines.shift).max() < 1e-4
    assert distance(lines.rabi_frequency / lines.leading_rate, 1) < 1e-3
    assert np.interp(lines.center, result.refined.axes[key], result.refined.max_P).min() > 0.99


def test_it_is_said_where_no_lines_can_be_found():
    keys, grid = {"g": 0.1, "e0": 0.2, "level": [tone(0.1, 1)]}, {"omega0": [0.5, 1, 2]}
    assert "period of this drive jumps" in scan(Case(**keys, scan=grid)).notes[0]
    case = Case(**keys, scan=grid | {"resonances": True})
    with pytest.raises(InputError, match="period of this drive jumps"):
        wants_resonances(case, kind_of(case))


@pytest.mark.parametrize(("level", "exact"), [(0.0, True), (0.7 * 0.5**0.5, True), (2.1, False)])
def test_a_late_start_is_a_phase(level, exact):
    """The phase of a common period is rounded, and the error then says so."""

    def scanned(start, phase_of):
        def tone(amplitude, frequency):
            return {"amplitude": amplitude, "frequency": frequency, "phase": phase_of(frequency)}

        return scan(
            Case(
                level=[tone(0.5, level)] if level else [],
                coupling=[tone(0.4, 0.7)],
                initial=[0.6, 0.8],
                time={"start": start, "stop": start + 1} if start else None,
                scan={"S1": [1.3], "resonances": False},
            )
        )

    with mpmath.workdps(40):
        early = scanned(0, lambda frequency: float(mpmath.mpf(frequency) * 1e11 % (2 * mpmath.pi)))
    late = scanned(1e11, lambda frequency: 0.0)
    assert (late.status[0] == 0) == exact
    for name in ("max_P", "mean_P", "max_delta_E"):
        difference = abs(getattr(late, name) - getattr(early, name))
        assert difference <= min(2 * (late.error + early.error), 1e-11 if exact else 1)
