"""The figures of merit of a quantum battery, whose own Hamiltonian is diag(S0, S1)."""

import numpy as np

from qspin_cli.analysis.observables import stored_energy
from qspin_cli.analysis.results import Battery
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.model.hamiltonian import Hamiltonian


def figures_of_merit(
    hamiltonian: Hamiltonian,
    initial: Complexes,
    start: float,
    times: Reals,
    rho: Complexes,
    peak: tuple[float, float],
) -> Battery:
    """From the density matrix (2, 2, t), not renormalised, and the peak's energy and time."""
    splitting = float(hamiltonian.S1 - hamiltonian.S0)
    populations = np.array([rho[0, 0].real, rho[1, 1].real])
    x, y, z = 2 * rho[0, 1].real, -2 * rho[0, 1].imag, populations[0] - populations[1]
    at_start = float(stored_energy(hamiltonian, np.abs(initial) ** 2))
    gained = stored_energy(hamiltonian, populations) - at_start

    # Ergotropy is |splitting|·(r − low)/2, where r is the Bloch vector's length and `low` its
    # component towards the lower level. The second form keeps its digits near the ground state.
    transverse, low = x * x + y * y, z if splitting >= 0 else -z
    length = np.sqrt(transverse + z * z)
    excess = np.divide(transverse, length + low, out=length - low, where=low > 0)

    peak_energy, peak_time = peak
    return Battery(
        bloch=np.stack([x, y, z], axis=1),
        power=np.divide(gained, times - start, out=np.zeros_like(times), where=times > start),
        fluctuation=abs(splitting) * np.sqrt(populations[0] * populations[1]),
        ergotropy=abs(splitting) * excess / 2,
        peak_energy=peak_energy,
        peak_time=peak_time,
        charging_power=(peak_energy - at_start) / (peak_time - start) if peak_time > start else 0.0,
    )
