"""Warnings about a case that is valid, but probably not what was meant.

Every call of `solve` comes through here, so they are found from the keys where that can be done.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.drives import Pulse, Term
from qspin_cli.case.kinds import unit_warnings
from qspin_cli.case.noise import AMPLITUDE, sources_of
from qspin_cli.case.paths import sections_in, with_value
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Reals, largest
from qspin_cli.model.table import Table
from qspin_cli.model.wave import Wave
from qspin_cli.noise.modes import mode_warnings
from qspin_cli.observe.observables import OBSERVABLES

# The share of a pulse's area that may lie beyond one end of the time span. Tails are cut on
# purpose: a Gaussian at 2σ loses 2.3 % on each side, and a sech at 3 widths 3.2 %.
_CUT_TAIL, _CUT_EDGE = 0.05, 0.01
_NEGLIGIBLE = 1e-3  # of an area, or in radians
_OTHER_UNITS = 1e-5  # a table this much shorter than the run may be in seconds, and the run in ns
_DEGREES = {45, 90, 180, 270}  # phases that were hardly meant in radians
_TABLE_SAMPLES = 200  # beside a table's own knots, for the shares of its area to a per cent
_MOST_SHIFTS = 200  # of the terms of the level that are weighed against a temperature
_MOST_ALIKE = 3  # of the terms that get warnings, so that a long train does not fill the screen


def case_warnings(case: Case) -> list[str]:
    """The warnings that a case earns by its keys alone, once its seed and modes are settled."""
    warnings = []
    norm = math.hypot(*map(abs, case.initial)) if isinstance(case.initial, tuple) else 1.0
    if abs(norm - 1) > 1e-9:
        warnings.append(f"the initial state had the norm {norm:.10g}, and was normalised")
    if unused := case.unused_parameters():
        warnings.append(
            f"no key depends on the parameter{'s' * (len(unused) > 1)} {', '.join(unused[:8])};"
            f" use {'them' if len(unused) > 1 else 'it'} in an expression, or check the spelling"
        )
    if case.time_unit:
        warnings += islice(unit_warnings(case), 2 * _MOST_ALIKE)
    corners, scanned = (case.corners(), case.varied()) if case.scan else ([case], ())
    if "omega0" in scanned and not any(corner.e0 for corner in corners):
        warnings.append("omega0 is scanned, but has no effect while e0 is 0; give e0")
    if case.relaxation:
        warnings += _relaxation_traps(corners)
    if case.observe or case.optimize:
        warnings += _observable_traps(corners)
    if case.pulse:
        pulses = [corner.pulse for corner in corners if corner.pulse]
        warnings += [f"pulse: {text}" for text in _cuts(pulses, corners, scanned)]
    if case.terms():
        warnings += _term_warnings(corners, scanned)
    if case.sequence:
        warnings += islice(_doubts_of_steps(case), _MOST_ALIKE)
    return [*warnings, *_noise_traps(corners), *mode_warnings(case)] if case.noise else warnings


def _relaxation_traps(corners: Sequence[Case]) -> Iterator[str]:
    """Warnings of a temperature that takes the wrong splitting, and of light that is never sent."""
    case, blocks = corners[0], [corner.relaxation for corner in corners if corner.relaxation]
    if blocks[0].temperature is not None:
        if any(corner.S1 <= corner.S0 for corner in corners):
            yield (
                "relaxation.temperature takes S1 − S0 for the true splitting, but S1 is not above"
                " S0; in a rotating frame, give 'down' and 'up'"
            )
        elif (error := max(map(_thermal_error, corners))) > _NEGLIGIBLE:
            yield (
                "relaxation.temperature takes S1 − S0 for the splitting, and does not follow a"
                f" detuning or a slow term of the level, which could change P by about {error:.1g};"
                " put a constant shift into S1, or give 'down' and 'up' as rates in time"
            )
    lowers = bool(case.baths) or any(
        keys.T1 or keys.down or any(jump.rate and jump.matrix[0][1] for jump in keys.jumps)
        for keys in blocks
    )
    for name in () if lowers else case._given("emission", "g2"):
        yield (
            f"{name} is that of the light from the jump 1 → 0, which never happens here; give"
            " 'relaxation.down', or swap the two states if state 0 is the excited one"
        )


def _thermal_error(case: Case) -> float:
    """About how far P is off, because the thermal state ignores the slow shifts of the level."""
    keys, generator = case.relaxation, case.generator()
    assert keys is not None and keys.temperature is not None
    temperature, splitting = keys.temperature, case.S1 - case.S0
    down, up, _ = keys.rates(splitting)
    rate = math.inf if isinstance(keys.down, tuple) else float(down + up)
    if not rate:
        return 0.0

    def excited(shift: float | Reals) -> Reals:
        return np.asarray((1 - np.tanh((splitting - shift) / (2 * temperature))) / 2)

    stop = math.inf if case.stop is None else case.stop
    parts = [(generator, case.start, stop, 1)]
    parts += [(block.generator, 0.0, block.length, block.count) for block in generator.blocks]
    worst = exposure = 0.0
    for part, start, stop, count in parts:
        for wave in part.level[:_MOST_SHIFTS]:
            if not isinstance(wave, Wave) or wave.frequency or wave.chirp:
                continue
            first, last = max(start, float(wave.support[0])), min(stop, float(wave.support[1]))
            if first < last:
                change = float(np.abs(excited(_shifts(wave, first, last)) - excited(0.0)).mean())
                worst = max(worst, change)
                exposure += change * (last - first) * count * rate if change else 0.0
    return min(worst, exposure)


def _shifts(wave: Wave, first: float, last: float) -> Reals:
    """Samples of a term of the level. One that repeats is a drive, and only its mean is a shift."""
    frequency = max(map(largest, wave.repeating_frequencies or (0.0,)))
    length = math.tau / frequency if frequency else last - first if last < math.inf else 1.0
    times = first + length * (np.arange(_TABLE_SAMPLES) + 0.5) / _TABLE_SAMPLES
    values: Reals = wave.values(times[:, None]).real
    return values.mean(keepdims=True) if frequency else values


def _observable_traps(corners: Sequence[Case]) -> Iterator[str]:
    """Warnings of a ΔE that is asked for and is not the charge, and of a hidden observable."""
    case, asked = corners[0], set[str]()
    for name, link in case.observe.expressions if case.observe else ():
        asked |= link.expression.names - link.uses
        if link.uses >= link.expression.names and (
            hidden := sorted(link.uses & OBSERVABLES.keys())
        ):
            yield (
                f"observe: {name} is constant, since '{hidden[0]}' is a parameter here; rename the"
                " parameter to get the observable"
            )
    goals = (getattr(case.optimize, key, None) for key in ("maximize", "minimize"))
    asked.update(word for goal in goals if goal for word in re.findall(r"\w+", str(goal)))
    if asked.isdisjoint(("delta_E", "energy", "power")):
        return
    if any(corner.S1 < corner.S0 for corner in corners):
        yield (
            "ΔE counts from S0, but state 1 is the lower one here, so an empty battery has the"
            " largest ΔE; use 'ergotropy' for its charge, or swap the two states"
        )
    elif any(corner.decay and corner.S0 for corner in corners):
        yield (
            "ΔE counts from S0, so it also changes by S0 for all that decays; use 'ergotropy' for"
            " the charge, or shift both levels so that S0 is 0"
        )


def _doubts_of_steps(case: Case) -> Iterator[str]:
    """The warnings about how the tables of a sequence were read."""
    for prefix, step in sections_in(case.sequence, "sequence."):
        if isinstance(step, Term) and step.reading:
            yield from (f"{prefix.removesuffix('.')}: {doubt}" for doubt in step.reading.doubts)


def _noise_traps(corners: Sequence[Case]) -> Iterator[str]:
    """Warnings of noise on the amplitude that was probably meant in per cent."""
    everywhere = [sources_of(corner.noise) for corner in corners]
    for path, source in everywhere[0].items():
        least = min(sources[path].sigma or 0.0 for sources in everywhere)
        if source.acts_on == AMPLITUDE and least >= 1:
            yield (
                f"{path}: noise on the amplitude is relative, so a sigma of {least:g} often turns"
                f" the coupling's sign; for {least:g} % write {least / 100:g}"
            )


def _term_warnings(corners: Sequence[Case], scanned: Sequence[str]) -> list[str]:
    """The warnings about the terms of the drives and the rates, each under its term's path."""
    everywhere, found = [corner.terms() for corner in corners], []
    for path in everywhere[0]:
        terms = [named[path] for named in everywhere]
        is_rate = not path.startswith(("level", "coupling"))
        texts = [
            *_idle_keys(terms, path, scanned),
            *(_table_traps(terms, corners) if terms[0].shape == "table" else ()),
            *(
                ()
                if terms[0].shape in ("constant", "ramp")
                else _cuts(terms, corners, scanned, is_rate)
            ),
        ]
        if texts:
            found.append((path, texts))
    warnings = [f"{path}: {text}" for path, texts in found[:_MOST_ALIKE] for text in texts]
    if rest := found[_MOST_ALIKE:]:
        warnings.append(f"{len(rest)} more of the terms have warnings, from {rest[0][0]} on")
    return warnings


