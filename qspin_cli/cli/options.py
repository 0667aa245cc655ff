"""Options that several commands share."""

import gc
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from qspin_cli.case.problems import InputError, check_case_names

if TYPE_CHECKING:
    from qspin_cli.case.files import CaseFile
    from qspin_cli.storage.result_files import Stored

F = TypeVar("F", bound=Callable[..., object])

PATH = click.Path(path_type=Path, readable=False)
COMPARE = click.Choice(["auto", "full", "none"])

# In core-hours. It catches a slip of the exponent, and is far above a real run.
DEFAULT_MAX_HOURS = 24.0


def _load(module: str) -> None:
    """Imports a large module without the search for garbage, which takes a tenth of a short run.

    What an import makes lives to the end, so later searches pass over it too. So do the cases of a
    file, and searches are made rarer.
    """
    if module not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module(module)
        finally:
            gc.freeze()
            gc.set_threshold(10_000)
            gc.enable()


def _with_solver_loaded(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def loaded(**options: object) -> None:
        _load("qspin_cli.cli.run")
        command(**options)

    return loaded


class Number(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """A number as in a case file, so that 2*pi works. `reader` names a function in case.numbers."""

    name = "number"

    def __init__(self, reader: str = "real") -> None:
        self._reader = reader

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> complex:
        _load("qspin_cli.case.numbers")
        from qspin_cli.case import numbers

        try:
            read: Callable[[object], complex] = getattr(numbers, self._reader)
            return read(value)
        except InputError as error:
            raise InputError(f"{param.opts[0] if param else ''}: {error}") from None


class _Output(click.Path):
    """The path of a file to be written. A folder is refused."""

    def convert(
        self,
        value: str | os.PathLike[str],
        param: click.Parameter | None,
        ctx: click.Context | None,
    ) -> Path:
        path = Path(value)
        if str(value).endswith(("/", os.sep)) or path.name in ("", "..") or path.is_dir():
            raise InputError(f"-o {value}: names a folder; add the name of a file")
        return path


OUTPUT = _Output()


def together(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    """One decorator that does what these do when written one above the other."""

    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def as_typed(ctx: click.Context, param: click.Parameter, names: tuple[str, ...]) -> tuple[str, ...]:
    """An option's texts as they were typed. In an ASCII locale, UTF-8 arrives as escaped bytes."""
    return tuple(name.encode(errors="surrogateescape").decode(errors="replace") for name in names)


case_option = click.option(
    "--case",
    "names",
    metavar="NAME",
    multiple=True,
    callback=as_typed,
    help="Only this case. May be repeated.",
)
set_option = click.option(
    "--set",
    "assignments",
    metavar="KEY=VALUE",
    multiple=True,
    callback=as_typed,
    help="Change a key, as in --set time.stop=100. May be repeated.",
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document, and nothing else."
)
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
force_option = click.option(
    "--force", is_flag=True, help="Replace a file that qspin did not write."
)
plot_option = click.option(
    "--plot", is_flag=True, help="Also draw each case, as a PNG beside the result."
)
workers_option = click.option(
    "--workers",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="Processes. Default: the cores granted, or 1 for a small job.",
)
output_option = click.option(
    "-o", "--output", type=OUTPUT, metavar="OUT.h5", help="The result file."
)
compare_option = click.option(
    "--compare",
    type=COMPARE,
    default="auto",
    show_default=True,
    help="The ODE check: within a work budget, of everything, or not at all.",
)
resume_option = click.option(
    "--resume", is_flag=True, help="Go on from this run's checkpoint, if there is one."
)
checkpoint_option = click.option(
    "--checkpoint-every",
    type=Number("non_negative"),
    default=5.0,
    show_default=True,
    metavar="SECONDS",
    help="How often finished work is saved.",
)


@dataclass(frozen=True)
class RunOptions:
    """The values of `run_options`, but for --case and --set, which go into reading the file."""

    output: Path | None
    compare: str
    as_json: bool
    quiet: bool
    verbose: bool
    plot: bool
    force: bool
    dry_run: bool
    workers: int | None
    shard: str | None
    mpi: bool
    resume: bool
    checkpoint_every: float
    max_hours: float


run_options: Callable[[Callable[..., None]], Callable[..., None]] = together(
    _with_solver_loaded,
    case_option,
    set_option,
    output_option,
    compare_option,
    json_option,
    quiet_option,
    click.option(
        "-v", "--verbose", is_flag=True, help="Print each case's summary, however many there are."
    ),
    plot_option,
    force_option,
    click.option(
        "--dry-run", is_flag=True, help="Forecast the chunks, time, memory and file size, and stop."
    ),
    workers_option,
    click.option(
        "--shard",
        metavar="I/N|auto",
        help=(
            "Do only part I of N, counted from 0, for 'qspin merge'. auto reads Slurm's array, and"
            " auto:0-15 names the whole of one that is resubmitted in part."
        ),
    ),
    click.option("--mpi", is_flag=True, help="Spread the chunks over the ranks of mpiexec."),
    resume_option,
    checkpoint_option,
    click.option(
        "--max-hours",
        type=Number("positive"),
        default=DEFAULT_MAX_HOURS,
        show_default=True,
        metavar="HOURS",
        help="Refuse a run that is forecast to take more core-hours.",
    ),
)


def read_cases(path: Path, names: tuple[str, ...], assignments: tuple[str, ...]) -> "CaseFile":
    """The chosen cases of a case file, or those stored in a result file, with --set applied."""
    from qspin_cli.case.files import CaseFile, Override, from_yaml
    from qspin_cli.storage.result_files import is_hdf5, read_specs

    file = from_yaml(read_specs(path), str(path)) if is_hdf5(path) else CaseFile.read(path)
    return file.select(names).changed([Override.parse(text) for text in assignments])


def read_stored(path: Path, names: tuple[str, ...]) -> list["Stored"]:
    """The chosen cases of a result file."""
    from qspin_cli.storage.result_files import read_results

    stored = read_results(path)
    check_case_names(names, [case.name for case in stored])
    return [case for case in stored if case.name in names or not names]
