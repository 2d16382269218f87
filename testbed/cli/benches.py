"""The commands that work on a bench: `doctor`, `calibrate`, `survey`, `release` and `emulate`."""

import math

import numpy as np
import typer
from rich.text import Text

from calibration import Calibration
from calibration.procedure import CABLING
from drivers.ad936x.board import Ad936x
from drivers.errors import InputError
from testbed.bench.bench import Stopped
from testbed.bench.calibrating import run_calibration
from testbed.bench.calibration_file import to_dict
from testbed.bench.survey import RESOLUTION_HZ, Survey, files_of, run_survey
from testbed.cli.flags import advice
from testbed.cli.terminal import (
    FAILURE,
    Table,
    finding_text,
    out,
    print_json,
    progress_bar,
    say,
    say_findings,
    stop_on_signals,
)
from testbed.doctor.checks import Check, examine
from testbed.settings.experiment import Experiment
from testbed.settings.spelling import flag

_STYLES = {"ok": "green", "note": "yellow", "fail": "bold red"}
_IMPAIRMENTS = {
    "tx_image_dbc": "image (dBc)",
    "tx_leakage_dbc": "LO leakage (dBc)",
    "rx_image_dbc": "image (dBc)",
    "rx_dc_dbfs": "DC (dBFS)",
}


def show_checks(experiment: Experiment, scan: bool, as_json: bool) -> None:
    checks: list[Check] = []

    def report(healthy: bool) -> None:
        if as_json:
            print_json(_report(checks, healthy))

    with stop_on_signals(as_json, report) as stop:
        stop.so_far = lambda: False
        for check in examine(experiment, scan, stop):
            checks.append(check)
            if not as_json:
                status = f"{check.status:5}", _STYLES[check.status]
                detail = finding_text(check.finding) if check.finding else check.detail
                out.print(
                    Text.assemble(status, (f"{check.check:16} ", "bold"), advice.word(detail)),
                    soft_wrap=True,
                )
    healthy = all(check.status != "fail" for check in checks) and not stop.is_set()
    report(healthy)
    raise typer.Exit(stop.exit_status or (0 if healthy else FAILURE))


def _report(checks: list[Check], healthy: bool) -> dict[str, object]:
    return {
        "ok": healthy,
        "checks": [{"check": c.check, "status": c.status, "detail": c.detail} for c in checks],
        "path_loss_db": next((c.path_loss_db for c in checks if c.path_loss_db is not None), None),
        "findings": [c.finding.to_dict() for c in checks if c.finding],
    }


def _impairments_table(calibration: Calibration) -> Table:
    table = Table("Impairment", "Before", "After")
    for key, name in _IMPAIRMENTS.items():
        for n, sizes in enumerate(zip(calibration.before[key], calibration.after[key], strict=True)):
            table.add_row(f"{key[:2].upper()}{n + 1} {name}", *(f"{size:.1f}" for size in sizes))
    return table


def _paths_table(calibration: Calibration) -> Table:
    paths = Table("Path", "Gain (dB)", "Phase (deg)", "Delay (samples)", "Noise (dBFS)")
    strongest = np.abs(calibration.channel).max()
    for rx, tx in np.argwhere(calibration.connected):
        gain = calibration.channel[rx, tx] / strongest
        figures = (
            f"{20 * np.log10(abs(gain)):z.2f}",
            f"{np.angle(gain, deg=True):z.1f}",
            f"{calibration.delays[rx, tx]:z.3f}",
        )
        paths.add_row(f"TX{tx + 1} to RX{rx + 1}", *figures, f"{calibration.noise_dbfs[rx]:.1f}")
    return paths


def _print_calibration(calibration: Calibration) -> None:
    out.print(_impairments_table(calibration), _paths_table(calibration))
    for board, ppm, hertz in zip(
        calibration.boards, calibration.clock_ppm, calibration.xo_correction_hz, strict=True
    ):
        remedy = (
            f" xo_correction = {hertz} on that board would remove the offset."
            if hertz != round(board.reference_hz)
            else ""
        )
        out.print(
            f"The transmitter's clock is {ppm:+z.3f} ppm from that of {board.uri}.{remedy}", soft_wrap=True
        )
    if calibration.precoder() is None:
        out.print(
            "With injected fading, the bench's channel will not be inverted: it is too ill-conditioned."
        )
    else:
        out.print("With injected fading, the bench's channel will be inverted before transmission.")


def show_calibration(experiment: Experiment, as_json: bool) -> None:
    path = experiment.out or "calibration.json"
    say(CABLING)
    with stop_on_signals(as_json) as stop, progress_bar("Calibration") as progress:
        try:
            calibration = run_calibration(experiment, out=path, on_progress=progress, stop=stop)
        except Stopped:
            say("Stopped. Nothing was written.", "yellow")
            raise typer.Exit(stop.interrupted_status) from None
    if as_json:
        print_json(to_dict(calibration))
    else:
        _print_calibration(calibration)
    say(f"Written to {path}. Apply it with: mimo-testbed run --calibration {path}")


def _print_survey(survey: Survey, radio: str) -> None:
    table = Table(right=("MHz", "Mean (dB)", "Peak (dB)", "Busy"))
    table.add_column("")
    bins_per_row = math.ceil(len(survey.occupancy) / 28)  # so many rows fit a terminal
    for first in range(0, len(survey.occupancy), bins_per_row):
        part = slice(first, first + bins_per_row)
        low = survey.frequencies_hz[first] - RESOLUTION_HZ / 2
        high = survey.frequencies_hz[part][-1] + RESOLUTION_HZ / 2
        busy = max(survey.occupancy[part])
        mark = " <- quietest" if low <= survey.quietest_hz < high else ""
        table.add_row(
            f"{low / 1e6:.2f} to {high / 1e6:.2f}",
            *(f"{max(levels[part]) - survey.floor_db:z.0f}" for levels in (survey.level_db, survey.peak_db)),
            f"{busy:.0%}",
            Text("#" * math.ceil(busy * 25), "yellow") + Text(mark, "green"),
        )
    out.print(
        Text(f"On {radio}: levels over the noise floor of {survey.floor_db:.0f} dBFS in 250 kHz", "bold"),
        table,
    )
    out.print(
        f"The quietest carrier for {survey.sample_rate_hz / 1e6:g} MS/s is {survey.quietest_hz / 1e6:g} MHz, "
        f"busy {survey.quietest_occupancy:.0%} of the time. "
        f"Use: mimo-testbed run --frequency {survey.quietest_hz / 1e6:g}M",
        soft_wrap=True,
    )


def show_survey(experiment: Experiment, as_json: bool) -> None:
    with stop_on_signals(as_json) as stop, progress_bar("Survey") as progress:
        try:
            survey = run_survey(experiment, on_progress=progress, stop=stop)
        except Stopped:
            say("Stopped before one pass over the band was complete.", "yellow")
            raise typer.Exit(stop.interrupted_status) from None
    if as_json:
        print_json(survey.to_dict())
    else:
        _print_survey(survey, "the simulated radio" if experiment.simulated else ", ".join(experiment.uris))
    say_findings(survey.findings)
    if experiment.out:
        say(f"Written: {', '.join(map(str, files_of(experiment.out)))}")
    elif not as_json:
        say("--out FOLDER also writes a figure, CSV and JSON.", "dim")


def show_release(experiment: Experiment, as_json: bool) -> None:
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
