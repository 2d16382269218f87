"""Users' own detectors, passed as objects or named as `module:name` or by an entry point."""

import inspect
import pkgutil
import sys
from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, cast

import numpy as np

from drivers.errors import InputError
from testbed.detection.batch import Batch
from testbed.detection.constellations import Constellation
from testbed.detection.detector import Detector

ENTRY_POINT_GROUP = "mimo_testbed.detectors"
_CHUNK = 8192


def installed() -> dict[str, str]:
    """Entry-point names, and the `module:name` behind each."""
    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}


def load(target: str) -> Any:
    """The object behind "module:name"."""
    if "" not in sys.path and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(target)
    except Exception as error:
        raise InputError(
            f"Cannot load the detector {target!r}: {type(error).__name__}: {error}. Its module must be "
            "in the current folder, on PYTHONPATH or installed."
        ) from error


def usual_name(detector: Any) -> str:
    """What a detector is called in results, unless the user names it."""
    if isinstance(detector, Detector):
        return detector.name
    if isinstance(detector, partial):
        return usual_name(detector.func)
    if not (callable(detector) or hasattr(detector, "estimate")):
        raise InputError(
            f"{str(detector)[:80]!r} is no detector. Pass a name, a function f(y, h, n0, constellation), or "
            f"an object with estimate(y, h, n0)."
        )
    if not hasattr(detector, "__qualname__"):
        return type(detector).__name__
    if "<" in detector.__qualname__:  # a lambda or a closure
        return str(detector.__name__).strip("<>")
    return f"{detector.__module__}:{detector.__qualname__}"


def _with_constellation(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of (y, h, n0) alone is taken too."""
    try:
        inspect.signature(function).bind(None, None, None, None)
    except TypeError:
        return lambda y, h, n0, constellation: function(y, h, n0)
    except ValueError:  # it has no signature
        pass
    return function


class PluginDetector(Detector):
    """Wraps a function, an object with `estimate(y, h, n0)`, or a class whose `cls(constellation)` is one.

    It is handed flat arrays, y (n, n_rx), h (n, n_rx, n_tx) and n0 (n,), and returns X-hat (n, n_tx).
    """

    def __init__(self, name: str, supplied: Any, constellation: Constellation) -> None:
        if isinstance(supplied, type) and hasattr(supplied, "estimate"):
            try:
                supplied = cast(Any, supplied)(constellation)
            except Exception as error:
                raise InputError(
                    f"Cannot load the detector {name!r}: {type(error).__name__}: {error}. A class is called "
                    "with the constellation alone, so pass an instance if it needs more."
                ) from error
        self._supplied = supplied
        super().__init__(name, constellation, _with_constellation(getattr(supplied, "estimate", supplied)))

    def _run(self, batch: Batch, decide: bool, threads: int | None) -> np.ndarray:
        batch.require_finite()
        output = batch.empty_output(np.int16 if decide else batch.y.dtype)
        flat = output.reshape(batch.size, output.shape[-1])
        n0 = np.broadcast_to(batch.n0, batch.y.shape[:2])
        for start in range(0, batch.size, _CHUNK):
            # Indexing copies, so a plug-in that writes to its input cannot spoil it for other detectors.
            block, n = np.divmod(np.arange(start, min(start + _CHUNK, batch.size)), batch.y.shape[1])
            x_hat = self._call(batch.y[block, n], batch.h[block, 0], n0[block, n])
            flat[start : start + _CHUNK] = self.constellation.nearest(x_hat) if decide else x_hat
        return output

    def _call(self, y: np.ndarray, h: np.ndarray, n0: np.ndarray) -> np.ndarray:
        try:
            x_hat = np.asarray(self._rule.estimate(y, h, n0, self.constellation))
        except Exception as error:
            raise InputError(
                f"The detector {self.name!r} raised {type(error).__name__}: {error}. It is called as "
                "f(y, h, n0, constellation), with y (n, n_rx), h (n, n_rx, n_tx) and n0 (n,)."
            ) from error
        expected = (len(y), h.shape[-1])
        if x_hat.shape != expected or x_hat.dtype.kind not in "fc" or not np.isfinite(x_hat).all():
            raise InputError(
                f"The detector {self.name!r} must return finite complex symbols shaped {expected}, but "
                f"returned {x_hat.dtype} {x_hat.shape}. For labels, return constellation.points[labels]."
            )
        return x_hat
