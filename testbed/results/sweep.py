"""A sweep's points and its summary."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from testbed.detection.constellations import modulation_text
from testbed.results.points import Comparison, Run, SweepPoint, as_used, curve_name, curves_as_used, trace
from testbed.results.reading import why_no_crossing
from testbed.results.tables import (
    Table,
    ber_text,
    further_columns,
    notes_of,
    number_text,
    rate_columns,
    to_pandas,
)
from testbed.scoring.findings import Finding, first_of_each
from testbed.scoring.paired import BITS, BLOCKS
from testbed.scoring.statistics import ErrorRate, as_json
from testbed.settings.axes import LEVELS
from testbed.settings.captions import added_noise_text, channel_text, method_text, size_text, value_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, FORMAT_VERSION = "mimo-testbed sweep", 1


@dataclass(frozen=True)
class SweepResult:
    """The result of a sweep, as `sweep --json` prints it and sweep.json stores it.

    Attributes:
        points: One for each combination of the varied settings. The level changes fastest.
        reference: Through a radio with injected fading, the matching symbol-level curves.
        n_rx: Receive antennas, at the last point.
        device: The model of a `device` of your own, if the sweep went through one.
        target_ber: The BER at which `summary` compares the detectors.
        target_bler: The same for codewords, if one was given.
        baseline: The detector, or the KEY=VALUE of the curves, to which the gaps in `summary` refer.
        summary: Each detector's `Comparison`, before decoding. With a code, see also its `coded`.
            If a detector has several curves, the keys have the form "mld, qpsk".
        complete: False if the sweep was stopped or failed. It can then be resumed.
        error: Why the sweep failed, if it did.
        settings: The experiment, as `Experiment.to_dict` gives it.
        fingerprint: A digest of everything that affects the counts.
        findings, warnings: The points' findings (the first of each code), and their messages.
        choices: The values chosen for `frequency` and `waveform`, if they were auto.
        channel_file: As in `LinkResult`.
        recordings: For each recording of a sweep with added noise: its `name`, its own `ebn0_db`, the highest
            point `reach_db` that it can give, its `frames`, its `frames_silent` and its independent
            `channels`. `cabled` is the same for all: whether the curve's Eb/N0 counts only the direct paths.
        room: The statistics of those recordings' channels: quantiles of `condition_number` and
            `capacity_bps_hz` at the `probabilities`, the same for `rayleigh`, `rx_correlation` and
            `tx_correlation`.
        version, format, format_version: The program's version, and the stored file's format and its version.
        counting_version: Increases when a release corrects the counting. Releases 1.0 and 1.1 have 1, and 1.2
            has 2.

    >>> from testbed import run_sweep
    >>> result = run_sweep(ebn0="0:10:5", vectors=1000, detectors="mld")
    >>> [point.ebn0_db for point in result.points], result.complete
    ([0.0, 5.0, 10.0], True)
    """

    points: tuple[SweepPoint, ...]
    reference: tuple[SweepPoint, ...]
    n_rx: int
    target_ber: float
    summary: dict[str, Comparison]
    complete: bool
    error: str | None
    settings: dict[str, Any]
    fingerprint: str
    version: str
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    choices: dict[str, Any] = field(default_factory=dict)
    counting_version: int = 3
    channel_file: dict[str, Any] | None = None
    recordings: list[dict[str, Any]] = field(default_factory=list)
    room: dict[str, Any] | None = None
    device: str | None = None
    target_bler: float | None = None
    baseline: str | None = None
    findings: list[Finding] = field(init=False, default_factory=list)
    warnings: tuple[str, ...] = field(init=False, default=())

    def __post_init__(self) -> None:
        findings = first_of_each(finding for point in self.points for finding in point.findings)
        object.__setattr__(self, "findings", findings)
        object.__setattr__(self, "warnings", tuple(finding.message for finding in self.findings))

    @property
    def of_frames(self) -> bool:
        """Whether the points went through the whole receiver: through a radio, or from recordings."""
        return self.through_a_radio or "recording" in self.settings

    @property
    def through_a_radio(self) -> bool:
        """Whether Eb/N0 was measured on a link."""
        return "radio" in self.settings or self.device is not None

    def __repr__(self) -> str:
        return _table(self).text()

    def _repr_html_(self) -> str:
        return _table(self).html()

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each point and detector, as in sweep.csv."""
        return to_pandas(sweep_rows(self))

    def plot(self, ax: "Axes | None" = None, label: str = "", x: str | None = None, y: str = "ber") -> "Axes":
        """Draw the curves in new Matplotlib axes, or add them to `ax`. `label` names this run.

        `x` is "ebn0", "snr" or a varied setting. By default it is the level if that varies, and otherwise a
        varied number. `y` is "ber", "bler", "goodput", "nmse" or "llr-rate". With a code, the BER is taken
        after decoding. If the curves need several panels, the first panel is returned.
        """
        from testbed.results.sweep_figures import plot_runs  # Matplotlib takes a while to load

        return plot_runs(ax, [run_of(self, label)], x, y)

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON-compatible types."""
        return as_json(self) | {
            "points": [point.to_dict() for point in self.points],
            "reference": [point.to_dict() for point in self.reference],
            "findings": [finding.to_dict() for finding in self.findings],
        }


def run_of(result: SweepResult, label: str = "") -> Run:
    settings = result.settings if result.of_frames else result.settings | {"virtual_rx": 0}
    return Run(label, result.points, result.reference, settings, measured=result.through_a_radio)


def varied_names(result: SweepResult) -> list[str]:
    """The varied settings other than the level."""
    return list(result.settings.get("vary", ()))


def sweep_rows(result: SweepResult) -> list[dict[str, object]]:
    """The rows of sweep.csv."""
    return [
        _row(result, used, name)
        for point in result.points
        for name in point.detectors
        for used in as_used([point], name, result.points)
    ]


def _row(result: SweepResult, point: SweepPoint, name: str) -> dict[str, object]:
    settings, rate = _settings_at(result, point), point.detectors[name]
    counts = ("vectors", "complete", "tx_gain_db", "frames_detected", "frames_missed")
    measures = ("asked_db", "snr_db", "nmse_db", "independent_channels", "frames_silent")
    leading = {
        **{key: getattr(point, key) for key in counts},
        "modulation": _text_of(result, "modulation", settings["modulation"]),
        "n_tx": settings["n_tx"],
        "n_rx": point.n_rx or result.n_rx,
        "link": describe(result, point=point),
        "seed": settings["seed"],
        "version": result.version,
        "format_version": result.format_version,
    }
    return {
        "ebn0_db": point.ebn0_db,
        **rate_columns(name, rate),
        **leading,
        **further_columns(rate),
        **{key: getattr(point, key) for key in measures},
        **{key: value for key, value in point.varied.items() if key not in leading},
    }


class Reading(NamedTuple):
    """One curve at the `target` of one `rate`. `note` says why its Eb/N0 or the interval is missing."""

    name: str
    detector: str
    varied: dict[str, Any]
    rate: str
    target: float
    at: Comparison
    note: str


def readings(result: SweepResult) -> list[Reading]:
    """The summary as a flat list. It is empty if a setting varies but the level does not."""
    if "vary" in result.settings and not result.points[0].varied.keys() & LEVELS:
        return []
    found = []
    for key, detector, label, points in curves_as_used(result.points, result.settings):
        varied = {name: points[0].varied[name] for name in varied_names(result)}
        own = result.summary[curve_name(detector, key)]
        for rate, kind, target, at in (
            ("ber", "", result.target_ber, own),
            ("coded_ber", BITS, result.target_ber, own.coded),
            ("coded_bler", BLOCKS, result.target_bler, own.blocks),
        ):
            if not (at and target):
                continue
            note = "" if at.ebn0_ci else "too few independent errors for an interval"
            if at.ebn0_db is None:
                note = why_no_crossing(trace(points, detector, kind), target)
            found.append(Reading(curve_name(detector, label), detector, varied, rate, target, at, note))
    return found


def summary_rows(result: SweepResult) -> list[dict[str, object]]:
    """The rows of summary.csv."""
    rows = []
    for reading in readings(result):
        row: dict[str, object] = {"detector": reading.detector, **reading.varied}
        if "modulation" in row:
            row["modulation"] = _text_of(result, "modulation", row["modulation"])
        row |= {"rate": reading.rate, "target": reading.target, "baseline": result.baseline}
        for figure in ("ebn0", "gap_to_baseline", "gap_to_mld", "implementation_loss"):
            low, high = getattr(reading.at, f"{figure}_ci") or (None, None)
            row[f"{figure}_db"] = getattr(reading.at, f"{figure}_db")
            row |= {f"{figure}_low": low, f"{figure}_high": high}
        rows.append(row | {"complete": result.complete, "note": reading.note})
    return rows


def _text_of(result: SweepResult, name: str, value: Any) -> str:
    return value_text(name, value, result.settings.get("vary", {}).get(name, ()))


def _settings_at(result: SweepResult, point: SweepPoint) -> dict[str, Any]:
    return {
        name: value
        for name, value in (result.settings | point.varied | point.choices).items()
        if value is not None
    }


def point_cells(result: SweepResult, point: SweepPoint) -> dict[str, str]:
    """{heading: text} of the columns that tell a table's rows apart."""
    cells = {name: _text_of(result, name, point.varied[name]) for name in varied_names(result)}
    levels = [p.ebn0_db or 0 for p in result.points]
    needs_two_decimals = not result.through_a_radio and any(
        round(level, 1) != round(level, 2) for level in levels
    )
    for heading, level in (("Eb/N0", point.ebn0_db), ("SNR", point.snr_db)):
        cells[heading] = number_text(level, "dB", 2 if needs_two_decimals else 1)
    if result.recordings and point.ebn0_db is None:
        cells["SNR" if "snr" in result.settings else "Eb/N0"] = f"{point.asked_db:g} dB"
    return cells


