"""Jumps, and rates and decay that depend on time, against independent solvers."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from qspin_cli import Case
from qspin_cli.engine import system as modes
from qspin_cli.engine.maps import applied, bloch_of, from_bloch
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import NO_TIMES, Probe, Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.model.envelopes import Gaussian, Ramp, Square
from qspin_cli.model.generator import Generator, Loss, Rates
from qspin_cli.model.wave import Wave
from qspin_cli.noise.realizations import Realizations

from support.jumps import LOWER, RAISE, X, Y, Z, random_generator, true_maps
from support.oracles import needs_long_double
from support.results import distance

DENSE = ((0.3, 1), (0.5j, -0.2))
NO_RATES = Rates()


def with_losses(*losses, relaxation=NO_RATES, **keys):
    return replace(Case(**keys, time=[1]).generator(), relaxation=relaxation, losses=losses)


def swept(generator, times, tolerance=1e-12):
    system, times = compile_system(generator), np.array(times, float)
    panels = plan(system, times[0], times[-1], tolerance)
    return sweep(system, panels, times[:, None], (), Wanted(maps=None))


# The generator, the Bloch vector at 0 and the end of the run. Then x, y and z after each quarter of
# it, from SciPy's DOP853 on the density matrix at rtol 1e-13, which is good to about 1e-11.
REFERENCES = {
    "bit flips": (
        with_losses(Loss(Wave(0.05), X), S1=0.3, g=0.4, omega=0.5),
        [0, 0, 1],
        30,
        [
            [-0.5322951083836, 0.0042514871794, 0.0667157691694, 0.0634080707837],
            [0.3387647104936, -0.2766551226435, 0.0739417759622, -0.1067305580818],
            [-0.2970683803247, 0.2558711976642, -0.1645230493113, 0.0633863301634],
        ],
    ),
    "squeezed": (
        with_losses(
            Loss(Wave(0.05), ((0, 1.5), (1.1 + 0.4j, 0))),
            Loss(Wave(0.02), ((1, 0.5), (0, -1))),
            g=0.1,
        ),
        [0.6, 0, -0.7],
        25,
        [
            [0.2011601477711, 0.0451580418678, -0.0170315950533, -0.0422039591083],
            [-0.0026179336652, 0.0019262115408, 0.0065331168964, 0.009722770794],
            [-0.0223736044749, 0.1855600526832, 0.2486674700967, 0.2675186276339],
        ],
    ),
    "moving rate": (
        with_losses(
            Loss(Wave(0.06), LOWER),
            Loss(Wave(0.05, 0.7), LOWER),
            Loss(Wave(0.001, envelope=Ramp(0.0)), Z),
            g=0.2,
            omega=1.05,
        ),
        [0, 0, 1],
        40,
        [
            [0.5537759247281, -0.176344722568, 0.0839848717691, 0.2594443391765],
            [0.6080040352146, -0.1820793247803, -0.2139261876399, 0.2590809974415],
            [-0.0349693155575, -0.0318513630294, 0.3323048566825, 0.138188385982],
        ],
    ),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_traces(kernel, name):
    generator, initial, stop, expected = REFERENCES[name]
    maps = swept(generator, np.linspace(0, stop, 5)).maps[0, 1:].transpose(1, 2, 0)
    found = bloch_of(applied(maps, from_bloch(np.array([1, *initial]))))
    assert distance(found, [[1] * 4, *expected]) < 1e-10


@cache  # for all the kernels
def random_run(seed):
    generator, stop = random_generator(np.random.default_rng(seed), pure=seed % 4 == 0)
    times = np.linspace(0, stop, 7)
    return generator, times, true_maps(generator, times)


@needs_long_double
@pytest.mark.parametrize("tolerance", [1e-5, 1e-10, 1e-14])
def test_the_estimate_bounds_the_error_and_meets_the_tolerance(kernel, tolerance):
    for seed in range(32):
        generator, times, expected = random_run(seed)
        found = swept(generator, times, tolerance)
        assert distance(found.maps[0], expected) < found.error[0] < max(tolerance, 1e-12), seed
        assert distance(found.maps[0, -1], expected[-1]) < found.end_error[0], seed


@pytest.mark.parametrize(
    ("losses", "mode"),
    [
        (
            [Loss(Wave(0.1), ((0, 2j), (0, 0))), Loss(Wave(0.2), RAISE), Loss(Wave(0.1), Z)],
            modes.BLOCH,
        ),
        ([Loss(Wave(0.1), X), Loss(Wave(0.1), Y), Loss(Wave(0.05), None)], modes.BLOCH),
        ([Loss(Wave(0.1), X)], modes.GENERAL),
        ([Loss(Wave(0.1), ((1, 0), (0, 1j)))], modes.GENERAL),  # it shifts the splitting
        ([Loss(Wave(0.1), LOWER), Loss(Wave(0.1, 1.0), LOWER)], modes.GENERAL),
        ([Loss(Wave(0.1), None)], modes.LOSSY),
        ([Loss(Wave(0.1), None), Loss(Wave(0.1, 1.0), None)], modes.LOSSY),
    ],
)
def test_the_fastest_mode_is_chosen(losses, mode):
    rates = None if mode == modes.LOSSY else Rates(0.01, 0.02, 0.03)
    generator = with_losses(*losses, relaxation=rates, S0=0.4, g=0.3, omega=0.7)
    assert compile_system(generator).mode == mode
    assert distance(swept(generator, [0, 3]).maps[0], true_maps(generator, [0, 3])) < 1e-12


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("operator", [DENSE, None])
def test_a_formula_and_a_table_equal_the_shapes_that_they_spell(kernel, operator, noisy):
    """Noise on the coupling takes the first slot among the sampled terms, which they must keep."""
    spelt = [
        {"shape": "formula", "expression": "0.2*exp(-(t - 4)**2/2)"},
        {"shape": "table", "samples": [[0, 0], [9, 0.09]]},
    ]
    shapes = Wave(0.2, envelope=Gaussian(4.0, 1.0)), Wave(0.01, envelope=Ramp(0.0))
    noise = [{"gamma": 0.1, "modes": 5}, {"gamma": 0.1, "modes": 5, "acts_on": "amplitude"}]
    case = Case(g=0.3, omega=1, level=spelt, time=[8], **({"noise": noise} if noisy else {}))
    driven = case.generator()
    if noisy:
        driven = Realizations(case).generator(np.random.default_rng(0).normal(size=(3, 10)))
    driven = replace(driven, relaxation=operator and Rates())
    found, expected = (
        swept(replace(driven, losses=tuple(Loss(rate, operator) for rate in rates)), [0, 3, 8]).maps
        for rates in (case.generator().level, shapes)
    )
    assert distance(found, expected) < 2e-12
    assert distance(found, swept(driven, [0, 3, 8]).maps) > 0.1


def test_each_member_of_a_batch_is_as_if_alone(kernel):
    """The first has no loss at all, and the second's jump does not mix."""

    def generator(entry, rate, stop):
        switched = Loss(Wave(rate, envelope=Square(1.0, stop)), ((0, 1), (entry, 0)))
        return with_losses(switched, Loss(Wave(rate), ((entry, 1), (0, 0))), g=0.2, omega=1)

    members = np.array([[0.5, 0, 0.3j, 2, 1], [0, 0.1, 0.02, 1.5, 1e-9], [2, 9, 1.5, 4, 7]])
    batch = swept(generator(members[0], *members[1:].real), [0, 3, 8]).maps
    for maps, (entry, rate, stop) in zip(batch, members.T.tolist(), strict=True):
        assert distance(maps, swept(generator(entry, rate.real, stop.real), [0, 3, 8]).maps) < 2e-12


