"""Tests an excerpt of another tool's capture for the usual faults: layout, I/Q order, alignment and rate.

It also finds the factor that brings the samples to this testbed's scale, with the converter's rails at 1.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial

import numpy as np

from drivers.errors import InputError
from drivers.files.recording.reader import CaptureFiles, as_planar, until_damage
from drivers.files.recording.streams import Stream
from drivers.radio import RadioSettings, zero_bad_values
from testbed.modem.clock import LEAST_RATE_OFFSET, rate_ratio, resampled, same_rate
from testbed.modem.frame_header import ANY_FRAME
from testbed.modem.modem import Modem
from testbed.modem.sync.acquisition import MOST_SKEW, Sync, acquire
from testbed.modem.sync.preamble import EDGE, MAX_DRIFT, Clock
from testbed.scoring.findings import Finding, FindingCode

Search = Callable[[np.ndarray], Sync | None]
#: The length of an excerpt, and the number that are read. More would find a later signal, but take longer.
_PROBE, _MOST_PROBES = 2**18, 16
#: Carriers that differ by this many cycles per sample do not come from the same pair of oscillators.
_OTHER_OSCILLATOR = 2e-4
#: Zeros around an excerpt, so that acquisition accepts a frame that starts at its first sample.
_PAD = 4 * EDGE
_USUAL_RATES_HZ = 1e6 * np.array(
    [*range(1, 17), 1.92, 2.048, 2.4, 2.5, 3.2, 3.84, 4.096, 7.68, 12.5, 15.36, 20, 25, 30, 30.72, 40, 61.44]
)


@dataclass
class Reading:
    """How to read a capture.

    For each antenna: whether a frame was `found`, whether I and Q are `swapped`, and the samples to `skip`.
    `antennas` counts those on each board, and `loop_time_slots` the time slots in the sender's loop.
    With `many_outliers`, whole runs of samples are invalid. `rate_ratio` is samples taken per sample sent.
    `trouble` is the reason why no frame will be found, if known.
    """

    files: CaptureFiles
    antennas: tuple[int, ...]
    found: np.ndarray
    swapped: np.ndarray
    skip: np.ndarray
    loop_time_slots: int
    findings: list[Finding] = field(default_factory=list)
    many_outliers: bool = False
    trouble: str | None = None
    rate_ratio: float = 1.0

    def scales(self) -> list[float]:
        """For each board, the factor that brings its strongest excerpt to this testbed's scale."""
        samples, _ = _strongest_excerpt(self.files, self.many_outliers)
        boards = np.split(samples, np.cumsum(self.antennas)[:-1])
        return [scale_of(board) for board in boards]


def probe(files: CaptureFiles, modem: Modem, settings: RadioSettings, loop_frames: int) -> Reading:
    """Find out how to read a capture.

    The default layout is kept, unless only another layout gives frames, or gives aligned antennas.
    """

    def search(row: np.ndarray) -> Sync | None:
        clock, padded = Clock(settings.frequency_hz / settings.sample_rate_hz), np.pad(row, _PAD)[None]
        return acquire(
            padded.astype(np.complex64), modem.time_slot_length, modem.frame.signature, ANY_FRAME, clock
        )[0]

    def attempt(files: CaptureFiles, layout: str = "", many_outliers: bool = False) -> Reading:
        reading = _examine(files, modem, search, loop_frames, many_outliers)
        if layout:
            reading.findings.insert(
                0, Finding(FindingCode.LAYOUT, f"{files.name} {layout}, and was read that way.")
            )
        return reading

    reading, stream, rate_hz = attempt(files), files.streams[0], settings.sample_rate_hz
    if len(files.streams) == 1 and stream.transposed and reading.skip.any():
        other = attempt(
            CaptureFiles([[stream.transposed()]]), f"holds {stream.channels} buffers, not antennas"
        )
        if other.found.any() and not other.skip.any():
            return other
    if reading.found.any() and len({stream.name for stream in files.streams}) > 1:
        _check_silent_files(reading, search, rate_hz)
    if reading.found.any() or reading.trouble:
        return reading
    if len(files.streams) == 1 and stream.raw:
        layout = "holds its antennas one after the other, not interleaved"
        other = attempt(CaptureFiles([as_planar(stream)]), layout)
        if other.found.any():
            return other
    other = attempt(files, many_outliers=True)
    if other.found.any():
        return other
    samples, longest = _strongest_excerpt(files)
    samples = _rescaled(samples)
    strongest_antenna = np.abs(samples).sum(axis=1).argmax()
    if other_rate := _other_rate(samples[strongest_antenna], search, stream, rate_hz):
        reading.trouble = other_rate.message
        reading.findings.append(other_rate)
    elif longest < 2 * modem.time_slot_length:
        reading.trouble = (
            f"{files.name} may hold no whole frame: it has {longest:,} contiguous samples, and a frame has "
            f"{modem.time_slot_length:,}. Capture {2 * modem.time_slot_length:,} or more at a time."
        )
    return reading


