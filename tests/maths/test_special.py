import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import jv

from qspin_cli.maths import special as divided
from qspin_cli.maths.special import gaussian_coefficients, generalized_bessel

from support.results import distance


def precise(nodes, t):
    """The defining sum, in enough digits that nodes 1e-60 apart stand in for equal ones."""
    with mpmath.workdps(700):
        a = [mpmath.mpc(node) + k * mpmath.mpf(10) ** -60 for k, node in enumerate(nodes)]
        return complex(
            sum(mpmath.exp(x * t) / mpmath.fprod(x - y for y in a if y is not x) for x in a)
        )


@given(
    st.lists(
        st.tuples(
            st.integers(-3, 3),
            st.sampled_from([0, 1e-14, 1e-9, 1e-4, 0.3]),
            st.sampled_from([0, 0, -0.2]),
        ),
        min_size=1,
        max_size=8,
    ),
    st.floats(0.01, 60),
)
def test_divided_difference_for_close_repeated_and_complex_nodes(parts, t):
    nodes = [complex(real, whole + nudge) for whole, nudge, real in parts]
    exact, scale = precise(nodes, t), t ** (len(nodes) - 1) / math.factorial(len(nodes) - 1)
    assert (
        abs(divided.exponential(np.array(nodes), t) - exact) <= 1e-12 * abs(exact) + 1e-15 * scale
    )


def test_erratum_repeated_nodes_carry_a_factorial():
    assert divided.exponential(np.full(4, 0.5j), 2.0) == pytest.approx(
        2**3 * np.exp(1j) / 6, rel=1e-14
    )


def test_generalized_bessel_is_a_convolution_of_ordinary_ones():
    found = generalized_bessel(np.array([1, 3]), np.array([[7.5, -2.0]]))[0]
    n, k = np.arange(len(found)) - len(found) // 2, np.arange(-40, 41)
    assert distance(found, jv(n[:, None] - 3 * k, 7.5) @ jv(k, -2.0)) < 1e-14


@pytest.mark.parametrize(("center", "sigma"), [(5, 1.2), (1, 3), (-2, 1), (9.9, 0.05)])
def test_gaussian_coefficients_against_quadrature(center, sigma):
    def envelope(t):
        return math.exp(-(((t - center) / sigma) ** 2) / 2) / 10

    orders, low = np.array([-7, 0, 1, 300]), max(0, center - 10 * sigma)
    parts = [
        [
            quad(envelope, low, 10, weight=w, wvar=0.2 * math.pi * n, epsabs=1e-14)[0]
            for w in ("cos", "sin")
        ]
        for n in orders
    ]
    assert (
        distance(gaussian_coefficients(center, sigma, 10, orders), np.array(parts) @ [1, -1j])
        < 1e-12
    )
