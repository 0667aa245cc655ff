"""The `average` key: the distributions of offsets to other keys, which are constant during a run.

A width is a number of the case like any other, with a path such as average.S1.gaussian.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.problems import InputError, Problems, canonical, show
from qspin_cli.case.section import Section, key
from qspin_cli.maths.arrays import Parameter

# How many of its widths each distribution reaches. Beyond 6.5σ a Gaussian has the weight 1e-10, and
# the tails of a Lorentzian never end.
REACH = {"gaussian": 6.5, "lorentzian": 1e9, "uniform": 1.0}


class Spread(Section):
    """The distribution of one key's offset: one of three widths, or a list of `offsets`."""

    EXAMPLE = "{gaussian: 0.1} or {offsets: [-0.02, 0, 0.02], weights: [1, 2, 1]}"
    HINTS = {
        **dict.fromkeys(("sigma", "std", "normal"), "write 'gaussian', with the σ"),
        **dict.fromkeys(("cauchy", "gamma"), "write 'lorentzian', with the half width"),
        "fwhm": "write 'gaussian' with σ = FWHM/2.355, or 'lorentzian' with FWHM/2",
        "values": "list the 'offsets', which are added to the key's own value",
    }

    gaussian: float | None = key(numbers.non_negative)  # σ
    lorentzian: float | None = key(numbers.non_negative)  # the half width at half maximum
    uniform: float | None = key(numbers.non_negative)  # the half width
    offsets: tuple[float, ...] | None = key(numbers.ListOf(numbers.real, "[-0.02, 0, 0.02]"))
    # As they were typed, so their sum need not be 1. With `offsets` alone they are all 1.
    weights: tuple[float, ...] | None = key(numbers.ListOf(numbers.non_negative, "[1, 2, 1]"))

    def _check(self, problems: Problems) -> None:
        given = self._given(*REACH, "offsets")
        if not given:
            problems.add("", f"needs a distribution, as in {self.EXAMPLE}")
        elif len(given) > 1:
            problems.add(
                given[1], f"and '{given[0]}' are two distributions; keep one, or set one to null"
            )
        elif self.offsets is None:
            for name in self._given("weights"):
                problems.add(name, f"are for a list of 'offsets', not for '{given[0]}'; omit them")
        elif self.weights is None:
            self._set("weights", (1.0,) * len(self.offsets))
        elif len(self.weights) != len(self.offsets):
            problems.add(
                "weights",
                f"has {len(self.weights)} entries, but 'offsets' has {len(self.offsets)}; give each"
                " offset one weight, or leave 'weights' out for equal ones",
            )
        elif not any(self.weights):
            problems.add("weights", "are all 0; make at least one of them positive")

    @property
    def distribution(self) -> str:
        """The name of the key that is given: gaussian, lorentzian, uniform or offsets."""
        return self._given(*REACH, "offsets")[0]

    def extremes(self) -> tuple[Parameter, ...]:
        """The offsets that a limit on the key must allow."""
        if self.offsets is not None:
            return self.offsets if links.uses(self.offsets) else numbers.grid_ends(self.offsets)
        reach = REACH[self.distribution] * getattr(self, self.distribution)
        return -reach, reach


@dataclass(frozen=True)
class Average(Mapping[str, Spread]):
    """The spreads of a case, by the paths of their keys or the names of their parameters."""

    spreads: tuple[tuple[str, Spread], ...]

    def __getitem__(self, name: str) -> Spread:
        return dict(self.spreads)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self.spreads)

    def __len__(self) -> int:
        return len(self.spreads)

    def with_spread(self, name: str, spread: Spread) -> "Average":
        return Average(tuple((dict(self.spreads) | {name: spread}).items()))

    @property
    def uses(self) -> frozenset[str]:
        return links.NO_NAMES.union(*(spread.uses for spread in self.values()))

    def relinked(self, values: links.Values) -> "Average":
        return Average(tuple((name, links.relinked(own, values)) for name, own in self.spreads))

    def plain(self) -> dict[str, object]:
        return {name: spread.plain() for name, spread in self.spreads}


def read_average(value: object) -> Average | None:
    """Reads a mapping from keys to their spreads. Null drops an inherited one."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"expected keys with their spreads, such as {{S1: {{gaussian: 0.1}}}}, but found"
            f" {show(value)}"
        )
    problems, spreads = Problems(), {}
    for name, spread in value.items():
        with problems.under(str(name)):
            if spread is not None:
                spreads[canonical(str(name)).removeprefix("parameters.")] = Spread.read(spread)
    if len(spreads) > limits.AVERAGED_KEYS:
        problems.add(
            "",
            f"has {len(spreads)} keys, and the limit is {limits.AVERAGED_KEYS}; for more, sample"
            " them with 'noise' and 'spectrum: quasi-static'",
        )
    problems.raise_any()
    return Average(tuple(spreads.items())) if spreads else None
