"""`qspin solve`: solves the cases of a file, or replays one realization of their noise."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import PATH, RunOptions, read_cases, run_options

if TYPE_CHECKING:
    from qspin_cli.case.files import CaseFile


@click.command("solve", short_help="Solve the cases of a file.")
@click.argument("file", type=PATH)
@click.option(
    "--realization",
    type=click.IntRange(0),
    metavar="I",
    help="Replay this one realization of the noise, counted from 0.",
)
@run_options
def command(
    file: Path,
    realization: int | None,
    names: tuple[str, ...],
    assignments: tuple[str, ...],
    **options: Any,
) -> None:
    """Solve every case of FILE, scans included, and write outputs/<stem>.h5.

    FILE is a YAML case file, or a result file whose cases are to be solved again.

    \b
    Example:
      qspin init case2
      qspin solve case2.yaml --set time.stop=200
    """
    from qspin_cli.cli.run import run
    from qspin_cli.storage.result_files import is_hdf5

    def read() -> "CaseFile":
        cases = read_cases(file, names, assignments)
        return cases if realization is None else _only_realization(cases, realization)

    if realization is not None:
        suffix = f".realization-{realization}"
    else:
        suffix = ".again" if is_hdf5(file) else ""
    run(read, Path("outputs") / f"{file.stem}{suffix}.h5", RunOptions(**options))


def _only_realization(file: "CaseFile", index: int) -> "CaseFile":
    """The cases with their noise cut down to that one realization."""
    from qspin_cli.case.files import Override
    from qspin_cli.case.noise import sources_of

    drafts = []
    for draft, case in zip(file.drafts, file.build().values(), strict=True):
        noise = case.noise
        if noise is None or (noise.seed is None and noise.Z is None):
            raise InputError(
                f"--realization: case {case.name!r} has no noise with a seed; name a result file,"
                " or choose another case with --case"
            )
        if index >= noise.count:
            raise InputError(
                f"--realization {index}: case {case.name!r} has only the realizations 0 to"
                f" {noise.count - 1}"
            )
        change: dict[str, Any] = dict.fromkeys(
            ("realizations", "target_sem", "max_realizations", "keep")
        )
        change |= {} if noise.Z else {"first": (noise.first or 0) + index}
        rows = [
            Override((*path.split("."), "Z"), [source.Z[index]], "--realization")
            for path, source in sources_of(noise).items()
            if source.Z
        ]
        drafts.append(draft.changed([Override(("noise",), change, "--realization"), *rows]))
    return replace(file, drafts=drafts)
