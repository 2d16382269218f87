"""Calibrates the radio that an experiment names."""

import logging
from collections.abc import Callable
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from calibration import Calibration, calibrate, tones
from drivers.errors import InputError
from drivers.files.storage import file_path, make_folder
from drivers.radio import Origin, Radio
from testbed.bench.bench import Bench, unless_stopped
from testbed.bench.calibration_file import save_calibration
from testbed.bench.gains import automatic, starting
from testbed.bench.path_loss import weak_path
from testbed.modem.modem import Modem
from testbed.settings.experiment import Experiment, experiment_of, require_both_ends, require_chosen
from testbed.settings.files import check_outputs

log = logging.getLogger(__name__)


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
    if experiment.origin is Origin.BOARD:
        _warn_of_leakage(found)
    return found


def _warn_of_leakage(found: Calibration) -> None:
    """Without cables, the channel that was measured is the board's own leakage."""
    own = np.repeat([b == found.transmitter for b in found.boards], [b.n_rx for b in found.boards])
    for finding in weak_path(found.transmitter, np.abs(found.channel[own]) ** 2, found.settings):
        log.warning("%s", finding.message)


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
