"""`qspin heff`: prints the Bloch–Siegert effective Hamiltonian (Eq. ExactHeff)."""

from fractions import Fraction

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli import gate
from qspin_cli.cli.options import json_option
from qspin_cli.report import terminal

_DEFAULT_ORDER = 9
_LATEX_NAMES = {"c_x": "c_x", "c_z": "c_z", "Omega_eff": r"\Omega_\mathrm{eff}"}


@click.command("heff", short_help="The Bloch-Siegert effective Hamiltonian, in exact fractions.")
@click.option(
    "--order",
    type=click.IntRange(1),
    metavar="N",
    help=f"The highest power of g. Default: {_DEFAULT_ORDER}.",
)
@click.option(
    "--multiple",
    type=click.IntRange(1),
    metavar="R",
    help="At S0 - S1 = R*omega, for odd R. Default: 1.",
)
@click.option("--latex", is_flag=True, help="Print LaTeX.")
@gate.drive_options
@json_option
def command(
    order: int | None,
    multiple: int | None,
    latex: bool,
    g: float | None,
    omega: float | None,
    S0: float | None,
    S1: float | None,
    as_json: bool,
) -> None:
    """H_eff = c_x*sigma_x + c_z*sigma_z of the drive g*cos(omega*t), and Omega_eff, its length.

    The series are in the frame that turns at S0 - S1 = +R*omega, and the coefficient of g^n goes
    with 1/omega^(n-1). With S1 above S0, c_z changes its sign. With --g and --omega it is computed
    numerically instead, at any detuning, as by 'qspin gate'.

    \b
    Example:
      qspin heff --order 11
      qspin heff --g 0.2 --omega 0.9 --S0 0 --S1 1
    """
    from qspin_cli.case import limits
    from qspin_cli.paper.gates import effective_series, leading_rabi_coefficient

    if (g, omega, S0, S1) != (None,) * 4:
        if order or multiple or latex:
            raise InputError(
                "--g and --omega ask for numbers, and --order, --multiple and --latex for the"
                " series; choose one kind"
            )
        gate.show(gate.of_drive(g, omega, S0, S1), {}, as_json)
        return
    order, multiple = order or _DEFAULT_ORDER, multiple or 1
    if max(order, multiple) > limits.HEFF_ORDER:
        raise InputError(
            f"--order and --multiple: {max(order, multiple)} is above the limit of"
            f" {limits.HEFF_ORDER}, as the time grows with the fifth power; lower it"
        )
    if multiple % 2 == 0:
        raise InputError(
            f"--multiple {multiple}: only the odd multiples are resonances; for any other detuning"
            " give --g, --omega, --S0 and --S1"
        )
    if latex and as_json:
        raise InputError("--latex and --json: choose one of them")
    series: dict[str, dict[int, Fraction]] = vars(effective_series(order, multiple))
    rabi = leading_rabi_coefficient(multiple)
    if as_json:
        fractions = {
            name: {str(n): str(value) for n, value in terms.items()}
            for name, terms in series.items()
        }
        terminal.print_json(
            {
                **fractions,
                "order": order,
                "multiple": multiple,
                "leading_rabi_frequency": {str(multiple): str(rabi)},
            }
        )
    elif latex:
        rows = (
            rf"{_LATEX_NAMES[name]} &= {_latex(terms)} + \cdots" for name, terms in series.items()
        )
        terminal.say("\\begin{align}\n" + " \\\\\n".join(rows) + "\n\\end{align}")
    else:
        terminal.say(
            f"At S0 − S1 = {multiple if multiple > 1 else ''}ω, the coefficients of g^n/ω^(n −"
            " 1):\n"
        )
        table = terminal.table("n", *series, left=())
        for n in range(1, order + 1):
            table.add_row(str(n), *(str(terms.get(n, "")) for terms in series.values()))
        terminal.print_table(table)
        if multiple > 1:
            terminal.say(
                "\nThe line's center is shifted from there. Its Rabi frequency starts with"
                f" {rabi}·g^{multiple}/ω^{multiple - 1}."
            )


def _latex(terms: dict[int, Fraction]) -> str:
    def power(symbol: str, n: int) -> str:
        return "" if n == 0 else symbol if n == 1 else f"{symbol}^{{{n}}}"

    def term(n: int, value: Fraction) -> str:
        top, bottom = (
            f"{number} " if number != 1 else ""
            for number in (abs(value.numerator), value.denominator)
        )
        below = (bottom + power(r"\omega", n - 1)).strip() or "1"
        return rf"{'-' if value < 0 else '+'} \frac{{{top}{power('g', n)}}}{{{below}}}"

    return " ".join(term(n, value) for n, value in terms.items()).removeprefix("+ ") or "0"
