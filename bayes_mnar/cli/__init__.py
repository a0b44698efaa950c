"""The command `bayes-mnar`: its Typer application, and `main`, which runs it."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from bayes_mnar.cli.commands import COMMANDS
from bayes_mnar.cli.help_page import GroupedHelp
from bayes_mnar.cli.options import expand_groups
from bayes_mnar.cli.output import flush_warnings, hold_warning, reword
from bayes_mnar.errors import MnarError, MnarWarning
from bayes_mnar.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for name, command in COMMANDS.items():
    app.command(name, cls=GroupedHelp)(expand_groups(command))


def _show_version(*, value: bool) -> None:
    """Print the version and exit, if the flag --version is set."""
    if value:
        print(f"bayes-mnar {__version__}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    *,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Choose whom to follow up among missing outcomes, and test for MNAR."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and print its warnings last. Bad input gives a message and exit status 2."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The package runs threads of its own.
    # Collecting garbage among the libraries' objects takes a tenth of a short run, and of its exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A console's code page may lack a column's letters.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", MnarWarning)
        warnings.showwarning = hold_warning
        try:
            app(args=arguments, prog_name="bayes-mnar")
        except MnarError as error:
            flush_warnings()
            print(f"Error: {reword(str(error))}", file=sys.stderr)
            raise SystemExit(2) from None
        finally:
            flush_warnings()
