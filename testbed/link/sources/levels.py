"""Brings another tool's samples to this testbed's scale, on which the converter's rails are at 1."""

import numpy as np

#: Clipping is symmetric: the smaller of the two extremes is at least this share of the larger.
_SYMMETRY = 0.98
#: Clipping puts more than this share of the values at the extremes.
_LEAST_CLIPPED_SHARE = 1e-4
#: It also puts `_PILE_UP` times more values there than in 1% of the range, averaged over the 5% just below.
_PILE_UP, _BAND_PERCENT = 3, 5
#: Unclipped samples whose peak is in this range are taken as already scaled. Others get a peak of 1/2.
_USUAL_PEAKS = 1e-3, 0.99


def rescaled(samples: np.ndarray) -> np.ndarray:
    return samples * np.float32(scale_of(samples))


def scale_of(samples: np.ndarray) -> float:
    """The factor that brings these samples to this testbed's scale.

    A clipping level becomes 1, also for 12-bit values in the low bits of 16. Unclipped samples stay below 1.
    """
    rails = samples.view(np.float32)
    low, high = float(rails.min(initial=0)), float(rails.max(initial=0))
    peak, rail = max(-low, high), min(-low, high)
    if peak < 1e-30:
        return 1.0
    if rail > _SYMMETRY * peak and _clips_at(rail, np.abs(rails)):
        return 1 / rail
    return 1.0 if _USUAL_PEAKS[0] < peak < _USUAL_PEAKS[1] else 0.5 / peak


def _clips_at(rail: float, sizes: np.ndarray) -> bool:
    """Whether the magnitudes `sizes` pile up at this level."""
    at_rail = np.count_nonzero(sizes >= rail)
    just_below = np.count_nonzero(sizes >= (1 - _BAND_PERCENT / 100) * rail) - at_rail
    if not just_below:  # a very weak capture uses few levels, and gives nothing to compare with
        return False
    return bool(
        at_rail > _LEAST_CLIPPED_SHARE * sizes.size and at_rail > _PILE_UP * just_below / _BAND_PERCENT
    )
