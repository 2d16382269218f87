"""The robust receiver for one board. It takes the plain receiver's path unless quick checks find a fault.

The checks test what the plain receiver assumes: evenly spaced frames, no tone, steady noise that is separate
at each antenna, and a steady H. After a failed check, each group of frames passes through these steps:

    spurs -> gain steps -> lost samples -> carrier offset -> noise states -> tracking of H -> scaling

That takes several times as long, because the headers are searched again, each frame is filtered twice, and
every vector is whitened with its own covariance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations, pairwise

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from testbed.modem import frame_header
from testbed.modem.robust import acquisition as robust_acquisition
from testbed.modem.robust import gain_steps, sample_drops, spurs
from testbed.modem.robust.covariance import (
    States,
    in_coloured_noise,
    noise_colour,
    noise_states,
    payload_covariance,
    pilot_residual,
)
from testbed.modem.robust.spurs import Spur
from testbed.modem.robust.tracking import Tracked, in_batches, offset_left, stacked, track
from testbed.modem.sync import acquisition, preamble
from testbed.modem.sync.acquisition import Sync
from testbed.modem.sync.preamble import NOISE_FLOOR
from testbed.modem.waveform import Demodulated, PilotSlots, Waveform
from testbed.modem.whitening import Received, join_frames, of_any_noise, of_steady_noise

#: The chance that a test fails on a quiet snapshot. All that it then costs is time.
_FALSE_ALARM_RATE = 1e-3
#: The fit of H leaves at least this share of a slot's degrees of freedom.
_LEFT_BY_THE_FIT = 0.75
#: So many groups are worked on together. More would save little time, and take more memory.
_GROUPS_AT_ONCE = 12
#: The samples kept on each side of a group, for the filters' tails.
_MARGIN = 64
#: A frame counts as missing from an end of the snapshot only if it would fit with so many samples to spare.
_SPARE_SAMPLES = 8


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


def demodulated(sync: Sync, frames: Demodulated) -> BoardFrames:
    """The plain receiver's result: the refined carrier offset, and each antenna scaled by its noise."""
    return replace(sync, cfo=frames.cfo), of_steady_noise(frames)


def _in_steady_noise(sync: Sync, frames: Demodulated, waveform: Waveform) -> BoardFrames:
    if waveform.shape[0] == 1 or not is_coloured(frames.residual, frames.h):
        return demodulated(sync, frames)
    colour = noise_colour(frames.residual)
    received = in_coloured_noise(colour, frames.y, frames.pilots, frames.delays, waveform)
    return replace(sync, cfo=frames.cfo), received


def _is_complete(sync: Sync, length: int, loop: range, wanted: range, n: int) -> bool:
    """Whether headers follow each other evenly, to half a sample, from end to end of the n samples."""
    starts, period = sync.headers.starts.tolist(), length * sync.clock_ratio
    before, after = starts[0] - period - _SPARE_SAMPLES, starts[-1] + period + _SPARE_SAMPLES
    if preamble.has_room(before, n) or preamble.has_room(after, n):
        return False
    if any(abs(later - earlier - period) >= 0.5 for earlier, later in pairwise(starts)):
        return False
    return not any(
        sample_drops.skips(later - earlier, 1, loop, wanted)
        for earlier, later in pairwise(sync.headers.numbers.tolist())
    )


def _has_spur(samples: np.ndarray, sync: Sync, cfo: float) -> bool:
    """A quick check, of the first three preambles."""
    return spurs.has_spur(samples, sync.headers.starts[:3], cfo)


def _lacks_pilots(frames: Demodulated, sync: Sync) -> bool:
    """Whether a strong header has no pilots after it. Among more frames, `is_quiet` would see its noise."""
    if len(frames.h) > 1:
        return False
    snr = (np.abs(frames.h[0]) ** 2 / frames.noise[0, :, None]).mean()
    return bool(snr < 0.25 and sync.paths.mean() > 20)


def is_quiet(frames: Demodulated) -> bool:
    """Whether the pilots show noise that is steady and separate at each antenna, and a steady H."""
    residual, trend = frames.residual, frames.trend
    count, n_rx, slots, pilots = residual.shape
    rows, chip = residual.reshape(count, n_rx, -1), _chip_error(frames.h)
    noise, usual_chip = frames.noise.sum(axis=0) / count, chip.sum(axis=0) / count

    low, high = _limits(int(_LEFT_BY_THE_FIT * n_rx * pilots), count * slots)
    quietest, loudest = _extremes(np.vecdot(residual, residual).real, noise, chip, usual_chip)
    by_chance = -math.log(_FALSE_ALARM_RATE / n_rx**2) / (_LEFT_BY_THE_FIT * count * slots * pilots)
    coherence = _most_coherent(np.vecdot(rows[:, None], rows[:, :, None]).sum(axis=0), 1 + usual_chip / noise)
    movement = (np.vecdot(trend, trend).real / (noise + usual_chip)).sum() / trend.size
    # Under 1% of coherence, or of movement against the noise, costs less than 0.05 dB.
    most_coherence = max(by_chance, 0.01)
    most_movement = max(_limits(trend.size, 1)[1], 1 + 0.01 * slots * pilots / trend.shape[-1])
    steady = low < quietest and loudest < high
    return bool(steady and coherence < most_coherence and movement < most_movement)


