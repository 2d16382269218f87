"""A calibration in the terminal."""

import numpy as np
import typer

from calibration import Calibration
from calibration.procedure import CABLING
from testbed.bench.bench import Stopped
from testbed.bench.calibrating import run_calibration
from testbed.bench.calibration_file import to_dict
from testbed.cli.table import Table
from testbed.cli.terminal import out, print_json, progress_bar, say, stop_on_signals
from testbed.settings.experiment import Experiment

_IMPAIRMENTS = {
    "tx_image_dbc": "image (dBc)",
    "tx_leakage_dbc": "LO leakage (dBc)",
    "rx_image_dbc": "image (dBc)",
    "rx_dc_dbfs": "DC (dBFS)",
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


def _print(calibration: Calibration) -> None:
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
        _print(calibration)
    say(f"Written to {path}. Apply it with: mimo-testbed run --calibration {path}")
