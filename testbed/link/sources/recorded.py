"""Snapshots from this testbed's own recordings, which carry their settings, and the opening of any file."""

import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from drivers.errors import InputError
from drivers.files.recording.reader import CaptureFiles, open_capture, until_damage
from drivers.files.recording.streams import Segment, Stream
from drivers.files.recording.writer import FORMAT_VERSION, NAMESPACE
from drivers.radio import DEVICE, Board, Origin, RadioSettings, device_address
from testbed.bench import calibration_file
from testbed.bench.calibrating import Corrections, corrections_for, corrections_for_capture
from testbed.detection.registry import built_in_name, label_of
from testbed.link.sources.captured import CapturedSource
from testbed.link.sources.source import MAX_LOOP_FRAMES, MAX_SNAPSHOT_SAMPLES, Snapshot, Source
from testbed.modem.estimators import ESTIMATORS
from testbed.modem.modem import Modem
from testbed.modem.sync.preamble import MAX_DRIFT
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.declarations import GROUPS, applying_to
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
#: The settings that a replay takes from the user. All others come from the recording.
_CHANGEABLE = applying_to(Route.RECORDING)
_RECEIVER = GROUPS["Link"].keys() & _CHANGEABLE
#: The settings that apply only to the live run.
_LIVE_ONLY = dict.fromkeys(("record", "history", "out", "calibration", "frames", "seconds"))
FileName = str | os.PathLike[str]


