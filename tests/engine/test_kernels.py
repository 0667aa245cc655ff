"""The compiled kernels against the NumPy one, and the halving of panels on all of them.

.ci/kernel runs this file and test_calls.py under the sanitizers too.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from qspin_cli import Case
from qspin_cli.engine import sweep as sweeping
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import NO_TIMES, Wanted, follow_again, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.maths import chebyshev, gauss
from qspin_cli.model.generator import Rates
from qspin_cli.noise.realizations import Realizations

from support.kernels import DRIVES, LOSSES, STOP, arguments, compiled, hamiltonian, swept_on
from support.results import distance

pytestmark = pytest.mark.parametrize("loss", LOSSES)

OUTPUTS = ["maps", "values", "peaks", "integrals", "moments", "sums", "curves", "history"]


def assert_alike(found, expected, within=2e-12, timed=True):
    """The third probe looks for no peak.

    A peak's time has half the digits of its height, and none in the flat wake of a pulse.
    """

    def parts(swept):
        history = swept.history[:2] if swept.history.size else np.empty((0, 2))
        values = {name: getattr(swept, name) for name in (*OUTPUTS, "flows")}
        values |= {"peaks": swept.peaks[:2], "history": history[..., 0]}
        return values | {"peak times": swept.peak_times[:2], "history's times": history[..., 1]}

    for (name, a), b in zip(parts(found).items(), parts(expected).values(), strict=True):
        if timed or "times" not in name:
            allowed = 1e-6 if "times" in name else within
            np.testing.assert_allclose(a, b, allowed, allowed, equal_nan=False, err_msg=name)


@compiled
@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("members", [1, 3, 9])
def test_every_output(name, loss, drive, members):
    asked = arguments(drive, loss, members)
    found, expected = swept_on(name, *asked), swept_on("numpy", *asked)
    assert all(np.any(getattr(expected, output)) for output in OUTPUTS)
    assert_alike(found, expected, timed=drive != "pulses")
    assert found.error == pytest.approx(expected.error, rel=3, abs=1e-12)
    assert found.flow_error == pytest.approx(expected.flow_error, rel=3, abs=1e-11)


@compiled
@pytest.mark.parametrize("drive", ["chirp", "tables"])
def test_members_that_differ_only_in_their_noise(name, loss, drive):
    """The C finds their drive and their output times once, and keeps the first few times."""
    *_, probes, wanted = arguments(drive, loss, 27, points=2)
    case = Case(**DRIVES[drive][0], noise={"gamma": 0.2, "modes": 9}, time=[5])
    Z = np.random.default_rng(0).normal(size=(27, 9))
    system = compile_system(replace(Realizations(case).generator(Z), **LOSSES[loss]))
    times = np.append(np.linspace(2, 2.1, 12), [3, 5])[:, None]
    wanted = wanted._replace(history=False, ideal=None, flows=())
    asked = system, plan(system, 0.0, 5.0, 1e-13), times, probes, wanted
    assert_alike(swept_on(name, *asked), swept_on("numpy", *asked))


@compiled
@pytest.mark.parametrize("members", [2, 5, 8, 17])
def test_members_with_spans_and_times_of_their_own(name, loss, members):
    """The first has no time at all, and only some are kept."""
    system, _, _, probes, _ = arguments("pulses", loss, members)
    probes = [probe._replace(curve=False) for probe in probes]
    start, stop = np.linspace(3, -1, members), np.linspace(3, STOP, members)
    asked = (
        *(system, plan(system, start, stop, 1e-13), np.linspace(start, stop, members + 1)),
        probes,
        Wanted(maps=members - 1, values=1, statistics=True, integrals=True),
    )
    found = swept_on(name, *asked)
    assert_alike(found, swept_on("numpy", *asked), timed=False)
    for probe in range(2):
        then = swept_on("numpy", *asked[:2], found.peak_times[[probe]], probes, Wanted(values=None))
        assert then.values[probe, :, 0] == pytest.approx(found.peaks[probe], rel=2 * sweeping.TIE)


@compiled
@pytest.mark.parametrize("panels_at_once", [1, 2, 3, 7])
def test_calls_of_any_length(name, loss, panels_at_once, monkeypatch):
    asked = arguments("noise", loss, 1, stop=60.0)
    expected = swept_on("numpy", *asked)
    monkeypatch.setattr(sweeping, "_BLOCK_WITH_VALUES", panels_at_once)
    assert_alike(swept_on(name, *asked), expected)


@compiled
@pytest.mark.parametrize("nodes", [8, 16, 24])
def test_every_number_of_nodes(name, loss, nodes):
    system, panels, *rest = arguments("tones", loss, 1, points=100)
    asked = system, panels._replace(rule=gauss.rule(nodes)), *rest
    assert_alike(swept_on(name, *asked), swept_on("numpy", *asked))


@compiled
@pytest.mark.parametrize("factor", [1e-6, 0.1, 0.3])
def test_weak_loss(name, loss, factor, monkeypatch):
    """The C has a short cut for it, and these factors are on both sides of its limit."""
    weak = LOSSES[loss] | {"decay": LOSSES[loss].get("decay", 0.0) * factor}
    if "relaxation" in weak:
        weak["relaxation"] = Rates(*(rate * factor for rate in weak["relaxation"]))
    monkeypatch.setitem(LOSSES, loss, weak)
    asked = arguments("tones", loss, 3)
    assert_alike(swept_on(name, *asked), swept_on("numpy", *asked), 1e-13)


@compiled
def test_no_times_or_no_probes(name, loss):
    system, panels, times, probes, _ = arguments("tones", loss, 3)
    for rest in ((NO_TIMES, probes), (times, ()), (NO_TIMES, ())):
        asked = system, panels, *rest, Wanted(maps=None, values=None)
        assert_alike(swept_on(name, *asked), swept_on("numpy", *asked))


@compiled
@pytest.mark.parametrize("members", [1, 9])
@pytest.mark.parametrize("length", [0, 0.5])
def test_waits_and_ideal_pulses(name, loss, members, length):
    """The C has closed forms for them, and the noise is given only where something couples.

    The NumPy kernel sums the series, on a plan that gives it the noise on all nodes.
    """
    *_, probes, wanted = arguments("tones", loss, members)
    steps = [
        {"angle": 1.2, "duration": 0, "phase": 0.4},
        {"wait": 3},
        {"angle": -7, "duration": 0, "frequency": 1.1},
        {"wait": 2},
        {"angle": 2, "duration": length},
        {"wait": 4},
    ]
    case = Case(S0=0.1, e0=0.9, omega0=0.45, noise={"gamma": 0.2, "modes": 9}, sequence=steps)
    if members > 1:
        case = case.at(**{"sequence.0.angle": np.linspace(0, 4, members)})
    Z = np.random.default_rng(0).normal(size=(members, 9))
    system = compile_system(replace(Realizations(case).generator(Z), **LOSSES[loss]))
    times = np.array([[0], [1], [3], [5.2], [7], [9]])
    panels = plan(system, 0.0, 9.0, 1e-13, cuts=times[:, 0])
    rest = times, probes, wanted._replace(integrals=False, flows=())
    found = swept_on(name, system, panels, *rest)
    expected = swept_on("numpy", system, panels._replace(only_turns=False, coherences=True), *rest)
    assert_alike(found._replace(integrals=expected.integrals), expected, timed=False)


def coarsened(panels, factor):
    counts = np.ceil(panels.counts / factor)
    return panels._replace(counts=counts, firsts=np.append(0, counts.max(axis=1).cumsum()))


@pytest.mark.parametrize(
    ("drive", "members", "panels_at_once"),
    [("tones", 1, 1000), ("noise", 9, 2), ("noise", 3, 1000)],
)
def test_failed_panels_are_halved(kernel, loss, drive, members, panels_at_once, monkeypatch):
    """What a failed call has added to the totals is taken back, and curves keep their panels."""
    system, panels, times, probes, wanted = arguments(drive, loss, members, 40.0, points=2)
    times, wanted = np.linspace(0, 40, 23)[:, None], wanted._replace(history=False, ideal=None)
    expected = sweep(system, panels, times, probes, wanted)
    wide = coarsened(panels, 4 if panels.flows else 3)  # a plan for flows has more to spare
    for block in ("_BLOCK_WITH_VALUES", "_BLOCK_IN_NUMPY", "_BLOCK_WITH_BATHS"):
        monkeypatch.setattr(sweeping, block, panels_at_once * members)
    found = sweep(system, wide, times, probes, wanted)
    assert_alike(found._replace(curves=expected.curves), expected, 1e-11)
    assert found.error.max() < 1e-11

    edges, last = wide.edges(), sum(probe.curve for probe in probes) - 1
    nodes = chebyshev.rule(found.curves.shape[3]).nodes[:, None]
    on_curves = (edges[:-1, None] + np.diff(edges, axis=0)[:, None] * nodes).reshape(-1, 1)
    values = sweep(system, panels, on_curves, probes, Wanted(values=None)).values[last]
    sums = values.reshape(wanted.groups, -1, len(on_curves)).sum(axis=1)
    assert distance(found.curves[last].reshape(sums.shape), sums) < 1e-10

    monkeypatch.setattr(sweeping, "_MOST_HALVINGS", 0)
    kept = sweep(system, wide, times, probes, wanted)
    least = 0 if loss == "baths" else 1e-11  # a bath's knots alone keep the panels narrow
    assert least < distance(kept.maps, expected.maps) < kept.error.max()


@pytest.mark.parametrize(
    ("drive", "members", "widening"), [("tones", 1, 1), ("pulses", 9, 1), ("noise", 3, 2.5)]
)
def test_following_again_is_as_good_as_a_sweep(kernel, loss, drive, members, widening, monkeypatch):
    """Through the records of several calls, halved panels among them."""
    system, panels, times, probes, _ = arguments(drive, loss, members, 40.0, points=2)
    probes = [sweeping.Probe(probes[1].state, (0.0, sign)) for sign in (1.0, -1.0)]
    expected = swept_on("numpy", system, panels, NO_TIMES, probes, Wanted(integrals=True))
    for block in ("_BLOCK", "_BLOCK_WITH_VALUES", "_BLOCK_WITH_BATHS"):
        monkeypatch.setattr(sweeping, block, 3 * members)
    wide = coarsened(panels, widening)
    first = sweep(system, wide, times, (), Wanted(records=True))
    assert first.records is None if kernel == "numpy" else len(first.records) > 1
    peaks, integrals = follow_again(system, wide, first, probes)
    assert distance(peaks, expected.peaks) < 1e-11
    assert distance(integrals, expected.integrals) < 1e-11
    monkeypatch.setattr(sweeping, "_MOST_RECORDED", 1)
    assert sweep(system, wide, times, (), Wanted(records=True)).records is None


@cache  # for all the kernels
def single_panels(loss):
    """Random systems, each with a span's fine plan and the same span as one panel."""
    rng, found = np.random.default_rng(0), []
    for _ in range(120):
        system = compile_system(hamiltonian(rng.choice(["tones", "chirp"]), loss, 1, rng))
        start = rng.uniform(0, 4)
        fine = plan(system, start, start + rng.uniform(0.5, 8), 1e-15)
        rule = gauss.rule(rng.choice([8, 16, 24]))
        found.append((system, fine, coarsened(fine, 1e9)._replace(rule=rule, resolution=0.0)))
    return found


def test_the_end_of_a_panel_is_as_good_as_END_ERROR_says(kernel, loss, monkeypatch):
    """Single panels, of any width that leaves their inside wrong by 1e-7 to 1e-3.

    Their ends are held against many narrow panels. The estimate must cover the error there, and
    be far below that of the inside.
    """
    monkeypatch.setattr(sweeping, "_MOST_HALVINGS", 0)
    shares = []
    for system, fine, one in single_panels(loss):
        asked = fine.knots[-1:], (), Wanted(maps=1)
        found = sweep(system, one, *asked)
        if 1e-7 < found.error[0] < 1e-3:
            error = distance(found.maps, sweep(system, fine, *asked).maps)
            assert error < found.end_error[0]
            shares.append(found.end_error[0] / found.error[0])
    assert len(shares) > 15 and np.median(shares) < 0.01
