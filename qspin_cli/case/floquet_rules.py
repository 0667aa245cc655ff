"""What Floquet modes need of the rest of a case: a Hamiltonian that repeats, at every point."""

from dataclasses import replace

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.problems import Problems
from qspin_cli.model.periodicity import periods, why_never_periodic

# The points of a scan that are asked for their periods together, which bounds the memory.
_POINTS_AT_ONCE = 2**14


def check_floquet(case: CaseKeys, problems: Problems) -> None:
    """Checks `floquet`."""
    if case.floquet and (obstacle := _why_no_period(case)):
        problems.add(
            "floquet",
            f"needs a periodic H, and with {obstacle} there is none; leave one of them out",
        )


def _why_no_period(case: CaseKeys) -> str | None:
    """What keeps H from repeating, in words for a message. The rates of jumps are no part of H."""
    if case.noise or case.sequence:
        return "noise" if case.noise else "a sequence"
    for points in case.scan.batches(_POINTS_AT_ONCE, case.scan.names) if case.scan else [{}]:
        whole = case.at(**points).generator()
        H = replace(whole, losses=tuple(x for x in whole.losses if x.operator is None))
        if np.isnan(lengths := periods(H)).any():
            first = {name: x[np.isnan(lengths).argmax()] for name, x in points.items()}
            where = f" (at {links.where(first)})" if len(lengths) > 1 else ""
            return why_never_periodic(H) or f"two tones that have no common period{where}"
    return None
