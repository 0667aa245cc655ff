from fractions import Fraction as F

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.paper.gates import effective_series, leading_rabi_coefficient

from support.results import distance


def test_every_printed_coefficient():
    series = effective_series(10)
    assert series.c_x == {
        1: F(1, 2),
        3: F(-1, 32),
        5: F(-3, 256),
        7: F(-341, 98304),
        9: F(-21745, 28311552),
    }
    assert series.c_z == {
        2: F(-1, 8),
        4: F(-1, 32),
        6: F(-61, 12288),
        8: F(-937, 7077888),
        10: F(5033593, 20384317440),
    }
    assert series.Omega_eff == {
        1: F(1, 2),
        3: F(-1, 64),
        5: F(-13, 4096),
        7: F(-81, 131072),
        9: F(-1677, 16777216),
    }


@pytest.mark.parametrize("multiple", [1, 3, 5])
def test_series_generates_the_exact_period(multiple):
    series, g = effective_series(31, multiple), 0.4
    c_x, c_z, rate = (
        sum(float(c) * g**n for n, c in terms.items()) for terms in vars(series).values()
    )
    gate = (
        np.cos(2 * np.pi * rate) * np.eye(2)
        - 1j * np.sin(2 * np.pi * rate) * np.array([[c_z, c_x], [c_x, -c_z]]) / rate
    )
    U = solve(Case(S0=multiple / 2, S1=-multiple / 2, g=g, omega=1, time=[2 * np.pi])).U[0]
    assert distance(-U, gate) < 1e-12


def test_erratum_only_the_leading_rate_of_the_higher_lines_holds():
    printed = {3: F(9, 32), 5: F(625, 2048), 7: F(117649, 294912)}
    assert {r: leading_rabi_coefficient(r) * r ** (r - 1) for r in printed} == printed
    g = 0.01
    (rate,) = scan(Case(g=g, scan={"omega": [0.3, 0.35]})).resonances.rabi_frequency
    # The paper's next term is −81/256, and that of the true gap is −0.51.
    assert (rate - 9 / 32 * g**3) / g**5 == pytest.approx(-0.5142, abs=1e-3)
