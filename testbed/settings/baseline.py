"""Reads `baseline`: the name of a detector, or KEY=VALUE for the curves of a varied setting."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from drivers.errors import InputError, unknown_choice
from testbed.detection.registry import label_of
from testbed.settings.axes import LEVELS, take_axes
from testbed.settings.captions import value_text
from testbed.settings.experiment import Experiment


def baseline_of(experiment: Experiment) -> str:
    """The name in `detectors` of the one that the others are compared with at each point."""
    if not experiment.baseline or experiment.baseline_is_a_curve:
        return experiment.detectors[0]
    if label := label_of(experiment.baseline, experiment.detectors):
        return label
    raise InputError(
        f"{unknown_choice('baseline', experiment.baseline, experiment.detectors)} It must be one of the "
        "`detectors` or, in a sweep, a varied setting with one of its values, such as estimator=ls."
    )


def baseline_curve(experiment: Experiment) -> dict[str, Any]:
    """{KEY: VALUE, as a point's `varied` has it}. Empty if the baseline is a detector."""
    if not experiment.baseline_is_a_curve:
        return {}
    key, _, text = (part.strip() for part in str(experiment.baseline).partition("="))
    name = key.lower().replace("-", "_")
    if name not in experiment.axes:
        varied = f"Name one that does ({', '.join(experiment.axes)}), or add" if experiment.axes else "Add"
        advice = (
            "Curves run along the level: name another setting" if name in LEVELS else f"{varied} it to `vary`"
        )
        raise InputError(f"`baseline` names {key!r}, which does not differ between the curves. {advice}.")
    values = list(experiment.axes[name])
    # A user's function has a label, which is not a value that the setting's reader takes.
    found = [value for value in values if text == str(value)]
    with suppress(InputError):
        axes, _ = take_axes({"vary": {name: text}})
        found = found or list(axes[name])
    if len(found) != 1 or found[0] not in values:
        choices = ", ".join(value if isinstance(value, str) else value_text(name, value) for value in values)
        raise InputError(
            f"`baseline` names {text!r}, which is not a value of `{name}` here. Choose from: {choices}."
        )
    return {name: found[0]}


def check_baseline(experiment: Experiment, points: Sequence[Mapping[str, Any]]) -> None:
    """Raise InputError unless a sweep whose `points` have these varied settings can use its baseline."""
    levels = {varied[name] for varied in points for name in LEVELS if name in varied}
    if baseline_curve(experiment) and len(levels) < 2:
        raise InputError(
            "`baseline` asks for a gap in dB, which needs curves with several levels. Give a range, such as "
            "`ebn0='0:20:4'`."
        )
