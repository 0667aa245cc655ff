"""The keys `series` and `approximations`, which ask for the paper's formulas."""

from dataclasses import dataclass

from qspin_cli.case import limits, numbers
from qspin_cli.case.problems import InputError, show
from qspin_cli.case.section import Section, choice, key


@dataclass(frozen=True, kw_only=True)
class Series(Section):
    """The `series` key: where to cut off the paper's series, Eq. (U11Case1) and its like.

    `order` is the highest k in Eq. (U12Case1), and `sidebands` the highest harmonic |n|.
    """

    EXAMPLE = "{order: 3, sidebands: 4}"
    HINTS = {"K": "the paper's K is 'order'", "L": "the paper's L is 'sidebands'"}

    order: int = key(numbers.whole(0, limits.SERIES_ORDER), missing="write the truncation as {}")
    sidebands: int = key(numbers.whole(0, limits.SIDEBANDS), missing="write the truncation as {}")
    method: str = key(choice("auto", "literal", "panels"), "auto")


def read_names(value: object) -> tuple[str, ...]:
    """Reads `approximations`, such as Eq. (PopResCase1): a list of names, or one name."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        raise InputError(f"expected names, such as [rwa, j0], or all, but found {show(value)}")
    return tuple(dict.fromkeys(name.lower().replace("-", "_") for name in names))
