"""Names that have moved."""

from qspin_cli.evolution.derivatives.integrands import stack_of as stack_of
from qspin_cli.maths.arrays import PAULI as PAULI
