"""The record of a link: a table with a row for each frame that was due.

A link only writes rows. Every number that it reports is a function of them, in `quality` and `rates`.
Rows are NumPy structured arrays of floats, so that any group of rows adds up to one row of the same type.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.modem.frame import FrameFormat
from testbed.scoring.channels import channel_columns
from testbed.scoring.paired import BITS, BLOCKS

#: The columns that say where a row belongs. A merged row has those of its first frame.
_PLACES = (
    "time_s",  # from the start of the run
    "recording",
    "snapshot",
    "index",  # counts the independent units before the row: see `Layout.unit`
    "number",  # of the frame, or NaN if it is unknown
    "stratum",  # the diagnosis's class of the frame, or `HIT`
    "rx_gain_db",
)
#: The stratum of a frame that a burst hit.
HIT = -1
#: Beyond `_MOST_ROWS`, all but the newest `_NEWEST_ROWS` are merged into at most `_MERGED_ROWS`.
_MOST_ROWS, _NEWEST_ROWS, _MERGED_ROWS = 4096, 1024, 1024
#: Draws are counted in this many classes, which is four times the longest TX loop.
_DRAW_CLASSES = 4096


@dataclass(frozen=True)
class Layout:
    """What the rows of a record refer to.

    Attributes:
        antennas: The physical antennas of each receiving board.
        vectors, bits: The symbol vectors and the payload bits of a frame.
        blocks, block_bits: A frame's codewords, and the information bits of each. 0 without a code.
        soft: Whether LLRs are scored.
        unit: "snapshot" if the radio is known to draw a channel for each snapshot, and otherwise "frame".
    """

    frame: FrameFormat
    detectors: tuple[str, ...]
    antennas: tuple[int, ...]
    vectors: int
    bits: int
    frame_s: float
    blocks: int = 0
    block_bits: int = 0
    soft: bool = False
    unit: str = "frame"

    @property
    def sizes(self) -> dict[str, int]:
        """The bits of a frame for each kind of error. `CodedRate.of` explains why a block has 2 bits."""
        decoded = {BITS: self.blocks * self.block_bits, BLOCKS: 2 * self.blocks}
        return {"": self.bits} | (decoded if self.blocks else {})

    @property
    def counts(self) -> list[tuple]:
        """The columns from which error rates follow. `weighted` is `errors` times the frame's weight.

        The detectors are followed by MMSE, whether or not it is one of them: see `rates.consistent`.
        """
        shape = len(self.detectors) + 1, len(self.sizes)
        return [("detected", float), ("errors", float, shape), ("weighted", float, shape)]

    @cached_property
    def row(self) -> np.dtype:
        """The columns. All but `_PLACES` are sums over the row's frames."""
        each_detector = float, (len(self.detectors),)
        return np.dtype(
            [
                *((name, float) for name in _PLACES),
                *self.counts,
                ("missed", float),
                ("silent", float),
                ("silent_snapshots", float),
                ("weight", float),  # of importance sampling
                ("frame_errors", *each_detector),
                ("weighted_frame_errors", *each_detector),
                ("lost_bits", *each_detector),  # weighted
                ("seconds", *each_detector),
                ("evm", float, (2,)),  # the weighted powers of the error and of the signal
                ("nmse", float, (2,)),  # the same for the channel estimate, in a sample of the snapshots
                ("clipping", float, (2,)),  # the clipped samples, and all samples
                ("channel", channel_columns(self.frame, self.antennas)),
            ]
        )


