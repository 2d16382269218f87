"""Opens a capture in any supported format, and groups its channels into boards."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from drivers.errors import InputError
from drivers.files import arrays
from drivers.files.recording import sigmf_files, tables
from drivers.files.recording.streams import MAX_CHANNELS, Segment, Stream, component_of
from drivers.files.recording.writer import COLLECTION, DATA, META, NAMESPACE
from drivers.radio import Capture

log = logging.getLogger(__name__)
#: The datatype of raw files, by suffix.
_RAW = {".cfile": "cf32", ".fc32": "cf32", ".sc16": "ci16", ".cs16": "ci16"} | {
    f".{name}": name for name in ("cf32", "cf64", "ci16", "ci8", "cu8")
}


@dataclass(frozen=True)
class CaptureFiles:
    """The streams of each board, which are read side by side."""

    boards: list[list[Stream]]

    @property
    def streams(self) -> list[Stream]:
        return [stream for board in self.boards for stream in board]

    @property
    def name(self) -> str:
        return self.streams[0].name

    @property
    def antennas(self) -> tuple[int, ...]:
        return tuple(sum(stream.channels for stream in board) for board in self.boards)

    @property
    def is_recording(self) -> bool:
        """Whether this testbed wrote them."""
        return f"{NAMESPACE}:format_version" in self.streams[0].fields

    def segments(self) -> Iterator[tuple[Segment, Callable[[int], Capture]]]:
        """Each run of contiguous samples, with a function that reads its next n samples."""
        with ExitStack() as stack:
            files = [stack.enter_context(stream.open()) for stream in self.streams]
            for segments in zip(*(stream.segments() for stream in self.streams), strict=False):
                for file, segment in zip(files, segments, strict=True):
                    file.seek(segment.offset)
                count = min(segment.count for segment in segments)
                yield replace(segments[0], count=count), partial(self._read, files)

    def _read(self, files: list[IO[bytes]], n: int) -> Capture:
        parts = [stream.read(file, n) for stream, file in zip(self.streams, files, strict=True)]
        if len(parts) == 1:
            return (parts[0],)
        n = min(part.shape[1] for part in parts)
        rows = np.concatenate([part[:, :n] for part in parts])
        return tuple(np.split(rows, np.cumsum(self.antennas)[:-1]))


@contextmanager
def until_damage(name: str, quietly: bool = False) -> Iterator[None]:
    """Ends the reading of a compressed archive where it breaks off, and keeps what came before."""
    try:
        yield
    except sigmf_files.DAMAGE:
        if not quietly:
            log.warning("%s is truncated. Using the samples that remain.", name)


def open_capture(
    paths: Sequence[Path],
    datatype: str | None = None,
    channels: int = 2,
    variable: str | None = None,
    fewest: int = 2,
) -> CaptureFiles:
    """Single-channel files are the antennas of one board, and others are boards.

    `datatype` and `channels` describe raw files. Several raw files have one channel each. Another tool's
    capture must have the `fewest` channels that the receiver needs.
    """
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise InputError("Name at least one recording, and each file only once.")
    with _readable(paths[0]):
        streams = [
            s for path in paths for s in _open(path, datatype, channels if len(paths) == 1 else 1, variable)
        ]
    total = sum(stream.channels for stream in streams)
    if total < fewest and f"{NAMESPACE}:format_version" not in streams[0].fields:
        fields = streams[0].fields
        no_rate = " It gives no sample rate either." if fields and "core:sample_rate" not in fields else ""
        raise InputError(
            f"{streams[0].name} has one channel, and two streams need two receivers.{no_rate} Name one file "
            "for each antenna, or a capture with both."
        )
    if total > MAX_CHANNELS:
        raise InputError(
            f"{streams[0].name} has {total} channels, and the limit is {MAX_CHANNELS}. Leave some out."
        )
    rates = {
        stream.fields["core:sample_rate"]: stream.name
        for stream in streams
        if isinstance(stream.fields.get("core:sample_rate"), int | float)
    }
    if rates and max(rates) > (1 + 3e-4) * min(rates):  # tools round them differently
        raise InputError(
            f"{rates[max(rates)]} has {max(rates) / 1e6:g} MS/s, but {rates[min(rates)]} has "
            f"{min(rates) / 1e6:g} MS/s. Capture all antennas at one rate."
        )
    one_board_each = any(
        stream.channels > 1 or f"{NAMESPACE}:format_version" in stream.fields for stream in streams
    )
    return CaptureFiles([[stream] for stream in streams] if one_board_each else [streams])


def read_one_channel(
    path: Path, most: int, datatype: str | None = None, variable: str | None = None
) -> tuple[np.ndarray, float | None]:
    """Up to `most` samples of a file's first channel, and its sample rate if it gives one."""
    with _readable(path):
        files = CaptureFiles([_open(path, datatype, 1, variable)[:1]])
        samples = next((read(min(part.count, most))[0][0] for part, read in files.segments()), np.zeros(0))
    if len(samples) < tables.FEWEST_SAMPLES:
        raise InputError(f"{path} holds only {len(samples)} samples. Name a longer capture.")
    rate_hz = files.streams[0].fields.get("core:sample_rate")
    # A rate outside this range is a placeholder, or is in another unit.
    known = isinstance(rate_hz, int | float) and 1e4 <= rate_hz <= 1e9
    return np.nan_to_num(samples, posinf=0, neginf=0), rate_hz if known else None


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or path}: {error.strerror or error}. Check the path."
        ) from None
    except sigmf_files.DAMAGE as error:
        raise InputError(f"{path} is a damaged archive ({error}). Copy it again.") from None


