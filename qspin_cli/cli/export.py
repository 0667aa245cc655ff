"""`qspin export`: writes one table of a result as CSV."""

import sys
from functools import partial
from pathlib import Path

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import OUTPUT, PATH, case_option, force_option, read_stored
from qspin_cli.report.side_files import check_replaceable, one_per_case, write_file
from qspin_cli.report.terminal import say

_TABLES = (
    *("main", "trajectories", "channel", "emission", "coherent", "g2", "filter_function"),
    *("derivatives", "resonances", "refined", "samples", "history", "robust", "curve"),
)


@click.command("export", short_help="Write a result as CSV.")
@click.argument("result", type=PATH)
@case_option
@click.option(
    "--table",
    type=click.Choice(_TABLES),
    default="main",
    show_default=True,
    metavar="NAME",
    help=(
        f"One of {', '.join(_TABLES)}. main has a row for each time or each point of the grid. In a"
        " case without either, it is emission or g2."
    ),
)
@click.option(
    "-o",
    "--output",
    type=OUTPUT,
    metavar="OUT.csv",
    help="Default: standard output. With several cases, each gets OUT-<case>.csv.",
)
@force_option
def command(
    result: Path, names: tuple[str, ...], table: str, output: Path | None, force: bool
) -> None:
    """Write one table of RESULT as CSV, with every digit.

    \b
    Example:
      qspin scan --omega0 0.2:1.2:500
      qspin export outputs/scan.h5 --table resonances -o lines.csv
    """
    from qspin_cli.report import tables as csv_tables

    stored = read_stored(result, names)
    tables = {
        case.name: columns for case in stored if (columns := csv_tables.columns(case.result, table))
    }
    if not tables:
        held = [n for n in _TABLES if any(csv_tables.columns(case.result, n) for case in stored)]
        raise InputError(
            f"{result}: has no table of {table}; give --table one of {', '.join(held)}"
        )
    if output is None or str(output) == "-":
        if len(tables) > 1:
            raise InputError(
                f"{result}: has {len(tables)} cases ({', '.join(tables)}); choose one with --case,"
                " or write a file for each with -o"
            )
        sys.stdout.writelines(csv_tables.lines(*tables.values()))
        return
    paths = one_per_case(output, list(tables))
    for path, columns in zip(paths, tables.values(), strict=True):
        check_replaceable(path, force, is_ours=partial(csv_tables.is_unedited, columns))
    for path, columns in zip(paths, tables.values(), strict=True):
        write_file(path, (text.encode() for text in csv_tables.lines(columns)))
        say(f"Wrote {path}")
