"""Whole processes: start-up, and how time and memory grow."""

import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from timing import QSPIN, process

ALONE = ["--compare", "none", "--workers", "1"]
TONES = "g: 0.1\ne0: 0.9\nomega0: 0.45*sqrt(2)\nomega: 2\n"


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


def small_cases(count: int) -> str:
    keys = "e0: 0.2, omega0: 0.34, time: {stop: 50, points: 101}"
    return "cases:\n" + "".join(
        f"  c{k}: {{g: {0.1 + 1e-4 * k:.4f}, {keys}}}\n" for k in range(count)
    )


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        process([*QSPIN, "init", "case2"], folder)
        commands = {
            "qspin solve case2.yaml --compare none": [
                *QSPIN,
                "solve",
                "case2.yaml",
                "--compare",
                "none",
            ]
        }
        if find_spec("qutip"):
            commands["python -c 'import qutip'"] = [sys.executable, "-c", "import qutip"]
        times = np.min(
            [[process(command, folder)[0] for command in commands.values()] for _ in range(7)],
            axis=0,
        )
        print("\nStart-up")
        for label, seconds in zip(commands, times, strict=True):
            print(f"  {label:<40}{seconds:.3f} s")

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

        print("\nA file of 1,000 small cases")
        (folder / "many.yaml").write_text(small_cases(1000))
        for compare in ("none", "auto"):
            options = ["--compare", compare, "--workers", "1", "-o", f"{compare}.h5"]
            seconds, memory = process([*QSPIN, "solve", "many.yaml", *options], folder)
            print(f"  --compare {compare} {seconds:>6.2f} s {memory:>6.0f} MB", flush=True)
