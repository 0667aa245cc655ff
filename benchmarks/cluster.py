"""Workers, checkpoints and merging. They need two idle cores.

`python benchmarks/cluster.py [STOP]` runs the long trace alone.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
from click.testing import CliRunner

from qspin_cli.cli.main import qspin

from timing import QSPIN, process

ENSEMBLE = (
    "g: 0.1\ntime: {{stop: {}, points: {}}}\nnoise: {{gamma: 0.1, modes: {}, realizations: {},"
    " seed: 1, keep: 1}}"
)
LONG_TRACE = (
    "g: 0.1\nomega: 2\ne0: 0.9\nomega0: sqrt(0.2)\nlevel: [{{amplitude: 0.2, frequency: pi}}]\n"
    "time: {{stop: {}}}"
)
SOLVE = ["solve", "case.yaml", "--compare", "none", "--quiet"]


def _numbers(path: Path) -> list[bytes]:
    with h5py.File(path) as file:
        case = file["case"]
        peak = [case["battery"].attrs[name] for name in ("peak_energy", "peak_time")]
        return [value.tobytes() for value in (case["U"][()], case["P"][()], *peak)]


def long_trace(stop: float = 1e8) -> None:
    """Three tones without a common period, so that neither powers nor strides can stand in."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "case.yaml").write_text(LONG_TRACE.format(stop))
        one, two = (
            process([*QSPIN, *SOLVE, "--workers", workers, "-o", f"{workers}.h5"], folder)[0]
            for workers in (1, 2)
        )
        print(
            f"\nA trace to t = {stop:g}: {one:.1f} s on one worker, {two:.1f} s on two,"
            f" {one / two:.2f}x"
        )
        command = [*QSPIN, *SOLVE, "--workers", "2", "--checkpoint-every", "0.5", "--resume"]
        command += ["-o", "resumed.h5"]
        with subprocess.Popen(command, cwd=folder) as killed:
            time.sleep(two / 2)
            killed.kill()
        assert list(folder.glob("*.checkpoint")), "the kill came too early or too late"
        rest = process(command, folder)[0]
        first, *others = (_numbers(folder / f"{stem}.h5") for stem in (1, 2, "resumed"))
        assert others == [first, first], "the bits differ"
        print(f"  killed after {two / 2:.1f} s, it resumes in {rest:.1f} s; all have the same bits")


def run() -> None:
    long_trace()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "case.yaml").write_text(ENSEMBLE.format(200, 201, 51, 100_000))
        variants = {
            "1 worker": ["--workers", 1],
            "2 workers": ["--workers", 2],
            "1 worker, never saving": ["--workers", 1, "--checkpoint-every", 1e9],
        }
        rounds = [
            [process([*QSPIN, *SOLVE, *options], folder)[0] for options in variants.values()]
            for _ in range(2)
        ]
        one, two, unsaved = (min(times) for times in zip(*rounds, strict=True))
        print(
            f"\n100,000 realizations: {one:.1f} s on one worker, {two:.1f} s on two,"
            f" {one / two:.2f}x"
        )
        print(
            f"  without saving checkpoints {unsaved:.1f} s, so that they cost"
            f" {one / unsaved - 1:+.1%}"
        )

        print("\nMerging, one chunk in each part")
        for count in (100, 1000):
            (folder / "case.yaml").write_text(ENSEMBLE.format(1, 21, 2, 512 * count))
            parts = [folder / f"parts-{count}" / f"part{index}.h5" for index in range(count)]
            for index, part in enumerate(parts):
                arguments = [
                    "solve",
                    folder / "case.yaml",
                    *SOLVE[2:],
                    "--shard",
                    f"{index}/{count}",
                    "-o",
                    part,
                ]
                CliRunner().invoke(qspin, list(map(str, arguments)), catch_exceptions=False)
            seconds, memory = process([*QSPIN, "merge", *parts, "-o", f"whole-{count}.h5"], folder)
            print(f"  {count:>6} parts {seconds:>6.1f} s {memory:>6.0f} MB", flush=True)


if __name__ == "__main__":
    long_trace(*map(float, sys.argv[1:]))