class RecordedSource(Source):
    """Reads a recording one snapshot at a time. `asked` has the user's settings."""

    def __init__(self, files: CaptureFiles, asked: Experiment) -> None:
        _require_one_run(files.streams)
        self._files, self.antennas, self.recording = files, files.antennas, files.name
        stored = {key.removeprefix(f"{NAMESPACE}:"): value for key, value in files.streams[0].fields.items()}
        self._restore(
            stored,
            {
                name: value
                for name, value in asked.given().items()
                if name in _CHANGEABLE and value is not None
            },
        )
        self.origin = self.experiment.origin
        if self.experiment.role == "receive" and "findings" not in stored:
            message = (
                "Release 1.2 made this recording, and kept no snapshot from which the signal was absent. Any "
                "outages are missing from this result. Take them from the live run's finding `silence`."
            )
            self.findings = [Finding(FindingCode.OLD_RECORDING, message)]
        chosen = stored.get("choices")
        names = ("frequency", "waveform", "n_rx", "virtual_rx") if isinstance(chosen, dict) else ()
        self.choices = {name: getattr(self.experiment, name) for name in names if name in (chosen or {})}
        self.modem = Modem(self.experiment.frame_format)
        self.corrections = self._corrections(stored, asked.calibration)

    def _restore(self, stored: dict[str, Any], changes: dict[str, Any]) -> None:
        name = self.recording
        if (version := stored["format_version"]) != FORMAT_VERSION:
            raise InputError(f"{name} has format version {version}. Update mimo-testbed to read it.")
        damaged = InputError(f"The settings in {name} are damaged. Restore it from a copy.")
        try:
            settings = stored["experiment"] | _LIVE_ONLY
            meanings = {
                label: stored.get("detectors", {}).get(label, label) for label in settings["detectors"]
            }
            settings["detectors"] = changes.get("detectors") or _built_in_detectors(meanings)
            if "estimator" not in settings:  # releases 1.0 and 1.1 ignored `pilots` on a link
                settings["pilots"] = None
            elif settings["estimator"] not in ESTIMATORS and "estimator" not in changes:
                log.warning(
                    "The recorded run used a user's own estimator. To use it, give it as `estimator`."
                )
                settings["estimator"] = "default"
            settings["baseline"] = label_of(settings.get("baseline"), settings["detectors"])
            self.settings = TypeAdapter(RadioSettings).validate_python(stored["radio_settings"])
            self.boards = TypeAdapter(tuple[Board, ...]).validate_python(stored["boards"])
            self.sender = TypeAdapter(Board).validate_python(stored["transmitter"])
            self.findings = _still_valid(map(Finding.from_dict, stored.get("findings", ())), set(changes))
            self.channel_file = stored.get("channel_file")
            if own := _own_radio(settings.get("radio"), self.sender, stored.get("origin")):
                settings |= {"radio": own, "tx_radio": None}
        except (KeyError, TypeError, ValueError, AttributeError):
            raise damaged from None
        lowest_hz = 0 if own else self.settings.sample_rate_hz  # an AD936x's carrier exceeds its rate
        if not (self.settings.frequency_hz > lowest_hz and self.settings.sample_rate_hz > 0):
            raise damaged
        self.experiment = Experiment.read(settings | changes, lambda key: f"{name}: {key}")

    def _corrections(self, stored: dict[str, Any], path: str | None) -> Corrections:
        """The corrections from the calibration file at `path`, or else those that the run applied."""
        whole = len(self.boards) == len(self.antennas)
        if not whole:
            log.warning(
                "This is part of a recording of %d boards. Name its SigMF collection to use all boards.",
                len(self.boards),
            )
        if path:
            found = calibration_file.load_calibration(path)
            if not whole:
                return corrections_for_capture(found, self.antennas)
            # It is too late to precode what was sent.
            unfaded = self.experiment.replace(fading="none")
            return corrections_for(found, self.boards, self.sender, self.settings, unfaded)
        if whole and "calibration" in stored:
            found = calibration_file.from_dict(stored["calibration"], self._files.name)
            return corrections_for(found, self.boards, self.sender, self.settings, self.experiment)
        return Corrections()

    def snapshots(self) -> Iterator[Snapshot]:
        remaining, end_s, began_s = self.experiment.frames or 2**62, 0.0, None
        with until_damage(self._files.name):
            for passes, (segment, read) in enumerate(self._files.segments()):
                loop, counted = self._frames_in(segment)
                began_s = began_s or _written_s(segment)
                time_s = _number(segment, "time_s", max(_written_s(segment) - began_s, end_s))
                end_s = time_s + segment.count / self.settings.sample_rate_hz
                self.reconnects = int(_number(segment, "reconnects", 0))
                wanted = loop[: min(counted, remaining)]
                snapshot = Snapshot(
                    read(segment.count),
                    loop,
                    wanted,
                    time_s,
                    silent=not counted,
                    waited_s=_number(segment, "waited_s", 0) or None,
                    unsent=_count(segment, "unsent_frames", counted) if len(wanted) == counted else 0,
                    absent=_count(segment, "absent_frames", counted) if len(wanted) == counted else 0,
                    overdue=_count(segment, "overdue_frames", passes * len(loop)),
                    padding=_count(segment, "padding_samples", MAX_SNAPSHOT_SAMPLES),
                    rate_ratios=self._rate_ratios(segment),
                    bad_samples=int(_number(segment, "bad_samples", 0)),
                )
                yield snapshot.at_gain(
                    _number(segment, "rx_gain_db", self.settings.rx_gain_db), self.settings
                )
                remaining -= snapshot.counted
                if remaining <= 0:
                    return

    def _rate_ratios(self, segment: Segment) -> tuple[float, ...]:
        """As the station measured them for this snapshot."""
        ratios = segment.fields.get(f"{NAMESPACE}:rate_ratios")
        if ratios is None:
            return ()
        valid = isinstance(ratios, list) and len(ratios) == len(self.boards)
        if not (valid and all(isinstance(ratio, float) and 0.9 < ratio < 1.1 for ratio in ratios)):
            raise InputError(f"A capture segment of {self.recording} is damaged. Restore it from a copy.")
        if len(ratios) == len(self.antennas):
            return tuple(ratios)
        # Part of a recording does not say which of the boards it holds.
        return (ratios[0],) * len(self.antennas) if max(ratios) - min(ratios) < MAX_DRIFT else ()

    def _frames_in(self, segment: Segment) -> tuple[range, int]:
        """The frames that were on the air, and how many of them the run counted: none in silence."""
        keys = "first_frame", "loop_frames", "counted_frames"
        numbers = (segment.fields.get(f"{NAMESPACE}:{key}") for key in keys)
        first, count, counted = (number if isinstance(number, int) else -1 for number in numbers)
        plausible = 0 <= counted <= count <= MAX_LOOP_FRAMES and 0 <= first <= self.modem.most_frames - count
        if not (plausible and count and 0 < segment.count <= MAX_SNAPSHOT_SAMPLES):
            raise InputError(f"A capture segment of {self.recording} is damaged. Restore it from a copy.")
        return range(first, first + count), counted


