"""Releasing boards, and serving virtual boards, in the terminal."""

import typer

from drivers.errors import InputError
from testbed.cli.terminal import print_json, say, stop_on_signals
from testbed.settings.captions import flag
from testbed.settings.experiment import Experiment


def show_release(experiment: Experiment, as_json: bool) -> None:
    from drivers.ad936x.board import Ad936x

    if experiment.origin != "board":
        raise InputError("Name the boards with `radio`. Only AD936x boards need to be released.")
    for uri in experiment.uris:
        Ad936x(uri).hand_back()
        say(
            f"{uri} is ready for other programs. Its TX LO is on, and its TX gain is at -89.75 dB until "
            "they raise it."
        )
    if as_json:
        print_json({"released": list(experiment.uris)})


def show_emulation(
    experiment: Experiment, models: list[str], port: int, ppms: list[str], faults: list[str], as_json: bool
) -> None:
    from testbed.bench.emulation import Emulation

    with stop_on_signals() as stop, Emulation(experiment, models, port, ppms, faults) as boards:
        if as_json:
            print_json({"uris": boards.uris}, indent=None)
        else:
            print(*boards.uris, sep="\n", flush=True)
        radios = " ".join(f"{flag('radio')} {uri}" for uri in boards.uris)
        say(f"Serving. Try: mimo-testbed run {radios}   Ctrl-C stops.", "dim")
        boards.serve(stop)
    raise typer.Exit(stop.exit_status)
