"""A survey in the terminal."""

import math

import typer
from rich.text import Text

from testbed.bench.bench import Stopped
from testbed.bench.survey import RESOLUTION_HZ, Survey, files_of, run_survey
from testbed.cli.table import Table
from testbed.cli.terminal import out, print_json, progress_bar, say, say_findings, stop_on_signals
from testbed.settings.experiment import Experiment

#: The table's rows, and the characters in a full occupancy bar. Both are chosen to fit a terminal.
_ROWS, _BAR_WIDTH = 28, 25


def _print(survey: Survey, radio: str) -> None:
    table = Table()
    for title in ("MHz", "Mean (dB)", "Peak (dB)", "Busy"):
        table.add_column(title, justify="right")
    table.add_column("")
    bins_per_row = math.ceil(len(survey.occupancy) / _ROWS)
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
            Text("#" * math.ceil(busy * _BAR_WIDTH), "yellow") + Text(mark, "green"),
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
        _print(survey, "the simulated radio" if experiment.simulated else ", ".join(experiment.uris))
    say_findings(survey.findings)
    if experiment.out:
        say(f"Written: {', '.join(map(str, files_of(experiment.out)))}")
    elif not as_json:
        say("--out FOLDER also writes a figure, CSV and JSON.", "dim")
