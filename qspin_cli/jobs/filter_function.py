"""The `filter_function` of a time trace, and the infidelity that it predicts for the noise."""

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.noise import TARGETS, sources_of
from qspin_cli.case.numbers import grid_values
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.jobs.job import SECONDS_PER_SEGMENT, on_this_kernel
from qspin_cli.model.spectra import Lines
from qspin_cli.noise.filters import Control, filter_error, filter_functions, rotation_variance
from qspin_cli.observe.results import FilterFunction

# R is held at all its nodes at once, which takes about 300 bytes each.
_MOST_NODES = 4_000_000

# On one core: for R at a node, for a panel at a frequency, and for a Bessel function.
_SECONDS_PER_NODE, _SECONDS_PER_PHASE, _SECONDS_PER_BESSEL = 2e-7, 6e-8, 3e-7


def filter_function_of(case: Case) -> FilterFunction | None:
    """The filter functions of the unitary motion over the whole span, if they are asked for."""
    if case.filter_function is None:
        return None
    frequencies, control = grid_values(case.filter_function), _control(case)
    curves, errors, variance = np.zeros((3, len(frequencies))), [0.0] * 3, 0.0
    if span := _span(case):
        axes = control.axes(_size(control))
        fastest = float(np.abs(frequencies).max() + control.plan.rate)
        by_target = {target: getattr(axes, target) for target in TARGETS}
        curves = filter_functions(list(by_target.values()), frequencies)
        errors = [filter_error(axis, axes.error, fastest) for axis in by_target.values()]
        for source in sources_of(case.noise).values():
            variance += rotation_variance(by_target[source.acts_on], source.process.power(span))
    return FilterFunction(
        frequency=frequencies,
        level=curves[0].copy(),
        amplitude=curves[1].copy(),
        phase=curves[2].copy(),
        error_estimate=errors[0] / (span or 1.0) ** 2,
        amplitude_error=errors[1],
        phase_error=errors[2],
        infidelity=variance / 6 if case.noise else None,
    )


def filter_function_seconds(case: Case) -> float:
    """Their forecast on one core. Raises InputError if the span is too long."""
    if case.filter_function is None:
        return 0.0
    control, count = _control(case), len(grid_values(case.filter_function))
    for source in sources_of(case.noise).values() if _span(case) else ():
        if isinstance(power := source.process.power(_span(case)), Lines):
            count += len(power.frequencies)
    plan, size = control.plan, _size(control)
    widths = len(np.unique(np.diff(plan.edges()[:, 0])))
    return (
        on_this_kernel(_SECONDS_PER_NODE * plan.panels * size)
        + SECONDS_PER_SEGMENT * (len(plan.offsets) + 2 * widths)
        + count * (_SECONDS_PER_PHASE * plan.panels + _SECONDS_PER_BESSEL * widths * size / 2)
    )


def _span(case: Case) -> float:
    return (case.stop or 0.0) - case.start


def _size(control: Control) -> int:
    """The nodes of a panel. R is quadratic in U, so it takes twice the engine's."""
    return 2 * control.plan.rule.size


def _control(case: Case) -> Control:
    """The noiseless motion. Raises InputError if it has no end, or too many nodes."""
    if case.stop is None:
        message = "is that of the motion up to time.stop; add, for example, 'time: {stop: 60}'"
        raise InputError(Problem(message, ("filter_function",)))
    control = Control(case.generator(), case.start, case.stop, case.tolerance)
    if (nodes := control.plan.panels * _size(control)) > _MOST_NODES:
        message = (
            f"needs the motion at {nodes:.2g} times, and the limit is {_MOST_NODES:.0g}; shorten"
            " the time, give a table fewer rows, or write the drive in the rotating frame"
        )
        raise InputError(Problem(message, ("filter_function",)))
    return control
