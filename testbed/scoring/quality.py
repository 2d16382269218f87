"""Measures of the link itself, from a record: Eb/N0, conditioning, the bench's channel and dead antennas.

`channel` is the sum of the record's `channel` columns, over at least one frame.
"""

import math

import numpy as np

from drivers.models.channels import ABSENT, crosstalk
from testbed.modem.frame import FrameFormat

#: The noise powers of healthy receive chains differ by less than this factor.
_NOISY = 5
#: Estimation error raises `bench_fading_db` by about 4.3 dB times its share of the gain. This is twice that.
_ESTIMATION_BIAS_DB = 8.6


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
    """The mean of |h|^2 / N0 over the paths that count, per bit. None if the pilots show no signal."""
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
    return 10 * (math.log10(gain / count) - log_gain / count) - _ESTIMATION_BIAS_DB * error / gain


def noisy_antennas(channel: np.ndarray) -> dict[int, float]:
    """{antenna: excess noise in dB} for antennas, counted from 1, with far more noise and less SNR."""
    snr = channel["preamble"].sum(axis=1)
    noise = channel["noise"] / channel["noise"][snr.argmax()]
    excess = np.minimum(noise, snr.max() / np.maximum(snr, 1e-9))
    return {int(n) + 1: 10 * math.log10(noise[n]) for n in np.flatnonzero(excess > _NOISY)}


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
