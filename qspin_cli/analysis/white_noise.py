"""The mean over true white noise, which is pure dephasing at the rate γ²/2."""

import math
from dataclasses import replace

import numpy as np

from qspin_cli.analysis.ensemble import Moments
from qspin_cli.analysis.observables import GROUND, stored_energy
from qspin_cli.analysis.results import WhiteNoiseLimit
from qspin_cli.engine.maps import as_density, populations
from qspin_cli.engine.propagate import propagate
from qspin_cli.maths.arrays import Complexes, Reals, largest
from qspin_cli.model.hamiltonian import Hamiltonian, Rates

_TOLERANCE = 1e-12


def white_noise_limit(
    quiet: Hamiltonian,
    gamma: float,
    initial: Complexes,
    start: float,
    times: Reals,
    sample: Moments,
) -> WhiteNoiseLimit:
    """The limit of infinitely many modes, and how far the sample's mean P is from it."""
    down, up, dephasing = quiet.relaxation or Rates()
    dephased = replace(quiet, relaxation=Rates(down, up, dephasing + gamma**2 / 2))
    density = as_density(initial) if quiet.relaxation is None else initial
    channel, error = propagate(dephased, start, times, _TOLERANCE)
    P = np.maximum(populations(channel[..., 0], GROUND)[1], 0)
    distance, last = sample.mean[0] - P, times.argmax()
    sem = float(sample.standard_error[0, last])
    return WhiteNoiseLimit(
        P=P,
        delta_E=stored_energy(quiet, populations(channel[..., 0], density)),
        error_estimate=float(error[0]),
        max_difference=largest(distance),
        standard_errors=abs(float(distance[last])) / (sem + 1e-9) if sample.count > 1 else math.nan,
    )
