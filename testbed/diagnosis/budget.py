"""Splits the error at the detectors' input among the noise, the channel estimate and the causes.

    EVM = noise + estimate + the causes with a signature + the rest

The rest belongs to the causes that have no signature, and is `unknown` without any. Removing the largest
cause leaves all other parts, so those are measured, and the largest is the difference. That also charges it
for the receiver's response: a cause disturbs the pilots, and whitening against it raises the noise.

A signature is the way in which a part of the error e = y - Hx follows x and s = Hx:

    estimate     e = D x                  D is constant within a frame
    movement     e = M(t) x               M changes slowly, and evenly in all directions
    gain         e = a(t) s               a is real, and changes slowly
    phase        e = j phi(t) s           at any speed
    image        e = A x*                 on OFDM, of the opposite subcarrier
    dispersion   e = sum_d D_d x(t - d)   on the single carrier

Each power is a sum of products of different vectors, or a difference, so that noise adds nothing on average.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import fft

from drivers.radio import Capture
from testbed.modem.frame import FrameFormat
from testbed.modem.modem import Reception
from testbed.scoring.findings import FindingCode as Code
from testbed.scoring.residual import as_whitened, noise_floors

#: Of a class, so many frames are measured at first, then one snapshot in so many, with so many frames each.
_FIRST_FRAMES, _ONE_IN, _MOST_FRAMES = 24, 128, 8
#: A cause adds up to this share of itself to the error of the estimate, beyond least squares' own share.
_BY_TRACKING = 0.1
#: If the signatures explain less than this share of the excess, the rest is no response to their causes.
_LEAST_EXPLAINED = 0.3
#: What the receiver leaves of these has no signature, and they spoil each other's removal.
_COUNTERED: list[str] = [Code.GAIN_STEPS, Code.MOVING_CHANNEL, Code.SPUR]
#: The noise at the antennas is from a few frames, and may be off by this share.
_NOISE_DOUBT = 0.25


class Signatures(NamedTuple):
    """Each is a share of the error."""

    estimate: float
    movement: float
    gain: float
    phase: float
    image: float
    dispersion: float


def signatures_of(y: np.ndarray, h: np.ndarray, x: np.ndarray, lag: int) -> Signatures:
    """`y` and `h` are whitened, and shaped as in `Received`. Symbols `lag` steps apart are independent."""
    level = np.linalg.norm(y.astype(complex)) / np.sqrt(y.size) + 1e-300
    y, h = y.astype(complex) / level, h.astype(complex) / level
    s = np.sum([h[..., t] * x[..., t, None] for t in range(h.shape[-1])], axis=0)
    e = y - s
    total = float(np.vdot(e, e).real) + 1e-30
    streams = [x[:, ::-1, :, t, None] for t in range(h.shape[-1])]
    image, dispersion = sum(_constant(e * own, np.abs(own) ** 2) for own in streams), 0.0
    if y.shape[1] == 1:
        dispersion = _delayed(e[:, 0], x[:, 0, :, : h.shape[-1]])
        for own in streams:  # the image of QAM would pass for a gain or a phase
            e = e - own.conj() * np.mean(e * own, axis=2, keepdims=True) / np.mean(np.abs(own) ** 2)
    samples = _in_time(s)
    turned, magnitudes = _in_time(e) * samples.conj(), np.abs(samples) ** 2
    # A filter relates neighbouring symbols, so a gain is compared 5 symbols apart.
    in_phase, quadrature = (_slow(rail, magnitudes, 5) for rail in (turned.real, turned.imag))
    constant = _constant(e * s.conj(), np.abs(s) ** 2)
    in_phase, quadrature, estimate = in_phase - constant / 2, quadrature - constant / 2, constant
    if h.shape[-1] == 2:  # across s, the error of H shows without that of a gain or a phase
        across = h[..., 1].conj() * x[..., :1] - h[..., 0].conj() * x[..., 1:]
        products, powers = e * across.conj(), np.abs(across) ** 2
        constant = _constant(products, powers)
        estimate, on_each_rail = estimate + constant, (_slow(products, powers, lag) - constant) / 2
    else:
        on_each_rail = min(in_phase, quadrature)
    gain = max(in_phase - on_each_rail, 0)
    phase = gain - float(np.sum((turned**2).real / (magnitudes + 1e-30)))
    movement = 2 * h.shape[-1] * on_each_rail
    parts = estimate, movement, gain, phase, image, dispersion
    return Signatures(*(max(part / total, 0) for part in parts))


def _in_time(values: np.ndarray) -> np.ndarray:
    """OFDM's subcarriers as samples in time, (frames, 1, n, n_rx). The middle subcarrier is empty."""
    frames, blocks, _, n_rx = values.shape
    if blocks == 1:
        return values
    samples = fft.ifft(np.insert(values, blocks // 2, 0, axis=1), axis=1, norm="ortho")
    return samples.swapaxes(1, 2).reshape(frames, 1, -1, n_rx)


def _constant(products: np.ndarray, powers: np.ndarray) -> float:
    """The energy of c r in e, for a c that is constant over the steps. Given are e r* and |r|^2."""
    if products.shape[2] < 2:
        return 0.0
    energy = powers.sum(axis=2)
    pairs = np.abs(products.sum(axis=2)) ** 2 - np.sum(np.abs(products) ** 2, axis=2)
    return float(np.sum(pairs * energy / (energy**2 - np.sum(powers**2, axis=2) + 1e-30)))


def _slow(products: np.ndarray, powers: np.ndarray, lag: int) -> float:
    """The same for a c that changes little over `lag` steps."""
    pairs = np.sum((products[:, :, lag:] * products[:, :, :-lag].conj()).real, axis=2)
    norm = np.sum(powers[:, :, lag:] * powers[:, :, :-lag], axis=2) + 1e-30
    return float(np.sum(pairs * powers.sum(axis=2) / norm))


def _delayed(e: np.ndarray, x: np.ndarray) -> float:
    """The energy of earlier and later symbols x (frames, n, antennas) in e (frames, n, n_rx)."""
    # Dispersion is sought in up to 128 symbols on each side of the cursor.
    n, reach = e.shape[1], min(128, e.shape[1] // 8)
    spectra = fft.fft(e, axis=1)[..., None] * fft.fft(x, axis=1).conj()[:, :, None]
    correlation = fft.ifft(spectra, axis=1)[:, np.r_[-reach:0, 1 : reach + 1]]
    explained = float(np.sum(np.abs(correlation) ** 2 / np.sum(np.abs(x) ** 2, axis=1)[:, None, None]))
    return explained - 2 * reach * x.shape[-1] / n * float(np.vdot(e, e).real)


class Budget:
    """A snapshot that is not measured has the make-up of the latest one with about the same error."""

    def __init__(self, frame: FrameFormat, sample_rate_hz: float, robust: bool, own_estimator: bool) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._frame, self._robust, self._own_estimator = frame, robust, own_estimator
        self._n_rx = 0
        self._snapshots, self._measured = Counter[int](), Counter[int]()
        #: For each class, the signatures, and the noise in one vector with and without a foreign signal.
        self._latest: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._sums, self._floors = np.zeros(len(Signatures._fields)), np.zeros(2)
        self._error = self._signal = self._of_estimate = 0.0

    def add(
        self, capture: Capture, seen: Reception, sent: np.ndarray, sums: np.ndarray, estimate_error: float
    ) -> None:
        """`seen` has the detectors' H. `sums` are the error, the signal and 1, weighted, over its frames."""
        scheme, self._n_rx = self._frame.scheme, seen.y.shape[-1]
        error, signal, frames = sums
        # Snapshots fall into classes of 2 dB by their error.
        kind = round(10 * math.log10(error / frames + 1e-300) / 2)
        if self._measured[kind] < _FIRST_FRAMES or self._snapshots[kind] % _ONE_IN == 0:
            rows = slice(None, None, math.ceil(len(sent) / _MOST_FRAMES))
            some = seen.take(rows)
            self._measured[kind] += len(some.y)
            y, h = as_whitened(some)
            found = signatures_of(y, h[..., : scheme.antennas], sent[rows], scheme.slots)
            both = [noise_floors(capture, some, self._sample_rate_hz, null).mean() for null in (False, True)]
            self._latest[kind] = np.array(found), self._n_rx * np.array(both)
        self._snapshots[kind] += 1
        shares, floors = self._latest[kind]
        self._sums += error * shares
        self._error, self._signal = self._error + error, self._signal + signal
        self._floors += frames * floors
        self._of_estimate = scheme.antennas * estimate_error

    def parts(
        self, levels: Mapping[str, float], causes: Collection[str], time_interfered: float, tone_is_left: bool
    ) -> dict[str, float]:
        """In dB against the signal, with the largest first. `levels` are those at the antennas."""
        if not (levels and self._error and self._signal):
            return {}
        error, found = self._error / self._signal, Signatures(*self._sums / self._signal)
        # What is left beside the phase's signature is uncertain by 3% of the error.
        beside_the_phase = max(error - found.phase, 0.03 * error)
        noise = min(self._noise(levels["noise"], causes), beside_the_phase)
        parts = {"noise": noise, "estimate": self._own_error(found.estimate, error, noise, bool(causes))}
        excess = error - sum(parts.values())
        sizes, others = self._sizes(found, excess, levels, causes, tone_is_left)
        largest = max(sizes, key=sizes.__getitem__, default=Code.UNKNOWN)
        # Nulling one direction among n antennas takes 1 / n of the signal on average, which multiplies the
        # other errors. And what a large part leaves for the causes without a signature is too uncertain.
        nulling = time_interfered / max(self._n_rx - 1, 1) if Code.INTERFERENCE in causes else 0.0
        multiplies = self._robust and nulling >= 1 / 2
        large = min(noise, error / 3) if multiplies else error / 3 if others else _LEAST_EXPLAINED * excess
        if sum(sizes.values()) < large:
            countered = [code for code in _COUNTERED if code in causes and excess > _NOISE_DOUBT * noise]
            owners = others or countered or [Code.UNKNOWN]
        elif others == [Code.INTERFERENCE] and self._robust and not multiplies:
            sizes[Code.INTERFERENCE], owners = nulling * noise, [largest]
        else:
            owners = [largest, *others]
        for name in sorted(sizes.keys() - owners, key=sizes.__getitem__):
            parts[str(name)] = min(sizes[name], excess)
            excess -= parts[name]
        doubtful = owners == [Code.UNKNOWN] and Code.UNKNOWN not in causes and excess < _NOISE_DOUBT * noise
        name = "noise" if doubtful else "+".join(owners)
        parts[name] = parts.get(name, 0) + excess
        # A thousandth of the error is 0.004 dB. Smaller parts are left out.
        return {
            name: 10 * math.log10(part + 1e-30)
            for name, part in sorted(parts.items(), key=lambda item: -item[1])
            if part > 1e-3 * error or name == "noise"
        }

    def _noise(self, fitted: float, causes: Collection[str]) -> float:
        """The preambles give a better figure than the fit, unless they hold more than white noise."""
        floor, nulled = self._floors / self._signal
        if Code.SPUR in causes or Code.INTERFERENCE in causes:
            return min(nulled, fitted)
        # The fit at the antennas takes a few frames, so its noise can be too low by a factor of 1.5.
        return floor if floor < 1.5 * fitted else fitted

    def _own_error(self, estimate: float, error: float, noise: float, disturbed: bool) -> float:
        """The error of the `estimate` without what the causes add to it."""
        if disturbed:
            others = error - estimate
            by_causes = estimate * (1 - noise / max(others, noise))
            if self._own_estimator:  # it may have an error of its own
                by_causes = min(by_causes, (self._of_estimate + _BY_TRACKING) * max(others - noise, 0))
            else:
                by_causes = max(by_causes, estimate - self._of_estimate * noise)
            estimate -= by_causes
        return min(estimate, error - noise)

    def _sizes(
        self,
        found: Signatures,
        excess: float,
        levels: Mapping[str, float],
        causes: Collection[str],
        tone_is_left: bool,
    ) -> tuple[dict[str, float], list[str]]:
        """The sizes of the causes that have a signature, and the causes that have none on this link."""
        blind: list[str] = [Code.DISTORTION, Code.INTERFERENCE, Code.UNKNOWN]
        if tone_is_left or not self._robust:
            blind += [Code.SPUR]
        if self._robust and Code.INTERFERENCE in causes:  # it disturbs the pilots that track these
            blind += [Code.MOVING_CHANNEL, Code.GAIN_STEPS]
        if Code.DISTORTION in causes:  # compression is a change of the gain and the phase
            blind += [Code.GAIN_STEPS, Code.PHASE_NOISE]
        # An image with little of its level in its signature is the receiver's, and turns with the CFO.
        if found.image < 0.25 * levels.get(Code.IQ_IMBALANCE, 0):
            blind += [Code.IQ_IMBALANCE]
        signatures: dict[str, float] = {
            Code.MOVING_CHANNEL: max(found.movement - _BY_TRACKING * (excess - found.movement), 0),
            Code.GAIN_STEPS: found.gain,
            Code.PHASE_NOISE: found.phase,
            Code.IQ_IMBALANCE: found.image,
        }
        signatures = {code: size for code, size in signatures.items() if code in causes and code not in blind}
        if self._frame.waveform == "ofdm":
            blind += [Code.ECHOES, Code.COLOURED_NOISE]
        elif dispersive := [code for code in (Code.ECHOES, Code.FILTER, Code.SKEW) if code in causes]:
            signatures["+".join(dispersive)] = found.dispersion
        # Whitening spreads an error in the signal's two directions over all antennas.
        spread = (1 + self._of_estimate + _BY_TRACKING) * (max(self._n_rx / 2, 1) if self._robust else 1)
        spread = min(spread, excess / (sum(signatures.values()) + 1e-30))
        sizes = {name: spread * size for name, size in signatures.items()}
        if Code.COLOURED_NOISE in causes and Code.COLOURED_NOISE not in blind:
            sizes[Code.COLOURED_NOISE] = levels[Code.COLOURED_NOISE]
        return sizes, [code for code in dict.fromkeys(blind) if code in causes]
