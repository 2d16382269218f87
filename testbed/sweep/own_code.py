"""Users' own code in a sweep: its digest, and its pickle for another process.

The digest of a detector, an estimator or a radio ensures that counts of another version are never resumed.
The code is pickled by value, because a worker never reloads a module.
"""

import copyreg
import dis
import hashlib
import inspect
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType
from typing import Any

import cloudpickle
import numpy as np

from drivers.errors import InputError
from testbed.bench.channel_file import names_a_file
from testbed.detection.registry import users_own
from testbed.modem.estimators import users_estimator
from testbed.plugins import is_library, package_sources, source
from testbed.settings.experiment import Experiment
from testbed.settings.interferers import with_files

log = logging.getLogger(__name__)
#: The bytes of NumPy's extended types hold padding.
_BY_THEIR_TEXT = (str, bytes, int, float, complex, bool, np.longdouble, np.clongdouble)


def code_digest(value: Any) -> str:
    """Of the user's source files, and of the code and state that `value` has now. Libraries enter by name.

    A module counts with its whole source file, and a plug-in with all Python files of its package. A script,
    a notebook or a lambda counts with the functions and variables that the code names. An object counts with
    its class and its state, which may hold arrays and tensors of any dtype. Packages from `pip install
    --user` or `--target` are libraries too.
    """
    known: dict[int, tuple[Any, bytes]] = {}  # holds each object, so that its id is not used again
    unreadable = set()

    def digest(part: Any) -> bytes:
        if id(part) not in known:
            known[id(part)] = part, b"cycle"
            try:
                if part is None or type(part) in _BY_THEIR_TEXT:
                    content = part if isinstance(part, bytes) else ascii(part).encode()
                elif isinstance(part, set | frozenset):
                    content = b"".join(sorted(map(digest, part)))
                else:
                    content = b"".join(map(digest, _parts(part)))
            except Exception:  # reading state runs foreign code, which can fail in any way
                unreadable.add(type(part).__name__)
                content = b""
            known[id(part)] = part, hashlib.sha256(type(part).__name__.encode() + content).digest()
        return known[id(part)][1]

    result = digest([value, package_sources(value.func if isinstance(value, partial) else value)])
    if unreadable:
        log.warning(
            "Your code holds objects whose state cannot be read (%s). A change to them is not detected "
            "when a sweep resumes.",
            ", ".join(sorted(unreadable)),
        )
    return result.hex()


def _parts(value: Any) -> list[Any]:
    """The objects that determine the behaviour of `value`."""
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if isinstance(value, np.ndarray):  # the bytes of some dtypes hold addresses or padding
        plain = not (value.dtype.hasobject or value.dtype.names or value.dtype.char in "gG")
        return [str(value.dtype), value.shape, value.tobytes() if plain else value.tolist()]
    if inspect.ismodule(value):
        return [value.__name__, source(value.__name__)]
    if inspect.isclass(value):
        members = {} if is_library(value.__module__) else vars(value)
        own = {
            name: member
            for name, member in members.items()
            if callable(member) or not name.startswith(("__", "_abc_"))
        }
        return [value.__module__, value.__qualname__, source(value.__module__), own, value.__bases__]
    if isinstance(value, FunctionType):
        module = value.__globals__.get("__name__", "__main__")  # a decorator copies `__module__`
        if is_library(module):  # its closure counts only if the function was made for the user
            named = is_library(value.__module__ or module) and "<locals>" not in value.__qualname__
            return [module, value.__qualname__, None if named else value.__closure__]
        state = [value.__defaults__, value.__kwdefaults__, value.__closure__, vars(value)]
        return [source(module), value.__code__, *state, *_used(value)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, CellType):
        return [value.cell_contents]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if hasattr(value, "__wrapped__"):  # a static, cached or compiled function
        return [type(value), value.__wrapped__]
    if hasattr(value, "detach") and hasattr(value, "dtype"):  # a tensor, whose pickle holds its address
        with suppress(TypeError):  # NumPy has no bfloat16
            return [value.detach().cpu().numpy()]
        return [str(value.dtype), np.array(value.tolist())]
    if value is np.random.mtrand._rand or value is os.environ:  # these belong to the process
        return []
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _used(function: FunctionType) -> list[Any]:
    """The globals that a function names, the user's modules that it imports, and their named members."""
    codes, namespace = [function.__code__], function.__globals__
    for code in codes:  # grows by the nested functions
        codes += filter(inspect.iscode, code.co_consts)
    names = [name for code in codes for name in code.co_names if name not in ("__file__", "__path__")]
    found = [namespace[name] for name in names if name in namespace]
    steps = [step for code in codes for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        with suppress(Exception):  # a failing import is reported when the function runs it
            if step.opname == "IMPORT_NAME" and (level.argval or not is_library(step.argval)):
                found.append(__import__(step.argval, namespace, None, members.argval, level.argval))
    for module in found:  # grows by the members
        if inspect.ismodule(module) and not is_library(module.__name__):
            named = [vars(module)[name] for name in names if name in vars(module)]
            found += [member for member in named if not any(member is other for other in found)]
    return found


def loaded(detectors: Mapping[str, Any], estimator: Any) -> dict[str, Any]:
    """Both arguments by their names, with each "module:name" replaced by its object."""
    return {
        "detectors": {
            name: given if (own := users_own(given)) is None else own for name, given in detectors.items()
        },
        "estimator": estimator if (function := users_estimator(estimator)) is None else function,
    }


def self_contained(experiment: Experiment) -> Experiment:
    """The experiment with the user's code as objects, and with absolute paths."""
    files = ["calibration", "subcarriers"]
    if names_a_file(experiment.channel) and not experiment.channel_array:
        files.append("channel")
    changes: dict[str, Any] = {
        name: Path(path).absolute() for name in files if (path := getattr(experiment, name))
    }
    if experiment.interferer:
        changes["interferer"] = with_files(
            list(experiment.interferer), lambda file: str(Path(file).absolute())
        )
    return experiment.replace(**loaded(experiment.named_detectors, experiment.given_estimator), **changes)


def packed(work: Any) -> bytes:
    """A pickle that holds the user's code as it is loaded now."""
    with suppress(Exception):  # pickling runs the user's code, which can fail in any way
        return _with_code(work)
    try:
        by_name = bytes(cloudpickle.dumps(work))
    except Exception as error:
        raise InputError(
            f"Your detector or estimator cannot be sent to the workers: {error}. Create that object inside "
            "the call, or leave `scheduler` and `workers` out."
        ) from error
    log.warning("The workers import their own copy of your code. Restart them after editing it.")
    return by_name


def _with_code(work: Any) -> bytes:
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if (
                name not in cloudpickle.list_registry_pickle_by_value()
                and getattr(module, "__dict__", {}).get("__name__") == name
                and str(vars(module).get("__file__")).endswith(".py")
                and not is_library(name)
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(work))
