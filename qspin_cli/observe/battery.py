"""The figures of merit of a quantum battery, whose own Hamiltonian is diag(S0, S1)."""

import math

import numpy as np

from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.model.generator import Generator
from qspin_cli.observe.observables import stored_energy
from qspin_cli.observe.results import Battery

# Keeps 0/0 from arising for the completely mixed state.
_TINY = 1e-300


def _instant(start: float, times: Reals) -> float:
    """A duration that ideal pulses are far shorter than, and other pulses far longer."""
    return 1e-12 * max(abs(start), float(times.max()), 1e-24)


def figures_of_merit(
    generator: Generator,
    initial: Reals,
    start: float,
    times: Reals,
    populations: Reals,
    coherence: Complexes,
    peak: tuple[float, float],
) -> Battery:
    """The Bloch vector, power, fluctuation and ergotropy at the times, and the charging power.

    `initial` and `populations` are (ρ00, ρ11) at the start and at the times, `coherence` is ρ01,
    and `peak` is the largest ΔE with its time.
    """
    splitting = float(generator.S1 - generator.S0)
    lower, upper = populations[0], populations[1]
    x, y, z = 2.0 * coherence.real, -2.0 * coherence.imag, lower - upper
    at_start = float(stored_energy(generator, initial))
    gained, elapsed = stored_energy(generator, populations) - at_start, times - start
    elapsed[elapsed == 0.0] = np.inf  # no time has passed, and the power is 0

    # Ergotropy is |splitting|·(r − low)/2, where r is the Bloch vector's length and `low` its
    # component towards the lower level. This form keeps its digits near the ground state.
    transverse, height = x * x + y * y, np.abs(z)
    excess = transverse / (np.sqrt(transverse + z * z) + height + _TINY)
    excess += height - z if splitting >= 0 else height + z

    bloch = np.empty((len(times), 3))
    bloch[:, 0], bloch[:, 1], bloch[:, 2] = x, y, z
    peak_energy, peak_time = peak
    power = (peak_energy - at_start) / (peak_time - start) if peak_time > start else 0.0
    if generator.mistiming and 0 < peak_time - start < _instant(start, times):
        peak_time, power = start, math.inf  # an ideal pulse at the start
    return Battery(
        bloch=bloch,
        power=gained / elapsed,
        fluctuation=abs(splitting) * np.sqrt(np.abs(lower * upper)),
        ergotropy=abs(splitting) / 2 * excess,
        peak_energy=peak_energy,
        peak_time=peak_time,
        charging_power=power,
    )
