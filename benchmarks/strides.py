"""Runs of very many fast cycles, which go by strides.

heyoka's cost is linear in the span, so it is timed on a share of that and scaled up. Its tolerance
is the loosest that meets the same share of the target there. The walk is qspin without strides.
"""

import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np

from qspin_cli import Case, scan, solve
from qspin_cli.evolution import Strides, Walk
from qspin_cli.evolution.strides.means import SharedStrides

import peers
from traces import LONG, terms_of

TARGET, SHARE, NV = 1e-7, 0.02, math.tau * 2870


def two_tones(times: float) -> dict:
    return LONG | {"time": {"stop": 1e7 * times, "points": 2001}}


def gaussian(times: float) -> dict:
    """A 3π pulse, in a span of 10⁶ cycles and 12 widths."""
    stop = math.tau * 1e6 * times
    pulse = {"center": stop / 2, "sigma": stop / 12}
    g = 3 * math.pi / (pulse["sigma"] * math.sqrt(math.tau))
    return {"g": g, "omega": 1.0, "pulse": pulse, "time": {"stop": stop, "points": 601}}


def _around_the_line(megahertz: float, points: int) -> str:
    return f"{NV - math.tau * megahertz}:{NV + math.tau * megahertz}:{points}"


SCANS = {
    "200 frequencies of a 2 µs π pulse at 2.87 GHz, with T2": {
        "sequence": [{"angle": "pi", "duration": 2, "frequency": NV}],
        "relaxation": {"T2": 10},
        "scan": {"sequence.0.frequency": _around_the_line(2, 200)},
    },
    "A 20 × 20 map of a 10 µs Gaussian at 2.87 GHz": {
        "g": 1,
        "omega": NV,
        "pulse": {"center": 5, "sigma": 1.25},
        "time": {"stop": 10},
        "scan": {"g": "0.2:4:20", "omega": _around_the_line(1, 20)},
    },
}


def _noisy(stop: float, **noise: object) -> dict:
    return {
        "omega": NV,
        "time": {"stop": stop, "points": 101},
        "noise": noise | {"realizations": 128, "seed": 1},
    }


ENSEMBLES = {
    "128 realizations of 5 µs of Rabi oscillation at 2 MHz, with quasi-static noise and T2": (
        _noisy(5, spectrum="quasi-static", sigma=1) | {"g": 2 * math.tau, "relaxation": {"T2": 20}}
    ),
    "128 realizations of a 15 µs Gaussian, with Ornstein–Uhlenbeck noise": (
        _noisy(15, spectrum="ou", sigma=0.2, tau=10) | {"pulse": {"center": 7.5, "sigma": 2}}
    ),
}


def _seconds(run: Callable[[], object], repeats: int = 5) -> float:
    """The least CPU time."""
    taken = []
    for _ in range(repeats):
        began = time.process_time()
        run()
        taken.append(time.process_time() - began)
    return min(taken)


def _megabytes(run: Callable[[], object]) -> float:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _walked(keys: dict) -> np.ndarray:
    case = Case(**keys)
    maps = Walk(case.generator(), 0.0, case.stop, 1e-12).at(case.time.values()).values
    return np.abs(maps[1, 0, :, 0]) ** 2


def _heyoka(keys: dict) -> float:
    """Its seconds for these keys, at the share of the target."""
    times, exact = Case(**keys).time.values(), _walked(keys)
    for tolerance in 10.0 ** -np.arange(8, 17):
        run = partial(
            peers.heyoka_states, peers.heyoka_integrator(terms_of(keys), tolerance), times
        )
        if np.abs(np.abs(run()[:, 1]) ** 2 - exact).max() <= TARGET * SHARE:
            break
    return _seconds(run, 3)


def _against_the_walk(title: str, job: Callable[[], object], name: str) -> None:
    walked = []
    with (
        mock.patch.object(Strides, "if_faster", return_value=None),
        mock.patch.object(SharedStrides, "if_faster", return_value=None),
    ):
        walk = _seconds(lambda: walked.append(job()), 1)
    error = np.abs(getattr(job(), name) - getattr(walked[0], name)).max()
    print(f"\n{title}: {(seconds := _seconds(job, 3)):.3g} s, {error:.0e} from the walk")
    print(f"  the walk: {walk:.3g} s, {walk / seconds:.1f}x")


def run() -> None:
    for title, keys_for in (("Two tones to t = 1e7", two_tones), ("A Gaussian", gaussian)):
        once, tenfold = (partial(solve, Case(**keys_for(k), tolerance=TARGET)) for k in (1, 10))
        error, seconds = np.abs(once().P - _walked(keys_for(1))).max(), _seconds(once)
        print(f"\n{title}: {seconds:.3g} s and {_megabytes(once):.1f} MB, {error:.0e} off the walk")
        print(f"  ten times the cycles: {_seconds(tenfold):.3g} s and {_megabytes(tenfold):.1f} MB")
        try:
            peer = _heyoka(keys_for(SHARE)) / SHARE
            print(f"  heyoka: {peer:.3g} s, {peer / seconds:.0f}x (timed on {SHARE:.0%})")
        except ImportError:
            print("  heyoka: skipped, as it is missing; pip install '.[bench]'")
    for title, keys in (SCANS | ENSEMBLES).items():
        job, name = (scan, "max_P") if "scan" in keys else (solve, "P")
        _against_the_walk(title, partial(job, Case(**keys | {"S1": NV})), name)
