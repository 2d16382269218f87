"""Captures that are read whole: .npz, MATLAB, HDF5, stacks of buffers, WAV and CSV."""

import csv
import io
import re
import struct
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers import arrays
from drivers.errors import InputError
from drivers.files import read_text
from drivers.recording.streams import MAX_CHANNELS, Segment, Stream

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_MOST_TEXT_BYTES = 2**28
#: A shorter axis counts antennas or buffers, and a shorter array holds settings.
_FEWEST_SAMPLES = 64
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?(?:nan|inf)"
_CELL = re.compile(rf"\(?(?:{_NUMBER})(?:(?:{_NUMBER})?[ij])?\)?", re.IGNORECASE)
_SIGNS = str.maketrans("\u2212\u2013\u00a0\u202f", "--  ", "\u200b\ufeff")


def open_arrays(path: Path, variable: str | None) -> Stream:
    """Arrays whose names differ only in a number are the antennas. Real ones are their I and Q by turns."""
    with arrays.variables_in(path) as variables:
        chosen = arrays.pick(variables, variable, path, _FEWEST_SAMPLES)
        if not variable:
            if len({(re.sub(r"\d+", "", v.name), v.shape) for v in chosen}) > 1:
                raise InputError(
                    f"{path} holds several arrays. Set `variable` to those with the samples: "
                    f"{arrays.listing(chosen)}."
                )
            chosen.sort(key=lambda v: [int(number) for number in re.findall(r"\d+", v.name)])
        if len({v.shape for v in chosen}) > 1:
            raise InputError(
                f"These arrays in {path} differ in shape: {arrays.listing(chosen)}. Name the antennas alone."
            )
        loaded = [v.load().squeeze() for v in chosen]
    samples = np.stack(loaded, axis=-2) if len(loaded) > 1 and loaded[0].ndim else loaded[0]
    if samples.dtype.kind != "c":
        if len(loaded) % 2 or samples.ndim != 2:
            raise InputError(f"{path} is real-valued ({samples.dtype}). Save complex samples.")
        samples = samples[::2] + 1j * samples[1::2]
    return _stream(path, _as_buffers(samples, path))


def _as_buffers(samples: np.ndarray, path: Path) -> np.ndarray:
    """(buffers, samples, antennas). Buffers are the first axis in Python, and the last in MATLAB."""
    shape, matlab = samples.shape, path.suffix.lower() == ".mat"
    if 1 <= samples.ndim <= 3:
        samples = np.moveaxis(samples, int(np.argmax(shape)), -1)
        samples = samples.reshape(*[1] * (3 - samples.ndim), *samples.shape)
        first, second = samples.shape[:2]
        if second > MAX_CHANNELS >= first > 1 or (matlab and len(shape) == 3 and first <= MAX_CHANNELS):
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
        raise InputError(f"{path} is damaged, or no WAV file ({error}). Save it again.") from None
    if rails.ndim < 2 or rails.shape[1] % 2:
        raise InputError(f"{path} does not hold pairs of I and Q. Record the baseband, not the audio.")
    values = rails.astype(np.float32) - (128 if rails.dtype == np.uint8 else 0)
    return _stream(path, values.view(np.complex64)[None], {"core:sample_rate": rate_hz})


def open_text(path: Path) -> Stream:
    """A row for each instant, with I and Q of each antenna or with complex numbers.

    Headings are passed over.
    """
    lines = read_text(path, _MOST_TEXT_BYTES).translate(_SIGNS).split("\n")
    middle = next((line for line in lines[len(lines) // 2 :] if re.search(r"\d", line)), "")
    delimiter = next((mark for mark in ";\t|," if mark in middle), " ")
    rows: list[list[str]] = []
    for number, line in enumerate(lines, 1):
        if not (cells := _cells(line, delimiter)) or cells[0].startswith(("#", "%")):
            continue
        numeric = all(map(_CELL.fullmatch, cells))
        if numeric and (not rows or len(cells) == len(rows[0])):
            rows.append(cells)
        elif len(rows) < 2:  # all before the table is heading
            rows = [cells] if numeric else []
        elif any(re.search(r"\d", rest) for rest in lines[number : number + 50]):  # or else a footer
            raise InputError(
                f"{path}, line {number}, is not {len(rows[0])} numbers as the lines before it are: "
                f"{line.strip()[:60]!r}. Mend or remove it."
            )
    if not rows:
        raise InputError(f"{path} holds no rows of numbers. Save I and Q of each antenna as columns.")
    return _stream(path, _columns(rows, path)[None])


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    cells = [cell.replace(" ", "").strip("\t'").replace(",", ".") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells[next((index for index, cell in enumerate(cells) if cell), 0) :]


def _columns(rows: list[list[str]], path: Path) -> np.ndarray:
    """(samples, antennas). A first column that only rises is the index or the time."""
    try:
        table: np.ndarray = np.array(rows, float)
    except ValueError:
        try:
            table = np.array([[complex(re.sub(r"(?i)i(?!nf)", "j", cell)) for cell in row] for row in rows])
        except ValueError:
            raise InputError(f"{path} holds a value that is no number. Save I and Q as columns.") from None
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
