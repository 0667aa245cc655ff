"""The peak of the stored energy over more periods than can be walked through."""

from collections.abc import Callable

import numpy as np

from qspin_cli.analysis.observables import energy_forms, evolve
from qspin_cli.analysis.peaks import Peak
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals
from qspin_cli.maths.ratios import closest_turns
from qspin_cli.solvers.exact.stretch import Stretch
from qspin_cli.solvers.exact.sweep import propagate
from qspin_cli.solvers.periodic import Repeating
from qspin_cli.solvers.propagator import Propagator

# With decay, this many periods are searched from the start, and as many again spread over the rest.
_SEARCHED_WITH_DECAY = 128


def propagate_with_peak(
    repeating: Repeating, times: Reals, initial: Complexes
) -> tuple[Propagator, Peak]:
    """U at the times, and the peak of ΔE up to the last of them."""
    length, forms = repeating.period.length, energy_forms(repeating.hamiltonian)
    peak = Peak(forms, initial, repeating.start % length)
    stretches: list[Stretch] = []
    propagator, entry, monodromy = repeating.propagate(times, [peak], [stretches.append])
    origin = repeating.start - repeating.start % length
    peak.time += origin
    (whole,), (rest,) = repeating.split(times.max(keepdims=True))

    def states(periods: Reals) -> Complexes:
        return evolve(repeating.advance(entry, monodromy, periods), initial)[:, :, 0]

    def search(periods: Reals) -> tuple[Reals, Reals]:
        """The maximum within each of these periods, and its time."""
        within = Peak(forms, states(periods), 0.0, len(periods))
        for stretch in stretches:
            within(stretch)
        return within.value, origin + (periods + 1) * length + within.time

    def aligned(first: int, count: int, direction: int = 1) -> Reals:
        state = states(np.array([float(first)]))[:, 0]
        return first + direction * _aligned_periods(
            stretches, monodromy[:, :, 0, 0], state, count, direction
        )

    count = int(whole)
    periods = aligned(0, count)
    if repeating.hamiltonian.decay:
        # The modes' shares drift, so the best time is found roughly first, and then aligned.
        best = _zoom(search, whole, sum(s.sums.a[:, 0].size for s in stretches))
        periods = np.union1d(
            periods,
            np.concatenate(
                [
                    aligned(best, count - best),
                    aligned(best, best + 1, -1),
                    aligned(count - 1, count, -1),
                ]
            ),
        )
    values, found = search(periods)
    peak.offer(values[:, None], found[:, None])

    last = Peak(forms, states(np.array([whole])), 0.0)
    propagate(repeating.hamiltonian, 0.0, np.array([rest]), ROUNDOFF, watchers=[last])
    peak.offer(last.value[None], origin + (whole + 1) * length + last.time[None])
    return propagator, peak


def _aligned_periods(
    stretches: list[Stretch], monodromy: Complexes, state: Complexes, count: int, direction: int
) -> Reals:
    """The periods in which the two Floquet modes add up best, among the first 1, 4, 16, … of all.

    The modes' relative phase advances by the same angle every period, so this is a problem of
    Diophantine approximation. The shorter ranges find the first of several equal peaks. A
    direction of −1 counts backwards. With decay the modes are only those of the nearest rotation.
    """
    rotation = monodromy * np.exp(-0.5j * np.angle(np.linalg.det(monodromy)))
    _, modes = np.linalg.eigh(1j * (rotation - rotation.conj().T))
    eigenvalues = np.einsum("im,ij,jm->m", modes.conj(), monodromy, modes)
    parts = modes * (modes.conj().T @ state)

    def excited(times: Reals) -> Complexes:
        """Each mode's share of the amplitude of state 1, shape (t, mode)."""
        cuts = np.searchsorted(times, [stretch.edges[-1] for stretch in stretches[:-1]], "right")
        pairs = zip(stretches, np.split(times, cuts), strict=True)
        return np.asarray(np.hstack([s.at(t)[1, :, :, 0] for s, t in pairs if len(t)]).T @ parts)

    # Zoom in on the time within the period at which the two shares are largest together.
    times = np.unique(
        np.concatenate([s.edges[:-1] + s.widths * s.rule.nodes[:, None] for s in stretches], None)
    )
    for _ in range(4):
        shares = excited(times)
        best = int(np.abs(shares).sum(axis=1).argmax())
        times = np.linspace(times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)], 33)
    step = direction * float(np.angle(eigenvalues[1] * eigenvalues[0].conj()))
    offset = float(np.angle(shares[best, 1] * shares[best, 0].conj()))
    ranges = {count, *(4**k for k in range(count.bit_length() // 2))}
    # With decay, ΔE can also be largest where the modes cancel.
    offsets = (offset, offset + np.pi) if stretches[0].hamiltonian.decay else (offset,)
    periods = {k for limit in ranges for x in offsets for k in closest_turns(step, x, limit)}
    return np.array(sorted(periods | {0, count - 1}), float)


def _zoom(search: Callable[[Reals], tuple[Reals, Reals]], count: float, nodes: int) -> int:
    """The best of a spread of periods, and of ever closer ones around it."""
    size = int(np.clip(400_000 // nodes, 4, _SEARCHED_WITH_DECAY))
    periods = np.append(np.arange(min(size, count)), np.geomspace(1, count, size).round() - 1)
    for _ in range(64):
        periods = np.unique(np.minimum(periods, count - 1))
        index = int(search(periods)[0].argmax())
        best, low, high = periods[np.clip([index, index - 1, index + 1], 0, len(periods) - 1)]
        if high - low <= 2:
            break
        periods = np.append(np.linspace(low, high, size + 1).round(), best)
    return min(int(best), int(count) - 1)
