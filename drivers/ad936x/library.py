"""Loads pyadi-iio, or says which of libiio and its binding is wrong and how to mend it."""

import ctypes
import ctypes.util
import platform
import sys
from importlib import import_module, metadata
from types import ModuleType

from drivers.radio import RadioError

_INSTALL = {
    "Linux": "On Debian or Ubuntu, run 'sudo apt install libiio0 libad9361-0'; elsewhere install libiio 0.26",
    "Darwin": "Install the DMG of libiio release v0.26 from Analog Devices, or 'sudo port install libiio'",
    "Windows": "Run the installer of libiio release v0.26 from Analog Devices, and the PlutoSDR USB driver",
}


def library_version() -> tuple[int, int] | None:
    """The version of the libiio C library that the binding would load, asked of the library itself."""
    names = ("libiio.dll", "libiio1.dll") if platform.system() == "Windows" else ("iio",)
    path = next(filter(None, map(ctypes.util.find_library, names)), None)
    if not path:
        return None
    try:
        library = ctypes.CDLL(path)
    except OSError:
        return None
    if hasattr(library, "iio_context_get_version_major"):  # only 1.x has it
        return library.iio_context_get_version_major(None), library.iio_context_get_version_minor(None)
    if not hasattr(library, "iio_library_get_version"):
        return None
    major, minor = ctypes.c_uint(), ctypes.c_uint()
    library.iio_library_get_version(ctypes.byref(major), ctypes.byref(minor), ctypes.create_string_buffer(8))
    return major.value, minor.value


def binding_version() -> str | None:
    try:
        return metadata.version("pylibiio")
    except metadata.PackageNotFoundError:
        return None


def versions() -> str:
    library, binding = library_version(), binding_version()
    found = f"libiio {library[0]}.{library[1]}" if library else "no libiio C library"
    return f"{found} and {f'pylibiio {binding}' if binding else 'no pylibiio'}"


def mismatch(library: tuple[int, int] | None, binding: str | None, system: str) -> str | None:
    """The steps that would give a supported pair, if this is none.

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
            import_module("ad9361")
        except Exception:  # it is optional, but pyadi survives its absence only as an ImportError
            sys.modules["ad9361"] = None  # type: ignore[assignment]
        try:
            return import_module("adi"), import_module("iio")
        except Exception as error:  # a broken installation raises anything but ImportError
            fix = f"Importing pyadi-iio failed with {error!r}. Run: pip install --force-reinstall "
            fix += 'pyadi-iio==0.0.21 "pylibiio>=0.25,<1".'
    raise RadioError(f"Radios need libiio 0.x with pylibiio 0.25, but there is {versions()}. {fix}")


def scan() -> dict[str, str]:
    """URI and description of each board on USB or the local network. This sends out network queries."""
    return dict(load()[1].scan_contexts())
