"""Tries a stretch of another tool's capture in the ways that such files go wrong."""

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from drivers.radio import RadioSettings
from drivers.recording.reader import CaptureFiles, as_planar, until_damage
from testbed.findings import Code, Finding
from testbed.link.sources.levels import rescaled, without_bad_values
from testbed.modem.head import ANY_FRAME
from testbed.modem.modem import Modem
from testbed.modem.sync.acquisition import MOST_SKEW, Sync, acquire

_PROBE, _MOST_PROBES = 2**18, 16
#: Antennas in one file were sampled together, and echoes can make them seem this many samples apart.
_ECHO_SAMPLES = 16
#: Carrier offsets that differ by more than this, in cycles per sample, are from separate oscillators.
_SAME_CARRIER = 2e-4
_USUAL_RATES_HZ = 1e6 * np.array(
    [1, 2, 2.048, 2.4, 2.5, 3, 3.84, 4, 5, 6, 7.68, 8, 10, 12, 12.5, 15.36, 16, 20, 25, 30.72, 40]
)


@dataclass
class Reading:
    """How to read a capture. For each antenna: whether I and Q are `swapped`, and the samples to `skip`.

    `antennas` counts those on each board, and `loop_turns` the frames or turns that were sent in a loop.
    `trouble` says why no frame will be found, if that is known.
    """

    files: CaptureFiles
    antennas: tuple[int, ...]
    swapped: np.ndarray
    skip: np.ndarray
    loop_turns: int
    findings: list[Finding] = field(default_factory=list)
    trouble: str | None = None


def probe(files: CaptureFiles, modem: Modem, settings: RadioSettings, loop_frames: int) -> Reading:
    def search(row: np.ndarray) -> Sync | None:
        carrier, padded = settings.frequency_hz / settings.sample_rate_hz, np.pad(row, 96)[None]
        return acquire(
            padded.astype(np.complex64), modem.turn_length, modem.frame.signature, ANY_FRAME, carrier
        )[0]

    count = sum(files.antennas)
    reading = Reading(
        files, files.antennas, np.zeros(count, bool), np.zeros(count, int), loop_frames * modem.frame.turns
    )
    samples, longest = _loudest(files)
    if longest < modem.turn_length:
        reading.trouble = (
            f"{files.name} is shorter than one frame: {longest:,} samples in a row, against "
            f"{modem.turn_length:,}. Capture {2 * modem.turn_length:,} or more at a time."
        )
        return reading
    syncs = [search(row) for row in samples]
    if not any(syncs) and files.streams[0].raw and len(files.streams) == 1:
        planar = CaptureFiles([as_planar(files.streams[0])])
        if any(search(row) or search(row.conj()) for row in _loudest(planar)[0]):
            reading = probe(planar, modem, settings, loop_frames)
            message = f"{files.name} holds its antennas one after the other, not interleaved. It was read so."
            reading.findings.insert(0, Finding(Code.LAYOUT, message))
            return reading
    for antenna, row in enumerate(samples):
        if not syncs[antenna] and (mirrored := search(row.conj())):
            syncs[antenna], reading.swapped[antenna] = mirrored, True
    if not any(syncs):
        reading.trouble = _other_rate(samples, search, files, settings.sample_rate_hz)
        return reading
    if reading.swapped.any():
        if all(reading.swapped[antenna] for antenna, sync in enumerate(syncs) if sync):
            reading.swapped[:] = True
        where = (
            ""
            if reading.swapped.all()
            else " on RX" + " and RX".join(map(str, np.flatnonzero(reading.swapped) + 1))
        )
        message = f"I and Q were swapped{where}, or one had the wrong sign. That was undone."
        reading.findings.append(Finding(Code.IQ_SWAPPED, message))
    _measure_loop(reading, [sync for sync in syncs if sync], modem.turn_length)
    _align(reading, syncs, modem.turn_length)
    return reading


