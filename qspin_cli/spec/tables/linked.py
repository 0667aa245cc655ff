"""A table's samples, of which some are expressions in the parameters of the case."""

from typing import Any

from qspin_cli.maths.dual import moves
from qspin_cli.spec import links, numbers
from qspin_cli.spec.tables.moving import MovingSamples
from qspin_cli.spec.tables.samples import Samples, read_samples


class _LinkedSamples(Samples):
    """Samples of which some are expressions."""

    entries: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _linked_samples, (self.entries,)

    def __repr__(self) -> str:
        return repr(self.entries)

    @property
    def uses(self) -> frozenset[str]:
        return links.uses(self.entries)

    def relinked(self, values: links.Values) -> Samples:
        entries = links.relinked(self.entries, values)
        return (
            MovingSamples.of(self, values, entries) if moves(entries) else _linked_samples(entries)
        )

    def plain(self) -> Any:
        write = numbers.as_written
        return [list(map(write, x)) if isinstance(x, tuple) else write(x) for x in self.entries]


def _linked_samples(entries: tuple[Any, ...]) -> Samples:
    """Samples that keep their entries, in which the expressions are."""
    samples = _LinkedSamples(read_samples(entries).array)
    assert isinstance(samples, _LinkedSamples)
    samples.entries = entries
    return samples


def read_linked_samples(value: Any) -> Samples:
    """Reads the `samples` key, and keeps the links of entries that depend on parameters."""

    def entry(x: Any) -> Any:
        if numbers.is_list(x):
            return links.tuple_of(map(entry, x))
        try:
            number = numbers.complex_number(x) if links.uses(x) else complex(x)
        except ValueError:
            number = numbers.complex_number(x)
        return number if number.imag or links.uses(number) else number.real

    if isinstance(value, _LinkedSamples):
        return _linked_samples(entry(value.entries))
    samples = read_samples(value)
    if links.SCOPE.get() and isinstance(value, list | tuple) and samples is not value:
        entries = entry(value)
        return _linked_samples(entries) if links.uses(entries) else samples
    return samples
