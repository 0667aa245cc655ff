"""Series, data frames and xarray's arrays as the values of keys, and functions in their place."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

from qspin_cli import Case, InputError

T, VALUES = np.array([0.0, 1.5, 4.0]), np.array([0.1, 0.3, 0.2])
SERIES = pandas.Series(VALUES, index=T)
REAL, COMPLEX = np.c_[T, VALUES], np.c_[T, VALUES, -VALUES]


def table(samples, **keys):
    return Case(coupling=[{"shape": "table", "samples": samples, **keys}], time=[4])


@pytest.mark.parametrize(
    ("labelled", "rows", "keys"),
    [
        (SERIES, REAL, {}),
        (SERIES * (1 - 1j), COMPLEX, {}),
        (SERIES.rename("rabi").rename_axis("time").to_xarray(), REAL, {}),
        (pandas.Series(VALUES), VALUES, {"dt": 2}),
        (pandas.DataFrame({"Q": -VALUES, "I": VALUES, "t": T, "note": list("abc")}), COMPLEX, {}),
        (xarray.Dataset({"I": ("t", VALUES), "Q": ("t", -VALUES)}, {"t": T}), COMPLEX, {}),
    ],
)
def test_a_table_takes_its_times_from_the_index_and_its_roles_from_the_names(labelled, rows, keys):
    case = table(labelled, **keys)
    assert case == table(rows, **keys) == replace(case) == pickle.loads(pickle.dumps(case))


def test_columns_choose_among_a_data_frames():
    frame = pandas.DataFrame({"a": 0 * T, "b": VALUES, "c": T}, pandas.Index(T, name="t"))
    assert replace(table(frame, columns={"value": "b"})) == table(REAL)


def test_lists_and_numbers():
    array = xarray.DataArray(VALUES, coords={"t": T})
    case = Case(g=array[1], time=SERIES.index, initial=SERIES[1.0:], scan={"S1": array})
    assert case == Case(g=0.3, time=T, initial=[0.3, 0.2], scan={"S1": VALUES})


@pytest.mark.parametrize(
    "keys",
    [
        {"g": np.sin},
        {"coupling": lambda t: t},
        {"coupling": [lambda t: t]},
        {"coupling": [{"shape": "formula", "expression": np.sin}]},
        {"coupling": [{"shape": "table", "samples": np.poly1d([1, 0]).__call__}]},
    ],
)
def test_a_function_is_told_how_to_become_a_drive(keys):
    with pytest.raises(InputError, match=r"is a Python function.*'formula'.*'samples'"):
        Case(time=[1], **keys)


def test_an_exported_drive_needs_no_columns(folder):
    Path("drive.csv").write_text("t,level,I,Q\n0,7,0.1,-0.1\n1.5,7,0.3,-0.3\n4,7,0.2,-0.2\n")
    case = Case(coupling=[{"shape": "table", "file": "drive.csv"}], time=[4])
    assert case == table(COMPLEX)
    assert "not used: column 2 'level'" in case.coupling[0].reading.notes


def test_masked_samples_are_refused():
    def case(limit):
        samples = np.ma.masked_greater([0.1, 99, 0.2], limit)
        return Case(coupling=[{"shape": "table", "samples": samples, "dt": 1}], time=[1])

    assert case(100).coupling
    with pytest.raises(InputError, match="masked entries"):
        case(1)
