"""Infers from the headers on the air what another station sends: its loop, its pauses and its settings."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from drivers.errors import InputError
from testbed.coding.ldpc import CODES
from testbed.detection.constellations import MODULATIONS
from testbed.link.sources.source import Snapshot, dwell_s, longest_load_s
from testbed.modem import frame_header, kernels
from testbed.modem.modem import Modem
from testbed.modem.robust import spurs
from testbed.modem.robust.acquisition import decoded_headers
from testbed.modem.robust.sample_drops import ECHO_SAMPLES, Loudness
from testbed.modem.sync.acquisition import Headers
from testbed.modem.sync.preamble import EDGE, MAX_DRIFT
from testbed.settings.declarations.link import SCHEMES, WAVEFORMS
from testbed.settings.experiment import Experiment

Change = dict[str, Any]


class Decoded(NamedTuple):
    """One board's valid headers, carrier offset in cycles per sample, and number of clear preambles."""

    headers: Headers
    cfo: float
    preambles: int


def decode_headers(samples: np.ndarray, modem: Modem) -> Decoded:
    """Search one board's samples (n_rx, n), and again without strong tones if no header is found."""

    def search(view: np.ndarray) -> Decoded:
        dc = kernels.means(view.view(np.float32))
        return Decoded(*decoded_headers(view, dc, modem.time_slot_length, modem.frame.signature))

    decoded = search(samples)
    if not len(decoded.headers.numbers):
        without_tones, tones = spurs.remove_dominant(samples)
        if tones:
            return search(without_tones)
    return decoded


