"""The simulated bench that an experiment describes: its channel, its noise and its disturbances."""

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

_TONE_HZ = 2450.44e6
#: The default level of other kinds is 0 dB.
_LEVELS_DB = {"tone": -10.0, "carrier": -5.0}
#: Frames in a snapshot that draws a channel of its own. Small snapshots give more draws.
USUAL_FRAMES_PER_DRAW = 4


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
    # The last taps of a TDL profile are weak, so less of the guard has to be left for the filters' tails.
    reach = 52 if name.startswith("tdl") else MAX_DELAY_SAMPLES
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
        # Over 1,000 frames, a walk of 30 dB changes the level by 0.06 dB within a frame.
        walk=channels.Walk(experiment.walk, 1000 * modem.frame_length / experiment.sample_rate),
    )


def redraws_channel(experiment: Experiment) -> bool:
    """Whether the frames of a snapshot share a channel that the next snapshot does not."""
    return experiment.simulated and channel_name(experiment) not in ("cable", "splitter")


def disturbances_of(experiment: Experiment, held: bool) -> Disturbances:
    """All that disturbs the link. Interferers fade if the channel does.

    Levels refer to the payload at one antenna, at the default TX gain. If the SNR is `held`, they follow the
    experiment's TX gain, as the noise does.
    """
    name = channel_name(experiment)
    paths = (1 if name == "cable" else 2) * (1 if experiment.fading == "none" else 2)  # of mean power 1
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
        fading=name not in ("cable", "splitter"),
        saturation_db=None if backoff_db is None else amplitude_db + RadioSettings.tx_gain_db + backoff_db,
        lost_samples=experiment.lost_samples,
        receiver=_receiver_troubles(experiment),
    )


def _receiver_troubles(experiment: Experiment) -> ReceiverTroubles:
    narrowest_hz = 0.1 * experiment.sample_rate  # a narrower filter rings for longer than the longest echo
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


def _interferer(description: Description, experiment: Experiment, signal: float, seed: int) -> Interferer:
    """The `level` is the interferer's power while it is on, within the band of a receiver tuned to it."""
    kind, values = description.kind, description.values
    band_hz = 0.94 * experiment.sample_rate  # what the chip's filter passes
    power = signal * 10 ** (values.get("level", _LEVELS_DB.get(kind, 0)) / 10)
    if kind == "tone":
        return Tone(values.get("frequency", _TONE_HZ), power)
    if kind == "carrier":
        width_hz = values.get("width", 100e3)
        return Carrier(values.get("frequency", _TONE_HZ), power * max(width_hz / band_hz, 1), width_hz)
    if kind == "wifi":
        return Packets(
            frequency_hz=values.get("frequency", 2452e6),  # channel 9, which covers the default carrier
            power=power * max(disturbances.WIFI_BANDWIDTH_HZ / band_hz, 1),
            bandwidth_hz=disturbances.WIFI_BANDWIDTH_HZ,
            length_s=values.get("length", 0.3e-3),
            duty=values.get("duty", 0.2),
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
        return read_one_channel(Path(description.kind), 2**23, **description.file_format)  # samples at most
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
    """The mean power of the blocks of 32 samples that have over a tenth of the mean power of all."""
    powers = np.add.reduceat(np.abs(samples) ** 2, np.arange(0, len(samples), 32)) / 32
    return float(powers[powers >= 0.1 * powers.mean()].mean())
