"""Waveform files give the right rows, or a message that says what to do."""

import random
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qspin_cli import InputError, load
from qspin_cli.case.drives import Term
from qspin_cli.case.tables.opening import read_sheet

ROWS = ((0, 0.5), (1.5, -0.25), (2, 1e-3))
JCAMP = """##TITLE= rising
##JCAMP-DX= 5.00
$$ a comment
##NPOINTS= 4
##XYPOINTS= (XY..XY)
1.0E01, 0.0E00
4.0E01, 9.0E01
7.0E01, 9.0E01
1.0E02, 1.8E02
##END=
"""


def term(folder, content, **keys):
    if isinstance(content, np.ndarray):
        with (folder / "p.csv").open("wb") as file:
            np.save(file, content)
    else:
        (folder / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Term(shape="table", file="p.csv", **keys)


def read(folder, content, **keys):
    return term(folder, content, **keys).samples


@pytest.mark.parametrize(
    "content",
    [
        "0,0.5\n1.5,-0.25\n2,1e-3",
        "t, value\r\n0, 0.5\r\n\r\n1.5, -0.25 # peak\r\n2, 0.001\r\n,\r\n",
        "# x\n2024-01-01\n1000 samples\nt (µs);V\n0;0,5\n1,5;−0,25\n2;1,0E-03\n".encode("utf-16"),
        "value,t\n0.5,0\n-0.25,1.5\n0.001,2\n",
        't,,v,note\n0,,0.5,start\n1.5,,-0.25,\n2,,0.001,"a, b."\n',
        "sep=;\n0;0.5;\n1.5;-0.25;\n2;0.001;\n",
        "0\t0,5\n1,5\t-0,25\n2\t0,001\n",
        "0\t\t0.5\n1.5\t\t-0.25\n2\t\t0.001\n",
        "% MATLAB\n  0.0   0.5\n  1.5  -0.25\n  2.0   1.0d-3\n",
        "0 0,5\n1,5 -0,25\n2 0,001\n",
        '"t","v"\n"0","0,5"\n"1,5","-0,25"\n"2","0,001"\n',
        ",t,v\n0,0.0,0.5\n1,1.5,-0.25\n2,2.0,0.001\n",
        '"","t","v"\n"1",0,0.5\n"2",1.5,-0.25\n"3",2,0.001\n',
        '"t" "v"\n"1" 0 0.5\n"2" 1.5 -0.25\n"3" 2 0.001\n',
        ",0,1\n0,0.0,0.5\n1,1.5,-0.25\n2,2.0,0.001\n",
        "# value time\n0.5 0\n-0.25 1.5\n0.001 2\n",
        "B (T),time\n0.5,0\n-0.25,1.5\n0.001,2\n",
        "x,y\n0,0.5\n1.5,-0.25\n2,1e-3",
        "Gain,5\nPoints,3\n0,0.5\n1.5,-0.25\n2,1e-3",
        "0,0.5,,Gain,5\n1.5,-0.25,,,\n2,1e-3,,,",
        # Keysight, PicoScope, LeCroy, Siglent, and Tektronix with settings above and beside
        "x-axis,1\nsecond,Volt\n+0.0E+00,+500.0E-03\n+1.5E+00,-250.0E-03\n+2.0E+00,+1.0E-03\n",
        "Time\tChannel A\n(ms)\t(V)\n\n0\t0.5\n1.5\t-0.25\n2\t0.001\n",
        "LECROYX,7,Waveform\nSegments,1,SegmentSize,3\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,02-Feb-2022 10:00:00,0\nTime,Ampl\n0,0.5\n1.5,-0.25\n2,1e-3\n",
        "Record Length,Analog:3\nSample Interval,CH1:1\nVertical Scale,CH1:0.50\nSource,CH1\n"
        "Second,Value\n0,0.5\n1.5,-0.25\n2,1e-3\n",
        "Model,MSO\nSample Interval,1\nRecord Length,3\nGain,1\nOffset,0\n,\nLabel,\nTIME,CH1\n"
        "0,0.5\n1.5,-0.25\n2,1e-3\n",
        "Record Length,3,,0,0.5,\nSample Interval,1,,1.5,-0.25,\nTrigger Point,0,,2,1e-3,\n",
        np.array(ROWS),
        np.array([row[::-1] for row in ROWS], [("signal", float), ("time", float)]),
        "Time\tSignal\nns\tmV\n\ta comment\n0\t0.5\n1.5\t-0.25\n2\t0.001\n",
        "X_Dimension\tTime\nDelta_X\t1\n***End_of_Header***\t\nX_Value\tVoltage\tComment\n"
        "0\t0.5\n1.5\t-0.25\n2\t0.001\n",
        "time,t (ns),v\n12:00:00,0,0.5\n12:00:01,1.5,-0.25\n12:00:02,2,0.001\n",
        "０,０．５\n1.5,－０．２５\n2,1e-3",
        ",,\n,0,0.5\n,1.5,-0.25\n,2,0.001\n",
    ],
)
def test_tables_as_instruments_and_spreadsheets_save_them(folder, content):
    assert read(folder, content) == ROWS


@pytest.mark.parametrize(
    "heading",
    [
        "",
        "t,I,Q\n",
        "time,real,imag\n",
        "t,Re(f),Im(f)\n",
        "t,value,imag\n",
        "t,ReOmega,ImOmega\n",
        "t [ns],Omega_x [MHz],Omega_y [MHz]\n",
        "Time (s),In-phase (V),Quadrature (V)\n",
        "t,in phase,quadrature\n",
        "x,re,im\n",
        "Zeit,Realteil,Imaginärteil\n",
        "t,in phase (V),quadrature phase (V)\n",
        "t,I1,Q1\nns,mV,mV\n",
        "# t I Q\n",
        "# Gaussian pi pulse\n",
        "# time in ns\n",
        "# dt = 0.5\n",
        "# Time domain pulse, second try\n",
        "# 1. prepare\n# 2. turn\n# 3. measure\n",
    ],
)
def test_third_column_is_the_imaginary_part(folder, heading):
    assert read(folder, heading + "0,1,2\n1,3,4\n") == ((0, 1, 2), (1, 3, 4))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1\n2,1\n1,1\n", ":3: the time 1 is earlier"),
        ("0,1\n1,1\n1,2\n", ":3: the time 1 is repeated"),
        ("0,1\n1,\n2,1\n3,1\n", ":2: has a gap"),
        ("0,1\n1,1\n2,oops\n", ":3: 'oops' is not a finite number"),
        ("0,1\n1,1\n2,1\nend\n", ":4: 'end' is not"),
        ("t,v\nNaN,1\n1,2\n2,3\n", ":2: 'NaN' is not"),
        ("t,v\n0,n/a\n1,2\n2,3\n", ":2: 'n/a' is not"),
        ("0,1\n1,1\n#REF!,5\n3,3\n", ":3: '#REF!' is not"),
        ("0,1\n1,#N/A\n2,3\n3,3\n", ":2: '#N/A' is not"),
        ("0,1\n1,1\n2,1,7\n", ":3: has more than the 2 columns"),
        ("about 0,1\n1,2\n2,3\n", ":1: 'about 0' is not"),
        ("Sample rate: 2 GSa/s\nX,CH1\n0,1\n1,2\n", ": has no times, as column 1"),
        (JCAMP.replace("1.0E02, 1.8E02", "180, 100"), ":9: the amplitude is above 100 %"),
        ("time,a,b\n12:00:00,1,4\n12:00:01,2,4\n", ": has the columns 1 'time', 2 'a', 3 'b'"),
        ("time,a\n12:00:00,1\n12:00:01,2\n", ":2: '12:00:00' is not"),
        ("0 0 1.5,ok\n1 0.4 1.5,ok\n2 0 1.5,ok\n", ": has fewer than two rows"),
        ('"HUnit","s"\n,0.1\n,0.2\n,0.3\n', ": has no times"),
        ("t,v\nO,1\n1,2\n2,3\n", ":2: 'O' is not"),
        ("0,1,0\n1,1,nan\n2,1,nan\n3,1,nan\n", ":2: 'nan' is not"),
        ("0,1,0\n1,1,2V\n2,1,2V\n3,1,2V\n", ":2: '2V' is not"),
        ("0\n0.5\n0\n", ": has no times; give the time from one row to the next, as in 'dt"),
        ("I,Q\n0,1\n1,2\n2,3\n", ": has no times"),
        ("amplitude,phase\n0,1\n1,2\n2,3\n", ": has no times"),
        ("n,I,Q\n0,0,1\n1,1,2\n2,2,3\n", ": has no times, as column 1 'n' counts"),
        ("data length,2\nfrequency,50\n\nxpos,value\n1,0.5\n2,1\n", ": has no times, as"),
        ("Sample Rate: 2 GSa/s\n0\n0.5\n", ": has no times"),
        (JCAMP, ": is a JCAMP-DX shape, which has no times"),
        (JCAMP.replace("= 4", "= 5"), ": has 4 rows, but its NPOINTS is 5"),
        (JCAMP.replace("XYPOINTS", "XYDATA"), ": is JCAMP-DX, but no shape"),
        (np.array([[0, 1], [1, np.nan]]), ": row 1: 'nan' is not"),
        (np.zeros((2, 2, 2)), ": has the shape (2, 2, 2)"),
        (np.array([None, 1]), ": is cut short, or holds Python objects"),
        ("0,0,0,5\n1,0,0,7\n", ": has the columns 1, 2, 3, 4, and"),
        ('0,1\n"1,000",2\n"2,000",3\n', ":2: the comma in '1,000'"),
        ("0;0.5\n1;0,7\n", ":2: the comma in '0,7'"),
        ("t,v\n0,1\n", ": has fewer than two rows"),
        ("", ": has fewer than two rows"),
    ],
)
def test_a_faulty_table_names_the_file_and_the_line(folder, content, message):
    with pytest.raises(InputError) as caught:
        read(folder, content)
    assert "p.csv" + message in str(caught.value)


