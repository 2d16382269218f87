"""The points of a sweep, and the comparison of detectors at the target BER."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from testbed.scoring.estimate_error import EstimateError
from testbed.scoring.findings import Finding
from testbed.scoring.paired import BITS, Groups
from testbed.scoring.statistics import Clusters, ErrorRate, as_json
from testbed.settings.axes import LEVELS
from testbed.settings.captions import values_text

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


def curve_name(detector: str, label: str) -> str:
    """The key in `SweepResult.summary`, for a `label` of `by_curve`."""
    return f"{detector}, {label}" if label else detector
