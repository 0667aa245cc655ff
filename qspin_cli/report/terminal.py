"""Standard output and standard error. Nothing printed here is ever read as markup."""

import codecs
import errno
import io
import json
import math
import os
import re
import sys
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

Facts: TypeAlias = dict[str, Any]  # a JSON object

_IN_ASCII = {
    "∂": "d",
    "⟨": "<",
    "⟩": ">",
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
_MOST_ROWS_FOR_RICH = 50


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    """Spells a character that the terminal lacks. Different names stay different."""
    assert isinstance(error, UnicodeEncodeError)
    character, after = error.object[error.start], error.start + 1
    if re.match(r"ΔE\b", error.object[error.start :]):
        return "d", after
    name = unicodedata.name(character, "").split()
    greek = name[:1] == ["GREEK"] and (name[-1].lower() if "SMALL" in name else name[-1].title())
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _IN_ASCII.get(character) or greek or escaped, after


codecs.register_error("qspin", _transliterate)


def is_closed_pipe(error: BaseException) -> bool:
    """Whether the reader of a stream has gone. Windows calls that an invalid argument."""
    unnamed = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (unnamed and sys.platform == "win32")


def prepare_streams() -> None:
    """Makes both streams safe to print to. In a locale without Greek letters, they are spelt."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # it was closed before the start
            setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="qspin")


def in_a_notebook() -> bool:
    """Whether this process is a kernel of Jupyter, or of another notebook that runs IPython."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def console(stderr: bool = False) -> "Console":
    """A rich console that prints text as it is."""
    from rich.console import Console

    class Plain(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError

    on_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if on_terminal or "COLUMNS" in os.environ else _WIDTH_OF_A_LOG
    return Plain(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def table(*headers: str, left: tuple[int, ...] = (0,)) -> "Table":
    """An empty table. Its columns are right-aligned, but for those whose places are in `left`."""
    from rich import box
    from rich.table import Table

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    encoding = sys.stdout.encoding or "utf-8"
    for index, header in enumerate(headers):
        spelt = header.encode(encoding, "qspin").decode(encoding)  # so that its width is known
        grid.add_column(spelt, justify="left" if index in left else "right")
    return grid


def print_table(grid: "Table") -> None:
    """Prints a table without cutting any number.

    Headings may wrap. If that is not enough, the lines run over.
    """
    output = console()
    if grid.row_count > _MOST_ROWS_FOR_RICH and output.encoding.startswith("utf"):
        _print_long_table(grid, output)
        return
    least = output.measure(grid, options=output.options.update_width(10**6))
    if least.maximum > output.width:
        output.width = max(output.width, least.minimum + 2)
        for column in grid.columns:
            column.min_width = max(
                len(word)
                for cell in (column.header, *column.cells)
                for word in [*str(cell).split(), ""]
            )
    output.print(grid, crop=False)


def _print_long_table(grid: "Table", output: "Console") -> None:
    """The same look, without wrapping. Rich would take a millisecond to lay out each row."""
    from rich.cells import cell_len

    columns = []
    for column in grid.columns:
        cells = [str(cell) for cell in (column.header, *column.cells)]
        width = max(1, *map(cell_len, cells))
        pad = str.ljust if column.justify == "left" else str.rjust
        columns.append([pad(cell, width + len(cell) - cell_len(cell)) for cell in cells])
    heading, *lines = map("  ".join, zip(*columns, strict=True))
    output.out(heading, style="table.header")
    output.out("─" * cell_len(heading))
    for line, row in zip(lines, grid.rows, strict=True):
        if row.style:
            output.out(line, style=row.style)
        else:
            say(line)


def counted(count: int, noun: str) -> str:
    """As in "1 point" and "2,000 points"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def say(text: str = "") -> None:
    """Prints a line on standard output."""
    print(text)


def print_data(texts: Iterable[str]) -> None:
    """Prints what a program will read, such as CSV or YAML, as UTF-8 whatever the locale.

    Names must not be spelt out there, and qspin reads its input as UTF-8.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    sys.stdout.writelines(texts)


def tell(kind: str, text: str) -> None:
    """An error, a warning or a note, on standard error."""
    colour = {"error": "red", "warning": "yellow"}.get(kind)
    coloured = colour and sys.stderr.isatty() and not os.environ.get("NO_COLOR")
    prefix = click.style(f"{kind}:", fg=colour, bold=True) if coloured else f"{kind}:"
    for line in text.split("\n"):
        try:
            print(
                prefix,
                "".join(c if c.isprintable() else "?" for c in line),
                file=sys.stderr,
                flush=True,
            )
        except OSError as error:  # a log on a full disk must not end the run
            if is_closed_pipe(error):
                raise


def print_json(document: object) -> None:
    """Prints a document as JSON, in which NaN and infinity become null."""

    def finite(value: object) -> object:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(document), indent=2, allow_nan=False))


def duration(seconds: float) -> str:
    """A time in a fitting unit, as in "35 ms" and "2.5 h"."""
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
    """A number of bytes in a fitting unit, as in "1.5 MB"."""
    power = min(max(int(math.log10(max(count, 1)) // 3), 1), 4)
    return f"{count / 1000**power:.3g} {'kMGT'[power - 1]}B"
