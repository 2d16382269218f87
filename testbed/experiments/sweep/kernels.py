"""The loops around the detectors in a symbol-level sweep, compiled."""

from collections.abc import Callable
from functools import cache

import numpy as np

from testbed.jit import kernel


@cache
def adding_signal(n_rx: int, n_tx: int) -> Callable[..., None]:
    def add(h: np.ndarray, points: np.ndarray, labels: np.ndarray, y: np.ndarray) -> None:
        """y += Hx, with every array flat."""
        for vector in range(len(labels) // n_tx):
            for r in range(n_rx):
                row = np.uint64(vector * n_rx + r)
                total = y[row]
                for t in range(n_tx):
                    total += (
                        h[np.uint64((vector * n_rx + r) * n_tx + t)]
                        * points[labels[np.uint64(vector * n_tx + t)]]
                    )
                y[row] = total

    return kernel(add, f"{n_rx}x{n_tx}")


@cache
def counting(n_tx: int) -> Callable[..., tuple[int, int, int]]:
    def count(decided: np.ndarray, sent: np.ndarray) -> tuple[int, int, int]:
        """Of the bit errors e in each vector: how often e > 0, and the sums of e and e^2."""
        faulty = total = squares = np.int32(0)
        for vector in range(len(sent) // n_tx):
            e = np.int32(0)
            for t in range(n_tx):
                wrong = decided[np.uint64(vector * n_tx + t)] ^ sent[np.uint64(vector * n_tx + t)]
                for bit in range(6):
                    e = np.int32(e + (wrong >> bit & 1))
            faulty, total, squares = (
                np.int32(faulty + (e > 0)),
                np.int32(total + e),
                np.int32(squares + e * e),
            )
        return int(faulty), int(total), int(squares)

    return kernel(count, str(n_tx))
