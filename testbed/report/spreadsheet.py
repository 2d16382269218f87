"""CSV that spreadsheets open as data."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from drivers.files import write_atomically
from testbed.scoring.statistics import ErrorRate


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


def soft_columns(rate: ErrorRate) -> dict[str, object]:
    columns: dict[str, object] = {} if rate.llr_rate is None else {"llr_rate": rate.llr_rate}
    for name, value in vars(rate.coded).items() if rate.coded else ():
        if isinstance(value, tuple):
            columns |= dict(zip((f"coded_{name[:-3]}_low", f"coded_{name[:-3]}_high"), value, strict=True))
        else:
            columns[f"coded_{name}"] = value
    return columns


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def _inert(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
    )
