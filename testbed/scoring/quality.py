"""Measures of the link itself, from a record: Eb/N0, conditioning, the bench, antennas and transmitters.

`channel` is the sum of the record's `channel` columns, over at least one frame.
"""

import math
from collections.abc import Iterator

import numpy as np

from drivers.models.channels import ABSENT, crosstalk
from testbed.modem.frame import FrameFormat
from testbed.scoring.findings import Finding, FindingCode
from testbed.scoring.rates import means_by
from testbed.scoring.record import Record

#: The carrier's drift is measured over this many snapshots on each side of a step.
_NEIGHBOURS = 16


def ratio_db(powers: np.ndarray) -> float | None:
    """The first of two powers over the second, or None if either is zero."""
    return 10 * math.log10(powers[0] / powers[1]) if powers.all() else None


def path_powers(channel: np.ndarray, frame: FrameFormat) -> np.ndarray:
    """The mean |h|^2 of each path, (n_rx, antennas).

    Importance sampling and a half-empty time slot do not have unit power. Their mean is that over all
    Rayleigh draws, as `expected_powers` gives it.
    """
    if frame.importance_db is not None or frame.rows % frame.paths:
        return expected_powers(channel, frame)
    return channel["signal"][:, : frame.scheme.antennas] / channel["frames"]


def expected_powers(channel: np.ndarray, frame: FrameFormat) -> np.ndarray:
    """As `path_powers`, but the mean over all draws of any injected fading, whichever were sent."""
    if not frame.faded:
        return path_powers(channel, frame)
    return bench_powers(channel, frame).sum(axis=1, keepdims=True).repeat(frame.scheme.antennas, axis=1)


def bench_powers(channel: np.ndarray, frame: FrameFormat) -> np.ndarray:
    """The mean |h|^2 of each of the bench's paths without the injected fading, (n_rx, 2)."""
    if not frame.faded:
        return channel["signal"] / channel["frames"]
    return _bench_grams(channel).diagonal(axis1=1, axis2=2).real


def _bench_grams(channel: np.ndarray) -> np.ndarray:
    """g* g for each receiver's row g of the bench, (n_rx, 2, 2)."""
    return np.linalg.lstsq(channel["bench_design"], channel["bench"])[0].T.reshape(-1, 2, 2)


