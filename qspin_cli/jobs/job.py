"""A job: the work of one case, as independent chunks whose boundaries depend on the case alone.

Progress, workers, shards and resuming are then one mechanism, and no result depends on how the
work was spread.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from qspin_cli.case.case import Case
from qspin_cli.engine import kernels
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.spreads import goal_of
from qspin_cli.observe.results import Result

# How a job's `gather` and `check` hand further work to the workers.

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


# The warning that a trace missed its tolerance.

# Rounding alone takes an ordinary experiment past the default tolerance, which is only an aim. Such
# an error is stated, and not warned of below this.
_HARMLESS_AT_THE_DEFAULT = 1e-9


def accuracy_warnings(case: Case, error: float) -> list[str]:
    """One warning if this error estimate misses the case's tolerance, and else none."""
    if case.average:
        missed = (
            f"the average missed the {goal_of(case):g} that it aims for, and its error may be"
            f" {error:.0e}; shorten the time, or narrow the spread"
        )
        return [] if error <= 2 * goal_of(case) else [missed]
    if error <= (_HARMLESS_AT_THE_DEFAULT if case.tolerance == Case.tolerance else case.tolerance):
        return []
    if any(bath.basis == "floquet" for bath in case.baths):  # a warning of theirs has the cause
        return [f"the tolerance {case.tolerance:g} was missed: the error may be up to {error:.1e}"]
    if not error < 0.1:
        return [
            f"the error estimate is {error:.1e}, so late values have no correct digit; shorten the"
            " time"
        ]
    return [
        f"the tolerance {case.tolerance:g} was missed: rounding in double precision leaves an error"
        f" of up to {error:.1e}; 'tolerance: 1e{math.ceil(math.log10(2 * error))}' accepts that"
    ]


P = TypeVar("P")  # what one chunk gives: a type from jobs/parts.py
R_co = TypeVar("R_co", bound=Result, covariant=True)

# Rough costs on one core, with the compiled kernel. They forecast run times, and they size the
# chunks on every kernel alike, so that shards from unlike machines fit together.
SECONDS_PER_NODE = 1.5e-8
SECONDS_PER_OUTPUT = 5e-8
SECONDS_PER_POINT = 1.5e-6
SECONDS_PER_SEGMENT = 1e-4

# Long beside the cost of sending a chunk to a worker, and short enough that a stop loses little.
_SECONDS_PER_CHUNK = 0.25


@dataclass(frozen=True)
class Forecast:
    """What a job is expected to cost."""

    seconds: float  # on one core, without the ODE check
    memory: float  # bytes, beyond what Python and its libraries take
    file_size: float  # bytes


class Job(ABC, Generic[P, R_co]):
    """The work of one case, whose seed and modes have been settled."""

    # The share of the chunks that `gather` is expected to read, which it revises as it goes. Only
    # the report of progress depends on it.
    expected_share = 1.0

    def __init__(self, case: Case) -> None:
        self.case = case

    @property
    @abstractmethod
    def chunks(self) -> int: ...

    @property
    @abstractmethod
    def forecast(self) -> Forecast: ...

    @abstractmethod
    def compute(self, chunk: int, progress: Progress) -> P:
        """One chunk. It may run in any process, in any order."""

    @abstractmethod
    def gather(self, parts: Iterable[P], spread: Spread = serially) -> R_co:
        """The result, from the chunks in their order. It may stop reading once it has enough."""

    @abstractmethod
    def check(self, result: Any, full: bool, progress: Progress, spread: Spread = serially) -> R_co:
        """The result with its ODE check, within the budget unless `full`."""


def on_this_kernel(seconds: float) -> float:
    """A forecast for the compiled kernel, as one for the kernel in use."""
    return seconds * (kernels.NUMPY_SLOWDOWN if kernels.chosen() == kernels.NUMPY else 1)


def chunk_size(seconds_each: float, most: float) -> int:
    """How many points or realizations make a chunk: a power of two."""
    return int(2 ** math.floor(math.log2(max(1.0, min(most, _SECONDS_PER_CHUNK / seconds_each)))))


def spectra_bytes(case: Case) -> float:
    """What the spectra of a trace, or of one point of a scan, add to the file."""
    curves = (case.emission, 2), (case.absorption, 2), (case.g2, 2), (case.filter_function, 4)
    return sum(8.0 * count * len(grid) for grid, count in curves if grid is not None)
