"""The values of a Hamiltonian's drives, for showing them."""

from collections.abc import Sequence

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.terms import Term


def drive_values(hamiltonian: Hamiltonian, times: Reals) -> tuple[Reals, Complexes]:
    """ε(t) and H12(t) of a single Hamiltonian, at ascending times."""
    return _total(hamiltonian.level, times).real, _total(hamiltonian.coupling, times)


def _total(terms: Sequence[Term], times: Reals) -> Complexes:
    total = np.zeros((len(times), 1), complex)
    for term in terms:
        inside = slice(*np.searchsorted(times, term.support))
        total[inside] += term.sample(Instants.at(times[inside]))
    return total[:, 0]
