"""The check of steady states and spectra under formulas with jumps: it agrees, and it can fail."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from qspin_cli import Case, scan, solve
from qspin_cli.check import steady as regression
from qspin_cli.check.system import CheckedSystem
from qspin_cli.engine.sweep import unreported
from qspin_cli.floquet import fluorescence as antibunching
from qspin_cli.jobs import checking

from support.formulas import term
from support.results import distance

SQUARE = {"g": 0.1, "level": [term("0.4*sign(sin(t))", period="2*pi")], "relaxation": {"T1": 50}}
PULSES = {
    "S1": 0.5,
    "coupling": [term("sign(0.1 - mod(t, 7)) + 1", period=7)],
    "relaxation": {"T1": 5},
}


@pytest.fixture(scope="module", params=[SQUARE, PULSES], ids=["square", "pulses"])
def spectra(request):
    case = Case(**request.param, emission="0:2:11", g2="0:21:4")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(antibunching, "MOST_WORK", 2e6)
        return case, solve(case, compare="auto")


def test_jumps_raise_no_alarm(spectra):
    ode = spectra[1].ode
    assert ode.agrees and not ode.partly


@pytest.mark.parametrize(
    ("record", "field", "fault"),
    [
        ("steady", "P", 1e-7),
        ("steady", "max_P", 1e-7),
        ("emission", "spectrum", 1e-6),
        ("g2", "value", 1e-5),
    ],
)
def test_a_planted_fault_is_caught(spectra, record, field, fault):
    case, result = spectra
    right = getattr(result, record)
    wrong = replace(right, **{field: getattr(right, field) * (1 + fault)})
    result = checking.check_trace(case, replace(result, **{record: wrong}), False, unreported)
    assert not result.ode.agrees


@pytest.mark.parametrize("expression", ["sign(0.1 - mod(t, 7)) + 1", "sqrt(abs(sin(pi*t/7)))"])
def test_a_scan_raises_no_alarm(expression):
    keys = PULSES | {"coupling": [term(expression, period=7)], "scan": {"S1": [0, 0.5]}}
    result = scan(Case(**keys), compare="full")
    assert result.ode.agrees and not result.warnings and not result.status.any()


def test_the_checks_own_g2_is_that_of_matrix_exponentials():
    """H is constant between its jumps, and Gauss's rule is exact between the integrand's kinks."""
    lower, one = np.array([[0, 1], [0, 0]]), np.eye(2)
    number = lower.T @ lower
    loss = (np.kron(lower, lower) - (np.kron(number, one) + np.kron(one, number)) / 2) / 5
    on, off = (
        loss - 1j * (np.kron(H, one) - np.kron(one, H))
        for H in (np.array([[0, g], [g, 0.5]]) for g in (2, 0))
    )

    def since_zero(t):
        count, rest = divmod(t, 7)
        cycles = np.linalg.matrix_power(expm(6.9 * off) @ expm(0.1 * on), int(count))
        return expm(max(rest - 0.1, 0) * off) @ expm(min(rest, 0.1) * on) @ cycles

    steady, (nodes, weights) = since_zero(7 * 100)[:, 0], np.polynomial.legendre.leggauss(14)

    def g2(tau):
        cuts = np.unique([0, 0.1, 7, -tau % 7, (0.1 - tau) % 7])
        half = np.diff(cuts)[:, None] / 2
        times, shares = (cuts[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel() / 7
        P = np.array([(since_zero(t) @ steady)[3].real for t in times])
        again = [(since_zero(t + tau) @ np.linalg.inv(since_zero(t)))[3, 0].real for t in times]
        return shares @ (P * again) / (shares @ P) ** 2

    delays = np.array([0.03, 3, 7, 20.95])
    value, error = regression.g2(CheckedSystem(Case(**PULSES, time=[1])), delays, np.inf)
    assert distance(value, [g2(tau) for tau in delays]) < 1e-11
    assert error.max() < 1e-7
