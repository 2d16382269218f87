"""A station that loops frames until it is stopped."""

import math
import secrets
import shlex
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from drivers.radio import RadioError
from testbed.bench.bench import Stopped
from testbed.link.sources.live import LiveSource, exported_frames
from testbed.link.sources.source import dwell_s
from testbed.link.totals import Totals
from testbed.results.link import Failure, LinkResult
from testbed.settings.declarations import SETTINGS
from testbed.settings.experiment import Experiment
from testbed.settings.spelling import flag


class Transmitter(LiveSource):
    """Creating it opens and tunes the radio, and `send` turns it on."""

    def send(self, on_update: Callable[[LinkResult], None] | None = None) -> LinkResult:
        """Transmit until `seconds` pass or a stop. `on_update` is first called once frames are on the air."""
        count = exported_frames(self.experiment, self.modem)
        on_air_s = dwell_s(count * self.modem.frame_length, self.settings.sample_rate_hz)
        # After a restart, receivers must not count the same fading again as new draws.
        loops = self.modem.most_frames // count
        index = secrets.randbelow(loops) if self.modem.frame.faded else 0
        samples, sent = self._waveform(range(index * count, (index + 1) * count)), 0
        began = time.monotonic()  # not earlier, because making the first waveform may need compiling
        end = began + (self.experiment.seconds or math.inf)
        try:
            with suppress(Stopped):
                while time.monotonic() < end:
                    self._bench.persist(partial(self._keep_on_air, samples), self._stop)
                    sent = sent + count if self.modem.frame.faded else count
                    if on_update:
                        on_update(self._result(sent, began))
                    self._stop.wait(min(on_air_s, end - time.monotonic()))
                    if self.modem.frame.faded:
                        index = (index + 1) % loops
                        samples = self._waveform(range(index * count, (index + 1) * count))
        except RadioError as error:
            return replace(self._result(sent, began), error=str(error), error_code=Failure.RADIO)
        return self._result(sent, began)

    def _keep_on_air(self, samples: np.ndarray) -> None:
        self._bench.play(samples)
        self._bench.radio.limits()  # nothing else would show that the board has gone

    def _result(self, sent: int, began: float) -> LinkResult:
        nothing_received = Totals(self).result()
        return replace(
            nothing_received,
            rx_gain_db=None,
            error=None,
            error_code=None,
            timing=replace(nothing_received.timing, seconds=time.monotonic() - began, air_time_share=None),
            frames_sent=sent,
            receive_command=receive_command(self.experiment),
        )


def receive_command(experiment: Experiment) -> str:
    """The matching `receive` command. It needs no file, and names the experiment's receiving boards."""
    settings, usual = experiment.to_dict(), Experiment().to_dict()
    names = [name for name, own in SETTINGS.items() if own.shared and settings.get(name) != usual.get(name)]
    if experiment.frame_format.paths == 1:
        names.append("n_rx")
    if experiment.sampling == "importance" and experiment.ebn0 is not None:
        names.append("ebn0" if experiment.snr is None else "snr")
    words = ["mimo-testbed", "receive"]
    for name in names:
        words += [flag(name), str(settings[name]).removesuffix(".0")]
    for uri in experiment.radio or ():
        if uri != (experiment.tx_radio or experiment.uris[0]):
            words += [flag("radio"), uri]
    return shlex.join(words)


def announcement(result: LinkResult) -> str:
    """What is on the air, and how to receive it."""
    return f"{on_the_air(result)}\n{result.receive_command}"


def on_the_air(result: LinkResult) -> str:
    named = flag("radio") in shlex.split(result.receive_command or "")
    return (
        f"Transmitting on {result.settings['frequency'] / 1e6:.10g} MHz at a TX gain of "
        f"{result.tx_gain_db:g} dB. At each receiver, run this{'' if named else ' with its own `radio`'}:"
    )
