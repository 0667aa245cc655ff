"""Adds up the chunks of an ensemble."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qspin_cli.analysis.ensemble import Moments
from qspin_cli.maths.arrays import Numbers
from qspin_cli.storage.chunks import Part

# A standard error from fewer realizations than this is not trusted.
ENOUGH_FOR_STATISTICS = 100

_SUMS = ("rho", "fidelity", "energy_curve", "own_peak", "infidelity")
_TRAJECTORIES = ("P", "delta_E", "U", "Z")


def _is_sum(name: str) -> bool:
    """The names of the derivatives begin with d_."""
    return name in _SUMS or name.startswith("d_")


class Tally(NamedTuple):
    moments: Moments  # of (P, ΔE), shape (2, t)
    error: float
    means: dict[str, Numbers]
    trajectories: dict[str, Numbers]

    @classmethod
    def of(cls, parts: Iterable[Part], target_sem: float | None) -> "Tally":
        """Stops reading once the standard error of P has reached the target."""
        total, error = None, 0.0
        sums, stored = dict[str, Numbers](), dict[str, list[Numbers]]()
        for part in parts:
            moments = Moments(int(part["count"]), part["mean"], part["spread"])
            total = total.merged(moments) if total else moments
            error = max(error, float(part["error"]))
            sums = {name: sums.get(name, 0) + part[name] for name in part if _is_sum(name)}
            for name in _TRAJECTORIES:
                if name in part:
                    stored.setdefault(name, []).append(part[name])
            trusted = target_sem and total.count >= ENOUGH_FOR_STATISTICS
            if trusted and total.standard_error[0].max() <= target_sem:
                break
        assert total is not None
        means = {name: values / total.count for name, values in sums.items()}
        joined = {name: np.concatenate(a) if a[1:] else a[0] for name, a in stored.items()}
        return cls(total, error, means, joined)
