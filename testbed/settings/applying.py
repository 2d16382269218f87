"""Which settings apply to a run, and the findings on those that were given in vain."""

import logging
from collections.abc import Iterable

from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.declarations import SETTINGS
from testbed.settings.declarations.setting import LINKS, Route, Run
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
_ROUTES = {
    Route.SIMULATION | Route.BOARD: "a run through a radio. Add `radio`, which may be sim",
    Route.SIMULATION: "the simulated radio. Add `radio='sim'`",
    Route.BOARD: "a board. Add `radio`",
    Route.SYMBOLS: "a sweep at symbol level. Leave `radio` and `recording` out",
    Route.ADDED_NOISE: "a sweep of recordings",
    Route.CAPTURE: "another tool's capture",
}


def route_of_link(experiment: Experiment) -> Route:
    return Route.SIMULATION if experiment.simulated else Route.BOARD


def why_ignored(name: str, experiment: Experiment, route: Route, sweep: bool) -> str | None:
    """What the setting needs, as a sentence, if it has no effect on this run."""
    setting = SETTINGS[name]
    if setting.in_sweeps not in (None, sweep):
        return "It needs a sweep." if setting.in_sweeps else "It needs a single run, not a sweep."
    if not setting.on & route:
        needed = next(words for routes, words in _ROUTES.items() if routes in setting.on)
        instead = Route.ADDED_NOISE in route and setting.on & LINKS
        return f"It needs {needed}{', in place of `recording`' if instead else ''}."
    run = Run(experiment, route, sweep)
    unmet = (need for need in setting.needs if need.on & route and not need.holds(run))
    return next((f"It needs {need.words}." for need in unmet), None)


def ignored(experiment: Experiment, route: Route, sweep: bool) -> dict[str, str]:
    """{name: `why_ignored`} for the settings that differ from their defaults and have no effect."""
    return {
        name: why for name in _changed(experiment) if (why := why_ignored(name, experiment, route, sweep))
    }


def overruled(experiment: Experiment) -> dict[str, str]:
    """The same for the settings that have a value of their own, and are also varied."""
    return {name: "`vary` gives its values." for name in _changed(experiment) if name in experiment.axes}


def _changed(experiment: Experiment) -> list[str]:
    fields = Experiment.model_fields
    return [name for name in experiment.given() if getattr(experiment, name) != fields[name].default]


def without(experiment: Experiment, names: dict[str, str]) -> Experiment:
    """The experiment with these settings at their defaults."""
    kept = {name: value for name, value in experiment.given().items() if name not in names}
    return Experiment.read(kept).reading(*experiment.inputs)


def ignored_findings(reasons: dict[str, str]) -> list[Finding]:
    return [
        Finding(FindingCode.IGNORED_SETTING, f"`{name}` is ignored. {why}", {"setting": name})
        for name, why in sorted(reasons.items())
    ]


def log_findings(findings: Iterable[Finding]) -> None:
    """Warn before the run starts. The terminal skips these records, because it prints a result's findings."""
    for finding in findings:
        log.warning("%s", finding.message, extra={"in_result": True})
