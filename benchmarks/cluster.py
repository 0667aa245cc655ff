"""Workers, checkpoints and merging."""

import tempfile
from pathlib import Path

from click.testing import CliRunner

from qspin_cli.cli.main import qspin

from timing import QSPIN, process

ENSEMBLE = (
    "g: 0.1\ntime: {{stop: {}, points: {}}}\nnoise: {{gamma: 0.1, modes: {}, realizations: {},"
    " seed: 1, keep: 1}}"
)
SOLVE = ["solve", "case.yaml", "--compare", "none", "--quiet"]


def run() -> None:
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
