"""The commands and their options. Each command imports its view, which does the work, when it runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli.flags import SWITCH, Command, File, Group, Json, experiment_from, with_settings
from testbed.cli.links import receive, show_run, transmit

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="rich", cls=Group)
_LINK = ("Link", "Radio", "Simulated radio")
#: The length of the demonstration in the terminal, which runs if there is no command and no display.
_DEMO_FRAMES = 2000
#: libiio's default port. Further virtual boards take the ports that follow the first.
_IIOD_PORT, _HIGHEST_FIRST_PORT = 30431, 65532


@app.callback(invoke_without_command=True)
def start(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", metavar=SWITCH, help="Print the version."),
) -> None:
    """Compare MIMO detectors on a simulated, virtual, real or recorded radio."""
    if version:
        from importlib.metadata import version as installed

        print(installed("mimo-testbed"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        from testbed.doctor.display import has_display

        if has_display():
            gui()
        else:
            run(frames=_DEMO_FRAMES, fading="rayleigh")


@app.command(cls=Command)
@with_settings(*_LINK, "Duration", "normalise", "record", "history", "overwrite")
def run(file: File = None, as_json: Json = False, **flags: Any) -> None:
    """Transmit and receive, and show live BER. For one end of a link, see 'transmit' and 'receive'."""
    show_run(experiment_from(file, flags), as_json)


app.command(cls=Command)(transmit)
app.command(cls=Command)(receive)


@app.command(cls=Command)
@with_settings(*_LINK, "Duration", "normalise", "record", "overwrite")
def gui(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE.toml]", help="An experiment file, or a recording.")
    ] = None,
    recording: Annotated[
        str | None, typer.Option(metavar="PATH", help="Play this recording instead of a radio.")
    ] = None,
    scene: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Open with a scene: paper, how-it-works, four-receivers, bad-channel, wifi, echoes, "
            "alamouti or picture. Other options override its settings.",
        ),
    ] = None,
    screenshot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Save a screenshot after --seconds, and exit.")
    ] = None,
    theme: Annotated[str, typer.Option(metavar="NAME", help="dark or light.")] = "dark",
    size: Annotated[
        str | None, typer.Option(metavar="WxH", help="The window's size, such as 1366x768.")
    ] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Run a link in a window, with constellations and live BER."""
    from testbed.cli.window import show_window

    if file and file.suffix.lower() != ".toml":
        file, recording = None, str(file)
    show_window(experiment_from(file, flags), recording, theme, size, screenshot, as_json, scene)


@app.command(cls=Command)
@with_settings(
    "Link",
    "frames",
    "frequency",
    "sample_rate",
    "n_rx",
    "ebn0",
    "variable",
    "calibration",
    "workers",
    "history",
    "out",
    "overwrite",
)
def replay(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDING... [FILE.toml]",
            help="A recording, or one file for each antenna. A capture from another tool also needs the "
            "experiment file.",
        ),
    ],
    datatype: Annotated[
        str | None, typer.Option(metavar="TYPE", help="The sample format of raw files, such as cf32 or ci16.")
    ] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Run the receiver on a recording, with any detectors. --out saves its frames as .npz or .mat."""
    from testbed.cli.links import show_replay

    show_replay(files, datatype, flags, as_json)


@app.command(cls=Command)
@with_settings(
    "Link",
    "frequency",
    "sample_rate",
    "n_rx",
    "ebn0",
    "out",
    "overwrite",
    without=("detectors", "baseline", "scale", "estimator", "pilots", "receiver", "iterations"),
)
def export(
    file: File = None,
    per_antenna: Annotated[
        bool, typer.Option("--per-antenna", metavar=SWITCH, help="Write one file for each transmitter.")
    ] = False,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Write the TX waveform as SigMF, .npy, .cf32 or .ci16, for another tool to play in a loop."""
    from testbed.cli.links import show_export

    show_export(experiment_from(file, flags), per_antenna, as_json)


@app.command(cls=Command)
@with_settings("Radio", "Simulated radio", "seed", "out", "overwrite", without=("calibration", "band"))
def calibrate(file: File = None, as_json: Json = False, **flags: Any) -> None:
    """Measure a radio's impairments and the channel of its cables, for 'run --calibration'."""
    from testbed.cli.benches import show_calibration

    show_calibration(experiment_from(file, flags), as_json)


@app.command(cls=Command)
@with_settings(
    "radio", "band", "sample_rate", "rx_gain", "seconds", "interferer", "ebn0", "seed", "out", "overwrite"
)
def survey(file: File = None, as_json: Json = False, **flags: Any) -> None:
    """Scan a band with the transmitter muted, and report the quietest carrier."""
    from testbed.cli.benches import show_survey

    show_survey(experiment_from(file, flags), as_json)


@app.command(cls=Command)
@with_settings(*_LINK, "Sweep", "Duration", "out", "overwrite")
def sweep(file: File = None, as_json: Json = False, **flags: Any) -> None:
    """Measure BER curves: at symbol level by default, through a --radio, or from a --recording."""
    from testbed.cli.sweeps import show_sweep

    show_sweep(experiment_from(file, flags), file, as_json)


