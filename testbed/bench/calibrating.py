"""Calibrates the radio that an experiment names, and decides how much of a calibration fits a radio."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from calibration import Calibration, calibrate, tones
from calibration.result import MAX_CONDITION
from drivers.files import file_path, make_folder, refuse_existing
from drivers.radio import Board, RadioSettings
from testbed.bench.bench import Bench, unless_stopped
from testbed.bench.calibration_file import save_calibration
from testbed.bench.gains import automatic, requested
from testbed.modem.modem import Modem
from testbed.settings.experiment import Experiment, experiment_of

_SAME_HZ, _SAME_DB, _SAME_AUTOMATIC_DB = 100, 0.3, 8


def calibrate_bench(
    experiment: Experiment, bench: Bench, stop: Event, progress: Callable[[float], None]
) -> Calibration:
    """Raises Stopped if `stop` is set before the end."""
    if isinstance(experiment.tx_gain, tuple) or isinstance(experiment.ebn0, tuple):
        raise ValueError("A calibration is for one level. Give one --tx-gain or --ebn0, or none.")
    experiment = experiment.replace(channel=experiment.channel or "cable")
    bench.open(experiment, Modem(experiment.frame_format))
    bench.persist(bench.mute, stop)
    bench.configure(requested(experiment), stop)
    tx, rx = automatic(experiment)
    if tx or rx:
        bench.level(tones.loop(), stop, tx=tx, rx=rx)

    def advance(share: float) -> None:
        unless_stopped(stop)
        progress(share)

    return bench.persist(lambda: calibrate(bench.radio, bench.asked, advance), stop)


def run_calibration(
    experiment: Experiment | None = None,
    *,
    on_progress: Callable[[float], None] | None = None,
    stop: Event | None = None,
    **settings: Any,
) -> Calibration:
    """Calibrate a radio, and write the file `out` if that is given. An unfit bench raises RadioError."""
    experiment = experiment_of(experiment, settings)
    if experiment.out:
        refuse_existing([file_path(experiment.out)], experiment.overwrite)
    with Bench() as bench:
        found = calibrate_bench(experiment, bench, stop or Event(), on_progress or (lambda share: None))
    if experiment.out:
        make_folder(Path(experiment.out).parent)
        save_calibration(found, Path(experiment.out))
    return found


@dataclass(frozen=True)
class Fit:
    """What of a calibration is applied, and what the user should know of that."""

    calibration: Calibration | None = None
    precoder: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


def fit(
    found: Calibration,
    boards: Sequence[Board],
    sender: Board,
    settings: RadioSettings,
    experiment: Experiment,
) -> Fit:
    then, now, was = (*found.boards, found.transmitter), (*boards, sender), found.settings
    if [(b.model, b.serial, b.n_rx) for b in then] != [(b.model, b.serial, b.n_rx) for b in now]:
        names = ", ".join(dict.fromkeys(f"{board.model} {board.serial}".strip() for board in then))
        return Fit(
            warnings=(
                f"The calibration is for another board ({names}) and is not applied. Calibrate this one.",
            )
        )
    differences = [
        f"{name} ({old / scale:g} {unit}, now {new / scale:g})"
        for name, old, new, tolerance, scale, unit in (
            ("frequency", was.frequency_hz, settings.frequency_hz, _SAME_HZ, 1e6, "MHz"),
            ("sample rate", was.sample_rate_hz, settings.sample_rate_hz, _SAME_HZ, 1e6, "MS/s"),
            (
                "TX gain",
                was.tx_gain_db,
                settings.tx_gain_db,
                _SAME_AUTOMATIC_DB if automatic(experiment)[0] else _SAME_DB,
                1,
                "dB",
            ),
            (
                "RX gain",
                was.rx_gain_db,
                settings.rx_gain_db,
                _SAME_AUTOMATIC_DB if automatic(experiment)[1] else _SAME_DB,
                1,
                "dB",
            ),
        )
        if abs(old - new) > tolerance
    ]
    differences += {
        f"board address ({a.uri})" for a, b in zip(then, now, strict=True) if not a.serial and a.uri != b.uri
    }
    warnings = [
        f"The calibration was made at another {' and '.join(differences)}, and may not fit. "
        "If the EVM is no better with it, calibrate again."
    ] * bool(differences)
    precoder = None
    if experiment.fading == "rayleigh":
        if abs(was.frequency_hz - settings.frequency_hz) > _SAME_HZ:
            warnings.append(
                "A retune changes the bench's channel, so it is not undone. Calibrate at this frequency."
            )
        elif (precoder := found.precoder()) is None:
            warnings.append(
                f"The bench's channel has a condition number above {MAX_CONDITION:g} and is not undone, so "
                "the injected fading is not i.i.d. Use one cable for each stream."
            )
    return Fit(found, precoder, tuple(warnings))
