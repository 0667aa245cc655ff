"""`qspin gate`: the gate of a cosine drive, or the drive for a gate (Eq. HeffGate)."""

import math
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import OUTPUT, Number, force_option, json_option, together
from qspin_cli.report import terminal
from qspin_cli.report.side_files import check_replaceable, write_file

if TYPE_CHECKING:
    from qspin_cli.paper.gates import Gate

# The axes that have names, as (x, z).
_AXES = {
    "x": (1.0, 0.0),
    "+x": (1.0, 0.0),
    "-x": (-1.0, 0.0),
    "z": (0.0, 1.0),
    "+z": (0.0, 1.0),
    "-z": (0.0, -1.0),
}
_FACTS = (
    "g",
    "omega",
    "c_x",
    "c_z",
    "Omega_eff",
    "axis",
    "angle",
    "error_norm",
    "infidelity",
    "error_estimate",
)
_HEADING = "# Written by qspin gate.\n"
_UNEDITED = re.compile(_HEADING.encode() + rb"(?:(?:S0|S1|g|omega): \S+\n){4}time: \{stop: \S+\}\n")

# One period may hold this many radians of the drive and of the splitting.
_MOST_RATIO = 1e5

drive_options: Callable[[Any], Any] = together(
    click.option("--g", "g", type=Number(), help="The drive's amplitude."),
    click.option("--omega", type=Number("positive"), help="The drive's frequency."),
    click.option("--S0", "S0", type=Number(), help="The energy of state 0."),
    click.option("--S1", "S1", type=Number(), help="The energy of state 1."),
)


@click.command("gate", short_help="The gate of a drive, or the drive for a gate.")
@drive_options
@click.option("--angle", type=Number(), help="Design a rotation by this angle on the Bloch sphere.")
@click.option("--axis", help="About x, z, -x, -z, or a direction X,Z or X,0,Z. Default: x.")
@click.option("--c-x", "--cx", "c_x", type=Number(), help="Design for this coefficient of sigma_x.")
@click.option("--c-z", "--cz", "c_z", type=Number(), help="Design for this coefficient of sigma_z.")
@click.option(
    "--periods",
    type=click.IntRange(1, 10**9),
    default=1,
    show_default=True,
    metavar="N",
    help="The drive periods that the gate takes.",
)
@click.option(
    "--write",
    "-o",
    "path",
    type=OUTPUT,
    metavar="FILE.yaml",
    help="Write the case file that realises the gate.",
)
@json_option
@force_option
def command(
    g: float | None,
    omega: float | None,
    S0: float | None,
    S1: float | None,
    angle: float | None,
    axis: str | None,
    c_x: float | None,
    c_z: float | None,
    periods: int,
    path: Path | None,
    as_json: bool,
    force: bool,
) -> None:
    """The exact gate of one period of g*cos(omega*t), or the g and omega that give a wanted gate.

    With --g and --omega alone the levels are the paper's, S0 - S1 = +omega. Otherwise they default
    to S0 = 0 and S1 = 1. error_norm and infidelity are against the rotating-wave gate.

    \b
    Example:
      qspin gate --g 0.1 --omega 1
      qspin gate --angle pi --periods 3 --write not.yaml
      qspin gate --c-x 0.05 --c-z 0.01
    """
    by_drive = (g, omega) != (None, None)
    by_angle = (angle, axis) != (None, None)
    by_coefficients = (c_x, c_z) != (None, None)
    if by_drive + by_angle + by_coefficients != 1 or (axis and angle is None):
        raise InputError(
            "give --g and --omega, or --angle, or --c-x and --c-z; 'qspin gate --help' has examples"
        )
    if by_drive:
        gate = of_drive(g, omega, S0, S1)
    else:
        x, z = _direction(axis or "x")
        share = (angle or 0.0) / (2 * math.tau * periods)
        gate = _design(_splitting(S0, S1), (share * x, share * z), (c_x or 0.0, c_z or 0.0))
    default_S0 = gate.omega if by_drive and S1 is None else 0.0
    level_0 = default_S0 if S0 is None else S0
    levels = {"S0": level_0, "S1": S1 if S1 is not None else level_0 - gate.splitting}
    duration = periods * gate.period
    if path:
        from qspin_cli.case.yaml_tree import dump

        keys = {**levels, "g": gate.g, "omega": gate.omega, "time": {"stop": duration}}
        content = (_HEADING + dump(keys)).encode()
        check_replaceable(path, force, is_ours=_UNEDITED.fullmatch)
        write_file(path, [content])
    show(
        gate,
        {**levels, "periods": periods, "duration": duration, "total_angle": periods * gate.angle},
        as_json,
    )
    if path and not as_json:
        terminal.say(f"\nWrote {path}. Run it with: qspin solve {shlex.quote(str(path))}")


def _splitting(S0: float | None, S1: float | None) -> float:
    return (S0 or 0.0) - (1.0 if S1 is None else S1)


def of_drive(g: float | None, omega: float | None, S0: float | None, S1: float | None) -> "Gate":
    """The gate of the drive that the flags give. Without levels, the drive is resonant."""
    from qspin_cli.paper.gates import Gate

    if g is None or omega is None:
        raise InputError("--g and --omega: a drive needs both, as in --g 0.1 --omega 1")
    splitting = omega if (S0, S1) == (None, None) else _splitting(S0, S1)
    if max(abs(g), abs(splitting)) > _MOST_RATIO * omega:
        raise InputError(
            f"--omega {omega:g}: is over {_MOST_RATIO:g} times slower than g or the splitting;"
            " check the units"
        )
    return Gate.of(g, omega, splitting)


def _direction(axis: str) -> tuple[float, float]:
    from qspin_cli.case.numbers import real

    if axis.lower() in _AXES:
        return _AXES[axis.lower()]
    try:
        parts = [real(part.strip()) for part in axis.strip("[]() ").split(",")]
    except InputError:
        parts = []
    if axis.lower().lstrip("+-") == "y" or (len(parts) == 3 and parts[1]):
        raise InputError(
            f"--axis {axis}: is out of reach, as a cosine drive only turns about axes in the x–z"
            " plane; choose one there"
        )
    if len(parts) not in (2, 3) or not (length := math.hypot(*parts)):
        raise InputError(f"--axis {axis}: expected x, z, -x, -z, or a direction such as 1,0,1")
    return parts[0] / length, parts[-1] / length


def _design(splitting: float, per_omega: tuple[float, float], fixed: tuple[float, float]) -> "Gate":
    import numpy as np

    from qspin_cli.paper.gates import OutOfReach, design

    try:
        return design(splitting, np.array(per_omega), np.array(fixed))
    except OutOfReach as error:
        raise InputError(f"that gate is out of reach: {error}") from None


def show(gate: "Gate", more: dict[str, Any], as_json: bool) -> None:
    """Prints the gate's numbers, followed by `more`, and its warnings."""
    facts = {name: getattr(gate, name) for name in _FACTS} | more
    if as_json:
        terminal.print_json(facts | {"warnings": gate.warnings})
    else:
        terminal.say(f"One period, with S0 − S1 = {gate.splitting:g}:")
        for name, value in facts.items():
            digits = (
                2 if name == "error_estimate" else 16 if name in ("g", "omega", "duration") else 12
            )
            numbers = value if isinstance(value, tuple) else (value,)
            terminal.say(f"  {name:<15} {', '.join(f'{number:.{digits}g}' for number in numbers)}")
    for warning in gate.warnings:
        terminal.tell("warning", warning)
