"""Makes a trace spread some work in its `gather` and its `check`, which leaves files behind."""

import os
from functools import partial
from pathlib import Path

import numpy as np

from qspin_cli.jobs.trace import TraceJob

ITEMS = range(6)


def squared(label, item):
    with Path("calls.txt").open("a") as file:
        print(label, item, os.getpid(), file=file)
    return {"square": np.array([item**2]), "seconds": np.array(item)}


def calls():
    """Those since the last time, as (label, item, process)."""
    lines = Path("calls.txt").read_text().splitlines()
    Path("calls.txt").unlink()
    return [(label, int(item), int(pid)) for label, item, pid in map(str.split, lines)]


def install(setattr, after_each=lambda label, item: None):
    gather, check = TraceJob.gather, TraceJob.check

    def use(spread, label, items):
        for item, value in zip(items, spread(partial(squared, label), items), strict=True):
            assert {name: array.tolist() for name, array in value.items()} == {
                "square": [item**2],
                "seconds": item,
            }
            after_each(label, item)

    def spreading_gather(self, parts, spread):
        parts = list(parts)
        use(spread, "first", ITEMS)
        assert list(spread(str, ITEMS)) == list("012345")
        use(spread, "second", ITEMS[::-1])
        return gather(self, parts)

    def spreading_check(self, result, full, progress, spread):
        use(spread, "check", ITEMS)
        return check(self, result, full, progress)

    setattr(TraceJob, "gather", spreading_gather)
    setattr(TraceJob, "check", spreading_check)
