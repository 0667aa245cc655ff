"""Heat and work in the kernel's pass, and through products and powers of maps."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from qspin_cli import Case
from qspin_cli.engine.maps import on_density
from qspin_cli.engine.sweep import Probe, Wanted, unreported
from qspin_cli.evolution import Flow, Periods, Repeats, Walk, Windows, evolve
from qspin_cli.evolution import walk as walking
from qspin_cli.model.generator import Generator, Rates
from qspin_cli.model.wave import Wave
from qspin_cli.noise.realizations import Realizations

from support.jumps import random_generator, true_flows
from support.oracles import needs_long_double
from support.results import distance

# Cases, and what has flowed after each quarter of their time. The values are from SciPy's DOP853 on
# the density matrix at rtol 1e-13, with the work as ∫Tr ρḢ, and are good to about 1e-11.
REFERENCES = {
    "moving-rate": (
        {
            "coupling": [{"amplitude": 0.2, "frequency": 1.05}],
            "time": {"stop": 40, "points": 5},
            "relaxation": {
                "jumps": [
                    {
                        "operator": "lower",
                        "rate": [{"amplitude": 0.06}, {"amplitude": 0.05, "frequency": 0.7}],
                    },
                    {"operator": "z", "rate": [{"shape": "ramp", "amplitude": 0.001}]},
                ]
            },
        },
        {
            "heat.relaxation": [-0.165210196438, -0.5524806463, -0.807173696914, -1.032219748102],
            "work.coupling.0": [0.630026673808, 1.087724160702, 1.15775891446, 1.442370769965],
        },
    ),
    "two-tones": (
        {
            "S1": 0.8,
            "level": [{"amplitude": 2, "frequency": 0.3}, {"amplitude": 2, "frequency": 0.485}],
            "coupling": [
                {"amplitude": 1, "frequency": 0.3, "phase": -1.5707963267948966},
                {"amplitude": 0.7, "frequency": 0.485, "rotating": True},
            ],
            "initial": "ground",
            "time": {"stop": 60, "points": 5},
        },
        {
            "work.level.0": [-1.805238816434, -2.991583935767, -1.194475787099, -1.594556870374],
            "work.level.1": [1.278419671795, 1.223045674379, 0.390981239367, 1.191794235307],
            "work.coupling.0": [0.025176087177, -0.956655903314, -0.935530811674, -1.309460530684],
            "work.coupling.1": [1.29970054532, 1.867467672461, 1.375661780784, 2.389695261803],
        },
    ),
    "sweep-bath": (
        {
            "S1": 0,
            "level": [{"shape": "ramp", "amplitude": 0.05}],
            "coupling": [{"amplitude": 0.4}],
            "initial": {"temperature": 0.5},
            "baths": {
                "b": {"operator": "z", "strength": 0.01, "temperature": 0.5},
                "c": {"operator": "y", "strength": 0.004, "temperature": 0},
            },
            "time": {"start": -40, "stop": 40, "points": 5},
        },
        {
            "heat.b": [0.003231542885, 0.022009104762, 0.037137419094, 0.036091931941],
            "heat.c": [-0.003069196288, -0.004609011635, -0.008051500317, -0.01834529676],
            "work.level.0": [0.92563499375, 1.658535392946, 1.938682693731, 2.040057227825],
            "work.coupling.0": [0.0, 0.0, 0.0, 0.0],
        },
    ),
}


def energy(generator, times, maps, part=None):
    """The change of Tr ρH since the first time, as rows (4, time, member)."""
    H = generator.hamiltonian_at(times[:, None], part)
    weights = np.array([H.H11, H.H22, 2 * H.H12.real, 2 * H.H12.imag])
    rows = (weights[:, None] * on_density(maps)).sum(axis=0)
    return rows - rows[:, :1]


def all_flows(generator):
    return [Flow.heat(), *(Flow.of_term(part) for part in generator.parts if part != "sequence")]


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_heat_and_work(kernel, name):
    keys, expected = REFERENCES[name]
    case = Case(**keys)
    generator, times, (x, y, z) = case.generator(), case.time.values(), map(np.ravel, case.bloch())
    initial = np.ravel([1 + z, 1 - z, x, -y]) / 2
    for observable, values in expected.items():
        kind, part = observable.split(".", 1)
        flow = Flow.of_term(part) if kind == "work" else Flow.heat(part)
        flow = Flow.relaxation() if part == "relaxation" else flow
        found = Walk(generator, times[0], times[-1], 1e-12).at(times, flows=[flow])
        rows = found.flows[0]
        if kind == "work":
            rows = energy(generator, times, found.values, part) - rows
        assert distance(initial @ rows[..., 0], [0, *values]) < 2e-10, observable
        assert found.flow_error.max() < 1e-10


@cache  # for all the kernels
def random_run(seed):
    generator, stop = random_generator(np.random.default_rng(seed))
    jumps = tuple(loss for loss in generator.losses if loss.operator) * (seed % 3 == 2)
    rates = [None, Rates(*np.array([1, 0.3, 0.5]) * 10 ** -(seed % 4)), generator.relaxation]
    generator = replace(generator, decay=0.0, losses=jumps, relaxation=rates[seed % 3])
    times = np.linspace(0, stop, 7)
    return generator, times, true_flows(generator, times)


@needs_long_double
@pytest.mark.parametrize("tolerance", [1e-5, 1e-10, 1e-14])
def test_the_estimate_bounds_the_error(kernel, tolerance):
    for seed in range(18):
        generator, times, expected = random_run(seed)
        found = Walk(generator, 0.0, times[-1], tolerance).at(times, flows=all_flows(generator))
        errors = abs(found.flows[..., 0] - expected).max(axis=(1, 2))
        assert (errors <= found.flow_error[:, 0] + 1e-17).all(), seed
        assert found.flow_error.max() < 30 * max(tolerance, 1e-12), seed


def test_flows_do_not_depend_on_the_output_times(kernel):
    generator = Case(
        g=0.3, omega=0.9, e0=0.4, omega0=0.3, relaxation={"T1": 9}, time=[1]
    ).generator()
    walk, flows = Walk(generator, 0.0, 30.0, 1e-12), all_flows(generator)
    dense = walk.at(np.linspace(30, 0, 301), flows=flows).flows
    assert distance(dense[:, :, 0], walk.at(flows=flows).flows[:, :, 0]) < 1e-15
    assert not dense[:, :, -1].any()


def test_an_idle_damped_wait_is_one_panel_and_loses_no_digits(kernel):
    """1e12 lifetimes, and a member without loss. Under a constant H, heat is all of the change."""
    generator = Generator(0.5, 2.5, relaxation=Rates(np.array([0.75, 0]), np.array([0.25, 0]), 1.0))
    walk, times = Walk(generator, 0.0, 1e12, 1e-12), np.array([0, 1e-9, 1, 5, 1e12])
    found = walk.follow(times[:, None], (), Wanted(flows=[Flow.heat()]))
    assert found.plan.panels == 1
    expected = np.multiply.outer([0.5, -1.5, 0, 0], -np.expm1(-times))
    assert found.flows[0, ..., 0] == pytest.approx(expected, rel=1e-14, abs=0)
    assert not found.flows[..., 1].any()


@pytest.mark.parametrize("loss", [{}, {"relaxation": {"T1": 5, "T2": 4}}])
def test_an_ideal_pulse_moves_the_state_but_is_not_in_H(kernel, loss):
    """The constant level e0 does no work, so its flow is the change of its energy, pulses and all.

    Heat makes up the change of all the energy, but for what each pulse changes at once.
    """
    steps = [{"wait": 1}, {"angle": "7*pi/2", "duration": 0}, {"wait": 2}]
    generator = Case(e0=0.3, omega0=0, g=0.2, sequence=steps, **loss).generator()
    times, flows = (
        np.array([0, 1 - 1e-12, 1, 3]),
        [Flow.of_term("e0"), Flow.of_term("g"), Flow.heat()],
    )
    found = Walk(generator, 0.0, 3.0, 1e-12).at(times, flows=flows)
    for rows, part in zip(found.flows, ("e0", "g"), strict=False):
        assert distance(rows, energy(generator, times, found.values, part)) < 1e-12
    change, heat = np.diff([energy(generator, times, found.values), found.flows[2]], axis=2)
    assert distance(heat[:, ::2], change[:, ::2]) < 1e-12
    assert abs(heat[:, 1]).max() < 1e-11 < 0.1 < abs(change[:, 1]).max()


@pytest.mark.parametrize("acts_on", ["level", "amplitude"])
def test_heat_under_noise_is_of_the_noiseless_H(kernel, acts_on):
    """Against Gauss's rule on the maps at many times. A table makes the coupling a sampled term."""
    table = {"shape": "table", "samples": [[0, 0.1], [7, 0.5]], "frequency": 1}
    noise = {"gamma": 0.3, "modes": 5, "acts_on": acts_on}
    case = Case(g=0.2, coupling=[table], noise=noise, relaxation={"down": 0.2}, time=[6])
    generator = Realizations(case).generator(np.random.default_rng(0).normal(size=(3, 5)))
    walk, (x, weights) = Walk(generator, 0.0, 6.0, 1e-12), np.polynomial.legendre.leggauss(60)
    H, rho = (
        case.generator().hamiltonian_at(3 + 3 * x[:, None]),
        on_density(walk.at(3 + 3 * x).values),
    )
    current = 0.2 * ((H.H11 - H.H22) * rho[1] - H.H12.real * rho[2] - H.H12.imag * rho[3])
    assert distance(walk.at(flows=[Flow.heat()]).flows[0, :, 0], 3 * weights @ current) < 1e-11