def _idle_keys(terms: Sequence[Term], path: str, scanned: Sequence[str]) -> Iterator[str]:
    """Keys that do nothing, or not what their names suggest. `terms` is one term at each corner."""
    term, chirped = terms[0], any(term.chirp for term in terms)
    carried = chirped or any(term.frequency for term in terms)
    # A phase of π flips the sign, whichever way it is read.
    turned = f"{path}.phase" in scanned or abs(math.sin(term.phase)) > 1e-9
    if turned and not (carried or term.rotating or term.mixer):
        remedy = "give a 'frequency'"
        if path.startswith("coupling"):
            remedy = f"add 'rotating: true' to turn the axis by the phase, or {remedy}"
        yield f"without a carrier, 'phase' only multiplies the term by cos(phase); {remedy}"
    # A carrier that is shifted along with its pulse may have such a phase in earnest.
    shifts = {abs(term.frequency * (time or 0.0)) for time in (term.center, term.start, term.delay)}
    if all(each.phase == term.phase for each in terms) and abs(term.phase) in _DEGREES - shifts:
        yield f"'phase' is in radians; for {term.phase:g} degrees write '{term.phase:g}*pi/180'"
    if term.mixer and not (carried or turned) and term.has_quadrature:
        yield "without a carrier, 'mixer' drops the imaginary part; give a 'frequency'"
    if carried and term.has_quadrature and not (term.rotating or term.mixer):
        yield (
            "a complex envelope on a cosine carrier gives (I + iQ)·cos θ; add 'mixer: true' for the"
            " real signal I·cos θ − Q·sin θ, or 'rotating: true' for (I + iQ)·exp(iθ)"
        )
    remedies = {
        "table": "'delay' moves a table",
        "formula": "'delay' moves a formula",
        "square": "'start' and 'stop' place a square pulse",
        "constant": "give the term a 'shape', or shift its carrier with 'phase'",
    }
    if term.shape in remedies and not chirped and any(term.center for term in terms):
        yield f"'center' has no effect here; {remedies[term.shape]}"


