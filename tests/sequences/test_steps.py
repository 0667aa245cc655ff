"""Sequences against products of matrix exponentials, and against terms written out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.case import step_waves as blocks
from qspin_cli.evolution import Walk

from support.results import distance
from support.sequences import product

lengths = st.sampled_from([0, 0, 0.05, 0.3, 1.1, 2.5])
sizes = st.floats(-3, 3).map(lambda x: round(x, 2))
axes = st.sampled_from(["x", "y", "-x", "-y", 0.7])
detuned = {"detuning": sizes}
single = st.one_of(
    st.fixed_dictionaries({"wait": lengths}, optional=detuned),
    st.fixed_dictionaries(
        {"angle": sizes.map(lambda x: 3 * x), "duration": lengths, "axis": axes}, optional=detuned
    ),
    st.fixed_dictionaries({"amplitude": sizes, "duration": lengths}, optional={"axis": axes}),
)
steps = st.lists(
    st.recursive(
        single,
        lambda inner: st.fixed_dictionaries(
            {"repeat": st.integers(0, 3), "steps": st.lists(inner, min_size=1, max_size=3)}
        ),
        max_leaves=4,
    ),
    min_size=1,
    max_size=4,
)

LEVELS = {"S0": 0.2, "S1": 0.9}
RATES = {"down": 0.03, "up": 0.01, "dephasing": 0.02}


def echo(width):
    return [
        {"angle": "pi/2", "duration": width},
        {
            "repeat": "n",
            "steps": [
                {"wait": "tau/2", "detuning": 0.05},
                {"angle": "0.9*pi", "axis": "y", "duration": f"2*{width}"},
                {"wait": "tau/2"},
            ],
        },
        {"angle": "pi/2", "axis": "-y", "duration": width},
    ]


@settings(max_examples=40)
@given(steps, st.sampled_from([0, 0.1]))
def test_U_is_the_product_of_exponentials(sequence, decay):
    case = Case(**LEVELS, decay=decay, sequence=sequence, time={"points": 5})
    result = solve(case, compare="auto")
    times = [*result.t[:-1], np.inf] if result.t[-1] > 1e-20 else [0, *[np.inf] * 4]
    exact = [product(sequence, t, **LEVELS, decay=decay) for t in times]
    assert distance(result.U, exact) < result.error_estimate + 2e-14 < 1e-10
    assert result.ode.agrees and not result.warnings


@settings(max_examples=15)
@given(steps)
def test_rho_is_the_product_of_exponentials(sequence):
    result = solve(Case(**LEVELS, relaxation=RATES, sequence=sequence), compare="auto")
    exact = product(sequence, **LEVELS, rates=tuple(RATES.values()))[:, 0].reshape(2, 2)
    assert distance(result.rho[-1], exact) < result.error_estimate + 2e-14 < 1e-10
    assert result.ode.agrees


def test_an_output_at_an_ideal_pulse_comes_after_it(kernel):
    """Three waits of 0.1 end at 0.30000000000000004. At the start nothing has happened yet."""
    flip = {"angle": "pi", "duration": 0}
    sequence = [flip, {"repeat": 3, "steps": [{"wait": 0.1}]}, flip]
    assert distance(solve(Case(sequence=sequence, time=[0, 0.29, 0.3, 1])).P, [0, 1, 0, 0]) < 1e-14


@pytest.mark.parametrize("more", [{}, {"relaxation": {"dephasing": 0.1}}])
def test_an_ideal_pulse_has_no_inside(kernel, more):
    sequence = [{"wait": 1}, {"angle": "8*pi + pi/3", "duration": 0}, {"wait": 1}]
    battery = solve(Case(sequence=sequence, **more)).battery
    assert (battery.peak_energy, battery.peak_time) == pytest.approx((0.25, 1), abs=1e-12)
    points = scan(Case(sequence=sequence, scan={"S1": [1, 2]}, **more), compare="full")
    assert points.max_P == pytest.approx(0.25, abs=1e-12) and points.ode.agrees


SHAPES = [
    {"shape": "gaussian", "sigma": 0.8},
    {"shape": "gaussian", "sigma": 0.01, "center": 0.4},
    {"shape": "sech", "width": 0.5},
    {"shape": "ramp", "center": 0},
    {"shape": "table", "samples": [[0, 0], [0.5, 1], [3, 0.2]]},
    {"shape": "table", "samples": [1, 3, -1, 2], "dt": 0.4, "interpolation": "cubic"},
]


@pytest.mark.parametrize("shape", SHAPES)
def test_an_angle_counts_what_lies_inside_the_step(shape):
    sequence = [{"wait": 3}, {"angle": 1.2, "axis": "y", "duration": 2, **shape}, {"wait": 1}]
    result = solve(Case(S1=0, sequence=sequence), compare="full")
    assert distance(result.battery.bloch[-1], [np.sin(1.2), 0, np.cos(1.2)]) < 1e-12
    assert result.ode.agrees


@pytest.mark.parametrize("rotating", [False, True])
def test_carriers_run_on_absolute_time(rotating):
    keys = {"shape": "gaussian", "sigma": 0.2, "frequency": 5, "rotating": rotating, "drag": 0.1}
    sequence = [{"wait": 1.3}, {"angle": 2, "axis": "y", "duration": 4, **keys}]
    area = 2 / (2 if rotating else 1)
    term = {"area": area, "center": 4.3, "phase": -np.pi / 2, **keys}
    result = solve(Case(S1=5, sequence=sequence, time={"start": 1}), compare="full")
    by_hand = solve(Case(S1=5, coupling=[term], time={"start": 1, "stop": 6.3}))
    assert distance(result.U, by_hand.U) < 1e-12 and result.ode.agrees


def test_ideal_pulses_in_the_lab_frame_turn_as_in_the_rotating_one():
    def ramsey(**carrier):
        pulse = {"angle": "pi/2", "duration": 0, **carrier}
        return [{"wait": 0.4}, pulse, {"wait": 7}, pulse | {"axis": "y"}]

    lab = solve(Case(S1=30.3, sequence=ramsey(frequency=30)), compare="full")
    assert distance(lab.P, solve(Case(S1=0.3, sequence=ramsey())).P) < 1e-11
    assert lab.ode.agrees


@pytest.mark.parametrize("size", [{"angle": 1.2}, {"amplitude": 0.4}])
def test_a_scan_of_the_carrier_keeps_the_axis_where_it_passes_zero(size):
    pulse = {"axis": 0.7, "duration": 2, **size}
    axis = {"sequence.0.frequency": [0, 1], "resonances": False}
    result = scan(Case(**LEVELS, sequence=[pulse | {"frequency": 1}], scan=axis))
    top, bottom = product([pulse], **LEVELS)[:, 0]
    x, y, _ = result.final_bloch[0]
    assert abs(x + 1j * y - 2 * top.conjugate() * bottom) < 1e-12


def test_a_run_that_begins_within_a_sequence_counts_detunings_from_there():
    sequence = [{"wait": 1, "detuning": 0.4}, {"angle": 1, "duration": 2, "detuning": -0.9}]
    hamiltonian = Case(**LEVELS, sequence=sequence).generator()
    U = Walk(hamiltonian, 1.5, 2.5, 1e-13).at().values[:, :, 0, 0]
    assert distance(U @ product(sequence, 1.5, **LEVELS), product(sequence, 2.5, **LEVELS)) < 1e-12


def test_the_estimate_covers_the_rounded_edges_of_a_late_pulse():
    result = solve(Case(S1=0, sequence=[{"wait": 1e9}, {"amplitude": 3, "duration": 0.1}]))
    assert 1e-9 < abs(result.U[-1, 1, 0] + 1j * np.sin(0.3)) < result.error_estimate < 1e-5


def test_area_and_amplitude_keep_their_meaning():
    shape = {"shape": "sech", "width": 0.7, "duration": 2}
    inside = quad(lambda t: 1 / np.cosh(t / 0.7), -1, 1)[0]
    for size, height in (({"amplitude": 0.4}, 0.4), ({"area": 1.5}, 1.5 / (0.7 * np.pi))):
        P = solve(Case(S1=0, sequence=[shape | size])).P[-1]
        assert pytest.approx(np.sin(height * inside) ** 2, abs=1e-13) == P


@pytest.mark.parametrize("width", [0, 0.05, "w"])
@pytest.mark.parametrize(
    "axes",
    [
        {"tau": [0, 0.7, 3]},
        {"n": [3, 0, 1, 6]},
        {"tau": [0.5, 2], "n": [1, 4]},
        {"w": [0, 0.1], "S1": [0.1, 0.3]},
        {"sequence.1.repeat": [2, 5], "sequence.0.axis": [0, 1]},
        {"time.stop": [0.5, 3, 20], "tau": [1, 2]},
        {"time.start": [-5, 2]},
    ],
)
def test_a_scan_equals_its_traces(width, axes):
    parameters = {"tau": 1.5, "n": 2, "w": 0.02}
    case = Case(parameters=parameters, S1=0.2, relaxation=RATES, sequence=echo(width), scan=axes)
    result = scan(case, compare="full")
    assert result.ode.agrees and not result.status.any()
    for index in np.ndindex(result.final_P.shape):
        point = {name: float(x[i]) for (name, x), i in zip(result.axes.items(), index, strict=True)}
        trace = solve(replace(case.at(**point), scan=None))
        assert distance(result.final_bloch[index], trace.battery.bloch[-1]) < 1e-12
        assert result.max_delta_E[index] == pytest.approx(trace.battery.peak_energy, abs=1e-11)


def test_an_index_counts_from_zero():
    inner = {"repeat": "k + 1", "index": "m", "steps": [{"wait": "0.1*m", "detuning": "k"}]}
    pulse = {"angle": "1/(n - k)", "axis": "k", "duration": 0.2}
    sequence = [{"repeat": "n", "index": "k", "steps": [inner, pulse]}]
    result = scan(
        Case(parameters={"n": 1}, S1=0.3, sequence=sequence, scan={"n": [1, 4, 2]}), compare="full"
    )
    for n, P in zip([1, 4, 2], result.final_P, strict=True):
        by_hand = [
            step
            for k in range(n)
            for step in (
                *({"wait": 0.1 * j, "detuning": k} for j in range(k + 1)),
                {"angle": 1 / (n - k), "axis": k, "duration": 0.2},
            )
        ]
        assert pytest.approx(abs(product(by_hand, S1=0.3)[1, 0]) ** 2, abs=1e-13) == P
    assert result.ode.agrees


def test_the_stored_case_keeps_its_links_and_its_open_end():
    case = Case(parameters={"tau": 1.5, "n": 2}, sequence=echo(0.1), time={"points": 3})
    again = Case.read(case.plain())
    assert again == case and again.stop == pytest.approx(3.6)
    assert replace(again, parameters={"tau": 2, "n": 5}).stop == pytest.approx(11.2)


@pytest.mark.parametrize("loss", [{}, {"decay": 1e-3}, {"relaxation": {"T1": 900, "T2": 700}}])
@pytest.mark.parametrize("width", [0, 0.05])
def test_powers_of_a_repeat_equal_the_walk(monkeypatch, loss, width):
    inner = {"repeat": 2, "steps": [*echo(width), {"angle": 0.3, "duration": 0.5}]}
    level = [{"amplitude": 0.01}]
    case = Case(
        parameters={"tau": 0.2, "n": 150},
        **LEVELS | loss,
        level=level,
        sequence=[inner],
        time={"start": 1, "stop": 151, "points": 31},
    )
    walk = solve(case)
    monkeypatch.setattr(blocks, "WORTH_WALKING", 0)
    powers = solve(case, compare="full")
    assert len(powers.notes) == 1 and not walk.notes and powers.ode.agrees
    maps = [r.U if r.channel is None else r.channel for r in (walk, powers)]
    assert distance(*maps) < walk.error_estimate + powers.error_estimate < 1e-9
    assert powers.battery.peak_energy == pytest.approx(walk.battery.peak_energy, abs=1e-10)


def test_a_million_repeats():
    body = [{"angle": 1e-6, "duration": 0.25}, {"wait": 0.75}]
    keys = {"parameters": {"n": 1e6}, "S1": 0, "sequence": [{"repeat": "n", "steps": body}]}
    result = solve(Case(**keys, time={"points": 11}), compare="auto")
    assert distance(result.P, np.sin(result.t / 2e6) ** 2) < result.error_estimate < 1e-7
    assert result.ode.agrees
    counts = np.array([1e9, 3, 1e6, 0, 5000])
    points = scan(Case(**keys, scan={"n": counts}), compare="full")
    assert (abs(points.final_P - np.sin(counts / 2e6) ** 2) <= points.error).all()
    assert points.max_P == pytest.approx(np.sin(np.minimum(counts / 2e6, np.pi / 2)) ** 2, abs=1e-6)
    assert points.ode.agrees


def test_repeats_under_a_carrier_are_the_same_only_if_it_makes_whole_cycles(monkeypatch):
    def case(frequency, count):
        body = [{"angle": 0.01, "duration": 0.5, "frequency": frequency}, {"wait": 0.5}]
        return Case(S1=12.5, sequence=[{"wait": 0.3}, {"repeat": count, "steps": body}])

    walk = solve(case("4*pi", 400))
    with pytest.raises(InputError, match="whole cycles"):
        case(12.5, 10**6)
    monkeypatch.setattr(blocks, "WORTH_WALKING", 0)
    powers = solve(case("4*pi", 400), compare="auto")
    assert powers.notes and not solve(case(12.5, 400)).notes and powers.ode.agrees
    assert distance(powers.U, walk.U) < powers.error_estimate + walk.error_estimate < 1e-9


def test_the_estimate_covers_a_carrier_that_misses_whole_cycles_by_a_rounding():
    frequency, count = 20 * np.pi * (1 + 3e-15), 2**13
    pulse = {"angle": 2**-10, "duration": 1, "frequency": frequency, "rotating": True}
    result = solve(Case(S1=frequency, sequence=[{"repeat": count, "steps": [pulse]}]))
    exact = -1j * np.sin(4) * np.exp(-1j * frequency * count)
    assert 1e-10 < abs(result.U[-1, 1, 0] - exact) < result.error_estimate < 1e-7


def test_an_echo_undoes_static_noise_and_a_wait_does_not():
    half, noise = {"angle": "pi/2", "duration": 0}, {"spectrum": "quasi-static", "sigma": 0.3}
    Z = [[-1.2], [0.4], [2.0]]
    for middle, P in ((0, np.cos(0.3 * 3 * np.ravel(Z)) ** 2), ("pi", np.zeros(3))):
        sequence = [half, {"wait": 3}, {"angle": middle, "duration": 0}, {"wait": 3}, half]
        case = Case(S1=0, sequence=sequence, noise=noise | {"Z": Z})
        result = solve(case, compare="full")
        assert distance(result.P[:, -1], P) < 1e-12 and result.ode.agrees
        points = scan(replace(case, scan={"S0": [0, 1e-20]}), compare="full")
        assert distance(points.final_P, P.mean()) < 1e-12 and points.ode.agrees


def test_an_ideal_pulse_asks_for_no_modes():
    def modes(width):
        pulses = [{"angle": "pi/2", "duration": width}, {"wait": 3}, {"angle": 1, "duration": 0.1}]
        result = solve(Case(S1=0.1, noise={"gamma": 0.1, "seed": 3}, sequence=pulses))
        assert not result.warnings
        return result.Z.shape[1]

    assert modes(0) < 2 * modes(0.1)


@pytest.mark.parametrize("wait", [1.1, 0.7, 1 / 3])
def test_a_long_train_may_end_in_an_ideal_pulse(wait):
    half, flip = {"angle": "pi/2", "duration": 0}, {"angle": "pi", "axis": "y", "duration": 0}
    train = {"repeat": 3000, "steps": [{"wait": wait}, flip, {"wait": wait}]}
    result = solve(Case(S1=0.3, sequence=[half, train, half]), compare="auto")
    assert result.ode.agrees and result.P[-1] == pytest.approx(1, abs=1e-10)


def test_a_mean_that_an_ideal_pulse_raises_at_the_start_has_no_finite_power():
    steps = [{"angle": "pi/2", "duration": 0}, {"wait": 3}]
    noise = {"spectrum": "static", "sigma": 0.1, "realizations": 20, "seed": 1}
    battery = solve(Case(sequence=steps, noise=noise)).battery
    assert battery.peak_energy == pytest.approx(0.5, abs=1e-14)
    assert (battery.peak_time, battery.charging_power) == (0, np.inf)


@pytest.mark.parametrize("start", [0, 100.1])
def test_ideal_pulses_alone_take_no_time(start):
    sequence = [{"repeat": "n", "steps": [{"angle": 1, "duration": 0}]}]
    keys = {"parameters": {"n": 21}, "sequence": sequence, "time": {"start": start}}
    result = solve(Case(**keys), compare="full")
    assert abs(result.P[1:] - np.sin(10.5) ** 2).max() < result.error_estimate + 1e-15 < 1e-9
    assert result.ode.agrees and result.battery.charging_power == np.inf
    points = scan(Case(**keys, initial=[0.6, 0.8], scan={"n": [0, 2]}), compare="full")
    assert distance(points.final_bloch[0], [0.96, 0, -0.28]) < points.error[0] < 1e-9
    assert points.ode.agrees


def test_a_wait_may_miss_zero_by_rounding():
    keys = {"parameters": {"T": 0.3, "w": 0.1}, "S1": 0}
    sequence = [{"angle": 1, "duration": "w"}, {"wait": "T - 3*w"}]
    assert solve(Case(**keys, sequence=sequence), compare="full").ode.agrees
    points = scan(Case(**keys, sequence=sequence, scan={"T": [0.3, 1]}))
    assert points.final_P == pytest.approx(np.sin(0.5) ** 2, abs=1e-14)


@pytest.mark.parametrize(
    ("wait", "T", "is_valid"),
    [
        ("T*1e-12 - 0.5001", 5e11, False),
        ("1/T - 2.1e-12", 5e11, False),
        ("0.3 - 3*T*1e9", 1e-10 + 2e-26, True),
        ("(0.3 - 3*T)/1e-9", 0.1, True),
    ],
)
def test_the_rounding_of_a_wait_is_that_of_its_terms(wait, T, is_valid):
    keys = {"parameters": {"T": T}, "sequence": [{"angle": 1, "duration": 1}, {"wait": wait}]}
    if is_valid:
        assert solve(Case(**keys, S1=0)).P[-1] == pytest.approx(np.sin(0.5) ** 2)
    else:
        with pytest.raises(InputError, match=r"sequence\.1\.wait"):
            Case(**keys)


def test_repeats_of_repeats_are_one():
    steps = [{"angle": 1e-9, "duration": 1}]
    for _ in range(3):
        steps = [{"repeat": 1000, "steps": steps}]
    result = solve(Case(S1=0, sequence=steps), compare="auto")
    assert abs(result.P[-1] - np.sin(0.5) ** 2) < result.error_estimate < 1e-4
    assert result.ode.agrees


def nested(depth):
    return [{"repeat": 1, "steps": nested(depth - 1)}] if depth else [{"wait": 1}]


PULSE = {"angle": 1, "duration": 1}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sequence": [{"angle": 1}]}, "sequence.0.duration: is missing"),
        ({"sequence": [{"duration": 1}]}, "sequence.0.angle: is missing"),
        ({"sequence": [PULSE | {"amplitude": 1}]}, "both set the height"),
        ({"sequence": [PULSE | {"axis": "y", "phase": 0}]}, "sequence.0.phase: and 'axis'"),
        ({"sequence": [PULSE | {"axis": "z"}]}, "'detuning'"),
        ({"sequence": [PULSE | {"start": 1}]}, "sequence.0.start"),
        ({"sequence": [PULSE | {"shape": "gaussian"}]}, "sequence.0.sigma: is missing"),
        ({"sequence": [PULSE | {"shape": "ramp"}]}, "sequence.0.angle: .* integral is 0"),
        ({"sequence": [PULSE | {"wait": 1}]}, "a step of its own"),
        ({"sequence": [{"wait": 1e3}, {"area": 1, "duration": 1e-14}]}, "1.duration: is too short"),
        ({"sequence": [{"wait": -1}]}, "sequence.0.wait: must be 0 or more"),
        ({"sequence": [{"repeat": 2.5, "steps": [PULSE]}]}, "sequence.0.repeat: .* whole"),
        ({"sequence": [{"repeat": 2}]}, "sequence.0.steps: is missing"),
        ({"sequence": nested(6)}, "nests more than 5"),
        (
            {"sequence": [{"repeat": 4, "index": "k", "steps": [{"wait": "2 - k"}]}]},
            "sequence.0.steps.0.wait: at k = 3, must be 0 or more",
        ),
        (
            {"sequence": [{"repeat": 10**9, "index": "k", "steps": [{"wait": "k"}]}]},
            "the limit is 100,000",
        ),
        (
            {"sequence": [{"repeat": 10**6, "steps": [PULSE]}], "noise": {"gamma": 0.1}},
            "with 'noise' it is not",
        ),
        (
            {"parameters": {"a": 1}, "sequence": [{"wait": "sin(a)"}], "scan": {"a": "1:7:7"}},
            "at a = 4 in the scan, must be 0 or more",
        ),
        (
            {"parameters": {"tau": 1, "n": 1}, "sequence": echo(0), "scan": {"n": "1:4:3"}},
            "at n = 2.5 in the scan, must be a whole number",
        ),
        ({"sequence": nested(1), "scan": {"sequence.0.repeat": "1:4:3"}}, "holds 2.5"),
        (
            {"parameters": {"k": 1}, "sequence": [nested(1)[0] | {"index": "k"}]},
            "already a name",
        ),
        ({"sequence": [PULSE], "approximations": ["rwa"]}, "does not go with a 'sequence'"),
    ],
)
def test_bad_sequences_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Case(**keys)
