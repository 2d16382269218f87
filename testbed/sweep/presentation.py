"""A sweep's results for people: a caption, the CSV and the figure."""

import textwrap
from pathlib import Path

import numpy as np

from testbed.bench.simulation import channel_name
from testbed.report.palette import look, title
from testbed.report.spreadsheet import rate_columns, soft_columns, write_csv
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
        | soft_columns(rate)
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
    if any(rate.llr_rate is not None for point in result.points for rate in point.detectors.values()):
        _export_soft(folder, result)


def _export_soft(folder: Path, result: SweepResult) -> None:
    from testbed.report.figures import Curve, draw_curves, new_figure, save_figure

    traces, coded = {name: trace(result.points, name) for name in result.summary}, "code" in result.settings
    x_label = "Eb/N0 per information bit (dB)" if coded else "Eb/N0 per channel bit (dB)"
    figure = new_figure()
    axes = figure.add_subplot()
    for name, points in traces.items():
        style, rates = look(name), [rate.llr_rate for _, rate in points]
        axes.plot(
            [x for x, _ in points],
            np.array(rates, float),
            color=style.colour,
            marker=style.marker,
            ls=style.dashes,
            label=" " + title(name),
        )
    axes.set(xlabel=x_label, ylabel="Rate per code bit that the LLRs support", ylim=(0, 1))
    axes.set_title(textwrap.fill(describe(result), 80), fontsize=9.5, parse_math=False)
    axes.grid(color="0.8", linewidth=0.6)
    for text in axes.legend(fontsize=8.5).get_texts():
        text.set_parse_math(False)
    save_figure(figure, folder / "rate")
    if coded:
        figure = new_figure(2)
        for panel, (part, y_label) in enumerate(
            (("of_bits", "Coded bit error rate"), ("of_blocks", "Block error rate")), 1
        ):
            curves = [
                Curve(title(name), look(name), [(x, getattr(r.coded, part)) for x, r in points if r.coded])
                for name, points in traces.items()
            ]
            draw_curves(axes := figure.add_subplot(1, 2, panel), curves, "", x_label)
            axes.set_ylabel(y_label)
        figure.suptitle(describe(result), fontsize=9.5, parse_math=False)
        save_figure(figure, folder / "coded")