def _table(result: SweepResult) -> Table:
    coded, rows = any(rate.coded for point in result.points for rate in point.detectors.values()), []
    for point in result.points:
        cells = point_cells(result, point)
        row = [*cells.values(), *(ber_text(rate, brief=True) for rate in point.detectors.values())]
        rows.append(row + [_decoded_text(rate) for rate in point.detectors.values() if coded])
    names = result.settings["detectors"]
    header = [*varied_names(result), "Eb/N0", "SNR", *names, *(f"{name} decoded" for name in names if coded)]
    caption = f"BER: {describe(result)}" + ("" if result.complete else " (unfinished)")
    return Table(caption, [header, *rows], notes_of(result.channel_file, result.warnings, result.error))


def _decoded_text(rate: ErrorRate) -> str:
    return ber_text(rate.coded.of_bits, brief=True) if rate.coded else "-"


def describe(result: SweepResult, addresses: bool = True, point: SweepPoint | None = None) -> str:
    """A one-line description of the link: at one `point`, or else the settings that all points share.

    `addresses` includes the boards' addresses, which a figure does not need.
    """
    varied = set() if point else set(varied_names(result))
    settings = _settings_at(result, point) if point else result.settings
    settings = {name: value for name, value in settings.items() if name not in varied}
    parts = []
    varied_schemes = result.settings.get("vary", {}).get("scheme", ())
    size_varies = varied & {"n_tx", "n_rx", "virtual_rx"} or "single" in varied_schemes
    if not size_varies:
        parts.append(size_text(settings, (point and point.n_rx) or result.n_rx))
    if "modulation" in settings:
        parts.append(modulation_text(settings["modulation"]))
    channel = "" if varied & {"channel", "fading"} else channel_text(settings)
    if not result.of_frames:
        known = not varied & {"pilots", "estimator"} and (
            "pilots" not in settings or settings.get("estimator") == "data-aided"
        )
        words = [" ".join(parts), "symbol level", channel, "known H" if known else ""]
        return ", ".join(filter(None, words)) + method_text(settings | {"virtual_rx": 0})
    words = [
        " ".join(parts),
        settings.get("waveform", ""),
        "injected fading" if settings.get("fading") == "rayleigh" else "",
    ]
    return (
        ", ".join(filter(None, words))
        + f"{method_text(settings)}, {_source_text(result, channel, addresses)}"
    )


def _source_text(result: SweepResult, channel: str, addresses: bool) -> str:
    count = len(result.settings.get("recording", ()))
    if count:
        paths = ", direct paths only" if result.recordings and result.recordings[0].get("cabled") else ""
        return f"{count} recording{'s' if count > 1 else ''}, {added_noise_text(result.settings)}{paths}"
    if result.device is not None:
        return f"through {result.device}"
    if result.settings["radio"][0] == "sim":
        return f"through the simulated radio, {channel}".removesuffix(", ")
    return f"through {', '.join(result.settings['radio']) if addresses else 'a radio'}"
