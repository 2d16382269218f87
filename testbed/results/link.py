"""The outcome of a link."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from testbed.detection.constellations import modulation_text
from testbed.results.points import Run, SweepPoint
from testbed.results.tables import (
    Table,
    ber_text,
    further_columns,
    interval_text,
    notes_of,
    number_text,
    rate_columns,
    to_pandas,
    versus_text,
)
from testbed.scoring.findings import Finding
from testbed.scoring.statistics import ErrorRate, as_json
from testbed.settings.captions import method_text, size_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Failure(StrEnum):
    """Why a link failed."""

    NO_FRAME = "no-frame"
    RADIO = "radio"
    DISK = "disk"


@dataclass(frozen=True)
class Timing:
    """The measurements that depend on the computer's speed.

    Attributes:
        seconds: The time that the run took.
        air_time_share: The captured time over the elapsed time, up to 1. None in a replay.
        detector_ns_per_vector: Each detector's time for one symbol vector.

    >>> from testbed import run_link
    >>> list(run_link(frames=4, detectors="zf").timing.detector_ns_per_vector)
    ['zf']
    """

    seconds: float
    air_time_share: float | None
    detector_ns_per_vector: dict[str, float]


@dataclass(frozen=True)
class LinkResult:
    """Everything that `run --json` prints, under the same names. Measurements are None without a frame.

    Attributes:
        frames_detected: Frames that every board decoded. The BER is counted on these frames.
        frames_missed: Frames that lay in a snapshot and were not decoded.
        frames_silent: At a station, the frames that were due while the signal was absent.
        n_rx: Receive antennas in use, real or virtual.
        time_multiplexed: Whether the antennas are virtual, and shared the bench's paths in time slots.
        ebn0_db: Mean |h|^2 / N0 per bit, measured on the pilots, whichever receiver is scored.
        snr_db: The SNR of a symbol vector, which is Eb/N0 times the information bits per vector.
        cabled: Whether all crosstalk is under -20 dB. Eb/N0 then counts the direct paths alone.
        cfo_hz: The carrier offset of each receiving board.
        evm_db: |y - Hx|^2 over |Hx|^2 with the detectors' H, after any interference has been suppressed.
        budget: The parts that add up to `evm_db`, in dB relative to the signal, largest first. The keys
            are "noise", "estimate" and the codes of causes, joined by "+" where the causes cannot be told
            apart. Empty until a frame has been examined.
        condition_number: The geometric mean of the condition number of H. None with importance sampling, and
            without multiplexing.
        clipping: The fraction of I and Q values at the converter's full scale.
        dead_tx, dead_rx: Antennas, counted from 1, whose paths are all 20 dB or more below the strongest.
        tx_gain_db, rx_gain_db: The gains in use. None for another tool's capture, which does not hold them.
            A station has only the gain of its own end.
        path_loss_db: The loss between the TX and RX connectors, estimated from the received level and the
            gains. None for a `device` of your own, for another tool's capture and for a station.
        reconnects: How often the connection to the radio was lost and restored.
        detectors: Each detector's `ErrorRate`, under the name that it was given.
        frames_disturbed: Detected frames that interference overlapped.
        undisturbed: The `ErrorRate`s of the other frames, or None if all or none were disturbed.
        findings: Problems that affect these numbers. Read them before you quote the result.
        warnings: The messages of the findings.
        error: Why the link failed, if it did. The counts up to the failure are valid.
        error_code: The kind of failure: "no-frame", "radio" or "disk".
        timing: The measurements that depend on the computer's speed.
        settings: The experiment, as `Experiment.to_dict` gives it.
        choices: The values chosen for `frequency` and `waveform`, if they were auto. Also in `settings`.
        recording: The file that was replayed, if one was.
        version: The version of this program.
        frames_sent: The number of distinct frames that a transmitting station has sent. Otherwise None.
        receive_command: The command that receives those frames. It omits `radio` if the receiver is unknown.
        nmse_db: |H - H_ref|^2 over |H_ref|^2, for the estimate H in use and the data-aided one H_ref. It
            covers the first 256 frames, and then every 32nd snapshot.
        independent_channels: The approximate number of independent channel realisations. 1 for a static
            channel.
        channel_file: How the `channel` file or array was read, if one was: a `message`, the `axes`, the
            numbers of `matrices` and of those `left_out`, and `scale_db`, the gain applied to them.

    >>> from testbed import run_link
    >>> result = run_link(channel="cable", frames=8, detectors="mld")
    >>> result.frames_detected, round(result.ebn0_db), result.findings
    (8, 15, [])
    """

    frames_detected: int
    frames_missed: int
    frames_silent: int = field(default=0, kw_only=True)
    n_rx: int
    time_multiplexed: bool
    ebn0_db: float | None
    cabled: bool
    cfo_hz: tuple[float, ...]
    evm_db: float | None
    condition_number: float | None
    clipping: float
    dead_tx: tuple[int, ...]
    dead_rx: tuple[int, ...]
    tx_gain_db: float | None
    rx_gain_db: float | None
    path_loss_db: float | None = field(default=None, kw_only=True)
    reconnects: int
    detectors: dict[str, ErrorRate]
    frames_disturbed: int
    undisturbed: dict[str, ErrorRate] | None
    findings: list[Finding]
    warnings: tuple[str, ...] = field(init=False)
    error: str | None
    error_code: Failure | None
    timing: Timing
    settings: dict[str, Any]
    choices: dict[str, Any]
    recording: str | None
    version: str
    channel_file: dict[str, Any] | None = None
    frames_sent: int | None = field(default=None, kw_only=True)
    receive_command: str | None = field(default=None, kw_only=True)
    independent_channels: int | None = None
    nmse_db: float | None = None
    snr_db: float | None = None
    budget: dict[str, float] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", tuple(finding.message for finding in self.findings))

    def __repr__(self) -> str:
        return _table(self).text()

    def _repr_html_(self) -> str:
        return _table(self).html()

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each detector."""
        keys = (
            "n_rx",
            "frames_detected",
            "frames_missed",
            "frames_silent",
            "independent_channels",
            "nmse_db",
            "snr_db",
        )
        rows = [
            {
                "ebn0_db": self.ebn0_db,
                **rate_columns(name, rate),
                "fer": rate.fer,
                "modulation": modulation_text(self.settings["modulation"]),
                **{key: getattr(self, key) for key in keys},
                "method": method_text(self.settings).removeprefix(", "),
                **further_columns(rate),
            }
            for name, rate in self.detectors.items()
        ]
        return to_pandas(rows)

    def plot(self, ax: "Axes | None" = None, label: str = "") -> "Axes":
        """Draw BER against Eb/N0 in new Matplotlib axes, or add it to `ax`. `label` names this run."""
        from testbed.results.sweep_figures import plot_runs  # Matplotlib takes a while to load

        point = SweepPoint(
            self.ebn0_db, self.detectors, vectors=0, complete=True, frames_detected=self.frames_detected
        )
        return plot_runs(ax, [Run(label, [point], (), self.settings, measured=True)], "ebn0", "ber")

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON-compatible types."""
        return as_json(self) | {"findings": [finding.to_dict() for finding in self.findings]}


def _table(result: LinkResult) -> Table:
    settings, coded = result.settings, "code" in result.settings
    coded_headings = ["Coded BER", "BLER"] if coded else []
    rows = [["Detector", "BER", "95% interval", "FER", *coded_headings, "Against the baseline"]]
    for name, rate in result.detectors.items():
        decoded = ["-"] * len(coded_headings)
        if rate.coded:
            decoded = [ber_text(rate.coded.of_bits), ber_text(rate.coded.of_blocks, brief=True)]
        rows.append(
            [
                name,
                ber_text(rate),
                interval_text(rate),
                number_text(rate.fer, "", 3),
                *decoded,
                versus_text(rate.versus),
            ]
        )
    caption = (
        f"{size_text(settings, result.n_rx)} {modulation_text(settings['modulation'])}"
        f"{method_text(settings)}, Eb/N0 {number_text(result.ebn0_db, 'dB')}, "
        f"SNR {number_text(result.snr_db, 'dB')}, "
        f"{result.frames_detected:,} frames detected and {result.frames_missed:,} missed"
    )
    return Table(caption, rows, notes_of(result.channel_file, result.warnings, result.error))
