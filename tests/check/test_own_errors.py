"""The check's phases and its steady state, against extended precision and closed forms."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qspin_cli.check.drives import free_phase
from qspin_cli.check.steady import fixed_point


@given(st.floats(0.1, 1e5), st.floats(-1e9, 1e9), st.floats(0, 1e9))
def test_a_free_phase_loses_no_digits_to_a_late_time(energy, start, stop):
    with mpmath.workdps(50):
        exact = complex(mpmath.expj(-energy * (mpmath.mpf(stop) - start)))
    assert abs(free_phase(energy, start, stop) - exact) < 2e-15


@pytest.mark.parametrize("lost", [0.5, 1e-2, 1e-4])
def test_slow_relaxation_magnifies_the_error_of_the_fixed_point(lost):
    """The channel takes state 1 to state 0 with the probability `lost`, so z settles at 1."""
    channel, error = np.diag(np.array([1, 1 - lost, 1 - lost, (1 - lost) ** 2]) ** 0.5), 1e-12
    channel[3, 0] = lost + error
    state, estimate = fixed_point(channel, error)
    assert estimate / 10 < abs(state[3] - 1) < estimate
