"""The process that owns the radio. When the window closes or crashes, it mutes the radio and ends."""

import logging
import os
import signal
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue
from threading import Event, Thread

import numpy as np

from calibration.result import Calibration
from drivers.errors import InputError
from drivers.exits import end_process
from drivers.radio import RadioError
from testbed.bench.bench import Bench, Stopped
from testbed.bench.calibrating import calibrate_bench
from testbed.bench.calibration_file import save_calibration
from testbed.bench.cancel import Cancel, on_signals
from testbed.bench.simulation import redraws_channel
from testbed.bench.survey import survey_bench
from testbed.detection.detector import Detector
from testbed.doctor.failures import explain, wants_traceback
from testbed.gui.worker.compiling import Compiling
from testbed.gui.worker.messages import Order, Phase, State, Task
from testbed.gui.worker.pictures import picture_of
from testbed.gui.worker.slides import Slideshow
from testbed.gui.worker.theory import Theory
from testbed.link.choosing import live_source
from testbed.link.decoder import Observation, check_own_code, make_detectors
from testbed.link.ignoring import drop_ignored
from testbed.link.loop import follow
from testbed.link.sources.recorded import open_source
from testbed.link.stations.transmitter import Transmitter, announcement
from testbed.link.totals import Totals
from testbed.modem.modem import Modem
from testbed.results.link import LinkResult
from testbed.settings.applying import (
    ignored,
    route_of_link,
    without,
)
from testbed.settings.experiment import Experiment
from testbed.sweep.run import sweep_on

#: A snapshot holds about this many vectors (12 default frames). Longer ones give fewer pictures a second.
_SNAPSHOT_VECTORS, _DEFAULT_PAYLOAD = 12 * 1024, 1024
#: Without a snapshot for this long, the radio is shown as stalled.
_STALLED_S = 1.5
#: The pause after each snapshot of a recording, which would otherwise play too fast to watch.
_REPLAY_PAUSE_S = 0.03
#: The pipe is polled at the first interval. Without a new picture, a state is sent after the second.
_POLL_S, _STATE_EVERY_S = 0.004, 0.1
#: A new run skips this many frame numbers, so that frames of the previous run are not mistaken for its own.
#: The numbers wrap well below the header's 32 bits, which also count the time slots of virtual receivers.
_FRAME_NUMBER_GAP, _FRAME_NUMBER_WRAP = 4096, 2**28
#: After the window has closed, the main thread gets this long to finish. The radio is muted at once.
_QUIT_S = 5
#: The worker has a lower priority than the window, so that drawing stays smooth.
_NICENESS = 5
#: A sweep in the window is watched live, so it is shorter and less precise than the command's.
_SWEEP = {"precision": 0.2, "max_vectors": 2_000_000}


