"""Chooses the settings that depend on the bench: those that are `auto`, and virtual antennas on one path."""

import logging
from contextlib import suppress
from threading import Event
from typing import Any

from drivers.ad936x.connection import second_channel
from drivers.errors import InputError
from drivers.radio import Origin, RadioError
from testbed.bench.bench import Bench, Stopped
from testbed.bench.survey import survey_bench
from testbed.diagnosis.diagnosis import Diagnosis
from testbed.link.advice import costs_the_single_carrier, whitening_gain_db
from testbed.link.decoder import Decoder
from testbed.link.sources.live import LiveSource, check_link
from testbed.link.stations.listener import Listener
from testbed.link.stations.roles import check_station, other_stations
from testbed.link.stations.transmitter import Transmitter
from testbed.link.totals import diagnose
from testbed.modem.modem import Modem
from testbed.scoring.findings import FindingCode
from testbed.settings.declarations.link import WAVEFORMS
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
_ALTERNATIVES = (
    "`scheme='single'` sends one stream. With `fading='rayleigh'`, virtual antennas share one cable; "
    "`virtual_rx` sets how many."
)
_SOURCES = {"both": LiveSource, "transmit": Transmitter, "receive": Listener}
_SNAPSHOTS, _FRAMES = 8, 4
#: Sounding has frame numbers of its own, so that none of its frames can be counted later.
_FIRST_FRAME = 2**29 - 2**16


def choose(experiment: Experiment, bench: Bench, stop: Event) -> dict[str, Any]:
    """A value for each setting that is auto. If `stop` is set meanwhile, they are placeholders."""
    choices = for_one_path(experiment, bench)
    experiment = experiment.replace(**choices)
    if experiment.frequency == "auto":
        choices["frequency"] = experiment.carrier_hz
        with suppress(Stopped):
            found = survey_bench(experiment.replace(seconds=None), bench, stop)
            choices["frequency"] = found.quietest_hz
            log.info(
                "Frequency chosen: %g MHz, which was busy %.0f%% of the time.",
                found.quietest_hz / 1e6,
                100 * found.quietest_occupancy,
            )
    if experiment.waveform == "auto":
        choices["waveform"] = _waveform(experiment.replace(**choices), bench, stop)
    return choices


def for_one_path(experiment: Experiment, bench: Bench) -> dict[str, Any]:
    """The settings for virtual antennas, if the bench has fewer antennas than the scheme needs."""
    scheme, faded = experiment.frame_format.scheme, experiment.fading == "rayleigh"
    one_path = experiment.n_rx == 1
    if not experiment.simulated:
        bench.open(experiment, Modem(experiment.frame_format))
        radio, sends = bench.radio, experiment.role != "receive"
        # A board has as many transmitters as receivers. A user's own radio always has two.
        lone_sender = radio.sender.n_rx == 1 and sends and experiment.origin is Origin.BOARD
        lone_receiver = sum(board.n_rx for board in radio.boards) == 1
        lacks_transmitter = lone_sender and scheme.antennas > 1
        lacks_receiver = lone_receiver and scheme.symbols_per_vector > 1
        if not faded and (lacks_transmitter or lacks_receiver):
            lone = radio.sender if lone_sender else radio.boards[0]
            raise RadioError(
                f"{lone.uri} ({lone.model}) has one channel. {_ALTERNATIVES} {second_channel(lone.model)}"
            )
        one_path = one_path or lone_sender or lone_receiver
    if one_path and not faded and scheme.symbols_per_vector > 1:
        raise InputError(f"`n_rx` is 1. Two streams need two receivers. {_ALTERNATIVES}")
    if not (one_path and faded):
        return {}
    return {"n_rx": 1, "virtual_rx": experiment.virtual_rx or scheme.symbols_per_vector}


def _waveform(experiment: Experiment, bench: Bench, stop: Event) -> str:
    """Sound the channel, and choose OFDM if the single carrier would suffer.

    OFDM loses about 0.3 dB on a flat channel. The diagnosis reports echoes from about the same loss on.
    """
    sounding = experiment.replace(
        waveform=WAVEFORMS[0],
        receiver="robust",
        detectors="zf",
        baseline=None,
        estimator="default",
        pilots=None,
        payload=1024,
        record=None,
        history=None,
        snapshot_frames=_FRAMES,
        frames=_SNAPSHOTS * _FRAMES,
    )
    source = LiveSource(sounding, bench, stop, _FIRST_FRAME)
    decoder, diagnosis = Decoder(source), Diagnosis(source)
    gains_db = []
    for snapshot in source.snapshots():
        observation = decoder.decode(snapshot)
        diagnose(diagnosis, observation)
        if time_slots := observation.robust:
            gains_db.append(whitening_gain_db(time_slots.reception, time_slots.sent))
    if not diagnosis.frames:
        waveform, why = "ofdm", "no frame came through to tell"
    elif diagnosis.causes().keys() & {FindingCode.ECHOES, FindingCode.SKEW}:
        waveform, why = "ofdm", "echoes would limit the single carrier"
    elif FindingCode.FILTER in diagnosis.causes():
        waveform, why = "ofdm", "a filter would limit the single carrier"
    elif costs_the_single_carrier(gains_db):
        waveform, why = "ofdm", "noise or interference lies in a part of the band"
    else:
        waveform, why = WAVEFORMS[0], "there are no echoes that matter"
    if not stop.is_set():
        log.info("Waveform chosen: %s, as %s.", waveform, why)
    return waveform


def live_source(experiment: Experiment, bench: Bench, stop: Event, first_frame: int = 0) -> LiveSource:
    """A source with every choice made."""
    check_link(experiment)
    check_station(experiment)
    choices = choose(experiment, bench, stop)
    source = _SOURCES[experiment.role](experiment.replace(**choices), bench, stop, first_frame)
    source.choices = choices
    if experiment.role == "both" and source.origin is Origin.BOARD:
        with suppress(Stopped):
            source.findings = [*source.findings, *other_stations(bench, source.modem, stop)]
    return source
