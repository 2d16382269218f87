"""Examines a sample of a link's frames, and gives its error budget and its causes."""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np

from drivers.radio import Capture, RadioSettings
from testbed.bench.calibrating import Corrections
from testbed.diagnosis.channel import envelope_powers
from testbed.diagnosis.frame import ReceivedFrame
from testbed.diagnosis.gain_steps import steps_between
from testbed.diagnosis.parts import parts_of
from testbed.diagnosis.strata import CAUSES, Cause, Key, Stratum, cause_in, is_large
from testbed.diagnosis.tones import SAME, Line, Tone, tones_of
from testbed.modem.frame import N_TX
from testbed.modem.modem import Modem, Reception
from testbed.modem.robust.receiver import Search
from testbed.scoring.counting import Content, frames_to_send
from testbed.scoring.findings import FindingCode
from testbed.scoring.residual import Residual
from testbed.settings.experiment import Experiment

#: One frame proves these causes, which may well happen only once, if no other shows. Otherwise it takes two.
_EVENTS = {FindingCode.INTERFERENCE, FindingCode.GAIN_STEPS}
#: The verdict is stable once so many examined frames in a row have left it as it was.
_STABLE_AFTER = 4


def _modulates_a_tone(found: Collection[FindingCode]) -> bool:
    """Whether the colour of the noise may be the sidebands that a changing gain or phase gives a tone."""
    changing = FindingCode.GAIN_STEPS in found or FindingCode.PHASE_NOISE in found
    return changing and FindingCode.SPUR in found and FindingCode.COLOURED_NOISE in found


class Link(Protocol):
    """What the diagnosis has to know of a link."""

    experiment: Experiment
    modem: Modem
    settings: RadioSettings
    corrections: Corrections
    content: Content | None


