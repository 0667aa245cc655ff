"""The commands for case files: `init` writes an example, and `check` says how one is read."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qspin_cli.case.problems import InputError, Problem, suggest
from qspin_cli.case.templates import TEMPLATES, commands, data_files, description, template
from qspin_cli.cli.options import PATH, case_option, json_option, read_cases, set_option
from qspin_cli.report.side_files import in_the_way, write_file
from qspin_cli.report.terminal import Facts, print_json, say, tell
from qspin_cli.storage.safety import check_writable

if TYPE_CHECKING:
    from qspin_cli.case.case import Case
    from qspin_cli.case.files import Draft

    _Built = list[tuple[Draft, Case]]

SCHEMA = Path("qspin.schema.json")
# Editors that use yaml-language-server look for this path beside the case file.
MODELINE = f"# yaml-language-server: $schema={SCHEMA}\n"


@click.command("init", short_help="Write an example to start from, or list them.")
@click.argument(
    "name",
    required=False,
    shell_complete=lambda ctx, param, text: [n for n in TEMPLATES if n.startswith(text)],
)
@click.option("--list", "listing", is_flag=True, help="Say what each example shows.")
@click.option("--schema", is_flag=True, help=f"Write only {SCHEMA}, for files of your own.")
@click.option("--force", is_flag=True, help="Replace files of the example's names.")
def init(name: str | None, listing: bool, schema: bool, force: bool) -> None:
    """Write the example NAME.yaml, and any data that it needs, into the current folder.

    Beside it goes qspin.schema.json, with which an editor completes and checks the keys.

    \b
    Example:
      qspin init --list
      qspin init case2
    """
    if (name is not None) + listing + schema != 1:
        raise InputError(
            "give one of NAME, --list and --schema, as in 'qspin init case2'; 'qspin init --list'"
            " shows the names"
        )
    if name is not None:
        _write_example(name.removesuffix(".yaml"), force)
    elif listing:
        width = max(map(len, TEMPLATES))
        for example in TEMPLATES:
            say(f"{example:{width}}  {description(example)}")
    else:
        _write_schema(force)
        say(f"Wrote {SCHEMA}. Start a case file beside it with this line:\n{MODELINE.strip()}")


@click.command("check", short_help="Validate a case file without running it.")
@click.argument("file", type=PATH)
@case_option
@set_option
@json_option
def check(file: Path, names: tuple[str, ...], assignments: tuple[str, ...], as_json: bool) -> None:
    """Report every mistake in FILE, and say how its losses, sequences and files were read.

    Nothing is solved or written.

    \b
    Example:
      qspin init case3
      qspin check case3.yaml
    """
    from qspin_cli.cli.run import why_too_long
    from qspin_cli.jobs.advice import case_warnings
    from qspin_cli.report import reading
    from qspin_cli.running.batch import Batch

    read = read_cases(file, names, assignments)
    built, _ = read.valid()
    only_fitted = [draft for draft, case in built if case.is_only_for_a_fit]
    solved = [draft for draft in read.drafts if not any(draft is other for other in only_fitted)]
    batch = Batch.prepare(replace(read, drafts=solved))
    _check_searches(built)
    jobs, cases = {job.case.name: job for job in batch.jobs}, {}
    for _, case in built:
        job = jobs.get(case.name)
        case, seconds = (job.case, job.forecast.seconds) if job else (case, 0.0)
        cases[case.name] = reading.facts_of(case, seconds, case_warnings(case))
    _add_data(built, cases)
    refusal = why_too_long(batch) if batch.jobs else None
    warnings = [f"'qspin solve' would refuse {refusal}"] if refusal else []
    if as_json:
        print_json({"ok": True, "warnings": warnings, "cases": cases})
    for name, facts in cases.items():
        for line in () if as_json else reading.lines_of(name, facts):
            say(line)
        for warning in facts["warnings"]:
            tell("warning", f"{name}: {warning}")
    for warning in warnings:
        tell("warning", warning)


def _check_searches(built: "_Built") -> None:
    """What only `qspin optimize` would object to, such as a guess outside its bounds."""
    problems: list[Problem] = []
    for draft, case in built:
        if case.optimize and not case.scan:
            from qspin_cli.design.optimizing import checked_unknowns

            try:
                checked_unknowns(case)
            except InputError as error:
                problems += draft.locate(error).problems
    if problems:
        raise InputError(*problems)


def _add_data(built: "_Built", cases: dict[str, Facts]) -> None:
    """Adds how a fit would read each file. A fault is only a warning if the case can be solved."""
    problems: list[Problem] = []
    for draft, case in built:
        if case.data and case.data.file:
            from qspin_cli.design.fitting import checked_data

            facts = cases[case.name]
            try:
                _, data = checked_data(case)
                facts["data"] = list(data.account)
                facts["warnings"] += data.doubts
            except InputError as error:
                located = draft.locate(error).problems
                if case.is_only_for_a_fit:
                    problems += located
                facts["warnings"] += [f"'qspin fit' would refuse {fault}" for fault in located]
    if problems:
        raise InputError(*problems)


def _write_example(name: str, force: bool) -> None:
    if name not in TEMPLATES:
        raise InputError(
            f"there is no example called {name!r}; {suggest(name, TEMPLATES, 'examples')}"
        )
    path, text = Path(f"{name}.yaml"), template(name).encode()
    files = {path: MODELINE.encode() + text}
    files |= {Path(data.name): data.read_bytes() for data in data_files(name)}
    # The example without its first line is as good. In a clone, it may be the original.
    if _holds(path, text):
        files[path] = text
    changed = [target for target, content in files.items() if not _holds(target, content)]
    for target in changed:
        _check_writable(target)
    if not force and (theirs := [target for target in changed if target.exists()]):
        raise InputError(*map(in_the_way, theirs))
    for target in changed:
        write_file(target, [files[target]])
    if files[path] != text:
        try:
            _write_schema(force=False)
        except InputError:
            tell("note", f"kept your {SCHEMA}; 'qspin init --schema --force' renews it")
    say(f"Wrote {' and '.join(map(str, files))}. Run it with: {commands(name)[0]}")


def _check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a folder or a device; run this in another folder")
    try:
        check_writable(path)
    except InputError as error:  # its remedy is a flag that this command does not have
        raise InputError(f"{str(error).rpartition(';')[0]}; run this in another folder") from None


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def _write_schema(force: bool) -> None:
    """It replaces one that any version wrote, unless that has been edited."""
    from qspin_cli.case.schema import case_file_schema
    from qspin_cli.paper.approximations import APPROXIMATIONS

    _check_writable(SCHEMA)
    if SCHEMA.exists() and not force:
        old = SCHEMA.read_bytes()
        if old != _signed(old.partition(b"\n")[2]):
            raise InputError(in_the_way(SCHEMA))
    text = json.dumps(case_file_schema(list(APPROXIMATIONS)), indent=1) + "\n"
    write_file(SCHEMA, [_signed(text.removeprefix("{\n").encode())])


def _signed(rest: bytes) -> bytes:
    """A JSON object, from all but its first line. That line gets a checksum of the rest."""
    checksum = hashlib.sha256(rest).hexdigest()[:16]
    return f'{{"$comment": "Written by qspin init, checksum {checksum}",\n'.encode() + rest
