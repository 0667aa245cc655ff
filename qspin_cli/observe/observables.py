"""P, the state and the stored energy: as probes for the engine, and from its propagators."""

import numpy as np

from qspin_cli.engine.call import NO_PEAK, PEAK, PEAK_OF_MODULUS
from qspin_cli.engine.sweep import Probe, State
from qspin_cli.maths.arrays import Complexes, Reals, largest, modulus, squared_modulus
from qspin_cli.model.generator import Generator

GROUND: Complexes = np.array([1, 0], complex)


def transition_probability(maps: Complexes) -> Reals:
    """P, which is ρ11 when starting from state 0. For a propagator that is |U21|²."""
    return np.abs(maps[0, 0].imag) if maps.shape[1] == 4 else squared_modulus(maps[1, 0])


def energy_probe(
    generator: Generator, state: State, peak: bool = True, curve: bool = False
) -> Probe:
    """The probe for S0·ρ00 + S1·ρ11 − S0, whose modulus is ΔE (Eq. eq:Energy_Stored_Large).

    Without decay ρ00 + ρ11 = 1, and the form in the splitting loses no digits to a large S0.
    """
    S0, S1 = generator.S0, generator.S1
    if largest(generator.decay) and largest(S0):
        lossy = (generator.decay != 0) & (S0 != 0)
        weights = S0 * lossy, S1 * lossy + modulus(S1 - S0) * (1 - lossy)
        return Probe(state, weights, -S0 * lossy, PEAK_OF_MODULUS if peak else NO_PEAK, curve)
    return Probe(state, (0.0, modulus(S1 - S0)), 0.0, PEAK if peak else NO_PEAK, curve)


def stored_energy(generator: Generator, populations: Reals) -> Reals:
    """ΔE from (ρ00, ρ11)."""
    _, (lower, upper), offset, search, _ = energy_probe(generator, GROUND)
    energy: Reals = upper * populations[1]
    return (
        abs(lower * populations[0] + energy + offset) if search == PEAK_OF_MODULUS else abs(energy)
    )
