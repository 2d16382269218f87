"""The points of a sweep, the curves that they form, and a figure's lines for a choice of its x and y."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from drivers.errors import InputError, unknown_choice
from testbed.scoring.channels import EstimateError
from testbed.scoring.findings import Finding
from testbed.scoring.paired import BITS, Groups
from testbed.scoring.statistics import Clusters, ErrorRate, as_json
from testbed.settings.axes import LEVELS
from testbed.settings.captions import added_noise_text, is_time_multiplexed, unit_for, value_text, values_text
from testbed.settings.declarations import SETTINGS

EBN0, PER_INFORMATION_BIT = "$E_b/N_0$", " per information bit"
#: One detector's curve: (Eb/N0 in dB, error rate), sorted by Eb/N0.
Trace = list[tuple[float, ErrorRate]]


@dataclass(frozen=True)
class SweepPoint:
    """One point of a sweep. At symbol level, `asked_db`, the gains and the frame counts are None.

    Attributes:
        ebn0_db: The Eb/N0. Through a radio it is measured, and None if no frame was found. From recordings,
            it is None if the point is out of reach.
        snr_db: The SNR of a symbol vector.
        varied: The value at this point of each setting that the sweep steps through.
        n_rx: Receive antennas.
        detectors: Each detector's `ErrorRate`.
        vectors: Symbol vectors that were counted.
        complete: False if the sweep was stopped before this point had enough vectors.
        nmse_db: The error of the channel estimate: at symbol level against the true H, and otherwise as in
            `LinkResult`. None where H is known.
        sums, estimate_error: The running sums from which a symbol-level point resumes.
        groups: The errors in 16 independent parts, from which detectors are compared. None without a frame,
            and for counts that release 1.0 or 1.1 stored.
        independent_channels: Through a radio or from recordings, as in `LinkResult`.
        choices: The values that were chosen for this curve's automatic settings.
        asked_db: The requested level: a TX gain, an Eb/N0 or an SNR.
        tx_gain_db, rx_gain_db, frames_detected, frames_missed, frames_silent, findings, warnings: As in
            `LinkResult`.

    >>> from testbed import run_sweep
    >>> (point,) = run_sweep(ebn0=10, vectors=1000, detectors="mld").points
    >>> point.ebn0_db, point.detectors["mld"].bits
    (10.0, 6000)
    """

    ebn0_db: float | None
    detectors: dict[str, ErrorRate]
    vectors: int
    complete: bool
    sums: dict[str, Clusters] = field(default_factory=dict)
    asked_db: float | None = None
    tx_gain_db: float | None = None
    rx_gain_db: float | None = None
    frames_detected: int | None = None
    frames_missed: int | None = None
    findings: list[Finding] = field(default_factory=list)
    groups: Groups | None = None
    independent_channels: int | None = None
    nmse_db: float | None = None
    estimate_error: EstimateError = field(default_factory=EstimateError)
    varied: dict[str, Any] = field(default_factory=dict)
    snr_db: float | None = None
    n_rx: int | None = None
    frames_silent: int | None = None
    choices: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = field(init=False, default=())

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", tuple(finding.message for finding in self.findings))

    def to_dict(self) -> dict[str, Any]:
        """The point as JSON-compatible types."""
        return as_json(self) | {"findings": [finding.to_dict() for finding in self.findings]}


@dataclass(frozen=True)
class Comparison:
    """One detector at the target BER. A value is None if it would need extrapolation.

    Attributes:
        ebn0_db: The Eb/N0 at which the detector's curve crosses the target BER.
        ebn0_ci: Its 95% interval. No interval includes the error of interpolating between two points.
        gap_to_mld_db: That Eb/N0 minus the Eb/N0 of the built-in MLD, however the MLD is labelled.
        gap_to_baseline_db: The same gap to the baseline. Negative if this curve is better. With a baseline
            of the form KEY=VALUE, the gap is to the same detector on the curve with that value.
        gap_to_mld_ci, gap_to_baseline_ci: The gaps' 95% intervals, which allow for the shared symbols.
        implementation_loss_db: Through a radio, the extra Eb/N0 needed relative to the symbol-level curve.
        implementation_loss_ci: The 95% interval of that loss.
        coded: With a code, the comparison after decoding. The attributes above refer to the uncoded BER.
        blocks: With a code and `target_bler`, the comparison at that error rate of codewords.

    >>> from testbed import run_sweep
    >>> summary = run_sweep(modulation="qpsk", detectors="zf", ebn0="21:27:3").summary
    >>> round(summary["zf"].ebn0_db)
    24
    """

    ebn0_db: float | None
    gap_to_mld_db: float | None
    implementation_loss_db: float | None
    implementation_loss_ci: tuple[float, float] | None = None
    coded: "Comparison | None" = None
    gap_to_mld_ci: tuple[float, float] | None = None
    gap_to_baseline_db: float | None = None
    gap_to_baseline_ci: tuple[float, float] | None = None
    ebn0_ci: tuple[float, float] | None = None
    blocks: "Comparison | None" = None


def trace(points: Sequence[SweepPoint], name: str, kind: str = "") -> Trace:
    """One detector's curve, sorted by Eb/N0. The `kind` `BITS` or `BLOCKS` selects a rate after decoding."""
    pairs = [(point.ebn0_db, point.detectors[name]) for point in points if point.ebn0_db is not None]
    if kind:
        decoded = [(ebn0_db, rate.coded) for ebn0_db, rate in pairs if rate.coded]
        pairs = [(ebn0_db, own.of_bits if kind == BITS else own.of_blocks) for ebn0_db, own in decoded]
    return sorted(pairs, key=lambda pair: pair[0])


