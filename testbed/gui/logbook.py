"""What the window has measured: the latest pictures, the recent BER over time, and curves against Eb/N0."""

import itertools
from collections import deque
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drivers.errors import InputError
from testbed.detection.constellations import modulation_text
from testbed.gui.worker.messages import Picture, State
from testbed.results.link import LinkResult
from testbed.results.palette import title
from testbed.results.points import SweepPoint, Trace, by_curve, trace
from testbed.results.sweep import SweepResult, readings, sweep_rows
from testbed.results.tables import further_columns, rate_columns
from testbed.scoring.paired import BITS
from testbed.settings.captions import channel_text, values_text
from testbed.settings.declarations import GROUPS, SETTINGS
from testbed.settings.experiment import Experiment

HISTORY_S = 60
#: The history has an entry for each step, and its BER is averaged over this many steps (2 s).
_STEP_S, _WINDOW_STEPS = 0.25, 8
#: Bounds the memory of a long session. A curve with more runs loses its shortest.
_MOST_RUNS = 400
_MOST_CURVES_OF_A_SWEEP = 6
_SYMBOL_LEVEL, _RECORDINGS = "symbol level", "recordings"
#: Points that differ only in these lie on one curve.
_ALONG_THE_CURVE = {"tx_gain", "rx_gain", "ebn0", "snr", "detectors", "tx_ceiling", "llr_rate"}
_ALONG_THE_CURVE |= {*GROUPS["Duration"], *GROUPS["Sweep"]} - {"n_tx", "coherence"}
#: The settings that tell curves apart.
_OF_A_CURVE = [name for name, own in SETTINGS.items() if own.decides_counts and name not in _ALONG_THE_CURVE]
#: How a label words a setting that was not given.
_UNSET = dict.fromkeys(_OF_A_CURVE, "default") | dict.fromkeys(("code", "interferer", "calibration"))


class Line(NamedTuple):
    """A curve before or after decoding, ready to draw. `theory` has rows of (Eb/N0 in dB, BER)."""

    label: str
    traces: dict[str, Trace]
    theory: dict[str, np.ndarray]
    gaps: str


@dataclass(eq=False)
class Curve:
    """All that was measured with one set of settings, at any level and with any detectors.

    `runs` has the results of links, by the numbers of their order and run. `key` holds the settings that
    were asked for, and `used` describes those that were used. A stored sweep has a `name` instead of a key.
    A curve that is `kept` stays until the user clears it, and one `of_the_scene` until the next scene.
    """

    key: object = None
    name: str = ""
    kept: bool = False
    of_the_scene: bool = False
    orders: set[int] = field(default_factory=set)
    used: dict[str, str] = field(default_factory=dict)
    runs: dict[tuple[int, int], LinkResult] = field(default_factory=dict)
    sweeps: list[SweepResult] = field(default_factory=list)
    theory: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def stays(self) -> bool:
        return self.kept or self.of_the_scene

    def take(self, state: State) -> None:
        """A sweep's result replaces the runs in which its points were seen growing."""
        if state.picture and (result := state.picture.result).ebn0_db is not None:
            self.runs[state.number, state.picture.run] = result
            self.theory = state.picture.theory or self.theory
            self.used = self.used or _described(result.settings, result.n_rx, result.recording)
        if state.sweep and state.sweep.points:
            self.runs = {key: run for key, run in self.runs.items() if key[0] != state.number}
            self.sweeps.append(state.sweep)
            self.used = self.used or _described(state.sweep.settings, state.sweep.n_rx, None)
        if len(self.runs) > _MOST_RUNS:
            del self.runs[min(self.runs, key=lambda key: self.runs[key].frames_detected)]

    def traces(self, kind: str = "") -> dict[str, Trace]:
        """For each detector and level, the longest measurement. The `kind` BITS is after decoding."""
        points = [point for sweep in self.sweeps for point in sweep.points]
        points += map(_as_point, self.runs.values())
        traces = {}
        for name in dict.fromkeys(name for point in points for name in point.detectors):
            own = sorted((p for p in points if name in p.detectors), key=lambda p: p.detectors[name].bits)
            longest = {_level(point): point for point in own}
            traces[name] = trace(list(longest.values()), name, kind)
        return traces

    def line(self, label: str, kind: str) -> Line:
        """The symbol-level curves and the gaps are those of the latest sweep, if there is one."""
        theory = {} if kind else dict(self.theory)
        if not self.sweeps:
            return Line(label, self.traces(kind), theory, "")
        sweep = self.sweeps[-1]
        for name in sweep.settings["detectors"] if sweep.reference else ():
            rows = [(ebn0_db, rate.ber) for ebn0_db, rate in trace(sweep.reference, name, kind) if rate.ber]
            theory[name] = np.array(rows).reshape(-1, 2)
        return Line(label, self.traces(kind), theory, _gaps_text(sweep, kind))


