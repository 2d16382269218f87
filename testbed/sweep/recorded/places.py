"""Measures recordings without added noise: their signal, their noise and their channels.

A random sample of the channel matrices is kept, in bounded memory. It gives the room's statistics, beside
those of i.i.d. Rayleigh fading.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import numpy as np

from drivers.errors import InputError
from drivers.signals import complex_normal
from testbed.bench.cancel import Cancel
from testbed.link.decoder import Observation
from testbed.link.loop import follow
from testbed.link.sources.noisy import SMOOTHED_FRAMES
from testbed.link.sources.source import Source
from testbed.link.totals import Totals
from testbed.modem.importance import PLAIN_SHARE
from testbed.modem.modem import Reception
from testbed.scoring.channels import sampled
from testbed.scoring.counting import sent_weights
from testbed.scoring.findings import Finding, FindingCode
from testbed.scoring.quality import path_powers
from testbed.scoring.rates import fading_span, levels, means_by
from testbed.scoring.record import Record
from testbed.scoring.residual import noise_floors
from testbed.settings.experiment import Experiment
from testbed.sweep.recorded.files import open_recording

#: This many samples determine a distribution to about 1%.
_MOST_MATRICES = 8192
#: The SNR at each antenna for which the capacity is given.
_CAPACITY_SNR_DB = 10.0
_PROBABILITIES = np.arange(1, 100) / 100
#: A station does not know its transmitter's gain, and takes it as the default.
_USUAL_TX_GAIN_DB = -30.0
#: Findings that the sweep makes for the whole curve or for each point, or that concern only the live run.
_DROPPED_FINDINGS = (
    FindingCode.FEW_CHANNELS,
    FindingCode.MISSED_FRAMES,
    FindingCode.EBN0_NOT_REACHED,
    FindingCode.SILENCE,
    FindingCode.CROSSTALK,
    FindingCode.RANK_ONE,
)


@dataclass(frozen=True)
class Matrices:
    """`h` (n, n_rx, 2), and the variance `error` (n, n_rx) of its entries' estimates.

    Each matrix drew a random key, and those with the lowest `keys` are kept. `origins` (n, 2) has its
    recording's number and its position there. Receivers with the same number in `oscillators` (n_rx,) share
    their phase.
    """

    h: np.ndarray
    error: np.ndarray
    keys: np.ndarray
    origins: np.ndarray
    oscillators: np.ndarray

    def __add__(self, other: "Matrices") -> "Matrices":
        kept = np.sort(np.concatenate([self.keys, other.keys]).argsort()[:_MOST_MATRICES])
        joined = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])[kept]
            for name in ("h", "error", "keys", "origins")
        }
        pairs = np.stack([self.oscillators, other.oscillators], axis=1)
        return Matrices(**joined, oscillators=np.unique(pairs, axis=0, return_inverse=True)[1].ravel())

    def scaled(self, units: Sequence[tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]) -> "Matrices":
        """`units` has, for each recording, the power of each real antenna that becomes 1, and its level."""
        power = np.empty(self.error.shape)
        for number, (unit, level) in enumerate(units):
            own = self.origins[:, 0] == number
            power[own] = np.outer(level(self.origins[own, 1]), np.resize(unit, len(self.oscillators)))
        return replace(self, h=self.h / np.sqrt(power)[..., None], error=self.error / power)


class _Sampler:
    """Collects a random sample of the `matrices` of one recording, referred to the antenna.

    With OFDM, the matrices come from 8 subcarriers of each frame.
    """

    def __init__(self, source: Source, seed: int, number: int) -> None:
        self._frame, self._rng, self._number = source.modem.frame, np.random.default_rng(seed), number
        self._gain = 10 ** (source.settings.rx_gain_db / 10)
        boards = np.repeat(np.arange(len(source.antennas)), source.antennas)
        n_rx = source.experiment.virtual_rx or len(boards)
        time_slots, antennas = np.divmod(np.arange(n_rx), len(boards))
        empty = (np.zeros((0, *shape)) for shape in ((n_rx, 2), (n_rx,), (), (2,)))
        self.matrices = Matrices(*empty, oscillators=time_slots * len(boards) + boards[antennas])  # type: ignore[misc]

    def add(self, reception: Reception, position: float) -> None:
        if self._frame.importance_db is not None:  # rejection turns importance sampling back into plain draws
            weights = sent_weights(self._frame, reception.numbers)
            reception = reception.take(self._rng.random(len(weights)) / PLAIN_SHARE < weights)
        # Eight subcarriers represent an OFDM frame.
        tones, noise = min(8, reception.h.shape[1]), reception.noise / self._gain
        h = sampled(reception, tones) * np.sqrt(noise)[:, None, :, None]
        error = (max(reception.h_error, 0) * noise).repeat(tones, axis=0)
        keys, origins = self._rng.random(len(error)), np.tile([self._number, position], (len(error), 1))
        self.matrices += Matrices(
            h.reshape(-1, *h.shape[2:]), error, keys, origins, self.matrices.oscillators
        )


@dataclass(frozen=True)
class Place:
    """One recording. Powers are referred to the antenna, and positions are counted in snapshots.

    Attributes:
        digest: That of its samples.
        frames: Those detected and those missed.
        floors: The receivers' relative noise floors.
        paths: Each path's mean |h|^2 over its receiver's floor, (n_rx, antennas).
        tx_gain: The transmitter's power gain.
        gain_known: False for another tool's capture, whose powers are in the file's units.
        levels: The signal's power at the `positions`, relative to its mean.
        fades: The number of independent channels that the `levels` span.
        noise: Each antenna's noise power at the `noise_positions`.
    """

    name: str
    digest: str
    ebn0_db: float
    frames: int
    frames_silent: int
    channels: int
    floors: np.ndarray
    paths: np.ndarray
    tx_gain: float
    gain_known: bool
    positions: np.ndarray
    levels: np.ndarray
    fades: float
    noise_positions: np.ndarray
    noise: np.ndarray
    findings: list[Finding]


def _relative_floors(log_floors: np.ndarray, noise: np.ndarray, frames: float) -> np.ndarray:
    """With the geometric mean 1. The pilots' `noise` is only a limit, as it includes distortion."""
    log_floors = np.minimum(log_floors, np.log(noise))
    # Two equal floors, each measured on one frame, differ by 0.95 dB rms. The limit is three times that.
    alike = np.ptp(log_floors) * 10 / math.log(10) < 2.9 / math.sqrt(frames)
    return np.ones(len(noise)) if alike else np.exp(log_floors - log_floors.mean())


