"""Tells the user's own modules from libraries, wherever these are installed."""

import sys
import sysconfig
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OURS = ("testbed", "drivers", "calibration")


def is_library(module: str) -> bool:
    """Whether a module is part of Python, of this testbed or of an installed package. Nothing is imported."""
    package = module.partition(".")[0]
    if package == "__main__":  # the user's script or notebook, wherever its launcher is installed
        return False
    if package in (*_OURS, *sys.builtin_module_names):
        return True
    file = _file(module) or _file(package)
    return file is not None and (file.startswith(_INSTALLED) or _is_installed(file))


def source(module: str) -> bytes:
    """The file of one of the user's modules. A script also holds settings and plots, so it is left out."""
    with suppress(OSError):
        if module != "__main__" and not is_library(module) and (file := _file(module)):
            return Path(file).read_bytes()
    return b""


def package_sources(plugin: Any) -> list[bytes]:
    """The files of the installed package that defines `plugin`, which a user may edit and install again."""
    with suppress(Exception):
        package = plugin.__module__.partition(".")[0]
        if is_library(package) and package not in (*_OURS, *sys.stdlib_module_names):
            file = Path(_file(package) or "")
            files = sorted(file.parent.rglob("*.py")) if file.stem == "__init__" else [file]
            return [path.read_bytes() for path in files]
    return []


def _file(module: str) -> str | None:
    if module in sys.modules or "." in module:
        return getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    spec = find_spec(module)
    return spec.origin if spec else None


@cache
def _is_installed(file: str) -> bool:
    """pip lists each file in a RECORD beside the package, unless it installs the user's folder by a link."""
    path = Path(file).resolve()
    return any(
        folder.name in ("site-packages", "dist-packages")
        or f"\n{path.relative_to(folder).as_posix()}," in _records(folder)
        for folder in path.parents
    )


@cache
def _records(folder: Path) -> str:
    with suppress(OSError):
        return "".join("\n" + file.read_text(errors="replace") for file in folder.glob("*.dist-info/RECORD"))
    return ""
