"""The simulated bench that an experiment describes."""

import math
from dataclasses import replace

import numpy as np

from drivers.errors import InputError
from drivers.models import channels
from drivers.models.air import MAX_DELAY_SAMPLES
from drivers.models.channels import Conditioned
from drivers.models.disturbances import Disturbances, ReceiverTroubles
from drivers.models.front_end import IMPAIRMENTS
from drivers.models.profiles import FLAT, PROFILES
from drivers.models.simulated import Scene
from testbed.bench.channel_file import measured_channel, names_a_file, wideband_channel
from testbed.bench.room import make_disturbances
from testbed.modem.modem import Modem
from testbed.settings.declarations.radio import DEFAULT_EBN0_DB
from testbed.settings.experiment import Experiment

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
