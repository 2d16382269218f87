"""A file transfer in the terminal."""

from functools import partial
from pathlib import Path

import typer

from testbed.cli.terminal import FAILURE, out, print_json, progress_bar, say, say_findings, stop_on_signals
from testbed.link.transfer import Transfer, send_file
from testbed.settings.experiment import Experiment


def show_transfer(file: Path, experiment: Experiment, as_json: bool) -> None:
    report = partial(_report, experiment, as_json)
    with stop_on_signals(as_json, report) as stop, progress_bar("Sending") as progress:
        transfer = send_file(file, experiment, on_progress=progress, stop=stop)
    report(transfer)
    if transfer.error:
        raise typer.Exit(stop.interrupted_status if stop.signal_number else FAILURE)


def _report(experiment: Experiment, as_json: bool, transfer: Transfer) -> None:
    if as_json:
        print_json(transfer.to_dict())
    elif transfer.sha256:
        out.print(
            f"{experiment.out}: {transfer.size:,} bytes arrived, and their SHA-256 matches.\n"
            f"Its {transfer.packets:,} packets took {transfer.packets_sent:,} transmissions. Goodput: "
            f"{transfer.goodput_bps / 1e6:.3g} Mb/s, or {transfer.air_goodput_bps / 1e6:.3g} Mb/s while on "
            "the air.",
            soft_wrap=True,
        )
    say_findings(transfer.link.findings)
    if transfer.error:
        say(f"Error: {transfer.error} Nothing was written.", "red")
