"""A job: the work of one case, as independent chunks whose boundaries depend on the case alone.

Progress, workers, shards and resuming are then one mechanism, and no result depends on how the
work was spread.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from qspin_cli.analysis.results import Result
from qspin_cli.engine import kernels
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.spreading import Spread, serially
from qspin_cli.spec.case import Case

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
