"""What is left of the payload once the known symbols are taken out: y - Hx, stretch by stretch."""

from dataclasses import dataclass

import numpy as np

from testbed.jit import kernel
from testbed.modem.modem import Reception

#: Symbol vectors in a stretch, at least. With two antennas, noise alone has doubled its power once in 1e10.
_STRETCH = 32
_HIT = 2.2
#: The quietest twentieth of the stretches has less than this share of the noise's mean power.
_QUANTILE, _OF_THE_MEAN = 0.05, 0.75
#: An error this far below the signal is put down to the chip.
_CHIP_ERROR = 1e-3


@dataclass(frozen=True)
class Residual:
    """For each frame and antenna, the mean powers of y - Hx (`error`) and of Hx (`signal`).

    `hit` (frames,) is the share of each frame in which the error is well above the snapshot's floor.
    """

    error: np.ndarray
    signal: np.ndarray
    hit: np.ndarray


def residual_of(reception: Reception, labels: np.ndarray, points: np.ndarray) -> Residual:
    """`points[labels]` is what was sent. The powers are in the samples' own scale."""
    frames, blocks, steps, n_rx = reception.raw_y.shape
    stretches = max(steps // -(-_STRETCH // blocks), 1)
    edges = np.arange(stretches + 1) * steps // stretches
    errors, signal = np.zeros((frames, stretches, n_rx)), np.zeros((frames, n_rx))
    _sum_powers(reception.raw_y, reception.raw_h, labels, points.astype(np.complex64), edges, errors, signal)
    errors *= reception.noise[:, None] / (blocks * np.diff(edges))[:, None]
    signal *= reception.noise / (blocks * steps)
    ranked = np.sort(errors.reshape(-1, n_rx), axis=0)
    allowed = ranked[int(_QUANTILE * len(ranked))] / _OF_THE_MEAN + _CHIP_ERROR * signal + 1e-30
    hit = (errors / allowed[:, None]).sum(axis=2) > _HIT * n_rx
    return Residual(errors.mean(axis=1), signal, hit.mean(axis=1))


@kernel
def _sum_powers(
    y: np.ndarray,
    h: np.ndarray,
    labels: np.ndarray,
    points: np.ndarray,
    edges: np.ndarray,
    errors: np.ndarray,
    signal: np.ndarray,
) -> None:
    moving = int(h.shape[2] > 1)
    for frame in range(y.shape[0]):
        for block in range(y.shape[1]):
            received, matrices, sent = y[frame, block], h[frame, block], labels[frame, block]
            for r in range(y.shape[3]):
                total = np.float32(0)
                for stretch in range(len(edges) - 1):
                    energy = np.float32(0)
                    for step in range(edges[stretch], edges[stretch + 1]):
                        n, at = np.uint64(step), np.uint64(step * moving)
                        ideal = (
                            matrices[at, r, 0] * points[sent[n, 0]] + matrices[at, r, 1] * points[sent[n, 1]]
                        )
                        error = received[n, r] - ideal
                        energy += error.real * error.real + error.imag * error.imag
                        total += ideal.real * ideal.real + ideal.imag * ideal.imag
                    errors[frame, stretch, r] += energy
                signal[frame, r] += total
