"""The ODE check must fail when a fault is planted in the engine, or in a result."""

import json
from dataclasses import replace

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.case.drives import Term
from qspin_cli.engine.sweep import unreported
from qspin_cli.jobs import checking
from qspin_cli.jobs import ensemble as trajectories
from qspin_cli.jobs.prepare import prepare
from qspin_cli.model.envelopes import Gaussian
from qspin_cli.model.generator import Generator

CASE2 = {"g": 0.1, "e0": 0.9, "omega0": 0.45, "omega": 2}
TORUS = CASE2 | {"omega0": 0.5**0.5}
PULSE = {"e0": 0.2, "omega0": 0.3, "omega": 1, "pulse": {"center": 30, "sigma": 4}}


def alter(monkeypatch, owner, name, change):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda self: change(right(self)))


def cut_short(monkeypatch):
    """Less than 1e-6 of the area is lost."""
    support = property(lambda self: (self.center - 9 * self.width, self.center + 4.8 * self.width))
    monkeypatch.setattr(Gaussian, "support", support)


def wrong_sign(monkeypatch):
    def flipped(H):
        return replace(H, level=tuple(replace(w, amplitude=-w.amplitude) for w in H.level))

    alter(monkeypatch, Case, "generator", flipped)


def dropped_term(monkeypatch):
    alter(monkeypatch, Case, "generator", lambda H: replace(H, level=()))


def slightly_strong(monkeypatch):
    alter(monkeypatch, Term, "wave", lambda w: replace(w, amplitude=w.amplitude * (1 + 1e-7)))


def segments_end_the_coupling_early(monkeypatch):
    segments = Generator.segments

    def faulty(self, start, stop):
        yield from segments(self, start, (start + stop) / 2)
        yield from segments(replace(self, coupling=()), (start + stop) / 2, stop)

    monkeypatch.setattr(Generator, "segments", faulty)


def computed(case):
    job = prepare(case)
    return job, job.gather(job.compute(chunk, unreported) for chunk in range(job.chunks))


def agrees(job, result):
    return job.check(result, False, unreported).ode.agrees


@pytest.mark.parametrize(
    "fault", [cut_short, wrong_sign, dropped_term, slightly_strong, segments_end_the_coupling_early]
)
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"noise": {"gamma": 0.05, "modes": 9, "realizations": 3, "seed": 1}},
        {"decay": 0.01},
        {"relaxation": {"T1": 100}},
    ],
)
def test_a_fault_in_a_trace_is_caught(monkeypatch, fault, kind):
    keys = PULSE | kind | {"time": {"stop": 80, "points": 5}}
    assert solve(Case(**keys), compare="auto").ode.agrees
    fault(monkeypatch)
    assert not solve(Case(**keys), compare="auto").ode.agrees


@pytest.mark.parametrize("fault", [cut_short, wrong_sign, dropped_term, slightly_strong])
def test_a_fault_in_a_finite_scan_is_caught(monkeypatch, fault):
    keys = PULSE | {"time": [80], "scan": {"pulse.area": "1:2:9"}}
    assert scan(Case(**keys), compare="auto").ode.agrees
    fault(monkeypatch)
    assert not scan(Case(**keys), compare="auto").ode.agrees


def test_a_fault_in_a_scan_over_all_time_is_caught(monkeypatch):
    dropped_term(monkeypatch)
    case = Case(g=0.1, e0=0.3, scan={"omega0": [0.9, 1], "resonances": False})
    assert not scan(case, compare="auto").ode.agrees


@pytest.mark.parametrize(("run", "more"), [(solve, {}), (scan, {"scan": {"g": [0.1, 0.2]}})])
def test_a_late_fault_in_a_run_beyond_the_budget_is_caught(monkeypatch, run, more):
    monkeypatch.setattr(checking.work, "BUDGET", 20_000)
    late = {"shape": "gaussian", "center": 4321, "sigma": 2, "area": "pi", "frequency": 1}
    keys = TORUS | more | {"coupling": [late], "time": [6000]}
    check = run(Case(**keys), compare="auto").ode
    assert check.agrees and check.partly
    alter(monkeypatch, Term, "wave", lambda w: replace(w, phase=1e-7) if w.center else w)
    assert not run(Case(**keys), compare="auto").ode.agrees


