"""The layout is written through h5py's thin layer. It must be what the usual layer would write."""

import h5py
import numpy as np
import pytest
import scipy

from qspin_cli import Case, read, solve
from qspin_cli.storage import layout, result_files


def described(dataset):
    return dataset.dtype, dataset.shape, dataset.maxshape, dataset.fillvalue


def test_datasets_and_attributes_are_those_of_plain_h5py(tmp_path):
    keys = {"g": 0.1, "time": {"stop": 5, "points": 5001}, "observe": {"Δ": "x + z"}}
    about = {"name": "é", "spec_checksum": 2**32 - 1}
    with h5py.File(tmp_path / "result.h5", "w") as file:
        layout.write_result(file, "ours", solve(Case(**keys)), about)
        ours, plain = file["ours"], file.create_group("plain")
        for path in ("t", "U", "battery/bloch", "observed/Δ"):
            copy = plain.create_dataset(path, data=ours[path][()])
            assert ours[path].fletcher32
            assert described(ours[path]) == described(copy)
            assert h5py.h5g.get_objinfo(ours[path].id).mtime == 0
        assert ours["U"].chunks == (4096, 2, 2)
        name = "observed/Δ".encode()
        assert ours.id.links.get_info(name).cset == plain.id.links.get_info(name).cset
        assert {*ours.attrs} == {*about, "kind", "error_estimate", "seconds", "notes", "warnings"}
        plain.attrs.update(about, notes=np.array((), h5py.string_dtype()), error_estimate=0.0)
        for key in plain.attrs:
            found, expected = ours.attrs.get_id(key), plain.attrs.get_id(key)
            assert found.get_type() == expected.get_type() and found.shape == expected.shape


def links(dataset):
    """The type of each attribute of a dataset, and the names that its references lead to."""

    def named(value):
        if isinstance(value, h5py.Reference):
            return dataset.file[value].name.split("/", 2)[2]
        return [named(x) for x in value] if isinstance(value, np.ndarray | np.void) else value

    return {key: (x.shape, named(x)) for key, x in dataset.attrs.items()}


def test_dimension_scales_are_those_that_hdf5_attaches(tmp_path):
    with h5py.File(tmp_path / "result.h5", "w") as file:
        layout.write_result(file, "ours", solve(Case(g=0.1, time=[1, 2, 3])))
        ours, plain = file["ours"], file.create_group("plain")
        shapes = {
            "P": ["t"],
            "U": ["t", "row", "column"],
            "battery/bloch": ["t", "battery/component"],
        }
        for name in ("t", "row", "column", "battery/component"):
            plain.create_dataset(name, data=ours[name][()]).make_scale(name.split("/")[-1])
        for name, scales in shapes.items():
            copy = plain.create_dataset(name, data=ours[name][()])
            for place, scale in enumerate(scales):
                copy.dims[place].attach_scale(plain[scale])
                assert h5py.h5ds.is_attached(ours[name].id, ours[scale].id, place)
        for name in (*shapes, "row", "column", "battery/component"):
            assert links(ours[name]) == links(plain[name])


@pytest.mark.parametrize("many", [1, 10])
def test_a_file_reads_back_whether_it_was_built_in_memory_or_not(tmp_path, monkeypatch, many):
    monkeypatch.setattr(result_files, "_MANY_CASES", many)
    (trace := solve(Case(g=0.1, time="0:5:1001"))).save(path := tmp_path / "result.h5")
    assert list(read(path).values()) == [trace] and list(tmp_path.iterdir()) == [path]
    with h5py.File(path, "r+") as file:
        assert file.attrs["scipy_version"] == scipy.__version__
