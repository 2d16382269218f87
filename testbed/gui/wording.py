"""Adapts messages to the window: names its controls instead of keywords, and offers remedies as buttons."""

import re
from typing import Any, NamedTuple

from drivers.ad936x.connection import second_channel
from testbed.settings.captions import KEYWORD
from testbed.settings.declarations import GROUPS, SETTINGS
from testbed.settings.experiment import Experiment

#: The settings that have a control of their own, and its label.
LABELS = {
    "radio": "Radio",
    "role": "Role",
    "frequency": "Frequency",
    "tx_gain": "TX gain",
    "rx_gain": "RX gain",
    "ebn0": "Eb/N0",
    "modulation": "Modulation",
    "scheme": "Scheme",
    "waveform": "Waveform",
    "receiver": "Receiver",
    "code": "Code",
    "fading": "Inject fading",
    "channel": "Channel",
    "interferer": "Interferer",
    "ppm": "Clock offset",
    "detectors": "Detectors",
}
#: The other settings of a link, which are under "More settings".
MORE_LABELS = {
    name: name.replace("_", " ")
    for group in ("Link", "Radio", "Simulated radio")
    for name in GROUPS[group]
    if name not in LABELS
}
_COMMANDS = {"run_calibration": "Calibrate", "run_survey": "Survey", "run_sweep": "Sweep", "record": "Record"}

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
    if name in MORE_LABELS:
        label, place = MORE_LABELS[name], " (under More settings)"
    elif name in LABELS and (name, value) != ("frequency", "auto"):  # that field takes only numbers
        label, place = LABELS[name], ""
    else:
        label, place = name, " (in an experiment file)"
    return f'"{label}: {value}"{place}' if value else f'"{label}"{place}'


def remedies(message: str, experiment: Experiment) -> list[Remedy]:
    """The remedies that the message recommends, except those that are already applied."""
    named = [remedy for keyword, remedy in _REMEDIES.items() if keyword in message]
    return [
        remedy
        for remedy in named
        if not any(getattr(experiment, name) == value for name, value in remedy.changes.items())
    ]
