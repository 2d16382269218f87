"""The doctor's checks in the terminal."""

from typing import Any

import typer
from rich.text import Text

from testbed.cli.advice import advice
from testbed.cli.terminal import FAILURE, finding_text, out, print_json, stop_on_signals
from testbed.doctor.checks import Check, examine
from testbed.settings.experiment import Experiment

_STYLES = {"ok": "green", "note": "yellow", "fail": "bold red"}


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


def _report(checks: list[Check], healthy: bool) -> dict[str, Any]:
    return {
        "ok": healthy,
        "checks": [{"check": c.check, "status": c.status, "detail": c.detail} for c in checks],
        "path_loss_db": next((c.path_loss_db for c in checks if c.path_loss_db is not None), None),
        "findings": [c.finding.to_dict() for c in checks if c.finding],
    }
