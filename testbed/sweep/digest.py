"""A digest of a user's detector as it is loaded now, so that counts of an earlier version are never used."""

import functools
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OURS = ("testbed", "drivers", "calibration")


def contents(value: Any, seen: dict[int, Any] | None = None, names: tuple[str, ...] = ()) -> Iterator[bytes]:
    """Its code, and every value and function of the user's own that it reaches. Files that it reads are
    unseen.

    Of a module, only the members with these `names` count.
    """
    seen = {} if seen is None else seen
    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        yield repr(value).encode()
    elif inspect.ismodule(value):
        yield value.__name__.encode()
        if not _is_library(value.__name__):
            for name in names:
                if name in vars(value) and id(member := vars(value)[name]) not in seen:
                    seen |= {id(member): member} if inspect.ismodule(member) else {}
                    yield from contents(member, seen, names)
    elif id(value) not in seen:
        seen[id(value)] = value
        yield type(value).__name__.encode()
        for part in _parts(value):
            yield from contents(part, seen, _names(value.__code__) if inspect.isfunction(value) else names)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [str(value.dtype), value.shape, value.tobytes()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, dict):
        return [part for item in value.items() for part in item]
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
        if _is_library(value.__module__):
            return [value.__qualname__, value.__code__.co_code, cells]
        used = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *used]
    if inspect.isclass(value):
        members = {} if _is_library(value.__module__) else vars(value)
        own = [member for name, member in members.items() if callable(member) or not name.startswith("__")]
        return [value.__qualname__, *own, *value.__bases__]
    if isinstance(value, property):
        return [value.fget]
    if getattr(value, "__dict__", None):
        return [type(value), vars(value)]
    if hasattr(value, "detach"):  # a tensor, whose pickle holds its address
        return [value.detach().cpu().numpy()]
    try:
        return [type(value), pickle.dumps(value)]
    except Exception:
        return [type(value)]


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if inspect.iscode(constant) for name in _names(constant))
    return (*code.co_names, *inner)


def _is_library(module: str | None) -> bool:
    if module == "__main__":  # the user's script or notebook, wherever its launcher is installed
        return False
    if (name := module or "builtins").partition(".")[0] in (*_OURS, *sys.builtin_module_names):
        return True
    return str(getattr(sys.modules.get(name), "__file__", "")).startswith(_INSTALLED)
