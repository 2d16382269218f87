"""Decodes one snapshot, and counts its errors.

The stages are: synchronisation and demodulation, the estimate of H, whitening, the scheme's equation
y = H x + n with N0 = 1, the detectors, and the decoder.
"""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from drivers.models.channels import path_power
from drivers.radio import Capture
from testbed.coding.iterative import decode_iteratively
from testbed.detection.detector import Detector
from testbed.detection.inputs import Inputs
from testbed.detection.registry import built_in_name, detector_for
from testbed.link.sources.source import Snapshot, Source
from testbed.modem.estimation import Estimation
from testbed.modem.estimators import users_estimator
from testbed.modem.frame import N_TX, FrameFormat
from testbed.modem.modem import Modem, Reception
from testbed.modem.robust.receiver import Search
from testbed.modem.whitening import whiten
from testbed.scoring.counting import (
    bit_errors,
    lost_bits,
    scrambler,
    sent_information,
    sent_labels,
    sent_weights,
)
from testbed.scoring.findings import Finding
from testbed.scoring.own_code import convention_findings, detector_findings, estimator_findings
from testbed.scoring.residual import Residual, detector_evm, residual_of
from testbed.settings.baseline import baseline_of
from testbed.settings.experiment import Experiment


class ChannelScale:
    """The mean channel power over all frames so far. A mean for each snapshot would remove the fading.

    Eb/N0 refers to this mean, so N0 tends to its value in a symbol-level sweep.
    """

    def __init__(self, frame: FrameFormat) -> None:
        self._frame, self._weight, self._powers = frame, 0.0, np.zeros(())

    def factor(self, reception: Reception) -> float:
        """Add these frames to the mean, and return the scale factor for y and H."""
        weights = sent_weights(self._frame, reception.numbers)
        powers = np.mean(np.abs(reception.h[..., : self._frame.scheme.antennas]) ** 2, axis=(1, 2))
        self._powers = self._powers + np.tensordot(weights, powers, 1)
        self._weight += weights.sum()
        return float(path_power(self._powers / self._weight) ** -0.5)


def make_detectors(experiment: Experiment) -> dict[str, Detector]:
    """The detectors under the names that the user gave. Raises for a faulty plug-in or `baseline`."""
    baseline_of(experiment)
    return {
        name: detector_for(name, given, experiment.modulation)
        for name, given in experiment.named_detectors.items()
    }


def make_estimation(experiment: Experiment, modem: Modem) -> Estimation:
    return Estimation(modem, experiment.sample_rate, experiment.given_estimator, experiment.pilots)


def check_own_code(experiment: Experiment) -> None:
    """Load the plug-ins, so that a faulty one fails before anything is written or transmitted."""
    make_detectors(experiment)
    users_estimator(experiment.given_estimator)


def wants_llrs(source: Source) -> bool:
    return bool(source.experiment.code or source.experiment.llr_rate or source.content)


@dataclass(frozen=True)
class Soft:
    """One detector's soft results for each frame.

    `lost` is the result of `lost_bits`. `decoded` (frames, blocks, k) are the information bits after
    decoding, and `undecoded` those before it. `errors` (frames, blocks) counts the wrong bits in `decoded`.
    """

    lost: np.ndarray
    decoded: np.ndarray
    undecoded: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True)
class TimeSlots:
    """The time slots of whole frames at the physical antennas, with the symbols that were `sent`.

    Unless antennas are time-multiplexed, a frame has one time slot. `stacked` has the same frames, with
    their time slots as virtual antennas.
    """

    reception: Reception
    stacked: Reception
    labels: np.ndarray
    sent: np.ndarray
    residual: Residual


