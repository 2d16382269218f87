"""Opens the recordings of a sweep, checks that they belong together, and takes their digests."""

import hashlib
import json
from typing import Any

from drivers.errors import InputError
from drivers.files.recording.reader import CaptureFiles, until_damage
from testbed.detection.registry import label_of
from testbed.link.ignoring import CARRIES_ITS_OWN
from testbed.link.sources.captured import CapturedSource
from testbed.link.sources.recorded import RecordedSource, open_files
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.applying import ignored_findings
from testbed.settings.declarations import SETTINGS, applying_to
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment
from testbed.settings.readers import files_of_capture

#: The settings of the receiver, which a recording stores and the user may change.
_RECEIVER_SETTINGS = (
    "detectors",
    "baseline",
    "estimator",
    "pilots",
    "receiver",
    "scale",
    "llr_rate",
    "iterations",
)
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
    """With exactly the receiver of `experiment`, whose `ebn0` says nothing of how the recording was made."""
    files = _open(name, experiment)
    if not files.is_recording:
        drawn_for = experiment.ebn0 if experiment.export_ebn0 is None else experiment.export_ebn0
        return CapturedSource(files, experiment.replace(ebn0=drawn_for, history=None))
    receiver = _receiver_of(experiment)
    source = RecordedSource(
        files, Experiment(**receiver, frames=experiment.frames, calibration=experiment.calibration)
    )
    source.experiment = source.experiment.replace(**receiver)
    return source


def _receiver_of(experiment: Experiment) -> dict[str, Any]:
    own = {"detectors": experiment.named_detectors, "estimator": experiment.given_estimator}
    return {key: getattr(experiment, key) for key in _RECEIVER_SETTINGS} | own


def as_recorded(experiment: Experiment) -> tuple[Experiment, list[Finding]]:
    """The experiment with its recordings' frame format and receiver, and the findings on both.

    A setting of the receiver that is not given is that of the recordings, or the default if they disagree.
    """
    names, given = sorted(experiment.recording or ()), experiment.given()
    asked = Experiment.read({key: given[key] for key in _RECEIVER_SETTINGS if key in given})
    sources = [
        RecordedSource(files, asked)
        if (files := _open(name, experiment)).is_recording
        else open_recording(name, experiment)
        for name in names
    ]
    wanted = _format_of(sources[0])
    for name, found in zip(names, map(_format_of, sources), strict=True):
        if differing := [key for key in wanted if wanted[key] != found[key]]:
            details = "; ".join(f"{key}: {wanted[key]} against {found[key]}" for key in differing)
            raise InputError(
                f"{names[0]} and {name} differ in their format ({details}), so they cannot share a "
                "curve. Sweep each format separately, and draw the sweeps together with 'plot'."
            )
    first = sources[0].experiment
    stored = {key: getattr(first, key) for key in _FORMAT_SETTINGS}
    if first.virtual_rx:
        stored["n_rx"] = first.n_rx  # the bench's paths, which captions name
    overruled = [key for key, value in stored.items() if given.get(key, value) != value]
    if not any(isinstance(source, CapturedSource) for source in sources):
        of_captures = set(applying_to(Route.CAPTURE)) - {
            *applying_to(Route.RECORDING | Route.ADDED_NOISE),
            *stored,
        }
        overruled += [
            key for key in [*of_captures, "export_ebn0"] if given.get(key) not in (None, getattr(first, key))
        ]
    findings = ignored_findings(dict.fromkeys(overruled, CARRIES_ITS_OWN))
    receivers = [_receiver_of(source.experiment) for source in sources]
    for key, value in receivers[0].items():
        if key in given and given[key] is not None:
            continue
        if all(own[key] == value for own in receivers):
            stored[key] = value
        elif key not in experiment.axes:
            message = (
                f"The recordings differ in `{key}`, so all are decoded with its default. To choose, "
                f"give `{key}`."
            )
            findings.append(Finding(FindingCode.IGNORED_SETTING, message, {"setting": key}))
    stored["baseline"] = experiment.baseline or label_of(
        stored.get("baseline"), stored.get("detectors", experiment.detectors)
    )
    kept = {key: value for key, value in given.items() if key not in overruled}
    settings = kept | stored | {"normalise": experiment.normalise or "recording"}
    return Experiment.read(settings).reading(*experiment.inputs), findings


def _format_of(source: RecordedSource | CapturedSource) -> dict[str, object]:
    frame = source.modem.frame
    found = {key: getattr(source.experiment, key) for key in _FORMAT_SETTINGS}
    is_ofdm = frame.waveform == "ofdm"
    return found | {
        "fft_size": frame.fft_size if is_ofdm else None,
        "cyclic_prefix": frame.cyclic_prefix if is_ofdm else None,
        "antennas": sum(source.antennas),
    }


def digests(experiment: Experiment) -> tuple[dict[str, str], str, str]:
    """{digest of a recording's samples: its name}, and two digests of all samples and metadata together.

    The first is the same for any order of the recordings. The second is the one that release 1.2 stored.
    """
    names: dict[str, str] = {}
    contents = []
    for name in experiment.recording or ():
        files, samples = _open(name, experiment), hashlib.sha256()
        content = [json.dumps([stream.fields for stream in files.streams], default=str)]
        with until_damage(name, quietly=True):
            for segment, read in files.segments():
                content.append(repr(segment))
                for first in range(0, segment.count, _DIGEST_SAMPLES):
                    for board in read(min(_DIGEST_SAMPLES, segment.count - first)):
                        samples.update(board.tobytes())
        digest = samples.hexdigest()[:16]
        if digest in names:
            raise InputError(f"{names[digest]} and {name} hold the same samples. Name each recording once.")
        names[digest] = name
        contents.append("".join([*content, digest]))
    in_any_order, in_order = (
        hashlib.sha256("".join(own).encode()).hexdigest() for own in (sorted(contents), contents)
    )
    return names, in_any_order, in_order
