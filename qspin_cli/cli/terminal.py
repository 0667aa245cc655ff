"""Standard output and standard error. Nothing printed here is ever read as markup."""

import codecs
import io
import json
import math
import os
import sys
import unicodedata
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

_IN_ASCII = {
    "Δ": "d",
    "≤": "<=",
    "−": "-",
    "–": "-",
    "·": "*",
    "×": "x",
    "±": "+-",
    "∞": "inf",
    "²": "^2",
    "…": "...",
    "𝒥": "J",
    "∫": "int ",
    "≈": "~",
    "′": "'",
}

# Logs have no right edge, and a wrapped table is hard to search.
_WIDTH_OF_A_LOG = 160


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "").split()
    greek = name[:1] == ["GREEK"] and (name[-1].lower() if "SMALL" in name else name[-1].title())
    return _IN_ASCII.get(character) or greek or "?", error.start + 1


def prepare_streams() -> None:
    """In a locale without Greek letters, they are spelt out."""
    codecs.register_error("qspin", _transliterate)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="qspin")


def console(stderr: bool = False) -> "Console":
    from rich.console import Console

    class Plain(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError

    on_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if on_terminal or "COLUMNS" in os.environ else _WIDTH_OF_A_LOG
    return Plain(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def table(*headers: str, left: tuple[int, ...] = (0,)) -> "Table":
    """Numbers are right-aligned. A narrow terminal folds a cell and never cuts it."""
    from rich import box
    from rich.table import Table

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        grid.add_column(header, justify="left" if index in left else "right", overflow="fold")
    return grid


def say(text: str = "") -> None:
    print(text)


def tell(kind: str, text: str) -> None:
    """An error, a warning or a note, on standard error."""
    colour = {"error": "red", "warning": "yellow"}.get(kind)
    coloured = colour and sys.stderr.isatty() and not os.environ.get("NO_COLOR")
    prefix = click.style(f"{kind}:", fg=colour, bold=True) if coloured else f"{kind}:"
    for line in text.split("\n"):
        print(
            prefix,
            "".join(c if c.isprintable() else "?" for c in line),
            file=sys.stderr,
            flush=True,
        )


def print_json(document: object) -> None:
    """JSON has no NaN and no infinity, so they become null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(document), indent=2, allow_nan=False))


def duration(seconds: float) -> str:
    for limit, unit, size in (
        (1, "ms", 1e-3),
        (100, "s", 1),
        (6000, "min", 60),
        (172_800, "h", 3600),
    ):
        if seconds < limit:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{seconds / 86_400:.3g} days"


def size(count: float) -> str:
    power = min(max(int(math.log10(max(count, 1)) // 3), 1), 4)
    return f"{count / 1000**power:.3g} {'kMGT'[power - 1]}B"
