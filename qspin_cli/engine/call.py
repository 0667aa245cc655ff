"""The contract between the sweep and a kernel: one call, made of numbers and arrays only.

A kernel takes each member through the call's panels, in order. It skips a panel of zero width,
unless that is the first of the run. It updates the running totals in place, and fills in the
output times that lie after the first edge and up to the last. A `fresh` call also fills those at
the first edge, and sets the totals that do not start from zero.

All arrays are C-contiguous, of doubles or of 64-bit integers. A complex number is two doubles. An
axis called `each` has one entry for each member, or one for all. A *map* has the shape (top or
bottom, column): see `system`. c/call.h has the same fields.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from qspin_cli.maths.arrays import Integers, Reals
from qspin_cli.maths.gauss import Rule

# The rows of a probe: the initial state, and the weights of ρ00, ρ11, Re ρ01 and Im ρ01 and the
# offset that make its quantity. The rest are the same for all members: which peak to look for,
# whether to add to `curves`, whether `values` keep their sign, and whether ρ01 has any weight.
STATE, WEIGHT_0, WEIGHT_1, WEIGHT_RE, WEIGHT_IM, OFFSET = 0, *range(4, 9)
SEARCH, CURVE, SIGNED, COHERENT, PROBE_ROWS = range(9, 14)
NO_PEAK, PEAK, PEAK_OF_MODULUS = range(3)

# The columns of `errors`. The action is ∫|H12|, with the level and loss that are on the nodes.
HANDED_ON, WITHIN, ACTION, SQUARED_ACTION, PANELS, ERROR_COLUMNS = range(6)

# The columns of `peaks`. The time is the first at which the quantity came within the tie of its
# highest value, and the integral is of the quantity over time.
HIGHEST, WHEN, HEIGHT_THEN, INTEGRAL, PEAK_COLUMNS = range(5)

# The columns of `sums`: ρ00, ρ11 and ρ01 from the last probe's state, and the fidelity to `ideal`.
SUM_COLUMNS = 5

# The flags of a flow: whether its H has the splitting, and whether it goes through the Hamiltonian
# and through all loss but the baths. From CHOSEN on, one for each term of its H, and for each bath.
SPLITS, TURNS, RELAXES, CHOSEN = range(4)

# The columns of `flow_totals`, after the flow's four. The size is the largest |H| + |flow| so far.
FLOW_SIZE, FLOW_HANDED_ON, FLOW_WITHIN, FLOW_COLUMNS = range(4, 8)

# A panel's end is right to twice the order of its inside. tests/engine holds this factor to that.
END_ERROR = 100.0

# A panel fails if a flow's error inside it, over |H|, is so many times that allowed for the map.
FLOW_SLACK = 10.0

_MOST_LANES, _RECORDED_BESIDE = 8, 19


class Settings(NamedTuple):
    mode: int
    fresh: bool  # whether the first edge is the start of the run
    integrates: bool  # whether the probes' integrals are wanted
    replays: bool  # whether to follow the probes through what an earlier call has `recorded`
    first_output: int  # the time to which the first row of `output_phases` belongs
    series_limit: float  # these four are the plan's
    tail_limit: float
    tail_floor: float
    resolution: float
    tie: float  # maxima that agree to this relative precision count as equal


class DriveArrays(NamedTuple):
    """What the generator is on the panels."""

    table: Reals  # (row, each)
    edges: Reals  # (panel + 1, each)
    segment: Integers  # (panel,)
    offsets: Integers  # (segment + 1,)
    acting: Integers  # the terms of each segment
    envelopes: Reals | None  # (slot, panel, node, each, 2): of a segment's sampled terms, in order
    phases: Reals | None  # (panel, node or 1, each): the noise's integral since the run's start
    dissipators: Reals | None  # (dissipator, 4, 4, each): the GENERAL mode's; the first is constant
    baths: Reals | None  # (bath, 16, node, panel, each): further dissipators, on the nodes


class Arrays(NamedTuple):
    """What is asked for, and the arrays that get the answers."""

    carried: Reals  # (member, 2, column, 2): the map so far, in the frame of the diagonal
    excess: Reals  # (panel,): gets the error inside each panel, over what is allowed

    times: Reals  # (time, each), ascending
    output_phases: Reals | None  # (some times, each): the same integral
    probes: Reals  # (probe, row, each)
    ideal: Reals | None  # (time, 2, column, 2): U, or the weight of each entry of a map of ρ
    flow_table: Reals | None  # (flow, flag)

    errors: Reals  # (member, column)
    peaks: Reals  # (probe, member, column)
    maps: Reals | None  # (first members, time, 2, column, 2): in the lab frame
    values: Reals | None  # (probe, first members, time): the quantities, or their moduli
    moments: Reals | None  # (time, probe, 3): the count, mean and squared deviations of those
    sums: Reals | None  # (time, column): over the members
    curves: Reals | None  # (probe, group, panel, finer point): the quantity, summed over a group
    history: Reals | None  # (probe, member, time, 2): peak and time, at the end of a time's panel
    flow_totals: Reals | None  # (member, flow, column)
    flows: Reals | None  # (member, time, flow, 4): the weights of the initial ρ's four real parts
    recorded: Reals | None  # `recorded_shape`: for the compiled kernel alone


def recorded_shape(members: int, panels: int, nodes: int) -> tuple[int, int]:
    """A row for each member's panel, and some to fill up vectors. See c/replay.h."""
    return (members + _MOST_LANES) * panels, 4 * (nodes + 2) + _RECORDED_BESIDE


Kernel: TypeAlias = Callable[[Settings, Rule, DriveArrays, Arrays], None]
