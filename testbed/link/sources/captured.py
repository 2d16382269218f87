"""Snapshots from other tools' captures of an exported waveform."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from drivers.errors import InputError
from drivers.radio import Board, Capture
from drivers.recording.reader import CaptureFiles, until_damage
from drivers.recording.streams import Stream
from testbed.bench.calibration_file import load_calibration
from testbed.bench.corrections import Corrections, corrections_for_capture
from testbed.bench.gains import requested
from testbed.findings import Code, Finding
from testbed.link.sources.live import exported_frames
from testbed.link.sources.source import Snapshot
from testbed.modem.head import ANY_FRAME
from testbed.modem.modem import Modem
from testbed.modem.preamble import EDGE, MAX_DRIFT
from testbed.settings import quantities
from testbed.settings.experiment import Experiment, require_chosen

#: Zeros around a capture, so that a frame may start at its first sample and end at its last.
_PAD = 4 * EDGE


class CapturedSource:
    """A `Source` that reads a capture in overlapping windows. `asked` describes the waveform in it."""

    reconnects = 0
    recording: str | None

    def __init__(self, files: CaptureFiles, asked: Experiment) -> None:
        self._files, self.antennas, self.recording = files, files.antennas, files.name
        require_chosen(asked, "A capture cannot be sounded", "waveform")
        self.experiment = asked.replace(
            sample_rate=_sample_rate(files.streams[0], asked),
            record=None,
            seconds=None,
            ebn0=None,
            channel="cable",
        )
        self.modem, self.settings = Modem(self.experiment.frame_format), requested(self.experiment)
        self.boards = tuple(
            Board(board[0].name, "capture", n) for board, n in zip(files.boards, self.antennas, strict=True)
        )
        self.sender = self.boards[0]
        self.choices: dict[str, Any] = {}
        self.findings: list[Finding] = []
        self.corrections = Corrections()
        if asked.calibration:
            self.corrections = corrections_for_capture(load_calibration(asked.calibration), self.antennas)

    def snapshots(self) -> Iterator[Snapshot]:
        with until_damage(self._files.name):
            for segment, read in self._files.segments():
                yield from self._windows(read, segment.count)

    def _windows(self, read: Callable[[int], Capture], count: int) -> Iterator[Snapshot]:
        """They overlap, so that every frame lies whole in one."""
        frames = exported_frames(self.experiment, self.modem)
        length = self.modem.snapshot_length(frames) + 2 * _PAD
        hop = int(frames * self.modem.frame_length * (1 - MAX_DRIFT)) - _PAD
        held, position = tuple(np.zeros((n, _PAD), np.complex64) for n in self.antennas), 0
        while count > 0:
            fresh = read(wanted := min(length - held[0].shape[1], count))
            count = count - wanted if fresh[0].shape[1] == wanted else 0
            held = tuple(np.concatenate([old, new], axis=1) for old, new in zip(held, fresh, strict=True))
            window = tuple(
                self._normalised(np.pad(board, ((0, 0), (0, 0 if count else _PAD)))) for board in held
            )
            yield Snapshot(window, range(frames), ANY_FRAME, position)
            held, position = tuple(board[:, hop:] for board in held), position + hop

    def _normalised(self, samples: np.ndarray) -> np.ndarray:
        """Floating-point samples have no known full scale, and may hold NaN."""
        if all(stream.component.kind != "f" for stream in self._files.streams):
            return samples
        if not (finite := np.isfinite(samples)).all():
            self.findings = [Finding(Code.BAD_SAMPLES, "NaN or infinite samples were read as zero.")]
            samples[~finite] = 0
        peak = float(np.abs(samples.view(np.float32)).max())
        return samples if 1e-3 < peak < 0.99 or peak < 1e-30 else samples * np.float32(0.5 / peak)


def _sample_rate(stream: Stream, asked: Experiment) -> float:
    stated, stored = "sample_rate" in asked.model_fields_set, stream.fields.get("core:sample_rate")
    if stored is None:
        if stream.fields and not stated:
            raise InputError(
                f"{stream.name} gives no sample rate. Add `sample_rate`, or the experiment file."
            )
        return asked.sample_rate
    try:
        rate = Experiment.read({"sample_rate": quantities.number(stored, "hz")}).sample_rate
    except InputError as error:
        raise InputError(f"{stream.name}: {error}") from None
    if stated and abs(rate / asked.sample_rate - 1) > MAX_DRIFT:
        raise InputError(
            f"{stream.name} was captured at {rate / 1e6:g} MS/s, but the waveform was sent at "
            f"{asked.sample_rate / 1e6:g} MS/s. Resample it, or capture it at that rate."
        )
    return rate
