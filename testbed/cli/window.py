"""Starts the window from the command line, or says why it cannot open."""

import os
import re
from pathlib import Path

import typer

from drivers.errors import InputError, unknown_choice
from testbed.cli.terminal import BAD_INPUT, FAILURE, print_json, say, stop_on_signals
from testbed.doctor import display
from testbed.gui.scenes import scene_named, under
from testbed.results.link import LinkResult
from testbed.settings.experiment import Experiment

#: The default delay of a screenshot, which gives the plots time to fill.
_SCREENSHOT_AFTER_S = 5.0


def _read_size(size: str | None) -> tuple[int, int] | None:
    if not size:
        return None
    pixels = re.fullmatch(r"(\d{3,4})x(\d{3,4})", size)
    if not pixels:
        raise InputError(f"Cannot read the size {size!r}. Write it as 1366x768.")
    return int(pixels[1]), int(pixels[2])


def _require_display() -> None:
    problem = display.qt_problem() if display.has_display() else display.NO_DISPLAY
    if problem:
        say(f"Error: {problem}", "red")
        raise typer.Exit(FAILURE)


def show_window(
    experiment: Experiment,
    recording: str | None,
    theme: str,
    size: str | None,
    screenshot: Path | None,
    as_json: bool,
    scene_name: str | None = None,
) -> None:
    if theme not in ("dark", "light"):
        raise InputError(unknown_choice("theme", theme, ("dark", "light")))
    pixels = _read_size(size)
    scene = None if scene_name is None else scene_named(scene_name)
    if scene:
        experiment = under(experiment, scene, recording)
    if screenshot and (screenshot.suffix.lower() != ".png" or not screenshot.parent.is_dir()):
        raise InputError(
            f"Cannot write the screenshot to {screenshot}. Name a .png file in a folder that exists."
        )
    if screenshot and not display.has_display():
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    _require_display()

    def report(result: LinkResult) -> None:
        if as_json:
            print_json(result.to_dict())

    with stop_on_signals(as_json, report) as stop:
        display.use_own_qt()
        from testbed.gui.app import ViewOptions, show

        seconds = experiment.seconds or (_SCREENSHOT_AFTER_S if screenshot else None)
        options = ViewOptions(theme, pixels, seconds, screenshot, scene)
        window = show(experiment, recording, options, stop)
    result = window.logbook.latest
    if as_json:
        print_json(result.to_dict() if result else {"error": window.error or "No snapshot was taken."})
    failure = window.error or (result.error if result and not result.frames_detected else None)
    status = 0
    if failure and seconds:  # in an untimed run, the user has seen the error in the window
        say(f"Error: {failure}", "red")
        status = BAD_INPUT if window.state.bad_input else FAILURE
    raise typer.Exit(stop.exit_status or status)
