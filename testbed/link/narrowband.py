"""Estimates, from single-carrier frames, the gain of OFDM with separate whitening of each subcarrier."""

import statistics

import numpy as np
from scipy import fft

from testbed.modem.waveform import scatter_of
from testbed.modem.whitening import Received

#: At two samples per symbol, these bins are as wide as the subcarriers of the default OFDM format.
_BINS = 32
#: OFDM loses about 0.3 dB on a flat channel, and as much again by estimating the noise of each subcarrier.
_WORTHWHILE_DB = 0.6


def whitening_gain_db(frames: Received, sent: np.ndarray) -> float:
    """The spectral flatness of y - Hx: log det mean(R) - mean(log det R) for each antenna, in dB.

    R is the error's covariance in a bin. `sent` is as `Modem.symbols` gives it.
    """
    error = (frames.y - (frames.h @ sent[..., None])[..., 0])[:, 0] * np.sqrt(frames.noise)[:, None]
    n_rx, whole = error.shape[-1], error.shape[1] // _BINS * _BINS
    spectra = fft.fft(error[:, :whole].reshape(-1, _BINS, n_rx), axis=1).transpose(1, 2, 0)
    segments = spectra.shape[-1]
    covariances = scatter_of(spectra, segments)
    flatness = np.linalg.slogdet(covariances.mean(axis=0))[1] - np.linalg.slogdet(covariances)[1].mean()
    by_chance = n_rx / (2 * segments)  # the bias of a sample covariance's log determinant
    return float(10 / np.log(10) * (flatness / n_rx - by_chance))


def costs_the_single_carrier(gains_db: list[float]) -> bool:
    """Whether OFDM is worthwhile, from several snapshots' gains. The median ignores an occasional packet."""
    return bool(gains_db) and statistics.median(gains_db) > _WORTHWHILE_DB
