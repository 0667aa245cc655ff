"""Which kernel runs, how that is told, and that the work is cut alike on all of them."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from qspin_cli import Case, load, solve
from qspin_cli.engine import kernels
from qspin_cli.jobs.prepare import prepare

from support.kernels import compiled
from support.work import MIXED

SMALL = """
defaults: {g: 0.1, time: {stop: 5, points: 3}}
cases:
  trace: {e0: 0.3, omega0: 0.4}
  noise: {noise: {gamma: 0.1, realizations: 1100, seed: 1, keep: 2}}
  sweep: {scan: {S1: "0:2:2100", t_max: 5, resonances: false}}
"""
RUN = ("solve", "c.yaml", "--compare", "none", "--workers", 1)


@pytest.fixture(autouse=True)
def case(folder, monkeypatch):
    monkeypatch.delenv("QSPIN_KERNEL", raising=False)
    Path("c.yaml").write_text(SMALL)


def kernel_of(path):
    with h5py.File(path) as file:
        return file.attrs["kernel"]


def test_the_fastest_is_the_default(qspin):
    order = ["avx512", "avx2", "neon", "baseline", "numpy"]
    assert f"kernel: {min(kernels.available(), key=order.index)}\n" in qspin("--version").stdout


@pytest.mark.parametrize("name", kernels.available())
def test_the_one_that_is_asked_for_runs_and_is_named(qspin, monkeypatch, name):
    loaded, load_kernel = set(), kernels.load
    monkeypatch.setattr(kernels, "load", lambda name: loaded.add(name) or load_kernel(name))
    monkeypatch.setenv("QSPIN_KERNEL", f" {name.upper()}")
    assert f"kernel: {name}\n" in qspin("--version").stdout
    text = qspin(*RUN).stderr
    assert loaded == {name} == {kernel_of("outputs/c.h5")}
    assert text.count("NumPy kernel") == text.count("unset QSPIN_KERNEL") == (name == "numpy")
    assert not qspin(*RUN, "--quiet").stderr


def test_without_the_compiled_one_a_run_says_how_to_get_it(qspin, monkeypatch):
    monkeypatch.setattr(kernels, "_compiled", lambda: None)
    monkeypatch.setattr(kernels, "available", kernels.available.__wrapped__)
    assert qspin(*RUN).stderr.count("install a C compiler") == 1
    assert kernel_of("outputs/c.h5") == "numpy"


@pytest.mark.parametrize("command", [["--version"], RUN, ["scan", "--omega0", "0.2:1:5"]])
def test_an_unknown_one_is_bad_input(qspin, monkeypatch, command):
    monkeypatch.setenv("QSPIN_KERNEL", "abacus")
    text = " ".join(qspin(*command, status=2).stderr.split())
    assert "QSPIN_KERNEL=abacus" in text and ", ".join(kernels.available()) in text
    with pytest.raises(ValueError, match="QSPIN_KERNEL"):
        solve(Case(g=0.1, time=[1]))


def test_chunks_do_not_depend_on_it(monkeypatch):
    """Not even of jobs whose chunks are sized by their forecast time."""
    Path("c.yaml").write_text(
        MIXED
        + """
  windows:  # with three tones, which no stride can take
    {e0: 0.9, omega0: sqrt(0.2), omega: 2, level: [{amplitude: 0.2, frequency: pi}], time: [1e8]}
  slow points: {scan: {S1: "0:2:6000", t_max: 1e5}}
  slow noise: {time: {stop: 2000}, noise: {gamma: 0.01, realizations: 5000, seed: 1}}
"""
    )
    counts = set()
    for name in kernels.available():
        monkeypatch.setenv("QSPIN_KERNEL", name)
        counts.add(tuple(prepare(case).chunks for case in load("c.yaml").values()))
    (only,) = counts
    assert min(only[-3:]) > 10


@compiled
def test_shards_from_unlike_ones_merge(qspin, monkeypatch, name):
    qspin(*RUN, "-o", "whole.h5")
    for index, each in enumerate(["numpy", name]):
        monkeypatch.setenv("QSPIN_KERNEL", each)
        qspin(*RUN, "--shard", f"{index}/2", "-o", f"part{index}.h5")
    qspin("merge", "part0.h5", "part1.h5", "--from", "c.yaml", "-o", "merged.h5")
    assert kernel_of("merged.h5") == f"{name}, numpy"
    with h5py.File("whole.h5") as whole, h5py.File("merged.h5") as merged:
        for key in ("trace/U", "noise/P_mean", "noise/P_std", "noise/Z", "sweep/max_P"):
            np.testing.assert_allclose(merged[key], whole[key], rtol=0, atol=1e-11)
        peaks = [file["noise/battery"].attrs["peak_energy"] for file in (whole, merged)]
    assert peaks[0] == pytest.approx(peaks[1], abs=1e-11)
