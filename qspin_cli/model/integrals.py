"""The signed integral of an envelope between two times."""

import math
from typing import Any

import numpy as np

from qspin_cli.model.envelopes import Gaussian, Ramp, Sech, Square
from qspin_cli.model.formula import Formula
from qspin_cli.model.table import Table
from qspin_cli.model.terms import Shape

_erf = np.vectorize(math.erf, otypes=[float])


def integral_between(envelope: Shape, start: Any, stop: Any) -> Any:
    """∫envelope dt from start to stop. A square envelope must cover that whole interval."""
    if isinstance(envelope, Square):
        return stop - start
    if isinstance(envelope, Ramp):
        return (stop - start) * ((start - envelope.center) + (stop - envelope.center)) / 2
    if isinstance(envelope, Gaussian | Sech):
        a, b = ((time - envelope.center) / envelope.width for time in (start, stop))
        if isinstance(envelope, Gaussian):
            return envelope.area / 2 * (_erf(b / math.sqrt(2)) - _erf(a / math.sqrt(2)))[()]
        return 2 * envelope.width * (np.arctan(np.tanh(b / 2)) - np.arctan(np.tanh(a / 2)))
    if isinstance(envelope, Formula):
        return envelope.integral(start, stop)
    assert isinstance(envelope, Table)
    return envelope.integral_until(stop) - envelope.integral_until(start)
