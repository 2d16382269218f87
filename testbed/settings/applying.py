"""Which settings apply to a run, and the findings on those that were given in vain."""

from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.baseline import names_a_curve
from testbed.settings.declarations import SETTINGS
from testbed.settings.experiment import Experiment
from testbed.settings.setting import Route

_ROUTES = {
    Route.SIMULATION | Route.BOARD: "a run through a radio. Add `radio`, which may be sim",
    Route.SIMULATION: "the simulated radio. Add `radio='sim'`",
    Route.BOARD: "a board. Add `radio`",
    Route.SYMBOLS: "a sweep at symbol level. Leave `radio` and `recording` out",
    Route.ADDED_NOISE: "a sweep of recordings",
    Route.CAPTURE: "another tool's capture",
}


def why_ignored(name: str, experiment: Experiment, route: Route, sweep: bool) -> str | None:
    """What the setting needs, as a sentence, if it has no effect on this run."""
    setting = SETTINGS[name]
    if setting.in_sweeps not in (None, sweep):
        return "It needs a sweep." if setting.in_sweeps else "It needs a single run, not a sweep."
    if name == "normalise" and Route.ADDED_NOISE not in route:
        has_file = experiment.channel_array or "." in (experiment.channel or "")
        if not (has_file and setting.on & route):
            return "It needs a sweep of recordings, or a channel file."
    if not setting.on & route:
        return f"It needs {next(words for routes, words in _ROUTES.items() if routes in setting.on)}."
    if name == "target_bler" and not experiment.code:
        return "It needs a `code`."
    if name == "baseline" and names_a_curve(experiment) and not sweep:
        return "KEY=VALUE needs a sweep that varies KEY."
    if setting.needs:
        other, values = setting.needs
        faded_symbols = route is Route.SYMBOLS and experiment.fading == "rayleigh"
        channel = experiment.channel or ("cable" if experiment.fading == "rayleigh" else "rayleigh")
        value = (
            ("rayleigh" if faded_symbols else channel) if other == "channel" else getattr(experiment, other)
        )
        if value not in values:
            return f"It needs `{other}={values[0]!r}`."
    return None


def ignored(experiment: Experiment, route: Route, sweep: bool) -> dict[str, str]:
    """{name: `why_ignored`} for the settings that differ from their defaults and have no effect."""
    fields = Experiment.model_fields
    changed = [name for name in experiment.given() if getattr(experiment, name) != fields[name].default]
    return {name: why for name in changed if (why := why_ignored(name, experiment, route, sweep))}


def without(experiment: Experiment, names: dict[str, str]) -> Experiment:
    """The experiment with these settings at their defaults."""
    return Experiment.read({name: value for name, value in experiment.given().items() if name not in names})


def ignored_findings(reasons: dict[str, str]) -> list[Finding]:
    return [
        Finding(FindingCode.IGNORED_SETTING, f"`{name}` is ignored. {why}", {"setting": name})
        for name, why in sorted(reasons.items())
    ]
