"""What watches over a search: its progress, the signals that stop it, and its checkpoint.

A search is a row of numbered *legs*: descents from different starts, or looks at many places. Their
order depends only on the input, so a resumed search skips those that have ended, and goes on with
the one that had not.
"""

import time
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np

from qspin_cli.engine import kernels
from qspin_cli.maths.arrays import Reals
from qspin_cli.running.runner import Reporter
from qspin_cli.running.signals import Stopped, raise_if_stopped, signals_held
from qspin_cli.storage.checkpoints import Checkpoint, Task

R = TypeVar("R")


def stop_warning(signal: str) -> str:
    return f"the search was stopped by {signal}; this is its best so far, without the ODE check"


class Ending(IntEnum):
    """How a leg has ended. Checkpoints hold the numbers."""

    NOT_YET = 0
    REACHED = 1  # the goal
    CONVERGED = 2
    EXHAUSTED = 3  # its iterations
    BLOCKED = 4  # on its way downhill, by a jump or by values at which the case is not valid
    STALLED = 5  # on a slope, down which no step gains


class Leg(NamedTuple):
    """Where one leg of a search has got to."""

    x: Reals  # its best vector of unknowns
    value: float  # there, of what is minimised
    history: list[float]  # the best figure at the start and after each iteration, or each place's
    ending: Ending = Ending.NOT_YET


class Saving(NamedTuple):
    """How a search is saved. Each process opens a journal of its own."""

    journal: Callable[[], Checkpoint]
    every: float  # seconds
    resume: bool


class Watch:
    """Keeps the legs of the search that is under way. `job` counts the cases of a command."""

    def __init__(
        self, reporter: Reporter | None = None, saving: Saving | None = None, job: int = 0
    ) -> None:
        self.legs: dict[int, Leg] = {}
        self.kernels: set[str] = set()  # of the runs that this one goes on from
        self.saving, self.job, self.reporter = saving, job, reporter
        self._checkpoint = saving.journal() if saving else None
        self._unsaved, self._last_save = dict[Task, Leg](), time.monotonic()
        if saving and saving.resume:
            self.look_at_the_disk()

    def turn_to_the_next_case(self) -> None:
        self.legs, self.job = {}, self.job + 1

    def look_at_the_disk(self) -> None:
        """Lets `recall` find what other processes have saved of the same search."""
        if self._checkpoint:
            self._checkpoint.resume()

    def over(self, search: Callable[[], R], best_so_far: Callable[[str], R]) -> R:
        """The result of the search. After a stop it saves, and gives the best so far instead.

        `best_so_far` gets the name of the signal. No further one interrupts it.
        """
        try:
            return search()
        except (Stopped, KeyboardInterrupt) as stop:
            with signals_held():
                self.save()
                self.reporter = None
                return best_so_far(str(stop) or "SIGINT")

    def recall(self, number: int) -> Leg | None:
        """A leg as far as it has got, here or in a saved run."""
        saved = self._checkpoint.load((self.job, number)) if self._checkpoint else None
        if saved and number not in self.legs:
            x, value, history, ending = (saved[0][name].real for name in Leg._fields)
            self.kernels.add(saved[1])
            self.legs[number] = Leg(x, float(value), history.tolist(), Ending(int(ending)))
        return self.legs.get(number)

    def keep(self, number: int, leg: Leg) -> None:
        """Notes a leg's progress, for the next save."""
        with signals_held():
            self.legs[number] = self._unsaved[self.job, number] = leg

    def tick(self, label: str, fraction: float) -> None:
        """Saves if that is due, shows the progress, and raises Stopped if a signal has come."""
        if self.saving and time.monotonic() - self._last_save >= self.saving.every:
            self.save()
        raise_if_stopped()
        if self.reporter:
            self.reporter(label, fraction)

    def save(self) -> bool:
        """Saves what is new. Says whether the checkpoint now holds anything."""
        if not self._checkpoint:
            return False
        with signals_held():
            for task, leg in self._unsaved.items():
                part = {name: np.array(x) for name, x in leg._asdict().items()}
                self._checkpoint.add(task, part, kernels.chosen())
            self._checkpoint.save()
            self._unsaved, self._last_save = {}, time.monotonic()
        return self._checkpoint.saved > 0

    def ranked(self) -> list[Leg]:
        """The legs so far, the best first. Of equals, the earliest."""
        return sorted((self.legs[n] for n in sorted(self.legs)), key=lambda leg: leg.value)
