"""Finds steps of a receiver's gain within a frame, as an AGC makes them, and takes them out of the samples.

The pilots give a step's size, and the slots between which it lies. The samples' power gives its instant.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from testbed.modem.waveform import SlotFits

#: Samples from a slot's middle that hold all of it, with the single carrier's pulses.
_REACH = 48


@dataclass(frozen=True)
class Step:
    """The gain is multiplied by `factor` somewhere between the slots `before` and `before + 2`."""

    group: int
    frame: int
    antenna: int
    before: int
    factor: float


def slot_energies(slots: SlotFits) -> tuple[np.ndarray, np.ndarray]:
    """The energy of each slot's fit, and the noise's power in it: (..., slots, n_rx)."""
    fitted = (1 / slots.variance) @ (slots.fits.real**2 + slots.fits.imag**2)
    return fitted, slots.scatter.diagonal(axis1=-2, axis2=-1).real


def find_steps(slots: SlotFits) -> list[Step]:
    """In stacked groups. Each slot's two neighbours are compared, since the step may lie within the slot."""
    fitted, noise = slot_energies(slots)
    levels, variances = np.log(fitted + noise) / 2, noise / (2 * (fitted + noise))
    totals = np.log(fitted + slots.freedom * noise) / 2
    earlier, later = np.s_[:, :, :-2], np.s_[:, :, 2:]
    rises = levels[later] - levels[earlier]
    # Noise exceeds 5 standard deviations once in 1.7 million slots.
    by_chance = 5 * np.sqrt(variances[later] + variances[earlier])
    # Movement changes the level too, but by about as much at every slot.
    by_movement = 6 * np.median(np.abs(np.diff(levels, axis=2)), axis=2, keepdims=True)
    # A step of under 0.75 dB is left to the tracking of H. Levels are in nepers.
    stands_out = np.abs(rises) > np.maximum(np.maximum(by_chance, by_movement), 0.75 / 8.686)
    # A step raises the total as much as the fit, and lost samples leave it as it is. The limit lies halfway.
    total_follows = np.abs(totals[later] - totals[earlier] - rises) < 0.5 * np.abs(rises)
    # A gain only scales the fit. A packet adds an independent vector, which lowers the squared coherence to
    # exp(-2 |rise|). A step may have a quarter of that exponent.
    products = (1 / slots.variance) @ (slots.fits[later] * slots.fits[earlier].conj())
    least_coherence = np.exp(-2 * np.abs(rises) / 4)
    only_scaled = np.abs(products) ** 2 > least_coherence * fitted[later] * fitted[earlier]
    # Where a transmitter pauses, a slot has noise alone. A step there would amplify it to a signal.
    has_pilots = fitted > gammainccinv(len(slots.variance), 1e-6) * noise
    is_step = stands_out & total_follows & only_scaled & has_pilots[earlier] & has_pilots[later]
    sizes, steps = np.where(is_step, np.abs(rises), 0), []
    while sizes.any():
        group, frame, before, antenna = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        factor = float(np.exp(rises[group, frame, before, antenna]))
        steps.append(Step(group, frame, antenna, before, factor))
        sizes[group, frame, max(before - 1, 0) : before + 2, antenna] = 0
    return steps


def remove_steps(
    samples: np.ndarray, steps: list[Step], bodies: np.ndarray, slot_times: np.ndarray, length: int
) -> None:
    """In place. Each frame's body, which begins at `bodies`, keeps the gain that it begins with."""
    for step in steps:
        start = round(bodies[step.frame])
        body = samples[step.antenna, start : start + length]
        first = max(int(slot_times[step.before]) - _REACH, 0)
        around = body[first : int(slot_times[step.before + 2]) + _REACH]
        body[first + _instant(np.abs(around) ** 2, step.factor**2) :] /= np.float32(step.factor)


def _instant(powers: np.ndarray, ratio: float) -> int:
    """The most likely index from which Gaussian samples have `ratio` times their earlier, unknown power."""
    n, earlier = len(powers), np.cumsum(powers, dtype=float) - powers
    levelled = earlier + (powers.sum(dtype=float) - earlier) / ratio
    return int(np.argmin(n * np.log(levelled) + (n - np.arange(n)) * np.log(ratio)))
