"""The simulated bench that an experiment describes.

The simulated disturbances that an experiment describes.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.recording.reader import read_one_channel
from drivers.models import channels, disturbances
from drivers.models.air import CHAIN_GAIN_DB, MAX_DELAY_SAMPLES
from drivers.models.channels import Conditioned
from drivers.models.disturbances import (
    Carrier,
    Disturbances,
    Interferer,
    Packets,
    Playback,
    ReceiverTroubles,
    Tone,
)
from drivers.models.front_end import IMPAIRMENTS
from drivers.models.profiles import FLAT, PROFILES
from drivers.models.simulated import Scene
from drivers.radio import RadioSettings
from testbed.bench.channel_file import measured_channel, names_a_file, wideband_channel
from testbed.modem.modem import Modem
from testbed.settings.declarations.radio import DEFAULT_EBN0_DB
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


#: Frames in a snapshot that draws a channel of its own. Small snapshots give more draws.
USUAL_FRAMES_PER_DRAW = 4
#: As a share of the sample rate. A narrower filter rings for longer than the longest echo.
_NARROWEST_FILTER = 0.1
#: The last taps of a TDL profile are weak, so less of the guard has to be left for the filters' tails.
_LAST_TDL_TAP_SAMPLES = 52
#: The period of a walk in frame lengths. A walk of 30 dB then changes the level by 0.06 dB within a frame.
_WALK_FRAMES = 1000


def channel_name(experiment: Experiment) -> str:
    """Injected fading defaults to a cable: over a fading channel it would fade twice."""
    return experiment.channel or ("cable" if experiment.fading == "rayleigh" else "rayleigh")


def flat_channel(
    experiment: Experiment, name: str, n_rx: int, n_tx: int
) -> channels.Matrices | channels.Fading | Conditioned:
    """The channel called `name`, as a source of matrices."""
    if experiment.condition_number:
        if name != "rayleigh" or experiment.correlation or experiment.doppler or min(n_rx, n_tx) < 2:
            raise InputError(
                "`condition_number` needs a static Rayleigh channel with two or more antennas at each end. "
                "Leave `channel`, `fading`, `correlation` and `doppler` out."
            )
        return Conditioned(n_rx, n_tx, experiment.condition_number)
    if name == "cable":
        return channels.cable(n_rx, n_tx)
    if name == "splitter":
        return channels.Matrices(np.ones((1, n_rx, n_tx)))
    if names_a_file(name):
        return channels.Matrices(measured_channel(experiment, n_rx, n_tx, flat=True).h)
    profile = PROFILES.get(name, FLAT)
    return channels.Fading(
        n_rx,
        n_tx,
        k_factor=10 ** (experiment.k_factor / 10) if name == "rician" else profile.k_factor,
        correlation=experiment.correlation,
        doppler_hz=experiment.doppler,
        delay_spread_s=experiment.delay_spread if name in PROFILES else 0.0,
        profile=profile,
    )


def make_channel(experiment: Experiment, n_rx: int) -> channels.Channel:
    """The channel between two transmitters and `n_rx` receivers."""
    name = channel_name(experiment)
    reach = _LAST_TDL_TAP_SAMPLES if name.startswith("tdl") else MAX_DELAY_SAMPLES
    if name in PROFILES and experiment.delay_spread > (
        longest := reach / max(PROFILES[name].delays) / experiment.sample_rate
    ):
        raise InputError(
            f"At this sample rate, a delay spread of up to {longest * 1e9:.0f} ns can be simulated. Lower "
            "`delay_spread` or `sample_rate`."
        )
    if names_a_file(name) and not experiment.condition_number:
        found = measured_channel(experiment, n_rx, 2)
        return wideband_channel(experiment, found) or channels.Matrices(found.h)
    if experiment.subcarriers:
        raise InputError("`subcarriers` describes a measured channel. Name its file in `channel`.")
    return flat_channel(experiment, name, n_rx, 2)


def disturbances_of(experiment: Experiment, held: bool) -> Disturbances:
    """Interferers fade if the channel does. With `held`, they follow the TX gain as the noise does."""
    name = channel_name(experiment)
    paths = (1 if name == "cable" else 2) * (1 if experiment.fading == "none" else 2)
    room = make_disturbances(experiment, paths, name not in ("cable", "splitter"), held)
    return replace(room, receiver=_receiver_troubles(experiment))


def _receiver_troubles(experiment: Experiment) -> ReceiverTroubles:
    narrowest_hz = _NARROWEST_FILTER * experiment.sample_rate
    if experiment.filter is not None and experiment.filter < narrowest_hz:
        raise InputError(
            f"At this sample rate, a filter of {narrowest_hz / 1e6:g} MHz or more can be simulated. Raise "
            "`filter`, or lower `sample_rate`."
        )
    return ReceiverTroubles(
        phase_noise_rad=math.radians(experiment.phase_noise),
        phase_noise_hz=experiment.phase_noise_width,
        line_width_hz=experiment.line_width,
        gain_step_db=experiment.gain_steps,
        stepping=1 if experiment.gain_steps_on == "first" else None,
        filter_hz=experiment.filter,
        edge_noise_db=experiment.coloured_noise,
    )


def full_scale_snr_db(ebn0_db: float, modem: Modem) -> float:
    """The SNR of a full-scale sample that gives this modem's payload that Eb/N0."""
    return ebn0_db + 10 * math.log10(modem.frame.bits_per_energy / modem.symbol_energy)


def _gain_on_injected_fading(experiment: Experiment, n_rx: int) -> float:
    """A receiver of both transmitters gets the sum of two injected paths, and Eb/N0 includes that gain."""
    name = channel_name(experiment)
    if experiment.fading == "none" or name == "cable" or experiment.frame_format.paths == 1:
        return 1.0
    if names_a_file(name) and not experiment.subcarriers:
        return 2 * float(np.mean(np.abs(measured_channel(experiment, n_rx, 2).h) ** 2))
    return 2.0


def make_scene(experiment: Experiment, modem: Modem) -> Scene:
    """A second simulated board has the opposite clock offset."""
    boards = len(experiment.uris)
    n_rx = experiment.n_rx or 2 * boards
    if n_rx % boards:
        raise InputError(
            f"Each board needs the same number of receivers, but {n_rx} is not a multiple of {boards} "
            "boards. Change `n_rx`."
        )
    ebn0_db = experiment.ebn0 if isinstance(experiment.ebn0, float) else DEFAULT_EBN0_DB
    fading_gain_db = 10 * math.log10(_gain_on_injected_fading(experiment, n_rx))
    return Scene(
        channel=make_channel(experiment, n_rx),
        snr_db=full_scale_snr_db(ebn0_db, modem) - fading_gain_db,
        n_rx=n_rx,
        ppm=tuple(experiment.ppm * (-1) ** board for board in range(boards)),
        impairments=IMPAIRMENTS[experiment.impairments],
        path_loss_db=experiment.path_loss,
        hold_snr=experiment.ebn0 is not None,
        disturbances=disturbances_of(experiment, held=experiment.ebn0 is not None),
        walk=channels.Walk(experiment.walk, _WALK_FRAMES * modem.frame_length / experiment.sample_rate),
    )


def redraws_channel(experiment: Experiment) -> bool:
    """Whether the frames of a snapshot share a channel that the next snapshot does not."""
    return experiment.simulated and channel_name(experiment) not in ("cable", "splitter")
