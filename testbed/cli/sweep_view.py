"""Sweeps and the paper's claims in the terminal."""

from pathlib import Path

import typer
from rich import box
from rich.table import Table
from rich.text import Text

from testbed.cli.terminal import Stop, out, print_json, progress_bar, say, stop_on_signals
from testbed.link.decoder import make_detectors
from testbed.report.formats import ber_text, number_text
from testbed.settings.experiment import Experiment
from testbed.sweep.presentation import describe
from testbed.sweep.results import SweepResult, trace, why_no_crossing
from testbed.sweep.run import run_sweep
from testbed.sweep.store import fingerprint


def _table(*titles: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in titles:
        table.add_column(Text(title), justify="right", overflow="fold")
    return table


def _print(result: SweepResult) -> None:
    radio = "radio" in result.settings
    digits = (
        1 if radio or all(round(p.ebn0_db or 0, 1) == round(p.ebn0_db or 0, 2) for p in result.points) else 2
    )
    points = _table("Eb/N0", *(("TX gain", "Frames", "Missed") if radio else ("Vectors",)), *result.summary)
    for p in result.points:
        sizes = (
            (f"{p.tx_gain_db:g} dB", f"{p.frames_detected:,}", f"{p.frames_missed:,}")
            if radio
            else (f"{p.vectors:,}",)
        )
        points.add_row(
            number_text(p.ebn0_db, "dB", digits),
            *sizes,
            *(ber_text(rate, brief=True) for rate in p.detectors.values()),
        )
    losses = ["Implementation loss"] if result.reference else []
    summary = _table("Detector", f"Eb/N0 at BER {result.target_ber:g}", "Gap to MLD", *losses)
    for name, at in result.summary.items():
        need = (
            number_text(at.ebn0_db, "dB")
            if at.ebn0_db is not None
            else why_no_crossing(trace(result.points, name), result.target_ber)
        )
        loss = [number_text(at.implementation_loss_db, "dB", 2) for _ in losses]
        summary.add_row(Text(name), need, number_text(at.gap_to_mld_db, "dB"), *loss)
    out.print(Text(describe(result), "bold"), points, summary)
    for heading, cell in (
        (
            "Block error rate behind the decoder",
            lambda rate: rate.coded and ber_text(rate.coded.of_blocks, brief=True),
        ),
        ("Rate that the LLRs support", lambda rate: rate.llr_rate is not None and f"{rate.llr_rate:.3f}"),
    ):
        rows = [
            (number_text(p.ebn0_db, "dB", digits), *map(cell, p.detectors.values())) for p in result.points
        ]
        if rows := [row for row in rows if all(row)]:
            soft = _table("Eb/N0", *result.summary)
            for row in rows:
                soft.add_row(*map(str, row))
            out.print(Text(heading, "bold"), soft)


def _interrupted(stop: Stop, restarts: bool = False) -> typer.Exit:
    proviso = ", without --overwrite" if restarts else ""
    say(f"Stopped. The same command resumes{proviso}.", "yellow")
    return typer.Exit(128 + stop.signal_number)


def show_sweep(experiment: Experiment, as_json: bool) -> None:
    with stop_on_signals() as stop, progress_bar("Sweep") as progress:
        make_detectors(experiment)  # the fingerprint looks for plug-ins where this finds them
        folder = experiment.out or f"results/sweep-{fingerprint(experiment)[:8]}"
        result = run_sweep(experiment, out=folder, on_progress=progress, stop=stop)
    if as_json:
        print_json(result.to_dict())
    elif result.points:
        _print(result)
    steps: dict[str, list[str]] = {}
    for point in result.points:
        for warning in point.warnings:
            steps.setdefault(warning, []).append(
                f"{point.ebn0_db if point.asked_db is None else point.asked_db:g}"
            )
    for warning, where in steps.items():
        say(warning if len(where) == len(result.points) else f"At {', '.join(where)} dB: {warning}", "yellow")
    if result.error:
        say(f"Error: {result.error}", "red")
        raise typer.Exit(1)
    if result.points:
        say(f"Written to {folder}: sweep.csv, sweep.json, sweep.png and sweep.pdf")
    if not result.complete:
        raise _interrupted(stop, experiment.overwrite)


def show_paper(experiment: Experiment, quick: bool, as_json: bool) -> None:
    from testbed.paper.claims import Verdict, measured_text
    from testbed.paper.run import reproduce

    folder = Path(experiment.out or ("results/paper-quick" if quick else "results/paper"))
    with stop_on_signals() as stop, progress_bar("Paper") as progress:
        outcome = reproduce(experiment, folder, quick, stop, progress)
    if outcome is None:
        raise _interrupted(stop)
    claims, summary = outcome
    table = Table("Source", "The paper says", "Measured", "Verdict", box=box.SIMPLE_HEAD, pad_edge=False)
    for claim in claims:
        table.add_row(
            claim.source,
            claim.claim,
            measured_text(claim),
            Text(claim.verdict, "" if claim.verdict is Verdict.REPRODUCED else "yellow"),
        )
    if as_json:
        print_json(summary)
    else:
        out.print(table)
    say(f"Open {folder / 'report.html'}")


def show_paper_through_radio(experiment: Experiment, quick: bool, as_json: bool) -> None:
    from testbed.paper import through_radio

    folder = Path(experiment.out or ("results/paper-radio-quick" if quick else "results/paper-radio"))
    with stop_on_signals() as stop, progress_bar("Paper") as progress:
        results = through_radio.measure(experiment, folder, quick, stop, progress)
    summary = through_radio.summary(results)
    if as_json:
        print_json(summary)
    for result in results.values():
        if result.points and not as_json:
            _print(result)
        for note in through_radio.notes(result):
            say(note, "yellow")
        if result.error:
            say(f"Error: {result.error}", "red")
            raise typer.Exit(1)
    if not summary["complete"]:
        raise _interrupted(stop, experiment.overwrite)
    say(f"Open {folder / 'report.html'}")
