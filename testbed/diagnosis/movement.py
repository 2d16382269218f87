"""The Doppler shift, from the H that the receiver has tracked through all frames.

In Clarke's model with the largest shift f, each entry h of H has (Jakes, Microwave Mobile Communications)

    E (d|h| / dt)^2 = (pi f)^2 E |h|^2

The envelope |h| is free of carrier offset and phase noise. Both means are taken over the whole run, because
the ratio in one frame has a long tail.
"""

import numpy as np

#: |h| is read at intervals of this many samples, or at each OFDM symbol, and on this many subcarriers.
_INTERVAL, _SUBCARRIERS = 160, 6


def envelope_powers(h: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(2, frames): the means of (d|h| / dt)^2 and of |h|^2 in each frame through which H was tracked.

    `h` is as in `Received`, and `times` are those of its steps, in samples.
    """
    if h.shape[2] == 1:
        return np.zeros((2, 0))
    steps = np.unique(times.searchsorted(np.r_[np.arange(times[0], times[-1], _INTERVAL), times[-1]]))
    envelopes = np.abs(h[:, :: max(h.shape[1] // _SUBCARRIERS, 1), steps]).astype(float)
    slopes = np.diff(envelopes, axis=2) / np.diff(times[steps])[:, None, None]
    powers = np.stack([np.mean(values**2, axis=(1, 2, 3, 4)) for values in (slopes, envelopes)])
    return powers[:, powers[0] > 0]
