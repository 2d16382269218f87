"""Turns the table of settings into flags, flags into an Experiment, and settings in messages into flags.

Messages come from code that many commands share, and name settings in backticks. `advice` words them for the
running command, so that they name only flags of that command.
"""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from testbed.settings.declarations import GROUPS, OTHER_SPELLINGS
from testbed.settings.spelling import KEYWORD, flag, for_the_shell

if TYPE_CHECKING:
    from testbed.settings.experiment import Experiment


#: A blank placeholder for switches. Without it, typer would show their type in the help.
SWITCH = " "
Json = Annotated[
    bool,
    typer.Option(
        "--json", metavar=SWITCH, help="Print one JSON object on standard output, and nothing else."
    ),
]
File = Annotated[
    Path | None, typer.Argument(help="An experiment file. Flags override it.", metavar="[FILE.toml]")
]
Function = Callable[..., None]
REPEATABLE = ("radio", "interferer", "detectors", "recording", "vary")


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
        """The message with flags. If this command lacks a flag, an added sentence names one that has it.

        Of several such commands, `run` and `sweep` are preferred.
        """
        if not self._command:
            return for_the_shell(message)
        sentences = [with_flags(message, self._flags[self._command])]
        for name in dict.fromkeys(setting[1] for setting in KEYWORD.finditer(message)):
            owners = [other for other in ("run", "sweep", *self._flags) if flag(name) in self._flags[other]]
            if owners and self._command not in owners:
                sentences.append(f"('{name}' is an option of '{owners[0]}', not of '{self._command}'.)")
        return " ".join(sentences)


#: A process runs one command, so one instance serves all messages.
advice = Advice()


def _as_switch(option: Any) -> Any:
    if option:
        option.metavar = SWITCH
    return option


def _as_written(text: str) -> str:
    """Rich markup that shows `text`. An empty tag keeps the ":end:" of a range from becoming an emoji."""
    from rich.markup import escape

    return re.sub(r":(?=\S*:)", ":[none][/none]", escape(text))


def flags_by_command(group: Any) -> dict[str, set[str]]:
    return {
        name: {"--help", *(spelling for option in command.params for spelling in option.opts)}
        for name, command in group.commands.items()
    }


class Command(TyperCommand):
    def invoke(self, context: Any) -> Any:
        advice.choose(context.info_name, flags_by_command(context.parent.command))
        return super().invoke(context)

    def format_help(self, context: Any, formatter: Any) -> None:
        literal = copy(self)
        literal.params = [copy(parameter) for parameter in self.params]
        for owner in (literal, *literal.params):
            vars(owner)["help"] = _as_written(getattr(owner, "help", None) or "")
        TyperCommand.format_help(literal, context, formatter)

    def get_help_option(self, context: Any) -> Any:
        return _as_switch(super().get_help_option(context))


class Group(TyperGroup):
    def get_help_option(self, context: Any) -> Any:
        return _as_switch(super().get_help_option(context))


def with_settings(*wanted: str, without: tuple[str, ...] = ()) -> Callable[[Function], Function]:
    """Give a command's `**flags` one option for each setting that `wanted` names, singly or by group."""

    if "ebn0" in wanted:  # the two are alternatives
        wanted += ("snr",)

    def decorate(command: Function) -> Function:
        signature = inspect.signature(command)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        groups = {
            name: group
            for group, options in GROUPS.items()
            for name in options
            if (group in wanted or name in wanted) and name not in without
        }
        own_flags = {flag(name) for name in (*groups, *signature.parameters)}
        parameters += [_parameter(name, group, own_flags) for name, group in groups.items()]
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def _parameter(name: str, group: str, own_flags: set[str]) -> inspect.Parameter:
    """The keyword parameter from which typer makes a setting's option. `Experiment` parses the value."""
    setting = GROUPS[group][name]
    kind: Any
    if name in REPEATABLE:
        kind = list[str]
    elif setting.placeholder:
        kind = str
    else:
        kind = bool
    option = typer.Option(
        None,
        flag(name),
        *(flag(other) for other, usual in OTHER_SPELLINGS.items() if usual == name),
        metavar=setting.placeholder or SWITCH,
        help=with_flags(setting.help, own_flags),
        rich_help_panel=group,
    )
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind | None)


def experiment_from(file: Path | None, flags: Mapping[str, Any]) -> "Experiment":
    from testbed.settings.experiment import Experiment, require_one_value
    from testbed.settings.experiment_file import read_experiment

    given = {name: value for name, value in flags.items() if value not in (None, [])}
    experiment = read_experiment(file, given, flag) if file else Experiment.read(given, flag)
    if experiment.vary and "vary" not in flags:
        require_one_value(experiment, "This command")
    return experiment
