"""Warnings about a case that is valid, but probably not what was meant."""

import math

from qspin_cli.jobs.noise import mode_warnings
from qspin_cli.spec.case import Case


def case_warnings(case: Case) -> list[str]:
    """For a settled case. They need no solving."""
    warnings = []
    norm = math.hypot(*map(abs, case.initial))
    if abs(norm - 1) > 1e-9:
        warnings.append(f"the initial state had the norm {norm:.10g}, and was normalised")
    corners = case.corners()
    if case.scan and "omega0" in case.scan.names and not any(corner.e0 for corner in corners):
        warnings.append("omega0 is scanned, but has no effect while e0 is 0; give e0")
    spans = [
        [
            term.support[0] < corner.stop and term.support[1] > corner.start
            for term in corner.hamiltonian().terms
        ]
        for corner in corners
        if corner.stop is not None and corner.stop > corner.start
    ]
    if idle := sum(not any(acts) for acts in zip(*spans, strict=True)):
        warnings.append(
            f"{idle} of the pulses and tables lie wholly outside the time span, and have no effect;"
            " check their times and units"
        )
    return warnings + mode_warnings(case)
