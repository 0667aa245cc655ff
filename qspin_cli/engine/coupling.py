"""The former name of `sampling`, for those who still import it."""

import sys

from qspin_cli.engine import sampling
from qspin_cli.engine.sampling import coupling_on

__all__ = ["coupling_on"]

sys.modules[__name__] = sampling
