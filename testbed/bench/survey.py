"""A survey: listens across a band, finds the quietest carrier, and writes the result and its figure."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
from scipy import fft

from drivers.errors import InputError
from drivers.files.storage import make_folder, write_json
from drivers.radio import Capture, Radio, RadioSettings, clipped_share
from testbed.bench.bench import Bench, Stopped
from testbed.bench.gains import listening
from testbed.modem.modem import Modem
from testbed.results.tables import write_csv
from testbed.results.version import __version__
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.experiment import Experiment, experiment_of
from testbed.settings.experiment_file import check_outputs

RESOLUTION_HZ = 250e3
#: The share of the sample rate over which the chip's filter is flat.
_USABLE = 0.75
#: The samples captured at each step, and the passes across the band if `seconds` is not given.
_DWELL, _PASSES = 2**17, 2
#: One measurement averages this many FFT bins, over this many transforms.
_BINS, _TRANSFORMS = 8, 4
#: The levels of each cell's histogram. A cell is a span of `RESOLUTION_HZ`.
_LEVELS_DB = np.arange(-160, 20, 0.5)
#: Busy means this far above the floor. Noise alone stays under half of it.
_BUSY_DB = 6
_KINDS = ("json", "csv", "png", "pdf")


@dataclass(frozen=True)
class Survey:
    """The result of a survey, as `survey --json` prints it. Levels are in dBFS per 250 kHz, at `rx_gain_db`.

    Attributes:
        band_hz: Its lower and its upper edge.
        frequencies_hz: The middle of each 250 kHz that was measured.
        level_db, peak_db: At each, the mean level, and the highest over about 0.1 ms.
        occupancy: At each, the share of the time that it was 6 dB or more above the floor.
        floor_db: The level of the quietest tenth of the band.
        quietest_hz: The best carrier for a link at `sample_rate_hz` that stays wholly within the band.
        quietest_occupancy: The highest occupancy within that link's width.
        sample_rate_hz: The sample rate of that link.
        rx_gain_db: The RX gain during the survey.
        seconds: The time for which each frequency was observed.
        findings: Warnings about the survey.
        version: The version of this program.

    >>> from testbed import run_survey
    >>> found = run_survey(band="2450M:2470M", interferer="wifi duty=60%")
    >>> found.occupancy[0] > 0.5, found.occupancy[-1]
    (True, 0.0)
    """

    band_hz: tuple[float, float]
    frequencies_hz: tuple[float, ...]
    level_db: tuple[float, ...]
    peak_db: tuple[float, ...]
    occupancy: tuple[float, ...]
    floor_db: float
    quietest_hz: float
    quietest_occupancy: float
    sample_rate_hz: float
    rx_gain_db: float
    seconds: float
    findings: list[Finding]
    version: str

    def to_dict(self) -> dict[str, Any]:
        """The survey as JSON-compatible types."""
        findings = [finding.to_dict() for finding in self.findings]
        return asdict(self) | {"findings": findings, "warnings": [f.message for f in self.findings]}


def survey_bench(
    experiment: Experiment, bench: Bench, stop: Event, progress: Callable[[float], None] = lambda share: None
) -> Survey:
    """Two passes, or as many as begin within `seconds`. A stop during the first raises Stopped."""
    low, high = experiment.band
    if high - low < experiment.sample_rate:
        raise InputError(
            f"A link at {experiment.sample_rate / 1e6:g} MS/s does not fit into {(high - low) / 1e6:g} MHz. "
            "Widen `band`, or lower `sample_rate`."
        )
    experiment = experiment.replace(role="receive")
    bench.open(experiment, Modem(experiment.frame_format))
    bench.persist(bench.mute, stop)
    fastest_hz = bench.persist(bench.radio.limits, stop).sample_rate_hz[1]
    rate_hz = max(experiment.sample_rate, min(RadioSettings.sample_rate_hz, fastest_hz))
    if _USABLE * rate_hz < RESOLUTION_HZ:
        raise InputError(f"A survey needs {RESOLUTION_HZ / _USABLE / 1e3:.0f} kS/s. This radio is slower.")
    settings = replace(listening(bench, experiment, stop), sample_rate_hz=rate_hz)
    cells, per_step = math.ceil((high - low) / RESOLUTION_HZ), int(_USABLE * rate_hz / RESOLUTION_HZ)
    firsts = range(0, cells, per_step)
    counts, clipped = np.zeros((cells, len(_LEVELS_DB)), int), set[float]()
    began, passes = time.monotonic(), 0
    try:
        while not passes or _share_done(experiment, began, passes) < 1:
            for index, first in enumerate(firsts):
                count = min(per_step, cells - first)
                # Every other pass is tuned half a cell higher, so that a tone is not always removed as DC.
                shift = _BINS // 2 if passes % 2 else 0
                centre_hz = low + (first + count / 2 + shift / _BINS) * RESOLUTION_HZ
                bench.configure(replace(settings, frequency_hz=centre_hz), stop)
                capture = bench.persist(partial(bench.radio.capture, _DWELL), stop)
                counts[first : first + count] += _histograms(
                    capture, count, shift, bench.settings.sample_rate_hz
                )
                if max(clipped_share(board).max() for board in capture) > 1e-3:
                    clipped.add(centre_hz)
                progress(min(_share_done(experiment, began, passes + (index + 1) / len(firsts)), 1))
            passes += 1
    except Stopped:
        if not passes:
            raise
    return _summary(counts, experiment, bench.settings.rx_gain_db, passes * _DWELL / rate_hz, sorted(clipped))


def _share_done(experiment: Experiment, began: float, passes: float) -> float:
    return (time.monotonic() - began) / experiment.seconds if experiment.seconds else passes / _PASSES


def _histograms(capture: Capture, cells: int, shift: int, rate_hz: float) -> np.ndarray:
    """How often each of the cells around the carrier was at each level, (cells, levels).

    The cells are centred `shift` bins below the carrier.
    """
    size = round(_BINS * rate_hz / RESOLUTION_HZ)
    window = np.hanning(size).astype(np.float32)
    window_gain = size * window @ window
    bins = np.arange(cells * _BINS) - cells * _BINS // 2 - shift
    counts = np.zeros((cells, len(_LEVELS_DB)), int)
    for board in capture:
        centred = board - board.mean(axis=1, keepdims=True)  # DC is the receiver's own
        blocks = centred[:, : board.shape[1] // (size * _TRANSFORMS) * size * _TRANSFORMS]
        powers = np.abs(fft.fft(blocks.reshape(len(board), -1, _TRANSFORMS, size) * window)) ** 2
        powers = powers.mean(axis=(0, 2))[:, bins].reshape(-1, cells, _BINS).sum(axis=-1) / window_gain
        levels = np.searchsorted(_LEVELS_DB[1:] - 0.25, 10 * np.log10(powers + 1e-30))
        np.add.at(counts, (np.arange(cells), levels), 1)
    return counts


def _summary(
    counts: np.ndarray, experiment: Experiment, gain_db: float, seconds: float, clipped: list[float]
) -> Survey:
    low, high = experiment.band
    frequencies = low + (np.arange(len(counts)) + 0.5) * RESOLUTION_HZ
    shares = counts / counts.sum(axis=1, keepdims=True)
    # The floor is the level in the quietest 30% of the time, in the quietest 10% of the cells. So it is found
    # even if most of the band is busy for most of the time.
    quiet_levels_db = _LEVELS_DB[(shares.cumsum(axis=1) >= 0.3).argmax(axis=1)]
    floor_db = float(np.quantile(quiet_levels_db, 0.1))
    occupancy = shares[:, floor_db + _BUSY_DB <= _LEVELS_DB].sum(axis=1)
    excess_db = shares @ np.maximum(_LEVELS_DB - floor_db - _BUSY_DB / 2, 0)
    quietest_hz = _quietest(excess_db, frequencies, experiment)
    busy = float(occupancy[np.abs(frequencies - quietest_hz) <= experiment.sample_rate / 2].max())
    findings = []
    if clipped:
        message = (
            f"The receiver clips near {', '.join(f'{hertz / 1e6:.0f}' for hertz in clipped[:8])} MHz, so "
            "signals there appear too weak and too wide. Lower `rx_gain`."
        )
        findings.append(Finding(FindingCode.CLIPPING, message, {"frequencies_hz": clipped}))
    return Survey(
        band_hz=(low, high),
        frequencies_hz=tuple(frequencies.tolist()),
        level_db=tuple((10 * np.log10(shares @ 10 ** (_LEVELS_DB / 10))).round(1).tolist()),
        peak_db=tuple(_LEVELS_DB[-1 - (counts[:, ::-1] > 0).argmax(axis=1)].tolist()),
        occupancy=tuple(occupancy.round(4).tolist()),
        floor_db=floor_db,
        quietest_hz=quietest_hz,
        quietest_occupancy=busy,
        sample_rate_hz=experiment.sample_rate,
        rx_gain_db=gain_db,
        seconds=seconds,
        findings=findings,
        version=__version__,
    )


def _quietest(excess_db: np.ndarray, frequencies: np.ndarray, experiment: Experiment) -> float:
    """The carrier with the least mean excess over the floor. In a tie, the furthest from any signal."""
    (low, high), half = experiment.band, experiment.sample_rate / 2
    first, last = math.ceil((low + half) / RESOLUTION_HZ), (high - half) // RESOLUTION_HZ
    carriers = np.arange(first, last + 1) * RESOLUTION_HZ
    if not len(carriers):
        return (low + high) / 2
    distances = np.abs(carriers[:, None] - frequencies)
    within = distances <= half + RESOLUTION_HZ / 2
    costs = (within @ excess_db / within.sum(axis=1)).round(2)
    # A cell holds a signal if its mean excess over the floor is above 0.01 dB.
    to_signal = np.where(excess_db > 0.01, distances, np.inf).min(axis=1)
    to_edge = np.minimum(carriers - low, high - carriers)
    best = np.lexsort((-np.minimum(to_signal, to_edge), costs))[0]
    return float(carriers[best])


def files_of(out: str) -> list[Path]:
    """The survey's files: in the folder `out`, or with the stem of `out` if that names one of the files."""
    named = Path(out).suffix[1:].lower() in _KINDS
    return [(Path(out) if named else Path(out, "survey.json")).with_suffix(f".{kind}") for kind in _KINDS]


