"""The one state from which the window is drawn, and all that changes it. This module loads no Qt."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import InputError
from drivers.radio import Limits
from testbed.bench.survey import Survey
from testbed.doctor.checks import Check
from testbed.gui import changes, scenes
from testbed.gui.logbook import Logbook
from testbed.gui.scenes import Scene
from testbed.gui.wording import side_effects
from testbed.gui.worker.client import Client
from testbed.gui.worker.messages import Phase, State, Task
from testbed.results.link import LinkResult
from testbed.settings.experiment import Experiment
from testbed.settings.experiment_file import load_experiment
from testbed.sweep.store import load_sweep

_SWEEP_RANGE = "0:21:3"
#: The code that a transmitted picture gets if the link has none.
_PICTURE_CODE = "ldpc-1944-3/4"
#: Long enough to read two lines.
_NOTICE_S = 12
#: In these phases the worker's notice explains the wait, so the notice does not expire.
_EXPLAINED_PHASES = (Phase.STARTING, Phase.COMPILING, Phase.RECONNECTING, Phase.TRANSMITTING)
#: A link that was running resumes after these.
_INTERRUPTIONS = (Task.SWEEP, Task.CALIBRATE, Task.SURVEY, Task.DOCTOR)
_OF_THE_DOCTOR = ("tx_radio", "frequency", "sample_rate", "tx_gain", "rx_gain", "tx_ceiling")


class Session:
    """Sends the user's changes to the worker, and takes in the worker's states.

    Attributes:
        experiment: The settings that the user asked for. `shown` has those that are in force.
        recording: The path of a recording that is played instead of a radio.
        image: The picture that is being sent, if any.
        task, state: The latest order's task, which becomes STOP when it ends, and its latest state.
        scene: The scene that is running, until a setting changes.
        limits, measured: The radio's ranges, and its latest result with any settings.
        report: The outcome of the latest survey or doctor.
        code_awaits_start: Whether the experiment is from a file that names code, and has not been started.
        drawn: The number of pictures so far.
    """

    def __init__(self, experiment: Experiment, recording: str | None) -> None:
        super().__init__()
        self.client, self.logbook, self.state = Client(), Logbook(), State()
        self.experiment = experiment if recording else changes.opening(experiment)
        self.recording, self.task, self.error, self.drawn = recording, Task.STOP, "", 0
        self.image: np.ndarray | None = None
        self.scene: Scene | None = None
        self.report: Survey | list[Check] | None = None
        self.code_awaits_start = self._coded_for_picture = False
        self._power = changes.Power()
        #: What follows the current task if that ends well.
        self._then: Callable[[], None] | None = None
        #: The path to which the worker is recording, if any.
        self._recorded: str | None = None
        #: The boards that could not be muted, and that the user says are off.
        self._acknowledged: frozenset[str] = frozenset()
        self._notice, self._told_at, self._worker_told_at = "", 0.0, 0.0
        self.limits: Limits | None = None
        self.measured: LinkResult | None = None
        #: The settings of the recording that is played.
        self._played: Experiment | None = None

    def confirm(self, heading: str, question: str) -> bool:
        """Ask the user. Without a window, the answer is no."""
        return False

    @property
    def shown(self) -> Experiment:
        """The settings in force: a recording's own, those of a sweep's present point, or the experiment."""
        if self.task is not Task.SWEEP:
            return self._played or self.experiment
        latest = self.logbook.latest
        tx_gain = self.experiment.tx_gain if self.experiment.simulated else "auto"
        return self.experiment.replace(ebn0=latest.settings["ebn0"] if latest else None, tx_gain=tx_gain)

    @property
    def sweep_range(self) -> str:
        """The Eb/N0 of a sweep, unless the user types a range. An experiment file may have its own."""
        levels = self.experiment.ebn0
        return ", ".join(f"{db:g}" for db in levels) if isinstance(levels, tuple) else _SWEEP_RANGE

    @property
    def unsilenced(self) -> frozenset[str]:
        """The boards that may still transmit."""
        return self.state.unsilenced - self._acknowledged

    @property
    def information(self) -> str:
        """The scene's caption, and the notices that have not expired."""
        recent = time.monotonic() - _NOTICE_S
        parts = [
            self.scene and self.scene.hint,
            self._told_at > recent and self._notice,
            self.state.phase is Phase.COMPILING and "Compiling for this processor. The result is cached.",
            (self._worker_told_at > recent or self.state.phase in _EXPLAINED_PHASES) and self.state.notice,
        ]
        return " ".join(part for part in parts if part)

    @property
    def warning(self) -> str:
        phase, result = self.state.phase, self.logbook.latest
        if phase is Phase.RECONNECTING:
            return self.state.notice
        if result is None:
            return ""
        why_no_frame = result.error if phase is Phase.SEARCHING else None
        return " ".join(filter(None, [*result.warnings, why_no_frame]))

    def attempt(self, action: Callable[[], object]) -> None:
        """Do what the user asked for, or say why it cannot be done. Earlier notices no longer hold."""
        self.error = self._notice = ""
        try:
            action()
        except (InputError, OSError) as error:
            self.error = str(error)

    def tell(self, text: str) -> None:
        """Add a notice to those of the same action."""
        earlier = self._notice if self._told_at > time.monotonic() - _NOTICE_S else ""
        self._notice, self._told_at = f"{earlier} {text}".strip(), time.monotonic()

    def acknowledge(self) -> None:
        self._acknowledged = self.state.unsilenced

    def start(
        self, task: Task = Task.RUN, settings: Experiment | None = None, path: str | None = None
    ) -> None:
        """Order a task from the worker, which ends the previous task and any recording."""
        if self._recorded:
            self.tell(f"The recording {self._recorded} has ended: it holds one run with one set of settings.")
        if self.experiment.record and (self._recorded == self.experiment.record or task is not Task.RUN):
            self.experiment = self.experiment.replace(record=None, overwrite=False)
        self._recorded = self.experiment.record
        self._then = self.start if task in _INTERRUPTIONS and self.task is Task.RUN else None
        self.task, self.scene = task, None
        number = self.client.order(task, settings or self.experiment, path or self.recording, self.image)
        phase = Phase.STOPPED if task is Task.STOP else Phase.STARTING
        self.state = State(number, phase, self.state.transmitting, self.state.unsilenced)
        if task not in (Task.STOP, Task.SILENCE):
            self.code_awaits_start = False
            self.logbook.begin(self.experiment, self.recording, number)

    def stop(self) -> None:
        self.start(Task.STOP)

    def toggle(self) -> None:
        self.start(Task.RUN if self.task is Task.STOP else Task.STOP)

    def change(self, values: dict[str, Any], start: bool = False) -> None:
        before = self.experiment
        self.experiment = self._power.after_change(before, changes.changed(before, values), values)
        self._played = self._played and self._played.replace(**values)
        self._coded_for_picture &= "code" not in values
        self.tell(side_effects(before, self.experiment, values))
        if self.experiment.role != "both":
            self._set_picture(None)
        if start or self.task is not Task.STOP or self.recording:
            self.start()
        else:
            self.logbook.begin(self.experiment, None)
            self.state.notice = ""

    def reset(self) -> None:
        self.logbook.clear_curve()
        self.change({})

    def keep(self) -> None:
        if not self.logbook.current.used:
            raise InputError("There is no curve to keep yet. Start the link, or press Sweep.")
        for curve in self.logbook.curves:
            curve.kept = True
        self.tell("The curve is kept. Change a setting, and the next curve is drawn beside it.")

    def sweep(self, steps: object = None, **settings: Any) -> None:
        """`steps` are the values of Eb/N0, as `ebn0` takes them. Ask before they exceed the power set."""
        levels = np.ravel(Experiment.read({"ebn0": steps or self.sweep_range}).ebn0 or 0).tolist()
        swept = changes.for_a_sweep(self.experiment, ebn0=tuple(levels), **settings)
        top = swept.replace(ebn0=max(levels))
        if swept.simulated or not self._may_rise(top) or self._confirm_steering("sweep", top):
            self.start(Task.SWEEP, swept)
            self.logbook.current.kept = True

    def _may_rise(self, after: Experiment) -> bool:
        latest = self.logbook.latest
        return scenes.may_rise(self.experiment, after, latest.ebn0_db if latest else None)

    def _confirm_steering(self, what: str, after: Experiment) -> bool:
        question = (
            f"This {what} transmits on the connected radio, and adjusts its TX gain to reach an Eb/N0 of "
            f"{after.ebn0:g} dB. The gain may rise to {after.tx_ceiling:g} dB. Transmit?"
        )
        return self.confirm(what.capitalize(), question)

    def survey(self) -> None:
        self.start(Task.SURVEY)

    def doctor(self) -> None:
        """The checks of the command `doctor` on this radio, without a scan."""
        given = {name: value for name, value in self.experiment.given().items() if name in _OF_THE_DOCTOR}
        link = Experiment.read(given | {"radio": self.experiment.uris})
        most_db = link.tx_gain if isinstance(link.tx_gain, float) else link.tx_ceiling
        question = f"The checks transmit for a moment, with a TX gain of up to {most_db:g} dB. Transmit?"
        if link.simulated or self.confirm("Doctor", question):
            self.start(Task.DOCTOR, link)

    def calibrate(self, path: str) -> None:
        self.start(Task.CALIBRATE, path=path)
        self._then = partial(self._apply_calibration, path, resume=self._then is not None)

    def _apply_calibration(self, path: str, resume: bool) -> None:
        self.logbook.close_curves()  # the file may have replaced an earlier calibration
        self.change({"calibration": path}, resume)

    def send_picture(self, image: np.ndarray | None) -> None:
        """Send a picture, or with None the test payload."""
        self._set_picture(image)
        self.change({}, start=image is not None)

    def _set_picture(self, image: np.ndarray | None) -> None:
        """A link without a code has one for as long as it sends a picture, to show the code's effect."""
        self.image = image
        if image is not None and not self.experiment.code:
            self.experiment, self._coded_for_picture = self.experiment.replace(code=_PICTURE_CODE), True
            self.tell(f"The code {_PICTURE_CODE} is on while the picture is sent.")
        elif image is None and self._coded_for_picture:
            self.experiment, self._coded_for_picture = self.experiment.replace(code=None), False
            self.tell("The code is off again.")

    def show_scene(self, scene: Scene) -> None:
        connected = not (self.experiment.simulated or self.recording or self.code_awaits_start)
        on_board = scenes.on_the_same_radio(self.experiment, scene) if connected else None
        if connected and not self._may_show(on_board):
            return
        self.experiment = on_board or scenes.on_the_simulated_radio(self.experiment, scene)
        self.recording, self._coded_for_picture = None, False
        if not on_board:
            self._forget_radio()
        self.play(scene)

    def _may_show(self, on_board: Experiment | None) -> bool:
        """Ask before a scene leaves the board, starts its transmitter or may raise its power."""
        if on_board is None:
            question = "This scene cannot run on the connected radio. Disconnect, and use the simulated one?"
            return self.confirm("Scenes", question)
        needs_no_more = self.task is Task.RUN and not self._may_rise(on_board)
        return needs_no_more or self._confirm_steering("scene", on_board)

    def play(self, scene: Scene) -> None:
        """Run a scene whose settings are in `experiment`."""
        if not scenes.describes(scene, self.experiment):
            scene = scene._replace(hint="")
        for curve in self.logbook.curves:
            curve.of_the_scene = False
        self._set_picture(scenes.colour_bars() if scene.picture else None)
        sides = [self.experiment.replace(**scene.against), self.experiment] if scene.against else []
        self._play_on(scene, sides)

    def _play_on(self, scene: Scene, sides: Sequence[Experiment]) -> None:
        """Sweep each of the `sides` up to its Eb/N0, and then run the last."""
        if sides:
            self.experiment = sides[0]
            levels = np.add(self.experiment.ebn0 or 0, [-12, -9, -6, -3, 0]).tolist()
            self.start(Task.SWEEP, changes.for_a_sweep(self.experiment, ebn0=levels, frames=360))
            self.logbook.current.of_the_scene = True
            self._then = partial(self._play_on, scene, sides[1:])
        else:
            self.start()
        self.scene = scene

    def connect(self, uris: str) -> None:
        before, after = self.experiment, changes.connected(self.experiment, uris)
        if after.uris != before.uris:
            after = self._power.on_another_radio(before, after)
        self.tell(side_effects(self.shown, after, ["radio"]))
        self.experiment, self.recording = after, None
        self._forget_radio()
        self.start()

    def open_file(self, name: str) -> None:
        """A stored sweep, an experiment file or a recording."""
        path = Path(name)
        if path.suffix.lower() == ".json":
            sweep = load_sweep(path)
            self.logbook.add_stored(sweep, path.resolve().parent.name)
            self.tell(" ".join(sweep.warnings))
        elif path.suffix.lower() == ".toml":
            self._open_experiment(path)
        else:
            if self.code_awaits_start:
                self.experiment = changes.without_code(self.experiment)
            self._set_picture(None)
            replaying = self.experiment.replace(record=None, calibration=None)
            self.tell(side_effects(self.experiment, replaying, ()))
            self.recording, self.experiment = name, replaying
            self._forget_radio()
            self.start()

    def _open_experiment(self, path: Path) -> None:
        """A file may name a board, a gain or code, so nothing is sent or imported until the user starts."""
        self.experiment = changes.opening(load_experiment(path))
        self.recording, self.image, self._coded_for_picture = None, None, False
        self._power.forget()
        self._forget_radio()
        self.code_awaits_start = changes.names_code(self.experiment)
        if self.experiment.simulated and not self.code_awaits_start:
            self.start()
            return
        self.stop()
        self.logbook.begin(self.experiment, None)
        if self.code_awaits_start:
            self.tell(f"{path.name} names Python code. If you trust it, press Start to run it.")

    def _forget_radio(self) -> None:
        """The previous radio's gains must go, because unticking "auto" applies the gain that is shown."""
        self.limits = self.measured = self._played = None

    def poll(self) -> State | None:
        """Take in the worker's next state, if there is one, and return it."""
        state = self.client.poll()
        if state is None:
            return None
        self.logbook.take(state)
        self.state.transmitting, self.state.unsilenced = state.transmitting, state.unsilenced
        # A board that transmits again loses its acknowledgement.
        self._acknowledged &= state.unsilenced - set(self.experiment.uris if state.transmitting else ())
        if state.number == self.state.number:
            if state.notice != self.state.notice:
                self._worker_told_at = time.monotonic()
            self.state, self.limits = state, state.limits or self.limits
            if state.picture:
                self._note(state.picture.result)
            if state.done:
                self._conclude(state)
        return state

    def _note(self, result: LinkResult) -> None:
        self.measured = result
        self.drawn += 1
        if self.recording:
            if len(self.logbook.pictures) == 1:
                self._played = changes.of_recording(result.settings)
        elif self.task is Task.RUN:
            if self.experiment.role == "both" and result.tx_gain_db is not None:
                self._power.link_gain_db = result.tx_gain_db
            # The measured choices replace "auto", so that the next change does not measure them again.
            names = [name for name in result.choices if getattr(self.experiment, name) == "auto"]
            if names:
                self.experiment = self.experiment.replace(**{name: result.choices[name] for name in names})

    def _conclude(self, state: State) -> None:
        """Handle the end of the worker's task."""
        task, then = self.task, self._then
        self.task, self.scene, self._then = Task.STOP, None, None
        self.error, self.report = state.error or self.error, state.report or self.report
        if self._recorded:
            self.experiment, self._recorded = self.experiment.replace(record=None, overwrite=False), None
        if state.sweep and state.sweep.points and "out" in state.sweep.settings:
            self.tell(f"The sweep and its figures are in {state.sweep.settings['out']}.")
        if state.phase is Phase.CRASHED and task is not Task.SILENCE:
            self.start(Task.SILENCE)
        elif then and not state.error:
            if task is Task.CALIBRATE:
                self.tell(state.notice)
            then()
