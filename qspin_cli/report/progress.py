"""How far a run has got: as a bar on a terminal, a line in a notebook, or lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from qspin_cli.report import terminal
from qspin_cli.running.runner import Reporter

# The first line of a log comes after this many seconds. The gaps then double, up to the longest.
_FIRST_GAP, _LONGEST_GAP = 2.0, 300.0

# A notebook's line is written anew after so many seconds, and its bar has so many characters.
_REFRESH, _BAR = 0.2, 20


@contextmanager
def progress_reporter(quiet: bool) -> Iterator[Reporter | None]:
    """What shows the progress wherever this process runs, or None if `quiet`."""
    if quiet:
        yield None
    elif terminal.in_a_notebook():
        line = _NotebookLine()
        try:
            yield line
        finally:
            line.write("")
    elif not sys.stderr.isatty() or (console := terminal.console(stderr=True)).is_dumb_terminal:
        yield _LogLines()
    else:
        from rich import progress

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("ETA"),
            progress.TimeRemainingColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        with bar:
            task = bar.add_task("starting", total=1.0)
            yield lambda label, fraction: bar.update(task, description=label, completed=fraction)


def _in_words(label: str, fraction: float, elapsed: float) -> str:
    left = terminal.duration(max(elapsed * (1 - fraction) / fraction, 0))
    return f"{fraction:.0%} after {terminal.duration(elapsed)}, about {left} to go ({label})"


class _LogLines:
    """Single lines, at gaps that grow."""

    def __init__(self) -> None:
        self._began, self._gap, self._due = time.monotonic(), _FIRST_GAP, _FIRST_GAP

    def __call__(self, label: str, fraction: float) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed >= self._due and fraction > 0:
            self._gap = min(2 * self._gap, _LONGEST_GAP)
            self._due = elapsed + self._gap
            terminal.tell("progress", _in_words(label, fraction, elapsed))


class _NotebookLine:
    """One line that is written over, which needs no widgets. Standard error would show in red."""

    def __init__(self) -> None:
        self._began, self._due, self._width = time.monotonic(), 0.0, 0

    def __call__(self, label: str, fraction: float) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed >= self._due and fraction > 0:
            self._due = elapsed + _REFRESH
            bar = "█" * round(_BAR * fraction)
            self.write(f"{bar:░<{_BAR}} {_in_words(label, fraction, elapsed)}")

    def write(self, text: str) -> None:
        self._width = max(self._width, len(text))
        print(f"\r{text:{self._width}}", end="\r", flush=True)
