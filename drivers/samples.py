"""The one check of samples that do not come from our own drivers: a user's radio, or a file."""

import numpy as np

#: A value is an outlier if it is this many times the 99th percentile, which Gaussian samples never reach.
_OUTLIER_RATIO = 25
#: If a larger share of the values looks like outliers, those are a burst of signal, and are kept.
_MOST_OUTLIER_SHARE = 1e-3
#: The percentile is taken from about this many values, for speed.
_QUANTILE_VALUES = 4096


def zero_bad_values(samples: np.ndarray, many_outliers: bool = False) -> int:
    """Set NaN, infinity and extreme outliers to zero, in place, and return their number.

    With `many_outliers`, up to half of the values may be outliers. That also erases a short burst in silence.
    """
    sizes = np.maximum(np.abs(samples.real), np.abs(samples.imag))
    bad = ~np.isfinite(sizes)
    sizes[bad] = 0
    odd_stride = (sizes.size // _QUANTILE_VALUES) | 1
    subset = sizes.ravel()[::odd_stride]
    if subset.any():
        outliers = sizes / _OUTLIER_RATIO > np.quantile(subset[subset > 0], 0.5 if many_outliers else 0.99)
        if many_outliers or outliers.mean() < _MOST_OUTLIER_SHARE:
            bad |= outliers
    samples[bad] = 0
    return int(bad.sum())
