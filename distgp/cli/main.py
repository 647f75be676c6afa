"""The ``distgp`` command. Its modules import the library late, so that help is quick."""

import sys
from typing import Annotated

import typer

from distgp import __version__
from distgp.cli import emulate, job, learn
from distgp.cli.console import say
from distgp.cli.demo import demo
from distgp.cli.kernels import compile_kernels
from distgp.cli.match import match
from distgp.cli.signals import run_until_stopped
from distgp.errors import ClusterError, DistGPError, WriteError, storage_errors

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    demo,
    emulate.fit,
    emulate.predict,
    emulate.validate,
    learn.calibrate,
    match,
    learn.propose,
    learn.sensitivity,
    emulate.info,
    job.run,
):
    app.command()(_command)
app.command("compile")(compile_kernels)


def _version(requested: bool) -> None:
    if requested:
        print(f"distgp {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Emulate large simulation ensembles with Gaussian processes."""


def run(arguments: list[str] | None = None) -> int:
    """The exit status: 2 for the user's mistake, 1 for a failure, 0 otherwise."""
    try:
        with storage_errors():
            app(arguments, prog_name="distgp")
    except DistGPError as error:
        say(f"Error: {error}")
        return 1 if isinstance(error, WriteError | ClusterError) else 2
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def main() -> None:
    sys.exit(run_until_stopped(run))
