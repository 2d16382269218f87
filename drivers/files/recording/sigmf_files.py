"""Opens SigMF pairs, collections and archives.

The sigmf library's reader is not used: it refuses truncated files and stale hashes, and holds all segments
in memory. Archives are read in place, and nothing is extracted.
"""

import hashlib
import itertools
import json
import logging
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from drivers.errors import InputError
from drivers.files.recording.streams import Opener, Segment, Stream, component_of
from drivers.files.recording.writer import COLLECTION, DATA, META, NAMESPACE, OPENING, stem_of
from drivers.files.storage import decode, parse_json, read_json

log = logging.getLogger(__name__)
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
#: What a damaged or truncated archive raises.
DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError)
_MOST_META_BYTES = 2**26

Captures = Callable[[], Iterator[Any]]


def files_behind(path: Path) -> list[Path]:
    """`path`, and the files that belong to it if it names a recording of any number of boards."""
    stem = stem_of(path)
    metas, collection = [Path(stem + META)], Path(stem + COLLECTION)
    with suppress(InputError):  # whatever reads a damaged file reports it
        names = _stream_names(read_json(collection, _MOST_META_BYTES), collection)
        metas += [collection.with_name(name + META) for name in names]
    files = [path, collection, *metas]
    for meta in filter(Path.is_file, metas):
        with suppress(InputError):
            files.append(_pair(meta)[0])
    return files


def _pair(meta: Path) -> tuple[Path, dict[str, Any], Captures]:
    """The data file, the global fields and the capture segments."""
    fields, captures = _streamed(meta) or _parts(read_json(meta, _MOST_META_BYTES), str(meta))
    data = meta.with_name(PurePosixPath(str(fields.get("core:dataset") or meta.with_suffix(DATA).name)).name)
    return data, fields, captures


def open_pair(meta: Path) -> Stream:
    data, fields, captures = _pair(meta)
    if not data.is_file():
        raise InputError(f"{data} is missing. It belongs beside {meta.name}.")
    size = data.stat().st_size
    stream = _stream(str(meta), fields, captures, lambda: data.open("rb"), size)
    if isinstance(expected := fields.get("core:sha512"), str) and size <= 2**30:
        with data.open("rb") as file:
            if hashlib.file_digest(file, "sha512").hexdigest() != expected.lower():
                log.warning(
                    "%s does not match its checksum: it is truncated or changed. Using the samples that "
                    "remain.",
                    data,
                )
    return stream


def open_collection(path: Path) -> list[Stream]:
    return [
        open_pair(path.with_name(name + META))
        for name in _stream_names(read_json(path, _MOST_META_BYTES), path)
    ]


def open_archive(path: Path) -> list[Stream]:
    sizes = _members(path)

    def stored(name: str) -> Any:
        with _member(path, name) as file:
            return parse_json(decode(file.read(_MOST_META_BYTES)), path / name)

    metas = sorted(
        name for name in sizes if name.endswith(META) and not PurePosixPath(name).name.startswith("._")
    )
    if index := next((name for name in sizes if name.endswith(COLLECTION)), None):
        order = _stream_names(stored(index), path)
        metas = [meta for name in order for meta in metas if PurePosixPath(meta).name == name + META]
    streams = []
    for meta in metas:
        if (data := meta.removesuffix(META) + DATA) in sizes:
            streams.append(
                _stream(
                    str(path), *_parts(stored(meta), str(path)), partial(_member, path, data), sizes[data]
                )
            )
    if not streams:
        raise InputError(
            f"{path} holds no complete pair of {META} and {DATA}. It is truncated, or is not a SigMF archive."
        )
    return streams


def _members(path: Path) -> dict[str, int]:
    sizes: dict[str, int] = {}
    with suppress(*DAMAGE):  # those before the damage remain
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as zipped:
                return {info.filename: info.file_size for info in zipped.infolist()}
        with tarfile.open(path) as archive:
            for info in itertools.islice(archive, 1000):
                if info.isfile():
                    sizes[info.name] = info.size
    return sizes


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as zipped, zipped.open(name) as file:
            yield file
        return
    with tarfile.open(path) as archive:
        member = archive.extractfile(next(info for info in archive if info.name == name and info.isfile()))
        assert member
        yield member


def _stream_names(stored: Any, path: Path) -> list[str]:
    try:
        entries = stored["collection"]["core:streams"]
        names = [
            PurePosixPath(entry["name"] if isinstance(entry, dict) else entry[0]).name for entry in entries
        ]
    except (KeyError, TypeError, IndexError):
        names = []
    if not names:
        raise InputError(f"{path} lists no streams, so it is not a SigMF collection. Check the path.")
    return names