def run_survey(
    experiment: Experiment | None = None,
    *,
    on_progress: Callable[[float], None] | None = None,
    stop: Event | None = None,
    device: Radio | None = None,
    **settings: Any,
) -> Survey:
    """Listen across a band with the transmitter muted. A radio that fails raises RadioError.

    Args:
        experiment: Names the radio, the `band`, and the `sample_rate` of the link that is to fit in. With
            `seconds` it listens for that long. With `out`, JSON, CSV and a figure are written to that folder.
        on_progress: Called with the share that is done, from 0 to 1.
        stop: Set it from another thread to end early. There is a result after the first complete pass.
        device: A `drivers.Radio` of your own, used instead of `radio` and closed at the end.
        **settings: Override those of `experiment`.

    >>> run_survey(band="2445M:2470M", interferer="wifi").quietest_hz > 2462e6
    True
    """
    experiment = experiment_of(experiment, settings, device)
    files = files_of(experiment.out) if experiment.out else []
    check_outputs(files, experiment)
    with Bench(device) as bench:
        found = survey_bench(experiment, bench, stop or Event(), on_progress or (lambda share: None))
    if files:
        make_folder(files[0].parent)
        write_json(files[0], found.to_dict())
        columns = "frequency_hz", "level_db", "peak_db", "occupancy"
        rows = zip(found.frequencies_hz, found.level_db, found.peak_db, found.occupancy, strict=True)
        write_csv(files[1], [dict(zip(columns, row, strict=True)) for row in rows])
        _draw(found, files[2], experiment.simulated)
    return found