def _loudest(files: CaptureFiles) -> tuple[np.ndarray, int]:
    """The strongest of the first stretches, (antennas, n), and the length of their longest segment."""
    best, level, longest, tried = np.zeros((sum(files.antennas), 0), np.complex64), -1.0, 0, 0
    with until_damage(files.name, quietly=True):
        for segment, read in files.segments():
            for first in range(0, segment.count, _PROBE):
                samples = np.concatenate(read(min(_PROBE, segment.count - first)))
                without_bad_values(samples)
                longest, tried = max(longest, first + samples.shape[1]), tried + 1
                if (total := float(np.abs(samples).sum(dtype=float))) > level:
                    best, level = samples, total
                if tried == _MOST_PROBES:
                    return rescaled(best), longest
    return rescaled(best) if best.size else best, longest


def _other_rate(
    samples: np.ndarray, search: Callable[[np.ndarray], Sync | None], files: CaptureFiles, rate_hz: float
) -> str | None:
    """Whether frames appear if the capture is resampled."""
    from scipy.signal import resample_poly

    row = samples[np.abs(samples).sum(axis=1).argmax()]
    stated = "core:sample_rate" in files.streams[0].fields
    simple = (2, 4, 8, 3, 5, 0.5)
    for ratio in dict.fromkeys(
        [*simple, *(rate_hz / _USUAL_RATES_HZ if stated else _USUAL_RATES_HZ / rate_hz)]
    ):
        fraction = Fraction(ratio).limit_denominator(1000)
        if fraction != 1 and 0.5 <= ratio <= 16:
            resampled = resample_poly(row[: int(2**16 * ratio)], fraction.denominator, fraction.numerator)
            if search(resampled) or search(resampled.conj()):
                taken, sent = (rate_hz, rate_hz / ratio) if stated else (rate_hz * ratio, rate_hz)
                return (
                    f"{files.name} was captured at {taken / 1e6:g} MS/s, but its frames were sent at "
                    f"{sent / 1e6:g} MS/s. Capture at that rate, or resample by "
                    f"{fraction.denominator}/{fraction.numerator}."
                )
    return None


def _measure_loop(reading: Reading, syncs: list[Sync], frame_length: int) -> None:
    """The loop may have been exported with another length than the experiment gives."""
    heads = max(syncs, key=lambda sync: len(sync.heads.numbers)).heads
    wraps = (heads.numbers[1:] == 0) & (np.abs(np.diff(heads.starts) - frame_length) < 2)
    if wraps.any():
        reading.loop_turns = min(int(heads.numbers[:-1][wraps].max()) + 1, reading.loop_turns)


def _align(reading: Reading, syncs: list[Sync | None], frame_length: int) -> None:
    """Antennas that start apart are shifted together. They share no noise then, so each counts as a board."""
    files, period = reading.files, reading.loop_turns * frame_length
    first = next(sync for sync in syncs if sync)
    lags, carriers = np.zeros(len(syncs)), np.full(len(syncs), first.cfo)
    for antenna, sync in enumerate(syncs):
        if sync:
            # The two heads that are closest in time, as a gap or the clock's drift moves the later ones.
            own = int(np.abs(sync.heads.starts - first.heads.starts[0]).argmin())
            frames = int(sync.heads.numbers[own] - first.heads.numbers[0])
            lag = sync.heads.starts[own] - first.heads.starts[0] - frames * frame_length * sync.stretch
            lags[antenna], carriers[antenna] = (lag + period / 2) % period - period / 2, sync.cfo
    several = len({stream.name for stream in files.streams}) > 1
    if len(files.boards) > 1:  # each board keeps its antennas together
        edges = np.cumsum((0, *files.antennas[:-1]))
        lags = np.repeat([np.median(part) for part in np.split(lags, edges[1:])], files.antennas)
    if np.ptp(lags) > (MOST_SKEW if several else _ECHO_SAMPLES):
        reading.skip = np.rint(lags - lags.min()).astype(int)
        apart = int(reading.skip.max())
        message = f"The antennas' samples start {apart:,} samples apart. They were aligned by their frames."
        reading.findings.append(Finding(Code.ALIGNED, message, {"samples": apart}))
    if len(files.boards) == 1 and (reading.skip.any() or (several and np.ptp(carriers) > _SAME_CARRIER)):
        reading.antennas = (1,) * len(syncs)
