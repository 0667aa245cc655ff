"""Records as flat mappings, as datasets and in the file, whatever their keys are called."""

import inspect
import io
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from qspin_cli import Case, scan, solve
from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.datasets import datasets
from qspin_cli.observe.observables import OBSERVABLES, Observable
from qspin_cli.observe.records import Shown, flattened, optional, unflattened
from qspin_cli.observe.results import CoherentLines, Correlation, Emission, Scan, ScanDerivative
from qspin_cli.report import sketch, tables
from qspin_cli.report.curves import View
from qspin_cli.report.digest import digest
from qspin_cli.report.figures import scans
from qspin_cli.report.sentences import sentences
from qspin_cli.storage import layout
from qspin_cli.storage.result_files import Stored

WORDS = {"maximum": "continuous on [0, 1]"}


def made_up_scan(axes, names=("x",), cls=Scan, **more):
    random, grid = np.random.default_rng(1), tuple(len(x) for x in axes.values())

    def values(*own):
        return random.random(grid + own)

    return cls(
        axes=axes,
        **{name: values() for name in ("max_P", "max_delta_E", "error", "final_P", "final_P_sem")},
        status=np.zeros(grid, np.int8),
        observed={name: values() for name in names},
        emission=Emission(
            frequency=np.arange(7.0),
            spectrum=values(7),
            coherent=CoherentLines(frequency=values(4), weight=values(4)),
            error_estimate=1e-9,
        ),
        g2=Correlation(tau=np.arange(6.0), value=values(6), error_estimate=1e-9),
        derivatives={
            "coupling.0.samples": ScanDerivative(
                final_P=values(5),
                final_delta_E=values(5),
                observed={name: values(5) for name in names},
                error_estimate=1e-11,
            )
        },
        t_max=1.0,
        error_estimate=1e-12,
        **WORDS,
        **more,
    )


def test_a_record_comes_back_from_its_flat_mapping():
    result = made_up_scan({"g": np.arange(3.0)}, ("x", "a/b", "%2F"))
    flat = flattened(result)
    assert flat["derivatives/coupling.0.samples/observed/x"].shape == (3, 5)
    again = unflattened(Scan, flat, **WORDS)
    assert list(again.observed) == ["x", "a/b", "%2F"] and again.emission.error_estimate == 1e-9
    np.testing.assert_equal(flattened(again), flat)


def test_an_axis_wins_over_a_field_which_is_not_lost():
    axes = {"observed": np.arange(3.0), "final_P_sem": np.arange(2.0)}
    result = replace(made_up_scan(axes), seconds=1.0)
    assert result.observed is axes["observed"] and result.final_P_sem is axes["final_P_sem"]
    assert flattened(result)["observed/x"].shape == flattened(result)["final_P_sem"].shape == (3, 2)


def test_released_attributes_are_not_displaced():
    result = made_up_scan({"notes": np.arange(3.0), "axes": np.arange(2.0)})
    assert result.notes == () and list(result.axes) == ["notes", "axes"]


def stored_and_read(result, path):
    with h5py.File(path, "w") as file:
        layout.write_result(file, "c", result)
    with h5py.File(path) as file:
        return layout.read_result(file["c"])


def assert_xarray_agrees(result, path):
    content = io.BytesIO(path.read_bytes())
    groups, found = xarray.open_groups(content, engine="h5netcdf"), datasets(result)
    for dataset in found.values():
        variable = groups["/".join(("/c", *dataset.path[:-1]))][dataset.name]
        np.testing.assert_equal(variable.values, dataset.values)
        assert variable.dims == dataset.dimensions
        assert len(set(dataset.dimensions)) == dataset.values.ndim
    # The dimensions fit together as a tree, which has no room for a group with an axis's name.
    if not {step for d in found.values() for step in d.path[:-1]} & set(groups["/c"].coords):
        xarray.DataTree.from_dict(groups)


NAMES = st.sampled_from(
    [
        *("tau", "frequency", "line", "sample", "observed", "final_P_sem", "final_P_sem_", "value"),
        *("weight", "coherent", "seed", "scan_frequency", "g2_tau", "observed_P", "P", "keys"),
    ]
)


@settings(max_examples=12)
@given(keys=st.lists(NAMES, min_size=1, max_size=2, unique=True), name=NAMES)
def test_no_name_costs_a_dataset_or_a_column(tmp_path, keys, name):
    axes = {key: np.arange(2.0 + place) + 0.5 for place, key in enumerate(keys)}
    result = made_up_scan(axes, dict.fromkeys((name, keys[0], "P")))
    read = stored_and_read(result, tmp_path / "r.h5")
    np.testing.assert_equal(flattened(read), flattened(result))
    assert read.seed is None
    assert_xarray_agrees(result, tmp_path / "r.h5")
    main, emission = tables.columns(read, "main"), tables.columns(read, "emission")
    assert list(main)[: len(keys)] == keys
    assert len(main) == len(keys) + 6 + len(
        flattened(result.derivatives["coupling.0.samples"].observed)
    )
    assert len(emission) == len(keys) + 2
    assert list(emission.values())[-1].tolist() == result.emission.spectrum.ravel().tolist()


