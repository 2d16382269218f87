"""How long the command takes to say something."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.report import at_most, table


def _seconds_until(text: str, *arguments: str, cache: str) -> float:
    started = time.perf_counter()
    line = [sys.executable, "-m", "testbed", *arguments]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
    ) as run:
        assert run.stdout and any(text in said for said in run.stdout), f"{text!r} never came"
        seconds = time.perf_counter() - started
        run.kill()
    return seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold = _seconds_until("missed", "run", cache=cache)
        warm = min(_seconds_until("missed", "run", cache=cache) for _ in range(3))
        helped = min(_seconds_until("emulate", "--help", cache=cache) for _ in range(3))
    rows = [
        ("`--help`", at_most(helped, 0.5, " s")),
        ("`run`, first result with a warm cache", at_most(warm, 3, " s")),
        ("`run`, first result with a cold cache", at_most(cold, 20, " s")),
    ]
    table("Start-up", ("Command", "Time"), rows)