class Diagnosis:
    """The frames to examine depend only on the order of the snapshots, so a replay has the same findings."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.frames = self.gaps = self.damaged = self.pauses = self.drops = 0
        #: The largest step of a gain from one frame to the next.
        self.step_db = 0.0
        self._strata: dict[Key, Stratum] = defaultdict(Stratum)
        self._first_floor = self._signal = self._snr = 0.0
        self._envelopes, self._tracked = np.zeros(2), 0
        #: The latest tones, by whether they are from frames, and by board: each board's LO shifts them.
        self._lines: dict[tuple[bool, int], deque[list[tuple[Line, float]]]] = defaultdict(
            lambda: deque(maxlen=256)
        )
        self._verdicts: deque[set[FindingCode]] = deque(maxlen=_STABLE_AFTER + 1)

    def add_searches(self, searches: Sequence[Search], reception: Reception | None) -> None:
        """What the robust receiver met in a snapshot, with or without frames."""
        for board, search in enumerate(searches):
            self.gaps, self.damaged = self.gaps + search.gaps, self.damaged + search.damaged
            self.pauses, self.drops = self.pauses + search.pauses, self.drops + search.drops
            if reception is None and search.spurs:
                self._lines[False, board].append([(Line(s.frequency), s.power) for s in search.spurs])

    def add_frames(
        self, capture: Capture, searches: Sequence[Search], reception: Reception, residual: Residual
    ) -> Key:
        """The robust receiver's frames of that snapshot. Returns the stratum of those without a burst."""
        signals = residual.signal.sum(axis=1) / self.link.modem.waveform.symbol_energy
        weights = 1 / reception.noise.sum(axis=1)
        self.frames += len(signals)
        self._signal += float(signals.sum()) / residual.signal.shape[1]
        self._snr += float(signals @ weights) / residual.signal.shape[1]

        tone = any(search.spurs for search in searches)
        calm = Key(int(self._loudness(residual.floor[0])), False, tone, self._add_movement(reception))
        hit = residual.hit > 0
        # Frames with a burst differ more, and have strata twice as wide.
        classes = self._loudness(residual.error.sum(axis=1)) // 2
        groups = {Key(c, True, tone): hit & (classes == c) for c in np.unique(classes[hit]).tolist()}
        if not hit.all():
            groups = {calm: ~hit} | groups
        for key, members in groups.items():
            stratum, rows = self._strata[key], np.flatnonzero(members)
            stratum.frames += len(rows)
            stratum.hit += float(residual.hit[rows].sum())
            # One snapshot may have one channel, and so gives no more than two frames while others may follow.
            count, examined = min(stratum.due(None), len(rows), max(2, len(rows) // 4)), stratum.examined
            for step in range(count):
                if stratum.due(self._stable_verdict) > 0:
                    row = rows[(examined + step * len(rows) // count) % len(rows)]
                    self._examine(self._frames_at(capture, searches, reception, row), stratum, weights[row])
        # A gain that steps by 2 dB changes the error by a factor of 1.5.
        if (residual.error.max(axis=0) > 1.5 * residual.error.min(axis=0)).any():
            for samples, starts, cfo_hz in zip(capture, reception.starts.T, reception.cfo_hz, strict=True):
                sizes_db = steps_between(samples, starts, cfo_hz / self.link.settings.sample_rate_hz)
                self.step_db = float(sizes_db.max(initial=self.step_db))
        return calm

    def _examine(self, frames: list[ReceivedFrame], stratum: Stratum, weight: float) -> None:
        for board, frame in enumerate(frames):
            if parts := parts_of(frame):
                stratum.add(parts, float(weight))
                if parts.tones:
                    self._lines[True, board].append(parts.tones)
        stratum.examined += 1
        self._verdicts.append(set(self.causes()))

    @property
    def _stable_verdict(self) -> set[FindingCode] | None:
        verdicts = self._verdicts
        return verdicts[-1] if verdicts and verdicts.count(verdicts[-1]) > _STABLE_AFTER else None

    def _loudness(self, errors: np.ndarray) -> np.ndarray:
        """In strata of 3 dB, against the first error that was given."""
        self._first_floor = self._first_floor or float(errors) + 1e-30
        return np.rint(10 * np.log10((errors + 1e-30) / self._first_floor) / 3).astype(int)

    def _add_movement(self, reception: Reception) -> bool:
        """Whether movement matters in this snapshot. The receiver tracks it, so the error hardly shows it."""
        modem = self.link.modem
        powers = envelope_powers(reception.h, modem.waveform.payload_times)
        self._envelopes += powers.sum(axis=1)
        self._tracked += powers.shape[1]
        # The envelope has half of the change, and a frame's times have the variance T^2 / 12.
        slope, signal = N_TX * powers.sum(axis=1) / len(reception.h)
        change = 2 * slope * modem.time_slot_length**2 / 12
        return is_large(FindingCode.MOVING_CHANNEL, change, 1.0, signal)

    def _frames_at(
        self, capture: Capture, searches: Sequence[Search], reception: Reception, row: int
    ) -> list[ReceivedFrame]:
        """That frame as each board got it."""
        link, modem = self.link, self.link.modem
        number, time_slot = divmod(int(reception.numbers[row]), modem.frame.time_slots)
        sent = frames_to_send(modem, range(number, number + 1), link.corrections.precoder, link.content)
        return [
            ReceivedFrame(
                samples=samples,
                sent=sent[:, time_slot * modem.time_slot_length :][:, : modem.time_slot_length],
                start=max(float(reception.starts[row, board]), 0.0),
                clock_ratio=reception.clock_ratio[board],
                cfo=reception.cfo_hz[board] / link.settings.sample_rate_hz,
                tones=tuple(spur.frequency for spur in searches[board].spurs),
            )
            for board, samples in enumerate(capture)
        ]

    @property
    def signal(self) -> float:
        """The payload's mean power per sample and antenna."""
        return self._signal / max(self.frames, 1)

    def doppler(self, cause: Cause) -> float:
        """The largest Doppler shift of that movement, in cycles per sample."""
        if self._tracked > cause.share * self.frames / 2:
            slope, signal = self._envelopes
            return math.sqrt(slope / signal) / math.pi
        # The receiver tracked only the fastest frames, or none. The examined frames have to do: a shift f
        # rotates H by 2 pi f t, t has the variance T^2 / 12, and the largest shift is sqrt(2) times the rms.
        level = self.levels()[FindingCode.MOVING_CHANNEL] / cause.share
        return math.sqrt(24 * level) / (2 * math.pi * cause.means["length"])

    @property
    def tones(self) -> list[Tone]:
        """At the board with the strongest: those of the examined frames, or without frames the receiver's."""
        boards = [
            tones_of(lines) for (framed, _), lines in self._lines.items() if framed == bool(self.frames)
        ]
        return max(boards, key=lambda tones: tones[0].power, default=[])

    @property
    def tone_is_left(self) -> bool:
        """Whether a tone drifts or is modulated, so that the receiver removes only a part of it."""
        return _modulates_a_tone(self._mattering()) or any(tone.drift >= SAME for tone in self.tones)

    def causes(self) -> dict[FindingCode, Cause]:
        """The parts that matter, throughout the run or in a part of it.

        A cause must show in two fits, or in three if samples were lost. One fit is enough for a burst or a
        gain step on an otherwise clean link.
        """
        found = self._mattering()
        if _modulates_a_tone(found):
            del found[FindingCode.COLOURED_NOISE]
        return found

    def _mattering(self) -> dict[FindingCode, Cause]:
        strata = self._strata.values()
        shown = {code for stratum in strata for code in stratum.shown}
        # A frame from which samples were lost unseen fits anything, so beside gaps a cause needs more fits.
        least_fits = min(3 if self.gaps else 2, self.frames)
        if len(shown) == 1 and shown <= _EVENTS and not self.gaps:
            least_fits = 1
        found = {code: cause for code in CAUSES if (cause := cause_in(strata, code, least_fits))}
        if FindingCode.ECHOES in found:
            # In some channel draws, echoes look like the simpler models, or the reverse. The larger is named.
            levels, simpler = self.levels(), found.keys() & {FindingCode.FILTER, FindingCode.SKEW}
            echoes_larger = levels[FindingCode.ECHOES] >= sum(levels[code] for code in simpler)
            for code in simpler if echoes_larger else [FindingCode.ECHOES]:
                del found[code]
        return found

    @property
    def jammed(self) -> set[Key]:
        """The strata in which another transmitter is on all the time."""
        return {
            key for key, stratum in self._strata.items() if stratum.has(FindingCode.INTERFERENCE, "steady")
        }

    @property
    def time_interfered(self) -> float:
        """The share of the time in which another transmitter is on."""
        jammed = self.jammed
        # A frame that a burst hit says nothing of the rest of its time, unless the calm frames are jammed.
        throughout = all(key in jammed for key in self._strata if not key.hit)
        frames = [
            stratum.frames if key in jammed and (throughout or not key.hit) else stratum.hit
            for key, stratum in self._strata.items()
        ]
        return sum(frames) / max(self.frames, 1)

    def levels(self) -> dict[str, float]:
        """Each part at the antennas over the signal. A frame's weight is 1 / N0."""
        levels: dict[str, float] = defaultdict(float)
        for stratum in self._strata.values():
            for name, total in stratum.sums.items():
                if total and self._snr:
                    levels[name] += total / stratum.fits * stratum.frames / self._snr
        return levels
