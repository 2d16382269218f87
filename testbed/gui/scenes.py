"""Prepared demonstrations. Scenes that need no simulated channel also run on a board."""

from typing import Any, NamedTuple

import numpy as np

from drivers.errors import InputError, unknown_choice
from testbed.bench.gains import automatic
from testbed.settings.applying import why_ignored
from testbed.settings.declarations import GROUPS
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment

#: The pixels of a transmitted picture, which take a second or so to send.
PICTURE_SIZE = 128, 96


class Scene(NamedTuple):
    """`panel` is the panel that fills the window.

    With `against`, the scene first sweeps the link with those changes, and then without them. Both sweeps
    end at the scene's Eb/N0, so that they need no more power than the scene itself.
    """

    title: str
    hint: str
    settings: dict[str, Any]
    picture: bool = False
    panel: str | None = None
    against: dict[str, Any] | None = None


SCENES = {
    "paper": Scene(
        "The paper's result",
        "Type-I makes several times fewer errors than MMSE, and nearly as few as MLD.",
        {"fading": "rayleigh", "ebn0": 18},
    ),
    "how-it-works": Scene(
        "How Type-I works",
        "One vector of the live link, as four detectors see it.",
        {"fading": "rayleigh", "ebn0": 12},
        panel="How it works",
    ),
    "four-receivers": Scene(
        "Four receivers",
        "Two more antennas give MMSE diversity, and the gaps between the detectors shrink.",
        {"fading": "rayleigh", "virtual_rx": 4, "ebn0": 8},
    ),
    "bad-channel": Scene(
        "A badly conditioned channel",
        "The two paths are highly correlated. MMSE's estimates spread out, while Type-I still separates the "
        "streams.",
        {"channel": "rayleigh", "correlation": 0.9, "ebn0": 25},
    ),
    "wifi": Scene(
        "Wi-Fi next door",
        "Amber bars mark Wi-Fi packets. The robust receiver nulls them with its spare antennas. Choose "
        "`receiver='plain'` to see the errors that they cause.",
        {"channel": "rayleigh", "n_rx": 4, "interferer": "wifi", "receiver": "robust", "ebn0": 10},
    ),
    "echoes": Scene(
        "A room with echoes",
        "Echoes blur the single-carrier constellations. They count as noise, so the measured Eb/N0 is far "
        "below its setting. Switch to OFDM to remove their effect.",
        {"channel": "multipath", "sample_rate": 20e6, "ebn0": 22},
    ),
    "alamouti": Scene(
        "Alamouti against two streams",
        "Both carry 4 bits a vector. Two streams of QPSK are swept first, and then Alamouti with 16-QAM.",
        {
            "fading": "rayleigh",
            "scheme": "alamouti",
            "modulation": "16qam",
            "detectors": "mmse,mld",
            "ebn0": 15,
        },
        panel="BER curve",
        against={"scheme": "multiplexing", "modulation": "qpsk"},
    ),
    "picture": Scene(
        "The picture",
        "Type-I leaves fewer wrong pixels than MMSE. The code corrects most frames, but none in a deep fade.",
        {"fading": "rayleigh", "ebn0": 14},
        picture=True,
    ),
}


def scene_named(name: str) -> Scene:
    if name not in SCENES:
        raise InputError(unknown_choice("scene", name, SCENES))
    return SCENES[name]


def under(experiment: Experiment, scene: Scene, recording: str | None) -> Experiment:
    """The scene with which the window opens. The user's own settings take precedence, above all a TX gain."""
    if recording or experiment.role != "both":
        raise InputError("A scene needs both ends of a live link. Leave out the recording and `role`.")
    if isinstance(experiment.ebn0, tuple):
        raise InputError("A scene runs at one level. Give one value for `ebn0` or `snr`.")
    if not experiment.simulated and on_the_same_radio(experiment, scene) is None:
        raise InputError(f"The scene '{scene.title}' cannot run on this radio. Leave `radio` out.")
    settings = dict(scene.settings)
    if not experiment.simulated and isinstance(experiment.tx_gain, float):
        if scene.against:
            raise InputError(f"The scene '{scene.title}' sweeps the TX gain. Leave `tx_gain` out.")
        del settings["ebn0"]
    given = {name: value for name, value in experiment.given().items() if value is not None}
    return Experiment.read(settings).replace(**given).reading(*experiment.inputs)


def describes(scene: Scene, experiment: Experiment) -> bool:
    """Whether the caption holds: the user has overridden at most the scene's level and its detectors."""
    own, names = Experiment.read(scene.settings), scene.settings.keys() - {"ebn0", "detectors"}
    return all(getattr(experiment, name) == getattr(own, name) for name in names)


def on_the_same_radio(experiment: Experiment, scene: Scene) -> Experiment | None:
    """The scene on the experiment's board, or None if it cannot run there."""
    on_a_board = Experiment.read(scene.settings)
    needs_simulation = any(why_ignored(name, on_a_board, Route.BOARD, False) for name in scene.settings)
    needs_one_board = "virtual_rx" in scene.settings
    if needs_simulation or experiment.role != "both" or (needs_one_board and len(experiment.uris) > 1):
        return None
    radio = {name: value for name, value in experiment.given().items() if name in GROUPS["Radio"]}
    return Experiment.read(radio | {"tx_gain": "auto"} | scene.settings)


def on_the_simulated_radio(experiment: Experiment, scene: Scene) -> Experiment:
    """The scene by itself, except that a lowered ceiling stays for the next board."""
    lowered = experiment.tx_ceiling < Experiment().tx_ceiling
    return Experiment.read(scene.settings | ({"tx_ceiling": experiment.tx_ceiling} if lowered else {}))


def may_rise(before: Experiment, after: Experiment, measured_ebn0_db: float | None) -> bool:
    """Whether steering to the Eb/N0 of `after` may need more power than the running link `before` has.

    On one bench the power follows the SNR, which is the Eb/N0 times the bits of a vector.
    """
    ebn0_db = measured_ebn0_db if before.ebn0 is None else before.ebn0
    if not (automatic(before)[0] and isinstance(ebn0_db, float) and isinstance(after.ebn0, float)):
        return True
    return after.ebn0 + after.snr_over_ebn0_db > ebn0_db + before.snr_over_ebn0_db


def colour_bars() -> np.ndarray:
    """A test card of colour bars, a ramp and a ring. Flat areas show every wrong bit."""
    width, height = PICTURE_SIZE
    y, x = np.mgrid[:height, :width]
    bar_number = 7 - x * 8 // width
    rgb_is_on = (bar_number[..., None] >> np.array([1, 2, 0])) & 1  # the order of television colour bars
    bars = 40 + 170 * rgb_is_on
    card = np.where((y < 0.7 * height)[..., None], bars, (x * 255 // width)[..., None])
    radius = np.hypot(x - width / 2, y - 0.35 * height)[..., None]
    return np.where(radius < 20, 20, np.where(radius < 24, 255, card)).astype(np.uint8)