def over_noise(powers: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """Powers (n_rx, antennas) over each receiver's mean N0."""
    return powers * channel["frames"] / channel["noise"][:, None]


def live_crosstalk(snr: np.ndarray) -> float:
    """The crosstalk among the paths (n_rx, antennas) of the receivers that are not dead."""
    return crosstalk(snr[_is_live(snr)]) if snr.max() > 0 else 1.0


def _is_live(snr: np.ndarray) -> np.ndarray:
    return snr.max(axis=1) >= ABSENT * snr.max()


def counted_paths(snr: np.ndarray) -> np.ndarray:
    """A mask of the paths that Eb/N0 counts: not a dead receiver's, nor the absent ones between cables."""
    cabled = live_crosstalk(snr) < ABSENT
    paths = snr == snr.max(axis=1, keepdims=True) if cabled else np.ones(snr.shape, bool)
    return paths & _is_live(snr)[:, None] if snr.max() > 0 else paths


def ebn0_db(snr: np.ndarray, frame: FrameFormat) -> float | None:
    """10 log10(mean(snr) / (Es / Eb)) over the paths that count. None if the pilots show no signal.

    `snr` (n_rx, antennas) is each path's mean |h|^2 / N0, linear.
    """
    mean = snr[counted_paths(snr)].mean()
    return 10 * math.log10(mean / frame.bits_per_energy) if mean > 0 else None


def condition_number(channel: np.ndarray, frame: FrameFormat) -> float | None:
    """The geometric mean. In fading, a few frames would dominate the arithmetic mean."""
    if frame.importance_db is not None or frame.scheme.symbols_per_vector < 2:
        return None
    return math.exp(channel["log_condition"] / channel["frames"])


def bench_loss_db(channel: np.ndarray, frame: FrameFormat) -> float:
    """Under injected fading: a linear detector's loss at high SNR from the bench's unequal eigenchannels.

    It is mean(l)^2 / prod(l) for the eigenvalues l of G* G / N0. MLD loses half as much.
    """
    gram = np.tensordot(channel["frames"] / channel["noise"], _bench_grams(channel), 1)
    gains = np.maximum(np.linalg.eigvalsh(gram), 1e-30)
    return 0.0 if frame.paths == 1 else 10 * math.log10(gains.mean() ** 2 / gains.prod())


def bench_fading_db(channel: np.ndarray) -> float:
    """Under injected fading on one path: how far the path's mean gain lies above its geometric mean."""
    count, gain, log_gain, error = channel["one_path"].tolist()
    if not count:
        return 0.0
    # Estimation error adds about 4.3 dB times its share of the gain. Twice that is subtracted.
    return 10 * (math.log10(gain / count) - log_gain / count) - 8.6 * error / gain


def noisy_antennas(channel: np.ndarray) -> dict[int, float]:
    """{antenna: excess noise in dB} for antennas, counted from 1, with far more noise and less SNR."""
    snr = channel["preamble"].sum(axis=1)
    noise = channel["noise"] / channel["noise"][snr.argmax()]
    excess = np.minimum(noise, snr.max() / np.maximum(snr, 1e-9))
    # The noise powers of healthy receive chains differ by less than a factor of 5.
    return {int(n) + 1: 10 * math.log10(noise[n]) for n in np.flatnonzero(excess > 5)}


def dead_antennas(channel: np.ndarray, frame: FrameFormat) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """(TX, RX) antennas, counted from 1, that carry nothing. The unfaded preamble tells them apart."""
    snr, power = channel["preamble"], channel["preamble"] * channel["noise"][:, None]
    absent = (snr < ABSENT * snr.max()) & (power < ABSENT * power.max())  # low SNR alone may be noise
    absent = absent[:, : frame.transmitters]
    # A tone hides the preamble, but the receiver takes it out of the pilots.
    no_pilots = channel["signal"].max(axis=1) <= 2 * ABSENT * channel["signal"].max()
    dead = absent.all(axis=0), absent.all(axis=1) & no_pilots
    tx, rx = (tuple((np.flatnonzero(own) + 1).tolist()) for own in dead)
    return tx, rx


def two_transmitters(record: Record, carrier_hz: float) -> Iterator[Finding]:
    """The carrier offset jumps between snapshots, and the sample clock does not contradict that.

    A board derives both from one crystal, so they move by the same ppm. Warming up moves them smoothly.
    """
    rows, channel = record.rows, record.rows["channel"]
    if len(np.unique(rows["snapshot"][channel["frames"] > 0])) < 3:  # two show no drift
        return
    sums = np.column_stack(
        [rows["time_s"] * channel["frames"], channel["cfo_hz"][:, 0], channel["clock_ppm"]]
    )
    times_s, offsets_hz, clocks_ppm = means_by(rows["snapshot"], sums, channel["frames"]).T
    # Two boards' clocks nearly always differ by more than 1 ppm. Doppler shifts differ by less than 2 kHz.
    least_hz = max(1e-6 * carrier_hz, 2e3)
    steps_hz = np.abs(np.diff(offsets_hz))
    for step in np.flatnonzero(steps_hz > least_hz).tolist():
        if steps_hz[step] > least_hz + 3 * _drift_hz(times_s, offsets_hz, step):  # with a margin
            before_hz, after_hz = offsets_hz[step : step + 2].tolist()
            later = np.abs(offsets_hz - after_hz) < np.abs(offsets_hz - before_hz)
            if _clock_follows(
                clocks_ppm[~later], clocks_ppm[later], 1e6 * (after_hz - before_hz) / carrier_hz
            ):
                message = (
                    f"The frames come from two transmitters, with carrier offsets of {before_hz / 1e3:+.1f} "
                    f"and {after_hz / 1e3:+.1f} kHz. The result mixes both links. Another group probably "
                    "uses the same settings: give both of your stations a `seed` of your own, or another "
                    "`frequency`."
                )
                figures = {"offsets_hz": [before_hz, after_hz], "time_s": float(times_s[step + 1])}
                yield Finding(FindingCode.TWO_TRANSMITTERS, message, figures)
                return


def _drift_hz(times_s: np.ndarray, offsets_hz: np.ndarray, step: int) -> float:
    """The change that the faster of the drifts before and after this step would make during the step.

    Warming up is fastest at first, so at an end of the run the neighbouring step is the other measure.
    A drift in the opposite direction explains nothing.
    """
    end = len(times_s) - 1
    before = (max(step - _NEIGHBOURS, 0), step) if step > 0 else (1, 2)
    after = (step + 1, min(step + 1 + _NEIGHBOURS, end)) if step + 1 < end else (step - 1, step)
    direction, changes = np.sign(offsets_hz[step + 1] - offsets_hz[step]), [0.0]
    for first, last in (before, after):
        by_time = (times_s[step + 1] - times_s[step]) / max(times_s[last] - times_s[first], 1e-9)
        changes.append(direction * (offsets_hz[last] - offsets_hz[first]) * max(by_time, 1 / (last - first)))
    return float(max(changes))


def _clock_follows(before_ppm: np.ndarray, after_ppm: np.ndarray, jump_ppm: float) -> bool:
    """False if the clock clearly stayed, as when one transmitter is retuned."""
    change_ppm = after_ppm.mean() - before_ppm.mean()
    error_ppm = np.sqrt(before_ppm.var() / len(before_ppm) + after_ppm.var() / len(after_ppm))
    return bool(abs(change_ppm - jump_ppm) < max(abs(jump_ppm) / 2, 4 * error_ppm))
