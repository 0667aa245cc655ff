import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import yaml

from qspin_cli.jobs.ensemble import EnsembleJob
from qspin_cli.storage.layout import group_name
from qspin_cli.storage.result_files import read_results

from support.data import DATA, SCANS, TRACES
from support.results import contents, distance
from support.work import QSPIN

FAST = ("--compare", "none")
OUT = Path("outputs/case2.h5")


@pytest.fixture
def solved(qspin):
    qspin("init", "case2")
    qspin("solve", "case2.yaml", *FAST)


def test_layout_and_xarray(qspin):
    qspin("solve", DATA / "format-1.yaml", "-o", "r.h5")
    expected = {
        "trace": {"P": ("t",), "delta_E": ("t",), "U": ("t", "row", "column")},
        "trace/ode": {"P": ("t",)},
        "trace/series": {"P": ("t",)},
        "trace/approximations/j0": {"P": ("t",)},
        "trace/battery": {"bloch": ("t", "component")},
        "noisy%2F2": {
            "P": ("realization", "t"),
            "P_sem": ("t",),
            "delta_E_mean": ("t",),
            "Z": ("realization", "mode"),
        },
        "noisy%2F2/white_noise": {"P": ("t",)},
        "noisy%2F2/ode": {"P": ("realization", "t")},
        "scan": {"max_delta_E": ("omega0",), "max_P": ("omega0",)},
        "scan/resonances": {
            "center": ("resonance",),
            "n_omega0": ("resonance",),
            "status": ("resonance",),
        },
        "scan/refined": {"omega0": ("refined",), "max_delta_E": ("refined",)},
        "map": {"max_P": ("omega0", "e0"), "final_P": ("omega0", "e0")},
        "map/lines": {"x": ("line", "point")},
    }
    for group, variables in expected.items():
        with xarray.open_dataset("r.h5", group=group, engine="h5netcdf") as dataset:
            assert {name: dataset[name].dims for name in variables} == variables
            dataset.load()
    with xarray.open_dataset("r.h5", group="trace", engine="h5netcdf") as dataset:
        assert distance(dataset.P.sel(t=60), TRACES["case1-fast"]["P"][-1]) < 1e-12
        assert dataset.U.dtype == complex
    with h5py.File("r.h5") as file:
        assert file.attrs["format_version"] == 1
        assert file.attrs["numpy_version"] == np.__version__
        assert yaml.safe_load(file["trace"].attrs["spec"])["tolerance"] == 1e-12
        assert file["trace/ode"].attrs["max_difference"] == distance(
            file["trace/ode/P"], file["trace/P"]
        )
        assert "modes" in file["noisy%2F2"].attrs["warnings"][0]


def test_a_check_of_some_times_and_realizations_opens_as_a_tree(qspin, monkeypatch):
    Path("c.yaml").write_text(
        "g: 0.1\ntime: {stop: 4, points: 5}\nnoise: {gamma: 0.1, realizations: 3}"
    )
    check = EnsembleJob.check

    def in_part(self, *arguments):
        result = check(self, *arguments)
        return replace(result, ode=replace(result.ode, t=result.t[:3], P=result.ode.P[:2, :3]))

    monkeypatch.setattr(EnsembleJob, "check", in_part)
    qspin("solve", "c.yaml", "-o", "r.h5")
    with xarray.open_datatree("r.h5", engine="h5netcdf") as tree:
        checked = tree["c/ode"].P.sel(checked_t=2, checked_realization=1)
        assert distance(checked, tree["c"].P.sel(t=2, realization=1)) < 1e-9
    with xarray.open_dataset("r.h5", group="c/ode", engine="h5netcdf") as ode:
        assert ode.t.values.tolist() == [0, 1, 2]
    with h5py.File("r.h5") as file:
        shapes = [file["c/ode"][name].shape for name in ("t", "realization", "P")]
    assert shapes == [(3,), (2,), (2, 3)]
    assert read_results(Path("r.h5"))[0].result.ode.t.tolist() == [0, 1, 2]


def test_format_1_still_opens_whole(qspin):
    path = DATA / "format-1.h5"
    results = {case.name: case.result for case in read_results(path)}
    assert list(results) == ["trace", "noisy/2", "scan", "map"]
    assert distance(results["trace"].series.P, TRACES["case1-fast"]["series_P"]) < 1e-12
    assert distance(results["noisy/2"].white_noise.P, TRACES["case3"]["white_noise_P"]) < 1e-12
    assert results["scan"].resonances.center == pytest.approx(
        [SCANS["case1-lines"]["resonances"][1]["center"]]
    )
    assert results["map"].final_P.shape == (2, 3)
    qspin("show", path)
    qspin("export", path, "-o", "all.csv")
    qspin("solve", path, "-o", "again.h5", *FAST)
    for case in read_results(Path("again.h5")):
        name = "P" if hasattr(case.result, "P") else "max_P"
        assert distance(getattr(case.result, name), getattr(results[case.name], name)) < 1e-9