def test_table_is_found_beside_its_case_file(folder):
    (folder / "sub").mkdir()
    (folder / "sub/p.csv").write_text("0,0.5\n1.5,-0.25\n2,1e-3")
    (folder / "sub/c.yaml").write_text("coupling: [{shape: table, file: p.csv}]\ntime: [2]")
    assert load("sub/c.yaml")["c"].coupling[0].samples == ROWS


@pytest.mark.parametrize(
    "heading",
    [
        "Time (s),Channel 1 (V),Channel 2 (V)",
        "t,guess,optimized",
        "t,signal,limit",
        "t,value,y error",
        "t,amplitude,frequency",
        "x,y,z",
        "x-axis,1,2\nsecond,Volt,Volt",
        "Time,Channel A,Channel B\n(us),(V),(V)",
        "# t guess optimized\n# made by me",
        "# tau, first, second",
        "t,v",
        "t,ch1,ch2\n----------",
        "t,ch1,ch2\n[DATA]",
        "# column 1: time\n# column 2: channel A\n# column 3: channel B",
        "# time guess pulse optimized pulse",
    ],
)
@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
def test_unsettled_columns_are_listed_with_a_line_that_works(folder, heading, delimiter):
    if "#" not in heading:
        heading = heading.replace(",", delimiter)
    content = heading + "\n5,1,2\n7,3,4\n".replace(",", delimiter)
    with pytest.raises(
        InputError, match=r"p.csv: has the columns 1.*, 2.*, 3.*columns: \{t: 1, va"
    ):
        read(folder, content)
    assert read(folder, content, columns={"t": 1, "value": 3}) == ((5, 2), (7, 4))


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("# t amplitude phase\n0 2 1.5707963267948966\n1 3 3.141592653589793\n", {}),
        ("# columns: time (ns) amp phase (deg)\n0 2 90\n1 3 180\n", {}),
        ("# t mag arg\n# ns V deg\n0 2 90\n1 3 180\n", {}),
        ("phase/pi;t;|Ω| abs\n0,5;0;2\n1;1;3\n", {}),
        ("Time,Amplitude,Phase\nus,MHz,°\n0,2,90\n1,3,180\n", {}),
        ("t,amp,phase\n0,2,90\n1,3,180\n", {"degrees": True}),
        ("0,90,2\n1,180,3\n", {"columns": {"amplitude": 3, "phase": 2}, "degrees": True}),
        ("sample_Q,sample_I,t\n2,0,0\n0,-3,1\n", {}),
        ("# 1: time\n# 2: Q\n# 3: I\n0 2 0\n1 0 -3\n", {}),
        ("# t amp phase (dt=1)\n0 2 90\n1 3 180\n", {"degrees": True}),
        ("Time\tAmplitude\tPhase\nns\tmV\tdeg\n\tfit\tfit\n0\t2\t90\n1\t3\t180\n", {}),
        ("t,Q,I\n---,---,---\nmeasured on Monday\n0,2,0\n1,0,-3\n", {}),
        ("t,Q,I\n0,2,0\n1,0,-3\n", {}),
        ("t,imag,real\n0,2,0\n1,0,-3\n", {}),
        ("t,a,b,c\n0,2,,0\n1,0,7,-3\n", {"columns": {"value": "c", "imag": "A"}}),
        ("0,(0+2j)\n1,(-3+0j)\n", {}),
        (" (0+0j)  (0+2j)\n (1+0j)  (-3+-0j)\n", {}),
        ("0,0+2i\n1,-3-0i\n", {}),
        ("0 0.0 + 2.0im\n1 -3.0 + 0.0im\n", {}),
        ("0\t0. + 2.*I\n1\t-3\n", {}),
        (np.array([[0, 2j], [1, -3]]), {}),
    ],
)
def test_complex_values_in_any_form(folder, content, keys):
    np.testing.assert_allclose(read(folder, content, **keys), [[0, 0, 2], [1, -3, 0]], atol=1e-15)