class Worker(logging.Handler):
    """The main thread carries out orders. A second thread receives orders and answers requests for the state.

    As a logging handler, the worker turns log messages into notices for the window.
    """

    def __init__(self, pipe: Connection) -> None:
        super().__init__(logging.INFO)
        self.quit = Event()
        self._pipe, self._bench, self._state = pipe, Bench(stop=self.quit), State()
        self._orders: SimpleQueue[tuple[Order, Event] | None] = SimpleQueue()
        self._rng = np.random.default_rng(0)
        self._totals: Totals | None = None
        self._theory, self._stop = Theory(), Event()
        self._detectors: dict[str, Detector] = {}
        self._runs = self._next_frame = 0
        self._last_activity_at, self._compiling = 0.0, Compiling()
        #: A transient notice, such as the one about compiling, is cleared by the first picture.
        self._notice_is_transient = False

    def emit(self, record: logging.LogRecord) -> None:
        self._state.notice = record.getMessage()
        self._notice_is_transient = getattr(record, "transient", False)
        if record.levelno >= logging.WARNING and self.quit.is_set():
            print(record.getMessage(), file=sys.stderr)  # the window is gone

    def serve(self) -> None:
        Thread(target=self._communicate, name="window", daemon=True).start()
        with self._bench:
            for order, stop in iter(self._orders.get, None):
                if not stop.is_set():
                    self._carry_out(order, stop)

    def _communicate(self) -> None:
        stop, asked = Event(), False
        with suppress(EOFError, OSError):
            while not self.quit.is_set():
                if self._pipe.poll(_POLL_S):
                    message = self._pipe.recv()
                    if isinstance(message, Order):
                        stop.set()  # ends the previous order
                        stop = Cancel(self.quit)
                        self._orders.put((message, stop))
                        continue
                    asked, since = True, time.monotonic()
                if asked and (self._state.picture or time.monotonic() > since + _STATE_EVERY_S):
                    self._pipe.send(self._current_state())
                    asked = False
        self.quit.set()
        self._orders.put(None)
        time.sleep(_QUIT_S)
        end_process(0)  # the main thread is stuck, in a plug-in perhaps

    def _current_state(self) -> State:
        state = self._state
        current = replace(state, transmitting=self._bench.transmitting, unsilenced=self._bench.unsilenced)
        if current.picture:
            state.picture = None
        if self._bench.reconnecting:
            current.phase = Phase.RECONNECTING
        elif current.phase is Phase.STARTING and self._compiling.active:
            current.phase = Phase.COMPILING
        elif (
            current.phase in (Phase.LOCKED, Phase.SEARCHING)
            and time.monotonic() > self._last_activity_at + _STALLED_S
        ):
            compiled = self._compiling.active or time.monotonic() < self._compiling.ended_at + _STALLED_S
            current.phase = Phase.COMPILING if compiled else Phase.STALLED
        return current

    def _carry_out(self, order: Order, stop: Event) -> None:
        self._stop = self._bench.stop = stop
        state = self._state = State(order.number, Phase.STARTING)
        try:
            self._do_task(order, state, stop)
            if order.task is Task.STOP or not stop.is_set():
                self._bench.mute()
        except Stopped:
            pass
        except Exception as error:
            if wants_traceback():
                traceback.print_exception(error)
            state.error, state.bad_input = explain(error), isinstance(error, InputError)
            self._bench.close()
        state.phase, state.progress, state.done = Phase.STOPPED, None, True

    def _do_task(self, order: Order, state: State, stop: Event) -> None:
        if order.task is Task.RUN and order.path:
            self._bench.close()
            self._replay(order.experiment, order.path, stop)
        elif order.task is Task.RUN:
            self._run(order.experiment, order.image, stop)
        elif order.task is Task.SILENCE:  # the previous worker crashed
            self._bench.unsilenced |= {order.experiment.tx_radio or order.experiment.uris[0]}
            self._bench.open(order.experiment, Modem(order.experiment.frame_format))
        elif order.task is Task.SWEEP:
            self._sweep(order.experiment, stop)
        elif order.task is Task.SURVEY:
            state.phase = Phase.LISTENING
            state.survey = survey_bench(order.experiment, self._bench, stop, self._advance)
        elif order.task is Task.CALIBRATE and order.path:
            state.phase = Phase.CALIBRATING
            calibration = calibrate_bench(order.experiment, self._bench, stop, self._advance)
            save_calibration(calibration, Path(order.path))
            state.notice = _before_and_after(calibration)

    def _run(self, experiment: Experiment, image: np.ndarray | None, stop: Event) -> None:
        check_own_code(experiment)
        source = live_source(_with_short_snapshots(experiment), self._bench, stop, self._next_frame)
        drop_ignored(source, experiment)  # unreported, because the window shows their fields as disabled
        if image is not None and experiment.role == "both":
            source.content = Slideshow(image, source.modem.bits)
        self._state.limits = self._bench.persist(self._bench.radio.limits, stop)
        if isinstance(source, Transmitter):
            self._finish(source.send(self._show_sending).error, stop)
        else:
            self._finish(follow(source, Cancel(stop), self._watch).result().error, stop)

    def _show_sending(self, result: LinkResult) -> None:
        self._state.phase, self._state.notice = Phase.TRANSMITTING, announcement(result)

    def _replay(self, experiment: Experiment, path: str, stop: Event) -> None:
        source = open_source([path], experiment.replace(history=None))

        def slowly(totals: Totals, observation: Observation) -> None:
            self._watch(totals, observation)
            stop.wait(_REPLAY_PAUSE_S)

        self._finish(follow(source, Cancel(stop), slowly).result().error, stop)
        self._state.notice = "The recording has ended."

    def _sweep(self, experiment: Experiment, stop: Event) -> None:
        given = experiment.given()
        steps = experiment.ebn0 if isinstance(experiment.ebn0, tuple) else None
        changes: dict[str, object] = {"ebn0": steps, "out": None, "frames": None, "seconds": None}
        changes["radio"] = experiment.uris
        if not experiment.simulated:
            changes["tx_gain"] = "auto"
        settings = _with_short_snapshots(Experiment.read(_SWEEP | given | changes))
        settings = without(settings, ignored(settings, route_of_link(settings), sweep=True))
        result = sweep_on(self._bench, settings, stop, self._advance, self._watch)
        self._state.reference = result.reference
        self._finish(result.error, stop)

    def _finish(self, error: str | None, stop: Event) -> None:
        if error and not stop.is_set():
            raise RadioError(error)

    def _advance(self, share: float) -> None:
        self._state.progress, self._last_activity_at = share, time.monotonic() + _STALLED_S

    def _watch(self, totals: Totals, observation: Observation) -> None:
        if totals is not self._totals:
            self._totals, self._runs = totals, self._runs + 1
            self._detectors = make_detectors(totals.source.experiment)
            self._theory.look_up(totals.source.experiment, totals.result().n_rx, self._stop)
            if self._notice_is_transient:
                self._state.notice = ""
        self._next_frame = (observation.snapshot.loop.stop + _FRAME_NUMBER_GAP) % _FRAME_NUMBER_WRAP
        show = totals.source.content if isinstance(totals.source.content, Slideshow) else None
        if show:
            show.add(observation)
        if self._state.picture is None or totals.source.experiment.frames or totals.source.recording:
            picture = picture_of(self._runs, totals, observation, self._detectors, self._rng)
            self._state.picture = replace(
                picture, images=show.images() if show else None, theory=dict(self._theory.curves)
            )
        # The time is taken last, because the first picture of a run can take seconds to prepare.
        self._last_activity_at = time.monotonic()
        self._state.phase = Phase.SEARCHING if observation.reception is None else Phase.LOCKED


