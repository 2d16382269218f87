"""The record's columns on a frame's channel and noise, and the error of channel estimates.

The columns come from the pilots, and belong to the samples: one receiver measures them, whichever receiver
and estimator are scored.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from testbed.modem.frame import FrameFormat
from testbed.modem.modem import Reception
from testbed.scoring.counting import sent_fading


@cache
def channel_columns(frame: FrameFormat, antennas: tuple[int, ...]) -> np.dtype:
    """Sums over the `frames` that were measured. Powers are referred to the antenna."""
    # Four subcarriers represent an OFDM frame.
    n_rx, blocks = sum(antennas), 4 if frame.waveform == "ofdm" else 1
    columns: list[tuple] = [
        ("frames", float),
        ("position", float),  # in the run, counted in snapshots
        ("signal", float, (n_rx, 2)),  # |h|^2 of each path
        ("noise", float, (n_rx,)),  # N0
        ("log_residual", float),  # of |y - Hx|^2, which includes bursts
        ("preamble", float, (n_rx, 2)),  # each path's SNR in the preamble, which injected fading leaves alone
        ("cfo_hz", float, (n_rx,)),
        ("clock_ppm", float),  # by which the transmitter's sample clock is faster than the first board's
        ("gram", float, (4 * blocks,)),  # H* H as real numbers, which no receiver's phase or timing changes
        ("log_condition", float),
        ("injected", float),  # the mean |f|^2 of the injected fading, or 1
    ]
    if frame.faded:
        columns += [
            ("bench_design", complex, (4, 4)),
            ("bench", complex, (4, n_rx)),
            ("one_path", float, (4,)),
        ]
    return np.dtype(columns)


def channel_rows(
    time_slots: Reception, stacked: Reception, frame: FrameFormat, antennas: tuple[int, ...], gain: float
) -> np.ndarray:
    """A row for each whole frame, without `position` and `log_residual`.

    `stacked` has the same frames as `time_slots`, with the slots as further antennas. `gain` is the power
    gain from the antennas to the samples.
    """
    rows = np.zeros(len(stacked.numbers), channel_columns(frame, antennas))
    noise = time_slots.noise / gain
    h = time_slots.h[:, :, time_slots.h.shape[2] // 2]
    snr = np.mean(np.abs(h) ** 2, axis=1) - time_slots.h_error
    rows["frames"] = rows["injected"] = 1
    rows["signal"] = frame_means(snr * noise[..., None], frame)
    rows["noise"] = frame_means(noise, frame)
    rows["preamble"] = frame_means(time_slots.paths, frame)
    rows["cfo_hz"] = np.repeat(time_slots.cfo_hz, antennas)
    rows["clock_ppm"] = 1e6 * (1 / time_slots.clock_ratio[0] - 1)
    matrices = sampled(stacked, rows["gram"].shape[1] // 4)
    rows["log_condition"] = np.log(condition_numbers(matrices)).mean(axis=1)
    first, second, cross = _gram(matrices * np.sqrt(stacked.noise / gain)[:, None, :, None])
    rows["gram"] = np.hstack([first, second, np.sqrt(2) * cross.real, np.sqrt(2) * cross.imag])
    if frame.faded:
        _add_bench(rows, time_slots, noise, frame)
    return rows


def frame_means(values: np.ndarray, frame: FrameFormat) -> np.ndarray:
    """The mean over each frame's time slots, which run along the first axis."""
    if frame.time_slots == 1:
        return values
    return values.reshape(-1, frame.time_slots, *values.shape[1:]).mean(axis=1)


