"""Maps and states as the engine holds them: each of a state's two pairs is one complex number.

A state has the shape (2, ...), and a map (2, column, ...). With two columns these are amplitudes
and the propagator U. With four, the state is (ρ00 + i·ρ11, ρ01), and the columns are the images of
its four real parts.
"""

import numpy as np

from qspin_cli.maths.arrays import Complexes, Numbers, Reals, squared_modulus


def identity(columns: int) -> Complexes:
    """The map that changes nothing, shape (2, column)."""
    return np.array([[1, 1j, 0, 0], [0, 0, 1, 1j]] if columns == 4 else [[1, 0], [0, 1]], complex)


def applied(maps: Complexes, states: Numbers) -> Complexes:
    """The states (2, ...) after the maps (2, column, ...). The other axes broadcast."""
    top, bottom = states
    if isinstance(top, complex) and top == 1 and bottom == 0:  # state 0, where most runs begin
        return maps[:, 0].copy()
    parts = (top, bottom) if maps.shape[1] == 2 else (top.real, top.imag, bottom.real, bottom.imag)
    total: Complexes = maps[:, 0] * parts[0]
    for column in range(1, len(parts)):
        total = total + maps[:, column] * parts[column]
    return total


def composed(later: Complexes, earlier: Complexes) -> Complexes:
    """The maps of one stretch of time and then another."""
    return applied(later[:, :, None], earlier)


def nearer_unitary(maps: Complexes) -> Complexes:
    """U (2, 2, ...) after a Newton–Schulz step, which takes out its small error in the norm."""
    return 1.5 * maps - 0.5 * composed(maps, composed(maps.conj().swapaxes(0, 1), maps))


def with_the_trace_kept(maps: Complexes) -> Complexes:
    """Maps of ρ (2, 4, ...) without the part of their error that changes Tr ρ.

    The small entries that move the populations have the most digits, so the others follow them.
    """
    top = (maps := maps.copy())[0]
    top.real[0], top.imag[1], top.real[2:] = 1 - top.imag[0], 1 - top.real[1], -top.imag[2:]
    return maps


def as_density(amplitudes: Complexes) -> Complexes:
    """A pure state, as the state of a map with four columns."""
    top, bottom = amplitudes
    return np.array([abs(top) ** 2 + 1j * abs(bottom) ** 2, top * bottom.conjugate()])


def on_density(maps: Complexes) -> Reals:
    """Maps as real matrices that act on (ρ00, ρ11, Re ρ01, Im ρ01), shape (4, 4, ...)."""
    if maps.shape[1] == 2:
        (a, b), (c, d) = maps
        upper, lower, ad, bc = 2 * a * b.conj(), 2 * c * d.conj(), a * d.conj(), b * c.conj()
        top = [*(squared_modulus(maps[0]) + 1j * squared_modulus(maps[1]))]
        top += upper.real + 1j * lower.real, -(upper.imag + 1j * lower.imag)
        maps = np.array([top, [a * c.conj(), b * d.conj(), ad + bc, 1j * (ad - bc)]])
    return np.array([maps[0].real, maps[0].imag, maps[1].real, maps[1].imag])


def coherence_of(states: Complexes, columns: int) -> Complexes:
    """ρ01."""
    return np.asarray(states[1] if columns == 4 else states[0] * states[1].conj())


def bloch_of(states: Complexes, columns: int = 4) -> Reals:
    """(Tr ρ, x, y, z) along the first axis."""
    (lower, upper), coherence = populations_of(states, columns), coherence_of(states, columns)
    return np.array([lower + upper, 2 * coherence.real, -2 * coherence.imag, lower - upper])


def from_bloch(bloch: Reals) -> Complexes:
    """The state of a map with four columns, from (Tr ρ, x, y, z)."""
    trace, x, y, z = bloch / 2
    return np.array([(trace + z) + 1j * (trace - z), x - 1j * y])


def channel_of(maps: Complexes) -> Reals:
    """Maps with four columns as matrices that act on (Tr ρ, x, y, z), shape (..., 4, 4)."""
    lower, upper, real, imaginary = bloch_of(maps).swapaxes(0, 1) / 2
    return np.ascontiguousarray(
        np.moveaxis(np.array([lower + upper, real, -imaginary, lower - upper]), (1, 0), (-2, -1))
    )


def density_matrix(populations: Reals, coherence: Complexes) -> Complexes:
    """ρ, shape (..., 2, 2)."""
    rho = np.array([[populations[0], coherence], [coherence.conj(), populations[1]]])
    return np.ascontiguousarray(np.moveaxis(rho, (0, 1), (-2, -1)))


def populations_of(states: Complexes, columns: int) -> Reals:
    """ρ00 and ρ11."""
    return np.array([states[0].real, states[0].imag]) if columns == 4 else squared_modulus(states)


def populations(maps: Complexes, state: Complexes) -> Reals:
    """ρ00 and ρ11 after the maps."""
    return populations_of(applied(maps, state), maps.shape[1])
