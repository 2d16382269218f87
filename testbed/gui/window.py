"""The main window's behaviour: it sends the user's changes to the worker, and shows the worker's state."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PyQt5.QtCore import QBuffer, Qt, QTimer
from PyQt5.QtGui import QCloseEvent

from calibration.levels import START_TX_DB
from drivers.errors import InputError
from drivers.files.storage import write_atomically
from drivers.radio import RadioSettings
from testbed.bench.survey import Survey
from testbed.gui import changes
from testbed.gui.commands import Commands
from testbed.gui.layout import Layout
from testbed.gui.logbook import Logbook
from testbed.gui.notices import Notices, source_text, unmuted_text
from testbed.gui.panels.gallery import drawn_card
from testbed.gui.panels.survey import SurveyView
from testbed.gui.power import Power, may_rise
from testbed.gui.scenes import Scene
from testbed.gui.theme import THEMES, apply_theme
from testbed.gui.wording import Remedy, remedies
from testbed.gui.worker.client import Client
from testbed.gui.worker.messages import Phase, Picture, State, Task
from testbed.settings.experiment import Experiment
from testbed.settings.experiment_file import load_experiment

#: The interval at which the worker's state is read, which allows 40 pictures a second.
_TICK_MS = 25
#: The code that a transmitted picture gets if the link has none.
_PICTURE_CODE = "ldpc-1944-3/4"
#: If pictures are further apart than this, each one redraws all views instead of the next in rotation.
_FULL_REDRAW_AFTER_S = 0.15


class Window(Layout):
    """`recording` is the path of a recording to play instead of a radio."""

    def __init__(self, experiment: Experiment, recording: str | None = None, theme: str = "dark") -> None:
        super().__init__()
        self.client, self.logbook, self.state = Client(), Logbook(), State()
        self.recording = recording
        self.experiment = experiment if recording else changes.opening(experiment)
        #: The picture that is being sent, if any.
        self.image: np.ndarray | None = None
        self.task = Task.STOP
        self.error = ""
        #: The number of snapshots drawn so far, and the time of the latest.
        self.drawn, self._drawn_at = 0, 0.0
        #: The numbers of the latest order to the worker, and of the run that is on the screen.
        self._order, self._run = 0, -1
        #: Whether a link was running before the current task, and so resumes after it.
        self._was_running = False
        self._calibration_path = ""
        self._notices, self._power = Notices(), Power()
        self._picture: Picture | None = None
        #: The path to which the worker is recording, if any.
        self._recorded: str | None = None
        #: Whether the experiment is from a file that names code, and has not been started.
        self._code_awaits_start = False
        self.survey_view: SurveyView | None = None
        self._theme = THEMES[theme]
        apply_theme(self._theme)
        self.lay_out(Commands(self))
        self._fit_dashboard()
        self._connect_signals()
        self._forget_radio()
        self.start()
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK_MS)

    def _connect_signals(self) -> None:
        self.controls.changed.connect(lambda values: self.attempt(lambda: self.change(values)))
        self.controls.connect_to.connect(lambda uris: self.attempt(lambda: self.connect(uris)))
        self.remedies.chosen.connect(self._apply)
        self.acknowledge.clicked.connect(self._acknowledge)

    def _fit_dashboard(self) -> None:
        """Show the experiment's detectors and ideal points. The number of antennas comes with a picture."""
        shown, made_for = self.experiment, self.dashboard.made_for
        n_rx = made_for.n_rx if made_for else 2
        self.dashboard.fit(self._theme, shown.detectors, n_rx, shown.modulation, shown.scheme)

    def attempt(self, action: Callable[[], object]) -> None:
        """Do what the user asked for. If it cannot be done, say why and put the controls back."""
        self.error = ""
        try:
            action()
        except (InputError, OSError) as error:
            self.error = str(error)
        self._show_settings()

    def tell(self, text: str) -> None:
        self._notices.tell(text)

    def start(self, task: Task = Task.RUN, path: str | None = None, steps: Any = None) -> None:
        """Order a task from the worker. `path` is a calibration's file, and `steps` a sweep's Eb/N0."""
        self._was_running = self.task is Task.RUN
        if task.measures:
            self._code_awaits_start = False
            self._begin_counts()
        self._note_recording(self.experiment.record if task is Task.RUN else None)
        self.task = task
        self._calibration_path = path or ""
        self._notices.caption = ""
        self._order = self.client.order(
            task,
            self.experiment.replace(ebn0=steps) if steps else self.experiment,
            path or self.recording,
            self.image,
        )
        self.state = State(
            number=self._order,
            phase=Phase.STOPPED if task is Task.STOP else Phase.STARTING,
            transmitting=self.state.transmitting,
            unsilenced=self.state.unsilenced,
            limits=self.state.limits,
        )
        self._show_settings()

    def _begin_counts(self) -> None:
        self.logbook.begin(self.experiment, self.recording)
        self._picture = None
        if not self.recording:  # a recording's settings come with its first picture
            self._fit_dashboard()
        self.dashboard.constellations.forget()
        self.dashboard.signals.waterfall.forget()
        self.dashboard.show_logbook(self.logbook)

    def _note_recording(self, record: str | None) -> None:
        """Every new order ends the recording that the worker was making."""
        if self._recorded:
            self.tell(f"The recording {self._recorded} has ended: it holds one run with one set of settings.")
        self._recorded = record

    def stop(self) -> None:
        if self.experiment.record:
            self.experiment = self.experiment.replace(record=None)
        self.start(Task.STOP)

    def toggle(self) -> None:
        if self.task is Task.STOP:
            self.start()
        else:
            self.stop()

    def change(self, values: dict[str, Any], start: bool = False) -> None:
        before = self.experiment
        self.experiment = self._power.after_change(before, changes.changed(before, values), values)
        if self.experiment.role != "both":
            self.image = None
        if before.calibration and not self.experiment.calibration:
            self.tell("The calibration is no longer applied.")
        if start or self.task is not Task.STOP or self.recording:
            self.start()

    def reset(self) -> None:
        self.logbook.clear_curve()
        self.logbook.new_run()
        self.dashboard.show_logbook(self.logbook)
        self.change({})

    def sweep(self) -> None:
        steps = Experiment.read({"ebn0": self.controls.more.sweep_range.text().strip() or None}).ebn0
        self.experiment = changes.changed(self.experiment, {})
        self.logbook.clear_curve()
        self.start(Task.SWEEP, steps=(steps,) if isinstance(steps, float) else steps)

    def show_scene(self, scene: Scene) -> None:
        connected = not (self.experiment.simulated or self.recording or self._code_awaits_start)
        on_board = changes.on_the_same_radio(self.experiment, scene) if connected else None
        if connected and not self._may_show(on_board):
            return
        self.experiment = on_board or changes.on_the_simulated_radio(self.experiment, scene)
        self.recording = self.image = None
        if not on_board:
            self._forget_radio()
        self.tell("")
        self.send_picture(drawn_card() if scene.picture else None)
        self._notices.caption = scene.hint

    def _may_show(self, on_board: Experiment | None) -> bool:
        """Ask before a scene leaves the board, starts its transmitter or may raise its power."""
        if on_board is None:
            question = "This scene cannot run on the connected radio. Disconnect, and use the simulated one?"
            return self.commands.confirm("Scenes", question)
        measured_db = self.logbook.latest.ebn0_db if self.logbook.latest else None
        if self.task is Task.RUN and not may_rise(self.experiment, on_board, measured_db):
            return True
        question = (
            f"This scene transmits on the connected radio, and adjusts its TX gain to reach an Eb/N0 of "
            f"{on_board.ebn0:g} dB. The gain may rise to {on_board.tx_ceiling:g} dB. Transmit?"
        )
        return self.commands.confirm("Scenes", question)

    def send_picture(self, image: np.ndarray | None) -> None:
        """Send a picture, or with None the test payload. A picture turns coding on, to show its effect."""
        self.image = image
        self.change({} if image is None or self.experiment.code else {"code": _PICTURE_CODE}, start=True)

    def survey(self) -> None:
        self.experiment = changes.changed(self.experiment, {})
        self.start(Task.SURVEY)

    def _show_survey(self, found: Survey) -> None:
        self.survey_view = SurveyView(found, self._theme, self)
        self.survey_view.accepted.connect(
            lambda: self.attempt(lambda: self.change({"frequency": found.quietest_hz}))
        )
        self.survey_view.show()

    def calibrate(self, path: str) -> None:
        self.experiment = changes.changed(self.experiment, {})
        self.start(Task.CALIBRATE, path)

    def connect(self, uris: str) -> None:
        after = changes.connected(self.experiment, uris)
        if after.uris != self.experiment.uris:
            after = self._power.on_another_radio(self.experiment, after)
        self.experiment, self.recording = after, None
        self._forget_radio()
        self.start()

    def open_file(self, name: str) -> None:
        """A file may name a board, a gain or code, so nothing is sent or imported until the user starts."""
        if not name.lower().endswith(".toml"):
            if self._code_awaits_start:
                self.experiment = changes.without_code(self.experiment)
            self.recording, self.experiment = name, self.experiment.replace(record=None, calibration=None)
            self.start()
            return
        self.experiment, self.recording = changes.opening(load_experiment(name)), None
        self._power.forget()
        self._forget_radio()
        self._code_awaits_start = changes.names_code(self.experiment)
        self.start(Task.RUN if self.experiment.simulated and not self._code_awaits_start else Task.STOP)
        if self._code_awaits_start:
            self.tell(f"{Path(name).name} names Python code. If you trust it, press Start to run it.")

    def _forget_radio(self) -> None:
        """Clear the previous radio's plots and gains, because unticking "auto" applies the gain shown."""
        self.state.limits = None
        self.dashboard.forget()
        self._show_settings()
        self.controls.show_automatic_gains(START_TX_DB, RadioSettings.rx_gain_db)
        self.controls.note_measured_ebn0(None)

    def switch_theme(self) -> None:
        self._theme = THEMES["light" if self._theme.name == "dark" else "dark"]
        apply_theme(self._theme)
        if self.dashboard.made_for:
            self.dashboard.fit(*self.dashboard.made_for._replace(theme=self._theme))
        self._redraw()

    def save_picture(self, path: Path) -> None:
        self._redraw()
        buffer = QBuffer()
        self.grab().save(buffer, "PNG")
        write_atomically(path, buffer.data().data())

    def _acknowledge(self) -> None:
        self._notices.acknowledge(self.state.unsilenced)
        self._show_status()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        self._timer.stop()
        self.hide()
        self.client.close()

    def _tick(self) -> None:
        state = self.client.poll()
        if state is None:
            return
        if state.number != self._order:  # of an earlier order, so only the transmitter's status is valid
            self.state.transmitting, self.state.unsilenced = state.transmitting, state.unsilenced
        else:
            self._update_state(state)
        self._show_status()

    def _update_state(self, state: State) -> None:
        before, self.state = self.state, state
        if state.limits is None:  # they hold until the radio changes
            state.limits = before.limits
        elif state.limits != before.limits:
            self.controls.show_limits(state.limits, self.experiment.tx_ceiling)
        # An empty notice clears the worker's previous notice, but not one of the window's own.
        shows_workers_notice = self._notices.notice == before.notice
        if state.notice != before.notice and (state.notice or shows_workers_notice):
            self.tell(state.notice)
        if state.picture:
            self._draw(state.picture)
        if state.done and not before.done:
            self._conclude(state)

    def _draw(self, picture: Picture) -> None:
        result, new_run = picture.result, picture.run != self._run
        modulation, scheme = result.settings["modulation"], result.settings["scheme"]
        self.dashboard.fit(self._theme, list(result.detectors), result.n_rx, modulation, scheme)
        if new_run:
            self._run = picture.run
            self.logbook.new_run()
            self.dashboard.constellations.forget()
        self.controls.show_automatic_gains(result.tx_gain_db, result.rx_gain_db)
        live_link = self.task is Task.RUN and not self.recording and self.experiment.role == "both"
        if live_link and result.tx_gain_db is not None:
            self._power.link_gain_db = result.tx_gain_db
        self.logbook.add(result)
        if result.ebn0_db is not None:
            self.controls.note_measured_ebn0(result.ebn0_db)
        self.logbook.theory = picture.theory
        if new_run and result.choices and not self.recording:
            self._keep_choices(result.choices)
        if new_run and (self.recording or result.choices):
            self._show_settings()
        overdue = time.monotonic() > self._drawn_at + _FULL_REDRAW_AFTER_S
        self.dashboard.draw(picture, self.logbook, everything=new_run or overdue)
        self._picture = picture
        self._drawn_at = time.monotonic()
        self.drawn += 1

    def _keep_choices(self, choices: dict[str, Any]) -> None:
        """Replace "auto" by the measured choices, so that the next change does not measure them again."""
        chosen = {name: value for name, value in choices.items() if getattr(self.experiment, name) == "auto"}
        self.experiment = self.experiment.replace(**chosen)

    def _redraw(self) -> None:
        self.dashboard.show_logbook(self.logbook)
        if self._picture:
            self.dashboard.draw(self._picture, self.logbook, everything=True, new_symbols=False)

    def _conclude(self, state: State) -> None:
        """Handle the end of the worker's task."""
        task = self.task
        self.task = Task.STOP
        self.error = state.error or self.error
        self._notices.caption = ""
        self.logbook.reference = state.reference or self.logbook.reference
        if self.experiment.record and task is not Task.STOP:
            self.experiment, self._recorded = self.experiment.replace(record=None), None
        if task is Task.CALIBRATE and not state.error:
            self.experiment = self.experiment.replace(calibration=self._calibration_path)
            self.logbook.clear_curve()
        self._redraw()
        self._show_settings()
        if state.survey:
            self._show_survey(state.survey)
        if state.phase is Phase.CRASHED and task is not Task.SILENCE:
            self.start(Task.SILENCE)
        elif task.interrupts and self._was_running and not state.error:
            self.start()

    def _show_settings(self) -> None:
        shown, actions = self.experiment, self.commands.by_name
        played = self.recording and self.logbook.latest
        in_force = changes.of_recording(played.settings) if played else shown
        self.controls.show_settings(in_force, self.state.limits, self.recording)
        actions["Start"].setText("\u25b6 Start" if self.task is Task.STOP else "\u25a0 Stop")
        actions["Picture"].setChecked(self.image is not None)
        actions["Record"].setChecked(bool(shown.record))
        actions["Survey"].setEnabled(not self.recording)
        for name in ("Sweep", "Calibrate", "Picture"):
            actions[name].setEnabled(not self.recording and shown.role == "both")
        # A replay scores against the test payload.
        actions["Record"].setEnabled(not self.recording and self.image is None and shown.role != "transmit")
        self._show_status()

    def _show_status(self) -> None:
        state, result, experiment = self.state, self.logbook.latest, self.experiment
        unsilenced = self._notices.unacknowledged(state, experiment)
        self.acknowledge.setVisible(bool(unsilenced))
        self.lamp.show_state(state.transmitting or bool(unsilenced), experiment.simulated and not unsilenced)
        self.phase.show_phase(state.phase, self.task, state.progress)
        self.status.show_link(source_text(experiment, self.recording), result)
        self.budget.show_budget(result.budget if result else {})
        error = unmuted_text(unsilenced) + self.error
        warning = self._notices.warning(state.phase, result)
        self.advice.show_worst(error, warning, self._notices.information(state.phase))
        self._offer_remedies(error or warning)

    def _offer_remedies(self, advice: str) -> None:
        actions = self.commands.by_name
        named = [] if self.recording else remedies(advice, self.experiment)
        possible = [remedy for remedy in named if remedy.changes or actions[remedy.label].isEnabled()]
        self.remedies.offer(possible, start=bool(self.state.error))

    def _apply(self, remedy: Remedy, start: bool) -> None:
        if remedy.changes:
            self.attempt(lambda: self.change(remedy.changes, start))
        else:
            self.commands.by_name[remedy.label].trigger()
