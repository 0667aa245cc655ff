"""A long table is laid out without rich, and must look the same."""

from qspin_cli.report import terminal


def test_a_long_table_begins_as_a_short_one(capsys):
    printed = []
    for rows in (3, 300):
        table = terminal.table("case", "max ΔE", "ODE check", "", left=(0, 2, 3))
        for row in range(rows):
            name, style = [("量子ビット", None), ("[bold]", "bold red"), ("c", None)][row % 3]
            table.add_row(name, str(10 ** (row % 3)), "agrees", "", style=style)
        terminal.print_table(table)
        printed.append(capsys.readouterr().out.splitlines())
    assert printed[1][:5] == printed[0] and len(printed[1]) == 302
