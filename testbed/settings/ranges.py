"""Checks settings against the AD936x's ranges, before a board or the simulated radio is opened.

A user's own radio reports its ranges only when it is opened, and is not checked here.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from drivers.errors import InputError
from drivers.radio import DEVICE, WIDEST, Origin
from testbed.settings import readers

_READERS: dict[str, Callable[[Any], Any]] = {
    reader.__name__: partial(reader, limits=WIDEST)
    for reader in (
        readers.frequency,
        readers.band,
        readers.sample_rate,
        readers.tx_gain,
        readers.rx_gain,
        readers.tx_ceiling,
    )
}


def out_of_range(settings: Mapping[str, Any]) -> dict[str, str]:
    """{name: error message} for each of these unparsed settings that is outside the radio's range."""
    if settings.get("recording") or _names_own_radio(settings):
        return {}
    problems = {}
    for name, reader in _READERS.items():
        try:
            if settings.get(name) is not None:
                reader(settings[name])
        except InputError as error:
            problems[name] = str(error)
    return problems


def _names_own_radio(settings: Mapping[str, Any]) -> bool:
    try:
        return Origin.at(readers.radios(settings.get("radio") or "sim")[0]) is Origin.DEVICE
    except InputError:  # `Experiment` reports a bad address
        return False


def of_any_radio(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a capture. If they are outside the AD936x's ranges, the radio becomes a user's own."""
    if out_of_range(settings):
        return {**settings, "radio": DEVICE, "tx_radio": None}
    return dict(settings)
