"""The formats of tables: text, matrices, .npz, HDF5 and .xlsx, and what they must never do."""

import io
import math
import pickle
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest

from qspin_cli import Case, InputError
from qspin_cli.case import limits
from qspin_cli.case.files import from_yaml, to_yaml
from qspin_cli.case.tables.archives import sheet_of_arrays
from qspin_cli.case.tables.opening import read_matrix, read_sheet
from qspin_cli.case.tables.sheet import Heading

T, D = np.array([0.0, 1.5, 4.0, 6.0]), np.array([-1.0, 0.5, 2.0])
V, MAP = np.array([0.25, -0.5, 0.75, 0.125]), np.arange(12.0).reshape(4, 3) % 5 / 8
RECORDS = np.rec.fromarrays([T, V, list("abcd")], formats="f8,f4,S1", names="wait,P,note")


def hdf5(path, **arrays):
    """Each array may come with its attributes. A double underscore in a name is a slash."""
    with h5py.File(path, "w") as file:
        for name, item in arrays.items():
            values, attributes = item if isinstance(item, tuple) else (item, {})
            file[name.replace("__", "/")] = values
            if attributes:
                file[name.replace("__", "/")].attrs.update(attributes)
    return path


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def text(path, header, delimiter="\t"):
    rows = (delimiter.join(map(str, row)) for row in zip(T, V, strict=True))
    path.write_text(header + "\n" + "\n".join(rows) + "\n", encoding="utf-8")
    return path


def columns(sheet):
    return {(c.heading.stem, c.heading.stated_unit): c.values().tolist() for c in sheet.columns}


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *(("t (ns)", "ns"), ("Pulse length(s)", "s"), ("t / µs", "µs"), ("w [rad/s]", "rad/s")),
        *(("delay_us", "us"), ("time in ms", "ms"), ("time_s", "s"), ("V(t) [mV]", "mV")),
        *(("V(t)", ""), ("T_s", "s"), ("n_s", ""), ("I/Q", ""), ("qubit K", ""), ("us", "")),
    ],
)
def test_the_unit_of_a_heading(name, unit):
    assert Heading(name).stated_unit == unit


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("#Settings:\n#=====\n#Sweeps: 12\n#\n#Values:\n#=====\n#Pulse length(s)\tSignal", "\t"),
        ("# [General]\n# a=1\n# ---- END HEADER ----\n# Pulse length (s)\tSignal", "\t"),
        ("#Procedure: <Rabi>\n#Parameters:\n#\tPower: 3 dBm\n#Data:\nPulse length (s),Signal", ","),
        ('# x\ty\n# "Pulse length (s)"\t"Signal"\n# 4', "\t"),
        ("Rabi\t\n#Pulse length（s）\tSignal", "\t"),
        ("Pulse length (s),Signal\n-,-", ","),
        ("Pulse length;Signal\ns;", ";"),
        ("# Pulse length (s), Signal", " "),
        ("# Pulse length [s]  Signal", " "),
    ],
)
def test_headings_of_text(tmp_path, header, delimiter):
    sheet = read_sheet(text(tmp_path / "a.dat", header, delimiter))
    assert columns(sheet) == {("Pulse length", "s"): list(T), ("Signal", ""): list(V)}


def test_arrays_of_records_are_chosen_by_name(tmp_path):
    np.savez(path := tmp_path / "a.npz", **{'"A1"': RECORDS, '"A2"': RECORDS[::-1]})
    with pytest.raises(InputError, match=r"""\(wait, P, note\).*'array: "A1"'"""):
        read_sheet(path)
    assert columns(read_sheet(path, array="a1")) == {("wait", ""): list(T), ("P", ""): list(V)}
    with pytest.raises(InputError, match="has no array 'B'"):
        read_sheet(path, array="B")


def test_layouts_of_hdf5(tmp_path):
    path, expected = tmp_path / "a.h5", {("wait", "us"): list(T), ("P", ""): list(V)}
    table, names = np.column_stack([T, V]), h5py.string_dtype()
    vault = {"Independent0.label": "wait", "Independent0.unit": "us", "Dependent0.label": "P"}
    layouts = [
        {"run__wait": (T, {"units": b"us"}), "run__P": V, "gain": 3.0, "note": "text"},
        {"wait": (T[None], {"unit": ["us"]}), "P": V[:, None]},
        {"wait": (T, {"units": "us"}), "P": ((8 * V).astype("i2"), {"scale_factor": 0.125})},
        {"table": (RECORDS, {"units": ["us", "", ""]})},
        {"Experimental Data__Data": (table, {"column_names": [b"wait (us)", b"P ()"]})},
        {"DataVault": (np.rec.fromarrays([T, V]), vault)},
        {
            "Data__Data": table[:, :, None],
            "Data__Channel names": np.array(
                [("wait", ""), ("P", "")], [("name", names), ("info", names)]
            ),
            "Channels": np.array([("wait", "us")], [("name", names), ("unitPhys", names)]),
        },
    ]
    for layout in layouts:
        assert columns(read_sheet(hdf5(path, **layout))) == expected
    xarray = pytest.importorskip("xarray")
    dataset = xarray.Dataset({"P": ("dim_0", V)}, {"wait": ("dim_0", T, {"units": "us"})})
    dataset.to_netcdf(path, engine="h5netcdf")
    assert columns(read_sheet(path)) == expected