@pytest.mark.parametrize(("keys", "points", "size"), [(TORUS, 301, 1e-7), (CASE2, 3, 1e-6)])
def test_a_stored_result_beyond_the_budget_is_tied_to_the_check(monkeypatch, keys, points, size):
    """By stretches between output times, or by powers of a period. The engine itself is right."""
    monkeypatch.setattr(checking.work, "BUDGET", 10_000)
    job, result = computed(Case(**keys, time={"stop": 6000, "points": points}))
    assert job.check(result, False, unreported).ode.partly
    assert agrees(job, result)
    result.U[-1] *= np.exp(1j * size)
    assert not agrees(job, result)


def test_a_stored_P_is_checked_where_U_is_not_stored(monkeypatch):
    monkeypatch.setattr(trajectories, "WITH_PROPAGATORS", 0)
    job, result = computed(Case(g=0.1, time=[5], noise={"gamma": 0.1, "realizations": 3}))
    assert result.U is None
    assert agrees(job, result)
    assert not agrees(job, replace(result, P=result.P + 1e-7))


def test_a_fault_gives_status_1_and_the_results_are_still_written(qspin, monkeypatch):
    slightly_strong(monkeypatch)
    qspin("init", "case2")
    result = qspin("solve", "case2.yaml", "--json", status=1)
    assert json.loads(result.stdout)["ok"] is False
    assert "ODE check disagrees" in result.stderr
    assert "DISAGREES" in qspin("show", "outputs/case2.h5").stdout
    qspin("solve", "case2.yaml", "--compare", "none")


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"scan": {"omega0": [0.34, 0.9]}}, 0.999),
        ({"scan": {"omega0": [0.45, 0.9]}}, 1.01),
        ({"omega": 1.5, "scan": {"omega0": [0.7778]}}, 0.9),
        ({"omega": 1.5, "scan": {"omega0": [0.7778]}}, 3),
        ({"scan": {"omega0": [0.9], "t_max": 30}}, 1 - 1e-7),
        ({"scan": {"omega0": [0.9], "t_max": 30}}, 1 + 1e-7),
        ({"scan": {"omega0": [0.9], "t_max": 30}}, np.nan),
    ],
)
def test_a_scan_that_is_too_low_or_too_high_is_caught(keys, factor):
    job, result = computed(Case(g=0.1, e0=0.1, **keys))
    assert agrees(job, result)
    wrong = replace(result, max_P=result.max_P * factor, max_delta_E=result.max_delta_E * factor)
    assert not agrees(job, wrong)


def test_two_beats_that_line_up_late_raise_no_alarm():
    """P stays below 0.33 for 17 beats. A finite scan finds 0.95782 by t = 1e5."""
    level = {"amplitude": 1.115138, "frequency": 0.471476, "phase": -0.81983}
    coupling = {"amplitude": 0.096424, "frequency": 0.385828, "phase": 0.155089}
    case = Case(level=[level], coupling=[coupling], scan={"S1": [0.385828], "resonances": False})
    result = scan(case, compare="auto")
    assert result.max_P[0] == pytest.approx(0.9578, abs=1e-3)
    assert result.ode.agrees and result.ode.coverage == "1 of 1 points"


@pytest.mark.parametrize("key", ["dt", "time_scale", "delay", "area", "mixer"])
def test_a_table_key_that_the_engine_misreads_is_caught(key):
    term = {"shape": "table", "samples": [0.2, 0.5 + 0.3j, -0.4j], "frequency": 2, "mixer": True}
    term |= {"dt": 0.5, "time_scale": 1.5, "delay": 0.3, "area": 1}
    misread = term | {key: key != "mixer" and term[key] * (1 + 1e-8)}
    (job, right), (_, wrong) = (computed(Case(coupling=[t], time=[3])) for t in (term, misread))
    assert agrees(job, right)
    assert not agrees(job, wrong)


def test_a_fault_in_a_landau_zener_sweep_is_caught(monkeypatch):
    ramp = {"shape": "ramp", "amplitude": 0.05}
    job, result = computed(Case(S1=0, g=0.1, level=[ramp], time={"start": -1000, "stop": 1000}))
    segments_end_the_coupling_early(monkeypatch)
    assert agrees(job, result)
    assert not agrees(*computed(job.case))


def test_nan_does_not_pass():
    job, result = computed(Case(**CASE2, time=[1, 2]))
    assert not agrees(job, replace(result, U=result.U * np.nan))
