"""Examines a sample of a link's frames, and gives its error budget and its causes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Protocol

from drivers.radio import Capture, RadioSettings
from testbed.bench.corrections import Corrections
from testbed.diagnosis.frame import ReceivedFrame
from testbed.diagnosis.gain_steps import steps_between
from testbed.diagnosis.parts import parts_of
from testbed.diagnosis.strata import CAUSES, Cause, Key, Stratum, cause_in
from testbed.diagnosis.tones import Tones
from testbed.modem.modem import Modem, Reception
from testbed.modem.robust.receiver import Search
from testbed.scoring.findings import FindingCode
from testbed.scoring.payload import Content, frames_to_send
from testbed.scoring.residual import Residual
from testbed.settings.experiment import Experiment

#: The width of a stratum. Frames with a burst differ more, and have strata twice as wide.
_STRATUM_DB = 3
#: One frame proves these causes, which may well happen only once, if no other shows. Otherwise it takes two.
_EVENTS = {FindingCode.INTERFERENCE, FindingCode.GAIN_STEPS}
#: A frame from which samples were lost unseen fits anything, so where some were lost, a cause needs so many.
_FITS_BESIDE_GAPS = 3
#: A gain that steps by 2 dB changes the error by this factor.
_UNEVEN = 1.5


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
        self.tones = Tones()
        #: The largest step of a gain from one frame to the next.
        self.step_db = 0.0
        self._strata: dict[Key, Stratum] = defaultdict(Stratum)
        self._first_floor = self._signal = self._snr = 0.0

    def add_searches(self, searches: Sequence[Search], reception: Reception | None) -> None:
        """What the robust receiver met in a snapshot, with or without frames."""
        for board, search in enumerate(searches):
            self.gaps, self.damaged = self.gaps + search.gaps, self.damaged + search.damaged
            self.pauses, self.drops = self.pauses + search.pauses, self.drops + search.drops
            carrier = reception.cfo_hz[board] / self.link.settings.sample_rate_hz if reception else 0.0
            self.tones.add(search.spurs, carrier, self.signal)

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
        calm = Key(self._loudness(float(residual.floor[0])), False, tone)
        groups: dict[Key, list[int]] = defaultdict(list)
        for row, hit in enumerate(residual.hit.tolist()):
            key = Key(self._loudness(float(residual.error[row].sum())) // 2, True, tone) if hit else calm
            groups[key].append(row)
            self._strata[key].hit += hit
        for key, rows in groups.items():
            stratum = self._strata[key]
            stratum.frames += len(rows)
            # One snapshot may have one channel, and so gives no more than two frames while others may follow.
            count = min(stratum.due, len(rows), max(2, len(rows) // 4))
            for step in range(count):
                row = rows[(stratum.examined + step * len(rows) // count) % len(rows)]
                for frame in self._frames_at(capture, searches, reception, row):
                    if parts := parts_of(frame):
                        stratum.add(parts, float(weights[row]))
            stratum.examined += max(count, 0)
        if (residual.error.max(axis=0) > _UNEVEN * residual.error.min(axis=0)).any():
            self._add_steps(capture, reception)
        return calm

    def _loudness(self, error: float) -> int:
        self._first_floor = self._first_floor or error + 1e-30
        return round(10 * math.log10((error + 1e-30) / self._first_floor) / _STRATUM_DB)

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

    def _add_steps(self, capture: Capture, reception: Reception) -> None:
        for board, samples in enumerate(capture):
            cfo = reception.cfo_hz[board] / self.link.settings.sample_rate_hz
            sizes_db = steps_between(samples, reception.starts[:, board], cfo)
            self.step_db = float(sizes_db.max(initial=self.step_db))

    @property
    def signal(self) -> float:
        """The payload's mean power per sample and antenna."""
        return self._signal / max(self.frames, 1)

    def causes(self) -> dict[FindingCode, Cause]:
        """The parts that matter, throughout the run or in a part of it."""
        strata = self._strata.values()
        shown = {code for stratum in strata for code in stratum.shown}
        least_fits = min(_FITS_BESIDE_GAPS if self.gaps else 2, self.frames)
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
        """Each part at the antennas over the signal. As in the EVM, a frame's weight is 1 / N0."""
        levels: dict[str, float] = defaultdict(float)
        for stratum in self._strata.values():
            for name, total in stratum.sums.items():
                if total:
                    levels[name] += total / stratum.fits * stratum.frames / self._snr
        return levels