def _level(point: SweepPoint) -> object:
    """What was set for this point. Without a radio's gains, the Eb/N0 itself was."""
    return point.ebn0_db if point.tx_gain_db is None else (point.asked_db, point.tx_gain_db, point.rx_gain_db)


def _as_point(result: LinkResult) -> SweepPoint:
    return SweepPoint(
        result.ebn0_db,
        result.detectors,
        vectors=0,
        complete=True,
        asked_db=result.settings.get("snr", result.settings.get("ebn0")),
        tx_gain_db=result.tx_gain_db,
        rx_gain_db=result.rx_gain_db,
    )


def _described(settings: dict[str, Any], n_rx: int, source: str | None) -> dict[str, str]:
    """{setting: words for a label}. `source` replaces the radio. The worker chooses the snapshots' length."""
    values = _UNSET | settings | {"n_rx": n_rx}
    words = {name: values_text({name: values[name]}, settings.get("vary")) for name in _OF_A_CURVE}
    radio = " and ".join(settings.get("radio", ["sim"]))
    channel = channel_text(settings if source == _SYMBOL_LEVEL else settings | {"radio": radio})
    return words | {
        "radio": Path(source).name if source else radio,
        "channel": channel if radio == "sim" and source != _RECORDINGS else "",
        "snapshot_frames": "",
    }


def _gaps_text(sweep: SweepResult, kind: str) -> str:
    """The Eb/N0 at which each detector reaches the target BER, and its gap to the baseline."""
    parts = []
    for reading in readings(sweep):
        mine = reading.varied.items() <= sweep.points[0].varied.items()
        if mine and reading.rate == ("coded_ber" if kind else "ber"):
            needed = "not crossed" if reading.at.ebn0_db is None else f"{reading.at.ebn0_db:.1f} dB"
            gap_db = reading.at.gap_to_baseline_db
            parts.append(f"{title(reading.detector)} {needed}" + (f" ({gap_db:+z.1f} dB)" if gap_db else ""))
    unfinished = "" if sweep.complete else "Unfinished. "
    return f"{unfinished}BER {sweep.target_ber:g}: {', '.join(parts)}" if parts else unfinished


def _link_rows(result: LinkResult) -> list[dict[str, object]]:
    measured = ("frames_detected", "frames_missed", "tx_gain_db", "rx_gain_db", "n_rx", "frames_disturbed")
    return [
        {"ebn0_db": result.ebn0_db}
        | rate_columns(name, rate)
        | {key: getattr(result, key) for key in (*measured, "version")}
        | {"findings": " ".join(finding.code for finding in result.findings)}
        | further_columns(rate)
        for name, rate in result.detectors.items()
    ]


def _settings_columns(settings: dict[str, Any]) -> dict[str, object]:
    """The settings that are needed to report a result."""
    of_the_signal = ("scheme", "code", "waveform", "fading", "frequency", "seed")
    of_the_receiver = ("receiver", "estimator", "iterations")
    columns = {name: settings.get(name) for name in (*of_the_signal, *of_the_receiver)}
    return columns | {"modulation": modulation_text(settings["modulation"])}


