"""The commands for one end of a link."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.cli.flags import File, Json, experiment_from, with_settings

if TYPE_CHECKING:
    from testbed.results.link import LinkResult
    from testbed.settings.experiment import Experiment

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
    show_run(_station(file, flags, "transmit"), as_json)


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
    show_run(_station(file, flags, "receive"), as_json)


def _station(file: Path | None, flags: dict[str, Any], role: str) -> "Experiment":
    return experiment_from(file, flags | {"role": role})


def show_run(experiment: "Experiment", as_json: bool) -> None:
    """Run a link in the experiment's role."""
    from testbed.cli.link_view import show_link
    from testbed.link.loop import run_link

    if experiment.role == "transmit":
        _show_transmitter(experiment, as_json)
    else:
        show_link(lambda update, stop: run_link(experiment, on_update=update, stop=stop), as_json)


def _show_transmitter(experiment: "Experiment", as_json: bool) -> None:
    from testbed.cli.terminal import exit_after_link, print_json, say, say_findings, stop_on_signals
    from testbed.link.loop import run_link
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
    exit_after_link(stop, result.error)
