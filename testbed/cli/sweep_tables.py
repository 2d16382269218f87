"""The tables in which the terminal shows a sweep."""

from collections.abc import Callable
from typing import Any

from rich.text import Text

from testbed.cli.table import Table
from testbed.cli.terminal import out
from testbed.results.points import Comparison
from testbed.results.sweep import SweepResult, describe, point_cells, readings, varied_names
from testbed.results.tables import ber_text, decibels_text, number_text, versus_text
from testbed.scoring.statistics import ErrorRate
from testbed.settings.axes import LEVELS


def _table(*titles: str, keys: int = 1) -> Table:
    table = Table(keys=keys)
    for title in titles:
        table.add_column(Text(title), justify="right")
    return table


def print_sweep(result: SweepResult) -> None:
    rates = [rate for point in result.points for rate in point.detectors.values()]
    coded = any(rate.coded for rate in rates)
    out.print(Text(describe(result), "bold"))
    if coded:
        out.print(Text("Uncoded BER, before decoding", "bold"))
    out.print(_points(result), *_summary(result, "ber", "uncoded BER" if coded else "BER"))
    if coded:
        _print_cells(result, "BER after decoding", lambda rate: rate.coded and _brief(rate.coded.of_bits))
        out.print(*_summary(result, "coded_ber", "decoded BER"))
        _print_cells(result, "Block error rate", lambda rate: rate.coded and _brief(rate.coded.of_blocks))
        out.print(*_summary(result, "coded_bler", "BLER"))
    if any(rate.versus for rate in rates):
        heading = f"Bit errors against {_baseline(result)}" + (", after decoding" if coded else "")
        _print_cells(result, heading, lambda rate: versus_text((rate.coded or rate).versus, brief=True))
    _print_cells(
        result,
        "Rate that the LLRs support",
        lambda rate: rate.llr_rate is not None and f"{rate.llr_rate:.3f}",
    )
    if result.room:
        _print_room(result.room)


def _print_room(room: dict[str, Any]) -> None:
    median = room["probabilities"].index(0.5)
    table = _table("Median", "Measured", "i.i.d. Rayleigh")
    capacity = f"Capacity at {room['capacity_snr_db']:g} dB SNR, bit/s/Hz"
    for label, key in (("Condition number", "condition_number"), (capacity, "capacity_bps_hz")):
        table.add_row(label, f"{room[key][median]:.2f}", f"{room['rayleigh'][key][median]:.2f}")
    out.print(Text(f"The room. Independent channels: {room['independent_channels']:,}", "bold"), table)


def _brief(rate: ErrorRate) -> str:
    return ber_text(rate, brief=True)


def _points(result: SweepResult) -> Table:
    estimated = not result.of_frames and any(point.nmse_db is not None for point in result.points)
    rows = []
    for point in result.points:
        cells = point_cells(result, point)
        if result.through_a_radio:
            cells["TX gain"] = f"{point.tx_gain_db:g} dB"
        if not result.of_frames:
            cells["Vectors"] = f"{point.vectors:,}"
        elif result.recordings and point.ebn0_db is None:
            cells |= {"Frames": "out of reach", "Missed": "-"}
        else:
            cells |= {"Frames": f"{point.frames_detected:,}", "Missed": f"{point.frames_missed:,}"}
        if estimated or {"pilots", "estimator"} & point.varied.keys():
            cells["NMSE"] = number_text(point.nmse_db, "dB")
        rows.append([*cells.values(), *map(_brief, point.detectors.values())])
    table = _table(*cells, *result.settings["detectors"], keys=len(varied_names(result)) + 1)
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _summary(result: SweepResult, rate: str, caption: str) -> list[Table]:
    """The curves at the target of this `Reading.rate`, if there is one."""
    rows = [reading for reading in readings(result) if reading.rate == rate]
    if not rows:
        return []
    columns: dict[str, Callable[[Comparison], str]] = {
        "Gap to MLD": lambda at: _gap_text(at.gap_to_mld_db, at.gap_to_mld_ci)
    }
    if any(row.at.gap_to_baseline_db not in (None, row.at.gap_to_mld_db) for row in rows):
        columns[f"Gap to {result.baseline}"] = lambda at: _gap_text(
            at.gap_to_baseline_db, at.gap_to_baseline_ci
        )
    if result.reference and rate != "coded_bler":
        columns["Implementation loss"] = lambda at: decibels_text(
            at.implementation_loss_db, at.implementation_loss_ci
        )
    table = _table("Detector", f"Eb/N0 at {caption} {rows[0].target:g}", *columns)
    table.caption = "With 95% intervals."
    for row in rows:
        need = row.note if row.at.ebn0_db is None else _with_spread(row.at.ebn0_db, row.at.ebn0_ci)
        table.add_row(Text(row.name), need, *(cell(row.at) for cell in columns.values()))
    return [table]


def _with_spread(value_db: float | None, interval: tuple[float, float] | None) -> str:
    if value_db is None or interval is None:
        return number_text(value_db, "dB", 2) + (", no interval" if value_db else "")
    return f"{value_db:.2f} \u00b1 {interval[1] - value_db:.2f} dB"


def _gap_text(gap_db: float | None, interval: tuple[float, float] | None) -> str:
    undecided = interval and interval[0] <= 0 <= interval[1]
    return _with_spread(gap_db, interval) + (", too close to call" if undecided else "")


def _baseline(result: SweepResult) -> str:
    return next(name for name, rate in result.points[0].detectors.items() if rate.versus is None)


def _print_cells(result: SweepResult, heading: str, cell: Callable[[ErrorRate], object]) -> None:
    """Print a table with a text from `cell` for each detector. Points that lack a text are left out."""
    headings = varied_names(result)
    if not headings or result.points[0].varied.keys() & LEVELS:
        headings = [*headings, "SNR" if "snr" in result.settings else "Eb/N0"]
    table = _table(*headings, *result.settings["detectors"], keys=len(headings))
    for point in result.points:
        if not point.vectors:
            continue
        cells = [cell(rate) for rate in point.detectors.values()]
        if all(cells):
            place = point_cells(result, point)
            table.add_row(*(Text(place[name]) for name in headings), *map(str, cells))
    if table.row_count:
        out.print(Text(heading, "bold"), table)
