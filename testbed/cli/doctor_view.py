"""The doctor's findings in the terminal."""

from dataclasses import asdict

import typer
from rich.text import Text

from testbed.cli.terminal import out, print_json, stop_on_signals
from testbed.doctor.checks import examine
from testbed.settings.experiment import Experiment
from testbed.settings.options import for_the_shell

_STYLES = {"ok": "green", "note": "yellow", "fail": "bold red"}


def show_findings(experiment: Experiment, scan: bool, as_json: bool) -> None:
    findings = []
    with stop_on_signals() as stop:
        for finding in examine(experiment, scan, stop):
            findings.append(finding)
            if not as_json:
                status = f"{finding.status:5}", _STYLES[finding.status]
                out.print(
                    Text.assemble(status, (f"{finding.check:17}", "bold"), for_the_shell(finding.detail)),
                    soft_wrap=True,
                )
    healthy = all(finding.status != "fail" for finding in findings) and not stop.is_set()
    if as_json:
        print_json({"ok": healthy, "checks": [asdict(finding) for finding in findings]})
    raise typer.Exit(stop.exit_status or int(not healthy))
