"""The window's history of results: the recent BER over time, and the points of BER against Eb/N0."""

import itertools
from collections import deque

import numpy as np

from testbed.detection.constellations import modulation_text
from testbed.results.link import LinkResult
from testbed.results.points import SweepPoint, Trace
from testbed.results.tables import further_columns, rate_columns
from testbed.settings.experiment import Experiment

HISTORY_S = 60
#: The history has an entry for each step, and its BER is averaged over this many steps (2 s).
_STEP_S, _WINDOW_STEPS = 0.25, 8
#: Bounds the memory of a long session. The oldest point is dropped first.
_MOST_POINTS = 400
#: Points that differ only in these lie on one curve.
_ALONG_THE_CURVE = {"tx_gain", "rx_gain", "ebn0", "detectors", "baseline", "record", "overwrite"}


def _supersedes(new: LinkResult, old: LinkResult) -> bool:
    """A short run does not replace a longer one of the same kind."""
    alike = (new.rx_gain_db, new.detectors.keys()) == (old.rx_gain_db, old.detectors.keys())
    return not alike or new.frames_detected >= old.frames_detected


class Logbook:
    def __init__(self) -> None:
        self.latest: LinkResult | None = None
        self.reference: tuple[SweepPoint, ...] = ()
        self.theory: dict[str, np.ndarray] = {}
        self._points: dict[tuple[object, ...], LinkResult] = {}
        self._counts: deque[LinkResult] = deque(maxlen=int(HISTORY_S / _STEP_S) + _WINDOW_STEPS)
        self._curve_settings: object = None

    def begin(self, experiment: Experiment, recording: str | None) -> None:
        """Start new counts. The curve is cleared too, unless only levels or detectors have changed."""
        self.new_run()
        curve_settings = experiment.model_dump(exclude=_ALONG_THE_CURVE), recording
        if curve_settings != self._curve_settings:
            self._curve_settings = curve_settings
            self.clear_curve()

    def new_run(self) -> None:
        self.latest = None
        self._counts.clear()

    def clear_curve(self) -> None:
        self._points, self.reference, self.theory = {}, (), {}

    def add(self, result: LinkResult) -> None:
        self.latest = result
        if not self._counts or result.timing.seconds >= self._counts[-1].timing.seconds + _STEP_S:
            self._counts.append(result)
        if result.ebn0_db is not None:
            level = result.tx_gain_db, result.settings.get("ebn0")
            earlier = self._points.get(level)
            if not earlier or _supersedes(result, earlier):
                self._points[level] = result
            if len(self._points) > _MOST_POINTS:
                del self._points[next(iter(self._points))]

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

    def curve(self, name: str) -> Trace:
        points = [(r.ebn0_db or 0.0, r.detectors[name]) for r in self._points.values() if name in r.detectors]
        return sorted(points, key=lambda point: point[0])

    def rows(self) -> list[dict[str, object]]:
        """A CSV row for each point and detector, with the settings needed to report the result."""
        return [
            {"ebn0_db": result.ebn0_db}
            | rate_columns(name, rate)
            | {
                key: getattr(result, key)
                for key in ("frames_detected", "frames_missed", "tx_gain_db", "rx_gain_db", "n_rx")
            }
            | {"modulation": modulation_text(result.settings["modulation"])}
            | {key: result.settings[key] for key in ("waveform", "fading", "frequency", "seed")}
            | {"radio": " ".join(result.settings.get("radio", ["sim"])), "version": result.version}
            | {
                "frames_disturbed": result.frames_disturbed,
                "findings": " ".join(f.code for f in result.findings),
            }
            | further_columns(rate)
            for result in sorted(self._points.values(), key=lambda result: result.ebn0_db or 0.0)
            for name, rate in result.detectors.items()
        ]
