"""Finds frames from which samples are missing. What follows the gap is not their payload.

The spacing of the headers shows most gaps. A quiet stretch tells a transmitter's pause, which is the padding
of its loop or an underrun, from a receiver's drop. Without a following header, the pilots decide.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainccinv

from testbed.modem import frame_header
from testbed.modem.frame_header import ANY_FRAME, BLOCK, PREAMBLE_LENGTH, SIGNS
from testbed.modem.robust.gain_steps import slot_energies
from testbed.modem.sync.acquisition import Headers, Sync
from testbed.modem.waveform import PilotSlots
from testbed.modem.whitening import inverse

#: With echoes, two preambles can seem this many samples out of step.
ECHO_SAMPLES = 48
#: The loss of a single sample changes the channel by more than this share of its energy.
_JUMP = 0.1
_FALSE_ALARM_RATE = 1e-6
#: Movement changes the channel too, but by as much at every slot. A jump is so many times the median change.
_SUDDEN = 6
#: A median needs this many frames.
_LEAST_TO_COMPARE = 3


def _preambles_at(samples: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The preambles without DC, (n_rx, headers, PREAMBLE_LENGTH)."""
    index = np.rint(starts).astype(int)[:, None] + np.arange(PREAMBLE_LENGTH)
    preambles = samples.take(index, axis=1, mode="clip")
    return preambles - preambles.mean(axis=2, keepdims=True)


class Pause(NamedTuple):
    """A quiet stretch from the sample `start` on. It is `received` if the noise continues through it."""

    start: int
    received: bool