@pytest.mark.parametrize(
    "content",
    [
        "X,CH1,Start,Increment,\r\nSequence,Volt,-1.0e+00,5.0e-01,\r\n0,0.0,\r\n1,0.2,\r\n2,0.4,\r\n",
        "CH1V,t0 =-1.000000e+00, tInc = 5.000000e-01,\n0,,\n0.2,,\n0.4,,\n",
        "File Format:1.10\nSample Rate:2\nStart:-1\nData Points:3\nData:\n0\n0.2\n0.4\n",
        "X0\t-1\t\nDelta_X\t0.5\t\n***End_of_Header***\t\t\nX_Value\tVoltage\tComment\n"
        "\t0\n\t0.2\n\t0.4\n",
        "XOrigin,-1\nXIncrement,0.5\n0\n0.2\n0.4\n",
        "# t0 = -1 s, dt = 0.5 s\n0\n0.2\n0.4\n",
        "Record Length,3,Points,-1.0,0.0\nSample Interval,0.5,s,-0.5,0.2\n,,,0.0,0.4\n",
    ],
)
def test_times_from_an_instruments_settings(folder, content):
    assert read(folder, content) == ((-1, 0), (-0.5, 0.2), (0, 0.4))
    assert read(folder, content, dt=2, columns={"value": 5} if "Record" in content else None) == (
        0,
        0.2,
        0.4,
    )


