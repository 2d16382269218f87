"""A digest of a user's detector as it is loaded now, so that counts of an earlier version are never used."""

import dis
import functools
import hashlib
import importlib.util
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OURS = ("testbed", "drivers", "calibration")


def code_digest(value: Any) -> str:
    return hashlib.sha256(b"".join(contents(value))).hexdigest()


def contents(value: Any, seen: dict[int, Any] | None = None, names: tuple[str, ...] = ()) -> Iterator[bytes]:
    """The bytes to hash for `value`: its bytecode, and all of the user's values and functions that it uses.

    The kernel cache in `detection.compiled.jit` has a separate digest. This function cannot change, because
    stored sweeps hold its hash. Files that the code reads are not included. Of a module, only the members in
    `names` are included.
    """
    seen = {} if seen is None else seen
    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        yield repr(value).encode()
    elif inspect.ismodule(value):
        yield value.__name__.encode()
        if not is_library(value.__name__):
            for name in names:
                if name not in vars(value):
                    continue
                member = vars(value)[name]
                if id(member) not in seen:
                    if inspect.ismodule(member):
                        seen[id(member)] = member
                    yield from contents(member, seen, names)
    elif id(value) not in seen:
        seen[id(value)] = value
        yield type(value).__name__.encode()
        for part in _parts(value):
            yield from contents(part, seen, _names(value.__code__) if inspect.isfunction(value) else names)


class _Package:
    """An installed package. Its sources are hashed, because a user may reinstall it with the same version."""

    def __init__(self, name: str) -> None:
        self._module = sys.modules.get(name)

    def sources(self) -> list[Path]:
        if folders := getattr(self._module, "__path__", None):
            return sorted(path for folder in folders for path in Path(folder).rglob("*.py"))
        file = getattr(self._module, "__file__", None)
        return [Path(file)] if file else []


_packages = functools.cache(_Package)  # one object for each name, so that a digest reads it once


def _package(module: str | None) -> _Package | None:
    name = (module or "builtins").partition(".")[0]
    return _packages(name) if is_library(name) and name not in (*_OURS, *sys.stdlib_module_names) else None


def _parts(value: Any) -> list[Any]:
    """The objects that determine the behaviour of `value`."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [str(value.dtype), value.shape, value.tobytes()]
    if isinstance(value, list | tuple):
        return [type(value), *value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, dict):
        return [type(value), *(part for item in value.items() for part in item)]
    if isinstance(value, _Package):
        return [path.read_bytes() for path in value.sources()]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if hasattr(value, "__wrapped__") and not inspect.isfunction(value):  # a cached or compiled function
        return [value.__wrapped__]
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if is_library(value.__module__):
            return [value.__qualname__, value.__code__.co_code, cells, _package(value.__module__)]
        used = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        used += _imported(value.__code__, value.__globals__)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), *cells, *used]
    if inspect.isclass(value):
        members = {} if is_library(value.__module__) else vars(value)
        own = [member for name, member in members.items() if callable(member) or not name.startswith("__")]
        return [value.__qualname__, *own, *value.__bases__, _package(value.__module__)]
    if isinstance(value, property):
        return [value.fget]
    if state := object.__getstate__(value):  # its attributes, also those in slots
        return [type(value), state]
    if hasattr(value, "detach"):  # a tensor, whose pickle holds its address
        return [value.detach().cpu().numpy()]
    try:
        return [type(value), pickle.dumps(value)]
    except Exception:
        return [type(value)]


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if inspect.iscode(constant) for name in _names(constant))
    return (*code.co_names, *inner)


def _imported(code: CodeType, names: dict[str, Any]) -> list[ModuleType]:
    """The user's own modules that a function imports in its body. `names` are its globals."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    found = [
        module for inner in code.co_consts if inspect.iscode(inner) for module in _imported(inner, names)
    ]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with suppress(Exception):  # a failing import is reported when the detector runs it
                spec = None if level.argval else importlib.util.find_spec(step.argval.partition(".")[0])
                if not str(spec and spec.origin).startswith(_INSTALLED):
                    found.append(__import__(step.argval, names, None, members.argval, level.argval))
    return found


def is_library(module: str | None) -> bool:
    """Whether a module is part of Python, of this testbed or of an installed package."""
    if module == "__main__":  # the user's script or notebook, wherever its launcher is installed
        return False
    name = module or "builtins"
    if name.partition(".")[0] in (*_OURS, *sys.builtin_module_names):
        return True
    return str(getattr(sys.modules.get(name), "__file__", "")).startswith(_INSTALLED)
