"""Continuous maxima over a finite time, found while the exact solver sweeps through it."""

from collections.abc import Sequence

import numpy as np

from qspin_cli.analysis.observables import Form
from qspin_cli.maths import chebyshev, extrema
from qspin_cli.maths.arrays import Integers, Numbers, Reals
from qspin_cli.solvers.exact.layout import Layout
from qspin_cli.solvers.exact.stretch import Stretch

# Of maxima that agree to this relative precision, as in a Rabi oscillation, the first counts.
TIE = 1e-10

_POINTS_AT_ONCE = 1024


class Peak:
    """Watches a sweep for the largest of some forms, and when it comes, for each member."""

    def __init__(
        self, forms: Sequence[Form], state: Numbers, start: float, members: int = 1
    ) -> None:
        """`state` is the initial state: (2,), or (2, member)."""
        self._forms, self._state = forms, state
        populations = np.abs(state) ** 2
        self.value: Reals = np.max(
            [form(populations) + np.zeros(members) for form in forms], axis=0
        )
        self.time: Reals = np.full(members, start)

    def __call__(self, stretch: Stretch) -> None:
        levels = self._forms[0].levels
        panels: Integers | slice = slice(None)
        if levels == [1] and len(self.value) == 1 and not stretch.hamiltonian.decay:
            # In a long trace, most panels start too low to come near the maximum.
            (form,), (at_starts, bounds) = self._forms, stretch.excitation_range(self._state)
            bar = max(self.value[0], form.weights[1] * at_starts.max() ** 2)
            panels = np.flatnonzero(form.weights[1] * bounds**2 >= bar * (1 - TIE))
            if not len(panels):
                return
        amplitudes = {level: stretch.amplitude(level, self._state, panels) for level in levels}
        starts, widths = stretch.edges[:-1][panels, None], stretch.widths[panels, None]
        for form in self._forms if levels else ():
            terms = [(form.weights[level], amplitudes[level]) for level in levels]
            values, places = extrema.maxima_of_squares(terms, self.value - form.offset, TIE)
            self.offer(values + form.offset, starts + places * widths)

    def offer(self, values: Reals, times: Reals) -> None:
        """Takes in further maxima, of shape (candidate, member) and in order of time."""
        best = values.max(axis=0)
        first = (values >= best - TIE * np.abs(best)).argmax(axis=0)
        higher = best > self.value + TIE * np.abs(self.value)
        self.time = np.where(higher, times[first, np.arange(len(first))], self.time)
        self.value = np.maximum(self.value, best)


class MeanCurve:
    """Fixed Chebyshev panels, on which the populations of many realizations can be added up.

    Each batch has panels of its own, so the mean's maximum needs this common ground.
    """

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self._pieces = [
            (chebyshev.rule(2 * layout.rule.size - 1), edges)
            for layout in layouts
            for edges in layout.blocks(layout.panels)
        ]
        # Within a piece the points run panel by panel, so that they ascend.
        self.times: Reals = np.concatenate(
            [np.empty(0)]
            + [
                np.minimum(
                    edges[:-1, None] + np.diff(edges)[:, None] * rule.nodes, edges[1:, None]
                ).ravel()
                for rule, edges in self._pieces
            ]
        )

    def peak(self, forms: Sequence[Form], state: Numbers, start: float, populations: Reals) -> Peak:
        """The maximum of the mean populations (level, point)."""
        peak, done = Peak(forms, state, start), 0
        for rule, edges in self._pieces:
            part = slice(done, done := done + rule.size * (len(edges) - 1))
            for form in forms:
                values, places = extrema.maxima(
                    form(populations[:, part]).reshape(-1, rule.size).T, TIE
                )
                peak.offer(values[:, None], (edges[:-1] + places * np.diff(edges))[:, None])
        return peak


class PopulationSum:
    """Watches a sweep, and adds up the populations that some forms need, at ascending times."""

    def __init__(self, times: Reals, state: Numbers, forms: Sequence[Form]) -> None:
        self._times, self._state, self._levels, self._done = times, state, forms[0].levels, 0
        self.total = np.zeros((2, len(times)))

    def __call__(self, stretch: Stretch) -> None:
        reached = int(np.searchsorted(self._times, stretch.edges[-1], side="right"))
        rule = chebyshev.rule(2 * stretch.rule.size - 1)
        summed = {
            level: extrema.summed_squares_on_doubled_nodes(stretch.amplitude(level, self._state))
            for level in self._levels
        }
        for first in range(self._done, reached, _POINTS_AT_ONCE):
            part = slice(first, min(first + _POINTS_AT_ONCE, reached))
            panel, places = stretch.locate(self._times[part])
            weights = rule.interpolation(places)
            for level, values in summed.items():
                self.total[level, part] = np.einsum("np,np->p", weights, values[:, panel])
        self._done = reached
