"""Sweeps that use every kind of term and ask for every output, for the tests of the kernels."""

import os
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from qspin_cli import Case
from qspin_cli.engine import call, kernels
from qspin_cli.engine.flows import Flow
from qspin_cli.engine.maps import as_density
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import Probe, Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.model.envelopes import Gaussian, Square
from qspin_cli.model.generator import Loss, Rates
from qspin_cli.model.wave import Wave
from qspin_cli.noise.realizations import Realizations

compiled = pytest.mark.parametrize("name", kernels.available()[:-1])

STOP = 12.0

_BATHS = {
    "a": {"operator": "x", "strength": 0.02, "temperature": 0.8},
    "b": {
        "operator": "z",
        "strength": [{"shape": "square", "amplitude": 0.03, "start": 2, "stop": 7}],
    },
}

# One for each path through the kernel. With both rates and a decay, the populations have two rates.
LOSSES = {
    "unitary": {},
    "lossy": {"decay": 0.05},
    "bloch": {"decay": 0.02, "relaxation": Rates(0.06, 0.02, 0.03)},
    "trace kept": {"relaxation": Rates(0.06, 0.02, 0.03)},
    "decay in time": {"losses": (Loss(Wave(0.04), None), Loss(Wave(0.03, 0.8), None))},
    "jumps": {
        "relaxation": Rates(0.02, 0.01, 0.01),
        "losses": (
            Loss(Wave(0.03), ((0.3, 1), (0.5j, -0.2))),
            Loss(Wave(0.05, envelope=Square(2.0, 7.0)), ((0, 1), (1, 0))),
        ),
    },
    "baths": {
        "relaxation": Rates(0.01),
        "baths": Case(g=0.1, baths=_BATHS, time=[STOP]).generator().baths,
    },
    "jumps and decay": {
        "relaxation": Rates(),
        "losses": (
            Loss(Wave(0.03), ((0, 1), (1, 0))),
            Loss(Wave(0.05, envelope=Gaussian(5.0, 2.0)), None),
        ),
    },
}

_SAMPLES = [[1, 0], [2.5, 0.5], [4, 0.2], [7, 0.4], [9, 0]]
_TONES = {"g": 0.3 + 0.1j, "omega": 1.3, "e0": 0.9, "omega0": 0.45}

# The keys of a case, and those of them that differ between the members.
DRIVES = {
    "tones": (_TONES, ["S1", "omega", "e0"]),
    "chirp": (
        {
            "level": [{"shape": "ramp", "amplitude": 0.2, "center": 6}],
            "coupling": [{"amplitude": 0.3, "chirp": 0.1, "phase": 1, "rotating": True}],
        },
        ["coupling.0.chirp", "level.0.center"],
    ),
    "pulses": (
        {
            "level": [{"shape": "square", "amplitude": 0.4, "start": 5, "stop": 8}],
            "coupling": [
                {
                    "shape": "gaussian",
                    "area": 2,
                    "center": 3,
                    "sigma": 0.3,
                    "frequency": 1,
                    "drag": 0.2,
                },
                {
                    "shape": "sech",
                    "amplitude": 0.9j,
                    "center": 9,
                    "width": 0.1,
                    "frequency": 2,
                    "mixer": True,
                },
            ],
        },
        ["coupling.0.center", "coupling.1.width", "level.0.start"],
    ),
    "tables": (
        {
            "level": [{"shape": "table", "samples": _SAMPLES, "interpolation": "step"}],
            "coupling": [
                {"shape": "table", "samples": _SAMPLES, "amplitude": 1j, "delay": 1, "frequency": 1}
            ],
        },
        ["S1", "coupling.0.delay"],
    ),
    "noise": (_TONES | {"noise": {"gamma": 0.2, "modes": 9, "seed": 1}}, []),
}


def hamiltonian(drive, loss, members, rng, stop=STOP):
    keys, varied = DRIVES[drive]
    case = Case(S0=0.1, S1=1.1, **keys, time={"stop": stop})
    for path in varied:
        value = case
        for step in path.split("."):
            value = value[int(step)] if step.isdecimal() else getattr(value, step)
        factors = rng.uniform(0.6, 1.4, members)
        case = case.at(**{path: value * (factors if members > 1 else factors.item())})
    if case.noise:
        Z = rng.normal(size=(members, case.noise.modes))
        return replace(Realizations(case).generator(Z), **LOSSES[loss])
    return replace(case.generator(), **LOSSES[loss])


def arguments(drive, loss, members, stop=STOP, points=6):
    """Those of `sweep`."""
    rng = np.random.default_rng(members)
    system = compile_system(hamiltonian(drive, loss, members, rng, stop))
    times = np.linspace(0, stop, points)
    ground, mixed = np.array([[1, 0], [0.6, 0.8j]])
    if system.columns == 4:
        ground, mixed = as_density(ground), as_density(mixed)
    probes = [
        Probe(ground, curve=True),
        Probe(mixed, (0.3, 1.3), -0.7, call.PEAK_OF_MODULUS),
        Probe(mixed, (np.linspace(1, 2, members), 0.2), 0.1, call.NO_PEAK),
    ]
    generator, flows = system.generator, []
    if not generator.decays:
        flows = [Flow.relaxation(), *(Flow.heat(bath.name) for bath in generator.baths)]
        flows += [] if system.noises else map(Flow.of_term, generator.parts)
    wanted = Wanted(
        maps=None,
        values=None,
        statistics=True,
        ideal=np.exp(1j * rng.normal(size=(points, 2, system.columns))) / 2,
        integrals=True,
        groups=3 if members % 3 == 0 else 1,
        history=True,
        flows=flows,
    )
    panels = plan(system, 0.0, stop, 1e-13, cuts=times, flows=bool(flows))
    return system, panels, times[:, None], probes, wanted


def swept_on(name, *arguments):
    with mock.patch.dict(os.environ, QSPIN_KERNEL=name):
        return sweep(*arguments)