def _open(path: Path, datatype: str | None, channels: int, variable: str | None = None) -> list[Stream]:
    if not path.is_file():
        named = (Path(f"{path}{suffix}") for suffix in (COLLECTION, META, *sigmf_files.ARCHIVES))
        several = path.with_suffix(COLLECTION) if path.suffix == META else path
        path = next((candidate for candidate in (*named, several) if candidate.is_file()), path)
    if not path.is_file():
        raise InputError(f"There is no recording at {path}. Check the path.")
    suffix = path.suffix.lower()
    if suffix == COLLECTION:
        return sigmf_files.open_collection(path)
    if suffix == META or (suffix == DATA and not datatype):
        return [sigmf_files.open_pair(path.with_suffix(META))]
    if path.name.lower().endswith(sigmf_files.ARCHIVES):
        return sigmf_files.open_archive(path)
    if suffix == ".npy":
        return _npy(path)
    if not datatype:
        if suffix in arrays.SUFFIXES:
            return [tables.open_arrays(path, variable)]
        if suffix == ".wav":
            return [tables.open_wav(path)]
        if suffix in tables.TEXT_SUFFIXES:
            return [tables.open_text(path)]
    if not (datatype := datatype or _RAW.get(suffix)):
        raise InputError(
            f"The name of {path} does not indicate its format. For raw samples, add `datatype='cf32'` or "
            "ci16."
        )
    return [replace(_raw_stream(path, component_of(datatype, str(path)), channels, 0, None), raw=True)]


def as_planar(stream: Stream) -> list[Stream]:
    """A raw file read as one antenna after the other, which is how NumPy's `tofile` writes rows."""
    count = sum(segment.count for segment in stream.segments())
    size = count * stream.sample_bytes // stream.channels
    return [
        _raw_stream(Path(stream.name), stream.component, 1, row * size, count)
        for row in range(stream.channels)
    ]


def _raw_stream(path: Path, component: np.dtype, channels: int, offset: int, count: int | None) -> Stream:
    available, partial_sample = divmod(
        max(path.stat().st_size - offset, 0), 2 * channels * component.itemsize
    )
    truncated = partial_sample > 0 if count is None else available < count
    if truncated:
        log.warning("%s is truncated. Using the samples that remain.", path)
    segments = [Segment(offset, available if count is None else min(available, count))]
    return Stream(str(path), lambda: path.open("rb"), component, channels, partial(iter, segments))


def _npy(path: Path) -> list[Stream]:
    """Only the header is given to NumPy, so nothing is ever unpickled."""
    with path.open("rb") as file:
        try:
            shape, fortran, dtype = arrays.npy_header(file)
        except Exception as error:  # the header is parsed as a Python literal, which fails in many ways
            raise InputError(f"{path} is not a .npy file ({error}). Save it again with numpy.save.") from None
        offset = file.tell()
    if dtype.kind != "c" or dtype.itemsize > 16:
        if dtype.kind in "iuf":
            problem = "is real-valued"
        elif dtype.kind == "O":
            problem = "holds pickled objects, which are never loaded"
        else:
            problem = "holds no samples"
        raise InputError(f"{path} {problem} ({dtype}). Save complex samples.")
    if len(shape) > 2:
        return [tables.open_arrays(path, None)]
    if len(shape) not in (1, 2) or not math.prod(shape) or (len(shape) == 2 and min(shape) > MAX_CHANNELS):
        raise InputError(
            f"{path} has the shape {shape}. Save (antennas, samples), with {MAX_CHANNELS} antennas at most."
        )
    rows, columns = (shape[::-1] if fortran else shape) if len(shape) == 2 else (1, *shape)
    component = np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}")
    if columns < rows:
        return [_raw_stream(path, component, columns, offset, rows)]
    return [
        _raw_stream(path, component, 1, offset + row * columns * dtype.itemsize, columns)
        for row in range(rows)
    ]
