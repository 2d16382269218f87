"""How this project compiles with numba: without the GIL, on first use, and cached where that is possible."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Everything in fastmath except the promise that no value is NaN or infinite: kernels test for those.
_OPTIONS = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    """Compile a function that Python calls. Closures of one function need distinct `variant` names.

    numba notices edits only in a kernel's own file, so the digest of its folder is part of its name.
    """
    function.__qualname__ = (
        f"{function.__name__}_{variant}_{_digest(Path(function.__code__.co_filename).parent)}"
    )
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return numba.njit(**_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:8]


class _Announcer(event.Listener):
    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced:
            self.announced = True
            logging.getLogger(__name__).info(
                "Compiling for this processor. Later starts use the cached result.", extra={"transient": True}
            )

    def on_end(self, ended: Any) -> None:
        """numba requires this method."""


event.register("numba:compile", _Announcer())
