"""How the experiment changes when the window opens, a control is changed or a radio is connected.

No change of role or radio raises the TX power. The user sets the power with a TX gain, or leaves it to the
automatic gain and its target Eb/N0.
"""

import logging
from typing import Any

from calibration.levels import START_TX_DB
from drivers.errors import InputError
from drivers.models.front_end import rx_gain_range_db
from drivers.radio import Origin, RadioSettings
from testbed.bench.gains import automatic, requested
from testbed.bench.simulation import channel_name
from testbed.detection.registry import built_in_name
from testbed.settings.applying import (
    ignored_findings,
)
from testbed.settings.declarations import GROUPS
from testbed.settings.declarations.radio import DEFAULT_EBN0_DB, HIGHEST_EBN0_DB, LOWEST_EBN0_DB
from testbed.settings.experiment import Experiment
from testbed.settings.readers import out_of_range

log = logging.getLogger(__name__)
#: In fading at this Eb/N0, the detectors differ clearly and errors are frequent enough to watch.
_OPENING_EBN0_DB = 18.0
#: A higher Eb/N0 is not kept when the radio changes. It lies beyond the paper's curves, and reaching it could
#: raise a board's TX gain to the ceiling.
_HIGHEST_KEPT_EBN0_DB = 30.0
#: A sweep in the window is watched live, so it is shorter and less precise than the command's. MMSE reaches
#: this BER within the usual range.
SWEEP_DEFAULTS = {"precision": 0.2, "max_vectors": 2_000_000, "target_ber": 0.01}
_BENCH_SPECIFIC = {*GROUPS["Simulated radio"], "tx_radio", "tx_gain", "rx_gain", "n_rx", "calibration"}


def opening(experiment: Experiment) -> Experiment:
    """On the simulated radio, choose the unset settings so that the detectors' differences show."""
    given, changes = experiment.model_fields_set, dict[str, Any](seconds=None, history=None)
    if experiment.history:
        log.warning("%s", ignored_findings({"history": "The window draws the run itself."})[0].message)
    if experiment.simulated and experiment.ebn0 is None and experiment.tx_gain != "auto":
        changes["ebn0"] = _ebn0_db(experiment)
        if not given & {"tx_gain", "path_loss"}:
            changes["ebn0"] += _OPENING_EBN0_DB - DEFAULT_EBN0_DB
    if experiment.simulated and not given & {"fading", "channel"}:
        changes["fading"] = "rayleigh"
    return experiment.replace(**changes)


def _ebn0_db(experiment: Experiment) -> float:
    """The simulated Eb/N0: as given, or else as the TX gain and the path loss imply."""
    if isinstance(experiment.ebn0, float):
        return experiment.ebn0
    extra_db = (
        requested(experiment).tx_gain_db
        - RadioSettings.tx_gain_db
        + Experiment().path_loss
        - experiment.path_loss
    )
    return max(DEFAULT_EBN0_DB + extra_db, LOWEST_EBN0_DB)


def changed(experiment: Experiment, changes: dict[str, Any]) -> Experiment:
    """The experiment with these changes, and with those that they imply."""
    changes = _with_implied(experiment, changes)
    # A recording holds one set of settings, so any change ends it.
    after = experiment.replace(**{"record": None} | changes)
    if after.role == "both" and "tx_gain" in changes:
        if after.simulated:
            return after.replace(ebn0=_ebn0_after_gain_change(experiment, after))
        if "ebn0" not in changes:  # on a board, a new TX gain replaces the target Eb/N0
            return after.replace(ebn0=None)
    return _with_rx_gain_in_range(after, changes)


def _with_implied(experiment: Experiment, changes: dict[str, Any]) -> dict[str, Any]:
    """The changes, with others that keep the settings consistent. The user's own take precedence."""
    if changes.get("channel", "cable") != "cable":  # injected fading is for cables
        n_rx = experiment.virtual_rx or experiment.n_rx
        changes = {"fading": "none", "virtual_rx": None, "n_rx": n_rx} | changes
    if changes.get("fading") == "none" and experiment.simulated:  # the channel's default would change
        changes = {"channel": experiment.given().get("channel") or channel_name(experiment)} | changes
    if "detectors" in changes and experiment.baseline not in changes["detectors"]:
        changes = {"baseline": None} | changes
    if changes.get("virtual_rx"):
        changes = {"fading": "rayleigh"} | changes
    if not experiment.simulated and "tx_radio" in changes:  # the gains suited another transmitter
        ebn0 = _kept_ebn0(experiment)
        changes = {"tx_gain": None, "rx_gain": None, "ebn0": ebn0, "calibration": None} | changes
    if changes.get("role", "both") != "both":  # a station cannot adjust the TX gain automatically
        fixed_gain = experiment.tx_gain if isinstance(experiment.tx_gain, float) else None
        importance_ebn0 = experiment.ebn0 if experiment.sampling == "importance" else None
        changes = {"tx_gain": fixed_gain, "ebn0": importance_ebn0} | changes
    both_ends = changes.get("role", experiment.role) == "both"
    if both_ends and not experiment.simulated and changes.get("ebn0") is not None:
        changes = {"tx_gain": "auto"} | changes
    return changes


def _ebn0_after_gain_change(before: Experiment, after: Experiment) -> float | None:
    """In simulation, the Eb/N0 follows the TX gain dB for dB."""
    if after.tx_gain == "auto":
        return None
    extra_db = requested(after).tx_gain_db - requested(before).tx_gain_db
    return min(max(_ebn0_db(before) + extra_db, LOWEST_EBN0_DB), HIGHEST_EBN0_DB)


