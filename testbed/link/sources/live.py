"""Snapshots from a radio, with fresh frames on the air as the run goes on."""

import itertools
import time
from collections.abc import Iterator
from contextlib import suppress
from threading import Event

import numpy as np

from drivers.errors import InputError
from drivers.files.recording.writer import files_of
from drivers.files.storage import file_path
from drivers.guarded import GuardedRadio
from drivers.radio import N_TX, Capture, Origin
from testbed.bench.bench import Bench, Stopped, bandwidth_findings
from testbed.bench.calibrating import corrections_for
from testbed.bench.calibration_file import load_calibration
from testbed.bench.channel_file import file_report
from testbed.bench.gains import requested, set_up
from testbed.bench.simulation import USUAL_FRAMES_PER_DRAW, channel_name
from testbed.link.sources.source import MAX_SNAPSHOT_SAMPLES, Snapshot, Source
from testbed.modem.estimation import Estimation
from testbed.modem.modem import Modem
from testbed.results.history import history_files
from testbed.scoring.counting import frames_to_send
from testbed.settings.experiment import Experiment, require_one_value
from testbed.settings.experiment_file import check_outputs


def loop_frames(experiment: Experiment, modem: Modem) -> int:
    """Frames in the TX loop."""
    # A user's radio may draw a channel for each capture, as the simulated one does.
    cabled = channel_name(experiment) in ("cable", "splitter")
    may_redraw = experiment.origin is not Origin.BOARD and not cabled
    # On a constant channel, a longer loop has less overhead, but updates less often.
    usual = USUAL_FRAMES_PER_DRAW if may_redraw else 64
    default = min(usual, 2**19 // modem.frame_length, experiment.frames or usual)
    count = experiment.snapshot_frames or max(default, 1)
    if modem.snapshot_length(count) > MAX_SNAPSHOT_SAMPLES:
        raise InputError(
            f"A snapshot would have {modem.snapshot_length(count)} samples, and the limit is "
            f"{MAX_SNAPSHOT_SAMPLES}. Lower `snapshot_frames` or `payload`."
        )
    return count


def exported_frames(experiment: Experiment, modem: Modem) -> int:
    """Frames in the loop that `export` writes."""
    return loop_frames(experiment.replace(channel="cable", frames=None), modem)


def check_link(experiment: Experiment) -> None:
    """Reject invalid settings before the radio is opened."""
    require_one_value(experiment, "A link")
    if experiment.n_tx not in (2, experiment.frame_format.scheme.antennas):
        raise InputError(
            "A link has two transmitters, or one with `scheme='single'`. `n_tx` is for symbol-level sweeps."
        )
    if experiment.sampling == "importance" and experiment.fading != "rayleigh":
        raise InputError("On a link, importance sampling needs injected fading. Add `fading='rayleigh'`.")
    if experiment.history:
        check_outputs(history_files(file_path(experiment.history)), experiment)
    if experiment.record:
        check_outputs(files_of(file_path(experiment.record), len(experiment.uris)), experiment)


class LiveSource(Source):
    """A source on a bench. Creating it opens and configures the radio, and sets the levels."""

    def __init__(self, experiment: Experiment, bench: Bench, stop: Event, first_frame: int = 0) -> None:
        check_link(experiment)
        self.choices = {}
        self.experiment, self.origin = experiment, experiment.origin
        self.modem = Modem(experiment.frame_format)
        # This rejects an invalid number of pilots before anything is transmitted.
        Estimation(self.modem, experiment.sample_rate, experiment.given_estimator, experiment.pilots)
        self.frames = experiment.frames or 2**32
        self.loop_frames = loop_frames(experiment, self.modem)
        self._bench, self._stop, self._first_frame = bench, stop, first_frame
        self._earlier_reconnects = bench.reconnects
        self._began: float | None = None
        self._end_s = 0.0
        calibration = load_calibration(experiment.calibration) if experiment.calibration else None
        bench.open(experiment, self.modem)
        self.antennas = _antennas(experiment, [board.n_rx for board in bench.radio.boards])
        if self.origin is Origin.SIMULATION:
            report = file_report(experiment, sum(board.n_rx for board in bench.radio.boards), 2)
            self.findings, self.channel_file = report.findings, report.account
            if not first_frame:
                report.tell()
        self.boards, self.sender = bench.radio.boards, bench.radio.sender
        if calibration:
            self.corrections = corrections_for(
                calibration, self.boards, self.sender, requested(experiment), experiment
            )
            if self.corrections.precoder is not None:
                bench.hold_ebn0_despite(calibration.precoder_loss_db())
        bench.predistort_with(
            self.corrections.calibration.predistort if self.corrections.calibration else None
        )
        with suppress(Stopped):
            self._set_up()
        self.settings = bench.settings
        self.findings = [*self.findings, *bandwidth_findings(bench)]
        if calibration:  # now that the gains are known
            self.corrections = corrections_for(
                calibration, self.boards, self.sender, self.settings, experiment
            )

    def _set_up(self) -> None:
        set_up(self._bench, self.experiment, self.modem, self._waveform, self._stop)

    @property
    def reconnects(self) -> int:  # type: ignore[override]
        return self._bench.reconnects - self._earlier_reconnects

    def snapshots(self) -> Iterator[Snapshot]:
        count = self.loop_frames
        remaining = self.frames
        only_payload_changes = self.origin is Origin.BOARD and not (self.modem.frame.faded or self.content)
        # Loading a loop costs one capture's time, so a loop serves four snapshots if it can.
        reuse = 4 if only_payload_changes else 1
        for first in itertools.count(self._first_frame, count):
            loop = range(first, first + count)
            samples = self._waveform(loop)
            for _ in range(reuse):
                if remaining <= 0 or loop.stop > self.modem.most_frames or self._stop.is_set():
                    return
                try:
                    capture = self._bench.exchange(samples, self.modem.snapshot_length(count), self._stop)
                except Stopped:
                    return
                yield self._snapshot(self._select(capture), loop, loop[:remaining], self.settings.rx_gain_db)
                remaining -= count

    def _snapshot(self, capture: Capture, loop: range, wanted: range, rx_gain_db: float) -> Snapshot:
        """For a capture that has just ended. In a simulation, no time passes between snapshots."""
        self._began = self._began or time.monotonic()
        elapsed_s = 0.0 if self.origin is Origin.SIMULATION else time.monotonic() - self._began
        start_s = round(max(elapsed_s, self._end_s), 6)
        self._end_s = start_s + capture[0].shape[1] / self.settings.sample_rate_hz
        radio = self._bench.radio
        bad_samples = radio.bad_samples if isinstance(radio, GuardedRadio) else 0
        return Snapshot(capture, loop, wanted, start_s, bad_samples=bad_samples).at_gain(
            rx_gain_db, self.settings
        )

    def _waveform(self, numbers: range) -> np.ndarray:
        loop = frames_to_send(self.modem, numbers, self.corrections.precoder, self.content)
        return self.corrections.calibration.predistort(loop) if self.corrections.calibration else loop

    def _select(self, capture: Capture) -> Capture:
        """The samples of the antennas in use, as complex64, so that a replay gets the same values."""
        return tuple(
            np.ascontiguousarray(board[:n], np.complex64)
            for board, n in zip(capture, self.antennas, strict=True)
        )


def _antennas(experiment: Experiment, available: list[int]) -> tuple[int, ...]:
    if experiment.role == "transmit":
        return (N_TX,)
    wanted, boards = experiment.n_rx or sum(available), len(available)
    if experiment.virtual_rx:
        if boards > 1:
            raise InputError(
                "Virtual receivers are time slots on one receiving board. Name only one `radio`."
            )
        return (experiment.frame_format.paths,)
    if wanted == sum(available):
        return tuple(available)
    if (
        wanted < experiment.frame_format.scheme.symbols_per_vector
        or wanted % boards
        or wanted // boards > min(available)
    ):
        raise InputError(
            f"`n_rx` is {wanted}, but the radio has {' + '.join(map(str, available))} receivers. Leave it "
            "out to use them all, or add a board with another `radio`, or use `virtual_rx`."
        )
    return (wanted // boards,) * boards