def _table_traps(terms: Sequence[Term], corners: Sequence[Case]) -> Iterator[str]:
    """Warnings of a table that is misread, loses its last row, or has times in other units."""
    term, tables = terms[0], [term.table() for term in terms]
    assert term.samples is not None
    yield from term.reading.doubts if term.reading else ()
    runs = [(corner.stop or 0.0) - corner.start for corner in corners]
    if term.interpolation == "step" and term.dt is None:
        values, table = term.samples.values(timed=True), tables[0]
        lost = abs(values[-1]) * table.scale * (table.times[-1] - table.times[-2])
        reached = any(t.support[1] < (c.stop or 0.0) for t, c in zip(tables, corners, strict=True))
        # A last row of 0, or one that repeats the value before it, is there to close the table.
        if reached and values[-1] != values[-2] and lost > _NEGLIGIBLE * table.area:
            yield (
                "the last row only ends a step table, and its value never acts; give the values"
                " without times, and 'dt', so that every row holds for dt, or add a row of 0"
            )
    if all(
        (length := table.support[1] - table.support[0]) < _OTHER_UNITS * run
        and 0 < largest(each.wave().amplitude) * table.peak * length < _NEGLIGIBLE
        for each, table, run in zip(terms, tables, runs, strict=True)
    ):
        first, last = tables[0].support
        yield (
            f"the table lasts only {last - first:.3g}, and has next to no effect; if its times are"
            " in other units, convert them with 'time_scale'"
        )


