"""Y′ = Σ f·G·Y is the Lindblad equation, and each coefficient's values go with its integral."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

from qspin_cli import Case, solve
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import PAULI
from qspin_cli.maths.dual import Dual
from qspin_cli.maths.expressions import Call
from qspin_cli.model.envelopes import Gaussian, Ramp, Sech, Square
from qspin_cli.model.formula import Formula
from qspin_cli.model.generator import Process
from qspin_cli.model.table import Table
from qspin_cli.noise.realizations import Realizations

from support.results import distance


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_the_matrix_of_a_jump_is_its_dissipator(seed):
    rng = np.random.default_rng(seed)
    L, bloch = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2)), rng.normal(size=4)
    rho, loss = np.tensordot(bloch, PAULI, 1) / 2, L.conj().T @ L
    change = Process.of_jump(L.tolist()).matrices[4][:, :, 0] @ bloch
    expected = L @ rho @ L.conj().T - (loss @ rho + rho @ loss) / 2
    assert distance(np.tensordot(change, PAULI, 1) / 2, expected) < 1e-13


@pytest.mark.parametrize(
    "relaxation", [None, {"T1": 9, "T2": 7, "jumps": [{"operator": "y", "rate": 0.1}]}]
)
def test_the_summands_give_the_motion_that_the_engine_finds(relaxation):
    pulse = {"shape": "sech", "amplitude": 0.4, "center": 1, "width": 0.5}
    case = Case(
        S0=0.2,
        level=[pulse],
        coupling=[pulse | {"amplitude": "0.3+0.2j", "frequency": 2, "chirp": 0.3, "drag": 0.2}],
        sequence=[{"angle": 1, "duration": 2, "axis": "y", "detuning": 0.3}],
        decay=[pulse],
        relaxation=relaxation,
        time=[2],
    )
    generator = case.generator()
    size = generator.columns

    def change(t, Y):
        now = Instants.of(np.array([[t]]))
        parts = (x.by_process(x.sample(now)).items() for x in generator.summands)
        A = sum(f * G.matrices[size][:, :, 0] for part in parts for G, f in part)
        return (A @ Y.reshape(size, size)).ravel()

    one = np.eye(size, dtype=complex).ravel()
    Y = solve_ivp(change, (0, 2), one, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    trace = solve(case)
    assert distance(Y, (trace.channel if relaxation else trace.U).ravel()) < 1e-9


def table(interpolation):
    samples = Table.through(np.array([0, 1, 1.5, 3]), np.array([1, -2, 0.5j, 1]), interpolation)
    return lambda x: samples.placed(x - 1, x)


ENVELOPES = {
    "square": lambda x: Square(-x, 5.0),
    "ramp": Ramp,
    "gaussian": lambda x: Gaussian(x, x / 2),
    "sech": lambda x: Sech(x, x / 2),
    "formula": lambda x: Formula(Call("mod", ("t", "x")), {"x": x}),
    **{name: table(name) for name in ("step", "linear", "cubic")},
}


@pytest.mark.parametrize("name", ENVELOPES)
def test_an_integral_is_that_of_the_values_for_numbers_batches_and_duals(name):
    def integral(x):
        return ENVELOPES[name](x).integral_between(0.4 * x, 2.3 + x / 4)

    envelope, x, step = ENVELOPES[name](1.1), 1.1, 1e-5

    def value(t):
        return envelope.sample(Instants.of(np.array([[t]]))).item()

    jumps = [1.1, 1.2, 1.75, 2.2]
    expected = quad(value, 0.44, 2.575, points=jumps, complex_func=True, epsabs=1e-13)[0]
    below, at, above = integral(x + np.array([-step, 0, step]))
    moving = integral(Dual(x))
    assert [integral(x), at, moving.value] == pytest.approx([expected] * 3, abs=1e-12)
    assert moving.slope == pytest.approx((above - below) / (2 * step), abs=1e-8)


def test_a_generator_that_has_been_planned_for_can_be_sent_to_a_worker():
    source = {"spectrum": "ou", "sigma": 0.2, "tau": 2, "modes": 4}
    noise = [source | {"realizations": 2, "seed": 1}, source | {"acts_on": "phase"}]
    case = Case(g=0.1, noise=noise, time=[1])
    generator = Realizations(case).generator(np.ones((2, 8)))
    (segment,) = generator.segments(0.0, 1.0)
    (again,) = pickle.loads(pickle.dumps(generator)).segments(0.0, 1.0)
    assert [x.growth(0.5) for x in again.acting.values()] == [
        x.growth(0.5) for x in segment.acting.values()
    ]
