"""What a formula costs, against the built-in shape that it equals.

A run reads the case and solves it, without the ODE check. "Anew" forgets what earlier runs found
out about the formula, as a new process would; "again" does not.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from qspin_cli import Case, scan, solve
from qspin_cli.maths.formulas import survey

GAUSSIAN = "exp(-((t - c)/w)^2/2)", {"shape": "gaussian", "center": "c", "sigma": "w"}
SECH = "sech((t - c)/w)", {"shape": "sech", "center": "c", "width": "w"}
SQUARE = (
    "(sign(t - c + w) - sign(t - c - w))/2",
    {"shape": "square", "start": "c - w", "stop": "c + w"},
)
RAMP = "(t - c)/w/100", {"shape": "ramp", "center": "c", "amplitude": "a/w/100"}
TONE = "cos(t/w)", {"frequency": "1/w"}

PULSE, NARROW = {"c": 300, "w": 30, "a": 0.05}, {"c": 7123.4, "w": 0.01, "a": 50}
RUNS: list[tuple[str, tuple[str, dict[str, Any]], dict[str, float], dict[str, Any]]] = [
    ("Gaussian on a carrier", GAUSSIAN, PULSE, {"time": {"stop": 600}}),
    ("sech on a carrier", SECH, PULSE, {"time": {"stop": 600}}),
    ("square on a carrier", SQUARE, PULSE, {"time": {"stop": 600}}),
    ("ramp on a carrier", RAMP, PULSE, {"time": {"stop": 600}}),
    ("Gaussian 0.01 wide in 1e4", GAUSSIAN, NARROW, {"time": {"stop": 1e4}}),
    ("long Gaussian", GAUSSIAN, {"c": 5e4, "w": 5e3, "a": 0.01}, {"time": {"stop": 1e5}}),
    ("tone to 3e4", TONE, {"w": 1.1, "a": 0.05}, {"time": {"stop": 3e4}}),
    ("sequence of 200 Gaussians", GAUSSIAN, {"c": 4, "w": 1, "a": 0.5}, {"repeat": 200}),
    ("500 detunings", GAUSSIAN, PULSE, {"scan": {"S1": "0.9:1.1:500", "t_max": 600}}),
    ("500 amplitudes", GAUSSIAN, PULSE, {"scan": {"a": "0.01:0.1:500", "t_max": 600}}),
    ("500 widths", GAUSSIAN, PULSE, {"scan": {"w": "10:50:500", "t_max": 600}}),
    ("500 centers", GAUSSIAN, PULSE, {"scan": {"c": "200:400:500", "t_max": 600}}),
    ("500 centers, 0.01 wide", GAUSSIAN, NARROW, {"scan": {"c": "1:9999:500", "t_max": 1e4}}),
    ("500 widths of a sech", SECH, PULSE, {"scan": {"w": "10:50:500", "t_max": 600}}),
    ("500 widths of a square", SQUARE, PULSE, {"scan": {"w": "10:50:500", "t_max": 600}}),
]


def runner(term: dict[str, Any], keys: dict[str, Any], forgets: bool) -> Callable[[], Any]:
    def run() -> Any:
        if forgets:
            survey.forget()
        if "repeat" in keys:
            train = [{"repeat": keys["repeat"], "steps": [term | {"duration": "2*c"}, {"wait": 1}]}]
            return solve(Case(parameters=keys["parameters"], sequence=train)).P
        case = Case(coupling=[term], **keys)
        return scan(case, workers=1).final_P if case.scan else solve(case).P

    return run


def cpu_times(runs: list[Callable[[], Any]], budget: float = 0.5) -> list[float]:
    """The least of each. They take turns, so that a slow spell falls on all of them."""
    times: list[list[float]] = [[] for _ in runs]
    while len(times[0]) < 3 or sum(map(sum, times)) < budget:
        for run, taken in zip(runs, times, strict=True):
            began = time.process_time()
            run()
            taken.append(time.process_time() - began)
    return [min(taken) for taken in times]


def run() -> None:
    print(f"{'':28}{'built in':>11}{'anew':>8}{'again':>8}{'difference':>12}")
    for title, (expression, built_in), parameters, keys in RUNS:
        keys = keys | {"parameters": parameters}
        common = {"amplitude": "a"} | ({} if "frequency" in built_in else {"frequency": 1})
        formula = common | {"shape": "formula", "expression": expression}
        runs = [runner(common | built_in, keys, False)]
        runs += [runner(formula, keys, forgets) for forgets in (True, False)]
        difference = np.abs(runs[0]() - runs[1]()).max()
        base, anew, again = cpu_times(runs)
        print(
            f"{title:28}{1e3 * base:8.2f} ms{anew / base:7.1f}x{again / base:7.1f}x"
            f"{difference:12.0e}",
            flush=True,
        )
