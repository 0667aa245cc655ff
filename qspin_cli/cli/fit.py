"""qspin fit"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import click

from qspin_cli.case.problems import InputError, Problem
from qspin_cli.cli.options import PATH, as_typed, read_cases
from qspin_cli.cli.searches import Paths, Search, SearchOptions, search_options

if TYPE_CHECKING:
    from qspin_cli.case.files import Draft
    from qspin_cli.case.measurements import Measurements
    from qspin_cli.case.numbers import AllowedRange


@click.command("fit", short_help="Fit keys of a case to measured data.")
@click.argument("file", type=PATH)
@click.argument("data", type=PATH)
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
def command(
    file: Path,
    data: Path,
    vary: tuple[str, ...],
    contrast: bool,
    search: bool,
    **options: Unpack[SearchOptions],
) -> None:
    """Fit the case of FILE to DATA by least squares, with standard errors.

    DATA has columns headed t (or a key of the case), P, and optionally sigma. It writes
    outputs/<stem>.fit.h5, and the fitted case as outputs/<stem>.fitted.yaml. If it is stopped, it
    writes the best so far, and --resume goes on from there.

    \b
    Example:
      qspin init case1
      qspin solve case1.yaml --set g=0.12
      qspin export outputs/case1.h5 -o data.csv
      qspin fit case1.yaml data.csv --vary g=0:1
    """
    from qspin_cli.case.measurements import read_measurements, sheet_of_data
    from qspin_cli.design.fitting import Fitter

    keys, cases = _varied(vary), read_cases(file, options["names"], options["assignments"])
    if len(cases.drafts) > 1:
        listed = ", ".join(draft.name for draft in cases.drafts[:8])
        raise InputError(
            f"{file}: has {len(cases.drafts)} cases ({listed}); choose one with --case"
        )
    parameters = cases.drafts[0].tree.get("parameters")
    measured = read_measurements(
        sheet_of_data(data), parameters if isinstance(parameters, dict) else ()
    )
    draft = _with_a_span(cases.drafts[0], measured)
    (case,) = replace(cases, drafts=[draft]).build().values()
    output = options["output"] or Path("outputs") / f"{file.stem}.fit.h5"
    paths = Paths(output, output.with_name(f"{output.stem.removesuffix('.fit')}.fitted.yaml"))
    columns = {name: x.tobytes() for name, x in measured.columns().items()}
    run = Search([case], ("fit", keys, contrast, search, columns), paths, options)
    try:
        fitter = Fitter(run.cases[0], measured, keys, contrast)
        with run.running() as watch:
            run.results.append(fitter.run(options["compare"], search, watch))
    except InputError as error:
        raise InputError(*(_located(problem, draft) for problem in error.problems)) from None


def _varied(texts: tuple[str, ...]) -> list[tuple[str, "AllowedRange"]]:
    from qspin_cli.case.numbers import AllowedRange
    from qspin_cli.case.paths import key_name

    if not texts:
        raise InputError("--vary: is missing; name a key to fit, as in --vary g or --vary g=0:1")
    found = {}
    for text in texts:
        name, equals, bounds = text.partition("=")
        try:
            found[key_name(name)] = AllowedRange.read(bounds if equals else None)
        except InputError as error:
            remedy = "; they are written LOW:HIGH, and a first guess is set with --set" * (
                ":" not in bounds and bool(equals)
            )
            raise InputError(f"--vary {text}: {error}{remedy}") from None
    return list(found.items())


def _with_a_span(draft: "Draft", measured: "Measurements") -> "Draft":
    """The data say where the case is solved, so it needs no `time` or `scan` of its own."""
    if any(draft.tree.get(name) for name in ("time", "scan", "sequence")):
        return draft
    if "t" in measured.axes:
        more: dict[str, object] = {"time": {"stop": max(float(measured.axes["t"].max()), 1e-99)}}
    else:
        ends = {name: sorted({x.min().item(), x.max().item()}) for name, x in measured.axes.items()}
        more = {"scan": ends}
    return replace(draft, tree=draft.tree | more)


def _located(problem: Problem, draft: "Draft") -> Problem:
    if problem.path[:1] == ("vary",):
        return Problem(problem.message, origin=" ".join(("--vary", *problem.path[1:])))
    return (
        problem
        if problem.origin or not problem.path
        else draft.locate(InputError(problem)).problems[0]
    )
