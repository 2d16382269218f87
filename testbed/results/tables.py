"""Results as text for the terminal and the window, as tables for Jupyter, and as rows for pandas and CSV."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from drivers.files.storage import write_atomically
from testbed.scoring.statistics import ErrorRate, Versus


def ber_text(rate: ErrorRate, digits: int = 2, brief: bool = False) -> str:
    """The BER, or "no errors in N bits", whose upper bound is in `interval_text`. `brief` omits the bits."""
    if rate.ber is None:
        return "-"
    if rate.bit_errors:
        return f"{rate.ber:.{digits}e}"
    return "no errors" if brief else f"no errors in {count_text(rate.bits)} bits"


def removal_gain_db(budget: Mapping[str, float], name: str) -> float | None:
    """The EVM improvement in dB without the part `name`. None for the noise, which cannot be removed."""
    others = sum(10 ** (db / 10) for other, db in budget.items() if other != name)
    if name == "noise" or not others:
        return None
    return 10 * math.log10(1 + 10 ** (budget[name] / 10) / others)


def budget_text(budget: Mapping[str, float], most: int = 4) -> str:
    """The largest parts of the error budget, each with its effect on the EVM if that is 0.1 dB or more."""
    parts = []
    for name, db in list(budget.items())[:most]:
        gain_db = removal_gain_db(budget, name)
        if gain_db is None:
            parts.append(f"{name} {db:.1f} dB")
        elif gain_db >= 0.1:
            cause = "them" if "+" in name else "it"
            parts.append(f"{name} {db:.1f} dB (the EVM is {gain_db:.1f} dB lower without {cause})")
    causes = [part for part in parts if not part.startswith(("noise", "estimate"))]
    if len(causes) > 1:
        return ", ".join(parts) + ". With several causes, a gain can be off by a few dB"
    # The diagnosis can miss a cause that is 10 dB below another.
    if any((removal_gain_db(budget, name) or 0) > 10 for name in budget):
        return ", ".join(parts) + ". So strong a cause can hide another, which would limit that gain"
    return ", ".join(parts)


def count_text(count: float) -> str:
    """Rounded down to two digits or more, as in "6.5 M"."""
    for size, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if count >= 10 * size:
            return f"{count // size:.0f} {prefix}"
        if count >= size:
            return f"{10 * count // size / 10:.1f} {prefix}"
    return f"{count:.0f}"


def floor_of(rate: ErrorRate) -> float:
    """The BER at which a plot marks a point without errors: half of the lowest measurable BER."""
    return 0.5 / rate.bits


def interval_text(rate: ErrorRate) -> str:
    if rate.ber is None:
        return "-"
    low, high = rate.ber_ci
    return f"{low:.1e} to {high:.1e}" if low else f"0 to {high:.1e}"


def number_text(value: float | None, unit: str = "", digits: int = 1) -> str:
    return "-" if value is None else f"{value:.{digits}f} {unit}".strip()


def decibels_text(value_db: float | None, interval: tuple[float, float] | None, digits: int = 2) -> str:
    """As in "0.21 dB (0.05 to 0.40)"."""
    limits = " ({:.{n}f} to {:.{n}f})".format(*interval, n=digits) if interval else ""
    return number_text(value_db, "dB", digits) + limits


def versus_text(versus: Versus | None, brief: bool = False) -> str:
    """As in "2.4 times fewer errors (1.9 to 3.1)". `brief` gives "2.4x better"."""
    if versus is None:
        return "baseline"
    (low, high), ratio, verdict = versus.ratio_ci, versus.ratio, versus.verdict
    if verdict == "worse":  # invert the ratio, so that it is above 1
        low, high = 1 / high, (1 / low if low else math.inf)
        ratio = 1 / ratio if ratio else None
    if brief:
        return f"{ratio:.3g}x {verdict}" if ratio and verdict in ("better", "worse") else verdict
    limits = f"{low:.3g} to {high:.3g}" if math.isfinite(high) else f"at least {low:.3g}"
    if verdict in ("better", "worse"):
        direction = "fewer" if verdict == "better" else "more"
        if ratio:
            return f"{ratio:.3g} times {direction} errors ({limits})"
        return f"{limits} times {direction} errors"
    return f"{verdict}: {ratio:.3g} ({limits})" if ratio and math.isfinite(high) else verdict


def offsets_text(cfo_hz: Sequence[float]) -> str:
    return ", ".join(f"{hertz / 1e3:+.2f}" for hertz in cfo_hz) + " kHz" if cfo_hz else "-"


def choices_text(choices: Mapping[str, Any]) -> str:
    """The frequency and the waveform, if they were chosen by measurement."""
    frequency = f"{choices['frequency'] / 1e6:g} MHz" if "frequency" in choices else None
    return ", ".join(filter(None, [frequency, choices.get("waveform")]))


@dataclass(frozen=True)
class Table:
    """The first of `rows` is the header. `notes` follow the table."""

    caption: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in self.rows)
        return "\n".join([self.caption, *lines, *self.notes])

    def html(self) -> str:
        header, *body = self.rows
        rows = _html_row(header, "th") + "".join(_html_row(row, "td") for row in body)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<table><caption>{escape(self.caption)}</caption>{rows}</table>{notes}"


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def notes_of(channel_file: Mapping[str, Any] | None, warnings: Sequence[str], error: str | None) -> list[str]:
    """The notes under the table of a link or a sweep."""
    reading = channel_file["message"] if channel_file else None
    return [note for note in (reading, *warnings, error) if note]


def to_pandas(rows: Sequence[Mapping[str, object]]) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it with 'pip install pandas'.") from None
    return pandas.DataFrame(rows)


def rate_columns(name: str, rate: ErrorRate) -> dict[str, object]:
    low, high = rate.ber_ci
    return {
        "detector": name,
        "bits": rate.bits,
        "bit_errors": rate.bit_errors,
        "ber": rate.ber,
        "ber_low": low,
        "ber_high": high,
    } | ({"weighting": "importance: bit_errors is raw, and the BER is weighted"} if rate.weighted else {})


def further_columns(rate: ErrorRate) -> dict[str, object]:
    """The last columns of a row: LLR rate, coded rates, and the comparison with the baseline."""
    columns: dict[str, object] = {} if rate.llr_rate is None else {"llr_rate": rate.llr_rate}
    coded = rate.coded
    if coded:
        columns |= {
            "coded_bits": coded.bits,
            "coded_bit_errors": coded.bit_errors,
            "coded_ber": coded.ber,
            "coded_ber_low": coded.ber_ci[0],
            "coded_ber_high": coded.ber_ci[1],
            "coded_blocks": coded.blocks,
            "coded_block_errors": coded.block_errors,
            "coded_bler": coded.bler,
            "coded_bler_low": coded.bler_ci[0],
            "coded_bler_high": coded.bler_ci[1],
            "coded_goodput_bits_per_vector": coded.goodput_bits_per_vector,
            "coded_goodput_bps": coded.goodput_bps,
        }
    columns |= {"baseline": rate.versus.baseline if rate.versus else None} | _ratio_columns("", rate.versus)
    if coded:
        columns |= _ratio_columns("coded_", coded.versus) | _ratio_columns(
            "coded_block_", coded.blocks_versus
        )
    return columns


def _ratio_columns(prefix: str, versus: Versus | None) -> dict[str, object]:
    values = (versus.ratio, *versus.ratio_ci, versus.verdict) if versus else (None,) * 4
    names = ("ratio", "ratio_low", "ratio_high", "verdict")
    return {prefix + name: value for name, value in zip(names, values, strict=True)}


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write a file that is safe to open in a spreadsheet. Rows may differ in their columns."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _escaped(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def _escaped(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
