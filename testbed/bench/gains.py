"""Brings a bench to an experiment's frequency and gains: fixed, automatic, or steered to an Eb/N0.

The gains and a received level also imply a path loss, which may be that of a board's own leakage.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from threading import Event
from typing import NamedTuple

import numpy as np

from drivers.errors import InputError
from drivers.models.air import CHAIN_GAIN_DB
from drivers.models.channels import path_power
from drivers.radio import MUTED_DB, TX_GAIN_STEP_DB, Board, Origin, RadioSettings, nearest
from testbed.bench.bench import Bench
from testbed.modem.modem import Modem
from testbed.scoring.channels import channel_rows
from testbed.scoring.findings import Finding, FindingCode
from testbed.scoring.quality import ebn0_db, expected_powers, over_noise
from testbed.scoring.record import total
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
_PROBE_SAMPLES = 2**16
#: Steering ends after this many steps, or this close to its target.
_ROUNDS, _CLOSE_DB = 6, 0.2
_MOST_STEP_DB = 10
#: If a step up raises Eb/N0 by less than this share of the step, the chip's own distortion dominates, and the
#: step is undone. Steps under `_SMALLEST_JUDGED_DB` are too small for that test.
_LEAST_EFFICIENCY, _SMALLEST_JUDGED_DB = 0.15, 1


class _Level(NamedTuple):
    gain_db: float
    ebn0_db: float


def requested(experiment: Experiment) -> RadioSettings:
    """The experiment's settings, with the default for each gain that is not given."""
    tx, rx, defaults = experiment.tx_gain, experiment.rx_gain, RadioSettings()
    return RadioSettings(
        frequency_hz=experiment.carrier_hz,
        sample_rate_hz=experiment.sample_rate,
        tx_gain_db=tx if isinstance(tx, float) else min(defaults.tx_gain_db, experiment.tx_ceiling),
        rx_gain_db=rx if isinstance(rx, float) else defaults.rx_gain_db,
        tx_ceiling_db=experiment.tx_ceiling,
    )


def starting(bench: Bench, experiment: Experiment, stop: Event) -> RadioSettings:
    """The same for an open radio. Gains that are not given are moved into the ranges of a user's radio."""
    settings = requested(experiment)
    if experiment.origin is not Origin.DEVICE:
        return settings
    limits = bench.persist(bench.radio.limits, stop)
    if limits.tx_gain_db[0] > settings.tx_ceiling_db:
        raise InputError(
            f"This radio's lowest TX gain, {limits.tx_gain_db[0]:g} dB, is above the safety ceiling of "
            f"{settings.tx_ceiling_db:g} dB. Fit attenuators, and then raise the ceiling with `tx_ceiling`."
        )
    if not isinstance(experiment.tx_gain, float):
        settings = replace(settings, tx_gain_db=nearest(settings.tx_gain_db, limits.tx_gain_db))
    if not isinstance(experiment.rx_gain, float):
        settings = replace(settings, rx_gain_db=nearest(settings.rx_gain_db, limits.rx_gain_db))
    return settings


def listening(bench: Bench, experiment: Experiment, stop: Event) -> RadioSettings:
    """The settings of a radio that stays muted: its lowest TX gain, even if that is above the ceiling."""
    if experiment.simulated:  # with `ebn0`, its noise follows the TX gain
        return requested(experiment)
    lowest_db = MUTED_DB
    if experiment.origin is Origin.DEVICE:
        lowest_db = bench.persist(bench.radio.limits, stop).tx_gain_db[0]
    ceiling_db = max(experiment.tx_ceiling, lowest_db)
    return starting(bench, experiment.replace(tx_gain=lowest_db, tx_ceiling=ceiling_db), stop)


def automatic(experiment: Experiment) -> tuple[bool, bool]:
    """Whether the TX and the RX gain are set automatically. On boards they are, unless they are given.

    The simulation reaches an Eb/N0 through its noise. A user's own radio is steered to it, and otherwise
    keeps the default gains. A station that only transmits has no received signal by which to set a gain.
    """
    tx, rx = (
        gain == "auto" or (gain is None and experiment.origin is Origin.BOARD)
        for gain in (experiment.tx_gain, experiment.rx_gain)
    )
    if experiment.origin is not Origin.BOARD and experiment.ebn0 is not None:
        tx = experiment.origin is Origin.DEVICE and experiment.tx_gain in (None, "auto")
    if experiment.role != "both":
        return False, experiment.role == "receive" and not isinstance(experiment.rx_gain, float)
    return tx, rx


