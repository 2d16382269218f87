"""Snapshots from other tools' captures of an exported waveform."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from drivers.errors import InputError
from drivers.files.recording.reader import CaptureFiles, until_damage
from drivers.files.recording.streams import Stream
from drivers.radio import Board, Capture, Origin, zero_bad_values
from testbed.bench.calibrating import corrections_for_capture
from testbed.bench.calibration_file import load_calibration
from testbed.bench.gains import requested
from testbed.link.sources.live import exported_frames
from testbed.link.sources.probing import probe, scale_of
from testbed.link.sources.source import Snapshot, Source
from testbed.modem.frame_header import ANY_FRAME
from testbed.modem.modem import Modem
from testbed.modem.sync.preamble import EDGE, MAX_DRIFT
from testbed.settings import quantities, readers
from testbed.settings.experiment import Experiment, require_chosen

#: Zeros around a capture, so that a frame may start at its first sample and end at its last.
_PAD, _END_PAD = 4 * EDGE, 4


class CapturedSource(Source):
    """Reads a capture in overlapping windows. `asked` describes the waveform in it."""

    origin = Origin.CAPTURE

    def __init__(self, files: CaptureFiles, asked: Experiment) -> None:
        self.recording = files.name
        require_chosen(asked, "The waveform of a capture cannot be chosen automatically", "waveform")
        stated: dict[str, Any] = {
            "sample_rate": _sample_rate(
                max(files.streams, key=lambda stream: "core:sample_rate" in stream.fields), asked
            ),
            "record": None,
            "seconds": None,
            "ebn0": asked.ebn0 if asked.sampling == "importance" else None,
            "channel": "cable",
        }
        self.experiment = asked.replace(**readers.of_any_radio(stated))
        paths = self.experiment.frame_format.paths
        too_few = sum(files.antennas) < self.experiment.frame_format.scheme.symbols_per_vector
        if sum(files.antennas) != paths and (asked.virtual_rx or too_few):
            raise InputError(
                f"The number of channels in {files.name} is {sum(files.antennas)}, but the settings need "
                f"{paths}. With `virtual_rx`, a capture has two channels, or one with `n_rx=1`."
            )
        self.modem, self.settings = Modem(self.experiment.frame_format), requested(self.experiment)
        self._reading = probe(files, self.modem, self.settings, exported_frames(self.experiment, self.modem))
        self.antennas, self.trouble = self._reading.antennas, self._reading.trouble
        self.boards = tuple(Board(files.name, "capture", n) for n in self.antennas)
        self.sender = self.boards[0]
        self.choices = {}
        self.findings = self._reading.findings
        #: All windows are brought to the scale of the probed excerpt, which stands for the RX gain.
        self._scales = self._reading.scales()
        gain_db = 20 * np.average(np.log10(self._scales), weights=self.antennas)
        self.settings = replace(self.settings, rx_gain_db=float(gain_db))
        if asked.calibration:
            self.corrections = corrections_for_capture(load_calibration(asked.calibration), self.antennas)

    def snapshots(self) -> Iterator[Snapshot]:
        files, start = self._reading.files, 0
        with until_damage(files.name):
            for segment, read in files.segments():
                yield from self._windows(read, segment.count, start)
                start += segment.count

    def _windows(self, read: Callable[[int], Capture], count: int, start: int) -> Iterator[Snapshot]:
        """Cut `count` samples into overlapping windows, so that every frame lies completely in a window.

        Each window is scaled to the converter's rails on its own, so that clipping shows. `start` is the
        number of samples in the file's earlier captures.
        """
        frames = max(self._reading.loop_time_slots // self.modem.frame.time_slots, 1)
        skip, swapped = self._reading.skip, self._reading.swapped
        ratio = self._reading.rate_ratio
        length = int(ratio * (self.modem.snapshot_length(frames) + 2 * _PAD))
        hop = int(ratio * frames * self.modem.frame_length * (1 - MAX_DRIFT)) - _PAD
        held, position = np.zeros((len(skip), _PAD), np.complex64), 0
        while count > 0:
            wanted = min(length + skip.max() - held.shape[1], count)
            fresh = np.concatenate(read(wanted))
            count = count - wanted if fresh.shape[1] == wanted else 0
            bad_samples = zero_bad_values(fresh, self._reading.many_outliers)
            fresh[swapped] = fresh[swapped].conj()
            held = np.concatenate([held, fresh], axis=1)
            n = max(held.shape[1] - skip.max(), 0)
            window = np.stack([row[first : first + n] for row, first in zip(held, skip, strict=True)])
            window = np.pad(window, ((0, 0), (0, 0 if count else _END_PAD)))
            boards = np.split(window, np.cumsum(self.antennas)[:-1])
            own = [scale_of(board) for board in boards]
            yield Snapshot(
                capture=tuple(board * np.float32(scale) for board, scale in zip(boards, own, strict=True)),
                loop=range(frames),
                wanted=ANY_FRAME,
                time_s=(start + position - _PAD) / self.settings.sample_rate_hz,
                position=round(position / ratio),
                bad_samples=bad_samples,
                rate_ratios=(ratio,) * len(boards),
                scales=tuple(np.divide(self._scales, own).tolist()),
            )
            held, position = held[:, hop:], position + hop


def _sample_rate(stream: Stream, asked: Experiment) -> float:
    stated, stored = "sample_rate" in asked.model_fields_set, stream.fields.get("core:sample_rate")
    if stored is None:
        if stream.fields and not stated:
            raise InputError(
                f"{stream.name} gives no sample rate. Add `sample_rate`, or the experiment file."
            )
        return asked.sample_rate
    try:
        rate = readers.sample_rate(quantities.number(stored, "hz"))
    except InputError as error:
        raise InputError(f"{stream.name}: {error}") from None
    if stated and abs(rate / asked.sample_rate - 1) > MAX_DRIFT:
        raise InputError(
            f"{stream.name} was captured at {rate / 1e6:g} MS/s, but the waveform was sent at "
            f"{asked.sample_rate / 1e6:g} MS/s. Resample it, or capture it at that rate."
        )
    return rate
