"""The estimation stage of a link, between demodulation and whitening: H from the chosen estimator."""

from typing import Any, NamedTuple

import numpy as np

from drivers.errors import InputError
from testbed.modem.estimators import Grid, Pilots, PluginEstimator, spread_choice, users_estimator
from testbed.modem.modem import Modem
from testbed.modem.whitening import Received


class Estimate(NamedTuple):
    """`h` is (frames, blocks, 1 or n, n_rx, antennas). LLRs allow for an `error` of this variance in it."""

    h: np.ndarray
    error: float


class Estimation:
    """`estimator` is a name or a user's function. `pilots` limits the number of pilots that it gets.

    Synchronisation, phase tracking and the noise estimate always use all pilots.
    """

    def __init__(self, modem: Modem, sample_rate_hz: float, estimator: Any, pilots: int | None) -> None:
        waveform, antennas = modem.waveform, modem.frame.scheme.antennas
        self._waveform, self._antennas = waveform, antennas
        self._estimator, available = estimator, waveform.pilots.shape[1]
        self.plugin = None if users_estimator(estimator) is None else PluginEstimator(estimator)
        if pilots and not antennas <= pilots <= available:
            raise InputError(
                f"`pilots` is {pilots}, but must be from {antennas}, one for each transmitter, to the "
                f"{available} that a frame has" + (" on each subcarrier." if waveform.shape[0] > 1 else ".")
            )
        #: Whether the estimate is the receiver's own.
        self.is_default = bool(estimator == "default" and pilots in (None, available))
        #: Whether the estimate keeps the robust receiver's weighting of pilots and tracking of movement.
        self.is_robust = bool(estimator == "data-aided") or self.is_default
        self._chosen = spread_choice(waveform.pilots[0, :, :antennas], pilots) if pilots else slice(None)
        self._grid = Grid(
            waveform.frequencies * sample_rate_hz,
            waveform.pilot_times[self._chosen] / sample_rate_hz,
            waveform.payload_times / sample_rate_hz,
        )

    def pilots(self, frames: Received) -> Pilots:
        """The chosen pilots of these frames, as an estimator gets them."""
        sent = self._waveform.pilots[None, :, self._chosen, : self._antennas]
        return Pilots(frames.pilots[:, :, self._chosen], sent, 1.0, self._grid)

    def data_aided(self, frames: Received, sent: np.ndarray) -> np.ndarray:
        """H, shaped as in `Estimate`, from the pilots and the payload `sent` (frames, blocks, n, 2).

        No real receiver knows the payload, so this estimate is a bound. The pilots' estimate H0 is corrected
        by least squares on the payload's residual:

            H = H0 + sum(w (y - H0 x) x*) (P I + sum(w x x*))^-1

        With P pilots and all weights w = 1, that is the least-squares fit to pilots and payload together.
        Where interference raises the noise, w is the inverse noise power. H keeps H0's variation through the
        frame.
        """
        antennas, pilots = self._antennas, self._waveform.pilots.shape[1]
        start, sent = frames.h[..., :antennas], sent[..., :antennas]
        residual = frames.y - sum(start[..., t] * sent[..., t, None] for t in range(antennas))
        weighted = sent.conj()
        if frames.roots is not None:
            entries = frames.roots.reshape(*frames.roots.shape[:3], -1)
            noise = np.vecdot(entries, entries).real  # the covariance's trace
            weighted = weighted * (noise.min(axis=2, keepdims=True) / noise).astype(np.float32)[..., None]
        gram = weighted.mT @ sent + pilots * np.eye(antennas, dtype=np.float32)
        correction = np.linalg.solve(gram, weighted.mT @ residual).mT
        mean = start.mean(axis=2)
        smoothed = self._waveform.smooth(mean + correction, frames.delays, 1 / (pilots + sent.shape[2]))
        return start + (smoothed - mean)[:, :, None]

    def estimate(self, frames: Received, sent: np.ndarray, scale: float = 1.0) -> Estimate:
        """H of these frames from the chosen estimator, and the variance of its entries in units of N0.

        With all pilots, `default` keeps the receiver's own estimate. `ls` is `Pilots.least_squares`, which
        `default` with fewer pilots also smooths over the subcarriers. Only `data-aided` uses the payload that
        was `sent`. A user's estimator gets its input times `scale`.
        """
        waveform = self._waveform
        available, steps = waveform.pilots.shape[1], waveform.shape[1]
        if self._estimator == "data-aided":
            return Estimate(self.data_aided(frames, sent), waveform.h_error * available / (available + steps))
        if self.is_robust:
            return Estimate(frames.h[..., : self._antennas], waveform.h_error)
        pilots = self.pilots(frames)
        error = pilots.least_squares_error
        if self.plugin:  # its error is unknown, so the least-squares error is assumed
            return Estimate(self.plugin(pilots.rescaled(scale)) / np.float32(scale), error)
        h = pilots.least_squares()
        if self._estimator == "default":
            h, error = waveform.smooth(h, frames.delays, error), error * waveform.h_error * available
        return Estimate(h[:, :, None], error)
