"""Gray-labelled constellations of unit mean energy."""

import re
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError
from testbed.spelling import unknown_choice

MODULATIONS = ("bpsk", "qpsk", "8psk", "16psk", "16apsk", "32apsk", "16qam", "64qam")
_ALIASES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}
_SLICE_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Constellation:
    """The symbols that a transmitter can send.

    Attributes:
        name: The modulation, such as "8psk".
        points: (M,) complex, with a mean energy of 1. The index of a point is its bit label.

    >>> from testbed import make_detector
    >>> bpsk = make_detector("mld", "bpsk").constellation
    >>> bpsk.points.real.tolist(), bpsk.bits_per_symbol, bpsk.nearest([0.3, -2]).tolist()
    ([1.0, -1.0], 1, [0, 1])
    """

    name: str
    points: np.ndarray

    @property
    def bits_per_symbol(self) -> int:
        """log2(M)."""
        return len(self.points).bit_length() - 1

    @cached_property
    def rings(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct magnitudes, and the share of the points that lies on each."""
        magnitudes = np.abs(self.points)
        _, first, counts = np.unique(magnitudes.round(9), return_index=True, return_counts=True)
        return magnitudes[first], counts / len(self.points)

    def nearest(self, symbols: ArrayLike) -> np.ndarray:
        """Label of the point closest to each symbol, in the shape of `symbols`."""
        symbols = np.asarray(symbols)
        flat = symbols.reshape(-1, 1)
        labels = np.empty(len(flat), np.int16)
        half_energy = np.abs(self.points) ** 2 / 2
        for start in range(0, len(flat), _SLICE_CHUNK):
            part = flat[start : start + _SLICE_CHUNK]
            closeness = part.real * self.points.real + part.imag * self.points.imag - half_energy
            labels[start : start + _SLICE_CHUNK] = closeness.argmax(axis=1)
        return labels.reshape(symbols.shape)


def modulation_name(text: str) -> str:
    """The canonical spelling: "8-PSK" and "QAM16" give "8psk" and "16qam"."""
    name = re.sub(r"[\W_]", "", str(text).lower())
    name = re.sub(r"^([a-z]+)(\d+)$", r"\2\1", name)
    name = _ALIASES.get(name, name)
    if name not in MODULATIONS:
        raise InputError(unknown_choice("modulation", text, MODULATIONS))
    return name


def make_constellation(modulation: str) -> Constellation:
    """The constellation of one of `MODULATIONS`."""
    return _build(modulation_name(modulation))


@cache
def _build(name: str) -> Constellation:
    match name:
        case "bpsk":
            points = np.array([1, -1], complex)
        case "qpsk":
            points = _square(2)
        case "16qam" | "64qam":
            points = _square(round(int(name[:2]) ** 0.5))
        case "8psk" | "16psk":
            points = _circle(int(name[:-3]))
        case "16apsk":
            points = np.outer([1, 2], _circle(8)).ravel()
        case _:
            # A ratio of 1.4 spaces the rings as widely as the inner ring's points.
            points = np.outer([1, 1.4], _circle(16)).ravel()
    points = points / np.sqrt(np.mean(np.abs(points) ** 2))
    points.flags.writeable = False
    return Constellation(name, points)


def _gray_positions(count: int) -> np.ndarray:
    """Position along a line or circle of each Gray label."""
    position = np.arange(count)
    return np.argsort(position ^ (position >> 1))


def _circle(count: int) -> np.ndarray:
    return np.exp(2j * np.pi * _gray_positions(count) / count)


def _square(side: int) -> np.ndarray:
    levels = 2 * _gray_positions(side) - (side - 1)
    return np.add.outer(levels, 1j * levels).ravel()