def test_groups_with_the_same_names(tmp_path):
    path = hdf5(tmp_path / "a.h5", q1__t=T, q1__P=V, q2__t=2 * T, q2__P=-V)
    assert read_sheet(path).column("q2/t").values().tolist() == list(2 * T)
    assert read_sheet(path, array="/q2").column("p").values().tolist() == list(-V)
    with pytest.raises(InputError, match="several columns are headed 't'"):
        read_sheet(path).column("t")


def test_values_take_their_axes_in_order_and_gaps_count_only_in_kept_rows():
    spoilt = np.where(T[:, None] == 6, np.nan, MAP)
    sheet = sheet_of_arrays({"t": T, "d": D, "P": spoilt}, "data")
    t, d, P = sheet.columns
    flat = sheet.flattened([t, d], [P], slice(1, -1))
    expected = [(T[i], D[k], MAP[i, k]) for i in (1, 2) for k in range(3)]
    assert list(zip(*(c.values() for c in flat.columns), strict=True)) == expected
    assert "row 2" in str(flat.source.fault("", 3))
    with pytest.raises(InputError, match="row 3: 'nan' in 'P' is not a finite"):
        sheet.flattened([t, d], [P], slice(2, None))
    with pytest.raises(InputError, match="'P' has 4 × 3; list one axis for each dimension"):
        sheet.flattened([d, t], [P])


@pytest.mark.parametrize(
    "top",
    [
        ",-1,0.5,2",
        "t (ns) \\ d (MHz),-1,0.5,2,",
        "3,-1,0.5,2",
        "nan,-1,0.5,2",
        "-1,0.5,2",
        "# -1,0.5,2",
        "Chevron\n# today\n,-1,0.5,2",
    ],
)
@pytest.mark.parametrize("delimiter", [",", "\t", " ", ";"])
def test_a_matrix(tmp_path, top, delimiter):
    rows = [",".join(map(str, [t, *row])) for t, row in zip(T, MAP, strict=True)]
    content = "\n".join([top, *rows]).replace(",", delimiter)
    (path := tmp_path / "a").write_text(content.replace(".", ",") if delimiter == ";" else content)
    found = [column.values().tolist() for column in read_matrix(path).columns]
    assert found == [list(T), list(D), MAP.tolist()]


def test_a_matrix_without_its_first_row_is_refused(tmp_path):
    np.savetxt(path := tmp_path / "a", np.column_stack([T, MAP])[1:], header="t a b c")
    with pytest.raises(InputError, match="a:2: should hold the second axis"):
        read_matrix(path)
    path.write_text(",1,,3,4\n0,1,2,3,4\n1,1,2,3,4\n")
    with pytest.raises(InputError, match="a:1: has a gap"):
        read_matrix(path)


def test_worksheets(tmp_path):
    rows = [["Rabi, qubit 1"], [], ["t (ns)", "P", "note"], *zip(T, V, "ab", strict=False)]
    rows += zip(T[2:], V[2:], strict=True)
    path = workbook(tmp_path / "a.xlsx", about=[["no numbers"]], run=rows)
    assert columns(read_sheet(path)) == {("t", "ns"): list(T), ("P", ""): list(V)}
    matrix = [[None, *D], *np.column_stack([T, MAP]).tolist()]
    workbook(path, run=[*rows, [7, "=B4"], [8, 1], [9, 1]], chevron=matrix)
    with pytest.raises(InputError, match="has the worksheets 'run', 'chevron'"):
        read_sheet(path)
    with pytest.raises(InputError, match=r"a\.xlsx:8: has a gap"):
        columns(read_sheet(path, array="Run"))
    assert np.array_equal(read_matrix(path, array="chevron").columns[2].values(), MAP)


