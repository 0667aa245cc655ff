"""How a job's `gather` and `check` hand further work to the workers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Spread(Protocol):
    """Like `map`: the results come in order, and the caller may stop reading them.

    The function must be pure, and it, the items and the results picklable. It is sent to each
    worker once, so what the items share belongs in it, as in a `functools.partial`. An item should
    take up to about a second.

    In `gather`, results that are parts (see `parts.py`) are checkpointed. They are known by their
    position, so the calls and their items must depend on the case alone.
    """

    def __call__(self, function: Callable[[T], R], items: Sequence[T], /) -> Iterator[R]: ...


def serially(function: Callable[[T], R], items: Sequence[T], /) -> Iterator[R]:
    """The `Spread` of a run without workers."""
    return map(function, items)