@pytest.mark.parametrize(
    ("key", "path", "dimensions"),
    [
        ("g", "emission/spectrum", ("g", "frequency")),
        ("frequency", "emission/spectrum", ("scan_frequency", "emission_frequency")),
        ("tau", "g2/tau", ("g2_tau",)),
        ("line", "emission/coherent/weight", ("line", "coherent_line")),
        ("final_P_sem", "final_P_sem_", ("final_P_sem",)),
        ("x", "observed/x", ("scan_x",)),
        (
            "sample",
            "derivatives/coupling.0.samples/final_P",
            ("sample", "coupling.0.samples_sample"),
        ),
    ],
)
def test_where_names_meet_the_dimension_gives_way(tmp_path, key, path, dimensions):
    result = made_up_scan({key: np.arange(3.0) + 0.5})
    stored_and_read(result, tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        scales = [axis[0] for axis in file["c"][path].dims]
        assert tuple(scale.name.rpartition("/")[2] for scale in scales) == dimensions
        assert file["c"][key][()].tolist() == [0.5, 1.5, 2.5]


def test_a_trace_may_observe_under_the_names_of_its_own_datasets(tmp_path):
    trace = solve(
        Case(S1=0, g=0.5, time=[1, 2, 3], observe={"t": "z", "P": "y"}, derivatives=["g"])
    )
    read = stored_and_read(trace, tmp_path / "r.h5")
    assert_xarray_agrees(trace, tmp_path / "r.h5")
    main, slopes = tables.columns(read, "main"), tables.columns(read, "derivatives")
    assert main["t"].tolist() == [1, 2, 3] and list(main)[-2:] == ["observed_t", "observed_P"]
    assert main["observed_t"] == pytest.approx(np.cos(trace.t))
    assert slopes["dobserved_t/dg"] == pytest.approx(-2 * trace.t * np.sin(trace.t))
    assert next(sentences(View(read))).startswith(f"observed t ends at {np.cos(3):.10g}")


def everything_shown(result):
    figure = Figure()
    scans.draw(figure, View(result), result)
    return {
        "summary": "\n".join(sentences(View(result))),
        "sketch": sketch.draw(Stored("c", "", result), 80, True),
        "figure": "\n".join(axes.get_ylabel() for axes in figure.axes),
    }


def test_a_new_field_needs_no_presenter():
    class Pumping(Scan):
        current: Reals | None = optional("*grid", "pumped power", "power", shown=Shown.MAIN)

    result = made_up_scan({"g": np.arange(3.0)}, cls=Pumping, current=np.array([1.0, 7, 2]))
    assert all("pumped power" in text for text in everything_shown(result).values())
    assert digest(result)["max_current_at"] == {"g": 1}
    assert tables.columns(result, "main")["current"].tolist() == [1, 7, 2]
    assert datasets(result)["current"].unit == "power"


def test_a_new_observable_needs_no_presenter(monkeypatch):
    tilt = Observable("tilt", "the slant", "energy", lambda reading: 2 * reading.z)
    monkeypatch.setitem(OBSERVABLES, "tilt", tilt)
    result = scan(Case(S1=0, time=[1], observe=["tilt"], scan={"g": [0, 0.5], "t_max": 1}))
    for text in everything_shown(result).values():
        assert text.index("the slant") < text.index("final P" if "final P" in text else "$P$")
    assert digest(result)["observed"]["tilt"]["lowest"] == pytest.approx(2 * np.cos(1))
    assert datasets(result)["observed/tilt"].unit == "energy"


def test_xarray_opens_a_derivative_by_the_scanned_key_as_the_manual_says(tmp_path):
    if "create_default_indexes" not in inspect.signature(xarray.open_datatree).parameters:
        pytest.skip("needs a newer xarray")
    result = made_up_scan({"g": np.arange(3.0)})
    (derivative, *_) = result.derivatives.values()
    stored_and_read(replace(result, derivatives={"g": derivative}), path := tmp_path / "r.h5")
    with xarray.open_datatree(path, engine="h5netcdf", create_default_indexes=False) as tree:
        np.testing.assert_equal(tree["c/derivatives/g/final_P"].values, derivative.final_P)
