"""Reads and checks the points of a user's own constellation."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError
from drivers.files import storage

SUFFIXES = (".npy", ".csv", ".txt")
_SIZES = tuple(2**bits for bits in range(1, 9))


def read_file(path: Path) -> np.ndarray:
    """The values in a .npy or text file, for `checked`."""
    if path.suffix.lower() != ".npy":
        return read_text(storage.read_text(path, most_bytes=2**16), str(path))
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read points from {path}: {error}. Save them with numpy.save.") from None


def read_text(text: str, where: str) -> np.ndarray:
    """One point on each line, as "1+2j", "1 + 2i" or in two columns, perhaps under a heading."""
    points: list[complex] = []
    widths, imaginary_first = set[int](), False
    lines = [line.split("#")[0].replace("\u2212", "-").replace('"', "") for line in text.splitlines()]
    for number, line in enumerate(line.strip(" \t\u00a0,;") for line in lines):
        if not line:
            continue
        if not points and not re.search(r"(?<![\w.])[\d.]", line):  # a heading
            if re.match(r"(im|imag\w*|q|quadrature|y)\b", line, re.IGNORECASE):
                imaginary_first = True
            continue
        cells = _cells(line)
        widths.add(len(cells))
        try:
            if len(widths) > 1:
                raise ValueError("a cell is missing")
            parts = cells[::-1] if imaginary_first else cells
            points.append(complex(cells[0]) if len(cells) == 1 else complex(*map(float, parts)))
        except (ValueError, TypeError):
            raise InputError(
                f"Cannot read point {line[:40]!r} in line {number + 1} of {where}. Write one point on each "
                "line, all as 1+2j or all as a real and an imaginary part."
            ) from None
    return np.array(points, complex)


def _cells(line: str) -> list[str]:
    """One cell for a complex number, or one for each column, in Python's notation."""
    if re.search(r"\d[ij]\)?$", line):
        return ["".join(line.split()).replace("i", "j").replace("+-", "-")]
    if re.search("[;\t]", line):  # commas are then decimal marks
        return re.split("[;\t]", line.replace(",", "."))
    return re.split(r"\s*,\s*|\s+", line)


def checked(values: ArrayLike) -> np.ndarray:
    """The points as (M,) complex, given as (M,) complex or as (M, 2) real."""
    try:
        points = np.asarray(values).squeeze()
    except ValueError:
        points = np.array(None)
    paired = points.ndim == 2 and points.shape[1] == 2 and points.dtype.kind != "c"
    if points.dtype.kind not in "iufc" or not (points.ndim == 1 or paired) or len(points) not in _SIZES:
        raise InputError(
            f"A constellation is 2, 4, 8, ... or 256 complex points, but this is {points.dtype} "
            f"{points.shape}. List them in the order of their labels."
        )
    points = (points[:, 0] + 1j * points[:, 1] if paired else points).astype(complex)
    if not (np.abs(points) < 1e100).all() or len(np.unique(points)) < len(points):
        raise InputError("A constellation's points must be finite and all different. Check them.")
    return points
