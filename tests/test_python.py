"""What a result can do in Python: be converted, drawn, saved, read, compared and printed."""

import pickle
import sys
import tarfile
import types
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

from qspin_cli import Case, Fit, InputError, Optimum, Scan, Trace, fit, optimize, read, scan, solve
from qspin_cli.observe.datasets import datasets
from qspin_cli.report import progress

from support.data import DATA

TIME = {"g": 0.1, "time": {"stop": 4, "points": 7}}
LOSS = {"relaxation": {"T1": 5}}
NOISE = {"noise": {"gamma": 0.1, "realizations": 3}}  # its seed is drawn
TABLE = {"shape": "table", "interpolation": "step", "dt": 2, "samples": [0.1, 0.1j]}
MEASURED = {"t": [1, 2, 3, 4], "P": [0.01, 0.03, 0.04, 0.03]}
KINDS = {
    "trace": lambda: solve(Case(**TIME, observe=["x"], derivatives=["g"]), compare="auto"),
    "ensemble": lambda: solve(Case(**TIME, **NOISE, filter_function=[0, 1])),
    "spectra": lambda: solve(Case(**TIME, **LOSS, emission=[1, 2], filter_function=[0, 1, 3])),
    "lines": lambda: scan(Case(g=0.1, scan={"omega": "0.8:1.2:5"})),
    "map with NaN": lambda: scan(Case(relaxation={"dephasing": 1}, scan={"g": [0, 1], "S1": [1]})),
    "optimum": lambda: optimize(
        Case(
            coupling=[TABLE],
            time=[4],
            target={"state": [0, 1]},
            optimize={"vary": {"coupling.0.samples": [-1, 1]}, "iterations": 2},
        )
    ),
    "fit": lambda: fit(Case(**TIME), MEASURED, "g", search=False),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_saved_read_converted_and_drawn(kind, qspin):
    result = KINDS[kind]()
    result.save("deep/r.h5")
    ((name, again),) = read("deep/r.h5").items()
    assert name == "case" and type(again) is type(result)
    assert again == result == pickle.loads(pickle.dumps(result))
    assert again != replace(result, error_estimate=1.0)
    assert repr(again) == repr(result) and 50 < len(repr(result)) < 1200
    assert getattr(again, "case", None) == getattr(result, "case", None)

    labelled = result.to_xarray()
    for path, dataset in datasets(result).items():
        variable = labelled[path if path in labelled.variables else dataset.name]
        np.testing.assert_array_equal(variable, dataset.values)
    assert labelled.attrs["error_estimate"] == result.error_estimate
    assert result.to_pandas().to_csv(index=False, na_rep="nan", lineterminator="\n") == (
        qspin("export", "deep/r.h5").stdout
    )
    assert again.plot().axes[0].get_title("left") == "case"


def test_a_saved_ensemble_is_solved_again_with_its_drawn_seed(qspin):
    (first := KINDS["ensemble"]()).save("r.h5")
    qspin("solve", "r.h5", "-o", "again.h5", "--compare", "none")
    np.testing.assert_allclose(read("again.h5")["case"].P, first.P, atol=1e-13)


def test_xarray_selects_by_value():
    labelled = solve(Case(S1=0, g=0.1, time=[0, 5], observe=["z"])).to_xarray()
    assert labelled["observed/z"].sel(t=5).item() == pytest.approx(np.cos(1))
    assert labelled["battery/bloch"].sel(t=5, component="y").item() == pytest.approx(-np.sin(1))


def test_read_opens_the_files_of_every_release(folder):
    with tarfile.open(DATA / "release-2.tar.xz") as archive:
        archive.extractall(filter="data")
    stems = ("cases", "windows", "optimum", "fit")
    paths = [DATA / "format-1.h5", *(next(Path().rglob(f"{stem}.h5")) for stem in stems)]
    kinds = set()
    for result in (result for path in paths for result in read(path).values()):
        result.save("copy.h5")
        assert list(read("copy.h5").values()) == [result]
        assert len(result.to_pandas()) and result.to_xarray().sizes and "\n" in repr(result)
        kinds.add(type(result))
    assert kinds == {Trace, Scan, Optimum, Fit}


def test_save_loses_nothing(folder):
    first, second = (solve(Case(g=g, time=[1])) for g in (0.1, 0.2))
    first.save("r.h5")
    second.save("r.h5")
    assert (read("r.previous.h5"), read("r.h5")) == ({"case": first}, {"case": second})
    Path("notes.h5").write_text("mine")
    with pytest.raises(InputError, match=r"notes.h5: is in the way.*; choose another path$"):
        first.save("notes.h5")
    assert Path("notes.h5").read_text() == "mine"
    with pytest.raises(InputError, match="changed copy"):
        replace(first, P=2 * first.P).save("r.h5")


def test_a_missing_table_or_package_is_named(monkeypatch):
    trace = solve(Case(**TIME, **LOSS))
    with pytest.raises(InputError, match="no table of g2; choose one of main, channel"):
        trace.to_pandas("g2")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ModuleNotFoundError, match="pip install xarray"):
        trace.to_xarray()


def test_a_scanned_parameter_keeps_the_name_of_a_method():
    result = scan(Case(parameters={"plot": 1}, g="plot", scan={"plot": [1, 2]}))
    assert result.plot.tolist() == [1, 2]
    assert Scan.plot(result).axes


def test_a_warning_is_part_of_the_repr():
    trace = solve(Case(g=0.1, time=[1], tolerance=1e-17))
    assert f"warning: {trace.warnings[0]}" in repr(trace)
    assert "bloch=<array (1, 3)>" in repr(trace.battery)


@pytest.mark.parametrize("in_a_notebook", [False, True])
def test_progress_is_shown_where_the_call_runs(in_a_notebook, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_GAP", 0.0)
    if in_a_notebook:
        shell = types.SimpleNamespace(kernel=None)
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    case = Case(**TIME, target={"state": [0, 1]}, optimize={"vary": {"g": [0, 1]}})
    for call in (
        lambda: solve(case, compare="auto", progress=True),
        lambda: optimize(case, progress=True),
        lambda: fit(case, MEASURED, "g", progress=True),
    ):
        call()
        out, err = capsys.readouterr()
        shown, silent = (out, err) if in_a_notebook else (err, out)
        assert "to go" in shown and not silent
        assert shown.endswith(" \r") == in_a_notebook  # its line is wiped


def test_fit_takes_labelled_data_with_their_index():
    t, case = np.array([2.0, 4, 6, 8]), Case(S1=0, g=0.09, time=[8])
    series = pandas.Series(np.sin(0.1 * t) ** 2, index=t)
    frame = series.rename("P").rename_axis("t").to_frame()
    S1 = xarray.DataArray([0, 0.3], coords={"S1": [0, 0.3]})
    rabi = np.hypot(0.1, S1 / 2)
    both = (0.1 / rabi * np.sin(rabi * frame.to_xarray().t)) ** 2
    for data in (series, frame, frame.reset_index()[1:], frame.to_xarray(), both.rename(None)):
        assert fit(case, data, "g", search=False).values["g"] == pytest.approx(0.1, abs=1e-7)


def test_a_joint_fit_is_read_as_its_cases(folder):
    cases = {"a": Case(**TIME), "b": Case(**TIME, S1=1.01)}
    found = fit(cases, dict.fromkeys(cases, MEASURED), "g", search=False)
    found.save("r.h5")
    assert read("r.h5") == found.cases
    assert found.to_xarray()["cases/b/model"].size == 4 and found.plot().axes
