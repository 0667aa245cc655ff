"""Probes that keep their sign and weigh the coherence, against the maps of the same sweep."""

import numpy as np
import pytest

from qspin_cli import Case
from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.maps import applied, as_density, bloch_of
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import NO_TIMES, Probe, Wanted, follow_again, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.maths import chebyshev

from support.kernels import STOP, hamiltonian
from support.results import distance

TILTED = np.array([0.6, 0.8j])


@pytest.mark.parametrize(
    ("drive", "loss"),
    [
        ("tones", "unitary"),
        ("pulses", "unitary"),  # with stretches where nothing couples
        ("pulses", "bloch"),
        ("noise", "trace kept"),
        ("chirp", "lossy"),
        ("tables", "decay in time"),
        ("noise", "jumps"),
    ],
)
def test_a_probe_of_the_coherence(kernel, drive, loss):
    """0.3·x − 0.8·y + 0.2·z − 2, which is always negative."""
    system = compile_system(hamiltonian(drive, loss, 2, np.random.default_rng(1)))
    state = as_density(TILTED) if system.columns == 4 else TILTED
    probes = [Probe(state, (0.2, -0.2, 0.6, 1.6), -2.0, curve=True, signed=True)]
    panels = plan(system, 0.0, STOP, 1e-12, coherences=True)

    def expected_at(times):
        maps = sweep(system, plan(system, 0.0, STOP, 1e-13), times, (), Wanted(maps=None)).maps
        bloch = bloch_of(applied(maps.transpose(2, 3, 0, 1), state), system.columns)
        return np.tensordot([0, 0.3, -0.8, 0.2], bloch, 1) - 2

    edges, rule = panels.edges()[:, None], chebyshev.rule(2 * panels.rule.size)
    widths = np.diff(edges, axis=0)
    times = (edges[:-1] + widths * rule.nodes[:, None]).reshape(-1, edges.shape[2])
    wanted = Wanted(values=None, integrals=True, statistics=True, groups=2, records=True)
    found, expected = sweep(system, panels, times, probes, wanted), expected_at(times)
    assert distance(found.values[0], expected) < 2e-12
    assert distance(found.moments[:, 0, 1], expected.mean(axis=0)) < 2e-12
    on_panels = expected.reshape(found.curves[0].shape)
    assert distance(found.curves[0], on_panels * (widths.T.swapaxes(1, 2) > 0)) < 1e-11
    assert (found.peaks[0] > expected.max(axis=1) - 1e-11).all()
    assert distance(found.peaks[0], expected_at(found.peak_times.copy())[:, 0]) < 1e-11

    nodes = (edges[:-1] + widths * (1 + panels.rule.nodes[:, None]) / 2).reshape(-1, edges.shape[2])
    weights = (widths * panels.rule.weights[:, None] / 2).reshape(nodes.shape)
    assert distance(found.integrals[0], (expected_at(nodes) * weights.T).sum(axis=1)) < 1e-11
    again = follow_again(system, panels, found, [probes[0]._replace(curve=False)])
    assert distance(again, (found.peaks, found.integrals)) < 1e-13


def test_free_precession_needs_a_plan_that_follows_it(kernel):
    """Re ρ01 = 0.48·sin t."""
    system = compile_system(Case(g=0, time=[1]).generator())
    probe, times = Probe(TILTED, (0, 0, 1, 0)), np.array([[4.0], [100.0]])
    panels = plan(system, 0.0, 100.0, 1e-12, coherences=True)
    found = sweep(system, panels, NO_TIMES, [probe], Wanted(integrals=True))
    assert found.peaks.item() == pytest.approx(0.48, abs=1e-12)
    assert found.peak_times.item() == pytest.approx(np.pi / 2, abs=1e-6)
    assert found.integrals.item() == pytest.approx(0.48 * (1 - np.cos(100)), abs=1e-12)

    idle = plan(system, 0.0, 100.0, 1e-12)
    with pytest.raises(ValueError, match="coherences=True"):
        sweep(system, idle, NO_TIMES, [probe], Wanted())
    moduli = sweep(system, idle, times, [probe._replace(search=NO_PEAK)], Wanted(values=None))
    assert distance(moduli.values.ravel(), 0.48 * abs(np.sin([4, 100]))) < 1e-14


def test_a_negative_quantity_has_no_peak_inside_an_ideal_pulse(kernel):
    """The turn takes several panels, and only its outcome counts."""
    steps = [{"wait": 1}, {"angle": "8.5*pi", "duration": 0}, {"wait": 1}]
    system = compile_system(Case(sequence=steps).generator())
    panels = plan(system, 0.0, 2.0, 1e-12)
    found = sweep(system, panels, NO_TIMES, [Probe((1 + 0j, 0j), offset=-2.0)], Wanted())
    assert panels.panels > 3 and found.peaks.item() == pytest.approx(-1.5, abs=1e-12)
