"""Stops and races at full size, on Linux: python benchmarks/stress.py [--stops N] [--pairs N]

The tests run a handful of each. A hang, an orphan, a changed bit or a lost result ends this with a
traceback.
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.stress import race, stop_and_resume


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stops", type=int, default=200, help="by a signal or a killed worker")
    parser.add_argument("--pairs", type=int, default=100, help="of runs on one output")
    parser.add_argument("--sem", type=float, default=2e-4, help="the less, the longer a run")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as stopping, tempfile.TemporaryDirectory() as racing:
        if options.stops:
            hits, compared, slowest = stop_and_resume(
                Path(stopping), options.stops, options.seed, options.sem
            )
            print(f"{hits.total()} stops:", ", ".join(f"{n} {kind}" for kind, n in hits.items()))
            print(f"  no hang and no orphan; the slowest stop by a signal took {slowest:.1f} s")
            print(f"  all {compared} finished runs have the bits of an undisturbed one", flush=True)
        race(Path(racing), options.pairs)
        print(f"{options.pairs} pairs of runs on one output: none lost")


if __name__ == "__main__":
    main()
