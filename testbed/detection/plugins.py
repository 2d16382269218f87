"""Users' own detectors, passed as objects or named as `module:name` or by an entry point."""

import inspect
import math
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
from testbed.detection.rule import Rule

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
    return function if _wants_constellation(function) else lambda y, h, n0, constellation: function(y, h, n0)


def _wants_constellation(function: Callable[..., Any]) -> bool:
    """A fourth parameter with a default of its own, as in `scale=1.0`, is meant for something else."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))  # a neural network's
        fourth = signature.parameters[list(signature.bind(0, 0, 0, 0).arguments)[-1]]
    except TypeError:
        return False
    except ValueError:  # it has no signature
        return True
    return fourth.name == "constellation" or fourth.default is None or fourth.default is fourth.empty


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
        estimate, llr = (
            _with_constellation(getattr(supplied, "estimate", supplied)),
            getattr(supplied, "llr", None),
        )
        super().__init__(name, constellation, Rule(estimate, llr=llr and _with_constellation(llr)))

    def _run(self, batch: Batch, decide: bool, threads: int | None) -> np.ndarray:
        symbols = self._apply(self._rule.estimate, batch, batch.h.shape[-1:])
        return self.constellation.nearest(symbols) if decide else symbols.astype(batch.y.dtype)

    def _soft(self, batch: Batch, threads: int | None) -> np.ndarray:
        assert self._rule.llr
        shape = batch.h.shape[-1], self.constellation.bits_per_symbol
        return self._apply(self._rule.llr, batch, shape).real.astype(batch.y.real.dtype)

    def _apply(self, function: Callable[..., Any], batch: Batch, shape: tuple[int, ...]) -> np.ndarray:
        """Its results, which have `shape` for each vector, as (blocks, n, values)."""
        batch.require_finite()
        output, n0 = np.empty((batch.size, *shape), complex), np.broadcast_to(batch.n0, batch.y.shape[:2])
        for start in range(0, batch.size, _CHUNK):
            # Indexing copies, so a plug-in that writes to its input cannot spoil it for other detectors.
            block, n = np.divmod(np.arange(start, min(start + _CHUNK, batch.size)), batch.y.shape[1])
            output[start : start + _CHUNK] = self._call(
                function, batch.y[block, n], batch.h[block, 0], n0[block, n], shape
            )
        return output.reshape(*batch.y.shape[:2], math.prod(shape))

    def _call(
        self,
        function: Callable[..., Any],
        y: np.ndarray,
        h: np.ndarray,
        n0: np.ndarray,
        shape: tuple[int, ...],
    ) -> np.ndarray:
        try:
            result = np.asarray(function(y, h, n0, self.constellation))
        except Exception as error:
            raise InputError(
                f"The detector {self.name!r} raised {type(error).__name__}: {error}. It is called as "
                "f(y, h, n0, constellation), with y (n, n_rx), h (n, n_rx, n_tx) and n0 (n,)."
            ) from error
        expected = (len(y), *shape)
        if result.shape != expected or result.dtype.kind not in "fc" or not np.isfinite(result).all():
            what, hint = (
                ("LLRs", "")
                if shape[1:]
                else ("complex symbols", " For labels, return constellation.points[labels].")
            )
            bad = (
                " with NaN or infinity" if result.dtype.kind in "fc" and not np.isfinite(result).all() else ""
            )
            raise InputError(
                f"The detector {self.name!r} must return finite {what} shaped {expected}, but "
                f"returned {result.dtype} {result.shape}{bad}.{hint}"
            )
        return result