def _still_valid(findings: Iterable[Finding], changed: set[str]) -> list[Finding]:
    """The live run's findings, except that it ignored a setting which the replay has `changed`.

    The receiver's settings need each other, so a change of one outdates these findings for all of them.
    """
    outdated = changed | _RECEIVER if changed & _RECEIVER else changed
    return [
        finding
        for finding in findings
        if finding.code != FindingCode.IGNORED_SETTING or finding.figures.get("setting") not in outdated
    ]


def _own_radio(addresses: Sequence[str] | None, sender: Board, origin: str | None) -> str | None:
    """If a user's radio made the recording, an address for it from which no code can be loaded."""
    address = addresses[0] if addresses else "sim"
    if Origin.at(address) is Origin.DEVICE:
        return device_address(address)
    # Releases 1.0 and 1.1 stored no address for it, but a user's radio has a model of its own.
    unnamed = address == "sim" and sender.model != "simulated"
    return DEVICE if unnamed or origin == Origin.DEVICE else None


def _number(segment: Segment, key: str, default: float) -> float:
    """A field that earlier releases did not store."""
    value = segment.fields.get(f"{NAMESPACE}:{key}")
    return value if isinstance(value, int | float) and math.isfinite(value) else default


def _count(segment: Segment, key: str, most: int) -> int:
    return min(max(int(_number(segment, key, 0)), 0), most)


def _written_s(segment: Segment) -> float:
    """When the segment was written, or 0. For earlier releases, that stands in for its time on the air."""
    with suppress(ValueError):
        return datetime.fromisoformat(str(segment.fields.get("core:datetime"))).timestamp()
    return 0.0


def _require_one_run(streams: Sequence[Stream]) -> None:
    boards = streams[0].fields.get(f"{NAMESPACE}:boards")
    runs = [stream.fields.get(f"{NAMESPACE}:experiment") for stream in streams]
    if runs.count(runs[0]) < len(runs) or (isinstance(boards, list) and len(streams) > len(boards)):
        raise InputError("These files are not the boards of one run. Replay one recording at a time.")


def _built_in_detectors(meanings: Mapping[str, Any]) -> dict[str, str] | list[str]:
    """The built-in detectors among {label: detector}. A recording must never cause a module's import."""
    kept = {
        label: label if given == built_in_name(label) else given
        for label, given in meanings.items()
        if built_in_name(given)
    }
    if len(kept) < len(meanings):
        log.warning("The recorded run used a user's own detectors. To use them, give them as `detectors`.")
    return kept or list(Experiment().detectors)


def open_source(
    recording: FileName | Sequence[FileName], experiment: Experiment, datatype: str | None = None
) -> Source:
    """One of our own recordings, or another tool's capture, whichever the files hold."""
    paths = [recording] if isinstance(recording, str | os.PathLike) else recording
    files = open_files(paths, experiment, datatype)
    return RecordedSource(files, experiment) if files.is_recording else CapturedSource(files, experiment)


def open_files(
    paths: Sequence[FileName], experiment: Experiment, datatype: str | None = None
) -> CaptureFiles:
    channels = experiment.n_rx or 2
    fewest = min(channels, experiment.frame_format.scheme.symbols_per_vector)
    return open_capture(
        [Path(path) for path in paths], datatype or experiment.datatype, channels, experiment.variable, fewest
    )
