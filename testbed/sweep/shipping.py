"""Pickles work for another process. Users' code is sent by value, because a worker never reloads a module."""

import logging
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import cloudpickle

from drivers.errors import InputError
from testbed.bench.channel_file import names_a_file
from testbed.detection.registry import users_own
from testbed.modem.estimators import users_estimator
from testbed.plugins import is_library
from testbed.settings.experiment import Experiment
from testbed.settings.interferers import with_files

log = logging.getLogger(__name__)


def loaded_detectors(named: Any) -> dict[str, Any]:
    """The detectors, with each "module:name" replaced by its object."""
    return {name: _own_or_given(users_own(given), given) for name, given in named.items()}


def loaded_estimator(given: Any) -> Any:
    return _own_or_given(users_estimator(given), given)


def _own_or_given(own: Any, given: Any) -> Any:
    return given if own is None else own


def self_contained(experiment: Experiment) -> Experiment:
    """The experiment with the user's code as objects, and with absolute paths."""
    files = ["calibration", "subcarriers"]
    if names_a_file(experiment.channel) and not experiment.channel_array:
        files.append("channel")
    changes: dict[str, Any] = {
        name: Path(path).absolute() for name in files if (path := getattr(experiment, name))
    }
    if experiment.interferer:
        changes["interferer"] = with_files(
            list(experiment.interferer), lambda file: str(Path(file).absolute())
        )
    return experiment.replace(
        detectors=loaded_detectors(experiment.named_detectors),
        estimator=loaded_estimator(experiment.given_estimator),
        **changes,
    )


def packed(work: Any) -> bytes:
    """A pickle that holds the user's code as it is loaded now."""
    with suppress(Exception):  # pickling runs the user's code, which can fail in any way
        return _with_code(work)
    try:
        by_name = bytes(cloudpickle.dumps(work))
    except Exception as error:
        raise InputError(
            f"Your detector or estimator cannot be sent to the workers: {error}. Create that object inside "
            "the call, or leave `scheduler` and `workers` out."
        ) from error
    log.warning("The workers import their own copy of your code. Restart them after editing it.")
    return by_name


def _with_code(work: Any) -> bytes:
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if (
                name not in cloudpickle.list_registry_pickle_by_value()
                and getattr(module, "__dict__", {}).get("__name__") == name
                and str(vars(module).get("__file__")).endswith(".py")
                and not is_library(name)
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(work))
