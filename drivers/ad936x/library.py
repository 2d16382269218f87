"""Loads pyadi-iio, or explains how to install a supported libiio and its binding."""

import ctypes
import ctypes.util
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module, metadata
from types import ModuleType

from drivers.radio import RadioError

_INSTALL = {
    "Linux": "On Debian or Ubuntu, run 'sudo apt install libiio0 libad9361-0'; elsewhere install libiio 0.26",
    "Darwin": "Install the .pkg of libiio release v0.26 from Analog Devices that suits your processor, or "
    "with conda run 'conda install -c conda-forge libiio-c=0.26'. Python does not search the folders of "
    "MacPorts (/opt/local) or Homebrew (/opt/homebrew)",
    "Windows": "Run the installer of libiio release v0.26 from Analog Devices, and the PlutoSDR USB driver",
}


def library_version() -> tuple[int, int] | None:
    """The version of the libiio C library that `load` uses, as the library reports it."""
    return _library()[1]


def _library() -> tuple[str | None, tuple[int, int] | None]:
    """The library's path and version.

    If both are installed, this prefers 0.x, while the binding takes 1.x.
    """
    names = ("libiio.dll", "libiio1.dll") if platform.system() == "Windows" else ("iio",)
    usual = next(filter(None, map(ctypes.util.find_library, names)), None)
    version = _version_of(usual) if usual else None
    if version and version[0] >= 1:
        # 1.x has a compatibility layer under the old name, which reports its true version.
        for name in ("libiio.so.0", "libiio.0.dylib"):
            if (older := _version_of(name)) and older[0] == 0:
                return name, older
    return usual, version


def _version_of(path: str) -> tuple[int, int] | None:
    try:
        library = ctypes.CDLL(path)
    except OSError:
        return None
    if hasattr(library, "iio_library_get_version"):
        major, minor = ctypes.c_uint(), ctypes.c_uint()
        library.iio_library_get_version(
            ctypes.byref(major), ctypes.byref(minor), ctypes.create_string_buffer(8)
        )
        return major.value, minor.value
    if hasattr(library, "iio_context_get_version_major"):  # only 1.x has it
        return library.iio_context_get_version_major(None), library.iio_context_get_version_minor(None)
    return None


@contextmanager
def _binding_to(path: str | None) -> Iterator[None]:
    """The binding offers no choice of library, and asks `find_library` as it is imported."""
    find = ctypes.util.find_library
    ctypes.util.find_library = lambda name: path if name == "iio" and path else find(name)
    try:
        yield
    finally:
        ctypes.util.find_library = find


def binding_version() -> str | None:
    try:
        return metadata.version("pylibiio")
    except metadata.PackageNotFoundError:
        return None


def versions() -> str:
    """The installed library and binding, as a phrase for messages."""
    library, binding = library_version(), binding_version()
    library_text = f"libiio {library[0]}.{library[1]}" if library else "no libiio C library"
    binding_text = f"pylibiio {binding}" if binding else "no pylibiio"
    return f"{library_text} and {binding_text}"


def mismatch(library: tuple[int, int] | None, binding: str | None, system: str) -> str | None:
    """The steps to install a supported library and binding, or None if these are supported.

    Under 1.x, pyadi-iio 0.0.21 loops only part of a cyclic buffer and cannot stop the transmitter.
    """
    steps = []
    if library and library[0] >= 1:
        steps.append(
            "libiio 1.x is not supported, since pyadi-iio cannot stop a transmission with it: remove it"
        )
    if not library or library[0] >= 1:
        steps.append(_INSTALL.get(system, _INSTALL["Linux"]))
    if not binding or not binding.startswith("0."):
        steps.append('Run: pip install "pylibiio>=0.25,<1"')
    return ". ".join(steps) + "." if steps else None


def load() -> tuple[ModuleType, ModuleType]:
    """The modules (adi, iio)."""
    fix = mismatch(library_version(), binding_version(), platform.system())
    if not fix:
        try:
            with _binding_to(_library()[0]):
                iio = import_module("iio")
            try:
                import_module("ad9361")
            except Exception:  # it is optional, but pyadi survives its absence only as an ImportError
                sys.modules["ad9361"] = None  # type: ignore[assignment]
            return import_module("adi"), iio
        except Exception as error:  # a broken installation raises many kinds of exception
            fix = f"Importing pyadi-iio failed with {error!r}. Run: pip install --force-reinstall "
            fix += 'pyadi-iio==0.0.21 "pylibiio>=0.25,<1".'
    raise RadioError(f"Radios need libiio 0.x with pylibiio 0.25, but this system has {versions()}. {fix}")


def scan() -> dict[str, str]:
    """URI and description of each board on USB or the local network. This sends out network queries."""
    return dict(load()[1].scan_contexts())
