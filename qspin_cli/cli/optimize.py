"""qspin optimize"""

from pathlib import Path
from typing import Any

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import PATH, read_cases, workers_option
from qspin_cli.cli.searches import Outputs, SearchOptions, search_options


@click.command("optimize", short_help="Vary a pulse until it reaches its target.")
@click.argument("file", type=PATH)
@search_options
@workers_option
def command(
    file: Path,
    names: tuple[str, ...],
    assignments: tuple[str, ...],
    workers: int | None,
    **rest: Any,
) -> None:
    """Optimise each case of FILE that has an 'optimize' block.

    It writes outputs/<stem>.h5, and the best case as outputs/<stem>.optimized.yaml. If it is
    stopped, it writes the best so far.

    \b
    Example:
      qspin init case4
      qspin optimize case4.yaml --set "target={state: [0, 1]}" --set "optimize={vary: [pulse.area]}"
    """
    from qspin_cli.cli import run as progress
    from qspin_cli.cli.run import local_pool, mention_slow_path
    from qspin_cli.design.optimizing import Optimizer
    from qspin_cli.report import terminal
    from qspin_cli.running.signals import Stopped, raise_if_stopped
    from qspin_cli.storage.result_files import is_hdf5

    options = SearchOptions(**rest)
    built, problems = read_cases(file, names, assignments).valid()
    chosen, optimizers = [pair for pair in built if pair[1].optimize] or built[:1], []
    for draft, case in chosen if not problems else ():
        try:
            optimizers.append(Optimizer(case))
        except InputError as error:
            problems += draft.locate(error).problems
    if problems:
        raise InputError(*problems)
    cases = [case for _, case in chosen]
    output = options.output or Path("outputs") / f"{file.stem}{'.again' * is_hdf5(file)}.h5"
    case_file = output.with_name(f"{output.stem}.optimized.yaml")
    outputs = Outputs(output, case_file, [c.name for c in cases], ("optimize", cases), options)
    mention_slow_path(options.quiet)
    if (left := [case.name for _, case in built if not case.optimize]) and not options.quiet:
        terminal.tell("note", f"left out, for lack of an 'optimize' block: {', '.join(left)}")

    results = []
    with local_pool(workers) as pool, progress.progress_reporter(options.quiet) as reporter:
        try:
            for (draft, _), optimizer in zip(chosen, optimizers, strict=True):
                try:
                    results.append(optimizer.run(options.compare, pool, reporter))
                except InputError as error:
                    raise draft.locate(error) from None
                raise_if_stopped()
        except Stopped:
            if not results:
                raise
    outputs.write(results)
    raise_if_stopped()
