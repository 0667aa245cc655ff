"""The peers, set up as their manuals advise for speed. Each follows the state from |0⟩."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from timing import Run

# (t, a namespace with cos and exp) -> (H11, H12, H22), all real
Terms = Callable[[Any, Any], tuple[Any, Any, Any]]

TOLERANCES = (1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14, 1e-15)


def scipy_run(terms: Terms, times: np.ndarray, tolerance: float) -> Run:
    def slope(t: float, state: np.ndarray) -> np.ndarray:
        (top, coupling, bottom), (a, b) = terms(t, math), state.tolist()
        return np.array((-1j * (top * a + coupling * b), -1j * (coupling * a + bottom * b)))

    span, options = (times[0], times[-1]), {"rtol": tolerance, "atol": tolerance}
    return lambda: solve_ivp(slope, span, [1 + 0j, 0], "DOP853", times, **options).y.T


def qutip_solver(
    texts: Sequence[str], tolerance: float, arguments: dict[str, float] | None = None
) -> Any:
    """vern9 with compiled coefficients, reused from run to run. The texts are H11, H12 and H22."""
    import Cython  # noqa: F401  (without it, QuTiP would silently interpret the coefficients)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import qutip

    operators = [qutip.fock_dm(2, 0), qutip.sigmax(), qutip.fock_dm(2, 1)]
    parts = []
    for operator, text in zip(operators, texts, strict=True):
        dense = operator.to("dense")
        parts.append(float(text) * dense if text.replace(".", "").isdigit() else [dense, text])
    options = {
        "method": "vern9",
        "atol": tolerance,
        "rtol": tolerance,
        "nsteps": 10**9,
        "normalize_output": False,
    }
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # the compiler's chatter
        return qutip.SESolver(qutip.QobjEvo(parts, args=arguments), options=options)


def qutip_states(
    solver: Any, times: np.ndarray, arguments: dict[str, float] | None = None
) -> np.ndarray:
    import qutip

    return np.array(
        [s.full()[:, 0] for s in solver.run(qutip.basis(2, 0), times, args=arguments).states]
    )


def heyoka_integrator(terms: Terms, tolerance: float, batch: int = 0, **options: Any) -> Any:
    """`batch` is in units of the recommended width. Twice that is faster with AVX-512."""
    import heyoka

    ar, ai, br, bi = heyoka.make_vars("ar", "ai", "br", "bi")
    top, c, bottom = terms(
        heyoka.time, SimpleNamespace(cos=heyoka.cos, exp=heyoka.exp, par=heyoka.par, sum=heyoka.sum)
    )
    system = [
        (ar, top * ai + c * bi),
        (ai, -(top * ar + c * br)),
        (br, c * ai + bottom * bi),
        (bi, -(c * ar + bottom * br)),
    ]
    kind = options.get("fp_type", float)
    options = {"tol": kind(tolerance), "fast_math": kind is float} | options
    if batch:
        return heyoka.taylor_adaptive_batch(
            system, np.zeros((4, batch * heyoka.recommended_simd_size())), **options
        )
    return heyoka.taylor_adaptive(system, np.zeros(4, kind), **options)


def heyoka_states(integrator: Any, times: np.ndarray) -> np.ndarray:
    """Shape (t, 2), or (t, 2, member) for a batch, whose times are (t, member)."""
    if times.ndim == 1:
        integrator.time = times[0]
    else:
        integrator.set_time(times[0])
    integrator.state[:] = 0
    integrator.state[0] = 1
    found = integrator.propagate_grid(times)[-1]
    return found[:, 0::2] + 1j * found[:, 1::2]


def heyoka_batches(integrator: Any, parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For parameters (k, member) and times (t, member), the states (member, t, 2)."""
    width, found = integrator.batch_size, []
    for first in range(0, parameters.shape[1], width):
        members = np.minimum(np.arange(first, first + width), parameters.shape[1] - 1)
        integrator.pars[:] = parameters[:, members]
        found.append(heyoka_states(integrator, np.ascontiguousarray(times[:, members])))
    return np.concatenate(found, axis=2).transpose(2, 0, 1)[: parameters.shape[1]]
