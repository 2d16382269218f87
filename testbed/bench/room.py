"""The simulated disturbances that an experiment describes."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.recording.reader import read_one_channel
from drivers.models import disturbances
from drivers.models.air import CHAIN_GAIN_DB
from drivers.models.disturbances import Carrier, Disturbances, Interferer, Packets, Playback, Tone
from drivers.radio import RadioSettings
from testbed.settings.experiment import Experiment
from testbed.settings.interferers import Description, describe

#: Wi-Fi channel 9, which covers the default carrier.
_WIFI_HZ, _WIFI_PACKET_S, _WIFI_DUTY = 2452e6, 0.3e-3, 0.2
_TONE_HZ, _CARRIER_WIDTH_HZ = 2450.44e6, 100e3
#: The default level of other kinds is 0 dB.
_LEVELS_DB = {"tone": -10.0, "carrier": -5.0}
#: The share of the sample rate that the chip's filter passes.
_PASSBAND = 0.94
#: At most this many samples of a recorded interferer are read.
_MOST_RECORDED = 2**23
#: A recorded interferer is on in the blocks of this length that exceed this share of its mean power.
_BLOCK, _ON_SHARE = 32, 0.1


def make_disturbances(experiment: Experiment, paths: float, fading: bool, held: bool) -> Disturbances:
    """Levels refer to the payload at one antenna, which receives it through `paths` paths of mean power 1.

    That is the payload at the default TX gain, or if the SNR is `held`, at the experiment's.
    """
    amplitude_db = 20 * math.log10(experiment.frame_format.amplitude)
    gain_db = RadioSettings.tx_gain_db
    if held and isinstance(experiment.tx_gain, float):
        gain_db = experiment.tx_gain
    elif held:
        gain_db = min(gain_db, experiment.tx_ceiling)
    signal = paths * 10 ** ((amplitude_db + gain_db - experiment.path_loss + CHAIN_GAIN_DB) / 10)
    backoff_db = experiment.compression
    return Disturbances(
        interferers=tuple(
            _interferer(describe(text), experiment, signal, seed=experiment.seed + index)
            for index, text in enumerate(experiment.interferer or ())
        ),
        fading=fading,
        saturation_db=None if backoff_db is None else amplitude_db + RadioSettings.tx_gain_db + backoff_db,
        lost_samples=experiment.lost_samples,
    )


def _interferer(description: Description, experiment: Experiment, signal: float, seed: int) -> Interferer:
    """The `level` is the interferer's power while it is on, within the band of a receiver tuned to it."""
    kind, values = description.kind, description.values
    band_hz = _PASSBAND * experiment.sample_rate
    power = signal * 10 ** (values.get("level", _LEVELS_DB.get(kind, 0)) / 10)
    if kind == "tone":
        return Tone(values.get("frequency", _TONE_HZ), power)
    if kind == "carrier":
        width_hz = values.get("width", _CARRIER_WIDTH_HZ)
        return Carrier(values.get("frequency", _TONE_HZ), power * max(width_hz / band_hz, 1), width_hz)
    if kind == "wifi":
        return Packets(
            frequency_hz=values.get("frequency", _WIFI_HZ),
            power=power * max(disturbances.WIFI_BANDWIDTH_HZ / band_hz, 1),
            bandwidth_hz=disturbances.WIFI_BANDWIDTH_HZ,
            length_s=values.get("length", _WIFI_PACKET_S),
            duty=values.get("duty", _WIFI_DUTY),
            seed=seed,
        )
    if kind == "hopper":
        return Packets(
            frequency_hz=values.get("frequency", disturbances.HOPPER_CENTRE_HZ),
            power=power * max(disturbances.HOPPER_CHANNEL_HZ / band_hz, 1),
            bandwidth_hz=disturbances.HOPPER_CHANNEL_HZ,
            length_s=values.get("length", disturbances.HOPPER_PACKET_S),
            duty=values.get("duty", disturbances.HOPPER_PACKET_S / disturbances.HOPPER_SLOT_S),
            channels=disturbances.HOPPER_CHANNELS,
            seed=seed,
        )
    return _playback(description, power, band_hz)


def _playback(description: Description, power: float, band_hz: float) -> Playback:
    """A recorded interferer, scaled to have `power` within `band_hz` while it is on."""
    kind, values = description.kind, description.values
    samples, stored_rate_hz = _read_capture(description)
    rate_hz = values.get("rate", stored_rate_hz)
    if not rate_hz:
        example = _with_key(description, "rate", "20M")
        raise InputError(f"{kind} gives no sample rate. Add it to `interferer`, as in '{example}'.")
    played = Playback(values.get("frequency", RadioSettings.frequency_hz), samples - samples.mean(), rate_hz)
    busy = _power_while_on(played.tuned(played.frequency_hz, band_hz))
    if not busy > 0:
        raise InputError(f"{kind} holds no signal. Name another capture in `interferer`.")
    return replace(played, samples=played.samples * np.float32((power / busy) ** 0.5), _latest={})


def _read_capture(description: Description) -> tuple[np.ndarray, float | None]:
    """Read the file, and reword the reader's advice from settings of `replay` to keys of `interferer`."""
    try:
        return read_one_channel(Path(description.kind), _MOST_RECORDED, **description.file_format)
    except InputError as error:
        setting = re.search(r"`(datatype|variable)(?:='(\w+)')?`", str(error))
        if not setting:
            raise
        message = str(error).replace(setting[0], setting[0].strip("`").replace("'", ""))
        example = _with_key(description, setting[1], setting[2] or "NAME")
        raise InputError(f"{message} Add the key to `interferer`, as in '{example}'.") from None


def _with_key(description: Description, key: str, value: str) -> str:
    """An example that keeps the keys which the file has needed so far."""
    keys = description.file_format | {key: value}
    return " ".join([description.kind, *(f"{name}={text}" for name, text in keys.items())])


def _power_while_on(samples: np.ndarray) -> float:
    """The mean power of the blocks in which the signal is on."""
    powers = np.add.reduceat(np.abs(samples) ** 2, np.arange(0, len(samples), _BLOCK)) / _BLOCK
    return float(powers[powers >= _ON_SHARE * powers.mean()].mean())
