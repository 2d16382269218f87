"""Keeps a change of role, radio or scene from raising the TX power.

The user sets the power with a TX gain, or leaves it to the automatic gain and its target Eb/N0.
"""

from typing import Any

from calibration.levels import START_TX_DB
from drivers.radio import RadioSettings
from testbed.bench.gains import automatic, requested
from testbed.settings.experiment import Experiment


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


def may_rise(before: Experiment, after: Experiment, measured_ebn0_db: float | None) -> bool:
    """Whether steering to the Eb/N0 of `after` may need more power than the running link `before` has.

    On one bench the power follows the SNR, which is the Eb/N0 times the bits of a vector.
    """
    ebn0_db = measured_ebn0_db if before.ebn0 is None else before.ebn0
    if not (automatic(before)[0] and isinstance(ebn0_db, float) and isinstance(after.ebn0, float)):
        return True
    return after.ebn0 + after.snr_over_ebn0_db > ebn0_db + before.snr_over_ebn0_db
