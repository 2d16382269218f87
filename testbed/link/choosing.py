"""Opens a live link: checks a station's settings, and chooses those that depend on the bench.

These are the settings that are `auto`, and virtual antennas on one path.
"""

import logging
from contextlib import suppress
from functools import partial
from threading import Event
from typing import Any

import numpy as np
from scipy import fft

from drivers.ad936x.connection import second_channel
from drivers.errors import InputError
from drivers.radio import Origin, RadioError
from testbed.bench.bench import Bench, Stopped
from testbed.bench.survey import survey_bench
from testbed.diagnosis.diagnosis import Diagnosis
from testbed.link.decoder import Decoder
from testbed.link.sources.live import LiveSource, check_link
from testbed.link.stations.listener import Listener
from testbed.link.stations.transmitter import Transmitter
from testbed.link.totals import diagnose
from testbed.modem.modem import Modem
from testbed.modem.robust.acquisition import headers_of_any_format
from testbed.modem.waveform import scatter_of
from testbed.modem.whitening import Received
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.declarations.link import WAVEFORMS
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
_ALTERNATIVES = (
    "`scheme='single'` sends one stream. With `fading='rayleigh'`, virtual antennas share one cable; "
    "`virtual_rx` sets how many."
)
#: At two samples per symbol, these bins are as wide as the subcarriers of the default OFDM format.
_BINS = 32


def live_source(experiment: Experiment, bench: Bench, stop: Event, first_frame: int = 0) -> LiveSource:
    """A source with every choice made."""
    check_link(experiment)
    _check_station(experiment)
    choices = choose(experiment, bench, stop)
    kind = {"both": LiveSource, "transmit": Transmitter, "receive": Listener}[experiment.role]
    source = kind(experiment.replace(**choices), bench, stop, first_frame)
    source.choices = choices
    if experiment.role == "both" and source.origin is Origin.BOARD:
        with suppress(Stopped):
            source.findings = [*source.findings, *_other_stations(bench, source.modem, stop)]
    return source


def _check_station(experiment: Experiment) -> None:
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


def _other_stations(bench: Bench, modem: Modem, stop: Event) -> list[Finding]:
    """Listens with the link's own transmitter muted."""
    bench.persist(bench.mute, stop)
    # Long enough for the three headers that identify a station.
    n = max(modem.snapshot_length(4), 2**15)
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
    """Sound the channel with 32 frames, and choose OFDM if the single carrier would suffer.

    That is the case if echoes, skew or a filter cost 0.4 dB, or if whitening each subcarrier would gain 0.6
    dB. OFDM itself loses about 0.3 dB on a flat channel.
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
        snapshot_frames=4,
        frames=32,
    )
    # Sounding has frame numbers of its own, so that none of its frames can be counted later.
    source = LiveSource(sounding, bench, stop, first_frame=2**29 - 2**16)
    decoder, diagnosis = Decoder(source), Diagnosis(source)
    gains_db = []
    for snapshot in source.snapshots():
        observation = decoder.decode(snapshot)
        diagnose(diagnosis, observation)
        if time_slots := observation.robust:
            gains_db.append(_whitening_gain_db(time_slots.reception, time_slots.sent))
    if not diagnosis.frames:
        waveform, why = "ofdm", "no frame came through to tell"
    elif diagnosis.causes().keys() & {FindingCode.ECHOES, FindingCode.SKEW}:
        waveform, why = "ofdm", "echoes would limit the single carrier"
    elif FindingCode.FILTER in diagnosis.causes():
        waveform, why = "ofdm", "a filter would limit the single carrier"
    # OFDM loses as much again by estimating the noise of each subcarrier. The median ignores a rare packet.
    elif gains_db and np.median(gains_db) > 0.6:
        waveform, why = "ofdm", "noise or interference lies in a part of the band"
    else:
        waveform, why = WAVEFORMS[0], "there are no echoes that matter"
    if not stop.is_set():
        log.info("Waveform chosen: %s, as %s.", waveform, why)
    return waveform


def _whitening_gain_db(frames: Received, sent: np.ndarray) -> float:
    """The spectral flatness of y - Hx: log det mean(R) - mean(log det R) for each antenna, in dB.

    R is the error's covariance in a bin. `sent` is as `Modem.symbols` gives it.
    """
    error = (frames.y - (frames.h @ sent[..., None])[..., 0])[:, 0] * np.sqrt(frames.noise)[:, None]
    n_rx, whole = error.shape[-1], error.shape[1] // _BINS * _BINS
    spectra = fft.fft(error[:, :whole].reshape(-1, _BINS, n_rx), axis=1).transpose(1, 2, 0)
    segments = spectra.shape[-1]
    covariances = scatter_of(spectra, segments)
    flatness = np.linalg.slogdet(covariances.mean(axis=0))[1] - np.linalg.slogdet(covariances)[1].mean()
    by_chance = n_rx / (2 * segments)  # the bias of a sample covariance's log determinant
    return float(10 / np.log(10) * (flatness / n_rx - by_chance))
