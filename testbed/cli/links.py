"""The commands that run a link: live, as one station, from a recording or for a file, and the export.

`app` imports this module for `--help`, so each function imports what needs NumPy.
"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from testbed.cli.flags import File, Json, experiment_from, with_settings
from testbed.cli.terminal import (
    FAILURE,
    fail_on,
    out,
    print_json,
    progress_bar,
    say,
    say_findings,
    stop_on_signals,
)

if TYPE_CHECKING:
    from testbed import Experiment, LinkResult, Transfer

_RECEIVER_SETTINGS = (
    "detectors",
    "baseline",
    "scale",
    "estimator",
    "pilots",
    "receiver",
    "llr_rate",
    "iterations",
    "rx_gain",
)


@with_settings("Link", "Radio", "ebn0", "seconds", without=("role", "band", *_RECEIVER_SETTINGS))
def transmit(file: File = None, as_json: Json = False, **flags: Any) -> None:
    """Transmit frames in a loop for other stations, until Ctrl-C. The default --tx-gain is -30 dB."""
    show_run(experiment_from(file, flags | {"role": "transmit"}), as_json)


@with_settings(
    "Link",
    "Radio",
    "ebn0",
    "Duration",
    "record",
    "history",
    "overwrite",
    without=("role", "band", "tx_radio"),
)
def receive(file: File = None, as_json: Json = False, **flags: Any) -> None:
    """Measure another station's frames, with the transmitter off."""
    show_run(experiment_from(file, flags | {"role": "receive"}), as_json)


def show_run(experiment: "Experiment", as_json: bool) -> None:
    """Run a link in the experiment's role."""
    from testbed import run_link
    from testbed.cli.link_tables import show_link

    if experiment.role == "transmit":
        _show_transmitter(experiment, as_json)
    else:
        show_link(partial(run_link, experiment), as_json)


def _show_transmitter(experiment: "Experiment", as_json: bool) -> None:
    from testbed import run_link
    from testbed.link.stations.transmitter import announcement, on_the_air

    announced = False

    def announce(result: "LinkResult") -> None:
        nonlocal announced
        if announced:
            return
        announced = True
        if as_json:
            say(announcement(result))
        else:
            say(on_the_air(result))
            print(result.receive_command, flush=True)
        say_findings(result.findings)
        say("Ctrl-C stops.", "dim")

    with stop_on_signals(as_json) as stop:
        result = run_link(experiment, on_update=announce, stop=stop)
    if as_json:
        print_json(result.to_dict())
    say(f"Sent {result.frames_sent:,} different frames in {result.timing.seconds:.0f} s.")
    fail_on(result.error, stop.exit_status or FAILURE)
    raise typer.Exit(stop.exit_status)


def show_replay(files: list[Path], datatype: str | None, flags: dict[str, Any], as_json: bool) -> None:
    """`files` are those of one recording, and at most one experiment file."""
    from testbed import InputError, iter_frames, replay
    from testbed.cli.link_tables import show_link
    from testbed.link.frames import save_frames
    from testbed.settings.readers import of_any_radio

    experiment_files = [path for path in files if path.suffix.lower() == ".toml"]
    paths = [path for path in files if path not in experiment_files]
    if len(experiment_files) > 1 or not paths:
        raise InputError("Name a recording, and one experiment file at most.")
    experiment = experiment_from(experiment_files[0] if experiment_files else None, of_any_radio(flags))
    if flags.get("out"):  # only the flag: in an experiment file, `out` is a sweep's folder
        frames = iter_frames(paths, experiment, datatype=datatype)
        save_frames(frames, Path(str(experiment.out)), experiment.reading(*paths))
    show_link(partial(replay, paths, experiment, datatype=datatype), as_json)


def show_transfer(file: Path, experiment: "Experiment", as_json: bool) -> None:
    from testbed import send_file

    def report(transfer: "Transfer") -> None:
        if as_json:
            print_json(transfer.to_dict())
        elif transfer.sha256:
            out.print(
                f"{experiment.out}: {transfer.size:,} bytes arrived, and their SHA-256 matches.\n"
                f"Its {transfer.packets:,} packets took {transfer.packets_sent:,} transmissions. Goodput: "
                f"{transfer.goodput_bps / 1e6:.3g} Mb/s, or {transfer.air_goodput_bps / 1e6:.3g} Mb/s while "
                "on the air.",
                soft_wrap=True,
            )
        say_findings(transfer.link.findings)
        if transfer.error:
            status = stop.interrupted_status if stop.signal_number else FAILURE
            fail_on(f"{transfer.error} Nothing was written.", status)

    with stop_on_signals(as_json, report) as stop, progress_bar("Sending") as progress:
        transfer = send_file(file, experiment, on_progress=progress, stop=stop)
    report(transfer)


def show_export(experiment: "Experiment", per_antenna: bool, as_json: bool) -> None:
    from drivers.files.storage import file_path
    from testbed.link.recording import export_waveform, pyadi_scale

    target = file_path(experiment.out or "waveform")
    written = [str(path) for path in export_waveform(experiment, target, per_antenna)]
    scale = pyadi_scale(written[0])
    if as_json:
        print_json({"files": written, "pyadi_scale": scale})
    else:
        print(*written, sep="\n")
    if scale == 1:
        say(
            "Full scale is 32768, as pyadi's tx() expects. The sigmf library rescales full scale to 1, so "
            "if you read the file with sigmf, multiply by 32767."
        )
    else:
        say("Full scale is 1. Multiply by 32767 for pyadi's tx(), which would round these samples to zero.")