def _before_and_after(calibration: Calibration) -> str:
    impairments = {
        "TX image": "tx_image_dbc",
        "LO leakage": "tx_leakage_dbc",
        "RX image": "rx_image_dbc",
        "DC": "rx_dc_dbfs",
    }
    changes = ", ".join(
        f"{name} {max(calibration.before[key]):.0f} to {max(calibration.after[key]):.0f} dB"
        for name, key in impairments.items()
    )
    return f"Calibrated and applied: {changes}. To remove it, clear 'calibration' under More settings."


def _with_short_snapshots(experiment: Experiment) -> Experiment:
    """Short snapshots give many pictures a second. A station's snapshot must hold the whole TX loop."""
    if experiment.snapshot_frames or redraws_channel(experiment) or experiment.role != "both":
        return experiment
    return experiment.replace(
        snapshot_frames=max(_SNAPSHOT_VECTORS // max(experiment.payload, _DEFAULT_PAYLOAD), 1)
    )


def work(pipe: Connection) -> None:
    worker = Worker(pipe)
    for package in ("testbed", "calibration", "drivers"):
        logging.getLogger(package).addHandler(worker)
        logging.getLogger(package).setLevel(logging.INFO)
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    with on_signals(numbers, lambda number: worker.quit.set()):
        worker.serve()