def _examine(
    files: CaptureFiles, modem: Modem, search: Search, loop_frames: int, many_outliers: bool
) -> Reading:
    count = sum(files.antennas)
    reading = Reading(
        files=files,
        antennas=files.antennas,
        found=np.zeros(count, bool),
        swapped=np.zeros(count, bool),
        skip=np.zeros(count, int),
        loop_time_slots=loop_frames * modem.frame.time_slots,
        many_outliers=many_outliers,
    )
    samples, longest = _strongest_excerpt(files, many_outliers)
    if longest < modem.time_slot_length:
        reading.trouble = (
            f"{files.name} is shorter than one frame: it has {longest:,} contiguous samples, and a frame has "
            f"{modem.time_slot_length:,}. Capture {2 * modem.time_slot_length:,} or more at a time."
        )
        return reading
    samples = _rescaled(samples)
    syncs = [search(row) for row in samples]
    reading.rate_ratio = _rate_ratio(files, samples, syncs, modem)
    if reading.rate_ratio != 1:
        samples = resampled(samples, reading.rate_ratio)
        syncs = [search(row) for row in samples]
    for antenna, row in enumerate(samples):
        if not syncs[antenna] and (mirrored := search(row.conj())):
            syncs[antenna], reading.swapped[antenna] = mirrored, True
    reading.found[:] = [sync is not None for sync in syncs]
    if not any(syncs):
        return reading
    if reading.swapped.any():
        if all(reading.swapped[antenna] for antenna, sync in enumerate(syncs) if sync):
            reading.swapped[:] = True
        where = (
            ""
            if reading.swapped.all()
            else " on RX" + " and RX".join(map(str, np.flatnonzero(reading.swapped) + 1))
        )
        message = f"I and Q were swapped{where}, or one of them had the wrong sign. This was corrected."
        reading.findings.append(Finding(FindingCode.IQ_SWAPPED, message))
    upright = np.where(reading.swapped[:, None], samples.conj(), samples)
    syncs = list(_of_one_transmitter(upright, syncs, search, modem.time_slot_length))
    period = _measure_loop(reading, [sync for sync in syncs if sync], modem.time_slot_length)
    _align(reading, syncs, modem, period)
    return reading


def _rate_ratio(files: CaptureFiles, samples: np.ndarray, syncs: list[Sync | None], modem: Modem) -> float:
    """The ratio of the sample rates, which all antennas must share. I and Q may still be swapped."""
    measure = partial(rate_ratio, waveform=modem.waveform, signature=modem.frame.signature)
    ratios = []
    for row, sync in zip(samples[:, None], syncs, strict=True):
        same = same_rate(sync.headers, modem.time_slot_length) if sync else None
        if ratio := same or measure(row) or measure(row.conj()):
            ratios.append(ratio)
    rounded = [ratio for ratio in ratios if abs(ratio - 1) >= LEAST_RATE_OFFSET]
    if rounded and len(files.streams) > 1 and np.ptp(ratios) > MAX_DRIFT:
        raise InputError(
            f"The files differ in their sample rate by {np.ptp(ratios):.3%}. A radio may have rounded its "
            "rate. Capture again at a rate that all radios offer exactly."
        )
    return float(np.median(rounded)) if rounded else 1.0


