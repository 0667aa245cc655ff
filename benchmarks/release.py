"""Scans of long pulses and of noisy sequences, against an earlier release of qspin.

QSPIN_RELEASE names the `qspin` command of that release, in a virtual environment of its own.
Without it, only the times of this version are given.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from strides import NV, SCANS

EXAMPLES = Path(__file__).parents[1] / "examples"

# Prints the least CPU time of a file's scans, and their maxima.
_TIMER = """
import json, sys, time
from qspin_cli import load, scan
cases, taken = load(sys.argv[1]).values(), []
while len(taken) < 2 or sum(taken) < 1:
    began = time.process_time()
    found = [scan(case).max_P for case in cases]
    taken.append(time.process_time() - began)
print(json.dumps([min(taken), [P for each in found for P in each.ravel().tolist()]]))
"""


def _timed(python: Path, file: Path) -> tuple[float, list[float]]:
    isolated = [] if python == Path(sys.executable) else ["-I"]
    command = [python, *isolated, "-c", _TIMER, file]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def compare(title: str, file: Path) -> None:
    """The two versions take turns."""
    pythons = [Path(sys.executable)]
    if release := os.environ.get("QSPIN_RELEASE"):
        pythons.append(Path(release).with_name("python"))
    turns = [[_timed(python, file) for python in pythons] for _ in range(2)]
    (seconds, maxima), *others = map(min, zip(*turns, strict=True))
    text = f"  {title:<58}{seconds:>8.3g} s"
    for theirs, expected in others:
        difference = max(abs(a - b) for a, b in zip(maxima, expected, strict=True))
        text += f"   the release {theirs / seconds:.1f}x, and {difference:.0e} away"
    print(text, flush=True)


def run() -> None:
    print("\nScans, in CPU time")
    with tempfile.TemporaryDirectory() as folder:
        for title, keys in SCANS.items():
            (file := Path(folder, "case.yaml")).write_text(json.dumps(keys | {"S1": NV}))
            compare(title, file)
    for name in ("decoupling.yaml", "ramsey-echo.yaml"):
        compare(f"{name}, with 1,000 realizations", EXAMPLES / name)
