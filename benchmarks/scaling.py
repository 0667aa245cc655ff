"""Whole processes: start-up, files of many cases, and how time and memory grow.

If QSPIN_RELEASE names the `qspin` command of a release, the first two are also timed with that.
"""

import os
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from timing import QSPIN, process

ALONE = ["--compare", "none", "--workers", "1"]
TONES = "g: 0.1\ne0: 0.9\nomega0: 0.45*sqrt(2)\nomega: 2\n"
RELEASE = os.environ.get("QSPIN_RELEASE")

# What the cases of a file share beside their own g, and how many there are.
TRACE = "e0: 0.2, omega0: 0.34, time: {stop: 50, points: 101}"
SMALL_CASES = {
    "traces": (1000, TRACE),
    "traces with relaxation": (200, TRACE + ", relaxation: {down: 0.01, dephasing: 0.02}"),
    "pulses": (200, "omega: 1, pulse: {center: 25, sigma: 5}, time: {stop: 50, points: 101}"),
    "sequences": (
        200,
        "S1: 0, sequence: [{angle: pi/2, duration: 1}, {wait: 5}, {angle: pi, duration: 2}]"
        ", time: {points: 101}",
    ),
    "scans": (50, "e0: 0.2, scan: {omega0: 0.8:1.2:21}"),
}


def table(folder: Path, rows: int) -> str:
    t = np.arange(rows) * 0.01
    np.savetxt(
        folder / "table.csv", np.column_stack([t, 0.1 * np.sin(0.03 * t) ** 2]), delimiter=","
    )
    return f"coupling: [{{shape: table, file: table.csv, frequency: 1}}]\ntime: {{stop: {t[-1]}}}"


def pulses(count: int) -> str:
    terms = "".join(
        f"- {{shape: gaussian, area: pi, center: {20 * k + 10}, sigma: 2, frequency: 1}}\n"
        for k in range(count)
    )
    return f"coupling:\n{terms}time: {{stop: {20 * count}}}"


def small_cases(count: int, keys: str) -> str:
    lines = (f"  c{k}: {{g: {0.1 + 1e-4 * k:.4f}, {keys}}}\n" for k in range(count))
    return "cases:\n" + "".join(lines)


def against_release(label: str, arguments: Sequence[str], folder: Path, turns: int) -> None:
    """Prints the best time of a command, and the release's time over that. They take turns."""
    found = {command: [] for command in filter(None, (*QSPIN, RELEASE))}
    for _ in range(turns):
        for command, runs in found.items():
            runs.append(process([command, *arguments, "-o", "out.h5"], folder))
            (folder / "out.h5").unlink()
    seconds, memory = min(found[QSPIN[0]])
    ratio = f"   the release {min(found[RELEASE])[0] / seconds:.2f}x" if RELEASE else ""
    print(f"  {label:<48}{seconds:>6.2f} s {memory:>5.0f} MB{ratio}", flush=True)


def small_runs(folder: Path) -> None:
    print("\nStart-up")
    process([*QSPIN, "init", "case2"], folder)
    for compare in ("none", "auto"):
        arguments = ["solve", "case2.yaml", "--compare", compare]
        against_release(" ".join(["qspin", *arguments]), arguments, folder, 7)
    if find_spec("qutip"):
        seconds = min(process([sys.executable, "-c", "import qutip"], folder)[0] for _ in range(7))
        print(f"  {'python -c import qutip':<48}{seconds:>6.2f} s")

    print("\nFiles of small cases")
    for title, (count, keys) in SMALL_CASES.items():
        (folder / "many.yaml").write_text(small_cases(count, keys))
        for compare in ("none", "auto"):
            arguments = ["solve", "many.yaml", "--compare", compare, "--workers", "1"]
            against_release(f"{count:,} {title}, --compare {compare}", arguments, folder, 3)


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        small_runs(folder := Path(name))
        families = {
            "Trace up to t": (
                (1e5, 1e6, 1e7),
                lambda t: TONES + f"time: {{stop: {t}, points: 2001}}",
            ),
            "Periodic trace up to t": (
                (100, 1e12),
                lambda t: f"g: 0.1\ne0: 0.1\nomega0: 0.34\ntime: {{stop: {t}, points: 2001}}",
            ),
            "Map over (omega0, e0), points": (
                (62_500, 250_000),
                lambda n: f"g: 0.1\nscan: {{omega0: 0.2:1.2:500, e0: 0:1:{n // 500}}}",
            ),
            "Realizations of the paper's figure 6": (
                (10**5, 10**6),
                lambda n: (
                    "g: 0.1\ntime: {stop: 40, points: 201}\nnoise: {gamma: 0.1, modes: 11,"
                    f" realizations: {n}, seed: 1}}"
                ),
            ),
            "Modes of 100 realizations": (
                (2_000, 20_000),
                lambda n: (
                    f"g: 0.1\ntime: {{stop: 200}}\nnoise: {{gamma: 0.1, modes: {n}, realizations:"
                    " 100, seed: 1}"
                ),
            ),
            "Rows of a table": ((25_000, 100_000), lambda n: table(folder, n)),
            "Pulses in a sequence": ((250, 1000), pulses),
        }
        for title, (sizes, text) in families.items():
            print(f"\n{title}")
            for size in sizes:
                (folder / "case.yaml").write_text(text(size))
                seconds, memory = process([*QSPIN, "solve", "case.yaml", *ALONE], folder)
                print(f"  {size:>10g} {seconds:>8.2f} s {memory:>6.0f} MB", flush=True)
