"""A file transfer in the terminal."""

from pathlib import Path

import typer

from testbed.cli.terminal import out, print_json, progress_bar, say, stop_on_signals
from testbed.link.transfer import send_file
from testbed.settings.experiment import Experiment


def show_transfer(file: Path, experiment: Experiment, as_json: bool) -> None:
    with stop_on_signals() as stop, progress_bar("Sending") as progress:
        done = send_file(file, experiment, on_progress=progress, stop=stop)
    if as_json:
        print_json(done.to_dict())
    elif done.sha256:
        out.print(
            f"{experiment.out}: {done.size:,} bytes arrived, and their SHA-256 matches.\n"
            f"Its {done.packets:,} packets took {done.packets_sent:,} transmissions. Goodput: "
            f"{done.goodput_bps / 1e6:.3g} Mb/s, or {done.air_goodput_bps / 1e6:.3g} Mb/s while on the air.",
            soft_wrap=True,
        )
    for warning in done.link.warnings:
        say(warning, "yellow")
    if done.error:
        say(f"Error: {done.error} Nothing was written.", "red")
        raise typer.Exit(128 + stop.signal_number if stop.signal_number else 1)
