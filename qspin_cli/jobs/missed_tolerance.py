"""The warning that a trace missed its tolerance."""

import math

from qspin_cli.spec.case import Case

# Rounding alone takes an ordinary experiment past the default tolerance, which is only an aim. Such
# an error is stated, and not warned of below this.
_HARMLESS_AT_THE_DEFAULT = 1e-9


def accuracy_warnings(case: Case, error: float) -> list[str]:
    """One warning if this error estimate misses the case's tolerance, and else none."""
    if error <= (_HARMLESS_AT_THE_DEFAULT if case.tolerance == Case.tolerance else case.tolerance):
        return []
    if not error < 0.1:
        return [
            f"the error estimate is {error:.1e}, so late values have no correct digit; shorten the"
            " time"
        ]
    return [
        f"the tolerance {case.tolerance:g} was missed: rounding in double precision leaves an error"
        f" of up to {error:.1e}; 'tolerance: 1e{math.ceil(math.log10(2 * error))}' accepts that"
    ]
