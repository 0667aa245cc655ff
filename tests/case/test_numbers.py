import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qspin_cli import InputError
from qspin_cli.case import numbers

READ = {
    "1e-3": 1e-3,
    "1.0d-3": 1e-3,
    "1D3": 1e3,
    "010": 10,
    "-.5": -0.5,
    "−0.5": -0.5,
    "1_000": 1000,
    "2*pi": math.tau,
    "2π": math.tau,
    "3pi/2": 1.5 * math.pi,
    "10*sqrt(2)": 10 * math.sqrt(2),
    "1/3": 1 / 3,
    "2^-3": 0.125,
    "-2**2": -4,
    "1.5×10^3": 1500,
    "010/2": 5,
    "0.1+0.05j": 0.1 + 0.05j,
    "0.1 - 0.05i": 0.1 - 0.05j,
    "(0.1+1e-2j)": 0.1 + 0.01j,
    "-i": -1j,
    "2*exp(i*pi/2)": pytest.approx(2j),
}
REFUSED = [
    "",
    "fast",
    "0,1",
    "1,000",
    "1 000",
    "nan",
    ".inf",
    "1e999",
    "1e200",
    "1/0",
    "sqrt(-1)",
    "9**9**9**9",
    "1/2pi",
    "1/2j",
    "2pi^2",
    "0x10",
    "True",
    "1:2:30",
    "10%",
    "2*¹",
    "1.2.3",
    "__import__('os')",
    "pi.real",
    "2(3)",
    "1 # 2",
    "(" * 99 + "1",
    "1+" * 200 + "1",
]


@pytest.mark.parametrize("text", READ)
def test_numbers_as_a_physicist_types_them(text):
    assert numbers.complex_number(text) == READ[text]


@pytest.mark.parametrize("value", [*REFUSED, True, None, [1], math.nan, 10**400])
def test_what_is_not_one_finite_number_is_refused(value):
    with pytest.raises(InputError):
        numbers.complex_number(value)


PIECES = st.sampled_from(
    [*"0123456789.,:eEdij+-*/^() _π−\0", "pi", "sqrt(", "exp(", "log(", "**", "1e308", "nan"]
)


@settings(max_examples=1500)
@given(st.lists(PIECES, max_size=12).map("".join) | st.text(max_size=8))
def test_fuzzed_text_is_read_or_refused(text):
    for read in (numbers.complex_number, numbers.whole(0, 99), numbers.grid):
        try:
            value = read(text)
        except InputError as error:
            assert str(error)
        else:
            assert all(
                math.isfinite(abs(x))
                for x in (numbers.grid_ends(value) if read is numbers.grid else [value])
            )


@given(st.complex_numbers(min_magnitude=1e-50, max_magnitude=1e50))
def test_printed_numbers_read_back_exactly(number):
    assert numbers.complex_number(repr(number)) == number


def test_ranges_include_both_ends():
    assert numbers.grid_values(numbers.grid("1 : 2*2 : 4")).tolist() == [1, 2, 3, 4]
    assert numbers.grid(["1/2", 3]) == (0.5, 3)


@pytest.mark.parametrize(
    "text", ["1:2", "1:2:3:4", "1:1:5", "1:2:0", "1:2:1", "1:2:0.1", "1:2:1e12", "a:2:3", []]
)
def test_bad_ranges(text):
    with pytest.raises(InputError):
        numbers.grid(text)


@pytest.mark.parametrize(("text", "remedy"), [("5 GHz", "2*pi*5"), ("50us", "a unit of time")])
def test_a_unit_is_refused_with_a_remedy(text, remedy):
    with pytest.raises(InputError) as raised:
        numbers.real(text)
    assert remedy in str(raised.value)
