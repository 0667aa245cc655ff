"""qspin fit"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import click

from qspin_cli.case.problems import InputError, Problem, Problems
from qspin_cli.cli.options import PATH, as_typed, read_cases, workers_option
from qspin_cli.cli.searches import Paths, Search, SearchOptions, search_options

if TYPE_CHECKING:
    from qspin_cli.case.case import Case
    from qspin_cli.case.files import CaseFile, Draft
    from qspin_cli.case.numbers import AllowedRange
    from qspin_cli.case.tables.sheet import Sheet


@click.command("fit", short_help="Fit keys of one case, or of several, to measured data.")
@click.argument("file", type=PATH)
@click.argument("data", type=PATH, required=False)
@click.option(
    "--vary",
    metavar="KEY[=LOW:HIGH]",
    multiple=True,
    callback=as_typed,
    help="A key to fit, perhaps with bounds. FILE has its first guess. May be repeated.",
)
@click.option("--contrast", is_flag=True, help="Also fit an offset and a scale: offset + scale·P.")
@click.option(
    "--search/--no-search",
    default=True,
    help="Look through the bounds before refining, or only refine the guess. Default: look.",
)
@search_options
@workers_option
def command(
    file: Path,
    data: Path | None,
    vary: tuple[str, ...],
    contrast: bool,
    search: bool,
    workers: int | None,
    **options: Unpack[SearchOptions],
) -> None:
    """Fit the cases of FILE to their data by least squares, with standard errors.

    All cases with a 'data' block are fitted together, and share the varied keys. DATA takes the
    place of the block's file, for one case. Without a block, its columns are headed t (or a key of
    the case), P, and optionally sigma. It writes outputs/<stem>.fit.h5, and the fitted cases as
    outputs/<stem>.fitted.yaml. If it is stopped, it writes the best so far, and --resume goes on.

    \b
    Example:
      qspin init case1
      qspin solve case1.yaml --set g=0.12
      qspin export outputs/case1.h5 -o data.csv
      qspin fit case1.yaml data.csv --vary g=0:1
    """
    from qspin_cli.case.measurements import measurements_of, sheet_of_data
    from qspin_cli.cli.run import local_pool
    from qspin_cli.design.fitting import Fitter
    from qspin_cli.report.terminal import tell

    if not vary:
        raise InputError("--vary: is missing; name a key to fit, as in --vary g or --vary g=0:1")
    read = read_cases(file, options["names"], options["assignments"])
    if data and len(read.drafts) > 1:
        listed = ", ".join(draft.name for draft in read.drafts[:8])
        raise InputError(
            f"{file}: has {len(read.drafts)} cases ({listed}); choose one with --case, or give each"
            " a 'data' block and leave DATA out"
        )
    source: object = data
    if data and not _has_data(read.drafts[0]):
        source = sheet = sheet_of_data(data)  # once, as it may be a pipe
        read = _with_a_span(read, sheet)
    elif not any(map(_has_data, read.drafts)):
        raise InputError(
            f"{file}: has no 'data' block; add one such as 'data: {{file: t1.csv}}', or name the"
            " data's file after this one"
        )
    built, found = read.valid()
    if found:
        raise InputError(*found)
    if (left := [c.name for _, c in built if not (c.data or data)]) and not options["quiet"]:
        tell("note", f"left out, for lack of a 'data' block: {', '.join(left)}")
    drafts = {case.name: draft for draft, case in built if case.name not in left}
    cases = [case for _, case in built if case.name in drafts]
    keys, problems, measured = _varied(vary, cases[0]), Problems(), []
    for case in cases:
        try:
            measured.append(measurements_of(case, source, dict(keys)))
        except InputError as error:
            problems.found += [_located(p, [drafts[case.name]]) for p in error.problems]
    problems.raise_any()

    output = options["output"] or Path("outputs") / f"{file.stem}.fit.h5"
    paths = Paths(output, output.with_name(f"{output.stem.removesuffix('.fit')}.fitted.yaml"))
    columns = [{name: x.tobytes() for name, x in own.columns().items()} for own in measured]
    cases = [_with_its_file(case, data, paths.case_file.parent) for case in cases]
    run = Search(cases, ("fit", keys, contrast, search, columns), paths, options, len(cases) > 1)
    try:
        fitter = Fitter(list(zip(run.cases, measured, strict=True)), keys, contrast)
        with run.running() as watch, local_pool(workers) as pool:
            run.results += fitter.run(options["compare"], search, watch, pool)
    except InputError as error:
        raise InputError(*(_located(p, list(drafts.values())) for p in error.problems)) from None


def _varied(texts: tuple[str, ...], case: "Case") -> list[tuple[str, "AllowedRange"]]:
    """The keys with their bounds, which may have the case's units."""
    from qspin_cli.case.numbers import AllowedRange
    from qspin_cli.case.paths import key_name

    found = {}
    for text in texts:
        name, equals, bounds = text.partition("=")
        try:
            with case.reading():
                found[key_name(name)] = AllowedRange.read(bounds if equals else None)
        except InputError as error:
            remedy = "; they are written LOW:HIGH, and a first guess is set with --set" * (
                ":" not in bounds and bool(equals)
            )
            raise InputError(f"--vary {text}: {error}{remedy}") from None
    return list(found.items())


def _has_data(draft: "Draft") -> bool:
    """Whether it has the block. A parameter of that name has been gathered with the others."""
    return draft.tree.get("data") is not None


def _with_a_span(file: "CaseFile", sheet: "Sheet") -> "CaseFile":
    """The data say where the case is solved, so it needs no `time` or `scan` of its own."""
    from qspin_cli.case.data_roles import Context
    from qspin_cli.case.measurements import read_measurements

    (draft,), case = file.drafts, None
    if any(draft.tree.get(name) for name in ("time", "scan", "sequence")):
        return file
    parameters = draft.tree.get("parameters")
    context = Context(parameters if isinstance(parameters, dict) else ())
    for _ in range(1 + bool(draft.tree.get("time_unit"))):  # units take a case to convert them
        axes = read_measurements(sheet, context, case).axes
        span: dict[str, object] = {
            "scan": {name: sorted({x.min().item(), x.max().item()}) for name, x in axes.items()}
        }
        span = {"time": {"stop": max(float(axes["t"].max()), 1e-99)}} if "t" in axes else span
        file = replace(file, drafts=[replace(draft, tree=draft.tree | span)])
        (case,) = file.build().values()
    return file


def _with_its_file(case: "Case", data: Path | None, folder: Path) -> "Case":
    """The case with the file that is fitted, as the fitted case's folder finds it."""
    from qspin_cli.case.paths import with_value

    if not case.data or not (path := data or case.data.path):
        return case
    name = str(path) if path.is_absolute() else os.path.relpath(path.resolve(), folder.resolve())
    return with_value(case, "data.file", name)


def _located(problem: Problem, drafts: Sequence["Draft"]) -> Problem:
    if problem.path[:1] == ("vary",):
        return Problem(problem.message, origin=" ".join(("--vary", *problem.path[1:])))
    if problem.path[:1] == ("cases",):
        drafts = [draft for draft in drafts if draft.name == problem.path[1]] or drafts
        problem = replace(problem, path=problem.path[2:])
    if problem.origin or not problem.path:
        return problem
    return drafts[0].locate(InputError(problem)).problems[0]
