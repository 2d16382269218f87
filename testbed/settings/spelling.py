"""Settings as the command line spells them. `--help` needs this, so it must not import NumPy."""

import re

from testbed.settings.declarations import SETTINGS

#: A name in backticks within a message, with an optional value: `tx_gain` or `waveform='ofdm'`.
KEYWORD = re.compile(r"`(\w+)(?:=([^`]+))?`")
_COMMANDS = {"run_calibration": "calibrate", "run_survey": "survey", "run_sweep": "sweep"}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def for_the_shell(message: str) -> str:
    """A message with flags and commands in place of Python's keywords and functions.

    Messages are written for Python, with names in backticks. The terminal converts them before it shows them.

    >>> for_the_shell("Lower `tx_gain`, use `waveform='ofdm'` or pass `overwrite=True`.")
    'Lower --tx-gain, use --waveform ofdm or pass --overwrite.'
    """

    def respell(match: re.Match[str]) -> str:
        name, value = match[1], match[2]
        if name in _COMMANDS:
            return f"'{_COMMANDS[name]}'"
        if name not in SETTINGS:
            return match[0]
        if value in (None, "True"):
            return flag(name)
        return flag(name) + " " + value.strip("'")

    return KEYWORD.sub(respell, message)