def _chip_error(h: np.ndarray) -> np.ndarray:
    """The power that a good chip adds to the noise, (frames, n_rx), for H as in `Received`."""
    h = h[:, ::8, 0]
    # The chip's phase noise and images are 36 dB under the signal. They are no disturbance.
    return np.vecdot(h, h).real.sum(axis=1, dtype=float) * (10 ** (-36 / 10) / h.shape[1])


def _extremes(
    powers: np.ndarray, noise: np.ndarray, chip: np.ndarray, usual_chip: np.ndarray
) -> tuple[float, float]:
    """The least and the most noise in any slot, against the mean. `powers` is (frames, n_rx, slots)."""
    frames, n_rx, slots = powers.shape
    scales = frames * slots / n_rx / (powers.sum(axis=(0, 2), dtype=float) + 1e-30)
    quietest = (scales @ powers).min() + (usual_chip / noise).sum() / n_rx
    return quietest, ((scales * noise / (noise + chip))[:, None] @ powers).max()


def _most_coherent(covariance: np.ndarray, allowance: np.ndarray) -> float:
    """The largest squared coherence of two antennas, whose powers are raised by the `allowance`."""
    entries, powers = covariance.tolist(), (covariance.diagonal().real * allowance + 1e-30).tolist()
    pairs = combinations(range(len(powers)), 2)
    return max((abs(entries[a][b]) ** 2 / (powers[a] * powers[b]) for a, b in pairs), default=0.0)


@cache
def _limits(freedom: int, trials: int) -> tuple[float, float]:
    """Between these lie so many means of `freedom` noise powers each, against their expectation."""
    chance = _FALSE_ALARM_RATE / trials
    return gammaincinv(freedom, chance) / freedom, gammainccinv(freedom, chance) / freedom


def is_coloured(residual: np.ndarray, h: np.ndarray) -> bool:
    """Bartlett's test for equal power on all subcarriers, of OFDM's residual as in `Demodulated`.

    The differences must also matter against what a good chip adds to the signal through `h`.
    """
    frames, n_rx, slots, subcarriers = residual.shape
    freedom, rails = frames * (slots - 2), residual.view(np.float32)
    squares = np.einsum("frsk,frsk->rk", rails, rails)
    powers = (
        (squares[:, ::2] + squares[:, 1::2]) / freedom + _chip_error(h).mean(axis=0)[:, None] + NOISE_FLOOR
    )
    spread = (np.log(powers.sum(axis=1) / subcarriers).sum() - np.log(powers).sum() / subcarriers) / n_rx
    return bool(spread > _colour_limit(freedom, n_rx, subcarriers))


@cache
def _colour_limit(freedom: int, n_rx: int, subcarriers: int) -> float:
    """The spread of powers that matters, and that white noise exceeds with a chance of 1e-6."""
    correction = 1 + 1 / (6 * freedom)  # Bartlett's, for few samples
    by_chance = correction * gammainccinv(n_rx * (subcarriers - 1) / 2, 1e-6)
    # Whitening gains under 0.1 dB where the log of the mean power exceeds the mean log by less than 0.023.
    return max(by_chance / (freedom * n_rx * subcarriers), 0.023)