@app.command(cls=Command)
@with_settings("out", "overwrite")
def plot(
    sweeps: Annotated[
        list[Path],
        typer.Argument(
            metavar="SWEEP...", help="The folders of stored sweeps, or the CSV file of one link's history."
        ),
    ],
    label: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TEXT",
            help="A legend label. Give one for each sweep, in order. Default: the settings in which the "
            "sweeps differ.",
        ),
    ] = None,
    x: Annotated[
        str | None,
        typer.Option(
            "--x",
            metavar="NAME",
            help="The x axis: ebn0, snr or a varied setting. Default: the setting that varies.",
        ),
    ] = None,
    y: Annotated[
        str,
        typer.Option(
            "--y",
            metavar="NAME",
            help="The y axis: ber (after decoding, if there is a code), uncoded-ber, bler, goodput, nmse or "
            "llr-rate.",
        ),
    ] = "ber",
    column: Annotated[
        bool, typer.Option("--column", metavar=SWITCH, help="Size the figure for one column of a paper.")
    ] = False,
    title: Annotated[str, typer.Option(metavar="TEXT", help="The figure's title.")] = "",
    xlim: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The limits of the x axis, or of a history's time.")
    ] = None,
    ylim: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The limits of the y axis, or of a history's BER.")
    ] = None,
    detectors: Annotated[
        list[str] | None, typer.Option(metavar="A,B,C", help="The detectors to draw. Default: all.")
    ] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Draw stored sweeps, or a link's history, in one figure: as PNG and PDF, or as --out names it."""
    from testbed.cli.sweeps import show_plot, view_of

    view = view_of(title, xlim, ylim, detectors or ())
    show_plot(sweeps, experiment_from(None, flags), label or (), x, y, column, view, as_json)


@app.command(cls=Command)
@with_settings(
    "radio",
    "tx_radio",
    "frequency",
    "sample_rate",
    "tx_ceiling",
    "n_rx",
    "calibration",
    "waveform",
    "seed",
    "workers",
    "out",
    "overwrite",
)
def paper(
    quick: Annotated[
        bool,
        typer.Option(
            "--quick", metavar=SWITCH, help="Stop at a BER of 1e-4. With --radio, measure only 8-PSK 2x2."
        ),
    ] = False,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Reproduce Figs. 2-9 and Table II of Tanahashi and Ochiai, or measure the curves through --radio."""
    from testbed.cli.sweeps import show_paper, show_paper_through_radio

    experiment = experiment_from(None, flags)
    if experiment.radio:
        show_paper_through_radio(experiment, quick, as_json)
    else:
        show_paper(experiment, quick, as_json)


@app.command(cls=Command)
@with_settings("radio", "tx_radio", "frequency", "sample_rate", "tx_gain", "rx_gain", "tx_ceiling")
def doctor(
    scan: Annotated[
        bool, typer.Option("--scan", metavar=SWITCH, help="Look for boards on USB and the local network.")
    ] = False,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Check the installation and the board, and say how to fix any problem."""
    from testbed.cli.benches import show_checks

    show_checks(experiment_from(None, flags), scan, as_json)


@app.command(cls=Command)
@with_settings(*_LINK, "seconds", "out", "overwrite", without=("sampling", "llr_rate"))
def send(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file to send.")],
    experiment: File = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Send a file over the link, and write the received copy to --out."""
    from testbed.cli.links import show_transfer

    show_transfer(file, experiment_from(experiment, flags), as_json)


@app.command(cls=Command)
@with_settings("radio")
def release(as_json: Json = False, **flags: Any) -> None:
    """Hand boards back to other programs, which expect the TX LO to be on."""
    from testbed.cli.benches import show_release

    show_release(experiment_from(None, flags), as_json)


@app.command(cls=Command)
@with_settings("Simulated radio", "seed", without=("ppm", "ebn0"))
def emulate(
    board: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=(
                "pluto (default), pluto-1r1t, pluto-rev-b, pluto-lvds, ad9364, adrv9361, fmcomms2 or "
                "fmcomms5. Repeat the option for several boards."
            ),
        ),
    ] = None,
    port: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=0,
            max=_HIGHEST_FIRST_PORT,
            help="The first board's port, or 0 to choose free ports.",
        ),
    ] = _IIOD_PORT,
    ppm: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PPM", help="Each board's clock offset in ppm, in the order of --board. Default: 0."
        ),
    ] = None,
    ebn0: Annotated[
        str | None,
        typer.Option(
            metavar="DB", help="Add noise, so that the default link has this Eb/N0 at -30 dB TX gain."
        ),
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FAULT",
            help="A fault to simulate on the first board. stall, unplug and reboot take "
            ":START:LENGTH[:PERIOD] in seconds. The others are busy, fragile, slow, slow-close, drift, "
            "no-serial, tracking, burst, gap, old-image, leftovers, tdd, leakage, pulling and ad9363.",
        ),
    ] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Serve virtual boards on loopback, for any libiio or pyadi program."""
    from testbed.cli.benches import show_emulation

    experiment = experiment_from(None, flags | {"ebn0": ebn0})
    show_emulation(experiment, board or ["pluto"], port, ppm or [], fault or [], as_json)
