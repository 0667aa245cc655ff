"""Which of a result's datasets are worth showing, and in what order.

Summaries, sketches and figures all ask here. What a case observes comes first, then what stands for
every case of its kind, and then the rest in the order of the result's fields. The stored energy
is shown only if the case is about a battery.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.datasets import Dataset, Group
from qspin_cli.observe.records import Scale, Shown
from qspin_cli.observe.results import Resonances, Scan, Trace, is_only_steady
from qspin_cli.storage.stored_case import StoredCase

# Two probabilities that differ by less than this look alike, in a figure or to six digits.
_ALIKE = 1e-6

# A P that stays below this is 0: nothing couples the levels.
_NOTHING = 1e-20

# Of the observed curves, and as many of the derivatives. The summary and the tables have them all.
_MOST_DRAWN = 8


class Extreme(NamedTuple):
    """The lowest or the highest value of a dataset, and where it is along each dimension.

    Points that hold NaN are passed over. If all do, so does the answer.
    """

    value: float
    at: dict[str, float]


def highest(dataset: Dataset) -> Extreme:
    return _where(dataset, np.fmax.reduce(dataset.values.real, axis=None))


def lowest(dataset: Dataset) -> Extreme:
    return _where(dataset, np.fmin.reduce(dataset.values.real, axis=None))


def _where(dataset: Dataset, value: float) -> Extreme:
    index = np.unravel_index((dataset.values.real == value).argmax(), dataset.values.shape)
    at = {axis.name: float(axis.ticks[i]) for axis, i in zip(dataset.axes, index, strict=True)}
    return Extreme(float(value), dict.fromkeys(at, math.nan) if math.isnan(value) else at)


def final(dataset: Dataset) -> Reals:
    """The values at the latest time, which is the first dimension. Times may come in any order."""
    return np.asarray(dataset.values[dataset.axes[0].ticks.argmax()])


def rho11(trace: Trace) -> Reals:
    """The population of state 1, starting from `initial`. Under noise it is the mean."""
    rho = trace.rho if trace.rho_mean is None else trace.rho_mean
    if rho is not None:
        return np.asarray(rho[:, 1, 1].real)
    bloch = trace.battery.bloch  # of a pure state, so its length is Tr ρ
    return np.asarray((np.linalg.norm(bloch, axis=1) - bloch[:, 2]) / 2)


@dataclass
class View:
    """A trace or a scan as it is shown, with its arrays in the units that were typed."""

    result: Trace | Scan
    stored: StoredCase = field(default_factory=StoredCase)

    @classmethod
    def of(cls, result: Trace | Scan, spec: str) -> "View":
        return cls(result, StoredCase(spec))

    @cached_property
    def tree(self) -> Group:
        return self.stored.tree(self.result, typed=True)

    @property
    def shows_energy(self) -> bool:
        """Whether ΔE is of interest. Equal levels store none."""
        if isinstance(self.result, Trace):
            return self.stored.is_about_a_battery and bool(self.result.battery.peak_energy)
        return self.stored.is_about_a_battery and bool((self["max_delta_E"].values > 0).any())

    @property
    def final_first(self) -> bool:
        """Whether it is a scan that is run for its final values, so that they stand for it."""
        return "final_P" in self.tree.datasets and not self.stored.asks_for_the_maximum

    def time(self, stored: float, digits: str = ".6g") -> str:
        """A time of the result's own, as text with its unit."""
        return self.stored.unit("time").text(stored, digits)

    def lines(self) -> Resonances | None:
        """A scan's resonances, if it has found any."""
        found = self.result.resonances if isinstance(self.result, Scan) else None
        if not (found and len(found.center)):
            return None
        datasets = self.tree.groups["resonances"].datasets
        columns: dict[str, Any] = {name: dataset.values for name, dataset in datasets.items()}
        return replace(found, **columns)

    def __getitem__(self, name: str) -> Dataset:
        return self.tree.datasets[name]

    def below(self, name: str) -> list[Dataset]:
        """The curves in one of the result's groups, if it has that."""
        group = self.tree.groups.get(name)
        return [d for d in group.walk() if d.shown is Shown.CURVE] if group else []

    @cached_property
    def observed(self) -> list[Dataset]:
        return self.below("observed") if self.result.observed else []

    @cached_property
    def own(self) -> list[Dataset]:
        """The result's own datasets that are shown at all. Single realizations are not."""
        if isinstance(self.result, Trace) and is_only_steady(self.result):
            return []
        found = [d for d in self.tree.datasets.values() if d.shown is not Shown.NO]
        hidden = () if self.stored.is_about_a_battery else ("energy",)
        return [d for d in found if d.unit not in hidden and not d.along("realization")]

    @cached_property
    def maximum(self) -> Dataset:
        """A scan's largest ΔE, or else its largest P."""
        return self["max_delta_E" if self.shows_energy else "max_P"]

    @cached_property
    def main(self) -> Dataset:
        """What stands for every case of its kind: P against time, a steady P, or the maximum."""
        for dataset in self.tree.datasets.values():
            if dataset.shown is Shown.MAIN and not dataset.along("realization"):
                alone = self.result.realizations == 1 and dataset.along("t")
                return replace(dataset, label="P of one realization") if alone else dataset
        return self.maximum

    @cached_property
    def finest(self) -> Dataset:
        """The main curve with any points that trace its lines, which may lie between the grid's."""
        refined = self.tree.groups.get("refined")
        if not refined or self.main.name not in refined.datasets:
            return self.main
        (axis,), values = self.main.axes, refined.datasets[self.main.name].values
        axis = axis._replace(ticks=refined.datasets[axis.key].values)
        return replace(self.main, values=values, axes=(axis,))

    @cached_property
    def of_initial(self) -> Dataset | None:
        """What becomes of `initial`, if P fails to show it. P is always from state 0."""
        result = self.result
        if isinstance(result, Trace):
            values, label = rho11(result), "mean " * is_mean(result) + "ρ11"
            apart = np.abs(values - self.main.values).max() - 4 * result.error_estimate
            like = replace(self.main, path=("rho11",), values=values)
        elif result.final_bloch is not None and result.final_P is not None:
            z, label = result.final_bloch[..., 2], "final ρ00 − ρ11"
            apart = np.abs((1 - z) / 2 - result.final_P).max()
            like = replace(self["final_P"], path=("final_z",), values=z, scale=Scale.SIGNED)
        else:
            return None
        label += " from the initial state"
        return replace(like, label=label, standard_error=None) if apart > _ALIKE else None

    @cached_property
    def is_uncoupled(self) -> bool:
        """Whether it is a trace whose P stays 0, while `initial` has something to show."""
        is_trace = isinstance(self.result, Trace)
        return is_trace and bool(self.of_initial) and self.main.values.max() < _NOTHING

    @cached_property
    def precession(self) -> list[Dataset]:
        """The Bloch vector's components, if they are all that there is to see."""
        if self.observed or not self.is_uncoupled:
            return []
        bloch = self.tree.groups["battery"].datasets["bloch"]
        if np.abs(bloch.values[:, :2]).max() < _ALIKE:
            return []
        like = replace(bloch, axes=bloch.axes[:1], scale=Scale.SIGNED, family=bloch.label)
        return [
            replace(like, values=bloch.values[:, k], label=f"⟨σ{x}⟩") for k, x in enumerate("xyz")
        ]

    @cached_property
    def modes(self) -> list[Dataset]:
        """A curve for each Floquet mode: a scan's quasi-energy, or a trace's ρ11 over a period."""
        if not (group := self.tree.groups.get("floquet")):
            return []
        both = group.datasets["quasi_energy"]
        if modes := group.datasets.get("modes"):
            values, axes = np.abs(modes.values[:, 1]) ** 2, modes.axes[::2]
            both = replace(modes, values=values, axes=axes, label="ρ11")
        like = replace(both, axes=both.axes[:-1], family=f"{both.label} of the Floquet modes")
        return [
            replace(like, path=("floquet", str(k)), values=x, label=f"{both.label} of mode {k}")
            for k, x in enumerate(np.moveaxis(both.values.real, -1, 0))
        ]

    @cached_property
    def spectra(self) -> list[Dataset]:
        """The curves against a frequency or a delay, and what belongs with them."""
        names = (n for n in self.tree.groups if n not in ("observed", "derivatives", "floquet"))
        return [dataset for name in names for dataset in self.below(name)]

    @cached_property
    def drawn(self) -> list[Dataset]:
        """The curves and maps to draw, in their order. None has more than two dimensions."""
        curves = [d for d in self.own if d.shown is Shown.CURVE]
        if isinstance(self.result, Trace) and is_mean(self.result):
            curves = [replace(d, label=f"mean {d.label}") for d in curves]
        if self.of_initial and not self.precession:
            curves.insert(isinstance(self.result, Scan), self.of_initial)
        if (self.own or isinstance(self.result, Scan)) and not (
            self.final_first or self.is_uncoupled
        ):
            curves.insert(0, self.main)
        if self.final_first:  # a target is what such a scan is about
            curves.sort(key=lambda dataset: dataset.scale is not Scale.ERROR)
        slopes = sorted(self.below("derivatives"), key=lambda d: "observed" not in d.path[2:])
        first = (*self.observed[:_MOST_DRAWN], *self.precession, *self.modes)
        every = (*first, *curves, *slopes[:_MOST_DRAWN], *self.spectra)
        return [_cut(dataset) for dataset in every]

    @property
    def left_out(self) -> int:
        """How many curves are too many to be drawn."""
        return sum(max(len(self.below(n)) - _MOST_DRAWN, 0) for n in ("observed", "derivatives"))


def is_mean(result: Trace | Scan) -> bool:
    """Whether its values are means over several realizations of the noise."""
    return (result.realizations or 1) > 1


def _cut(dataset: Dataset) -> Dataset:
    """A scan's spectrum, in no more dimensions than can be drawn.

    A lone frequency or delay is no dimension. A map's spectra are cut at the middle of its second
    key. The label says where.
    """
    axes = dataset.axes
    if axes[0].scanned and not axes[-1].scanned and len(axes[-1].ticks) == 1:
        place = -1
    elif len(axes) == 3:
        place = 1
    else:
        return dataset
    axis = axes[place]
    middle = np.argsort(axis.ticks)[len(axis.ticks) // 2]
    where = f" at {axis.label or axis.key} = {axis.ticks[middle]:.6g} {axis.unit_name}".rstrip()
    return replace(
        dataset,
        values=dataset.values.take(middle, place),
        axes=tuple(other for other in axes if other is not axis),
        label=dataset.label + where,
        family=dataset.family and dataset.family + where,
    )
