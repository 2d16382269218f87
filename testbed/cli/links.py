"""A link's results in the terminal, live and final.

A replay in the terminal.

The commands for one end of a link.

A file transfer in the terminal.

A waveform export in the terminal.
"""

import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Group
from rich.live import Live
from rich.text import Text

from drivers.errors import InputError
from drivers.files.storage import file_path
from testbed.cli.flags import File, Json, advice, experiment_from, with_settings
from testbed.cli.terminal import (
    FAILURE,
    Stop,
    Table,
    err,
    exit_after_link,
    finding_text,
    out,
    print_json,
    progress_bar,
    say,
    say_findings,
    stop_on_signals,
)
from testbed.detection.constellations import modulation_text
from testbed.link.frames import iter_frames, save_frames
from testbed.link.loop import replay
from testbed.link.recording import export_waveform, pyadi_scale
from testbed.link.transfer import Transfer, send_file
from testbed.results.link import LinkResult
from testbed.results.tables import (
    ber_text,
    budget_text,
    choices_text,
    interval_text,
    number_text,
    offsets_text,
    versus_text,
)
from testbed.scoring.statistics import ErrorRate
from testbed.settings.captions import method_text, size_text
from testbed.settings.experiment import Experiment
from testbed.settings.readers import of_any_radio

if TYPE_CHECKING:
    from testbed.results.link import LinkResult
    from testbed.settings.experiment import Experiment


#: Without a terminal, the live table is replaced by a line at this interval.
_LOG_EVERY_S = 2.0


def _cells(rate: ErrorRate) -> tuple[str, ...]:
    return (
        f"{rate.bits:,}",
        f"{rate.bit_errors:,}",
        ber_text(rate),
        interval_text(rate),
        number_text(rate.fer, "", 3),
    )


def _coded_table(result: LinkResult) -> list[Table]:
    table = Table("Decoded", "BER", "BLER", "95% interval", "Goodput", "LLR rate")
    for name, rate in result.detectors.items():
        cells = ["-"] * 4
        coded = rate.coded
        if coded:
            cells = [
                ber_text(coded.of_bits, brief=True),
                ber_text(coded.of_blocks, brief=True),
                interval_text(coded.of_blocks),
                number_text((coded.goodput_bps or 0) / 1e6, "Mb/s", 2),
            ]
        if rate.llr_rate is not None:
            table.add_row(Text(name), *cells, f"{rate.llr_rate:.3f}")
    return [table] if table.row_count else []


def _verdicts(result: LinkResult) -> list[Table]:
    compared = {name: rate for name, rate in result.detectors.items() if rate.versus and rate.bits}
    if not compared:
        return []
    baseline = next(rate.versus.baseline for rate in compared.values() if rate.versus)
    table = Table()
    table.add_column(Text(f"Against {baseline}"))
    table.add_column("On the same symbols (95% interval)")
    for name, rate in compared.items():
        table.add_row(Text(name), versus_text(rate.versus))
    for name, rate in compared.items():
        if rate.coded:
            table.add_row(Text(f"{name}, decoded"), versus_text(rate.coded.versus))
    return [table]


def _rates_table(result: LinkResult) -> Table:
    table = Table()
    table.add_column("Detector")
    weighted = result.settings["sampling"] == "importance"
    for title in (
        "Bits",
        "Raw errors" if weighted else "Errors",
        "Weighted BER" if weighted else "BER",
        "95% interval",
        "FER",
    ):
        table.add_column(title, justify="right")
    for name, rate in result.detectors.items():
        table.add_row(Text(name), *_cells(rate))
    for name, rate in (result.undisturbed or {}).items():
        table.add_row(Text(f"{name}, undisturbed"), *_cells(rate), style="dim")
    return table


def _title(result: LinkResult) -> str:
    settings = result.settings
    uris = settings.get("radio", ["sim"])
    if result.recording:
        source = f"the recording {result.recording}"
    else:
        source = "simulated radio" if uris[0] == "sim" else ", ".join(uris)
    fading = ", injected Rayleigh fading" if settings["fading"] == "rayleigh" else ""
    return (
        f"{size_text(settings, result.n_rx)} {modulation_text(settings['modulation'])}, "
        f"{settings['waveform']}{fading}{method_text(settings)}, on {source}"
    )