def _draw(found: Survey, png: Path, simulated: bool) -> None:
    from testbed.results.figures import new_figure, save_figure

    figure, mhz = new_figure(), [hertz / 1e6 for hertz in found.frequencies_hz]
    levels, busy = figure.subplots(2, sharex=True)
    levels.plot(mhz, found.peak_db, color="0.6", linewidth=0.8, label="peak")
    levels.plot(mhz, found.level_db, color="#0072B2", label="mean")
    busy.fill_between(mhz, [100 * share for share in found.occupancy], color="#D55E00", step="mid")
    for axes in (levels, busy):
        edges = ((found.quietest_hz + side * found.sample_rate_hz / 2) / 1e6 for side in (-1, 1))
        axes.axvspan(*edges, color="#009E73", alpha=0.25, linewidth=0, label="quietest")
        axes.grid(color="0.85", linewidth=0.6)
    source = "Simulated radio. " if simulated else ""
    levels.set(ylabel="dBFS in 250 kHz", title=f"{source}Quietest carrier: {found.quietest_hz / 1e6:g} MHz")
    levels.legend(fontsize=8.5)
    busy.set(xlabel="Frequency (MHz)", ylabel="Occupancy (%)", xlim=(mhz[0], mhz[-1]), ylim=(0, 100))
    save_figure(figure, png)