def by_curve(points: Sequence[SweepPoint], along: Collection[str] = LEVELS) -> dict[str, list[SweepPoint]]:
    """Groups points that differ only in the settings `along`. Each key is a caption of the other settings."""
    curves: dict[tuple[tuple[str, Any], ...], list[SweepPoint]] = {}
    for point in points:
        settings = tuple((name, value) for name, value in point.varied.items() if name not in along)
        curves.setdefault(settings, []).append(point)
    labels = [values_text(dict(settings)) for settings in curves]
    if len(set(labels)) < len(labels):  # such as two channel files of one name, in different folders
        labels = [", ".join(f"{name} {value}" for name, value in settings) for settings in curves]
    return dict(zip(labels, curves.values(), strict=True))


def as_used(curve: Sequence[SweepPoint], detector: str, sweep: Sequence[SweepPoint]) -> list[SweepPoint]:
    """Some points of a `sweep`, with the `varied` settings that this detector used.

    A detector that takes no prior makes one pass, whatever `iterations` is. Its points at the lowest value
    get `iterations` 1, and its other points are left out, because they repeat those.
    """
    if "iterations" not in curve[0].varied:
        return list(curve)
    figures = (finding.figures for point in sweep for finding in point.findings)
    one_pass = (own.get("detectors") for own in figures if own.get("setting") == "iterations")
    if not any(f", {detector}, " in f", {names}, " for names in one_pass):
        return list(curve)
    lowest = min(point.varied["iterations"] for point in sweep)
    kept = [point for point in curve if point.varied["iterations"] == lowest]
    return [replace(point, varied=point.varied | {"iterations": 1}) for point in kept]


def curves_as_used(
    points: Sequence[SweepPoint], settings: Mapping[str, Any], along: Collection[str] = LEVELS
) -> Iterator[tuple[str, str, str, list[SweepPoint]]]:
    """(key of `by_curve`, detector, label, points) of each curve. The last two are `as_used`."""
    for key, curve in by_curve(points, along).items():
        for detector in settings["detectors"]:
            if used := as_used(curve, detector, points):
                own = {name: value for name, value in used[0].varied.items() if name not in along}
                yield key, detector, values_text(own, settings.get("vary")), used


def curve_name(detector: str, label: str) -> str:
    """The key in `SweepResult.summary`, for a `label` of `by_curve`."""
    return f"{detector}, {label}" if label else detector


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
            self.categories = [value_text(name, value, self._values) for value in self._values]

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
        """The values, if they span three octaves or more in growing steps, and so suit a logarithmic axis."""
        if self.is_level or self.categories or len(self._values) < 3:
            return []
        ticks = sorted(value / self._unit[1] for value in self._values)
        growing = ticks[-1] - ticks[-2] > 2 * (ticks[1] - ticks[0])
        return ticks if ticks[0] > 0 and ticks[-1] >= 8 * ticks[0] and growing else []

    def of(self, point: SweepPoint) -> float | None:
        if self.is_level:
            return point.snr_db if self.name == "snr" else point.ebn0_db
        if self.name not in point.varied:
            return None
        value = point.varied[self.name]
        return self._values.index(value) if self.categories else value / self._unit[1]


def lines_of(runs: Sequence[Run], x: XAxis, y: str) -> list[Line]:
    """Each detector's line in each curve of the runs. `y` is a key of `QUANTITIES`."""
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
        for key, name, label, points in curves_as_used(
            run.points, {**run.settings, "detectors": names}, along
        ):
            variant = ", ".join(filter(None, [run.label, label, *_methods(run, points[0], y)]))
            reference = pairs(references.get(key, ()), name)
            lines.append(Line("" if y == "nmse" else name, variant, pairs(points, name), reference))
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