def _parts(stored: Any, name: str) -> tuple[dict[str, Any], Captures]:
    if not isinstance(stored, dict) or not isinstance(stored.get("global"), dict):
        raise InputError(f"{name} has no 'global' object, so it is not SigMF metadata. Check the path.")
    captures = stored.get("captures")
    return stored["global"], partial(iter, captures if captures and isinstance(captures, list) else [{}])


def _streamed(meta: Path) -> tuple[dict[str, Any], Captures] | None:
    """Metadata in the recorder's own layout is read line by line, and an incomplete last line is left out."""

    def captures() -> Iterator[Any]:
        with meta.open("rb") as file:
            file.readline()
            for line in file:
                try:
                    yield json.loads(line.removeprefix(b","))
                except ValueError:
                    if line.strip() != b"]}":
                        log.warning("%s is truncated. Using its complete snapshots.", meta)
                    return

    with suppress(OSError, ValueError, KeyError), meta.open("rb") as file:
        if (header := file.readline(2**20)).endswith(OPENING):
            fields = json.loads(header + b"]}")["global"]
            return (fields, captures) if f"{NAMESPACE}:format_version" in fields else None
    return None


def _whole_number(fields: Any, key: str, name: str, default: int = 0) -> int:
    value = fields.get(key, default) if isinstance(fields, dict) else None
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if not isinstance(value, int | float) or not 0 <= value < 2**62 or value % 1:
        raise InputError(f"{name}: {key} must be a whole number, not {value!r}. Correct the metadata.")
    return int(value)


def _stream(name: str, fields: dict[str, Any], captures: Captures, opener: Opener, size: int) -> Stream:
    component = component_of(fields.get("core:datatype"), name)
    channels = _whole_number(fields, "core:num_channels", name, 1) or 1
    width, size = 2 * channels * component.itemsize, size - _whole_number(fields, "core:trailing_bytes", name)

    def segments() -> Iterator[Segment]:
        skipped, origin = 0, None
        entries: Iterator[Any] = itertools.chain(captures(), [None])
        for capture, following in itertools.pairwise(entries):
            start = _whole_number(capture, "core:sample_start", name)
            if origin is None:  # writers differ on whether indices count from core:offset
                offset = _whole_number(fields, "core:offset", name)
                origin = offset if start >= offset else 0
            skipped += _whole_number(capture, "core:header_bytes", name)
            first = skipped + (start - origin) * width
            left, partial_sample = divmod(size - first, width)
            if f"{NAMESPACE}:sample_count" in capture:
                count = _whole_number(capture, f"{NAMESPACE}:sample_count", name)
            else:
                count = (
                    left if following is None else _whole_number(following, "core:sample_start", name) - start
                )
            if first < 0 or (count < 0 and following is not None):
                raise InputError(
                    f"{name}: its captures are not sorted by core:sample_start. Correct the metadata."
                )
            if count > left or left < 0 or (following is None and count == left and partial_sample):
                log.warning("The data of %s is truncated. Using the samples that remain.", name)
                if left > 0 and f"{NAMESPACE}:sample_count" not in capture:
                    yield Segment(first, left, capture)
                return
            yield Segment(first, count, capture)

    return Stream(name, opener, component, channels, lambda: _merged(segments(), width, fields), fields)


def _merged(segments: Iterator[Segment], width: int, fields: dict[str, Any]) -> Iterator[Segment]:
    """Merge contiguous segments.

    In SigMF a new segment need not mean a gap. In this testbed's recordings it always does, and in other
    tools' only if the metadata shows a gap.
    """
    pending = None
    for segment in segments:
        adjacent = pending and segment.offset == pending.offset + pending.count * width
        if pending and adjacent and not _has_gap(pending, segment, fields.get("core:sample_rate")):
            pending = replace(pending, count=pending.count + segment.count)
            continue
        if pending:
            yield pending
        pending = segment
    if pending:
        yield pending


def _has_gap(before: Segment, after: Segment, rate_hz: Any) -> bool:
    old, new = before.fields, after.fields
    retuned = "core:frequency" in new and new["core:frequency"] != old.get("core:frequency")
    if retuned or f"{NAMESPACE}:sample_count" in new:
        return True
    with suppress(KeyError, TypeError):
        previous_index = old.get("core:global_index", old["core:sample_start"])
        return bool(new["core:global_index"] - previous_index != before.count)
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        elapsed = datetime.fromisoformat(new["core:datetime"]) - datetime.fromisoformat(old["core:datetime"])
        return bool(elapsed.total_seconds() > before.count / rate_hz + 1e-3)  # clocks are coarse
    return False
