"""The commands, and how their failures reach the user."""

import os
import sys
from typing import Any

import typer

from testbed.cli.flags import File, Json, experiment_from, with_settings

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="rich")
_LINK = ("Link", "Radio", "Simulated radio")


@app.callback(invoke_without_command=True)
def start(
    context: typer.Context, version: bool = typer.Option(False, "--version", help="Print the version.")
) -> None:
    """Compare MIMO detectors on a simulated, virtual, real or recorded radio."""
    if version:
        from importlib.metadata import version as installed

        print(installed("mimo-testbed"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        run(frames=2000, fading="rayleigh")


@app.command()
@with_settings(*_LINK, "Duration", "record", "overwrite")
def run(file: File = None, as_json: Json = False, **flags: Any) -> None:
    """Run a link and show live BER in the terminal."""
    from testbed.cli.link_view import show_link
    from testbed.experiments.link import run_link

    experiment = experiment_from(file, flags)
    show_link(lambda update, stop: run_link(experiment, on_update=update, stop=stop), as_json)


def main() -> None:
    """Exit with 2 for bad input and 1 for any other failure, with a message instead of a traceback."""
    # The matrices here are tiny. A BLAS thread pool would only take cores from capture and detection.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from testbed.cli.terminal import say, show_notices

    show_notices()
    try:
        app(prog_name="mimo-testbed")
    except Exception as error:
        if os.environ.get("MIMO_TESTBED_TRACEBACK"):
            raise
        from drivers.radio import RadioError

        message = str(error)
        if isinstance(error, OSError):
            message += ". Check the path, its permissions and the free space, then run the command again."
        elif not isinstance(error, ValueError | RadioError):
            message = f"Unexpected {error!r}. Set MIMO_TESTBED_TRACEBACK=1 to see where, and report it."
        say(f"Error: {message}", "red")
        sys.exit(2 if isinstance(error, ValueError) else 1)
