"""What `optimize` and `fit` have in common: their options, checkpoints and the files they write."""

import hashlib
import json
import secrets
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypedDict

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli import options
from qspin_cli.report.side_files import check_replaceable, write_file

if TYPE_CHECKING:
    from qspin_cli.case.case import Case
    from qspin_cli.design.watch import Watch
    from qspin_cli.observe.searches import Fit, Optimum
    from qspin_cli.storage.result_files import Stored

Found: TypeAlias = "Optimum | Fit"

search_options = options.together(
    options.case_option,
    options.set_option,
    options.output_option,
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
    options.resume_option,
    options.checkpoint_option,
)


class SearchOptions(TypedDict):
    """The values of `search_options`."""

    names: tuple[str, ...]
    assignments: tuple[str, ...]
    output: Path | None
    compare: str
    as_json: bool
    quiet: bool
    plot: bool
    force: bool
    resume: bool
    checkpoint_every: float


@dataclass(frozen=True)
class Paths:
    """The result file, and the case file beside it."""

    output: Path
    case_file: Path

    def of_a_stopped_search(self) -> "Paths":
        own = self.output, self.case_file
        return Paths(*(path.with_name(f"{path.stem}.stopped{path.suffix}") for path in own))


class Search:
    """One run of `optimize` or `fit`. `given` is all that it depends on besides the cases.

    Its `cases` have their seeds, which are those of the checkpoint if it is resumed.
    """

    def __init__(
        self,
        cases: Sequence["Case"],
        given: object,
        paths: Paths,
        how: SearchOptions,
        is_joint: bool = False,
    ) -> None:
        from qspin_cli.case.files import to_yaml
        from qspin_cli.case.paths import with_value
        from qspin_cli.design.watch import Saving
        from qspin_cli.noise.realizations import needs_seed
        from qspin_cli.report.terminal import tell
        from qspin_cli.storage.checkpoints import Checkpoint, saved_seeds

        self._paths, self._how, self.results = paths, how, list[Found]()
        self._pictured = [case.name for case in cases[: 1 if is_joint else None]]
        text = repr((given, [(case.name, to_yaml(case)) for case in cases]))
        self._digest = digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        seeds = saved_seeds(paths.output, digest) if how["resume"] else None
        seeds = seeds or [secrets.randbelow(2**32) if needs_seed(case) else None for case in cases]
        self.cases = [
            case if seed is None else with_value(case, "noise.seed", seed)
            for case, seed in zip(cases, seeds, strict=True)
        ]
        every, warn = how["checkpoint_every"], partial(tell, "warning")
        journal = partial(Checkpoint, paths.output, digest, repr(seeds), seeds, every, warn)
        self._saving = Saving(journal, every, how["resume"])

    @contextmanager
    def running(self) -> Iterator["Watch"]:
        """The block adds to `results`, which are then written and shown, even after a stop.

        Raises InputError before the block if a file cannot be written. Exits with 1 if an ODE check
        disagrees.
        """
        from qspin_cli.cli import failures
        from qspin_cli.cli.run import mention_slow_path
        from qspin_cli.design.watch import Watch
        from qspin_cli.report.progress import progress_reporter
        from qspin_cli.running.signals import Stopped, raise_if_stopped, signals_held

        self._watch = watch = Watch(saving=self._saving)
        self._writer(self._paths)
        mention_slow_path(self._how["quiet"])
        self._mention_the_checkpoint()
        is_done = False
        try:
            try:
                with progress_reporter(self._how["quiet"]) as watch.reporter:
                    yield watch
            except Stopped:
                if not self.results:
                    raise
            with signals_held():
                agrees = self._write()
                if is_done := self._is_finished():
                    self._saving.journal().discard()
            raise_if_stopped()
        except BaseException as error:
            if not is_done and not isinstance(error, InputError) and watch.save():
                error.add_note("The search is saved; repeat the command with --resume to go on")
            raise
        if not agrees:
            raise click.exceptions.Exit(failures.FAILED)

    def _is_finished(self) -> bool:
        return len(self.results) == len(self.cases) and not self.results[-1].stopped_by

    def _mention_the_checkpoint(self) -> None:
        from qspin_cli.report.terminal import tell

        if not self._how["resume"]:
            return
        (checkpoint := self._saving.journal()).resume()
        if checkpoint.saved and not self._how["quiet"]:
            tell("note", "resuming the search from its checkpoint")
        elif not checkpoint.saved and (others := checkpoint.foreign()):
            tell(
                "warning",
                f"{others[0]} is from other input or another version, and is not used; starting"
                " afresh",
            )

    def _writer(self, paths: Paths) -> Callable[[Sequence["Stored"]], None]:
        """What writes the files and shows them. Raises InputError if one cannot be written."""
        from qspin_cli.case.files import as_one_file
        from qspin_cli.cli.run import command_line
        from qspin_cli.report import figures, summary
        from qspin_cli.storage.result_files import Destination, Origin
        from qspin_cli.storage.safety import check_writable

        how, output, names = self._how, paths.output, self._pictured
        destination = Destination(output, Origin([], self._digest), how["force"])
        destination.kernels |= self._watch.kernels
        pictures = (
            figures.plan(output.with_suffix(".png"), names, how["force"]) if how["plot"] else []
        )
        if output in pictures:
            raise InputError(
                f"{output}: is also the name of the picture; give -o a name that ends in .h5"
            )
        check_writable(output)
        check_replaceable(paths.case_file, how["force"], _is_unedited)

        def write(stored: Sequence["Stored"]) -> None:
            text = as_one_file({case.name: case.spec for case in stored}).encode()
            try:
                previous = destination.write_results(stored, command_line())
                write_file(paths.case_file, [_heading(text), text])
                if drawn := pictures[: len(stored)]:
                    figures.draw_all(figures.together(stored), drawn)
            except (OSError, InputError):
                self._show_unwritten(stored)
                raise
            files = summary.Files(output, previous, drawn, case_file=paths.case_file)
            summary.show(stored, files, how["as_json"], how["quiet"])

        return write

    def _write(self) -> bool:
        """Writes and shows the results. Says whether all their ODE checks agree."""
        from qspin_cli.case.files import to_yaml
        from qspin_cli.report import summary
        from qspin_cli.report.terminal import tell
        from qspin_cli.storage.result_files import Stored

        stored = [Stored(found.case.name, to_yaml(found.case), found) for found in self.results]
        paths = self._paths
        if not self._is_finished() and _holds_better(paths.output, self.results):
            tell("note", f"{paths.output} is kept, as this stopped search has not improved on it")
            paths = paths.of_a_stopped_search()
        try:
            write = self._writer(paths)
        except InputError:  # something has come in the way since the start
            self._show_unwritten(stored)
            raise
        write(stored)
        return summary.all_agree(stored)

    def _show_unwritten(self, stored: Sequence["Stored"]) -> None:
        """Prints the results with all their digits, as this may be all that is left of them."""
        from qspin_cli.report import summary
        from qspin_cli.report.searches import plain_values

        with suppress(OSError):
            files = summary.Files(self._paths.output, written=False)
            summary.show(stored, files, self._how["as_json"])
            for found in () if self._how["as_json"] else self.results:
                click.echo(f"{found.case.name}: {json.dumps(plain_values(found.values))}")


def _holds_better(output: Path, results: Sequence[Found]) -> bool:
    """Whether the file has a search's result that these lack, or were stopped short of."""
    from qspin_cli.observe.searches import Fit, Optimum, improves_on
    from qspin_cli.storage.result_files import read_results

    try:
        old = {case.name: case.result for case in read_results(output)}
    except InputError:
        return False
    new = {found.case.name: found for found in results}
    return any(
        name not in new or (new[name].stopped_by and not improves_on(new[name], result))
        for name, result in old.items()
        if isinstance(result, Optimum | Fit)
    )


def _heading(text: bytes) -> bytes:
    checksum = zlib.crc32(text)
    return f"# Written by qspin, which replaces it unless it is edited ({checksum:08x}).\n".encode()


def _is_unedited(old: bytes) -> bool:
    first, _, text = old.partition(b"\n")
    return first + b"\n" == _heading(text)
