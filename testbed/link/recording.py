"""Writes samples to files: a recording of a link, or the TX waveform for another tool to play in a loop.

A recording has the metadata that a replay needs to report what the live run reported.
"""

import io
from dataclasses import asdict
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.recording.writer import DATA, META, Recorder, stem_of, to_floats, to_words
from drivers.files.storage import make_folder, write_atomically
from drivers.radio import Origin
from testbed.bench import calibration_file
from testbed.detection.registry import built_in_name
from testbed.link.sources.live import exported_frames
from testbed.link.sources.source import Snapshot, Source
from testbed.modem.modem import Modem
from testbed.results.version import __version__
from testbed.scoring.counting import frames_to_send
from testbed.settings.captions import method_text
from testbed.settings.experiment import Experiment, require_chosen
from testbed.settings.experiment_file import check_outputs

_SUFFIXES = (".npy", ".cf32", ".ci16")


def start_recording(source: Source) -> Recorder | None:
    """Open a recorder if `record` is set. It stores the uncorrected samples and the calibration."""
    experiment, applied = source.experiment, source.corrections.calibration
    if not experiment.record:
        return None
    fields = {
        "version": __version__,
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
    """Append a snapshot that is due, with the fields from which a replay rebuilds it."""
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


def export_waveform(experiment: Experiment, path: Path, per_antenna: bool) -> list[Path]:
    """Write one loop in the format that the suffix names, or else as SigMF. Returns the files."""
    suffix = path.suffix.lower() if path.suffix.lower() in _SUFFIXES else ""
    stem = str(path.with_suffix("")) if suffix else stem_of(path)
    has_extension = path.suffix[1:2].isalpha()  # "tx-2.45" has none
    if not suffix and stem == str(path) and has_extension:
        raise InputError(
            f"Cannot write {path.suffix} files. End the name in {', '.join((*_SUFFIXES, META))}."
        )
    require_chosen(experiment, "A file holds one waveform", "waveform")
    modem = Modem(experiment.frame_format)
    loop = frames_to_send(modem, range(exported_frames(experiment, modem)))
    loop = loop.view(np.float32).clip(-1, 1).view(np.complex64)
    parts = {f"{stem}-tx{n + 1}": loop[n : n + 1] for n in range(2)} if per_antenna else {stem: loop}
    files = {
        Path(name + ending): content
        for name, part in parts.items()
        for ending, content in _encode(part, suffix, experiment).items()
    }
    check_outputs(list(files), experiment)
    make_folder(path.parent)
    for file, content in files.items():
        write_atomically(file, content)
    return list(files)


def pyadi_scale(name: str) -> int:
    """The factor from a written file to the input of pyadi's `tx`, which sends the top 12 of 16 bits."""
    return 2**15 - 1 if name.lower().endswith((".npy", ".cf32")) else 1


def _encode(samples: np.ndarray, suffix: str, experiment: Experiment) -> dict[str, str | bytes]:
    if suffix == ".npy":
        buffer = io.BytesIO()
        np.save(buffer, samples.squeeze())
        return {suffix: buffer.getvalue()}
    if suffix:
        return {suffix: (to_floats(samples) if suffix == ".cf32" else to_words(samples)).tobytes()}
    from sigmf import SigMFFile

    fields = {"datatype": "ci16_le", "num_channels": len(samples), "sample_rate": experiment.sample_rate}
    fields["description"] = "A mimo-testbed waveform. Play it in a loop."
    described = SigMFFile(global_info={f"core:{key}": value for key, value in fields.items()})
    described.add_capture(0, {"core:frequency": experiment.carrier_hz})
    described.validate()
    return {DATA: to_words(samples).tobytes(), META: described.dumps() + "\n"}
