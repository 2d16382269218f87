"""A sweep's results for people: a caption, the CSV and the figure."""

from pathlib import Path

from testbed.bench.simulation import channel_name
from testbed.report.palette import look, title
from testbed.report.spreadsheet import rate_columns, write_csv
from testbed.settings.experiment import Experiment, method_text
from testbed.sweep.chunks import symbol_level_channel
from testbed.sweep.results import SweepResult, trace


def _rows(result: SweepResult) -> list[dict[str, object]]:
    settings = result.settings
    return [
        {"ebn0_db": point.ebn0_db}
        | rate_columns(name, rate)
        | {
            key: getattr(point, key)
            for key in ("vectors", "complete", "tx_gain_db", "frames_detected", "frames_missed")
        }
        | {
            "modulation": settings["modulation"],
            "n_tx": settings["n_tx"],
            "n_rx": result.n_rx,
            "link": describe(result),
        }
        | {"seed": settings["seed"], "version": result.version, "format_version": result.format_version}
        for point in result.points
        for name, rate in point.detectors.items()
    ]


def describe(result: SweepResult) -> str:
    """One line that says where the numbers come from."""
    settings = result.settings
    link = f"{settings['n_tx']}x{result.n_rx} {settings['modulation']}"
    if "radio" not in settings:
        knowledge = f"H from {settings['pilots']} pilots" if "pilots" in settings else "known H"
        channel = symbol_level_channel(settings.get("channel"), settings["fading"])
        sampling = method_text(settings | {"virtual_rx": 0})
        return f"{link}, symbol level, {Path(channel).name} channel, {knowledge}{sampling}"
    radio = ", ".join(settings["radio"])
    if settings["radio"][0] == "sim":
        channel = channel_name(Experiment(channel=settings.get("channel"), fading=settings["fading"]))
        radio = f"the simulated radio, {Path(channel).name} channel"
    fading = ", injected fading" if settings["fading"] == "rayleigh" else ""
    return f"{link}, {settings['waveform']}{fading}{method_text(settings)}, through {radio}"


def export(folder: Path, result: SweepResult) -> None:
    from testbed.report.figures import Curve, draw_curves, new_figure, save_figure

    write_csv(folder / "sweep.csv", _rows(result))
    names, figure = list(result.summary), new_figure()
    curves = [Curve(title(name), look(name), trace(result.points, name)) for name in names]
    curves += [
        Curve(name, look(name), trace(result.reference, name), faint=True)
        for name in names
        if result.reference
    ]
    axes, radio = figure.add_subplot(), "radio" in result.settings
    heading = describe(result) + ("" if result.complete else " (unfinished)")
    draw_curves(axes, curves, heading, "Measured Eb/N0 (dB)" if radio else "Eb/N0 (dB)")
    if radio:
        missed = [
            f"{p.frames_missed} of {p.frames_missed + (p.frames_detected or 0)} at "
            + ("a step without any frame" if p.ebn0_db is None else f"{p.ebn0_db:.1f} dB")
            for p in result.points
            if p.frames_missed
        ]
        figure.supxlabel(f"Frames missed: {'; '.join(missed) or 'none'}", fontsize=8, wrap=True)
    save_figure(figure, folder / "sweep")
