"""Writes a recording, with the metadata that a replay needs to report what the live run reported."""

from dataclasses import asdict
from pathlib import Path

from drivers.files.recording.writer import Recorder
from drivers.radio import Origin
from testbed.bench import calibration_file
from testbed.detection.registry import built_in_name
from testbed.link.sources.source import Snapshot, Source
from testbed.settings.captions import method_text


def start_recording(source: Source, version: str) -> Recorder | None:
    """Open a recorder if `record` is set. It stores the uncorrected samples and the calibration."""
    experiment, applied = source.experiment, source.corrections.calibration
    if not experiment.record:
        return None
    fields = {
        "version": version,
        "experiment": experiment.to_dict(),
        "detectors": {label: built_in_name(given) for label, given in experiment.named_detectors.items()},
        "origin": str(source.origin),
        "choices": source.choices,
        "radio_settings": asdict(source.settings),
        "boards": [asdict(board) for board in source.boards],
        "transmitter": asdict(source.sender),
        "findings": [finding.to_dict() for finding in source.findings],
        "channel_file": source.channel_file,
    } | ({"calibration": calibration_file.to_dict(applied)} if applied else {})
    hardware = [board.model + method_text(source.experiment.to_dict()) for board in source.boards]
    return Recorder(
        Path(experiment.record),
        source.antennas,
        source.settings.sample_rate_hz,
        hardware,
        fields,
        experiment.overwrite,
        floats=source.origin is Origin.DEVICE,
    )


def record(recorder: Recorder, source: Source, snapshot: Snapshot) -> None:
    if not snapshot.due:
        return
    fields: dict[str, object] = {
        "first_frame": snapshot.loop.start,
        "loop_frames": len(snapshot.loop),
        "counted_frames": len(snapshot.wanted),
        "time_s": snapshot.time_s,
        "rx_gain_db": snapshot.rx_gain_db,
        "reconnects": source.reconnects,
    }
    rare = {
        "unsent_frames": snapshot.unsent,
        "absent_frames": snapshot.absent,
        "overdue_frames": snapshot.overdue,
        "padding_samples": snapshot.padding,
        "waited_s": snapshot.waited_s,
        "rate_ratios": list(snapshot.rate_ratios),
        "bad_samples": snapshot.bad_samples,
    }
    fields |= {key: value for key, value in rare.items() if value}
    recorder.add(snapshot.capture, source.settings.frequency_hz, fields)
