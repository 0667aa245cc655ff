"""The values of a Hamiltonian's drives, for showing them."""

import numpy as np

from qspin_cli.engine.numpy_kernel.drive import fields_of, term_values
from qspin_cli.engine.system import compile_system
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.model.envelopes import SampledShape
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave


def drive_values(generator: Generator, times: Reals) -> tuple[Reals, Complexes]:
    """ε(t), without noise, and H12(t) of a single Hamiltonian, at ascending times."""
    table = compile_system(generator).table
    level, coupling = np.zeros((2, len(times), 1), complex)
    for index, term in enumerate(generator.terms):
        if isinstance(term, Wave):
            inside = slice(*np.searchsorted(times, np.array(term.support)))
            instants, shape = Instants.at(times[inside]), term.envelope
            samples = shape.sample(instants) if isinstance(shape, SampledShape) else None
            total = level if index < len(generator.level) else coupling
            total[inside] += term_values(fields_of(table, index), instants, samples)
    return level[:, 0].real, coupling[:, 0]
