"""`qspin scan`: turns its flags into a case with a scan, and runs that."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import PATH, RunOptions, read_cases, run_options, together

if TYPE_CHECKING:
    from qspin_cli.case.files import CaseFile, Draft, Override

_AXES = {
    "omega0": "The level's modulation frequency.",
    "omega": "The coupling's carrier frequency.",
    "e0": "The level's modulation amplitude.",
    "g": "The coupling.",
    "S1": "The energy of state 1.",
}
# The keys of a case that a scan drops.
_FOR_TRACES = ("series", "approximations", "filter_function", "emission", "g2", "case")
# The flags that set the key of their name under `scan`.
_SCAN_KEYS = ("t_max", "resonances", "max_order", "min_width")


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
def command(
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

    def read() -> "CaseFile":
        from qspin_cli.case.files import CaseFile, Override

        draft = _draft_of_file(file, names) if file else _default_draft(names)
        changes = [Override.parse(text) for text in assignments] + _overrides(flags, axes)
        draft = draft.changed(
            [Override(("name",), "scan", ""), Override(("scan",), {}, ""), *changes]
        )
        # A scan has no use for what a trace is compared with, and its flags may change the case.
        draft = replace(
            draft,
            tree={k: v for k, v in draft.tree.items() if k not in _FOR_TRACES},
        )
        scanned = draft.tree["scan"] if isinstance(draft.tree["scan"], dict) else {}
        if (
            not file
            and "e0" not in draft.tree
            and (draft.tree.get("omega0") or scanned.get("omega0"))
        ):
            draft = draft.changed([Override(("e0",), 0.1, "")])
        if not file and "g" not in draft.tree and not {"pulse", "coupling"} & draft.tree.keys():
            draft = draft.changed([Override(("g",), 0.1, "")])
        return CaseFile([draft], [])

    run(read, Path("outputs/scan.h5"), RunOptions(**options))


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
