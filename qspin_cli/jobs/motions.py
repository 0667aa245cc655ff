"""What a key of a case moves, in the form that `evolution.derivatives` takes.

A `Dual` is put in the key's place, and comes out in every number of the generator that depends on
it. A table's samples are too many for that, and are listed with the waves that are linear in them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.drives import Term
from qspin_cli.case.paths import with_value
from qspin_cli.case.step_waves import pulse_of, terms_of, with_steps
from qspin_cli.case.steps import Step
from qspin_cli.case.tables.samples import Samples
from qspin_cli.case.timeline import Placed, lay_out, written_out
from qspin_cli.case.variables import owner, require_few_steps
from qspin_cli.evolution.derivatives.motion import FreeSamples, FreeWave, Motion
from qspin_cli.evolution.derivatives.response import Input
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.dual import Dual
from qspin_cli.model.generator import H11, IMAGINARY_H12, REAL_H12, Generator, Process, Summand
from qspin_cli.model.smoothing import Smoothed
from qspin_cli.model.table import Table
from qspin_cli.model.wave import StepWave, Wave
from qspin_cli.noise.realizations import Realizations


def walked(case: Case, Z: Reals | None = None) -> Generator:
    """The generator with every step of its sequence among its terms."""
    if not case.sequence:
        return _without_steps(case, Z)
    if Z is not None:
        return Realizations(case).generator(Z)
    return with_steps(_without_steps(case, None), _timeline(case), case.start)


def _without_steps(case: Case, Z: Reals | None) -> Generator:
    """The generator without the sequence, and with the noise of the realizations `Z`."""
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
        sequence_start=moved.start,
    )
    if isinstance(own := times(moved), Dual):
        outputs = Dual(outputs, own.slope)
    return Motion(generator, [step.turn for step in steps if step.turn], moved.start, outputs)


def free_samples(case: Case, name: str, imaginary: bool) -> FreeSamples:
    """A table's samples as keys, with every wave that is made from them."""
    term, waves = owner(case, name)[0], []
    count = len(term.samples)
    for summand, feeds in _made_from(case, name.removesuffix(".samples"), term):
        wave, norm = summand.coefficient, None
        assert isinstance(wave, Wave) and isinstance(wave.envelope, Table | Smoothed)
        if term.area is not None:
            norm = cast(Table, _table_of(wave)).area_gradient(count)
        elif isinstance(wave, StepWave) and term.angle is not None:
            norm = wave.envelope.integral_gradient(count, *wave.window)
        if term.mixer:  # under a real table it is a plain cosine, but not for the imaginary parts
            summand = replace(summand, coefficient=replace(wave, mixer=True))
        waves.append(FreeWave(summand, norm, feeds))
    return FreeSamples(waves, count, imaginary, case.start)


def _made_from(case: Case, path: str, term: Term) -> list[tuple[Summand, Input]]:
    """The summands, without noise, whose envelope is the table at this path, and their places."""
    if isinstance(term, Step):
        places = [p for p in _timeline(case) if p.path == tuple(path.split("."))]
        pulses = tuple(pulse_of(p.step, p) for p in places if isinstance(p.step, Step))
        return [(x, ("H12", "sequence")) for x in Generator(0.0, 0.0, coupling=pulses).summands]
    if path.startswith("level."):
        return [(Summand(term.wave(), H11), ("H11", path))]
    if path.startswith("coupling."):
        return [(Summand(term.wave(), REAL_H12, IMAGINARY_H12), ("H12", path))]
    if path.startswith("baths."):  # nothing in A is linear in it
        return [
            (
                Summand(term.wave(), Process({4: np.zeros((4, 4, 1))}, 0.0)),
                ("bath", path.split(".")[1]),
            )
        ]
    # A rate may be that of several jumps, and other terms may have the very same samples.
    assert term.samples is not None
    marked = with_value(term, "samples", Samples(term.samples.array))
    generator, mark = (
        _without_steps(with_value(case, path, marked), None),
        marked.table().coefficients,
    )
    return [
        (Generator(0.0, 0.0, losses=(loss,)).summands[0], ("loss", place))
        for place, loss in enumerate(generator.losses)
        if (table := _table_of(loss.rate)) and table.coefficients is mark
    ]


def _table_of(wave: Wave) -> Table | None:
    """Its envelope before any smoothing, if that is a table."""
    envelope = wave.envelope.table if isinstance(wave.envelope, Smoothed) else wave.envelope
    return envelope if isinstance(envelope, Table) else None
