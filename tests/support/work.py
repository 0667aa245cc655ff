"""A case file with every kind of job in several chunks, and ways to run it as a process."""

import os
import subprocess
import sys
import time
from pathlib import Path

QSPIN = [sys.executable, "-m", "qspin_cli"]

MIXED = """
defaults: {g: 0.1}
cases:
  trace: {e0: 0.9, omega0: 0.45, time: {stop: 20, points: 11}}
  lines: {e0: 0.1, scan: {omega0: "0.2:1.2:3500"}}
  torus: {e0: 0.2, omega: 1.5, scan: {omega0: "sqrt(0.3):1.2:300", resonances: false}}
  noise: {time: {stop: 10, points: 11}, noise: {gamma: 0.1, realizations: 2500, seed: 1}}
  enough:
    time: [10]
    noise: {gamma: 0.1, realizations: auto, target_sem: 4e-4, max_realizations: 4000, seed: 1}
  pulse:
    coupling: [{shape: table, samples: [[0, 0], [2, 0.5], [5, 0]]}]
    time: [6]
    scan: {S1: "0:1:40", coupling.0.amplitude: "0:2:40"}
"""


def environment(**more):
    """With this interpreter's `qspin` and `mpiexec` first on the path."""
    return (
        os.environ
        | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        | more
    )


def start(*arguments, **options):
    return subprocess.Popen(
        [*QSPIN, *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def has_checkpoint(folder="."):
    return any(path.stat().st_size > 1000 for path in Path(folder).glob("*.checkpoint"))
