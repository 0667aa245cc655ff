"""Turns the steps of a sequence, once they are laid out, into terms of the Hamiltonian.

In a scan, a step may have a length at some points and be ideal or absent at others. Conditions such
as `lasts` are then arrays of flags, and `x * flag` is x where the flag is true and 0 elsewhere.
Unlike `np.where`, that leaves a plain number plain, which is quicker.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.maths.parameters import highest, larger, smaller
from qspin_cli.model.envelopes import Square
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.integrals import integral_between
from qspin_cli.model.sequence_terms import EARLY, Detuning, IdealPulse, Mistiming, StepWave
from qspin_cli.spec.problems import InputError, Problem
from qspin_cli.spec.steps import Step
from qspin_cli.spec.timeline import Placed, spacing

# An ideal pulse takes two steps of double precision for each so many radians, which a panel holds.
_RADIANS_PER_PANEL = 3.2

# An integral below this share of its envelope's bound is 0 but for rounding (empirical).
_VANISHING = 1e-12

# A step whose area is below this, a tenth of the default tolerance, may be rounded away.
_NEGLIGIBLE_AREA = 1e-13


def _any(flags: Any) -> bool:
    return bool(flags.any() if isinstance(flags, np.ndarray) else flags)


def _divided_up(a: Any, b: float) -> Any:
    """ceil(a/b), for a number or an array."""
    return -(-a // b)


def pulse_of(step: Step, placed: Placed) -> StepWave:
    """The wave of a step that has a length. An `angle` sets its height."""
    start, stop = placed.start, placed.stop
    wave = step.term(start, stop).wave()
    amplitude: Any = wave.amplitude
    phase, carried = wave.phase, step.has_carrier
    if step.angle is not None:
        lasts = stop > start
        area = abs(integral_between(wave.envelope, start, stop))
        if not isinstance(wave.envelope, Square):
            bound = wave.envelope.bounds(start, stop)
            reach = smaller(stop - start, 1 / (bound.bandwidth + 1e-300))
            if _any(lasts & (area <= _VANISHING * bound.peak * reach)):
                message = "cannot be given to a shape whose integral is 0; give an 'amplitude'"
                raise InputError(Problem(message, (*placed.path, "angle")))
        # A cosine carrier turns the state half as fast as a rotating one.
        share = 0.5 if wave.rotating else 0.5 + 0.5 * carried
        divisor = area + (area == 0)  # 1 for the members in which the step has no length
        amplitude = share * step.angle * lasts / divisor
    if not wave.rotating and _any(np.logical_not(carried)):  # a scan has taken the carrier to 0
        # For those members, the phase moves from the cosine into the amplitude.
        amplitude, phase = amplitude * np.exp(1j * phase * ~carried), phase * carried
    keys: dict[str, Any] = vars(wave) | {"amplitude": amplitude, "phase": phase}
    return StepWave(**keys, window=(start, stop))


def _is_lost(step: Step, placed: Placed) -> bool:
    """Whether a step that would turn the state has been rounded to no length."""
    if not _any(empty := placed.stop == placed.start):
        return False
    height = 1.0 if step.amplitude is None else step.amplitude
    area = height * step.duration if step.area is None else step.area
    return _any(empty & placed.acts & (abs(area) > _NEGLIGIBLE_AREA))


def _pulse_ends(times: list[Any], widths: list[Any], start: Any, unit: Any) -> list[Any]:
    """When ideal pulses end, counted in `unit`s of time.

    Each ends just before its own time, but they keep their order, do not overlap, and come after
    the start.
    """
    latest, sizes = np.split(np.array(np.broadcast_arrays(*times, *widths, unit)[:-1]), 2)
    taken = sizes.cumsum(axis=0)
    free = np.minimum.accumulate((np.floor(latest / unit) - EARLY - taken)[::-1])[::-1]
    ends = np.maximum(free, np.ceil(start / unit)) + taken
    return list(ends) if ends.ndim > 1 else ends.tolist()


def _ideal_pulses(
    instants: list[tuple[Step, Placed, Any]], start: Any, unit: Any, strongest: Any
) -> tuple[list[IdealPulse], Mistiming]:
    """Ideal pulses as very short square ones, and the error from moving them off their times.

    To move all of them alike costs nothing under a constant H, so there only differences count.

    `strongest` is the size of the sequence's other terms.
    """
    angles: list[Any] = [step.angle * ideal for step, _, ideal in instants]
    widths = [2 * _divided_up(abs(angle), _RADIANS_PER_PANEL) for angle in angles]
    ends = _pulse_ends([placed.start for _, placed, _ in instants], widths, start, unit)
    waves, fastest = [], 0.0
    # How early the last pulse was, the sum of the changes in that, and the sum over all pulses.
    before, changes, shifts = 0.0, 0.0, 0.0
    for (step, placed, _), angle, width, end in zip(instants, angles, widths, ends, strict=True):
        window = (end - width) * unit, end * unit
        waves.append(
            IdealPulse(
                angle / (2 * unit * larger(width, 1.0)),
                step.frequency,
                Square(*window),
                step.carrier_phase,
                rotating=True,
                window=window,
            )
        )
        present, absent = width > 0, width == 0
        shift = (placed.start - end * unit + width * unit / 2 + placed.rounding) * present
        changes = changes + abs(shift - before) * present
        before = shift + before * absent
        shifts = shifts + abs(shift)
        fastest = max(fastest, highest(abs(step.frequency)))
    changes += abs(before) + unit
    return waves, Mistiming(changes * fastest + 2 * shifts * strongest, changes, 2 * shifts)


def with_steps(hamiltonian: Hamiltonian, timeline: Sequence[Placed], start: Any) -> Hamiltonian:
    """The Hamiltonian with the steps among its terms, and with the error of their timing."""
    level, coupling, instants = list[StepWave](), list[StepWave](), []
    own: Any = 0.0  # the error in U from steps that act for too long or too short a time
    moved: Any = 0.0  # the sum of angle × error in time, of steps whose angle is kept
    strongest: Any = 0.0  # the peak of any step
    rounding: Any = 0.0  # of the time at which the last step ended
    for placed in timeline:
        step, window = placed.step, (placed.start, placed.stop)
        edges = abs(rounding) + abs(placed.rounding)  # the error in this step's two ends
        rounding = placed.rounding
        lasts = placed.stop > placed.start
        if step.detuning is not None and _any(lasts):
            level.append(Detuning(-step.detuning, 0.0, Square(*window), window=window))
            own = own + edges * abs(step.detuning)
            strongest = larger(strongest, abs(step.detuning))
        if not isinstance(step, Step):
            continue
        if step.angle is not None:
            ideal = (placed.stop == placed.start) & placed.acts
            if _any(ideal):
                instants.append((step, placed, ideal))
        elif _is_lost(step, placed):
            message = "is too short for double precision at its time; give an 'angle' and 0"
            raise InputError(Problem(message, (*placed.path, "duration")))
        if _any(lasts):
            try:
                wave = pulse_of(step, placed)
                coupling.append(wave)
                bounds = wave.bounds(*window)
            except Fault as fault:
                raise InputError(Problem(fault.text, (*placed.path, "expression"))) from None
            strongest = larger(strongest, bounds.peak * lasts)
            if step.angle is None or not isinstance(wave.envelope, Square):
                own = own + edges * bounds.peak * lasts
            else:  # the angle is kept, so only the rest of H has acted for the wrong time
                turn = edges * abs(step.angle)
                own, moved = own + turn * bounds.bandwidth, moved + turn
    mistiming = Mistiming(own, moved, moved)
    if instants:
        unit = spacing(start, timeline[-1].stop)
        pulses, more = _ideal_pulses(instants, start, unit, strongest)
        coupling += pulses
        mistiming = Mistiming(*(a + b for a, b in zip(mistiming, more, strict=True)))
    return replace(
        hamiltonian,
        level=(*hamiltonian.level, *level),
        coupling=(*hamiltonian.coupling, *coupling),
        mistiming=mistiming,
    )