class Logbook:
    """`pictures` are the latest of the run on the screen, and `current` is the curve that it adds to."""

    def __init__(self) -> None:
        self.pictures: deque[Picture] = deque(maxlen=8)
        self.current = Curve()
        self.curves = [self.current]
        self._counts: deque[LinkResult] = deque(maxlen=int(HISTORY_S / _STEP_S) + _WINDOW_STEPS)
        #: The order whose pictures belong on the screen.
        self._order = -1

    @property
    def picture(self) -> Picture | None:
        return self.pictures[-1] if self.pictures else None

    @property
    def latest(self) -> LinkResult | None:
        return self.pictures[-1].result if self.pictures else None

    def begin(self, experiment: Experiment, recording: str | None, order: int = -1) -> None:
        """Clear the screen for new settings, and remove the other settings' curves that do not stay."""
        self._order = order
        self._new_run()
        key = experiment.model_dump(include={*_OF_A_CURVE}), recording
        self.current = next((curve for curve in self.curves if curve.key == key), None) or Curve(key)
        self.current.orders.add(order)
        others = [curve for curve in self.curves if curve.stays and curve is not self.current]
        self.curves = [*others, self.current]

    def _new_run(self) -> None:
        self.pictures.clear()
        self._counts.clear()

    def clear_curve(self) -> None:
        """Later pictures of the running order are on no curve, so a new order must follow."""
        if not self.current.stays:
            self.current = self.curves[-1] = Curve()

    def close_curves(self) -> None:
        """Later runs are on new curves, even with the same settings. Kept curves stay."""
        for curve in self.curves:
            curve.key = None

    def clear_kept(self) -> None:
        self.curves, self.current.kept, self.current.of_the_scene = [self.current], False, False

    def take(self, state: State) -> None:
        """The last state of an earlier order still adds to that order's curve."""
        for curve in self.curves:
            if state.number in curve.orders:
                curve.take(state)
        if state.number != self._order or not state.picture:
            return
        if self.picture and self.picture.run != state.picture.run:
            self._new_run()
        self.pictures.append(state.picture)
        result = state.picture.result
        if not self._counts or result.timing.seconds >= self._counts[-1].timing.seconds + _STEP_S:
            self._counts.append(result)

    def add_stored(self, sweep: SweepResult, name: str) -> None:
        """Keep each curve of a stored sweep."""
        curves, references = by_curve(sweep.points), by_curve(sweep.reference)
        if len(curves) > _MOST_CURVES_OF_A_SWEEP:
            raise InputError(f"{name} has {len(curves)} curves, too many to show. Use 'mimo-testbed plot'.")
        source = None
        if not sweep.through_a_radio:
            source = _RECORDINGS if sweep.of_frames else _SYMBOL_LEVEL
        for label, points in curves.items():
            own = replace(sweep, points=tuple(points), reference=tuple(references.get(label, ())))
            settings = {
                key: value for key, value in (sweep.settings | points[0].varied).items() if value is not None
            }
            used = _described(settings, points[0].n_rx or sweep.n_rx, source)
            self.curves.insert(-1, Curve(name=name, kept=True, used=used, sweeps=[own]))

    def labels(self) -> dict[Curve, str]:
        """The curves that have points, each with the settings in which it differs from the others."""
        curves = [curve for curve in self.curves if curve.used]
        differing = [name for name in _OF_A_CURVE if len({curve.used[name] for curve in curves}) > 1]
        return {
            curve: ", ".join(filter(None, [curve.name, *(curve.used[name] for name in differing)]))
            for curve in curves
        }

    def lines(self) -> list[Line]:
        lines = []
        for curve, label in self.labels().items():
            decoded = curve.line(f"{label}, decoded".removeprefix(", "), BITS)
            if any(decoded.traces.values()):
                lines += [curve.line(f"{label}, before decoding".removeprefix(", "), ""), decoded]
            else:
                lines.append(curve.line(label, ""))
        return lines

    def history(self, name: str) -> list[tuple[float, float]]:
        """(seconds, BER over the two seconds before). NaN where there was no error, or no frame."""
        counts = [(result.timing.seconds, result.detectors[name]) for result in self._counts]
        points = []
        for index, (seconds, rate) in enumerate(counts[1:], 1):
            before = counts[max(index - _WINDOW_STEPS, 0)][1]
            # From the BER and not the raw count, so that the weights of importance sampling apply.
            errors = (rate.ber or 0) * rate.bits - (before.ber or 0) * before.bits
            if rate.bit_errors > before.bit_errors and errors > 0:
                points.append((seconds, errors / (rate.bits - before.bits)))
            else:
                points.append((seconds, float("nan")))
        return points

    def disturbed(self) -> list[tuple[float, float, float]]:
        """(from, to, share of the frames) for each step of the history in which frames were disturbed."""
        steps = []
        for old, new in itertools.pairwise(self._counts):
            disturbed = new.frames_disturbed - old.frames_disturbed
            detected = max(new.frames_detected - old.frames_detected, 1)
            if disturbed > 0:
                steps.append((old.timing.seconds, new.timing.seconds, min(disturbed / detected, 1)))
        return steps

    def rows(self) -> list[dict[str, object]]:
        """A CSV row for each measurement and detector. A sweep's rows have the columns of its sweep.csv."""
        rows = []
        for curve, label in self.labels().items():
            parts = [(sweep_rows(sweep), sweep.settings | sweep.points[0].varied) for sweep in curve.sweeps]
            parts += [(_link_rows(run), run.settings) for run in curve.runs.values()]
            for own, settings in parts:
                described = {"curve": label, "channel": curve.used["channel"], "radio": curve.used["radio"]}
                rows += [row | _settings_columns(settings) | described for row in own]
        return rows
