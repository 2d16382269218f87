"""A link's history: a CSV file with a row for each frame that was due, and its figure."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.storage import make_folder, refuse_existing
from testbed.scoring import quality
from testbed.scoring.record import Record


def history_files(path: Path) -> list[Path]:
    """The CSV file and its figures."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"A history is a CSV file, but its name is {path}. Give a name that ends in .csv.")
    return [path, path.with_suffix(".png"), path.with_suffix(".pdf")]


def history_columns(rows: np.ndarray, record: Record) -> dict[str, np.ndarray]:
    """The newest `rows` of a record, a frame each. The run so far decides which paths Eb/N0 counts."""
    layout, frame, sums = record.layout, record.layout.frame, record.sums["channel"]
    channel = rows["channel"]
    unmeasured = np.where(channel["frames"] > 0, 0, np.nan)
    signal, noise = channel["signal"][..., : frame.scheme.antennas], channel["noise"] + unmeasured[:, None]
    counted = np.ones(signal.shape[1:], bool)
    if sums["frames"]:
        counted = quality.counted_paths(quality.over_noise(quality.path_powers(sums, frame), sums))
    # With virtual antennas, the last time slot may be half empty.
    signal = signal * frame.time_slots * frame.paths / frame.rows
    condition = np.exp(channel["log_condition"]) if frame.scheme.symbols_per_vector > 1 else np.nan
    columns = {
        "time_s": rows["time_s"],
        "snapshot": rows["snapshot"],
        "frame": rows["number"],
        "state": np.select([rows["detected"] > 0, rows["missed"] > 0], ["detected", "missed"], "silent"),
        "weight": rows["weight"],
        "rx_gain_db": rows["rx_gain_db"],
        "signal_db": _db(signal[:, counted].mean(axis=1)),
        "noise_db": _db(noise.mean(axis=1)),
        "ebn0_db": _db((signal / noise[..., None])[:, counted].mean(axis=1) / frame.bits_per_energy),
        "condition_number": condition + unmeasured,
        "cfo_hz": channel["cfo_hz"][:, 0] + unmeasured,
        "evm_db": _db(rows["evm"][:, 0]) - _db(rows["evm"][:, 1]),
        "bits": layout.bits * rows["detected"],
    }
    for k, kind in enumerate(("errors", "decoded_errors", "block_errors")[: len(layout.sizes)]):
        columns |= {f"{kind}_{name}": rows["errors"][:, n, k] for n, name in enumerate(layout.detectors)}
    return columns


def _db(powers: np.ndarray) -> np.ndarray:
    """NaN where there is no power."""
    return 10 * np.log10(np.where(powers > 0, powers, np.nan))


class History:
    """Writes the rows as they come, so that a killed run loses none."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        files = history_files(path)
        refuse_existing(files, overwrite)
        make_folder(path.parent)
        try:
            for file in files:  # an earlier run's figure must not stay beside the new rows
                file.unlink(missing_ok=True)
            self._file = path.open("w", encoding="utf-8", newline="")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another location.") from error
        self.path = path
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._names: list[str] = []
        self._rows = 0

    def add(self, columns: Mapping[str, np.ndarray]) -> None:
        """Append rows, given as 1-D arrays of equal length. The first call sets the header."""
        if not self._names:
            self._names = list(columns)
            self._writer.writerow(self._names)
        cells = [_cells(name, columns[name]) for name in self._names]
        self._writer.writerows(zip(*cells, strict=True))
        self._file.flush()
        self._rows += len(cells[0])

    def close(self) -> None:
        """Close the file, and draw the figure beside it if there is any row."""
        self._file.close()
        if self._rows:
            from testbed.results.figures import save_figure
            from testbed.results.history_figure import draw_history

            save_figure(draw_history(self.path), self.path.with_suffix(".png"))


def _cells(name: str, values: np.ndarray) -> list[object]:
    if values.dtype.kind != "f":
        return values.tolist()
    form = ".6f" if name == "time_s" else ".7g"
    return [_cell(value, form) for value in values.tolist()]


def _cell(value: float, form: str) -> int | str:
    if math.isnan(value):
        return ""
    return int(value) if value.is_integer() else format(value, form)
