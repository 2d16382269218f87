"""Every setting, declared once: its type, default, reader, help, caption, and where it applies.

`Experiment` validates them. This package imports no heavy library, so that `--help` is instant.
"""

from typing import get_type_hints

from testbed.settings.declarations.link import LinkSettings
from testbed.settings.declarations.radio import BenchSettings
from testbed.settings.declarations.run import DurationSettings, OutputSettings, SweepSettings
from testbed.settings.declarations.setting import Route, Setting
from testbed.settings.declarations.simulation import SimulatedRadioSettings


class Settings(
    OutputSettings, SweepSettings, SimulatedRadioSettings, BenchSettings, DurationSettings, LinkSettings
):
    """All settings. The bases are in reverse order, because pydantic takes the last base's fields first."""


_HEADINGS = {
    "Link": LinkSettings,
    "Duration": DurationSettings,
    "Radio": BenchSettings,
    "Simulated radio": SimulatedRadioSettings,
    "Sweep": SweepSettings,
    "Output": OutputSettings,
}
#: {heading in the help: {name: its declaration}}.
GROUPS: dict[str, dict[str, Setting]] = {
    heading: {name: hint.__metadata__[0] for name, hint in get_type_hints(group, include_extras=True).items()}
    for heading, group in _HEADINGS.items()
}
SETTINGS = {name: setting for group in GROUPS.values() for name, setting in group.items()}
OTHER_SPELLINGS = {"normalize": "normalise"}


def applying_to(route: Route) -> list[str]:
    """The names of the settings that have an effect on any of these routes."""
    return [name for name, setting in SETTINGS.items() if setting.on & route]
