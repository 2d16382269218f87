"""What every command does with the terminal: tables, notices, progress, JSON, signals and exit status."""

import io
import json
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from threading import Event
from typing import TYPE_CHECKING, Any

import rich.table
import typer
from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from testbed.bench.cancel import Abandonable, on_signals
from testbed.cli.flags import advice

if TYPE_CHECKING:
    from testbed.scoring.findings import Finding


#: Exit statuses.
FAILURE, BAD_INPUT = 1, 2
#: The JSON keys whose texts can name settings.
_MESSAGE_KEYS = ("message", "warnings", "error", "detail")


class Table(rich.table.Table):
    """A table that never breaks or shortens a word, and so never a number.

    In a pipe, each row is one line, however long. In a terminal, cells wrap between words. Columns that still
    do not fit continue in a further table, which repeats the first `keys` columns. The headings in `right`
    add right-aligned columns.
    """

    def __init__(self, *headings: str, right: Iterable[str] = (), keys: int = 1) -> None:
        super().__init__(*headings, *(rich.table.Column(heading, justify="right") for heading in right))
        self.keys = keys

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        texts = [[str(cell) for cell in (column.header, *column.cells)] for column in self.columns]
        whole = [max(map(cell_len, column)) for column in texts]
        least = [max(map(cell_len, " ".join(column).split()), default=0) for column in texts]
        room = options.max_width if console.is_terminal else _span(whole)
        for part in self._parts(least, room):
            widths = {index: whole[index] for index in part}
            for _ in range(_span(list(widths.values())) - room):
                loosest = max(part, key=lambda index: widths[index] - least[index])
                widths[loosest] = max(widths[loosest] - 1, least[loosest])
            wide_enough = options.update_width(_span(list(widths.values())))
            yield from console.render(self._plain(widths), wide_enough)

    def _parts(self, widths: list[int], room: int) -> Iterator[list[int]]:
        """The indices of the columns of each table."""
        keys = list(range(self.keys))
        part = keys
        for index in range(self.keys, len(widths)):
            if part != keys and _span([widths[own] for own in (*part, index)]) > room:
                yield part
                part = keys
            part = [*part, index]
        yield part

    def _plain(self, widths: dict[int, int]) -> rich.table.Table:
        # The first column keeps its padding, because releases of rich measure `pad_edge=False` differently.
        table = rich.table.Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), caption=self.caption)
        columns = [self.columns[index] for index in widths]
        for column, width in zip(columns, widths.values(), strict=True):
            table.add_column(column.header, justify=column.justify, width=width)
        for row, *cells in zip(self.rows, *(column.cells for column in columns), strict=True):
            table.add_row(*cells, style=row.style)
        return table


def _span(widths: list[int]) -> int:
    return sum(widths) + 2 * len(widths) + 1  # two spaces before each column, and one after the last


class _Console(Console):
    """Prints text as it is written: without markup or emoji, and without cutting a long line short."""

    def __init__(self, stderr: bool = False) -> None:
        super().__init__(markup=False, highlight=False, emoji=False, stderr=stderr)

    def print(self, *objects: Any, **options: Any) -> None:
        options["crop"] = False
        super().print(*objects, **options)


out, err = _Console(), _Console(stderr=True)


def say(text: str, style: str = "") -> None:
    """Print a line on standard error. A closed terminal must not interrupt muting the radio."""
    with suppress(OSError):
        err.print(Text(advice.word(text), style), soft_wrap=True)


def finding_text(finding: "Finding") -> str:
    """The message after its code, by which the manual lists it."""
    return f"[{finding.code}] {finding.message}"


def say_findings(findings: Iterable["Finding"]) -> None:
    for finding in findings:
        say(finding_text(finding), "yellow")


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "in_result", False):
            say(record.getMessage(), "yellow" if record.levelno >= logging.WARNING else "dim")


