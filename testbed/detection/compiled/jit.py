"""How this project compiles with numba: without the GIL, on first use, and cached where that is possible."""

import builtins
import dis
import gc
import hashlib
import inspect
import logging
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache

_OPTIONS = {
    # Everything in fastmath except the promise that no value is NaN or infinite: kernels test for those.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    # No kernel is passed as a C function, and compiling that entry point takes time.
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any], variant: str = "", nogil: bool = True) -> Callable[..., Any]:
    """Compile a function that Python calls. Closures of one function need distinct `variant` names.

    numba notices edits only in a kernel's own file. So the kernel's name includes a digest of every function
    and constant that is compiled into it, and these must be defined before the kernel. `sweep.digest` is
    separate, because stored sweeps hold its values.

    Each NumPy function in a kernel is compiled too, once for each type and shape: `np.zeros`, `.sum()` and
    `.max()` take up to half a second each. So kernels that every link needs leave those to their callers.
    """
    digest = hashlib.sha256(b"".join(_digest_parts(function))).hexdigest()[:8]
    function.__qualname__ = f"{function.__name__}_{variant}_{digest}{nogil:d}"
    compiled = numba.njit(**_OPTIONS, nogil=nogil)(function)
    with suppress(RuntimeError):  # neither the installation nor the user's cache folder is writable
        compiled._cache = _TolerantCache(function)
    return compiled


def short_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that runs for microseconds. It keeps the GIL, since releasing it would take longer."""
    return kernel(function, nogil=False)


class _TolerantCache(FunctionCache):
    """A power cut can leave a cache file empty or truncated. The kernel is then compiled and stored again."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling fails in many ways
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # it is then compiled at the next start too
            super().save_overload(signature, data)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def on_threads(
    work: Callable[[Any], Any],
    pieces: Iterable[Any],
    threads: int | None,
    most: int,
    stop: Event | None = None,
) -> list[Any]:
    """work(piece) for each piece, on at `most` so many threads.

    Without a number of `threads`, NUMBA_NUM_THREADS gives it, which is one for each core. After Ctrl-C,
    `stop` tells the threads that are still at work to end.
    """
    used = min(threads or numba.config.NUMBA_NUM_THREADS, most)
    if used < 2:
        return [work(piece) for piece in pieces]
    with ThreadPoolExecutor(used, "detector") as pool:
        try:
            return list(pool.map(work, pieces))
        finally:
            if stop:
                stop.set()


def _digest_parts(function: Callable[..., Any]) -> Iterator[bytes]:
    """The function's code, and every value that it reads from its closure or from any module."""
    yield repr([sorted(value) if isinstance(value, set) else value for value in _OPTIONS.values()]).encode()
    for cell in function.__closure__ or ():
        yield from _contents(cell.cell_contents)
    for code in _with_inner_functions(function.__code__):
        constants = [constant for constant in code.co_consts if not inspect.iscode(constant)]
        yield code.co_code + repr((constants, code.co_names)).encode()
        for name in (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"):
            value = (
                function.__globals__[name] if not hasattr(builtins, name) else function.__globals__.get(name)
            )
            if inspect.ismodule(value) and value.__name__.partition(".")[0] not in ("numpy", "math"):
                value = [getattr(value, member, None) for member in code.co_names]
            yield from _contents(value)


def _with_inner_functions(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _with_inner_functions(inner)


def _contents(value: Any) -> Iterator[bytes]:
    if hasattr(value, "py_func"):
        yield from _digest_parts(value.py_func)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _contents(item)
    elif inspect.ismodule(value):
        yield f"{value.__name__} {getattr(value, '__version__', '')}".encode()
    else:
        yield repr(value).encode()


class _WhileCompiling(event.Listener):
    """Tells the user once, and pauses the garbage collector.

    Compiling makes millions of objects, and searching them for cycles takes a tenth of its time. numba
    compiles under a lock, so these calls nest and never overlap.
    """

    announced = False

    def __init__(self) -> None:
        self._was_enabled: list[bool] = []

    def on_start(self, started: Any) -> None:
        if not self.announced:
            self.announced = True
            logging.getLogger(__name__).info(
                "Compiling for this processor. Later starts use the cached result.", extra={"transient": True}
            )
        self._was_enabled.append(gc.isenabled())
        gc.disable()

    def on_end(self, ended: Any) -> None:
        if self._was_enabled.pop():
            gc.enable()


event.register("numba:compile", _WhileCompiling())