def test_loss_alone_can_make_a_peak(kernel):
    """A jump that mixes makes ρ11 oscillate without any coupling."""
    system = compile_system(with_losses(Loss(Wave(0.1), ((1, 0.5), (0, -1))), g=0))
    state, panels = from_bloch(np.array([1, -1, 0, 0])), plan(system, 0.0, 20.0, 1e-12)
    probes = [Probe(state), Probe(state, (1.0, 0.0))]
    found = sweep(system, panels, NO_TIMES, probes, Wanted())
    dense = sweep(system, panels, np.linspace(0, 20, 8001)[:, None], probes, Wanted(values=None))
    assert ((found.peak_times > 0.1) & (found.peak_times < 19)).any()
    assert found.peaks == pytest.approx(dense.values.max(axis=2), abs=1e-7)


@pytest.mark.parametrize("operator", [LOWER, None])
def test_an_idle_wait_does_not_follow_the_splitting(kernel, operator):
    """1e9 radians, under a rate that does not mix. ρ11 falls as exp(−∫rate), or twice as fast."""
    rate = Loss(Wave(2e-6, envelope=Ramp(0.0)), operator)
    generator = Generator(0.0, 1e6, relaxation=operator and Rates(), losses=(rate,))
    assert plan(compile_system(generator), 0.0, 1e3, 1e-12).panels < 5
    found = swept(generator, [0, 500, 1e3]).maps[0, :, :, 1]
    upper = found[:, 0].imag if operator else abs(found[:, 1])
    assert distance(upper, np.exp([0, -0.25, -1])) < 1e-13


def test_no_loss_passes_in_an_ideal_pulse(kernel):
    turn = [{"wait": 1}, {"angle": "7*pi/2", "duration": 0}]
    generator = with_losses(Loss(Wave(0.5, envelope=Ramp(0.0)), Z), S1=0, sequence=turn)
    found = swept(generator, [0, 1])
    bloch = bloch_of(found.maps[0, 1, :, 0])
    assert distance(abs(bloch), [1, 0, 1, 0]) < found.error[0] < 1e-12


def test_strong_loss_neither_overflows_nor_loses_digits(kernel):
    generator = with_losses(Loss(Wave(300.0), DENSE), g=0.3)
    found, step = swept(generator, [0, 5]), true_maps(generator, [0, 1e-3])[1].astype(complex)
    rows = np.stack([step.real, step.imag], axis=1).reshape(4, 4)
    values, vectors = np.linalg.eig(rows)
    steady = vectors[:, abs(values).argmax()].real
    steady /= steady[:2].sum()
    assert distance(found.maps[0, 1, :, 0], steady[::2] + 1j * steady[1::2]) < 1e-13
    assert found.error[0] < 1e-10


def test_the_fastest_rate_covers_the_rates_that_depend_on_time():
    tones = Loss(Wave(0.3), X), Loss(Wave(0.2, 1.0), X)
    system = compile_system(with_losses(*tones, Loss(Wave(0.01, envelope=Ramp(0.0)), LOWER), g=0))
    assert system.fastest_rate == pytest.approx(2 * 0.5)
    assert system.fastest_rate_during(0.0, 50.0) == pytest.approx(2 * 0.5 + 0.5)
