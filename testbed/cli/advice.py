"""Adapts a message to the running command, so that its advice names only flags of that command.

Messages come from code that many commands share, and name settings in backticks.
"""

import re
from collections.abc import Collection, Mapping

from testbed.settings.captions import KEYWORD, flag, for_the_shell

#: If several commands have a flag, the advice prefers these.
_USUAL_COMMANDS = ("run", "sweep")


def with_flags(message: str, flags: Collection[str]) -> str:
    """Spell the settings as flags if they are among `flags`, and otherwise as keys of an experiment file.

    >>> with_flags("Lower `tx_gain`, or use `waveform='ofdm'`.", ["--waveform"])
    "Lower 'tx_gain', or use --waveform ofdm."
    """

    def spell(setting: re.Match[str]) -> str:
        spelled = for_the_shell(setting[0])
        if not spelled.startswith("--") or flag(setting[1]) in flags:
            return spelled
        key_and_value = setting[0].strip("`").replace("'", "").replace("=True", "=true")
        return f"'{key_and_value}'"

    return KEYWORD.sub(spell, message)


class Advice:
    """Spells the settings in messages. Until `choose` is called, every setting is spelled as a flag."""

    def __init__(self) -> None:
        self._command = ""
        self._flags: Mapping[str, Collection[str]] = {}

    def choose(self, command: str, flags: Mapping[str, Collection[str]]) -> None:
        """Set the running command. `flags` maps the name of every command to its flags."""
        self._command, self._flags = command, flags

    def word(self, message: str) -> str:
        """The message with flags. If this command lacks a flag, an added sentence names one that has it."""
        if not self._command:
            return for_the_shell(message)
        sentences = [with_flags(message, self._flags[self._command])]
        for name in dict.fromkeys(setting[1] for setting in KEYWORD.finditer(message)):
            owners = [other for other in (*_USUAL_COMMANDS, *self._flags) if flag(name) in self._flags[other]]
            if owners and self._command not in owners:
                sentences.append(f"('{name}' is an option of '{owners[0]}', not of '{self._command}'.)")
        return " ".join(sentences)


#: A process runs one command, so one instance serves all messages.
advice = Advice()