def _as_numbers(rows: np.ndarray) -> np.ndarray:
    """A view of contiguous rows as plain floats, (rows, columns)."""
    return rows.view(float).reshape(len(rows), rows.dtype.itemsize // 8)


def total(rows: np.ndarray) -> np.ndarray:
    """The sum of contiguous rows, as one row."""
    return _as_numbers(rows).sum(axis=0).view(rows.dtype).reshape(())


def merged(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """One row for each distinct label, in rising order of the labels."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-np.inf))
    numbers = _as_numbers(np.ascontiguousarray(rows))[order]
    sums = np.add.reduceat(numbers, starts)
    sums[:, : len(_PLACES)] = numbers[starts, : len(_PLACES)]
    return sums.view(rows.dtype)[:, 0]


class Record:
    """Rows in the order of time, in bounded memory and with exact totals.

    Attributes:
        sums: The total of all rows.
        step, merged_until: Rows with an index under `merged_until` are merged, `step` indices into one.
        by_draw: The counts of the same frames by their draw: the payload and the injected fading. Copies of
            a draw may lie far apart, so merged rows could not tell them. A class has the `latest` of its
            `draws`.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.sums = np.zeros((), layout.row)
        self.step, self.merged_until = 1, 0
        self.by_draw = np.zeros(_DRAW_CLASSES, [*layout.counts, ("draws", float), ("latest", float)])
        self.by_draw["latest"] = -1
        self._parts, self._length = [np.zeros(0, layout.row)], 0

    @property
    def rows(self) -> np.ndarray:
        """The table, (rows,) of the type `Layout.row`."""
        if len(self._parts) > 1:
            numbers = np.concatenate([_as_numbers(part) for part in self._parts])
            self._parts = [numbers.view(self.layout.row)[:, 0]]
        return self._parts[0]

    def count(self, column: str) -> int:
        """The total of a column of counts, such as "detected"."""
        return int(self.sums[column])

    @property
    def draws(self) -> int:
        """The number of distinct draws among the detected frames."""
        return int(self.by_draw["draws"].sum())

    def add(self, rows: np.ndarray) -> None:
        """Append `rows` (n,) of the type `Layout.row`. Beyond 4,096 rows, all but the newest 1,024 merge."""
        self._append(rows, _as_numbers(rows))
        self._add_draws(rows[rows["detected"] > 0])
        if self._length > _MOST_ROWS:
            self._merge_old_rows()

    def where(self, keep: np.ndarray) -> "Record":
        """The record of the rows that this mask selects."""
        part = Record(self.layout)
        part.step, part.merged_until = self.step, self.merged_until
        part.add(self.rows[keep])
        return part

    def condensed(self, labels: np.ndarray) -> "Record":
        """The same record, with the rows of each label merged."""
        short = Record(self.layout)
        short._parts = [merged(self.rows, labels)]
        short.sums, short.by_draw = self.sums, self.by_draw
        return short

    @classmethod
    def pooled(cls, records: Sequence["Record"]) -> "Record":
        """The rows of several recordings. A draw that several have counts once."""
        durations_s = [record.layout.frame_s for record in records]
        frames = [record.count("detected") + record.count("missed") + 1e-9 for record in records]
        pool = cls(replace(records[0].layout, frame_s=float(np.average(durations_s, weights=frames))))
        for number, record in enumerate(records):
            rows, ours, theirs = record.rows.copy(), pool.by_draw, record.by_draw
            rows["recording"] = number
            rows["snapshot"] = rows["index"] = pool._length + np.arange(len(rows))
            pool._append(rows, _as_numbers(record.sums[None]))
            shared = np.where(
                ours["latest"] == theirs["latest"], np.minimum(ours["draws"], theirs["draws"]), 0
            )
            latest = np.where(theirs["draws"] > 0, theirs["latest"], ours["latest"])
            _as_numbers(ours)[:] += _as_numbers(theirs)
            ours["draws"] -= shared
            ours["latest"] = latest
        return pool

    def _append(self, rows: np.ndarray, numbers: np.ndarray) -> None:
        self._parts.append(rows)
        self._length += len(rows)
        _as_numbers(self.sums[None])[0] += numbers.sum(axis=0)

    def _add_draws(self, rows: np.ndarray) -> None:
        """A frame's draw follows from the seed and its number. Each seed starts in a class of its own."""
        seed = zlib.crc32(str(self.layout.frame.seed).encode()) % 2**20
        draws = seed * (2**32 + 1) + rows["number"].astype(np.int64)
        for name, *_ in self.layout.counts:
            np.add.at(self.by_draw[name], draws % _DRAW_CLASSES, rows[name])
        distinct = np.unique(draws)
        classes = distinct % _DRAW_CLASSES
        np.add.at(self.by_draw["draws"], classes, self.by_draw["latest"][classes] != distinct)
        self.by_draw["latest"][classes] = distinct

    def _merge_old_rows(self) -> None:
        """Neighbours merge only within their stratum, so that disturbed frames stay apart from the others."""
        old, newest = self.rows[:-_NEWEST_ROWS], self.rows[-_NEWEST_ROWS:]
        strata = np.unique(old["stratum"], return_inverse=True)[1]
        while True:
            stretches = old["index"] // self.step
            labels = stretches * len(old) + strata
            if len(np.unique(labels)) <= max(_MERGED_ROWS, strata.max() + 1):
                break
            self.step *= 2
        old["index"] = stretches * self.step
        self._parts = [merged(old, labels), newest]
        self._length, self.merged_until = sum(map(len, self._parts)), int(newest["index"][0])
