"""A sequence's timeline, as `qspin check` shows it. A repeat is listed once."""

from collections.abc import Iterator, Sequence
from typing import Any

from qspin_cli.case.case import Case
from qspin_cli.case.steps import Entry, Repeat, Step
from qspin_cli.case.timeline import length_of

_MOST_LINES = 40


def timeline_of(case: Case) -> list[dict[str, Any]]:
    """A row for each entry, with the values that the case holds before any scan changes them."""
    return list(_rows(case.sequence, "sequence", case.start))


def _rows(entries: Sequence[Entry], path: str, now: float) -> Iterator[dict[str, Any]]:
    for place, entry in enumerate(entries):
        key, start, now = f"{path}.{place}", now, now + length_of([entry])
        yield {"key": key, "start": +start, "stop": now, "what": _described(entry)}
        if isinstance(entry, Repeat) and entry.repeat:
            yield from _rows(entry.steps, f"{key}.steps", start)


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


def timeline_lines(rows: list[dict[str, Any]]) -> Iterator[str]:
    """The rows of `timeline_of` as text. The middle of a long list is left out."""
    shown = rows if len(rows) <= _MOST_LINES else rows[: _MOST_LINES - 1] + rows[-1:]
    spans = [f"{row['start']:.8g} to {row['stop']:.8g}" for row in shown]
    for row, span in zip(shown, spans, strict=True):
        if row is rows[-1] and shown is not rows:
            yield f"... {len(rows) - _MOST_LINES:,} more, which --json lists"
        yield f"{span:<{max(map(len, spans))}}  {'  ' * row['key'].count('.steps')}{row['what']}"
