"""Finds frames under interference: each header is whitened by its own noise covariance.

Headers that do not decode are then looked for where the others predict them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from testbed.modem import frame_header, kernels
from testbed.modem.frame_header import BLOCK, REFERENCE_START, TONES
from testbed.modem.sync import preamble
from testbed.modem.sync.acquisition import MOST_SKEW, Headers, Sync, find, first_copies
from testbed.modem.sync.preamble import REFERENCE_CENTRE, REFERENCE_LENGTH, Clock
from testbed.modem.waveform import scatter_of
from testbed.modem.whitening import inverse

#: The tones that a header leaves empty.
_EMPTY = np.arange(TONES.max() + 2, BLOCK - TONES.max() - 1)
#: The Cramer-Rao bound on a delay measured with the preamble's tones, in samples squared, times the SNR.
_DELAY_VARIANCE = 1 / (8 * np.pi**2 * np.mean((TONES / BLOCK) ** 2))


@dataclass(frozen=True)
class _Measured:
    """Candidates at the samples `coarse`, whose whitened `profile` peaks at `starts`."""

    coarse: np.ndarray
    starts: np.ndarray
    sharp: np.ndarray
    profile: np.ndarray
    channel: np.ndarray
    noise: np.ndarray
    correlations: np.ndarray
    header: np.ndarray


def acquire(
    samples: np.ndarray, frame_length: int, signature: int, wanted: range, loop: range, clock: Clock
) -> tuple[Sync | None, int]:
    """As the plain `acquire`. The transmitter repeats the frames `loop`."""
    if samples.shape[1] < frame_length:
        return None, 0
    dc = kernels.means(samples)
    known, cfo, clear = decoded_headers(samples, dc, frame_length, signature)
    if not len(known.numbers):
        return None, clear
    return follow_headers(samples, dc, known, cfo, frame_length, signature, wanted, loop, clock), clear


def follow_headers(
    samples: np.ndarray,
    dc: np.ndarray,
    known: Headers,
    cfo: float,
    frame_length: int,
    signature: int,
    wanted: range,
    loop: range,
    clock: Clock,
) -> Sync | None:
    """The frames at the `known` headers, whose CRC held, and at the places that those predict."""
    n = samples.shape[1]
    clock_ratio = preamble.clock_ratio(known.starts, frame_length, clock.ratio(cfo))
    expected = _with_predictions(known, frame_length * clock_ratio, loop, n)
    if not len(expected.starts):
        return None
    found = _measure(samples, dc, np.rint(expected.starts).astype(int), cfo)
    numbers = frame_header.read_numbers(found.header, signature)
    # A header that fails its CRC still counts where it was predicted, if it agrees with the number that
    # belongs there. 0.55 is 3.8 standard deviations of noise, which must also hit the predicted sample.
    agrees = frame_header.agreement(found.header, expected.numbers, signature) > 0.55
    confirmed = expected.sharp | (agrees & (np.abs(found.starts - expected.starts) < 1))
    numbers = np.where((numbers < 0) & confirmed, expected.numbers, numbers)
    # Where samples were lost, a header may have been found from the predictions on both sides.
    rows = np.flatnonzero(numbers >= 0)
    numbers[rows[np.diff(found.starts[rows], prepend=-np.inf) < BLOCK]] = -1

    decoded = numbers >= 0
    found = _steadied(found, decoded, frame_length * clock.ratio(cfo))
    clock_ratio = preamble.clock_ratio(found.starts[decoded], frame_length, clock_ratio)
    starts = found.starts - REFERENCE_CENTRE * (clock_ratio - 1)
    whole = (numbers >= wanted.start) & (numbers < wanted.stop) & (starts + frame_length * clock_ratio <= n)
    if not len(keep := first_copies(numbers, whole)):
        return None
    noise_energy = TONES.shape[1] * found.noise[keep]
    energy = (np.abs(found.channel[keep]) ** 2).sum(axis=-1) - noise_energy[..., None]
    return Sync(
        numbers=numbers[keep],
        starts=starts[keep, None] + _skews(found, decoded),
        common_starts=starts[keep] + preamble.mean_delay(found.profile, found.starts - found.coarse)[keep],
        paths=energy / noise_energy[..., None],
        header_index=np.cumsum(decoded)[keep] - 1,
        headers=Headers(numbers[decoded], starts[decoded], found.sharp[decoded]),
        clock_ratio=clock_ratio,
        cfo=cfo + _offset_left(found, decoded),
        dc=dc,
    )


def decoded_headers(
    samples: np.ndarray, dc: np.ndarray, frame_length: int, signature: int
) -> tuple[Headers, float, int]:
    """The headers whose CRC holds, the carrier offset, and the count of clear preambles."""
    numbers, starts, best = np.zeros(0, int), np.zeros(0), (0, 0, 0.0)
    for view, offsets in ((samples, dc), (_beams(samples, dc), np.zeros_like(dc))):
        coarse, cfo, clear = find(view, offsets, frame_length)
        if len(coarse):
            found = _measure(samples, dc, coarse, cfo)
            read = frame_header.read_numbers(found.header, signature)
            decoded = (read >= 0) & preamble.has_room(np.rint(found.starts), samples.shape[1])
            numbers, starts = np.r_[numbers, read[decoded]], np.r_[starts, found.starts[decoded]]
            best = max(best, (int(decoded.sum()), clear, cfo + _offset_left(found, decoded)))
    order = starts.argsort()
    order = order[np.diff(starts[order], prepend=-np.inf) > BLOCK]
    _, clear, cfo = best
    return Headers(numbers[order], starts[order], np.ones(len(order), bool)), cfo, clear


def headers_of_any_format(samples: np.ndarray) -> tuple[int, Headers] | None:
    """The commonest signature and its headers, if at least three have it.

    Noise gives two headers the same signature once in 65,536 pairs.
    """
    dc = kernels.means(samples)
    coarse, cfo, _ = find(samples, dc, frame_header.LENGTH)
    if not len(coarse):
        return None
    found = _measure(samples, dc, coarse, cfo)
    numbers, signatures = frame_header.read_any(found.header)
    signature = int(np.bincount(signatures).argmax())
    own = signatures == signature
    if own.sum() < 3:
        return None
    return signature, Headers(numbers[own], found.starts[own], found.sharp[own])


def _beams(samples: np.ndarray, dc: np.ndarray) -> np.ndarray:
    """Eigenbeams of the loudest fifth of the blocks. Their interferer is in one beam alone."""
    centred = samples - dc[:, None]
    chunks = centred[:, : centred.shape[1] // BLOCK * BLOCK].reshape(len(samples), -1, BLOCK)
    powers = np.vecdot(chunks, chunks).real.sum(axis=0)
    loudest = chunks[:, powers >= np.quantile(powers, 0.8)].reshape(len(samples), -1)
    powers, directions = np.linalg.eigh(scatter_of(loudest, loudest.shape[1]))
    return (directions / np.sqrt(powers)).conj().T.astype(np.complex64) @ centred


def _measure(samples: np.ndarray, dc: np.ndarray, coarse: np.ndarray, cfo: float) -> _Measured:
    windows = preamble.cut_windows(samples, dc, coarse, REFERENCE_LENGTH, cfo)
    blocks, channel = preamble.reference_blocks(windows), preamble.reference_tones(windows)
    changes = np.diff(blocks, axis=2).reshape(*blocks.shape[:2], -1)
    covariance = scatter_of(changes, 2 * changes.shape[-1])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance * REFERENCE_LENGTH)).astype(np.complex64)
    white, white_blocks = (
        (whitener @ part.reshape(*part.shape[:2], -1)).reshape(part.shape) for part in (channel, blocks)
    )
    profile = preamble.delay_profile(white).sum(axis=1)
    delays, peaks = preamble.peak_delay(profile)
    starts = coarse + delays

    windows = preamble.cut_windows(
        samples, dc, np.rint(starts).astype(int), frame_header.LENGTH - REFERENCE_START, cfo
    )
    symbols = preamble.header_blocks(windows).swapaxes(1, 2)
    # A packet may begin between preamble and header. The empty tones show it, and the preamble's own noise
    # is in the channel estimate.
    total = scatter_of(fft.fft(symbols, norm="ortho")[..., _EMPTY], len(_EMPTY)) + covariance[:, None] / 2
    tones = preamble.header_tones(symbols)
    weighted = (inverse(total) @ tones.reshape(*tones.shape[:3], -1)).reshape(tones.shape)
    return _Measured(
        coarse=coarse,
        starts=starts,
        # A header is sharp if 80% of its energy, noise included, lies in one tap.
        sharp=peaks > 0.8 * TONES.shape[1] * (np.abs(white) ** 2).sum(axis=(1, 2, 3)),
        profile=profile,
        channel=channel,
        noise=covariance.diagonal(axis1=1, axis2=2).real * REFERENCE_LENGTH,
        correlations=np.vecdot(white_blocks[:, :, :-1], white_blocks[:, :, 1:]).sum(axis=(1, 2)),
        header=np.einsum("frat,fsrat->fast", preamble.reference_tones(windows).conj(), weighted),
    )


def _offset_left(found: _Measured, decoded: np.ndarray) -> float:
    return float(np.angle(found.correlations[decoded].sum())) / (2 * np.pi * BLOCK)


def _with_predictions(known: Headers, period: float, loop: range, n: int) -> Headers:
    """These headers and those that should lie in the gaps around them. Only the known ones are `sharp`."""
    entries = [(start, int(number), True) for start, number in zip(known.starts, known.numbers, strict=True)]
    bounds = np.r_[-period / 2, known.starts, n + period / 2]
    for index, (start, number, _) in enumerate(entries[:]):
        before, after = (round(abs(bounds[index + side] - start) / period) for side in (0, 2))
        if index > 0:  # the header at that distance is the previous known one
            before -= 1
        for step in (*range(-before, 0), *range(1, after)):
            following = loop[(number - loop.start + step) % len(loop)] if number in loop else number + step
            if 0 <= following < 2**32:
                entries.append((start + step * period, following, False))
    starts, numbers, sure = map(np.array, zip(*sorted(entries), strict=True))
    keep = preamble.has_room(np.rint(starts), n) & (sure | (np.diff(starts, prepend=-np.inf) > 1))
    return Headers(numbers[keep], starts[keep], sure[keep])


def _own_delays(found: _Measured, decoded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each antenna's delay against the common one in each frame, and the height of that peak."""
    common = (found.starts - found.coarse)[decoded]
    delays, peaks = preamble.peaks_near(preamble.delay_profile(found.channel[decoded]), common, MOST_SKEW)
    return delays - common[:, None], peaks


