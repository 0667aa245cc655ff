import pytest

from qspin_cli import InputError, load
from qspin_cli.spec.tables import read_table

ROWS = ((0, 0.5), (1.5, -0.25), (2, 1e-3))


def read(folder, content):
    (folder / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(folder / "p.csv")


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
        ",,\n,0,0.5\n,1.5,-0.25\n,2,0.001\n",
    ],
)
def test_tables_as_instruments_and_spreadsheets_save_them(folder, content):
    assert read(folder, content) == ROWS


@pytest.mark.parametrize("heading", ["", "t,I,Q\n", "time,real,imag\n", "t,Re(f),Im(f)\n"])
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
        ("0,0,0,5\n1,0,0,7\n", ":1: has 4 columns"),
        ('0,1\n"1,000",2\n"2,000",3\n', ":2: the comma in '1,000'"),
        ("0;0.5\n1;0,7\n", ":2: the comma in '0,7'"),
        ("t,amp,phase\n0,1,2\n1,1,2\n", ":1: the third column"),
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
