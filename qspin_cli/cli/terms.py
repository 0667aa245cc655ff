"""`qspin terms`: lists the largest terms of the paper's series (Eq. U12Case1 and its kin)."""

from pathlib import Path
from typing import Any

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import PATH, case_option, json_option, read_cases, set_option
from qspin_cli.report import terminal


@click.command("terms", short_help="List the largest terms of the paper's series.")
@click.argument("file", type=PATH)
@click.option(
    "-n",
    "--top",
    type=click.IntRange(1, 1000),
    default=12,
    show_default=True,
    help="How many terms.",
)
@case_option
@set_option
@json_option
def command(
    file: Path, top: int, names: tuple[str, ...], assignments: tuple[str, ...], as_json: bool
) -> None:
    """List the terms of U21 that grow largest, for each time trace in FILE.

    A term is weight * e^([i*nodes]t), a divided-difference exponential. Its indices name the
    sideband of each coupling, the latest first. It is resonant if nodes of the two states coincide,
    so that it grows with t. A case without 'series' gets order 1 and 4 sidebands, and one with
    noise its first realization.

    \b
    Example:
      qspin init case1
      qspin terms case1.yaml --set omega0=0.5
    """
    from qspin_cli.jobs.paper_formulas import first_truncation

    cases, listings = read_cases(file, names, assignments), {}
    for draft, case in zip(cases.drafts, cases.build().values(), strict=True):
        if case.time and not case.scan:
            try:
                truncation = first_truncation(case)
            except InputError as error:
                raise draft.locate(error) from None
            found, complete = truncation.largest_terms(case.time.stop, top)
            terms = [
                {
                    "couplings": len(term.nodes) - 1,
                    "indices": term.indices,
                    "weight": [term.weight.real, term.weight.imag],
                    "nodes": term.nodes.real.tolist(),
                    "nodes_imag": term.nodes.imag.tolist(),
                    "size": term.size,
                    "resonant": term.resonant,
                }
                for term in found
            ]
            listings[case.name] = {
                "order": truncation.order,
                "count": truncation.terms,
                "complete": complete,
                "terms": terms,
            }
    if not listings:
        raise InputError(
            f"{file}: has no time trace, which the series is for; give a case with 'time'"
        )
    if as_json:
        terminal.print_json({"cases": listings})
    else:
        for name, listing in listings.items():
            _show(name, listing)


def _complex(real: float, imaginary: float) -> str:
    parts = [
        f"{value:+.4g}{unit}"
        for value, unit in ((real, ""), (imaginary, "i"))
        if abs(value) > 1e-12 * abs(complex(real, imaginary))
    ]
    return "".join(parts).removeprefix("+") or "0"


def _show(name: str, listing: dict[str, Any]) -> None:
    how = (
        "all were ranked"
        if listing["complete"]
        else "longer terms were sought among the extensions of the largest short ones"
    )
    terminal.say(
        f"{name}: U21 has {listing['count']:.4g} terms up to order {listing['order']}; {how}"
    )
    labels = list(listing["terms"][0]["indices"])
    table = terminal.table(
        "size", *labels, "weight", "nodes", "", left=(*range(1, len(labels) + 1), len(labels) + 2)
    )
    for term in listing["terms"]:
        indices = (" ".join(map(str, term["indices"][label])) for label in labels)
        noise = 1e-13 * max(map(abs, term["nodes"]))
        pairs = zip(term["nodes"], term["nodes_imag"], strict=True)
        nodes = ", ".join(_complex(x if abs(x) > noise else 0.0, y) for x, y in pairs)
        table.add_row(
            f"{term['size']:.3g}",
            *indices,
            _complex(*term["weight"]),
            nodes,
            "resonant" if term["resonant"] else "",
        )
    terminal.print_table(table)
    terminal.say()