def _strongest_excerpt(files: CaptureFiles, many_outliers: bool = False) -> tuple[np.ndarray, int]:
    """The strongest of the first excerpts, (antennas, n), and the length of their longest segment."""
    best, level, longest, tried = np.zeros((sum(files.antennas), 0), np.complex64), -1.0, 0, 0
    with until_damage(files.name, quietly=True):
        for segment, read in files.segments():
            for first in range(0, segment.count, _PROBE):
                samples = np.concatenate(read(min(_PROBE, segment.count - first)))
                zero_bad_values(samples, many_outliers)
                longest, tried = max(longest, first + samples.shape[1]), tried + 1
                if (total := float(np.abs(samples).sum(dtype=float))) > level:
                    best, level = samples, total
                if tried == _MOST_PROBES:
                    return best, longest
    return best, longest


def _check_silent_files(reading: Reading, search: Search, rate_hz: float) -> None:
    """A file that seems silent beside the others may have been captured at another rate."""
    streams = reading.files.streams
    for stream, found in zip(
        streams, np.split(reading.found, np.cumsum([s.channels for s in streams])), strict=False
    ):
        if not found.any():
            row = _rescaled(_strongest_excerpt(CaptureFiles([[stream]]))[0])[0]
            if other_rate := _other_rate(row, search, stream, rate_hz):
                raise InputError(f"The files differ in their sample rate. {other_rate.message}")
            message = (
                f"{stream.name} contains no detectable frame, so it could not be aligned with the other "
                "files. Check that it was captured at the same time and sample rate."
            )
            reading.findings.append(Finding(FindingCode.LAYOUT, message))


def _other_rate(row: np.ndarray, search: Search, stream: Stream, rate_hz: float) -> Finding | None:
    """A finding with the true sample rate, if frames appear once this antenna's samples are resampled."""
    from scipy.signal import resample_poly

    stated = "core:sample_rate" in stream.fields
    simple = (2, 4, 8, 3, 5, 0.5)
    for ratio in dict.fromkeys(
        [*simple, *(rate_hz / _USUAL_RATES_HZ if stated else _USUAL_RATES_HZ / rate_hz)]
    ):
        fraction = Fraction(ratio).limit_denominator(1000)
        # The ratio is that of the capture rate to the transmit rate. 2^16 resampled samples are searched.
        if fraction != 1 and 0.5 <= ratio <= 16:
            view = resample_poly(row[: int(2**16 * ratio)], fraction.denominator, fraction.numerator)
            if search(view) or search(view.conj()):
                taken, sent = (rate_hz, rate_hz / ratio) if stated else (rate_hz * ratio, rate_hz)
                message = (
                    f"{stream.name} was captured at {taken / 1e6:g} MS/s, but its frames were sent at "
                    f"{sent / 1e6:g} MS/s. Capture at that rate, or resample by "
                    f"{fraction.denominator}/{fraction.numerator}."
                )
                return _rate_finding(message, taken, sent)
    return None


def _of_one_transmitter(
    samples: np.ndarray, syncs: list[Sync | None], search: Search, frame_length: int
) -> Iterator[Sync | None]:
    """Where transmitters take turns, antennas may have found different ones, whose timing cannot be compared.

    So an antenna with another carrier than the first is searched again, where the first has its first frames.
    """
    first = next(sync for sync in syncs if sync)
    times = np.arange(samples.shape[1]) + _PAD - first.headers.starts[0]
    during = (times > -_PAD) & (times < 3 * frame_length)
    for row, sync in zip(samples, syncs, strict=True):
        differs = sync and abs(sync.cfo - first.cfo) > _OTHER_OSCILLATOR
        yield (search(row * during) or sync) if differs else sync


