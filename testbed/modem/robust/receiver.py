"""The robust receiver for one board. It takes the plain receiver's path unless quick checks find a fault."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from testbed.modem import frame_header
from testbed.modem.received import Received, join_frames, of_any_noise, of_steady_noise
from testbed.modem.robust import acquisition as robust_acquisition
from testbed.modem.robust import colour, gain_steps, sample_drops, spurs
from testbed.modem.robust.checks import is_coloured, is_quiet
from testbed.modem.robust.covariance import noise_states, payload_covariance
from testbed.modem.robust.spurs import Spur
from testbed.modem.robust.tracking import offset_left, track
from testbed.modem.sync import acquisition, preamble
from testbed.modem.sync.acquisition import Sync
from testbed.modem.waveform import Demodulated, PilotSlots, Waveform

#: Noise, spurs and movement are estimated jointly for a group of frames, with up to this many pilot slots.
_GROUP_SLOTS = 72
#: The quick check for spurs looks at this many preambles.
_CHECKED_PREAMBLES = 3
#: The samples kept on each side of a group, for the filters' tails.
_MARGIN = 64
#: A frame counts as missing from an end of the snapshot only if it would fit with so many samples to spare.
_SPARE_SAMPLES = 8
#: Headers are evenly spaced if they lie within this many samples of their predicted places.
_SPACING_TOLERANCE = 0.5
#: Pilots with less than the first SNR, after a header with more than the second, were not received.
_NO_PILOTS_SNR, _STRONG_HEADER_SNR = 0.25, 20


@dataclass(frozen=True)
class Search:
    """One board's search: the frames decoded, the clear preambles, and the disturbances met.

    `gaps` counts places where frames did not follow each other evenly, and `damaged` the frames dropped for
    lost samples. Of the gaps, `pauses` are known to be the transmitter's, and `drops` the receiver's.
    """

    decoded: int
    preambles: int
    spurs: tuple[Spur, ...] = ()
    gaps: int = 0
    damaged: int = 0
    pauses: int = 0
    drops: int = 0


#: One board's frames in order of number, with the refined carrier offset, or None without any.
BoardFrames = tuple[Sync, Received] | None


def receive(
    samples: np.ndarray, waveform: Waveform, signature: int, wanted: range, loop: range, clock: preamble.Clock
) -> tuple[BoardFrames, Search]:
    """The `wanted` frames of the transmitter's `loop`."""
    length, n = frame_header.LENGTH + waveform.length, samples.shape[1]
    sync, clear = acquisition.acquire(samples, length, signature, wanted, clock)
    if sync is not None and _is_complete(sync, length, loop, wanted, n):
        in_order = sync.take(sync.numbers.argsort())
        frames = waveform.demodulate(samples, in_order)
        if is_quiet(frames) and not _lacks_pilots(frames, sync) and not _has_spur(samples, sync, frames.cfo):
            return _in_steady_noise(in_order, frames, waveform), Search(len(sync.numbers), clear)

    # Without a tone, the decoded headers usually predict all others, which spares the costly search.
    if sync is not None and not _has_spur(samples, sync, sync.cfo):
        sync = robust_acquisition.follow_headers(
            samples, sync.dc, sync.headers, sync.cfo, length, signature, wanted, loop, clock
        )
        if sync is not None and _is_complete(sync, length, loop, wanted, n):
            return _receive_disturbed(samples, waveform, sync, loop, wanted, clear)

    without_tones, dominant = spurs.remove_dominant(samples)
    sync, clear = robust_acquisition.acquire(without_tones, length, signature, wanted, loop, clock)
    if sync is None:
        return None, Search(0, clear, tuple(dominant))
    return _receive_disturbed(samples, waveform, sync, loop, wanted, clear)


