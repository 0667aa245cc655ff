"""What Floquet modes need of the rest of a case: an H that repeats, and keys that go with them."""

from dataclasses import replace

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import Problems
from qspin_cli.model.baths import FLOQUET
from qspin_cli.model.periodicity import periods, why_never_periodic

# The points of a scan that are asked for their periods together, which bounds the memory.
_POINTS_AT_ONCE = 2**14


# What a bath in the Floquet basis cannot serve. `bath_rules` refuses all other loss.
_NOT_WITH_FLOQUET_BATHS = ("derivatives", "optimize", "emission", "absorption", "g2")


def check_floquet(case: CaseKeys, problems: Problems) -> None:
    """Checks `floquet`, and baths in the Floquet basis."""
    baths = [bath.name for bath in case.baths if bath.basis == FLOQUET]
    for name in _NOT_WITH_FLOQUET_BATHS if baths else ():
        if getattr(case, name) not in (None, ()):
            problems.add(
                name,
                f"does not go with the Floquet bath '{baths[0]}'; leave it out, or use 'basis:"
                " instantaneous'",
            )
    if not (baths or case.floquet):
        return
    longest, obstacle = _longest_period(case)
    if obstacle and case.floquet:
        message = f"needs a periodic H, and with {obstacle} there is none; leave one of them out"
        problems.add("floquet", message)
    elif obstacle:
        problems.add(
            f"baths.{baths[0]}.basis",
            f"Floquet modes need a periodic H, but it has {obstacle}; use 'basis: instantaneous'",
        )
    elif case.scan and case.stop is None and (case.decay or "decay" in case.varied()):
        # Every scan has maxima. With `decay` there is none over all time, and no steady state.
        case._set("scan", with_value(case.scan, "t_max", longest or 1.0))


def _longest_period(case: CaseKeys) -> tuple[float, str | None]:
    """That of H at any point, or 0 if H is constant; and in words, what keeps H from repeating."""
    if case.noise or case.sequence:
        return 0.0, "noise" if case.noise else "a sequence"
    longest = 0.0
    for points in case.scan.batches(_POINTS_AT_ONCE, case.scan.names) if case.scan else [{}]:
        whole = case.at(**points).generator()
        H = replace(whole, losses=tuple(x for x in whole.losses if x.operator is None), baths=())
        if np.isnan(lengths := periods(H)).any():
            first = {name: x[np.isnan(lengths).argmax()] for name, x in points.items()}
            where = f" (at {links.where(first)})" if len(lengths) > 1 else ""
            return 0.0, why_never_periodic(H) or f"two tones that have no common period{where}"
        longest = float(lengths.max(where=lengths < np.inf, initial=longest))
    return longest, None
