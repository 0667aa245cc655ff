"""Timing at equal accuracy."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

Run = Callable[[], ArrayLike]
QSPIN = [str(Path(sys.executable).with_name("qspin"))]


@dataclass(frozen=True)
class Contender:
    """`settings` go from cheap to accurate. Each builds a run, and building is not timed."""

    name: str
    build: Callable[[float], Run]
    settings: Sequence[float]
    share: float = 1.0  # the run does this fraction of the work, and its time is scaled up
    gives_error: bool = False  # the run returns its own error, as it computes something else


def clock(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def best_times(runs: Sequence[Callable[[], object]], budget: float = 2.0) -> list[float]:
    """The runs take turns, so that a slow spell of the machine falls on all of them.

    A turn is three runs in a row, as the first finds the caches full of the contender before it.
    """
    times = [[clock(run)] for run in runs]
    for _ in range(20):
        for run, taken in zip(runs, times, strict=True):
            for _ in range(3):
                if sum(taken) < budget:
                    taken.append(clock(run))
    return [min(taken) for taken in times]


def race(
    title: str,
    exact: ArrayLike,
    target: float,
    contenders: Iterable[Contender],
    measure: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> None:
    """Each gets its cheapest setting that meets the target error. The first is qspin.

    The error is in what `measure` makes of a result.
    """
    print(f"\n{title}; target error {target:g}")
    entries = []
    for contender in contenders:
        try:
            tried = []
            for setting in contender.settings:
                run = contender.build(setting)
                found = np.asarray(run())
                miss = (
                    found
                    if contender.gives_error
                    else measure(found) - measure(np.asarray(exact))[: len(found)]
                )
                tried.append((float(np.abs(miss).max()), setting, run))
                if tried[-1][0] <= target:
                    break
        except ImportError as error:
            print(
                f"  {contender.name}: skipped, as {error.name} is missing; pip install '.[bench]'"
            )
            continue
        entries.append((contender, *min(tried, key=lambda entry: entry[0])))
    times = best_times([run for *_, run in entries])
    for (contender, error, setting, _), seconds in zip(entries, times, strict=True):
        seconds /= contender.share
        notes = " (misses the target)" * (
            error > target
        ) + f" (timed on {contender.share:.2%} of the work)" * (contender.share < 1)
        print(
            f"  {contender.name:<34}{seconds:>10.4g} s {seconds / times[0]:>8.3g}x   error"
            f" {error:.0e} at {setting:g}{notes}",
            flush=True,
        )


def process(command: Sequence[object], folder: Path) -> tuple[float, float]:
    """The wall time of a command and its peak memory in MB, measured by a small process between."""
    watch = (
        "import resource, subprocess, sys, time; t = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - t, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    arguments = [sys.executable, "-c", watch, *map(str, command)]
    seconds, memory = subprocess.run(
        arguments, cwd=folder, check=True, capture_output=True
    ).stdout.split()
    return float(seconds), float(memory) / (1e6 if sys.platform == "darwin" else 1e3)