def test_stored_spec_reproduces_the_result_without_the_table_or_a_given_seed(qspin):
    Path("p.csv").write_text("0,0\n3,0.4\n9,0\n")
    Path("c.yaml").write_text(
        "coupling: [{shape: table, file: p.csv}]\ntime: [9]\nnoise: {gamma: 0.1, realizations: 2}"
    )
    qspin("solve", "c.yaml", "-o", "a.h5")
    Path("p.csv").unlink()
    with h5py.File("a.h5") as file:
        Path("spec.yaml").write_text(file["c"].attrs["spec"])
    qspin("solve", "spec.yaml", "-o", "b.h5")
    assert contents("a.h5") == contents("b.h5")


def test_names_stay_apart():
    names = ["a/b", "a%2Fb", "a%252Fb", ".", "%2E", "50%"]
    assert len({group_name(name) for name in names}) == len(names)
    assert group_name("50%") == "50%"


def test_same_input_replaces_and_other_input_is_kept(qspin, solved):
    first = contents(OUT)
    qspin("solve", "case2.yaml", *FAST)
    assert list(Path("outputs").iterdir()) == [OUT]
    noisy = ("solve", "case2.yaml", "--set", "noise.gamma=0.1", *FAST)
    assert "case2.previous.h5" in qspin(*noisy).stdout
    assert "previous" not in qspin(*noisy).stdout  # though it draws another seed
    assert contents("outputs/case2.previous.h5") == first


@pytest.mark.parametrize("name", ["case2.h5", "case2.previous.h5"])
@pytest.mark.parametrize("hdf5", [False, True])
def test_foreign_file_is_never_replaced_without_force(qspin, solved, name, hdf5):
    path = Path("outputs", name)
    path.write_text("my thesis")
    if hdf5:
        h5py.File(path, "w").close()
    before, command = path.read_bytes(), ("solve", "case2.yaml", "--set", "g=0.2", *FAST)
    assert "--force" in qspin(*command, status=2).stderr
    assert path.read_bytes() == before
    qspin(*command, "--force")
    assert read_results(path)


@pytest.mark.parametrize("output", ["case2.yaml/x.h5", ".", "new/", "outputs"])
def test_unwritable_output_is_found_before_the_work(qspin, solved, output, monkeypatch):
    monkeypatch.setattr(
        "qspin_cli.jobs.trace.TraceJob.compute", lambda *_: pytest.fail("it computed")
    )
    qspin("solve", "case2.yaml", "-o", output, status=2)


def test_a_reader_keeps_the_old_file_while_it_is_replaced(qspin, solved):
    with h5py.File(OUT) as held:
        qspin("solve", "case2.yaml", "--set", "time.stop=10", *FAST)
        assert held["case2/t"][-1] == 60
    assert read_results(OUT)[0].result.t[-1] == 10


def test_a_write_that_fails_leaves_the_old_result(solved):
    resource = pytest.importorskip("resource")
    before = OUT.read_bytes()
    run = subprocess.run(
        [*QSPIN, "solve", "case2.yaml", "--set", "time.points=50000", *FAST],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 1
    assert "too large" in run.stderr
    assert "Traceback" not in run.stderr
    assert OUT.read_bytes() == before
    assert list(Path("outputs").iterdir()) == [OUT]


def overwrite(path, place, count):
    with path.open("r+b") as file:
        file.seek(place)
        file.write(bytes(count))


def zero_data(path, name):
    with h5py.File(path) as file:
        values = file[f"case2/{name}"][()].tobytes()
    overwrite(path, path.read_bytes().index(values) + 800, 64)


@pytest.mark.parametrize("command", ["solve", "show"])
def test_a_flipped_digit_in_the_stored_case_is_noticed(qspin, solved, command):
    OUT.write_bytes(OUT.read_bytes().replace(b"stop: 60.0", b"stop: 70.0"))
    assert "fails its checksum" in qspin(command, OUT, status=2).stderr


def lose_a_block(path):
    """The index of a dataset's blocks is a tree, whose node then says that it has none."""
    overwrite(path, path.read_bytes().index(b"TREE\x01") + 6, 2)


def edit(change):
    def apply(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return apply


@pytest.mark.parametrize("command", ["show", "plot", "export"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: os.truncate(path, 30_000), "damaged"),
        (lambda path: zero_data(path, "P"), "damaged"),  # kept in its header
        (lambda path: zero_data(path, "U"), "damaged"),  # kept in blocks
        (lose_a_block, "damaged"),
        (lambda path: overwrite(path, path.read_bytes().index(b"GCOL") + 16, 496), "damaged"),
        (edit(lambda file: file["case2"].pop("P")), "damaged"),
        (edit(lambda file: file.attrs.modify("format_version", 99)), "upgrade qspin"),
        (edit(lambda file: file.attrs.clear()), "not written by qspin"),
        (lambda path: shutil.copy("case2.yaml", path), "not an HDF5 file"),
        (Path.unlink, "no such file"),
    ],
)
def test_damaged_foreign_or_newer_file_gets_a_message(qspin, solved, command, damage, message):
    damage(OUT)
    assert message in qspin(command, OUT, status=2).stderr