def _is_still(record: Record) -> bool:
    """Whether all frames met the same channel: H* H varies by under 10% rms, or 0.4 dB of gain."""
    channel = record.rows["channel"]
    gram = means_by(record.rows["index"], channel["gram"], channel["frames"])
    return bool(gram.var(axis=0).sum() < 0.1**2 * np.sum(gram.mean(axis=0) ** 2))


def measure_place(
    name: str, digest: str, number: int, experiment: Experiment, stop: Event
) -> tuple[Place, Record, Matrices] | None:
    """Returns None if stopped. `number` marks the matrices as this recording's."""
    one_pass_of_zf = experiment.replace(
        detectors="zf", baseline="zf", receiver="robust", estimator="default", iterations=1
    )
    source = open_recording(name, one_pass_of_zf)
    sampler, gain = _Sampler(source, int(digest, 16), number), 10 ** (source.settings.rx_gain_db / 10)
    log_floors, slots_seen = np.zeros(sum(source.antennas)), np.zeros(())

    def watch(totals: Totals, observation: Observation) -> None:
        if observation.robust and totals.counted.any():
            slots = observation.robust.reception
            floors = noise_floors(observation.corrected, slots, source.settings.sample_rate_hz)
            log_floors[:] += len(slots.numbers) * np.log((floors + 1e-30) / gain)
            slots_seen[...] += len(slots.numbers)
            sampler.add(observation.robust.stacked.take(totals.counted), totals.snapshots - 0.5)

    totals = follow(source, Cancel(stop), watch)
    if stop.is_set():
        return None
    result, record = totals.result(), totals.record
    if result.ebn0_db is None:
        raise InputError(f"{name} cannot be used. {result.error or 'Its frames carry no signal.'}")
    sums, channel = record.sums["channel"], record.rows["channel"]
    floors = _relative_floors(log_floors / slots_seen, sums["noise"] / sums["frames"], float(slots_seen))
    stretches = record.rows["index"] // record.step
    batches = (
        (channel["frames"].cumsum() - channel["frames"])
        * max(sums["frames"] // SMOOTHED_FRAMES, 1)
        // sums["frames"]
    )
    batches = batches + channel["position"].astype(int)  # a noisy snapshot must not hide among quiet ones
    level = means_by(stretches, levels(record), channel["injected"])[:, 0]
    place = Place(
        name=name,
        digest=digest,
        ebn0_db=result.ebn0_db,
        frames=result.frames_detected + result.frames_missed,
        frames_silent=result.frames_silent,
        channels=1 if _is_still(record) else result.independent_channels or 1,
        floors=floors,
        paths=np.maximum(path_powers(sums, source.modem.frame), 0) / floors[:, None],
        tx_gain=10 ** ((_USUAL_TX_GAIN_DB if result.tx_gain_db is None else result.tx_gain_db) / 10),
        gain_known=result.rx_gain_db is not None,
        positions=means_by(stretches, channel["position"], channel["frames"])[:, 0],
        levels=np.maximum(level / level.mean(), 1e-12),
        fades=len(level) * record.step / max(fading_span(record), 1),
        noise_positions=means_by(batches, channel["position"], channel["frames"])[:, 0],
        noise=means_by(batches, channel["noise"], channel["frames"]),
        findings=[
            replace(finding, message=f"{name}: {finding.message}")
            for finding in result.findings
            if finding.code not in _DROPPED_FINDINGS
        ],
    )
    return place, record, sampler.matrices


def room_of(matrices: Matrices, channels: int, together: int) -> dict[str, Any] | None:
    """`SweepResult.room`. Importance sampling can leave a very short recording without a matrix.

    The `channels` were scaled to a mean power of 1 in groups of `together`, which narrows their distribution.
    The reference is scaled alike.
    """
    h = matrices.h
    if not len(h):
        return None
    n_rx, error = h.shape[1], matrices.error.mean(axis=1)
    together = min(together, _MOST_MATRICES)
    rayleigh = complex_normal(np.random.default_rng(0), (4 * _MOST_MATRICES // together, together, n_rx, 2))
    rayleigh /= np.sqrt(np.mean(np.abs(rayleigh) ** 2, axis=(1, 2, 3), keepdims=True))
    ideal = _quantiles(rayleigh.reshape(-1, n_rx, 2), np.zeros(1))
    return {
        "matrices": len(h),
        "independent_channels": channels,
        "estimation_error_db": 10 * math.log10(error.mean() + 1e-30),
        "capacity_snr_db": _CAPACITY_SNR_DB,
        "probabilities": _PROBABILITIES.tolist(),
        **_quantiles(h, error),
        "rayleigh": ideal,
        "rx_correlation": _correlation(h, matrices.error.mean(axis=0), matrices.oscillators),
        "tx_correlation": _correlation(h.mT, np.full(2, error.mean()), np.zeros(2)),
    }


def _quantiles(h: np.ndarray, error: np.ndarray) -> dict[str, list[float]]:
    """Quantiles of the condition number and of the capacity log2 det(I + SNR / 2 H* H), in bit/s/Hz.

    `h` is (n, n_rx, 2). Both follow from the eigenvalues of H* H, which ignore RX phases.
    """
    gains = np.linalg.eigvalsh(h.conj().mT @ h) - (h.shape[1] - 1) * error[:, None]
    # The estimates cannot tell an eigenvalue from 0 below a tenth of their own error.
    gains = np.maximum(gains, 0.1 * error[:, None] + 1e-12)
    capacity = np.log2(1 + 10 ** (_CAPACITY_SNR_DB / 10) / 2 * gains).sum(axis=1)
    measures = {"condition_number": np.sqrt(gains[:, 1] / gains[:, 0]), "capacity_bps_hz": capacity}
    return {
        key: np.quantile(values, _PROBABILITIES, method="inverted_cdf").tolist()
        for key, values in measures.items()
    }


def _correlation(h: np.ndarray, error: np.ndarray, oscillators: np.ndarray) -> list[list[float | None]]:
    """|E h_a h_b*| of the rows a and b over their rms values. None for rows without a common phase."""
    products = (h @ h.conj().mT).mean(axis=0) / h.shape[2]
    rms = np.sqrt(np.maximum(products.diagonal().real - error, error + 1e-30))
    sizes = np.minimum(np.abs(products) / np.outer(rms, rms), 1)
    np.fill_diagonal(sizes, 1)
    return [
        [float(size) if own == other else None for size, other in zip(row, oscillators, strict=True)]
        for row, own in zip(sizes, oscillators, strict=True)
    ]