@dataclass(frozen=True)
class Observation:
    """One snapshot, decoded. Without a frame, the optional fields are None.

    Attributes:
        corrected: The capture after calibration, at the source's common scale.
        robust: The robust receiver's result. It measures the samples, even if the plain one is scored.
        time_slots: The result of the receiver that is scored.
        seen: Its frames, stacked, with the detectors' estimate of H.
        weights: Their importance weights.
        inputs: The detectors' y, H and N0.
        labels: The symbol labels that were sent.
        evm: Each frame's |y - Hx|^2 over |Hx|^2, as the detectors see it.
        errors: Each detector's bit errors in each frame.
        mmse_errors: Those of MMSE, which the intervals need even if it is not among the detectors.
        seconds: The time that each detector took.
        scale: The factor on the y and H that users' detectors got.
        findings: The faults found in users' detectors and estimators.
    """

    snapshot: Snapshot
    corrected: Capture
    searches: list[Search]
    robust_searches: list[Search]
    robust: TimeSlots | None = None
    time_slots: TimeSlots | None = None
    seen: TimeSlots | None = None
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    inputs: Inputs | None = None
    labels: np.ndarray | None = None
    evm: np.ndarray | None = None
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    mmse_errors: np.ndarray | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    soft: dict[str, Soft] = field(default_factory=dict)
    scale: float = 1.0
    findings: list[Finding] = field(default_factory=list)

    @property
    def reception(self) -> Reception | None:
        """The scored frames, with their time slots stacked as virtual antennas."""
        return self.time_slots.stacked if self.time_slots else None


