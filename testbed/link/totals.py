"""Writes a link's decoded snapshots into its record and its diagnosis, and reads its result from them."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from drivers.models.channels import ABSENT
from drivers.radio import Origin, clipped_share
from testbed.bench.simulation import redraws_channel
from testbed.diagnosis.budget import Budget
from testbed.diagnosis.diagnosis import Diagnosis
from testbed.diagnosis.strata import Key
from testbed.diagnosis.wording import Wording
from testbed.link import advice
from testbed.link.decoder import Observation, TimeSlots, make_estimation, wants_llrs
from testbed.link.sources.live import exported_frames
from testbed.link.sources.probing import rate_findings
from testbed.link.sources.source import Snapshot, Source
from testbed.link.sources.timeline import Timeline
from testbed.modem.modem import Reception
from testbed.modem.robust.receiver import Search
from testbed.results.link import Failure, LinkResult, Timing
from testbed.results.version import __version__
from testbed.scoring import quality
from testbed.scoring.channels import EstimateError, channel_rows, frame_means
from testbed.scoring.findings import FindingCode, first_of_each
from testbed.scoring.own_code import set_up_findings
from testbed.scoring.rates import error_rates, independent_channels, room_clusters
from testbed.scoring.record import HIT, Layout, Record
from testbed.scoring.statistics import ErrorRate
from testbed.settings.baseline import baseline_of


def diagnose(diagnosis: Diagnosis, observation: Observation) -> Key | None:
    """Add a snapshot as the robust receiver decoded it. Returns the stratum of the frames without a burst."""
    time_slots, searches = observation.robust, observation.robust_searches
    diagnosis.add_searches(searches, time_slots.reception if time_slots else None)
    if time_slots is None:
        return None
    return diagnosis.add_frames(observation.corrected, searches, time_slots.reception, time_slots.residual)


class Totals:
    """All that is known of one source so far.

    Attributes:
        snapshots: The number of snapshots in the record.
        counted: Marks the latest snapshot's scored frames that were new. Windows of a capture overlap.
        failure, error: Why the link ended early, if it did.
    """

    def __init__(self, source: Source) -> None:
        experiment = source.experiment
        self.source, self.record, self.diagnosis = source, Record(_layout_of(source)), Diagnosis(source)
        self.counted = np.zeros(0, bool)
        self.failure: Failure | None = None
        self.error: str | None = None
        self.of_own_code = list(
            set_up_findings(
                experiment.named_detectors, experiment.modulation, wants_llrs(source), experiment.iterations
            )
        )
        self._estimation = make_estimation(experiment, source.modem)
        self._budget = Budget(
            source.modem.frame,
            source.settings.sample_rate_hz,
            experiment.receiver == "robust",
            bool(self._estimation.plugin),
        )
        self._timeline = Timeline(
            source.modem.frame_length,
            exported_frames(experiment, source.modem),
            source.settings.sample_rate_hz,
        )
        self._waited_s: float | None = None
        self._strata: dict[Key | None, int] = {}
        self._searches: list[Search] = []
        self.snapshots = self._units = self._bad_samples = 0
        self._follows_movement = False
        self._rate_ratios: tuple[float, ...] = ()
        self._captured_s, self._rx_gain_db = 0.0, source.settings.rx_gain_db
        self._settings = experiment.to_dict()
        self._started = self._updated = time.monotonic()

    @property
    def detected(self) -> int:
        return self.record.count("detected")

    @property
    def missed(self) -> int:
        return self.record.count("missed")

    @property
    def frames_left(self) -> float:
        """Of those that the experiment asks for."""
        return (self.source.experiment.frames or math.inf) - self.detected - self.missed

    def add(self, observation: Observation) -> np.ndarray:
        """Write down the source's next snapshot, and return its rows."""
        snapshot, self._searches, self._updated = observation.snapshot, observation.searches, time.monotonic()
        if not snapshot.due:
            self.counted = np.zeros(0, bool)
            return self.record.rows[:0]
        self._rate_ratios = snapshot.rate_ratios or self._rate_ratios
        rows, measured_at, scored_at = self._place(observation)
        stratum = None if snapshot.silent else diagnose(self.diagnosis, observation)
        self.counted = scored_at >= 0
        if observation.robust:
            gain = 10 ** (self.source.settings.rx_gain_db / 10)
            channel = _measured_channels(self.record.layout, observation.robust, gain)
            channel["position"] = self.snapshots + (measured_at + 0.5) / max(len(rows), 1)
            rows["channel"][measured_at[measured_at >= 0]] = channel[measured_at >= 0]
        if self.counted.any():
            number = self._strata.setdefault(stratum, len(self._strata))
            columns = _scored_columns(self.record.layout, observation, number)
            for name, column in columns.items():
                rows[name][scored_at[self.counted]] = column[self.counted]
            seen, inputs = observation.seen, observation.inputs
            assert seen and inputs
            sums = np.column_stack([columns["evm"], columns["weight"]])[self.counted].sum(axis=0)
            self._budget.add(observation.corrected, seen.reception, seen.sent, sums, inputs.h_error)
            rows["nmse"][scored_at.max()] = self._estimate_error(observation)
        rows["snapshot"], rows["index"] = self.snapshots, self._units
        if self.record.layout.unit == "frame":
            rows["index"] += rows["detected"].cumsum() - rows["detected"]
            self._units += int(self.counted.sum())
        else:
            self._units += bool(self.counted.any())
        self.record.add(rows)
        self._bad_samples += snapshot.bad_samples
        self.of_own_code = first_of_each([*self.of_own_code, *observation.findings])
        self.snapshots, self._waited_s = self.snapshots + 1, snapshot.waited_s
        self._captured_s += snapshot.capture[0].shape[1] / self.source.settings.sample_rate_hz
        if snapshot.wanted and snapshot.rx_gain_db is not None:
            self._rx_gain_db = snapshot.rx_gain_db
        return rows

    def _place(self, observation: Observation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that were due, and the row of each frame of the robust and of the scored receiver.

        A frame that the previous window held has the row -1.
        """
        snapshot, layout = observation.snapshot, self.record.layout
        found = [slots.stacked for slots in (observation.robust, observation.time_slots) if slots]
        measured = len(found[0].numbers) if observation.robust else 0
        if snapshot.position is None:
            numbers = _numbers_on_air(snapshot, found[0] if found else None)
            places = np.concatenate([numbers[:0], *(own.numbers - numbers[0] for own in found)]) % len(
                numbers
            )
            if snapshot.wanted:
                self._timeline.take_loop(len(snapshot.loop), snapshot.padding)
            reached = places.max(initial=-1) + 1
            due = max(len(numbers) - snapshot.unsent, reached)
            numbers = np.r_[numbers[:due], np.full(snapshot.overdue, np.nan)]
            rows = _due_rows(layout, snapshot, numbers, snapshot.time_s)
            rows["time_s"][due:] = rows["time_s"][max(due - 1, 0) : due].max(initial=snapshot.time_s)
            outage = rows[max(due - snapshot.absent, reached) : due]
            outage["missed"], outage["silent"], outage["number"] = 0, 1, np.nan
            outage["silent_snapshots"][:1] = 1
        else:
            starts = np.concatenate([np.zeros(0), *(own.starts[:, 0] for own in found)])
            numbers = np.concatenate([np.zeros(0, int), *(own.numbers for own in found)])
            places, count, first = self._timeline.enter(
                snapshot.position, observation.corrected[0], starts, numbers, self.frames_left
            )
            start_s = snapshot.time_s + first / self.source.settings.sample_rate_hz
            rows = _due_rows(layout, snapshot, np.full(count, np.nan), start_s)
        return rows, places[:measured], places[measured:]

    def _estimate_error(self, observation: Observation) -> tuple[float, float]:
        """The powers of the estimate's error and of the channel, if they are due."""
        slots, seen = observation.time_slots, observation.seen
        assert slots and seen
        estimate = seen.reception.h[..., : self.source.modem.frame.scheme.antennas]
        self._follows_movement |= estimate.shape[2] > 1
        # The data-aided reference takes as long as the rest of the receiver. After 256 frames, which give the
        # NMSE within about 0.3 dB, it is computed for one snapshot in 32.
        due = self.detected < 256 or self.snapshots % 32 == 0
        if not due or self.source.experiment.given_estimator == "data-aided":
            return 0.0, 0.0
        best = self._estimation.data_aided(slots.stacked, seen.sent)
        found = EstimateError.of(estimate, best, observation.weights)
        return found.error, found.power

    def rates(self, record: Record | None = None) -> dict[str, ErrorRate]:
        """The error rates of the whole record, or of a part of it."""
        record = record or self.record
        return error_rates(record, room_clusters(record), baseline_of(self.source.experiment))

    def result(self, failure: Failure | None = None) -> LinkResult:
        """The results so far. If no frame was detected and there is no other failure, they say why."""
        source, record, measures = self.source, self.record, _measures(self.record)
        failure, error = failure or self.failure, self.error
        other_rate = rate_findings(self._rate_ratios, source.settings.sample_rate_hz)
        if failure is Failure.NO_FRAME or (failure is None and not self.detected):
            failure = Failure.NO_FRAME
            error = advice.why_no_frames(source, self._searches, measures["clipping"])
            if other_rate:
                error = f"No frame found. {other_rate[0].message}"
        gains_known = source.origin is not Origin.CAPTURE
        tx_gain_known = gains_known and source.experiment.role != "receive"
        disturbed = np.zeros(len(record.rows), bool)
        found = self.diagnosis.causes()
        if FindingCode.INTERFERENCE in found:
            jammed = [self._strata[key] for key in self.diagnosis.jammed & self._strata.keys()]
            disturbed = np.isin(record.rows["stratum"], [HIT, *jammed])
        frames_disturbed = int(record.rows["detected"][disturbed].sum())
        undisturbed = None
        if 0 < frames_disturbed < self.detected:
            undisturbed = self.rates(record.where(~disturbed & (record.rows["detected"] > 0)))
        ebn0_db = measures["ebn0_db"]
        result = LinkResult(
            **measures,
            n_rx=source.experiment.virtual_rx or sum(source.antennas),
            time_multiplexed=source.modem.frame.time_slots > 1,
            snr_db=None if ebn0_db is None else ebn0_db + source.experiment.snr_over_ebn0_db,
            budget=self._budget.parts(
                self.diagnosis.levels(), found, self.diagnosis.time_interfered, self.diagnosis.tone_is_left
            ),
            tx_gain_db=source.settings.tx_gain_db if tx_gain_known else None,
            rx_gain_db=self._rx_gain_db if gains_known else None,
            path_loss_db=advice.path_loss_db(source, record),
            reconnects=source.reconnects,
            detectors=self.rates(),
            frames_disturbed=frames_disturbed,
            undisturbed=undisturbed,
            findings=[],
            error=error,
            error_code=failure,
            timing=self._timing(),
            settings=self._settings,
            choices=source.choices,
            recording=source.recording,
            channel_file=source.channel_file,
            version=__version__,
        )
        causes = list(
            Wording(self.diagnosis, own_radio=gains_known).findings(frames_disturbed, self.detected)
        )
        findings = [
            *source.findings,
            *other_rate,
            *advice.bad_samples(self._bad_samples),
            *advice.silence(record),
            *advice.ended_early(self._waited_s, self.detected + self.missed),
            *source.corrections.findings,
            *self.of_own_code,
            *advice.link_findings(source, record, result, causes),
            *advice.missed_frames(result.detectors, self.detected, self.missed),
            *advice.estimator_findings(source.experiment, self._estimation, causes, self._follows_movement),
            *advice.few_channels(source.experiment, record, result.independent_channels or 0),
            *self._timeline.findings(self.detected + self.missed),
        ]
        return replace(result, findings=findings)

    def _timing(self) -> Timing:
        layout, seconds = self.record.layout, self._updated - self._started
        share = min(self._captured_s / seconds, 1.0) if seconds else 0.0
        each_ns = 1e9 * self.record.sums["seconds"] / max(self.detected * layout.vectors, 1)
        return Timing(
            seconds=seconds,
            air_time_share=None if self.source.recording else share,
            detector_ns_per_vector=dict(zip(layout.detectors, each_ns.tolist(), strict=True)),
        )


def _measures(record: Record) -> dict[str, Any]:
    """The fields of `LinkResult` that the record alone decides, other than the error rates."""
    sums, channel, frame = record.sums, record.sums["channel"], record.layout.frame
    measures = {
        "frames_detected": record.count("detected"),
        "frames_missed": record.count("missed"),
        "frames_silent": record.count("silent"),
        "evm_db": quality.ratio_db(sums["evm"]),
        "nmse_db": quality.ratio_db(sums["nmse"]),
        "clipping": float(sums["clipping"][0] / max(sums["clipping"][1], 1)),
        "independent_channels": independent_channels(record),
    }
    if not channel["frames"]:
        unknown = {"ebn0_db": None, "condition_number": None, "cabled": False}
        return measures | unknown | dict.fromkeys(("cfo_hz", "dead_tx", "dead_rx"), ())
    snr = quality.over_noise(quality.path_powers(channel, frame), channel)
    dead_tx, dead_rx = quality.dead_antennas(channel, frame)
    return measures | {
        "ebn0_db": quality.ebn0_db(snr, frame),
        "condition_number": quality.condition_number(channel, frame),
        "cabled": quality.live_crosstalk(snr) < ABSENT,
        "cfo_hz": tuple(
            (channel["cfo_hz"][np.cumsum(record.layout.antennas) - 1] / channel["frames"]).tolist()
        ),
        "dead_tx": dead_tx,
        "dead_rx": dead_rx,
    }


def _layout_of(source: Source) -> Layout:
    modem, frame = source.modem, source.modem.frame
    return Layout(
        frame=frame,
        detectors=source.experiment.detectors,
        antennas=source.antennas,
        vectors=modem.n_vectors,
        bits=modem.n_symbols * frame.constellation.bits_per_symbol,
        frame_s=modem.frame_length / source.settings.sample_rate_hz,
        blocks=modem.bits.blocks if frame.code else 0,
        block_bits=modem.bits.k if frame.code else 0,
        soft=wants_llrs(source),
        unit="snapshot" if redraws_channel(source.experiment) else "frame",
    )


def _numbers_on_air(snapshot: Snapshot, reception: Reception | None) -> np.ndarray:
    """The numbers of the frames that were due, in the order of their arrival. A loop may begin anywhere."""
    numbers = np.array(snapshot.loop if snapshot.silent else snapshot.wanted)
    first = reception.numbers[reception.starts[:, 0].argmin()] - numbers[0] if reception else 0
    return np.roll(numbers, -first)


def _due_rows(layout: Layout, snapshot: Snapshot, numbers: np.ndarray, start_s: float) -> np.ndarray:
    """A row for each of these consecutive frames, as long as none is detected."""
    rows = np.zeros(len(numbers), layout.row)
    rows["time_s"] = start_s + layout.frame_s * np.arange(len(rows))
    rows["number"] = np.nan if snapshot.silent else numbers
    rows["rx_gain_db"] = np.nan if snapshot.rx_gain_db is None else snapshot.rx_gain_db
    rows["silent" if snapshot.silent else "missed"] = rows["weight"] = 1
    if snapshot.silent:
        rows["silent_snapshots"][0] = 1
    else:
        clipped = sum(clipped_share(board).sum() * board.shape[1] for board in snapshot.capture)
        rows["clipping"][:1] = clipped, sum(board.size for board in snapshot.capture)
    return rows


def _measured_channels(layout: Layout, robust: TimeSlots, gain: float) -> np.ndarray:
    """The `channel` column of the robust receiver's frames. `gain` is from the antennas to the samples."""
    channel = channel_rows(robust.reception, robust.stacked, layout.frame, layout.antennas, gain)
    channel["log_residual"] = np.log(frame_means(robust.residual.error.sum(axis=1), layout.frame) + 1e-300)
    return channel


def _scored_columns(layout: Layout, observation: Observation, stratum: int) -> dict[str, np.ndarray]:
    """The columns of the frames that the detectors got."""
    slots, robust = observation.seen, observation.robust
    assert slots
    weights, count = observation.weights, len(observation.weights)
    errors = np.zeros((count, len(layout.detectors) + 1, len(layout.sizes)))
    errors[:, -1, 0], lost_bits = observation.mmse_errors, np.zeros((count, len(layout.detectors)))
    for n, name in enumerate(layout.detectors):
        errors[:, n, 0] = observation.errors[name]
        if soft := observation.soft.get(name):
            lost_bits[:, n] = soft.lost
            if layout.blocks:
                errors[:, n, 1], errors[:, n, 2] = (
                    soft.errors.sum(axis=1),
                    np.count_nonzero(soft.errors, axis=1),
                )
    signal = slots.residual.signal.sum(axis=1)
    evm = np.column_stack([signal * observation.evm, signal])
    hit = robust.reception.numbers[robust.residual.hit > 0] // layout.frame.time_slots if robust else []
    faulty = errors[:, :-1, 0] > 0
    return {
        "number": slots.stacked.numbers,
        "stratum": np.where(np.isin(slots.stacked.numbers, hit), HIT, stratum),
        "detected": np.ones(count),
        "missed": np.zeros(count),
        "weight": weights,
        "errors": errors,
        "weighted": weights[:, None, None] * errors,
        "frame_errors": faulty,
        "weighted_frame_errors": weights[:, None] * faulty,
        "lost_bits": weights[:, None] * lost_bits,
        "seconds": np.tile(np.divide(list(observation.seconds.values()), count), (count, 1)),
        "evm": weights[:, None] * evm,
    }
