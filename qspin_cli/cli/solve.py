"""The commands that solve cases: `solve` takes a file's, and `scan` makes one from its flags."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import PATH, RunOptions, as_typed, read_cases, run_options, together
from qspin_cli.report.terminal import tell

if TYPE_CHECKING:
    from qspin_cli.case.files import CaseFile, Draft, Override

_AXES = {
    "omega0": "The level's modulation frequency.",
    "omega": "The coupling's carrier frequency.",
    "e0": "The level's modulation amplitude.",
    "g": "The coupling.",
    "S1": "The energy of state 1.",
}
# A scan has no use for what a trace is compared with, and its flags may change the paper's case.
_FOR_TRACES = ("series", "approximations", "case")
# A file's spectra are computed at each point, if this scan can have them.
_SPECTRA = ("filter_function", "emission", "g2")
# The flags that set the key of their name under `scan`.
_SCAN_KEYS = ("t_max", "resonances", "max_order", "min_width")


@click.command("solve", short_help="Solve the cases of a file.")
@click.argument("file", type=PATH)
@click.option(
    "--realization",
    type=click.IntRange(0),
    metavar="I",
    help="Replay this one realization of the noise, counted from 0.",
)
@run_options
def solve(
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


@click.command("scan", short_help="Scan the largest stored energy, or the steady state.")
@click.argument("file", type=PATH, required=False)
@together(
    *(click.option(f"--{name}", name, metavar="A:B:N", help=text) for name, text in _AXES.items())
)
@click.option(
    "--axis",
    "axes",
    metavar="KEY=A:B:N",
    multiple=True,
    callback=as_typed,
    help="Scan a parameter or any other number, as in --axis pulse.area=0:2*pi:50.",
)
@click.option("--t-max", metavar="T", help="The maximum up to this time, not over all time.")
@click.option(
    "--resonances/--no-resonances",
    default=None,
    help="Find the lines. Default: along one of omega0, omega and S1.",
)
@click.option(
    "--max-order",
    metavar="N",
    help="Cut-off on |n_omega0| + |n_omega|. Default: 100 for one tone, 12 for two.",
)
@click.option("--min-width", metavar="W", help="Leave out narrower lines.")
@run_options
def scan(
    file: Path | None,
    names: tuple[str, ...],
    assignments: tuple[str, ...],
    axes: tuple[str, ...],
    **options: Any,
) -> None:
    """Scan the largest stored energy against one or two parameters, into outputs/scan.h5.

    A:B:N is N values from A to B, and [A,B,C] is a list. A plain number fixes the parameter. The
    other values come from FILE, or else are S0 = 0, S1 = 1, g = 0.1, and e0 = 0.1 if there is an
    omega0.

    With relaxation and no end time, the scan is of the steady state. --set time=null drops the end
    time of FILE.

    \b
    Example:
      qspin scan --omega0 0.11:1.2:200
      qspin scan --omega0 0.2:1.2:100 --e0 0:1:50 -o outputs/map.h5
      qspin scan --omega 0.25:1.2:200 --set relaxation.T1=500
    """
    from qspin_cli.cli.run import run

    flags = {name: options.pop(name) for name in (*_AXES, *_SCAN_KEYS)}
    settings = RunOptions(**options)

    def read() -> "CaseFile":
        from qspin_cli.case.files import CaseFile, Override

        draft = _draft_of_file(file, names) if file else _default_draft(names)
        changes = [Override.parse(text) for text in assignments] + _overrides(flags, axes)
        spectra = [key for key in _SPECTRA if draft.tree.get(key) is not None]
        draft = draft.changed(
            [Override(("name",), "scan", ""), Override(("scan",), {}, ""), *changes]
        )
        draft = _without(draft if file else _with_default_drives(draft), _FOR_TRACES)
        spectra = [key for key in spectra if all(change.path[0] != key for change in changes)]
        if spectra and not _can_run(draft, settings.max_hours):
            draft = _without(draft, spectra)
            if not settings.quiet and _can_run(draft, settings.max_hours):
                dropped = " and ".join(spectra)
                tell("note", f"this scan cannot have the file's {dropped}, and goes without")
        return CaseFile([draft], [])

    run(read, Path("outputs/scan.h5"), settings)


def _without(draft: "Draft", keys: Collection[str]) -> "Draft":
    return replace(draft, tree={key: x for key, x in draft.tree.items() if key not in keys})


def _can_run(draft: "Draft", max_hours: float) -> bool:
    from qspin_cli.case.files import CaseFile
    from qspin_cli.cli.run import why_too_long
    from qspin_cli.running.batch import Batch

    try:
        return why_too_long(Batch.prepare(CaseFile([draft], [])), max_hours) is None
    except InputError:
        return False


def _with_default_drives(draft: "Draft") -> "Draft":
    """A scan without a file has g = 0.1, and e0 = 0.1 if it has an omega0."""
    from qspin_cli.case.files import Override

    tree, defaults = draft.tree, []
    scanned = tree["scan"] if isinstance(tree["scan"], dict) else {}
    if "e0" not in tree and (tree.get("omega0") or scanned.get("omega0")):
        defaults.append(Override(("e0",), 0.1, ""))
    if not {"g", "pulse", "coupling"} & tree.keys():
        defaults.append(Override(("g",), 0.1, ""))
    return draft.changed(defaults)


def _default_draft(names: tuple[str, ...]) -> "Draft":
    from qspin_cli.case.files import Draft

    if names:
        raise InputError(
            "--case: there is no file to choose from; name one, as in 'qspin scan cases.yaml --case"
            " NAME'"
        )
    return Draft("scan", {}, "")


def _draft_of_file(file: Path, names: tuple[str, ...]) -> "Draft":
    cases = read_cases(file, names, ())
    if cases.problems:
        raise InputError(*cases.problems)
    if len(cases.drafts) > 1:
        raise InputError(
            f"{file}: has {len(cases.drafts)} cases; choose one with --case, or run them all with"
            " 'qspin solve'"
        )
    return cases.drafts[0]


def _overrides(flags: dict[str, Any], axes: tuple[str, ...]) -> list["Override"]:
    """The changes to the case that the flags ask for. Each gives a list, a range or one value."""
    from qspin_cli.case.files import Override
    from qspin_cli.case.yaml_tree import canonical

    given = [(name, flags[name], f"--{name}") for name in _AXES if flags[name] is not None]
    for text in axes:
        name, equals, values = text.partition("=")
        if not equals:
            raise InputError(
                f"--axis {text}: expected KEY=A:B:N, as in --axis pulse.area=0:2*pi:50"
            )
        given.append((canonical(name.strip()), values, f"--axis {name}"))
    changes = []
    for name, text, origin in given:
        text = text.strip()
        # One bare comma may be a decimal mark, so that is left to be refused as a number.
        if text.startswith("[") or text.count(",") > 1 or ("," in text and "." in text):
            changes.append(
                Override(
                    ("scan", name), [item.strip() for item in text.strip("[]").split(",")], origin
                )
            )
        elif ":" in text:
            changes.append(Override(("scan", name), text, origin))
        else:
            changes += [
                Override(tuple(name.split(".")), text, origin),
                Override(("scan", name), None, origin),
            ]
    named = ((name, flags[name], "--" + name.replace("_", "-")) for name in _SCAN_KEYS)
    return changes + [
        Override(("scan", name), value, origin)
        for name, value, origin in named
        if value is not None
    ]