def repeats_each_frame(samples: np.ndarray, modem: Modem) -> bool:
    """Whether preambles make the signal periodic, even if each is too weak to detect.

    A tone correlates at any lag, so the correlation at a lag where preambles give none is subtracted.
    """
    centred = samples - samples.mean(axis=1, keepdims=True)
    # The preamble's autocorrelation is near zero at a quarter of a block.
    at_period, beside = (
        centred[:, lag:] * centred[:, :-lag].conj()
        for lag in (modem.time_slot_length, modem.time_slot_length + frame_header.BLOCK // 4)
    )
    # White noise exceeds five standard deviations with a probability of exp(-25).
    return bool(abs(at_period.sum()) - abs(beside.sum()) > 5 * np.linalg.norm(at_period))


class Loop(NamedTuple):
    """A transmitter's loop, whose `frames` repeat after `samples`. The rest is padding."""

    frames: int
    samples: int

    def lasts(self, samples: float) -> bool:
        return abs(samples - self.samples) < ECHO_SAMPLES + MAX_DRIFT * self.samples


def loops_in(samples: np.ndarray, headers: Headers, modem: Modem) -> list[Loop]:
    """The loop according to each place where it begins again. A frame with power counts, even if unread.

    In a weak signal, headers may lie more than a pass apart. The numbers then rise, but too little.
    """
    length, slots, loops = modem.time_slot_length, modem.frame.time_slots, []
    distances, rises = np.diff(headers.starts), np.diff(headers.numbers)
    spans = distances - rises * length
    wraps = np.flatnonzero(spans > modem.frame_length - ECHO_SAMPLES - MAX_DRIFT * distances)
    loudness = Loudness(samples, headers.starts)
    for n in wraps:
        unread = sum(loudness.unread_frames(headers.starts[n], headers.starts[n + 1], length))
        if rises[n] <= 0 or unread + 1 == round(distances[n] / length):
            loops.append(Loop(max((unread + 1 - int(rises[n])) // slots, 1), round(spans[n])))
    return loops


def as_one_pass(loop: Loop, numbers: np.ndarray, stated: Loop, frame_length: int) -> Loop | None:
    """The loop, unless it may be several passes of a shorter one whose headers were too weak to read.

    That is possible if the frame `numbers` fit into half of the loop, and the frames with power do not. Then
    only passes of the `stated` loop are believed, and otherwise the result is None.
    """
    half = (loop.samples + ECHO_SAMPLES) // frame_length // 2
    if stated.lasts(loop.samples) or not 0 < half < loop.frames or np.ptp(numbers // half):
        return loop
    passes = max(round(loop.samples / stated.samples), 1)
    return stated if stated.lasts(loop.samples / passes) and not np.ptp(numbers // stated.frames) else None


def frames_within(headers: Headers, loop: Loop, modem: Modem, start: float, end: float) -> set[int]:
    """The places in the loop of the frames that lie whole between these samples, whether read or not."""
    length, slots = modem.time_slot_length, modem.frame.time_slots
    count, distances = loop.frames * slots, np.diff(headers.starts)
    by_number = (np.diff(headers.numbers) - 1) % count + 1
    passes = (distances - by_number * length + ECHO_SAMPLES + MAX_DRIFT * distances) // loop.samples
    between = int((by_number + passes.clip(0) * count)[headers.starts[:-1] + length <= end].sum())
    earlier, later = _outer_starts(headers, loop, modem, end)
    before, after = int((earlier[1:] >= start + EDGE).sum()), int((later + length <= end).sum())
    held = np.zeros(count, bool)
    held[(int(headers.numbers[0]) + np.arange(-before, between + after)) % count] = True
    return set(np.flatnonzero(held.reshape(-1, slots).all(axis=1)).tolist())


def quiet_ends(samples: np.ndarray, headers: Headers, modem: Modem, loop: Loop) -> tuple[bool, bool]:
    """Whether the first and the last header that the `loop` puts into the snapshot lack power.

    Injected fading does not fade headers.
    """

    def power(start: float) -> float:
        return float(samples[:, max(round(start), 0) :][:, : frame_header.LENGTH].var(axis=1).sum())

    earlier, later = _outer_starts(headers, loop, modem, samples.shape[1])
    first = earlier[earlier >= 0].min(initial=earlier[0])
    last = later[later <= samples.shape[1] - frame_header.LENGTH].max(initial=later[0])
    # A header's position is silent with under a quarter of the weakest decoded header's power.
    least = 0.25 * min(map(power, headers.starts))
    return power(first) <= least, power(last) <= least


def _outer_starts(headers: Headers, loop: Loop, modem: Modem, n: float) -> tuple[np.ndarray, np.ndarray]:
    """Where the loop has its headers, for n samples back from the first one and on from the last one."""
    length, count = modem.time_slot_length, loop.frames * modem.frame.time_slots

    def predicted(header: int, steps: np.ndarray) -> np.ndarray:
        passes = (headers.numbers[header] % count + steps) // count
        return headers.starts[header] + steps * length + passes * (loop.samples - count * length)

    steps = np.arange(int(n) // length + 1)
    return predicted(0, -steps), predicted(-1, steps)


class Reloads:
    """Holds silent snapshots back while they may lie in the pauses of `transmit` with injected fading.

    Such pauses are short, lie a dwell apart, and each is followed by the next loop. All else is an outage.
    """

    def __init__(self, frame_length: int, sample_rate_hz: float) -> None:
        self._frame_length, self._rate_hz = frame_length, sample_rate_hz
        self._held: list[Snapshot] = []
        self._latest: Snapshot | None = None

    @property
    def expected(self) -> bool:
        """Whether silence may now be a pause. An exported loop begins at frame 0, and is never replaced."""
        return self._latest is not None and self._latest.loop.start > 0

    def settled(self, snapshot: Snapshot) -> list[Snapshot]:
        """Take the next snapshot, and return those that now belong in the record."""
        if snapshot.wanted:
            outage = [] if not self._held or self._ends_pauses(snapshot) else self._held
            self._held, self._latest = [], snapshot
            return [*outage, snapshot]
        if not snapshot.silent:
            return []
        self._held.append(snapshot)
        if self.expected and snapshot.waited_s is None and self._pauses():
            return []
        outage, self._held, self._latest = self._held, [], None
        return outage

    def _pauses(self) -> int:
        """The number of pauses that explains the snapshots held, or 0 if none does."""
        first = self._held[0]
        samples, lasts_s = len(first.loop) * self._frame_length, first.capture[0].shape[1] / self._rate_hz
        pauses, began_s = 1, first.time_s
        for earlier, later in itertools.pairwise(self._held):
            if later.time_s - began_s > longest_load_s(samples) + lasts_s:
                if later.time_s - earlier.time_s < dwell_s(samples, self._rate_hz) - lasts_s:
                    return 0
                pauses, began_s = pauses + 1, later.time_s
        # A third of the snapshots at most fall into pauses. Over six in a row do so once in 2,000 times.
        return pauses if pauses <= 6 else 0

    def _ends_pauses(self, snapshot: Snapshot) -> bool:
        """Whether the loop has advanced as it does in so many pauses. After a restart, it lies anywhere."""
        assert self._latest
        count, elapsed_s = len(snapshot.loop), snapshot.time_s - self._latest.time_s
        loops = (snapshot.loop.start - self._latest.loop.start) / count
        return self._pauses() <= loops <= 2 + elapsed_s / dwell_s(count * self._frame_length, self._rate_hz)


def explain_mismatch(experiment: Experiment, signature: int, headers: Headers) -> str:
    """A message that names the transmitter's settings, found by trying about 1,500 formats.

    A signature has 16 bits, so a wrong format matches it in about 2% of searches.
    """
    for change in _changes(experiment):
        with suppress(InputError):
            frame = experiment.model_copy(update=change).frame_format
            if frame.signature == signature and _is_spaced_by(headers, Modem(frame).time_slot_length):
                differing = {name: new for name, new in change.items() if getattr(experiment, name) != new}
                theirs = " and ".join(
                    f"no `{name}`" if value is None else f"`{name}={value!r}`"
                    for name, value in differing.items()
                )
                return f"Frames are received, but the transmitter has {theirs}. Give the receiver the same."
    return (
        "Frames are received, but their settings differ from the receiver's, and none of the usual formats "
        "matches. Use the command that 'mimo-testbed transmit' prints."
    )


def _changes(experiment: Experiment) -> Iterator[Change]:
    """One setting at a time, and then the usual settings in pairs."""
    usual: list[list[Change]] = [
        [{"modulation": name} for name in MODULATIONS],
        [{"waveform": WAVEFORMS[0]}, *({"waveform": "ofdm", "fft_size": 2**n} for n in range(6, 12))],
        [{"scheme": name} for name in SCHEMES],
        [{"code": name} for name in (None, *CODES)],
        [
            {"fading": "none", "virtual_rx": None},
            {"fading": "rayleigh", "virtual_rx": None},
            *({"fading": "rayleigh", "virtual_rx": rows} for rows in range(3, 9)),
            *({"fading": "rayleigh", "virtual_rx": rows, "n_rx": 1} for rows in range(2, 9)),
        ],
        [{"payload": 1024}, {"seed": 0}, {"sampling": "plain"}],
    ]
    yield from itertools.chain(*usual)
    yield from ({"seed": seed} for seed in range(128))
    yield from ({"payload": 2**n} for n in range(6, 17))
    yield from ({"payload": n} for n in range(100, 5001, 100))
    yield from ({"cyclic_prefix": n} for n in range(4, experiment.fft_size // 2 + 1, 4))
    yield from ({"fading": "rayleigh", "sampling": "importance", "ebn0": float(db)} for db in range(41))
    yield {"n_rx": None}
    for some, others in itertools.combinations(usual, 2):
        yield from (one | other for one, other in itertools.product(some, others))


def _is_spaced_by(headers: Headers, length: int) -> bool:
    """Whether the closest two headers are a multiple of `length` apart, within two samples and the drift."""
    distance = float(np.diff(headers.starts).min())
    return abs(distance - round(distance / length) * length) < 2 + MAX_DRIFT * distance
