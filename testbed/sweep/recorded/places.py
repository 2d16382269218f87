"""Measures a recording without added noise: its signal, its noise and its channels."""

import math
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from drivers.errors import InputError
from testbed.bench.cancel import Cancel
from testbed.link.decoder import Observation
from testbed.link.loop import follow
from testbed.link.sources.noisy import SMOOTHED_FRAMES
from testbed.link.totals import Totals
from testbed.scoring.findings import Finding, FindingCode
from testbed.scoring.quality import path_powers
from testbed.scoring.rates import fading_span, levels, means_by
from testbed.scoring.record import Record
from testbed.scoring.residual import noise_floors
from testbed.settings.experiment import Experiment
from testbed.sweep.recorded.files import open_recording
from testbed.sweep.recorded.matrices import Matrices, Sampler

#: Two equal floors, each measured on one frame, differ by 0.95 dB rms. This is three times that.
_FLOORS_ALIKE_DB = 2.9
#: A channel whose H* H varies by less than this share, rms, counts as constant. That is 0.4 dB of gain.
_STILL = 0.1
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
    alike = np.ptp(log_floors) * 10 / math.log(10) < _FLOORS_ALIKE_DB / math.sqrt(frames)
    return np.ones(len(noise)) if alike else np.exp(log_floors - log_floors.mean())


def _is_still(record: Record) -> bool:
    """Whether all frames met the same channel."""
    channel = record.rows["channel"]
    gram = means_by(record.rows["index"], channel["gram"], channel["frames"])
    return bool(gram.var(axis=0).sum() < _STILL**2 * np.sum(gram.mean(axis=0) ** 2))


def measure_place(
    name: str, digest: str, number: int, experiment: Experiment, stop: Event
) -> tuple[Place, Record, Matrices] | None:
    """Returns None if stopped. `number` marks the matrices as this recording's."""
    source = open_recording(
        name, experiment.replace(detectors="zf", baseline="zf", receiver="robust", estimator="default")
    )
    sampler, gain = Sampler(source, int(digest, 16), number), 10 ** (source.settings.rx_gain_db / 10)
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
