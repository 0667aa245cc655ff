"""Follows a key of a case into all that it moves, by putting a `Dual` in its place."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError, show
from qspin_cli.case.step_waves import with_steps
from qspin_cli.case.steps import Step
from qspin_cli.case.timeline import Placed, lay_out, written_out
from qspin_cli.case.variables import is_samples, owner, require_few_steps, value_at
from qspin_cli.engine.plan import Plan
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.evolution.derivatives.motion import FreeSamples, FreeWave, Motion, Turn
from qspin_cli.evolution.derivatives.term_slopes import envelope_integral, instants_at, turned
from qspin_cli.evolution.derivatives.walk import differentiate
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.dual import Dual, NoDerivative, holds_dual, linearly, slope_of, value_of
from qspin_cli.model.envelopes import Square
from qspin_cli.model.generator import Generator
from qspin_cli.model.table import Table, area_gradient, integral_gradient
from qspin_cli.model.wave import Detuning, StepWave, Wave
from qspin_cli.noise.realizations import Realizations


class Variable(NamedTuple):
    """A key or a parameter. With `imaginary`, its imaginary part follows its real part."""

    name: str
    imaginary: bool = False


class Derivatives(NamedTuple):
    """The maps of a run, with their derivatives by each key.

    Here a *key* is one real number: a part of a variable, or of one of its samples.
    """

    case: Case  # at the point
    maps: Dual  # U or the channel, (time, member, ·, ·). The slope has a first axis over the keys.
    moved: dict[int, Case]  # by key, unless it is a sample: the case with its `Dual`s
    directions: dict[int, tuple[str, complex]]  # the same: its name, and its slope of 1 or i
    places: list[slice]  # of each variable among the keys
    error: Reals  # (variable,): of any entry of a derivative
    scale: Reals  # (variable,): ∫‖∂A‖, the radians by which a unit of it can turn the state


def derivatives_of(
    nominal: Case,
    point: Mapping[str, Any],
    variables: Sequence[Variable],
    times: Any,
    Z: Reals | None = None,
    progress: Progress = unreported,
    panels: Plan | None = None,
) -> Derivatives:
    """Solves a case together with its derivatives by the variables.

    The case is `nominal.at(**point)`, which may be a batch. `Z` gives realizations of its noise.
    `times(case)` ascend, and have the shape (time, member or 1).
    """
    motions, moved, places, firsts = list[Motion | FreeSamples](), dict[int, Case](), [], []
    case = nominal.at(**point)
    key, outputs, directions = 0, times(case), dict[int, tuple[str, complex]]()
    with np.errstate(all="ignore"):
        for name, imaginary in variables:
            first = key
            firsts.append(len(motions))
            if is_samples(name):
                motions.append(samples := _free_samples(case, name, imaginary))
                key += samples.keys
            for unit in () if is_samples(name) else (1.0, 1j)[: 1 + imaginary]:
                with _refusing(name):
                    moved[key] = nominal.at(**{**point, name: Dual(+value_at(case, name), unit)})
                    motions.append(_motion(moved[key], case, times, outputs, Z))
                directions[key] = name, unit
                key += 1
            places.append(slice(first, key))
        with _refusing(*(name for name, _ in variables)):
            found = differentiate(
                walked(case, Z), case.start, outputs, motions, case.tolerance, progress, panels
            )
    error, scale = (np.maximum.reduceat(x, firsts) for x in (found.error, found.scale))
    return Derivatives(case, found.maps, moved, directions, places, error, scale)


@contextmanager
def _refusing(*names: str) -> Iterator[None]:
    """Turns a missing derivative into an InputError that names the keys."""
    try:
        yield
    except NoDerivative as error:
        raise InputError(
            f"{' or '.join(map(show, names))} has no derivative here, as it moves"
            f" {error.what}; scan it instead"
        ) from None


def at_the_end(case: Case) -> Any:
    """The last time of a case or a batch, as `derivatives_of` takes it."""
    stop: Any = case.stop
    return linearly(np.atleast_2d, stop * 1.0)


def walked(case: Case, Z: Reals | None = None) -> Generator:
    """The Hamiltonian with every step of its sequence among its terms."""
    if not case.sequence:
        return _without_steps(case, Z)
    if Z is not None:
        return Realizations(case).generator(Z)
    return with_steps(_without_steps(case, None), _timeline(case), case.start)


def _without_steps(case: Case, Z: Reals | None) -> Generator:
    case = with_value(case, "sequence", ()) if case.sequence else case
    return case.generator() if Z is None else Realizations(case).generator(Z)


def _timeline(case: Case) -> list[Placed]:
    require_few_steps(case)
    return lay_out(written_out(case.sequence), case.start) if case.sequence else []


def _motion(moved: Case, case: Case, times: Any, outputs: Reals, Z: Reals | None) -> Motion:
    """How H, the ideal pulses and the times move with the one `Dual` of the `moved` case."""
    # Whether a state is mixed is not a question for a moving one.
    generator, turns = _without_steps(with_value(moved, "initial", case.initial), Z), []
    level, coupling, timeline = (
        list(generator.level),
        list(generator.coupling),
        _timeline(moved),
    )
    for placed in timeline:
        step, window = placed.step, (placed.start, placed.stop)
        instant, grows = placed.stop == placed.start, slope_of(step.duration) != 0
        if step.detuning is not None:
            level.append(Detuning(-step.detuning, 0.0, Square(*window), window=window))
        if not isinstance(step, Step):
            continue
        if step.angle is not None and np.any(ideal := instant & placed.acts):
            if np.any(ideal & grows):
                raise NoDerivative(what="the duration of an ideal pulse")
            phase = turned(step.frequency, instants_at(np.asarray(value_of(placed.start), float)))
            phase = phase + step.carrier_phase + value_of(step.frequency) * _from_rest(placed.start)
            turns.append(Turn(placed.start, step.angle * ideal, phase))
        if not np.all(instant) or np.any(grows):
            coupling.append(_pulse(step, placed))
    generator = replace(generator, level=tuple(level), coupling=tuple(coupling))
    own = times(moved)
    own = Dual(outputs, own.slope) if holds_dual(own) else outputs
    return Motion(generator, turns, moved.start, own)


def _from_rest(x: Any) -> Any:
    """0, with the slope of x."""
    return x - value_of(x)


def _pulse(step: Step, placed: Placed) -> StepWave:
    """A step's wave, as `spec/step_waves.py` builds it, but for numbers that move."""
    start, stop = placed.start, placed.stop
    wave, carried = step.term(start, stop).wave(), step.has_carrier
    if holds_dual((step.frequency, step.chirp)) and not (step.rotating or np.all(carried)):
        raise NoDerivative(what="a step's carrier away from 0, where it is no cosine")
    amplitude: Any = wave.amplitude
    phase: Any = wave.phase
    if step.angle is not None:
        area = abs(envelope_integral(wave.envelope, start, stop))
        share = 0.5 if wave.rotating else 0.5 + 0.5 * carried
        amplitude = share * step.angle * (stop > start) / (area + (area == 0))
    if not wave.rotating and not np.all(carried):
        amplitude, phase = amplitude * np.exp(1j * phase * ~carried), phase * carried
    return StepWave(**vars(wave) | {"amplitude": amplitude, "phase": phase}, window=(start, stop))


