"""`slots: N` makes a term a step table of N samples, so that any shape can be a first guess.

The samples are amplitude × envelope in the middle of each slot. The slots fill the part of the run
in which the term acts, or its step. The carrier stays as it is.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.drives import Term
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.paths import sections_in, with_value
from qspin_cli.case.problems import InputError, Problem, Problems
from qspin_cli.case.step_waves import pulse_of
from qspin_cli.case.steps import Step
from qspin_cli.case.timeline import Placed
from qspin_cli.case.units import UNITS
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.model.wave import Wave

# The keys that the table takes over from the term, and those that it has of its own.
_OF_THE_CARRIER = (
    "frequency",
    "phase",
    "chirp",
    "rotating",
    "mixer",
    "axis",
    "detuning",
    "duration",
    "smooth",
)
_OF_THE_TABLE = ("amplitude", "samples", "dt", "delay", "time_scale")


def fill_slots(case: CaseKeys, problems: Problems) -> None:
    """Puts tables in the places of the terms that have `slots`."""
    for name in ("level", "coupling", "sequence", "decay", "relaxation", "baths"):
        for prefix, term in list(sections_in(getattr(case, name), f"{name}.")):
            if isinstance(term, Term) and term.slots:
                with problems.under(*prefix.split(".")[:-1]):
                    _refuse_what_would_freeze(case, prefix, term)
                    table = _as_table(case, term, term.slots)
                    for key in (*term.key_names(), "reading"):
                        changed = with_value(case, prefix + key, getattr(table, key))
                        case._set(name, getattr(changed, name))


def _moving_names(case: CaseKeys) -> Iterator[str]:
    """The keys and parameters that are scanned, differentiated or optimised."""
    yield from case.scan.names if case.scan else ()
    yield from case.derivatives
    if case.optimize:
        yield from (name for name, _ in (*case.optimize.vary, *case.optimize.robust))


def _refuse_what_would_freeze(case: CaseKeys, prefix: str, term: Term) -> None:
    """Raises InputError if the samples, which are taken once, would have to follow a key."""
    names = list(_moving_names(case))
    kept = (*_OF_THE_CARRIER, "center") if term.chirp else _OF_THE_CARRIER
    used = links.NO_NAMES.union(*(x.uses for key, x in term.linked.items() if key not in kept))
    fixed = set(case.parameters) - case.parameters.following(names) if case.parameters else set()
    indices = {getattr(block, "index", None) for _, block in sections_in(case.sequence)}
    fixed |= UNITS.keys() - set(case.parameters or ()) - indices
    own = (name for name in names if name.startswith(prefix))
    frozen = sorted(used - fixed)
    frozen += [name for name in own if name.removeprefix(prefix) not in (*kept, *_OF_THE_TABLE)]
    if frozen:
        name = frozen[0]
        message = (
            f"fixes the term's samples once, so they cannot follow '{name}'; leave 'slots' out, or"
            f" use '{prefix}amplitude', which scales them"
        )
        raise InputError(Problem(message, ("slots",)))


def _as_table(case: CaseKeys, term: Term, count: int) -> Term:
    """The term as a step table of `count` samples, with the same carrier."""
    plain = with_value(term, "mixer", False)  # a mixer would take the height's phase for its own
    plain = with_value(plain, "smooth", None)
    wave: Wave
    try:
        if isinstance(plain, Step):
            wave = pulse_of(plain, Placed(plain, (), 0.0, plain.duration, True, 0.0))
            first, last = 0.0, plain.duration
        else:
            wave = plain.wave()
            first, last = _span(case, term, wave)
        if not first < last:
            raise InputError(Problem("has no time to fill; check when the term acts", ("slots",)))
        wave.during(+first, +last)
    except Fault as fault:
        raise InputError(Problem(fault.text, ("expression",))) from None
    middles = first + (last - first) * (np.arange(count) + 0.5) / count
    values = wave.amplitude * _envelope(wave, middles)
    keys: dict[str, Any] = {
        key: getattr(term, key) for key in _OF_THE_CARRIER if hasattr(term, key)
    }
    if term.chirp:
        keys["center"] = term.center
    if term.drag and not (term.rotating or term.mixer):
        if np.iscomplexobj(wave.amplitude):
            raise InputError(Problem("with 'drag' needs a real amplitude, or 'mixer'", ("slots",)))
        keys["mixer"] = True
    # The slots stretch with a span that follows parameters.
    length = f"(({links.plain(last)}) - ({links.plain(first)}))"
    keys["dt"] = (
        f"{length}/{count}" if links.uses(first) or links.uses(last) else (last - first) / count
    )
    keys["delay"] = first if first or links.uses(first) else None
    rows = np.column_stack([values.real, values.imag]) if values.imag.any() else values.real
    columns = {"value": 1, "imag": 2} if rows.ndim == 2 else None
    keys |= {"samples": rows, "columns": columns}
    return type(term)(shape="table", interpolation="step", **keys)


def _span(case: CaseKeys, term: Term, wave: Wave) -> tuple[float, float]:
    """The first and the last time that the slots cover. Both keep their links."""
    first, last = wave.support
    stop = np.inf if case.stop is None else case.stop
    first = max(case.start, float(first) if term.start is None else term.start)
    last = min(stop, float(last) if term.stop is None else term.stop)
    if last == np.inf:
        raise InputError(Problem("needs an end; give the case a 'time'", ("slots",)))
    return first, last


def _envelope(wave: Wave, times: Reals) -> Numbers:
    """The wave's envelope at these times, with the quadrature of its DRAG."""
    instants, (first, last) = Instants.at(times), wave.envelope.support
    values = wave.envelope.sample(instants)
    if wave.drag:
        values = values * (1 + 1j * wave.drag * wave.envelope.relative_slope(instants))
    return np.where((first <= times) & (times <= last), np.ravel(values), 0.0)
