"""Users' own code: finding it, naming it, telling it from libraries, and calling it.

An object is named as `module:name` or by an entry point. Any failure to load or to call it is an InputError.
"""

import inspect
import pkgutil
import sys
import sysconfig
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drivers.errors import InputError

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OURS = ("testbed", "drivers", "calibration")
#: In a file, this stands before the name of an object that no `module:name` leads to.
_NO_ADDRESS = "python-object:"


def installed(kind: str) -> dict[str, str]:
    """The entry points of "mimo_testbed.KINDs", and the `module:name` behind each. Nothing is imported."""
    return {point.name: point.value for point in entry_points(group=f"mimo_testbed.{kind}s")}


def load(kind: str, name: str) -> Any:
    """The object behind "module:name" or an entry point. `kind` is "detector", "estimator" or "radio"."""
    if name.startswith(_NO_ADDRESS):
        raise InputError(
            f"The {kind} {name.removeprefix(_NO_ADDRESS)!r} was passed as a Python object, which a file "
            "cannot hold. Pass it again to `load_experiment`, or put it in a module and name it module:name."
        )
    if "" not in sys.path and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    target = installed(kind).get(name, name)
    try:
        return pkgutil.resolve_name(target)
    except Exception as error:
        raise InputError(
            f"Cannot load the {kind} {target!r}: {type(error).__name__}: {error}. Its module must be "
            "in the current folder, on PYTHONPATH or installed."
        ) from error


def usual_name(supplied: Any) -> str:
    """The default name of a function or an object in results."""
    if isinstance(supplied, partial):
        return usual_name(supplied.func)
    if not hasattr(supplied, "__qualname__"):
        return type(supplied).__name__
    if "<" in supplied.__qualname__:  # a lambda or a closure
        return str(supplied.__name__).strip("<>")
    return f"{supplied.__module__}:{supplied.__qualname__}"


def address(supplied: Any) -> str:
    """The `module:name` that `load` turns into this very object, or else a name that `load` refuses.

    A partial, a closure or a wrapper may have the usual name of other code, which would run in its place.
    """
    name = usual_name(supplied)
    with suppress(Exception):
        if ":" in name and pkgutil.resolve_name(name) == supplied:
            return name
    return _NO_ADDRESS + name


def wants_fourth_argument(function: Callable[..., Any], name: str) -> bool:
    """Whether `function` takes `name` as its fourth argument.

    A fourth parameter with another name and a default, as in `scale=1.0`, has another purpose.
    """
    try:
        signature = inspect.signature(getattr(function, "forward", function))  # PyTorch modules have forward
        fourth = signature.parameters[list(signature.bind(0, 0, 0, 0).arguments)[-1]]
    except TypeError:
        return False
    except ValueError:  # it has no signature
        return True
    return fourth.name == name or fourth.default is None or fourth.default is fourth.empty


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


class Contract(NamedTuple):
    """The parts of an error message: the `kind` of function, its call, its result, and a hint."""

    kind: str
    call: str
    returns: str
    hint: str = ""


def checked_call(
    contract: Contract, name: str, call: Callable[[], Any], shapes: Sequence[tuple[int, ...]]
) -> np.ndarray:
    """The result of `call`, which must be finite numbers in one of these shapes."""
    try:
        result = np.asarray(call())
    except Exception as error:
        raise InputError(
            f"The {contract.kind} {name!r} raised {type(error).__name__}: {error}. It is called as "
            f"{contract.call}."
        ) from error
    numbers = result.dtype.kind in "fc"
    if numbers and result.shape in shapes and np.isfinite(result).all():
        return result
    bad = " with NaN or infinity" if numbers and not np.isfinite(result).all() else ""
    raise InputError(
        f"The {contract.kind} {name!r} must return finite {contract.returns} shaped "
        f"{' or '.join(map(str, shapes))}, but returned {result.dtype} {result.shape}{bad}.{contract.hint}"
    )
