"""Reads text in any common encoding, and writes files so that a crash or a full disk loses nothing."""

import codecs
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from drivers.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int) -> str:
    """UTF-8, UTF-16 or a Windows code page, with any line ends. Raises InputError if it cannot be read."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(data) > most_bytes:
        raise InputError(f"{path} is larger than {most_bytes // 2**20} MiB. Check that it is the right file.")
    return decode(data)


def decode(data: bytes) -> str:
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        fallback = "cp1252" if encoding == "utf-8-sig" else encoding
        text = data.removeprefix(codecs.BOM_UTF8).decode(fallback, "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def _encoding_of(data: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    # In UTF-16, every other byte of ASCII text is zero. UTF-8 text has no zeros.
    start = data[:400]
    if start.count(0) > len(start) / 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return "utf-8-sig"


def parse_json(text: str, path: Path) -> Any:
    """Comments and trailing commas, which people add by hand, are ignored."""
    try:
        with suppress(json.JSONDecodeError):
            return json.loads(text)
        for extra in (r"//.*|#.*", r",(?=\s*[]}])"):
            text = re.sub(rf'("(?:[^"\\\n]|\\.)*+"?)|{extra}', lambda match: match[1] or "", text)
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, is not valid JSON: {error.msg}. Correct that line, or restore the "
            "file."
        ) from None
    except ValueError:
        raise InputError(
            f"{path} holds a number that is far too long. Check that it is the right file."
        ) from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Check that it is the right file.") from None


def read_json(path: Path, most_bytes: int) -> Any:
    return parse_json(read_text(path, most_bytes), path)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Afterwards `path` holds either what it held before or all of `content`."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError, FileNotFoundError) as error:
        raise InputError(
            f"Cannot create the folder {folder}: {error.strerror}. Choose another location."
        ) from error


def is_same_file(path: Path, other: Path) -> bool:
    """Whether both exist and are one file, under whatever names."""
    try:
        return path.samefile(other)
    except OSError:
        return False


def refuse_existing(paths: list[Path], overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """Check the `paths` of outputs. Not even `overwrite` allows replacing one of the `inputs`."""
    for path in paths:
        if any(is_same_file(path, other) for other in inputs):
            raise InputError(f"{path} is an input of this run, and would be replaced. Choose another output.")
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a device or a pipe, and would be replaced. Give the name of a file.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(
                f"{path} already exists. Choose another name, or pass `overwrite=True` to replace it."
            )


def file_path(text: str) -> Path:
    """The path of a file that is to be written."""
    if text.endswith(("/", os.sep)) or Path(text).is_dir():
        raise InputError(f"{text} is a folder. Give the name of a file, such as {Path(text) / 'first'}.")
    return Path(text)
