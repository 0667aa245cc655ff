"""The `qspin` command."""

import atexit
import gc
import sys

import click

from qspin_cli.cli import cases, failures, fit, gate, heff, merge, optimize, results, solve, terms
from qspin_cli.engine import kernels
from qspin_cli.report import terminal
from qspin_cli.running.signals import Stopped, stopping_on_signals
from qspin_cli.threads import one_thread
from qspin_cli.version import VERSION


class _Commands(click.Group):
    """Lists the commands in the order of use, and turns their failures into messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> None:
        with one_thread(), stopping_on_signals():
            try:
                super().invoke(ctx)
                sys.stdout.flush()
            except (click.ClickException, click.Abort, click.exceptions.Exit):
                raise
            except (Exception, Stopped) as error:
                ctx.exit(failures.report(error))


def _show_version(ctx: click.Context, option: click.Parameter, asked: bool) -> None:
    if asked and not ctx.resilient_parsing:
        try:
            click.echo(f"qspin, version {VERSION}\nkernel: {kernels.chosen()}")
        except kernels.UnknownKernel as error:
            ctx.exit(failures.report(error))
        ctx.exit()


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the kernel, and exit.",
)
def qspin() -> None:
    """Exact, fast propagators and resonance scans for driven two-level systems.

    \b
    Example:
      qspin init --list
      qspin init case2
      qspin solve case2.yaml
      qspin scan --omega0 0.2:1.2:500

    Exit status: 0 done; 1 the run failed or the ODE check disagrees; 2 bad input.
    """


for _command in (
    *(cases.init, solve.solve, solve.scan, optimize.command, fit.command, cases.check),
    *(results.show, results.plot, results.export, merge.command),
    *(terms.command, heff.command, gate.command),
):
    qspin.add_command(_command)


def main() -> None:
    # Searching all that was imported for cycles, at the exit, takes a tenth of a short run.
    atexit.register(gc.freeze)
    terminal.prepare_streams()
    qspin(prog_name="qspin")
