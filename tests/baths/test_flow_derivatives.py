"""Derivatives through baths, and those of heat and work, against differences of whole solves."""

import numpy as np
import pytest

from qspin_cli import Case, InputError, solve
from qspin_cli.case.paths import with_value
from qspin_cli.case.tables.samples import Samples
from qspin_cli.case.variables import value_at
from qspin_cli.evolution import Flow, Walk
from qspin_cli.evolution.derivatives.walk import differentiate
from qspin_cli.jobs.motions import free_samples, motion_of, walked
from qspin_cli.maths.dual import Dual, slope_of

CENTRAL = {1: 2 / 3, -1: -2 / 3, 2: -1 / 12, -2: 1 / 12}
FORWARD = {0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}
STEP = 1e-3


def times_of(case):
    shares = np.array([[0.0], [0.437], [1.0]])
    return case.start * (1 - shares) + case.stop * shares


def solved(case, flows):
    times, generator = times_of(case), walked(case)
    found = Walk(generator, case.start, case.stop, 1e-14).at(times, flows=flows)
    return [found.values, found.flows, np.array(generator.hamiltonian_at(times))]


def check(keys, names, flows, stencil=CENTRAL):
    """The maps, the flows and H. Samples are moved along a random direction."""
    case = Case.read(keys)
    times, walk = times_of(case), Walk(walked(case), case.start, case.stop, case.tolerance)
    for name in names:
        value = value_at(case, name)
        if name.endswith("samples"):
            direction = np.random.default_rng(1).normal(size=value.array.shape)
            motion = free_samples(case, name, direction.size > len(direction))
            moved = [Samples(value.array + k * STEP * direction) for k in stencil]
            cases = [with_value(case, name, samples) for samples in moved]
            H, direction = np.stack(motion.hamiltonian_slopes(times), 1), direction.T.ravel()
        else:
            motion = motion_of(case.at(**{name: Dual(+value)}), case, times_of, times, None)
            cases, direction = [case.at(**{name: value + k * STEP}) for k in stencil], np.ones(1)
            H = motion.generator.hamiltonian_at(motion.times)
            H = np.array([[slope_of(x) + 0 * times for x in H]])
        found = differentiate(walk.system, case.start, times, [motion], 1e-12, flows=flows)
        others = [solved(other, flows) for other in cases]
        for place, slope in enumerate((found.maps.slope, found.flows.slope, H)):
            expected = sum(w * x[place] for w, x in zip(stencil.values(), others, strict=True))
            own = np.tensordot(direction, slope, 1)
            assert own == pytest.approx(expected / STEP, rel=2e-7, abs=2e-7), (name, place)
        assert found.flows.value == pytest.approx(solved(case, flows)[1], abs=1e-11)
        assert found.error.max() < 1e-8 * max(found.scale.max(), 1)


def square(amplitude, start, stop):
    return {"shape": "square", "amplitude": amplitude, "start": start, "stop": stop}


def table(samples, **keys):
    return {"shape": "table", "samples": samples, "dt": 1.1, **keys}


HEATS = [Flow.heat(), Flow.heat("a"), Flow.relaxation()]
WORKS = [Flow.of_term("level.0"), Flow.of_term("coupling.0")]
OHMIC = {"operator": "z", "strength": 0.3, "temperature": 0.8, "cutoff": 3}


def test_the_keys_of_baths_and_all_that_moves_H():
    keys = {
        "parameters": {"w": 1.5, "m": 0.4},
        "level": [{"amplitude": 0.7, "frequency": 0.6}],
        "coupling": [{"amplitude": "0.4+0.1j", "frequency": 0.3, "rotating": True}],
        "relaxation": {"down": 0.02, "jumps": [{"operator": [[0, 1], ["m", 0]], "rate": 0.05}]},
        "baths": {
            "a": OHMIC,
            "b": {
                "operator": [[0.3, "m*i"], ["-m*i", 0]],
                "density": "omega/(1 + (omega - w)^2)",
                "temperature": 0.5,
                "at_zero": 0.3,
            },
        },
        "time": {"start": 0.3, "stop": 5},
    }
    names = ["baths.a.strength", "baths.a.temperature", "baths.a.cutoff", "baths.b.at_zero", "w"]
    names += ["m", "S1", "level.0.frequency", "coupling.0.phase", "relaxation.down"]
    check(keys, [*names, "time.start", "time.stop"], HEATS + WORKS)