def _steadied(found: _Measured, decoded: np.ndarray, period: float) -> _Measured:
    """Take the starts from the steadiest antenna, if the common start jumps between two antennas' peaks."""
    if decoded.sum() < 2:
        return found
    common = found.starts[decoded, None]
    tracks = np.concatenate([common, common + _own_delays(found, decoded)[0]], axis=1)
    slips = (np.diff(tracks, axis=0) + period / 2) % period - period / 2
    if len(slips) >= 3:
        slips -= np.median(slips, axis=0)
    # A start that moves by over half a sample between two frames has jumped to another peak.
    jumps = (np.abs(slips) > 0.5).sum(axis=0)
    steadiest = jumps.argmin()
    if steadiest == 0:  # the common start
        return found
    starts = found.starts.copy()
    starts[decoded] = tracks[:, steadiest]
    return replace(found, starts=starts)


def _skews(found: _Measured, decoded: np.ndarray) -> np.ndarray:
    """Each antenna's delay against the common one, where it exceeds three standard deviations.

    Antennas that are resampled with different delays get different interference, which spoils the null.
    """
    delays, peaks = _own_delays(found, decoded)
    snr = peaks / (TONES.shape[1] * found.noise[decoded])
    # A weaker peak of the delay profile may be one of the noise.
    weights = np.where(snr > 20, snr / _DELAY_VARIANCE, 1e-9)
    skews = np.average(delays, axis=0, weights=weights)
    return np.where(skews**2 * weights.sum(axis=0) > 3**2, skews, 0)
