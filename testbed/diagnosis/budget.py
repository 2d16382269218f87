"""Splits the error at the detectors' input among the noise, the channel estimate and the causes.

A cause also makes the receiver err: it disturbs the pilots, and whitening against it raises the noise. That
goes when the cause goes, so the causes are charged for it, in proportion to their measured sizes.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from drivers.radio import Capture
from testbed.diagnosis.signatures import Signatures, signatures_of
from testbed.modem.frame import FrameFormat
from testbed.modem.modem import Reception
from testbed.scoring.findings import FindingCode
from testbed.scoring.residual import as_whitened, noise_floors

#: Of a class, so many frames are measured at first, then one snapshot in so many, with so many frames each.
_FIRST_FRAMES, _ONE_IN, _MOST_FRAMES = 24, 128, 8
#: The width of a class of snapshots, by their error.
_CLASS_DB = 2
#: What is left beside the phase's signature is uncertain by this share of the error.
_PHASE_DOUBT = 0.03
#: A cause adds up to this share of itself to the error of the estimate, beyond least squares' own share.
_BY_TRACKING = 0.1
#: A receiver's filter may take this much of the noise out of the preamble's band.
_FILTER_LOSS = 1.15
#: The error of these causes has no signature.
_LIKE_NOISE = (
    FindingCode.COLOURED_NOISE,
    FindingCode.DISTORTION,
    FindingCode.INTERFERENCE,
    FindingCode.UNKNOWN,
)
#: An image with less than this share of its level in its signature is the receiver's, and turns with the CFO.
_OF_THE_IMAGE = 0.25
_DISPERSION = (FindingCode.ECHOES, FindingCode.FILTER, FindingCode.SKEW)
#: If the causes explain less than this share of the excess, the rest is not the receiver's response to them.
_LEAST_EXPLAINED = 0.3
#: The noise at the antennas is from a few frames, and may be off by this share.
_NOISE_DOUBT = 0.25
#: Smaller parts are left out: this share of the error is 0.004 dB.
_NEGLIGIBLE = 1e-3


class Budget:
    """A snapshot that is not measured has the make-up of the latest one with about the same error."""

    def __init__(self, frame: FrameFormat, sample_rate_hz: float, robust: bool, own_estimator: bool) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._frame, self._robust, self._own_estimator = frame, robust, own_estimator
        self._n_rx = 0
        self._snapshots, self._measured = Counter[int](), Counter[int]()
        #: For each class, the signatures and the noise's power in one vector.
        self._latest: dict[int, tuple[np.ndarray, float]] = {}
        self._sums = np.zeros(len(Signatures._fields))
        self._error = self._signal = self._noise = self._of_estimate = 0.0

    def add(
        self, capture: Capture, seen: Reception, sent: np.ndarray, sums: np.ndarray, estimate_error: float
    ) -> None:
        """`seen` has the detectors' H. `sums` are the error, the signal and 1, weighted, over its frames."""
        scheme, self._n_rx = self._frame.scheme, seen.y.shape[-1]
        error, signal, frames = sums
        kind = round(10 * math.log10(error / frames + 1e-300) / _CLASS_DB)
        if self._measured[kind] < _FIRST_FRAMES or self._snapshots[kind] % _ONE_IN == 0:
            rows = slice(None, None, math.ceil(len(sent) / _MOST_FRAMES))
            some = seen.take(rows)
            self._measured[kind] += len(some.y)
            y, h = as_whitened(some)
            self._latest[kind] = (
                np.array(signatures_of(y, h[..., : scheme.antennas], sent[rows], scheme.slots)),
                self._n_rx * noise_floors(capture, some, self._sample_rate_hz).mean(),
            )
        self._snapshots[kind] += 1
        shares, noise = self._latest[kind]
        self._sums += error * shares
        self._error, self._signal = self._error + error, self._signal + signal
        self._noise += frames * noise
        self._of_estimate = scheme.antennas * estimate_error + _BY_TRACKING

    def parts(self, levels: Mapping[str, float], causes: Collection[str]) -> dict[str, float]:
        """In dB against the signal, with the largest first. `levels` are those at the antennas."""
        if not (levels and self._error and self._signal):
            return {}
        error, found = self._error / self._signal, Signatures(*self._sums / self._signal)
        beside_the_phase = max(error - found.phase, _PHASE_DOUBT * error)
        noise = min(levels["noise"], _FILTER_LOSS * self._noise / self._signal, beside_the_phase)
        estimate = found.estimate
        if causes:  # what they add to the estimate's error is theirs
            others = error - estimate
            by_causes = estimate * (1 - noise / max(others, noise))
            if self._own_estimator:  # it may have an error of its own
                by_causes = min(by_causes, self._of_estimate * max(others - noise, 0))
            estimate -= by_causes
        parts = {"noise": noise, "estimate": min(estimate, error - noise)}
        parts |= self._charged(error - sum(parts.values()), found, levels, causes)
        if FindingCode.UNKNOWN not in causes and parts.get(FindingCode.UNKNOWN, 0) < _NOISE_DOUBT * noise:
            parts["noise"] += parts.pop(FindingCode.UNKNOWN, 0)
        return {
            name: 10 * math.log10(part + 1e-30)
            for name, part in sorted(parts.items(), key=lambda item: -item[1])
            if part > _NEGLIGIBLE * error or name == "noise"
        }

    def _charged(
        self, excess: float, found: Signatures, levels: Mapping[str, float], causes: Collection[str]
    ) -> dict[str, float]:
        """The `excess` over the noise, by cause. Causes that look alike share one part."""
        sizes = {FindingCode.MOVING_CHANNEL: found.movement}
        like_noise = [*_LIKE_NOISE, *([] if self._robust else [FindingCode.SPUR])]
        if FindingCode.DISTORTION in causes:  # compression is a change of the gain and the phase
            like_noise += [FindingCode.GAIN_STEPS, FindingCode.PHASE_NOISE]
        else:
            sizes |= {FindingCode.GAIN_STEPS: found.gain, FindingCode.PHASE_NOISE: found.phase}
        if found.image > _OF_THE_IMAGE * levels.get(FindingCode.IQ_IMBALANCE, 0):
            sizes[FindingCode.IQ_IMBALANCE] = found.image
        else:
            like_noise.append(FindingCode.IQ_IMBALANCE)
        measured = {str(code): size for code, size in sizes.items() if code in causes}
        if self._frame.waveform == "ofdm":
            like_noise.append(FindingCode.ECHOES)
        elif dispersive := [code for code in _DISPERSION if code in causes]:
            measured[_joined(dispersive)] = found.dispersion
        like_noise = [code for code in like_noise if code in causes]
        explained = sum(measured.values())
        charged = excess
        if like_noise or explained < _LEAST_EXPLAINED * excess:
            # Whitening spreads an error in the signal's two directions over all antennas.
            charged = min(excess, explained * (1 + self._of_estimate) * max(self._n_rx / 2, 1))
        parts = {name: size * charged / explained for name, size in measured.items() if size}
        rest = _joined(like_noise) or FindingCode.UNKNOWN.value
        return parts | {rest: excess - charged}


def _joined(codes: Collection[str]) -> str:
    return "+".join(codes)