def _measure_loop(reading: Reading, syncs: list[Sync], frame_length: int) -> float:
    """The samples in a pass of the loop, with any padding. Shortens a loop that is shorter than stated."""
    headers = max(syncs, key=lambda sync: len(sync.headers.numbers)).headers
    rises = np.diff(headers.numbers)
    passes = np.sort((np.diff(headers.starts) - rises * frame_length)[rises <= 0])
    if not len(passes):
        return reading.loop_time_slots * frame_length
    period = float(passes[(len(passes) - 1) // 2])
    # Headers are timed to within two samples.
    fitting = int((period * (1 + MAX_DRIFT) + 2) / frame_length)
    reading.loop_time_slots = min(max(fitting, 1), reading.loop_time_slots)
    return period


def _align(reading: Reading, syncs: list[Sync | None], modem: Modem, period: float) -> None:
    """Align antennas that start at different times. Their noise is then independent, like that of boards."""
    files, frame_length = reading.files, modem.time_slot_length
    first = next(sync for sync in syncs if sync)
    lags, carriers = np.zeros(len(syncs)), np.full(len(syncs), first.cfo)
    for antenna, sync in enumerate(syncs):
        if sync:
            # Compare the two headers closest in time, because a sample drop or clock drift moves later ones.
            own = int(np.abs(sync.headers.starts - first.headers.starts[0]).argmin())
            frames = int(sync.headers.numbers[own] - first.headers.numbers[0])
            lag = (
                sync.headers.starts[own] - first.headers.starts[0] - frames * frame_length * sync.clock_ratio
            )
            lags[antenna], carriers[antenna] = (lag + period / 2) % period - period / 2, sync.cfo
    several_files = len({stream.name for stream in files.streams}) > 1
    if len(files.boards) > 1:  # each board keeps its antennas together
        edges = np.cumsum((0, *files.antennas[:-1]))
        lags = np.repeat([np.median(part) for part in np.split(lags, edges[1:])], files.antennas)
    # Echoes can make antennas in one file seem 6 samples apart, which does not harm OFDM.
    tolerance = 6 if modem.frame.waveform == "ofdm" and not several_files else MOST_SKEW
    if np.ptp(lags) > tolerance:
        reading.skip = np.rint((lags - lags.min()) * reading.rate_ratio).astype(int)
        apart = int(reading.skip.max())
        message = f"The antennas' samples start {apart:,} samples apart. They were aligned by their frames."
        reading.findings.append(Finding(FindingCode.ALIGNED, message, {"samples": apart}))
    separate_oscillators = several_files and np.ptp(carriers) > _OTHER_OSCILLATOR
    if len(files.boards) == 1 and (reading.skip.any() or separate_oscillators):
        reading.antennas = (1,) * len(syncs)


def _rescaled(samples: np.ndarray) -> np.ndarray:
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
    # Clipping is symmetric.
    if rail > 0.98 * peak and _clips_at(rail, np.abs(rails)):
        return 1 / rail
    return 1.0 if 1e-3 < peak < 0.99 else 0.5 / peak  # a usual peak is taken as already scaled


def _clips_at(rail: float, sizes: np.ndarray) -> bool:
    """Whether the magnitudes `sizes` pile up at this level.

    Clipping puts more than 1e-4 of the values there, and three times more than lie in 1% of the range,
    averaged over the 5% just below. In a short capture, up to ten values can do that by chance.
    """
    at_rail = np.count_nonzero(sizes >= rail)
    just_below = np.count_nonzero(sizes >= 0.95 * rail) - at_rail
    if not just_below:  # a very weak capture uses few levels, and gives nothing to compare with
        return False
    return bool(at_rail > max(1e-4 * sizes.size, 10) and at_rail > 3 * just_below / 5)


def rate_findings(ratios: Sequence[float], sample_rate_hz: float) -> list[Finding]:
    """`ratios` has each board's samples taken per sample sent. The samples cannot tell which end is off."""
    ratio = max(ratios, key=lambda own: abs(own - 1), default=1)
    if ratio == 1:
        return []
    receiver = "The receiver" if len(set(ratios)) == 1 else f"Board {ratios.index(ratio) + 1}"
    message = (
        f"{receiver} samples {abs(ratio - 1):.3%} {'faster' if ratio > 1 else 'slower'} than the "
        f"transmitter: if it runs at {sample_rate_hz / 1e6:g} MS/s, the frames were sent at "
        f"{sample_rate_hz / ratio / 1e6:.5g} MS/s. The samples were resampled to that rate. A radio may have "
        "rounded its rate, so choose a `sample_rate` that both radios offer exactly."
    )
    return [_rate_finding(message, sample_rate_hz, sample_rate_hz / ratio)]


def _rate_finding(message: str, taken_hz: float, sent_hz: float) -> Finding:
    figures = {"sample_rate_hz": float(sent_hz), "offset_ppm": float(1e6 * (sent_hz / taken_hz - 1))}
    return Finding(FindingCode.SAMPLE_RATE, message, figures)
