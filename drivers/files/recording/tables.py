"""Captures that are read whole: .npz, MATLAB, HDF5, stacks of buffers, WAV and CSV."""

import csv
import io
import re
import struct
import unicodedata
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import InputError
from drivers.files import arrays
from drivers.files.recording.streams import MAX_CHANNELS, Segment, Stream
from drivers.files.storage import read_text

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
#: A shorter axis counts antennas or buffers, and a shorter array holds settings.
FEWEST_SAMPLES = 64
_REAL = r"[-+]?(?:(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"{_REAL}|\(?(?:{_REAL})?{_REAL}[ij]\)?", re.IGNORECASE)
_SIGNS = str.maketrans("\u2212\u2013", "--", "\u200b\ufeff")


def open_arrays(path: Path, variable: str | None) -> Stream:
    """Arrays whose names differ only in a number are the antennas. Real arrays alternate between I and Q."""
    with arrays.variables_in(path) as variables:
        chosen = arrays.pick(variables, variable, path, FEWEST_SAMPLES)
        if not variable:
            if len({(re.sub(r"\d+", "", v.name), v.shape) for v in chosen}) > 1:
                raise InputError(
                    f"{path} holds several arrays. Set `variable` to those with the samples: "
                    f"{arrays.listing(chosen)}."
                )
            chosen.sort(key=lambda v: [int(number) for number in re.findall(r"\d+", v.name)])
        if len({v.shape for v in chosen}) > 1:
            raise InputError(
                f"These arrays in {path} differ in shape: {arrays.listing(chosen)}. Set `variable` to the "
                "antennas' arrays only."
            )
        loaded = [v.load().squeeze() for v in chosen]
    samples = np.stack(loaded, axis=-2) if len(loaded) > 1 and loaded[0].ndim else loaded[0]
    if samples.dtype.kind != "c":
        if len(loaded) % 2 or samples.ndim != 2:
            raise InputError(f"{path} is real-valued ({samples.dtype}). Save complex samples.")
        samples = samples[::2] + 1j * samples[1::2]
    buffers = _as_buffers(samples, path)
    stream = _stream(path, buffers)
    if 1 < len(buffers) <= MAX_CHANNELS:
        return replace(stream, transposed=lambda: _stream(path, buffers.swapaxes(0, 2)))
    return stream


def _as_buffers(samples: np.ndarray, path: Path) -> np.ndarray:
    """(buffers, samples, antennas). Buffers are the first axis in Python, and the last in MATLAB."""
    shape, matlab = samples.shape, path.suffix.lower() == ".mat"
    if 1 <= samples.ndim <= 3:
        samples = np.moveaxis(samples, int(np.argmax(shape)), -1)
        samples = samples.reshape(*[1] * (3 - samples.ndim), *samples.shape)
        first, second = samples.shape[:2]
        only_first_fits = 1 < first <= MAX_CHANNELS < second
        matlab_order = matlab and len(shape) == 3 and first <= MAX_CHANNELS
        if only_first_fits or matlab_order:  # the antennas come before the buffers
            samples = samples.swapaxes(0, 1)
        if samples.shape[1] <= MAX_CHANNELS:
            return samples.swapaxes(1, 2)
    raise InputError(
        f"{path} has the shape {shape}. Save (antennas, samples) or (buffers, antennas, samples), with "
        f"{MAX_CHANNELS} antennas at most."
    )


