"""The controls' labels and subjects, and messages that name controls and offer remedies as buttons."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from drivers.ad936x.connection import second_channel
from testbed.bench.simulation import channel_name
from testbed.settings.captions import value_text
from testbed.settings.declarations import GROUPS, SETTINGS
from testbed.settings.declarations.setting import RECEIVER
from testbed.settings.experiment import Experiment
from testbed.settings.spelling import KEYWORD

#: The settings that are always in sight.
MAIN = ("radio", "role", "frequency", "tx_gain", "rx_gain", "ebn0")
_IMPAIRMENTS = (
    "impairments", "ppm", "compression", "lost_samples", "phase_noise", "phase_noise_width", "line_width",
    "gain_steps", "gain_steps_on", "filter", "coloured_noise",
)  # fmt: skip
_OF_THE_RECEIVER = [name for name, setting in GROUPS["Link"].items() if RECEIVER in setting.needs]
#: The other settings that have a control, by subject.
SUBJECTS = {
    "Signal": [name for name in GROUPS["Link"] if name not in _OF_THE_RECEIVER],
    "Receiver": _OF_THE_RECEIVER,
    "Channel": [name for name in GROUPS["Simulated radio"] if name not in (*MAIN, *_IMPAIRMENTS, "snr")],
    "Impairments": [*_IMPAIRMENTS],
    "Hardware": [*(name for name in GROUPS["Radio"] if name not in MAIN), "snr"],
    "Sweep": ["precision", "max_vectors", "vectors", "target_ber", "target_bler"],
}
_SUBJECT_OF = {name: subject for subject, names in SUBJECTS.items() for name in names}
_COMMANDS = {"run_calibration": "Calibrate", "run_survey": "Survey", "run_sweep": "Sweep", "record": "Record"}

_ACRONYMS = ("Tx", "rx", "Llr", "ber", "bler")
_SECOND_CHANNEL = "For two real antennas, 'mimo-testbed doctor --radio URI' tells how to enable 2r2t mode."


class Remedy(NamedTuple):
    """A button beside the advice. It applies `changes`, or without any runs the toolbar's command `label`."""

    label: str
    changes: dict[str, Any]


#: The key is the keyword by which a message recommends the remedy. For safety, no remedy sets a gain, a
#: ceiling, a frequency or a radio.
_REMEDIES = {
    "`fading='rayleigh'`": Remedy("Inject fading", {"fading": "rayleigh"}),
    "`scheme='single'`": Remedy("Send one stream", {"scheme": "single"}),
    "`waveform='ofdm'`": Remedy("Switch to OFDM", {"waveform": "ofdm"}),
    "`receiver='robust'`": Remedy("Use the robust receiver", {"receiver": "robust"}),
    "`channel='cable'`": Remedy("Use a cable", {"channel": "cable"}),
    "`run_survey`": Remedy("Survey", {}),
    "`run_calibration`": Remedy("Calibrate", {}),
}


def for_the_window(message: str) -> str:
    """A message with the window's controls in place of the keywords in backticks."""
    return KEYWORD.sub(_control, message.replace(second_channel("Pluto"), _SECOND_CHANNEL))


def _control(keyword: re.Match[str]) -> str:
    name, value = keyword[1], (keyword[2] or "").strip("'").replace("True", "true")
    if name in _COMMANDS:
        return f'"{_COMMANDS[name]}"'
    if name not in SETTINGS:
        return keyword[0]
    shown, place = label(name), ""
    if name in _SUBJECT_OF:
        place = f" (under {_SUBJECT_OF[name]})"
    elif name not in MAIN or (name, value) == ("frequency", "auto"):  # that field takes only numbers
        shown, place = name, " (in an experiment file)"
    return f'"{shown}: {value}"{place}' if value else f'"{shown}"{place}'


def label(name: str) -> str:
    """A control's label: the setting's caption if that is short, and otherwise its name."""
    caption = SETTINGS[name].caption
    if caption and len(caption) <= 16:
        return caption
    return " ".join(word.upper() if word in _ACRONYMS else word for word in name.capitalize().split("_"))


def values_of(experiment: Experiment) -> dict[str, Any]:
    """The value of each control. The simulated channel has a default that depends on other settings."""
    values = {name: getattr(experiment, name) for name in (*MAIN, *_SUBJECT_OF)}
    return values | {"channel": channel_name(experiment) if experiment.simulated else experiment.channel}


def side_effects(before: Experiment, after: Experiment, asked: Collection[str]) -> str:
    """A notice of the controls that have changed, other than those that the user `asked` to change."""
    old, new = values_of(before), values_of(after)
    changed = [name for name in new if new[name] != old[name] and name not in asked]
    words = [
        f"{label(name)} to {'its default' if new[name] is None else value_text(name, new[name])}"
        for name in changed
        if name != "channel" or after.simulated
    ]
    return f"Also changed: {', '.join(words)}." if words else ""


def remedies(message: str, experiment: Experiment) -> list[Remedy]:
    """The remedies that the message recommends, except those that are already applied."""
    named = [remedy for keyword, remedy in _REMEDIES.items() if keyword in message]
    return [
        remedy
        for remedy in named
        if not any(getattr(experiment, name) == value for name, value in remedy.changes.items())
    ]
