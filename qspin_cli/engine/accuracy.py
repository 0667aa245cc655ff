"""The engine's error estimate.

A map is unitary or contracts, so the errors of the panels add up at worst. Under a constant or
periodic H they really do, so they are summed and not left to cancel.
"""

import numpy as np

from qspin_cli.engine.plan import Plan
from qspin_cli.engine.system import BLOCH, System, phase_size
from qspin_cli.maths.arrays import ROUNDOFF, Parameter, Reals
from qspin_cli.maths.parameters import highest, modulus

# Rounding errors, in units of ROUNDOFF: for joining a panel, for each unit of ∫|H12|, and for
# reading the map off at the end. The tests hold them against extended precision.
_PER_PANEL = 3.0
_PER_ACTION = 6.0
_READOUT = 32.0

# The kernels reduce an angle ω·t to the rounding of one near π, plus this times |ω·t|.
_PRODUCT_ERROR = 2.0**-75

# No entry of a map exceeds 1, so a larger error says nothing more.
WORST = 2.0


def estimate(system: System, plan: Plan, errors: Reals) -> tuple[Reals, Reals]:
    """Each member's error at any time of the run, and at its end, from the kernel's totals."""
    start: Parameter
    stop: Parameter
    handed_on, within, action, squared_action, panels = (
        errors[0].tolist() if len(errors) == 1 else errors.T
    )
    start, stop = (
        plan.knots[[0, -1]]
        if plan.knots.shape[1] > 1
        else (plan.knots.item(0), plan.knots.item(-1))
    )
    horizon = max(highest(modulus(start)), highest(modulus(stop)))
    # Angles are rounded afresh at every node, so their errors add up as a random walk.
    walk = squared_action**0.5
    angles = phase_size(system, horizon) * (12 + 4 * walk) + 2 * plan.rounded_angle * walk
    # The last bit of the splitting moves the phase by this much, so no result is better.
    splitting = modulus(system.splitting) * (stop - start)
    sums = (_PER_PANEL * panels + _PER_ACTION * action) * (2 if system.generator == BLOCH else 1)
    reduction = _PRODUCT_ERROR * (modulus(system.hamiltonian.S1) + plan.rate) * horizon * (1 + walk)
    at_end = handed_on + ROUNDOFF * (_READOUT + sums + angles + splitting) + reduction
    at_end = at_end + plan.timing_error
    both = np.array((at_end + within, at_end)).reshape(2, -1)
    np.fmin(both, WORST, out=both)
    return both[0], both[1]