def test_two_channels_without_a_time_column_are_not_time_and_value(folder):
    content = "CH1V,CH2V,t0 =0, tInc = 0.5,\n0,5,,\n0.1,6,,\n0.2,7,,\n"
    with pytest.raises(InputError, match=r"'columns: \{value: 1\}'"):
        read(folder, content)
    assert read(folder, content, columns={"value": "CH2V"}) == ((0, 5), (0.5, 6), (1, 7))


@pytest.mark.parametrize(
    "content",
    [
        JCAMP,
        "RFVERSION_F\n10 0\n40 90\n70 90\n100 180\n",
        "# MODULATION amplitude\n# EXCITEWIDTH 1\n0 102.3 1\n90 409.2 1\n90 716.1 1\n180 1023 1\n",
        "PULSENAME:\tup\nREFGRAD:\t2.5\n\n0.1\t0\t; (0)\n0.4\t1.5707963268\t; (1)\n"
        "0.7\t1.5707963268\t; (2)\n1\t3.1415926536\t; (3)\n",
    ],
)
def test_nmr_shapes_are_slots_of_amplitude_and_phase(folder, content):
    shape = term(folder, content, dt=0.5)
    np.testing.assert_allclose(shape.samples, [[0.1, 0], [0, 0.4], [0, 0.7], [-1, 0]], atol=1e-10)
    assert (shape.interpolation, shape.table().support) == ("step", (0, 2))


