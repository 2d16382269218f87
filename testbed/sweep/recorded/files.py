"""Opens the recordings of a sweep, checks that they belong together, and takes their digests."""

import hashlib
import json

from drivers.errors import InputError
from drivers.files.recording.reader import CaptureFiles, until_damage
from testbed.link.sources.captured import CapturedSource
from testbed.link.sources.opening import open_files
from testbed.link.sources.recorded import RecordedSource
from testbed.settings.declarations import SETTINGS, applying_to, not_applying_to
from testbed.settings.experiment import Experiment, note_ignored
from testbed.settings.recordings import files_of_capture
from testbed.settings.setting import Route

_RECEIVER_SETTINGS = applying_to(Route.RECORDING)
_INAPPLICABLE_SETTINGS = [*not_applying_to(Route.RECORDING | Route.CAPTURE | Route.ADDED_NOISE), "history"]
#: The settings that the recordings must share. They may differ in their seed, carrier, sample rate and loop.
_FORMAT_SETTINGS = [
    name
    for name, setting in SETTINGS.items()
    if setting.shared and name not in ("seed", "frequency", "sample_rate", "snapshot_frames")
]
_DIGEST_SAMPLES = 2**18


def _open(name: str, experiment: Experiment) -> CaptureFiles:
    return open_files(files_of_capture(name), experiment)


def open_recording(name: str, experiment: Experiment) -> RecordedSource | CapturedSource:
    """`experiment` is the sweep's, so its `ebn0` says nothing of how the recording was made."""
    files = _open(name, experiment)
    if files.is_recording:
        given = {
            key: value
            for key, value in experiment.given().items()
            if key in _RECEIVER_SETTINGS and key not in ("vary", "history")
        }
        return RecordedSource(files, Experiment.read(given))
    drawn_for = experiment.ebn0 if experiment.export_ebn0 is None else experiment.export_ebn0
    return CapturedSource(files, experiment.replace(ebn0=drawn_for, history=None))


def as_recorded(experiment: Experiment) -> Experiment:
    """The experiment with its recordings' common frame format, and without the settings of other sweeps."""
    if not experiment.recording:
        return experiment
    first_name, *others = experiment.recording
    first = open_recording(first_name, experiment)
    wanted = _format_of(first)
    for name in others:
        found = _format_of(open_recording(name, experiment))
        if differing := [key for key in wanted if wanted[key] != found[key]]:
            details = "; ".join(f"{key}: {wanted[key]} against {found[key]}" for key in differing)
            raise InputError(
                f"{first_name} and {name} differ in their format ({details}), so they cannot share a "
                "curve. Sweep each format separately, and draw the sweeps together with 'plot'."
            )
    stored = {key: getattr(first.experiment, key) for key in _FORMAT_SETTINGS}
    if first.experiment.virtual_rx:
        stored["n_rx"] = first.experiment.n_rx  # the bench's paths, which captions name
    overruled = [key for key, value in stored.items() if getattr(experiment, key) != value]
    note_ignored(experiment, [*overruled, *_INAPPLICABLE_SETTINGS], "in a sweep of recordings")
    kept = {key: value for key, value in experiment.given().items() if key not in _INAPPLICABLE_SETTINGS}
    receiver = {
        key: getattr(first.experiment, key) for key in ("receiver", "scale", "baseline", "llr_rate", "pilots")
    }
    return Experiment.read(
        kept
        | stored
        | receiver
        | {"normalise": experiment.normalise or "recording"}
        | {"detectors": first.experiment.named_detectors, "estimator": first.experiment.given_estimator}
    )


def _format_of(source: RecordedSource | CapturedSource) -> dict[str, object]:
    frame = source.modem.frame
    found = {key: getattr(source.experiment, key) for key in _FORMAT_SETTINGS}
    is_ofdm = frame.waveform == "ofdm"
    return found | {
        "fft_size": frame.fft_size if is_ofdm else None,
        "cyclic_prefix": frame.cyclic_prefix if is_ofdm else None,
        "antennas": sum(source.antennas),
    }


def digests(experiment: Experiment) -> tuple[list[str], str]:
    """A digest of each recording's samples, and a digest of all samples and metadata together."""
    names: dict[str, str] = {}
    whole = hashlib.sha256()
    for name in experiment.recording or ():
        files, samples = _open(name, experiment), hashlib.sha256()
        whole.update(json.dumps([stream.fields for stream in files.streams], default=str).encode())
        with until_damage(name, quietly=True):
            for segment, read in files.segments():
                whole.update(repr(segment).encode())
                for first in range(0, segment.count, _DIGEST_SAMPLES):
                    for board in read(min(_DIGEST_SAMPLES, segment.count - first)):
                        samples.update(board.tobytes())
        digest = samples.hexdigest()[:16]
        if digest in names:
            raise InputError(f"{names[digest]} and {name} hold the same samples. Name each recording once.")
        names[digest] = name
        whole.update(digest.encode())
    return list(names), whole.hexdigest()
