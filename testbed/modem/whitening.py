"""Makes the noise white with N0 = 1, as equation (1) assumes. Both waveforms share this step."""

from dataclasses import replace

import numpy as np

from testbed.jit import kernel
from testbed.modem.waveform import Demodulated


def whiten(frames: Demodulated) -> Demodulated:
    """Divide each antenna by the rms of its noise. `frames.y` is changed in place."""
    weights = (frames.noise**-0.5).astype(np.float32)
    _scale(frames.y.reshape(len(weights), -1).view(np.float32), weights)
    return replace(frames, h=frames.h * weights[:, None, None, :, None])


@kernel
def _scale(rails: np.ndarray, weights: np.ndarray) -> None:
    """Each row of `rails` is a frame's vectors, with I and Q of every antenna interleaved."""
    n_rx = weights.shape[1]
    pattern = np.empty(64 * n_rx, np.float32)  # long enough for the loop below to vectorise
    for frame in range(len(rails)):
        for k in range(len(pattern)):
            pattern[k] = weights[frame, k // 2 % n_rx]
        for first in range(0, rails.shape[1], len(pattern)):
            part = rails[frame, first:]
            for k in range(min(len(pattern), len(part))):
                part[k] *= pattern[k]
