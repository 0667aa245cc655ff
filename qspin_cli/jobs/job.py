"""All work is a list of independent chunks, whose boundaries depend on the case alone.

Progress, workers, shards and resuming are then one mechanism, and no result depends on how the
work was spread.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from qspin_cli.analysis.results import Result
from qspin_cli.jobs.spreading import Spread, serially
from qspin_cli.solvers.propagator import Progress
from qspin_cli.spec.case import Case
from qspin_cli.storage.chunks import Part

R_co = TypeVar("R_co", bound=Result, covariant=True)

# Rough costs on one core of a current processor. They size chunks and forecast run times.
SECONDS_PER_NODE = 1e-7
SECONDS_PER_OUTPUT = 2e-7
SECONDS_PER_SWEEP = 1e-3

# The ODE check's budget for one case under `--compare auto`: a second or two.
ODE_STEPS = 10_000

_SECONDS_PER_CHUNK = 0.5


@dataclass(frozen=True)
class Forecast:
    seconds: float  # on one core, without the ODE check
    memory: float  # bytes, beyond what Python and its libraries take
    file_size: float  # bytes


class Job(ABC, Generic[R_co]):
    """The work of one case, whose seed and modes have been settled."""

    def __init__(self, case: Case) -> None:
        self.case = case

    @property
    @abstractmethod
    def chunks(self) -> int: ...

    @property
    @abstractmethod
    def forecast(self) -> Forecast: ...

    @abstractmethod
    def compute(self, chunk: int, progress: Progress) -> Part:
        """One chunk. It may run in any process, in any order."""

    @abstractmethod
    def gather(self, parts: Iterable[Part], spread: Spread = serially) -> R_co:
        """The result, from the chunks in their order. It may stop reading once it has enough."""

    @abstractmethod
    def check(self, result: Any, full: bool, progress: Progress, spread: Spread = serially) -> R_co:
        """The result with its ODE check, within the budget unless `full`."""


def chunk_size(seconds_each: float, most: float) -> int:
    """How many points or realizations make a chunk: a power of two."""
    return int(2 ** math.floor(math.log2(max(1.0, min(most, _SECONDS_PER_CHUNK / seconds_each)))))
