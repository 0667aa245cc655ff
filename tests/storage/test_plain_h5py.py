"""The layout is written through h5py's thin layer. It must be what the usual layer would write."""

import h5py
import numpy as np

from qspin_cli import Case, solve
from qspin_cli.storage import layout


def described(dataset):
    return dataset.dtype, dataset.shape, dataset.maxshape, dataset.fillvalue, dataset.fletcher32


def test_datasets_and_attributes_are_those_of_plain_h5py(tmp_path):
    keys = {"g": 0.1, "time": {"stop": 5, "points": 5001}, "observe": {"Δ": "x + z"}}
    about = {"name": "é", "spec_checksum": 2**32 - 1}
    with h5py.File(tmp_path / "result.h5", "w") as file:
        layout.write_result(ours := file.create_group("ours"), solve(Case(**keys)), about)
        plain = file.create_group("plain")
        for path in ("t", "U", "battery/bloch", "observed/Δ"):
            copy = plain.create_dataset(path, data=ours[path][()], fletcher32=True)
            assert described(ours[path]) == described(copy)
            assert h5py.h5g.get_objinfo(ours[path].id).mtime == 0
        assert ours["U"].chunks == (4096, 2, 2)
        name = "observed/Δ".encode()
        assert ours.id.links.get_info(name).cset == plain.id.links.get_info(name).cset
        plain.attrs.update(about, notes=np.array((), h5py.string_dtype()), error_estimate=0.0)
        for key in plain.attrs:
            found, expected = ours.attrs.get_id(key), plain.attrs.get_id(key)
            assert found.get_type() == expected.get_type() and found.shape == expected.shape
