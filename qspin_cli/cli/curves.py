"""Which of a result's curves are worth showing. Summaries, sketches and figures all ask here."""

from typing import NamedTuple

import numpy as np

from qspin_cli.analysis.results import Refined, Scan, Trace
from qspin_cli.maths.arrays import Reals
from qspin_cli.spec.case_files import from_yaml
from qspin_cli.storage.result_files import Stored

# Two probabilities that differ by less than this look alike, in a figure or to six digits.
_ALIKE = 1e-6


class Curve(NamedTuple):
    """Some values to show, and what they are called."""

    values: Reals
    name: str  # for the terminal
    label: str  # for a figure


def mean_P(trace: Trace) -> Reals:
    """P against time. Under noise it is the mean."""
    return trace.P if trace.P_mean is None else trace.P_mean


def rho11(trace: Trace) -> Reals:
    """The population of state 1, starting from `initial`. Under noise it is the mean."""
    rho = trace.rho if trace.rho_mean is None else trace.rho_mean
    if rho is not None:
        return np.asarray(rho[:, 1, 1].real)
    bloch = trace.battery.bloch  # of a pure state, so its length is Tr ρ
    return np.asarray((np.linalg.norm(bloch, axis=1) - bloch[:, 2]) / 2)


def starts_elsewhere(trace: Trace) -> bool:
    """Whether P, which is from state 0, fails to show what becomes of `initial`."""
    return bool(np.abs(rho11(trace) - mean_P(trace)).max() > _ALIKE + 4 * trace.error_estimate)


def final_z(scan: Scan) -> Reals | None:
    """ρ00 − ρ11 at the end, starting from `initial`, unless it follows from the final P."""
    if scan.final_bloch is None or scan.final_P is None:
        return None
    z = scan.final_bloch[..., 2]
    return z if np.abs((1 - z) / 2 - scan.final_P).max() > _ALIKE else None


def stores_energy(points: Scan | Refined) -> bool:
    """Whether ΔE is ever above 0. Equal levels store none, and then P takes its place."""
    return bool((points.max_delta_E > 0).any())


def main_curve(points: Scan | Refined) -> Curve:
    """What every scan has: its steady P, or else its largest ΔE, or else its largest P."""
    if points.steady_P is not None:
        return Curve(points.steady_P, "steady P", "steady $P$")
    if stores_energy(points):
        return Curve(points.max_delta_E, "max ΔE", r"$\max_t\,\Delta E$")
    return Curve(points.max_P, "max P", r"$\max_t\,P$")


def final_P_leads(stored: Stored) -> bool:
    """Whether the case is a finite scan of a sequence, whose final P is then shown first.

    A sequence is mostly written in a rotating frame, where the stored energy means little.
    """
    if not isinstance(stored.result, Scan) or stored.result.final_P is None:
        return False
    if "sequence" not in stored.spec:  # which saves reading the case
        return False
    return any(draft.tree.get("sequence") for draft in from_yaml([stored.spec], stored.name).drafts)