class Decoder:
    """Decodes the snapshots of one source. If `built_in`, it may be called in any order, from any thread."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.detectors = make_detectors(source.experiment)
        self._mmse = detector_for("mmse", "mmse", source.experiment.modulation)
        self.estimation = make_estimation(source.experiment, source.modem)
        self.built_in = all(map(built_in_name, self.detectors.values())) and not self.estimation.plugin
        rescales = source.experiment.scale == "channel" and not self.built_in
        self._scale = ChannelScale(source.modem.frame) if rescales else None
        # Users' detectors are checked on eight snapshots, because one may hold only an easy channel.
        self._checks_left = 0 if self.built_in else 8
        self._compile()

    def _compile(self) -> None:
        """Run each compiled detector once, so that compiling does not count as its time."""
        source = self._source
        n_rx = source.experiment.virtual_rx or sum(source.antennas)
        y = np.ones((1, source.modem.waveform.shape[1], n_rx), np.complex64)
        h = np.eye(n_rx, source.modem.frame.scheme.antennas, dtype=np.complex64)
        for detector in filter(Detector.is_compiled, [*self.detectors.values(), self._mmse]):
            self._inputs(y, h[None, None], 0.0).decide(detector)

    def decode(self, snapshot: Snapshot) -> Observation:
        """Take one snapshot through the whole chain."""
        modem, capture = self._source.modem, snapshot.corrected(self._source.corrections)
        robust, robust_searches = self._receive(snapshot, capture, robust=True)
        time_slots, searches = robust, robust_searches
        if self._source.experiment.receiver == "plain":
            time_slots, searches = self._receive(snapshot, capture, robust=False)
        observation = Observation(snapshot, capture, searches, robust_searches, robust)
        if time_slots is None:
            return observation
        reception = time_slots.stacked
        labels = time_slots.labels[:: modem.frame.time_slots]
        scale = self._scale.factor(reception) if self._scale else 1.0
        estimate = self.estimation.estimate(reception, time_slots.sent[:: modem.frame.time_slots], scale)
        seen = self._seen(time_slots, estimate.h)
        y, h = whiten(reception.y, seen.reception.h, reception.roots)
        inputs = self._inputs(y, h, estimate.error)
        errors, seconds = {}, {}
        for name, detector in self.detectors.items():
            own, started = inputs.seen_by(detector, scale), time.perf_counter()
            decided = own.decide(detector)
            seconds[name] = time.perf_counter() - started
            errors[name] = bit_errors(decided, labels)
        soft = self._soft(inputs, scale, reception.numbers, labels) if wants_llrs(self._source) else {}
        findings = []
        if self._checks_left:
            self._checks_left -= 1
            findings = list(detector_findings(self.detectors, inputs.rescaled(scale), labels, bool(soft)))
            if plugin := self.estimation.plugin:
                pilots = self.estimation.pilots(reception)
                mean, error = estimate.h.mean(axis=2), pilots.least_squares_error
                findings += convention_findings(plugin.name, mean, pilots.least_squares(), error)
                if self._source.experiment.scale is None:
                    findings += estimator_findings(plugin, pilots)
        mmse = next((name for name, own in self.detectors.items() if built_in_name(own) == "mmse"), None)
        return replace(
            observation,
            soft=soft,
            time_slots=time_slots,
            seen=seen,
            weights=sent_weights(modem.frame, reception.numbers),
            inputs=inputs,
            labels=labels,
            evm=detector_evm(seen.reception, seen.sent, seen.residual, y, h),
            errors=errors,
            mmse_errors=errors[mmse] if mmse else bit_errors(inputs.decide(self._mmse), labels),
            seconds=seconds,
            scale=scale,
            findings=findings,
        )

    def _seen(self, slots: TimeSlots, h: np.ndarray) -> TimeSlots:
        """The stacked frames with the estimate `h`, padded to two transmitters, and their residual."""
        count = self._source.modem.frame.time_slots
        if count == 1 and self.estimation.is_default:
            return slots
        both = np.zeros((*h.shape[:-1], N_TX), np.complex64)
        both[..., : h.shape[-1]] = h
        frames, sent = replace(slots.stacked, h=both), np.ascontiguousarray(slots.sent[::count])
        return TimeSlots(frames, frames, slots.labels[::count], sent, residual_of(frames, sent))

    def _inputs(self, y: np.ndarray, h: np.ndarray, h_error: float) -> Inputs:
        scheme = self._source.modem.frame.scheme
        return Inputs(*scheme.equation(y, h[..., : scheme.antennas]), 1.0, h_error)

    def _soft(self, inputs: Inputs, scale: float, numbers: np.ndarray, labels: np.ndarray) -> dict[str, Soft]:
        """Each detector's LLRs, descrambled and decoded in up to `iterations` passes."""
        modem, found = self._source.modem, {}
        bits, passes = modem.bits, self._source.experiment.iterations
        sent, signs = (
            sent_information(modem, numbers, self._source.content),
            bits.signs(scrambler(modem, numbers)),
        )
        for name, detector in self.detectors.items():
            seen = inputs.seen_by(detector, scale)
            llr = seen.llr(detector)
            words = (llr.reshape(len(llr), -1).take(bits.places, axis=1) * signs).reshape(
                len(llr), bits.blocks, -1
            )
            decoded = undecoded = (words[..., : bits.k] < 0).astype(np.uint8)
            if bits.code:
                decoded = decode_iteratively(bits.code, detector, seen, llr, bits.places, signs, passes)
            errors = bit_errors(decoded.reshape(-1, modem.bits.k), sent.reshape(-1, modem.bits.k))
            found[name] = Soft(lost_bits(llr, labels), decoded, undecoded, errors.reshape(sent.shape[:2]))
        return found

    def _receive(
        self, snapshot: Snapshot, capture: Capture, robust: bool
    ) -> tuple[TimeSlots | None, list[Search]]:
        """Synchronise and demodulate, and keep the whole frames. Also returns each board's search."""
        modem, settings = self._source.modem, self._source.settings
        reception, searches = modem.receive(
            capture,
            snapshot.wanted,
            settings.frequency_hz,
            settings.sample_rate_hz,
            loop=snapshot.loop,
            robust=robust,
        )
        if reception and modem.frame.time_slots > 1:
            reception = reception.take(modem.whole_frames(reception))
        if reception is None or not len(reception.numbers):
            return None, searches
        labels = sent_labels(modem, reception.numbers // modem.frame.time_slots, self._source.content)
        sent, stacked = modem.symbols(labels), modem.stack_time_slots(reception)
        return TimeSlots(reception, stacked, labels, sent, residual_of(reception, sent)), searches
