"""A link's results in the terminal, live and final."""

import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout, suppress

import typer
from rich.console import Group
from rich.live import Live
from rich.text import Text

from testbed.cli.flags import advice
from testbed.cli.terminal import (
    FAILURE,
    Table,
    err,
    fail_on,
    finding_text,
    out,
    print_json,
    say,
    say_findings,
    stop_on_signals,
)
from testbed.detection.constellations import modulation_text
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
    table = Table(f"Against {baseline}", "On the same symbols (95% interval)")
    for name, rate in compared.items():
        table.add_row(Text(name), versus_text(rate.versus))
    for name, rate in compared.items():
        if rate.coded:
            table.add_row(Text(f"{name}, decoded"), versus_text(rate.coded.versus))
    return [table]


def _rates_table(result: LinkResult) -> Table:
    weighted = result.settings["sampling"] == "importance"
    errors = ("Raw errors", "Weighted BER") if weighted else ("Errors", "BER")
    table = Table("Detector", right=("Bits", *errors, "95% interval", "FER"))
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


def _lines(result: LinkResult) -> Iterator[str]:
    """What stands under the tables: the signal, the radio and the method."""
    disturbed = f", {result.frames_disturbed:,} disturbed" if result.frames_disturbed else ""
    silent = f", {result.frames_silent:,} in silence" if result.frames_silent else ""
    multiplexed = result.settings.get("scheme", "multiplexing") == "multiplexing"
    condition = f"Condition number {number_text(result.condition_number)}   " if multiplexed else ""
    yield (
        f"Frames {result.frames_detected:,} detected, {result.frames_missed:,} missed{silent}{disturbed}   "
        f"Eb/N0 {number_text(result.ebn0_db, 'dB')}   SNR {number_text(result.snr_db, 'dB')}"
    )
    yield (
        f"EVM {number_text(result.evm_db, 'dB')}   "
        f"NMSE of the channel estimate {number_text(result.nmse_db, 'dB')}"
    )
    yield f"Carrier offset {offsets_text(result.cfo_hz)}   {condition}Clipping {result.clipping:.3%}"
    if result.budget:
        yield f"Error budget: {budget_text(result.budget)}"

    radio = []
    if result.tx_gain_db is not None:
        radio.append(f"Gain TX {result.tx_gain_db:g} dB, RX {result.rx_gain_db:g} dB")
    elif result.rx_gain_db is not None:
        radio.append(f"Gain RX {result.rx_gain_db:g} dB")
    if result.timing.air_time_share is not None:
        radio += [f"Air time captured {result.timing.air_time_share:.0%}", f"Reconnects {result.reconnects}"]
    if radio:
        yield "   ".join(radio)
    if result.path_loss_db is not None:
        yield f"Path loss about {result.path_loss_db:z.0f} dB, estimated from the level and the gains"

    units = sorted({rate.ber_ci_unit for rate in result.detectors.values() if rate.bits and rate.ber_ci_unit})
    if units:
        seen = result.independent_channels or 0
        channels = "one channel" if seen == 1 else f"about {seen:,} independent channels"
        # A cluster of the unit "channel" can span many channels, as where a walk's level changes slowly.
        clusters = " or ".join(units).replace("channel", "run of similar frames")
        yield f"The frames passed through {channels}. The intervals treat each {clusters} as independent."
    if result.frames_missed:
        with_missed = (
            f"{name} {number_text(rate.fer_with_missed, '', 3)}" for name, rate in result.detectors.items()
        )
        yield f"FER with the missed frames: {', '.join(with_missed)}"
    if choices_text(result.choices):
        yield f"Chosen by measurement: {choices_text(result.choices)}"


def render(result: LinkResult) -> Group:
    return Group(
        Text(_title(result), "bold"),
        _rates_table(result),
        *_coded_table(result),
        *_verdicts(result),
        *map(Text, _lines(result)),
        *(Text(advice.word(finding_text(finding)), "yellow") for finding in result.findings),
    )


def show_link(run: Callable[..., LinkResult], as_json: bool) -> None:
    """Call `run(on_update=, stop=)` under a live table, print what it returns, and exit accordingly."""
    due = 0.0

    def update(result: LinkResult) -> None:
        nonlocal due
        if err.is_terminal:
            with suppress(OSError):
                live.update(
                    Group(render(result), Text(advice.word(result.error or "Ctrl-C stops."), "dim")),
                    refresh=True,
                )
        elif time.monotonic() >= due:  # without a terminal, a line every two seconds
            due = time.monotonic() + 2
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
            result = run(on_update=update, stop=stop)
        finally:
            with suppress(OSError):
                live.stop()
    report(result)
    fail_on(result.error, stop.exit_status or FAILURE)
    raise typer.Exit(stop.exit_status)
