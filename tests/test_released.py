"""Files of the second release open whole, its shards merge, and its cases give the same numbers.

tests/data/README.md says how that release wrote the samples.
"""

import csv
import json
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from qspin_cli import load
from qspin_cli.evolution import Walk, Windows
from qspin_cli.jobs.prepare import prepare
from qspin_cli.storage.checkpoints import CHUNK_FORMAT
from qspin_cli.storage.shards import read_chunk, read_shard

from support.data import DATA

# These tell of a run and not of its result, or are free to be reworded.
OF_THE_RUN = r"seconds|_version$|@kernel|@command|@input_digest|warnings|notes|/output$|/case_file$"
# These depend on the method. They must still be there.
OF_THE_METHOD = r"error_estimate|[@/]error$|history|iterations|evaluations|starts|message"
UNCHECKED = "/ode"

COMMANDS = {
    "cases": ("solve", "cases.yaml"),
    "optimum": ("optimize", "optimum.yaml"),
    "fit": ("fit", "fit.yaml", "rabi.csv", "--vary", "g=0.05:0.2", "--vary", "S1"),
}


@pytest.fixture(autouse=True)
def _released(folder):
    with tarfile.open(DATA / "release-2.tar.xz") as archive:
        for member in archive:
            if member.isfile():
                (folder / member.name).parent.mkdir(exist_ok=True)
                (folder / member.name).write_bytes(archive.extractfile(member).read())


def of_file(path):
    """Every dataset, the names of its dimensions, and every attribute."""
    found = {}

    def visit(name, item):
        if isinstance(item, h5py.Group):
            found.update({f"{name}@{key}": value for key, value in item.attrs.items()})
            return
        found[name] = item[()]
        found[f"{name} along"] = [scale for axis in item.dims for scale in axis]

    with h5py.File(path) as file:
        visit("", file)
        file.visititems(visit)
    return found


def of_json(value, name=""):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {name: value}
    return {k: v for key in value for k, v in of_json(value[key], f"{name}/{key}").items()}


def assert_kept(old, new, tolerance, unless=OF_THE_RUN):
    """All that was there still is, with its shape and type, and its value within the tolerance."""
    for name, value in old.items():
        if re.search(f"{OF_THE_RUN}|{unless}", name):
            continue
        assert name in new
        if re.search(OF_THE_METHOD, name):
            continue
        was, now = np.asarray(value), np.asarray(new[name])
        assert (now.shape, now.dtype) == (was.shape, was.dtype), name
        if was.dtype.kind in "fc":
            # The time of a flat maximum is known only to the root of the error of its height.
            allowed = tolerance**0.5 if re.search("time|t_at|power|width", name) else tolerance
            np.testing.assert_allclose(now, was, rtol=allowed, atol=allowed, err_msg=name)
        else:
            assert now.tolist() == was.tolist(), name


@pytest.mark.parametrize("stem", COMMANDS)
def test_a_result_file_shows_and_exports_all_that_it_did(qspin, stem):
    shown = json.loads(qspin("show", f"{stem}.h5", "--json").stdout)
    released = json.loads(Path(f"{stem}.json").read_text())
    assert_kept(of_json(released["cases"]), of_json(shown["cases"]), 1e-15)

    exports = list(Path(f"{stem}-csv").iterdir())
    for table in {path.stem.partition("-")[0] for path in exports}:
        qspin("export", f"{stem}.h5", "--table", table, "-o", f"today/{table}.csv")
    for path in exports:
        was, now = (
            list(zip(*csv.reader(file.read_text().splitlines()), strict=True))
            for file in (path, Path("today", path.name))
        )
        assert now[: len(was)] == was, path


@pytest.mark.parametrize("stem", COMMANDS)
def test_a_case_gives_the_same_file_and_json(qspin, stem):
    printed = qspin(*COMMANDS[stem], "-o", "today.h5", "--compare", "none", "--json").stdout
    # A search stores the case at its optimum, to every digit.
    tolerance, unless = (1e-9, UNCHECKED) if stem == "cases" else (1e-5, f"{UNCHECKED}|spec")
    assert_kept(of_file(f"{stem}.h5"), of_file("today.h5"), tolerance, unless)
    released = json.loads(Path(f"{stem}.json").read_text())
    assert_kept(of_json(released), of_json(json.loads(printed)), tolerance, unless)


@pytest.mark.parametrize(("stem", "tolerance"), [("cases", 1e-9), ("windows", 1e-6)])
def test_a_complete_set_of_shards_merges(qspin, stem, tolerance):
    """Three ensembles peak between their output times, where only `energy_curve` can tell."""
    parts = Path().glob(f"{stem}-part*.h5")
    options = ("--from", f"{stem}.yaml", "--compare", "none", "--workers", 1)
    qspin("merge", *parts, *options, "-o", "today.h5")
    assert_kept(of_file(f"{stem}.h5"), of_file("today.h5"), tolerance, UNCHECKED)


@pytest.mark.parametrize(
    ("stem", "name", "chunk", "array", "tolerance"),
    [
        ("cases", "white-auto", 0, "energy_curve", 1e-8),
        ("cases", "sources", 0, "energy_curve", 1e-8),
        ("cases", "noisy-derivatives", 0, "energy_curve", 1e-8),
        ("cases", "noisy-pulses", 0, "energy_curve", 1e-8),
        ("windows", "windows", 3, "U", 1e-6),
    ],
)
def test_the_planner_cuts_time_as_the_shards_assume(stem, name, chunk, array, tolerance):
    """Shards record neither the panels of an ensemble's sums nor the edges of a trace's windows.

    If this fails, raise CHUNK_FORMAT, and have compat/ convert from the earlier cuts.
    """
    cases = load(f"{stem}.yaml")
    task = (list(cases).index(name), chunk)
    (shard,) = (s for s in map(read_shard, Path().glob(f"{stem}-part*.h5")) if task in s.tasks)
    assert shard.chunk_format == CHUNK_FORMAT
    if name == "windows":  # this trace now goes by strides, but its shards are still joined
        case = cases[name]
        windows = Windows.if_long(Walk(case.generator(), case.start, case.stop, case.tolerance))
        today = windows.window(chunk, case.time.values(), lambda fraction: None).values[..., 0]
    else:
        today = prepare(cases[name]).compute(chunk, lambda fraction: None)[array]
    np.testing.assert_allclose(today, read_chunk(shard.path, task)[array], rtol=0, atol=tolerance)