def _with_rx_gain_in_range(after: Experiment, changes: dict[str, Any]) -> Experiment:
    if "frequency" in changes and isinstance(after.rx_gain, float) and after.origin is not Origin.DEVICE:
        low, high = rx_gain_range_db(after.carrier_hz)
        return after.replace(rx_gain=min(max(after.rx_gain, low), high))
    return after


def connected(experiment: Experiment, uris: str) -> Experiment:
    """The experiment on another radio.

    The gains return to their defaults, because gains that suited one bench could damage another. The Eb/N0
    and the injected fading stay, so that the demonstration continues.
    """
    if Experiment.read({"radio": uris}).uris == experiment.uris:
        return experiment.replace(record=None)
    kept = {
        name: value for name, value in experiment.given().items() if name not in {*_BENCH_SPECIFIC, "record"}
    }
    ceiling = min(experiment.tx_ceiling, Experiment().tx_ceiling)
    settings = kept | {"radio": uris, "tx_ceiling": ceiling}
    if (ebn0 := _kept_ebn0(experiment)) is not None:
        settings["ebn0"] = ebn0
    return opening(_within_ranges(settings))


def _kept_ebn0(experiment: Experiment) -> float | None:
    """The Eb/N0 that a link takes to another radio."""
    ebn0 = experiment.ebn0
    if experiment.role == "both" and isinstance(ebn0, float) and ebn0 <= _HIGHEST_KEPT_EBN0_DB:
        return ebn0
    return None


def _within_ranges(settings: dict[str, Any]) -> Experiment:
    """Settings that only the previous radio could take return to their defaults."""
    beyond = out_of_range(settings)
    return Experiment.read({name: value for name, value in settings.items() if name not in beyond})


def names_code(experiment: Experiment) -> bool:
    """Whether running the experiment would import a user's detector, estimator or radio."""
    return experiment.origin is Origin.DEVICE or experiment.has_own_receiver


def without_code(experiment: Experiment) -> Experiment:
    """The experiment with the default detectors, estimator and radio."""
    dropped = {"detectors", "baseline", "estimator", "radio", *_BENCH_SPECIFIC}
    return _within_ranges({name: value for name, value in experiment.given().items() if name not in dropped})


def of_recording(settings: dict[str, Any]) -> Experiment:
    """A recording's settings for the controls, without custom detector labels, which have no tick box."""
    named = [label for label in settings["detectors"] if built_in_name(label)]
    return Experiment.read(settings | {"detectors": named or Experiment().detectors, "baseline": None})


def for_a_sweep(experiment: Experiment, **given: Any) -> Experiment:
    """The link's settings for `run_sweep`. On a board, the TX gain is steered to each Eb/N0."""
    if experiment.vary:
        raise InputError(
            f"The window sweeps only the Eb/N0, and this experiment varies {', '.join(experiment.vary)}. "
            "Run it with 'mimo-testbed sweep', and open the sweep.json here."
        )
    through_the_radio = {"radio": experiment.uris, "out": None, "frames": None, "overwrite": False}
    gain = {} if experiment.simulated else {"tx_gain": "auto"}
    link = Experiment.read(SWEEP_DEFAULTS | experiment.given() | through_the_radio | gain)
    return link.replace(record=None, **given)


class Power:
    """What the settings do not say about the power of one transmitter."""

    def __init__(self) -> None:
        #: The TX gain at which the link last ran.
        self.link_gain_db = START_TX_DB
        #: The settings that decided the link's power before it became a station.
        self._link_settings: dict[str, Any] = {}

    def forget(self) -> None:
        self.link_gain_db, self._link_settings = START_TX_DB, {}

    def after_change(self, before: Experiment, after: Experiment, changes: dict[str, Any]) -> Experiment:
        """A station keeps the link's TX gain, and the link gets its own settings back."""
        if changes.keys() & {"tx_gain", "ebn0", "snr"}:  # the user sets the power
            self._link_settings = {}
            return after
        if "tx_radio" in changes:
            return self.on_another_radio(before, after)
        if after.role == before.role:
            return after
        if before.role == "both":
            level = "ebn0" if before.snr is None else "snr"
            self._link_settings = {"tx_gain": before.tx_gain, level: getattr(before, level)}
        if after.role == "both" and self._link_settings:
            return after.replace(**self._link_settings)
        return _held(before, after, self._gain_db(before))

    def on_another_radio(self, before: Experiment, after: Experiment) -> Experiment:
        """A fixed TX gain stays fixed, and at most at the default: more could damage another bench."""
        gain_db = min(self._gain_db(before), RadioSettings.tx_gain_db)
        self.forget()
        if automatic(before)[0] and automatic(after)[0] and after.ebn0 == before.ebn0:
            return after
        return _held(before, after, gain_db)

    def _gain_db(self, experiment: Experiment) -> float:
        return self.link_gain_db if automatic(experiment)[0] else requested(experiment).tx_gain_db


def _held(before: Experiment, after: Experiment, gain_db: float) -> Experiment:
    """`after` at a fixed TX gain, if both experiments are on real radios."""
    if before.simulated or after.simulated:
        return after
    gain_db = min(gain_db, after.tx_ceiling)
    already = not automatic(after)[0] and requested(after).tx_gain_db == gain_db
    return after if already else after.replace(tx_gain=gain_db)
