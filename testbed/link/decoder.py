"""Decodes one snapshot and counts its errors. Nothing here remembers an earlier one."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.detection.detector import Detector
from testbed.detection.registry import make_detector
from testbed.link.sources.source import Snapshot, Source
from testbed.modem.modem import Reception, Search
from testbed.scoring.payload import sent_labels
from testbed.scoring.scoreboard import errors_per_frame
from testbed.settings.experiment import Experiment


def make_detectors(experiment: Experiment) -> dict[str, Detector]:
    """Keyed as the user named them."""
    return {name: make_detector(name, experiment.modulation) for name in experiment.detectors}


@dataclass(frozen=True)
class Observation:
    """One snapshot, decoded. `labels` is what was sent; it and `reception` are None without a frame.

    For each detector, `errors` has the bit errors in each frame and `seconds` the time that it took.
    """

    snapshot: Snapshot
    searches: list[Search]
    reception: Reception | None = None
    labels: np.ndarray | None = None
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def only(self, keep: np.ndarray) -> "Observation":
        """With only the frames that the mask `keep` marks."""
        if self.reception is None or self.labels is None or keep.all():
            return self
        if not keep.any():
            return Observation(self.snapshot, self.searches)
        return replace(
            self,
            reception=self.reception.only(keep),
            labels=self.labels[keep],
            errors={name: errors[keep] for name, errors in self.errors.items()},
            seconds={name: seconds * float(keep.mean()) for name, seconds in self.seconds.items()},
        )


class Decoder:
    """For the snapshots of one source, in any order and from any thread."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.detectors = make_detectors(source.experiment)
        # Compile now, so that it does not count as the detectors' time.
        n_rx, block = sum(source.antennas), source.modem.waveform.shape[1]
        for detector in self.detectors.values():
            detector.decide(np.ones((1, block, n_rx), np.complex64), np.eye(n_rx, 2, dtype=np.complex64), 1.0)

    def decode(self, snapshot: Snapshot) -> Observation:
        modem, settings = self._source.modem, self._source.settings
        calibration = self._source.corrections.calibration
        capture = calibration.correct(snapshot.capture) if calibration else snapshot.capture
        reception, searches = modem.receive(
            capture, snapshot.wanted, settings.frequency_hz, settings.sample_rate_hz
        )
        if reception is None:
            return Observation(snapshot, searches)
        labels, errors, seconds = sent_labels(modem, reception.numbers), {}, {}
        for name, detector in self.detectors.items():
            started = time.perf_counter()
            decided = detector.decide(reception.y, reception.h, 1.0)
            seconds[name] = time.perf_counter() - started
            errors[name] = errors_per_frame(decided, labels)
        return Observation(snapshot, searches, reception, labels, errors, seconds)
