"""The `jaxinv` command and its list of subcommands."""

import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import jaxinv
from jaxinv._cli.cache import keeping_programs
from jaxinv._cli.example import example
from jaxinv._cli.optima import explain, order_level, sensitivity, solve, vendors
from jaxinv._cli.ordering import order
from jaxinv._cli.output import reporting_errors
from jaxinv._cli.planning import plan
from jaxinv._cli.rules import compare, simulate, tune
from jaxinv._cli.study import study

COMMANDS: list[Callable[..., None]] = [
    example,
    solve,
    explain,
    sensitivity,
    compare,
    study,
    tune,
    simulate,
    plan,
    order,
    vendors,
    order_level,
]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Help texts mention TOML tables, which look like markup.
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in COMMANDS:
    app.command()(reporting_errors(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxinv {jaxinv.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """How much to order from which supplier.

    Start with: jaxinv example dual-sourcing | jaxinv solve -
    """


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A supplier's name may not fit the terminal's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    with keeping_programs():
        app(prog_name="jaxinv")
