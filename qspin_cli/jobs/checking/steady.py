"""The ODE check of a trace's steady state, g² and emission spectrum."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from qspin_cli.analysis.results import Trace
from qspin_cli.check import regression
from qspin_cli.check.maxima import Claim, Point, search_for, verify_points
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.traces import Difference, held_to
from qspin_cli.check.windows import thinned
from qspin_cli.jobs.checking import work
from qspin_cli.jobs.checking.engine import engine_maps
from qspin_cli.maths.arrays import Reals
from qspin_cli.spec.case import Case

# The values of a curve that are checked, beside its highest, unless everything is asked for.
_SAMPLE_VALUES = 33


def steady_findings(
    case: Case, result: Trace, full: bool
) -> Iterator[tuple[str, Difference | None, str]]:
    """Checks the steady state and its spectra.

    Each gives its name, the difference, and the words for what was covered. The difference is None
    where the check could say nothing.
    """
    budget = math.inf if full else work.BUDGET / 3
    if steady := result.steady:
        claim = Claim(
            steady.max_P,
            steady.max_P * abs(case.S1 - case.S0),
            steady.error_estimate,
            steady_P=steady.P,
            steady_bloch=steady.state.tolist(),
        )
        quiet = case.at(noise=None)
        point = Point(quiet, claim, partial(engine_maps, quiet, None))
        (verdict,) = verify_points([search_for(point, budget)])
        known = not (verdict.partly and verdict.difference.agrees)
        yield "the steady state", verdict.difference if known else None, "the steady state"
    curves = list[tuple[str, Callable[..., regression.Values | None], Reals, Reals, float]]()
    if g2 := result.g2:
        curves.append(("g2", regression.g2, g2.tau, g2.value, g2.error_estimate))
    if light := result.emission:
        curves.append(
            ("emission", regression.emission, light.frequency, light.spectrum, light.error_estimate)
        )
    for name, method, x, y, error in curves:
        index = np.arange(len(x))
        if not full:
            index = np.union1d(thinned(index, _SAMPLE_VALUES), y.argmax())
        ours = method(CheckedSystem(case), x[index], budget)
        difference = ours and held_to(np.abs(ours.value - y[index]), ours.error + error)
        yield name, difference or None, f"{len(index):,} of {len(x):,} values of {name}"
