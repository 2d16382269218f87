"""Checks a station's settings, and lets a link with both ends detect another station."""

import logging
from functools import partial
from threading import Event

import numpy as np

from drivers.errors import InputError
from testbed.bench.bench import Bench
from testbed.modem.modem import Modem
from testbed.modem.robust.acquisition import headers_of_any_format
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
#: Long enough for the three headers that identify a station.
_FRAMES_TO_LISTEN, _LEAST_SAMPLES = 4, 2**15


def check_station(experiment: Experiment) -> None:
    """Reject settings that need both ends on one computer, before the radio is opened."""
    if experiment.role == "both":
        return
    if experiment.simulated:
        raise InputError(
            "A station needs a board, because the simulated radio exists only inside one program. Name the "
            "board with `radio`. 'mimo-testbed emulate --board pluto --board pluto' serves two virtual "
            "boards."
        )
    if experiment.frequency == "auto":
        raise InputError(
            "One station cannot choose the frequency for both. Run 'mimo-testbed survey' at the receiver, "
            "and give its quietest carrier to both stations as `frequency`."
        )
    if experiment.waveform == "auto":
        raise InputError(
            "One station cannot choose the waveform for both. Give both `waveform='ofdm'`, which suits any "
            "room, or start with the single carrier and change if the receiver reports echoes."
        )
    # With importance sampling, `ebn0` also says which fading is drawn, and both ends need that.
    if experiment.tx_gain == "auto" or (experiment.ebn0 is not None and experiment.sampling != "importance"):
        raise InputError(
            "Automatic TX gain needs both ends on one computer. Leave `ebn0` out, give the transmitter a "
            "`tx_gain` in dB, and change that until the receiver shows the Eb/N0 that you want."
        )
    if experiment.role == "transmit" and (experiment.record or experiment.history):
        raise InputError("A transmitter has nothing to record. Give `record` and `history` to the receiver.")


def other_stations(bench: Bench, modem: Modem, stop: Event) -> list[Finding]:
    """Listens with the link's own transmitter muted."""
    bench.persist(bench.mute, stop)
    n = max(modem.snapshot_length(_FRAMES_TO_LISTEN), _LEAST_SAMPLES)
    capture = bench.persist(partial(bench.radio.capture, n), stop)
    if not any(headers_of_any_format(np.ascontiguousarray(board, np.complex64)) for board in capture):
        return []
    message = (
        "Another station is sending this testbed's frames on this frequency. This link transmits too, so it "
        "measures its own signal and disturbs the other. To measure that station, use 'mimo-testbed "
        "receive'. Otherwise choose another `frequency`."
    )
    log.warning("%s", message)
    return [Finding(FindingCode.OTHER_STATION, message)]
