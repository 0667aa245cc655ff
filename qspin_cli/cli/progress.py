"""A progress bar on a terminal, and a plain line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qspin_cli.cli import terminal

# The first line of a log comes after this many seconds. The gaps then double, up to the longest.
_FIRST_GAP, _LONGEST_GAP = 2.0, 300.0


@contextmanager
def reporter(quiet: bool) -> Iterator[Callable[[str, float], None] | None]:
    """What shows a label and the fraction that is done, or None if `quiet`."""
    if quiet:
        yield None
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


class _LogLines:
    """Progress for a log: single lines, at gaps that grow."""

    def __init__(self) -> None:
        self._began, self._gap, self._due = time.monotonic(), _FIRST_GAP, _FIRST_GAP

    def __call__(self, label: str, fraction: float) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed >= self._due and fraction > 0:
            self._gap = min(2 * self._gap, _LONGEST_GAP)
            self._due = elapsed + self._gap
            left = terminal.duration(max(elapsed * (1 - fraction) / fraction, 0))
            terminal.tell(
                "progress",
                f"{fraction:.0%} after {terminal.duration(elapsed)}, about {left} to go ({label})",
            )