def open_wav(path: Path) -> Stream:
    """Each pair of audio channels is I and Q of one antenna."""
    from scipy.io import wavfile

    if path.stat().st_size > 8 * arrays.MAX_VALUES:
        raise InputError(f"{path} is larger than 1 GiB. Cut it, or convert it to a raw file or to SigMF.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the extra chunks that SDR programs write
            rate_hz, rails = wavfile.read(path)
    except (ValueError, EOFError, ZeroDivisionError, UnboundLocalError, struct.error) as error:
        raise InputError(f"{path} is damaged, or is not a WAV file ({error}). Save it again.") from None
    if rails.ndim < 2 or rails.shape[1] % 2:
        raise InputError(f"{path} does not hold pairs of I and Q. Record the baseband, not the audio.")
    values = rails.astype(np.float32) - (128 if rails.dtype == np.uint8 else 0)
    return _stream(path, values.view(np.complex64)[None], {"core:sample_rate": rate_hz})


def open_text(path: Path) -> Stream:
    """A row for each instant, with I and Q of each antenna or with complex numbers.

    Headings, comments, footers and columns of text are skipped.
    """
    lines = unicodedata.normalize("NFKC", read_text(path, most_bytes=2**28)).translate(_SIGNS).split("\n")
    filled = [line for line in lines if re.search(r"\d", line) and not line.lstrip().startswith(("#", "%"))]
    middle = filled[len(filled) // 2] if filled else ""
    delimiter = next((mark for mark in ";\t|," if mark in middle), " ")
    columns = [index for index, cell in enumerate(_cells(middle, delimiter)) if _NUMBER.fullmatch(cell)]
    rows: list[list[str]] = []
    heading, footer = [""] * len(columns), None
    for number, line in enumerate(lines if columns else [], 1):
        cells = _cells(line, delimiter)
        if not any(cells) or re.match(r"%|#(?![A-Z/]+[!?0A])", cells[0]):  # but #VALUE! is not a comment
            continue
        row = [cells[index] if index < len(cells) else "" for index in columns]
        numeric = len([cell for cell in row if _NUMBER.fullmatch(cell)])
        if numeric == len(row) and not footer:
            rows.append(row)
        elif numeric == len(row) or 2 * numeric > len(row):
            number, line = footer or (number, line)
            raise InputError(
                f"{path}, line {number}, is not {len(row)} plain numbers as the others are: "
                f"{line.strip()[:60]!r}. Correct or remove it."
            )
        elif rows:  # a footer, unless numbers follow
            footer = footer or (number, line)
        else:
            heading = row
    if not rows:
        raise InputError(f"{path} holds no rows of numbers. Save I and Q of each antenna as columns.")
    samples = _antennas(_values(rows, path), heading, path)
    return _stream(path, samples[None])


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.replace(" ", "").replace("'", "").strip() for cell in cells]


def _values(rows: list[list[str]], path: Path) -> np.ndarray:
    """The decimal mark is the one that is not always followed by three digits. The other groups thousands."""
    text = " ".join(map(" ".join, rows))
    point, comma = (bool(re.search(rf"[{mark}](?!\d{{3}}(?![\de]))|(?<!\d)0[{mark}]", text)) for mark in ".,")
    if point and comma:
        raise InputError(f"{path} has both decimal points and decimal commas. Save it with one of them.")
    if comma or (not point and "." not in text):
        text = text.replace(".", "").replace(",", ".")
    cells = text.replace(",", "").lower().split()
    try:
        if re.search(r"[\d.][ijIJ]", text):
            return np.array([complex(re.sub(r"i(?=\)?$)", "j", cell)) for cell in cells]).reshape(
                len(rows), -1
            )
        return np.array(cells, float).reshape(len(rows), -1)
    except ValueError as error:
        raise InputError(
            f"{path} holds a value that is not a number ({error}). Correct or remove it."
        ) from None


def _antennas(table: np.ndarray, heading: list[str], path: Path) -> np.ndarray:
    """Headings such as I1 and Q2 give the order. Without them, a first column that only rises is the time."""
    named: dict[tuple[int, str], int] = {}
    for index, title in enumerate(heading):
        if match := re.fullmatch(r"(?:(?:rx|ch)\d*_?)?(i|q|re|im|real|imag)_?\d*", title.lower()):
            antenna = int(re.sub(r"\D", "", title) or 0)
            rail = "Q" if match[1] in ("q", "im", "imag") else "I"
            named[antenna, rail] = index
    if len(named) >= max(table.shape[1] - 1, 2):
        table = table[:, [named[key] for key in sorted(named)]]
    while table.shape[1] > 1 and len(table) > 2 and (np.diff(table[:, 0].real) > 0).all():
        table = table[:, 1:]
    if table.dtype.kind == "c":
        return table
    if table.shape[1] % 2:
        raise InputError(f"{path} has {table.shape[1]} columns of samples. Save I and Q of each antenna.")
    return np.ascontiguousarray(table).view(complex)


def _stream(path: Path, buffers: np.ndarray, fields: dict[str, Any] | None = None) -> Stream:
    with np.errstate(over="ignore"):
        data = np.ascontiguousarray(buffers, np.complex64)
    segments = [Segment(index * data[0].nbytes, data.shape[1]) for index in range(len(data))]
    opener = partial(io.BytesIO, data.tobytes())
    return Stream(
        str(path), opener, np.dtype(np.float32), data.shape[2], partial(iter, segments), fields or {}
    )
