"""Calibrates a radio, and decides how much of a stored calibration applies to the radio in use."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from calibration import Calibration, calibrate, tones
from calibration.result import MAX_CONDITION
from drivers.errors import InputError
from drivers.files.storage import file_path, make_folder
from drivers.radio import Board, Origin, Radio, RadioSettings
from testbed.bench.bench import Bench, unless_stopped
from testbed.bench.calibration_file import save_calibration
from testbed.bench.gains import automatic, starting, weak_path
from testbed.modem.modem import Modem
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.experiment import Experiment, experiment_of, require_both_ends, require_chosen
from testbed.settings.experiment_file import check_outputs

log = logging.getLogger(__name__)
#: Frequencies and rates within this count as equal. A board reads each back up to 50 Hz off.
_SAME_HZ = 100


def calibrate_bench(
    experiment: Experiment, bench: Bench, stop: Event, progress: Callable[[float], None]
) -> Calibration:
    """Raises Stopped if `stop` is set before the end."""
    if isinstance(experiment.tx_gain, tuple) or isinstance(experiment.ebn0, tuple):
        raise InputError("A calibration is for one level. Give one `tx_gain` or `ebn0`, or none.")
    require_both_ends(experiment, "A calibration", "Cable each board to itself, and calibrate it alone.")
    require_chosen(experiment, "A calibration is for one carrier", "frequency")
    experiment = experiment.replace(channel=experiment.channel or "cable")
    bench.open(experiment, Modem(experiment.frame_format))
    bench.predistort_with(None)
    bench.persist(bench.mute, stop)
    bench.configure(starting(bench, experiment, stop), stop)
    tx, rx = automatic(experiment)
    if tx or rx:
        bench.level(tones.loop(), stop, tx=tx, rx=rx)

    def advance(share: float) -> None:
        unless_stopped(stop)
        progress(share)

    found = bench.persist(lambda: calibrate(bench.radio, bench.asked, advance), stop)
    if experiment.origin is Origin.BOARD:  # without cables, the channel is the board's own leakage
        own = np.repeat([b == found.transmitter for b in found.boards], [b.n_rx for b in found.boards])
        for finding in weak_path(found.transmitter, np.abs(found.channel[own]) ** 2, found.settings):
            log.warning("%s", finding.message)
    return found


def run_calibration(
    experiment: Experiment | None = None,
    *,
    on_progress: Callable[[float], None] | None = None,
    stop: Event | None = None,
    device: Radio | None = None,
    **settings: Any,
) -> Calibration:
    """Measure a radio's impairments and its bench's channel. A faulty bench raises RadioError.

    Args:
        experiment: Names the radio, its frequency and its gains. With `out`, the result is written there.
        on_progress: Called with the share that is done, from 0 to 1.
        stop: Set it from another thread to cancel. Nothing is written then.
        device: A `drivers.Radio` of your own, used instead of `radio` and closed at the end.
        **settings: Override those of `experiment`.

    >>> found = run_calibration(impairments="poor")
    >>> round(found.before["tx_image_dbc"][0]), max(found.after["tx_image_dbc"]) < -60
    (-25, True)
    """
    experiment = experiment_of(experiment, settings, device)
    if experiment.out:
        # An earlier calibration is not read, so it may be renewed.
        check_outputs([file_path(experiment.out)], experiment.replace(calibration=None))
    with Bench(device, stop) as bench:
        found = calibrate_bench(experiment, bench, stop or Event(), on_progress or (lambda share: None))
    if experiment.out:
        make_folder(Path(experiment.out).parent)
        save_calibration(found, Path(experiment.out))
    return found


@dataclass(frozen=True)
class Corrections:
    """The part of a calibration that is applied, and the findings about it.

    `precoder` (2, 2) equalises the bench's own channel under injected fading.
    """

    calibration: Calibration | None = None
    precoder: np.ndarray | None = None
    findings: tuple[Finding, ...] = ()


def corrections_for(
    found: Calibration,
    boards: Sequence[Board],
    sender: Board,
    settings: RadioSettings,
    experiment: Experiment,
) -> Corrections:
    """The part of `found` that holds for these boards at these settings."""
    if experiment.role == "transmit":  # each station corrects its own end
        boards = found.boards
    elif experiment.role == "receive":
        sender = found.transmitter
    calibrated, current = (*found.boards, found.transmitter), (*boards, sender)
    if [(b.model, b.serial, b.n_rx) for b in calibrated] != [(b.model, b.serial, b.n_rx) for b in current]:
        names = ", ".join(dict.fromkeys(f"{board.model} {board.serial}".strip() for board in calibrated))
        message = f"The calibration is for another board ({names}) and is not applied. Calibrate this board."
        return Corrections(findings=(Finding(FindingCode.CALIBRATION, message),))

    differences = list(_other_settings(found.settings, settings, experiment))
    moved = [
        old.uri for old, new in zip(calibrated, current, strict=True) if not old.serial and old.uri != new.uri
    ]
    differences += [f"board address ({uri})" for uri in dict.fromkeys(moved)]
    problems = []
    if differences:
        problems.append(
            f"The calibration was made at another {' and '.join(differences)}, and may not fit. "
            "If the EVM is no better with it, calibrate again."
        )
    precoder = None
    if experiment.role == "both" and experiment.fading == "rayleigh" and experiment.frame_format.paths > 1:
        if abs(found.settings.frequency_hz - settings.frequency_hz) > _SAME_HZ:
            problems.append(
                "A retune changes the bench's channel, so that channel is not equalised. Calibrate at this "
                "frequency."
            )
        elif (precoder := found.precoder()) is None:
            problems.append(
                f"The bench's channel has a condition number above {MAX_CONDITION:g} and is not equalised, "
                "so the injected fading is not i.i.d. Use one cable for each stream."
            )
    return Corrections(
        found, precoder, tuple(Finding(FindingCode.CALIBRATION, message) for message in problems)
    )


def corrections_for_capture(found: Calibration, antennas: tuple[int, ...]) -> Corrections:
    """The same for samples of which only the number of antennas on each board is known."""
    if antennas == tuple(board.n_rx for board in found.boards):
        message = (
            "This capture does not say which board recorded it. Check that the calibration belongs to that "
            "board."
        )
        return Corrections(found, findings=(Finding(FindingCode.CALIBRATION, message),))
    message = "The calibration is for other receivers and is not applied."
    return Corrections(findings=(Finding(FindingCode.CALIBRATION, message),))


def _other_settings(
    calibrated: RadioSettings, current: RadioSettings, experiment: Experiment
) -> Iterator[str]:
    """Each setting that has changed enough to matter, with both of its values."""
    if abs(calibrated.frequency_hz - current.frequency_hz) > _SAME_HZ:
        yield f"frequency ({calibrated.frequency_hz / 1e6:g} MHz, now {current.frequency_hz / 1e6:g})"
    if abs(calibrated.sample_rate_hz - current.sample_rate_hz) > _SAME_HZ:
        yield f"sample rate ({calibrated.sample_rate_hz / 1e6:g} MS/s, now {current.sample_rate_hz / 1e6:g})"
    # The TX gain is an attenuator after the mixer, and leaves its image alone. Sweeps step it anyway.
    _, automatic_rx = automatic(experiment)
    # A change of over 8 dB switches the chip's amplifiers, which changes DC and image.
    if not automatic_rx and abs(calibrated.rx_gain_db - current.rx_gain_db) > 8:
        yield f"RX gain ({calibrated.rx_gain_db:g} dB, now {current.rx_gain_db:g})"