LOSS = [{}, {"relaxation": {"T1": 300}}, {"baths": {"b": {"operator": "x", "strength": 0.002}}}]


def assert_as_walked(flows, error, walk, times):
    expected = walk.at(times, flows=all_flows(walk.generator))
    errors = abs(flows - expected.flows).max(axis=(1, 2))
    assert (errors <= error + expected.flow_error).all()
    assert error.max() < 1e-8 and abs(flows).max() > 0.1


@pytest.mark.parametrize("loss", LOSS)
def test_periods_carry_flows(loss):
    generator = Case(g=0.2, omega=1, e0=0.3, omega0=0.5, **loss, time=[1]).generator()
    span, times = (-3.0, 300.0, 1e-12), np.array([300, -3, -1, 0, 170.3, 12 * np.pi])
    found = Periods(generator, *span).at(times, flows=all_flows(generator))
    assert_as_walked(found.flows, found.flow_error, Walk(generator, *span), times)


@pytest.mark.parametrize("loss", LOSS)
def test_windows_carry_flows(loss, monkeypatch):
    monkeypatch.setattr(walking, "NODES_PER_WINDOW", 100)
    generator = Case(g=0.2, omega=1, e0=0.3, omega0=0.618, **loss, time=[1]).generator()
    walk, times = Walk(generator, 0.0, 200.0, 1e-12), np.array([200, 0, 33.3, 34, 120])
    windows, flows = Windows.if_long(walk), all_flows(generator)
    windows.count = 5
    parts = [windows.window(k, times, unreported, flows) for k in range(windows.count)]
    maps, own, errors = (
        [getattr(part, name)[..., 0] for part in parts]
        for name in ("values", "flows", "flow_error")
    )
    found, error = windows.joined_flows(maps, own, np.array(errors), times, 1e-12)
    assert_as_walked(found[..., None], error[:, None], walk, times)


