"""What each kind of chunk holds: its *part* of the result, as named arrays.

Checkpoints and shards store these names and arrays as they are, so a change to one needs a new
`storage.chunks.CHUNK_FORMAT`. `column` is 2 for U, and 4 for a channel (see `engine/maps.py`).
"""

from collections.abc import Mapping
from typing import NotRequired, TypeAlias, TypedDict

from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals


class TracePart(TypedDict):
    """A whole trace without noise."""

    U: Complexes  # (2, column, t), at the times as asked
    error: Reals  # (1,): of any entry of U
    peak: Reals  # the largest ΔE and its time; a third entry of 1 if the periods were sampled
    flows: NotRequired[Reals]  # (flow, 4, t): if it observes heat or work


class WindowPart(TypedDict):
    """One window of a long trace, from the window's own start."""

    U: Complexes  # (2, column, t + 1): at its ascending output times, and then at its end
    error: Reals  # (2,): anywhere within it, and at its end
    flows: NotRequired[Reals]  # (flow, 4, t + 1)
    flow_error: NotRequired[Reals]  # (flow,)


class WindowPeak(TypedDict):
    """Spread work: the second pass through one window."""

    peak: Reals  # (2,): the largest ΔE in it, and its time


class DerivativePart(TypedDict, total=False):
    """A trace's derivatives, summed over any realizations. It is empty if none are asked for.

    A `key` is one real number, so a table has one for each sample. A `name` is an entry of the
    case's `derivatives`.
    """

    d_P: Reals  # (key, t)
    d_delta_E: Reals  # (key, t)
    d_infidelity: Reals  # (key, t); only with a target
    d_maps: Numbers  # (key, t, 2, 2) of U or (key, t, 4, 4) of the channel; only without noise
    d_error: Reals  # (name,): of any entry
    d_scale: Reals  # (name,): the size that the derivative can have
    d_state: Complexes  # (field, 1 + key, t): a `State` and its slopes; only with `observe`


class Sums(DerivativePart):
    """What is added up over realizations, to give a mean in the end."""

    rho: Complexes  # (2, 2, t)
    fidelity: Reals  # (t,)
    infidelity: NotRequired[Reals]  # (t,); with a target
    energies: NotRequired[Reals]  # (name, t): what the ledger needs, if anything
    energy_curve: NotRequired[Reals]  # (1, panel, node): ΔE between the times; if `has_curve`
    strided_curve: NotRequired[Reals]  # (value,): ΔE on sampled periods, in its place
    own_peak: NotRequired[Reals]  # (2,): the largest ΔE and its time; for a lone realization


class Trajectories(TypedDict, total=False):
    """The realizations that are stored one by one. It is empty past those that are `Kept`."""

    P: Reals  # (realization, t)
    delta_E: Reals  # (realization, t)
    Z: Reals  # (realization, mode), with all sources side by side
    U: Complexes  # (realization, t, 2, column); if they are kept `with_maps`


class EnsemblePart(Sums, Trajectories):
    """A batch of realizations."""

    count: Integers  # (): how many
    mean: Reals  # (2, t): of P and ΔE
    spread: Reals  # (2, t): the sum of their squared deviations from the mean
    error: Reals  # (): the largest of any entry of U


# A run of a scan's points: `flattened` records, whose arrays have a first axis over the points.
PointsPart: TypeAlias = Mapping[str, Numbers]
