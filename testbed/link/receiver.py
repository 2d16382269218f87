"""From snapshots to results: the receiver, the error counter and the measures of quality, joined up."""

import math
import time
from dataclasses import dataclass

import numpy as np

from testbed.bench.simulation import redraws_channel
from testbed.detection.detector import Detector
from testbed.detection.registry import make_detector
from testbed.link import advice
from testbed.link.results import Failure, LinkResult, Timing
from testbed.link.sources.source import Snapshot, Source
from testbed.link.sources.timeline import Timeline
from testbed.modem.modem import Reception, Search
from testbed.scoring.payload import sent_labels
from testbed.scoring.quality import Quality
from testbed.scoring.scoreboard import Scoreboard
from testbed.scoring.statistics import ErrorRate
from testbed.settings.experiment import Experiment
from testbed.version import __version__


def make_detectors(experiment: Experiment) -> dict[str, Detector]:
    """Keyed as the user named them."""
    return {name: make_detector(name, experiment.modulation) for name in experiment.detectors}


@dataclass(frozen=True)
class Observation:
    """One snapshot, processed. `labels` is what was sent; it and `reception` are None without a frame."""

    snapshot: Snapshot
    reception: Reception | None
    labels: np.ndarray | None


class Receiver:
    """Accumulates the results of one source."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.detectors = make_detectors(source.experiment)
        self.detected = 0
        self.missed = 0
        bits = source.modem.frame.constellation.bits_per_symbol
        self.quality = Quality(bits)
        self._scores = Scoreboard(
            self.detectors, 2 * bits * source.modem.n_vectors, redraws_channel(source.experiment)
        )
        self._searches: list[Search] = []
        self._captured_s, self._timeline = 0.0, Timeline(source.modem.frame_length)
        self._settings = source.experiment.to_dict()
        # Compile now, so that it does not count as the detectors' time.
        n_rx, block = sum(source.antennas), source.modem.waveform.shape[1]
        for detector in self.detectors.values():
            detector.decide(np.ones((1, block, n_rx), np.complex64), np.eye(n_rx, 2, dtype=np.complex64), 1.0)
        self._started = self._updated = time.monotonic()

    def process(self, snapshot: Snapshot) -> Observation:
        modem, settings, calibration = (
            self.source.modem,
            self.source.settings,
            self.source.corrections.calibration,
        )
        self.quality.add_samples(snapshot.capture)
        capture = calibration.correct(snapshot.capture) if calibration else snapshot.capture
        position, n = snapshot.position, capture[0].shape[1]
        earliest = 0 if position is None else self._timeline.enter(position, n)
        reception, self._searches = modem.receive(
            capture, snapshot.wanted, settings.frequency_hz, settings.sample_rate_hz, earliest
        )
        labels, found = None, 0
        if reception is not None:
            found, labels = len(reception.numbers), sent_labels(modem, reception.numbers)
            self._scores.add(reception, labels, snapshot.loop)
            self.quality.add_frames(reception, labels, modem.frame.constellation.points)
        self.detected += found
        if position is None:
            self.missed += len(snapshot.wanted) - found
        elif reception is not None:
            self.missed += self._timeline.gaps(position + reception.starts)
        self._captured_s += n / settings.sample_rate_hz
        self._updated = time.monotonic()
        return Observation(snapshot, reception, labels)

    @property
    def finished(self) -> bool:
        """Whether the frames that the experiment asks for are all counted."""
        return self.detected + self.missed >= (self.source.experiment.frames or math.inf)

    def rates(self) -> dict[str, ErrorRate]:
        return self._scores.rates()

    def why_no_frames(self) -> str:
        return advice.why_no_frames(self.source, self._searches, self.quality.clipping)

    def result(self, failure: Failure | None = None, error: str | None = None) -> LinkResult:
        """The results so far. Without a frame or another `failure`, they say why there is no frame."""
        if failure is Failure.NO_FRAME or (failure is None and not self.detected):
            failure, error = Failure.NO_FRAME, self.why_no_frames()
        source, quality = self.source, self.quality
        dead_tx, dead_rx = quality.dead()
        seconds = self._updated - self._started
        vectors = max(self.detected * source.modem.n_vectors, 1)
        return LinkResult(
            frames_detected=self.detected,
            frames_missed=self.missed,
            n_rx=sum(source.antennas),
            ebn0_db=quality.ebn0_db,
            cabled=quality.cabled,
            cfo_hz=quality.cfo_hz,
            evm_db=quality.evm_db,
            condition_number=quality.condition_number,
            clipping=quality.clipping,
            dead_tx=dead_tx,
            dead_rx=dead_rx,
            tx_gain_db=source.settings.tx_gain_db,
            rx_gain_db=source.settings.rx_gain_db,
            reconnects=source.reconnects,
            detectors=self.rates(),
            findings=[
                *source.findings,
                *source.corrections.findings,
                *advice.link_findings(source, quality, self.detected, self.missed),
                *self._timeline.findings(self.detected + self.missed),
            ],
            error=error,
            error_code=failure,
            timing=Timing(
                seconds,
                min(self._captured_s / seconds, 1.0) if seconds else 0.0,
                {name: 1e9 * spent / vectors for name, spent in self._scores.seconds().items()},
            ),
            settings=self._settings,
            recording=source.recording,
            version=__version__,
        )
