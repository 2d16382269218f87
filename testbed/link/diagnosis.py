"""Gathers the evidence of what disturbs a link, from a sample of its frames."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from testbed.findings import Code
from testbed.link.decoder import Observation
from testbed.link.sources.source import Source
from testbed.modem.modem import Reception
from testbed.modem.robust.spurs import Spur
from testbed.scoring.payload import frames_to_send
from testbed.scoring.remainder import BAND
from testbed.scoring.signatures import ReceivedFrame, Signature, signature_of

#: A frame of each of the first snapshots is examined, and then ever fewer, down to one in `_SPARSEST`.
_FIRST_SNAPSHOTS, _SPARSEST = 8, 8192
#: After so many clean frames in a row, it waits so many times as long, unless the error grows.
_ENOUGH_CLEAN, _CLEAN_PAUSES = 3, 24
#: A cause counts from a tenth of the noise on, which costs 0.4 dB, unless a good chip has as much of it.
_OF_THE_NOISE, _OF_THE_SIGNAL = 0.1, 1e-4
#: The fit of a strong cause leaves errors that look like a little of the others.
_OF_THE_STRONGEST = 0.05
#: What has no signature of its own must exceed the phase noise of a good chip at any carrier.
_BEYOND_THE_CHIP = 10 ** (-33 / 10)
#: Each chip of a board has its own LO, and their phase noise can look like this much movement in one frame.
_BETWEEN_CHIPS = 10 ** (-25 / 10)
#: Spurs closer than this, in cycles per sample, are one.
_SAME_SPUR = 1e-3
#: A line under this share of the signal may be the link's own, if it lies where those do.
_DOUBTFUL_SPUR = 0.01
#: A cause must show in this share of the frames that were examined. One spoiled frame can sway a mean.
_OF_THE_FRAMES = 0.4
_MOST_SPURS = 256


@dataclass
class Mean:
    total: float = 0.0
    count: int = 0

    def add(self, value: float) -> None:
        self.total, self.count = self.total + value, self.count + 1

    @property
    def value(self) -> float:
        return self.total / max(self.count, 1)


@dataclass
class SpurSeen:
    """In cycles per sample from the receiver's carrier, and power per sample."""

    frequency: Mean = field(default_factory=Mean)
    power: Mean = field(default_factory=Mean)