def test_keys_that_are_zero():
    keys = {
        "level": [{"shape": "ramp", "amplitude": 0.5}],
        "coupling": [{"amplitude": 0.2}],
        "baths": {"a": OHMIC | {"temperature": 0}, "b": {"operator": "x", "strength": 0}},
        "time": {"stop": 4},
    }
    check(keys, ["baths.a.temperature", "baths.b.strength"], HEATS, FORWARD)


def test_edges_that_fall_together():
    """A bath is switched at the very time at which H jumps, and either may move, or both."""
    keys = {
        "parameters": {"a": 1.0},
        "level": [square(0.8, "a", 3), square(-0.4, 3, 4)],
        "coupling": [square(0.5, 0, "a"), square(0.2, "a", 3)],
        "baths": {"a": OHMIC | {"strength": [square(0.3, "a", 3), square(0.1, 0, 5)]}},
        "time": {"stop": 5},
    }
    names = ["a", "level.0.start", "level.0.stop", "baths.a.strength.0.start"]
    names += ["baths.a.strength.0.stop", "baths.a.strength.1.start", "baths.a.strength.0.amplitude"]
    check(keys, names, HEATS + WORKS, FORWARD)


@pytest.mark.parametrize("baths", [{}, {"a": OHMIC}])
def test_sequences(baths):
    keys = {
        "level": [{"amplitude": 0.5, "frequency": 0.7}],
        "coupling": [{"amplitude": 0.3, "frequency": 0.2}],
        "sequence": [
            {"angle": 1.0, "duration": 0},
            {"angle": 2.0, "duration": 1.2, "detuning": 0.3},
            {"wait": 1},
            {"angle": 0.7, "duration": 0, "phase": 0.4, "frequency": 0.5},
            {"wait": 0.8},
        ],
        "baths": baths,
    }
    names = ["sequence.1.duration", "sequence.1.detuning", "sequence.3.angle", "sequence.3.phase"]
    check(keys, [*names, "level.0.amplitude", "time.start"], [Flow.heat(), *WORKS])


@pytest.mark.parametrize("smooth", [{}, {"smooth": 0.3}])
def test_samples(smooth):
    both = {"columns": {"value": 1, "imag": 2}, "frequency": 0.4, "rotating": True}
    keys = {
        "level": [table([0.1, 0.5, -0.3, 0.2], interpolation="cubic", **smooth)],
        "coupling": [table([[0.3, 0.1], [0.2, -0.2], [0.4, 0]], area=1, **both, **smooth)],
        "sequence": [table([0.3, 0.5, 0.2], duration=3, angle=1, interpolation="step", **smooth)],
        "relaxation": {"down": [table([0.1, 0.2, 0.05], **smooth)], "temperature": 1},
        "baths": {"a": OHMIC | {"strength": [table([0.1, 0.3, 0.2], delay=0.5, **smooth)]}},
        "time": {"stop": 4},
    }
    terms = ["level.0", "coupling.0", "sequence.0", "relaxation.down.0", "baths.a.strength.0"]
    names = [f"{term}.samples" for term in terms] + ["level.0.dt", "baths.a.strength.0.delay"]
    names += ["level.0.smooth", "sequence.0.smooth", "sequence.0.duration"] * bool(smooth)
    check(keys, names, HEATS + WORKS)


def test_the_gap_against_a_hard_cutoff_is_refused():
    bath = {"operator": "x", "density": "0.01*omega*(1 + sign(1.2 - omega))", "temperature": 0.3}
    keys = {"g": 0.1, "e0": 0.5, "omega0": 0.1, "baths": {"b": bath}, "time": [20]}
    assert solve(Case(**keys, derivatives="baths.b.temperature")).derivatives
    with pytest.raises(InputError, match="density that jumps"):
        solve(Case(**keys, derivatives="e0"))
