"""Turns the points of sweeps into the lines of a figure, for a choice of its x and y."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from drivers.errors import InputError, unknown_choice
from testbed.results.points import SweepPoint, by_curve
from testbed.scoring.statistics import ErrorRate
from testbed.settings.axes import LEVELS
from testbed.settings.captions import added_noise_text, is_time_multiplexed, unit_for, value_text
from testbed.settings.declarations import SETTINGS

EBN0, PER_INFORMATION_BIT = "$E_b/N_0$", " per information bit"
#: Values that span at least this ratio (three octaves) in growing steps get a logarithmic axis.
_LOG_AXIS_RATIO = 8


@dataclass(frozen=True)
class Run:
    """The data of one sweep for a figure. `measured` is true if the Eb/N0 was measured, not set."""

    label: str
    points: Sequence[SweepPoint]
    reference: Sequence[SweepPoint]
    settings: Mapping[str, Any]
    measured: bool = False


class Quantity(NamedTuple):
    """A quantity for the y axis.

    `of` gives an error rate, a plain number, or None if a point lacks the quantity. `needs` names the
    settings that produce it, for the error message.
    """

    label: str
    of: Callable[[SweepPoint, ErrorRate], ErrorRate | float | None]
    needs: str = ""


def _block_errors(point: SweepPoint, rate: ErrorRate) -> ErrorRate | None:
    """Without a code, a block is a frame, whose rate has no interval."""
    if rate.coded:
        return rate.coded.of_blocks
    if rate.fer is None or not point.frames_detected:
        return None
    return ErrorRate(point.frames_detected, rate.frame_errors or 0, rate.fer, (rate.fer, rate.fer))


def _goodput(point: SweepPoint, rate: ErrorRate) -> float | None:
    if rate.coded:
        return rate.coded.goodput_bits_per_vector
    if rate.fer_with_missed is None or not point.vectors:
        return None
    return (1 - rate.fer_with_missed) * rate.bits / point.vectors


_BLOCKS = "a `code`, or the frames of a `radio` or a `recording`"
QUANTITIES = {
    "ber": Quantity("Bit error rate", lambda point, rate: rate.coded.of_bits if rate.coded else rate),
    "uncoded-ber": Quantity("Bit error rate before decoding", lambda point, rate: rate),
    "bler": Quantity("Block error rate", _block_errors, _BLOCKS),
    "goodput": Quantity("Goodput (bits per vector)", _goodput, _BLOCKS),
    "nmse": Quantity(
        "NMSE of the channel estimate (dB)", lambda point, rate: point.nmse_db, "`pilots` or a `radio`"
    ),
    "llr-rate": Quantity(
        "Rate per code bit that the LLRs support", lambda point, rate: rate.llr_rate, "a `code` or `llr_rate`"
    ),
}


@dataclass(frozen=True)
class Line:
    """One detector's (x, y) sorted by x. `variant` distinguishes lines of the same detector."""

    detector: str
    variant: str
    points: list[tuple[float, Any]]
    reference: list[tuple[float, Any]]


def _varied_values(runs: Sequence[Run]) -> dict[str, list[Any]]:
    """The distinct values of each varied setting, in order of appearance."""
    values: dict[str, dict[Any, None]] = {}
    for run in runs:
        for point in run.points:
            for name, value in point.varied.items():
                values.setdefault(name, {})[value] = None
    return {name: list(distinct) for name, distinct in values.items()}


def _default_x(values: Mapping[str, list[Any]], numeric: list[str]) -> str:
    """The level if it varies. Otherwise the setting with the most values, and preferably a numeric one."""
    levels = values.keys() & LEVELS
    if levels:
        return "snr" if levels == {"snr"} else "ebn0"
    return max(numeric or values, key=lambda name: len(values[name]), default="ebn0")


