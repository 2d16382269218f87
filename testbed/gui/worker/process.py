"""The process that owns the radio. When the window closes or crashes, it mutes the radio and ends."""

import logging
import os
import sys
import time
import traceback
from collections import deque
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue
from threading import Event, Thread

import numpy as np
from numba.core import event

from calibration.result import Calibration
from drivers.errors import InputError
from drivers.exits import SIGNALS, end_process
from drivers.radio import RadioError
from testbed.bench.bench import Bench, Stopped
from testbed.bench.calibrating import calibrate_bench
from testbed.bench.calibration_file import save_calibration
from testbed.bench.cancel import Cancel, on_signals
from testbed.bench.simulation import redraws_channel
from testbed.bench.survey import survey_bench
from testbed.doctor.checks import examine
from testbed.doctor.failures import explain, wants_traceback
from testbed.gui.worker.messages import Order, Phase, State, Task
from testbed.gui.worker.pictures import Camera, Slideshow
from testbed.link.choosing import live_source
from testbed.link.decoder import Observation, check_own_code
from testbed.link.ignoring import drop_ignored
from testbed.link.loop import follow
from testbed.link.sources.recorded import open_source
from testbed.link.sources.source import Source
from testbed.link.stations.transmitter import Transmitter, announcement
from testbed.link.totals import Totals
from testbed.modem.modem import Modem
from testbed.results.link import LinkResult
from testbed.settings.applying import ignored, route_of_link, without
from testbed.settings.experiment import Experiment
from testbed.sweep.run import sweep_on

#: Without a snapshot for this long, the radio is shown as stalled.
_STALLED_S = 1.5
#: The pipe is polled at the first interval. Without a new picture, a state is sent after the second.
_POLL_S, _STATE_EVERY_S = 0.004, 0.1
#: A new run skips this many frame numbers, so that frames of the previous run are not mistaken for its own.
#: The numbers wrap well below the header's 32 bits, which also count the time slots of virtual receivers.
_FRAME_NUMBER_GAP, _FRAME_NUMBER_WRAP = 4096, 2**28
#: After the window has closed, the main thread gets this long to finish. The radio is muted at once.
_QUIT_S = 5


class _Compiling(event.Listener):
    """Tells a pause for compiling from a stalled radio, by the lock that numba holds while it compiles."""

    def __init__(self) -> None:
        self.holders: list[None] = []  # a list, because append and pop are atomic and += is not
        self.ended_at = 0.0
        event.register("numba:compiler_lock", self)

    def on_start(self, started: event.Event) -> None:
        self.holders.append(None)

    def on_end(self, ended: event.Event) -> None:
        self.ended_at = time.monotonic()
        self.holders.pop()