class Diagnosis:
    """The frames that it examines follow from the order of the snapshots, so a replay finds the same.

    Powers are per sample and antenna.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self.captures = self.gaps = self.torn = self.with_spurs = 0
        self.spurs: dict[int, SpurSeen] = defaultdict(SpurSeen)
        #: Over all frames: the payload's power, and the share of the time in which the error stood out.
        self.signal, self.hit = Mean(), Mean()
        #: Over the frames that were examined in turn.
        self._causes: dict[Code, Mean] = defaultdict(Mean)
        self._shown: dict[Code, Mean] = defaultdict(Mean)
        self._examined_signal, self.noise, self.echo_delay, self.doppler = Mean(), Mean(), Mean(), Mean()
        self._steady, self._unexplained = Mean(), Mean()
        #: Over those and the frames that were hit, where another transmitter was found.
        self.interference = Mean()
        self._bursts = 0
        self._snapshots = self._suspects = self._frames = self._due = self._suspect_due = 0
        self._examined = self._clean_in_a_row = self._clean_due = 0
        self._last_error = 0.0

    def add(self, observation: Observation) -> None:
        if turns := observation.robust:
            power = float(turns.residual.signal.sum()) / turns.residual.signal.size
            self.signal.add(power / self._source.modem.waveform.symbol_energy)
        self._add_searches(observation)
        if turns is None:
            return
        reception, residual = turns.reception, turns.residual
        self._snapshots, self._frames = self._snapshots + 1, self._frames + len(reception.numbers)
        self.hit.add(float(residual.hit.mean()))
        pause = min(self._frames // _FIRST_SNAPSHOTS, _SPARSEST)
        error = float(residual.error.sum()) / residual.error.size
        if self._is_due(error):
            signatures = self._examine(observation, reception, self._snapshots % len(reception.numbers))
            for signature in signatures:
                self._add_causes(signature)
                self._add_interference(signature)
            self._clean_in_a_row = (
                self._clean_in_a_row + 1 if signatures and all(map(self._is_clean, signatures)) else 0
            )
            self._examined, self._due = self._examined + 1, self._frames + pause
            self._last_error, self._clean_due = error, self._frames + _CLEAN_PAUSES * pause
        if residual.hit.any() and (self._suspects < _FIRST_SNAPSHOTS or self._frames >= self._suspect_due):
            self._suspects, self._suspect_due = self._suspects + 1, self._frames + pause
            # A frame that was hit in part shows both the burst and the floor.
            row = int(np.where(residual.hit > 0, np.abs(residual.hit - 0.4), 1).argmin())
            for signature in self._examine(observation, reception, row):
                self._bursts += self._add_interference(signature)

    def _is_due(self, error: float) -> bool:
        """`error` is the snapshot's mean |y - Hx|^2. Any new cause that matters would raise it."""
        if self._clean_in_a_row >= _ENOUGH_CLEAN and error < (1 + _OF_THE_NOISE / 2) * self._last_error:
            return self._frames >= self._clean_due
        return self._examined < _FIRST_SNAPSHOTS or self._frames >= self._due

    def _is_clean(self, signature: Signature) -> bool:
        """Whether nothing in it has even half the power at which it would matter."""
        remainder = signature.remainder
        others = (
            remainder.steady,
            remainder.burst,
            remainder.unexplained * (remainder.unexplained > remainder.noise / 4),
        )
        return not any(
            self.matters(2 * power, signature.signal) for power in (*signature.causes.values(), *others)
        )

    def _add_searches(self, observation: Observation) -> None:
        rate_hz, turns = self._source.settings.sample_rate_hz, observation.robust
        for board, search in enumerate(observation.robust_searches):
            self.captures, self.torn = self.captures + 1, self.torn + search.torn
            self.gaps += search.gaps
            carrier = turns.reception.cfo_hz[board] / rate_hz if turns else 0.0
            signal = self.signal.value
            spurs = [
                spur
                for spur in search.spurs
                if spur.power > _DOUBTFUL_SPUR * signal or not _is_doubtful(spur, carrier)
            ]
            self.with_spurs += bool(spurs)
            for spur in spurs:
                key = round(spur.frequency / _SAME_SPUR)
                key = next((near for near in (key, key - 1, key + 1) if near in self.spurs), key)
                if key in self.spurs or len(self.spurs) < _MOST_SPURS:
                    self.spurs[key].frequency.add(spur.frequency)
                    self.spurs[key].power.add(spur.power)

    def _examine(self, observation: Observation, reception: Reception, row: int) -> list[Signature]:
        source, modem = self._source, self._source.modem
        number, turn = divmod(int(reception.numbers[row]), modem.frame.turns)
        sent = frames_to_send(modem, range(number, number + 1), source.corrections.precoder, source.content)
        frames = (
            ReceivedFrame(
                samples=samples,
                sent=sent[:, turn * modem.turn_length :][:, : modem.turn_length],
                start=max(float(reception.starts[row, board]), 0.0),
                stretch=reception.stretch[board],
                cfo=reception.cfo_hz[board] / source.settings.sample_rate_hz,
                tones=tuple(spur.frequency for spur in observation.robust_searches[board].spurs),
            )
            for board, samples in enumerate(observation.corrected)
        )
        return list(filter(None, map(signature_of, frames)))

    def _add_causes(self, signature: Signature) -> None:
        remainder = signature.remainder
        self._examined_signal.add(signature.signal)
        self.noise.add(remainder.noise)
        self.echo_delay.add(signature.echo_delay**2)
        self.doppler.add(signature.doppler**2)
        for code, power in signature.causes.items():
            self._causes[code].add(power)
            self._shown[code].add(power > _OF_THE_NOISE / 4 * (remainder.noise + remainder.burst / 10))
        self._steady.add(_stands_out(remainder.steady, signature))
        unexplained = remainder.unexplained > remainder.noise / 2 and _stands_out(
            remainder.unexplained, signature
        )
        self._unexplained.add(remainder.unexplained if unexplained else 0)
        self._causes[Code.UNKNOWN].add(unexplained)
        self._bursts += _stands_out(remainder.burst, signature)

    def _add_interference(self, signature: Signature) -> bool:
        power = signature.remainder.steady or signature.remainder.burst
        if found := _stands_out(power, signature):
            self.interference.add(power)
        return found

    def level(self, code: Code) -> float | None:
        """That cause's power over the signal's, if it is strong enough to matter."""
        if code is Code.UNKNOWN:
            found = self._causes[code].value >= 0.5 and not self.interfered
            return self._unexplained.value / self._examined_signal.value if found else None
        powers = {key: mean.value for key, mean in self._causes.items() if key is not Code.UNKNOWN}
        # Some of any echo looks like a delay between the transmitters, but seldom most of it.
        echoes, skew = powers.pop(Code.ECHOES, 0), powers.pop(Code.SKEW, 0)
        powers[Code.SKEW if skew > 3 * echoes else Code.ECHOES] = echoes + skew
        if (power := powers.get(code, 0)) < _OF_THE_STRONGEST * max(powers.values()) or self._shown[
            code
        ].value < _OF_THE_FRAMES:
            return None
        two_chips = code is Code.MOVING_CHANNEL and max(self._source.antennas) > 2
        if two_chips and power < _BETWEEN_CHIPS * self._examined_signal.value:
            return None
        return (
            power / self._examined_signal.value if self.matters(power, self._examined_signal.value) else None
        )

    def matters(self, power: float, signal: float) -> bool:
        """The noise is spread over the whole sample rate, and a cause over the signal's band alone."""
        in_band = power * self._source.modem.waveform.symbol_energy
        return in_band > _OF_THE_NOISE * self.noise.value and power > _OF_THE_SIGNAL * signal

    @property
    def continuous(self) -> bool:
        """Whether another transmitter is on all the time, or nearly."""
        return self._steady.value >= (0.5 if self.hit.value < 0.1 else 0.85)

    @property
    def interfered(self) -> bool:
        return self.continuous or (self._bursts > 0 and self.hit.total > 0)


def _stands_out(power: float, signature: Signature) -> bool:
    """The fit of a cause is never perfect, and what it leaves must not pass for another."""
    left = sum(max(p, 0) * (1 if code is Code.DISTORTION else 0.25) for code, p in signature.causes.items())
    return power > _BEYOND_THE_CHIP * signature.signal + left


def _is_doubtful(spur: Spur, carrier: float) -> bool:
    """DC and the LO's leakage drift a little, and the preamble rings at the edge of the band."""
    return min(abs(spur.frequency - carrier), abs(spur.frequency)) < _SAME_SPUR or abs(spur.frequency) > BAND
