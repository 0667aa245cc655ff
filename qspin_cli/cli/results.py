"""The commands that read a result file: `show`, `plot` and `export`."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import OUTPUT, PATH, case_option, force_option, json_option, read_stored
from qspin_cli.report import terminal
from qspin_cli.report.side_files import check_replaceable, one_per_case, write_file

# For the help and the shell's completion. Each result knows which it has.
_TABLES = (
    *("main", "trajectories", "channel", "emission", "coherent", "g2", "filter_function"),
    *("absorption", "floquet", "modes", "derivatives", "resonances", "refined", "drive"),
    *("samples", "history", "robust", "curve"),
)


@click.command("show", short_help="Summarise a result file, with a plot in the terminal.")
@click.argument("result", type=PATH)
@case_option
@click.option("--spec", is_flag=True, help="Print the stored cases as YAML, and nothing else.")
@json_option
def show(result: Path, names: tuple[str, ...], spec: bool, as_json: bool) -> None:
    """Print the summary of RESULT, and a small plot of each case.

    \b
    Example:
      qspin scan --omega0 0.2:1.2:500
      qspin show outputs/scan.h5
    """
    from qspin_cli.case.files import as_one_file
    from qspin_cli.report import sketch, summary

    stored = read_stored(result, names)
    if spec:
        terminal.print_data([as_one_file({c.name: c.spec for c in stored}).rstrip(), "\n"])
        return
    console = terminal.console()
    for case in () if as_json else stored:
        terminal.say(sketch.draw(case, min(console.width, 100), console.encoding.startswith("utf")))
    summary.show(stored, summary.Files(result, written=False), as_json)


@click.command("plot", short_help="Draw the cases of a result file.")
@click.argument("result", type=PATH)
@case_option
@click.option(
    "-o",
    "--output",
    type=OUTPUT,
    metavar="OUT.png",
    help=(
        "A .png, .pdf or .svg. Default: a PNG beside RESULT. With several cases, each gets"
        " OUT-<case>.png."
    ),
)
@click.option(
    "--drive/--no-drive",
    default=None,
    help="Show a trace's drives, without noise, above P. Default: unless all are plain tones.",
)
@click.option(
    "--bloch",
    is_flag=True,
    help="Draw a trace's path on the Bloch sphere instead, by default into <stem>-bloch.png.",
)
@click.option(
    "--frame",
    type=click.Choice(["drive", "lab"]),
    help="For --bloch. Default: drive, the frame that turns with the drive's carrier.",
)
@force_option
def plot(
    result: Path,
    names: tuple[str, ...],
    output: Path | None,
    drive: bool | None,
    bloch: bool,
    frame: str | None,
    force: bool,
) -> None:
    """Draw a figure for each case of RESULT. This needs matplotlib, but no display.

    \b
    Example:
      qspin scan --omega0 0.11:1.2:500
      qspin plot outputs/scan.h5 -o lines.pdf
      qspin init case2
      qspin solve case2.yaml
      qspin plot outputs/case2.h5 --bloch --frame lab
    """
    from qspin_cli.observe.results import Trace, is_only_steady
    from qspin_cli.observe.searches import Optimum
    from qspin_cli.report import figures

    if frame and not bloch:
        raise InputError("--frame: is that of the Bloch sphere; add --bloch, or leave it out")
    if drive and bloch:
        raise InputError(
            "--drive: has no place on the Bloch sphere; leave out one of the two flags"
        )
    stored = read_stored(result, names)
    if bloch:
        stored = [
            replace(c, result=c.result.trace) if isinstance(c.result, Optimum) else c
            for c in stored
        ]
    traces = [c for c in stored if isinstance(c.result, Trace) and not is_only_steady(c.result)]
    if (drive or bloch) and not traces:
        flag = "--bloch" if bloch else "--drive"
        raise InputError(
            f"{flag}: is for time traces, and no chosen case of {result} is one; leave it out"
        )
    stored = traces if bloch else figures.together(stored)
    beside = result.with_name(result.stem + "-bloch" * bloch + ".png")
    paths = figures.plan(output or beside, [case.name for case in stored], force)
    if bloch:
        figures.draw_spheres(stored, paths, frame or "drive")
    else:
        figures.draw_all(stored, paths, drive)
    for path in paths:
        terminal.say(f"Drew {path}")


@click.command("export", short_help="Write a result as CSV.")
@click.argument("result", type=PATH)
@case_option
@click.option(
    "--table",
    default="main",
    show_default=True,
    metavar="NAME",
    shell_complete=lambda ctx, param, text: [name for name in _TABLES if name.startswith(text)],
    help=(
        f"One of {', '.join(_TABLES)}. main has a row for each time or each point of the grid. In a"
        " case without either, it is the first of its other tables."
    ),
)
@click.option(
    "--dt",
    metavar="DT",
    help="For --table drive: the time between the samples of the level, I and Q.",
)
@click.option(
    "-o",
    "--output",
    type=OUTPUT,
    metavar="OUT.csv",
    help="Default: standard output. With several cases, each gets OUT-<case>.csv.",
)
@force_option
def export(
    result: Path,
    names: tuple[str, ...],
    table: str,
    dt: str | None,
    output: Path | None,
    force: bool,
) -> None:
    """Write one table of RESULT as CSV, with every digit.

    \b
    Example:
      qspin scan --omega0 0.2:1.2:500
      qspin export outputs/scan.h5 --table resonances -o lines.csv
      qspin init case4
      qspin solve case4.yaml
      qspin export outputs/case4.h5 --table drive --dt 0.5 -o pulse.csv
    """
    from qspin_cli.report import tables as csv_tables
    from qspin_cli.report.drive_table import sampled_drive
    from qspin_cli.storage.stored_case import StoredCase

    if dt is not None and table != "drive":
        raise InputError(
            "--dt: is for the samples of the drive; add --table drive, or leave it out"
        )
    stored, tables, keys = read_stored(result, names), {}, {}
    for case in stored:
        if table == "drive":
            drive = sampled_drive(StoredCase(case.spec).case, dt, "--dt")
            tables[case.name], keys[case.name] = drive.columns, drive.keys
            for warning in drive.warnings:
                terminal.tell("warning", warning)
        elif columns := csv_tables.columns(case.result, table):
            tables[case.name] = columns
    if not tables:
        held = {name: None for case in stored for name in csv_tables.tables_of(case.result)}
        raise InputError(
            f"{result}: has no table of {table}; give --table one of {', '.join(held)}"
        )
    if output is None or str(output) == "-":
        if len(tables) > 1:
            raise InputError(
                f"{result}: has {len(tables)} cases ({', '.join(tables)}); choose one with --case,"
                " or write a file for each with -o"
            )
        terminal.print_data(csv_tables.lines(*tables.values()))
        return
    paths = one_per_case(output, list(tables))
    for path, columns in zip(paths, tables.values(), strict=True):
        check_replaceable(path, force, is_ours=partial(csv_tables.is_unedited, columns))
    for path, (name, columns) in zip(paths, tables.items(), strict=True):
        write_file(path, (text.encode() for text in csv_tables.lines(columns)))
        terminal.say(f"Wrote {path}")
        if name in keys:
            terminal.say("A case plays it with these keys, in place of its drives:")
            terminal.say(keys[name].replace("FILE", json.dumps(str(path), ensure_ascii=False)))
