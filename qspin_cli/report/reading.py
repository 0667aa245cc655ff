"""How a case was read, as `qspin check` tells it: its losses, baths, sequence and tables.

The values are those that the case holds before any scan changes them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields

from qspin_cli.case.baths import Bath
from qspin_cli.case.case import Case
from qspin_cli.case.drives import Term
from qspin_cli.case.relaxation import Rate
from qspin_cli.case.steps import Entry, Repeat, Step
from qspin_cli.case.timeline import length_of
from qspin_cli.maths.arrays import ComplexParameter
from qspin_cli.model.baths import FLOQUET
from qspin_cli.model.generator import Operator
from qspin_cli.report.terminal import Facts, counted, duration

_MOST_LINES = 40  # of a sequence's timeline


def facts_of(case: Case, core_seconds: float, warnings: Sequence[str]) -> Facts:
    """The reading as the JSON output has it. Its keys must stay."""
    return {
        "kind": "fit" if case.is_only_for_a_fit else "scan" if case.scan else "trace",
        "case": case.paper_case,
        "in_the_paper": not (case.terms() or case.sequence or case.relaxes),
        "core_seconds": core_seconds,
        "warnings": list(warnings),
        "steady": bool(case.relaxes) and case.stop is None,
        "relaxation": _constant_rates(case),
        "losses": dict(_losses(case)),
        "baths": {bath.name: _bath_facts(bath) for bath in case.baths or ()},
        "time_unit": case.time_unit,
        "times": case.stop is not None,
        "floquet": bool(case.floquet),
        "observe": case.observe.plain() if case.observe else [],
        "sequence": list(_timeline(case.sequence, "sequence", case.start)),
        "data": [],  # lines on how a fit would read its file
        "tables": {path: _table_facts(term) for path, term in case.terms().items() if term.reading},
    }


def lines_of(name: str, facts: Facts) -> Iterator[str]:
    """The same in words."""
    kind = facts["kind"]
    unscanned = ", before the scan" * (kind == "scan")
    if facts["steady"]:
        kind = "steady scan" if kind == "scan" else "spectrum"
    if facts["floquet"] and facts["kind"] == "trace" and not facts["times"]:
        kind = "set of Floquet modes"
    work = duration(facts["core_seconds"])
    if facts["kind"] == "fit":
        yield f"{name}: a valid case for 'qspin fit'"
    else:
        which = f" of case {facts['case']} of the paper" * facts["in_the_paper"]
        yield f"{name}: a valid {kind}{which}, about {work} of work"
    yield from (f"  data: {line}" for line in facts["data"])
    if unit := facts["time_unit"]:
        yield f"  below, times are in {unit}, rates in 1/{unit}, and frequencies in rad/{unit}"
    if observed := facts["observe"]:
        if isinstance(observed, dict):
            observed = [key if key == text else f"{key} = {text}" for key, text in observed.items()]
        yield f"  observes: {', '.join(observed)}"
    if rates := facts["relaxation"]:
        yield f"  relaxation: {', '.join(f'{key} = {value:.6g}' for key, value in rates.items())}"
    if losses := facts["losses"]:
        yield f"  jumps and rates in time{unscanned}:"
        for path, loss in losses.items():
            yield f"    {path}: {_loss_line(loss['operator'], loss['rate'])}"
    for bath, keys in facts["baths"].items():
        yield f"  bath {bath}{unscanned}: {_bath_line(keys)}"
    if rows := facts["sequence"]:
        yield f"  sequence{unscanned}:"
        yield from (f"    {line}" for line in _timeline_lines(rows))
    for path, table in facts["tables"].items():
        yield from (f"  {line}" for line in _table_lines(path, table))


def _constant_rates(case: Case) -> dict[str, float] | None:
    """The rates as the solver gets them. None if a scan changes them, or all loss is other.

    T1 and T2 follow from them only if nothing else relaxes the qubit.
    """
    found = {c.relaxation.rates(c.S1 - c.S0) for c in case.corners() if c.relaxation}
    if len(found) != 1:
        return None
    down, up, dephasing = map(float, found.pop())
    rates = {"down": down, "up": up, "dephasing": dephasing}
    if case.baths or any(path != "decay" for path, _ in _losses(case)):
        return {name: rate for name, rate in rates.items() if rate} or None
    inverses = {"T1": down + up, "T2": (down + up) / 2 + dephasing}
    return rates | {name: 1 / rate if rate else math.inf for name, rate in inverses.items()}


def _losses(case: Case) -> Iterator[tuple[str, Facts]]:
    """Each jump, and each rate that depends on time, after its path."""

    if isinstance(case.decay, tuple):
        yield "decay", _loss(case.decay)
    if relaxation := case.relaxation:
        for name in ("down", "up", "dephasing"):
            if isinstance(rate := getattr(relaxation, name), tuple):
                yield f"relaxation.{name}", _loss(rate)
        for place, jump in enumerate(relaxation.jumps):
            yield f"relaxation.jumps.{place}", _loss(jump.rate, jump.operator)


def _loss(rate: Rate, operator: str | Operator | None = None) -> Facts:
    if isinstance(operator, tuple):
        rows = (", ".join(map(_number, row)) for row in operator)
        operator = "[[{}], [{}]]".format(*rows)
    in_words = [_term(term) for term in rate] if isinstance(rate, tuple) else float(rate)
    return {"operator": operator, "rate": in_words}


def _sum(rate: float | list[str]) -> str:
    return " + ".join(f"({term})" for term in rate) if isinstance(rate, list) else f"{rate:.6g}"


def _bath_facts(bath: Bath) -> Facts:
    """Its `density` is J(ω) over the strength, with any cutoff written into it."""
    loss = _loss(bath.strength or 0.0, bath.operator)
    ohmic = "omega" if bath.cutoff is None else f"omega*exp(-omega/{bath.cutoff:.6g})"
    return {
        "operator": loss["operator"],
        "strength": loss["rate"],
        "density": str(bath.plain().get("density", ohmic)),
        "temperature": float(bath.temperature),
        "at_zero": None if bath.at_zero is None else float(bath.at_zero),
        "basis": bath.basis,
    }


def _bath_line(facts: Facts) -> str:
    strength = _sum(facts["strength"])
    states = "the Floquet modes" if facts["basis"] == FLOQUET else "the eigenstates of H(t)"
    zero = "" if facts["at_zero"] is None else f", S(0) = {facts['at_zero']:.6g}"
    return (
        f"couples to {facts['operator']} between {states}, at the temperature"
        f" {facts['temperature']:.6g}, with J = [{strength}]·[{facts['density']}]{zero}"
    )


def _loss_line(operator: str | None, rate: float | list[str]) -> str:
    value = _sum(rate)
    return f"{operator} at the rate {value}" if operator else f"the rate {value}"


def _number(number: ComplexParameter) -> str:
    value = complex(number)
    if not value.imag:
        return f"{value.real:.6g}"
    return f"{value.real:.6g}{value.imag:+.6g}i" if value.real else f"{value.imag:.6g}i"


def _term(term: Term) -> str:
    """Its shape, any formula, and the numbers that differ from their defaults."""
    words = [term.shape]
    if term.shape == "formula":
        words.append(str(term.plain()["expression"]))
    for key in fields(term):
        value = getattr(term, key.name)
        if isinstance(value, float | complex) and value != key.default:
            words.append(f"{key.name} {_number(value)}")
    return ", ".join(words)


def _timeline(entries: Sequence[Entry], path: str, now: float) -> Iterator[Facts]:
    """A row for each entry of a sequence. A repeat is listed once."""
    for place, entry in enumerate(entries):
        key, start, now = f"{path}.{place}", now, now + length_of([entry])
        yield {"key": key, "start": +start, "stop": now, "what": _described(entry)}
        if isinstance(entry, Repeat) and entry.repeat:
            yield from _timeline(entry.steps, f"{key}.steps", start)


def _described(entry: Entry) -> str:
    if isinstance(entry, Repeat):
        first = f"{entry.index} = 0" if entry.is_indexed else "the first"
        return f"repeat × {entry.repeat:,}" + f"; {first}:" * bool(entry.repeat)
    words = ["wait"]
    if isinstance(entry, Step):
        words = [f"{entry.shape} pulse" if entry.duration else "ideal pulse"]
        for name in ("angle", "amplitude", "area", "axis", "phase", "frequency"):
            if (value := getattr(entry, name)) or (value == 0 and name in ("angle", "axis")):
                words.append(f"{name} {value if isinstance(value, str) else format(value, '.6g')}")
    if entry.detuning:
        words.append(f"detuning {entry.detuning:.6g}")
    return ", ".join(words)


def _timeline_lines(rows: list[Facts]) -> Iterator[str]:
    """The middle of a long list is left out."""
    shown = rows if len(rows) <= _MOST_LINES else rows[: _MOST_LINES - 1] + rows[-1:]
    spans = [f"{row['start']:.8g} to {row['stop']:.8g}" for row in shown]
    for row, span in zip(shown, spans, strict=True):
        if row is rows[-1] and shown is not rows:
            yield f"... {len(rows) - _MOST_LINES:,} more, which --json lists"
        yield f"{span:<{max(map(len, spans))}}  {'  ' * row['key'].count('.steps')}{row['what']}"


def _table_facts(term: Term) -> Facts:
    """Times, peak and areas are those of amplitude × envelope, as the solver gets it."""
    assert term.reading is not None
    reading, table = term.reading, term.table()
    height = complex(term.amplitude or 0) if term.area is None else term.area / float(table.area)
    integral = complex(height * table.integral)
    return {
        "file": reading.file or None,
        "columns": {
            role: {"number": number, "heading": heading}
            for role, (number, heading) in reading.columns.items()
        },
        "notes": list(reading.notes),
        "rows": reading.rows,
        "interpolation": term.interpolation,
        "dt": term.dt,
        "start": table.support[0],
        "stop": table.support[1],
        "peak": abs(height) * table.peak,
        "area": abs(height) * table.area,
        "integral": [integral.real, integral.imag],
    }


def _table_lines(path: str, facts: Facts) -> Iterator[str]:
    yield (
        f"{path}: {counted(facts['rows'], 'row')} from {facts['file'] or 'the case'},"
        f" {facts['interpolation']} interpolation"
    )
    roles = [f"t from dt = {facts['dt']:g}"] if facts["dt"] else []
    for role, column in facts["columns"].items():
        heading = f" {column['heading']!r}" if column["heading"] else ""
        roles.append(f"{role} = column {column['number']}{heading}")
    for line in (", ".join(roles), *facts["notes"]):
        yield f"  {line}"
    real, imaginary = (x if abs(x) > 1e-12 * facts["area"] else 0.0 for x in facts["integral"])
    yield (
        f"  t from {facts['start']:.6g} to {facts['stop']:.6g}, peak {facts['peak']:.6g}, area"
        f" {facts['area']:.6g}, signed integral {real:.6g}" + f"{imaginary:+.6g}i" * bool(imaginary)
    )