def test_repeats_carry_flows():
    """A million repeats. The constant coupling does no work, so its flow is a change of energy."""
    cycle = [{"wait": 0.7}, {"angle": 0.4, "duration": 0}, {"wait": 0.2, "detuning": 0.5}]
    steps = [{"angle": 1, "duration": 1}, {"repeat": 10**6, "steps": cycle}, {"wait": 3}]
    case = Case(g=0.2, sequence=steps, relaxation={"T1": 50})
    generator, times = case.generator(), np.array([0, 0.5, 2.2, 500.3, 4e5, case.stop])
    evolution = evolve(generator, 0.0, case.stop, 1e-12)
    assert isinstance(evolution, Repeats)
    found = evolution.at(times, flows=[Flow.of_term("g"), Flow.heat()])
    expected = energy(generator, times, found.values, "g")
    assert distance(found.flows[0], expected) < min(found.flow_error[0, 0], 1e-8)

    few = Case(g=0.2, sequence=[steps[0], *cycle * 560], relaxation={"T1": 50}).generator()
    heat = Walk(few, 0.0, 500.3, 1e-12).at(times[:4], flows=[Flow.heat()]).flows[0]
    assert distance(found.flows[1, :, :4], heat) < 1e-9


def test_a_walk_plans_for_a_probe_of_the_coherence(kernel):
    """Without a coupling, Im ρ01 = ½·sin t."""
    walk = Walk(Generator(0.0, 1.0), 0.0, 200.0, 1e-12)
    peaks = walk.peak(Probe(np.sqrt([0.5, 0.5]), (0.0, 0.0, 0.0, 1.0)))
    assert (peaks.height.item(), peaks.time.item()) == pytest.approx((0.5, np.pi / 2))
    assert walk.plan.panels == 1


def test_what_has_no_flow_is_refused():
    noisy = Case(g=0.1, noise={"gamma": 0.1, "modes": 3}, time=[1])
    floquet = Case(
        g=0.1, baths={"b": {"operator": "x", "strength": 0.01, "basis": "floquet"}}, time=[1]
    )
    for generator, flow, words in (
        (Generator(0.0, 1.0, coupling=(Wave(0.1),), decay=0.1), Flow.heat(), "decay"),
        (Realizations(noisy).generator(np.ones((1, 3))), Flow.of_term("g"), "noise"),
        (Generator(0.0, 1.0), Flow.heat("cold"), "no bath cold"),
        (floquet.generator(), Flow.heat(), "Floquet"),
    ):
        with pytest.raises(ValueError, match=words):
            Walk(generator, 0.0, 1.0, 1e-12).at(flows=[flow])
