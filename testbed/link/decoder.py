"""Decodes one snapshot and counts its errors. Nothing here remembers an earlier one."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from drivers.radio import Capture
from testbed.detection.detector import Detector
from testbed.detection.registry import detector_for
from testbed.link.sources.source import Snapshot, Source
from testbed.modem.modem import Reception
from testbed.modem.robust.receiver import Search
from testbed.scoring.payload import sent_labels
from testbed.scoring.residual import Residual, residual_of
from testbed.scoring.scoreboard import errors_per_frame
from testbed.settings.experiment import Experiment


def make_detectors(experiment: Experiment) -> dict[str, Detector]:
    """Keyed as the user named them."""
    return {
        name: detector_for(name, given, experiment.modulation)
        for name, given in experiment.named_detectors.items()
    }


@dataclass(frozen=True)
class Observation:
    """One snapshot, decoded. `labels` is what was sent. Without a frame, much is None.

    For each detector, `errors` has the bit errors in each frame and `seconds` the time that it took. `hit`
    marks the frames in which a burst stood out. `corrected` is the capture after calibration. The diagnosis
    goes by the `robust` receiver's view of it, even where the plain receiver is scored.
    """

    snapshot: Snapshot
    corrected: Capture
    searches: list[Search]
    robust_searches: list[Search]
    robust: Reception | None = None
    robust_residual: Residual | None = None
    reception: Reception | None = None
    labels: np.ndarray | None = None
    residual: Residual | None = None
    hit: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def only(self, keep: np.ndarray) -> "Observation":
        """With only those scored frames that the mask `keep` marks."""
        if self.reception is None or self.labels is None or self.residual is None or keep.all():
            return self
        if not keep.any():
            return Observation(self.snapshot, self.corrected, self.searches, self.robust_searches)
        return replace(
            self,
            reception=self.reception.only(keep),
            labels=self.labels[keep],
            residual=Residual(*(values[keep] for values in vars(self.residual).values())),
            hit=self.hit[keep],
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
        for detector in filter(Detector.is_compiled, self.detectors.values()):
            detector.decide(np.ones((1, block, n_rx), np.complex64), np.eye(n_rx, 2, dtype=np.complex64), 1.0)

    def decode(self, snapshot: Snapshot) -> Observation:
        calibration = self._source.corrections.calibration
        capture = calibration.correct(snapshot.capture) if calibration else snapshot.capture
        seen = scored = self._receive(snapshot, capture, robust=True)
        if self._source.experiment.receiver == "plain":
            scored = self._receive(snapshot, capture, robust=False)
        observation = replace(
            scored, robust_searches=seen.searches, robust=seen.reception, robust_residual=seen.residual
        )
        if (reception := scored.reception) is None or scored.labels is None:
            return observation
        errors, seconds = {}, {}
        for name, detector in self.detectors.items():
            started = time.perf_counter()
            decided = detector.decide(reception.y, reception.h, 1.0)
            seconds[name] = time.perf_counter() - started
            errors[name] = errors_per_frame(decided, scored.labels)
        hit = seen.hit if scored is seen else np.isin(reception.numbers, _hit_numbers(seen))
        return replace(observation, hit=hit, errors=errors, seconds=seconds)

    def _receive(self, snapshot: Snapshot, capture: Capture, robust: bool) -> Observation:
        modem, settings = self._source.modem, self._source.settings
        reception, searches = modem.receive(
            capture,
            snapshot.wanted,
            settings.frequency_hz,
            settings.sample_rate_hz,
            loop=snapshot.loop,
            robust=robust,
        )
        if reception is None:
            return Observation(snapshot, capture, searches, searches)
        labels = sent_labels(modem, reception.numbers)
        residual = residual_of(reception, labels, modem.frame.constellation.points)
        return Observation(
            snapshot,
            capture,
            searches,
            searches,
            reception=reception,
            labels=labels,
            residual=residual,
            hit=residual.hit > 0,
        )


def _hit_numbers(observation: Observation) -> np.ndarray:
    return observation.reception.numbers[observation.hit] if observation.reception else np.zeros(0, int)