def _free_samples(case: Case, name: str, imaginary: bool) -> FreeSamples:
    """A table's samples as keys, with every wave that is made from them."""
    term, path = owner(case, name)[0], tuple(name.split(".")[:-1])
    count, found = len(term.samples), []
    waves: list[Wave] = (
        [_pulse(p.step, p) for p in _timeline(case) if p.path == path and isinstance(p.step, Step)]
        if isinstance(term, Step)
        else [term.wave()]
    )
    for wave in waves:
        table, norm = wave.envelope, None
        assert isinstance(table, Table)
        if term.area is not None:
            norm = area_gradient(table, count)
        elif isinstance(wave, StepWave) and term.angle is not None:
            norm = integral_gradient(table, count, *wave.window)
        # Under a real table a mixer is a plain cosine, but not for the imaginary parts.
        found.append(
            FreeWave(replace(wave, mixer=True) if term.mixer else wave, path[0] == "level", norm)
        )
    return FreeSamples(found, count, imaginary)


def by_keys(found: Derivatives, quantity: Any) -> Any:
    """`quantity(case)`, an array of shape (time or 1, member or 1, ...), with its derivatives."""
    value = quantity(found.case)
    slopes = {
        key: x.slope for key, moved in found.moved.items() if holds_dual(x := quantity(moved))
    }
    if not slopes:
        return value
    shape = np.broadcast_shapes(value.shape, *map(np.shape, slopes.values()))
    slope = np.zeros((len(found.maps.slope), *shape), value.dtype)
    for key, own in slopes.items():
        slope[key] = own
    return Dual(value, slope)