class Worker(logging.Handler):
    """The main thread carries out orders. A second thread receives orders and answers requests for the state.

    As a logging handler, the worker turns log messages into notices for the window.
    """

    def __init__(self, pipe: Connection) -> None:
        super().__init__(logging.INFO)
        self.quit, self._stop = Event(), Event()
        self._pipe, self._bench, self._state = pipe, Bench(stop=self.quit), State()
        self._orders: SimpleQueue[tuple[Order, Event] | None] = SimpleQueue()
        #: The last states of orders, until they are sent.
        self._ended: deque[State] = deque()
        self._camera: Camera | None = None
        self._runs = self._next_frame = 0
        self._last_activity_at, self._compiling = 0.0, _Compiling()

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "transient", False):  # the phase says that kernels are being compiled
            self._state.notice = record.getMessage()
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
                if asked and (
                    self._ended or self._state.picture or time.monotonic() > since + _STATE_EVERY_S
                ):
                    self._pipe.send(self._current_state())
                    asked = False
        self.quit.set()
        self._orders.put(None)
        time.sleep(_QUIT_S)
        end_process(0)  # the main thread is stuck, in a plug-in perhaps

    def _current_state(self) -> State:
        state = self._state  # read first: if it belongs to a later order, the earlier one is in `_ended`
        if self._ended:
            state = self._ended.popleft()
        # The doctor tries a user's own driver outside the bench.
        transmitting = self._bench.transmitting or state.phase is Phase.CHECKING
        current = replace(state, transmitting=transmitting, unsilenced=self._bench.unsilenced)
        if current.picture:
            state.picture = None
        quiet_since = time.monotonic() - _STALLED_S
        if self._bench.reconnecting and not current.done:
            current.phase = Phase.RECONNECTING
        elif current.phase is Phase.STARTING and self._compiling.holders:
            current.phase = Phase.COMPILING
        elif current.phase in (Phase.LOCKED, Phase.SEARCHING) and self._last_activity_at < quiet_since:
            compiled = self._compiling.holders or self._compiling.ended_at > quiet_since
            current.phase = Phase.COMPILING if compiled else Phase.STALLED
        return current

    def _carry_out(self, order: Order, stop: Event) -> None:
        self._stop = self._bench.stop = stop
        self._task = order.task
        self._state, self._camera = State(order.number, Phase.STARTING), None
        end = State(order.number, done=True)
        try:
            self._do_task(order, end)
            if order.task is Task.STOP or not stop.is_set():
                self._bench.mute()
        except Stopped:
            pass
        except Exception as error:
            if wants_traceback():
                traceback.print_exception(error)
            end.error, end.bad_input = explain(error), isinstance(error, InputError)
            self._bench.close()
        last, self._state = self._state, State()
        self._ended.append(replace(end, limits=last.limits, notice=end.notice or last.notice))

    def _do_task(self, order: Order, end: State) -> None:
        """The outcome goes into `end`, the order's last state."""
        experiment, stop = order.experiment, self._stop
        if order.task is Task.RUN and order.path:
            self._bench.close()
            self._follow(open_source([order.path], experiment.replace(history=None)), end)
            end.notice = "The recording has ended."
        elif order.task is Task.RUN:
            self._run(experiment, order.image, end)
        elif order.task is Task.SILENCE:  # the previous worker crashed
            self._bench.unsilenced |= {experiment.tx_radio or experiment.uris[0]}
            self._bench.open(experiment, Modem(experiment.frame_format))
        elif order.task is Task.SWEEP:
            settings = _with_short_snapshots(experiment)
            settings = without(settings, ignored(settings, route_of_link(settings), sweep=True))
            end.sweep = sweep_on(self._bench, settings, stop, self._advance, self._watch)
            self._raise_unless_stopped(end.sweep.error)
        elif order.task is Task.SURVEY:
            self._state.phase = Phase.LISTENING
            end.report = survey_bench(experiment, self._bench, stop, self._advance)
        elif order.task is Task.DOCTOR:
            self._state.phase = Phase.CHECKING
            self._bench.close()
            end.report = list(examine(experiment, scan=False, stop=stop, bench=self._bench))
            self._bench.close()
        elif order.task is Task.CALIBRATE and order.path:
            self._state.phase = Phase.CALIBRATING
            calibration = calibrate_bench(experiment, self._bench, stop, self._advance)
            save_calibration(calibration, Path(order.path))
            end.notice = _before_and_after(calibration)

    def _run(self, experiment: Experiment, image: np.ndarray | None, end: State) -> None:
        check_own_code(experiment)
        source = live_source(_with_short_snapshots(experiment), self._bench, self._stop, self._next_frame)
        drop_ignored(source, experiment)  # unreported, because the window hides their fields
        if image is not None and experiment.role == "both":
            source.content = Slideshow(image, source.modem.bits)
        self._state.limits = self._bench.persist(self._bench.radio.limits, self._stop)
        if isinstance(source, Transmitter):
            self._raise_unless_stopped(source.send(self._show_sending).error)
        else:
            self._follow(source, end)

    def _show_sending(self, result: LinkResult) -> None:
        self._state.phase, self._state.notice = Phase.TRANSMITTING, announcement(result)

    def _follow(self, source: Source, end: State) -> None:
        """Pictures are skipped while the window is busy, so a last one carries the final counts."""
        error = follow(source, Cancel(self._stop), self._watch).result().error
        end.picture = self._camera.picture() if self._camera else None
        self._raise_unless_stopped(error)

    def _raise_unless_stopped(self, error: str | None) -> None:
        if error and not self._stop.is_set():
            raise RadioError(error)

    def _advance(self, share: float) -> None:
        self._state.progress, self._last_activity_at = share, time.monotonic() + _STALLED_S

    def _watch(self, totals: Totals, observation: Observation) -> None:
        if not self._camera or totals is not self._camera.totals:
            self._runs += 1
            self._camera = Camera(self._runs, totals)
            if self._task is Task.RUN:  # a sweep computes its own reference curves
                self._camera.look_up_theory(self._stop)
        self._next_frame = (observation.snapshot.loop.stop + _FRAME_NUMBER_GAP) % _FRAME_NUMBER_WRAP
        self._camera.see(observation)
        picture = None if self._state.picture else self._camera.picture()
        # The first picture of a run can take seconds to prepare. It comes last, because it is sent at once.
        self._last_activity_at = time.monotonic()
        self._state.phase = Phase.SEARCHING if observation.reception is None else Phase.LOCKED
        if picture:
            self._state.picture = picture
        if totals.source.recording:  # it would otherwise play too fast to watch
            self._stop.wait(0.03)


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
    return f"Calibrated and applied: {changes}. To remove it, clear `calibration`."


def _with_short_snapshots(experiment: Experiment) -> Experiment:
    """Short snapshots give many pictures a second. A station's snapshot must hold the whole TX loop."""
    if experiment.snapshot_frames or redraws_channel(experiment) or experiment.role != "both":
        return experiment
    # About the vectors of 12 default frames.
    return experiment.replace(snapshot_frames=max(12 * 1024 // max(experiment.payload, 1024), 1))


def work(pipe: Connection, niceness: int) -> None:
    worker = Worker(pipe)
    for package in ("testbed", "calibration", "drivers"):
        logging.getLogger(package).addHandler(worker)
        logging.getLogger(package).setLevel(logging.INFO)
    if hasattr(os, "nice"):
        os.nice(niceness)
    with on_signals(SIGNALS, lambda number: worker.quit.set()):
        worker.serve()
