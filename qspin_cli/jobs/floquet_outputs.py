"""The group `floquet` of a trace or of a scan's points, and the warnings about modes and baths."""

import math
from dataclasses import replace

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.evolution.modes import Modes
from qspin_cli.evolution.secular import SMALL, Secular, in_floquet_basis
from qspin_cli.floquet.steady import GOAL
from qspin_cli.jobs.job import SECONDS_PER_NODE
from qspin_cli.maths.arrays import Flags, Numbers
from qspin_cli.observe.records import flattened, unflattened
from qspin_cli.observe.results import Floquet

# The phases of the drive at which a trace stores the modes.
_PHASES = 128

# A node for the mean energy takes as long as so many nodes of a walk (empirical).
_COST_OF_A_NODE = 15

_DEGENERATE = (
    "the quasi-energies coincide, or nearly, so the Floquet modes with their mean energies and"
    " geometric phases are uncertain"
)
_FADED = (
    "a Floquet mode fades too far in one period to be followed, so the modes with their mean"
    " energies and geometric phases are uncertain"
)


def floquet_seconds(case: Case) -> float:
    """The forecast for `floquet` at one point."""
    if not case.floquet:
        return 0.0
    secular = Secular(case.generator(), 0.0, 0.0, case.tolerance)
    return SECONDS_PER_NODE * (secular.work + _COST_OF_A_NODE * float(secular.modes.nodes[0]))


def _record(case: Case, secular: Secular) -> Floquet:
    """That of a batch, with the members along the first axis of every array."""
    modes = secular.modes
    mean, energy = modes.mean_energy(), modes.quasi_energy
    phase = ((mean - energy.real) * modes.period * ~modes.constant) % math.tau
    # A phase within its rounding of a whole turn is 0.
    rounding = np.minimum((modes.energy_error + modes.error * modes.rate) * modes.period, GOAL)
    decays = secular.generator.decays or "decay" in case.varied()  # alike in every chunk
    record = Floquet(
        quasi_energy=energy.T.astype(complex if decays else float),
        mean_energy=mean.T,
        geometric_phase=np.where(phase > math.tau - rounding, 0.0, phase).T,
        period=np.where(modes.constant, math.inf, modes.period),
        mode_error=modes.error,
        error_estimate=float(modes.energy_error.max()),
    )
    if not in_floquet_basis(secular.generator):
        return record
    (down, up, dephasing), errors = secular.exchange.rates, secular.exchange.rate_errors
    return replace(record, down=down, up=up, dephasing=dephasing, rate_error=errors.max(axis=0))


def _doubts(modes: Modes, tolerance: float) -> dict[str, Flags]:
    """The warnings about the modes, with the members to which each applies."""
    uncertain = modes.error > max(GOAL, 10 * tolerance)
    faded = -modes.quasi_energy.imag.min(axis=0) * modes.period > -math.log(GOAL) / 2
    return {_DEGENERATE: uncertain & ~faded, _FADED: uncertain & faded}


def floquet_of_points(batch: Case, count: int) -> tuple[dict[str, Numbers], dict[str, Flags]]:
    """The `flattened` group at so many points of a scan, and where each warning applies."""
    secular = Secular(batch.generator(), 0.0, 0.0, batch.tolerance)
    arrays = flattened({"floquet": _record(batch, secular)})
    doubts = _doubts(secular.modes, batch.tolerance)
    return (
        {name: np.broadcast_to(x, (count, *x.shape[1:])) for name, x in arrays.items()},
        {text: np.broadcast_to(flags, count) for text, flags in doubts.items()},
    )


def floquet_of_trace(case: Case, secular: Secular | None) -> tuple[Floquet | None, list[str]]:
    """The group if the case asks for it, and all warnings. `secular` has any Floquet baths."""
    warnings = _bath_warnings(secular) if secular else []
    if not case.floquet:
        return None, warnings
    secular = secular or Secular(case.generator(), 0.0, 0.0, case.tolerance)
    modes, shares = secular.modes, np.arange(_PHASES) / _PHASES
    states, error = modes.at(shares[:, None] * modes.period, folded=True)
    arrays = {
        name: np.asarray(x.ravel() if x.ndim == 2 else x.item())
        for name, x in flattened(_record(case, secular)).items()
    }
    for text, flags in _doubts(modes, case.tolerance).items():
        warnings += [f"{text}: the error of a mode may be {error[0]:.0e}"] * int(
            flags[0] and not warnings
        )
    own = {"phase": math.tau * shares, "modes": states[..., 0].transpose(2, 0, 1)}
    return unflattened(Floquet, arrays | own | {"mode_error": np.asarray(error[0])}), warnings


def _bath_warnings(secular: Secular) -> list[str]:
    """Whether one generator is outside the model's range, or its harmonics did not converge."""
    fastest, gap = max(secular.mixing[0], secular.damping[0]), secular.modes.gap[0]
    if secular.modes.error[0] == 1:
        return [
            "baths: the quasi-energies coincide, so the Floquet modes and the rates between them"
            " are not defined; move a key off this crossing, or use 'basis: instantaneous'"
        ]
    warnings, exchange = [], secular.exchange
    if secular.out_of_range[0]:
        warnings.append(
            f"baths: the rate {fastest:.3g} is not small against the quasi-energy gap, {gap:.3g},"
            f" so the secular approximation may fail; it wants less than {SMALL:g} of the gap"
        )
    if not exchange.settled[0]:
        rates, heat = exchange.rate_errors.max(), exchange.heat_errors.sum()
        if max(rates / fastest, heat / abs(exchange.heat).max()) > max(GOAL, secular.tolerance):
            warnings.append(
                f"baths: {exchange.harmonics[0]:,} harmonics leave an error of {rates:.0e} in the"
                f" rates, and {heat:.0e} in the heat current; smooth the drive's jumps, or give a"
                " 'cutoff' to any ohmic bath that has none"
            )
    return warnings
