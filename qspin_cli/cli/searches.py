"""What `optimize` and `fit` have in common: their options, and the two files that they write."""

import hashlib
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli import options
from qspin_cli.report.side_files import check_replaceable, write_file

if TYPE_CHECKING:
    from qspin_cli.observe.searches import Fit, Optimum

search_options: Callable[[Any], Any] = options.together(
    options.case_option,
    options.set_option,
    click.option("-o", "--output", type=options.OUTPUT, metavar="OUT.h5", help="The result file."),
    click.option(
        "--compare",
        type=options.COMPARE,
        default="auto",
        show_default=True,
        help="The ODE check of the result: within a work budget, of everything, or not at all.",
    ),
    options.json_option,
    options.quiet_option,
    options.plot_option,
    options.force_option,
)


@dataclass(frozen=True)
class SearchOptions:
    output: Path | None
    compare: str
    as_json: bool
    quiet: bool
    plot: bool
    force: bool


class Outputs:
    """The result file, and the case file beside it. Raises InputError if one cannot be written."""

    def __init__(
        self, output: Path, case_file: Path, names: Sequence[str], given: object, how: SearchOptions
    ) -> None:
        from qspin_cli.report import figures
        from qspin_cli.storage.destination import Destination, Origin

        self._how, self._case_file = how, case_file
        digest = hashlib.sha256(repr(given).encode()).hexdigest()[:16]
        self._destination = Destination(output, Origin([], digest), how.force)
        self._pictures = (
            figures.plan(output.with_suffix(".png"), names, how.force) if how.plot else []
        )
        if output in self._pictures:
            raise InputError(
                f"{output}: is also the name of the picture; give -o a name that ends in .h5"
            )
        check_replaceable(case_file, how.force, _is_unedited)

    def write(self, results: Sequence["Optimum | Fit"]) -> None:
        """Shows them too. Exits with 1 if an ODE check disagrees."""
        from qspin_cli.case.files import as_one_file, to_yaml
        from qspin_cli.cli import failures
        from qspin_cli.cli.run import command_line
        from qspin_cli.report import figures, summary
        from qspin_cli.running.signals import signals_held
        from qspin_cli.storage.result_files import Stored

        stored = [Stored(result.case.name, to_yaml(result.case), result) for result in results]
        text = as_one_file({case.name: case.spec for case in stored}).encode()
        pictures, output = self._pictures[: len(stored)], self._destination.path
        with signals_held():
            previous = self._destination.write_results(stored, command_line())
            write_file(self._case_file, [_heading(text), text])
            if pictures:
                figures.draw_all(stored, pictures)
            files = summary.Files(output, previous, pictures, case_file=self._case_file)
            summary.show(stored, files, self._how.as_json, self._how.quiet)
        if not summary.all_agree(stored):
            raise click.exceptions.Exit(failures.FAILED)


def _heading(text: bytes) -> bytes:
    checksum = zlib.crc32(text)
    return f"# Written by qspin, which replaces it unless it is edited ({checksum:08x}).\n".encode()


def _is_unedited(old: bytes) -> bool:
    first, _, text = old.partition(b"\n")
    return first + b"\n" == _heading(text)