def set_up(
    bench: Bench, experiment: Experiment, modem: Modem, waveform: Callable[[range], np.ndarray], stop: Event
) -> None:
    """Configure the radio and set its gains. `waveform` gives the samples for a range of frame numbers."""
    tx, rx = automatic(experiment)
    if tx or rx:
        bench.persist(bench.mute, stop)  # the previous signal must not be sent at the starting gains
    bench.configure(starting(bench, experiment, stop), stop)
    if not (tx or rx):
        return
    # The highest frame numbers, which no run reaches.
    numbers = range(modem.most_frames - max(_PROBE_SAMPLES // modem.frame_length, 1), modem.most_frames)
    loop = waveform(numbers)
    bench.level(loop, stop, tx=tx, rx=rx)
    if tx and isinstance(experiment.ebn0, float):
        _steer(bench, modem, loop, numbers, experiment.ebn0, rx, stop)
    log.info(
        "Levels set: TX gain %g dB, RX gain %g dB.", bench.settings.tx_gain_db, bench.settings.rx_gain_db
    )


def _steer(
    bench: Bench, modem: Modem, loop: np.ndarray, numbers: range, target_db: float, rx: bool, stop: Event
) -> None:
    """Set the lowest TX gain that gives the target Eb/N0, or else the gain at which Eb/N0 stops rising.

    The gain is first lowered for as long as the Eb/N0 hardly falls, so that an amplifier in compression is
    not driven harder.
    """
    levelled_db = bench.settings.tx_gain_db
    lowest, highest = bench.persist(bench.radio.limits, stop).tx_gain_db
    highest = min(highest, bench.asked.tx_ceiling_db)

    def move_to(gain_db: float) -> None:
        gain_db = nearest(round(gain_db / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB, (lowest, highest))
        bench.configure(replace(bench.asked, tx_gain_db=gain_db), stop)
        if rx and gain_db > levelled_db:
            bench.level(loop, stop, tx=False, rx=True)

    def measure() -> _Level | None:
        found_db = _ebn0_db(bench, modem, loop, numbers, stop)
        return None if found_db is None else _Level(bench.settings.tx_gain_db, found_db)

    if (now := measure()) is None:
        return
    # Levelling measures only power, and may end in compression. So lower the gain until Eb/N0 follows it.
    while now.gain_db > lowest and now.ebn0_db < target_db + 2 * _MOST_STEP_DB:
        move_to(now.gain_db - _MOST_STEP_DB)
        lower = measure()
        if lower is None or lower.gain_db >= now.gain_db:
            break
        lost_db = now.ebn0_db - lower.ebn0_db
        now = lower
        if lost_db > _MOST_STEP_DB / 2:
            break
    for _ in range(_ROUNDS):
        step_db = min(target_db - now.ebn0_db, _MOST_STEP_DB, highest - now.gain_db)
        step_db = max(step_db, lowest - now.gain_db)
        if abs(step_db) < _CLOSE_DB:
            break
        move_to(now.gain_db + step_db)
        if (after := measure()) is None:
            return
        if step_db >= _SMALLEST_JUDGED_DB and after.ebn0_db - now.ebn0_db < _LEAST_EFFICIENCY * step_db:
            break
        now = after
    if bench.settings.tx_gain_db != now.gain_db:
        move_to(now.gain_db)


def _ebn0_db(bench: Bench, modem: Modem, loop: np.ndarray, numbers: range, stop: Event) -> float | None:
    """The mean over all draws of any injected fading, so that a few frames are enough."""
    capture = bench.exchange(loop, modem.snapshot_length(len(numbers)), stop)
    if modem.frame.time_slots > 1:  # such a frame uses only the first receiver of each path
        capture = (capture[0][: modem.frame.paths],)
    slots, _ = modem.receive(capture, numbers, bench.settings.frequency_hz, bench.settings.sample_rate_hz)
    if slots is None or not (whole := modem.whole_frames(slots)).any():
        return None
    slots, antennas = slots.take(whole), tuple(map(len, capture))
    channel = total(channel_rows(slots, modem.stack_time_slots(slots), modem.frame, antennas, gain=1))
    return ebn0_db(over_noise(expected_powers(channel, modem.frame), channel), modem.frame)


def implied_loss_db(power_gain: float, settings: RadioSettings) -> float:
    """The loss between an AD936x's sockets, from the power gain between its TX and its RX converter.

        loss = TX gain + RX gain + 12 dB - 10 log10(power_gain)

    The 12 dB is a nominal value of the chains' own gain.
    """
    gains_db = settings.tx_gain_db + CHAIN_GAIN_DB + settings.rx_gain_db
    # An estimate of a power gain is unbiased, so that of a path with no signal can be negative.
    return gains_db - 10 * float(np.log10(max(power_gain, 1e-20)))


def weak_path(sender: Board, own_gains: np.ndarray, settings: RadioSettings) -> list[Finding]:
    """`own_gains` (receivers, 2) are the power gains of the paths to the sender's own receivers, if any."""
    # No figure for a board's isolation is published. 55 dB lies above the 30 to 50 dB of attenuation that the
    # manual recommends, and below the 60 dB at which leakage is a likely explanation.
    if not own_gains.size or (loss_db := implied_loss_db(path_power(own_gains), settings)) < 55.0:
        return []
    message = (
        f"{sender.uri} hears its own transmitter through a path loss of about {loss_db:.0f} dB. That may "
        "be leakage inside the board, which is present even with nothing connected. To find out, take the "
        "cables or antennas off its RX sockets and run again. If the path loss stays within 10 dB, leakage "
        "makes up much of the signal: check the connections, use less attenuation (but 30 dB or more), or "
        "transmit from a second board with `tx_radio`. If it rises further, or no frame is found, the path "
        "is real."
    )
    return [Finding(FindingCode.WEAK_PATH, message, {"path_loss_db": loss_db})]
