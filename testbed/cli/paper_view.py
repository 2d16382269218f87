"""The paper's claims and curves in the terminal."""

from pathlib import Path

import typer
from rich.text import Text

from testbed.cli.sweep_tables import print_sweep
from testbed.cli.sweep_view import interrupted
from testbed.cli.table import Table
from testbed.cli.terminal import FAILURE, finding_text, out, print_json, progress_bar, say, stop_on_signals
from testbed.paper import through_radio
from testbed.paper.claims import Verdict, accepted_text, measured_text
from testbed.paper.run import reproduce
from testbed.results.sweep import SweepResult
from testbed.settings.experiment import Experiment


def show_paper(experiment: Experiment, quick: bool, as_json: bool) -> None:

    folder = Path(experiment.out or ("results/paper-quick" if quick else "results/paper"))
    with stop_on_signals(as_json) as stop, progress_bar("Paper") as progress:
        outcome = reproduce(experiment, folder, quick, stop, progress)
    if outcome is None:
        raise interrupted(stop)
    claims, summary = outcome
    table = Table("Source", "The paper says", "Accepted", "Measured", "Verdict")
    table.caption = "A verdict needs the whole 95% interval inside or outside the accepted values."
    for claim in claims:
        table.add_row(
            claim.source,
            claim.claim,
            accepted_text(claim),
            measured_text(claim),
            Text(claim.verdict, "" if claim.verdict is Verdict.REPRODUCED else "yellow"),
        )
    if as_json:
        print_json(summary)
    else:
        out.print(table)
    say(f"Open {folder / 'report.html'}")


def show_paper_through_radio(experiment: Experiment, quick: bool, as_json: bool) -> None:

    folder = Path(experiment.out or ("results/paper-radio-quick" if quick else "results/paper-radio"))

    def report(results: dict[str, SweepResult]) -> None:
        summary = through_radio.summary(results)
        if as_json:
            print_json(summary)
        for result in results.values():
            if result.points and not as_json:
                print_sweep(result)
            for note in through_radio.notes(result, finding_text):
                say(note, "yellow")
            if result.error:
                say(f"Error: {result.error}", "red")
                raise typer.Exit(FAILURE)
        if not summary["complete"]:
            raise interrupted(stop, experiment.overwrite)
        say(f"Open {folder / 'report.html'}")

    with stop_on_signals(as_json, report) as stop, progress_bar("Paper") as progress:
        results = through_radio.measure(experiment, folder, quick, stop, progress)
    report(results)
