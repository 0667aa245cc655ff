"""qspin optimize"""

from pathlib import Path
from typing import Unpack

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import PATH, read_cases, workers_option
from qspin_cli.cli.searches import Paths, Search, SearchOptions, search_options


@click.command("optimize", short_help="Vary a pulse until it reaches its target.")
@click.argument("file", type=PATH)
@search_options
@workers_option
def command(file: Path, workers: int | None, **options: Unpack[SearchOptions]) -> None:
    """Optimise each case of FILE that has an 'optimize' block.

    It writes outputs/<stem>.h5, and the best case as outputs/<stem>.optimized.yaml. If it is
    stopped, it writes the best so far, and --resume goes on from there.

    \b
    Example:
      qspin init case4
      qspin optimize case4.yaml --set "target={state: [0, 1]}" --set "optimize={vary: [pulse.area]}"
    """
    from qspin_cli.cli.run import local_pool
    from qspin_cli.design.optimizing import Optimizer
    from qspin_cli.report import terminal
    from qspin_cli.running.signals import raise_if_stopped
    from qspin_cli.storage.result_files import is_hdf5

    built, problems = read_cases(file, options["names"], options["assignments"]).valid()
    if problems:
        raise InputError(*problems)
    drafts, cases = zip(*([pair for pair in built if pair[1].optimize] or built[:1]), strict=True)
    output = options["output"] or Path("outputs") / f"{file.stem}{'.again' * is_hdf5(file)}.h5"
    paths = Paths(output, output.with_name(f"{output.stem}.optimized.yaml"))
    search, optimizers = Search(cases, "optimize", paths, options), []
    for draft, case in zip(drafts, search.cases, strict=True):
        try:
            optimizers.append(Optimizer(case))
        except InputError as error:
            problems += draft.locate(error).problems
    if problems:
        raise InputError(*problems)
    if (left := [case.name for _, case in built if not case.optimize]) and not options["quiet"]:
        terminal.tell("note", f"left out, for lack of an 'optimize' block: {', '.join(left)}")

    with search.running() as watch, local_pool(workers) as pool:
        for draft, optimizer in zip(drafts, optimizers, strict=True):
            try:
                search.results.append(optimizer.run(options["compare"], pool, watch))
            except InputError as error:
                raise draft.locate(error) from None
            raise_if_stopped()
            watch.turn_to_the_next_case()