def set_up() -> None:
    """Show the packages' log messages, and print what the console cannot encode as escapes."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
    for package in ("testbed", "calibration", "drivers"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [_Notices()], False
        logger.setLevel(logging.INFO)


@contextmanager
def progress_bar(task: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the completed fraction. Without a terminal, progress is logged."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    bar = Progress(
        task, BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), "left",
        console=err, transient=True, redirect_stdout=False,
    )  # fmt: skip
    row = bar.add_task(task, total=1)
    due = time.monotonic() + 1
    #: The time and the fraction of the first progress. What came before it may have been compiling.
    first: tuple[float, float] | None = None

    def update(share: float) -> None:
        nonlocal due, first
        bar.update(row, completed=share)
        if err.is_terminal or not share:
            return
        now = time.monotonic()
        first = first or (now, share)
        elapsed_s, progress = now - first[0], share - first[1]
        if progress >= 0.01 and now >= due:  # less progress gives no reliable estimate
            due = now + 5  # a log file must stay short
            say(f"{task}: {share:.0%} done, about {elapsed_s * (1 - share) / progress:.0f} s left")

    # A plug-in's print() must not spoil the JSON.
    with bar if err.is_terminal else nullcontext(), redirect_stdout(err.file):
        yield update


def fail_on(error: str | None, status: int = FAILURE) -> None:
    """Print the error and exit, if there is one."""
    if error:
        say(f"Error: {error}", "red")
        raise typer.Exit(status)


def print_json(value: Any, indent: int | None = 2) -> None:
    print(json.dumps(_with_flags(value), indent=indent, allow_nan=False), file=sys.__stdout__, flush=True)


def _with_flags(value: Any, is_message: bool = False) -> Any:
    if isinstance(value, dict):
        return {key: _with_flags(item, key in _MESSAGE_KEYS) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_flags(item, is_message) for item in value]
    return advice.word(value) if is_message and isinstance(value, str) else value


class Stop(Abandonable):
    """An event that a signal sets. `signal_number` is 0 until then."""

    signal_number = 0

    @property
    def exit_status(self) -> int:
        """The status of a live run, for which Ctrl-C is a normal end."""
        return 0 if self.signal_number in (0, signal.SIGINT) else self.interrupted_status

    @property
    def interrupted_status(self) -> int:
        """The status of a task that a signal left unfinished, as shells report it."""
        return 128 + self.signal_number


@contextmanager
def stop_on_signals(as_json: bool = False, report: Callable[[Any], None] | None = None) -> Iterator[Stop]:
    """Turn Ctrl-C and the other signals into a request to stop, so that none can cut a shutdown short.

    A second signal ends the process if the block does not end by itself. `report` then prints the result
    so far, from another thread.
    """
    from drivers.exits import SIGNALS, end_process  # loads NumPy, which `--help` does not need

    stop, left = Stop(), Event()

    def last_words() -> None:
        sys.stdout = sys.__stdout__
        with suppress(OSError, IndexError):  # leave a live display
            err.show_cursor()
            err.pop_render_hook()
        say("Ended by a second signal, without waiting for the work in progress.", "yellow")
        result = stop.so_far()
        if report and result is not None:
            with suppress(typer.Exit):
                report(result)
        elif as_json:
            print_json({"error": "Ended by a second signal, before there was a result."})

    def act(number: int) -> None:
        if not stop.signal_number:
            stop.signal_number = number
            stop.set()
        elif not left.wait(timeout=1):  # a shutdown that is under way may finish
            end_process(stop.interrupted_status, last_words)

    numbers = SIGNALS + [getattr(signal, name) for name in ("SIGINT", "SIGBREAK") if hasattr(signal, name)]
    # Under nohup, SIGHUP is ignored on purpose.
    numbers = [n for n in numbers if n == signal.SIGINT or signal.getsignal(n) is not signal.SIG_IGN]
    with on_signals(numbers, act):
        try:
            yield stop
        finally:
            left.set()
