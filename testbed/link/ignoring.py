"""Takes the settings that have no effect out of a link or a replay, and reports them."""

from collections.abc import Collection

from drivers.radio import DEVICE, Origin
from testbed.link.sources.source import Source
from testbed.settings.applying import (
    ignored,
    ignored_findings,
    log_findings,
    route_of_link,
    why_ignored,
    without,
)
from testbed.settings.declarations import SETTINGS
from testbed.settings.declarations.setting import LINKS, Route
from testbed.settings.experiment import Experiment

CARRIES_ITS_OWN = "A recording carries its own."


def drop_ignored(source: Source, asked: Experiment, used: Collection[str] = ()) -> dict[str, str]:
    """Leave only what has an effect in the source's experiment, and return {name: why} for the rest.

    `asked` has the user's settings. The caller itself reads those in `used`. A setting that a replay only
    inherits from its recording is dropped too, but is not returned.
    """
    if not source.recording:
        # `band` has served to choose the frequency.
        chosen = source.experiment.replace(frequency=asked.frequency)
        reasons = unused = ignored(chosen, route_of_link(asked), sweep=False)
    elif source.origin is Origin.CAPTURE:
        reasons = ignored(asked, Route.CAPTURE, sweep=False)
        unused = {name: why for name, why in reasons.items() if not _stands_in(name, source.experiment)}
    else:
        idle = ignored(source.experiment, Route.RECORDING, sweep=False)
        unused = {name: why for name, why in idle.items() if Route.RECORDING in SETTINGS[name].on}
        reasons = {name: why for name, why in unused.items() if asked.given().get(name) is not None}
        reasons |= _overruled(asked, source.experiment)
    source.experiment = without(source.experiment, {name: unused[name] for name in unused.keys() - used})
    if source.recording and asked.radio == (DEVICE,):  # `of_any_radio` put it there
        reasons.pop("radio", None)
    return {name: why for name, why in reasons.items() if name not in used}


def _stands_in(name: str, capture: Experiment) -> bool:
    """A capture has a cable for its channel, and a radio of any range if the AD936x's is too narrow."""
    return name == "channel" or (name == "radio" and capture.radio == (DEVICE,))


def _overruled(asked: Experiment, recorded: Experiment) -> dict[str, str]:
    """The given settings that a replay cannot change, unless the recording was made with those values."""
    return {
        name: CARRIES_ITS_OWN
        if _describes_a_link(name)
        else str(why_ignored(name, asked, Route.RECORDING, False))
        for name, value in asked.given().items()
        if Route.RECORDING not in SETTINGS[name].on
        and value not in (None, "auto")
        and getattr(asked, name) != getattr(recorded, name)
    }


def _describes_a_link(name: str) -> bool:
    setting = SETTINGS[name]
    return bool(setting.on & LINKS) and setting.decides_counts and not setting.in_sweeps


def report_ignored(source: Source, reasons: dict[str, str]) -> None:
    """A recording stores the source's findings, so that its replay reports these too."""
    findings = [finding for finding in ignored_findings(reasons) if finding not in source.findings]
    log_findings(findings)
    source.findings = [*source.findings, *findings]
