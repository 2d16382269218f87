"""The doctor's checks in the terminal."""

from dataclasses import asdict

import typer
from rich.text import Text

from testbed.cli.terminal import out, print_json, stop_on_signals
from testbed.doctor.checks import examine
from testbed.settings.experiment import Experiment
from testbed.settings.options import for_the_shell

_STYLES = {"ok": "green", "note": "yellow", "fail": "bold red"}


def show_checks(experiment: Experiment, scan: bool, as_json: bool) -> None:
    checks = []
    with stop_on_signals() as stop:
        for check in examine(experiment, scan, stop):
            checks.append(check)
            if not as_json:
                status = f"{check.status:5}", _STYLES[check.status]
                out.print(
                    Text.assemble(status, (f"{check.check:16} ", "bold"), for_the_shell(check.detail)),
                    soft_wrap=True,
                )
    healthy = all(check.status != "fail" for check in checks) and not stop.is_set()
    if as_json:
        print_json({"ok": healthy, "checks": [asdict(check) for check in checks]})
    raise typer.Exit(stop.exit_status or int(not healthy))