class XAxis:
    """The x axis for the setting `name`, or for a default one. Non-numeric values are drawn as categories."""

    def __init__(self, runs: Sequence[Run], name: str | None) -> None:
        values = _varied_values(runs)
        numeric = [key for key, own in values.items() if all(isinstance(v, int | float) for v in own)]
        name = (name or _default_x(values, numeric)).replace("-", "_")
        choices = dict.fromkeys(("ebn0", "snr", *values))
        if name not in choices:
            raise InputError(unknown_choice("x axis", name, choices))
        self.name, self._runs, self._values = name, runs, values.get(name, [])
        self.is_level = name in ("ebn0", "snr")
        self.categories: list[str] = []
        self._unit = ("", 1.0)
        if self.is_level:
            return
        if name in numeric:
            self._unit = unit_for(name, max(map(abs, self._values)))
        else:
            self.categories = [value_text(name, value) for value in self._values]

    @property
    def label(self) -> str:
        if not self.is_level:
            return f"{SETTINGS[self.name].caption} ({self._unit[0]})".removesuffix(" ()")
        measured = "Measured " if all(run.measured for run in self._runs) else ""
        if self.name == "snr":
            return f"{measured}SNR (dB)"
        coded = any(
            rate.coded for run in self._runs for point in run.points for rate in point.detectors.values()
        )
        return f"{measured}{EBN0}{PER_INFORMATION_BIT if coded else ''} (dB)"

    @property
    def logarithmic_ticks(self) -> list[float]:
        """The values, if they are better spaced on a logarithmic axis."""
        if self.is_level or self.categories or len(self._values) < 3:
            return []
        ticks = sorted(value / self._unit[1] for value in self._values)
        growing = ticks[-1] - ticks[-2] > 2 * (ticks[1] - ticks[0])
        return ticks if ticks[0] > 0 and ticks[-1] >= _LOG_AXIS_RATIO * ticks[0] and growing else []

    def of(self, point: SweepPoint) -> float | None:
        if self.is_level:
            return point.snr_db if self.name == "snr" else point.ebn0_db
        if self.name not in point.varied:
            return None
        value = point.varied[self.name]
        return self._values.index(value) if self.categories else value / self._unit[1]


def lines_of(runs: Sequence[Run], x: XAxis, y: str) -> list[Line]:
    if y not in QUANTITIES:
        raise InputError(unknown_choice("y axis", y, QUANTITIES))

    def pairs(points: Sequence[SweepPoint], name: str) -> list[tuple[float, Any]]:
        found = [(x.of(point), QUANTITIES[y].of(point, point.detectors[name])) for point in points]
        return sorted(
            ((at, value) for at, value in found if at is not None and value is not None),
            key=lambda pair: pair[0],
        )

    lines = []
    for run in runs:
        along = LEVELS if x.is_level else [x.name]
        references = by_curve(run.reference) if x.is_level else {}
        # All detectors get the same estimate of the channel.
        names = run.settings["detectors"][:1] if y == "nmse" else run.settings["detectors"]
        for values, points in by_curve(run.points, along).items():
            variant = ", ".join(filter(None, [run.label, values, *_methods(run, points[0], y)]))
            lines += [
                Line(
                    "" if y == "nmse" else name,
                    variant,
                    pairs(points, name),
                    pairs(references.get(values, ()), name),
                )
                for name in names
            ]
    if QUANTITIES[y].needs and not any(line.points for line in lines):
        raise InputError(f"There is no {y} to draw. That needs a sweep with {QUANTITIES[y].needs}.")
    return lines


def _methods(run: Run, point: SweepPoint, y: str) -> list[str]:
    """The methods that a curve's label must state, because the figure may be shown without its caption."""
    of_frames = run.measured or "recording" in run.settings
    methods = {
        added_noise_text(run.settings): "recording" in run.settings,
        "decoded": y == "ber" and any(rate.coded for rate in point.detectors.values()),
        "time-multiplexed": of_frames and is_time_multiplexed({**run.settings, **point.varied}),
        "data-aided bound": run.settings.get("estimator") == "data-aided" and "estimator" not in point.varied,
    }
    return [method for method, used in methods.items() if used]