def _cuts(
    pulses: Sequence[Pulse | Term],
    corners: Sequence[Case],
    scanned: Sequence[str],
    is_rate: bool = False,
) -> Iterator[str]:
    """A pulse that the time span cuts or misses.

    A scan of the span's end cuts it on purpose, and a rate may well stay on beyond the run.
    """
    shares = [
        _shares_outside(pulse, corner.start, corner.stop)
        for pulse, corner in zip(pulses, corners, strict=True)
        if corner.stop is not None and corner.stop > corner.start
    ]
    shape = pulses[0].shape if isinstance(pulses[0], Term) else "gaussian"
    allowed = _CUT_EDGE if shape in ("table", "square") else _CUT_TAIL
    if not shares or max(map(max, shares)) <= allowed:
        return
    moves = dict.fromkeys(("square", "formula"), "'start' and 'stop'")
    moves["table"] = "'delay' and 'time_scale'"
    move = moves.get(shape, "'center'")
    stop = "scan.t_max" if corners[0].scan and corners[0].scan.t_max is not None else "time.stop"
    if min(map(max, shares)) > 1 - 1e-12:
        yield (
            f"lies wholly outside the time span, and has no effect; check 'time.start' and"
            f" '{stop}', or place it with {move}"
        )
        return
    for side, (end, word, way) in enumerate(
        (("time.start", "before", "earlier"), (stop, "after", "later"))
    ):
        least, most = min(pair[side] for pair in shares), max(pair[side] for pair in shares)
        if most > allowed and end not in scanned and not is_rate:
            where = "at an end of the scan, " * (least <= allowed)
            yield (
                f"{where}{100 * most:.0f} % of its area lies {word} the time span, and is dropped;"
                f" make '{end}' {way}, or place it with {move}"
            )


def _shares_outside(pulse: Pulse | Term, start: float, stop: float) -> tuple[float, float]:
    """The shares of the envelope's area before the start and after the stop."""
    if isinstance(pulse, Term) and pulse.link:  # a formula need not be a pulse at all
        first, last = pulse.formula().support
        return float(last <= start), float(first >= stop)
    if isinstance(pulse, Term) and pulse.smooth is not None:
        return _shares_if_smoothed(pulse, pulse.smooth, start, stop)
    early, late = pulse.center - start, stop - pulse.center
    if pulse.sigma is not None:
        unit = pulse.sigma * math.sqrt(2)
        return math.erfc(early / unit) / 2, math.erfc(late / unit) / 2
    assert isinstance(pulse, Term)
    if pulse.width is not None:
        before, after = (math.tanh(x / pulse.width / 2) for x in (early, late))
        return 0.5 - 2 / math.pi * math.atan(before), 0.5 - 2 / math.pi * math.atan(after)
    if pulse.start is None or pulse.stop is None:
        return _shares_of_table(pulse.table(), start, stop)
    if (length := pulse.stop - pulse.start) <= 0:
        return 0.0, 0.0
    before, after = (
        min(max(x / length, 0.0), 1.0) for x in (start - pulse.start, pulse.stop - stop)
    )
    return before, after


def _shares_if_smoothed(term: Term, sigma: float, start: float, stop: float) -> tuple[float, float]:
    """The mean of the sharp pulse's shares, over Gaussian shifts of the time span."""
    sharp, shifts = with_value(term, "smooth", None), np.linspace(-4, 4, 17)
    shares = [_shares_outside(sharp, start + sigma * x, stop + sigma * x) for x in shifts]
    before, after = np.average(shares, axis=0, weights=np.exp(-(shifts**2) / 2))
    return float(before), float(after)


def _shares_of_table(table: Table, start: float, stop: float) -> tuple[float, float]:
    """The same shares for a table, by the midpoint rule, which gives them to a per cent."""
    first, last = table.support
    if start <= first and last <= stop:
        return 0.0, 0.0
    cuts = np.clip([start, stop], first, last)
    edges = np.unique(np.concatenate((table.knots, np.linspace(first, last, _TABLE_SAMPLES), cuts)))
    middles = (edges[1:] + edges[:-1]) / 2
    areas = np.abs(table.sample(Instants.at(middles))[:, 0]) * np.diff(edges)
    total = areas.sum() or 1.0
    return float(areas[middles < start].sum() / total), float(areas[middles > stop].sum() / total)
