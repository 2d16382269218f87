"""Findings: the warnings in a result, each with a fixed code."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self


class FindingCode(StrEnum):
    """The kinds of finding. The manual explains each."""

    INTERFERENCE = "interference"
    SPUR = "spur"
    MOVING_CHANNEL = "moving-channel"
    DISTORTION = "distortion"
    LOST_SAMPLES = "lost-samples"
    UNDERRUN = "underrun"
    SKEW = "skew"
    UNKNOWN = "unknown"
    CLIPPING = "clipping"
    SAME_ANTENNA = "same-antenna"
    DEAD_ANTENNA = "dead-antenna"
    ECHOES = "echoes"
    IQ_IMBALANCE = "iq-imbalance"
    CARRIER_OFFSET = "carrier-offset"
    FILTER = "filter"
    PHASE_NOISE = "phase-noise"
    GAIN_STEPS = "gain-steps"
    COLOURED_NOISE = "coloured-noise"

    UNEVEN_BENCH = "uneven-bench"
    CROSSTALK = "crosstalk"
    OTHER_STATION = "other-station"
    SILENCE = "silence"
    ENDED_EARLY = "ended-early"
    OLD_RECORDING = "old-recording"
    UNKNOWN_GAIN = "unknown-gain"
    TWO_TRANSMITTERS = "two-transmitters"
    SAMPLE_RATE = "sample-rate"
    ESTIMATOR_CONVENTION = "estimator-convention"
    IGNORED_SETTING = "ignored-setting"
    RANK_ONE = "rank-one"
    POWER_CONTROL = "power-control"
    WEAK_PATH = "weak-path"
    EBN0_NOT_REACHED = "ebn0-not-reached"
    CALIBRATION = "calibration"
    MISSED_FRAMES = "missed-frames"
    FEW_CHANNELS = "few-channels"
    NO_FRAME = "no-frame"
    HARD_DECISIONS = "hard-decisions"
    LLR_SIGN = "llr-sign"
    LLR_SCALE = "llr-scale"
    LLR_PRIOR = "llr-prior"
    SCALE_DEPENDENT = "scale-dependent"
    DATA_AIDED = "data-aided"
    PLAIN_ESTIMATE = "plain-estimate"
    NOT_GRAY = "not-gray"
    WRONG_COUNTS = "wrong-counts"

    LEFT_OUT = "left-out"
    PATH_LOSS = "path-loss"
    IQ_SWAPPED = "iq-swapped"
    ALIGNED = "aligned"
    LAYOUT = "layout"
    BAD_SAMPLES = "bad-samples"
    PARTIAL_COVERAGE = "partial-coverage"
    #: A warning that release 1.0 stored without a code.
    NOTE = "note"


@dataclass(frozen=True)
class Finding:
    """Something to know before quoting a result.

    Attributes:
        code: Its kind, such as "clipping". Programs should test this, as messages may be reworded.
        message: What was seen, and what to do next.
        figures: Its size, if it has one. Each key ends in its unit, and a share runs from 0 to 1.

    A finding can also be indexed with the keys of its JSON object.

    >>> from testbed import run_link
    >>> finding = run_link(channel="cable", rx_gain=58, frames=8, detectors="zf").findings[0]
    >>> finding.code, finding["share"] > 0.01
    ('clipping', True)
    """

    code: str
    message: str
    figures: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "code", str(self.code))

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def to_dict(self) -> dict[str, Any]:
        """The code, the message and the figures, side by side."""
        return {"code": self.code, "message": self.message, **self.figures}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        figures = {key: value for key, value in stored.items() if key not in ("code", "message")}
        return cls(stored["code"], stored["message"], figures)


def first_of_each(findings: Iterable[Finding]) -> list[Finding]:
    """The first finding for each combination of code, detector and setting."""
    first: dict[object, Finding] = {}
    for finding in findings:
        first.setdefault(
            (finding.code, finding.figures.get("detector"), finding.figures.get("setting")), finding
        )
    return list(first.values())


def has(findings: Iterable[Finding], *codes: FindingCode) -> bool:
    """Whether any of the findings has one of these codes."""
    return any(finding.code in codes for finding in findings)
