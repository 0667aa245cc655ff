"""Follows a key of a case into all that it moves, by putting a `Dual` in its place."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.drives import Term
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError, show
from qspin_cli.case.step_waves import pulse_of, terms_of, with_steps
from qspin_cli.case.steps import Step
from qspin_cli.case.tables.samples import Samples
from qspin_cli.case.timeline import Placed, lay_out, written_out
from qspin_cli.case.variables import is_samples, owner, require_few_steps, value_at
from qspin_cli.engine.plan import Plan
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.engine.system import compile_system
from qspin_cli.evolution.derivatives.motion import FreeSamples, FreeWave, Motion
from qspin_cli.evolution.derivatives.walk import differentiate
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.dual import Dual, NoDerivative, holds_dual, linearly
from qspin_cli.model.generator import Generator, Summand
from qspin_cli.model.table import Table
from qspin_cli.model.wave import StepWave, Wave
from qspin_cli.noise.realizations import Realizations
from qspin_cli.observe.targets import channels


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
                motions.append(samples := free_samples(case, name, imaginary))
                key += samples.keys
            for unit in () if is_samples(name) else (1.0, 1j)[: 1 + imaginary]:
                with _refusing(name):
                    moved[key] = nominal.at(**{**point, name: Dual(+value_at(case, name), unit)})
                    motions.append(motion_of(moved[key], case, times, outputs, Z))
                directions[key] = name, unit
                key += 1
            places.append(slice(first, key))
        with _refusing(*(name for name, _ in variables)):
            system = compile_system(walked(case, Z))
            found = differentiate(
                system, case.start, outputs, motions, case.tolerance, progress, panels
            )
    maps = linearly(lambda x: np.moveaxis(x, (-4, -3), (-2, -1)), found.maps)
    maps = maps if system.columns == 2 else channels(found.maps)  # type: ignore[arg-type]
    found = found._replace(maps=maps)  # type: ignore[arg-type]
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


def motion_of(
    moved: Case, case: Case, times: Callable[[Case], Reals], outputs: Reals, Z: Reals | None
) -> Motion:
    """How the generator, the ideal pulses and the times move with the one `Dual` of a case.

    `case` is the same without the `Dual`, and `outputs` are its `times(case)`.
    """
    # Whether a state is mixed is not a question for a moving one.
    generator = _without_steps(with_value(moved, "initial", case.initial), Z)
    steps = [terms_of(placed) for placed in _timeline(moved)]
    generator = replace(
        generator,
        level=(*generator.level, *(step.detuning for step in steps if step.detuning)),
        coupling=(*generator.coupling, *(step.pulse for step in steps if step.pulse)),
    )
    if isinstance(own := times(moved), Dual):
        outputs = Dual(outputs, own.slope)
    return Motion(generator, [step.turn for step in steps if step.turn], moved.start, outputs)


def free_samples(case: Case, name: str, imaginary: bool) -> FreeSamples:
    """A table's samples as keys, with every wave that is made from them."""
    term, waves = owner(case, name)[0], []
    count = len(term.samples)
    for summand in _made_from(case, name.removesuffix(".samples"), term):
        wave, norm = summand.coefficient, None
        assert isinstance(wave, Wave) and isinstance(wave.envelope, Table)
        if term.area is not None:
            norm = wave.envelope.area_gradient(count)
        elif isinstance(wave, StepWave) and term.angle is not None:
            norm = wave.envelope.integral_gradient(count, *wave.window)
        if term.mixer:  # under a real table it is a plain cosine, but not for the imaginary parts
            summand = replace(summand, coefficient=replace(wave, mixer=True))
        waves.append(FreeWave(summand, norm))
    return FreeSamples(waves, count, imaginary)


def _made_from(case: Case, path: str, term: Term) -> Sequence[Summand]:
    """The summands, without noise, whose envelope is the table of the term at this path."""
    if isinstance(term, Step):
        places = [p for p in _timeline(case) if p.path == tuple(path.split("."))]
        pulses = tuple(pulse_of(p.step, p) for p in places if isinstance(p.step, Step))
        return Generator(0.0, 0.0, coupling=pulses).summands
    if path.startswith("level."):
        return Generator(0.0, 0.0, level=(term.wave(),)).summands
    if path.startswith("coupling."):
        return Generator(0.0, 0.0, coupling=(term.wave(),)).summands
    # A rate may be that of several jumps, and other terms may have the very same samples.
    assert term.samples is not None
    marked = with_value(term, "samples", Samples(term.samples.array))
    generator, mark = (
        _without_steps(with_value(case, path, marked), None),
        marked.table().coefficients,
    )
    losses = [x for x in generator.losses if getattr(x.rate.envelope, "coefficients", None) is mark]
    return Generator(0.0, 0.0, losses=tuple(losses)).summands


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