class Loudness:
    """Compares stretches of `samples` (n_rx, n) with the preambles at `starts`, which are never faded."""

    def __init__(self, samples: np.ndarray, starts: np.ndarray) -> None:
        blocks = _preambles_at(samples, starts).reshape(len(samples), len(starts), len(SIGNS), BLOCK)
        # Neighbouring blocks correlate with the signal's power. Their signs cancel a tone.
        products = np.vecdot(blocks[:, :, :-1], blocks[:, :, 1:]).sum(axis=0) * SIGNS[:-1] * SIGNS[1:]
        signal = np.abs(products.mean(axis=1)) / BLOCK
        total = (np.abs(blocks) ** 2).mean(axis=(2, 3)).sum(axis=0)
        self._samples, self._noise = samples, max(float(np.median(total - signal)), 0.0)
        # A quiet stretch has the noise, and under 30% of the preambles' signal.
        self._threshold = self._noise + 0.3 * float(np.median(signal))

    def is_quiet(self, start: float, end: float, sigmas: float = 0) -> bool:
        """The power may exceed the threshold by `sigmas` standard deviations of its estimate in noise."""
        stretch = self._samples[:, max(round(start), 0) : max(round(end), 0)]
        margin = sigmas * self._noise / np.sqrt(max(stretch.size, 1))
        return not stretch.size or bool(stretch.var(axis=1).sum() < self._threshold + margin)

    def unread_frames(self, earlier: float, later: float, period: float) -> tuple[int, int]:
        """How many frames with power follow the one at `earlier`, and how many precede that at `later`."""

        def is_sent(start: float) -> bool:
            return not all(self.is_quiet(start, start + n) for n in (frame_header.LENGTH, period))

        room, after, before = int((later - earlier + ECHO_SAMPLES) / period) - 1, 0, 0
        while after < room and is_sent(earlier + (after + 1) * period):
            after += 1
        while after + before < room and is_sent(later - (before + 1) * period):
            before += 1
        return after, before

    def is_padding(self, earlier: float, later: float, period: float) -> bool:
        """Whether only whole frames and one quiet stretch lie between these two headers."""
        after, before = self.unread_frames(earlier, later, period)
        start, end = earlier + (after + 1) * period, later - before * period
        if end - start <= ECHO_SAMPLES:  # too short to measure
            return end - start > 0.5
        # The rest of an interrupted frame lies at the end of a gap, so the end is tested apart.
        # Noise alone exceeds three standard deviations once in 700 times.
        return all(self.is_quiet(first, end, sigmas=3) for first in (start, max(start, end - 256)))

    def pause(self, earlier: float, later: float, length: int) -> Pause | None:
        """The quietest `length` samples between two headers, if they are quiet."""
        first = max(round(earlier), 0)
        stretch = self._samples[:, first : round(later)]
        power = (np.abs(stretch - stretch.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
        energy = np.r_[0, power.cumsum(dtype=float)]
        start = first + int((energy[length:] - energy[:-length]).argmin())
        if not self.is_quiet(start, start + length):
            return None
        middle = self._samples[:, start + length // 4 : start + length - length // 4]
        # A stretch with under 1% of the noise was filled in by a program.
        return Pause(start, bool(middle.var(axis=1).sum() > 0.01 * self._noise))


@dataclass(frozen=True)
class Spacing:
    """What the next header says of each frame: it is `whole`, it is `damaged`, or a `gap` follows it.

    `lost` marks the gaps other than a loop's padding. Of those, the transmitter made the ones that are
    `paused`, and the receiver the ones that are `dropped`. Without a next header, nothing is said.
    """

    whole: np.ndarray
    damaged: np.ndarray
    gap: np.ndarray
    lost: np.ndarray
    paused: np.ndarray
    dropped: np.ndarray

    def take(self, rows: np.ndarray) -> "Spacing":
        return Spacing(*(mask[rows] for mask in vars(self).values()))


def skips(rise: Any, steps: Any, loop: range, wanted: range) -> Any:
    """Whether the number's `rise` is wrong for headers so many `steps` apart. It takes numbers or arrays."""
    wrong = (rise - steps) % len(loop) > 0
    # In another tool's capture, the loop may begin again anywhere.
    return wrong & (rise > 0) if wanted == ANY_FRAME else wrong


def spacing(samples: np.ndarray, sync: Sync, frame_length: int, loop: range, wanted: range) -> Spacing:
    """For each of `sync.headers`. Nothing is said of a header that noise made up, nor learned from it.

    A header that is over 48 samples late, after that many samples of noise alone, shows an underrun of the
    transmitter. A jump of the carrier's phase, or a gap that is filled with noiseless samples, shows a drop
    in the receiver. Any other shift of the timing is a gap whose cause is unknown.
    """
    found, period = sync.headers, frame_length * sync.clock_ratio
    # Noise passes the CRC once in 65,536 places. One in 32,768 of those has a number near the others.
    near_the_others = np.abs(found.numbers - np.sort(found.numbers)[len(found.numbers) // 2]) < 2**16
    real = np.flatnonzero(found.sharp | near_the_others)
    headers = Headers(found.numbers[real], found.starts[real], found.sharp[real])
    distances, rises = np.diff(headers.starts), np.diff(headers.numbers)
    steps = np.maximum(np.rint(distances / period), 1)
    errors = np.abs(distances - steps * period)
    skipped = skips(rises, steps, loop, wanted)
    # A header within half a sample of its predicted place shows that no sample is missing.
    in_place, gap = errors < 0.5, errors > ECHO_SAMPLES
    whole = in_place & ~skipped
    # In another tool's capture, a gap of more than two frames may be a pause.
    lost = gap & ((steps <= 2) | (wanted != ANY_FRAME))
    damaged = np.where(in_place, skipped, headers.sharp[1:] & headers.sharp[:-1] & ~gap)
    paused, dropped = np.zeros((2, len(rises)), bool)
    if (gap | damaged).any():
        loudness = Loudness(samples, headers.starts)
        dropped = _phase_jumps(samples, np.rint(headers.starts), sync.cfo, whole, period)
        for n in np.flatnonzero(gap | damaged):
            earlier, later = headers.starts[n : n + 2]
            sent = rises[n] if rises[n] > 0 else rises[n] % len(loop) or len(loop)
            excess = round(distances[n] - sent * period)
            # In a loop of one frame, a drop of almost a frame looks like a short padding.
            wraps = rises[n] < 0 or (rises[n] == 0 and errors[n] > ECHO_SAMPLES)
            if wraps and loudness.is_padding(earlier, later, period):
                damaged[n] = gap[n] = lost[n] = False
            elif excess > ECHO_SAMPLES and (pause := loudness.pause(earlier, later, excess)):
                lost[n], paused[n], dropped[n] = True, pause.received, not pause.received
                damaged[n], gap[n] = pause.start < earlier + period - ECHO_SAMPLES / 2, False
    masks = np.zeros((6, len(found.numbers)), bool)
    masks[:, real[:-1]] = whole, damaged, gap, lost, paused, dropped & lost
    return Spacing(*masks)


def _phase_jumps(
    samples: np.ndarray, starts: np.ndarray, cfo: float, whole: np.ndarray, period: float
) -> np.ndarray:
    """Whether the carrier's phase jumps between neighbouring headers. Both LOs run on through an underrun."""
    preambles, distances = _preambles_at(samples, starts), np.diff(starts)
    turns = np.vecdot(preambles[:, :-1], preambles[:, 1:]).sum(axis=0)
    turns = turns * np.exp(-2j * np.pi * cfo * distances)
    steady = whole & (distances < 1.5 * period)
    if steady.sum() < _LEAST_TO_COMPARE:
        return np.zeros(len(whole), bool)
    errors = np.abs(np.angle(turns * np.exp(-1j * np.angle(turns[steady].sum()) * distances / period)))
    # A jump is at least 0.3 radians, and far more than the usual error.
    return errors > max(0.3, _SUDDEN * np.median(errors[steady])) * np.maximum(distances / period, 1)


def find_damaged(slots: PilotSlots, following: Spacing, preamble_noise: float) -> np.ndarray:
    """Which frames to drop. `preamble_noise` is the noise's power in the preambles.

    Without a following header, the pilots decide: across a gap, their channel estimate jumps or vanishes.
    """
    damaged = following.damaged.copy()
    levelled = _at_equal_power(slots)
    for lag in (2, 1):  # a gap within a slot splits the jump in two
        jump, certain, strength = _jumps(slots, lag)
        sudden = jump > np.maximum(_SUDDEN * np.median(jump, axis=1, keepdims=True), _JUMP)
        if lag == 1:
            certain |= _differs_before_and_after(slots)
        # An LO's phase and a receiver's gain can jump too, and leave the payload in its place.
        unexplained = (
            np.minimum(*(_jumps(view, lag, any_phase=True)[0] for view in (slots, levelled))) > _JUMP
        )
        damaged |= (sudden & certain & unexplained).any(axis=1) | (following.gap & (jump > _JUMP).any(axis=1))
    # A gap before the first slot leaves no jump. Long echoes bury the pilots too, but in every frame.
    noise = np.trace(slots.scatter, axis1=2, axis2=3).real.min(axis=1) / slots.fits.shape[-1]
    weak = strength < 0.5  # the pilots' SNR
    if len(strength) >= _LEAST_TO_COMPARE:
        weak &= following.gap | (strength < 0.1 * np.median(strength))
    # Payload that lies where pilots should raises the slots' noise above that of the preambles.
    damaged |= weak & (noise > 3 * preamble_noise)
    return damaged & ~following.whole


def _at_equal_power(slots: PilotSlots) -> PilotSlots:
    """Each slot divided by its rms at each antenna, which a gain changes and a gap does not."""
    fitted, noise = slot_energies(slots)
    rms = np.sqrt(fitted + slots.freedom * noise)[:, :, None]
    return replace(slots, fits=slots.fits / rms, scatter=slots.scatter / (rms * rms.mT))


def _jumps(slots: PilotSlots, lag: int, any_phase: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The channel's relative change between slots, whether noise cannot explain it, and each frame's SNR.

    With `any_phase`, a rotation of the whole channel does not count as a change.
    """
    weights = inverse(slots.scatter[:, lag:] + slots.scatter[:, :-lag])
    earlier, later, freedom = slots.fits[:, :-lag], slots.fits[:, lag:], slots.fits[0, 0].size
    bias = slots.freedom / max(slots.freedom - slots.fits.shape[-1], 1)  # of an estimate's inverse

    def energy(values: np.ndarray) -> np.ndarray:
        return np.vecdot(values, values @ weights.mT).real @ (1 / slots.variance) / bias

    if any_phase:
        correlation = np.vecdot(earlier, later @ weights.mT) @ (1 / slots.variance)
        earlier = earlier * np.exp(1j * np.angle(correlation))[..., None, None]
    change, signal = energy(later - earlier), (energy(later) + energy(earlier) - freedom) / 2
    # The second test is the log-likelihood ratio of a channel that vanished against one that stayed.
    # A slot that a packet hit passes it once in 10,000 times at worst.
    certain = (change > gammainccinv(freedom, _FALSE_ALARM_RATE)) | (change - energy(later) > 7)
    return (change - freedom) / np.maximum(signal, freedom), certain, signal.mean(axis=1) / freedom


def _differs_before_and_after(slots: PilotSlots) -> np.ndarray:
    """Between each two slots, whether all slots before show another channel than all after."""
    before = np.arange(1, slots.fits.shape[1])[:, None, None]
    after = slots.fits.shape[1] - before
    fits, scatter = (np.cumsum(values, axis=1) for values in (slots.fits, slots.scatter))
    change = fits[:, :-1] / before - (fits[:, -1:] - fits[:, :-1]) / after
    noise = scatter[:, :-1] / before**2 + (scatter[:, -1:] - scatter[:, :-1]) / after**2
    energy = np.vecdot(change, change @ inverse(noise).mT).real @ (1 / slots.variance)
    return energy > gammainccinv(slots.fits[0, 0].size, _FALSE_ALARM_RATE)
