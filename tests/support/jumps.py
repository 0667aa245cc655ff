"""Random generators with jumps and rates that depend on time, and an independent solver for them.

The solver reads the waves' fields for itself, and works in long doubles.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from qspin_cli.model.envelopes import Constant, Gaussian, Ramp, Square
from qspin_cli.model.generator import Generator, Loss, Rates
from qspin_cli.model.wave import Wave

from support.oracles import LONG

X, Y, Z = ((0, 1), (1, 0)), ((0, -1j), (1j, 0)), ((1, 0), (0, -1))
LOWER, RAISE = ((0, 1), (0, 0)), ((0, 0), (1, 0))

# The matrices whose weights are ρ00, ρ11, Re ρ01 and Im ρ01.
_UNITS = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])


def random_generator(rng, pure=False):
    """A generator over several decades of each number, and the end of its run."""

    def decades(low, high):
        return float(10 ** rng.uniform(low, high))

    scale, stop = decades(-4, 0), decades(0, 1.3)

    def rate():
        size, middle = scale * decades(-1, 0), stop * rng.uniform(0.2, 0.8)
        return [
            [Wave(size)],
            [Wave(size), Wave(size * rng.uniform(), decades(-1, 0.7), phase=rng.uniform(0, 6))],
            [Wave(size / stop, envelope=Ramp(0.0))],
            [Wave(size, envelope=Square(middle / 2, middle))],
            [Wave(size, envelope=Gaussian(middle, stop * decades(-1.3, -0.5)))],
        ][rng.integers(5)]

    def operator():
        dense = tuple(map(tuple, (rng.normal(size=(2, 2, 2)) @ [0.5, 0.5j]).tolist()))
        return None if pure else [X, Y, Z, LOWER, RAISE, None, dense, dense][rng.integers(8)]

    processes = [(rate(), operator()) for _ in range(rng.integers(1, 4))]
    tone = Wave(decades(-3, 0.2) * np.exp(1j * rng.uniform(0, 6)).item(), decades(-1, 0.5))
    pulse = Wave(tone.amplitude, tone.frequency, Square(0.3 * stop, 0.6 * stop))
    modulation = Wave(decades(-1, 0.3), decades(-0.7, 0.3))
    generator = Generator(
        S0=rng.normal(),
        S1=rng.normal() * decades(-1, 0.5),
        level=[(), (modulation,), (Wave(1 / stop, envelope=Ramp(stop / 2)),)][rng.integers(3)],
        coupling=[(), (tone,), (tone,), (pulse,)][rng.integers(4)],
        decay=scale * rng.uniform() * (rng.uniform() < 0.2),
        relaxation=None
        if pure
        else Rates(*(scale * rng.uniform(size=3) * rng.integers(2)).tolist()),
        losses=tuple(Loss(wave, jump) for waves, jump in processes for wave in waves),
    )
    return generator, stop


def _values(waves, t, middle):
    """Their sum, shape (t, 1, 1). `middle` lies between the same edges as each time."""
    total = np.zeros(len(t), np.clongdouble)
    for wave in waves:
        match wave.envelope:
            case Constant():
                envelope = 1
            case Square(start, stop):
                envelope = (start < middle) & (middle < stop)
            case Ramp(center):
                envelope = t - center
            case Gaussian(center, width):
                envelope = np.exp(-(((t - center) / width) ** 2) / 2)
        total += wave.amplitude * envelope * np.cos(wave.frequency * t + wave.phase)
    return total[:, None, None]


def _dissipated(operator):
    L = np.array(operator, np.clongdouble)
    return L @ _UNITS @ L.conj().T - (L.conj().T @ L @ _UNITS + _UNITS @ L.conj().T @ L) / 2


def _slopes(generator, t, middle):
    """The matrices M in Y′ = M·Y, for U or for the four real parts of ρ."""
    decays = (rate for rate, operator in generator.losses if operator is None)
    coupling = _values(generator.coupling, t, middle)
    H = (generator.S0 + _values(generator.level, t, middle)) * _UNITS[0]
    H += (generator.S1 - 1j * (generator.decay + _values(decays, t, middle))) * _UNITS[1]
    H += coupling.real * _UNITS[2] + coupling.imag * _UNITS[3]
    if generator.relaxation is None:
        return -1j * H
    change = -1j * (H[:, None] @ _UNITS - _UNITS @ H.conj().swapaxes(1, 2)[:, None])
    down, up, dephasing = generator.relaxation
    change += down * _dissipated(LOWER) + up * _dissipated(RAISE) + dephasing / 2 * _dissipated(Z)
    for rate, operator in generator.losses:
        if operator is not None:
            change += _values([rate], t, middle)[:, None] * _dissipated(operator)
    parts = change[..., 0, 0], change[..., 1, 1], change[..., 0, 1], -1j * change[..., 0, 1]
    return np.stack(parts, axis=1).real


def true_maps(generator, times):
    """From times[0], shape (time, 2, column)."""
    maps = _solved(generator, times, partial(_slopes, generator))
    return maps if generator.columns == 2 else maps[:, ::2] + 1j * maps[:, 1::2]


def true_flows(generator, times):
    """The heat, and the flow of each term of H through all of the generator. (flow, 4, time)."""
    mixed = replace(generator, relaxation=generator.relaxation or Rates())
    closed = replace(generator, relaxation=Rates(), losses=())

    def slopes(t, middle):
        parts = [_values([wave], t, middle)[:, 0].real * [1, 0, 0, 0] for wave in generator.level]
        for wave in generator.coupling:
            value = 2 * _values([wave], t, middle)[:, 0]
            parts.append(value.real * [0, 0, 1, 0] + value.imag * [0, 0, 0, 1])
        whole = sum(parts, np.tile(np.array([generator.S0, generator.S1, 0, 0], LONG), (len(t), 1)))
        M = _slopes(mixed, t, middle)
        rows = [whole[:, None] @ (M - _slopes(closed, t, middle)), *(h[:, None] @ M for h in parts)]
        return np.pad(np.concatenate([M, *rows], axis=1), [(0, 0), (0, 0), (0, len(rows))])

    return np.moveaxis(_solved(generator, times, slopes)[:, 4:, :4], 0, -1)


def _solved(generator, times, slopes_at):
    """Y′ = slopes·Y from Y = 1, by Gragg's rule and Richardson extrapolation."""
    squares = [wave.envelope for wave in generator.terms if isinstance(wave.envelope, Square)]
    knots = np.union1d(times, [edge for square in squares for edge in square.support])
    widths = [wave.envelope.width for wave in generator.terms if hasattr(wave.envelope, "width")]
    probed = np.linspace(LONG(times[0]), times[-1], 200)
    pace = np.abs(slopes := slopes_at(probed, probed))[:, :4].sum(axis=1).max()
    pace += max(wave.frequency for wave in (*generator.terms, Wave(0))) + 2 / min(
        widths, default=np.inf
    )
    pieces = (np.linspace(LONG(a), b, int((b - a) * pace / 0.4) + 2) for a, b in pairwise(knots))
    edges = np.unique(np.concatenate(list(pieces)))
    left, width = edges[:-1], np.diff(edges)

    table, counts, one = [], (2, 4, 6, 8, 10, 12, 16), np.eye(slopes.shape[1], dtype=LONG)
    for row, count in enumerate(counts):
        h = (width / count)[:, None, None]
        before, now = one, one + h * slopes_at(left, left + width / 2)
        for step in range(1, count):
            slopes = slopes_at(left + step * width / count, left + width / 2)
            before, now = now, before + 2 * h * slopes @ now
        new = [now]
        for column in range(row):
            ratio = LONG(count) ** 2 / counts[row - column - 1] ** 2
            new.append(new[-1] + (new[-1] - table[column]) / (ratio - 1))
        table = new
    maps = [one]
    for step in table[-1]:
        maps.append(step @ maps[-1])
    return np.array(maps)[edges.searchsorted(times)]