def sampled(reception: Reception, count: int) -> np.ndarray:
    """H at the middle of each frame, in `count` evenly spaced blocks: (frames, count, n_rx, 2)."""
    _, blocks, steps = reception.h.shape[:3]
    return reception.h[:, np.arange(1, 2 * count, 2) * blocks // (2 * count), steps // 2]


def condition_numbers(h: np.ndarray) -> np.ndarray:
    """Largest over smallest singular value of matrices (..., n_rx, 2), at most 1e6.

    The eigenvalues of H* H are t / 2 +- sqrt(t^2 / 4 - d), for its trace t and its determinant d.
    """
    first, second, cross = _gram(h)
    largest = (first + second) / 2 + np.hypot((first - second) / 2, np.abs(cross)) + 1e-150
    determinant = first * second - np.abs(cross) ** 2
    return largest / np.sqrt(np.maximum(determinant, (largest / 1e6) ** 2))


def _gram(h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """|h1|^2, |h2|^2 and h1* h2, for the columns of H."""
    first, second = h[..., 0].astype(complex), h[..., 1].astype(complex)
    return np.vecdot(first, first).real, np.vecdot(second, second).real, np.vecdot(first, second)


def _add_bench(rows: np.ndarray, time_slots: Reception, noise: np.ndarray, frame: FrameFormat) -> None:
    """The normal equations for the bench's own channel under injected fading.

    A receiver's row of H is g F, for its row g of the bench and the injected F (2, 2). Its phase is unknown,
    but h* h = F* (g* g) F does not depend on that, and is linear in g* g.

    `one_path` has the count, the sum, the sum of logarithms and the summed estimation error of the first
    path's gain, in the time slots whose injected fading is strong enough to show it.
    """
    fading = sent_fading(frame, time_slots.numbers[:: frame.time_slots] // frame.time_slots)
    injected, h = frame.by_time_slot(fading), sampled(time_slots, rows["gram"].shape[1] // 4)
    products = (h.conj()[..., None] * h[..., None, :]).mean(axis=1) - time_slots.h_error * np.eye(2)
    design = (injected.conj()[:, :, None, :, None] * injected[:, None, :, None, :]).reshape(-1, 4, 4)
    observed = products.reshape(len(h), -1, 4) * noise[..., None]
    rows["injected"] = np.mean(np.abs(fading[..., : frame.scheme.antennas]) ** 2, axis=(1, 2))
    rows["bench_design"] = frame_means(design.conj() @ design.mT, frame)
    rows["bench"] = frame_means(design.conj() @ observed.mT, frame)
    if frame.paths == 1:
        sent = np.sum(np.abs(injected[:, 0]) ** 2, axis=-1)
        received = np.sum(np.abs(time_slots.h[:, :, time_slots.h.shape[2] // 2, 0]) ** 2, axis=-1)
        unit = noise[:, 0] / sent
        gains = received.mean(axis=1) * unit + 1e-300
        terms = np.column_stack([np.ones(len(h)), gains, np.log10(gains), time_slots.h_error * unit])
        # A strong row of injected fading has more than half of its mean power of 2.
        rows["one_path"] = frame_means(terms * (sent > 1.0)[:, None], frame)


@dataclass(frozen=True)
class EstimateError:
    """The sums of |estimate - H|^2 and of |H|^2. They add with `+`."""

    error: float = 0.0
    power: float = 0.0

    @classmethod
    def of(cls, estimate: np.ndarray, h: np.ndarray, weights: np.ndarray | None = None) -> "EstimateError":
        """`weights` are those of importance sampling, for the first axis."""
        error, power = (
            np.mean(np.abs(values.reshape(len(h), -1)) ** 2, axis=1, dtype=float)
            for values in (estimate - h, h)
        )
        weights = np.ones(len(h)) if weights is None else weights
        return cls(float(weights @ error), float(weights @ power))

    def __add__(self, other: "EstimateError") -> "EstimateError":
        return EstimateError(self.error + other.error, self.power + other.power)

    @property
    def nmse_db(self) -> float | None:
        """The normalised mean squared error, 10 log10(error / power). None where the estimate is H."""
        return 10 * math.log10(self.error / self.power) if self.error and self.power else None
