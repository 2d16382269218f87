"""Constellations of unit mean energy: the built-in ones, which are Gray-labelled, and users' own.

Before scaling, and with Gray labels on each index:

    M-PSK          exp(2 pi j k / M), for M = 2, 8 and 16
    QPSK, M-QAM    (2 i + 1 - sqrt(M)) + j (2 q + 1 - sqrt(M))
    M-APSK         r exp(4 pi j k / M), with the radii r = 1 and 2 for M = 16, or 1 and 1.4 for M = 32
"""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError, unknown_choice
from drivers.files.points import SUFFIXES, checked, read_file, read_text

log = logging.getLogger(__name__)
_ALIASES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}
_SLICE_CHUNK = 8192
#: A constellation of the user's own is named by its points, so that settings and recordings carry it whole.
_OWN = "points:"


def _gray_positions(count: int) -> np.ndarray:
    """Position along a line or circle of each Gray label."""
    position = np.arange(count)
    return np.argsort(position ^ (position >> 1))


def _circle(count: int) -> np.ndarray:
    return np.exp(2j * np.pi * _gray_positions(count) / count)


def _square(side: int) -> np.ndarray:
    levels = 2 * _gray_positions(side) - (side - 1)
    return np.add.outer(levels, 1j * levels).ravel()


#: The built-in points, in the order of their labels and before scaling.
_POINTS = {
    "bpsk": np.array([1, -1], complex),
    "qpsk": _square(2),
    "8psk": _circle(8),
    "16psk": _circle(16),
    "16apsk": np.outer([1, 2], _circle(8)).ravel(),
    # A ratio of 1.4 spaces the rings as widely as the inner ring's points.
    "32apsk": np.outer([1, 1.4], _circle(16)).ravel(),
    "16qam": _square(4),
    "64qam": _square(8),
}
MODULATIONS = tuple(_POINTS)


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
        ordered = np.sort(magnitudes)
        # Close magnitudes lie on one ring, since points are often typed with few digits.
        rings = np.split(ordered, np.flatnonzero(np.diff(ordered) > 2e-3) + 1)
        radii = np.array([ring.mean() for ring in rings])
        counts = np.array([len(ring) for ring in rings])
        return radii, counts / len(ordered)

    @property
    def built_in(self) -> bool:
        """Whether this is a built-in constellation, on whose symmetry the fastest kernels rely."""
        return self.name in MODULATIONS

    def nearest(self, symbols: ArrayLike) -> np.ndarray:
        """The label argmin |symbol - points[label]| of each symbol, as int16 in the shape of `symbols`."""
        symbols = np.asarray(symbols)
        flat = symbols.reshape(-1, 1)
        labels = np.empty(len(flat), np.int16)
        half_energy = np.abs(self.points) ** 2 / 2
        for start in range(0, len(flat), _SLICE_CHUNK):
            part = flat[start : start + _SLICE_CHUNK]
            closeness = part.real * self.points.real + part.imag * self.points.imag - half_energy
            labels[start : start + _SLICE_CHUNK] = closeness.argmax(axis=1)
        return labels.reshape(symbols.shape)


Modulation = str | os.PathLike[str] | Constellation | np.ndarray | Sequence[complex]


def modulation_name(text: Modulation) -> str:
    """The canonical spelling: "8-PSK" and "QAM16" give "8psk" and "16qam". Points give "points:1,-1"."""
    if isinstance(text, Constellation):
        return text.name if text.built_in else modulation_name(text.points)
    if isinstance(text, str) and text.startswith(_OWN):
        return _name_of(read_text(text.removeprefix(_OWN).replace(",", "\n"), "`modulation`"))
    if file := file_of_points(text):
        return _name_of(read_file(file))
    if isinstance(text, np.ndarray | list | tuple):
        return _name_of(text)
    name = re.sub(r"[\W_]", "", str(text).lower())
    name = re.sub(r"^([a-z]+)(\d+)$", r"\2\1", name)
    name = _ALIASES.get(name, name)
    if name not in MODULATIONS:
        raise InputError(unknown_choice("modulation", text, MODULATIONS))
    return name


def file_of_points(modulation: object) -> Path | None:
    """The file that a modulation names, if any."""
    name = str(modulation).strip() if isinstance(modulation, str | os.PathLike) else ""
    return Path(name).expanduser() if name.lower().endswith(SUFFIXES) else None


def _name_of(values: ArrayLike) -> str:
    points = checked(values)
    energy = float(np.mean(np.abs(points) ** 2))
    if abs(energy - 1) > 1e-9:  # more than rounding
        if abs(energy - 1) > 0.01:  # more than typing few digits explains
            log.warning(
                "The points have a mean energy of %.3g, and are scaled to 1 as the detectors need.", energy
            )
        points = points / np.sqrt(energy)
    return _OWN + ",".join(repr(complex(point) + 0).strip("()") for point in points)


def modulation_text(name: str) -> str:
    """The modulation's name for captions."""
    return f"{name.count(',') + 1}-point constellation" if name.startswith(_OWN) else name


def make_constellation(modulation: Modulation) -> Constellation:
    """One of `MODULATIONS`, or the user's own points from an array or a file."""
    if isinstance(modulation, str) and modulation.startswith(_OWN):
        return _named(modulation)
    return _build(modulation_name(modulation))


@cache
def _named(text: str) -> Constellation:
    return _build(modulation_name(text))


@cache
def _build(name: str) -> Constellation:
    if name.startswith(_OWN):
        points = np.array([complex(text) for text in name.removeprefix(_OWN).split(",")])
    else:
        points = _POINTS[name] / np.sqrt(np.mean(np.abs(_POINTS[name]) ** 2))
    points.flags.writeable = False
    return Constellation(modulation_text(name), points)