def _receive_disturbed(
    samples: np.ndarray, waveform: Waveform, sync: Sync, loop: range, wanted: range, clear: int
) -> tuple[BoardFrames, Search]:
    """`clear` is the count of clear preambles."""
    spacing = sample_drops.spacing(samples, sync, frame_header.LENGTH + waveform.length, loop, wanted)
    frames_per_group = max(_GROUP_SLOTS // len(waveform.slot_times), 1)
    groups = math.ceil(len(sync.numbers) / frames_per_group)
    kept, parts, offsets, seen = [], [], [], []
    for rows in np.array_split(np.arange(len(sync.numbers)), groups):
        intact, part, found = _receive_group(samples, waveform, sync.take(rows), spacing)
        kept += list(rows[intact])
        if part:
            refined, received = part
            parts.append(received)
            offsets.append(refined.cfo)
        seen.append(found)
    with_spurs = [found for found in seen if found]
    steady = max(with_spurs, key=len) if len(with_spurs) >= len(seen) / 2 else []
    gaps, pauses, drops = (int(mask.sum()) for mask in (spacing.lost, spacing.paused, spacing.dropped))
    search = Search(len(kept), clear, tuple(steady), gaps, len(sync.numbers) - len(kept), pauses, drops)
    if not kept:
        return None, search
    order = sync.numbers[kept].argsort()
    sync = replace(sync, cfo=float(np.mean(offsets)))
    return (sync.take(np.array(kept)[order]), join_frames(parts, order)), search


def demodulated(sync: Sync, frames: Demodulated) -> BoardFrames:
    return replace(sync, cfo=frames.cfo), of_steady_noise(frames)


def _in_steady_noise(sync: Sync, frames: Demodulated, waveform: Waveform) -> BoardFrames:
    if waveform.shape[0] == 1 or not is_coloured(frames.residual, frames.h):
        return demodulated(sync, frames)
    coloured = colour.noise_colour(frames.residual)
    received = colour.in_coloured_noise(coloured, frames.y, frames.pilots, frames.delays, waveform)
    return replace(sync, cfo=frames.cfo), received


def _is_complete(sync: Sync, length: int, loop: range, wanted: range, n: int) -> bool:
    """Whether headers follow each other evenly from one end of the n samples to the other."""
    starts, period = sync.headers.starts.tolist(), length * sync.clock_ratio
    before, after = starts[0] - period - _SPARE_SAMPLES, starts[-1] + period + _SPARE_SAMPLES
    if preamble.has_room(before, n) or preamble.has_room(after, n):
        return False
    if any(abs(later - earlier - period) >= _SPACING_TOLERANCE for earlier, later in pairwise(starts)):
        return False
    return not any(
        sample_drops.skips(later - earlier, 1, loop, wanted)
        for earlier, later in pairwise(sync.headers.numbers.tolist())
    )


def _has_spur(samples: np.ndarray, sync: Sync, cfo: float) -> bool:
    return spurs.has_spur(samples, sync.headers.starts[:_CHECKED_PREAMBLES], cfo)


def _lacks_pilots(frames: Demodulated, sync: Sync) -> bool:
    """Whether a strong header has no pilots after it. Among more frames, `is_quiet` would see its noise."""
    if len(frames.h) > 1:
        return False
    snr = (np.abs(frames.h[0]) ** 2 / frames.noise[0, :, None]).mean()
    return bool(snr < _NO_PILOTS_SNR and sync.paths.mean() > _STRONG_HEADER_SNR)


def _receive_group(
    samples: np.ndarray, waveform: Waveform, sync: Sync, spacing: sample_drops.Spacing
) -> tuple[np.ndarray, BoardFrames, list[Spur]]:
    """Which of these frames are intact, those frames, and the spurs."""
    headers = sync.headers.starts[sync.header_index[0] : sync.header_index[-1] + 2]
    reach = sync.common_starts[-1] + 2 * frame_header.LENGTH + waveform.length * sync.clock_ratio + _MARGIN
    first = max(int(headers[0]) - _MARGIN, 0)
    headers = headers[headers + frame_header.PREAMBLE_LENGTH < reach]
    cleaned, found = spurs.remove_spurs(samples[:, first : int(reach)], headers - first, sync.cfo)
    sync = replace(sync, starts=sync.starts - first, common_starts=sync.common_starts - first, dc=0 * sync.dc)

    slots = waveform.slots(cleaned, sync)
    if steps := gain_steps.find_steps(slots):
        bodies = sync.common_starts + frame_header.LENGTH
        gain_steps.remove_steps(cleaned, steps, bodies, waveform.slot_times, waveform.length)
        slots = waveform.slots(cleaned, sync)
    intact = ~sample_drops.find_damaged(
        slots, spacing.take(sync.header_index), _preamble_noise(cleaned, sync)
    )
    if not intact.any():
        return intact, None, found
    offset = offset_left(
        replace(slots, fits=slots.fits[intact], scatter=slots.scatter[intact]), waveform.slot_times
    )
    sync = replace(sync.take(np.flatnonzero(intact)), cfo=sync.cfo + offset)
    return intact, (sync, _demodulate(waveform.slots(cleaned, sync), waveform)), found


def _preamble_noise(samples: np.ndarray, sync: Sync) -> float:
    """The noise's power per sample in the noisiest preamble."""
    starts = np.rint(sync.common_starts).astype(int)
    windows = preamble.cut_windows(samples, sync.dc, starts, preamble.REFERENCE_LENGTH, sync.cfo)
    differences = np.diff(preamble.reference_blocks(windows), axis=2)  # the repeated signal cancels
    return float(np.mean(np.abs(differences) ** 2, axis=(1, 2, 3)).max()) / 2


def _demodulate(slots: PilotSlots, waveform: Waveform) -> Received:
    states = noise_states(slots)
    tracked = track(slots, states.covariances[states.of_slot], waveform)
    residual = colour.pilot_residual(tracked.pilots) if waveform.shape[0] > 1 else None
    if residual is not None and is_coloured(residual, tracked.h):
        # The noise is taken to differ either across the band or in time, whichever fits the pilots better.
        coloured = colour.noise_colour(residual)
        if coloured.log_volume < np.linalg.slogdet(states.covariances)[1][states.of_slot].mean():
            return colour.in_coloured_noise(
                coloured, tracked.y, tracked.pilots, np.zeros(len(tracked.y)), waveform
            )
    covariance = payload_covariance(states, slots, tracked, waveform)
    noise = states.covariances[0].diagonal().real
    h_error = float((tracked.variance / noise).mean())
    return of_any_noise(tracked.y, tracked.h, tracked.pilots, covariance[:, None], noise, h_error)
