"""The estimate from pilots and known payload together. No real receiver has it, so it is a bound."""

import numpy as np

from testbed.modem.received import Received
from testbed.modem.waveform import Waveform


def data_aided(frames: Received, sent: np.ndarray, waveform: Waveform) -> np.ndarray:
    """H, shaped as `frames.h` but with the antennas of `sent` (frames, blocks, n, antennas).

    The pilots' estimate H0 is corrected by least squares on the payload's residual:

        H = H0 + sum(w (y - H0 x) x*) (P I + sum(w x x*))^-1

    With P pilots and all weights w = 1, that is the least-squares fit to pilots and payload together. Where
    interference raises the noise, w is the inverse noise power. H keeps H0's variation through the frame.
    """
    antennas, pilots = sent.shape[-1], waveform.pilots.shape[1]
    start = frames.h[..., :antennas]
    residual = frames.y - sum(start[..., t] * sent[..., t, None] for t in range(antennas))
    weighted = sent.conj()
    if frames.roots is not None:
        entries = frames.roots.reshape(*frames.roots.shape[:3], -1)
        noise = np.vecdot(entries, entries).real  # the covariance's trace
        weighted = weighted * (noise.min(axis=2, keepdims=True) / noise).astype(np.float32)[..., None]
    gram = weighted.mT @ sent + pilots * np.eye(antennas, dtype=np.float32)
    correction = np.linalg.solve(gram, weighted.mT @ residual).mT
    mean = start.mean(axis=2)
    smoothed = waveform.smooth(mean + correction, frames.delays, 1 / (pilots + sent.shape[2]))
    return start + (smoothed - mean)[:, :, None]
