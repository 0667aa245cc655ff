"""qspin init"""

from pathlib import Path

import click

from qspin_cli.cli.files import check_replaceable, write_file
from qspin_cli.cli.terminal import say
from qspin_cli.spec.problems import InputError, suggest
from qspin_cli.spec.templates import TEMPLATES, template


@click.command("init", short_help="Write a commented case file to start from.")
@click.argument(
    "name", shell_complete=lambda ctx, param, text: [n for n in TEMPLATES if n.startswith(text)]
)
@click.option("--force", is_flag=True, help="Replace a file of that name.")
def command(name: str, force: bool) -> None:
    """Write NAME.yaml into the current folder.

    \b
    case1   a modulated level          case3   white noise
    case2   two tones                  case4   noise under a Gaussian pulse
    cases   all the figures of the paper

    \b
    Example:
      qspin init case2
    """
    name = name.removesuffix(".yaml")
    if name not in TEMPLATES:
        raise InputError(
            f"there is no example called {name!r}; {suggest(name, TEMPLATES, 'examples')}"
        )
    path, content = Path(f"{name}.yaml"), template(name).encode()
    check_replaceable(path, force, is_ours=content.__eq__)
    write_file(path, [content])
    say(f"Wrote {path}. Run it with: qspin solve {path}")
