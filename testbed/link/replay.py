"""Snapshots from files: this testbed's own recordings, and other tools' captures of an exported waveform."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from threading import Event
from typing import IO, Any

import numpy as np
from pydantic import TypeAdapter

from drivers.errors import InputError
from drivers.radio import Board, Capture, RadioSettings
from drivers.recording.reader import open_capture
from drivers.recording.sigmf_files import DAMAGE
from drivers.recording.streams import Segment, Stream
from drivers.recording.writer import FORMAT_VERSION, NAMESPACE
from testbed.bench import calibration_file
from testbed.bench.cancel import Cancel
from testbed.bench.corrections import Corrections, corrections_for
from testbed.bench.gains import requested
from testbed.detection.registry import BUILT_IN, detector_name
from testbed.findings import Code, Finding
from testbed.link.export import exported_frames
from testbed.link.loop import follow, reporter
from testbed.link.receiver import Observation, Receiver
from testbed.link.results import LinkResult
from testbed.link.sources.source import MAX_SNAPSHOT_SAMPLES, Snapshot
from testbed.modem.acquisition import EDGE, MAX_DRIFT
from testbed.modem.modem import Modem
from testbed.settings import quantities
from testbed.settings.experiment import Experiment, experiment_of, note_ignored
from testbed.settings.options import OPTIONS

log = logging.getLogger(__name__)
#: All that a replay of our own recording takes from the user. The rest is as it was.
_CHANGEABLE = ("detectors", "calibration", "frames")
_ANY_FRAME = range(2**32)


class ReplaySource:
    """A `Source` that reads files piece by piece. `given` holds the settings that the user gave."""

    reconnects = 0
    experiment: Experiment
    recording: str | None

    def __init__(
        self, paths: Sequence[str | os.PathLike[str]], given: Mapping[str, Any], datatype: str | None = None
    ) -> None:
        asked = Experiment.read(given)
        self._boards = open_capture([Path(path) for path in paths], datatype, asked.n_rx or 2)
        self._streams = [stream for board in self._boards for stream in board]
        self.antennas = tuple(sum(stream.channels for stream in board) for board in self._boards)
        first = self._streams[0]
        self._own = f"{NAMESPACE}:format_version" in first.fields
        self.corrections = Corrections()
        if self._own:
            _require_one_run(self._streams)
            self._restore(first, {name: given[name] for name in _CHANGEABLE if given.get(name) is not None})
            fixed = {*OPTIONS["Link"], "frequency", "sample_rate", "n_rx"} - {*_CHANGEABLE}
            others = (
                name for name in sorted(fixed) if getattr(asked, name) != getattr(self.experiment, name)
            )
            note_ignored(asked, others, "on a recording that carries its own settings")
        else:
            self.experiment = asked.replace(
                sample_rate=_sample_rate(first, asked), record=None, seconds=None, ebn0=None, channel="cable"
            )
            self.settings = requested(self.experiment)
            self.boards = tuple(
                Board(board[0].name, "capture", n)
                for board, n in zip(self._boards, self.antennas, strict=True)
            )
            self.sender = self.boards[0]
        self.modem = Modem(self.experiment.frame_format)
        self.recording = first.name
        if asked.calibration:
            self._calibrate(asked.calibration)

    def _restore(self, stream: Stream, changes: dict[str, Any]) -> None:
        stored = {key.removeprefix(f"{NAMESPACE}:"): value for key, value in stream.fields.items()}
        if stored["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{stream.name} has format version {stored['format_version']}. Update mimo-testbed to read "
                "it."
            )
        try:
            settings = stored["experiment"] | dict.fromkeys(
                ("record", "out", "calibration", "frames", "seconds")
            )
            settings["detectors"] = changes.get("detectors") or _built_in(settings["detectors"])
            self.settings = TypeAdapter(RadioSettings).validate_python(stored["radio_settings"])
            self.boards = TypeAdapter(tuple[Board, ...]).validate_python(stored["boards"])
            self.sender = TypeAdapter(Board).validate_python(stored["transmitter"])
            if not self.settings.frequency_hz > self.settings.sample_rate_hz > 0:
                raise ValueError
        except (KeyError, TypeError, ValueError):
            raise InputError(f"The settings in {stream.name} are damaged. Restore it from a copy.") from None
        self.experiment = Experiment.read(settings | changes, lambda key: f"{stream.name}: {key}")
        if len(self.boards) != len(self._boards):
            log.warning(
                "This is part of a recording of %d boards. Name its collection to use them all.",
                len(self.boards),
            )
        elif "calibration" in stored:
            self.corrections = Corrections(calibration_file.from_dict(stored["calibration"], stream.name))

    def _calibrate(self, path: str) -> None:
        found = calibration_file.load_calibration(path)
        if self._own and len(self.boards) == len(self._boards):
            self.corrections = corrections_for(
                found, self.boards, self.sender, self.settings, self.experiment.replace(fading="none")
            )
        elif self.antennas == tuple(board.n_rx for board in found.boards):
            message = "This capture does not say which board took it. Check that the calibration is its."
            self.corrections = Corrections(found, findings=(Finding(Code.CALIBRATION, message),))
        else:
            message = "The calibration is for other receivers and is not applied."
            self.corrections = Corrections(findings=(Finding(Code.CALIBRATION, message),))

    def snapshots(self) -> Iterator[Snapshot]:
        remaining = self.experiment.frames or 2**62
        with ExitStack() as stack:
            files = [stack.enter_context(stream.open()) for stream in self._streams]
            try:
                for segments in zip(*(stream.segments() for stream in self._streams), strict=False):
                    for file, segment in zip(files, segments, strict=True):
                        file.seek(segment.offset)
                    if not self._own:
                        yield from self._windows(files, min(segment.count for segment in segments))
                    elif remaining > 0:
                        yield (snapshot := self._recorded(files, segments[0], remaining))
                        remaining -= len(snapshot.wanted)
            except DAMAGE:
                log.warning("%s is truncated. Using what it holds.", self.recording)

    def _read(self, files: list[IO[bytes]], n: int) -> Capture:
        parts = [stream.read(file, n) for stream, file in zip(self._streams, files, strict=True)]
        n = min(part.shape[1] for part in parts)
        rows = np.concatenate([part[:, :n] for part in parts])
        return tuple(np.split(rows, np.cumsum(self.antennas)[:-1]))

    def _recorded(self, files: list[IO[bytes]], segment: Segment, remaining: int) -> Snapshot:
        keys = "first_frame", "loop_frames", "counted_frames"
        numbers = (segment.fields.get(f"{NAMESPACE}:{key}") for key in keys)
        first, count, counted = (number if isinstance(number, int) else -1 for number in numbers)
        sound = 0 < counted <= count <= 1024 and 0 <= first <= 2**32 - count
        if not (sound and 0 < segment.count <= MAX_SNAPSHOT_SAMPLES):
            raise InputError(f"A capture segment of {self.recording} is damaged. Restore it from a copy.")
        loop = range(first, first + count)
        return Snapshot(self._read(files, segment.count), loop, loop[: min(counted, remaining)])

    def _windows(self, files: list[IO[bytes]], count: int) -> Iterator[Snapshot]:
        """Overlapping, so that every frame lies whole in one. The padding lets a frame start at sample 0."""
        frames, pad = exported_frames(self.experiment, self.modem), 4 * EDGE
        step = min(frames, self.experiment.frames or frames)
        length = self.modem.snapshot_length(step) + 2 * pad
        hop = int(step * self.modem.frame_length * (1 - MAX_DRIFT)) - pad
        held, position = tuple(np.zeros((n, pad), np.complex64) for n in self.antennas), 0
        while count > 0:
            fresh = self._read(files, wanted := min(length - held[0].shape[1], count))
            count = count - wanted if fresh[0].shape[1] == wanted else 0
            held = tuple(np.concatenate([old, new], axis=1) for old, new in zip(held, fresh, strict=True))
            window = tuple(self._tamed(np.pad(board, ((0, 0), (0, 0 if count else pad)))) for board in held)
            yield Snapshot(window, range(frames), _ANY_FRAME, position)
            held, position = tuple(board[:, hop:] for board in held), position + hop

    def _tamed(self, samples: np.ndarray) -> np.ndarray:
        """Floating-point samples have no known full scale, and may hold NaN."""
        if all(stream.component.kind != "f" for stream in self._streams):
            return samples
        if not (finite := np.isfinite(samples)).all():
            self.corrections = Corrections(
                self.corrections.calibration,
                None,
                tuple(
                    {
                        *self.corrections.findings,
                        Finding(Code.BAD_SAMPLES, "NaN or infinite samples were read as zero."),
                    }
                ),
            )
            samples[~finite] = 0
        peak = float(np.abs(samples.view(np.float32)).max())
        return samples if 1e-3 < peak < 0.99 or peak < 1e-30 else samples * np.float32(0.5 / peak)


def _require_one_run(streams: Sequence[Stream]) -> None:
    boards = streams[0].fields.get(f"{NAMESPACE}:boards")
    runs = [stream.fields.get(f"{NAMESPACE}:experiment") for stream in streams]
    if runs.count(runs[0]) < len(runs) or (isinstance(boards, list) and len(streams) > len(boards)):
        raise InputError("These files are not the boards of one run. Replay one recording at a time.")


def _built_in(names: Sequence[str]) -> list[str]:
    """A file from elsewhere must not make this program import a module."""
    kept = [name for name in names if ":" not in name and _known(name)]
    if len(kept) < len(names):
        log.warning(
            "The recording names plug-in detectors. They are loaded only if you name them with `detectors`."
        )
    return kept or list(Experiment().detectors)


def _known(name: str) -> bool:
    try:
        return detector_name(name) in BUILT_IN
    except InputError:
        return False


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


def replay(
    recording: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    experiment: Experiment | None = None,
    *,
    datatype: str | None = None,
    on_update: Callable[[LinkResult], None] | None = None,
    stop: Event | None = None,
    **settings: Any,
) -> LinkResult:
    """Run the receiver on a recording, or on a list of files with one antenna each.

    Our own recordings carry their settings, and only `detectors`, `calibration` and `frames` override them.
    Other captures need the experiment that their waveform was exported with, and raw files a `datatype`
    unless their suffix tells it.
    """
    paths = [recording] if isinstance(recording, str | os.PathLike) else recording
    given = experiment_of(experiment, settings).model_dump(exclude_unset=True)
    report, limit = reporter(on_update), given.get("frames") or math.inf

    def watch(receiver: Receiver, observation: Observation) -> bool:
        report(receiver, observation)
        return receiver.detected + receiver.missed >= limit

    return follow(ReplaySource(paths, given, datatype), Cancel(stop), watch)