def _receive_disturbed(
    samples: np.ndarray, waveform: Waveform, sync: Sync, loop: range, wanted: range, clear: int
) -> tuple[BoardFrames, Search]:
    """`clear` is the count of clear preambles."""
    spacing = sample_drops.spacing(samples, sync, frame_header.LENGTH + waveform.length, loop, wanted)
    # Noise, spurs and movement are estimated jointly for a group of frames, with up to 72 pilot slots.
    frames_per_group = max(72 // len(waveform.slot_times), 1)
    rows = np.array_split(np.arange(len(sync.numbers)), math.ceil(len(sync.numbers) / frames_per_group))
    kept, parts, offsets, seen = [], [], [], []
    for first in range(0, len(rows), _GROUPS_AT_ONCE):
        groups, found = _without_spurs(samples, waveform, sync, rows[first : first + _GROUPS_AT_ONCE])
        groups = in_batches(partial(_without_steps, waveform=waveform), groups, _shape)
        groups = [intact for group in groups if (intact := _intact(group, spacing))]
        groups = in_batches(partial(_without_offset, waveform=waveform), groups, _shape)
        parts += in_batches(partial(_demodulate, waveform=waveform), groups, _shape)
        kept += [row for group in groups for row in group.rows]
        offsets += [group.sync.cfo for group in groups]
        seen += found
    with_spurs = [found for found in seen if found]
    steady = max(with_spurs, key=len) if len(with_spurs) >= len(seen) / 2 else []
    gaps, pauses, drops = (int(mask.sum()) for mask in (spacing.lost, spacing.paused, spacing.dropped))
    search = Search(len(kept), clear, tuple(steady), gaps, len(sync.numbers) - len(kept), pauses, drops)
    if not kept:
        return None, search
    order = sync.numbers[kept].argsort()
    sync = replace(sync, cfo=float(np.mean(offsets)))
    return (sync.take(np.array(kept)[order]), join_frames(parts, order)), search


@dataclass(frozen=True)
class _Group:
    """The frames at these `rows` of the snapshot's sync. `sync` places them in the group's own `samples`."""

    rows: np.ndarray
    samples: np.ndarray
    sync: Sync
    slots: PilotSlots


def _shape(group: _Group) -> tuple[int, ...]:
    return group.slots.fits.shape


def _without_spurs(
    samples: np.ndarray, waveform: Waveform, sync: Sync, rows: list[np.ndarray]
) -> tuple[list[_Group], list[list[Spur]]]:
    """A group for each of these `rows`, and the spurs that each had."""
    windows, syncs = [], []
    for own in map(sync.take, rows):
        headers = own.headers.starts[own.header_index[0] : own.header_index[-1] + 2]
        reach = own.common_starts[-1] + 2 * frame_header.LENGTH + waveform.length * own.clock_ratio + _MARGIN
        first = max(int(headers[0]) - _MARGIN, 0)
        headers = headers[headers + frame_header.PREAMBLE_LENGTH < reach]
        windows.append((samples[:, first : int(reach)], headers - first))
        syncs.append(
            replace(own, starts=own.starts - first, common_starts=own.common_starts - first, dc=0 * own.dc)
        )
    cleaned, found = zip(*spurs.remove_spurs(windows, sync.cfo), strict=True)
    return list(map(_Group, rows, cleaned, syncs, map(waveform.slots, cleaned, syncs))), list(found)


def _without_steps(batch: list[_Group], waveform: Waveform) -> Iterator[_Group]:
    steps = gain_steps.find_steps(stacked([group.slots for group in batch]))
    for index, group in enumerate(batch):
        if own := [step for step in steps if step.group == index]:
            bodies = group.sync.common_starts + frame_header.LENGTH
            gain_steps.remove_steps(group.samples, own, bodies, waveform.slot_times, waveform.length)
            yield replace(group, slots=waveform.slots(group.samples, group.sync))
        else:
            yield group


def _intact(group: _Group, spacing: sample_drops.Spacing) -> _Group | None:
    """The group's frames from which no samples are missing, if it has any."""
    following = spacing.take(group.sync.header_index)
    if following.whole.all():
        return group
    noise = _preamble_noise(group.samples, group.sync)
    rows = np.flatnonzero(~sample_drops.find_damaged(group.slots, following, noise))
    if not len(rows):
        return None
    return _Group(group.rows[rows], group.samples, group.sync.take(rows), group.slots.take(rows))


def _without_offset(batch: list[_Group], waveform: Waveform) -> Iterator[_Group]:
    offsets = offset_left(stacked([group.slots for group in batch]), waveform.slot_times)
    for group, offset in zip(batch, offsets.tolist(), strict=True):
        sync = replace(group.sync, cfo=group.sync.cfo + offset)
        yield replace(group, sync=sync, slots=waveform.slots(group.samples, sync))


def _preamble_noise(samples: np.ndarray, sync: Sync) -> float:
    """The noise's power per sample in the noisiest preamble."""
    starts = np.rint(sync.common_starts).astype(int)
    windows = preamble.cut_windows(samples, sync.dc, starts, preamble.REFERENCE_LENGTH, sync.cfo)
    differences = np.diff(preamble.reference_blocks(windows), axis=2)  # the repeated signal cancels
    return float(np.mean(np.abs(differences) ** 2, axis=(1, 2, 3)).max()) / 2


def _demodulate(batch: list[_Group], waveform: Waveform) -> Iterator[Received]:
    slots = [group.slots for group in batch]
    states = noise_states(stacked(slots))
    tracked = track(slots, np.array([own.covariances[own.of_slot] for own in states]), waveform)
    return map(partial(_in_its_noise, waveform=waveform), slots, states, tracked)


def _in_its_noise(slots: PilotSlots, states: States, tracked: Tracked, waveform: Waveform) -> Received:
    residual = pilot_residual(tracked.pilots) if waveform.shape[0] > 1 else None
    if residual is not None and is_coloured(residual, tracked.h):
        # The noise is taken to differ either across the band or in time, whichever fits the pilots better.
        colour = noise_colour(residual)
        if colour.log_volume < states.volumes[states.of_slot].mean():
            return in_coloured_noise(colour, tracked.y, tracked.pilots, np.zeros(len(tracked.y)), waveform)
    covariance = payload_covariance(states, slots, tracked, waveform)
    noise = states.covariances[0].diagonal().real
    h_error = float((tracked.variance / noise).mean())
    return of_any_noise(tracked.y, tracked.h, tracked.pilots, covariance[:, None], noise, h_error)
