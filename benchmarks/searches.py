"""Whether a fit's errors and warnings tell the truth, and whether a stopped search loses work.

    python benchmarks/searches.py [coverage] [noise] [stops]

All data come from closed forms, and all is seeded. The tests run small versions of each study.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qspin_cli import Case, fit
from qspin_cli.storage.result_files import read_results

TRUTH = {"g": 0.5, "noise.sigma": 0.2}


def deviations(fits: int, realizations: int) -> np.ndarray:
    """(fit, key): how many standard errors each fitted value is from the truth.

    The data are Rabi fringes that fade as the drive's gain varies from shot to shot. They scatter
    by 0.005, which is less than the sampling of even 1,000 realizations. Every other fit has sigma.
    """
    t, (g, spread), found = np.linspace(0, 10, 21), TRUTH.values(), []
    P = (1 - np.cos(2 * g * t) * np.exp(-2 * (g * spread * t) ** 2)) / 2
    for seed in range(fits):
        data = {"t": t, "P": P + 0.005 * np.random.default_rng(seed).normal(size=len(t))}
        noise = {"spectrum": "quasi-static", "acts_on": "amplitude", "sigma": 0.19}
        noise |= {"realizations": realizations, "seed": seed}
        case = Case(S1=0, g=0.49, noise=noise, time={"stop": 10}, tolerance=1e-8)
        own = fit(case, data | ({"sigma": 0.005} if seed % 2 else {}), TRUTH.keys(), search=False)
        found.append([(own.values[key] - x) / own.errors[key] for key, x in TRUTH.items()])
    return np.array(found)


def warned(sets: int, contrast: float) -> list[bool]:
    """For each set of data, which are 0.4 + contrast·sin²(0.3·t) ± 0.02, whether its fit warns."""
    t, found = np.linspace(0, 40, 61), []
    for seed in range(sets):
        scatter = 0.02 * np.random.default_rng(seed).normal(size=len(t))
        data = {"t": t, "P": 0.4 + contrast * np.sin(0.3 * t) ** 2 + scatter}
        data |= {"sigma": 0.02} if seed % 2 else {}
        own = fit(Case(S1=0, g=0.25, time={"stop": 40}), data, {"g": (0, 1)}, contrast=True)
        found.append(bool(own.warnings))
    return found


PULSE = """
S1: 0
relaxation: {T1: 30}
coupling: [{amplitude: 0.1, slots: 40}]
time: {stop: 10, points: 11}
target: {gate: H}
optimize:
  vary: {coupling.0.samples: [-1, 1]}
  complex: true
  robust: {S1: "-0.3:0.3:7"}
  restarts: 1000
"""
RAMSEY = """
parameters: {tau: 10}
S1: 0.8
noise: {spectrum: ou, sigma: 0.04, tau: 30, realizations: 30}
sequence: [{angle: pi/2, duration: 0}, {wait: tau}, {angle: pi/2, duration: 0}]
"""
COMMANDS = (
    ("optimize", "pulse.yaml", "--workers", "1"),
    ("optimize", "pulse.yaml", "--workers", "2"),
    ("fit", "ramsey.yaml", "ramsey.csv", "--vary", "S1=0.1:20", "--vary", "noise.sigma"),
)
SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGKILL")
EVERY, PATIENCE = 0.5, 120.0  # seconds: between checkpoints, and before a search counts as hung


class Stop(NamedTuple):
    """One search that was stopped. The times are in seconds."""

    command: str
    signal: str
    to_exit: float
    lost: float  # from its last checkpoint to the signal, which is negative if it saved after that
    wrote: bool  # a result that says that it was stopped


def stops(count: int) -> Iterator[Stop]:
    """Stops long searches at random moments after their first checkpoint."""
    random, tau = np.random.default_rng(0), np.linspace(0.5, 30, 20)
    rows = np.column_stack([tau, (1 + np.cos(0.9 * tau) * np.exp(-((tau / 25) ** 2))) / 2])
    for index in range(count):
        command, name = COMMANDS[index % len(COMMANDS)], SIGNALS[index % len(SIGNALS)]
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            (folder / "pulse.yaml").write_text(PULSE)
            (folder / "ramsey.yaml").write_text(RAMSEY)
            np.savetxt(folder / "ramsey.csv", rows, delimiter=",", header="tau,P", comments="")
            yield _stopped(folder, command, name, random.uniform(0, 4 * EVERY))


def _stopped(folder: Path, command: tuple[str, ...], name: str, delay: float) -> Stop:
    options = ("-q", "-o", "out.h5", "--checkpoint-every", str(EVERY))
    program = [sys.executable, "-m", "qspin_cli", *command, *options]
    with subprocess.Popen(
        program, cwd=folder, stderr=subprocess.DEVNULL, start_new_session=True
    ) as process:
        try:
            while not list(folder.glob("*.checkpoint")):
                assert process.poll() is None, "the search ended before its first checkpoint"
                time.sleep(0.02)
            time.sleep(delay)
            sent = time.time()
            os.killpg(process.pid, getattr(signal, name))
            process.wait(PATIENCE)
        finally:
            process.kill()
    to_exit, output = time.time() - sent, folder / "out.h5"
    saved = max(path.stat().st_mtime for path in folder.glob("*.checkpoint"))
    wrote = output.exists() and getattr(read_results(output)[0].result, "stopped_by", "") == name
    return Stop(" ".join(command[:4]), name, to_exit, sent - saved, wrote)


def run(studies: list[str]) -> None:
    for realizations in (50, 1000) if "coverage" in studies else ():
        shares = np.mean(np.abs(deviations(200, realizations)) < 1, axis=0)
        listed = ", ".join(f"{key} {x:.1%}" for key, x in zip(TRUTH, shares, strict=True))
        print(
            f"200 fits with {realizations:,} realizations, truth within ±1σ: {listed}", flush=True
        )
    for title, contrast in (("pure noise", 0), ("a clear signal", 0.2)) * ("noise" in studies):
        print(f"200 sets of {title}: {sum(warned(200, contrast))} get a warning", flush=True)
    if "stops" in studies:
        found = list(stops(50))
        print(f"50 stops, with a checkpoint every {EVERY} s")
        for name in SIGNALS:
            own = [stop for stop in found if stop.signal == name]
            print(
                f"  {name}: {sum(stop.wrote for stop in own)} of {len(own)} wrote their best, the"
                f" slowest exit took {max(stop.to_exit for stop in own):.1f} s, and the most work"
                f" lost was {max(0, *(stop.lost for stop in own)):.1f} s"
            )


if __name__ == "__main__":
    run(sys.argv[1:] or ["coverage", "noise", "stops"])