def test_a_workbook_without_the_extra_names_it(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install .*\[xlsx\]"):
        read_sheet(path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, P=np.array([Trap(), Trap()]))
    np.save(tmp_path / "a.npy", np.array([Trap(), Trap()]))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npz", "a.npy", "a.pkl"):
        with pytest.raises(InputError, match=r"Python objects|is a pickle"):
            read_sheet(tmp_path / name).column("P")


def test_no_link_leads_out_of_an_hdf5_file(tmp_path):
    other = hdf5(tmp_path / "other.h5", P=V)
    V.tofile(tmp_path / "raw")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["t"], file["link"] = T, h5py.ExternalLink(str(other), "/")
        file["soft"], file["circle"] = h5py.SoftLink("/link/P"), file["/"]
        file.create_dataset("outside", (4,), "f8", external=[(str(tmp_path / "raw"), 0, 32)])
        layout = h5py.VirtualLayout((4,), "f8")
        layout[:] = h5py.VirtualSource(str(other), "P", (4,))
        file.create_virtual_dataset("virtual", layout)
    sheet = read_sheet(path)
    assert list(columns(sheet)) == [("t", "")] and len(sheet.unread) == 3
    assert "is a link to another file" in sheet.listing()
    with pytest.raises(InputError, match="'link' is a link to another file"):
        sheet.column("link/P")


def test_what_unpacks_too_far_is_refused_unread(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("P", (10**12,), "f8", chunks=(1000,), compression="gzip")
    with pytest.raises(InputError, match="1,000,000,000,000 entries"):
        columns(read_sheet(tmp_path / "a.h5"))
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "short.npz", "w") as archive:
        archive.writestr("P.npy", header.getvalue())
    with pytest.raises(InputError, match="cut short"):
        read_sheet(tmp_path / "short.npz")
    np.savez_compressed(tmp_path / "a.npz", P=np.zeros(2**18 + 1))
    monkeypatch.setattr(limits, "TABLE_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to 2 MB, and the limit is 1 MB"):
        read_sheet(tmp_path / "a.npz")


def test_a_long_table_takes_little_memory(tmp_path):
    np.savez(path := tmp_path / "a.npz", t=np.arange(1e5), P=np.ones(10**5))
    tracemalloc.start()
    sheet = read_sheet(path)
    flat = sheet.flattened(sheet.columns[:1], sheet.columns[1:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert flat.rows == 10**5 and peak < 20e6


def samples_of(path, time_unit="ns", **keys):
    term = {"shape": "table", "file": path, **keys}
    case = Case(time_unit=time_unit, coupling=[term], time=[1])
    assert from_yaml([to_yaml(case)], "").build()["case"] == case
    return case.coupling[0].samples.array


def test_a_waveform_converts_its_units_unless_it_is_scaled(tmp_path):
    bare, path = np.column_stack([T, V]), text(tmp_path / "a.csv", "t (us),Ω [MHz]", ",")
    MHz = math.tau * 1e-3
    assert np.allclose(samples_of(path), bare * [1000, MHz], rtol=1e-15, atol=0)
    assert np.array_equal(samples_of(path, None), bare)
    assert np.array_equal(samples_of(path, time_scale="1 us", amplitude="1 MHz"), bare)
    with pytest.raises(InputError, match="is in MHz, which is no time"):
        samples_of(text(path, "t (MHz),Ω", ","))


def test_a_waveform_from_an_archive(tmp_path):
    path = hdf5(tmp_path / "a.h5", I=V, Q=-V, time=(T, {"units": "us"}), other=D)
    with pytest.raises(InputError, match="flat and of one length"):
        samples_of(path)
    found = samples_of(path, columns={"value": "I", "imag": "Q"})
    assert np.array_equal(found, np.column_stack([1000 * T, V, -V]))
    with pytest.raises(InputError, match="nothing says which"):  # their order is the alphabet's
        samples_of(hdf5(path, a=T, b=V))
    np.savez(path := tmp_path / "a.npz", first=np.column_stack([T, V]), second=MAP)
    assert np.array_equal(samples_of(path, array="first"), np.column_stack([T, V]))


def intact(kind, path):
    if kind == "npz":
        with path.open("wb") as file:
            np.savez(file, t=T, table=RECORDS, P=MAP)
    elif kind == "hdf5":
        hdf5(path, t=(T, {"units": np.bytes_("us")}), run__table=RECORDS, P=MAP)
    elif kind == "xlsx":
        workbook(path, run=[["t", "P"], *zip(T, V, strict=True)])
    else:
        np.savetxt(path, np.column_stack([T, MAP]), "%g", ",", header="t (us),1,2,3", comments="")
    return path.read_bytes()


@pytest.mark.parametrize("kind", ["text", "npz", "hdf5", "xlsx"])
def test_a_damaged_file_is_a_table_or_a_refusal(tmp_path, kind, count=60):
    random, whole = np.random.default_rng(23), intact(kind, path := tmp_path / "a")
    marks = b',; \t\n#"-.e0\\' if kind == "text" else bytes(range(256))
    for _ in range(count):
        data = bytearray(
            whole[: random.choice([len(whole)] * 4 + [random.integers(1, len(whole))])]
        )
        for place in random.integers(len(data), size=random.integers(1, 6)):
            data[place] = marks[random.integers(len(marks))]
        path.write_bytes(data)
        for read in (read_sheet, read_matrix):
            try:
                for column in read(path).columns:
                    assert column.values().shape == column.shape
                    assert np.isfinite(column.values()).all()
            except InputError as error:
                assert str(error).startswith(str(path)) and "\n" not in str(error)