def test_a_varian_row_lasts_as_long_as_its_third_column_says(folder):
    Path("p.RF").write_text("0 1023 1\n180 511.5 2\n")
    assert Term(shape="table", file="p.RF", dt=1).samples == ((1, 0), (-0.5, 0), (-0.5, 0))


@pytest.mark.parametrize(
    "content",
    [
        "0\n0.25\n0.5\n1\n",
        "0;\n0,25;\n0,5;\n1;\n",
        "0, 0.25, 0.5, 1\n",
        "index,value\n1,0\n2,0.25\n3,0.5\n4,1\n",
        "t,value\n0,0\n2,0.25\n4,0.5\n6,1\n",
        np.array([0, 0.25, 0.5, 1], np.float32),
    ],
)
def test_a_list_of_values_with_dt(folder, content):
    assert read(folder, content, dt=2) == (0, 0.25, 0.5, 1)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("0,0\n0,25\n0,5\n", {"dt": 1}, "commas could be decimal marks"),
        ("0\n0,25\n0,5\n0\n", {"dt": 1}, "p.csv:"),
        ("0,1,2\n1,1,2\n", {"dt": 1}, "has the columns 1, 2, 3"),
        ("# Then amplitude and phase\n0,1,2\n1,1,2\n", {}, "{t: 1, amplitude: 2, phase: 3}"),
        ("duration,amplitude\n1,0.1\n2,0.2\n", {}, "{value: 2}"),
        ("t,I,Q,marker\n0,1,2,0\n1,1,2,0\n", {}, "{t: 1, value: 2, imag: 3}"),
        ("t,I,Q\n0,1,2\n1,1,2\n", {"degrees": True}, "no column of phases"),
        ("t,amp,phase (rad)\n0,1,2\n1,1,2\n", {"degrees": True}, "names its unit"),
        ("t,guess\n0,1\n1,1\n", {"columns": {"value": "gess"}}, "did you mean 'guess'"),
        ("t,v,v\n0,1,2\n1,1,2\n", {"columns": {"value": "v"}}, "several columns are headed"),
        ("0,1\n1,1\n", {"columns": {"t": 1, "value": 1}}, "two roles"),
        ("0,1\n1,1\n", {"columns": {"value": 0}}, "counted from 1"),
        ("0,1\n1,1\n", {"columns": {"value": 1, "phase": 2}}, "has value and phase"),
        ("0,1\n1,1\n", {"columns": {"t": 1}, "dt": 1}, "both give the times"),
        ("0,0\n1,0\n", {"area": 1}, "table of zeros"),
        ("0,0\n1,1\n", {"delay": 1e20}, "too short for double precision"),
        ("0,0\n1,1\n", {"mixer": True, "rotating": True}, "keep one"),
    ],
)
def test_keys_that_do_not_fit_the_file(folder, content, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(folder, content, **keys)


@pytest.mark.parametrize(("name", "value"), [("2", 5), ('"2"', 7), ("2 (Volt)", 7)])
def test_quotes_make_a_number_a_heading(folder, name, value):
    Path("p.csv").write_text("x-axis,1,2\nsecond,Volt,Volt\n0,5,7\n1,5,7\n")
    Path("c.yaml").write_text(
        f"coupling: [{{shape: table, file: p.csv, columns: {{value: {name}}}}}]\ntime: [1]"
    )
    assert load("c.yaml")["c"].coupling[0].samples == ((0, value), (1, value))


@pytest.mark.parametrize(
    ("heading", "warned"), [("level (dBm)", True), ("dB", True), ("dB/dt", False), ("DB9", False)]
)
def test_decibels_are_warned_of(folder, heading, warned):
    doubts = term(folder, f"t,{heading}\n0,-10\n1,-3\n").reading.doubts
    assert ["decibels" in doubt for doubt in doubts] == [True] * warned


def test_a_sheet_needs_no_waveform(folder):
    Path("data.txt").write_text("# coupling.0.sigma final_P sigma\n3 0.5 0.01\n1 0.7 0.02\n")
    sheet = read_sheet(Path("data.txt"))
    assert [str(c.heading) for c in sheet.columns] == ["coupling.0.sigma", "final_P", "sigma"]
    assert sheet.column("sigma").values().tolist() == [0.01, 0.02]


@given(
    st.lists(st.complex_numbers(max_magnitude=1e6), min_size=2, max_size=6),
    st.permutations(range(3)),
    st.sampled_from([(",", "."), (", ", "."), (";", ","), ("\t", ","), ("  ", "."), (" ", ",")]),
    st.sampled_from([("t", "I", "Q"), ("Time (us)", "real (V)", "imag (V)"), ("t", "u_x", "u_y")]),
    st.sampled_from(["", "# ", "Pulse 7\n\n", "Model: A1\nGain: 2\n% "]),
)
def test_any_layout_gives_the_rows_back(tmp_path_factory, values, order, marks, names, above):
    rows = tuple((k / 8 - 1, z.real, z.imag) for k, z in enumerate(values))
    delimiter, point = marks
    lines = [names, *([f"{x:.17e}".replace(".", point) for x in row] for row in rows)]
    path = tmp_path_factory.getbasetemp() / "layout.csv"
    path.write_text(above + "\n".join(delimiter.join(line[i] for i in order) for line in lines))
    assert Term(shape="table", file=path).samples == rows


SEEDS = [
    JCAMP,
    "X,CH1,Start,Increment,\nSequence,Volt,-1,0.5,\n0,0.0,\n1,0.2,\n2,0.4,\n",
    "Record Length,3,Points,-1.0,0.0\nSample Interval,0.5,s,-0.5,0.2\n,,,0.0,0.4\n",
    "# t amplitude phase\n0 0 1.5\n1 0.4 1.5\n2 0.4 1.5\n",
    'Time;"I";"Q"\n(s);(V);(V)\n0;0,5;1\n1;0,25;2\n',
    "0,(0+0j)\n1,(0.3+0.4j)\n2,(0+0j)\n",
    "Sample Rate:2\nData:\n0\n0.25\n0.5\n",
    "# MODULATION a\n# EXCITEWIDTH 1\n0 10 1\n90 40 2\n",
]
PIECES = [
    *"\n\n,,;\t \"'#()[]=:+-.0019ejt°²\0",
    "nan",
    "1e400",
    "1e99",
    "1e-320",
    "phase",
    "dt=",
    "[b]",
]


def mutated(generator):
    text = generator.choice(SEEDS)
    for _ in range(generator.randint(1, 5)):
        at = generator.randrange(len(text) + 1)
        piece = generator.choice([generator.choice(PIECES), "", generator.choice(SEEDS)[at:][:20]])
        text = text[:at] + piece + text[at + generator.choice([0, 0, 1, 4, 30]) :]
    return text


@pytest.mark.filterwarnings("error")
def test_damaged_files_give_a_table_or_a_refusal(folder):
    generator, refusals = random.Random(1), []
    choices = [{}, {}, {"dt": 1}, {"dt": 1, "area": 1}, {"columns": {"value": 2}}]
    np.save("p.npy", np.array(ROWS))
    binary = Path("p.npy").read_bytes()
    for trial in range(1200):
        at = generator.randrange(len(binary))
        damaged = binary[:at] + generator.randbytes(1) + binary[at + generator.choice([1, 1, 50]) :]
        content = mutated(generator) if trial % 10 else damaged
        try:
            table = term(folder, content, **generator.choice(choices)).table()
        except InputError as error:
            refusals.append(str(error))
        else:
            assert np.isfinite(table.coefficients).all(), content
            assert (np.diff(table.knots) > 0).all(), content
    assert 100 < len(refusals) < 1100
    assert [m for m in refusals if not re.fullmatch(r"(file: p\.csv|area|dt):.*", m)] == []


@pytest.mark.parametrize(
    ("content", "keys", "line"),
    [
        ("0,0,1\n0.25,0.03,1\n0.5,0.11,0\n", {}, "'columns: {t: 1, value: 2}'"),
        ("0,0,1\n0.25,0.03,1\n0.5,0.11,0\n", {"columns": {"t": 1}}, "'columns: {t: 1, value: 2}'"),
        ("0.3,1\n0.03,1\n0.11,0\n", {"dt": 1}, "'columns: {value: 1}'"),
        (np.array([[0, 0, 1], [0.25, 0.03, 1]]), {}, "'columns: {t: 1, value: 2}'"),
        ("0,0,1\n0.25,0.03,1\n", {"columns": {"value": 2, "imag": 3}}, None),
        ("t,I,Q\n0,0,1\n0.25,0.03,1\n", {}, None),
    ],
)
def test_a_bare_column_is_an_imaginary_part_only_with_a_warning(folder, content, keys, line):
    read = term(folder, content, **keys)
    assert read.has_quadrature
    assert [line in doubt for doubt in read.reading.doubts] == [True] * bool(line)


def test_the_lowest_bit_of_varians_gate_switches_the_transmitter(folder):
    path = folder / "gated.RF"
    path.write_text("0 1023 2 1\n180 511.5 1 3\n0 700 1 0\n0 700 1 6\n0 1023 1 7\n")
    read = Term(shape="table", file=path, dt=1)
    assert read.samples.values(timed=False).tolist() == [1, 1, -0.5, 0, 0, 1]
    path.write_text("0 1023 2 1\n180 511.5 1 8\n")
    with pytest.raises(InputError, match=r"gated\.RF:2: the gate must be"):
        Term(shape="table", file=path, dt=1)


@pytest.mark.parametrize("heading", ["TIME,CH1\n", ""])
def test_the_remedy_for_rounded_times_works(folder, heading):
    text = heading + "1e-3,0\n1e-3,0.2\n1.0001e-3,0.5\n1.0001e-3,0.7\n1.0002e-3,0.9\n"
    with pytest.raises(InputError, match=r"is repeated.* 'dt' \(about 5e-08\)") as error:
        term(folder, text)
    assert ("'columns: {value: 2}'" in str(error.value)) == (not heading)
    read = term(folder, text, dt=5e-8, columns=None if heading else {"value": 2})
    assert list(read.samples) == [0, 0.2, 0.5, 0.7, 0.9]


def test_the_factors_and_units_of_jcamp_are_applied(folder):
    def values(*settings):
        text = JCAMP.replace("##NPOINTS", "".join(f"##{line}\n" for line in settings) + "##NPOINTS")
        return term(folder, text, dt=1).samples.values(timed=False)

    assert values("XFACTOR= 0.5", "YFACTOR= 2") == pytest.approx([0.05, -0.2, -0.35, 0.5])
    assert values("YFACTOR= 0.01", "YUNITS= RADIANS")[-1] == pytest.approx(np.exp(1.8j))
    for settings, message in (("XFACTOR= 2", "above 100 %"), ("YFACTOR= ?", "its YFACTOR is")):
        with pytest.raises(InputError, match=message):
            values(settings)