def _signal_lines(result: LinkResult) -> list[str]:
    disturbed = f", {result.frames_disturbed:,} disturbed" if result.frames_disturbed else ""
    silent = f", {result.frames_silent:,} in silence" if result.frames_silent else ""
    multiplexed = result.settings.get("scheme", "multiplexing") == "multiplexing"
    condition = f"Condition number {number_text(result.condition_number)}   " if multiplexed else ""
    lines = [
        f"Frames {result.frames_detected:,} detected, {result.frames_missed:,} missed{silent}{disturbed}   "
        f"Eb/N0 {number_text(result.ebn0_db, 'dB')}   SNR {number_text(result.snr_db, 'dB')}",
        f"EVM {number_text(result.evm_db, 'dB')}   "
        f"NMSE of the channel estimate {number_text(result.nmse_db, 'dB')}",
        f"Carrier offset {offsets_text(result.cfo_hz)}   {condition}Clipping {result.clipping:.3%}",
    ]
    if result.budget:
        lines.append(f"Error budget: {budget_text(result.budget)}")
    return lines


def _radio_lines(result: LinkResult) -> list[str]:
    lines, radio_facts = [], []
    if result.tx_gain_db is not None:
        radio_facts.append(f"Gain TX {result.tx_gain_db:g} dB, RX {result.rx_gain_db:g} dB")
    elif result.rx_gain_db is not None:
        radio_facts.append(f"Gain RX {result.rx_gain_db:g} dB")
    share = result.timing.air_time_share
    if share is not None:
        radio_facts += [f"Air time captured {share:.0%}", f"Reconnects {result.reconnects}"]
    if radio_facts:
        lines.append("   ".join(radio_facts))
    if result.path_loss_db is not None:
        lines.append(f"Path loss about {result.path_loss_db:z.0f} dB, estimated from the level and the gains")
    return lines


def _method_lines(result: LinkResult) -> list[str]:
    lines = []
    units = sorted({rate.ber_ci_unit for rate in result.detectors.values() if rate.bits and rate.ber_ci_unit})
    if units:
        seen = result.independent_channels or 0
        channels = "one channel" if seen == 1 else f"about {seen:,} independent channels"
        lines.append(
            f"The frames passed through {channels}. The intervals treat each {' or '.join(units)} as "
            "independent."
        )
    if result.frames_missed:
        with_missed = (
            f"{name} {number_text(rate.fer_with_missed, '', 3)}" for name, rate in result.detectors.items()
        )
        lines.append(f"FER with the missed frames: {', '.join(with_missed)}")
    if choices_text(result.choices):
        lines.append(f"Chosen by measurement: {choices_text(result.choices)}")
    return lines


def render(result: LinkResult) -> Group:
    lines = [*_signal_lines(result), *_radio_lines(result), *_method_lines(result)]
    return Group(
        Text(_title(result), "bold"),
        _rates_table(result),
        *_coded_table(result),
        *_verdicts(result),
        *map(Text, lines),
        *(Text(advice.word(finding_text(finding)), "yellow") for finding in result.findings),
    )


def show_link(run: Callable[[Callable[[LinkResult], None], Stop], LinkResult], as_json: bool) -> None:
    """Call `run(on_update, stop)` under a live table, print what it returns, and exit accordingly."""
    due = 0.0

    def update(result: LinkResult) -> None:
        nonlocal due
        if err.is_terminal:
            with suppress(OSError):
                live.update(
                    Group(render(result), Text(advice.word(result.error or "Ctrl-C stops."), "dim")),
                    refresh=True,
                )
        elif time.monotonic() >= due:
            due = time.monotonic() + _LOG_EVERY_S
            rates = "  ".join(f"{name} {ber_text(rate)}" for name, rate in result.detectors.items())
            say(f"{result.frames_detected} frames, {result.frames_missed} missed  {rates}")

    def report(result: LinkResult) -> None:
        if as_json:
            print_json(result.to_dict())
            say_findings(result.findings)
        else:
            out.print(render(result))

    live = Live(console=err, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False)
    # A plug-in's print() must not spoil the JSON.
    with stop_on_signals(as_json, report) as stop, redirect_stdout(err.file):
        if err.is_terminal:
            live.start()
        try:
            result = run(update, stop)
        finally:
            with suppress(OSError):
                live.stop()
    report(result)
    exit_after_link(stop, result.error)


def show_replay(files: list[Path], datatype: str | None, flags: dict[str, Any], as_json: bool) -> None:
    """`files` are those of one recording, and at most one experiment file."""
    experiment_files = [path for path in files if path.suffix.lower() == ".toml"]
    paths = [path for path in files if path not in experiment_files]
    if len(experiment_files) > 1 or not paths:
        raise InputError("Name a recording, and one experiment file at most.")
    experiment = experiment_from(experiment_files[0] if experiment_files else None, of_any_radio(flags))
    if flags.get("out"):  # only the flag: in an experiment file, `out` is a sweep's folder
        frames = iter_frames(paths, experiment, datatype=datatype)
        save_frames(frames, Path(str(experiment.out)), experiment.reading(*paths))
    show_link(
        lambda update, stop: replay(paths, experiment, datatype=datatype, on_update=update, stop=stop),
        as_json,
    )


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


def show_export(experiment: Experiment, per_antenna: bool, as_json: bool) -> None:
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
